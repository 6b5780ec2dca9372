"""Real processes on real brokers."""

import json
import os
import signal

import pytest

from broker.client.access import Access
from broker.server.embedded import free_port
from planner.monitor.status import fleet_status
from planner.plan.file import load_plan
from planner.rollout.publish import publish
from tests.broker.peers import Peer
from tests.support import command, meters, plan_file, run, wait_for


def plan(fleet, limit=30, names="ab", **options):
    return plan_file(
        fleet.folder, meters(names), {"total": f"sum(*) <= {limit}"}, {"heartbeat": 0.5}, **options
    )


def roll_out(fleet, path):
    """Publish without the cost of starting a process, where the command itself is not under test."""
    publish(load_plan(path), Access.of(fleet.url), 30, lambda line: None)


def verdict(fleet):
    return fleet_status("trial", Access.of(fleet.url), 30).verdict


def running(fleet, **options):
    a, b, watch = fleet.site("a", a=1), fleet.site("b", b=1), fleet.watch()
    roll_out(fleet, plan(fleet, **options))
    watch.expect("verdict", "ok")
    return a, b, watch


def test_readings_become_verdicts_through_a_replan(fleet):
    a, watch = fleet.site("a", a=1), fleet.watch()
    assert "not acknowledged revision 1: b" in fleet.publish(plan(fleet), "--wait", 1, code=3).stderr
    watch.expect("verdict", "unknown")
    fleet.site("b", b=1)
    watch.expect("verdict", "ok")
    a.feed(a=90)
    watch.expect("verdict", "violated")
    assert json.loads(fleet.status("--json", code=1).stdout)["sites"]["a"]["state"] == "violation"
    assert "total: a <= 15  ->  a <= 95" in fleet.publish(plan(fleet, 190), "--dry-run").stdout
    assert "revision 2 committed at 2 of 2" in fleet.publish(plan(fleet, 190)).stdout
    watch.expect("verdict", "ok")
    a.feed(a=None)
    watch.expect("verdict", "unknown")


def test_a_frozen_or_killed_site_is_unknown(mosquitto_fleet):
    _, b, watch = running(mosquitto_fleet)
    b.process.send_signal(signal.SIGSTOP)
    assert mosquitto_fleet.status(code=3).stdout.startswith("trial: unknown")
    watch.expect("verdict", "unknown")
    b.process.send_signal(signal.SIGCONT)
    watch.expect("verdict", "ok")
    b.kill()
    watch.expect("verdict", "unknown")


def test_a_frozen_watch_does_not_wake_to_old_heartbeats(mosquitto_fleet):
    _, b, watch = running(mosquitto_fleet)

    def heartbeats(site, count):
        with Peer(Access.of(mosquitto_fleet.url), [f"sitebounds/trial/sites/{site}/report"]) as peer:
            peer.until(lambda: len(peer.events) >= count + 2)

    before = len(watch.events("verdict"))
    watch.process.send_signal(signal.SIGSTOP)
    heartbeats("b", 1)
    b.process.send_signal(signal.SIGSTOP)
    heartbeats("a", 7)  # longer than it takes to lose b
    watch.process.send_signal(signal.SIGCONT)
    heartbeats("a", 1)
    watch.expect("verdict", "unknown")
    assert len(watch.events("verdict")) == before + 1


def test_status_says_when_its_wait_is_too_short_for_the_heartbeat(mosquitto_fleet):
    site = mosquitto_fleet.site("a", a=1)
    path = plan_file(mosquitto_fleet.folder, meters("a"), {"total": "a <= 5"}, {"heartbeat": 60})
    roll_out(mosquitto_fleet, path)
    mosquitto_fleet.status("--wait", 20, code=0)  # a live site answers the roll call
    site.kill()
    assert "--wait 92" in mosquitto_fleet.status("--wait", 1, code=3).stderr


