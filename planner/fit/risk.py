"""One policy's false alarms on one draw of scenarios, each side's target, and the rows that decide if it is met."""

import math
from typing import NamedTuple

import numpy as np

from planner.fit.bounds import entry_values
from planner.fit.policy import Policy
from planner.fit.scenarios import Scenarios
from planner.fit.series import PartSeries, Singles
from planner.fit.simulator import BatchSimulator
from planner.solve.system import Flags, Floats, Ints
from planner.solve.tolerance import LossModel

_CENTRE_RANK = 1.2  # times the target's rank. The tail is convex, so a mean around this is about the quantile
_MAX_CUT = 3  # one pass aims to cut a side's false alarms at most this many times: see `critical_rows`
_MIN_RANK = 16  # with fewer rows to go by, a step improves those and spoils the rest
_MAX_HALF_WIDTH = 0.04  # of the rows, on either side of the centre. Further off they no longer stand for it
# With fixed bounds, ε stays this far above what no band can prevent, or all would shrink
_OVER_UNAVOIDABLE = 1.25
_TIE_BREAK = 1e-9  # rows on which all sites are quiet have the same excess


class CriticalRows(NamedTuple):
    """The rows whose excess ranks around each side's target, as pairs in `rows` and `sides`."""

    rows: Ints
    sides: Ints
    slack: Floats  # (S,): -g, minus the mean excess on them. Unlike a quantile, it is smooth where rows tie


class Risk:
    """Simulates a policy on some scenarios, which it flattens to R rows.

    With `losses`, every other scenario also lacks the sites whose loss would cost each side most.
    """

    def __init__(
        self, series: PartSeries, scenarios: Scenarios, policy: Policy, losses: LossModel | None = None
    ) -> None:
        self.series, self.policy = series, policy
        length, count, parts = scenarios.values.shape
        self.rows = length * count
        self._values = scenarios.values.reshape(self.rows, parts)
        self._gaps = None if scenarios.gaps is None else scenarios.gaps.reshape(2, self.rows, parts)
        simulator = BatchSimulator(
            scenarios.values, [policy], least=series.least, most=series.most, sliding=series.sliding
        )
        promises = np.empty((2, length, count * parts), dtype=scenarios.values.dtype)
        for row, ends in enumerate(simulator):
            promises[:, row] = ends[:, 0]
        self._promises = promises.reshape(2, length, count, parts)
        self.messages = simulator.messages[0]  # (P,)
        self.true_excess = self._excess_of(self._values, self._values)  # (S, R), if every promise were exact
        self._excess = self._excess_of(*promises.reshape(2, self.rows, parts))
        if losses is not None:
            rows = np.tile(np.arange(count) % 2 == 1, length)
            self.true_excess[:, rows] += losses.reserve(np.zeros(series.sides.nnz))[:, None]
            self._excess[:, rows] += losses.reserve(entry_values(series.sides, policy.bounds))[:, None]
        self._holds = self.true_excess <= 0
        self.false_alarms = self._holds & (self._excess > 0)  # (S, R)

    def changes(self) -> Flags:
        """(W - 1, N, P): whether each promise changed, on each row after the first."""
        return np.asarray((self._promises[:, 1:] != self._promises[:, :-1]).any(axis=0))

    def unavoidable(self) -> Floats:
        """(S,): the false-alarm rate that these bounds would have even with bands of no width."""
        low, high = self.policy.bounds.astype(np.float32)
        excess = self._excess_of(np.minimum(self._values, low), np.maximum(self._values, high))
        return np.asarray((self._holds & (excess > 0)).mean(axis=1))

    def critical_rows(
        self, targets: Floats, counted: Flags, *, effort: float, random: np.random.Generator
    ) -> CriticalRows:
        """Rank the `counted` (S, R) rows on which each side holds. `targets` (S,) are fractions of those counted.

        A side that is far from its target gets a nearer one. Otherwise a step would mend its few worst rows,
        and spoil the many that are just over the limit. The least rank shrinks with the draw's `effort`,
        so that a small draw does not loosen the targets.
        """
        usable, size = self._holds & counted, counted.sum(axis=1)
        targets = np.maximum(targets, (self.false_alarms & counted).sum(axis=1) / size / _MAX_CUT)
        excess = np.where(usable, self._excess + _TIE_BREAK * random.random(self.rows), -np.inf)
        order = np.argsort(-excess, axis=1)
        last = np.maximum(usable.sum(axis=1), 1)
        centre = np.minimum(
            np.maximum(np.round(_CENTRE_RANK * targets * size), math.ceil(effort * _MIN_RANK)), last
        ).astype(np.intp)
        half = np.minimum(centre, np.maximum(_MAX_HALF_WIDTH * size, 1))
        ranks = np.arange(min(int((centre + half).max()), self.rows))
        top = np.take_along_axis(excess, order[:, ranks], axis=1)
        chosen = (ranks >= (centre - half)[:, None]) & (ranks < (centre + half)[:, None]) & np.isfinite(top)
        sides, places = np.nonzero(chosen)
        slack = -np.where(chosen, top, 0).sum(axis=1) / np.maximum(chosen.sum(axis=1), 1)
        return CriticalRows(order[sides, places], sides, slack)

    def _excess_of(self, low: Singles, high: Singles) -> Floats:
        """(S, R): how far over its limit each side may be, with the parts within `low..high` (R, P)."""
        series = self.series
        if self._gaps is not None:
            low = np.maximum(low - self._gaps[0], series.least.astype(np.float32))
            high = np.minimum(high + self._gaps[1], series.most.astype(np.float32))
        total = -series.limits[:, None]
        for matrix, end in zip(series.signed_sides, (high, low), strict=True):
            if matrix.nnz:
                total = total + matrix @ end.T
        return total


class Targets:
    """Each side's false-alarm target: `rates`, the ε (S,), adjusted from pass to pass.

    `overall` is the user's target for rows with any false alarm. `undrifted` (R,) marks the rows of plain history.
    """

    def __init__(self, series: PartSeries, overall: float, undrifted: Flags) -> None:
        self._overall, self._undrifted = overall, undrifted
        self._sides = len(series.limits)
        self._fraction = 1 / np.sqrt(self._sides)  # of `overall`. Sides are often at risk together
        self._undrifted_rates = np.zeros(self._sides)
        self.rates = np.full(self._sides, overall * self._fraction)

    def counted(self, risk: Risk) -> Flags:
        """(S, R): the drifted rows, or the undrifted ones for a side that does worse on those.

        A sum that a controller holds just under its limit is hardest on a plan when it does not drift.
        """
        latest = risk.false_alarms[:, self._undrifted].mean(axis=1)
        self._undrifted_rates = (self._undrifted_rates + latest) / 2
        drifted_rates = risk.false_alarms[:, ~self._undrifted].mean(axis=1)
        use_undrifted = self._undrifted_rates > np.maximum(self.rates, drifted_rates)
        return np.asarray(use_undrifted[:, None] == self._undrifted)

    def allocate(self, risk: Risk, *, bounds_fixed: bool) -> None:
        """Divide the overall target among the sides, by how much their false alarms overlap."""
        alarms = risk.false_alarms[:, ~self._undrifted]
        any_over_worst = (alarms.any(axis=0).sum() + 1) / (alarms.sum(axis=1).max() + 1)
        self._fraction = np.sqrt(self._fraction / any_over_worst)  # halfway there, geometrically
        self.rates = np.full(self._sides, self._overall * self._fraction)
        if bounds_fixed:
            self.rates = np.maximum(self.rates, _OVER_UNAVOIDABLE * risk.unavoidable() + self.rates / 2)
