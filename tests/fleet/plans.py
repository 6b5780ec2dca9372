"""The plans that the fault simulation publishes. Each family stresses one thing, under all of the faults.

Site `a` has only what a MicroPython node can check, except in plans with the constraint `together`.
"""

import random
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

from planner.pipeline.build import make_plan
from planner.plan.file import plan_id
from planner.spec.load import load_spec
from tests.fleet.oracle import Truth
from tests.support import spec_text

SITES = "abcde"
WIRES = ("json", "compact")
PACES = ((1.0, None), (1.0, None), (3600.0, None), (3600.0, 5))  # a heartbeat, and a keepalive
MAX_RATE = 8  # of the counters, a second


def _plan(folder, sensors, constraints, wire, when_unknown="unknown", stale_after="1d", more="", **options):
    top = {"stale_after": stale_after, "wire": wire, "when_unknown": when_unknown}
    for name, keys in sensors.items():
        source = {} if "formula" in keys else {"topic": f"meters/{name}", "path": "value"}
        sensors[name] = {"min": 0} | source | keys
    (folder / "spec.toml").write_text(spec_text(sensors, constraints, **top) + more)
    return make_plan(load_spec(folder / "spec.toml"), **options).plan


def _moving(folder, chance, wire):
    """Sensors come, go and change sites, and the wire form may change too."""
    names = [f"x{j}" for j in range(chance.choice([4, 5, 6]))]
    sensors = {
        name: {
            "site": SITES[j % 5] if chance.random() < 0.7 else chance.choice(SITES),
            "max": chance.choice([20, 100]),
        }
        for j, name in enumerate(names)
    }
    constraints = {"total": f"sum(x*) <= {chance.choice([40, 60, 90])}"}
    if chance.random() < 0.6:
        first, second = chance.sample(names, 2)
        constraints["gap"] = f"abs({first} - {chance.choice([1, 2])}*{second}) <= {chance.choice([8, 15])}"
    wire = wire if chance.random() < 0.8 else chance.choice(WIRES)
    return _plan(folder, sensors, constraints, wire, confirm=chance.random() < 0.3)


def _settings(folder, chance, wire):
    """Much the same sums, read from other topics, with other ranges and lifetimes. A new weight renames a part."""
    sensors = {}
    for j, site in enumerate("aabc"):
        sensors[f"x{j}"] = {
            "site": site,
            "max": chance.choice([12, 30, 30, 30]),
            "topic": f"{chance.choice(['meters', 'meters', 'spares'])}/x{j}",
            "stale_after": chance.choice(["1s", "1d"]) if j == 0 else "1d",
        }
    total = f"x0 + x1 + {chance.choice([1, 0.5])}*x2 + x3 <= {chance.choice([56, 90])}"
    return _plan(folder, sensors, {"total": total}, wire, chance.choice(["unknown", "range", "range"]))


def _lending(folder, chance, wire):
    """Exact verdicts on limits that the readings are often near."""
    sensors = {f"x{j}": {"site": site, "max": 100} for j, site in enumerate("abcc")}
    constraints = {"total": f"{chance.choice([0, 12])} <= sum(x*) <= {chance.choice([28, 32, 36])}"}
    return _plan(folder, sensors, constraints, wire, confirm=True)


def _means(folder, chance, wire):
    """Blocks across two sites and within one, beside a moving average or a forecast."""
    sensors = {"x0": {"site": "a", "max": 30}, "x1": {"site": "b", "max": 30}}
    constraints = {
        "demand": f"block_avg(x0 + x1, '{chance.choice([4, 4, 12])}s') <= {chance.choice([14, 20, 45])}",
        "own": chance.choice(
            ["avg_over(x1, '3s') <= 12", "block_avg(x1, '4s') <= 12", "block_forecast(x1, '4s') <= 12"]
        ),
    }
    assumed = chance.choice(["unknown", "range"])
    return _plan(folder, sensors, constraints, wire, assumed, "4s", confirm=chance.random() < 0.5)


