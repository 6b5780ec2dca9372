"""What a receiver hears of a simulated fleet. Leaving a dispatcher delivers all that waits."""

import json
import threading

import pytest

from planner.alerts.dispatch import Dispatcher, Receiver
from planner.alerts.journal import Journal
from planner.monitor.events import Change
from sitecheck.protocol.node import Time
from tests.fleet.world import Site
from tests.planner.alerts.rig import Inbox, example
from tests.support import plan_of, wait_for


def journal(rig):
    return Journal(rig.folder / "state", ["inbox"])


def watching(rig, hold=0):
    inbox = Inbox()
    rig.new_watch(
        dispatcher := Dispatcher("trial", hold, [Receiver("inbox", inbox, journal(rig))], rig.new_memory())
    )
    return dispatcher, inbox


def heard(rig, seconds=30, hold=0):
    """What a new watch sends in its first seconds."""
    dispatcher, inbox = watching(rig, hold)
    with dispatcher:
        rig.run(seconds)
    rig.sinks = []
    return inbox


@pytest.fixture
def settled(rig, stack):
    """Starts a watch and lets it hear from every site."""

    def settled(hold=0):
        dispatcher, inbox = watching(rig, hold)
        stack.enter_context(dispatcher)
        rig.run(20 + hold)
        return inbox

    return settled


def test_a_new_watch_of_a_healthy_fleet_says_nothing(rig):
    dispatcher, inbox = watching(rig.replan())
    with dispatcher:
        rig.run(1)
        assert rig.watcher.verdicts == {"total": "unknown"}
        rig.run(200)
    assert rig.watcher.verdicts == {"total": "ok"} and not inbox.messages


def test_a_site_that_was_dead_before_the_watch_is_notified(rig):
    rig.replan().sites["b"].disconnect()
    dispatcher, inbox = watching(rig)
    with dispatcher:
        rig.run(18)
    (entry,) = inbox.notifications
    assert (entry["verdict"], entry["previous"], entry["sites"]) == ("unknown", None, ["b"])


def test_a_watch_with_no_plan_or_no_broker_is_not_silent(rig):
    dispatcher, inbox = watching(rig, hold=5)
    with dispatcher:
        rig.run(18)
        rig.replan().run(20)
        rig.watcher.disconnect()
        rig.run(6)
    assert inbox.words == ["blind", "seeing", "unknown", "blind"]
    assert "no plan" in inbox.notifications[0]["text"] and "not connected" in inbox.notifications[3]["text"]


def test_a_held_notification_is_as_documented_and_up_to_date(rig):
    dispatcher, inbox = watching(rig.replan(), hold=10)
    with dispatcher:
        rig.run(30)
        for reading, seconds in (90, 5), (1, 11), (50, 5), (90, 6):
            rig.feed("a", a=reading)
            rig.run(seconds)
    (message,), documented = inbox.messages, json.loads(example("json", "notifications"))
    (entry,) = message["notifications"]
    assert message.keys() == documented.keys() and entry.keys() == documented["notifications"][0].keys()
    assert (entry["verdict"], entry["previous"]) == ("violated", "ok") and entry["known"][0] > 60
    assert message == json.loads(json.dumps(message))


def test_a_removed_constraint_and_an_outages_violation_are_not_held(rig):
    dispatcher, inbox = watching(rig.replan(total="a + b <= 30", old="a <= 50"), hold=3600)
    with dispatcher:
        rig.run(15)
        rig.replan()
        rig.sites["a"].disconnect()
        for reading in 90, 1:
            rig.feed("a", a=reading)
        rig.connect_all()
        rig.run(5)
    assert inbox.words == ["removed", "past_violation"]
    assert inbox.notifications[0]["constraint"] == "old" and inbox.notifications[1]["site"] == "a"


def test_a_violation_cut_short_by_a_lost_site_is_notified_as_unresolved(rig, settled):
    rig.replan()
    inbox = settled(hold=10)
    rig.feed("a", a=90)
    rig.sites["a"].disconnect()
    rig.run(11)
    inbox.expect("unknown")
    assert inbox.notifications[0]["unresolved"] == "violated"
    assert 'site "a" is not reporting; was violated' in inbox.notifications[0]["text"]


def test_an_unreadable_sensor_is_named_and_its_site_is_not_called_silent(rig, settled):
    rig.replan()
    inbox = settled()
    rig.feed("a", a="nan")
    inbox.expect("unknown")
    assert inbox.notifications[0]["text"].startswith(
        'total: unknown (site "a" has no valid reading of a), since'
    )


