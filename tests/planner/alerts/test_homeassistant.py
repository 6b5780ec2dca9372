"""Discovery on real brokers, as a stand-in for Home Assistant sees it."""

import json
import re

from broker.client.access import Access
from broker.common.events import Connected, Received
from broker.common.topics import topic_fault
from planner.alerts.discovery import Discovery, object_id
from planner.alerts.homeassistant import MAX_ENTITIES, HomeAssistant
from planner.monitor.memory import WatchMemory
from tests.broker.peers import Peer
from tests.planner.alerts.rig import live_plan
from tests.support import meters, plan_file, run

TOPICS = Discovery("trial")
CONFIG = re.compile(r"homeassistant/sensor/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")
FILTERS = ["homeassistant/+/+/+/config", "sitebounds/trial/verdicts/+", "sitebounds/trial/watch"]
ODD = "{{ 1 }} #/+ é"


def sensors(heard):
    """Each sensor's state by its name, given the last payload on each topic."""
    configs = [json.loads(payload) for topic, payload in heard.items() if CONFIG.fullmatch(topic) and payload]
    return {
        config["name"]: json.loads(heard[config["state_topic"]])["verdict"]
        if heard.get(config["availability_topic"]) == b"online" and config["state_topic"] in heard
        else "unavailable"
        for config in configs
    }


def expect(peer, state, *names):
    peer.until(lambda: sensors(peer.heard) == dict.fromkeys(["Worst verdict", *names], state))


def test_sensors_follow_a_fleet_and_never_outlive_the_watch(fleet):
    site, watch = fleet.site("a", a=1), fleet.watch("--home-assistant")
    with Peer(Access.of(fleet.url), FILTERS).connect() as home:
        fleet.publish(live_plan(fleet.folder, **{ODD: "a <= 40"}))
        expect(home, "ok", "total", ODD)
        site.feed(a=90)
        expect(home, "violated", "total", ODD)
        site.feed(a=1)
        fleet.publish(live_plan(fleet.folder))
        expect(home, "ok", "total")
        watch.kill()
        expect(home, "unavailable", "total")
    with Peer(Access.of(fleet.url), FILTERS).connect() as restarted:
        restarted.say("barrier")
        expect(restarted, "unavailable", "total")


def test_only_the_watch_may_speak_to_home_assistant_on_a_secured_broker(secured, start, tmp_path):
    broker = secured(plan := plan_file(tmp_path, meters("a"), {"total": "a <= 30"}), tls=False)
    watch = start("sitebounds", "watch", "trial", "--home-assistant", *broker.flags("operator.watch"))
    run("sitebounds", "publish", plan, "--wait", 0.3, *broker.flags("operator.publish"), code=3)
    with broker.peer("operator.homeassistant", "#") as home:
        expect(home, "unknown", "total")
        home.events.clear()
        home.say(TOPICS.birth, b"online")
        expect(home, "unknown", "total")
        for user in "a", "operator.status", "operator.publish":
            with broker.peer(user) as other:
                for topic in TOPICS.config("x"), TOPICS.state("fleet"), TOPICS.availability:
                    other.say(topic, b"forged")
        watch.process.terminate()
        expect(home, "unavailable", "total")
        assert not [event for event in home.events if getattr(event, "payload", None) == b"forged"]
    assert topic_fault(TOPICS.birth) and topic_fault(TOPICS.config("x")) and topic_fault(TOPICS.availability)


def test_a_former_watchs_entity_is_unknown_until_the_plan_shows_it_gone(rig):
    home, monitor, stray = HomeAssistant("trial", WatchMemory("trial")), rig.watcher.machine, object_id("old")
    home.on_event(Connected(), 0)
    home.on_event(Received(TOPICS.config(stray), b"{}", retained=True), 0)
    sent = [*home.tick(monitor, 0), *home.tick(monitor, 1)]
    assert [(m.topic, m.payload) for m in sent[-2:]] == [
        (TOPICS.state(stray), b'{"format":1,"verdict":"unknown"}'),
        (TOPICS.availability, b"online"),
    ]
    assert all(message.payload for message in sent)
    rig.replan()
    assert [(m.topic, m.retain) for m in home.tick(monitor, 1.5) if not m.payload] == [
        (TOPICS.config(stray), True)
    ]


def test_it_repeats_before_the_expiry_and_announces_again_after_a_reconnect(rig, caplog):
    home, monitor = HomeAssistant("trial", WatchMemory("trial")), rig.replan().watcher.machine
    home.on_event(Connected(), 0)
    sent = [(now, message) for now in range(200) for message in home.tick(monitor, now)]
    configs = [message for _, message in sent if CONFIG.fullmatch(message.topic)]
    times = [now for now, message in sent if message.topic == TOPICS.state(object_id("total"))]
    gaps = [later - now for now, later in zip(times, [*times[1:], 200], strict=True)]
    assert len(configs) == 2 and 2 * max(gaps) < json.loads(configs[0].payload)["expire_after"]
    assert caplog.text.count("ACL") == 1  # nothing came back
    home.on_event(Connected(), 200)
    assert [message for message in home.tick(monitor, 200) if CONFIG.fullmatch(message.topic)] == configs


def test_entities_are_bounded_and_distinct(rig):
    names = [f"{mark}{n}" for mark in "é.ü" for n in range(200)]
    rig.replan(**dict.fromkeys(names, "a <= 50"), total="a + b <= 30")
    configs = {
        m.topic: json.loads(m.payload)
        for m in HomeAssistant("trial", WatchMemory("trial")).tick(rig.watcher.machine, 0)
        if m.retain and m.topic != TOPICS.availability
    }
    assert all(map(CONFIG.fullmatch, configs)) and TOPICS.config(object_id("total")) in configs
    assert len({config["unique_id"] for config in configs.values()}) == MAX_ENTITIES + 1


def test_only_offline_is_retained_so_a_broker_that_returns_alone_says_it(rig):
    home, monitor = HomeAssistant("trial", WatchMemory("trial")), rig.replan().watcher.machine
    home.on_event(Connected(), 0)
    sent = [message for now in range(10) for message in home.tick(monitor, now)]
    availability = [(m.payload, m.retain) for m in sent if m.topic == TOPICS.availability]
    assert availability[0] == (b"offline", True) and set(availability[1:]) == {(b"online", False)}


def fleet_state(rig):
    home = HomeAssistant("trial", WatchMemory("trial"))
    sent = home.tick(rig.watcher.machine, 0)
    return next(json.loads(m.payload) for m in sent if m.topic == TOPICS.state("fleet"))


def test_the_worst_verdict_lists_the_assumed_sites(rig):
    rig.assume_b().sites["b"].disconnect()
    rig.run(1)
    assert fleet_state(rig) == {"format": 1, "verdict": "ok", "assumed": ["b"], "lost": ["b"]}


def test_the_worst_verdict_lists_an_incidents_suspects(rig):
    rig.learn().feed("a", a=90)
    assert fleet_state(rig)["suspects"] == ["a"]
