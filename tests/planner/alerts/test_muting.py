"""What a mute holds back, in a simulated fleet. Then the command, on real brokers."""

import json
import math

import pytest

from broker.client.access import Access
from broker.common.errors import InputError
from broker.common.topics import Topics
from planner.monitor.mutes import WHOLE_FLEET, Mute, Target
from planner.monitor.muting import set_mute
from tests.broker.peers import Peer
from tests.planner.alerts.rig import Told, live_plan
from tests.support import run, wait_for


@pytest.mark.parametrize("target", [("constraint", "total"), ("all",)])
def test_only_what_outlasts_a_mute_is_notified_and_as_it_then_stands(rig, target):
    told = Told(rig.replan())
    rig.mute(*target, seconds=30)
    for reading in 90, 1, 20, 50, 90:
        rig.feed("a", a=reading)
        rig.run(2)
    assert told.words == [] and rig.watcher.verdicts == {"total": "violated"}
    rig.run(21)
    (body,) = told.bodies
    assert (body["verdict"], body["previous"]) == ("violated", "ok") and body["known"][0] > 60
    assert body["since"] == f"2026-03-01T17:00:{rig.now // 1 - 25:02.0f}+00:00"


def test_a_problem_that_came_and_went_under_a_mute_is_never_notified(rig):
    told = Told(rig.replan(), hold=5)
    rig.mute("constraint", "total", seconds=12)
    for reading in 90, 1:  # the mute ends while the recovery is being debounced
        rig.feed("a", a=reading)
        rig.run(10)
    assert told.words == []


def test_whoever_was_paged_hears_of_the_recovery_or_is_reminded(rig):
    told = Told(rig.replan())
    rig.feed("a", a=90)
    rig.mute("all")
    rig.mute("all", seconds=0)
    rig.mute("all")
    rig.feed("a", a=1)
    assert told.words == ["violated", "violated", "ok"]


def test_a_mute_of_one_constraint_leaves_the_others(rig):
    told = Told(rig.replan(total="a + b <= 30", own="a <= 50"))
    rig.mute("constraint", "total")
    rig.feed("a", a=90)
    assert [body["constraint"] for body in told.bodies] == ["own"]


def test_a_muted_site_hides_its_absence_and_no_violation(rig):
    told = Told(rig.replan())
    rig.mute("site", "a")
    rig.sites["a"].disconnect()
    rig.run(30)
    assert told.words == []
    rig.feed("b", b=90)
    assert told.words == ["violated"]


@pytest.mark.parametrize(("reading", "words"), [(14, []), (25, ["unknown"])])
def test_a_muted_site_does_not_hide_that_the_others_put_the_limit_at_risk(rig, reading, words):
    told = Told(rig.publish_with({"total": "a + b <= 30"}, reserve=0.2))
    rig.mute("site", "a")
    rig.sites["a"].disconnect()
    rig.feed("b", b=reading)  # its share is 12, and the reserve is 6
    rig.run(2)
    assert told.words == words and all('site "b" is at' in body["text"] for body in told.bodies)


def test_a_muted_sites_own_overload_is_notified_but_not_its_loss_after_that(rig):
    told = Told(rig.replan())
    rig.mute("site", "a")
    rig.feed("a", a=90)
    rig.sites["a"].disconnect()
    rig.run(5)
    assert told.words == ["violated"]


def test_a_muted_site_that_is_lost_in_an_overload_that_nobody_heard_of_is_notified(rig):
    told = Told(rig.replan(), hold=10)
    rig.mute("site", "a")
    rig.feed("a", a=90)
    rig.sites["a"].disconnect()
    rig.run(11)
    assert [body["unresolved"] for body in told.bodies] == ["violated"]


@pytest.mark.parametrize("lost", ["site", "broker"])
def test_a_second_cause_is_notified_though_the_verdict_stays_unknown(rig, lost):
    told = Told(rig.replan())
    rig.mute("site", "a")
    rig.sites["a"].disconnect()
    rig.run(5)
    (rig.sites["b"] if lost == "site" else rig.watcher).disconnect()
    rig.run(2)
    assert "unknown" in told.words


