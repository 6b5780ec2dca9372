"""Drives the real checkers, ledger and lender over a history, with no delay and no loss between them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from planner.history.load import History
from planner.monitor.changeover import Changeovers
from planner.monitor.ledger import ConstraintSum, Ledger, Verdict
from planner.monitor.lending import RESTART_SECONDS, Lender
from planner.monitor.roster import Roster
from planner.plan.model import Plan
from planner.simulate.between_rows import Slides
from planner.simulate.truth import Readings
from planner.simulate.wire import Wire
from planner.solve.system import Floats
from sitecheck.core.checker import Checker
from sitecheck.core.parts import Interval
from sitecheck.core.status import Status
from sitecheck.protocol.asks import Ask
from sitecheck.protocol.messages import PartTable

VERDICTS: tuple[Verdict, ...] = ("ok", "unknown", "at_risk", "violated")
OK, UNKNOWN, AT_RISK, VIOLATED = range(4)
_ROWS_PER_STEP = 256  # of the progress bar
_BOOT = "0" * 12  # as long as a real one


@dataclass(frozen=True)
class Run:
    """Constraints by rows: the verdict, as its place in VERDICTS, and the ends of the known interval."""

    verdicts: NDArray[np.int8]
    least: Floats
    most: Floats
    wires: dict[str, Wire]


class _Fleet:
    """Every site's checker, joined to one ledger."""

    def __init__(self, plan: Plan) -> None:
        self.checkers = {
            name: Checker([site], compact=plan.compact, confirm=plan.confirm)
            for name, site in plan.sites.items()
        }
        self.wires = {name: Wire(plan, name) for name in plan.sites}
        self._confirm = plan.confirm
        self._promises: dict[str, Mapping[str, Interval]] = {}  # each site's last
        self._spoke: dict[str, None] = {}  # the sites whose promises `slide` must look at again
        self.ledger = Ledger(Roster.of(plan))
        self.moved: dict[ConstraintSum, None] = dict.fromkeys(self.ledger.tallies.values())
        self._tables = {
            name: PartTable.of(_BOOT, self.checkers[name].parts, [site])
            for name, site in plan.sites.items()
            if plan.compact and plan.confirm
        }
        self._changeovers = Changeovers(self.ledger.tallies.values(), instant=True)
        self._lender = Lender()
        self._lender_time = -math.inf
        self._deadline = -math.inf  # no checker has work of its own before this

    def read(self, feeds: dict[str, dict[str, float]], row: int, now: float) -> None:
        """Give each site its readings. One that has none is woken only if its time has come."""
        checkers = self.checkers
        if now >= self._changeovers.due:
            self.moved.update(dict.fromkeys(self._changeovers.follow(now)))
        if now > self._deadline:
            self._deadline = math.inf
            if len(feeds) < len(checkers):
                feeds = {site: feeds.get(site, {}) for site in checkers}
        for site, readings in feeds.items():
            checker = checkers[site]
            if (status := checker.update(readings, now)) and not status.local_only:
                self._take(site, status, row, now)
            if checker.deadline < self._deadline:
                self._deadline = checker.deadline
        if self._confirm:
            self.settle(row, now)

    def slide(self, slides: Slides, row: int, now: float) -> None:
        """Wake each site, in order of time, whenever a mean leaves its promise between `row` and the next."""
        due: dict[str, float] = {}
        self._spoke = dict.fromkeys(slides.sites)
        while True:
            for site in filter(slides.sites.__contains__, self._spoke):
                promises, deadline = self._promises.get(site, {}), self.checkers[site].deadline
                due.pop(site, None)
                if time := slides.next_report(site, promises, row=row, now=now, deadline=deadline):
                    due[site] = time
            if not due:
                return
            site = min(due, key=due.__getitem__)
            now, checker, self._spoke = due[site], self.checkers[site], {site: None}
            if (status := checker.update({}, now)) and not status.local_only:
                self._take(site, status, row + 1, now)
                if self._confirm:
                    self.settle(row + 1, now)
            self._deadline = min(self._deadline, checker.deadline)

    def settle(self, row: int, now: float) -> None:
        """Ask and answer, round by round. Rows are taken to be far enough apart for that."""
        self._lender_time = max(now, self._lender_time + 2 * RESTART_SECONDS)
        self._lender.review(self.moved)
        while asks := self._lender.asks(self._lender_time):
            for site, grants in asks.items():
                wire, checker = self.wires[site], self.checkers[site]
                wire.ask(len(Ask(_BOOT, wire.messages + 1, grants).encode(self._tables.get(site))))
                self._lender.review(self._take(site, checker.ask(grants, now), row, now))
                self._deadline = min(self._deadline, checker.deadline)

    def _take(self, site: str, status: Status, row: int, now: float) -> list[ConstraintSum]:
        self.wires[site].report(status, row, now)
        self._promises[site], self._spoke[site] = status.promises, None
        moved = self.ledger.enter(site, status)
        self._lender.heard(site, self._lender_time)
        self.moved.update(dict.fromkeys(moved))
        return moved


def run_fleet(
    plan: Plan, history: History, progress: Callable[[str], None], readings: Readings | None = None
) -> Run:
    """Feed the rows in order, and note what the monitor shows after each.

    Given the history's `readings`, it also counts the reports that sliding means cause between rows.
    """
    slides = None if readings is None else Slides(plan, history.times, readings)
    fleet, times = _Fleet(plan), history.times.tolist()
    places = {name: place for place, name in enumerate(plan.constraints)}
    shape = len(places), len(times)
    verdicts, least, most = np.full(shape, -1, np.int8), np.empty(shape), np.empty(shape)
    for row, (now, feeds) in enumerate(zip(times, _feeds(plan, history), strict=True)):
        if not row % _ROWS_PER_STEP:
            progress(f"replaying row {row + 1:,} of {len(times):,}")
        if row and slides and slides.sites:
            fleet.slide(slides, row - 1, times[row - 1])
        fleet.read(feeds, row, now)
        for tally in fleet.moved:
            cell = places[tally.name], row
            verdicts[cell] = VERDICTS.index(tally.verdict)
            least[cell], most[cell] = tally.known
        fleet.moved.clear()
    for wire in fleet.wires.values():
        wire.idle_until(times[-1])
    for place in places.values():  # an account that did not move stands as it was
        last = np.maximum.accumulate(np.where(verdicts[place] >= 0, np.arange(len(times)), 0))
        for record in (verdicts, least, most):
            record[place] = record[place, last]
    return Run(verdicts, least, most, fleet.wires)


def _feeds(plan: Plan, history: History) -> Iterator[dict[str, dict[str, float]]]:
    """Each row's readings by site, without the blank cells."""
    owners = {sensor: name for name, site in plan.sites.items() for sensor in site.sensors}
    columns = [(owners[sensor], sensor) for sensor in history.sensors]
    for values, given in zip(history.values, history.given, strict=True):
        full = given.all()
        present = columns if full else [columns[place] for place in np.flatnonzero(given).tolist()]
        feeds: dict[str, dict[str, float]] = {}
        for (site, sensor), value in zip(present, (values if full else values[given]).tolist(), strict=True):
            if site in feeds:
                feeds[site][sensor] = value
            else:
                feeds[site] = {sensor: value}
        yield feeds
