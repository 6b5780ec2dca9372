"""Turns one pass's gradients into a step, by giving each side a price.

Widening a part's bound or band saves messages, and uses up slack on the sides that the part is in. Each side
charges a price λ, its Lagrange multiplier, for a unit of that slack. A part widens if what it saves is more than
what it would pay, and narrows if not. For variable v of part p:

    move[v, p] = (saving[v, p] - Σ_s λ[s] * cost[v, s, p]) / size[v, p],  scaled and clipped to -1..1

`size` is how large those two terms are, plus their noise, so that a large part and a small one take equal steps.
The prices are the lowest at which the moves together fit in each side's slack:

    Σ_vp move[v, p] * cost[v, s, p] <= slack[s]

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

_SHARPNESS = 2  # a net gain of half the size is clear of the noise, and earns a full step
_MAX_DEMAND = 0.7  # of all that a step could free. Asking for all would move parts that free next to nothing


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


def choose_moves(
    sides: Matrix, gradients: Gradients, slack: Floats, last_prices: Floats
) -> tuple[Floats, Floats]:
    """How far to move each variable (V, P), from -1 to 1 steps, and the prices (S,) that lead to that.

    `slack` (S,) is negative for a side that is past its target, and the moves must then free that much.
    """
    saving, cost, noise = gradients
    side, part = sides.tocoo().coords  # of each entry

    def by_part(values: Floats) -> Floats:
        """From (V, E) to (V, P): the sum over each part's sides."""
        return np.array([np.bincount(part, row, len(noise)) for row in values])

    def by_side(values: Floats) -> Floats:
        """From (V, E) to (S,): the sum over each side's parts and all variables."""
        return np.asarray(np.bincount(side, values.sum(axis=0), len(slack)), float)

    def moves_at(prices: Floats) -> Floats:
        paid = prices[side] * cost
        size = np.abs(saving) + by_part(np.abs(paid)) + noise
        return np.asarray((_SHARPNESS * (saving - by_part(paid)) / size).clip(-1, 1))

    budget = np.maximum(slack, -_MAX_DEMAND * by_side(np.abs(cost)))
    prices = solve_multipliers(
        lambda prices: by_side(moves_at(prices)[:, part] * cost) - budget,
        last_prices.clip(*_START_RANGE),
        _ROUNDS,
    )
    return moves_at(prices), prices
