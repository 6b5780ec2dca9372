"""The monitor: messages and the time go in, and verdicts come out. No I/O, threads or clock.

Theory of operation
-------------------
The roster says which sites are in which constraints. Each message from a site then passes three stages:
1. `presence` decides whether the site's last report is *believed*: it is current, and comes from the site's
   only live node. It is *trusted* if it is also on no newer revision than the roster.
2. `evidence` may object to a trusted site's promise for one constraint, for outdated sensor settings or a wrong
   clock. It also says what may be assumed of a site that is not trusted.
3. `ledger` adds the promises up, in one tally (a `ConstraintSum`) for each constraint, and gives the verdicts.
Silence changes things too, so each site has a timer, and is taken through stages 1 to 3 when it fires.

Sites finish a `block_avg` block at slightly different times. Around each block's end the monitor therefore
keeps the old block's promises in the ledger, and then enters all of the new ones together (`changeover`).

`rollcall` chooses the compact sites to ask for a report. Under `--confirm`, `lending` chooses those to ask for
exact values.

Invariants:
1. The ledger holds a site's promises only while it is trusted. So `ok` never rests on a site that is known to
   be lost, or on outdated limits.
2. Each change of a verdict is emitted once.
3. A refused message raises MessageError and changes nothing.
4. It publishes only roll calls, for a compact plan, and asks, for a plan made with `--confirm`.
"""

import heapq
import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from broker.common.errors import MessageError
from broker.common.events import Connected, Disconnected, Event, Publish, Received
from broker.common.topics import FROM_SITE, Topics, name_fault
from planner.monitor.changeover import Changeovers
from planner.monitor.episodes import Episodes, read_outbox
from planner.monitor.events import Assumed, Change, Contributor, MonitorEvent, Notice
from planner.monitor.evidence import Evidence, out_of_range
from planner.monitor.ledger import ConstraintSum, Ledger, Verdict
from planner.monitor.lending import Lender
from planner.monitor.presence import Presence, loss_timeout
from planner.monitor.recovery import RosterTracker
from planner.monitor.rollcall import RollCaller
from planner.monitor.roster import Limit, Member
from sitecheck.core.tracker import Promise
from sitecheck.protocol.asks import Ask, RollCall
from sitecheck.protocol.compact import Update, is_update
from sitecheck.protocol.messages import HEARTBEAT, Report, Will, decode

MAX_UNPLANNED_SITES = 100_000  # sites outside the roster that are kept track of
CALLS_BEFORE_LOST = 3  # a compact site that has not reported by its third roll call is taken to be down
_MAX_NAMED = 8


