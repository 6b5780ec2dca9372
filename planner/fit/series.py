"""A history in the fit's standard form: the parts x, and the sides A @ x <= b."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.text import join_truncated
from planner.history.load import History
from planner.solve.system import Flags, Floats, Ints, Matrix, System, by_sign, extremes

Singles = NDArray[np.float32]
Table = TypeVar("Table", Floats, Singles)

_MIN_STD = 0.03  # as a fraction of the other parts' in its constraints: a part that never moved may yet
_ROUNDING = 1e-9  # relative variation that is taken for none
_MAX_VALUE = 1e9  # standard deviations; keeps a wild reading within 32-bit floats
_MIN_STEP = 1e-3  # standard deviations; a part that never moved still needs a band

# Thinning. At that step, a random walk moves by about a standard deviation within one scenario
_THINNED_STEP = 0.04  # rows are dropped until a typical step is nearly this many standard deviations
_MIN_THINNED_ROWS = 500  # ten rows at the usual target
_SAMPLED_PARTS = 100  # enough for a mean

# Outliers
_OUTLIER_QUANTILES = 0.002, 0.998  # beyond these is a tenth of the usual target, so it is clipped
_BULK_QUANTILES = 0.02, 0.98  # still ordinary readings, even if one in a hundred is a glitch
_MAX_BULK_WIDTHS = 3  # and so is anything this far outside the bulk, such as a frequent error code
_SAMPLED_ROWS = 4000  # leaves eight beyond each outlier quantile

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


@dataclass(frozen=True)
class PartSeries:
    """The parts over time, each in standard deviations from its mean, and the limits on their sums.

    Constraints that have the same terms at a site share one part, because the checker tracks it once.
    """

    system: System
    values: Singles  # x (T, P)
    gaps: Singles | None  # (2, T, P): how far below and above x assumed sensors may put a part; None if never
    origin: Ints  # (T,): each row's place in the history
    mean: Floats  # (P,), in the part's own units
    std: Floats  # (P,), likewise
    least: Floats  # (P,): the ends of what the declared ranges allow
    most: Floats
    terms: Matrix  # (P, sensors)
    sliding: Flags  # (P,): whether it has a term that moves between rows
    part_of: Ints  # the part for each row of `System.parts`; -1 if its constraint lies within one site
    sides: Matrix  # A (S, P)
    constraint: Ints  # (S,): each side's place in `System.constraints`
    upper: Flags  # (S,): whether it is an upper limit
    unit: Floats  # (S,): one unit of the side, in the constraint's own units

    @classmethod
    def of(cls, system: System, rows: FilledRows, sliding: Flags) -> "PartSeries":
        """Sum the readings into parts, and standardise those. `sliding` marks the sensors that move between rows."""
        part_of, terms = _distinct_parts(system)
        shared = np.flatnonzero(part_of >= 0)
        members = Matrix(
            (np.ones(len(shared)), (system.part_constraint[shared], part_of[shared])),
            shape=(len(system.constraints), terms.shape[0]),
        )
        values = rows.readings @ terms.T
        kept = slice(None, None, _thinning(values))
        values, rows = values[kept], rows.select(kept)
        clipped = clip_outliers(values)
        mean = clipped.mean(axis=0)
        std = _floored_std(system, members, mean, clipped.std(axis=0))
        uppers, lowers = (
            np.flatnonzero(system.shared & np.isfinite(end)) for end in (system.upper, system.lower)
        )
        constraint: Ints = np.r_[uppers, lowers]
        upper = np.arange(len(constraint)) < len(uppers)
        chosen = Matrix(members[constraint])
        unit = np.asarray(chosen @ std)
        factor: Floats = np.where(upper, 1, -1) / unit
        least, most = ((end - mean) / std for end in extremes(terms, system.low, system.high))
        return cls(
            system=system,
            values=np.clip((values - mean) / std, -_MAX_VALUE, _MAX_VALUE).astype(np.float32, order="C"),
            gaps=_gaps(system, rows, terms, std),
            origin=rows.origin,
            mean=mean,
            std=std,
            least=least,
            most=most,
            terms=terms,
            sliding=np.asarray(abs(terms) @ sliding.astype(float) > 0),
            part_of=part_of,
            sides=Matrix(Matrix(sp.diags_array(factor)) @ chosen @ Matrix(sp.diags_array(std))),
            constraint=constraint,
            upper=upper,
            unit=unit,
        )

    @cached_property
    def limits(self) -> Floats:
        """b (S,)."""
        return self.limits_of(self.system)

    def limits_of(self, system: System) -> Floats:
        """b (S,) for a system that has the same terms and other limits."""
        limits = np.where(self.upper, system.upper[self.constraint], -system.lower[self.constraint])
        return np.asarray(limits / self.unit - self.sides @ (self.mean / self.std))

    @cached_property
    def signed_sides(self) -> list[Matrix]:
        """A+ and A-, in single precision."""
        return [Matrix(matrix.astype(np.float32)) for matrix in by_sign(self.sides)]

    @cached_property
    def clipped(self) -> Singles:
        """(T, P): the values with outliers clipped."""
        return clip_outliers(self.values)

    @cached_property
    def seen(self) -> Floats:
        """(2, P): each part's lowest and highest value, outliers aside."""
        return np.array([self.clipped.min(axis=0), self.clipped.max(axis=0)], dtype=float)

    @cached_property
    def step(self) -> Floats:
        """(P,): each part's mean absolute change from row to row."""
        total = np.abs(np.diff(self.clipped, axis=0)).sum(axis=0, dtype=float)
        return np.asarray(np.maximum(total / max(len(self.clipped) - 1, 1), _MIN_STEP))

    @cached_property
    def sums(self) -> Floats:
        """(S, T): A @ x on each row."""
        return np.asarray(self.sides @ self.values.T)

    @cached_property
    def sum_std(self) -> Floats:
        """(S,): the standard deviation of each sum, outliers aside."""
        return np.asarray(clip_outliers(self.sums.T).std(axis=0))

    @cached_property
    def two_sided_width(self) -> Floats:
        """(P,): the narrowest distance between the two limits of a constraint that each part is in, or inf."""
        return self.least_over_sides((self.system.upper - self.system.lower)[self.constraint] / self.unit)

    def least_over_sides(self, per_side: Floats) -> Floats:
        """(P,): for each part, the least of a value (S,) over the sides that it is in."""
        least, entries = np.full(len(self.std), np.inf), self.sides.tocoo()
        np.minimum.at(least, entries.col, per_side[entries.row])
        return least

    @cached_property
    def degree(self) -> Ints:
        """(P,): how many sides each part is in."""
        return np.bincount(self.sides.indices)

    @cached_property
    def bounded(self) -> Flags:
        """(2, P): which parts need a low bound, and which a high one."""
        return np.array([(self.sides < 0).sum(axis=0) > 0, (self.sides > 0).sum(axis=0) > 0])


