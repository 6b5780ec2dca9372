"""A view of a running fleet that never holds up the monitor, whatever the fleet's size.

A small fleet is looked at afresh each time. A large one is walked in the background, `ROWS_PER_TICK` constraints
and sites at a time. Its verdicts, its mutes, its assumed sites and its worst constraints are always current. The
other intervals and the site rows are from the last walk.
"""

import heapq
import time
from collections.abc import Iterator
from itertools import chain, islice, repeat

from planner.monitor.events import Change, WatchEvent
from planner.monitor.ledger import WORST_FIRST, Verdict
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.view import FleetView, SiteView, assemble, culprits, site_view, view, worst_first

ROWS_PER_TICK = 1000  # about a tenth of a tick
_MAX_CURRENT = 50  # constraints: as many as the page or a tall terminal shows


class LiveView:
    """Call `on_event` for every event since the monitor began, and `tick` about ten times a second."""

    def __init__(self, memory: WatchMemory) -> None:
        self._memory = memory
        self._constraints: dict[Verdict, dict[str, Change]] = {verdict: {} for verdict in WORST_FIRST}
        self._sites: list[SiteView] = []
        self._walk: Iterator[None] = iter(())
        self._now = 0.0

    def on_event(self, event: WatchEvent) -> None:
        """Keep the verdicts current."""
        if isinstance(event, Change):
            if event.previous is not None:
                self._constraints[event.previous].pop(event.constraint, None)
            if not event.removed:
                self._constraints[event.verdict][event.constraint] = event

    def tick(self, monitor: Monitor, now: float) -> None:
        """Walk a little further."""
        self._now = now
        if _is_small(monitor):
            self._sites, self._walk = [], iter(())
        elif not list(islice(self._walk, ROWS_PER_TICK)):
            self._walk = self._rows(monitor)

    def view(self, monitor: Monitor, now: float) -> FleetView:
        """The fleet. A large one lists no site until the first walk ends."""
        if _is_small(monitor):
            return view(monitor, now, time.time(), self._memory)
        trouble = (self._constraints[verdict].values() for verdict in WORST_FIRST if verdict != "ok")
        names = [change.constraint for change in heapq.nsmallest(_MAX_CURRENT, chain(*trouble), worst_first)]
        current = {name: self._describe(monitor, name) for name in names}
        others = (c for changes in self._constraints.values() for n, c in changes.items() if n not in current)
        constraints, first = [*current.values(), *others], culprits(current.values())
        rows = filter(None, (site_view(monitor, site, now, time.time(), planned=True) for site in first))
        sites = [*rows, *(row for row in self._sites if row.site not in first)] if first else self._sites
        return assemble(monitor, self._memory, constraints, sites if self._sites else [])

    def _describe(self, monitor: Monitor, name: str) -> Change:
        return self._memory.annotate(monitor, monitor.describe(monitor.ledger.tallies[name]))

    def _rows(self, monitor: Monitor) -> Iterator[None]:
        """Yields after each row. The monitor may take messages, or a new plan, between any two."""
        for name in list(monitor.ledger.tallies):
            if (tally := monitor.ledger.tallies.get(name)) is not None:
                self._constraints[tally.verdict][name] = self._describe(monitor, name)
            yield
        planned = set(monitor.ledger.roster.sites)
        by_rank: dict[int, list[SiteView]] = {}
        for site in list(monitor.presences):
            if row := site_view(monitor, site, self._now, time.time(), planned=site in planned):
                by_rank.setdefault(row.rank, []).append(row)
            yield
        self._sites = list(chain.from_iterable(by_rank[rank] for rank in sorted(by_rank)))
        yield from repeat(None, len(self._sites))  # rest for about as long as that took


def _is_small(monitor: Monitor) -> bool:
    return len(monitor.presences) + len(monitor.verdicts) <= ROWS_PER_TICK
