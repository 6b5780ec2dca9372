import json
import random
from datetime import datetime, timedelta
from fractions import Fraction

import pytest

from planner import InputError, ProofError, load_plan, load_spec, make_plan, save_plan
from planner.pipeline.losses import exposures
from planner.plan.periods import cases_of

SENSORS = "[sensors]\na = { min = 0, max = 100 }\nb = { min = 0, max = 100 }\nc = { min = 0, max = 50 }\n"
CAP = '[schedules.cap]\nvalue = 100\nperiods = [{ hours = "17:00-20:00", value = 50 }]\n'
FLOOR = '[schedules.floor]\nvalue = 0.1\nperiods = [{ days = "sat, sun", value = 20 }]\n'


@pytest.fixture
def spec_of(tmp_path):
    def spec_of(schedules=CAP, top='timezone = "Europe/Brussels"', sensors=SENSORS, **constraints):
        lines = "".join(f"{name} = {json.dumps(text)}\n" for name, text in constraints.items())
        (tmp_path / "s.toml").write_text(f'name = "x"\n{top}\n{sensors}{schedules}[constraints]\n{lines}')
        return load_spec(tmp_path / "s.toml")

    return spec_of


def highs(plan, site, place=0):
    return [high for _, high in plan.sites[site].rules[place].periods]


@pytest.mark.parametrize(
    ("text", "periods"),
    [
        ("a + b <= cap", [(None, 100), (None, 50)]),
        ("cap / 3 >= a + 1", [(None, Fraction(97, 3)), (None, Fraction(47, 3))]),
        ("abs(a - b) <= cap", [(-100, 100), (-50, 50)]),
        ("a + b - floor >= 0", [(Fraction(1, 10), None), (20, None)]),
        ("block_forecast(a + b, '15m') <= cap", [(None, 100), (None, 50)]),
    ],
)
def test_a_schedule_stands_wherever_a_limit_can(spec_of, tmp_path, text, periods):
    plan = make_plan(spec_of(CAP + FLOOR, limit=text)).plan
    save_plan(plan, tmp_path / "p.json")
    assert list(plan.constraints["limit"].periods) == periods
    assert load_plan(tmp_path / "p.json") == plan


def test_merged_schedules_give_each_side_its_own_value(spec_of):
    periods = '[{ days = "fri", hours = "19-2", value = 7 }, { months = "nov", value = 3 }]'
    night = f"[schedules.off]\nvalue = 0\nperiods = {periods}\n"
    spec = spec_of(CAP + FLOOR + night, limit="floor <= a + b <= cap - off")
    constraint, chance = spec.constraints["limit"], random.Random(1)
    for wall in (chance.uniform(1.7e9, 1.8e9) for _ in range(2000)):
        cap, floor, off = (values[schedule.period_at(wall)] for schedule, values in spec.schedules.values())
        assert constraint.periods[constraint.schedule.period_at(wall)] == (floor, cap - off)
    make_plan(spec)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ('days = "mo-fr", value = 1', "schedule 'cap', period 2, days: 'mo-fr' cannot be read"),
        ('months = "11-3", value = 1', 'as in "nov-mar"'),
        ('hours = "5pm-8pm", value = 1', "24-hour clock"),
        ('hours = "17:00-25:00", value = 1', "24-hour clock"),
        ('hours = "7-9,17-20", value = 1', "a period for each range"),
        ('hours = "7:00-7:00", value = 1', "ends when it starts"),
        ('hour = "7-9", value = 1', "period 2, hour: unknown key 'hour'. Did you mean 'hours'"),
        ('days = ["mon"], value = 1', "expected text in quotes"),
        ('days = "mon", value = "1"', "period 2, value: expected a number"),
        ('days = "mon", value = nan', "within 1e18"),
        ('days = "mon"', "give the limit"),
        ("value = 1", "say when it applies"),
    ],
)
def test_faults_in_a_period(spec_of, period, message):
    with pytest.raises(InputError, match=message):
        spec_of(CAP.replace("}]", f"}}, {{ {period} }}]"), limit="a <= cap")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limit": "cap * a <= 9"}, "cannot multiply"),
        ({"limit": "a <= cpa"}, "Did you mean 'cap'"),
        ({"limit": "avg_over(a - cap, '1h') <= 0"}, "inside a window"),
        ({"limit": "60 <= a <= cap"}, "while cap is 50"),
        ({"limit": "block_avg(a, '1h') - a <= cap"}, "different periods"),
        ({"limit": "block_avg(a, '1h') + block_forecast(b, '1h') <= cap"}, "different periods"),
        ({"limit": "a + b <= cap", "least": "a >= 60"}, r"conflict[\s\S]*for schedule 'cap', 17:00-20:00"),
        ({"limit": "avg_over(a, '1mo') <= 1"}, "only a block function"),
        ({"top": 'timezone = "brussels"'}, "Did you mean 'Europe/Brussels'"),
        ({"schedules": CAP + 'timezone = "UTC"\n'}, "top-level key"),
        ({"schedules": CAP.replace("value = 100\n", "")}, "leave some time out"),
        ({"schedules": CAP.replace(".cap", ".a")}, "a sensor has this name"),
    ],
)
def test_faults_in_its_use(spec_of, keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(spec_of(**keys))


def test_a_period_that_never_applies_limits_nothing(spec_of):
    periods = '[{ hours = "0-12", value = 80 }, { hours = "12-0", value = 90 }, { days = "mon", value = 1 }]'
    planned = make_plan(
        spec_of(f"[schedules.cap]\nvalue = 0\nperiods = {periods}\n", limit="a + b + c <= cap")
    )
    assert planned.plan.constraints["limit"].high == 80
    assert planned.warnings == [
        "period 3 of schedule 'cap' never applies, because the first period that matches wins. Move it up."
    ]


def test_a_tight_period_does_not_narrow_the_rules_that_never_switch(spec_of):
    plan = make_plan(spec_of(feeder="a + b <= cap", total="a + b + c <= 125")).plan
    assert highs(plan, "a") == [50, 25]
    assert (plan.sites["a"].rules[1].high, plan.sites["c"].format) == (50, 1)


@pytest.mark.parametrize("objective", ["fair", "flex"])
def test_a_site_can_obey_all_of_its_periods_at_once(spec_of, objective):
    for low, high in [(10, 60), (70, 110), (95, 99)]:
        band = f'[schedules.low]\nvalue = {low}\nperiods = [{{ hours = "8-20", value = {high - 3} }}]\n'
        spec = spec_of(band, limit=f"low <= a + 2*b - c <= low + {high - low}", other="abs(a - b) <= 30")
        for site in make_plan(spec, objective=objective).plan.sites.values():
            assert site.rules[0].low < site.rules[0].high


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"max":25.0,"schedule":"cap","periods":[[null,50.0]',
            '"max":25.0,"schedule":"cap","periods":[[null,51.0]',
            "outside every period",
        ),
        ('"values":["100","50"]', '"values":["100","40"]', "differ from its text"),
        ('"max":"50","reserve"', '"max":"60","reserve"', "differ from its text"),
        (
            '"schedules":[{"name":"cap","zone":"Europe/Brussels"',
            '"schedules":[{"name":"cap","zone":"UTC"',
            "another schedule",
        ),
    ],
)
def test_an_edited_period_is_not_proven(spec_of, tmp_path, old, new, message):
    save_plan(make_plan(spec_of(limit="a + b <= cap")).plan, path := tmp_path / "p.json")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(ProofError, match=message):
        load_plan(path)


