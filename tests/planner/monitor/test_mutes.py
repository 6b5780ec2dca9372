"""How watches agree on the mutes, and what wrong clocks do to them."""

import json
import random

import pytest

from broker.common.errors import MessageError
from broker.common.events import Connected, Received
from broker.common.topics import Topics
from planner.monitor.mutes import MAX_SECONDS, Mute, Mutes, Target

FUSE = Target("constraint", "fuse/#")
TOPIC = FUSE.topic(Topics("trial"))
DAY = 86400


def message(serial=1, until=100.0, left=100.0, retained=False):
    return Received(TOPIC, Mute(FUSE, "works", serial, until, left).encode(), retained)


def connected(*messages, now=0.0, wall=0.0):
    mutes = Mutes("trial")
    for event in Connected(), *messages:
        mutes.handle(event, now, wall)
    return mutes


def runs_at(mutes, now):
    mutes.tick(now, 0)
    return FUSE in mutes.running


@pytest.mark.parametrize("error", [0, DAY, -DAY])
def test_a_mute_that_is_heard_live_lasts_its_length_whatever_the_clocks_say(error):
    mutes = connected(message(until=100 + error))
    assert runs_at(mutes, 99) and not runs_at(mutes, 100)


@pytest.mark.parametrize(("wall", "left"), [(40, 60), (-DAY, 100), (DAY, 0)])
def test_a_retained_mute_lasts_until_its_end_but_never_longer_than_its_length(wall, left):
    mutes = connected(message(retained=True), wall=wall)
    assert runs_at(mutes, left - 1) == bool(left) and not runs_at(mutes, left)


def test_a_mute_from_a_fast_clock_does_not_start_again_in_a_later_watch():
    first = connected(message(until=DAY))
    runs_at(first, 100)
    (ended,) = first.repairs(100, 100)
    assert not connected(Received(TOPIC, ended.payload, retained=True), wall=200).running


def test_a_watch_with_a_fast_clock_does_not_end_a_mute_for_the_others():
    late = connected(message(retained=True), wall=DAY)
    assert not runs_at(late, 5) and not late.repairs(5, DAY)


def test_every_order_of_messages_gives_the_same_mutes():
    messages, chance = [message(1), message(2, left=0), message(3), message(3, left=0)], random.Random(0)
    for count, running in (1, True), (2, False), (3, True), (4, False):
        for _ in range(20):
            assert bool(connected(*chance.sample(2 * messages[:count], 2 * count)).running) == running


def test_an_emptied_broker_gets_the_rest_of_the_mute_back_but_only_once_without_an_echo():
    mutes = connected(message())
    assert not mutes.repairs(10, 10)
    mutes.handle(Connected(), 20, 20)
    assert not mutes.repairs(20, 20)
    (repair,) = mutes.repairs(30, 30)
    assert repair.retain and Mute.decode(repair.payload) == Mute(FUSE, "works", 1, 100, 70)
    mutes.handle(Connected(), 40, 40)
    assert not mutes.repairs(50, 50)


def test_a_broker_that_goes_back_to_a_cleared_mute_is_corrected():
    mutes = connected(message(2, left=0), message(1, retained=True))
    assert not mutes.running and [Mute.decode(m.payload).left for m in mutes.repairs(5, 5)] == [0]


def test_a_saved_mute_gives_way_to_a_clear_that_came_meanwhile():
    restarted = Mutes("trial")
    restarted.restore(connected(message()).saved(10, 10), 0, 20)
    assert restarted.running[FUSE].until == 100
    for event in Connected(), message(2, left=0, retained=True):
        restarted.handle(event, 0, 20)
    assert not restarted.running and not restarted.repairs(5, 25)


@pytest.mark.parametrize(
    "change",
    [
        {"left": MAX_SECONDS + 1},
        {"left": -1},
        {"until": "soon"},
        {"scope": "all"},
        {"name": "other"},
        {"format": 99},
    ],
)
def test_a_malformed_mute_changes_nothing(change):
    mutes = connected()
    with pytest.raises(MessageError):
        mutes.handle(Received(TOPIC, json.dumps(json.loads(message().payload) | change).encode()), 0, 0)
    assert not mutes.running
