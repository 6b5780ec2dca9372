"""Seeded schedules of faults against the real state machines, and proof that they catch each missing rule."""

import math
from collections import Counter

import pytest

from planner.monitor.attendance import Attendance
from planner.monitor.evidence import Evidence
from planner.monitor.ledger import ConstraintSum
from planner.monitor.monitor import Monitor
from planner.monitor.presence import Presence
from planner.rollout.rollout import Rollout
from sitecheck.core.budget import Budget
from sitecheck.core.checker import Checker
from sitecheck.core.counter import Increase
from sitecheck.core.inputs import SensorInput
from sitecheck.core.sensors import Sensors
from sitecheck.core.tracker import KNOWN, Promise, Tracker
from sitecheck.protocol.compact import Update
from sitecheck.sources.freshness import Freshness
from tests.fleet.plans import FAMILIES, WIRES
from tests.fleet.schedule import Schedule, run, seeds


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fleet_stays_safe_and_the_verdicts_true(family, wire):
    counts = sum(map(run, seeds(family, 40, wire)), Counter())
    assert counts["commits"] > 5, "the faults let too few rollouts commit"
    assert counts["ok checked"] > 200
    assert counts["recoveries"]
    assert family != "lending" or counts["asks"] > 40


@pytest.mark.parametrize("seed", [4871, 6082])
def test_a_lost_ask_is_repeated_though_its_site_has_reported_since(seed):
    counts = run(seed)
    assert counts["recoveries"] and counts["promises checked"]


@pytest.mark.parametrize(
    "seed", [15524, 97452], ids=["a rise within a glitch", "a falling counter in a new block"]
)
def test_schedules_that_show_a_rare_fault_in_a_counter(seed):
    assert run(seed)["promises checked"]


def test_the_faults_deliver_messages_stale_enough_to_be_refused():
    assert any(run(seed)["refused"] for seed in seeds("moving", 180)[80:])  # the first 80 have none


class NoPrepare(Rollout):
    def _begin_prepare(self):
        self._begin_commit()


class TrustsEveryHold(Rollout):
    def _has_our_rules(self, site):
        return site in self.plan.held or super()._has_our_rules(site)


@pytest.mark.parametrize(("broken", "family"), [(NoPrepare, "moving"), (TrustsEveryHold, "holding")])
def test_the_simulation_catches_a_weakened_rollout(broken, family):
    with pytest.raises(AssertionError, match="unsafe mix"):
        for seed in seeds(family, 100):
            Schedule(seed, broken).run()


def add_up_faulty_readings(patch):
    init = SensorInput.__init__

    def unbounded(self, *args, **options):
        init(self, *args, **options)
        self.low, self.high = -1e300, 1e300

    patch(SensorInput, "__init__", unbounded)
    patch(Evidence, "promise", lambda self, report, member: _known(report, member))


def _known(report, member):
    return Promise(KNOWN, report.promises[member.part]) if member.part in report.promises else None


def take_late_samples(patch):
    patch(Freshness, "_is_late", lambda self, timestamp: False)


def refresh_on_a_repeated_timestamp(patch):
    patch(Freshness, "_is_repeat", lambda self, timestamp: False)


def believe_outdated_settings(patch):
    patch(Evidence, "_has_settings", lambda self, report, member: True)


def overlook_a_lost_update(patch):
    patch(Update, "follows", lambda self, report: report.table is not None and report.table.tag == self.tag)


def count_a_grant_when_it_is_sent(patch):
    asks = Monitor.asks

    def hasty(self, now):
        messages = asks(self, now)
        for message in messages:
            site, _ = self.topics.split(message.topic)
            for tally, member in self.ledger.memberships(site):
                if (promise := tally.promises.get(site)) and promise.quality is KNOWN:
                    low, high = promise.interval
                    tally.enter(site, member, Promise(KNOWN, (low, low + 0.4 * (high - low))))
                    self._moved[tally] = None
        return messages

    patch(Monitor, "asks", hasty)


def use_a_grant_without_reporting_it(patch):
    """The monitor that granted it would know, but the other one does not."""
    record = Checker._record

    def silent(self, tracker: Tracker, *before):
        urgent = record(self, tracker, *before)
        if tracker._loan is not None and tracker._loan.step:
            self._promises_changed = urgent = False
        return urgent

    patch(Checker, "_record", silent)


