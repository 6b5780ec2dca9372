import random
from itertools import pairwise

import pytest

from planner.alerts.learned import UPDATE_SECONDS, LearnedAlerts
from planner.monitor.events import Change


def play(steps, hold=0, seconds=200):
    """`steps` gives, by second, (sensors, verdict) pairs. A constraint is named after its sensors."""
    alerts, sent = LearnedAlerts(hold), []
    for now in range(seconds):
        for sensors, verdict in steps.get(now, ()):
            alerts.on_change(
                Change(f"learned_{sensors}", verdict, None, (0, 1), (0, 1), sensors=tuple(sensors)), now
            )
        sent += [
            (now, body.get("worst", "over"), "".join(body.get("sensors", "")))
            for subject, body, _ in alerts.tick(now, 0, complete=True)
            if subject == "incident" and now > hold  # the first "over" only says that all is well
        ]
    return sent


def test_reports_that_arrive_a_moment_apart_are_explained_together():
    assert play({10: [("ab", "violated")], 11: [("bc", "violated")]}) == [(11, "violated", "b")]


def test_a_break_that_ends_at_once_is_named_and_is_over_only_later():
    assert play({10: [("a", "violated"), ("a", "ok")]}) == [(11, "violated", "a"), (13, "over", "")]


def test_an_incident_that_returns_before_its_end_was_notified_goes_on():
    steps = {10: [("a", "violated"), ("a", "ok")], 12: [("a", "violated")], 30: [("a", "ok")]}
    assert play(steps) == [(11, "violated", "a"), (31, "over", "")]


@pytest.mark.parametrize("hold", [0, 2])
def test_however_it_flaps_an_incident_never_begins_and_ends_in_one_second(hold):
    chance = random.Random(hold)
    for _ in range(50):
        steps = {
            now: [(chance.choice("ab"), chance.choice(["ok", "ok", "at_risk", "violated"]))]
            for now in range(10, 60)
        }
        sent = play(steps | {60: [("a", "ok"), ("b", "ok")]}, hold)
        assert sent[-1][1] == "over"
        for (before, word, _), (after, next_word, _) in pairwise(sent):
            assert after > before and (word, next_word) != ("over", "over")


def test_a_new_suspect_is_notified_but_not_at_once():
    sent = play({10: [("a", "violated")], 20: [("z", "violated")]})
    assert sent == [(11, "violated", "a"), (11 + UPDATE_SECONDS, "violated", "az")]


def test_more_breaks_with_the_same_suspect_are_not_notified():
    assert len(play({10: [("a", "violated")], 100: [("ab", "violated")]})) == 1


def test_becoming_violated_is_notified_at_once():
    assert play({10: [("a", "at_risk")], 20: [("a", "violated")]}) == [
        (11, "at_risk", "a"),
        (21, "violated", "a"),
    ]


def test_a_hold_adds_up_breaks_of_different_constraints():
    steps = {10: [("ab", "violated")], 13: [("ab", "ok"), ("ac", "violated")], 18: [("ac", "ok")]}
    assert [word for _, word, _ in play(steps, hold=5)] == ["violated", "over"]


def test_a_break_shorter_than_the_hold_is_not_notified():
    assert play({10: [("a", "violated")], 12: [("a", "ok")]}, hold=5) == []
