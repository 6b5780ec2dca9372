"""The frame of a chart over time: its axes, the labelled spans behind it, and the lanes below it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from planner.replay.outcome import Outcome
from planner.replay.report.markup import Child, tag
from planner.replay.report.shapes import Scale, bars, level, limit_line, shading, stretched
from planner.replay.report.timeline import Timeline
from planner.simulate.run import VERDICTS
from planner.solve.system import Flags, Floats
from sitecheck.core.durations import format_duration
from sitecheck.core.rules import format_number

COLUMNS = 960  # about one for each pixel
DENSE_COLUMNS = 360  # with more rows than COLUMNS, wider columns keep a daily cycle from looking like noise
LABELS_LEGEND = {"labelled": "labelled anomaly"}
_LANE, _BAR, _TEXT, _TICK_SPACING = 16, 12, 12, 32  # pixels

Tick = tuple[float, str]
_DAY = 86400
_MONTH = 30.44 * _DAY
_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_STEPS = (0.001, 0.01, 0.1, 0.5, *_SECONDS, _DAY, 2 * _DAY, 4 * _DAY, 7 * _DAY, 14 * _DAY)
_MONTHS = (1, 2, 3, 4, 6, 12, 24, 60, 120, 240, 600, 1200, 6000, 24000)
_EPOCH = datetime(1970, 1, 1)
_MAX_TIMES = 8  # labels on the time axis; on a phone every other one is hidden


def timeline_of(outcome: Outcome, rows: slice = slice(None)) -> Timeline:
    """Some rows, laid out in as many columns as suit their number."""
    times = outcome.history.times
    return Timeline(
        times, outcome.stale_after, DENSE_COLUMNS if len(times[rows]) > COLUMNS else COLUMNS, rows
    )


def verdict_lanes(verdicts: NDArray[np.int8]) -> dict[str, Flags]:
    """The rows of each verdict."""
    return {verdict: verdicts == code for code, verdict in enumerate(VERDICTS)}


def time_chart(
    outcome: Outcome,
    line: Timeline,
    scale: Scale,
    *,
    lanes: Mapping[str, Flags],
    shapes: Sequence[Child],
    limits: Iterable[Floats] = (),
    overlays: Sequence[Child] = (),
    description: str,
) -> Element:
    """A chart of `shapes`, which are in columns, under `overlays`, which are not. Empty lanes are left out.

    Each of `limits` has a value for every row, and is labelled on the axis, where no data can hide them.
    """
    height, labelled = scale.height, None
    if outcome.detection is not None:
        lanes = {**lanes, "labelled": outcome.anomalous}
        labelled = shading("spans", line.shares(outcome.anomalous), height)
    marks = {name: line.shares(flags) for name, flags in lanes.items() if flags[line.rows].any()}
    tops = {name: height + 8 + _LANE * count for count, name in enumerate(marks)}
    bottom = height + 8 + _LANE * len(marks)
    numbers = [(scale.y(y), text) for y, text in number_ticks(scale.low, scale.high, height // _TICK_SPACING)]
    labels: list[tuple[Floats, Element]] = []
    values = [value for each in limits for value in np.unique(each[line.rows]) if np.isfinite(value)]
    wanted = [(scale.y(limit), "text.left.bound", format_number(limit)) for limit in values]
    for y, kind, text in wanted + [(y, "text.left", text) for y, text in numbers]:
        if all(abs(y - other) >= _TEXT for other, _ in labels):
            labels.append((y, tag(kind, text, x=-8, y=f"{y + 4:.0f}")))
    times = time_ticks(line, _utc_offset(outcome, line.rows) if line.timed else 0)
    return tag(
        "svg.chart.dense" if line.width == DENSE_COLUMNS else "svg.chart",
        *(level("grid", y) for y, _ in numbers),
        *(level("track", top + _BAR / 2) for top in tops.values()),
        *(tag("line.grid", x1=f"{x:.2%}", x2=f"{x:.2%}", y2=bottom) for x, _ in times),
        stretched(
            line.width,
            bottom,
            labelled,
            *shapes,
            *(bars(f"lane.{name}", shares, tops[name], _BAR) for name, shares in marks.items()),
        ),
        *(limit_line(line, scale, each) for each in limits),
        *overlays,
        *(_cut(line, start, end, height) for start, end in line.cuts),
        *(label for _, label in labels),
        *(tag("text.left", name, x=-8, y=top + _BAR - 2) for name, top in tops.items()),
        tag("g.times", *(tag("text", text, x=f"{x:.2%}", y=bottom + 14) for x, text in times if x < 0.98)),
        height=bottom + 20,
        role="img",
        aria_label=description,
    )


def _cut(line: Timeline, start: float, end: float, height: int) -> Element:
    middle = f"{(line.place(start) + line.place(end)) / 2:.2%}"
    return tag(
        "g.cut",
        tag("line", x1=middle, x2=middle, y2=height),
        tag("text", f"{format_duration(end - start)} gap", x=middle, y=height // 2),
    )


def _utc_offset(outcome: Outcome, rows: slice) -> float:
    """The seconds by which the file's clock is ahead of UTC where these rows start. Its stamps may not say."""
    start = rows.start or 0
    row = start + int(outcome.is_row[start:].argmax())
    clock = datetime.fromisoformat(outcome.history.stamps[row]).replace(tzinfo=UTC)
    return float(round(clock.timestamp() - outcome.history.times[row]))


