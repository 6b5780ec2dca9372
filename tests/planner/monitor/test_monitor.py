"""The real monitor, joined to real nodes by the simulated broker."""

import json
import random
from dataclasses import replace

import pytest

from broker.common.errors import MessageError
from broker.common.events import Publish, Received
from planner.monitor.events import Change, Notice, PastViolation, SiteChange
from planner.monitor.ledger import Ledger
from planner.monitor.presence import loss_timeout
from planner.monitor.roster import Roster
from planner.monitor.view import view
from sitecheck.core.status import Status
from sitecheck.protocol.node import SETTLE_SECONDS
from sitecheck.protocol.outbox import KEEP_SECONDS, MAX_EPISODES
from tests.fleet.world import Site, Watcher
from tests.planner.monitor.fleets import emitted, verdicts

REPORT = "sitebounds/trial/sites/a/report"


def test_each_change_is_emitted_once_and_the_monitor_sends_nothing(world):
    for reading in (2, 12, 13, 90, 91, 1):
        world.feed("a", a=reading)
        world.run(12)
    assert verdicts(world.watcher) == ["at_risk", "violated", "ok"]
    assert emitted(world.watcher, Change)[1].sites == ("a",)
    assert not any(message.topic.endswith("ask") for message in world.log)


def test_a_violation_outranks_a_lost_site(world):
    world.sites["c"].disconnect()
    world.feed("a", a=90)
    assert verdicts(world.watcher) == ["unknown", "violated"]


def test_a_new_monitor_says_never_reported_only_after_a_site_has_had_time(world):
    world.clients.remove(world.sites["c"])
    del world.retained["sitebounds/trial/sites/c/report"]
    late = world.join(Watcher(world))
    world.run(1)
    assert late.machine.why_untrusted("c", world.now) == "has not reported yet"
    world.run(loss_timeout(10))
    assert late.machine.why_untrusted("c", world.now) == "has never reported"


def test_a_frozen_site_is_lost_within_the_stated_time(world):
    world.clients.remove(world.sites["c"])
    world.run(loss_timeout(10))
    assert verdicts(world.watcher) == ["unknown"]
    assert view(world.watcher.machine, world.now, 0).sites[0].detail == "is not reporting"


def test_a_dead_sites_retained_ok_is_not_believed_even_if_replayed(world):
    world.clients.remove(world.sites["a"])
    late = world.join(Watcher(world))
    world.run(11)
    world.route(Publish(REPORT, world.retained[REPORT]))
    world.run(1)
    assert verdicts(late) == ["unknown"]


def test_one_replayed_report_of_an_unseen_boot_is_not_believed(world):
    world.clients.remove(world.sites["a"])
    old = world.retained.pop(REPORT)
    late = world.join(Watcher(world))
    world.run(11)
    world.route(Publish(REPORT, old))
    world.run(1)
    assert verdicts(late) == ["unknown"]


def test_replaying_everything_changes_nothing(world, plan):
    world.sites["a"].crash()
    world.connect_all()
    world.feed("a", a=1)
    world.publish(plan(60))
    world.feed("a", a=90)
    disks, world.watcher.news = [site.disk for site in world.sites.values()], []
    for message in list(world.log):
        world.route(replace(message, retain=False))
        world.run(0)
    world.run(1)
    assert (world.watcher.news, world.watcher.verdicts) == ([], {"total": "violated"})
    assert [site.disk for site in world.sites.values()] == disks
    assert world.counts["refused"]


def test_a_mangled_message_is_refused_or_harmless(world):
    """Every value of every kind of message, swapped for junk: nothing but MessageError may come of it."""
    world.sites["a"].disconnect()
    for reading in (90, 1):
        world.feed("a", a=reading)
    world.connect_all()
    world.run(1)

    def mangled(value):
        yield from (None, -1, 1e308, 10**400, float("nan"), "\ud800\n", [], {}, [[]], True)
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            for junk in mangled(value[key]):
                copy = value.copy()
                copy[key] = junk
                yield copy

    refused = 0
    for topic, payload in {
        m.topic: m.payload for m in world.log if "/a/" in m.topic or "roster" in m.topic
    }.items():
        for junk in mangled(json.loads(payload)):
            for client in (Watcher(world), Site(world, "a")):
                try:
                    client.handle(Received(topic, json.dumps(junk).encode()))
                    world.now += 1
                    client.tick()
                except MessageError:
                    refused += 1
    assert refused > 500


