"""Readings that every site accepts never break a constraint, in exact arithmetic."""

import math
import random
from fractions import Fraction

import pytest

from planner.monitor.ledger import Ledger
from planner.monitor.roster import Roster
from planner.plan.file import load_plan
from sitecheck.core.checker import Checker
from tests.support import plan_file


def random_system(chance):
    """Mixed signs, sites with several sensors, and coefficients from 1e-6 to 1e6, around a feasible point."""
    names = [f"x{j}" for j in range(chance.randint(2, 8))]
    tops = {name: 10.0 ** chance.randint(-2, 3) for name in names}
    sensors = {
        n: {"site": f"s{chance.randrange(4)}", "min": chance.choice([0, -top]), "max": top}
        for n, top in tops.items()
    }
    point = {name: top * chance.uniform(0.1, 0.9) for name, top in tops.items()}
    truths, texts = {}, {}
    for label in "abcd"[: chance.randint(1, 4)]:
        spelt = {
            name: chance.choice("+-")
            + f"{chance.choice([1, 3, 7.3, 1.1])}e{chance.choice([0, 0, chance.randint(-6, 6)])}"
            for name in chance.sample(names, chance.randint(1, len(names)))
        }
        middle = sum(float(a) * point[name] for name, a in spelt.items())
        room = sum(abs(float(a)) * tops[name] for name, a in spelt.items()) * chance.choice(
            [0.001, 0.05, 0.3]
        )
        low, high = f"{middle - room:.9e}" if chance.random() < 0.4 else None, f"{middle + room:.9e}"
        texts[label] = (
            f"{low} <= " * bool(low) + " ".join(f"{a}*{n}" for n, a in spelt.items()) + f" <= {high}"
        )
        truths[label] = {n: Fraction(a) for n, a in spelt.items()}, low and Fraction(low), Fraction(high)
    return sensors, texts, truths


def verdict(share, readings):
    return Checker([share]).update(readings, 0)


def accepted_point(share, chance):
    """Some readings that the site accepts, found by projecting into each broken rule in turn."""
    spans = {next(iter(rule.terms)): rule for rule in share.rules if rule.constraint is None}
    point = {name: chance.uniform(rule.low, rule.high) for name, rule in spans.items()}
    for _ in range(300):
        if verdict(share, point).state == "ok":
            return point
        for rule in share.rules:
            value = sum(a * point[name] for name, a in rule.terms.items())
            if step := min(max(value, rule.low), rule.high) - value:
                scale = {name: (spans[name].high - spans[name].low) ** 2 for name in rule.terms}
                norm = sum(a * a * scale[name] for name, a in rule.terms.items())
                point |= {
                    name: point[name] + 1.5 * step * a * scale[name] / norm for name, a in rule.terms.items()
                }
    return None


def push(share, point, terms, sign):
    """Move each reading to the very last float that the site accepts, in the direction that strains a limit."""
    checker = Checker([share])
    for name in point.keys() & terms.keys():
        good, bad = point[name], math.copysign(1e4, sign * terms[name])
        while good != (middle := (good + bad) / 2) != bad and abs(good - bad) > 1e-30:
            checker.update(point | {name: middle}, 0)
            if checker.state != "ok":  # a violation lingers, so judge afresh. That is slow
                checker.enforce([share], 0)
            good, bad = (middle, bad) if checker.state == "ok" else (good, middle)
        point = point | {name: good}
    return point


def is_broken(truth, readings):
    terms, low, high = truth
    total = sum(a * Fraction(readings[name]) for name, a in terms.items())
    return total > high or (low is not None and total < low)


@pytest.mark.parametrize("objective", ["fair", "flex"])
@pytest.mark.parametrize("batch", range(3))
def test_accepted_readings_never_break_a_constraint(tmp_path, objective, batch):
    tight = 0
    for seed in range(batch * 15, batch * 15 + 15):
        chance = random.Random(seed)
        sensors, texts, truths = random_system(chance)
        plan = load_plan(plan_file(tmp_path, sensors, texts, objective=objective))
        points = {name: accepted_point(share, chance) for name, share in plan.sites.items()}
        if None in points.values():
            continue
        for truth in truths.values():
            for sign in (1, -1)[: 1 + (truth[1] is not None)]:
                pushed = [push(plan.sites[site], point, truth[0], sign) for site, point in points.items()]
                readings = {name: value for point in pushed for name, value in point.items()}
                assert not any(is_broken(other, readings) for other in truths.values()), seed
                total = sum(a * Fraction(readings[name]) for name, a in truth[0].items())
                tight += math.isclose(total, truth[2 if sign > 0 else 1], rel_tol=1e-12)
    assert tight >= 5, "the readings never came near a limit, so nothing was tested"


def test_verdicts_never_contradict_the_truth(tmp_path):
    seen = set()
    for seed in range(25):
        chance = random.Random(seed)
        sensors, texts, truths = random_system(chance)
        plan = load_plan(plan_file(tmp_path, sensors, texts, reserve=None))
        ledger, checkers = (
            Ledger(Roster.of(plan)),
            {name: Checker([share]) for name, share in plan.sites.items()},
        )
        readings = {name: keys["max"] / 2 for name, keys in sensors.items()}
        for now in range(200):
            name = chance.choice(sorted(sensors))
            readings[name] = sensors[name]["max"] * chance.choice(
                [0, 1, chance.uniform(-1.2, 1.2), chance.random()]
            )
            for site, checker in checkers.items():
                if status := checker.update(readings, now):
                    ledger.enter(site, status)
            for label, tally in ledger.tallies.items():
                seen.add(tally.verdict)
                if any(not sensors[n]["min"] <= readings[n] <= sensors[n]["max"] for n in truths[label][0]):
                    assert tally.verdict != "ok"
                    continue
                total = sum(a * Fraction(readings[n]) for n, a in truths[label][0].items())
                assert tally.known[0] <= total <= tally.known[1]
                assert tally.verdict != ("ok" if is_broken(truths[label], readings) else "violated")
    assert seen == {"ok", "at_risk", "violated", "unknown"}


@pytest.mark.parametrize("text", ["0.1*a + 0.7*b <= 100", "mean(a, b, c) <= 100", "3*a - 7*b <= 100"])
def test_the_ends_of_a_range_are_accepted_when_the_limit_leaves_room(tmp_path, text):
    sensors = {name: {"min": 0, "max": 0.3} for name in "abc"}
    for name, share in load_plan(plan_file(tmp_path, sensors, {"c": text})).sites.items():
        assert [verdict(share, {name: end}).state for end in (0.0, 0.3)] == ["ok", "ok"]
