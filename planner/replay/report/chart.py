"""The frame of a chart over time: its axes, the labelled spans behind it, and the lanes below it."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from planner.replay.outcome import Outcome
from planner.replay.report.markup import Child, tag
from planner.replay.report.shapes import Scale, bars, level, limit_line, shading, stretched
from planner.replay.report.ticks import number_ticks, time_ticks
from planner.replay.report.timeline import Timeline
from planner.simulate.run import VERDICTS
from planner.solve.system import Flags, Floats
from sitecheck.core.durations import format_duration
from sitecheck.core.rules import format_number

COLUMNS = 960
DENSE_COLUMNS = 360  # with more rows than COLUMNS, wider columns keep a daily cycle from looking like noise
LABELS_LEGEND = {"labelled": "labelled anomaly"}
_LANE, _BAR, _TEXT, _TICK_SPACING = 16, 12, 12, 32  # pixels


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
    times = time_ticks(line, _utc_offset(outcome.history.stamps[line.rows.start or 0]) if line.timed else 0)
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


def _utc_offset(stamp: str) -> float:
    offset = datetime.fromisoformat(stamp).utcoffset()
    return offset.total_seconds() if offset else 0.0
