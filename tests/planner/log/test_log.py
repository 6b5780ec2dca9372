"""The log of a simulated fleet, through restarts, several watches and failing disks."""

import json
import math
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest

from broker.common.errors import InputError
from planner.display.past import print_log
from planner.log import keeper, store
from planner.log.keeper import LogKeeper
from planner.log.reading import known_onsets, reading
from planner.log.store import LogWriter, log_path
from planner.monitor.memory import WatchMemory
from planner.monitor.mutes import Mute
from tests.support import ROOT, wait_for


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(keeper, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(keeper, "_GATHER_SECONDS", 0)
    monkeypatch.setattr(keeper, "OPENING_SECONDS", 30)


@pytest.fixture
def path(rig):
    return log_path(rig.folder / "state", "trial")


class Watch:
    """One more watch of the rig's fleet, with a log."""

    def __init__(self, rig, path):
        self.rig, self.client = rig, rig.join(type(rig.watcher)(rig))
        self.memory = WatchMemory("trial", rig.now, rig.wall)
        self.keeper, self.frozen = LogKeeper(path, self.memory, "broker"), False

    def __enter__(self):
        self.keeper.__enter__()
        self.rig.sinks = [*self.rig.sinks, self]
        return self

    def __exit__(self, *exception):
        self.rig.sinks.remove(self)
        self.keeper.__exit__()

    def emit(self, event, now):
        pass

    def tick(self, _, now):
        if not self.frozen:
            news, self.client.news = self.client.news, []
            for event in self.memory.follow(self.client.machine, news, now, self.rig.wall):
                self.keeper.emit(event, now)
            self.keeper.tick(self.client.machine, now)

    @property
    def since(self):
        return self.memory.onsets["total"].since


def logged(rig, path):
    with reading(path, rig.wall) as log:
        return [entry.verdict or entry.event for entry in log.entries(-math.inf) if "site" not in entry.event]


def caught_up(rig, path):
    def seen():
        with reading(path, rig.wall) as log:
            return log.writer and log.writer.seen > rig.wall - store.BEAT_SECONDS

    wait_for(seen, "the log is written")


def play(rig, *readings, seconds=4):
    for value in readings:
        rig.feed("a", a=value)
        rig.run(seconds)


def timeline(rig, path, since):
    with reading(path, rig.wall) as log:
        spans = log.timeline("total", since, log.downtimes(-math.inf))
        return [(s.label, round(s.ended - s.began)) for s in spans if s.ended - s.began >= 1]


@pytest.mark.parametrize("confirm", [False, True])
@pytest.mark.parametrize(("meanwhile", "kept"), [(90, True), (1, False)])
def test_a_restart_keeps_the_onset_of_the_same_verdict_and_shows_the_gap(rig, path, confirm, meanwhile, kept):
    rig.publish_with({"total": "a + b <= 30"}, confirm=confirm)
    with Watch(rig, path) as first:
        play(rig, 1, 90, seconds=15)
    with Watch(rig, path):  # stopped before it has a verdict of its own
        play(rig, meanwhile, seconds=0)
    rig.run(60)
    with Watch(rig, path) as last:
        play(rig, meanwhile, 90, seconds=15)
    assert (last.since == first.since) == kept
    assert logged(rig, path).count("downtime") >= 2


def test_an_onset_is_not_kept_through_a_site_that_was_really_lost(rig, path):
    with Watch(rig.replan(), path) as first:
        play(rig, 90, seconds=15)
    rig.sites["a"].disconnect()
    with Watch(rig, path) as second:
        rig.run(30)
        rig.connect_all()
        rig.run(15)
    assert second.memory.onsets["total"].verdict == "violated" and second.since > first.since + 30


def test_replans_mutes_and_the_brokers_loss_are_logged_and_summed_up(rig, path, capsys):
    rig.replan()
    with LogKeeper(path, rig.new_memory(), "broker") as sink:
        rig.new_watch(sink)
        play(rig, 1, 90, 1, seconds=12)
        rig.replan(total="a + b <= 40").mute("site", "a", seconds=5)
        rig.watcher.disconnect()
        rig.run(6)
    assert {"replan", "mute", "unmute", "broker"} <= set(logged(rig, path))
    print_log(path.parent, "trial", None, as_json=False)
    summary, _, *lines = capsys.readouterr().out.splitlines()
    assert summary.startswith("trial: 1 violation seen; 1 replan") and 'site "a" is at' in "".join(lines)
    print_log(path.parent, "trial", 60, as_json=True)
    assert json.loads(capsys.readouterr().out)["ended"] is None


def test_a_site_that_is_lost_during_a_violation_is_logged(rig, path):
    with Watch(rig.replan(), path):
        play(rig, 1, 90, seconds=12)
        rig.sites["b"].disconnect()
        rig.run(1)
        rig.connect_all()
        rig.run(12)
    with reading(path, rig.wall) as log:
        events = [entry.verdict or entry.event for entry in log.entries(-math.inf)]
    assert events[-4:-1] == ["violated", "site_lost", "site_returned"]


def test_a_fleet_with_no_constraints_has_a_log_too(rig, path):
    with Watch(rig.publish_with({}, {"record": "1d"}), path):
        rig.run(15)
        rig.publish_with({}, {"record": "2d"})
    assert logged(rig, path) == ["replan", "downtime"]


def test_no_verdict_lasts_through_downtime_in_a_timeline(rig, path):
    rig.replan()
    with Watch(rig, path):
        rig.run(15)
        began = rig.wall
        play(rig, 1, 90, 1, seconds=10)
    rig.run(100)
    with Watch(rig, path) as blind:
        blind.client.disconnect()
        rig.run(100)
    assert timeline(rig, path, began) == [("ok", 10), ("violated", 10), ("ok", 10)]
    with reading(path, rig.wall) as log:
        (incident,) = log.incidents("total", -math.inf)
        assert incident[:3] == (began + 10, began + 20, "violated")


def test_a_brief_violation_shows_in_a_weeks_timeline(rig, path):
    with Watch(rig.replan(), path):
        rig.run(15)
        play(rig, 90, 1, seconds=0.25)
    with reading(path, rig.wall) as log:
        assert [span.label for span in log.timeline("total", rig.wall - 7 * 86400, [])][-2:] == [
            "violated",
            "ok",
        ]


@pytest.mark.parametrize("fault", ["stops", "freezes", "loses its broker"])
def test_a_second_watch_takes_over_with_no_gap_and_no_line_twice(rig, path, stack, fault, monkeypatch):
    def write_at_each_tick(sink, monitor, now, tick=LogKeeper.tick):
        tick(sink, monitor, now)
        sink._write()

    # Simulated time would outrun their threads, and so their leases.
    monkeypatch.setattr(LogKeeper, "_keep_writing", lambda sink: sink._opened.set())
    monkeypatch.setattr(LogKeeper, "tick", write_at_each_tick)
    first = Watch(rig.replan(), path).__enter__()
    rig.run(15)
    stack.enter_context(Watch(rig, path))
    play(rig, 1, 1, 1, 90)
    if fault == "stops":
        first.__exit__()
        first.keeper._write()
    elif fault == "freezes":
        first.frozen = True
    else:
        first.client.disconnect()
    play(rig, 90, 1, 1, 1, 1, 90)
    blind = ["broker", "unknown", "violated"] if fault == "loses its broker" else []
    assert logged(rig, path) == ["unknown", "ok", "violated", *blind, "ok", "violated"]


def test_a_lone_watch_that_was_frozen_logs_the_gap_and_its_verdicts_again(rig, path):
    with Watch(rig.replan(), path) as watch:
        rig.run(15)
        caught_up(rig, path)
        watch.frozen = True
        rig.run(60)
        watch.frozen = False
        rig.run(1)
    assert logged(rig, path) == ["unknown", "ok", "downtime", "ok", "downtime"]


@pytest.mark.parametrize("room", [100, 2])
def test_a_full_disk_is_reported_and_what_waited_is_written_afterwards(rig, path, monkeypatch, caplog, room):
    def full(*arguments):
        raise sqlite3.OperationalError("database or disk is full")

    with Watch(rig.replan(), path) as watch:
        rig.run(15)
        wait_for(lambda: logged(rig, path) == ["unknown", "ok"], "the start")
        with monkeypatch.context() as patch:
            patch.setattr(LogWriter, "_prune", full)
            patch.setattr(keeper, "MAX_WAITING", room)
            play(rig, 90, 1, 90, 1)
            wait_for(lambda: watch.keeper.fault, "the fault")
        wait_for(lambda: not watch.keeper.fault, "its end")
    lost = ["downtime"] if room == 2 else ["violated", "ok"]
    assert logged(rig, path)[2:-1] == [*lost, "violated", "ok"] and caplog.text.count("disk is full") == 1


def test_a_disk_that_hangs_holds_up_nothing_and_is_reported(rig, path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(LogWriter, "_prune", lambda *arguments: released.wait())
    monkeypatch.setattr(keeper, "SLOW_SECONDS", 0)
    with Watch(rig.replan(), path) as watch:
        play(rig, 1, 90, seconds=12)
        wait_for(lambda: rig.drain() or "not answered" in watch.keeper.fault, "the fault")
        released.set()
    assert logged(rig, path)[:-1] == ["unknown", "ok", "violated"]


def test_old_lines_go_but_a_verdict_that_still_stands_stays_on_the_timeline(rig, path, monkeypatch):
    monkeypatch.setattr(store, "MAX_DAYS", 50 / 86400)
    monkeypatch.setattr(store, "_PRUNE_SECONDS", 0)
    with Watch(rig.replan(total="a + b <= 300", own="a <= 5"), path):
        play(rig, *[1, 9] * 10, seconds=10)
    with reading(path, rig.wall) as log:
        assert rig.wall - 50 <= next(log.entries(-math.inf)).time
    assert timeline(rig, path, rig.wall - 20) == [("ok", 20)]


def test_the_file_stays_within_its_size(rig, path, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 100_000)
    with Watch(rig.replan(), path):
        rig.run(15)
        play(rig, *[90, 1] * 300, seconds=0)
    with closing(LogWriter(path)) as file:
        assert 50_000 < file._used_bytes() <= 100_000
    assert logged(rig, path)[-3:] == ["violated", "ok", "downtime"]


def test_a_damaged_log_is_set_aside_and_a_newer_one_is_left_alone(rig, path, caplog):
    path.parent.mkdir()
    path.write_bytes(b"no log" * 1000)
    with pytest.raises(InputError, match="cannot read this log"):
        logged(rig, path)
    with Watch(rig.replan(), path):
        rig.run(15)
    assert "ok" in logged(rig, path) and next(path.parent.glob("*.unreadable")).stat().st_size == 6000
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with Watch(rig, path):
        rig.run(15)
    assert path.read_bytes() == before and "format 2 is newer" in caplog.text


def test_a_log_that_is_deleted_under_a_watch_is_begun_again(rig, path):
    with Watch(rig.replan(), path):
        rig.run(15)
        wait_for(lambda: logged(rig, path) == ["unknown", "ok"], "the start")
        shutil.rmtree(path.parent)
        play(rig, 90)
    assert logged(rig, path)[-2:] == ["violated", "downtime"]


def test_the_stored_samples_open_whole(rig, path):
    samples = ROOT / "tests/formats/3/paging"
    path.parent.mkdir()
    shutil.copy(samples / "log.sqlite", path)
    assert logged(rig, path) == ["unknown", "ok", "violated", "mute", "downtime"]
    with LogKeeper(path, rig.new_memory(), "broker"):
        (mute,) = rig.memory.mutes.running.values()
    assert mute.target == Mute.decode((samples / "mute.json").read_bytes()).target == ("site", "a")
    with reading(path, rig.wall) as log:
        assert log.onsets()["total"].verdict == "violated"


def test_status_gets_onsets_only_from_a_fresh_log_of_the_same_plan(rig, path, monkeypatch):
    with Watch(rig.replan(), path) as watch:
        rig.run(15)
    revision = watch.memory.revision
    for later, asked, found in (0, revision, 1), (0, revision._replace(plan="other"), 0), (61, revision, 0):
        monkeypatch.setattr("planner.log.reading.time.time", lambda later=later: rig.wall + later)
        assert len(known_onsets(path.parent, "trial", asked)) == found
    assert known_onsets(path.parent, "other", revision) == {}
    with pytest.raises(InputError, match="`sitebounds watch` writes it"):  # so looking has not made one
        print_log(path.parent, "other", None, as_json=False)
    assert not log_path(path.parent, "other").exists()
