"""Turns the verdicts of all learned constraints into two alerts. No I/O or clock.

One fault breaks many learned constraints, and one lost site makes many unknown. So they are notified as one
incident, which names the sensors that they have in common, and as one count of those that are unknown.

An incident ends only when every constraint in it is `ok` or removed: `unknown` is no recovery.
"""

import math
from collections.abc import Iterable, Iterator

from broker.common.text import pluralize
from planner.alerts.notification import INCIDENT, LEARNED_UNKNOWN, Body, Notification, Subject
from planner.monitor.debounce import CONFIRM_SECONDS, SEVERITIES, Condition, Severity, SubjectDebouncer
from planner.monitor.events import Change, missing_bounds, stamp
from planner.monitor.ledger import Verdict
from planner.monitor.view import incident_of

GATHER_SECONDS = 1.0  # for the reports of other sites that saw the same fault
UPDATE_SECONDS = 60.0  # a fault that spreads would otherwise page for each sensor that it reaches
END_SECONDS = 2.0  # times are in whole seconds, and a receiver that sorts by them must get the end last
MAX_LISTED = 100  # constraints in a notification, which keeps it to a few kB


class LearnedAlerts:
    """Call `on_change` for each change of a learned constraint, then `tick`. `hold` is `--for`, in seconds.

    `inherited` says that an earlier run left an incident open.
    """

    def __init__(self, hold: float, *, inherited: bool = False) -> None:
        self._incident, self._visibility = SubjectDebouncer[Subject](hold), SubjectDebouncer[Subject](hold)
        self._inherited, self._confirm = inherited, False
        self._unjudged: dict[str, float] = {}  # those with no verdict yet, and since when; oldest first
        self.starting = False  # whether all that are unknown are new, and still in their grace period
        self.broken: dict[str, Change] = {}
        self.unknown: dict[str, Change] = {}
        self._recovered: set[str] = set()  # leave `broken` at the next tick, so that a brief break is named
        self._debounced: list[Condition[Subject]] = []
        self._open = self._ending = False
        self._worst: Verdict | None = None  # as last notified
        self._since: Body = {}
        self._named: set[str] = set()  # the suspects that this incident's notifications have named
        self._gathered: dict[str, Change] = {}  # for the next notification
        self._send_at, self._update_at, self._end_at = math.inf, 0.0, 0.0

    def on_change(self, change: Change, now: float) -> None:
        """Take a change of verdict."""
        name = change.constraint
        self._unjudged.pop(name, None)
        self.unknown.pop(name, None)
        if change.removed or change.verdict == "ok":
            self._recovered.add(name)
        elif change.verdict == "unknown":
            self.unknown[name] = change
            if change.previous is None:
                self._unjudged[name] = now
        else:
            severity = SEVERITIES[change.verdict]
            if self._incident.latest(INCIDENT) not in (severity, Severity.BROKEN):
                wait = CONFIRM_SECONDS if self._confirm and change.undecided else 0.0
                self._debounced += self._incident.update(INCIDENT, severity, now, min_seconds=wait)
            self._recovered.discard(name)
            self.broken[name] = change
            if self._open:
                self._gather({name: change}, now)

    def tick(self, now: float, grace: float, complete: bool, *, confirm: bool = False) -> list[Notification]:
        """What to notify. `grace` and `confirm` are as for a debouncer. `complete` is the roster's."""
        self._confirm = confirm
        return [*self._tick_incident(now, complete), *self._tick_unknown(now, grace, complete)]

    def _tick_incident(self, now: float, complete: bool) -> Iterator[Notification]:
        due, self._debounced = self._debounced + self._incident.tick(now), []
        self._apply(due, now)
        for name in self._recovered:
            self.broken.pop(name, None)
        self._recovered.clear()
        # An incident from before a restart may involve any constraint, so its end needs a verdict on them all.
        if complete and not self._unjudged:
            self._inherited, known = False, True
        else:
            known = not self._inherited and self._incident.latest(INCIDENT) is not None
        if known and not self.broken and self._incident.latest(INCIDENT) != Severity.FINE:
            self._apply(self._incident.update(INCIDENT, Severity.FINE, now), now)
        if now >= self._send_at:
            yield from self.flush(now)
        if self._ending and not self._gathered and now >= self._end_at:
            self._ending, self._worst, self._since, self._named, self._update_at = False, None, {}, set(), 0.0
            text = "the incident is over: no learned constraint is broken"
            yield Notification(INCIDENT, {"event": "incident_over", "text": text})

    def _apply(self, conditions: list[Condition[Subject]], now: float) -> None:
        for condition in conditions:
            self._open = condition.severity != Severity.FINE
            self._ending = not self._open
            if self._open:
                self._gather(self.broken, now)
            else:  # what is gathered need not wait for the next update
                self._send_at = min(self._send_at, now + GATHER_SECONDS)

    def _gather(self, changes: dict[str, Change], now: float) -> None:
        for name, change in changes.items():
            if name not in self._gathered or change.verdict == "violated":
                self._gathered[name] = change
        escalated = self._worst != "violated" and any(c.verdict == "violated" for c in changes.values())
        self._send_at = min(self._send_at, max(now + GATHER_SECONDS, 0.0 if escalated else self._update_at))

    def flush(self, now: float) -> Iterator[Notification]:
        """Notify the incident now, if it is new, has become `violated`, or has a new suspect."""
        gathered, self._gathered, self._send_at = self._gathered, {}, math.inf
        broken = self.broken | gathered
        if not gathered or not (incident := incident_of(broken.values())):
            return
        verdicts = {self._worst, *(change.verdict for change in broken.values())}
        worst: Verdict = "violated" if "violated" in verdicts else "at_risk"
        self._update_at = now + UPDATE_SECONDS
        if worst == self._worst and self._named.issuperset(incident.sensors):
            return
        self._worst, self._end_at = worst, now + END_SECONDS
        self._named.update(incident.sensors)
        self._since = self._since or _since(broken.values())
        body = {
            "event": "incident",
            "worst": worst,
            "sensors": list(incident.sensors),
            "constraints": list(incident.constraints[:MAX_LISTED]),
            "count": len(broken),
            "text": f"incident: {incident}",
        }
        yield Notification(INCIDENT, body | self._since, problem=True)

    def _tick_unknown(self, now: float, grace: float, complete: bool) -> Iterator[Notification]:
        severity = Severity.UNSEEN if self.unknown else Severity.FINE
        oldest = next(iter(self._unjudged.values()), -math.inf)
        self.starting = len(self._unjudged) == len(self.unknown) and now < oldest + grace
        known, due = (complete or self.unknown) and not self.starting, []
        if known and severity != self._visibility.latest(LEARNED_UNKNOWN):
            due = self._visibility.update(LEARNED_UNKNOWN, severity, now)
        for condition in due + self._visibility.tick(now):
            if condition.severity == Severity.FINE:
                text = "every learned constraint has a verdict"
                yield Notification(LEARNED_UNKNOWN, {"event": "learned_known", "text": text})
            elif changes := self.unknown.values():
                sites, reasons = missing_bounds(changes)
                why = "; ".join(reasons) or "part of the plan is missing"
                text = f"{pluralize(len(changes), 'learned constraint')}: unknown ({why})"
                body = {"event": "learned_unknown", "count": len(changes), "sites": sites, "text": text}
                yield Notification(LEARNED_UNKNOWN, body | _since(changes), problem=True)


def _since(changes: Iterable[Change]) -> Body:
    times = [change.since for change in changes if change.since is not None]
    return {"since": stamp(min(times))} if times else {}
