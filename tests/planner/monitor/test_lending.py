"""Exact verdicts, for plans made with `--confirm`."""

import json
import random

import pytest

from benchmarks import windowed
from benchmarks.noisy import trial
from broker.common.events import Publish
from planner.monitor.lending import MAX_SILENT_SECONDS, ROUNDS
from sitecheck.protocol.asks import RollCall
from tests.fleet.world import Watcher
from tests.planner.monitor.fleets import sent_to, started
from tests.support import meters, plan_of


@pytest.fixture(params=["json", "compact"])
def fleet(request, tmp_path):
    def fleet(names, limit):
        top = {"wire": request.param, "heartbeat": "1h", "stale_after": "1d"}
        plan = plan_of(tmp_path, meters(names), {"total": f"sum(*) <= {limit}"}, top, confirm=True)
        return started(plan, dict.fromkeys(names, 1))

    return fleet


def test_every_verdict_is_exact_for_both_monitors(fleet):
    world, chance, readings = fleet("abcd", 40), random.Random(0), dict.fromkeys("abcd", 10)
    second = world.join(Watcher(world))
    world.run(2)
    seen = set()
    for _ in range(150):
        for site in readings:
            readings[site] = min(max(readings[site] + chance.randint(-2, 2), 0), 20)
            world.feed(site, **readings)
        world.run(0.5, step=0.05)
        truth = {"total": "ok" if sum(readings.values()) <= 40 else "violated"}
        assert world.watcher.verdicts == second.verdicts == truth
        seen.add(truth["total"])
    assert len(seen) == 2


def test_room_that_one_site_gave_up_covers_a_lasting_shift_at_another(fleet):
    world, chance = fleet("ab", 100), random.Random(0)
    for _ in range(300):
        world.run(5, step=5)  # faster readings are answered with the range of their noise instead
        world.feed("a", a=70 + chance.uniform(-1, 1))
        world.feed("b", b=10 + chance.uniform(-3, 3))
        world.run(0.25)
    assert world.watcher.verdicts == {"total": "ok"}
    assert len(world.log) < 12


def test_a_large_fleet_settles_in_a_bounded_number_of_rounds(fleet):
    names = [f"m{number}" for number in range(40)]
    world = fleet(names, 80)
    world.feed("m0", m0=41.5)  # only every site's exact value can show this overload
    rounds = 0
    while world.watcher.verdicts["total"] == "at_risk":
        world.watcher.tick()
        world.drain()
        rounds += 1
        assert rounds <= ROUNDS
    assert world.watcher.verdicts == {"total": "violated"}


def test_no_site_is_asked_while_the_verdict_is_settled(fleet):
    world = fleet("abc", 30)
    world.feed("a", a=90)
    world.run(10)
    assert sent_to(world, "ask") == []


def test_a_site_that_missed_many_asks_is_asked_again_soon_after_its_next_report(fleet, monkeypatch):
    world = fleet("ab", 100)
    deaf, offer = world.sites["b"], world.sites["b"].offer
    monkeypatch.setattr(deaf, "offer", lambda message, note=None: None)
    world.feed("a", a=60)
    world.run(300, step=1)
    assert world.watcher.verdicts == {"total": "at_risk"}
    monkeypatch.setattr(deaf, "offer", offer)
    world.route(Publish("sitebounds/trial/sites/b/ask", RollCall(None).encode()))
    world.run(MAX_SILENT_SECONDS + 2, step=1)
    assert world.watcher.verdicts == {"total": "ok"}


def test_an_ask_of_the_first_release_is_answered(tmp_path):
    world = started(plan_of(tmp_path, meters("ab"), {"t": "a + b <= 50"}, confirm=True), {"a": 3, "b": 3})
    topic = "sitebounds/trial/sites/a/"
    report = json.loads(world.retained[topic + "report"])
    ask = {"format": 1, "boot": report["boot"], "seq": report["seq"], "parts": list(report["promises"])}
    world.route(Publish(topic + "ask", json.dumps(ask).encode()))
    world.drain()
    assert list(json.loads(world.retained[topic + "report"])["promises"].values()) == [[3, 3]]


def test_a_steady_overload_on_a_slow_link_is_violated_soon_and_cheaply():
    outcome = trial(sites=30, round_trip=0.3, load=1.06, seconds=26)
    assert outcome.first_right < 5 and outcome.right >= 0.95 and outcome.steady_cost < 0.5


def test_a_load_that_no_band_can_settle_costs_about_as_much_as_streaming():
    assert 0.9 < trial(sites=10, round_trip=0.3, load=1.0, seconds=60).steady_cost <= 1.2


@pytest.mark.parametrize(
    "case",
    [
        windowed.Case("avg_over", 30, 1.0),
        windowed.Case("increase", 30, 1.0, late_steps=1),
        windowed.Case("increase", 6, 1.9, silent=True),
        windowed.Case("block_increase", 15, 1.3),
        windowed.Case("block_increase", 6, 1.8, silent=True),
    ],
    ids=str,
)
def test_a_window_at_its_limit_costs_little_more_than_streaming(case):
    assert windowed.trial(case, readings=240).cost <= 1.2


def test_a_noisy_mean_that_is_a_little_over_its_limit_has_an_exact_verdict():
    assert windowed.trial(windowed.Case("avg_over", 30, 1.06), readings=240).exact >= 0.95


def test_a_doubt_that_no_answer_can_narrow_is_not_asked_about_for_ever(tmp_path):
    constraints = {"total": "increase(a + b, '100s') <= 500"}
    plan = plan_of(
        tmp_path, {"a": {"min": 0}, "b": {"min": 0}}, constraints, {"heartbeat": "1h"}, confirm=True
    )
    world = started(plan, {"a": 1000, "b": 1000})
    for second in range(190):
        if second == 110:
            world.log.clear()
        for site in "ab":
            world.feed(site, **{site: 0 if (site, second) == ("a", 108) else 1000 + second})
        world.run(1, step=0.5)
    assert world.watcher.verdicts == {"total": "at_risk"}
    assert len(world.log) <= 2 * 80 and len(sent_to(world, "ask")) < 40


@pytest.mark.parametrize("weight", ["1", "0.1"])
def test_a_value_that_lands_on_the_limit_leaves_no_doubt_behind(tmp_path, weight):
    constraints = {"own": f"{weight}*a <= {weight}*30", "total": f"{weight}*(a + b) <= {weight}*50"}
    plan = plan_of(tmp_path, meters("ab"), constraints, {"heartbeat": "1h"}, confirm=True)
    world = started(plan, {"a": 1, "b": 20})
    for reading in (30, 29.999, 30, 30.001, 30, 29.999):
        world.feed("a", a=reading)
        world.run(2)
        if reading != 30 or weight == "1":  # no float holds a tenth, so that limit itself is in doubt
            assert set(world.watcher.verdicts.values()) == {"violated" if reading > 30 else "ok"}


@pytest.mark.parametrize("confirm", [False, True])
def test_a_mean_that_slid_faster_than_its_site_could_afford_is_exact_once_it_rests(tmp_path, confirm):
    plan = plan_of(
        tmp_path,
        meters("ab"),
        {"total": "avg_over(a + b, '10s') <= 30"},
        {"heartbeat": "1h"},
        confirm=confirm,
    )
    world = started(plan, {"a": 1, "b": 1})
    for reading, verdict in [(90, "violated"), (1, "ok")] * 5:
        world.feed("a", a=reading)
        world.run(20, step=0.1)
        assert world.watcher.verdicts == {"total": verdict}
    assert len(sent_to(world, "report")) < 80  # ten slides through narrow bands would take several hundred