def test_a_reading_out_of_range_is_no_recovery(rig, settled):
    rig.replan()
    inbox = settled()
    rig.feed("b", b=90)
    rig.feed("a", a=-999)
    rig.feed("b", b=1)
    inbox.expect("violated", "unknown")


def test_a_recovery_during_a_restart_is_notified_once(rig):
    rig.replan().feed("a", a=90)
    assert heard(rig).words == ["violated"]
    rig.feed("a", a=1)
    assert [(entry["previous"], entry["verdict"]) for entry in heard(rig).notifications] == [
        ("violated", "ok")
    ]
    assert heard(rig).words == [] and not journal(rig).path.exists()


def test_a_restart_is_no_recovery_while_the_site_is_lost(rig):
    rig.replan().feed("a", a=90)
    heard(rig)
    rig.sites["a"].disconnect()
    assert [(entry["verdict"], entry["unresolved"]) for entry in heard(rig).notifications] == [
        ("unknown", "violated")
    ]


def test_a_constraint_removed_during_a_restart_is_notified(rig):
    rig.replan(old="a <= 50", total="a + b <= 300").feed("a", a=90)
    heard(rig)
    rig.replan(total="a + b <= 300")
    assert heard(rig).words == ["removed"]


def test_the_end_of_blindness_during_a_restart_is_notified(rig):
    assert heard(rig).words == ["blind"]
    assert heard(rig.replan()).words == ["seeing"]


def test_what_a_failing_receiver_missed_is_delivered_after_a_restart(rig):
    dispatcher, inbox = watching(rig.replan())
    inbox.messages = None
    with dispatcher:
        rig.run(20)
        for reading in 90, 1:
            rig.feed("a", a=reading)
    assert heard(rig).words == ["violated", "ok"]


@pytest.mark.parametrize(
    "content",
    [
        "",
        "[]",
        '{"format": 2}',
        '{"format": 1, "problems": {"x": 1}, "waiting": []}',
        '{"format": 1, "problems": {}, "waiting": [{"body": {"event": "x", "text": "x", "n": NaN}}]}',
    ],
)
def test_unreadable_state_is_set_aside_and_each_first_ok_is_notified(rig, content, caplog):
    path = journal(rig).path
    path.write_text(content)
    assert heard(rig.replan()).words == ["ok"]
    assert path.with_suffix(".unreadable").read_text() == content and path.stem in caplog.text


def test_without_a_writable_folder_each_first_ok_is_notified(rig, caplog):
    (rig.folder / "state").touch()
    assert heard(rig.replan()).words == ["ok"] and caplog.text.count("--state-dir") == 1


def test_a_lost_site_that_is_assumed_raises_its_own_alert(rig, settled):
    rig.assume_b()
    inbox = settled()
    rig.sites["b"].disconnect()
    rig.run(1)
    inbox.expect("site_lost")
    rig.connect_all()
    rig.run(20)
    inbox.expect("site_lost", "site_recovered")
    assert {entry["site"] for entry in inbox.notifications} == {"b"}


def test_a_dead_sensor_that_is_assumed_is_named(rig, settled):
    rig.assume_b()
    inbox = settled()
    rig.feed("b", b="nan")
    inbox.expect("sensor_lost")
    assert "no valid reading of b" in inbox.notifications[0]["text"]


@pytest.mark.parametrize("heartbeat", [10, 200])
def test_a_site_that_is_yet_to_report_is_not_called_lost(rig, heartbeat):
    assert "site_lost" not in heard(rig.assume_b(heartbeat=heartbeat), 2 * heartbeat).words


def test_an_assumed_site_that_died_before_the_watch_is_notified(rig):
    rig.assume_b().sites["b"].disconnect()
    assert heard(rig).words == ["site_lost"]


def test_losing_the_broker_calls_no_site_lost(rig, settled):
    rig.assume_b()
    inbox = settled()
    rig.watcher.disconnect()
    rig.run(30)
    rig.connect_all()
    rig.run(30)
    inbox.expect("unknown", "blind", "seeing", "ok")


def test_a_sites_return_during_a_restart_is_notified(rig):
    rig.assume_b().sites["b"].disconnect()
    heard(rig)
    rig.connect_all()
    assert heard(rig).words == ["site_recovered"]


def test_thirty_broken_learned_constraints_are_one_incident(rig, settled):
    rig.learn()
    inbox = settled()
    for reading in 90, 1:
        rig.feed("a", a=reading)
        rig.run(5)
    inbox.expect("incident", "incident_over")
    assert inbox.notifications[0]["text"].startswith(
        "incident: 30 learned constraints violated; all involve a, since"
    )


