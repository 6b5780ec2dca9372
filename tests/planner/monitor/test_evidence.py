"""Which promises count: faulty readings, outdated settings, and sites that are assumed to be in range."""

import json
import math

import pytest

from broker.common.events import Publish
from planner.monitor.events import Assumed, Change
from tests.fleet.devices import MeteredSite
from tests.fleet.world import Watcher
from tests.planner.monitor.fleets import emitted, started, verdicts
from tests.support import meters, plan_of

FUSED = {"min": 0, "max": 5, "when_unknown": "range"}


@pytest.fixture(params=["json", "compact"])
def plan(request, tmp_path):
    def plan(sensors=None, limit=100, **options):
        sensors = meters("ab", 200) | (sensors or {})
        return plan_of(tmp_path, sensors, {"total": f"sum(*) <= {limit}"}, {"wire": request.param}, **options)

    return plan


@pytest.fixture
def fused(plan):
    """Site c may be assumed to be under its fuse."""
    return started(plan({"c": FUSED}, reserve=0.2), dict.fromkeys("abc", 1), site=MeteredSite)


@pytest.mark.parametrize("site_of_a", ["a", "b"])
def test_a_faulty_reading_cannot_cancel_an_overload(plan, site_of_a):
    world = started(plan({"a": {"min": 0, "max": 200, "site": site_of_a}}), {"a": 1, "b": 1})
    world.feed("b", b=190)
    world.feed(site_of_a, a=-999)
    assert verdicts(world.watcher) == ["violated"]


@pytest.mark.parametrize("reading", [-999, 201])
def test_a_faulty_reading_alone_is_unknown_and_named(plan, reading):
    world = started(plan(), {"a": 1, "b": 1})
    world.feed("a", a=reading)
    (change,) = emitted(world.watcher, Change)
    assert (change.verdict, change.unreadable) == ("unknown", (("a", "a"),))


def test_a_released_node_that_adds_up_a_faulty_reading_is_not_believed(tmp_path):
    sensors = {name: {"min": 0, "max": 200, "site": "a"} for name in "ab"} | meters("c")
    world = started(plan_of(tmp_path, sensors, {"total": "sum(*) <= 100"}), dict.fromkeys("abc", 1))
    topic = "sitebounds/trial/sites/a/report"
    report = json.loads(world.retained[topic]) | {"seq": 99, "state": "violation", "broken": ["range of a"]}
    del report["version"]
    world.route(Publish(topic, json.dumps(report).encode()))
    world.drain()
    assert verdicts(world.watcher) == ["unknown"]


@pytest.mark.parametrize("change", [{"topic": "new/a"}, {"stale_after": "1m"}, {"max": 150}, {"unit": "W"}])
def test_a_site_on_outdated_settings_is_not_believed(plan, change):
    world = started(plan(), {"a": 1, "b": 1})
    world.sites["a"].disk_full = True
    world.publish(plan({"a": {"min": 0, "max": 200} | change}), seconds=1)
    late = world.join(Watcher(world))
    world.run(12)
    assert world.watcher.verdicts == late.verdicts == {"total": "unknown"}
    assert "sensor settings" in late.machine.why_untrusted("a", world.now)


def test_a_site_on_outdated_rules_alone_is_still_believed(plan):
    world = started(plan(), {"a": 1, "b": 1})
    world.sites["a"].disk_full = True
    world.publish(plan(limit=120), seconds=1)
    late = world.join(Watcher(world))
    world.run(12)
    assert world.watcher.verdicts == late.verdicts == {"total": "ok"}


def test_a_lost_site_is_assumed_and_announced(fused):
    fused.sites["c"].disconnect()
    fused.run(1)
    assert verdicts(fused.watcher) == []
    assert emitted(fused.watcher, Assumed) == [Assumed(("c",), lost=("c",))]


def test_an_unreadable_sensor_is_assumed_until_it_is_back(fused):
    for reading in (math.nan, 1):
        fused.feed("c", c=reading)
        fused.run(1)
    assert verdicts(fused.watcher) == []
    assert emitted(fused.watcher, Assumed) == [Assumed(("c",), lost=()), Assumed((), lost=())]


def test_an_assumption_that_proves_nothing_is_unknown(fused):
    fused.sites["c"].disconnect()
    fused.feed("a", a=97)
    assert verdicts(fused.watcher) == ["unknown"]


def test_a_site_that_did_not_opt_in_is_never_assumed(fused):
    fused.sites["a"].disconnect()
    fused.run(1)
    assert (verdicts(fused.watcher), fused.watcher.machine.assumed) == (["unknown"], {})


def test_a_disproved_range_is_not_assumed_even_by_a_later_monitor(fused):
    fused.feed("c", c=50)
    fused.sites["c"].disconnect()
    late = fused.join(Watcher(fused))
    fused.run(30)
    assert "ok" not in verdicts(fused.watcher) + verdicts(late)


def test_a_reboot_does_not_restore_a_disproved_range_but_a_good_reading_does(fused):
    fused.feed("c", c=50)
    fused.sites["c"].crash()
    fused.connect_all()
    fused.run(12)
    assert verdicts(fused.watcher) == ["unknown"]
    fused.feed("c", c=1)
    assert verdicts(fused.watcher) == ["unknown", "ok"]


def test_the_monitor_remembers_a_disproved_range_for_a_released_node(plan, monkeypatch):
    monkeypatch.setattr("sitecheck.protocol.node.VERSION", 0)
    world = started(plan({"c": FUSED}, reserve=0.2), dict.fromkeys("abc", 1))  # these sites keep no memory
    world.feed("c", c=50)
    world.sites["c"].crash()
    world.connect_all()
    world.run(12)
    assert verdicts(world.watcher) == ["unknown"]


def test_a_fault_that_has_passed_does_not_outlast_itself_beside_a_sensor_that_is_down(plan):
    sensors = {"c": FUSED, "d": FUSED | {"site": "c"}}
    world = started(plan(sensors, reserve=0.2), dict.fromkeys("abcd", 1))
    for readings in ({"d": math.nan}, {"c": -999}, {"c": 1}):
        world.feed("c", **readings)
    assert verdicts(world.watcher) == ["unknown", "ok"]


def test_a_new_monitor_waits_for_a_site_before_it_assumes_anything(fused):
    fused.sites["c"].disconnect()
    late = fused.join(Watcher(fused))
    fused.run(1)
    assert late.machine.assumed == {}
    fused.run(20)
    assert (late.verdicts, late.machine.assumed) == ({"total": "ok"}, {"c": True})


def test_nothing_is_assumed_while_retained_reports_are_still_to_come(fused):
    fused.sites["c"].disconnect()
    fused.drain()
    monitor = fused.watcher.machine
    assert [change.verdict for change in monitor.set_loading(True, fused.now)] == ["unknown"]
    assert [change.verdict for change in monitor.set_loading(False, fused.now)] == ["ok"]


def test_a_monitor_with_no_broker_assumes_nothing(plan):
    world = started(plan({"a": FUSED, "b": FUSED}), {"a": 1, "b": 1})
    world.watcher.disconnect()
    assert verdicts(world.watcher) == ["unknown"]
