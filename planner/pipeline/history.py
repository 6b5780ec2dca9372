"""Reads a history for planning, and checks it against the spec that it is meant for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from broker.common.errors import InputError
from broker.common.text import join_truncated, percent
from planner.history.counters import counter_warnings
from planner.history.load import History, load_history
from planner.history.paths import DataPaths, describe_paths
from planner.history.windows import with_formulas, with_windows
from planner.plan.model import FittedSpan
from planner.simulate.holdout import fitted_span, split_history
from planner.spec.model import Spec
from sitecheck.core.documents import quote
from sitecheck.core.durations import format_duration
from sitecheck.table import TableOptions

# Of a sensor's readings: more than stray glitches, so the range is the likelier fault.
_OFTEN_OUT_OF_RANGE = 0.01
_OFTEN_UNKNOWN = 0.25  # of the rows: the most that the fit will drop, so beyond it the fit uses filled gaps
_OFTEN_FALLING = 0.25  # of a sensor's changes: midway between a counter (none) and a level (half)
_MIN_READINGS_PER_WINDOW = 4  # with fewer, one reading more or less moves an increase by over a quarter


class PreparedHistory(NamedTuple):
    """The rows to plan on, with a column for each window; what the plan records of them; and warnings."""

    history: History
    fitted_on: FittedSpan | None
    warnings: list[str]


def prepare_history(
    spec: Spec,
    history: DataPaths | History,
    *,
    table: TableOptions,
    hold_out: float,
    progress: Callable[[str], None],
) -> PreparedHistory:
    """The arguments are those of `make_plan`. Raises InputError."""
    if not isinstance(history, History):
        progress(f"reading {describe_paths(history)}")
        words = {name: dict(s.settings.values) for name, s in spec.sensors.items() if s.settings.values}
        table = replace(table, default_zone=spec.timezone_in_use or None)
        history = load_history(history, spec.columns, table, words=words)
    warnings = list(_reading_warnings(spec, with_formulas(history, spec.sensors)))
    history = split_history(history, hold_out)
    fitted_on = None
    if len(history.times):
        fitted_on = fitted_span(spec.constraints, spec.windows, history, held_out=hold_out > 0)
    history = with_windows(history, spec.windows, spec.sensors)
    return PreparedHistory(history, fitted_on, warnings + _window_coverage_warnings(spec, history))


def _reading_warnings(spec: Spec, history: History) -> Iterator[str]:
    """How the history was read, and where it does not look like the spec. It must not have window columns."""
    yield from history.notes
    yield from history.unit_warnings({name: spec.sensors[name].settings.unit for name in history.sensors})
    yield from _out_of_range(spec, history)
    terms = dict.fromkeys(term for constraint in spec.constraints.values() for term in constraint.terms)
    yield from counter_warnings(history, terms)
    yield from _unsuited_to_increase(spec, history)


def _window_coverage_warnings(spec: Spec, history: History) -> list[str]:
    """Warn of windows that are often unknown in a history that has their columns.

    Raises InputError if one is never known.
    """
    if not spec.windows:
        return []
    unknown = np.isnan(history.columns(list(spec.windows)).values).mean(axis=0)
    name, share = list(spec.windows)[unknown.argmax()], unknown.max()
    if share < _OFTEN_UNKNOWN:
        return []
    sensor = spec.windows[name].sensor
    step, stale_after = _sampling_interval(history, sensor), spec.sensors[sensor].settings.stale_after
    if step > stale_after:
        cause = (
            f"{quote(sensor)} is read every {format_duration(step)} but goes stale after "
            f"{format_duration(stale_after)}. Raise its `stale_after`."
        )
    else:
        cause = (
            "a window needs good readings from end to end. Give a longer history with fewer gaps, "
            "shorten the window, or raise `stale_after`."
        )
    if share == 1:
        raise InputError(f"{spec.source}: {quote(name)} has no value anywhere in the history: {cause}")
    return [f"{quote(name)} is unknown on {percent(share, 1)} of the history's rows: {cause}"]


def _out_of_range(spec: Spec, history: History) -> Iterator[str]:
    ranges = [(spec.sensors[name].low, spec.sensors[name].high) for name in history.sensors]
    lows, highs = np.array(ranges).reshape(-1, 2).T
    counts = ((history.values < lows) | (history.values > highs)).sum(axis=0)
    shares = counts / np.maximum(history.given.sum(axis=0), 1)
    outside = [
        f"{name} ({share:.0%} of readings)"
        for name, share in zip(history.sensors, shares, strict=True)
        if share >= _OFTEN_OUT_OF_RANGE
    ]
    if outside:
        yield (
            f"the history leaves the declared range of {join_truncated(outside, 3)}. "
            "Each such reading counts as a fault. Check min and max."
        )


def _unsuited_to_increase(spec: Spec, history: History) -> Iterator[str]:
    falling: dict[str, None] = {}
    coarse = []
    for name, window in spec.windows.items():
        if not window.is_counter:
            continue
        values = history.values[:, history.sensors.index(window.sensor)]
        changes = np.diff(values[np.isfinite(values)])
        if (changes < 0).sum() > _OFTEN_FALLING * np.count_nonzero(changes) + 1:
            falling[window.sensor] = None
        if (
            not window.is_block
            and _sampling_interval(history, window.sensor) * _MIN_READINGS_PER_WINDOW > window.seconds
        ):
            coarse.append(name)
    if falling:
        yield (
            f"increase() is for cumulative counters, but {join_truncated(falling, 3)} often falls in the "
            "history. For a rate or a level, use avg_over()."
        )
    if coarse:
        yield (
            f"{join_truncated(coarse, 3)} spans fewer than {_MIN_READINGS_PER_WINDOW} readings. A rise counts "
            "only when it is read, so a late or early reading will move it a lot. Use a longer window."
        )


def _sampling_interval(history: History, sensor: str) -> float:
    """The median time between a sensor's readings, or 0 if it has too few."""
    times = history.times[history.given[:, history.sensors.index(sensor)]]
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0
