"""Exact verdicts, for plans made with `--confirm`."""

import json
import random

import pytest

from broker.common.events import Publish
from planner.monitor.lending import ROUNDS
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


def test_an_ask_of_the_first_release_is_answered(tmp_path):
    world = started(plan_of(tmp_path, meters("ab"), {"t": "a + b <= 50"}, confirm=True), {"a": 3, "b": 3})
    topic = "sitebounds/trial/sites/a/"
    report = json.loads(world.retained[topic + "report"])
    ask = {"format": 1, "boot": report["boot"], "seq": report["seq"], "parts": list(report["promises"])}
    world.route(Publish(topic + "ask", json.dumps(ask).encode()))
    world.drain()
    assert list(json.loads(world.retained[topic + "report"])["promises"].values()) == [[3, 3]]
