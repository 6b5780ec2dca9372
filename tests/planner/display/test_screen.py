"""What `watch` prints, and what happens when nobody reads it."""

import io
import json
import os
import subprocess

import pytest

from broker.client.access import Access
from planner.display.screen import Lines
from planner.display.table import headline, tables
from planner.display.writer import NonBlockingWriter
from planner.monitor.events import Change, Notice
from planner.monitor.view import FleetView, SiteView, view
from planner.pipeline.build import make_plan
from planner.spec.load import load_spec
from sitecheck.core.status import OFFLINE
from tests.broker.peers import Peer
from tests.planner.alerts.rig import Told
from tests.support import PATIENCE, command, meters, plan_file, spec_text, wait_for


def change(name, verdict):
    return Change(name, verdict, None, (0.0, 1.0), (0.0, 2.0))


@pytest.fixture
def full_pipe():
    """Both ends of a pipe that has no room left."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, True)
    with open(reader) as out, open(writer, "w") as into:
        yield out, into


def test_a_reader_that_falls_behind_ends_up_with_the_latest_verdicts(full_pipe, monkeypatch, rig):
    monkeypatch.setattr("planner.display.writer.MAX_BYTES", 1)
    reader, writer = full_pipe
    with NonBlockingWriter(writer) as output:
        lines = Lines(output, True, rig.memory)
        for event in (change("x", "ok"), change("x", "unknown"), change("y", "ok"), change("x", "violated")):
            lines.emit(event, 0)
        lines.emit(Notice("twins", "a", "two"), 0)
        lines.tick(rig.watcher.machine, 0)
        printed = (json.loads(line) for line in reader if line.strip())
        assert next(printed)["verdict"] == "ok"
        wait_for(lambda: not output.full, "the output drains")
        lines.tick(rig.watcher.machine, 0)
        assert next(printed)["count"] == 2
        assert [next(printed)["verdict"] for _ in "yx"] == ["ok", "violated"]


def test_blocked_output_and_logs_stall_neither_the_monitor_nor_its_exit(mosquitto_fleet, full_pipe):
    fleet = mosquitto_fleet
    fleet.site("a", a=1)
    fleet.publish(plan_file(fleet.folder, meters("a"), {"total": "a <= 5"}, {"heartbeat": 0.5}))
    words = command(["sitebounds", "watch", "trial", "--broker", fleet.url, "--home-assistant"])
    watch = subprocess.Popen(words, stdout=full_pipe[1], stderr=full_pipe[1])
    try:
        for _ in range(2):  # the restart makes it log
            with Peer(Access.of(fleet.url), ["sitebounds/trial/verdicts/fleet"]) as peer:
                peer.until(lambda: any(b'"ok"' in payload for payload in peer.heard.values()))
            fleet.broker.kill()
            fleet.start_broker()
        watch.terminate()
        assert watch.wait(PATIENCE) == 130
    finally:
        watch.kill()


def test_a_watch_ends_when_its_output_cannot_be_written(mosquitto_fleet):
    fleet = mosquitto_fleet
    fleet.publish(plan_file(fleet.folder, meters("a"), {"total": "a <= 5"}), "--wait", 0.1, code=3)
    words = command(["sitebounds", "watch", "trial", "--broker", fleet.url])
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, open(os.devnull) as read_only:
        for output, said in ((closed, b""), (read_only, b"error: cannot write to standard")):
            done = subprocess.run(words, stdout=output, stderr=subprocess.PIPE, timeout=PATIENCE)
            assert done.returncode and done.stderr[:31] == said


@pytest.mark.parametrize(("constraints", "sites"), [(50, 50), (1, 50), (50, 1), (3, 3)])
def test_the_tables_fill_the_screen_and_no_name_pushes_a_verdict_off_it(constraints, sites):
    changes = [change(f"{n}" + "長" * 40, "violated") for n in range(constraints)]
    views = [SiteView(f"site{n}", "ok", "ok", needs_attention=False) for n in range(sites)]
    fleet = FleetView("trial", True, 1, True, changes, views)
    lines = list(tables(fleet, (40, 20)))
    assert len(lines) == min(20, constraints + sites + 4)
    lines[2].truncate(40)
    assert "violated" in lines[2].plain
    assert len(list(tables(fleet))) == constraints + sites + 4


class Output(io.StringIO):
    full, error = False, None


def printed(rig, as_json):
    """Starts a watch, and gives its output from when every site has reported."""
    output = Output()
    rig.new_watch(Lines(output, as_json, rig.new_memory()))
    rig.run(15)
    output.seek(0)
    output.truncate()
    return output


def shown(rig, size=None):
    fleet = view(rig.watcher.machine, rig.now, 0, rig.memory)
    return "\n".join([headline(fleet), *map(str, tables(fleet, size))])


def test_json_has_a_line_whenever_the_assumed_sites_change(rig):
    output = printed(rig.assume_b(), as_json=True)
    rig.sites["b"].disconnect()
    rig.run(1)
    rig.connect_all()
    rig.run(15)
    lines = map(json.loads, output.getvalue().splitlines())
    assert [line["assumed"] for line in lines if line["event"] == "assumed"] == [["b"], []]


def test_text_has_one_line_for_an_incident(rig):
    output = printed(rig.learn(), as_json=False)
    rig.feed("a", a=90)
    rig.run(2)
    (line,) = output.getvalue().splitlines()
    assert line.endswith("incident: 30 learned constraints violated; all involve a")


def test_json_keeps_each_learned_verdict_beside_the_incident(rig):
    output = printed(rig.learn(), as_json=True)
    rig.feed("a", a=90)
    rig.run(2)
    *verdicts, incident = map(json.loads, output.getvalue().splitlines())
    assert len(verdicts) == 30 and incident["sensors"] == ["a"] and "verdict" not in incident


def test_the_table_shows_the_expression(rig):
    assert "a + b <= 30" in shown(rig.replan())


def test_a_narrow_screen_keeps_the_limit_the_onset_and_the_worst_site(rig):
    rig.replan(total=" + ".join(["a + b"] * 15) + " <= 999").feed("b", b=90)
    rig.mute("constraint", "total")
    lines = [line[:100] for line in shown(rig, (100, 20)).splitlines()]
    assert "1 mute" in lines[0] and lines[1].startswith("total is muted until 2026-03-01 18:00")
    assert "violated, muted  2026-03-0" in lines[4] and "at most 999" in lines[4]
    assert lines[5].startswith('  site "b" is at 1') and lines[8].startswith("b ")


def test_the_headline_names_an_assumed_site(rig):
    rig.assume_b().sites["b"].disconnect()
    rig.run(1)
    assert shown(rig).startswith(
        'trial: ok (site "b" is assumed within range; revision 1, constraints: 1 ok)'
    )
    rig.sites["a"].disconnect()
    rig.run(1)
    assert shown(rig).startswith('trial: unknown (revision 1, constraints: 1 unknown; site "b" is assumed')


def test_an_offline_device_is_shown_as_assumed_and_pages_only_with_its_constraint(rig):
    rig.sensors["b"] |= {"topic": "b", "availability": "b/status", "when_offline": 0}
    told = Told(rig.replan())
    rig.sites["b"].tick({"b": OFFLINE})
    rig.run(5)
    text = shown(rig)
    assert text.startswith('trial: ok (site "b" is assumed at its when_offline value') and "range" not in text
    assert told.words == [] and not view(rig.watcher.machine, rig.now, 0).sites[1].needs_attention
    rig.feed("a", a=90)
    assert "when_offline" in told.bodies[0]["text"] and told.bodies[0]["assumed"] == ["b"]


def test_screens_and_alerts_give_the_limit_and_the_share_in_force(rig):
    spec = spec_text(rig.sensors, {"total": "a + b <= cap"})
    spec += '[schedules.cap]\nvalue = 100\nperiods = [{ hours = "17:02-18:00", value = 30 }]\n'
    (rig.folder / "cap.toml").write_text(spec)
    assert rig.publish(make_plan(load_spec(rig.folder / "cap.toml")).plan).done
    told = Told(rig)
    rig.feed("a", a=40)
    assert "at most 100" in shown(rig) and told.words == []
    rig.run(150)
    assert "at most 30" in shown(rig) and "over its share of total" in shown(rig)
    assert told.words[-1] == "violated" and "at most 30; " in told.bodies[-1]["text"]
    assert "its share is 15" in told.bodies[-1]["text"]


def test_the_table_opens_with_the_incident(rig):
    rig.learn().feed("a", a=90)
    assert shown(rig).splitlines()[1].endswith("all involve a")
