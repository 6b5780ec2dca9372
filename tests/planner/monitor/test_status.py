"""When `status` may stop waiting for a silent site, on a JSON plan with a long heartbeat."""

import signal

import pytest

from broker.client.access import Access
from broker.common.events import Received
from planner.monitor.monitor import Monitor
from planner.monitor.status import RollCallEvidence, fleet_status
from sitecheck.protocol.messages import VERSION, Report
from tests.support import meters, plan_file

QUIET = Report(site="a", boot="one", link=1, seq=5, state="ok", promises={}, heartbeat=600, version=VERSION)


def is_given_up_on(silent, later, listened=1):
    """Site b has only its retained report, if any. Site a has that, and then the `later` ones."""
    monitor, calls = Monitor("trial"), RollCallEvidence()
    monitor.attendance.record("b")
    stored = [QUIET] if silent is None else [QUIET, QUIET._replace(site="b", **silent)]
    for report in stored + [QUIET._replace(**changes) for changes in later]:
        topic = monitor.topics.site(report.site, "report")
        monitor.handle(Received(topic, report.encode(), report in stored), listened)
        calls.look(monitor, listened)
    return calls.explains(monitor, "b")


ANSWER = [{"seq": 6, "at": 1}, {"seq": 7, "at": 1}]


def test_a_silent_site_is_given_up_on_once_another_has_answered():
    assert is_given_up_on({}, ANSWER)


@pytest.mark.parametrize("silent", [None, {"version": 0}, {"heartbeat": 10}])
def test_a_site_that_may_ignore_the_call_or_is_not_called_is_waited_for(silent):
    assert not is_given_up_on(silent, ANSWER)


@pytest.mark.parametrize(
    ("later", "listened"),
    [
        ([], 1),
        ([{"seq": 6}], 1),
        (ANSWER, 600),
        ([{"seq": 6, "state": "unknown"}, {"seq": 7}, {"seq": 8}], 1),
        ([{"seq": 6, "link": 2}, {"seq": 7, "link": 2}], 1),
    ],
    ids=["nothing", "a heartbeat", "two heartbeats", "a burst", "a reconnect"],
)
def test_reports_that_need_no_call_do_not_show_that_calls_get_through(later, listened):
    assert not is_given_up_on({}, later, listened)


def test_a_frozen_site_is_given_up_on_long_before_its_heartbeat(mosquitto_fleet, caplog, monkeypatch):
    monkeypatch.setattr("planner.monitor.rollcall.ANSWER_SECONDS", 0.4)
    monkeypatch.setattr("planner.monitor.status.HEARTBEAT_JITTER", 0)
    fleet = mosquitto_fleet
    _, b = fleet.site("a", a=1), fleet.site("b", b=1)
    fleet.publish(plan_file(fleet.folder, meters("ab"), {"total": "a + b <= 30"}, {"heartbeat": "1h"}))
    b.process.send_signal(signal.SIGSTOP)
    assert fleet_status("trial", Access.of(fleet.url), 30).verdict == "unknown"
    assert "--wait" not in caplog.text


def test_no_site_is_called_lost_when_the_wait_ends_and_no_call_has_got_through(mosquitto_fleet, monkeypatch):
    monkeypatch.setattr("planner.monitor.rollcall.ANSWER_SECONDS", 0.1)
    fleet = mosquitto_fleet
    node = fleet.site("a", a=1)
    fleet.publish(plan_file(fleet.folder, meters("a"), {"total": "a <= 30"}, {"heartbeat": "1h"}))
    node.process.send_signal(signal.SIGSTOP)  # which looks the same as a live node behind an old ACL
    (site,) = fleet_status("trial", Access.of(fleet.url), 1.5).sites
    assert site.detail == "has not reported yet"
