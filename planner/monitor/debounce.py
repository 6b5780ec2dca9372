"""Decides which changes to notify under `--for`. No I/O or clock.

`SubjectDebouncer` serves anything that can go wrong and recover. Its invariants:
1. A notification gives the subject's condition at that moment.
2. A worse condition is notified once it adds up to `hold` seconds. Only `hold` unbroken seconds without it
   reset the count, so flapping cannot hide a problem.
3. A better condition is notified after `hold` unbroken seconds, and `FINE` only when it has itself lasted that long.

`Debouncer` applies that to constraints, and adds:
4. Only `ok` is a recovery. Until then, a notification carries the alarm that is still `unresolved`: one that
   was notified, or one that `unknown` cut short.
5. A constraint's first `unknown` is ignored if it ends within the grace period.
6. A removal is notified at once.
7. With `confirm` set, an undecided verdict must also last `CONFIRM_SECONDS`.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import takewhile
from typing import Generic, TypeVar

from planner.monitor.events import Change
from planner.monitor.ledger import Verdict

CONFIRM_SECONDS = 3.0  # several rounds of asks on a slow link, which usually settle the verdict
S = TypeVar("S", bound=Hashable)


class Severity(IntEnum):
    """How bad a subject's condition is."""

    FINE = 0
    DOUBTFUL = 1
    UNSEEN = 2
    UNSEEN_AND_LAST_BROKEN = 3
    BROKEN = 4


SEVERITIES: dict[Verdict, Severity] = {
    "ok": Severity.FINE,
    "at_risk": Severity.DOUBTFUL,
    "unknown": Severity.UNSEEN,
    "violated": Severity.BROKEN,
}


@dataclass(frozen=True, slots=True)
class Condition(Generic[S]):
    """A subject's severity, and when that began."""

    subject: S
    severity: Severity
    since: float


@dataclass(slots=True)
class _Track(Generic[S]):
    latest: Condition[S]
    counted_from: float  # when `latest` began, or was last notified
    not_before: float = -math.inf
    notified: Severity | None = None
    worse_for: float = 0.0  # seconds spent worse than `notified`, before `counted_from`
    worse_until: float = -math.inf
    better_since: float = math.inf

    def worsening(self, severity: Severity) -> int:
        """Above 0 if it is worse than what was notified, and below 0 if better."""
        return severity - (self.notified or Severity.FINE)


class SubjectDebouncer(Generic[S]):
    """Call `update` as subjects change and `tick` as time passes. Both return the conditions to notify.

    `hold` is in seconds. A subject's first condition is notified too, even if it is `FINE`.
    """

    def __init__(self, hold: float) -> None:
        self._hold = hold
        self._starting: dict[S, _Track[S]] = {}  # oldest first
        self._tracks: dict[S, _Track[S]] = {}
        self._due: dict[S, float] = {}
        self._soonest = math.inf

    @property
    def starting(self) -> bool:
        """Whether some first condition is still in its grace period."""
        return bool(self._starting)

    def latest(self, subject: S) -> Severity | None:
        """The last severity given for a subject, whether or not it was notified."""
        track = self._tracks.get(subject) or self._starting.get(subject)
        return None if track is None else track.latest.severity

    def update(
        self, subject: S, severity: Severity, now: float, *, grace: bool = False, min_seconds: float = 0.0
    ) -> list[Condition[S]]:
        """Take a new condition, which must last `min_seconds` too. With `grace`, a first one may be ignored."""
        due, condition = self.take_if_due(subject, now), Condition(subject, severity, now)
        self._starting.pop(subject, None)
        if (track := self._tracks.get(subject)) is not None:
            self._move(track, condition)
        elif grace:
            self._starting[subject] = _Track(condition, now, not_before=now + min_seconds)
            return []
        else:
            track = self._tracks[subject] = _Track(condition, now)
        track.not_before = now + min_seconds
        self._schedule(track)
        return due + self.take_if_due(subject, now)

    def forget(self, subject: S) -> None:
        """Drop a subject, and anything about it that was being held."""
        for table in self._starting, self._tracks, self._due:
            table.pop(subject, None)

    def tick(self, now: float, grace: float = 0.0) -> list[Condition[S]]:
        """Let time pass. `grace` is the length of the grace period, in seconds."""
        for track in list(takewhile(lambda t: now >= t.counted_from + grace, self._starting.values())):
            self._tracks[track.latest.subject] = self._starting.pop(track.latest.subject)
            self._schedule(track)
        if now < self._soonest:
            return []
        subjects = [subject for subject, due in self._due.items() if now >= due]
        conditions = [condition for subject in subjects for condition in self.take_if_due(subject, now)]
        self._soonest = min(self._due.values(), default=math.inf)
        return conditions

    def take_if_due(self, subject: S, now: float) -> list[Condition[S]]:
        """One subject's condition, if it is time to notify it."""
        if now < self._due.get(subject, math.inf):
            return []
        del self._due[subject]
        latest = self._tracks[subject].latest
        self._tracks[subject] = _Track(latest, now, notified=latest.severity)
        return [latest]

    def _move(self, track: _Track[S], condition: Condition[S]) -> None:
        now = condition.since
        if track.worsening(track.latest.severity) > 0:
            track.worse_for += now - track.counted_from
            track.worse_until = now
        elif now - track.worse_until >= self._hold:
            track.worse_for = 0.0
        track.better_since = (
            min(track.better_since, now) if track.worsening(condition.severity) < 0 else math.inf
        )
        track.latest, track.counted_from = condition, now

    def _schedule(self, track: _Track[S]) -> None:
        subject, severity = track.latest.subject, track.latest.severity
        if severity == track.notified:
            self._due.pop(subject, None)
            return
        if track.worsening(severity) > 0:
            start = track.counted_from - track.worse_for
        else:
            start = track.counted_from if severity == Severity.FINE else track.better_since
        self._due[subject] = max(start + self._hold, track.not_before)
        self._soonest = min(self._soonest, self._due[subject])


