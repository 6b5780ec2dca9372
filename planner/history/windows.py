"""What a node computes from its readings, at each row of a history: formulas, windows and periods.

A window at a row is what its accumulator in `sitecheck.core.windows` gives after taking every row up to that
one. Counters that fall and assumed gaps have many rules, so they go through the accumulators. The usual cases
are computed on whole arrays, which is a hundred times quicker.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.history.load import History
from planner.spec.model import Constraint, Sensor
from sitecheck.core.calendar import MIN_WINDOW, Blocks
from sitecheck.core.counter import JITTER, OVERDUE
from sitecheck.core.formula import Formula
from sitecheck.core.parts import Interval
from sitecheck.core.rules import Window, formulas_of
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import SAME_MOMENT
from sitecheck.core.windows import MIN_TICKS_PER_WINDOW, accumulator

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]
# A pairwise sum of up to 2**24 products rounds fewer than 128 times along any path.
_ROUNDING = 128 * 2.0**-53


class WindowSeries(NamedTuple):
    """A window at each row. `low` and `high` enclose the exact value, and all three are NaN while it is unknown.

    They differ by rounding, and by more after a counter falls for an unclear reason. `value` is then the
    least rise. While the window has a gap that the spec lets a node bound, only `value` is NaN.
    """

    value: Floats
    low: Floats
    high: Floats


class _Readings(NamedTuple):
    """One sensor's readings, without its blank cells."""

    times: Floats
    values: Floats  # 0 where the reading is a fault
    good: Flags
    expiry: Floats  # each holds through this time; a fault never holds
    covered_from: Floats  # the time since which good readings have had no gap


def with_windows(history: History, windows: Mapping[str, Window], sensors: Mapping[str, Sensor]) -> History:
    """The history `with_formulas`, and with one more column for each window."""
    history = with_formulas(history, sensors)
    if not windows:
        return history
    columns = []
    for window in windows.values():
        sensor = sensors[window.sensor]
        settings = sensor.settings._replace(assume_range=False)  # bounding gaps is slow, and gives no value
        columns.append(window_series(history, window, settings, sensor.low, sensor.high).value)
    return _extended(history, list(windows), columns, [np.ones(len(history.times), bool)] * len(windows))


def with_formulas(history: History, sensors: Mapping[str, Sensor]) -> History:
    """The history with one more column for each formula sensor whose inputs it has."""
    if not any(sensor.settings.formula for sensor in sensors.values()):
        return history
    present, names, columns, given = set(history.sensors), [], [], []
    computed: dict[str, History] = {}  # each on its own, so that a long history is copied only once
    for name, formula in formulas_of({name: sensor.settings for name, sensor in sensors.items()}).items():
        if name not in present and present.issuperset(formula.inputs):
            values, fresh = _formula_column(
                formula, {s: computed.get(s, history) for s in formula.inputs}, sensors
            )
            computed[name] = replace(history, sensors=[name], values=values[:, None], given=fresh[:, None])
            present.add(name)
            names.append(name)
            columns.append(values)
            given.append(fresh)
    return _extended(history, names, columns, given)


def held_readings(history: History, sensor: str, settings: SensorSettings) -> Floats:
    """A sensor's latest reading at each row, or NaN while it is unseen, unreadable or stale."""
    column, times = history.sensors.index(sensor), history.times
    last = np.maximum.accumulate(np.where(history.given[:, column], np.arange(len(times)), 0))
    return np.where(times <= times[last] + settings.stale_after, history.values[last, column], np.nan)


def periods_by_row(constraint: Constraint, windows: Mapping[str, Window], times: Floats) -> Ints:
    """The period by which a constraint is judged at each of these times, which never fall."""
    periods, schedule = np.zeros(len(times), dtype=np.intp), constraint.schedule
    if schedule is None:
        return periods
    if (window := windows.get(next(iter(constraint.terms)))) is not None and window.is_block:
        times = _blocks_of(window, times)[0]
    first = 0
    while first < len(times):
        stop = int(np.searchsorted(times, schedule.next_switch(times[first])))
        periods[first:stop], first = schedule.period_at(times[first]), stop
    return periods


def window_series(
    history: History, window: Window, settings: SensorSettings, low: float = -math.inf, high: float = math.inf
) -> WindowSeries:
    """One window at every row. A reading outside `low..high`, its sensor's declared range, is a fault."""
    column, times = history.sensors.index(window.sensor), history.times
    given = history.given[:, column]
    readings = _readings(times[given], history.values[given, column], settings, low, high)
    if not readings.good.any() or (window.is_counter and not _only_rises(readings, settings)):
        return _accumulated(history, window, settings, (low, high))
    with np.errstate(over="ignore", invalid="ignore"):
        compute = _rises if window.is_counter else _held_means
        known, series = compute(window, readings, times, np.cumsum(given) - 1)
    result = np.full((3, len(times)), np.nan)
    result[:, known] = series
    result[:, ~np.isfinite(result).all(axis=0)] = np.nan
    if settings.assume_range:
        result = np.where(np.isnan(result), _accumulated(history, window, settings, (low, high)), result)
    return WindowSeries(*result)


