"""The monitor: messages and the time go in, and verdicts come out. No I/O, threads or clock.

Theory of operation
-------------------
The roster says which sites are in which constraints. Each message from a site then passes three stages:
1. `presence` decides whether the site's last report is *believed*: it is current, and comes from the site's
   only live node. It is *trusted* if it is also on no newer revision than the roster.
2. `evidence` may object to a trusted site's promise for one constraint, for outdated sensor settings or a wrong
   clock. It also says what may be assumed of a site that is not trusted.
3. `ledger` adds the promises up, in one tally (a `ConstraintSum`) for each constraint, and gives the verdicts.

Silence changes things too. `attendance` has a timer for each site, and calls the roll of those whose report we
lack. `changeover` follows blocks and schedules. Either takes a site through stages 1 to 3 again. Under
`--confirm`, `lending` chooses the sites to ask for exact values. `reasons` explains a verdict.

Invariants:
1. The ledger holds a site's promises only while it is trusted. So `ok` never rests on a site that is known to
   be lost, or on outdated limits.
2. Each change of a verdict is emitted once.
3. A refused message raises MessageError and changes nothing.
4. It publishes only roll calls, and asks for a plan made with `--confirm`.
"""

import gc
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from broker.common.errors import MessageError
from broker.common.events import Connected, Disconnected, Event, Publish, Received
from broker.common.topics import FROM_SITE, Topics
from planner.monitor import reasons
from planner.monitor.attendance import Attendance, SiteRecord
from planner.monitor.changeover import Changeovers, allowed_skew
from planner.monitor.episodes import read_outbox
from planner.monitor.events import Assumed, Change, Contributor, MonitorEvent
from planner.monitor.evidence import Evidence
from planner.monitor.ledger import ConstraintSum, Ledger, Verdict
from planner.monitor.lending import Lender
from planner.monitor.presence import loss_timeout
from planner.monitor.recovery import RosterTracker
from planner.monitor.roster import Limit, Member
from sitecheck.core.tracker import FAULTY, Promise
from sitecheck.protocol.asks import Ask
from sitecheck.protocol.compact import Update, is_update
from sitecheck.protocol.messages import HEARTBEAT, Report, Will, decode
from sitecheck.protocol.node import CLOCK_STEP_SECONDS

# Seconds. A node drops a link before its delay is this long, so a larger skew is a wrong clock
MAX_DELAY = 90.0


def collect_garbage_seldom() -> None:
    """For a process that runs a monitor. Reports make no cycles, and a full collection walks the whole fleet."""
    gc.set_threshold(50_000, 50, 100)


