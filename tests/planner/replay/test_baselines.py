"""The baselines, against slow and obvious versions of them."""

import json

import numpy as np
import pytest

from planner.replay.summary import summarise
from planner.simulate.deadband import SCALES, best_deadband
from sitecheck.record.codec import Block, encode
from tests.planner.replay.cases import CONSTRAINTS, SENSORS, outcome_of, rough, tried, wandering, wide
from tests.support import meters, plan_of

TOTAL = {"total": "a + b <= 50"}


def slow_deadband(outcome, scale):
    plan, truth = outcome.plan, outcome.truth
    rules = [(site, r) for site, share in plan.sites.items() for r in share.rules if r.constraint]
    parts = [outcome.readings.total(rule.terms) for _, rule in rules]
    places = {name: place for place, name in enumerate(plan.constraints)}
    members = {name: [i for i, (_, r) in enumerate(rules) if r.constraint == name] for name in places}
    slack = {}
    for name, constraint in plan.constraints.items():
        (low, high), sums = constraint.limits, truth.sums[places[name]]
        slack[name] = scale * np.nanmedian(np.minimum(high - sums, sums - low))

    def moved(i, row, then):
        name, now, before = rules[i][1].constraint, parts[i][row], parts[i][then]
        if np.isnan(now) or np.isnan(before):
            return np.isnan(now) != np.isnan(before)
        if rules[i][1].whole:
            return truth.holds[places[name], row] != truth.holds[places[name], then]
        return abs(now - before) > slack[name] / len(members[name])

    def doubted(name):
        low, high = plan.constraints[name].limits
        total = sum(parts[i][sent_at[rules[i][0]]] for i in members[name])
        return len(members[name]) > 1 and not low + slack[name] <= total <= high - slack[name]

    sent_at, sent, false = dict.fromkeys(plan.sites, 0), dict.fromkeys(plan.sites, 1), 0
    for row in range(outcome.rows):
        for site in {site for i, (site, _) in enumerate(rules) if moved(i, row, sent_at[site])}:
            sent_at[site] = row
            sent[site] += 1
        false += any(truth.holds[place, row] and doubted(name) for name, place in places.items())
    return sent, false


@pytest.mark.parametrize("single", [False, True])
def test_the_deadband_is_the_best_that_keeps_to_the_false_alarms(tmp_path, single):
    sensors, constraints = (meters("abcde"), {"total": "sum(*) <= 230"}) if single else (SENSORS, CONSTRAINTS)
    outcome = tried(tmp_path, sensors, constraints, *rough(5))
    best = best_deadband(outcome, 30)
    assert (best.messages_by_site, best.false_alarms) == slow_deadband(outcome, best.scale)
    assert 0 < best.false_alarms <= 30
    for scale in SCALES[60::4]:
        sent, false = slow_deadband(outcome, scale)
        assert false > 30 or sum(sent.values()) >= sum(best.messages_by_site.values())


def test_the_coarse_search_of_a_large_fleet_finds_the_same_deadband(tmp_path, monkeypatch):
    outcome = tried(tmp_path, SENSORS, CONSTRAINTS, wandering(6).tolist())
    whole = best_deadband(outcome, 30)
    monkeypatch.setattr("planner.simulate.deadband._MAX_STEPS", 0)
    coarse = best_deadband(outcome, 30)
    assert (coarse.scale, coarse.messages_by_site) == (whole.scale, whole.messages_by_site)


def test_a_site_in_no_constraint_costs_every_scheme_the_same(tmp_path):
    outcome = tried(tmp_path, meters("ab") | {"c": {}}, TOTAL, [[1, 1, 1]] * 5)
    assert outcome.cost.messages == outcome.deadband.messages == outcome.fixed_shares.messages == 3


def test_streaming_is_one_message_for_a_sites_readings_in_a_row(tmp_path):
    rows = [[1.5, 2, 3, 4, 5], [1.5, "", "", "", ""], ["", "", 3, "", 5]]
    sent = [{"a": 1.5, "b": 2}, {"c": 3}, {"d": 4, "e": 5}, {"a": 1.5}, {"c": 3}, {"e": 5}]
    cost = tried(tmp_path, SENSORS, CONSTRAINTS, rows).streaming.cost
    assert cost.messages == len(sent)
    assert cost.bytes == sum(len(json.dumps(message, separators=(",", ":"))) for message in sent)


def test_with_fixed_shares_any_local_violation_is_an_alarm(tmp_path):
    rows = [[1, 1], [30, 1], [35, 1], [30, 30], [1, 1]]
    fixed = tried(tmp_path, meters("ab"), TOTAL, rows, reserve=0.5).fixed_shares
    assert (fixed.messages, fixed.false_alarms) == (6, 2)


def test_fixed_shares_are_left_out_when_unbounded_or_too_large(tmp_path, monkeypatch):
    sensors = {"a": {"min": 0, "max": 9}, "b": {}}
    history = wide(tmp_path, "ab", [[1, 1], [2, 3]])
    plan = plan_of(tmp_path, sensors, TOTAL, objective="fair", history=history)
    assert outcome_of(plan, history).to_json()["paper"] is not None
    unseen = outcome_of(plan, wide(tmp_path, "ab", [[1, "ERR"], [2, "ERR"]]))
    assert unseen.to_json()["paper"] is None
    assert "no finite shares" in " ".join(summarise(unseen, details=True).split())
    monkeypatch.setattr("planner.replay.fixed_shares.MAX_TERMS", 1)
    assert "more than 1 terms" in tried(tmp_path, meters("ab"), TOTAL, [[1, 1]]).fixed_shares


def test_batches_and_a_daily_collect_cost_what_their_packed_readings_do(tmp_path):
    values, times = wandering(1, rows=1441, sensors=2), 300 * np.arange(1441)  # five days
    top = {"heartbeat": "6h", "wire": "compact", "record": "7d"}
    outcome = tried(tmp_path, meters("ab"), {"total": "a + b <= 190"}, values.tolist(), times, top=top)
    traffic, random = outcome.to_json()["traffic"], np.random.default_rng(1)

    def packed(rows):
        """The payloads of both sites, in batches of so many rows."""
        blocks = {}
        for row, site in np.ndindex(1440, 2):
            block = blocks.setdefault((row // rows, site), Block())
            block.add(
                1_714_521_600_000 + int(1000 * times[row] + random.integers(5)), {"a": values[row, site]}
            )
        return sum(len(encode(block)) for block in blocks.values())

    assert traffic["batched"]["total"] == pytest.approx(packed(72) + 2 * 21 * 88, rel=0.05)
    overhead = 2 * 5 * (140 + 29 + 2 * 132)  # a request, and an answer in two pieces
    extra = traffic["plan_and_collect"]["total"] - traffic["plan"]["total"]
    assert extra == pytest.approx(packed(288) + overhead, rel=0.05)
    assert "with collect" in summarise(outcome)
