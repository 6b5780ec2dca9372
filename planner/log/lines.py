"""The lines that `watch` prints and logs."""

from typing import Any, NamedTuple

from planner.alerts.learned import LearnedAlerts
from planner.monitor.events import Change, Note, WatchEvent, format_time, stamp
from planner.monitor.monitor import Monitor


class Line(NamedTuple):
    """An event, at a Unix time."""

    time: float
    event: WatchEvent

    @property
    def text(self) -> str:
        """For a person. It says since when, if that is not the line's own time."""
        event = self.event
        if isinstance(event, Change) and event.since is not None and event.since < self.time:
            return f"{event}, since {format_time(event.since)}"
        return str(event)

    def to_json(self) -> dict[str, Any]:
        """As `watch --json` prints it."""
        return self.event.to_json() | {"time": stamp(self.time)}


class IncidentNotes:
    """Sums up the learned constraints in a few lines, in the way that they are notified."""

    def __init__(self) -> None:
        self._learned = LearnedAlerts(hold=0)
        self._open: set[str | None] = set()

    def on_event(self, event: WatchEvent, now: float) -> None:
        """Take any event."""
        if isinstance(event, Change) and event.learned:
            self._learned.on_change(event, now)

    def tick(self, monitor: Monitor, now: float) -> list[Note]:
        """The notes that are due."""
        roster, notes = monitor.ledger.roster, []
        for subject, body, problem in self._learned.tick(now, 0, roster.complete, confirm=roster.confirm):
            if problem or subject in self._open:
                notes.append(Note(body["event"], body["text"], body))
            if problem:
                self._open.add(subject)
        return notes