@pytest.mark.parametrize("payload", [b"\xff", b"[" * 99999, b'{"format": 4}', b" " * 9_000_000])
def test_refused_messages_change_nothing(world, payload):
    for topic in (REPORT, "sitebounds/trial/sites/a/rules", "sitebounds/trial/roster"):
        world.route(Publish(topic, payload))
    world.run(1)
    assert (world.counts["refused"], world.watcher.news, world.sites["a"].machine.state) == (3, [], "ok")


def test_a_site_cannot_be_answered_for_by_anothers_report(world):
    with pytest.raises(MessageError, match="another site"):
        world.watcher.handle(Received(REPORT, world.retained["sitebounds/trial/sites/b/report"]))


def test_duplicate_nodes_are_named_and_not_believed_until_one_stops(world):
    duplicate = world.join(Site(world, "a"))
    duplicate.tick({"a": 1.0})
    world.run(30)
    (notice,) = emitted(world.watcher, Notice)
    assert duplicate.machine.boot in notice.text and world.sites["a"].machine.boot in notice.text
    assert verdicts(world.watcher) == ["unknown"]
    duplicate.disconnect()
    world.run(1)
    assert world.watcher.verdicts == {"total": "ok"}


def test_duplicate_nodes_that_evict_each_other_are_named_too(world):
    pair = [world.sites["a"], Site(world, "a")]
    world.clients.append(pair[1])
    pair[1].tick({"a": 1.0})
    for turn in range(8):
        pair[turn % 2].disconnect()
        pair[1 - turn % 2].connect()
        world.run(5)
        assert turn == 0 or world.watcher.verdicts == {"total": "unknown"}
    assert [notice.event for notice in emitted(world.watcher, Notice)] == ["twins"]


def test_a_new_monitor_does_not_believe_whichever_duplicate_has_the_connection(world):
    pair = [world.sites["a"], Site(world, "a")]
    world.clients.append(pair[1])
    pair[0].tick({"a": 90.0})
    pair[1].tick({"a": 1.0})
    for turn in range(5):
        pair[turn % 2].disconnect()
        pair[1 - turn % 2].connect()
        world.run(1)
    late = world.join(Watcher(world, secured=True))
    world.run(10)
    assert verdicts(late) == ["unknown"]
    assert "two nodes" in view(late.machine, world.now, 0).sites[0].detail
    world.run(SETTLE_SECONDS - 10)  # the other never came back
    assert verdicts(late) == ["unknown", "ok"]


def test_a_restart_is_not_a_duplicate(world):
    world.sites["a"].will = None  # the power went, and the broker has not noticed
    world.sites["a"].crash()
    world.connect_all()
    world.feed("a", a=1)
    world.run(20)
    assert (emitted(world.watcher, Notice), verdicts(world.watcher)) == ([], ["unknown", "ok"])


@pytest.mark.parametrize("count", [3, MAX_EPISODES + 5])
def test_violations_in_an_outage_come_once_and_in_order_through_a_reboot(world, count):
    site = world.sites["a"]
    site.disconnect()
    for _ in range(count):
        world.feed("a", a=90)
        world.feed("a", a=1)
    site.crash()
    for _ in range(2):
        world.restart_broker()
        world.connect_all()
        world.run(2)
    numbers = [news.episode.number for news in emitted(world.watcher, PastViolation)]
    assert numbers == list(range(1, count + 1))[-MAX_EPISODES:]
    assert [(n.event, n.count) for n in emitted(world.watcher, Notice)] == [("overflow", 5)] * (count > 3)
    world.run(KEEP_SECONDS + 20, step=10)
    assert "sitebounds/trial/sites/a/outbox" not in world.retained


def test_a_violation_sent_into_a_dead_link_is_not_lost(world):
    site = world.sites["a"]
    site.tick({"a": 90.0})
    site.tick({"a": 1.0})
    site.disconnect()
    site.connect()
    world.run(1)
    assert [type(news) for news in world.watcher.news if not isinstance(news, Change)] == [
        SiteChange,
        PastViolation,
        SiteChange,
    ]


