"""`Site.allowed` against plain arithmetic."""

import math
import random
from fractions import Fraction

import pytest

from sitebounds import InputError, Site, load_spec, make_plan, save_plan
from sitecheck.core.checker import Checker
from sitecheck.core.rules import Rule, SitePlan
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import OFFLINE
from tests.sitecheck.sources.bench import Bench
from tests.support import meters, plan_file, plan_of, spec_text

MIDNIGHT = 1_772_323_200.0  # in UTC


def depot(names, low=0, high=100, **keys):
    return {name: {"site": "s", "min": low, "max": high, **keys} for name in names}


def site_of(tmp_path, sensors, *constraints, **top):
    named = {f"c{place}": text for place, text in enumerate(constraints)}
    return Site(plan_file(tmp_path, sensors, named, {"stale_after": "1d"} | top), "s")


def test_it_is_the_exact_interval_rounded_inward(tmp_path):
    chance, empty = random.Random(1), 0
    for _ in range(25):
        weights = [
            [Fraction(chance.choice(["1", "-1", "1/3", "-0.1", "-7/3", "2.5"])) for _ in "xyz"]
            for _ in range(2)
        ]
        limits = [(-chance.randint(5, 60), chance.randint(5, 60)) for _ in range(2)]
        texts = [
            f"{low} <= {a}*x + {b}*y + {c}*z <= {high}"
            for (a, b, c), (low, high) in zip(weights, limits, strict=True)
        ]
        site = site_of(tmp_path, depot("xyz", -20, 20), *texts)
        for now in range(20):
            y, z = chance.uniform(-20, 20), chance.choice([chance.uniform(-20, 20), math.nan])
            site.check({"y": y, "z": z}, now)
            least, most = Fraction(-20), Fraction(20)
            for (a, b, c), bounds in zip(weights, limits, strict=True):
                for each in (-20, 20) if math.isnan(z) else (z,):
                    bottom, top = sorted(
                        (bound - b * Fraction(y) - c * Fraction(each)) / a for bound in bounds
                    )
                    least, most = max(least, bottom), min(most, top)
            low, high = site.allowed("x")
            assert 0 <= low - least < 1e-11 and 0 <= most - high < 1e-11
            empty += low > high
            for x in (low, high) if low <= high and not math.isnan(z) else ():
                fresh = Site(tmp_path / "plan.json", "s")
                fresh.check({"x": x, "y": y, "z": z}, 0)
                assert fresh.state == "ok"
    assert 50 < empty < 450


def test_a_stale_or_faulty_sensor_counts_as_its_whole_range(tmp_path):
    site = site_of(tmp_path, depot("x") | depot("y", high=30), "x + y <= 50", stale_after=10)
    site.check({"y": 5}, 0)
    assert [site.allowed("x", now) for now in (10, 11)] == [(0, 45), (0, 20)]
    site.check({"y": -1}, 12)
    assert site.allowed("x") == (0, 20)


def test_during_a_rollout_it_obeys_both_plans(tmp_path):
    sensors = depot("xy") | meters("b")
    old, new = (
        plan_of(tmp_path, sensors, {"c": text}).sites["s"]
        for text in ("x + y + b <= 90", "x - y + b / 9 >= 20")
    )
    alone = []
    for plans in ([old], [new], [old, new]):
        checker = Checker(plans)
        checker.update({"y": 2}, 0)
        alone.append(checker.allowed("x", 0))
    assert alone[2] == (alone[1][0], alone[0][1]) != alone[0]


def test_a_loan_does_not_widen_it(tmp_path):
    checker = Checker(
        [plan_of(tmp_path, meters("ab"), {"c": "a + b <= 100"}, confirm=True).sites["a"]], confirm=True
    )
    (part,) = checker.update({"a": 60.0}, 0).promises
    checker.ask({part: 20}, 1)
    assert checker.update({"a": 61.0}, 2).promises[part][1] > 61
    assert checker.allowed("a", 2) == (0, 50)


