"""From a history with gaps to rows that the fit can use."""

from typing import NamedTuple

import numpy as np

from broker.common.errors import InputError
from broker.common.text import join_truncated
from planner.history.load import History
from planner.solve.system import Flags, Floats, Ints, System

_MIN_KEPT = 0.75  # of the rows. In a large fleet some sensor is always out, so not all such rows can go
_MAX_READING = 1e100  # squares must not overflow


class FilledRows(NamedTuple):
    """Rows by sensors, with no gaps and within the declared ranges."""

    readings: Floats
    assumed: Flags | None  # where the monitor would count a sensor as anywhere in its range; None if nowhere
    origin: Ints  # each row's place in the history

    def select(self, rows: Flags | slice) -> "FilledRows":
        """Some of the rows."""
        assumed = None if self.assumed is None else self.assumed[rows]
        return FilledRows(self.readings[rows], assumed, self.origin[rows])


def fill_gaps(system: System, history: History) -> FilledRows:
    """Repeat the last reading in each gap, and drop the rows on which the most sensors would be unknown."""
    usable = np.isfinite(history.values)
    if not (seen := usable.any(axis=0)).all():
        absent = [system.sensors[j] for j in np.flatnonzero(~seen)]
        raise InputError(
            f"the history has no reading of {join_truncated(absent, 5)}. Give one that covers every sensor, "
            "or plan with --objective fair."
        )
    readings = np.clip(
        history.values, np.maximum(system.low, -_MAX_READING), np.minimum(system.high, _MAX_READING)
    )
    rows = np.arange(len(readings))
    unknown, assumed = np.zeros(len(readings), dtype=np.intp), np.zeros(readings.shape, dtype=bool)
    for sensor in np.flatnonzero(~usable.all(axis=0)):
        good, settings = usable[:, sensor], system.spec.sensors[system.sensors[sensor]].settings
        last = np.maximum.accumulate(np.where(good, rows, good.argmax()))
        readings[:, sensor] = readings[last, sensor]
        stale = history.times - history.times[last] > settings.stale_after
        # An unreadable cell makes a sensor unknown through the blank cells that follow it.
        unreadable = np.maximum.accumulate(np.where(history.given[:, sensor], rows, 0)) > last
        gap = unreadable | stale | (last > rows)
        if settings.assume_range:
            assumed[:, sensor] = gap
        else:
            unknown += gap
    filled = FilledRows(readings, assumed if assumed.any() else None, rows)
    kept = unknown <= np.quantile(unknown, _MIN_KEPT)
    return filled if kept.all() else filled.select(kept)