def test_an_outage_loses_no_violation_and_the_fleet_heals(fleet):
    a, _, watch = running(fleet)
    fleet.broker.kill()
    watch.expect("verdict", "unknown")
    for reading, state in ((90, "violation"), (1, "ok")):
        a.feed(a=reading)
        a.expect("state", state)
    wait_for((fleet.folder / "state-a/outbox.json").exists, "the outbox is on the disk")
    a.kill()
    fleet.site("a", a=1).expect("state", "ok")  # from the rules on its disk
    fleet.start_broker()
    watch.expect("verdict", "ok")
    assert [(event["event"], event["site"]) for event in watch.events("event")] == [("past_violation", "a")]
    assert verdict(fleet) == "ok"  # though nobody has published the roster again


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_node_whose_output_is_on_a_full_disk_goes_on_reporting(mosquitto_fleet):
    fleet = mosquitto_fleet
    words = "--fleet", "trial", "--site", "a", "--broker", fleet.url, "--state-dir", fleet.folder / "a"
    node = fleet.start("sh", "-c", 'exec "$@" >/dev/full', "sh", *command(["sitecheck", "run", *words]))
    roll_out(fleet, plan(fleet, names="a"))
    node.feed(a=90)
    fleet.watch().expect("verdict", "violated")
    assert "".join(node.log).count("No space left") == 1


def test_a_quiet_node_writes_nothing(mosquitto_fleet):
    a, _, watch = running(mosquitto_fleet)
    folder = mosquitto_fleet.folder / "state-a"
    wait_for(lambda: '"step":"commit"' in (folder / "rules.json").read_text(), "the commit to be stored")
    before, lines = [(path, os.stat(path).st_mtime_ns) for path in (folder, *folder.iterdir())], len(a.lines)
    for step in range(2000):
        a.feed(a=step % 15)
    a.feed(a=None)
    watch.expect("verdict", "unknown")
    a.expect("state", "unknown")
    assert [(path, os.stat(path).st_mtime_ns) for path in (folder, *folder.iterdir())] == before
    assert len(a.lines) == lines + 1


def test_duplicate_nodes_are_named(mosquitto_fleet):
    _, _, watch = running(mosquitto_fleet)
    mosquitto_fleet.site("a", state="duplicate", a=1)
    watch.expect("event", "twins")
    assert "is used by two nodes" in mosquitto_fleet.status(code=3).stdout


def test_confirm_settles_a_verdict(mosquitto_fleet):
    a, _, watch = running(mosquitto_fleet, confirm=True)
    a.feed(a=20)
    wait_for(
        lambda: [event["verdict"] for event in watch.events("verdict")][-2:] == ["at_risk", "ok"], "an answer"
    )
    a.feed(a=29.5)
    watch.expect("verdict", "violated")
    mosquitto_fleet.status("--nagios", code=2)


def test_odd_names_stay_text(mosquitto_fleet):
    site, label = "pump house 1.é%20", '[bold]<b>"x"/#'
    path = plan_file(
        mosquitto_fleet.folder, {"x": {"site": site, "min": 0}}, {label: "x <= 5"}, {"heartbeat": 0.5}
    )
    mosquitto_fleet.site(site, x=1)
    roll_out(mosquitto_fleet, path)
    shown = mosquitto_fleet.status().stdout
    assert site in shown and label in shown


def test_with_no_broker_publish_and_status_exit_3(start, tmp_path):
    path = plan_file(tmp_path, meters("a"), {"total": "a <= 5"})
    flags = "--wait", 1, "--broker", f"mqtt://127.0.0.1:{free_port()}"
    commands = ("publish", path), ("status", "trial"), ("status", "trial", "--json")
    publisher, text, as_json = programs = [start("sitebounds", *words, *flags) for words in commands]
    assert [program.process.wait() for program in programs] == [3, 3, 3]
    publisher.expect_log("cannot reach the broker")
    assert wait_for(lambda: text.lines, "a line")[0].startswith("trial: unknown (cannot reach")
    as_json.expect("verdict", "unknown")


@pytest.mark.parametrize(("flags", "code"), [((), 2), (("--nagios",), 3)])
def test_a_bad_flag_is_never_critical_to_nagios(flags, code):
    assert "--wait" in run("sitebounds", "status", "trial", "--wait", "soon", *flags, code=code).stderr


def test_an_unproven_plan_is_never_published(mosquitto_fleet):
    path = plan(mosquitto_fleet)
    path.write_text(path.read_text().replace("15.0", "16.0"))
    mosquitto_fleet.publish(path, code=1)


def test_the_embedded_broker_names_a_port_that_is_taken(mosquitto_fleet):
    assert "--port" in run("sitebounds", "broker", "--port", mosquitto_fleet.port, code=2).stderr
