import json
import math
import random

import pytest

from sitecheck import InputError, Site
from sitecheck.core.checker import Checker
from sitecheck.core.parts import part_id
from sitecheck.core.rules import Rule, SitePlan
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import OFFLINE
from tests.support import meters, plan_of

A, BOTH = {"a": 1.0}, {"a": 1.0, "b": -2.0}


def share(*rules, stale_after=900.0):
    return SitePlan({name: SensorSettings(stale_after) for rule in rules for name in rule.terms}, rules)


ONE = share(Rule("total", A, -math.inf, 10), Rule(None, A, 0, 100))
TWO = share(Rule("total", BOTH, -50, 10), Rule("other", A, -math.inf, 80))


def states(checker, *readings):
    return [(status := checker.update(r, now)) and status.state for now, r in enumerate(readings)]


def test_a_site_is_silent_while_its_rules_hold():
    assert states(Checker([ONE]), *({"a": a} for a in (0.0, 10.0, 3.0, 0.0))) == ["ok", None, None, None]


def test_silence_promises_the_rule_within_the_range():
    assert Checker([ONE]).update({"a": 5.0}, 0).promises == {part_id(A): (0, 10)}


def test_a_violation_is_reported_at_once_and_again_only_on_leaving_its_band():
    checker = Checker([ONE])
    checker.update({"a": 5.0}, 0)
    status = checker.update({"a": math.nextafter(10, 11)}, 0)
    low, high = status.promises[part_id(A)]
    assert (status.state, status.broken) == ("violation", ("total",))
    assert low < 10 < high
    assert states(checker, {"a": low}, {"a": high}, {"a": 50.0}, {"a": 1.0}) == [
        None,
        None,
        "violation",
        "ok",
    ]


def test_a_constraint_inside_one_site_gets_a_band_that_does_not_straddle_it():
    checker = Checker([share(Rule("own", A, -math.inf, 10, whole=True))])
    assert checker.update({"a": 10.001}, 0).promises[part_id(A)][0] > 10
    assert checker.update({"a": 10.0}, 1).state == "ok"


@pytest.mark.parametrize("reading", [-999.0, 101.0])
@pytest.mark.parametrize("terms", [A, {"a": 2.0}])
def test_a_reading_out_of_range_is_a_violation_with_no_promise(terms, reading):
    checker = Checker([share(Rule("total", terms, -math.inf, 10), Rule(None, A, 0, 100))])
    status = checker.update({"a": reading}, 0)
    assert (status.state, status.promises) == ("violation", {})
    assert "range of a" in status.broken
    assert checker.update({"a": 2 * reading}, 1) is None
    assert checker.update({"a": 1.0}, 2).state == "ok"


def test_a_sum_counts_a_faulty_term_as_anywhere_in_its_range():
    terms = {"a": 1.0, "b": 1.0}
    checker = Checker([share(Rule("total", terms, -math.inf, 50), Rule(None, A, 0, math.inf))])
    checker.update({"a": -999.0, "b": 10.0}, 0)
    low, high = checker.update({"b": 190.0}, 1).faulty[part_id(terms)]
    assert 180 < low <= 190 and high == math.inf


def assuming(*rules):
    names = {name for rule in rules for name in rule.terms}
    return SitePlan(dict.fromkeys(names, SensorSettings(assume_range=True)), rules)


FUSED = assuming(Rule("total", {"a": 1.0, "b": 1.0}, -math.inf, 50), Rule(None, A, 0, 20))
SUM = part_id({"a": 1.0, "b": 1.0})


def test_a_site_with_a_dead_sensor_promises_what_it_can():
    checker = Checker([FUSED])
    status = checker.update({"b": 30.0}, 0)
    assert (status.state, status.promises, status.assumed[SUM][1]) == ("unknown", {}, 50)
    assert checker.update({"b": 5.0}, 1) is None
    assert 51 <= checker.update({"b": 31.0}, 2).assumed[SUM][1] < 60
    assert checker.update({"b": 5.0}, 3).assumed[SUM][1] == 50


def test_a_disproved_range_is_not_assumed_until_a_good_reading():
    checker = Checker([FUSED])
    checker.update({"a": 21.0, "b": 1.0}, 0)
    assert checker.update({"a": math.nan}, 1).assumed == {}
    checker.update({"a": 2.0}, 2)
    assert SUM in checker.update({"a": math.nan}, 3).assumed