def test_an_incident_does_not_end_when_its_site_is_lost(rig, settled):
    rig.learn()
    inbox = settled()
    rig.feed("a", a=90)
    rig.run(2)
    rig.sites["a"].disconnect()
    rig.run(100)
    inbox.expect("incident", "unknown", "learned_unknown")


def test_an_incident_that_ended_during_a_restart_is_notified(rig):
    rig.learn().feed("a", a=90)
    assert heard(rig).words == ["incident"]
    rig.feed("a", a=1)
    assert heard(rig).words == ["incident_over"]


def test_an_incident_from_before_a_restart_lasts_while_its_site_is_lost(rig):
    rig.replan(learned_a="a <= 10", learned_b="b <= 10").feed("a", a=90)
    heard(rig)
    rig.sites["a"].disconnect()
    dispatcher, inbox = watching(rig)
    with dispatcher:
        rig.run(20)
        for reading in 90, 1:
            rig.feed("b", b=reading)
            rig.run(5)
    assert inbox.words == ["learned_unknown", "incident"]


def test_learned_constraints_are_one_incident_when_the_roster_is_rebuilt(rig):
    rig.learn().feed("a", a=90)
    rig.restart_broker()
    rig.connect_all()
    assert heard(rig).words == ["incident"]


@pytest.mark.parametrize("name", ["total", "learned_total"])
def test_a_doubt_that_confirm_settles_is_not_notified(rig, settled, name):
    rig.publish_with({name: "a + b <= 30"}, confirm=True)
    inbox = settled()
    rig.sinks[0].emit = remember(rig.sinks[0].emit, events := [])
    rig.feed("a", a=25)
    rig.run(10)
    rig.feed("a", a=90)
    rig.run(10)
    assert [event.verdict for event in events if isinstance(event, Change)][:2] == ["at_risk", "ok"]
    inbox.expect("violated" if name == "total" else "incident")


def remember(emit, events):
    return lambda event, now: (events.append(event), emit(event, now))


def test_a_doubt_that_confirm_cannot_settle_is_notified(rig, settled):
    rig.publish_with({"total": "a + b <= 30"}, confirm=True)
    inbox = settled()
    rig.watcher.send = lambda messages: None  # its asks are lost
    rig.feed("a", a=25)
    rig.run(4)
    inbox.expect("at_risk")


def test_what_is_queued_behind_a_hung_receiver_is_saved(rig, monkeypatch):
    monkeypatch.setattr("planner.alerts.delivery.SAVE_SECONDS", 0.01)
    dispatcher, inbox = watching(rig.replan())
    called, released = threading.Event(), threading.Event()
    inbox.notify = lambda message: (called.set(), released.wait())
    with dispatcher:
        rig.run(20)
        rig.feed("a", a=90)
        called.wait()
        rig.feed("a", a=1)
        wait_for(lambda: len(journal(rig).waiting) == 2, "both are saved")
        released.set()


def test_a_rollout_that_adds_learned_constraints_says_nothing(rig):
    dispatcher, inbox = watching(rig.replan())
    with dispatcher:
        rig.run(20)
        rig.replan(total="a + b <= 30", learned_new="a - b <= 50").run(30)
    assert inbox.words == []


def test_a_live_site_that_is_not_believed_is_not_called_silent(rig, settled):
    rig.replan()
    inbox = settled()
    rig.sensors["a"]["stale_after"] = 500
    rig.sites["a"].disk_full = True
    rig.publish(plan_of(rig.folder, rig.sensors, {"total": "a + b <= 30"}))
    inbox.expect("unknown")
    assert 'site "a" has not taken the plan\'s new sensor settings' in inbox.notifications[0]["text"]


def test_a_blocks_changeover_does_not_end_an_overload_that_moves_between_sites(rig, monkeypatch):
    ahead = {"a": 0, "b": 1}  # seconds, by each site's clock
    monkeypatch.setattr(Site, "time", property(lambda site: Time(rig.now, rig.wall + ahead[site.name])))
    dispatcher, inbox = watching(rig.replan(demand='block_avg(a + b, "1m") <= 30'))
    with dispatcher:
        while rig.now < 400:
            a, b = (90, 1) if rig.now // 60 % 2 else (1, 90)
            rig.feed("a", a=a)
            rig.feed("b", b=b)
            rig.run(0.5)
    assert inbox.words == ["unknown", "violated"]
