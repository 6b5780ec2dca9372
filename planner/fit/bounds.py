"""Bounds that add up to within the limits, and among them those with the fewest local violations."""

import numpy as np
import scipy.sparse as sp

from planner.fit.dual import solve_multipliers
from planner.fit.series import PartSeries
from planner.solve.lp import LinearProgram
from planner.solve.rows import Rows
from planner.solve.system import Floats, Matrix, System, by_sign
from planner.solve.tolerance import LossModel, assumable

_OUTWARD = np.array([[-1.0], [1.0]])  # for (low, high)

# Even bounds
# In standard deviations. Only the proportions matter, since they are then doubled until they fill
_SEED_WIDTH = 0.01
_SIZE_EXPONENT = -0.25  # small parts get somewhat more standard deviations than large ones
_DOUBLINGS = 40  # reaches 1e10 standard deviations, past any value that the fit keeps

# Quietest bounds
_ROUNDS = 120  # more than a pass of the descent takes, since this search has no earlier prices to start from
_BLUR = 0.12  # standard deviations: the margin for drift, about that of a part's own in scenarios.py
# The bounds that are tried, in standard deviations: dense near the readings, and sparse far from them
_GRID = np.sinh(np.r_[np.arange(-16, -2, 2.0), np.arange(-2, 3, 0.08), np.arange(3, 20, 0.7)])
_LEVELS = 1 / (1 + np.exp(np.linspace(9, -9, 60)))  # the quantiles that stand for a part, denser in the tails
_MIN_CHANCE, _MIN_SLOPE = 1e-12, 1e-300  # keep the logarithms finite
_TILT = 0.01  # makes the slopes fall strictly, so that each multiplier picks one bound


def feasible_point(system: System, wanted: Floats) -> Floats:
    """The readings that meet every constraint and are nearest to those `wanted`. Raises InfeasibleError."""
    totals = system.matrix @ wanted
    if ((system.lower <= totals) & (totals <= system.upper)).all():
        return wanted
    rows = Rows.of(system, np.minimum(wanted, 0), np.maximum(wanted, 0))
    start, count = wanted / rows.unit, len(wanted)
    program = LinearProgram(
        Matrix(sp.hstack([rows.matrix, -rows.matrix])),
        lower=np.full(len(rows.limits), -np.inf),
        upper=rows.limits - rows.matrix @ start,
        low=np.zeros(2 * count),
        high=np.maximum(np.r_[rows.high - start, start - rows.low], 0),
    )
    moves = program.maximize(-np.ones(2 * count), "interior").x
    return np.asarray((start + moves[:count] - moves[count:]) * rows.unit)


def entry_values(sides: Matrix, bounds: Floats) -> Floats:
    """(E,): the most that each entry of A adds to its side, with the parts within `bounds` (2, P)."""
    low, high = bounds[:, sides.indices]
    return np.asarray(sides.data * np.where(sides.data > 0, high, low))


def loss_model(series: PartSeries, count: int) -> LossModel:
    """What it costs each side to lose `count` sites, over the entries of A."""
    sides = series.sides
    worst = entry_values(sides, np.array([series.least, series.most]))
    losable = assumable(series.system, series.terms)[sides.indices] & np.isfinite(worst)
    return LossModel(
        count, sides.tocoo().row.astype(np.intp), np.where(losable, worst, -np.inf), series.limits
    )


