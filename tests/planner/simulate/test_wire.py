"""The bytes that a replay counts, against those of a real node."""

import math
import socket
import time

import numpy as np
import pytest

from broker.common.events import Connected, Publish
from planner.monitor.roster import Roster
from planner.plan.file import save_plan
from planner.simulate.run import run_fleet
from planner.simulate.traffic import publish_bytes
from sitecheck.protocol.messages import Revision
from sitecheck.protocol.node import InstalledRules, Node, Time
from sitecheck.protocol.outbox import Backlog
from tests.broker.link import PINGREQ, PUBLISH, Link
from tests.planner.replay.cases import CONSTRAINTS, SENSORS, outcome_of, rough, tried, wandering, wide
from tests.support import meters, plan_of, wait_for


def wait_for_publishes(link, count):
    target = len(link.of_type(PUBLISH)) + count
    wait_for(lambda: len(link.of_type(PUBLISH)) >= target, "the node to publish")


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_the_total_is_within_five_percent_of_a_real_nodes(tmp_path, mosquitto_fleet, start, wire):
    plan = plan_of(
        tmp_path, meters("ab", 1000), {"total": "a + b <= 50"}, {"heartbeat": "0.25s", "wire": wire}
    )
    save_plan(plan, tmp_path / "plan.json")
    values, times = [1, 40.5, 300.25, 900.1] * 20, []
    with Link(mosquitto_fleet.port) as link:
        site = "--fleet", "trial", "--site", "a", "--broker", link.url, "--state-dir", tmp_path / "a"
        node = start("sitecheck", "run", *site)
        mosquitto_fleet.site("b", b=1)
        mosquitto_fleet.publish(tmp_path / "plan.json")
        wait_for_publishes(link, 6)  # past the rollout and the reconnection, which happen once
        first = len(link.packets)
        for row, value in enumerate(values):
            printed = len(node.lines)
            times.append(time.monotonic())
            node.feed(a=value)
            wait_for(lambda printed=printed: len(node.lines) > printed, "the node to report")
            if row % 20 == 10:
                wait_for_publishes(link, 3)  # a quiet spell, filled by heartbeats
        wait_for(lambda: link.packets[-1][0] >> 4 != PUBLISH, "the last acknowledgement")
        packets = link.packets[first:]
    exchanges = sum(packet[0] >> 4 in (PUBLISH, PINGREQ) for packet in packets)
    real = sum(map(len, packets)) + 80 * exchanges
    if wire == "json":  # each report names its host, which a replay takes to be named after the site
        real -= exchanges * (len(socket.gethostname()) - len("a"))

    rows = [[value, 1] for value in values]
    outcome = outcome_of(plan, wide(tmp_path, "ab", rows, np.subtract(times, times[0])))
    assert outcome.run.wires["a"].heartbeats >= 6
    assert outcome.to_json()["traffic"]["total_by_site"]["a"] == pytest.approx(real, rel=0.05)


def sent_by_a_node(outcome, site):
    """The sizes of what the real state machine sends on the same rows: for readings, and between them."""
    plan, history = outcome.plan, outcome.history
    update = Roster.of(plan, Revision(1, "f" * 16)).rule_update(plan, site, commit=True)
    node, clock = (
        Node("trial", site, "f" * 12, InstalledRules((update,)), Backlog(), site),
        history.times.tolist(),
    )
    node.handle(Connected(), Time(clock[0] - 1, clock[0] - 1))

    def sizes(readings, now):
        effects = node.read(readings, Time(now, now))
        return [len(e.payload) for e in effects if isinstance(e, Publish) and e.topic.endswith("/report")]

    at_rows, between = [], []
    for now, values in zip(clock, history.values.tolist(), strict=True):
        while at_rows and node.deadline < now:
            between += sizes({}, math.nextafter(node.deadline, math.inf))
        at_rows += sizes(dict(zip(history.sensors, values, strict=True)), now)
    return at_rows, between


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_reports_and_heartbeats_are_those_of_the_nodes_state_machine(tmp_path, wire):
    rows, times = wandering(3, rows=200).tolist(), 61 * np.arange(200)
    outcome = tried(tmp_path, SENSORS, CONSTRAINTS, rows, times, top={"heartbeat": "7.3s", "wire": wire})
    reports, beats = sent_by_a_node(outcome, "north")
    counted = outcome.run.wires["north"]
    assert counted.messages == len(reports)
    assert (counted.bytes, counted.heartbeats, counted.heartbeat_bytes) == pytest.approx(
        (sum(reports), len(beats), sum(beats)), rel=0.02
    )


def test_json_sizes_are_the_same_as_if_every_report_was_encoded(tmp_path, monkeypatch):
    def sizes():
        wires = tried(tmp_path, SENSORS, CONSTRAINTS, *rough(1)).run.wires
        return [wire.report_sizes for wire in wires.values()]

    remembered = sizes()
    monkeypatch.setattr("planner.simulate.wire._MAX_SHAPES", -1)
    assert sizes() == remembered


def test_a_heartbeat_as_long_as_the_step_is_sent_on_half_of_the_rows(tmp_path):
    rows = [[60, 1], [1, 1]] * 300
    outcome = tried(tmp_path, meters("ab"), {"total": "a + b <= 50"}, rows, top={"heartbeat": "60s"})
    _, beats = sent_by_a_node(outcome, "a")
    assert outcome.run.wires["a"].heartbeats == pytest.approx(len(beats), rel=0.1)


def test_reports_between_rows_are_counted_for_a_sliding_window(tmp_path):
    constraints, top = {"mean": "avg_over(a + b, '3m') <= 70"}, {"heartbeat": "1d", "wire": "compact"}
    outcome = tried(
        tmp_path, meters("ab"), constraints, (1.5 * wandering(1, rows=120, sensors=2)).tolist(), top=top
    )
    sizes = [size for site in "ab" for sent in sent_by_a_node(outcome, site) for size in sent]
    on_rows_alone = run_fleet(outcome.plan, outcome.history, print).wires.values()
    assert len(sizes) > 1.3 * sum(wire.messages for wire in on_rows_alone)
    real = publish_bytes("", sizes, qos=1, mqtt5=True, aliased=True).sum()
    assert outcome.to_json()["traffic"]["plan"]["reports"] == pytest.approx(real, rel=0.05)
