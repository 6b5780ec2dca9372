"""`sitebounds collect`, with real nodes and brokers."""

import csv
import random
import signal

import pytest

from broker.client.access import Access
from broker.common.errors import NoAnswerError
from broker.common.files import MIB
from broker.common.topics import Topics
from planner.collect.collect import collect
from planner.monitor.roster import Roster
from sitecheck.record.store import ReadingStore
from sitecheck.record.transfer import MAX_PIECE
from tests.broker.conftest import certificates, secured  # noqa: F401
from tests.broker.link import PUBLISH, Link
from tests.broker.peers import Peer
from tests.sitecheck.record.blocks import START, WALL, block_of
from tests.support import Fleet, meters, plan_file, plan_of, run, wait_for

RECORDING = {"record": "7d", "wire": "compact", "heartbeat": "1h"}


def column(folder, sensor):
    rows = [
        row for path in sorted(folder.rglob("*.csv")) for row in csv.DictReader(path.read_text().splitlines())
    ]
    return [row[sensor] for row in rows if row.get(sensor)]


def test_a_fleet_with_no_constraints_records_through_a_restart_and_a_silent_site_is_named(tmp_path, start):
    fleet = Fleet("embedded", tmp_path, start)
    out, sensors = (
        fleet.folder / "out",
        {"x": {"site": "a"}, "y": {"site": "a"}, "z": {"site": "b", "max": 5}},
    )
    a, b = fleet.site("a"), fleet.site("b")
    fleet.publish(plan_file(fleet.folder, sensors, {}, RECORDING))
    for value in 1.25, None, 3:
        a.feed(x=value, y=7)
    a.process.stdin.close()
    assert a.process.wait() == 0
    b.feed(z=9)
    b.expect("state", "violation")
    words = "sitebounds", "collect", "trial", "-o", out, "--broker", fleet.url
    done = run(*words, "--wait", 1, code=3)
    assert "1 new reading from 1 of 2 sites" in done.stdout and "a: no answer" in done.stderr
    fleet.site("a", x=4)
    wait_for(lambda: run(*words, "--site", "a") and "4.0" in column(out, "x"), "the new reading")
    assert (column(out, "x"), column(out, "z")) == (["1.25", "nan", "3.0", "nan", "4.0"], ["9.0"])


def test_an_overload_is_reported_in_the_middle_of_a_slow_transfer_which_then_resumes(mosquitto_fleet):
    fleet, chance = mosquitto_fleet, random.Random(1)
    (fleet.folder / "a").mkdir()
    store, old = (
        ReadingStore(fleet.folder / "a/readings", MIB, 0, WALL),
        [chance.random() for _ in range(40_000)],
    )
    for at in range(0, len(old), 5000):
        store.append(block_of((START + n, {"old": old[n]}) for n in range(at, at + 5000)), 1e6, 0)
    with Link(fleet.port, bytes_per_second=8000) as link:
        words = "run", "--fleet=trial", "--site=a", "--state-dir", fleet.folder / "a", "--broker", link.url
        node, watch = fleet.start("sitecheck", *words), fleet.watch()
        node.feed(a=1)
        fleet.publish(plan_file(fleet.folder, meters("a"), {"fuse": "a <= 10"}, RECORDING))
        watch.expect("verdict", "ok")
        words = "sitebounds", "collect", "trial", "-o", fleet.folder / "out", "--broker", fleet.url
        first = fleet.start(*words)

        def pieces():
            return [packet for packet in link.of_type(PUBLISH) if b"/readings" in packet]

        wait_for(lambda: len(pieces()) > 2, "some pieces")
        node.feed(a=50)
        node.expect("state", "violation")
        sent = len(pieces())
        watch.expect("verdict", "violated")
        assert len(pieces()) <= sent + 3 and max(map(len, pieces())) < MAX_PIECE + 100
        link.bytes_per_second = None
        wait_for(lambda: list(fleet.folder.glob("out/a/*.csv")), "the first rows")
        first.process.send_signal(signal.SIGKILL)
        first.process.wait()
        run(*words)
    assert [float(value) for value in column(fleet.folder / "out", "old") if value != "nan"] == old


@pytest.mark.parametrize("missing", ["", "write sitebounds/trial/sites/a/readings"])
def test_the_acl_decides_who_collects_and_never_touches_a_verdict(secured, start, tmp_path, missing):  # noqa: F811
    broker = secured(plan := plan_file(tmp_path, meters("a"), {"fuse": "a <= 10"}, RECORDING), tls=False)
    if missing:
        broker.broker.kill()
        acl = broker.folder / "acl"
        acl.write_text(acl.read_text().replace(f"topic {missing}\n", ""))
        broker.start_broker()
    node = start(
        "sitecheck", "run", "--fleet=trial", "--site=a", "--state-dir", tmp_path / "a", *broker.flags("a")
    )
    node.feed(a=1)
    run("sitebounds", "publish", plan, *broker.flags("operator.publish"))
    run("sitebounds", "status", "trial", *broker.flags("operator.status"))
    words = "sitebounds", "collect", "trial", "-o", tmp_path / "out", "--wait", 1 if missing else 30
    run(*words, *broker.flags("operator.collect"), code=3 if missing else 0)
    assert column(tmp_path / "out", "a") == ([] if missing else ["1.0"])
    node.expect_log("rejected a message" if missing else "committed")
    assert (
        "connected to" not in "".join(node.log) and sum(" as a " in line for line in broker.broker.log) == 2
    )


def test_a_plan_that_keeps_nothing_is_told_at_once(mosquitto_fleet):
    fleet = mosquitto_fleet
    roster = Roster.of(plan_of(fleet.folder, meters("a"), {"fuse": "a <= 10"}))
    with Peer(Access.of(fleet.url), []) as peer:
        peer.connect().say(Topics("trial").roster, roster.encode(), retain=True)
    done = run("sitebounds", "collect", "trial", "-o", fleet.folder / "out", "--broker", fleet.url, code=2)
    assert 'Add record = "30d"' in done.stderr and not (fleet.folder / "out").exists()


def test_the_sites_of_a_lost_roster_are_found_from_their_entries_if_all_are_there(
    mosquitto_fleet, monkeypatch
):
    monkeypatch.setattr("planner.collect.collect._BROKER_SECONDS", 0.5)
    monkeypatch.setattr("planner.collect.collect._ENTRY_SECONDS", 1)
    fleet, topics, access = mosquitto_fleet, Topics("trial"), Access.of(mosquitto_fleet.url)
    fleet.site("a", a=1), fleet.site("b", b=2)
    fleet.publish(plan_file(fleet.folder, meters("ab"), {}, RECORDING))
    with Peer(access, []) as peer:
        peer.connect().say(topics.roster, b"", retain=True)
        downloads = collect("trial", access, fleet.folder / "out")
        assert {site: each.readings for site, each in downloads.items()} == {"a": 1, "b": 1}
        peer.say(topics.site("b", "entry"), b"", retain=True)
        with pytest.raises(NoAnswerError, match="publish again"):
            collect("trial", access, fleet.folder / "out")