class Debouncer:
    """Call `on_change` for each change of a verdict and `tick` as time passes. Both return the changes to notify.

    `hold` is in seconds. `alarms` gives the constraints that an earlier run left `violated` or `at_risk`.
    `notified` holds each constraint's last notified change. The first has no `previous`, and may be `ok`.
    """

    def __init__(self, hold: float, alarms: Mapping[str, Verdict] | None = None) -> None:
        self.notified: dict[str, Change] = {}
        self.confirm = False  # set it while the plan is one made with `--confirm`
        self._subjects = SubjectDebouncer[str](hold)
        self._alarms = dict(alarms or {})
        self._latest: dict[str, Change] = {}

    @property
    def starting(self) -> bool:
        """Whether some first `unknown` is still in its grace period."""
        return self._subjects.starting

    def on_change(self, change: Change, now: float) -> list[Change]:
        """Take a change of verdict at the time `now`, in seconds."""
        name = change.constraint
        due = self._notify(self._subjects.take_if_due(name, now))
        if change.removed:
            self._subjects.forget(name)
            for table in self._latest, self._alarms:
                table.pop(name, None)
            last = self.notified.pop(name, None)
            return [*due, replace(change, previous=None if last is None else last.verdict)]
        change = self._latest[name] = self._with_unresolved(change)
        severity, unknown = SEVERITIES[change.verdict], change.verdict == "unknown"
        if unknown and change.unresolved == "violated":
            severity = Severity.UNSEEN_AND_LAST_BROKEN
        wait = CONFIRM_SECONDS if self.confirm and change.undecided else 0.0
        return due + self._notify(self._subjects.update(name, severity, now, grace=unknown, min_seconds=wait))

    def tick(self, now: float, grace: float) -> list[Change]:
        """Let time pass. `grace` is how many seconds live sites may need to report for the first time."""
        return self._notify(self._subjects.tick(now, grace))

    def _with_unresolved(self, change: Change) -> Change:
        if change.verdict in ("ok", "violated"):
            return change
        alarms = {self._alarms.get(change.constraint)}
        if change.verdict == "unknown" and (before := self._latest.get(change.constraint)) is not None:
            alarms.add(before.alarm)
        if "violated" in alarms:
            return replace(change, unresolved="violated")
        if "at_risk" in alarms and change.verdict == "unknown":
            return replace(change, unresolved="at_risk")
        return change

    def _notify(self, conditions: list[Condition[str]]) -> list[Change]:
        for name in (condition.subject for condition in conditions):
            latest, last = self._latest[name], self.notified.get(name)
            if latest.alarm is None:
                self._alarms.pop(name, None)
            else:
                self._alarms[name] = latest.alarm
            self.notified[name] = replace(latest, previous=None if last is None else last.verdict)
        return [self.notified[condition.subject] for condition in conditions]