def number_ticks(low: float, high: float, count: int) -> list[Tick]:
    """Up to about `count` round numbers from `low` to `high`, with the digits that tell them apart."""
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    step = next(m * power for m in (1, 2, 5, 10, 20) if m * power >= (high - low) / count)
    values = [multiple * step for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
    decimals, size = max(0, -math.floor(math.log10(step) + 1e-9)), max(-low, high)
    if size < 1e7 and decimals <= 6:
        return [(value, f"{value:,.{decimals}f}") for value in values]
    digits = math.floor(math.log10(size)) - math.floor(math.log10(step)) + 1
    return [(value, f"{value:.{max(digits, 1)}g}") for value in values]


def time_ticks(line: Timeline, offset: float) -> list[Tick]:
    """Places from 0 to 1, and their labels, on a clock that is `offset` seconds ahead of UTC."""
    if not line.timed:
        rows = number_ticks(line.start, line.end, _MAX_TIMES)
        return [(line.place(row), f"row {row:,.0f}") for row, _ in rows if row % 1 == 0 and row < line.end]
    edges = [line.start, *(edge for cut in line.cuts for edge in cut), line.end]
    stretches = list(zip(edges[::2], edges[1::2], strict=True))
    min_step = sum(end - start for start, end in stretches) / _MAX_TIMES
    ticks: list[Tick] = []
    for start, end in stretches:
        for time, label in _round_times(start + offset, end + offset, min_step):
            place = line.place(time - offset)
            if not ticks or place - ticks[-1][0] > 0.8 / _MAX_TIMES:
                ticks.append((place, label))
    return ticks


def _round_times(start: float, end: float, min_step: float) -> list[Tick]:
    if min_step <= _STEPS[-1]:
        step = next(step for step in _STEPS if step >= min_step)
        times = [count * step for count in range(math.ceil(start / step), math.ceil(end / step))]
        return [(time, _label(time, step)) for time in times]
    months = next(months for months in _MONTHS if months * _MONTH >= min_step)
    first, last = (12 * moment.year + moment.month - 1 for moment in map(_moment, (start, end)))
    days = [datetime(m // 12, m % 12 + 1, 1) for m in range(first, last + 1) if not m % months]
    ticks = [((day - _EPOCH).total_seconds(), f"{day:%b %Y}" if months < 12 else f"{day:%Y}") for day in days]
    return [tick for tick in ticks if tick[0] >= start]


def _moment(time: float) -> datetime:
    return _EPOCH + timedelta(seconds=min(max(time, -6.2e10), 2.534e11))  # the years that datetime has


def _label(time: float, step: float) -> str:
    moment = _moment(time)
    if step < 1:
        return f"{moment:%M:%S.%f}"[:-3]
    if time % _DAY:
        return f"{moment:%H:%M:%S}" if step < 60 else f"{moment:%H:%M}"
    return f"day {time // _DAY + 1:.0f}" if moment.year == _EPOCH.year else f"{moment.day} {moment:%b}"
