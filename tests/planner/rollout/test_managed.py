"""publish, --hold, --dry-run, status and watch on a stand-in for a managed broker. It is not AWS."""

from dataclasses import replace
from itertools import groupby

import pytest

from broker.client.access import Access
from broker.client.diagnosis import PORTABLE_BYTES
from broker.common.errors import NoAnswerError
from broker.common.events import Connected, Publish, Received
from broker.common.topics import Topics
from planner.monitor import status
from planner.monitor.status import fleet_status
from planner.monitor.watch import watch
from planner.rollout.adapter import BrokerAdapter
from planner.rollout.preview import preview
from planner.rollout.publish import publish
from planner.rollout.rollout import Rollout
from sitecheck.protocol.messages import Report
from tests.broker.standin import StandIn, now
from tests.support import meters, plan_of

TOPICS = Topics("trial")
COMPACT = {"wire": "compact", "heartbeat": "1h"}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("planner.rollout.adapter.LATE_ROSTER_SECONDS", 0.0)
    monkeypatch.setattr("planner.rollout.rollout.GRACE_SECONDS", 0.0)


@pytest.fixture
def broker():
    with StandIn() as broker:
        yield broker


@pytest.fixture
def plan(tmp_path):
    def plan(limit, sites="abc", top=COMPACT, **options):
        return plan_of(tmp_path, meters(sites), {"total": f"sum(*) <= {limit}"}, top, **options)

    return plan


def roll_out(broker, plan, wait=30, **settings):
    return publish(plan, replace(Access.of(broker.url), **settings), wait, lambda line: None)


def running(broker, plan):
    broker.add_nodes(plan.sites)
    roll_out(broker, plan)
    broker.feed(**dict.fromkeys(plan.sites, 1))


def test_a_roster_that_comes_late_is_not_blamed_on_another_operator(broker, plan, monkeypatch):
    running(broker, plan(30))
    roll_out(broker, plan(60))
    monkeypatch.setattr("planner.rollout.adapter.LATE_ROSTER_SECONDS", 20)
    assert roll_out(broker, plan(90, "ab")) == ["trial: revision 3 committed at 2 of 2 sites", "retired: c"]


def test_a_roster_later_than_our_own_claim_is_overtaken(broker, plan):
    running(broker, plan(30))
    roll_out(broker, plan(60))
    assert roll_out(broker, plan(90))[0] == "trial: revision 3 committed at 3 of 3 sites"


def test_a_hold_on_rules_that_the_site_has_left_is_not_committed(broker, plan):
    running(broker, plan(90))
    del broker.nodes["c"]
    with pytest.raises(NoAnswerError, match="c: held, but last reported other rules"):
        roll_out(broker, plan(60, old=plan(30), hold=["c"]), wait=0.01)
    assert not broker.nodes["a"].installed.updates[-1].commit


def test_a_held_site_with_the_held_rules_is_passed_over(broker, plan):
    running(broker, plan(30))
    del broker.nodes["c"]
    lines = roll_out(broker, plan(60, old=plan(30), hold=["c"]))
    assert lines == ["trial: revision 2 committed at 2 of 3 sites", "held, and did not answer: c"]


def test_a_held_site_with_no_report_needs_the_operators_word(broker, plan, monkeypatch):
    monkeypatch.setattr("broker.client.retained.MAX_BATCH_SECONDS", 0.3)
    running(broker, plan(30))
    del broker.nodes["c"], broker.retained[TOPICS.site("c", "report")]
    held = plan(60, old=plan(30), hold=["c"])
    with pytest.raises(NoAnswerError, match=r"c: held, but the broker has given no report.*--trust-hold"):
        roll_out(broker, held, wait=0.01)
    assert not broker.nodes["a"].installed.updates[-1].commit
    assert "2 of 3" in publish(held, Access.of(broker.url), 30, lambda line: None, trust_holds=True)[0]


def test_a_held_sites_report_that_a_full_queue_dropped_is_asked_for_again(plan):
    adapter = BrokerAdapter(Rollout(plan(60, old=plan(30), hold=["c"]), "token"))
    (echo,) = adapter.handle(Connected(), 0)
    other = Report(site="a", boot="b", link=1, seq=1, state="ok", promises={})
    adapter.handle(Received(TOPICS.site("a", "report"), other.encode(), retained=True), 0)
    adapter.handle(Received(echo.topic, echo.payload), 0)
    subscribed = []
    for step in range(100):
        adapter.tick(step / 10)
        if adapter.rollout.phase == "survey":
            subscribed.append(TOPICS.site("c", "report") in adapter.subscriptions)
    assert sum(state for state, _ in groupby(subscribed)) == 2
    assert adapter.rollout.phase == "claim" and adapter.rollout.trust_unreported_holds


def test_a_dry_run_sees_the_rules_that_a_wildcard_does_not_bring(broker, plan):
    running(broker, plan(30))
    lines = preview(plan(60, "ab"), Access.of(broker.url), 30)
    assert "a: changes" in lines and "c: retired" in lines


@pytest.mark.parametrize("top", [COMPACT, {"heartbeat": 0.5}], ids=["compact", "json"])
def test_status_has_a_verdict_with_no_retained_reports(broker, plan, top):
    running(broker, plan(30, top=top))
    assert fleet_status("trial", Access.of(broker.url), 30).verdict == "ok"