@pytest.mark.parametrize("answers", [True, False])
def test_a_muted_site_that_returns_has_time_to_answer_while_another_is_assumed(rig, answers):
    rig.sensors["b"] = {"min": 0, "max": 2, "when_unknown": "range"}
    told = Told(rig.publish_with({"total": "a + b <= 30"}, confirm=True))
    rig.mute("site", "a")
    rig.sites["a"].disconnect()
    rig.feed("b", b=math.nan)
    rig.feed("a", a=30.5)
    rig.run(5)
    asks = []
    rig.watcher.send = asks.extend  # a slow link
    rig.sites["a"].connect()
    rig.run(2)
    assert rig.watcher.verdicts == {"total": "unknown"} and "unknown" not in told.words
    if answers:
        del rig.watcher.send
        rig.watcher.send(asks)
    rig.run(5)
    assert [body["verdict"] for body in told.bodies if "verdict" in body] == [
        "violated" if answers else "unknown"
    ]


def test_a_muted_assumed_site_is_notified_when_the_mute_ends(rig):
    told = Told(rig.assume_b())
    rig.mute("site", "b", seconds=10)
    rig.sites["b"].disconnect()
    rig.run(9)
    assert told.words == []
    rig.run(2)
    assert told.words == ["site_lost"] and ", since 2026-03-01" in told.bodies[0]["text"]


def test_an_incident_is_muted_only_while_all_of_its_constraints_are(rig):
    told = Told(rig.replan(learned_a="a <= 10", learned_b="b <= 10"))
    rig.mute("constraint", "learned_a")
    rig.feed("a", a=90)
    rig.run(5)
    assert told.words == []
    rig.feed("b", b=90)
    rig.run(2)
    assert told.words == ["incident"]


def test_a_mute_outlasts_an_emptied_broker_and_a_restart_of_the_watch(mosquitto_fleet, receiver):
    fleet, hook = mosquitto_fleet, receiver()
    site = fleet.site("a", a=1)
    fleet.publish(live_plan(fleet.folder))
    watch = fleet.watch()
    watch.expect("verdict", "ok")
    with pytest.raises(InputError, match="Did you mean 'total'"):
        set_mute("trial", Access.of(fleet.url), Target("constraint", "totl"), 60, "works")
    mute = "sitebounds", "mute", "trial", "--constraint", "total", "--broker", fleet.url
    assert "total is muted until" in run(*mute, "--for", "1h", "--reason", "new fuse").stdout
    watch.expect("event", "mute")
    watch.process.terminate()
    watch.process.wait()
    fleet.broker.kill()
    site.feed(a=90)
    fleet.start_broker()
    watch = fleet.watch("--webhook", hook.url)
    watch.expect("verdict", "violated")
    with Peer(Access.of(fleet.url), ["sitebounds/trial/mutes/+"]) as peer:
        peer.until(lambda: peer.heard)
    status = json.loads(fleet.status("--json", code=1).stdout)
    assert status["mutes"][0]["reason"] == "new fuse" and hook.words == []
    assert status["constraints"]["total"]["since"] == watch.events("verdict")[-1]["since"]
    assert "no longer muted" in run(*mute, "--clear").stdout
    hook.expect("violated")


def test_on_the_secured_broker_only_an_operator_can_mute(secured, start, tmp_path, monkeypatch):
    monkeypatch.setattr("planner.monitor.muting.RETAINED_SECONDS", 0)
    broker = secured(live_plan(tmp_path), tls=False)
    watch = start("sitebounds", "watch", "trial", "--json", *broker.flags("operator.watch"))
    for user in "a", "operator.status", "operator.homeassistant":
        with broker.peer(user) as peer:
            peer.say(
                WHOLE_FLEET.topic(Topics("trial")), Mute(WHOLE_FLEET, "no", 1, 9e9, 99).encode(), retain=True
            )
    set_mute("trial", broker.access("operator.mute"), Target("site", "a"), 60, "yes")
    wait_for(lambda: watch.events("reason"), "the mute")
    assert [line["reason"] for line in watch.events("reason")] == ["yes"]
    monkeypatch.setattr("planner.monitor.muting._ECHO_SECONDS", 0.2)
    with pytest.raises(InputError, match=r"operator\.mute"):
        set_mute("trial", broker.access("operator.status"), WHOLE_FLEET, 60, "no")