def test_a_violation_seen_live_is_neither_stored_nor_shown_again(world):
    for reading in (90, 1):
        world.feed("a", a=reading)
    world.run(5)
    world.sites["a"].disconnect()
    world.connect_all()
    world.run(1)
    assert (emitted(world.watcher, PastViolation), world.sites["a"].backlog.episodes) == ([], ())


def test_what_a_cut_off_monitor_missed_is_counted(world):
    world.watcher.disconnect()
    for reading in (90, 1, 90, 1):
        world.feed("a", a=reading)
    world.watcher.connect()
    world.run(11)
    assert [(n.event, n.count) for n in emitted(world.watcher, Notice)] == [("missed", 2)]


def test_a_new_monitor_learns_the_roster_from_the_sites(world):
    world.restart_broker()
    world.clients.remove(world.watcher)
    world.clients.remove(world.sites["c"])
    world.connect_all()
    late = world.join(Watcher(world))
    world.run(11)
    assert verdicts(late) == ["unknown"]
    world.join(world.sites["c"])
    world.run(1)
    assert verdicts(late) == ["unknown", "ok"]


def test_a_monitor_follows_a_fleet_that_was_set_up_afresh(world, plan):
    world.publish(plan(40))
    world.restart_broker()
    for name, old in list(world.sites.items()):
        world.clients.remove(old)
        world.sites[name] = world.join(Site(world, name))
        world.feed(name, **{name: 5})
    world.watcher.connect()
    assert world.publish(plan(9)).revision.number == 1
    assert world.watcher.verdicts == {"total": "violated"}


def test_a_removed_constraint_gets_a_last_word(world, plan):
    world.publish(plan(more={"pair": "a + b <= 15"}))
    world.publish(plan())
    last = [change for change in emitted(world.watcher, Change) if change.constraint == "pair"][-1]
    assert (last.verdict, last.removed, world.watcher.verdicts) == ("unknown", True, {"total": "ok"})


def test_confirm_settles_at_risk_by_asking_the_widest_promise_first(world, plan):
    confirming = replace(plan(900, "abcd", {"pair": "a + b <= 20"}), confirm=True)
    world.publish(confirming)
    world.feed("a", a=15)
    assert world.watcher.verdicts["pair"] == "at_risk"
    world.run(20)
    assert world.watcher.verdicts["pair"] == "ok"
    assert sorted(m.topic.split("/")[3] for m in world.log if m.topic.endswith("/ask")) == ["b"]
    world.feed("b", b=6)  # within b's rule, but it promised better
    world.run(1)
    assert world.watcher.verdicts["pair"] == "violated"


def test_asks_are_rate_limited_and_time_out(world, plan):
    world.publish(plan(confirm=True))
    world.sites["b"].offer = lambda *message: None
    world.feed("a", a=25)
    world.run(9)
    assert world.watcher.verdicts == {"total": "at_risk"}
    assert sum(message.topic.endswith("/b/ask") for message in world.log) in (2, 3)


def test_sums_do_not_drift(plan):
    roster, chance = Roster.of(plan()), random.Random(0)
    ledger, parts = Ledger(roster), roster.constraints["total"].members
    for _ in range(5000):
        site, size = chance.choice("abc"), 10 ** chance.uniform(-20, 20)
        ledger.enter(site, Status("ok", {parts[site].part: (-size, size)}))
    for site in "abc":
        ledger.enter(site, Status("ok", {parts[site].part: (0.0, 10.0)}))
    assert (ledger.tallies["total"].known, ledger.tallies["total"].verdict) == ((0, 30), "ok")


def test_the_will_of_an_attempt_that_came_to_nothing_does_not_end_the_next(world):
    site = world.sites["a"]
    site.disconnect()
    world.route(site.machine.will())  # the broker took the connection, but its answer never came
    site.connect()
    world.run(1)
    assert verdicts(world.watcher) == ["unknown", "ok"]
    site.disconnect()
    world.run(0)
    assert world.watcher.verdicts == {"total": "unknown"}


def test_a_retired_site_takes_its_promises_back(world, plan):
    world.publish(plan(30, "ab"))
    world.sites["c"].offer = lambda *message: None  # it never hears that it is wanted again
    assert {site.site for site in view(world.watcher.machine, world.now, 0).sites} == set("abd")
    world.feed("c", c=90)
    world.publish(plan(30), seconds=1)
    assert world.watcher.verdicts == {"total": "unknown"}
