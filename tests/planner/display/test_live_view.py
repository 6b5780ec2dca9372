"""A fleet that is too large to look at in one tick."""

import pytest

from planner.display import live_view
from planner.display.live_view import LiveView
from planner.monitor.view import view


class Sink(LiveView):
    def emit(self, event, now):
        self.on_event(event)


@pytest.fixture
def live(rig, monkeypatch):
    monkeypatch.setattr(live_view, "ROWS_PER_TICK", 1)
    rig.sinks = [sink := Sink(rig.memory)]
    return sink


def test_a_verdict_is_current_before_the_walk_reaches_it(rig, live):
    rig.replan().run(5)
    live.tick = lambda monitor, now: None
    rig.feed("a", a=90)
    assert [c.verdict for c in live.view(rig.watcher.machine, rig.now).constraints] == ["violated"]


def test_the_walk_ends_with_the_same_rows_as_a_whole_view(rig, live):
    rig.replan(old="a <= 5", total="a + b <= 30").replan(total="a + b <= 40", new="b <= 50")
    rig.sites["b"].disconnect()
    rig.run(5)
    walked, whole = live.view(rig.watcher.machine, rig.now), view(rig.watcher.machine, rig.now, 0, rig.memory)
    assert set(walked.constraints) == set(whole.constraints)
    assert [(site.site, site.label) for site in walked.sites] == [("b", "unknown"), ("a", "ok")]


def test_the_worst_site_of_the_widest_constraint_leads_before_the_walk_reaches_it(rig, live):
    rig.replan(own="a <= 5", total="a + b <= 30").run(5)
    live.tick = lambda monitor, now: None
    rig.feed("a", a=40)
    rig.feed("b", b=90)
    fleet = live.view(rig.watcher.machine, rig.now)
    assert fleet.constraints[0].sites == ("b", "a") == tuple(site.site for site in fleet.sites)


def test_a_tick_looks_at_a_bounded_number_of_sites(rig, live, monkeypatch):
    rig.replan()
    looked_at = []
    monkeypatch.setattr(live_view, "site_view", lambda monitor, site, *_, planned: looked_at.append(site))
    for ticks in range(1, 9):
        live.tick(rig.watcher.machine, rig.now)
        assert len(looked_at) <= ticks
    assert set(looked_at) == {"a", "b"}
