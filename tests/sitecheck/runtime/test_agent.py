"""A real node's connection, disk and clock, on Mosquitto."""

import json
import math
import resource
import sys
import time
from types import SimpleNamespace

import pytest

from broker.client.access import Access
from sitecheck.protocol.node import Time
from sitecheck.runtime.allowed import AllowedTopic
from tests.broker.link import PINGREQ, PUBLISH, Link
from tests.broker.peers import Peer
from tests.sitecheck.sources.bench import plan_for
from tests.support import Fleet, meters, plan_file, wait_for

MQTT_5 = 5
LOST = "sitebounds/trial/sites/a/lost"
# The command, with its time-outs cut to a fifth so that a test need not wait for them.
IMPATIENT_NODE = """
from broker.client import connection
from sitecheck.cli.commands import main
from sitecheck.runtime import agent
connection.ACK_SECONDS, agent.KEEPALIVE = 1.0, 3
main()
"""


def compact_plan(folder, constraint="x <= 10", heartbeat="10m", top=None, **keys):
    sensors = {"x": {"site": "a", "min": 0, "max": 100} | keys}
    top = {"heartbeat": heartbeat, "wire": "compact"} | (top or {})
    return plan_file(folder, sensors, {"fuse": constraint}, top)


def node_behind(link, fleet, *flags, program=("sitecheck",)):
    words = "run", "--fleet=trial", "--site=a", "--state-dir", fleet.folder / "a", "--broker", link.url
    return fleet.start(*program, *words, *flags)


@pytest.mark.parametrize(
    ("keys", "flags", "keepalive"),
    [
        ({}, [], 755),
        ({"topic": "t"}, [], 15),
        ({"top": {"keepalive": "1m"}}, ["--keepalive", 7], 7),
        ({"top": {"keepalive": "1m"}}, ["--keepalive", 90], 60),
    ],
    ids=["quiet", "with sensor topics", "shortened by flag", "never lengthened"],
)
def test_the_keepalive_of_a_compact_plan(mosquitto_fleet, keys, flags, keepalive):
    with Link(mosquitto_fleet.port) as link:
        node_behind(link, mosquitto_fleet, *flags)
        mosquitto_fleet.publish(compact_plan(mosquitto_fleet.folder, **keys))
        wait_for(lambda: link.connects()[-1] == (MQTT_5, keepalive), link.connects)


def test_a_violation_gets_through_a_link_that_went_dead_while_idle(mosquitto_fleet):
    fleet = mosquitto_fleet
    with Link(fleet.port) as link:
        node = node_behind(link, fleet, program=(sys.executable, "-c", IMPATIENT_NODE))
        node.feed(x=1)
        watch = fleet.watch()
        fleet.publish(compact_plan(fleet.folder))
        wait_for(lambda: link.connects()[-1][0] == MQTT_5, link.connects)
        watch.expect("verdict", "ok")
        time.sleep(3.5)  # the idle spell, in which a ping would have been due
        link.idle_limit, connects = 2, len(link.connects())
        node.feed(x=50)
        watch.expect("verdict", "violated")
        assert (len(link.connects()), link.of_type(PINGREQ)) == (connects + 1, [])


def test_a_new_run_makes_the_broker_send_the_will_of_one_that_lost_its_power(fleet):
    with Link(fleet.port) as link, Peer(Access.of(fleet.url), [LOST]) as peer:
        peer.connect()
        node = node_behind(link, fleet, "--keepalive", 600)
        wait_for(lambda: link.of_type(PUBLISH), "its first report")
        link.idle_limit = 0
        node.kill()
        fleet.site("a", state="a")
        peer.until(lambda: LOST in peer.heard)


def test_a_change_of_wire_leaves_the_link_that_brings_readings_alone(mosquitto_fleet):
    fleet = mosquitto_fleet
    with Link(fleet.port) as link, Peer(Access.of(fleet.url), []) as meter:
        node = node_behind(link, fleet)
        fleet.publish(compact_plan(fleet.folder, top={"wire": "json"}, topic="t"))
        meter.connect().until(lambda: meter.say("t", b"1") or node.events("state")[-1]["state"] == "ok")
        fleet.publish(compact_plan(fleet.folder, topic="t"))
        fleet.status()
        assert len(link.connects()) == 1