def test_between_two_plans_the_wider_range_is_assumed():
    wider = assuming(Rule("total", A, -math.inf, 9), Rule(None, A, 0, 40))
    narrower = assuming(Rule("total", A, -math.inf, 9), Rule(None, A, 0, 5))
    assert Checker([narrower, wider]).update({}, 0).assumed == {part_id(A): (0, 40)}


@pytest.mark.parametrize("plan", [ONE, TWO, share(Rule("total", A, -math.inf, math.inf))])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_an_unreadable_sensor_withdraws_its_promises(plan, bad):
    checker = Checker([plan])
    checker.update({"a": 1.0, "b": 1.0}, 0)
    status = checker.update({"a": bad}, 0)
    assert (status.state, status.promises, status.unknown) == ("unknown", {}, ("a",))
    assert checker.update({"a": 1.0}, 0).state == "ok"


def test_an_unseen_sensor_spoils_only_its_own_parts():
    status = Checker([TWO]).update({"a": 1.0}, 0)
    assert (status.state, list(status.promises)) == ("unknown", [part_id(A)])


def test_a_reading_goes_stale_unless_renewed():
    checker = Checker([ONE])
    checker.update({"a": 1.0}, 0)
    assert checker.update({"a": 1.0}, 800) is None
    assert checker.update({}, 1700) is None
    assert checker.update({"other": 1.0}, 1701).state == "unknown"
    assert checker.update({"a": 1.0}, 1702, age=901) is None
    assert checker.update({"a": 1.0}, 1703, age=10).state == "ok"


def test_no_plan_is_unknown_and_earlier_readings_count_once_there_is_one():
    checker = Checker()
    assert checker.update({"a": 50.0}, 0).state == "unknown"
    assert checker.enforce([ONE], 5).state == "violation"
    assert checker.enforce([ONE], 901).state == "unknown"


def test_two_plans_are_both_enforced():
    checker = Checker([ONE, share(Rule("total", A, 4, 20))])
    assert checker.update({"a": 5.0}, 0).promises == {part_id(A): (4, 10)}


def test_cancellation_in_a_sum_opens_no_gap():
    checker = Checker([share(Rule("c", {"a": 1.0, "b": 1.0, "c": -1.0}, -math.inf, 0.5))])
    assert checker.update({"a": 1e17, "b": 1.0, "c": 1e17}, 0).state == "violation"
    assert checker.update({"a": 1.7e308, "b": 1.7e308, "c": 0.0}, 0).violations[0].band[1] == math.inf
    assert checker.update({"a": 0.25, "b": 0.25}, 0).state == "ok"


def test_sensors_that_return_one_by_one_are_announced_together():
    names = [f"s{j}" for j in range(100)]
    checker = Checker([share(*(Rule(name, {name: 1.0}, 0, 1) for name in names))])
    sent = [status for name in names[:-1] if (status := checker.update({name: 0.5}, 0))]
    assert [len(status.promises) for status in sent] == [1]
    assert len(checker.update({}, 1).promises) == 99


def test_an_answer_is_an_exact_promise():
    checker = Checker([ONE])
    checker.update({"a": 5.0}, 0)
    assert checker.ask({part_id(A): 0}, 0).promises == {part_id(A): (5, 5)}
    assert checker.update({"a": 6.0}, 1).promises == {part_id(A): (0, 10)}


@pytest.mark.parametrize(("value", "bound"), [(2.0, 6), (30.0, 20)])
def test_a_grant_moves_the_bound_toward_the_value(value, bound):
    checker = Checker([ONE])
    checker.update({"a": value}, 0)
    checker.ask({part_id(A): 0.5}, 0)
    assert checker.update({"a": 1.0}, 1).promises == {part_id(A): (0, bound)}


def test_under_confirm_a_band_grows_until_it_covers_a_shifted_load():
    checker, chance = Checker([ONE], confirm=True), random.Random(0)
    said = states(checker, *({"a": chance.uniform(40, 60)} for _ in range(500)))
    assert 3 < said.count("violation") < 15


def test_a_band_that_has_grown_still_lets_a_violation_clear():
    checker = Checker([ONE], confirm=True)
    assert states(checker, *({"a": a} for a in (11.0, 1.0) * 40)) == ["violation", "ok"] * 40


def test_within_borrowed_room_a_broken_rule_is_shown_locally_and_needs_no_report():
    checker = Checker([ONE])
    checker.update({"a": 12.0}, 0)
    checker.ask({part_id(A): 1}, 0)
    assert not checker.update({"a": 9.0}, 1).local_only
    status = checker.update({"a": 11.0}, 2)
    assert (status.state, status.local_only) == ("violation", True)


