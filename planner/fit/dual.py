"""Turns one pass's gradients into a step, by giving each side a price.

Widening a part's bound or band saves messages, and uses up slack on the sides that the part is in. Each side
charges a price λ, its Lagrange multiplier, for a unit of that slack. A part widens if what it saves is more than
what it would pay, and narrows if not. For variable v of part p:

    move[v, p] = (saving[v, p] - Σ_s λ[s] * cost[v, s, p]) / size[v, p],  scaled and clipped to -1..1

`size` is how large those two terms usually are, so that a large part and a small one take equal steps. The
prices are the lowest at which the moves together fit in each side's budget:

    Σ_vp move[v, p] * cost[v, s, p] <= budget[s]

Only that search looks at all parts at once. The notation is that of the package's docstring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planner.solve.system import Floats, Matrix

# The search for prices works on their logarithms, since they span many orders of magnitude
_LOG_RANGE = -60.0, 25.0  # as good as free, and as good as forbidden; neither overflows in a product
_STRIDE_SHRINK, _STRIDE_GROWTH = 0.5, 1.2  # the usual factors of Rprop
_MAX_STRIDE = 4.0  # crosses the whole range in about 20 rounds
_ROUNDS = 50  # which leaves 30 to close in
_START_RANGE = 1e-4, 1e6  # a side that was free in the last pass must not start too far off to be found again

_NEW_WEIGHT = (
    0.4  # of the latest pass in the usual sizes: about the last three count, so one odd draw does not
)
_SHARPNESS = 2  # a net gain of half the usual size is clear of the noise, and earns a full step
_MAX_DEMAND = 0.7  # of all that a step could free. Asking for all would move parts that free next to nothing
_CORRECTION_GAIN = 0.5  # of each pass's shortfall. At 1 it would chase the noise of each draw


def solve_multipliers(excess: Callable[[Floats], Floats], start: Floats, rounds: int) -> Floats:
    """(S,): prices at which no side has an excess, and those of the sides with slack are near zero.

    `excess` maps prices to (S,), and falls as they rise. It has flat stretches and jumps, so only its sign is
    used, as in Rprop: a price moves faster while its direction holds, and slower each time that it overshoots.
    """
    logs, stride, before = np.log(start), np.ones(len(start)), np.zeros(len(start))
    for _ in range(rounds):
        direction = np.where(excess(np.exp(logs)) > 0, 1.0, -1.0)
        turned = direction * before < 0
        stride = np.minimum(stride * np.where(turned, _STRIDE_SHRINK, _STRIDE_GROWTH), _MAX_STRIDE)
        logs = (logs + direction * stride).clip(*_LOG_RANGE)
        before = np.where(turned, 0.0, direction)  # so that one overshoot shrinks the stride only once
    return np.exp(logs)


class Gradients(NamedTuple):
    """What widening each of V variables by one step would do."""

    saving: Floats  # (V, P): the messages per row that it saves
    cost: Floats  # (V, E): the slack that it uses, for each entry of A, which is one part in one side
    noise: Floats  # (P,): how uncertain a saving is


class DualAscent:
    """Keeps the prices, and what it has learned of the gradients, from pass to pass."""

    def __init__(self, sides: Matrix) -> None:
        entries = sides.tocoo()
        self._side, self._part = entries.row.astype(np.intp), entries.col.astype(np.intp)  # of each entry
        self._sides, self._parts = sides.shape
        self._prices = np.ones(self._sides)
        self._usual: tuple[Floats, Floats] | None = None
        self._correction = np.zeros(self._sides)

    def moves(self, gradients: Gradients, slack: Floats) -> Floats:
        """(V, P): how far to move each variable, from -1 to 1 steps. `slack` (S,) is negative past the target."""
        saving, cost, noise = gradients
        usual_saving, usual_cost = self._usual_sizes(gradients)
        budget = self._budget(cost, slack)

        def moves_at(prices: Floats) -> Floats:
            price = prices[self._side]
            gain = saving - self._by_part(price * cost)
            size = noise + usual_saving + self._by_part(price * usual_cost)
            return np.asarray((_SHARPNESS * gain / size).clip(-1, 1))

        def over_budget(prices: Floats) -> Floats:
            return self._by_side(moves_at(prices)[:, self._part] * cost) - budget

        self._prices = solve_multipliers(over_budget, self._prices.clip(*_START_RANGE), _ROUNDS)
        return moves_at(self._prices)

    def _usual_sizes(self, gradients: Gradients) -> tuple[Floats, Floats]:
        """Running means of the sizes of the savings and of the costs."""
        saving, cost = np.abs(gradients.saving), np.abs(gradients.cost)
        old_saving, old_cost = self._usual or (saving, cost)
        self._usual = (
            (1 - _NEW_WEIGHT) * old_saving + _NEW_WEIGHT * saving,
            (1 - _NEW_WEIGHT) * old_cost + _NEW_WEIGHT * cost,
        )
        return self._usual

    def _budget(self, cost: Floats, slack: Floats) -> Floats:
        """(S,): the slack that this step may use, or if negative, must free.

        A step makes other rows the worst, so it always costs more than its gradient said, and the slack would
        settle below zero. The correction adds up those shortfalls, as the integral term of a controller does.
        It rests while the target is out of one step's reach, or it would wind up.
        """
        reach = _MAX_DEMAND * self._by_side(np.abs(cost))
        corrected = np.clip(self._correction + _CORRECTION_GAIN * slack, -reach, 0)
        self._correction = np.where(slack > -reach, corrected, self._correction)
        return np.asarray(np.maximum(slack + self._correction, -reach))

    def _by_part(self, values: Floats) -> Floats:
        """From (V, E) to (V, P): the sum over each part's sides."""
        return np.array([np.bincount(self._part, row, self._parts) for row in values])

    def _by_side(self, values: Floats) -> Floats:
        """From (V, E) to (S,): the sum over each side's parts and all variables."""
        return np.asarray(np.bincount(self._side, values.sum(axis=0), self._sides), float)