def test_a_follower_gets_its_share_with_the_fleet_down_and_loses_it_with_the_node(mosquitto_fleet, start):
    fleet = mosquitto_fleet
    local = Fleet("mosquitto", fleet.folder, start)
    with Peer(Access.of(local.url), ["site/allowed"]) as follower:

        def expect(charger):
            follower.until(
                lambda: (
                    follower.heard
                    and json.loads(follower.heard["site/allowed"])["allowed"].get("charger") == charger
                )
            )

        follower.connect()
        node = fleet.site("a", "--sensor-broker", local.url, "--allowed-topic", "site/allowed")
        expect(None)
        sensors = {name: {"site": "a", "min": 0, "max": 100} for name in ("base", "charger")}
        fleet.publish(plan_file(fleet.folder, sensors, {"fuse": "base + charger <= 40"}))
        fleet.broker.kill()
        for base, charger in (10, {"min": 0, "max": 30}), (50, None), (29, {"min": 0, "max": 11}):
            node.feed(base=base)
            expect(charger)
        node.kill()
        expect(None)


def test_a_share_is_published_on_change_within_a_rate_and_repeated_while_it_stands():
    node = SimpleNamespace(
        allowed=lambda name, time: (-math.inf, min(time.now, 1.0))
    )  # it moves for a second
    node.installed = SimpleNamespace(plans=[plan_for({"x": {}, "y": {}})])
    topic = AllowedTopic("t", "a", ["x"])
    sent = {step / 8: message for step in range(8 * 12) if (message := topic.tick(node, Time(step / 8, 0)))}
    assert list(sent) == [0, 0.25, 0.5, 0.75, 1, 6, 11]
    assert json.loads(sent[11].payload)["allowed"] == {"x": {"min": None, "max": 1}}


def test_the_log_tells_a_share_from_a_constraint(mosquitto_fleet):
    fleet, node = mosquitto_fleet, mosquitto_fleet.site("x", x=1)
    fleet.site("y")
    fleet.publish(plan_file(fleet.folder, meters("xy"), {"both": "x + y <= 100", "own": "x <= 70"}))
    for value, words in (60, "its share of 'both'"), (80, "'own' is violated"), (200, "range"), (1, "back"):
        node.feed(x=value)
        node.expect_log(words)
    assert "'both' is violated" not in "".join(node.log)


def test_a_pack_that_stops_in_the_middle_makes_its_sensors_unknown(mosquitto_fleet):
    node = mosquitto_fleet.site("a")
    mosquitto_fleet.publish(compact_plan(mosquitto_fleet.folder))
    for line, state in (('[{"n": "x", "v": 1}]', "ok"), ('[{"n": "x", "v": 50},', "unknown")):
        print(line, file=node.process.stdin, flush=True)
        node.expect("state", state)


def test_a_node_that_cannot_store_new_settings_says_why_and_is_not_believed(mosquitto_fleet):
    fleet = mosquitto_fleet
    node, watch = fleet.site("a", x=1), fleet.watch()
    fleet.publish(compact_plan(fleet.folder))
    watch.expect("verdict", "ok")
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (0, 0))  # as on a full disk, writes fail
    done = fleet.publish(compact_plan(fleet.folder, stale_after="1m"), "--wait", 2, code=3)
    assert "File too large" in done.stderr
    watch.expect("verdict", "unknown")


def test_a_window_outlasts_a_replan_but_not_a_restart(mosquitto_fleet):
    fleet = mosquitto_fleet
    node = fleet.site("a", x=20)
    fleet.publish(compact_plan(fleet.folder, "avg_over(x, '1s') <= 10"))
    node.expect("state", "violation")
    said = len(node.lines)
    fleet.publish(compact_plan(fleet.folder, "avg_over(x, '1s') <= 30"))
    node.expect("state", "ok")
    assert node.events("unknown") == [line for line in node.events("state")[:said] if "unknown" in line]
    node.kill()
    began, node = time.monotonic(), fleet.site("a", x=20)
    node.expect("state", "ok")
    assert time.monotonic() - began > 1 and node.events("unknown")
