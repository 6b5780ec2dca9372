"""What a watch knows beyond the monitor's verdicts: when each began, and what is muted. No I/O or clock.

A new watch has no verdict until it has heard from the sites. So it keeps each onset that it inherits from the log
until then, and takes it over if it finds the same verdict.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from broker.common.text import pluralize
from planner.monitor.events import Assumed, Change, MonitorEvent, Note, WatchEvent
from planner.monitor.ledger import ConstraintSum, Verdict
from planner.monitor.monitor import Monitor
from planner.monitor.mutes import Mute, Mutes, Target
from sitecheck.protocol.messages import NO_REVISION, Revision


class Onset(NamedTuple):
    """A verdict, and the Unix time at which it began."""

    verdict: Verdict
    since: float


class WatchMemory:
    """Call `follow` on each turn of the watch. Before the first, the log may call `inherit`."""

    def __init__(self, fleet: str, now: float = 0.0, wall: float = 0.0) -> None:
        self.now, self.wall = now, wall  # this turn's time, by the monotonic clock and by the wall clock
        self.mutes = Mutes(fleet)
        self.onsets: dict[str, Onset] = {}
        self._inherited: dict[str, Onset] = {}
        self.revision: Revision = NO_REVISION
        self._unsaved: set[str] = set()
        self._online: bool | None = None  # None until the first connection

    def inherit(self, onsets: dict[str, Onset], revision: Revision) -> None:
        """Take what an earlier watch knew."""
        self._inherited, self.revision = onsets, revision
        self._unsaved.update(onsets)

    def follow(
        self, monitor: Monitor, events: Iterable[MonitorEvent], now: float, wall: float
    ) -> list[WatchEvent]:
        """The turn's events: notes on the broker, the plan and the mutes, and then the monitor's own, annotated."""
        self.now, self.wall = now, wall
        followed: list[WatchEvent] = [*self._notes(monitor), *self.mutes.tick(now, wall)]
        for event in events:
            if isinstance(event, Change):
                self._note_onset(event, monitor.ledger.roster.confirm)
                event = self.annotate(monitor, event)
            elif isinstance(event, Assumed):
                event = replace(event, offline=offline_sites(monitor, event.sites, now))
            followed.append(event)
        if self._inherited and monitor.online and monitor.settled:
            self._unsaved.update(self._inherited)
            self._inherited = {}
        return followed

    def wall_at(self, moment: float) -> float:
        """The Unix time of a moment on the monotonic clock."""
        return self.wall - (self.now - moment)

    def annotate(self, monitor: Monitor, change: Change) -> Change:
        """The change, with its `since`, `muted_until` and `offline`."""
        onset, mute = self.onsets.get(change.constraint), self.mute_of(monitor, change)
        since = onset.since if onset is not None and onset.verdict == change.verdict else change.since
        offline = offline_sites(monitor, change.assumed, self.now)
        return replace(change, since=since, muted_until=None if mute is None else mute.until, offline=offline)

    def mute_of(self, monitor: Monitor, change: Change) -> Mute | None:
        """A mute that covers this verdict. Mutes of sites cover only an `unknown` that they alone cause."""
        running = self.mutes.running
        if (mute := self.mutes.of("constraint", change.constraint)) or not running:
            return mute
        tally = monitor.ledger.tallies.get(change.constraint)
        if change.verdict != "unknown" or not monitor.online or tally is None or not tally.limit.complete:
            return None
        causes = (tally.absent or tally.assumed) if tally.verdict == "unknown" else change.sites
        if not all(Target("site", site) in running for site in causes):
            return None
        # Under `--confirm` a doubt is no alert, and it is the absence that keeps it from being settled.
        if not monitor.ledger.roster.confirm and _at_risk_anyway(tally, set(causes)):
            return None
        return min((running[Target("site", site)] for site in causes), key=lambda m: m.until, default=None)

    def take_unsaved(self) -> dict[str, Onset | None]:
        """The onsets for a later watch to inherit, as far as they have changed since the last call."""
        names, self._unsaved = self._unsaved, set()
        return {name: self._inherited.get(name) or self.onsets.get(name) for name in names}

    def _note_onset(self, change: Change, confirm: bool) -> None:
        name, onset = change.constraint, Onset(change.verdict, self.wall)
        self._unsaved.add(name)
        if change.removed:
            self.onsets.pop(name, None)
            self._inherited.pop(name, None)
            return
        if (earlier := self._inherited.get(name)) is not None and earlier.verdict == change.verdict:
            onset = earlier
        # Under `--confirm`, a new watch passes through `at_risk` too while it asks the sites.
        if change.verdict != "unknown" and not (confirm and change.verdict == "at_risk"):
            self._inherited.pop(name, None)
        self.onsets[name] = onset

    def _notes(self, monitor: Monitor) -> Iterable[Note]:
        if monitor.online != bool(self._online):
            if self._online is not None:
                text = "the watch has its broker again" if monitor.online else "the watch has lost its broker"
                yield Note("broker", text, {"connected": monitor.online})
            self._online = monitor.online
        roster = monitor.ledger.roster
        if roster.revision != self.revision and roster.complete:
            if self.revision != NO_REVISION:
                sizes = (
                    f"{pluralize(len(roster.constraints), 'constraint')}, {pluralize(roster.size, 'site')}"
                )
                text = f"the plan is now revision {roster.revision.number} ({sizes})"
                yield Note("replan", text, {"revision": roster.revision.number})
            self.revision = roster.revision


def offline_sites(monitor: Monitor, sites: Iterable[str], now: float) -> tuple[str, ...]:
    """The assumed sites that report, and name no sensor as unknown. Only `when_offline` can be why they are assumed."""
    reports = ((site, monitor.trusted(site, now)) for site in sites if site in monitor.assumed)
    return tuple(site for site, report in reports if report and not (report.unknown or report.faulty))


def _at_risk_anyway(tally: ConstraintSum, sites: set[str]) -> bool:
    """Whether the others are so far outside their shares that it would be at risk with these sites within theirs."""
    if not tally.outside_share:  # the usual case, which need not cost the whole constraint
        return False
    shares = (tally.share_of(tally.limit.members[site]) for site in sites if site in tally.limit.members)
    parts = [*filter(None, shares), *(p.interval for s, p in tally.promises.items() if s not in sites)]
    low, high = tally.limit.bounds
    return sum(part[0] for part in parts) < low or sum(part[1] for part in parts) > high
