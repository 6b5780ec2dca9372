"""What happens between two rows of a table, where a live node goes on judging its rules.

`with_breakpoints` adds a blank row wherever a peak or a change of limit can lie, as `sitecheck check` does.
From one row to the next an `avg_over` then moves in a straight line. `Slides` finds the times at which that
takes a part out of its promise, since each of those costs a report.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from planner.history.load import History
from planner.plan.model import Plan
from planner.simulate.truth import Readings
from planner.solve.system import Flags, Floats
from sitecheck.core.breakpoints import Breakpoints
from sitecheck.core.parts import Interval, parts_of
from sitecheck.core.windows import MAX_TICK_SECONDS, MIN_TICKS_PER_WINDOW

_MAX_STEPS = 100  # for one site from row to row. Under a promise of no width it would report at every tick
_PAST_THE_EDGE = 1e-6  # of the time between two rows, so that rounding cannot leave the part inside


def with_breakpoints(plan: Plan, table: History) -> tuple[History, Flags]:
    """The table with a blank row at each breakpoint, and which rows are the table's own.

    A new row has the stamp of the next, as in `check`.
    """
    places: list[int] = []
    added: list[float] = []
    if breakpoints := Breakpoints(plan.sites.values()):
        tick, last = _tick(plan), -math.inf
        for row, (now, given) in enumerate(zip(table.times.tolist(), table.given, strict=True)):
            for time in breakpoints.before(now, compress(table.sensors, given.tolist())):
                if last + tick <= time <= now - tick:
                    places.append(row)
                    added.append(last := time)
            last = now
    rows = np.arange(len(table.times))
    is_row = np.insert(np.ones(len(rows), bool), places, False)
    if not added:
        return table, is_row
    return replace(
        table,
        times=np.insert(table.times, places, added),
        stamps=[table.stamps[row] for row in np.insert(rows, places, places).tolist()],
        values=np.insert(table.values, places, np.nan, axis=0),
        given=np.insert(table.given, places, False, axis=0),
    ), is_row


def _tick(plan: Plan) -> float:
    """The seconds for which a checker may leave a sliding mean unjudged. Nothing is added so near to a row."""
    longest = max((w.seconds for w in plan.windows.values() if w.function == "avg_over"), default=0)
    return min(MAX_TICK_SECONDS, longest / MIN_TICKS_PER_WINDOW)


class Slides:
    """The parts that have an `avg_over`. `sites` maps each to its value at a row, and its move until the next."""

    def __init__(self, plan: Plan, times: Floats, readings: Readings) -> None:
        self._times, self._tick = times.tolist(), _tick(plan)
        self.sites: dict[str, dict[str, tuple[Floats, Floats]]] = {}
        means = {name for name, window in plan.windows.items() if window.function == "avg_over"}
        for name, site in plan.sites.items():
            for part in parts_of(site.rules, site.windows) if site.windows else ():
                if sliding := {term: a for term, a in part.terms.items() if term in means}:
                    with np.errstate(invalid="ignore", over="ignore"):
                        moves = np.diff(readings.total(sliding))
                    self.sites.setdefault(name, {})[part.id] = readings.total(part.terms), moves

    def next_report(
        self, site: str, promises: Mapping[str, Interval], *, row: int, now: float, deadline: float
    ) -> float | None:
        """When to wake a site that last spoke by `now`, if a part leaves its promise between `row` and the next.

        `deadline` is its checker's, before which waking it would do nothing.
        """
        share = 1.0
        for part, (values, moves) in self.sites[site].items():
            if part in promises:
                (low, high), value, move = promises[part], values.item(row), moves.item(row)
                if move and (value + move > high or value + move < low):
                    share = min(share, ((high if move > 0 else low) - value) / move + _PAST_THE_EDGE)
        if share >= 1:
            return None
        start, end = self._times[row : row + 2]
        earliest = max(math.nextafter(deadline, math.inf), now + (end - start) / _MAX_STEPS)
        time = max(start + share * (end - start), earliest)
        return time if time < end - self._tick else None
