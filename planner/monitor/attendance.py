"""Every site's presence, and the timers and roll calls that keep it current. No I/O or clock."""

import heapq
import math
from collections.abc import Iterator, Sequence

from broker.common.errors import MessageError
from broker.common.topics import name_fault
from planner.monitor.episodes import Episodes
from planner.monitor.events import MonitorEvent, Notice, SiteChange
from planner.monitor.ledger import ConstraintSum
from planner.monitor.presence import MISSED_CALLS, Presence, loss_timeout
from planner.monitor.rollcall import RollCaller
from planner.monitor.roster import Member, Roster
from sitecheck.protocol.asks import RollCall
from sitecheck.protocol.messages import HEARTBEAT

MAX_UNPLANNED_SITES = 100_000  # so that made-up names cannot fill the memory


class SiteRecord(Presence):
    """All that the monitor keeps of one site. It is one object, so a report costs the same in a fleet of any size."""

    __slots__ = ("called", "duplicated", "episodes", "memberships", "name", "planned", "reporting", "timer")

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.episodes = name, Episodes(name)
        self.memberships: Sequence[tuple[ConstraintSum, Member]] = ()
        self.planned = self.called = self.duplicated = False
        self.reporting: bool | None = None  # as last announced
        self.timer = math.inf


class Attendance:
    """The sites. `awaited` are the planned ones that have had no time to report since the monitor connected."""

    def __init__(self, roster: Roster) -> None:
        self.records: dict[str, SiteRecord] = {}
        self.awaited: set[str] = set()
        self._roster, self._caller = roster, RollCaller()
        self._listening_since = math.inf
        self._timers: list[tuple[float, str]] = []

    def record(self, site: str) -> SiteRecord:
        """A site's record, which is made if need be. Raises MessageError if it may not have one."""
        if (record := self.records.get(site)) is None:
            if fault := name_fault(site):
                raise MessageError(f"its site's name is not valid: {fault}")
            if len(self.records) >= self._roster.size + MAX_UNPLANNED_SITES:
                raise MessageError(f"there are already {MAX_UNPLANNED_SITES:,} sites outside the plan")
            record = self.records[site] = SiteRecord(site)
        return record

    def connected(self, now: float) -> None:
        """The monitor has a new session."""
        self._caller, self.awaited, self._listening_since = RollCaller(), set(self._roster.sites), now

    def follow(self, roster: Roster, now: float) -> None:
        """Take a new roster."""
        if not self._roster.complete:
            self._listening_since = now
        self._roster, planned = roster, set(roster.sites)
        for site in roster.sites:
            if site not in self.records:
                self.records[site] = SiteRecord(site)
        self.awaited = {site for site in planned if site in self.awaited or not self.records[site].planned}
        for site, record in self.records.items():
            record.planned = site in planned

    def review(self, record: SiteRecord, now: float, *, wanted: bool, heard: bool) -> None:
        """Set a site's timer, and put it on the roll call if that would help, or a report is `wanted` anyway."""
        self._set_timer(record, record.deadline(now))
        lacking = record.needs_call(now)
        wanted = wanted or record.has_rivals(now)
        if (lacking or wanted) and record.planned and self._may_call(record, urgent=wanted):
            record.called = True
            self._caller.want(record.name, now, alive=heard and lacking and not record.duplicated)
        elif record.called:
            record.called = False
            self._caller.drop(record.name)
        if self.awaited and record.name in self.awaited:
            due = self._listening_since + loss_timeout(
                record.latest.heartbeat if record.latest else HEARTBEAT
            )
            if not lacking or now >= due or self._caller.calls_to(record.name) >= MISSED_CALLS:
                self.awaited.discard(record.name)
            else:
                self._set_timer(record, due)

    def news(self, record: SiteRecord, now: float, *, believed: bool) -> list[MonitorEvent]:
        """Say, once each time, that a site is lost, is back, or has a duplicate."""
        events: list[MonitorEvent] = []
        duplicates = () if believed else record.duplicates(now)
        if duplicates and not record.duplicated:
            events.append(
                Notice("twins", record.name, f"two nodes use this name, {' and '.join(duplicates)}. Stop one")
            )
        record.duplicated = bool(duplicates)
        is_lost = not (believed or record.name in self.awaited or record.is_alive(now))
        if record.planned and (believed or is_lost) and record.reporting is not believed:
            if is_lost or record.reporting is not None:
                events.append(SiteChange(record.name, believed))
            record.reporting = believed
        return events

    def expired(self, now: float) -> Iterator[SiteRecord]:
        """The sites whose timers have run out."""
        while self._timers and now >= self._timers[0][0]:
            due, site = heapq.heappop(self._timers)
            if (record := self.records[site]).timer == due:
                record.timer = math.inf
                yield record

    def roll_calls(self, now: float) -> Iterator[tuple[str, RollCall]]:
        """The calls to send now."""
        for site in self._caller.due(now):
            record = self.records[site]
            record.on_call()
            if site in self.awaited and self._caller.calls_to(site) >= MISSED_CALLS:
                self._set_timer(record, now)
            report = record.latest
            if report is None or report.table is None or record.is_behind(now):
                yield site, RollCall(None)
            else:
                yield site, RollCall((report.table.tag, report.base))

    def _may_call(self, record: SiteRecord, *, urgent: bool) -> bool:
        """A site in the JSON form is seldom called if its heartbeat is short, since that soon does as well."""
        latest = record.latest
        if latest is None:
            return self._roster.compact or self._roster.heartbeat > HEARTBEAT
        return latest.table is not None or (latest.version > 0 and (urgent or latest.heartbeat > HEARTBEAT))

    def _set_timer(self, record: SiteRecord, time: float) -> None:
        if time < record.timer:
            record.timer = time
            heapq.heappush(self._timers, (time, record.name))
