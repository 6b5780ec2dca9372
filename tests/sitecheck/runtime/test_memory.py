"""What outlasts a restart, and how often it is written."""

import json

import pytest

from broker.common.events import Received
from sitecheck.runtime.memory import Memory
from sitecheck.runtime.statedir import StateDir
from tests.fleet.devices import EPOCH, MeteredSite, Meters
from tests.fleet.world import World
from tests.support import ROOT, plan_of

SAMPLES = ROOT / "tests/formats/3/node"
QUIET = {"topic": "quiet/x", "path": "value", "availability": "quiet/x/status", "stale_after": "never"}


def fleet(tmp_path, constraint, **keys):
    world = World("x", site=MeteredSite, epoch=EPOCH)
    Meters(world)
    world.connect_all()
    plan = plan_of(tmp_path, {"x": {"min": 0} | keys}, {"limit": constraint}, {"heartbeat": "1h"})
    assert world.publish(plan).done
    return world, world.sites["x"]


def count(world, hours, value):
    for _ in range(6 * hours):
        world.run(600, step=600)
        world.feed("x", x=(value := value + 1))
    return value


def verdict_after_a_restart(world, site, **readings):
    site.resume()
    site.connect()
    world.feed("x", **readings)
    world.run(3)
    return world.watcher.verdicts["limit"]


@pytest.mark.parametrize(("clock_change", "verdict"), [(0, "ok"), (-7200, "unknown")])
def test_a_day_long_counter_outlasts_a_power_cut_if_the_clock_does(tmp_path, clock_change, verdict):
    world, site = fleet(tmp_path, "increase(x, '1d') <= 150")
    value = count(world, 25, 0)
    site.lose_power(clock_change)
    world.run(1200, step=600)
    assert verdict_after_a_restart(world, site, x=value + 2) == verdict


def test_what_a_counter_rose_by_while_the_node_was_down_is_counted(tmp_path):
    world, site = fleet(tmp_path, "increase(x, '1d') <= 150")
    value = count(world, 25, 0)
    site.stop()
    world.run(1200, step=600)
    assert verdict_after_a_restart(world, site, x=value + 50) == "violated"


def test_windows_that_a_wrong_clock_restored_are_dropped_when_it_is_set(tmp_path):
    world, site = fleet(tmp_path, "increase(x, '1d') <= 150")
    value = count(world, 25, 0)
    site.lose_power()
    assert verdict_after_a_restart(world, site, x=value) == "ok"
    site.step_clock(7200)
    world.run(1)
    assert world.watcher.verdicts == {"limit": "unknown"}


@pytest.mark.parametrize(("disk_full", "verdict"), [(False, "ok"), (True, "unknown")])
def test_a_range_is_assumed_after_a_restart_only_if_the_disk_could_have_said_otherwise(
    tmp_path, disk_full, verdict
):
    world, site = fleet(tmp_path, "x <= 50", max=40, when_unknown="range")
    site.disk_full = disk_full
    for reading in (500, 1):
        world.feed("x", x=reading)
    site.lose_power()
    assert verdict_after_a_restart(world, site) == verdict


@pytest.mark.parametrize(("last", "verdict"), [(None, "ok"), (150.0, "unknown"), ("offline", "unknown")])
def test_a_retained_value_counts_after_a_restart_only_if_it_is_the_last_known(tmp_path, last, verdict):
    world, site = fleet(tmp_path, "x <= 100", max=200, **QUIET)
    world.meters.measure("quiet/x", 10.0)
    saved = dict(world.meters.retained)
    if last == "offline":
        site.receive(Received("quiet/x/status", b"offline"))
    elif last:
        world.meters.measure("quiet/x", last)
    site.lose_power()
    world.meters.retained = saved
    assert verdict_after_a_restart(world, site) == verdict


def test_restarts_do_not_keep_an_old_fault_in_a_window(tmp_path):
    world, site = fleet(tmp_path, "avg_over(x, '1m') <= 50", max=40, when_unknown="range")
    world.feed("x", x=-999)
    verdicts = []
    for _ in range(3):
        world.feed("x", x=1)
        world.run(40, step=1)
        site.lose_power()
        verdicts.append(verdict_after_a_restart(world, site, x=1))
    assert verdicts == ["unknown", "ok", "ok"]


def test_a_sensor_that_flaps_all_day_causes_few_writes_and_is_never_forgotten(tmp_path):
    world, site = fleet(tmp_path, "x <= 50", max=40, when_unknown="range")
    writes = 0
    for minute in range(1440):
        before = site.memory
        world.now += 60
        site.tick({"x": 500.0 if minute % 2 else 1.0})
        writes += site.memory is not before
        assert not minute % 2 or site.memory.doubted == {"x"}
    assert writes <= 310


def test_a_memory_that_cannot_be_written_is_removed(tmp_path, monkeypatch):
    disk = StateDir(tmp_path, "trial", "x")
    disk.save_memory(Memory())
    assert disk.load_memory() == Memory()
    monkeypatch.setattr("os.fsync", lambda descriptor: (_ for _ in ()).throw(OSError(28, "No space left")))
    disk.save_memory(Memory(frozenset("x")))
    assert disk.load_memory() is None


@pytest.mark.parametrize("function", ["increase", "block_increase", "avg_over", "block_avg"])
def test_a_stored_memory_of_format_1_still_gives_its_window(tmp_path, function):
    world, site = fleet(tmp_path, f"{function}(x, '1h') <= 30", max=100, when_unknown="range")
    site.stop()
    site.memory = Memory.read(json.loads((SAMPLES / f"memory-{function}.json").read_text())["content"])
    world.now = site.memory.saved_at.now + 60
    assert verdict_after_a_restart(world, site, x=16) == "ok"
