"""Bounds that still prove a constraint when any N of its sites are lost.

A lost site counts as the worst that its ranges allow, if its sensors have `when_unknown = "range"`. Write a
limit as Σ bound[e] <= limit, with one entry e for each site. It tolerates N lost sites if

    Σ bound[e] + (the sum of the N largest of worst[e] - bound[e]) <= limit

where the second sum is over the sites that can be assumed. The left side is convex, and rises with each bound.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from broker.common.text import join_truncated, pluralize
from planner.solve.conflict import ConflictError
from planner.solve.lp import InfeasibleError, LinearProgram
from planner.solve.rows import Rows
from planner.solve.system import Flags, Floats, Ints, Matrix, Split, System, blocks, extremes

_MAX_NEWTON_STEPS = 50  # a guard: the function is piecewise linear, and the result is checked exactly
_BISECTIONS = 30  # 2**-30 is the solver's tolerance of 1e-9
_SETTLED = 1e-15  # a step that a factor near 1 can hardly show


@dataclass(frozen=True)
class LossModel:
    """Limits (S,) on sums of entries (E,), of which up to `count` in each sum may take their `worst` value."""

    count: int
    side: Ints  # (E,): the sum that each entry is in
    worst: Floats  # (E,): -inf for a site that cannot be assumed
    limits: Floats

    def ranks(self, bounds: Floats) -> Ints:
        """(E,): each entry's place in its sum by the cost of losing it, from 0 for the dearest."""
        order = np.lexsort((bounds - self.worst, self.side))
        ranks = np.empty(len(order), dtype=np.intp)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self.side[order], self.side[order])
        return ranks

    def lost(self, bounds: Floats) -> Flags:
        """(E,): the entries whose loss costs most."""
        return (self.ranks(bounds) < self.count) & (self.worst > bounds)

    def reserve(self, bounds: Floats) -> Floats:
        """(S,): what losing those entries would add to each sum."""
        return self._total(np.where(self.lost(bounds), self.worst - bounds, 0))

    def excess(self, bounds: Floats) -> Floats:
        """(S,): how far each sum would then be over its limit."""
        return self._total(bounds) + self.reserve(bounds) - self.limits

    def shrink_factors(self, anchor: Floats, bounds: Floats) -> Floats:
        """(S,): the largest t <= 1 at which anchor + t * (bounds - anchor) has no excess, by Newton's method.

        The `anchor` must have no excess. Bounds below it are left where they are.
        """
        base, offsets = np.minimum(anchor, bounds), np.maximum(bounds - anchor, 0)
        factors = np.ones(len(self.limits))
        for _ in range(_MAX_NEWTON_STEPS):
            trial = base + factors[self.side] * offsets
            slope = self._total(np.where(self.lost(trial), 0, offsets))
            step = np.divide(
                np.maximum(self.excess(trial), 0), slope, out=np.zeros(len(slope)), where=slope > 0
            )
            step = np.minimum(step, factors)
            factors -= step
            if step.max(initial=0) <= _SETTLED:
                break
        return factors

    def _total(self, entries: Floats) -> Floats:
        return np.bincount(self.side, entries, len(self.limits)).astype(float)