class Monitor:
    """One fleet's verdicts. Call `handle` for each event. Call `tick` and `asks` after that, and a few times a second.

    `secured` says that the broker has users: a site cannot forge the roster, and duplicate nodes evict each
    other. Set `clock_offset` to Unix time minus `now`, for blocks.
    """

    def __init__(self, fleet: str, secured: bool = False) -> None:
        self.fleet, self.secured = fleet, secured
        self.topics = Topics(fleet)
        self.online = self._loading = False
        self.clock_offset = 0.0
        self.presences: dict[str, Presence] = {}
        self.verdicts: dict[str, Verdict] = {}
        self.assumed: dict[str, bool] = {}  # the sites taken to be within range, and whether each is lost
        self._rosters = RosterTracker(secured)
        self._roster = self._rosters.current
        self.ledger = Ledger(self._roster)
        self._evidence = Evidence(self._roster)
        self._changeovers = Changeovers()
        self._lender = Lender()
        self._caller = RollCaller()
        self._episodes: dict[str, Episodes] = {}
        self._unreadable: dict[str, tuple[str, ...]] = {}
        self._duplicates: set[str] = set()
        self._planned: set[str] = set()
        self._awaited: set[str] = set()  # planned sites that have had no time to report in this session
        self._emitted_assumed: dict[str, bool] = {}
        self._now, self._listening_since = 0.0, math.inf
        self._timers: list[tuple[float, str]] = []
        self._timer_of: dict[str, float] = {}

    @property
    def subscriptions(self) -> list[str]:
        """The topics that the monitor listens to."""
        return [self.topics.roster, *(self.topics.site("+", kind) for kind in FROM_SITE)]

    @property
    def settled(self) -> bool:
        """Whether every site has reported or has had time to, and no verdict is waiting for answers."""
        return self._roster.complete and not (self._awaited or self._lender.busy or self._changeovers.holding)

    def handle(self, event: Event, now: float) -> list[MonitorEvent]:
        """Take an event from the connection. Raises MessageError for a message that it refuses."""
        self._now = now
        match event:
            case Received(topic, payload) if topic == self.topics.roster:
                taken = (presence.latest.revision for presence in self.presences.values() if presence.latest)
                self._rosters.on_roster(payload, taken)
                return self._follow_roster(now)
            case Received():
                return self._on_site_message(event, now)
            case Connected():
                self.online, self._listening_since = True, now
                self._rosters.reconnected()
                self._caller, self._awaited = RollCaller(), set(self._planned)
                return self._emit(self._update_sites(self.presences, now))
            case Disconnected():
                self.online = False
                for presence in self.presences.values():
                    presence.cut_off()
                return self._emit(self._update_sites(self.presences, now))
        return []

    def tick(self, now: float) -> list[MonitorEvent]:
        """Let time pass."""
        self._now = now
        events = self._emit(self._expire(now))
        if now >= self._rosters.deadline:
            self._rosters.join()
            events += self._follow_roster(now)
        if self.assumed != self._emitted_assumed:
            self._emitted_assumed = dict(self.assumed)
            sites = tuple(sorted(self.assumed))
            events.append(Assumed(sites, lost=tuple(site for site in sites if self.assumed[site])))
        return events

    def set_loading(self, loading: bool, now: float) -> list[MonitorEvent]:
        """Say whether retained reports are still to come. Meanwhile nothing is assumed: one may disprove a range."""
        if loading == self._loading:
            return []
        self._loading = loading
        return self._emit(self._update_sites(self.presences, now))

    def asks(self, now: float) -> list[Publish]:
        """What to send to the sites now. Nothing, unless the plan is compact or was made with `--confirm`."""
        if not self.online:
            return []
        payloads = []
        for site in self._caller.due(now):
            payloads.append((site, self._roll_call(site, now).encode()))
            if site in self._awaited and self._caller.calls_to(site) >= CALLS_BEFORE_LOST:
                self._set_timer(site, now)
        for site, parts in self._lender.asks(now).items():
            if (report := self.presences[site].believed(now)) is not None:
                payloads.append((site, Ask(report.boot, report.seq, parts).encode(report.table)))
        return [Publish(self.topics.site(site, "ask"), payload) for site, payload in payloads]

    def longest_heartbeat(self) -> float:
        """The longest heartbeat that a site has reported, in seconds."""
        heartbeats = (presence.latest.heartbeat for presence in self.presences.values() if presence.latest)
        return max(heartbeats, default=HEARTBEAT)

    def longest_timeout(self) -> float:
        """The seconds that it takes to lose any site: by then, every live one has sent a heartbeat."""
        return loss_timeout(self.longest_heartbeat())

    def trusted(self, site: str, now: float) -> Report | None:
        """The report that the verdicts rest on, if the site has one."""
        report = self.presences[site].believed(now) if site in self.presences else None
        if report is None or report.revision > self._roster.revision or (report.unsteady and self.secured):
            return None
        return report

    def why_untrusted(self, site: str, now: float) -> str:
        """Why some or all of a site's promises do not count, to follow its name. Empty if they all count."""
        presence = self.presences.get(site)
        if (report := self.trusted(site, now)) is not None:
            memberships = self.ledger.memberships(site)
            objections = (
                self._evidence.objection(report, tally.limit, member) for tally, member in memberships
            )
            return next(filter(None, objections), "")
        if presence is not None and (duplicates := presence.duplicates(now)):
            return f"is used by two nodes: {' and '.join(duplicates)}"
        if presence is not None and (report := presence.believed(now)) is not None:
            if report.revision > self._roster.revision:
                return "runs a newer plan than the monitor knows"
            return "keeps being dropped by the broker. Do two nodes use this name?"
        if not self.online:
            return "cannot be heard, because the monitor has no broker"
        if presence is not None and presence.is_behind(now):
            return "sent an update that was lost. Waiting for its full report"
        if site in self._awaited:
            return "has not reported yet"
        return "has never reported" if presence is None or presence.latest is None else "is not reporting"

    def describe(self, tally: ConstraintSum, previous: Verdict | None = None) -> Change:
        """A constraint as it stands."""
        verdict, limit = tally.verdict, tally.limit
        ranked = tally.outside_share
        contributors = self._contributions(tally, ranked.first(_MAX_NAMED) if verdict != "ok" else ())
        sites: Iterable[str] = (each.site for each in contributors)
        if verdict == "unknown":
            sites = tally.absent or tally.assumed
        absent, assumed = tuple(islice(tally.absent, _MAX_NAMED)), tuple(islice(tally.assumed, _MAX_NAMED))
        lacking = (*absent, *assumed)
        return Change(
            constraint=tally.name,
            verdict=verdict,
            previous=previous,
            known=tally.known,
            limits=limit.bounds,
            sites=tuple(islice(sites, _MAX_NAMED)),
            assumed=assumed,
            unreadable=tuple((site, sensor) for site in lacking for sensor in self._unreadable.get(site, ())),
            sensors=limit.sensors,
            untrusted=tuple((site, why) for site in absent if (why := self._why_absent(site, limit))),
            size=limit.size,
            absent_count=len(tally.absent),
            assumed_count=len(tally.assumed),
            contributors=tuple(contributors),
            over_count=len(ranked) if verdict != "ok" else 0,
            unit=limit.unit,
        )

    def contributors(self, tally: ConstraintSum, most: int) -> list[Contributor]:
        """Some sites that have a promise: those outside their shares, the furthest first, and then others."""
        sites = dict.fromkeys([*tally.outside_share.first(most), *islice(tally.promises, most)])
        return self._contributions(tally, islice(sites, most))

    def _contributions(self, tally: ConstraintSum, sites: Iterable[str]) -> list[Contributor]:
        return [Contributor(s, tally.promises[s].interval, tally.limit.members[s].share) for s in sites]

    def _why_absent(self, site: str, limit: Limit) -> str:
        """Why a site gives no bound for a constraint. Empty if its unreadable sensors explain it."""
        if (report := self.trusted(site, self._now)) is None:
            return self.why_untrusted(site, self._now)
        if objection := self._evidence.objection(report, limit, limit.members[site]):
            return objection
        return "" if site in self._unreadable else "is reporting, but not yet on this plan"

    def _on_site_message(self, message: Received, now: float) -> list[MonitorEvent]:
        site, kind = self.topics.split(message.topic)
        payload = message.payload
        if kind not in FROM_SITE:
            return []  # amqtt sends retained messages that we did not ask for
        if site not in self.presences:
            if fault := name_fault(site):
                raise MessageError(f"its site's name is not valid: {fault}")
            if len(self.presences) >= self._roster.size + MAX_UNPLANNED_SITES:
                raise MessageError(f"there are already {MAX_UNPLANNED_SITES:,} sites outside the plan")
        if kind == "entry":
            if (entry := self._rosters.on_entry(site, payload, now)) is None:
                return []
            self._presence(site)
            self._evidence.note_settings(entry)
            return self._review(site, now)
        if not payload:
            return []
        if kind == "report":
            return self._on_report(site, payload, message.retained, now)
        if kind == "lost":
            will = decode(payload, Will.read)
            self._presence(site).on_will(will)
            return self._review(site, now)
        outbox = decode(payload, read_outbox)
        self._presence(site)
        return self._episodes[site].on_outbox(*outbox)

    def _presence(self, site: str) -> Presence:
        if site not in self.presences:
            self.presences[site], self._episodes[site] = Presence(), Episodes(site)
        return self.presences[site]

    def _on_report(self, site: str, payload: bytes, retained: bool, now: float) -> list[MonitorEvent]:
        if is_update(payload):
            update = Update.decode(payload)
            if retained:
                raise MessageError("an update is never retained")
            report = self._presence(site).complete(update, now)
        else:
            report = decode(payload, Report.read)
            if report.site != site:
                raise MessageError("it speaks for another site")
        presence = self._presence(site)
        events: list[MonitorEvent] = []
        if report is not None and presence.on_report(report, retained, now):
            believed = presence.believed(now) is report
            self._evidence.note_report(report, None if retained else now + self.clock_offset, believed)
            self._lender.heard(site)
            events = self._episodes[site].on_report(report, believed) + self._note_duplicates(site, now)
        return events + self._review(site, now, alive=not retained)

    def _note_duplicates(self, site: str, now: float) -> list[MonitorEvent]:
        if not (duplicates := self.presences[site].duplicates(now)):
            self._duplicates.discard(site)
        elif site not in self._duplicates:
            self._duplicates.add(site)
            return [Notice("twins", site, f"two nodes use this name, {' and '.join(duplicates)}. Stop one")]
        return []

    def _review(self, site: str, now: float, *, alive: bool = False) -> list[MonitorEvent]:
        return self._emit(self._expire(now) + self._update_site(site, now, alive=alive))

    def _update_sites(self, sites: Iterable[str], now: float) -> list[ConstraintSum]:
        return [tally for site in sites for tally in self._update_site(site, now)]

    def _update_site(self, site: str, now: float, *, alive: bool = False) -> list[ConstraintSum]:
        """Bring the ledger into line with what is known of a site. Returns the sums that moved."""
        presence, report = self.presences[site], self.trusted(site, now)
        self._note_state(site, report)
        self._schedule(site, presence, report, now, alive=alive)
        moved, assumed = [], False
        for tally, member in self.ledger.memberships(site):
            if report is None:
                promise = self._assumption(site, member, now)
            elif self._evidence.objection(report, tally.limit, member):
                promise = None
            else:
                promise = self._evidence.promise(report, member)
                if self._changeovers.holds_back(tally, site, promise, now, self.clock_offset):
                    promise = tally.promises.get(site)
            if tally.enter(site, member, promise):
                moved.append(tally)
            assumed = assumed or site in tally.assumed
        if assumed:
            self.assumed[site] = report is None
        else:
            self.assumed.pop(site, None)
        return moved

    def _note_state(self, site: str, report: Report | None) -> None:
        """Keep what `describe` names."""
        if report is not None and (report.unknown or report.faulty):
            self._unreadable[site] = (*out_of_range(report), *report.unknown)
        else:
            self._unreadable.pop(site, None)

    def _schedule(
        self, site: str, presence: Presence, report: Report | None, now: float, *, alive: bool
    ) -> None:
        """Set the site's timer, and put it on the roll call if that would help."""
        self._set_timer(site, presence.deadline(now))
        latest = presence.latest
        can_answer = self._roster.compact if latest is None else latest.table is not None
        if report is None and can_answer and site in self._planned and presence.needs_call(now):
            self._caller.want(site, now, alive=alive)
        else:
            self._caller.drop(site)
        if site in self._awaited:
            due = self._listening_since + loss_timeout(HEARTBEAT if latest is None else latest.heartbeat)
            if not presence.needs_call(now) or now >= due or self._caller.calls_to(site) >= CALLS_BEFORE_LOST:
                self._awaited.discard(site)
            else:
                self._set_timer(site, due)

    def _assumption(self, site: str, member: Member, now: float) -> Promise | None:
        """Assume nothing while a report that we have not read could disprove the range."""
        if not (member.assumable and self.online) or self._loading or site in self._awaited:
            return None
        presence = self.presences[site]
        latest = presence.latest
        if presence.is_behind(now) or (latest is not None and latest.revision > self._roster.revision):
            return None
        return self._evidence.assumption(site, latest, member)

    def _roll_call(self, site: str, now: float) -> RollCall:
        presence = self.presences[site]
        report = presence.latest
        if report is None or report.table is None or presence.is_behind(now):
            return RollCall(None)
        return RollCall((report.table.tag, report.base))

    def _set_timer(self, site: str, time: float) -> None:
        if time < self._timer_of.get(site, math.inf):
            self._timer_of[site] = time
            heapq.heappush(self._timers, (time, site))

    def _expire(self, now: float) -> list[ConstraintSum]:
        moved = self._update_sites(self._changeovers.release(now), now) if self._changeovers.holding else []
        while self._timers and now >= self._timers[0][0]:
            due, site = heapq.heappop(self._timers)
            if self._timer_of.get(site) == due:
                del self._timer_of[site]
                moved += self._update_site(site, now)
        return moved

    def _follow_roster(self, now: float) -> list[MonitorEvent]:
        roster = self._rosters.current
        if roster is self._roster:
            return []
        if not self._roster.complete:
            self._listening_since = now
        self._roster = roster
        self._evidence.follow(roster)
        self._awaited = {site for site in roster.sites if site in self._awaited or site not in self._planned}
        self._planned = set(roster.sites)
        gone = [tally for name, tally in self.ledger.tallies.items() if name not in roster.constraints]
        events: list[MonitorEvent] = []
        if roster.complete:
            for tally in gone:
                last = self.describe(tally, self.verdicts.pop(tally.name))
                events.append(
                    replace(last, verdict="unknown", sites=(), assumed=(), unreadable=(), removed=True)
                )
        else:  # they may be in the part of the roster that we lack
            unsure = {tally.name: Limit.missing() for tally in gone}
            roster = replace(roster, constraints={**roster.constraints, **unsure})
        self.ledger, self._lender, self._changeovers = Ledger(roster), Lender(), Changeovers()
        for site in roster.sites:
            self._presence(site)
        self._update_sites(self.presences, now)
        return events + self._emit(list(self.ledger.tallies.values()))

    def _emit(self, moved: list[ConstraintSum]) -> list[MonitorEvent]:
        events: list[MonitorEvent] = []
        if self._roster.confirm:
            self._lender.review(moved)
        for tally in moved:
            verdict, previous = tally.verdict, self.verdicts.get(tally.name)
            if verdict != previous:
                self.verdicts[tally.name] = verdict
                events.append(self.describe(tally, previous))
        return events
