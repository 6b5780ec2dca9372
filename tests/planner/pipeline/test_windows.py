import json
from fractions import Fraction

import pytest

from planner import InputError, ProofError, load_plan, load_spec, make_plan, save_plan
from sitecheck.core.band import Band
from sitecheck.core.rules import Window
from tests import support

SENSORS = """[sensors]
a = { site = "north", min = 0, max = 100 }
b = { site = "north", min = 0, max = 100 }
c = { site = "south", min = 0, max = 100 }
"""


def spec_of(tmp_path, sensors=SENSORS, **constraints):
    lines = "".join(f"{name} = {json.dumps(text)}\n" for name, text in constraints.items())
    (tmp_path / "s.toml").write_text(f'name = "x"\n{sensors}[constraints]\n{lines}')
    return load_spec(tmp_path / "s.toml")


def history_file(tmp_path, step, rows=400, cell=lambda row, column: (row * 7 + column * 3) % 20):
    lines = (
        f"{1_700_000_100 + row * step},{cell(row, 0)},{cell(row, 1)},{cell(row, 2)}" for row in range(rows)
    )
    (tmp_path / "h.csv").write_text("\n".join(["time,a,b,c", *lines]))
    return tmp_path / "h.csv"


@pytest.mark.parametrize(
    ("text", "terms", "high"),
    [
        ('avg_over(a - 2*c, "15m") <= 9', {"avg_over(a, 900s)": 1, "avg_over(c, 900s)": -2}, 9),
        ("block_avg(mean([ab]) + 4, '1h') <= 9", {"block_avg(a, 3600s)": 0.5, "block_avg(b, 3600s)": 0.5}, 5),
        ("increase(a + 4, 1m) <= 9", {"increase(a, 60s)": 1}, 9),
        ("avg_over(a, '1.1m') + avg_over(a, 66) - a <= 9", {"avg_over(a, 66s)": 2, "a": -1}, 9),
        ("abs(sum(increase(a, '1m'), -c)) <= 1/3", {"increase(a, 60s)": 1, "c": -1}, Fraction(1, 3)),
        ("avg_over(a - a + 2, '1m') + b <= 9", {"b": 1}, 7),
        ("block_avg(a, '1m') - b <= 9", {"block_avg(a, 60s)": 1, "b": -1}, 9),
    ],
)
def test_a_window_becomes_one_term_for_each_sensor(tmp_path, text, terms, high):
    spec = spec_of(tmp_path, total=text)
    assert (spec.constraints["total"].terms, spec.constraints["total"].high) == (terms, high)
    assert set(spec.windows) == set(terms) - {"a", "b", "c"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("avg_over(increase(a, '1m'), '1h') <= 9", "windows cannot be nested"),
        ("avg_over(abs(a), '1h') <= 9", "Write abs(avg_over(..))"),
        ("avg_over(a) <= 9", "one expression and a length of time"),
        ("avg_over(a, b, '1h') <= 9", "one expression and a length of time"),
        ("avg_over(a, 'soon') <= 9", "not a length of time"),
        ("avg_over(a, '100ms') <= 9", "from 1 second to 366 days"),
        ("avg_over_time(a, '1h') <= 9", "Did you mean 'avg_over'?"),
        ("block_avg(a, '1m') + c <= 9", "spans sites and mixes 'block_avg(a, 60s)' with 'c'"),
        ("block_avg(a, '1m') + block_avg(c, '2m') <= 9", "block function of the same length"),
    ],
)
def test_a_misused_window_is_refused_with_the_fix(tmp_path, text, words):
    with pytest.raises(InputError, match="line 7: constraint 'total'") as caught:
        spec_of(tmp_path, total=text)
    assert words in str(caught.value)


def test_a_window_cannot_take_a_sensors_name(tmp_path):
    with pytest.raises(InputError, match="this window's name"):
        spec_of(tmp_path, SENSORS + '"avg_over(a, 60s)" = {}\n', total="avg_over(a, '1m') <= 9")


def test_double_quotes_inside_double_quotes_get_a_hint(tmp_path):
    (tmp_path / "s.toml").write_text('[constraints]\ntotal = "avg_over(a, "15m") <= 9"')
    with pytest.raises(InputError, match="length in single quotes"):
        load_spec(tmp_path / "s.toml")


@pytest.mark.parametrize("function", ["avg_over", "block_avg", "increase"])
def test_a_saved_plan_gives_each_site_its_own_windows(tmp_path, function):
    spec = spec_of(tmp_path, total=f"{function}(a + c, '15m') <= 90")
    save_plan(make_plan(spec).plan, tmp_path / "p.json")
    plan = load_plan(tmp_path / "p.json")
    assert plan.format == 2
    assert list(plan.sites["south"].windows.values()) == [Window(function, "c", 900)]
    assert (list(spec.columns), sorted(plan.columns)) == (["a", "c"], ["a", "b", "c"])