class Monitor:
    """One fleet's verdicts. Call `handle` for each event. Call `tick` and `asks` after that, and a few times a second.

    `secured` says that the broker has users: a site cannot forge the roster, and duplicate nodes evict each
    other. Set `clock_offset` to Unix time minus `now`, for blocks and schedules.
    """

    def __init__(self, fleet: str, secured: bool = False) -> None:
        self.fleet, self.secured = fleet, secured
        self.topics = Topics(fleet)
        self.online = self._loading = False
        self.clock_offset = self._judged_offset = self._now = 0.0
        self.verdicts: dict[str, Verdict] = {}
        self.assumed: dict[str, bool] = {}  # the sites taken to be within range, and whether each is lost
        self._rosters = RosterTracker(secured)
        self._roster = self._rosters.current
        self.ledger = Ledger(self._roster)
        self.attendance = Attendance(self._roster)
        self.presences = self.attendance.records
        self._evidence = Evidence(self._roster)
        self._changeovers = Changeovers(())
        self._lender = Lender()
        self._emitted_assumed: dict[str, bool] = {}
        self._moved: dict[ConstraintSum, None] = {}  # the sums that have changed in this call,
        self._news: list[MonitorEvent] = []  # and what else it has to tell

    @property
    def subscriptions(self) -> list[str]:
        """The topics that the monitor listens to."""
        return [self.topics.roster, *(self.topics.site("+", kind) for kind in FROM_SITE)]

    @property
    def settled(self) -> bool:
        """Whether every site has reported or has had time to, and no verdict is waiting for answers."""
        waiting = self.attendance.awaited or self._lender.is_busy(self._now) or self._changeovers.waiting
        return self._roster.complete and not waiting

    def handle(self, event: Event, now: float) -> list[MonitorEvent]:
        """Take an event from the connection. Raises MessageError for a message that it refuses."""
        self._pass_time(now)
        match event:
            case Received(topic, payload) if topic == self.topics.roster:
                taken = (record.latest.revision for record in self.presences.values() if record.latest)
                self._rosters.on_roster(payload, taken)
                self._follow_roster()
            case Received():
                self._on_site_message(event)
            case Connected():
                self.online = True
                self._rosters.reconnected()
                self.attendance.connected(now)
                self._update(self.presences.values())
            case Disconnected():
                self.online = False
                for record in self.presences.values():
                    record.cut_off()
                self._update(self.presences.values())
        return self._emit()

    def tick(self, now: float) -> list[MonitorEvent]:
        """Let time pass."""
        self._pass_time(now)
        if now >= self._rosters.deadline:
            self._rosters.join()
            self._follow_roster()
        events = self._emit()
        if self.assumed != self._emitted_assumed:
            self._emitted_assumed = dict(self.assumed)
            sites = tuple(sorted(self.assumed))
            events.append(Assumed(sites, lost=tuple(site for site in sites if self.assumed[site])))
        return events

    def set_loading(self, loading: bool, now: float) -> list[MonitorEvent]:
        """Say whether retained reports are still to come. Meanwhile nothing is assumed: one may disprove a range."""
        if loading == self._loading:
            return []
        self._pass_time(now)
        self._loading = loading
        self._update(self.presences.values())
        return self._emit()

    def asks(self, now: float) -> list[Publish]:
        """The roll calls and asks to send now."""
        if not self.online:
            return []
        payloads = [(site, call.encode()) for site, call in self.attendance.roll_calls(now)]
        for site, parts in self._lender.asks(now).items():
            if (report := self.presences[site].believed(now)) is not None:
                payloads.append((site, Ask(report.boot, report.seq, parts).encode(report.table)))
        return [Publish(self.topics.site(site, "ask"), payload) for site, payload in payloads]

    def longest_heartbeat(self) -> float:
        """The longest heartbeat that a site has reported, in seconds."""
        return max(
            (each.latest.heartbeat for each in self.presences.values() if each.latest), default=HEARTBEAT
        )

    def longest_timeout(self) -> float:
        """The seconds that it takes to lose any site: by then, every live one has sent a heartbeat."""
        return loss_timeout(self.longest_heartbeat())

    def trusted(self, site: str, now: float) -> Report | None:
        """The report that the verdicts rest on, if the site has one."""
        return self._if_trusted(self.presences[site].believed(now)) if site in self.presences else None

    def objection(self, site: str, tally: ConstraintSum) -> str | None:
        """Why a trusted site's promise for one constraint does not count, if it does not."""
        record, limit = self.presences[site], tally.limit
        assert record.latest is not None
        return self._evidence.objection(record.latest, limit, limit.members[site], self._skew(record))

    def why_untrusted(self, site: str, now: float) -> str:
        """Why some or all of a site's promises do not count, to follow its name. Empty if they all count."""
        return reasons.why_untrusted(self, site, now)

    def describe(self, tally: ConstraintSum, previous: Verdict | None = None) -> Change:
        """A constraint as it stands."""
        return reasons.describe(self, tally, previous, self._now)

    def contributors(self, tally: ConstraintSum, most: int) -> list[Contributor]:
        """Some sites that have a promise: those outside their shares, the furthest first, and then others."""
        sites = dict.fromkeys([*tally.outside_share.first(most), *islice(tally.promises, most)])
        return reasons.contributions(tally, islice(sites, most))

    def _if_trusted(self, report: Report | None) -> Report | None:
        if report is None or report.revision > self._roster.revision or (report.unsteady and self.secured):
            return None
        return report

    def _skew(self, record: SiteRecord) -> float:
        return abs(record.clock_offset - self.clock_offset)

    def _on_site_message(self, message: Received) -> None:
        (site, kind), payload, now = self.topics.split(message.topic), message.payload, self._now
        if kind not in FROM_SITE or not (payload or kind == "entry"):
            return  # amqtt sends retained messages that we did not ask for
        record = self.attendance.record(site)
        if kind == "report":
            self._on_report(record, payload, message.retained)
        elif kind == "lost":
            record.on_will(decode(payload, Will.read))
        elif kind == "outbox":
            self._news += record.episodes.on_outbox(*decode(payload, read_outbox))
        elif (entry := self._rosters.on_entry(site, payload, now)) is not None:
            self._evidence.note_settings(entry)
        self._update_site(record, heard=kind == "report" and not message.retained)
        if kind == "report" and self._roster.confirm:
            self._lender.heard(site, now)

    def _on_report(self, record: SiteRecord, payload: bytes, retained: bool) -> None:
        if is_update(payload):
            update = Update.decode(payload)
            if retained:
                raise MessageError("an update is never retained")
            report = record.complete(update, self._now)
        elif (report := decode(payload, Report.read)).site != record.name:
            raise MessageError("it speaks for another site")
        if report is not None and record.on_report(report, retained, self._now):
            believed = record.believed(self._now) is report
            self._evidence.note_report(report, believed)
            self._news += record.episodes.on_report(report, believed)

    def _pass_time(self, now: float) -> None:
        self._now, wall = now, now + self.clock_offset
        if abs(self.clock_offset - self._judged_offset) > CLOCK_STEP_SECONDS:
            self._judged_offset = self.clock_offset
            self._moved.update(dict.fromkeys(self._changeovers.follow(wall, stepped=True)))
            self._update(self.presences.values())
        elif wall >= self._changeovers.due:
            changed = self._changeovers.follow(wall)
            self._moved.update(dict.fromkeys(changed))
            self._update(self.presences[site] for site in {s: None for t in changed for s in t.limit.members})
        self._update(self.attendance.expired(now))

    def _update(self, records: Iterable[SiteRecord]) -> None:
        for record in records:
            self._update_site(record)

    def _update_site(self, record: SiteRecord, *, heard: bool = False) -> None:
        """Bring the ledger into line with what is known of a site."""
        site, now, believed = record.name, self._now, record.believed(self._now)
        report, wanted, assumed = self._if_trusted(believed), False, False
        if report is None:  # first, since this may show that the site has had its time to report
            self.attendance.review(record, now, wanted=False, heard=heard)
        for tally, member in record.memberships:
            if report is None:
                moved = tally.enter(site, member, self._assumption(record, member))
            else:
                moved = self._enter_promise(record, report, tally, member)
                wanted = wanted or (
                    tally.limit.blocks is not None and self._wants_report(record, report, tally)
                )
            if moved:
                self._moved[tally] = None
            assumed = assumed or site in tally.assumed
        if report is not None:
            self.attendance.review(record, now, wanted=wanted, heard=heard)
        if assumed:
            self.assumed[site] = report is None
        else:
            self.assumed.pop(site, None)
        if self.online and not (believed and record.reporting and not record.duplicated):
            self._news += self.attendance.news(record, now, believed=believed is not None)

    def _enter_promise(
        self, record: SiteRecord, report: Report, tally: ConstraintSum, member: Member
    ) -> bool:
        promise = None
        if not self._evidence.objection(report, tally.limit, member, self._skew(record)):
            promise = self._evidence.promise(report, member)
        if tally.holding and promise is not None and promise.quality is not FAULTY:
            return False  # bad news never waits for the changeover
        return tally.enter(record.name, member, promise, outdated=tally.is_outdated(report.at))

    def _wants_report(self, record: SiteRecord, report: Report, tally: ConstraintSum) -> bool:
        """Whether one more report could show that a clock is right after all, or that a block is over its limit."""
        assert tally.limit.blocks is not None
        skew = self._skew(record)
        if skew > allowed_skew(tally.limit.blocks.seconds):
            return skew < MAX_DELAY
        return report.at < tally.calls_since and tally.rests_on(record.name)

    def _assumption(self, record: SiteRecord, member: Member) -> Promise | None:
        """Assume nothing while a report that we have not read could disprove the range."""
        if not (member.assumable and self.online) or self._loading or record.name in self.attendance.awaited:
            return None
        latest = record.latest
        if record.is_behind(self._now) or (latest is not None and latest.revision > self._roster.revision):
            return None
        return self._evidence.assumption(latest, member)

    def _follow_roster(self) -> None:
        roster, old = self._rosters.current, self.ledger.tallies
        if roster is self._roster:
            return
        gone = [tally for name, tally in old.items() if name not in roster.constraints]
        for tally in gone if roster.complete else ():
            last = self.describe(tally, self.verdicts.pop(tally.name))
            self._news.append(
                replace(
                    last,
                    verdict="unknown",
                    sites=(),
                    assumed=(),
                    unreadable=(),
                    contributors=(),
                    removed=True,
                )
            )
        self._roster = roster
        self._evidence.follow(roster)
        self.attendance.follow(roster, self._now)
        if not roster.complete:  # they may be in the part of the roster that we lack
            roster = replace(
                roster, constraints={**roster.constraints, **{t.name: Limit.missing() for t in gone}}
            )
        self.ledger, self._lender = Ledger(roster), Lender()
        self._changeovers = Changeovers(self.ledger.tallies.values())
        for tally in self._changeovers.follow(self._now + self.clock_offset):
            if tally.holding and tally.name in old:
                tally.take_over(old[tally.name])
        for site, record in self.presences.items():
            record.memberships = self.ledger.memberships(site)
        self._moved = dict.fromkeys(self.ledger.tallies.values())
        self._update(self.presences.values())

    def _emit(self) -> list[MonitorEvent]:
        if not (self._moved or self._news):
            return []
        for tally in list(self._moved):
            self._update(self.presences[site] for site in tally.newly_relied_on())
        moved, events, self._moved, self._news = self._moved, self._news, {}, []
        if self._roster.confirm:
            self._lender.review(moved)
        for tally in moved:
            verdict, previous = tally.verdict, self.verdicts.get(tally.name)
            if verdict != previous:
                self.verdicts[tally.name] = verdict
                events.append(self.describe(tally, previous))
        return events