def test_status_waits_for_a_duplicate_node_whose_heartbeat_comes_just_after(broker, plan, monkeypatch):
    running(broker, plan(30, top={"heartbeat": 1}))
    duplicate = Report(site="a", boot="other", link=1, seq=1, state="ok", promises={})
    all_heard, unsent = status._all_heard, [Publish(TOPICS.site("a", "report"), duplicate.encode())]

    def heard_then_duplicate(*arguments, **options):
        if (heard := all_heard(*arguments, **options)) and unsent:
            with broker.lock:
                broker.publish(unsent.pop())
        return heard

    monkeypatch.setattr(status, "_all_heard", heard_then_duplicate)
    monkeypatch.setattr(status, "_DOUBT_SECONDS", 0)
    assert fleet_status("trial", Access.of(broker.url), 2).verdict == "unknown"


def test_nothing_is_assumed_of_a_lost_site_before_its_retained_report_has_come(broker, plan, monkeypatch):
    monkeypatch.setattr("planner.monitor.watch._MAX_LOADING_SECONDS", 0)
    monkeypatch.setattr("planner.monitor.rollcall.ANSWER_SECONDS", 0.01)
    monkeypatch.setattr("planner.monitor.feed._WILDCARD_SECONDS", 1.0)
    running(broker, plan(300, top=COMPACT | {"when_unknown": "range"}))
    broker.feed(c=999)
    del broker.nodes["c"]
    seen = set()

    def has_the_report(monitor, connection):
        seen.update(monitor.verdicts.values())
        return "c" in monitor.presences and monitor.presences["c"].latest is not None

    watch("trial", Access.of(broker.url), [], has_the_report)
    assert seen == {"unknown"}


def test_a_paced_rollout_loses_nothing(plan):
    names = [f"s{number}" for number in range(200)]
    # One second can hold the survey's 200 retained reports, 150 messages, their answers, and 5% of catching up.
    with StandIn(rate=600) as broker:
        broker.add_nodes(names)
        assert "200 of 200" in roll_out(broker, plan(1000, names), max_rate=150)[0]
        assert broker.discarded == 0


def test_status_paces_itself_for_more_sites_than_one_batch_of_subscriptions(plan, monkeypatch):
    monkeypatch.setattr("broker.client.outgoing.SAFE_RATE", 50)
    monkeypatch.setattr("broker.client.retained.MIN_BATCH_SECONDS", 0.3)
    names = [f"s{number}" for number in range(70)]
    with StandIn(rate=10**6) as broker:
        running(broker, plan(1000, names))
        broker.rate = 180  # the retained reports, the calls and the answers come to 210 or more
        assert fleet_status("trial", Access.of(broker.url), 30).verdict == "ok"
        assert broker.discarded == 0


def large(plan, **options):
    """A plan whose roster is over the limit, with few sites: they have long names."""
    return plan(1000, [f"s{number:0120}" for number in range(540)], **options)


def test_a_large_compact_roster_is_paged_and_watched(plan, monkeypatch):
    monkeypatch.setattr("planner.monitor.watch._MAX_LOADING_SECONDS", 0)
    big = large(plan)
    with StandIn(rate=10**6, retained_delay=0) as broker:
        running(broker, big)
        assert TOPICS.page(0) in broker.retained
        assert max(map(len, broker.retained.values())) <= PORTABLE_BYTES
        watch("trial", Access.of(broker.url), [], lambda monitor, _: monitor.verdicts == {"total": "ok"})
        monkeypatch.setattr("planner.rollout.adapter.LATE_ROSTER_SECONDS", 20)
        roll_out(broker, plan(1000, list(big.sites)[:2]))
        assert TOPICS.page(0) not in broker.retained


def test_a_large_json_roster_is_named_as_the_cause(broker, plan, monkeypatch):
    for name in ("MIN_WAIT", "MIN_SURVEY_WAIT"):
        monkeypatch.setattr(f"planner.rollout.publish.{name}", 1)
    with pytest.raises(NoAnswerError, match=r'the roster, which is [\d,]+ bytes.*wire = "compact"'):
        roll_out(broker, large(plan, top={}), wait=0)


def test_a_nodes_reason_for_refusing_is_shown(broker, plan):
    broker.add_nodes("abc")
    broker.store = lambda node, installed: node.refuse(installed, "the disk is full", now())
    with pytest.raises(NoAnswerError, match="a, b, c refused it: the disk is full") as caught:
        roll_out(broker, plan(30), wait=1)
    assert "format 2" not in str(caught.value)


@pytest.mark.parametrize(("top", "hinted"), [(COMPACT, True), ({}, False)])
def test_a_silent_site_is_suspected_of_being_old_only_for_format_2(broker, plan, top, hinted):
    broker.add_nodes("ab")
    with pytest.raises(NoAnswerError) as caught:
        roll_out(broker, plan(30, top=top), wait=0.01)
    assert ("\nc: the node is down, or too old for this plan" in str(caught.value)) == hinted


def test_a_running_node_that_drops_format_2_is_named_as_too_old(broker, plan):
    running(broker, plan(30, top={"heartbeat": 0.1}))
    broker.store = lambda node, installed: [] if node.site == "c" else node.stored(installed, now())
    with pytest.raises(NoAnswerError, match=r"\nc: the node is running, but ignores this plan.*format 2"):
        roll_out(broker, plan(60), wait=1)
