"""A starter spec's example constraints: sensors that are alike, limited a little above what the data shows."""

import math
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated
from planner.history.counters import find_counters
from planner.history.kinds import Kind, kind_of_column, largest_like_group
from planner.history.load import History
from planner.history.starter_timing import suggest_window
from planner.history.windows import held_readings, window_series
from sitecheck.core.durations import format_duration
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.table.names import folded

MAX_READING = 1e15  # anything larger is a logger's code for no reading
_TOTAL = re.compile(r"(^|_)(total|tot(?!e)|(sum|summe|gesamt)(_|$))")
_NEVER_STALE = SensorSettings(stale_after=math.inf)
_MAX_TERMS = 2000  # named one by one, that is already hundreds of lines to edit
_LINE_WIDTH = 100

Floats = NDArray[np.float64]


class Examples(NamedTuple):
    """The lines of the `[constraints]` table, and what the user should know about them."""

    lines: list[str]
    notes: list[str]


class _Example(NamedTuple):
    name: str
    expression: str
    values: Floats  # of the expression, where it is known
    kind: Kind
    columns: list[str]


def example_constraints(history: History, sensors: Mapping[str, str], step: float | None) -> Examples:
    """One example for ordinary readings and one for counters, where there are any.

    `sensors` maps the history's columns to their names in the spec. `step` is the usual number of seconds
    between a sensor's readings, or None if the data has no times.
    """
    chooser = _Chooser(history, sensors)
    counters = find_counters(history, chooser.finite) if step else []
    examples, notes = [], []
    rising = set(counters)
    if gauges := [column for column in chooser.finite if column not in rising]:
        examples.append(chooser.gauges(gauges))
    if counters:
        examples.append(chooser.counters(counters, suggest_window(step or 0)))
        notes.append(
            "These sensors only rise, like cumulative counters, so limit them with increase(): "
            f"{join_truncated([sensors[column] for column in counters])}."
        )
    for example in examples:
        if example.columns[1:] and not example.kind.unit:
            notes.append(
                f"The data states no unit for the sensors in `{example.name}`. Check that they are alike."
            )
    lines = [
        "",
        "# EDIT THIS. Each limit is only an example, set a little above the highest value in the data.",
    ]
    lines += [
        "# Write your own with + - * / by constants, sum(), mean(), abs() and globs such as sum(pump_*)."
    ]
    lines += _comment(notes)
    for reason, columns in chooser.left_out.items():
        names = [sensors[column] for column in columns]
        start = f"The example leaves out {len(names):,} of {len(sensors):,} sensors ({reason}):"
        lines += _comment([f"{start} {', '.join(names)}."])
        notes.append(f"{start} {join_truncated(names)}.")
    lines.append("[constraints]")
    for example in examples:
        lines += _constraint_lines(example, history.units.get(example.columns[0], ""))
    return Examples(lines, notes)


