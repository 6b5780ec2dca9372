"""What was true at each row, worked out from the readings alone: no rule, checker or ledger is used."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from planner.history.load import History
from planner.history.windows import periods_by_row, window_series, with_formulas
from planner.plan.model import Plan
from planner.solve.system import Flags, Floats
from planner.spec.expression import exact_terms
from planner.spec.globs import Names
from planner.spec.model import Constraint, Sensor
from sitecheck.core.parts import ANYTHING, Interval
from sitecheck.core.rules import Rule

_EPSILON, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)


def sensors_of(plan: Plan) -> dict[str, Sensor]:
    """The plan's sensors, as its spec had them."""
    ranges = declared_ranges(plan)
    sites = plan.sites.items()
    return {name: Sensor(at, *ranges[name], own) for at, site in sites for name, own in site.sensors.items()}


def declared_ranges(plan: Plan) -> dict[str, Interval]:
    """Each sensor's `min` and `max`, infinite where it has none."""
    ranges = dict.fromkeys(plan.sensors, ANYTHING)
    for site in plan.sites.values():
        ranges |= {next(iter(r.terms)): (r.low, r.high) for r in site.rules if r.constraint is None}
    return ranges


@dataclass(frozen=True)
class Readings:
    """Each term at each row. A term is a sensor or a window. `history` has a column for each formula too.

    `columns` holds the latest reading, or NaN while the sensor is unseen, unreadable, stale or out of range.
    `ranges` holds what a term can be while it is NaN. `out_of_range` marks, for each sensor that ever left its
    range, the rows from such a reading until the next good one. `assumed` marks the rows on which a term is NaN,
    but the spec lets it count as an interval. `enclosures` holds bounds on each window's exact value. `rounded`
    marks the rows on which those of a mean differ only by this module's own rounding.
    """

    history: History
    columns: Mapping[str, Floats]
    ranges: Mapping[str, Interval]
    out_of_range: Mapping[str, Flags]
    assumed: Mapping[str, Flags]
    enclosures: Mapping[str, tuple[Floats, Floats]]
    rounded: Mapping[str, Flags]

    @classmethod
    def of(cls, plan: Plan, history: History) -> "Readings":
        """Carry each reading over the blank cells that follow it, until its `stale_after`."""
        ranges = declared_ranges(plan)
        if plan.formulas:
            history = with_formulas(history, sensors_of(plan))
        columns, out_of_range, assumed = {}, {}, {}
        for place, name in enumerate(history.sensors):
            cells, (low, high) = history.values[:, place], ranges[name]
            readable = np.isfinite(cells)
            good = readable & (low <= cells) & (cells <= high)
            last = latest_rows(history.given[:, place])
            fresh = history.times <= history.times[last] + plan.sensors[name].stale_after
            columns[name] = np.where(good[last] & fresh, cells[last], np.nan)
            faulty = readable & ~good
            if faulty.any():
                faulty = out_of_range[name] = faulty[latest_rows(readable)]
            if plan.sensors[name].assume_range:
                assumed[name] = np.isnan(columns[name]) & ~faulty
        enclosures, rounded = {}, {}
        for name, window in plan.windows.items():
            settings, declared = plan.sensors[window.sensor], ranges[window.sensor]
            series = window_series(history, window, settings, *declared)
            ranges[name] = window.span(*declared)
            rounded[name] = ~np.isnan(series.value) & (not window.is_counter)
            if (bounded := np.isnan(series.value) & ~np.isnan(series.low)).any():
                assumed[name] = bounded
            columns[name] = series.value
            if window.sensor in out_of_range:
                # Such a reading proves no `ok`. For a violation it counts as a gap, as it does outside a window.
                own = history.columns([window.sensor])
                cells = np.where(
                    (declared[0] <= own.values) & (own.values <= declared[1]), own.values, np.nan
                )
                series = window_series(replace(own, values=cells), window, settings, *declared)
            enclosures[name] = series.low, series.high
        return cls(history, columns, ranges, out_of_range, assumed, enclosures, rounded)

    def total(self, terms: Mapping[str, float]) -> Floats:
        """A weighted sum at each row, in floats; NaN where a term is unknown."""
        return _weighted_sum(terms, self.columns)

    def lacking(self, term: str) -> Flags:
        """The rows on which a term is unknown, and is not assumed to be within its range."""
        unknown = np.isnan(self.columns[term])
        return unknown & ~self.assumed[term] if term in self.assumed else unknown

    def extremes(
        self, terms: Mapping[str, float], direction: int, *, inward: bool = False
    ) -> dict[str, Floats]:
        """The value of each term that moves the sum furthest in `direction`, 1 or -1.

        A gap takes an end of the term's range. A window takes an end of its enclosure, or with `inward` the
        opposite end where that is only rounding.
        """
        filled = {}
        for term, coefficient in terms.items():
            upward = coefficient * direction > 0
            column, (low, high) = self.columns[term], self.ranges[term]
            if term in self.enclosures:
                near, far = self.enclosures[term][:: 1 if upward else -1]
                column = np.where(self.rounded[term] & inward, near, far)
            filled[term] = np.where(np.isnan(column), high if upward else low, column)
        return filled

    def interval(self, terms: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The least and the most that a weighted sum can be; NaN where a term is lacking."""
        if not any(term in self.assumed for term in terms):
            total = self.total(terms)
            return total, total
        lacking = np.any([self.lacking(term) for term in terms], axis=0)
        least, most = (_weighted_sum(terms, self.extremes(terms, direction)) for direction in (-1, 1))
        return np.where(lacking, np.nan, least), np.where(lacking, np.nan, most)


@dataclass(frozen=True)
class Truth:
    """Constraints by rows. `sums` are rounded, and NaN where a term is unknown. The flags are exact.

    `holds`: no reading is lacking, and the constraint holds wherever the assumed ones lie in their ranges.
    `broken`: it is broken wherever the unknown readings lie in their ranges.
    `assumed`: some reading is assumed, and none is lacking.
    `borderline`: a limit lies within the rounding of its means, so either verdict may be right.
    `periods`: the period of its schedule by which it is judged, or 0.
    """

    sums: Floats
    holds: Flags
    broken: Flags
    assumed: Flags
    borderline: Flags
    periods: NDArray[np.int16]

    @classmethod
    def of(cls, plan: Plan, readings: Readings) -> "Truth":
        """Judge every constraint at every row."""
        names, times = plan.names(), readings.history.times
        periods = np.array(
            [periods_by_row(c, plan.windows, times) for c in plan.constraints.values()], np.int16
        )
        sums, flags = np.empty(periods.shape), np.empty((4, *periods.shape), bool)
        for place, constraint in enumerate(plan.constraints.values()):
            for period in np.unique(periods[place]).tolist() if constraint.schedule else [0]:
                sums[place], *judged = _judge(constraint.during([period]), readings, names)
                np.copyto(flags[:, place], judged, where=periods[place] == period)
        holds, broken, assumed, borderline = flags
        return cls(sums, holds, broken, assumed, borderline, periods)

    def limits(self, place: int, of: Constraint | Rule) -> Floats:
        """The low and the high limit at each row, `of` the constraint at `place` or of one of its rules."""
        plain = [of.during([period]) for period in range(len(of.periods) or 1)]
        ends = [each.limits if isinstance(each, Constraint) else (each.low, each.high) for each in plain]
        return np.asarray(np.array(ends).T[:, self.periods[place]])


def latest_rows(flags: Flags) -> NDArray[np.intp]:
    """For each row, the last flagged row up to it, or row 0."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))


def _weighted_sum(terms: Mapping[str, float], columns: Mapping[str, Floats]) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(sum(a * columns[name] for name, a in terms.items()))


def _judge(
    constraint: Constraint, readings: Readings, names: Names
) -> tuple[Floats, Flags, Flags, Flags, Flags]:
    """One constraint's row of each field of `Truth`."""
    terms = constraint.terms
    sums = readings.total(terms)
    lacking, assumed, borderline = np.zeros((3, len(sums)), bool)
    enclosed = any(term in readings.enclosures for term in terms)
    if not enclosed and not np.isnan(sums).any():
        under, over = _outside(constraint, readings.columns, names, direction=1)
        return sums, ~(under | over), under | over, assumed, borderline
    for term in terms:
        lacking |= readings.lacking(term)
        if term in readings.assumed:
            assumed |= readings.assumed[term]

    def proven(*, inward: bool) -> tuple[Flags, Flags]:
        """Where it holds, and where it is broken."""
        least, most = (readings.extremes(terms, direction, inward=inward) for direction in (-1, 1))
        may_be_under, surely_over = _outside(constraint, least, names, direction=-1)
        surely_under, may_be_over = _outside(constraint, most, names, direction=1)
        return ~(lacking | may_be_under | may_be_over), surely_under | surely_over

    holds, broken = proven(inward=False)
    if enclosed:
        may_hold, may_be_broken = proven(inward=True)
        borderline = (may_hold & ~holds) | (may_be_broken & ~broken)
    return sums, holds, broken, assumed & ~lacking, borderline


def _outside(
    constraint: Constraint, columns: Mapping[str, Floats], names: Names, *, direction: int
) -> tuple[Flags, Flags]:
    """Whether the sum is under and over its limits. An infinite cell makes it infinite in `direction`."""
    terms, (low, high) = constraint.terms, constraint.limits
    sums = _weighted_sum(terms, columns)
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.asarray(sum(np.abs(a * columns[name]) for name, a in terms.items()))
        rounding = 2 * (len(terms) + 4) * _EPSILON * size + _TINY
        settled = (np.abs(sums - low) > rounding) & (np.abs(sums - high) > rounding)
    if np.isinf(size).any():
        endless = np.any([np.isinf(columns[name]) for name in terms], axis=0)
        sums, settled = np.where(endless, direction * math.inf, sums), settled | endless
    under, over = sums < low, sums > high
    if len(close := np.flatnonzero(~settled)):
        written = exact_terms(constraint.text, names)
        exact = [written[name] for name in terms]  # a replan may leave out the sites that it keeps
        cells = np.column_stack([columns[name][close] for name in terms])
        distinct, which = np.unique(cells, axis=0, return_inverse=True)
        totals = [sum(a * Fraction(x) for a, x in zip(exact, row.tolist(), strict=True)) for row in distinct]
        floor, ceiling = constraint.low, constraint.high
        under[close] = np.array([floor is not None and total < floor for total in totals])[which.ravel()]
        over[close] = np.array([ceiling is not None and total > ceiling for total in totals])[which.ravel()]
    return under, over