def _extended(history: History, names: list[str], columns: list[Floats], given: list[Flags]) -> History:
    return replace(
        history,
        sensors=[*history.sensors, *names],
        values=np.column_stack([history.values, *columns]),
        given=np.column_stack([history.given, *given]),
    )


def _formula_column(
    formula: Formula, sources: Mapping[str, History], sensors: Mapping[str, Sensor]
) -> tuple[Floats, Flags]:
    """A formula's `values` and `given`. It is read when an input is, and an input out of its range is unknown."""
    inputs, given = [], []
    for name, history in sources.items():
        held = held_readings(history, name, sensors[name].settings)
        inputs.append(np.where((sensors[name].low <= held) & (held <= sensors[name].high), held, np.nan))
        given.append(history.given[:, history.sensors.index(name)])
    known = np.asarray(np.isfinite(inputs).all(axis=0))
    lapsed = ~known & np.r_[False, known[:-1]][: len(known)]  # an input has gone stale
    read, values = np.any(given, axis=0), np.full(len(known), np.nan)
    rows = zip(*(each[read & known].tolist() for each in inputs), strict=True)
    values[read & known] = [formula.value(dict(zip(sources, row, strict=True))) for row in rows]
    return values, read | lapsed


def _blocks_of(window: Window, times: Floats) -> tuple[Floats, Floats]:
    """The start and the end of the block that a block function stands for at each time."""
    starts, ends = _blocks_at(window.blocks, times)
    return (
        _blocks_at(window.blocks, starts - MIN_WINDOW / 2)
        if window.function == "block_avg"
        else (starts, ends)
    )


def _blocks_at(blocks: Blocks, times: Floats) -> tuple[Floats, Floats]:
    if not blocks.zone:
        counts = times // blocks.seconds
        counts += (counts + 1) * blocks.seconds <= times
        return counts * blocks.seconds, (counts + 1) * blocks.seconds
    starts, ends, first = np.empty(len(times)), np.empty(len(times)), 0
    while first < len(times):
        start, end = blocks.at(times[first])
        stop = int(np.searchsorted(times, end))
        starts[first:stop], ends[first:stop], first = start, end, stop
    return starts, ends


def _accumulated(history: History, window: Window, settings: SensorSettings, span: Interval) -> WindowSeries:
    column, node, found = history.sensors.index(window.sensor), accumulator(window, settings, span), []
    rows = zip(
        history.times.tolist(),
        history.values[:, column].tolist(),
        history.given[:, column].tolist(),
        strict=True,
    )
    disproved_until = -math.inf  # a reading outside the range forbids assuming it, until the next good one
    for time, value, given in rows:
        if given and span[0] <= value <= span[1]:
            disproved_until = min(disproved_until, time)
        elif given and math.isfinite(value):
            value, disproved_until = math.nan, math.inf
        if given:
            node.add(value, time, 0.0)
        low, high = node.bounds(time, 0.0) or (math.nan, math.nan)
        if not node.complete and disproved_until > (time if window.is_counter else node.start):
            low = high = math.nan
        found.append((low if node.complete else math.nan, low, high))
    return WindowSeries(*np.array(found).reshape(-1, 3).T)


def _readings(times: Floats, values: Floats, settings: SensorSettings, low: float, high: float) -> _Readings:
    good = np.isfinite(values) & (low <= values) & (values <= high)
    expiry = np.where(good, times + settings.stale_after, -np.inf)
    # A fault that is replaced at the same instant leaves no gap.
    after_gap = times > np.r_[-np.inf, np.maximum(expiry, times)][:-1]
    covered_from = np.maximum.accumulate(np.where(after_gap, times, -np.inf))
    return _Readings(times, np.where(good, values, 0), good, expiry, covered_from)


def _only_rises(readings: _Readings, settings: SensorSettings) -> bool:
    """Whether a counter has no fall, wrap or glitch to explain."""
    counts = readings.values[readings.good]
    in_order = (np.diff(counts, prepend=0) >= 0).all() and counts[-1] <= (settings.rollover or math.inf)
    return bool(in_order) and settings.max_hourly_rise is None


