"""Columns of numbers as short SVG paths, in a box that stretches with the window while text does not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from planner.replay.report.markup import Child, tag
from planner.replay.report.timeline import Timeline
from planner.simulate.alert_episodes import spans
from planner.solve.system import Floats

_MIN_BAR = 0.4  # of a lane's height: 5 pixels, so that a single row shows
_FAR = 1e300  # leaves room to subtract
_OUTLYING = 1.5  # times the usual spread. Values further out run off the chart, so a glitch cannot flatten it


@dataclass(frozen=True)
class Scale:
    """Values from `low` to `high`, drawn `height` pixels tall."""

    low: float
    high: float
    height: int

    @classmethod
    def showing(cls, values: Floats, marks: Iterable[float], height: int) -> "Scale":
        """A scale that holds every finite mark, and the values other than outliers."""
        values = np.clip(values[np.isfinite(values)], -_FAR, _FAR)
        ends = [min(max(mark, -_FAR), _FAR) for mark in marks if math.isfinite(mark)]
        if len(values):
            ends += np.quantile(values, [0.01, 0.99], method="nearest").tolist()
            reach = _OUTLYING * (max(ends) - min(ends)) or math.inf
            ends += [max(values.min(), min(ends) - reach), min(values.max(), max(ends) + reach)]
        low, high = float(min(ends, default=0)), float(max(ends, default=1))
        margin = max(0.07 * (high - low) or 0.07 * abs(high) or 1, 1e-12 * abs(high), 1 / _FAR)
        return cls(low - margin, high + margin, height)

    def y(self, values: Floats | float) -> Floats:
        """Pixels from the top. What is off the scale stops at its edge."""
        share = (self.high - np.clip(values, self.low, self.high)) / (self.high - self.low)
        return np.asarray(share * self.height)


def envelope(kind: str, scale: Scale, low: Floats, high: Floats) -> Element | None:
    """The area from `low` to `high` in each column where both are known; a line where they are equal."""
    return _area(kind, scale.y(high), scale.y(low))


def _area(kind: str, top: Floats, bottom: Floats) -> Element | None:
    top, bottom = np.round(top), np.round(bottom)
    pieces = [
        f"M{run.start} {top[run.start]:.0f}{_steps(top[run], 1)}"
        f"V{bottom[run.stop - 1]:.0f}{_steps(bottom[run][::-1], -1)}z"
        for run in spans(~np.isnan(top + bottom))
    ]
    return tag(f"path.{kind}", d="".join(pieces)) if pieces else None


def _steps(ys: Floats, direction: int) -> str:
    changes = np.flatnonzero(np.diff(ys)) + 1
    lengths = (direction * np.diff(np.r_[0, changes, len(ys)])).tolist()
    rises = (ys[changes] - ys[changes - 1]).astype(int).tolist()
    return "".join(f"h{n}v{rise}" for n, rise in zip(lengths, rises, strict=False)) + f"h{lengths[-1]}"


def bars(kind: str, shares: Floats, top: int, height: int) -> Element | None:
    """Bars as tall as each column's share. Even the smallest share is visible."""
    tall = np.where(shares > 0, _MIN_BAR + (1 - _MIN_BAR) * shares, np.nan)
    return _area(kind, top + height * (1 - tall), np.full(len(tall), top + height))


def shading(kind: str, shares: Floats, height: int) -> Element | None:
    """The whole height of each column that has a share."""
    return _area(kind, np.where(shares > 0, 0, np.nan), np.full(len(shares), float(height)))


def dots(kind: str, scale: Scale, values: Floats, pick: str) -> Element | None:
    """A dot at the `highest` or `lowest` value in each run of known columns."""
    ys = scale.y(values)
    find = np.argmin if pick == "highest" else np.argmax
    columns = [run.start + int(find(ys[run])) for run in spans(~np.isnan(ys))]
    path = "".join(f"M{column}.5 {ys[column]:.0f}h.01" for column in columns)
    return tag(f"path.{kind}", d=path) if path else None


def level(kind: str, y: Floats | float) -> Element:
    """A line across the chart."""
    return tag(f"line.{kind}", x2="100%", y1=f"{y:.1f}", y2=f"{y:.1f}")


def limit_line(line: Timeline, scale: Scale, limits: Floats) -> Element | None:
    """A limit, given at each row. One that changes has steps, and is an area where they are too close to draw."""
    if not np.isfinite(limits).all():
        return None
    if limits.min() == limits.max():
        return level("limit", scale.y(limits[0]))
    return stretched(
        line.width, scale.height, envelope("limit", scale, line.lowest(limits), line.highest(limits))
    )


def stretched(width: int, height: int, *shapes: Child) -> Element:
    """A box of `width` columns that fills its chart."""
    return tag("svg", *shapes, viewBox=f"0 0 {width} {height}", height=height, preserveAspectRatio="none")
