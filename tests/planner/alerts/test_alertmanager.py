"""A simulated fleet against a real Alertmanager, configured as the manual says."""

import json
import re
import time
from datetime import datetime
from types import SimpleNamespace

import pytest

from broker.server.embedded import free_port
from planner.alerts.alertmanager import Alertmanager
from planner.alerts.dispatch import Dispatcher, Receiver
from planner.alerts.endpoint import Endpoint
from planner.monitor.events import stamp
from tests.planner.alerts.rig import example, fetch
from tests.support import listening, need, wait_for


class Manager:
    def __init__(self, folder, start, pager, rig):
        self.folder, self.start, self.port, self.pager = folder, start, free_port(), pager
        self.rig = rig
        self.url = f"http://127.0.0.1:{self.port}"
        hook = f"name: on-call\n    webhook_configs: [{{url: '{pager.url}', send_resolved: false}}]"
        (folder / "alertmanager.yml").write_text(
            example("yaml", "inhibit_rules").replace("name: on-call", hook)
        )
        self.boot()

    def boot(self):
        self.program = self.start(
            need("prometheus-alertmanager"),
            f"--config.file={self.folder / 'alertmanager.yml'}",
            f"--storage.path={self.folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            "--cluster.listen-address=",
        )
        wait_for(lambda: listening(self.port), lambda: self.program.log)

    @property
    def alerts(self):
        return json.loads(fetch(f"{self.url}/api/v2/alerts?inhibited=false")[1])

    @property
    def paged(self):
        return [alert["labels"] for message in list(self.pager.messages) for alert in message["alerts"]]

    def expect(self, *names):
        def firing():
            self.rig.drain()
            return sorted(alert["labels"]["alertname"].removeprefix("Sitebounds") for alert in self.alerts)

        wait_for(lambda: firing() == sorted(names), firing)


@pytest.fixture
def manager(tmp_path, start, receiver, rig):
    return Manager(tmp_path, start, receiver(), rig)


@pytest.fixture
def watch(rig, manager, stack):
    def watch(user="one", dead_man=False):
        notifier = Alertmanager(
            Endpoint.of("--alertmanager", f"{manager.url}/"), "trial", user, dead_man=dead_man
        )
        rig.new_watch(
            dispatcher := Dispatcher("trial", 0, [Receiver("alertmanager", notifier)], rig.new_memory())
        )
        return stack.enter_context(dispatcher)

    return watch


def test_alerts_follow_the_verdict_by_alertmanagers_clock(rig, manager, watch, monkeypatch):
    monkeypatch.setattr("planner.alerts.alertmanager.time", SimpleNamespace(time=lambda: time.time() + 9999))
    name = 'a "quoted" \\ {é}'
    rig.replan(**{name: "a + b <= 30"})
    watch()
    rig.run(15)
    for reading, firing in (20, ["AtRisk"]), (90, ["Violated"]), (1, []), (90, ["Violated"]):
        rig.feed("a", a=reading)
        manager.expect(*firing)
    (alert,) = manager.alerts
    assert alert["labels"]["constraint"] == name and "its share is 15" in alert["annotations"]["summary"]
    rig.sites["a"].disconnect()
    rig.run(1)
    manager.expect("Violated", "Unknown")
    for reading in 1, 90, 1:
        rig.feed("a", a=reading)
    rig.connect_all()
    rig.run(1)
    manager.expect("PastViolation")


def test_alerts_come_back_after_alertmanager_restarts_and_are_resent(rig, manager, watch, monkeypatch):
    monkeypatch.setattr("planner.alerts.alertmanager.RESEND_SECONDS", 0)
    rig.replan().feed("a", a=90)
    dispatcher = watch()
    rig.run(15)
    manager.expect("Violated")
    manager.program.kill()
    wait_for(lambda: rig.drain() or dispatcher.health()[0].fault, "a failure")
    manager.boot()
    manager.expect("Violated")
    (before,) = manager.alerts
    wait_for(lambda: rig.drain() or manager.alerts[0]["updatedAt"] > before["updatedAt"], "a resend")
    assert manager.alerts[0]["startsAt"] == before["startsAt"]


def test_a_stopped_watch_is_no_recovery_and_the_next_resolves_only_what_it_knows(rig, manager, watch):
    rig.replan(total="a + b <= 30", old="a <= 50").feed("a", a=90)
    with watch():
        rig.run(15)
    rig.sinks = []
    manager.expect("Violated", "Violated", "WatchDown")
    assert all(
        datetime.fromisoformat(a["endsAt"]).timestamp() > time.time() + 7 * 86400 for a in manager.alerts
    )
    rig.sinks = []
    rig.feed("a", a=1)
    rig.replan()
    watch()
    rig.run(1)
    assert rig.watcher.verdicts == {"total": "unknown"}
    manager.expect("Violated")
    rig.run(15)
    manager.expect()


def test_a_watch_leaves_anothers_alerts_alone(rig, manager, watch):
    watch("one")
    rig.run(18)
    manager.expect("Blind")
    with watch("two"):
        rig.replan().run(15)
    manager.expect("Blind", "WatchDown")


def test_the_dead_man_fires_when_the_monitors_loop_stops(rig, manager, watch, monkeypatch):
    monkeypatch.setattr("planner.alerts.alertmanager.ALIVE_SECONDS", 3)
    watch(dead_man=True)
    rig.replan()
    manager.expect("WatchAlive")
    rig.sinks = []
    manager.expect("WatchDown")