class _Chooser:
    """Picks each example's sensors, and records in `left_out` why every other one is not there."""

    def __init__(self, history: History, sensors: Mapping[str, str]) -> None:
        self._history, self._sensors = history, sensors
        self.left_out: dict[str, list[str]] = {}
        places = {column: at for at, column in enumerate(history.sensors)}
        readings = ((column, history.values[:, places[column]]) for column in sensors)
        finite = {column: values[np.isfinite(values)] for column, values in readings}
        usable = [column for column, values in finite.items() if np.abs(values).max() < MAX_READING]
        if not usable:
            raise InputError("Every column has values past 1e15. Mark them with --missing.")
        self.finite = {
            column: finite[column] for column in self._keep(list(sensors), usable, "values past 1e15")
        }

    def gauges(self, columns: list[str]) -> _Example:
        """The example that limits readings as they are."""
        group, kind = self._alike(columns)
        group, totals = self._add_up(group, lambda column: held_readings(self._history, column, _NEVER_STALE))
        if len(group) == 1:
            return _Example("limit", self._sensors[group[0]], totals, kind, group)
        name, function = ("average", "mean") if kind.averaged else ("total", "sum")
        if len(group) < len(self._sensors):  # only a sum of everything is the total
            name = f"{name}_of_{len(group)}"
        values = totals / len(group) if kind.averaged else totals
        return _Example(name, f"{function}({self._listed(group)})", values, kind, group)

    def counters(self, columns: list[str], seconds: int) -> _Example:
        """The example that limits the rise of counters over a window of `seconds`."""

        def rises(column: str) -> Floats:
            window = Window(function="increase", sensor=column, seconds=seconds)
            found = window_series(self._history, window, _NEVER_STALE).value
            # In data that is shorter than the window, the whole rise is the best guess.
            return found if np.isfinite(found).any() else np.full(len(found), np.ptp(self.finite[column]))

        group, kind = self._alike(columns)
        group, totals = self._add_up(group, rises)
        terms = f"sum({self._listed(group)})" if group[1:] else self._sensors[group[0]]
        return _Example(
            "usage", f"increase({terms}, '{format_duration(seconds, exact=True)}')", totals, kind, group
        )

    def _keep(self, columns: list[str], kept: list[str], reason: str) -> list[str]:
        wanted = set(kept)
        if dropped := [column for column in columns if column not in wanted]:
            self.left_out.setdefault(reason, []).extend(dropped)
        return [column for column in columns if column in wanted]

    def _alike(self, columns: list[str]) -> tuple[list[str], Kind]:
        kinds = {column: kind_of_column(column, self._history.units.get(column)) for column in columns}
        of_parts = {kind for column, kind in kinds.items() if not _TOTAL.search(folded(column))}
        parts = [c for c in columns if not _TOTAL.search(folded(c)) or kinds[c] not in of_parts]
        columns = self._keep(columns, parts, "totals, which would count twice")
        # A kind in which nothing ever changes is a setting or a serial number.
        live = {kinds[column] for column in columns if np.ptp(self.finite[column])}
        candidates = {column: kinds[column] for column in columns if kinds[column] in live or not live}
        group = self._keep(
            columns, largest_like_group(candidates, self.finite), "they seem to be of another kind"
        )
        return group, kinds[group[0]]

    def _add_up(self, group: list[str], series: Callable[[str], Floats]) -> tuple[list[str], Floats]:
        """The group, less any sensor that is seldom known with the others, and its sum where that is known."""
        ranked = sorted(group, key=lambda column: -len(self.finite[column]))[:_MAX_TERMS]
        group = self._keep(group, ranked, f"an example has at most {_MAX_TERMS:,}")
        totals, kept, best = np.zeros(len(self._history.times)), [], 0
        for column in ranked:
            trial = totals + series(column)
            count = int(np.isfinite(trial).sum())
            best = best or count
            if 2 * count >= best:  # a sum that is mostly unknown would be no example
                totals = trial
                kept.append(column)
        return self._keep(group, kept, "seldom known at the same time as the rest"), totals[
            np.isfinite(totals)
        ]

    def _listed(self, group: list[str]) -> str:
        return (
            "*" if len(group) == len(self._sensors) else ", ".join(self._sensors[column] for column in group)
        )


def _comment(sentences: list[str]) -> list[str]:
    lines = (textwrap.wrap(text, _LINE_WIDTH, break_long_words=False) for text in sentences)
    return [f"# {line}" for wrapped in lines for line in wrapped]


def _constraint_lines(example: _Example, unit: str) -> Iterator[str]:
    low, high = float(example.values.min()), float(example.values.max())
    yield f"# Highest value: {high:.6g} {escape_control(unit)}".rstrip()
    text = f"{example.expression} <= {_round_up(high, high - low):.12g}"
    lines = textwrap.wrap(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
    quotes = '"""' if lines[1:] else '"'
    yield f"{example.name} = {quotes}" + " \\\n    ".join(lines) + quotes


def _round_up(high: float, spread: float) -> float:
    """A round number about a tenth of the spread above the highest value."""
    room = 0.1 * (spread or abs(high) or 1)
    room = max(room, 1e-6 * abs(high), 1e-9)
    step = 10.0 ** math.floor(math.log10(room))
    return math.ceil((high + room) / step) * step
