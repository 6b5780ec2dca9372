"""Estimates the reports that trailing windows cause between rows.

A simulation judges each site once a row. A live node keeps judging a trailing window as it slides, and so
reports each band that it passes on the way. With few rows to a window, that is several reports for one.
Sliding every window would make a replay many times slower, so only some stretches are run again in small steps.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from planner.history.load import History
from planner.plan.model import Plan
from planner.simulate.run import Run, run_fleet
from sitecheck.core.windows import MAX_TICK_SECONDS, MIN_TICKS_PER_WINDOW

MAX_STEPS = 32  # from one row to the next
MIN_STRETCH = 8  # rows; a shorter one is mostly its start, where the bands are still those of whole rows
_EXTRA_WORK = 0.5  # small steps, as a share of the rows
_MIN_SAMPLED_ROWS = 48  # for a short history, unless that takes more than...
_CHEAP_WORK = 30_000  # ...this many small steps x windows


def report_factor(plan: Plan, history: History, run: Run) -> float:
    """How many reports live nodes would send for each one in `run`. It is 1 without trailing windows."""
    trailing = [window.seconds for window in plan.windows.values() if window.function != "block_avg"]
    times = history.times
    if not trailing or times[0] == times[-1]:
        return 1.0
    tick = min(MAX_TICK_SECONDS, min(trailing) / MIN_TICKS_PER_WINDOW)
    steps = min(round(float(np.median(np.diff(np.unique(times)))) / tick), MAX_STEPS)
    warm_up = max(w.seconds * (2 if w.function == "block_avg" else 1) for w in plan.windows.values())
    reports = _reports_by_row(run, len(times))
    # Small steps put the bands elsewhere, so the row after a report may have one too.
    busy = np.flatnonzero((reports + np.r_[0, reports[:-1]] > 0) & (times > times[0] + warm_up))
    if steps < 2 or not len(busy):
        return 1.0
    cheap = min(math.ceil(_CHEAP_WORK / len(plan.windows) / steps), _MIN_SAMPLED_ROWS)
    sampled = max(round(_EXTRA_WORK * len(times) / steps), cheap)
    count = min(math.ceil(_EXTRA_WORK * (times[-1] - times[0]) / warm_up), max(sampled // MIN_STRETCH, 1))
    coarse = fine = 0
    for rows in _stretches(busy, sampled, count):
        start = max(int(np.searchsorted(times, times[rows[0] - 1] - warm_up, "right")) - 1, 0)
        sample = _with_steps(history.rows(slice(start, rows[-1] + 1)), rows - start, steps)
        again = run_fleet(plan, sample, lambda step: None)
        fine += int(_reports_by_row(again, len(sample.times))[rows[0] - start :].sum())
        coarse += int(reports[rows].sum())
    return max(fine / coarse, 1.0) if coarse else 1.0


def _reports_by_row(run: Run, rows: int) -> NDArray[np.intp]:
    return np.bincount(np.concatenate([np.asarray(wire.rows) for wire in run.wires.values()]), minlength=rows)


def _stretches(busy: NDArray[np.intp], sampled: int, count: int) -> list[NDArray[np.intp]]:
    """About `sampled` of the `busy` rows, in `count` evenly spaced runs."""
    if len(busy) <= sampled:
        return [busy]
    length = sampled // count
    return [group[(len(group) - length) // 2 :][:length] for group in np.array_split(busy, count)]


def _with_steps(history: History, rows: NDArray[np.intp], steps: int) -> History:
    """The history with blank rows that divide the time before each of `rows` into `steps`."""
    before, after = history.times[rows - 1, None], history.times[rows, None]
    between = before + (after - before) * np.arange(1, steps) / steps
    places = np.repeat(rows, steps - 1)
    times = np.insert(history.times, places, between.ravel())
    return replace(
        history,
        times=times,
        stamps=[""] * len(times),
        values=np.insert(history.values, places, np.nan, axis=0),
        given=np.insert(history.given, places, False, axis=0),
    )