def _counters(folder, chance, wire):
    """A balance of two counters, limits on each, and allowances for a block."""
    bounded = {"max_hourly_rise": 3600 * MAX_RATE} if chance.random() < 0.4 else {}
    sensors = {f"x{j}": {"site": site, "topic": f"counters/x{j}"} | bounded for j, site in enumerate("ab")}
    constraints = {
        "leak": f"increase(x0 - x1, '5s') <= {chance.choice([4, 12])}",
        "inlet": "increase(x0, '5s') <= 30",
        "use": "increase(x1, '5s') <= 25",
    }
    if chance.random() < 0.5:
        constraints["allowance"] = "block_increase(x1, '6s') <= 20"
    assumed = chance.choice(["unknown", "unknown", "range"])
    confirm = chance.random() < 0.5
    if confirm and "allowance" in constraints:
        constraints["together"] = "block_increase(x0 + x1, '6s') <= 30"
    return _plan(folder, sensors, constraints, wire, assumed, "4s", confirm=confirm)


def _tariffs(folder, chance, wire):
    """A limit that falls at 08:01, a formula, and a device that sends only changes and may be offline."""
    quiet = {
        "topic": "quiet/x3",
        "availability": "quiet/x3/status",
        "stale_after": "never",
        "when_offline": 0,
    }
    sensors = {
        "x0": {"site": "b", "max": 30},
        "x1": {"site": "b", "max": 30},
        "drawn": {"site": "b", "max": 60, "formula": "max(x0 * x1 / 8 - 1, 0)"},
        "x2": {"site": "a", "max": 30},
        "x3": {"site": "c", "max": 30} | quiet,
        "net": {"site": "c", "max": 12, "formula": "max(12 - x3, 0)"},
    }
    mean = chance.choice(["x3", "avg_over(x3, '2s')"])
    constraints = {"feeder": "drawn - x3 <= cap", "total": f"x2 + {mean} <= 20", "import": "net <= 9"}
    if chance.random() < 0.3:
        constraints["peak"] = "block_forecast(x0 + x3, '6s') <= 16"
    periods = f'[{{ hours = "08:01-08:02", value = {chance.choice([2, 8])} }}]'
    schedule = f"[schedules.cap]\nvalue = {chance.choice([12, 30])}\nperiods = {periods}\n"
    assumed = chance.choice(["unknown", "range"])
    return _plan(folder, sensors, constraints, wire, assumed, more=schedule, confirm=chance.random() < 0.5)


def _holding(folder, chance, wire):
    def plan(**options):
        sensors = {f"x{j}": {"site": site, "max": 99} for j, site in enumerate(SITES)}
        return _plan(folder, sensors, {"total": f"sum(x*) <= {chance.choice([60, 70, 80])}"}, wire, **options)

    plans = [plan(reserve=0.1) for _ in range(2)]
    for _ in range(8):
        plans.append(plan(old=chance.choice(plans), hold=chance.sample(SITES, chance.choice([1, 2, 3]))))
    return plans


FAMILIES = {
    "moving": _moving,
    "settings": _settings,
    "lending": _lending,
    "holding": _holding,
    "means": _means,
    "counters": _counters,
    "tariffs": _tariffs,
}


@cache
def _plans(family, wire):
    chance, make = random.Random(1), FAMILIES[family]
    with tempfile.TemporaryDirectory() as name:
        if family == "holding":
            return make(Path(name), chance, wire)
        return [make(Path(name), chance, wire) for _ in range(10)]


@cache
def plans_of(family, wire, pace):
    """The plans that schedules of one kind choose from, by id."""
    plans = [replace(plan, heartbeat=pace[0], keepalive=pace[1]) for plan in _plans(family, wire)]
    return {plan_id(plan): Truth(plan) for plan in plans}