def believe_a_run_that_was_replaced(patch):
    def sole_survivor(self, now):
        alive = [run for run in self._runs if now < run.alive_until]
        return alive[0].report if len(alive) == 1 and alive[0].proven and not alive[0].is_behind else None

    patch(Presence, "_hear", lambda self, run, seq, now: setattr(self, "_last", run))
    patch(Presence, "believed", sole_survivor)


def forget_a_disproved_range_at_a_restart(patch):
    patch(Sensors, "doubt", lambda self, names: None)


def forget_a_fault_at_the_next_good_reading(patch):
    take = Sensors._take_number

    def forgetful(self, sensor, value):
        take(self, sensor, value)
        sensor.disproved_until = sensor.disproved_until if sensor.disproved else -math.inf

    patch(Sensors, "_take_number", forgetful)


def date_a_backlog_at_the_resume(patch):
    patch(Sensors, "pause", lambda self, since, now: None)


def trust_any_clock(patch):
    patch(Monitor, "_skew", lambda self, record: 0.0)


def rest_violated_on_an_old_block(patch):
    patch(ConstraintSum, "is_outdated", lambda self, sent: False)


def never_take_a_rise_back(patch):
    patch(Increase, "_take_back", lambda self, least, new, step: (least, self._read_at))


def take_silence_for_no_rise(patch):
    patch("sitecheck.core.counter.JITTER", math.inf)
    patch("sitecheck.core.counter.MIN_TICKS_PER_WINDOW", 0.1)


def take_every_fall_for_jitter(patch):
    patch("sitecheck.core.counter.MAX_LOWS", math.inf)


def believe_any_retained_value(patch):
    patch(Freshness, "last_known", property(lambda self: None, lambda self, value: None), raising=False)


def never_call_a_site_in_the_json_form(patch):
    patch(Attendance, "_may_call", lambda self, record, urgent: self._roster.compact)


def never_ask_again_after_a_slow_report(patch):
    patch(Monitor, "_wants_report", lambda self, record, report, tally: False)


def spend_without_limit(patch):
    patch(Budget, "spend", lambda self: None)


WRONG = "wrong ok|wrongly violated|broken promise"
STUCK = "no right verdict|monitors disagree"
# Few schedules show these faults. To keep the suite quick, the search skips this many that do not.
SKIPPED = {
    believe_a_run_that_was_replaced: 110,
    forget_a_disproved_range_at_a_restart: 100,
    date_a_backlog_at_the_resume: 75,
    rest_violated_on_an_old_block: 203,
    take_every_fall_for_jitter: 117,
    never_ask_again_after_a_slow_report: 350,
}


@pytest.mark.parametrize(
    ("weaken", "family", "wire", "failure"),
    [
        (add_up_faulty_readings, "settings", "json", WRONG),
        (take_late_samples, "lending", "json", WRONG),
        (refresh_on_a_repeated_timestamp, "settings", "json", WRONG),
        (believe_outdated_settings, "settings", "json", WRONG),
        (overlook_a_lost_update, "lending", "compact", WRONG),
        (count_a_grant_when_it_is_sent, "lending", "json", WRONG),
        (use_a_grant_without_reporting_it, "lending", "compact", WRONG),
        (believe_a_run_that_was_replaced, "holding", "compact", f"{WRONG}|{STUCK}"),
        (forget_a_disproved_range_at_a_restart, "settings", "compact", WRONG),
        (forget_a_fault_at_the_next_good_reading, "means", "json", WRONG),
        (date_a_backlog_at_the_resume, "means", "json", WRONG),
        (trust_any_clock, "means", "compact", WRONG),
        (rest_violated_on_an_old_block, "means", "compact", WRONG),
        (never_take_a_rise_back, "counters", "json", WRONG),
        (take_silence_for_no_rise, "counters", "compact", WRONG),
        (take_every_fall_for_jitter, "counters", "json", WRONG),
        (believe_any_retained_value, "tariffs", "json", WRONG),
        (never_call_a_site_in_the_json_form, "moving", "json", STUCK),
        (never_ask_again_after_a_slow_report, "means", "compact", STUCK),
        (spend_without_limit, "lending", "compact", "cost"),
    ],
)
def test_the_simulation_fails_when_a_rule_is_removed(monkeypatch, weaken, family, wire, failure):
    weaken(monkeypatch.setattr)
    skipped = SKIPPED.get(weaken, 0)
    with pytest.raises(AssertionError, match=failure):
        for seed in seeds(family, skipped + 400, wire)[skipped:]:
            run(seed)
