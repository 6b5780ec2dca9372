"""Decides what to notify, from the watch's events and the time. No I/O or clock.

Each subject (a constraint, an assumed site, the learned constraints, the monitor itself) is debounced, and yields
a notification when it has a problem and when it recovers. A recovery is passed on only if a problem was notified,
in this run or an earlier one, so a new watch of a healthy fleet says nothing.

A muted problem is held back, and notified if it still stands when nothing mutes it any more. The recovery of a
problem that was notified is never held back: whoever was paged would go on being paged.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from planner.alerts.assumed import AssumedAlerts
from planner.alerts.learned import LearnedAlerts
from planner.alerts.notification import (
    INCIDENT,
    LEARNED_UNKNOWN,
    MONITOR,
    AlertState,
    Body,
    Notification,
    Subject,
)
from planner.monitor.debounce import CONFIRM_SECONDS, Debouncer, Severity, SubjectDebouncer
from planner.monitor.events import Change, Notice, PastViolation, WatchEvent, readable_time, stamp
from planner.monitor.ledger import Verdict
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.mutes import WHOLE_FLEET
from planner.monitor.presence import loss_timeout
from planner.monitor.view import why_blind
from sitecheck.protocol.messages import HEARTBEAT

MAX_GRACE = 120.0  # with an hour's heartbeat, a watch that is blind from its start must still say so soon
# Between the checks that cost the whole fleet: the longest heartbeat, and what is muted.
_SURVEY_SECONDS = 1.0


class AlertPolicy:
    """`hold` is `--for`, in seconds. `earlier` has the problems that an earlier run left open, by subject.

    `earlier` is None if they cannot be known. Then each constraint's first `ok` is notified, in case it is a recovery.
    """

    def __init__(self, hold: float, earlier: Mapping[Subject, Body] | None, memory: WatchMemory) -> None:
        self._memory, self._began = memory, stamp(memory.wall)
        self._forgetful = earlier is None
        self._problems = dict(earlier or {})  # as notified
        self._standing: dict[Subject, Notification] = {}  # as debounced, whether or not they were notified
        self._muted: set[Subject] = set()  # those of `_standing` to notify when their mute ends
        self._asking_since: dict[Subject, float] = {}  # those of `_muted` that wait only for answers
        self._muted_twins: dict[str, Notice] = {}
        self._judged: set[Subject] = set()
        self._existing: set[Subject] = set()  # the constraints that have alerts of their own
        self._due: list[Change | PastViolation | Notice] = []
        self._ready: list[Notification] = []
        alarms = {s.name: alarm for s in self._earlier("constraint") if (alarm := _alarm(self._problems[s]))}
        self._verdicts, self._blindness = Debouncer(hold, alarms), SubjectDebouncer[Subject](hold)
        self._learned = LearnedAlerts(hold, inherited=INCIDENT in self._problems)
        self._assumed = AssumedAlerts(hold, (subject.name for subject in self._earlier("site")), memory)
        self._grace, self._survey_at, self._mutes_version = loss_timeout(HEARTBEAT), 0.0, 0
        self._complete = False
        self._monitor: Monitor | None = None  # as of the last tick
        self.version = 0  # rises whenever `state` would differ

    def on_event(self, event: WatchEvent, now: float) -> None:
        """Take an event. The sites that are assumed are read from the monitor at each tick, and not from events."""
        if isinstance(event, PastViolation | Notice):
            self._due.append(event)
        elif isinstance(event, Change):
            subject = Subject.of("constraint", event.constraint)
            if not self._muted.isdisjoint((subject, INCIDENT, LEARNED_UNKNOWN)):
                self._survey_at = now
            if event.learned:
                self._learned.on_change(event, now)
                return
            if event.removed:
                self._existing.discard(subject)
            else:
                self._existing.add(subject)
            self._due += self._verdicts.on_change(event, now)

    def tick(self, monitor: Monitor, now: float) -> list[Notification]:
        """Every notification that has become due since the last tick."""
        self._monitor, roster = monitor, monitor.ledger.roster
        self._verdicts.confirm = roster.confirm
        if survey := now >= self._survey_at:
            self._survey_at = now + _SURVEY_SECONDS
            if self._verdicts.starting or self._blindness.starting or self._learned.starting:
                self._grace = min(monitor.longest_timeout(), MAX_GRACE)
        self._due += self._verdicts.tick(now, self._grace)
        self._add_due(monitor)
        if survey or self._mutes_version != self._memory.mutes.version:
            self._review_mutes(monitor, now)
        undecided = self._assumed.count
        for notification in (
            *self._learned.tick(now, self._grace, roster.complete, confirm=roster.confirm),
            *self._assumed.tick(monitor, now),
            *self._of_monitor(why_blind(monitor.online, roster), now),
        ):
            self._add(monitor, notification)
        if undecided != self._assumed.count or roster.complete != self._complete:
            self.version += 1
        if roster.complete and not self._complete:
            for subject in self._earlier("constraint"):
                if subject not in self._existing:  # removed while no watch ran
                    self._add(monitor, self._of_removal(subject))
        self._complete = roster.complete
        return self._take()

    def close(self) -> list[Notification]:
        """The last notifications, when the watch stops."""
        if self._monitor is not None:
            self._add_due(self._monitor)
            for notification in self._learned.flush(math.inf):
                self._add(self._monitor, notification)
        return self._take()

    def state(self) -> AlertState:
        """A copy of what has been notified."""
        sites = [*(Subject.of("site", site) for site in self._assumed.undecided), *self._earlier("site")]
        existing = {MONITOR, INCIDENT, LEARNED_UNKNOWN, *self._existing, *sites}
        problems = {subject: body for subject, body in self._problems.items() if subject in self._judged}
        return AlertState(
            problems, frozenset(self._judged), existing if self._complete else None, self._began
        )

    def _take(self) -> list[Notification]:
        ready, self._ready = self._ready, []
        return ready

    def _earlier(self, kind: str) -> list[Subject]:
        return [subject for subject in self._problems if subject.kind == kind]

    def _add_due(self, monitor: Monitor) -> None:
        due, self._due = self._due, []
        for event in due:
            if not isinstance(event, Change):
                self._add_one_off(event)
            elif event.removed:
                self._add(monitor, self._of_removal(Subject.of("constraint", event.constraint)))
            else:
                self._add(monitor, self._of_verdict(monitor, event), event)

    def _add_one_off(self, event: PastViolation | Notice) -> None:
        """A site's mute does not apply: what it did while cut off may have been a real violation."""
        mutes = self._memory.mutes
        rules = event.episode.broken if isinstance(event, PastViolation) else ()
        if WHOLE_FLEET not in mutes.running and not (rules and all(mutes.of("constraint", r) for r in rules)):
            self._ready.append(Notification(None, event.to_json() | {"text": str(event)}))
        elif isinstance(event, Notice) and event.event == "twins":  # the only one that can go on
            self._muted_twins[event.site] = event

    def _add(self, monitor: Monitor, notification: Notification, change: Change | None = None) -> None:
        """Take a subject's debounced state, and notify it unless it is muted or is no news."""
        subject, body, problem = notification
        assert subject is not None
        self.version += 1
        self._muted.discard(subject)
        first, earlier = subject not in self._judged, self._problems.get(subject)
        if problem:
            self._standing[subject] = notification
            if self._is_muted(monitor, subject, change):
                self._muted.add(subject)
                return
            if (
                first
                and change is None
                and earlier
                and earlier["event"] == body["event"]
                and "since" in earlier
            ):
                body = body | {"since": str(earlier["since"])}
            if "since" in body:
                body = body | {"text": f"{body['text']}, since {readable_time(body['since'])}"}
            self._problems[subject] = body
            news = True
        else:
            self._standing.pop(subject, None)
            news = self._problems.pop(subject, None) is not None
            if subject.kind == "constraint" and not self._memory.mutes.of("constraint", subject.name):
                news = news or body["event"] == "removed" or (first and self._forgetful)
        self._judged.add(subject)
        if news:
            self._ready.append(Notification(subject, body, problem))

    def _is_muted(self, monitor: Monitor, subject: Subject, change: Change | None) -> bool:
        memory, mutes = self._memory, self._memory.mutes
        if not mutes.running or WHOLE_FLEET in mutes.running:
            return bool(mutes.running)
        if change is not None:
            # A site that is lost in an overload must not hide it, unless that has been notified already.
            untold = change.unresolved not in (None, _alarm(self._problems.get(subject, {})))
            return bool(mutes.of("constraint", subject.name) if untold else memory.mute_of(monitor, change))
        if subject == INCIDENT:
            names = {*self._standing[subject].body["constraints"], *self._learned.broken}
            return all(mutes.of("constraint", name) for name in names)
        if subject == LEARNED_UNKNOWN:
            return all(memory.mute_of(monitor, change) for change in self._learned.unknown.values())
        return subject.kind == "site" and mutes.of("site", subject.name) is not None

    def _review_mutes(self, monitor: Monitor, now: float) -> None:
        """Notify what is no longer muted. A site's mute can stop covering a verdict that has not changed."""
        mutes = self._memory.mutes
        changed, self._mutes_version = self._mutes_version != mutes.version, mutes.version
        if WHOLE_FLEET in mutes.running and not changed:
            return
        asking, self._asking_since = self._asking_since, {}
        for subject in sorted(self._standing if changed else self._muted):
            change = self._verdicts.notified.get(subject.name) if subject.kind == "constraint" else None
            if self._is_muted(monitor, subject, change):
                self._muted.add(subject)
            elif subject in self._muted and change is None:
                self._add(monitor, self._standing[subject])
            elif subject in self._muted and change and monitor.verdicts.get(subject.name) == change.verdict:
                # A site that returns can leave it undecided while it is asked, with no change to debounce.
                since, tally = asking.get(subject, now), monitor.ledger.tallies[subject.name]
                if (
                    self._verdicts.confirm
                    and monitor.describe(tally).undecided
                    and now < since + CONFIRM_SECONDS
                ):
                    self._asking_since[subject] = since
                else:
                    self._add(monitor, self._of_verdict(monitor, change), change)
        twins, self._muted_twins = self._muted_twins, {}
        for site, notice in twins.items():
            if WHOLE_FLEET in mutes.running or monitor.trusted(site, now) is None:
                self._add_one_off(notice)

    def _of_verdict(self, monitor: Monitor, change: Change) -> Notification:
        subject, problem = Subject.of("constraint", change.constraint), change.verdict != "ok"
        tally = monitor.ledger.tallies.get(change.constraint)
        if tally is not None and tally.verdict == change.verdict:
            # Its interval and its sites may have changed while it was held, if only until this tick.
            current = self._memory.annotate(monitor, monitor.describe(tally))
            change = replace(current, since=change.since, unresolved=change.unresolved)
        previous = self._problems.get(subject, {}).get("verdict", "ok" if subject in self._judged else None)
        if problem and subject not in self._judged:
            previous = None
        body = replace(change, previous=previous, muted_until=None).to_json()
        return Notification(subject, {"event": "verdict"} | body | {"text": str(change)}, problem)

    def _of_removal(self, subject: Subject) -> Notification:
        previous = self._problems.get(subject, {}).get("verdict", "ok" if subject in self._judged else None)
        body = {"event": "removed", "constraint": subject.name, "previous": previous}
        return Notification(subject, body | {"text": f"{subject.name}: no longer in the plan"})

    def _of_monitor(self, why: str, now: float) -> Iterable[Notification]:
        """A monitor with no broker or plan may know of no constraint, and its silence would pass for `ok`."""
        severity, due = Severity.UNSEEN if why else Severity.FINE, []
        if severity != self._blindness.latest(MONITOR):
            due = self._blindness.update(MONITOR, severity, now, grace=bool(why))
        for condition in due + self._blindness.tick(now, self._grace):
            if condition.severity == Severity.FINE:
                text = "the monitor has its broker and plan again"
                yield Notification(MONITOR, {"event": "seeing", "text": text})
            else:
                since = stamp(self._memory.wall_at(condition.since))
                body = {
                    "event": "blind",
                    "since": since,
                    "text": why or "the monitor could not see the fleet",
                }
                yield Notification(MONITOR, body, problem=True)


def _alarm(body: Body) -> Verdict | None:
    verdicts = body.get("verdict"), body.get("unresolved")
    if "violated" in verdicts:
        return "violated"
    return "at_risk" if "at_risk" in verdicts else None
