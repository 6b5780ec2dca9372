"""Runs of a node, with a heartbeat too long to wait for."""

import pytest

from planner.monitor.events import Notice, SiteChange
from tests.fleet.world import Site, Watcher
from tests.planner.monitor.fleets import emitted, sent_to, started, verdicts
from tests.support import meters, plan_of


@pytest.fixture(params=["json", "compact"])
def world(request, tmp_path):
    top = {"wire": request.param, "heartbeat": "4h", "stale_after": "1d"}
    world = started(plan_of(tmp_path, meters("ab"), {"total": "a + b <= 30"}, top), {"a": 1, "b": 1})
    world.closes_old_sessions = False  # as for a released node, whose client id changes
    return world


def reboot_after_a_power_cut(world, reading):
    site = world.sites["a"]
    site.cut_link()
    site.crash()
    world.dead_sessions.clear()
    site.connect()
    world.feed("a", a=reading)
    return site


def test_a_rebooted_node_is_believed_in_seconds_and_its_dead_run_never_again(world):
    site = reboot_after_a_power_cut(world, 90)
    world.run(3)
    site.disconnect()
    world.run(60)
    assert verdicts(world.watcher) == ["unknown", "violated", "unknown"]
    assert (emitted(world.watcher, Notice), emitted(world.watcher, SiteChange)) == (
        [],
        [SiteChange("a", False)],
    )


def test_a_late_report_of_the_dead_run_holds_the_new_one_up_only_for_a_few_roll_calls(world):
    world.sites["a"].tick({"a": 20.0})
    late = world.sites["a"].up.pop().message
    reboot_after_a_power_cut(world, 90)
    world.run(3)
    world.route(late)
    world.run(15)
    assert "ok" not in verdicts(world.watcher) and world.watcher.verdicts == {"total": "violated"}


def test_a_duplicate_is_named_in_seconds_and_then_seldom_called(world):
    world.join(Site(world, "a")).tick({"a": 1.0})
    world.run(3)
    assert [notice.event for notice in emitted(world.watcher, Notice)] == ["twins"]
    world.run(1200, step=1)
    assert verdicts(world.watcher) == ["unknown"] and len(sent_to(world, "ask")) < 25


def test_a_new_monitor_does_not_wait_for_a_heartbeat(world):
    late = world.join(Watcher(world))
    world.run(2)
    assert late.verdicts == {"total": "ok"}