@pytest.mark.parametrize(
    "windows",
    [{"avg_over(c, 900s)": ["avg_over", "c", 9000]}, {"avg_over(c, 900s)": ["increase", "c", 900]}, {}],
)
def test_a_plan_with_an_edited_window_is_not_proven(tmp_path, windows):
    save_plan(make_plan(spec_of(tmp_path, total="avg_over(a + c, '15m') <= 90")).plan, tmp_path / "p.json")
    document = json.loads((tmp_path / "p.json").read_text())
    document["sites"]["south"]["windows"] = windows
    (tmp_path / "p.json").write_text(json.dumps(document))
    with pytest.raises(ProofError, match="window"):
        load_plan(tmp_path / "p.json")


def test_a_replan_keeps_the_windows_of_untouched_sites(tmp_path):
    total = "avg_over(a + c, '15m') <= 90"
    old = make_plan(spec_of(tmp_path, total=total), reserve=0.2).plan
    spec = spec_of(tmp_path, total=total, local="block_avg(b, '1h') <= 50")
    new = make_plan(spec, reserve=0.2, old=old).plan
    assert new.sites["south"] == old.sites["south"]
    assert list(new.sites["north"].windows) == ["avg_over(a, 900s)", "block_avg(b, 3600s)"]


def test_the_fit_bounds_a_counters_rise_and_not_its_count(tmp_path):
    history = history_file(
        tmp_path, step=60, cell=lambda row, column: 5000 + row * (1 + 4 * column) + row % 2
    )
    spec = spec_of(tmp_path, "[sensors]\na = {}\nc = {}\n", total="increase(a + c, '10m') <= 130")
    sites = make_plan(spec, history=history).plan.sites
    assert 10 <= sites["a"].rules[0].high <= 40
    assert 90 <= sites["c"].rules[0].high <= 120


def test_a_history_that_is_stale_between_rows_is_refused_with_the_fix(tmp_path):
    spec = spec_of(tmp_path, total="avg_over(a + c, '8h') <= 90")
    with pytest.raises(
        InputError, match=r"read every 60m but goes stale after 15m\. Raise its `stale_after`"
    ):
        make_plan(spec, history=history_file(tmp_path, step=3600))


@pytest.mark.parametrize(
    ("total", "words"),
    [
        ("avg_over(a + c, '3h') <= 90", "is unknown on 45.0% of the history's rows"),
        ("increase(a + c, '15m') <= 900", "often falls in the history"),
        ("increase(a + c, '2m') <= 900", "spans fewer than 4 readings"),
    ],
)
def test_a_window_that_does_not_suit_the_history_gets_a_warning(tmp_path, total, words):
    planned = make_plan(
        spec_of(tmp_path, total=total), objective="fair", history=history_file(tmp_path, step=60)
    )
    assert any(words in warning for warning in planned.warnings)


def test_a_window_runs_on_from_one_history_file_into_the_next(tmp_path):
    header, *rows = history_file(tmp_path, step=60).read_text().splitlines()
    paths = [tmp_path / "early.csv", tmp_path / "late.csv"]
    for path, half in zip(paths, (rows[:200], rows[200:]), strict=True):
        path.write_text("\n".join([header, *half]))
    spec = spec_of(tmp_path, total="avg_over(a + c, '5h') <= 90")
    assert make_plan(spec, objective="fair", history=paths).plan.fitted_on.rows == 400


def test_held_out_rows_are_not_fitted_on(tmp_path):
    spec = spec_of(tmp_path, total="avg_over(a + c, '15m') <= 90")
    span = make_plan(
        spec, objective="fair", history=history_file(tmp_path, step=60), hold_out=0.25
    ).plan.fitted_on
    assert (span.rows, span.held_out) == (300, True)


@pytest.mark.parametrize(
    ("name", "text", "band"),
    [
        ("local", "10 <= avg_over(a, '5m') <= 30", Band(20, 20)),
        ("learned_a", "10 <= a <= 30", Band(20, 20)),
        ("local", "10 <= a <= 30", None),
    ],
)
def test_a_one_site_constraint_that_is_learned_or_windowed_gets_a_wide_band(tmp_path, name, text, band):
    assert support.plan_of(tmp_path, support.meters("a"), {name: text}).sites["a"].rules[0].band == band


@pytest.mark.parametrize(("name", "warned"), [("daily", True), ("learned_daily", False)])
def test_only_blocks_that_the_user_wrote_are_warned_of_as_unaligned(tmp_path, name, warned):
    spec = support.spec_of(tmp_path, support.meters("ab"), {name: "block_avg(a + b, '6h') <= 90"})
    assert ("do not divide an hour" in "".join(make_plan(spec).warnings)) == warned
