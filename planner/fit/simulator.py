"""The checker's promises, for many parts, scenarios and policies at once. A test holds it equal to the checker.

A part that leaves its promise at value v gets the new promise

    max(v - down - extra, floor) .. min(v + up + extra, ceiling),  where  extra = max(slope * (v - edge), 0)

The six numbers depend only on the policy, the part, and the zone of v: below, within or above its bounds.
They are looked up in a table, which is much faster than branching on arrays.

A sliding part, one with an `avg_over`, moves between rows too, and the node follows it. Such a part costs one
more message for each band that it passes on its way to the next row's value. `replay` wakes a checker at each
of those; counting them is far quicker. A fit that ignored them sent six times the messages on a 3-hour mean.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from planner.fit.policy import Policy
from planner.fit.series import Singles
from planner.solve.system import Flags, Floats
from sitecheck.core.band import GROWTH

_ZONES = 3
_LINE = 8  # six numbers, padded to a size that numpy copies quickly
_MAX_PASSED = 60  # bands between two rows. A node judges a window only so often


class BatchSimulator:
    """Runs K policies on `scenarios` (W, N, P).

    Promises stay within the declared ranges, `least..most` (P,). `sliding` (P,) marks the sliding parts.
    """

    def __init__(
        self, scenarios: Singles, policies: Sequence[Policy], *, least: Floats, most: Floats, sliding: Flags
    ) -> None:
        _, count, parts = scenarios.shape
        self._scenarios, self._shape = scenarios, (len(policies), count, parts)
        self._table = np.concatenate(
            [_table(policy, least, most) for policy in policies], dtype=scenarios.dtype
        )
        # These have an element for each policy, scenario and part.
        pair = np.broadcast_to(
            np.arange(len(policies))[:, None, None] * parts + np.arange(parts), self._shape
        ).ravel()
        self._within_line = _ZONES * pair + 1
        self._low, self._high = (
            np.hstack([policy.bounds for policy in policies]).astype(scenarios.dtype).take(pair, axis=1)
        )
        self._cell = np.tile(np.arange(count * parts), len(policies))
        self._sliding = sliding.take(pair % parts) if sliding.any() else None
        self._sent = np.zeros(len(pair), dtype=np.int32)

    @property
    def messages(self) -> NDArray[np.int64]:
        """(K, P): how often a promise changed after the first row, over all scenarios."""
        return np.asarray(self._sent.reshape(self._shape).sum(axis=1, dtype=np.int64))

    def __iter__(self) -> Iterator[Singles]:
        """Yield the promises' low and high ends (2, K, N * P) after each row. The array is reused."""
        rows = self._scenarios.reshape(len(self._scenarios), -1)
        ends = np.empty((2, self._shape[0], rows.shape[1]), dtype=rows.dtype)
        ends[0], ends[1] = np.inf, -np.inf
        bottoms, tops = ends
        flat_bottoms, flat_tops = ends.reshape(2, -1)
        self._sent[:] = -1
        for number, row in enumerate(rows):
            (escaped,) = ((row < bottoms) | (row > tops)).ravel().nonzero()
            if len(escaped):
                self._sent[escaped] += 1
                value, line = row.take(self._cell.take(escaped)), self._within_line.take(escaped)
                line += value > self._high.take(escaped)
                line -= value < self._low.take(escaped)
                down, up, floor, ceiling, edge, slope, _, _ = self._table.take(line, axis=0).T
                extra = np.maximum(slope * (value - edge), 0)
                if number and self._sliding is not None:
                    rise, fall = value - flat_tops.take(escaped), flat_bottoms.take(escaped) - value
                    passed = np.minimum(np.maximum(rise / (up + extra), fall / (down + extra)), _MAX_PASSED)
                    self._sent[escaped] += np.where(self._sliding.take(escaped), passed, 0).astype(np.int32)
                flat_bottoms[escaped] = np.maximum(value - down - extra, floor)
                flat_tops[escaped] = np.minimum(value + up + extra, ceiling)
            yield ends


def _table(policy: Policy, least: Floats, most: Floats) -> Floats:
    """A line for each part and zone: down, up, floor, ceiling, edge and slope."""
    low, high, ahead, behind, linger, steady = policy
    below = ahead, behind, least, np.minimum(low + linger, most), low - steady, -GROWTH
    within = np.inf, np.inf, np.maximum(low, least), np.minimum(high, most), 0, 0
    above = behind, ahead, np.maximum(high - linger, least), most, high + steady, GROWTH
    zones: list[Sequence[Floats | float]] = [below, within, above]
    table = np.zeros((len(low), _ZONES, _LINE))
    for zone, numbers in enumerate(zones):
        table[:, zone, : len(numbers)] = np.column_stack(np.broadcast_arrays(*numbers))
    return table.reshape(-1, _LINE)