def test_a_forecast_makes_up_for_what_its_block_has_used(tmp_path):
    site = site_of(tmp_path, depot("xy"), "block_forecast(x + y, '15m') <= 60")
    site.check({"x": 80, "y": 10}, MIDNIGHT)
    low, high = site.allowed("x", MIDNIGHT + 300)
    assert (low, high) == (0, pytest.approx((60 * 900 - 90 * 300) / 600 - 10))
    site.check({"x": high}, MIDNIGHT + 300)
    assert site.allowed("x", MIDNIGHT + 899)[1] == pytest.approx(high)
    assert site.allowed("x", MIDNIGHT + 900) == (0, 50)


@pytest.mark.parametrize(
    "function",
    [
        "block_forecast",
        "block_avg",
    ],
)
def test_following_it_keeps_every_block_within_the_limit_of_its_period(tmp_path, function):
    text = spec_text(depot("x") | depot("y", high=15), {"c": f"{function}(x + y, '15m') <= cap"})
    text += '[schedules.cap]\nvalue = 60\nperiods = [{ hours = "00:30-01:00", value = 20 }]\n'
    (tmp_path / "s.toml").write_text(text)
    save_plan(make_plan(load_spec(tmp_path / "s.toml")).plan, tmp_path / "p.json")
    site, chance, means = Site(tmp_path / "p.json", "s"), random.Random(2), [0.0] * 6
    for minute in range(90):
        y, now = chance.uniform(0, 15), MIDNIGHT + 60 * minute
        site.check({"y": y}, now)
        x = site.allowed("x")[1]
        site.check({"x": x}, now)
        means[minute // 15] += (x + y) / 15
    assert means == pytest.approx([60, 60, 20, 20, 60, 60])


def test_an_offline_inverter_counts_at_its_offline_value():
    settings = {"x": SensorSettings(), "pv": SensorSettings(60, topic="t", availability="up", when_offline=0)}
    rules = Rule("c", {"x": 1.0, "pv": -1.0}, -math.inf, 10), Rule(None, {"pv": 1.0}, -5, 30)
    plan, bench = SitePlan(settings, rules), Bench()
    bench.check(bench.intake.follow([plan]))
    bench.checker.enforce([plan], bench.time.now)
    steps = [
        (lambda: bench.hear(b"online", topic="up"), 5),
        (lambda: bench.hear(b"20"), 30),
        (lambda: bench.hear(b"offline", topic="up"), 10),
        (lambda: bench.wait(40_000), 10),
        (lambda: bench.hear(b"online", topic="up"), 5),
        (lambda: bench.hear(b"offline", topic="up"), 10),
        (bench.drop, 5),  # with no broker, nothing says that it is still offline
    ]
    for step, high in steps:
        bench.wait(1)
        step()
        assert bench.checker.allowed("x", bench.time.now) == (-math.inf, high)


def test_a_formula_of_an_offline_inverter_is_assumed_while_its_other_inputs_are_fresh(tmp_path):
    sensors = depot(["load"]) | depot(["drawn"], formula="max(load - pv, 0)") | meters("b")
    sensors |= depot(["pv"], topic="t", availability="up", when_offline=0)
    checker = Checker([plan_of(tmp_path, sensors, {"c": "drawn + b <= 100"}, {"stale_after": 60}).sites["s"]])
    checker.update({"load": 70.0, "pv": 30.0}, 0)
    assert (checker.state, list(checker.status().promises.values())) == ("ok", [(0, 50)])
    checker.update({"pv": OFFLINE}, 1)
    for now, load in [(2, 70.0), *((now, 20.0) for now in range(50, 500, 50))]:
        checker.update({"load": load}, now)
        ((low, high),) = checker.status().assumed.values()
        assert low <= load <= high < 80 and (checker.status().promises, checker.unknown_sensors) == ({}, ())
    status = checker.update({}, 600)
    assert (status.assumed, set(status.unknown)) == ({}, {"load", "drawn"})


def test_what_has_no_interval_says_so(tmp_path):
    sensors = depot(["amps", "count"]) | depot(["kw"], formula="amps * 0.23")
    site = site_of(tmp_path, sensors, "kw <= 11", "increase(count, '1h') <= 5")
    assert site.allowed("kw") == (0, 11)
    for name, message in [
        ("amps", "input of a formula"),
        ("count", "a counter"),
        ("amp", "Did you mean 'amps'"),
    ]:
        with pytest.raises(InputError, match=message):
            site.allowed(name)