class FeasibleBounds:
    """The bounds (2, P) with A+ @ high + A- @ low <= `limits` (S,). `anchor` (P,) is a point that meets them.

    With `losses`, they also tolerate those. Internally a bound is its outward offset from the anchor,
    so that the condition is usage @ offsets <= slack.
    """

    def __init__(self, series: PartSeries, limits: Floats, anchor: Floats, losses: LossModel | None) -> None:
        self._series, self._limits, self.anchor, self.losses = series, limits, anchor, losses
        positive, negative = by_sign(series.sides)
        self._usage = Matrix(sp.hstack([-negative, positive]))  # (S, 2 * P), never negative
        self._slack = np.maximum(limits - series.sides @ anchor, 0)
        self._needed = series.bounded
        self._max_offset = np.maximum([anchor - series.least, series.most - anchor], 0)
        # A lone bound may pass the anchor. A pair may not, or they could cross.
        self._min_offset = np.where(self._needed.all(axis=0), 0, -self._max_offset[::-1])

    def within(self, limits: Floats) -> "FeasibleBounds":
        """The bounds that are also within other limits (S,)."""
        return FeasibleBounds(self._series, np.minimum(self._limits, limits), self.anchor, self.losses)

    def project(self, bounds: Floats, *, expand: bool = False) -> Floats:
        """Shrink bounds toward the anchor until they are feasible. `expand` also widens them, up to twofold."""
        offsets = self._clipped(_OUTWARD * (bounds - self.anchor)).ravel()
        used, freed = self._usage @ np.maximum(offsets, 0), -(self._usage @ np.minimum(offsets, 0))
        allowed = np.divide(self._slack + freed, used, out=np.full(len(used), np.inf), where=used > 0)
        factor = self._least_over_sides(allowed, 2.0 if expand else 1.0)
        offsets = np.where(offsets > 0, offsets * factor, offsets)
        if self.losses is not None:
            sides, at_anchor = self._series.sides, np.tile(self.anchor, (2, 1))
            within = entry_values(sides, self._bounds(offsets.reshape(2, -1)))
            allowed = self.losses.shrink_factors(entry_values(sides, at_anchor), within)
            offsets = self._clipped(offsets.reshape(2, -1)).ravel()
            offsets = np.where(offsets > 0, offsets * self._least_over_sides(allowed, 1.0), offsets)
        return self._bounds(offsets.reshape(2, -1))

    def even(self) -> Floats:
        """The widest bounds that give each part about the same number of standard deviations."""
        std = self._series.std
        bounds = self._bounds(np.tile(_SEED_WIDTH * (std / std.max()) ** _SIZE_EXPONENT, (2, 1)))
        for _ in range(_DOUBLINGS):
            bounds = self.project(bounds, expand=True)
        return bounds

    def quietest(self) -> Floats:
        """The bounds that maximise Σ_p log Pr[part p is within them]: all quiet at once, if independent.

        At the optimum, the slope of each term equals the multipliers' price on that bound.
        """
        quantiles = np.quantile(self._series.values, _LEVELS, axis=0).T.astype(float)
        needed = self._needed.ravel()
        slopes = _log_slopes(np.r_[-quantiles[:, ::-1], quantiles][needed])
        middles = np.arcsinh((_GRID[1:] + _GRID[:-1]) / 2)

        def offsets_at(multipliers: Floats) -> Floats:
            price = np.log((multipliers @ self._usage)[needed])
            after = np.clip((slopes > price[:, None]).sum(axis=1), 1, len(middles) - 1)
            above, below = (
                np.take_along_axis(slopes, at[:, None], axis=1)[:, 0] for at in (after - 1, after)
            )
            between = np.clip((above - price) / (above - below), 0, 1)
            outward = np.zeros(len(needed))
            outward[needed] = np.sinh(middles[after - 1] + between * (middles[after] - middles[after - 1]))
            return self._clipped(outward.reshape(2, -1) - _OUTWARD * self.anchor)

        multipliers = solve_multipliers(
            lambda at: self._usage @ offsets_at(at).ravel() - self._slack, np.ones(len(self._slack)), _ROUNDS
        )
        return self.project(self._bounds(offsets_at(multipliers)), expand=True)

    def _least_over_sides(self, per_side: Floats, cap: float) -> Floats:
        """(2 * P,): for each bound, the least of a value (S,) over the sides that it counts toward."""
        least, entries = np.full(self._usage.shape[1], cap), self._usage.tocoo()
        np.minimum.at(least, entries.col, per_side[entries.row])
        return least

    def _clipped(self, offsets: Floats) -> Floats:
        return np.where(self._needed, np.clip(offsets, self._min_offset, self._max_offset), 0)

    def _bounds(self, offsets: Floats) -> Floats:
        return np.asarray(self.anchor + _OUTWARD * np.where(self._needed, self._clipped(offsets), np.inf))


def _log_slopes(quantiles: Floats) -> Floats:
    """For each row of `quantiles` and each step of the grid, the log of the slope of log Pr[part <= bound]."""
    weights = np.diff(np.r_[0, (_LEVELS[1:] + _LEVELS[:-1]) / 2, 1])
    over = np.zeros((len(quantiles), len(_GRID)))
    for weight, quantile in zip(weights, quantiles.T, strict=True):
        gap = (_GRID - quantile[:, None]) / _BLUR
        root = np.sqrt(2 + gap**2)
        tail = 1 / (
            root * (root + np.abs(gap))
        )  # Student's t with 2 degrees of freedom, without cancellation
        over += weight * np.where(gap > 0, tail, 1 - tail)
    gain = np.log1p(-np.minimum(over, 1 - _MIN_CHANCE))
    gain -= np.maximum(-_GRID, 0) ** 2  # so that no site is sacrificed for the others
    slopes = np.full((len(quantiles), len(_GRID) - 1), np.inf)
    # Take the concave hull, so that a pump's idle level does not trap its bound.
    for start in range(len(_GRID) - 1):
        chords = (gain[:, start + 1 :] - gain[:, [start]]) / (_GRID[start + 1 :] - _GRID[start])
        steepest = np.maximum.accumulate(chords[:, ::-1], axis=1)[:, ::-1]
        slopes[:, start:] = np.minimum(slopes[:, start:], steepest)
    return np.asarray(np.log(np.maximum(slopes, _MIN_SLOPE)) - _TILT * np.arange(slopes.shape[1]))
