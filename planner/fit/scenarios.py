"""Scenarios: stretches of the history, each shifted and rescaled as the future might be.

A plan fitted to the history alone would overfit it. In a drifted scenario, part p becomes

    x'[t, p] = peak[p] + scale[p] * (x[t, p] - peak[p]) + own[p] + common * loading[p]

`common` is normal, and moves all parts as they move with the largest sum. `scale` is log-normal. `own` is
normal, plus what rescaling about the part's idle level adds at its peak. It is then projected so that A @ own
is about `apart`. That is 0 for the largest sum, since load that moves between sites leaves their sum alone. For
each other sum it is normal, and makes up the drift that `common` does not give that sum.

A scenario's gaps come from another stretch of the history, since an outage may strike at any load.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from planner.fit.series import PartSeries, Singles
from planner.solve.system import Flags, Floats, Ints


class Scenarios(NamedTuple):
    """N stretches of W rows each."""

    values: Singles  # (W, N, P)
    gaps: Singles | None  # (2, W, N, P), as in PartSeries

    @classmethod
    def at(cls, series: PartSeries, rows: Ints, gap_rows: Ints) -> "Scenarios":
        """The values on some rows (W, N) of a history, and the gaps on the same or on others."""
        return cls(series.values[rows], None if series.gaps is None else series.gaps[:, gap_rows])


class _Margin(NamedTuple):
    """The standard deviation of one kind of drift. It is larger when the history holds few swings."""

    base: float
    at_one_swing: float

    def std(self, swings: int) -> float:
        return float(np.hypot(self.base, self.at_one_swing * (1 / np.sqrt(swings))))


# The margins for drift, in the parts' standard deviations. They trade messages for false alarms on new rows, and
# were set so that the held-out halves of benchmarks/traffic.py meet the target on average
_COMMON = _Margin(0.2, 2.0)
_OWN = _Margin(0.08, 1.0)
_LOG_SCALE = _Margin(0.08, 0.96)
_WANDER = 2.5  # more of `own`, times how far the part's level strayed from the others' within the history
_LEVEL_BLOCKS = 6  # the stretches whose levels are compared for that: few, so that each spans many cycles
_MIN_SWINGS = 4  # caps the margins, which for a history with no swing would leave no room at all

# The size of a draw, set so that a pass takes a fraction of a second. A cell is one part on one row
_CELLS = 2_500_000  # if the fleet is small enough
_MAX_CELLS = 7_000_000  # a larger fleet gets shorter windows, so that a pass stays under a second
_MIN_ROWS, _MAX_ROWS = 64, 768  # W: long enough for bands to be left, and to hold a few daily cycles
_MIN_SCENARIOS, _MAX_SCENARIOS = 15, 200  # N: each is one drift, and fewer would not show their spread
_ENTRIES_PER_CELL = 10  # this many entries of A take as long as one part
_UNDRIFTED_EVERY = 5  # one scenario in this many is plain history, which is three at the least

_PEAK_EVERY = 10  # a sum is at its peak on one row in this many, which is where false alarms arise
_IDLE_QUANTILES = 0.05, 0.95  # a part's idle level is the point between these that is nearest to zero
_SAMPLED_ROWS = 2000  # leaves 100 beyond each of those quantiles
_MAX_PROJECTIONS = 64  # sums that nearly coincide converge too slowly to wait for
_MAX_RESIDUAL = 0.1  # of a sum's standard deviation, which projection may leave: half the least of _COMMON
_MIN_TAIL = 1e-4  # cuts off the normal distribution of `common`, whose ends are infinite
_TINY = 1e-12


class ScenarioSampler:
    """Draws scenarios from one history. An `effort` below 1 makes them that much shorter."""

    def __init__(self, series: PartSeries, effort: float) -> None:
        self.series, self.effort = series, effort
        clipped, (rows, parts) = series.clipped, series.values.shape
        width = max(parts, series.sides.shape[0], series.sides.nnz // _ENTRIES_PER_CELL)
        self._count = int(np.clip(_CELLS // (width * min(_MAX_ROWS, rows)), _MIN_SCENARIOS, _MAX_SCENARIOS))
        self._undrifted = self._count // _UNDRIFTED_EVERY
        full_length = min(rows, int(np.clip(_MAX_CELLS // (width * self._count), _MIN_ROWS, _MAX_ROWS)))
        self._rows = math.ceil(effort * full_length)

        sums = np.asarray(series.sides @ clipped.T)
        largest = sums[np.diff(series.sides.indptr).argmax()]  # the sum with the most parts
        swings = _swings(largest)
        factor = largest / max(largest.std(), _TINY)
        self._loading = factor.astype(np.float32) @ clipped / rows
        self._common_std = _COMMON.std(swings)
        self._own_std = np.hypot(_OWN.std(swings), _WANDER * _level_std(clipped, factor, self._loading))
        self._log_scale_std = _LOG_SCALE.std(swings) * _damping(series, sums)
        low, high = np.quantile(clipped[:: rows // _SAMPLED_ROWS + 1], _IDLE_QUANTILES, axis=0)
        self._idle = np.clip(-series.mean / series.std, low, high)
        self._peak = _peaks(series, sums)
        self._apart_std = _apart_std(sums, np.abs(series.sides @ self._loading) * self._common_std)
        self._max_residual = _MAX_RESIDUAL * sums.std(axis=1)

    @property
    def undrifted(self) -> Flags:
        """(R,): which rows of a flattened draw are plain history."""
        return np.tile(np.arange(self._count) < self._undrifted, self._rows)

    def draw(self, random: np.random.Generator) -> Scenarios:
        """New scenarios, the undrifted ones first."""
        series, count = self.series, self._count - self._undrifted
        rows, parts = series.values.shape
        places = np.r_[_stratified(random, self._undrifted), _stratified(random, count)]
        starts = (places * (rows - self._rows + 1)).astype(np.intp)
        gap_starts = np.r_[starts[: self._undrifted], np.roll(starts[self._undrifted :], 1)]
        offsets = np.arange(self._rows)[:, None]
        scenarios = Scenarios.at(series, offsets + starts, offsets + gap_starts)
        sigma = self._log_scale_std
        scale = np.exp(sigma * random.standard_normal((count, parts)) - sigma**2 / 2)
        own = self._own_std * random.standard_normal((count, parts)) + (scale - 1) * (self._peak - self._idle)
        common = self._common_std * ndtri(np.clip(_stratified(random, count), _MIN_TAIL, 1 - _MIN_TAIL))
        own = self._projected(own, self._apart(random, count))
        shift = own - (scale - 1) * self._peak + np.outer(common, self._loading)
        drifted = scenarios.values[:, self._undrifted :]
        drifted *= scale.astype(np.float32)
        drifted += shift.astype(np.float32)
        np.clip(drifted, series.least.astype(np.float32), series.most.astype(np.float32), out=drifted)
        return scenarios

    def _apart(self, random: np.random.Generator, count: int) -> Floats:
        """(scenarios, S): how far each sum drifts by itself. The two sides of a constraint share one sum."""
        constraints, place = np.unique(self.series.constraint, return_inverse=True)
        if len(constraints) == 1:
            return np.zeros((count, len(place)))
        normal = random.standard_normal((count, len(constraints)))[:, place]
        return normal * np.where(self.series.upper, self._apart_std, -self._apart_std)

    def _projected(self, shifts: Floats, wanted: Floats) -> Floats:
        """Move shifts (scenarios, P) toward A @ shift = `wanted`, by averaged projections onto each side."""
        sides, variance = self.series.sides, self._own_std**2 + self._log_scale_std**2
        weight, degree = sides.power(2) @ variance, self.series.degree
        for _ in range(_MAX_PROJECTIONS):
            residuals = shifts @ sides.T - wanted
            if (np.sqrt(np.mean(residuals**2, axis=0)) <= self._max_residual).all():
                break
            shifts = shifts - (residuals / weight) @ sides * variance / degree
        return shifts


def _stratified(random: np.random.Generator, count: int) -> Floats:
    """One number from each of `count` equal slices of 0..1, in random order."""
    return (random.permutation(count) + random.random(count)) / count


def _swings(total: Floats) -> int:
    """How often a centred sum went from high to low or back. Few swings say little about its level."""
    signs = np.sign(total[np.abs(total) > total.std() / 2])
    return max(1 + int((signs[1:] != signs[:-1]).sum()), _MIN_SWINGS)


def _apart_std(sums: Floats, from_common: Floats) -> Floats:
    """(S,): what each of the `sums` (S, T) lacks of the drift that it would get if it were the largest."""
    wanted = np.array([_COMMON.std(_swings(total)) * total.std() for total in sums])
    return np.asarray(np.sqrt(np.maximum(wanted**2 - from_common**2, 0)))


def _level_std(values: Singles, factor: Floats, loading: Floats) -> Floats:
    """(P,): how much each part's mean varies between stretches of the history, beyond the common `factor` (T,)."""
    blocks = min(_LEVEL_BLOCKS, len(values))
    levels = np.array([block.mean(axis=0) for block in np.array_split(values, blocks)])
    common = np.array([block.mean() for block in np.array_split(factor, blocks)])
    return np.asarray((levels - np.outer(common, loading)).std(axis=0))


def _damping(series: PartSeries, sums: Floats) -> Floats:
    """(P,), from 0 to 1: less rescaling where parts cancel, since it would swamp what is left of their sum."""
    return series.least_over_sides(
        np.minimum(sums.std(axis=1) / np.sqrt(series.sides.power(2).sum(axis=1)), 1)
    )


def _peaks(series: PartSeries, sums: Floats) -> Floats:
    """(P,): each part's mean on the rows where a sum that it is in comes nearest to its limit."""
    sides, count = series.sides, max(sums.shape[1] // _PEAK_EVERY, 1)
    peaks = np.zeros(sides.shape[1])
    for side, total in enumerate(sums):
        parts = sides.indices[sides.indptr[side] : sides.indptr[side + 1]]
        peaks[parts] += series.clipped[np.ix_(np.argpartition(total, -count)[-count:], parts)].mean(axis=0)
    return np.asarray(peaks / series.degree)