@pytest.mark.parametrize("seed", range(10))
def test_the_last_message_is_always_true(seed):
    chance, plan = random.Random(seed), share(*TWO.rules, Rule(None, {"b": 1.0}, 0, 30), stale_after=6)
    checker, said, latest = Checker([plan]), None, {}
    for now in range(1500):
        update = {
            n: chance.choice([math.nan, *[float(chance.randint(-20, 99))] * 9])
            for n in "ab"
            if chance.random() < 0.4
        }
        latest |= {name: (value, now) for name, value in update.items()}
        said = checker.update(update, now) or said
        if chance.random() < 0.05:
            said = checker.ask({part_id(BOTH): chance.choice([0.6, -0.6, 0])}, now)
        known = {
            name: value for name, (value, at) in latest.items() if now - at <= 6 and not math.isnan(value)
        }
        if not 0 <= known.get("b", 0) <= 30:
            assert said.state == "violation" and part_id(BOTH) not in said.promises
            continue
        for rule in plan.rules:
            promise = said.promises.get(part_id(rule.terms))
            if not rule.terms.keys() <= known.keys():
                assert promise is None and said.state != "ok"
                continue
            value = sum(a * known[name] for name, a in rule.terms.items())
            assert promise is None or promise[0] <= value <= promise[1]
            assert rule.low <= value <= rule.high or said.state == "violation"


@pytest.fixture
def contract_plan(tmp_path):
    """The least that the contract asks of a plan file."""
    rule = {"constraint": "supply", "terms": {"x": 1.0, "y": 1.0}, "min": None, "max": 61.5}
    (tmp_path / "p.json").write_text(
        json.dumps({"format": 1, "name": "h", "sites": {"port": {"rules": [rule]}}})
    )
    return tmp_path / "p.json"


@pytest.mark.parametrize("unreadable", [None, "unavailable", True, [1], 10**400])
def test_the_python_api(contract_plan, unreadable):
    site = Site(contract_plan, "port")
    assert site.state == "unknown"
    assert site.check({"x": 30, "y": "31.5"}).state == site.state == "ok"
    assert site.check({"x": 29}) is None
    assert site.check({"x": 99}).violations[0].value == 130.5
    assert site.check({"y": unreadable}).state == "unknown"


def test_the_apis_state_goes_stale_by_itself(contract_plan, monkeypatch):
    site = Site(contract_plan, "port")
    monkeypatch.setattr("sitecheck.runtime.embed.monotonic", lambda: 0)
    site.check({"x": 1, "y": 1})
    monkeypatch.setattr("sitecheck.runtime.embed.monotonic", lambda: 901)
    assert site.state == "unknown"


def test_a_misspelt_site_is_named(contract_plan):
    with pytest.raises(InputError, match="Did you mean 'port'"):
        Site(contract_plan, "prot")


def test_a_formula_with_an_offline_input_is_assumed_quiet_and_still_checked(tmp_path):
    keys = {"site": "s", "min": 0, "max": 100}
    solar = keys | {"topic": "pv", "availability": "pv/status", "when_offline": 0}
    sensors = {"load": keys, "pv": solar, "drawn": keys | {"formula": "max(load - pv, 0)"}} | meters("b")
    checker = Checker([plan_of(tmp_path, sensors, {"total": "drawn + b <= 100"}).sites["s"]])
    status = checker.update({"pv": OFFLINE, "load": 1.0}, 0)
    assert (status.promises, list(status.assumed.values()), status.unknown) == ({}, [(0, 50)], ())
    assert not any(checker.update({"load": 20.0 + row % 7}, 60 * row) for row in range(1, 100))
    assert checker.update({"load": 70.0}, 6000).state == "violation"


def test_a_formula_is_not_assumed_while_an_input_is_out_of_range(tmp_path):
    keys = {"site": "s", "min": 0, "max": 100}
    sensors = {"amps": keys, "drawn": keys | {"formula": "amps / 4", "when_unknown": "range"}}
    checker = Checker([plan_of(tmp_path, sensors, {"own": "drawn <= 100"}).sites["s"]])
    assert checker.update({"amps": math.nan}, 0).assumed
    assert not checker.update({"amps": 900.0}, 1).assumed
    assert not checker.update({"amps": math.nan}, 2).assumed