@pytest.mark.parametrize("lost", ["site", "broker"])
def test_a_violation_fires_even_if_the_verdict_is_unknown_at_once(rig, manager, watch, lost, monkeypatch):
    rig.replan()
    dispatcher = watch()
    rig.run(15)
    with monkeypatch.context() as patch:
        patch.setattr(dispatcher, "tick", lambda monitor, now: ())  # both changes come between two ticks
        rig.feed("a", a=90)
        (rig.sites["a"] if lost == "site" else rig.watcher).disconnect()
    manager.expect("Violated", "Unknown", *(["Blind"] if lost == "broker" else []))
    ends = [datetime.fromisoformat(alert["endsAt"]).timestamp() for alert in manager.alerts]
    assert min(ends) > time.time() + 86400


def test_only_ok_resolves_a_violation(rig, manager, watch):
    rig.replan()
    watch()
    rig.run(15)
    for reading, firing in (90, ["Violated"]), (20, ["Violated", "AtRisk"]), (1, []):
        rig.feed("a", a=reading)
        manager.expect(*firing)


def test_a_violation_while_alertmanager_was_down_still_fires(rig, manager, watch):
    rig.replan()
    dispatcher = watch()
    rig.run(15)
    manager.program.kill()
    for reading in 90, 1:
        rig.feed("a", a=reading)
    wait_for(lambda: dispatcher.health()[0].fault, "a failure")
    manager.boot()
    manager.expect("Violated")
    assert datetime.fromisoformat(manager.alerts[0]["endsAt"]).timestamp() < time.time() + 120


def test_with_the_dead_man_a_brief_violation_pages_and_nothing_else_does(rig, manager, watch, monkeypatch):
    monkeypatch.setattr("planner.alerts.alertmanager.MIN_FIRING_SECONDS", 2)
    rig.replan()
    watch(dead_man=True)
    rig.run(15)
    rig.feed("a", a=90)
    manager.expect("WatchAlive", "Violated")
    rig.feed("a", a=1)
    manager.expect("WatchAlive")
    wait_for(lambda: {labels["alertname"] for labels in manager.paged} == {"SiteboundsViolated"}, "a page")


def test_a_violation_that_returns_pages_again_while_another_still_fires(rig, manager, watch):
    def pages():
        return sum(labels["constraint"] == "second" for labels in manager.paged)

    def flushes():
        return int(
            re.search(r"\nalertmanager_nflog_queries_total (\d+)", fetch(f"{manager.url}/metrics")[1])[1]
        )

    rig.replan(first="a <= 30", second="b <= 30").feed("a", a=90)
    watch()
    rig.run(15)
    rig.feed("b", b=90)
    wait_for(lambda: pages() == 1, "the first page")
    rig.feed("b", b=1)
    manager.expect("Violated")
    before = flushes()
    wait_for(lambda: flushes() >= before + 3, "every group has seen the recovery")
    rig.feed("b", b=90)
    wait_for(lambda: pages() == 2, "the second page")


def test_an_alert_that_recovers_in_a_silence_and_returns_after_it_pages_again(rig, manager, watch):
    rig.replan().feed("a", a=90)
    watch()
    rig.run(15)
    wait_for(lambda: rig.drain() or len(manager.paged) == 1, "the first page")
    matchers = [{"name": "fleet", "value": "trial", "isRegex": False}]
    silence = {"matchers": matchers, "createdBy": "a", "comment": "b", "startsAt": stamp(time.time() - 9)}
    Endpoint.of("", f"{manager.url}/api/v2/silences").post(silence | {"endsAt": stamp(time.time() + 999)})
    rig.feed("a", a=1)
    manager.expect()
    (silence,) = json.loads(fetch(f"{manager.url}/api/v2/silences")[1])
    assert fetch(f"{manager.url}/api/v2/silence/{silence['id']}", "DELETE")[0] == 200
    rig.run(5)
    rig.feed("a", a=90)
    wait_for(lambda: len(manager.paged) == 2, "the second page")
    assert manager.paged[0]["episode"] < manager.paged[1]["episode"]


def test_a_new_watch_keeps_an_episode_and_under_a_mute_does_not_resolve_it(rig, manager, watch):
    rig.replan(total="a + b <= 30", own="b <= 50").feed("a", a=90)
    with watch():
        rig.run(15)
        manager.expect("Violated")
        (before,) = manager.alerts
    watch()
    rig.mute("constraint", "total", seconds=30)
    rig.run(15)
    rig.feed("b", b=90)
    manager.expect("Violated", "Violated")
    rig.run(20)
    rig.feed("b", b=1)
    manager.expect("Violated")
    assert manager.alerts[0]["labels"] == before["labels"]


def test_an_assumed_site_that_is_lost_fires_a_quieter_alert(rig, manager, watch):
    rig.assume_b()
    watch()
    rig.run(15)
    rig.sites["b"].disconnect()
    manager.expect("SiteLost")
    assert {"severity": "info", "site": "b"}.items() <= manager.alerts[0]["labels"].items()
    rig.connect_all()
    rig.run(15)
    manager.expect()


def test_broken_learned_constraints_fire_one_alert(rig, manager, watch):
    rig.learn()
    watch()
    rig.run(15)
    rig.feed("a", a=90)
    rig.run(2)
    manager.expect("Incident")
    assert manager.alerts[0]["annotations"]["summary"].count("all involve a") == 1
    rig.feed("a", a=1)
    rig.run(2)
    manager.expect()
