"""Rows laid out along the columns of a chart.

Invariants:
1. Every row is in at least one column, and a column shows the extremes of its rows: no peak is lost.
2. A column that no row covers is empty, so a gap in the file is a gap in the chart.
"""

import numpy as np

from planner.solve.system import Flags, Floats

_GAP_STEPS = 2.5  # usual steps make a gap, unless readings count for longer. One lost row does not
_LONG_GAP, _SHORTENED = 0.2, 0.06  # a gap that would crowd out the data shrinks to room for its label


class Timeline:
    """A run of `rows` in `width` columns. A reading counts for `stale_after` seconds.

    `cuts` holds the (start, end) in seconds of each shortened gap.
    """

    def __init__(self, times: Floats, stale_after: float, width: int, rows: slice = slice(None)) -> None:
        self.width, self.rows = width, rows
        self.timed = bool(times[-1] > times[0])
        times = (times if self.timed else np.arange(1.0, len(times) + 1))[rows]
        steps = np.diff(times)
        usual = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        held = np.r_[np.where(steps > max(_GAP_STEPS * usual, stale_after), usual, steps), usual]
        gaps = np.r_[steps, usual] - held
        long = gaps > _LONG_GAP * (times[-1] + usual - times[0])
        self.cuts = [(float(times[at] + held[at]), float(times[at + 1])) for at in np.flatnonzero(long)]
        gaps[long] = _SHORTENED * (held.sum() + gaps[~long].sum())
        edges = np.r_[0, np.cumsum(held + gaps)]
        scale = width / edges[-1]
        self._times, self._places = np.r_[times, times[-1] + usual], edges / edges[-1]
        self.start, self.end = float(self._times[0]), float(self._times[-1])
        first = np.minimum(np.floor(edges[:-1] * scale + 1e-6), width - 1)
        last = np.maximum(first, np.ceil((edges[:-1] + held) * scale - 1e-6) - 1)
        columns = np.arange(width)
        begin, stop = np.searchsorted(last, columns), np.searchsorted(first, columns, "right")
        self._ranges, self._covered = np.column_stack([begin, stop]).ravel(), begin < stop

    def place(self, time: float) -> float:
        """How far along a time lies, from 0 to 1."""
        return float(np.interp(time, self._times, self._places))

    def lowest(self, values: Floats) -> Floats:
        """Each column's least value, or NaN if it has none."""
        return self._reduce(np.fmin, values)

    def highest(self, values: Floats) -> Floats:
        """Each column's greatest value, or NaN if it has none."""
        return self._reduce(np.fmax, values)

    def shares(self, flags: Flags) -> Floats:
        """The share of each column's rows that are flagged, or NaN if it has none."""
        return self._reduce(np.add, flags.astype(float)) / self._reduce(np.add, np.ones(len(flags)))

    def _reduce(self, function: np.ufunc, values: Floats) -> Floats:
        reduced = function.reduceat(np.r_[values[self.rows], np.nan], self._ranges)[::2]
        return np.where(self._covered, reduced, np.nan)
