"""The two objectives that need no history: `flex` and `fair`."""

import numpy as np
import scipy.sparse as sp

from planner.solve.boxes import budget_program, has_mixed_signs, paper_program
from planner.solve.levels import fill, raise_levels
from planner.solve.lp import InfeasibleError
from planner.solve.rows import Rows
from planner.solve.system import Flags, Floats, Matrix, Split, System, by_sign, extremes


def flex_split(system: System, least: Floats, most: Floats) -> Split:
    """The paper's decomposition of LP (3). `least..most` is the sensors' reach."""
    rows = Rows.of(system, least, most)
    lo, hi = fairest_optimum(rows, rows.shared, least, most)
    return rows.split(extremes(rows.parts, lo, hi)[1])


def fairest_optimum(rows: Rows, at_corner: Flags, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Among the widest boxes, the one nearest to equal shares: a solver's own pick pins half the sensors."""
    program = paper_program(rows, at_corner)
    best = program.widest(rows.unit)
    try:
        return _box(rows, raise_levels(program.optimal_face(best), least / rows.unit, most / rows.unit))
    except InfeasibleError:  # the face is thinner than the solver's tolerance, so there is no tie to break
        return _box(rows, best.x)


def fair_split(system: System, least: Floats, most: Floats) -> Split:
    """Max-min fair widths, then every bit of room that some site can still use."""
    rows = Rows.of(system, least, most)
    least, most = least / rows.unit, most / rows.unit
    held_down, held_up = rows.held
    if (held_down & held_up).any() or has_mixed_signs(rows.parts).any():
        program, mixed = budget_program(rows)
        point = raise_levels(program, least, most)
        lo, hi = _box(rows, point)
        budgets = extremes(rows.parts, lo, hi)[1]
        own = ~rows.shared[rows.part_row]
        budgets[own] = np.maximum(rows.parts @ lo, rows.parts @ hi)[own]
        budgets[mixed] = point[2 * len(lo) :][: mixed.sum()]
    else:  # every sensor has a safe end to grow from
        lo = hi = np.where(held_down, rows.low, rows.high)
        budgets = rows.parts @ lo
    budgets = _widen(rows, budgets, lo=lo, hi=hi, alone=most - least)
    return rows.split(_hand_out(rows, budgets, least, most))


def _box(rows: Rows, point: Floats) -> tuple[Floats, Floats]:
    count = len(rows.unit)
    lo = np.clip(point[:count], rows.low, rows.high)
    return lo, np.clip(point[count : 2 * count], lo, rows.high)


def _widen(rows: Rows, budgets: Floats, *, lo: Floats, hi: Floats, alone: Floats) -> Floats:
    """Push both ends of every interval outward while the rows allow. Returns the budgets that this needs."""
    uses, part_uses = (Matrix(abs(sp.hstack(by_sign(matrix)))) for matrix in (rows.matrix, rows.parts))
    caps = np.minimum(np.r_[rows.high - hi, lo - rows.low], np.tile(alone, 2))
    return np.asarray(
        budgets + part_uses @ fill(uses, rows.limits - rows.per_row(budgets), np.tile(alone, 2), caps)
    )


def _hand_out(rows: Rows, budgets: Floats, least: Floats, most: Floats) -> Floats:
    """Share what a row has left among its sites with several sensors, which can use room outside the box."""
    several = np.bincount(rows.system.site_of)[rows.system.part_site[rows.part_origin]] > 1
    wanted = np.where(several, np.maximum(extremes(rows.parts, least, most)[1] - budgets, 0), 0)
    left, asked = np.maximum(rows.limits - rows.per_row(budgets), 0), rows.per_row(wanted)
    granted = np.divide(left, asked, out=np.ones(len(left)), where=asked > left)
    return np.asarray(budgets + wanted * granted[rows.part_row])