def test_a_replan_changes_values_around_a_held_site_but_not_times(spec_of):
    old = make_plan(spec_of(limit="a + b <= cap", own="c <= 40")).plan
    same = make_plan(spec_of(limit="a + b <= cap", own="c <= 30"), old=old).plan
    assert [same.sites[site] == old.sites[site] for site in "abc"] == [True, True, False]
    wider = spec_of(CAP.replace("100", "120"), limit="a + b <= cap", own="c <= 40")
    assert highs(make_plan(wider, old=old).plan, "a") == [60, 25]
    assert highs(make_plan(wider, old=old, hold=["a"]).plan, "b") == [70, 25]
    moved = spec_of(CAP.replace("17:00", "16:00"), limit="a + b <= cap", own="c <= 40")
    assert make_plan(moved, old=old).plan.sites["a"].schedules["cap"].edges == [0, 960, 1200]
    with pytest.raises(InputError, match="would miss the change to the schedule of limit"):
        make_plan(moved, old=old, hold=["a"])


def test_a_held_site_keeps_its_one_rule_when_a_schedule_is_added(spec_of):
    spec = spec_of(limit="a + b <= cap")
    held = make_plan(spec, old=make_plan(spec_of(limit="a + b <= 60")).plan, hold=["a"]).plan
    assert (highs(held, "a"), highs(held, "b")) == ([], [70, 20])
    assert highs(make_plan(spec, old=held).plan, "a") == [50, 25]


@pytest.mark.parametrize("hold", [[], ["c"]])
def test_each_period_tolerates_a_lost_site(spec_of, hold):
    spec = spec_of(top='when_unknown = "range"', limit="a + b + c <= cap + 110")
    plan = make_plan(spec, tolerate=1).plan
    plan = make_plan(spec, tolerate=1, old=plan, hold=hold).plan
    for case in cases_of(spec):
        constraints = case.spec(spec).constraints
        assert exposures(constraints, case.sites(plan.sites))["limit"].absorbed(constraints["limit"]) == 1
    assert highs(plan, "b")[0] > highs(plan, "b")[1]


def test_each_period_is_fitted_on_its_own_rows(spec_of, tmp_path):
    """`a` is busy by day and `b` by night, under one limit. The history is in local time, with no December."""
    chance, lines = random.Random(1), ["time,a,b"]
    for hour in range(24 * 8):
        at = datetime(2025, 6, 1) + timedelta(hours=hour)
        a, b = (70, 10) if 8 <= at.hour < 20 else (10, 70)
        lines.append(f"{at.isoformat()},{chance.gauss(a, 2):.1f},{chance.gauss(b, 2):.1f}")
    (tmp_path / "h.csv").write_text("\n".join(lines))
    periods = '[{ months = "dec", value = 200 }, { hours = "08:00-20:00", value = 100 }]'
    spec = spec_of(
        f"[schedules.cap]\nvalue = 100\nperiods = {periods}\n",
        'stale_after = "2h"\ntimezone = "Asia/Tokyo"',
        limit="a + b <= cap",
    )
    planned = make_plan(spec, history=tmp_path / "h.csv")
    night, _, day = highs(planned.plan, "a")
    assert 10 < night < 30 and 70 < day < 90
    rule = planned.plan.sites["a"].rules[0]
    assert rule.during([1]).band == rule.bands[1] > rule.bands[2] == rule.during([1, 2]).band
    save_plan(planned.plan, tmp_path / "p.json")
    assert load_plan(tmp_path / "p.json") == planned.plan
    assert any("too few readings for schedule 'cap', dec," in warning for warning in planned.warnings)