def clip_outliers(values: Table) -> Table:
    """Clip each column to the range in which nearly all of it lies."""
    sample = values[:: len(values) // _SAMPLED_ROWS + 1]
    rare_low, rare_high, low, high = np.quantile(sample, [*_OUTLIER_QUANTILES, *_BULK_QUANTILES], axis=0)
    margin = _MAX_BULK_WIDTHS * (high - low)
    floor, ceiling = np.maximum(rare_low, low - margin), np.minimum(rare_high, high + margin)
    return np.asarray(np.clip(values, floor.astype(values.dtype), ceiling.astype(values.dtype)))


def _distinct_parts(system: System) -> tuple[Ints, Matrix]:
    """`PartSeries.part_of` and `PartSeries.terms`."""
    parts = system.parts
    places: dict[tuple[bytes, bytes], int] = {}
    part_of = np.full(parts.shape[0], -1)
    for row in np.flatnonzero(system.shared[system.part_constraint]).tolist():
        entries = slice(parts.indptr[row], parts.indptr[row + 1])
        part_of[row] = places.setdefault(
            (parts.indices[entries].tobytes(), parts.data[entries].tobytes()), len(places)
        )
    found, first = np.unique(part_of, return_index=True)
    return part_of, Matrix(parts[first[found >= 0]])


def _gaps(system: System, rows: FilledRows, terms: Matrix, std: Floats) -> Singles | None:
    """`PartSeries.gaps`. A part whose sensors are all assumed can be anything, wherever it has drifted to."""
    if rows.assumed is None:
        return None
    down, up = (np.where(rows.assumed, np.abs(end - rows.readings), 0) for end in (system.low, system.high))
    positive, negative = by_sign(terms)
    gaps = np.array([down @ positive.T - up @ negative.T, up @ positive.T - down @ negative.T]) / std
    gaps[:, ~rows.assumed @ abs(terms).T == 0] = np.inf
    return np.asarray(gaps, dtype=np.float32)


def _thinning(values: Floats) -> int:
    """Keep one row in this many of a slow signal, so that a short scenario still holds some movement."""
    stride = 1
    sample = clip_outliers(values[:, :: values.shape[1] // _SAMPLED_PARTS + 1])
    while len(sample) >= 2 * _MIN_THINNED_ROWS:
        sample = sample[::2]
        if np.abs(np.diff(sample, axis=0)).mean(axis=0).sum() >= _THINNED_STEP * sample.std(axis=0).sum():
            break
        stride *= 2
    return stride


def _floored_std(system: System, members: Matrix, mean: Floats, std: Floats) -> Floats:
    """(P,): standard deviations that are never zero. `members` is constraints by parts.

    If no part of a constraint ever moved, its distance from the limit gives the scale.
    """
    sizes = np.maximum(members.sum(axis=1), 1)
    total = members @ mean
    room = np.minimum(np.abs(system.upper - total), np.abs(total - system.lower))
    moved = members @ np.where(std > _ROUNDING * np.abs(mean), std, 0)
    typical = np.where(moved > 0, moved, np.where(room > 0, room, 1.0)) / sizes
    floor = _MIN_STD * (members.T @ typical) / members.sum(axis=0)
    return np.asarray(np.maximum(np.maximum(std, floor), _ROUNDING * np.abs(mean)))
