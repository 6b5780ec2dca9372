"""A policy's false alarms on a stretch of the history as it was, with no drift."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planner.fit.policy import Policy
from planner.fit.risk import Risk
from planner.fit.scenarios import Scenarios
from planner.fit.series import PartSeries
from planner.solve.system import Flags, Floats, Ints

_RUN_ROWS = 512  # a block is cut into runs, which are simulated side by side. Each start is a small error
_MAX_CELLS = 5_000_000  # about a tenth of a second. Beyond this, only some evenly spaced runs are simulated
_MIN_RUNS = 8  # so that they do not all fall on one time of day
_LEEWAY = 1.25  # times the target. False alarms come in runs, so chance alone moves their rate this much
_NEAR = 0.02  # of a sum's standard deviation: bands that narrow cost as much as streaming
STRESS_BROKEN = 0.01  # of the rows, as under the tight limits that the fit was measured on
_SELDOM_BROKEN = 0.001  # a tenth of that is too few rows for a fold to test
_WITHIN_REACH = 2  # of a sum's standard deviations. A load that grows by more needs a new fit anyway
_STRESS_EFFORT = 0.25  # one rough figure needs few rows
_TINY = 1e-12


class BlockResult(NamedTuple):
    """Fractions of a block's rows. The arrays have one for each of `System.constraints`."""

    false_alarms: float  # on any constraint
    by_constraint: Floats
    near_limit: Floats  # false alarms while the sum was so near a limit that only exact readings would do
    in_gaps: Floats  # false alarms while one of the constraint's sensors was assumed
    gap_rows: Floats  # all rows on which one was

    @classmethod
    def exact(cls, constraints: int) -> "BlockResult":
        """The result for constraints that each lie within one site, and so are judged exactly."""
        return cls(0.0, *np.zeros((4, constraints)))

    @classmethod
    def mean(cls, results: Sequence["BlockResult"]) -> "BlockResult":
        """The result on several blocks of the same length."""
        return cls._make(np.mean(field, axis=0) for field in zip(*results, strict=True))

    @property
    def worst(self) -> int:
        """The place of the constraint with the most false alarms."""
        return int(self.by_constraint.argmax())


class StressResult(NamedTuple):
    """A constraint's place, and its false-alarm rate if it were broken on STRESS_BROKEN of the rows."""

    constraint: int
    false_alarms: float


def validate(series: PartSeries, policy: Policy, block: slice) -> tuple[BlockResult, Floats]:
    """Simulate a policy, in the parts' own units, on a block of the history's rows.

    Also returns the activity on each row of the block, which is about proportional to the messages sent.
    """
    rows = runs_of_rows(series, *np.searchsorted(series.origin, [block.start, block.stop]).tolist())
    risk = Risk(series, Scenarios.at(series, rows, rows), policy.standardised(series))
    return _result(series, risk, rows), _activity(series, risk, rows, block)


def stress(series: PartSeries, policy: Policy) -> StressResult | None:
    """Simulate a policy, in the parts' own units, with the nearest sum moved up to a limit that it seldom reached.

    Held-out blocks say little about such a limit, since none of them tests it. Returns None if there is
    none within reach.
    """
    rows = runs_of_rows(series, 0, len(series.values), _STRESS_EFFORT)
    room = series.limits - np.quantile(series.sums, 1 - STRESS_BROKEN, axis=1)
    seldom_broken = (series.sums > series.limits[:, None]).mean(axis=1) < _SELDOM_BROKEN
    untested = seldom_broken & (room > 0) & (room < _WITHIN_REACH * series.sum_std)
    if not untested.any():
        return None
    side = int(np.where(untested, room / np.maximum(series.sum_std, _TINY), np.inf).argmin())
    values, gaps = Scenarios.at(series, rows, rows)
    shift = room[side] * np.sign(series.sides[[side]].toarray()[0])
    moved = np.clip(values + shift, series.least, series.most).astype(np.float32)
    risk = Risk(series, Scenarios(moved, gaps), policy.standardised(series))
    return StressResult(int(series.constraint[side]), float(risk.false_alarms[side].mean()))


def runs_of_rows(series: PartSeries, first: int, stop: int, effort: float = 1.0) -> Ints:
    """(W, N): runs that cover the series' rows `first:stop`, or as many of them as `effort` pays for."""
    max_rows = int(effort * _MAX_CELLS) // max(series.sides.shape)
    length = min(stop - first, _RUN_ROWS, max(max_rows // _MIN_RUNS, 1))
    runs = min(math.ceil((stop - first) / length), max(max_rows // length, 1))
    length = min(length, math.ceil((stop - first) / runs))
    return np.asarray(np.arange(length)[:, None] + np.linspace(first, stop - length, runs).astype(np.intp))


def allowed_rate(target: float, rows: int) -> float:
    """The highest false-alarm rate on so many rows that does not show that the target was missed."""
    return _LEEWAY * target + 1 / rows


def _activity(series: PartSeries, risk: Risk, rows: Ints, block: slice) -> Floats:
    if len(rows) < 2:
        return np.zeros(block.stop - block.start)
    sites = series.system.site_of[series.terms.indices[series.terms.indptr[:-1]]]
    order = np.argsort(sites, kind="stable")
    starts = np.unique(sites[order], return_index=True)[1]
    sending = np.logical_or.reduceat(risk.changes()[:, :, order], starts, axis=2).sum(axis=2)
    known, places = np.unique(series.origin[rows[1:]], return_index=True)
    return np.asarray(np.interp(np.arange(block.start, block.stop), known, sending.ravel()[places]))


def _result(series: PartSeries, risk: Risk, rows: Ints) -> BlockResult:
    def by_constraint(flags: Flags) -> Flags:
        """From sides by rows to constraints by rows: whether either side is flagged."""
        either = np.zeros((len(series.system.constraints), risk.rows), dtype=bool)
        for sides in (series.upper, ~series.upper):
            either[series.constraint[sides]] |= flags[sides]
        return either

    alarms = by_constraint(risk.false_alarms) & ~by_constraint(risk.true_excess > 0)
    near = risk.true_excess >= -_NEAR * series.sum_std[:, None]
    in_gaps = np.zeros_like(alarms)
    if series.gaps is not None:
        assumed = np.asarray(series.gaps[:, rows.ravel()].any(axis=0))
        in_gaps = by_constraint(abs(series.sides) @ assumed.T > 0)
    return BlockResult(
        false_alarms=float(alarms.any(axis=0).mean()),
        by_constraint=alarms.mean(axis=1),
        near_limit=(alarms & by_constraint(near)).mean(axis=1),
        in_gaps=(alarms & in_gaps).mean(axis=1),
        gap_rows=in_gaps.mean(axis=1),
    )
