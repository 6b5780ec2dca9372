"""Max-min fairness: raise every width together, freeze those that can rise no further, and repeat."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from planner.solve.boxes import BoxProgram
from planner.solve.lp import LinearProgram, SolverError
from planner.solve.system import Floats, Ints, Matrix, blocks

MAX_EXACT = 300  # widths, each of which can take an LP. A larger program settles only the lowest level
_MIN_DUAL = 1e-7  # 100 times the solver's tolerance: a width with a larger dual can rise no further


def fill(uses: Matrix, slack: Floats, rate: Floats, cap: Floats) -> Floats:
    """Grow each item at its `rate` until it meets its `cap` or a row of `uses` runs out of `slack`.

    `uses` has no negative entry, so no LP is needed. Each round settles every row that is the
    tightest for all of its items.
    """
    grown = np.zeros(len(rate))
    entries = uses.tocoo()
    growing = (rate > 0) & (cap > 0)
    row, item, use = (array[growing[entries.col]] for array in (entries.row, entries.col, entries.data))
    slack = np.maximum(slack, 0)
    capped_at = np.divide(cap, rate, out=np.zeros(len(rate)), where=growing)
    while growing.any():
        demand = np.bincount(row, use * rate[item], len(slack))
        row_level = np.divide(slack, demand, out=np.full(len(slack), np.inf), where=demand > 0)
        level = capped_at.copy()
        np.minimum.at(level, item, row_level[row])
        undercut = np.bincount(row, level[item] < row_level[row], len(slack)) > 0
        capped = growing & (level == capped_at)
        settled = capped.copy()
        settled[item[~undercut[row]]] = True
        grown[settled] = np.where(capped, cap, level * rate)[settled]
        done = settled[item]
        slack = np.maximum(slack - np.bincount(row[done], use[done] * grown[item[done]], len(slack)), 0)
        row, item, use, growing = row[~done], item[~done], use[~done], growing & ~settled
    return grown


def raise_levels(box: BoxProgram, least: Floats, most: Floats) -> Floats:
    """A point of the program whose widths, as fractions of the reach `least..most`, are max-min fair."""
    size, first_width, alone = len(box.low), len(box.upper), most - least
    rising = (alone > 1e-9) & (box.max_width > 0)  # a reach within the solver's tolerance is none
    group = _groups(box)
    groups = int(group.max()) + 1
    # A level for each independent group, so that one round serves them all.
    levels = Matrix((-alone[rising], (np.flatnonzero(rising), group[rising])), shape=(len(alone), groups))
    program = LinearProgram(
        blocks([[box.matrix, None], [box.widths, levels]]),
        lower=np.r_[box.lower, np.zeros(len(alone))],
        upper=np.r_[box.upper, box.max_width],
        low=np.r_[box.low, np.zeros(groups)],
        high=np.r_[box.high, np.ones(groups)],
    )
    gain = np.r_[np.zeros(size), np.ones(groups)]
    if len(alone) > MAX_EXACT:
        return program.maximize(gain, "interior").x[:size]
    best = program.maximize(gain)
    # Rounding in the frozen widths can upset a later round. The last point is sound, if not quite the fairest.
    with suppress(SolverError):
        while True:
            level = best.x[size:][group]
            blocked = rising & ((np.abs(best.duals[first_width:]) * alone > _MIN_DUAL) | (level >= 1))
            rising &= ~blocked
            if not (blocked.any() and rising.any()):
                return _centred(box, box.widths @ best.x[:size], least + most)
            reached = np.minimum(level * alone, box.widths @ best.x[:size])
            for width in np.flatnonzero(blocked).tolist():
                program.drop_entry(first_width + width, size + group[width])
                program.bound_row(first_width + width, reached[width], np.inf)
            best = program.maximize(gain)
    return best.x[:size]


def _centred(box: BoxProgram, widths: Floats, twice_middle: Floats) -> Floats:
    """Where the box can slide, as under a balance, put it mid-range: a solver would pick no flow at all."""
    count, size = len(widths), len(box.low)
    one = sp.eye_array(count)
    program = LinearProgram(
        blocks([[box.matrix, None, None], [box.widths, None, None], [abs(box.widths), one, -one]]),
        lower=np.r_[box.lower, np.clip(widths, 0, box.max_width), twice_middle],
        upper=np.r_[box.upper, box.max_width, twice_middle],
        low=np.r_[box.low, np.zeros(2 * count)],
        high=np.r_[box.high, np.full(2 * count, np.inf)],
    )
    return program.maximize(np.r_[np.zeros(size), -np.ones(2 * count)]).x[:size]


def _groups(box: BoxProgram) -> Ints:
    """Number the sets of widths that no row joins."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and `fill` does without

    joins = sp.vstack([box.widths, box.matrix])
    labels = connected_components(abs(blocks([[None, joins], [joins.T, None]])), directed=False)[1]
    return np.unique(labels[: len(box.max_width)], return_inverse=True)[1]