def _rises(window: Window, readings: _Readings, now: Floats, latest: Ints) -> tuple[Flags, WindowSeries]:
    """The rows on which a counter that only rises has a known window, and its rise on those."""
    times, counts = readings.times[readings.good], readings.values[readings.good]
    goes_stale = readings.expiry.max() < math.inf
    last = np.cumsum(readings.good)[latest] - 1
    if window.is_block:
        starts = _blocks_of(window, now)[0]
    else:  # it ends just after the latest reading, unless silence means no change
        slides = np.minimum(JITTER * np.diff(times, prepend=-np.inf), window.seconds / MIN_TICKS_PER_WINDOW)
        starts = (np.minimum(now, (times + slides)[last]) if goes_stale else now) - window.seconds
    known = (latest >= 0) & (now <= readings.expiry[latest]) & (times[0] <= starts)
    if window.is_block and goes_stale:
        known &= ~_is_overdue(times, counts, last, starts, now)
    starts, last = starts[known], last[known]
    first = np.minimum(np.searchsorted(times, starts, side="right") - 1, last)
    # A step across the window's start is not certain if it spans a gap, or the start of a block.
    after_gap = (readings.times > np.r_[-np.inf, readings.expiry[:-1]])[readings.good]
    second = np.minimum(first + 1, last)
    doubtful = (times[first] < starts) & (after_gap[second] | (window.is_block and goes_stale))
    earlier = counts[np.stack([np.where(doubtful, second, first), first])]
    least, most = rises = counts[last] - earlier
    lost = (counts[last] - rises) - earlier  # exactly what each subtraction rounded away
    low = np.where(lost[0] < 0, np.nextafter(least, -np.inf), least)
    return known, WindowSeries(least, low, np.where(lost[1] > 0, np.nextafter(most, np.inf), most))


def _is_overdue(times: Floats, counts: Floats, last: Ints, starts: Floats, now: Floats) -> Flags:
    """The rows on which a block has had no reading, though one is well overdue."""
    is_repeat = np.r_[False, (np.diff(counts) == 0) & (np.diff(times) < SAME_MOMENT)]
    moments = np.unique(times[~is_repeat])
    place = np.searchsorted(moments, times[last], side="right") - 1
    read_at, interval = moments[place], np.diff(moments, prepend=-np.inf)[place]
    return np.asarray((read_at < starts) & (now > read_at + OVERDUE * interval))


def _held_means(window: Window, readings: _Readings, now: Floats, latest: Ints) -> tuple[Flags, WindowSeries]:
    """The rows on which readings cover a mean's window, and the mean on those."""
    starts, ends = _blocks_of(window, now) if window.is_block else (now - window.seconds, now)
    if window.function == "block_avg":
        needed, last = ends, np.searchsorted(readings.times, ends, side="left") - 1
    else:  # a forecast holds the latest reading to the block's end, however soon it would go stale
        needed, last = now, latest
    known = (last >= 0) & (needed <= readings.expiry[last]) & (readings.covered_from[last] <= starts)
    starts, ends, last = starts[known], ends[known], last[known]
    first = np.minimum(np.searchsorted(readings.times, starts, side="right") - 1, last)
    return known, _means(readings, first, last, starts, ends)


def _means(readings: _Readings, first: Ints, last: Ints, starts: Floats, ends: Floats) -> WindowSeries:
    """Means from `starts` to `ends`, during which the readings `first` to `last` hold."""
    times, values = readings.times, readings.values
    areas = values[:-1] * np.diff(times)
    head = values[first] * (times[np.minimum(first + 1, last)] - starts)
    tail = values[last] * (ends - times[last])
    inner, inner_size = _range_sums(np.stack([areas, np.abs(areas)]), first + 1, last)
    changes = np.concatenate([[0], np.cumsum(values[1:] != values[:-1])])
    last_held = np.where(times[last] == ends, np.maximum(last - 1, first), last)
    constant = changes[first] == changes[last_held]
    mean = np.where(constant, values[first], (head + inner + tail) / (ends - starts))
    error = np.where(constant, 0, _ROUNDING * (np.abs(head) + inner_size + np.abs(tail)) / (ends - starts))
    return WindowSeries(mean, mean - error, mean + error)


def _range_sums(rows: Floats, starts: Ints, stops: Ints) -> Floats:
    """`rows[:, start:stop].sum(axis=1)` for each range, from a tree of pairwise sums.

    Differences of a running total would be quicker, but one huge reading would ruin every later sum.
    """
    sums = np.zeros((len(rows), len(starts)))
    active = np.flatnonzero(starts < stops)
    starts, stops = starts[active], stops[active]
    while len(active):
        odd_start, odd_stop = starts % 2 == 1, stops % 2 == 1
        sums[:, active[odd_start]] += rows[:, starts[odd_start]]
        sums[:, active[odd_stop]] += rows[:, stops[odd_stop] - 1]
        starts, stops = (starts + 1) // 2, stops // 2
        unfinished = starts < stops
        active, starts, stops = active[unfinished], starts[unfinished], stops[unfinished]
        rows = rows[:, :-1:2] + rows[:, 1::2]
    return sums