class Tolerance:
    """The demand that each constraint of a system that spans sites absorbs `count` lost sites."""

    def __init__(self, system: System, count: int) -> None:
        self.system, self.count = system, count
        self._rows = rows = Rows.of(system, system.low, system.high)
        self._entries = rows.shared[rows.part_row]
        worst = extremes(rows.parts, rows.low, rows.high)[1]
        losable = self._entries & assumable(system, system.parts)[rows.part_origin] & np.isfinite(worst)
        self._model = LossModel(count, rows.part_row, np.where(losable, worst, -np.inf), rows.limits)

    @property
    def applies(self) -> bool:
        """Whether any site can be assumed."""
        return bool(np.isfinite(self._model.worst).any())

    def anchor(self, wanted: Floats) -> Floats:
        """Readings that would tolerate the losses if they were the bounds: `wanted`, or as near as is found.

        Raises ConflictError if there are none.
        """
        if self._allows(wanted):
            return wanted
        inside, outside = self.interior(), wanted
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self._allows(middle) else (inside, middle)
        return inside

    def interior(self) -> Floats:
        """Readings that tolerate the losses with the most room to spare. Raises ConflictError."""
        if (readings := self._interior()) is None:
            raise self._error()
        return readings

    def _interior(self) -> Floats | None:
        rows, model = self._rows, self._model
        held_down, held_up = rows.held
        safe_end = np.where(held_down, rows.low, rows.high)
        if not (held_down & held_up).any() and np.isfinite(safe_end).all():
            return np.asarray(safe_end * rows.unit) if self._allows(safe_end * rows.unit) else None
        # The sum of the N largest of v is the least N * z + Σ max(v - z, 0) over z >= 0.
        # The variables are the readings, z for each row, the max for each entry, and the room to spare.
        losable = np.flatnonzero(np.isfinite(model.worst))
        sensors, sides, entries = len(rows.unit), len(rows.limits), len(losable)
        in_side = Matrix(
            (np.ones(entries), (model.side[losable], np.arange(entries))), shape=(sides, entries)
        )
        matrix = blocks(
            [
                [
                    rows.matrix,
                    min(self.count, entries) * sp.eye_array(sides),
                    in_side,
                    Matrix(rows.shared[:, None] * 1.0),
                ],
                [-rows.parts[losable], -in_side.T, -sp.eye_array(entries), None],
            ]
        )
        program = LinearProgram(
            matrix,
            lower=np.full(sides + entries, -np.inf),
            upper=np.r_[rows.limits, -model.worst[losable]],
            low=np.r_[rows.low, np.zeros(sides + entries + 1)],
            high=np.r_[rows.high, np.full(sides + entries, np.inf), 1],
        )
        try:
            best = program.maximize(np.r_[np.zeros(sensors + sides + entries), 1], "interior")
        except InfeasibleError:
            return None
        return np.asarray(np.clip(best.x[:sensors], rows.low, rows.high) * rows.unit)

    def tighten(self, split: Split, anchor: Floats, margin: float) -> Split:
        """Move a split's bounds toward the readings `anchor` until they tolerate the losses.

        `margin` keeps back that fraction of each limit too, against rounding.
        """
        rows = self._rows
        model = replace(self._model, limits=rows.limits - margin * np.maximum(np.abs(rows.limits), 1))
        factor = rows.factor[rows.part_row]
        before = np.where(factor > 0, split.high[rows.part_origin], split.low[rows.part_origin]) * factor
        base = rows.parts @ (anchor / rows.unit)
        before = np.where(self._entries, before, base)
        if (model.excess(before)[rows.shared] <= 0).all():
            return split
        before = np.maximum(before, base)  # every rule then holds the anchor, so no two contradict each other
        after = base + model.shrink_factors(base, before)[model.side] * (before - base)
        # A site that counts as lost can have its room back for free, until another's loss would cost more.
        next_cost = np.zeros(len(rows.limits))
        runner_up = model.ranks(after) == self.count
        next_cost[model.side[runner_up]] = np.maximum(model.worst - after, 0)[runner_up]
        after = np.clip(model.worst - next_cost[model.side], after, before)
        tightened = rows.split(np.where(self._entries, after, rows.limits[model.side]))
        return replace(tightened, bands=split.bands)

    def _error(self) -> ConflictError:
        rows, system = self._rows, self.system
        counts = range(1, min(self.count, len(system.sites)))
        most = bisect_left(counts, True, key=lambda count: Tolerance(system, count)._interior() is None)
        least = extremes(rows.parts, rows.low, rows.high)[0]
        width = (system.upper - system.lower)[rows.constraint] * np.abs(rows.factor)
        with np.errstate(invalid="ignore"):
            alone = (self._model.excess(least) > 0) | (self._model.reserve(least) > width)
        names = [system.constraints[index] for index in np.unique(rows.constraint[alone])]
        culprit = join_truncated(names, 3) if names else "a constraint"
        fix = f"Give --tolerate {most}" if most else "Leave out --tolerate"
        return ConflictError(
            f"{system.spec.source}: --tolerate {self.count} cannot be met: {pluralize(self.count, 'lost site')}, "
            f"counted as anywhere in the declared ranges, could break {culprit} whatever the other sites read. "
            f"{fix}, narrow those ranges, or loosen the limit."
        )

    def _allows(self, readings: Floats) -> bool:
        return bool((self._model.excess(self._rows.parts @ (readings / self._rows.unit)) <= 0).all())


def assumable(system: System, terms: Matrix) -> Flags:
    """Which rows of `terms` (any by sensors) read only sensors that have `when_unknown = "range"`."""
    return np.asarray(abs(terms) @ np.where(system.assumes_range, 0.0, 1.0) == 0)
