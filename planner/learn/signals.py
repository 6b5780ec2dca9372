"""A history made ready for learning: each sensor's readings without glitches, and what kind of sensor it is."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from planner.history.counters import find_counters
from planner.history.load import History
from planner.history.windows import window_series
from planner.learn.constraint import Kind, LearnedConstraint
from planner.learn.limits import MIN_SAMPLES, find_glitches, is_on_off, plausible_range
from planner.solve.system import Floats
from planner.spec.model import Sensor
from sitecheck.core.rules import Window, WindowFunction

MAX_READING = 1e15  # leaves room for margins below the largest limit that a spec can hold
# A live source may round more than the history did. Few keep less than two decimals, or three digits.
MAX_DECIMALS, MIN_DIGITS = 2, 3
ON_OFF_TOLERANCE = 0.001  # of the value when on: a state is not rounded, so it needs only to be off the limit
GAP_STEPS = 10  # a pause of this many usual steps is not jitter or a few lost rows
LONGEST_QUIET = 86400  # seconds: even a log of changes alone has a row a day
_FUNCTIONS: dict[Kind, WindowFunction] = {
    "change": "avg_over",
    "mean": "avg_over",
    "block": "block_avg",
    "increase": "increase",
}


@dataclass(frozen=True)
class Signal:
    """One sensor. `history` has only its column, with glitches and out-of-range readings made unreadable."""

    name: str
    sensor: Sensor
    history: History
    glitches: int
    decimals: int
    tolerance: float  # how far rounding may move a reading
    plausible: tuple[float, float]  # no limit on its level should lie outside this
    interval: float | None  # the usual seconds between readings; None in a table with no times
    is_counter: bool


def read_signal(history: History, name: str, sensor: Sensor) -> Signal | None:
    """One sensor of a history, or None if it has too few good readings."""
    own = history.columns([name])
    values = own.values[:, 0].copy()
    good = np.flatnonzero(
        (values >= max(sensor.low, -MAX_READING)) & (values <= min(sensor.high, MAX_READING))
    )
    if len(good) < MIN_SAMPLES:
        return None
    glitches = find_glitches(values[good])
    good = good[~glitches]
    readings, times = values[good], history.times[good]
    values[:] = np.nan
    values[good] = readings
    gaps = np.diff(times)
    cleaned = replace(own, values=values[:, None])
    size, decimals = float(np.abs(readings).max()), logged_decimals(readings)
    return Signal(
        name=name,
        sensor=sensor,
        history=cleaned,
        glitches=int(glitches.sum()),
        decimals=decimals,
        tolerance=ON_OFF_TOLERANCE * size if is_on_off(readings) else max(10.0**-decimals / 2, 1e-12 * size),
        plausible=plausible_range(readings, float(times[-1] - times[0])),
        interval=float(np.median(gaps[gaps > 0])) if gaps.any() else None,
        is_counter=sensor.settings.rollover is not None or bool(find_counters(cleaned, [name])),
    )


def logged_decimals(readings: Floats) -> int:
    """The decimals that were logged, or that a live source might keep if that is fewer."""
    size = float(np.abs(readings).max(initial=1e-12))
    most = max(MAX_DECIMALS, MIN_DIGITS - 1 - math.floor(math.log10(size)))
    return next((n for n in range(most) if np.all(readings.round(n) == readings)), most)


def sensor_series(
    history: History, name: str, sensor: Sensor, kind: Kind, seconds: float | None, zone: str = ""
) -> Floats:
    """What a constraint of this kind reads of a sensor at each row, or NaN while that is unknown."""
    own = history.columns([name])
    last = np.maximum.accumulate(np.where(own.given[:, 0], np.arange(len(own.times)), 0))
    latest = own.values[last, 0]
    fresh = own.times <= own.times[last] + sensor.settings.stale_after
    latest = np.where(fresh & (sensor.low <= latest) & (latest <= sensor.high), latest, np.nan)
    if seconds is None:
        return latest
    window = Window(_FUNCTIONS[kind], name, seconds, zone)
    values = window_series(own, window, sensor.settings, sensor.low, sensor.high).value
    return latest - values if kind == "change" else values


def constraint_series(
    constraints: Sequence[LearnedConstraint], history: History, sensors: Mapping[str, Sensor]
) -> Iterator[tuple[int, Floats]]:
    """Each constraint's index, and its value at each row or NaN. One kind is held in memory at a time."""

    def shape(index: int) -> tuple[Kind, float, str]:
        return constraints[index].kind, constraints[index].seconds or 0, constraints[index].zone

    for (kind, seconds, zone), group in groupby(sorted(range(len(constraints)), key=shape), shape):
        indices = list(group)
        names = {name for index in indices for name in constraints[index].terms}
        series = {
            name: sensor_series(history, name, sensors[name], kind, seconds or None, zone) for name in names
        }
        for index in indices:
            yield index, np.sum([a * series[name] for name, a in constraints[index].terms.items()], axis=0)


def covered_seconds(history: History, sensors: Mapping[str, Sensor]) -> float:
    """The length of a history without its gaps, in which no sensor has a reading."""
    steps = np.diff(history.times[np.isfinite(history.values).any(axis=1)])
    if not steps.any():
        return 0.0
    usual = float(np.median(steps[steps > 0]))
    quiet = min(max(sensor.settings.stale_after for sensor in sensors.values()), LONGEST_QUIET)
    return float(np.where(steps > max(GAP_STEPS * usual, quiet), usual, steps).sum())
