"""Makes a site's rules for different periods overlap, since a node obeys both around a switch.

Periods are solved apart, so under limits on both sides a site could get 0 to 20 at night and 40 to 60 by
day. This finds the readings that meet every period's limits and lie nearest to all the rules, and moves the
rules that leave those readings out. It also keeps a sensor's `when_offline` value within its rules.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from planner.solve.lp import InfeasibleError, LinearProgram
from planner.solve.rows import Rows
from planner.solve.system import Flags, Floats, Split, System, blocks, extremes

_MARGIN = 0.01  # of the mean room, left past the common readings so that rounding cannot shut them out


def overlapping(strictest: System, splits: Sequence[Split], in_use: Sequence[Flags]) -> list[Split]:
    """The splits, moved where need be. `in_use` marks the constraints whose rules come from each.

    They are unchanged if no readings meet the `strictest` limits of all periods at once.
    """
    rows = Rows.of(strictest, strictest.low, strictest.high)
    if not np.logical_and(*rows.held).any():
        return list(splits)  # every sensor has a safe end, which every rule allows
    factor = rows.factor[rows.part_row]
    budgets = [
        np.where(factor > 0, s.high[rows.part_origin], s.low[rows.part_origin]) * factor for s in splits
    ]
    used = [(flags & strictest.shared)[rows.constraint[rows.part_row]] for flags in in_use]
    count = len(factor)
    program = LinearProgram(  # over the readings, and by how much each part is past its tightest rule
        blocks([[rows.matrix, None], [rows.parts, -sp.eye_array(count)]]),
        lower=np.full(len(rows.limits) + count, -np.inf),
        upper=np.r_[rows.limits, np.where(used, budgets, np.inf).min(axis=0)],
        low=np.r_[rows.low, np.zeros(count)],
        high=np.r_[rows.high, np.full(count, np.inf)],
    )
    try:
        best = program.maximize(np.r_[np.zeros(len(rows.unit)), -np.ones(count)])
    except InfeasibleError:
        return list(splits)
    common = rows.parts @ best.x[: len(rows.unit)]
    return [
        replace(rows.split(_around(rows, each, common)), bands=split.bands)
        if (each < common)[own].any()
        else split
        for split, each, own in zip(splits, budgets, used, strict=True)
    ]


def _around(rows: Rows, budgets: Floats, common: Floats) -> Floats:
    """Budgets above `common` that add up to no more than before, if it allows. Only rows that need it change."""
    room = budgets - common
    total, parts = np.maximum(rows.per_row(room), 0), np.maximum(rows.per_row(np.ones(len(room))), 1)
    useful = extremes(rows.parts, rows.low, rows.high)[1] - common
    wanted = np.maximum(room, np.clip(useful, 0, _MARGIN * (total / parts)[rows.part_row]))
    asked = rows.per_row(wanted)
    granted = np.divide(total, asked, out=np.zeros(len(total)), where=asked > 0)
    moves = rows.per_row((room < 0).astype(float)) > 0
    return np.where(moves[rows.part_row], common + wanted * granted[rows.part_row], budgets)
