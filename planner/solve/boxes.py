"""The linear programs over a box `lo..hi`: the paper's (1), (3) and (7), and the one with budgets."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from planner.solve.lp import LinearProgram, Solution
from planner.solve.rows import Rows
from planner.solve.system import Flags, Floats, Matrix, blocks, by_sign

CORE = 0.25  # of each width, in which a site's sensors move independently. At 0 only in step; 1 is LP (7)
_MIN_DUAL = 1e-9  # the solver's tolerance: a smaller dual value is taken for zero


@dataclass(frozen=True)
class BoxProgram:
    """`lower <= matrix @ v <= upper` with `low <= v <= high`, where `v` is `lo`, then `hi`, then any extras.

    The rows `lo <= hi` are left to whoever solves it. `widths` has a row for each sensor's `hi - lo`.
    """

    matrix: Matrix
    lower: Floats
    upper: Floats
    low: Floats
    high: Floats
    widths: Matrix
    max_width: Floats

    def widest(self, weights: Floats) -> Solution:
        """Maximise the weighted sum of the widths."""
        program = LinearProgram(
            Matrix(sp.vstack([self.matrix, self.widths])),
            lower=np.r_[self.lower, np.zeros(len(weights))],
            upper=np.r_[self.upper, self.max_width],
            low=self.low,
            high=self.high,
        )
        return program.maximize(self.widths.T @ (weights / weights.max()))

    def optimal_face(self, best: Solution) -> "BoxProgram":
        """The points that tie with a result of `widest`: whatever has a nonzero dual stays at its bound."""
        tight, closed = np.split(np.abs(best.duals) > _MIN_DUAL, [len(self.upper)])
        pinned = np.abs(best.bound_duals) > _MIN_DUAL
        return replace(
            self,
            lower=np.where(tight, self.upper, self.lower),
            low=np.where(pinned, best.x, self.low),
            high=np.where(pinned, best.x, self.high),
            max_width=np.where(closed, 0.0, self.max_width),
        )


def paper_program(rows: Rows, at_corner: Flags) -> BoxProgram:
    """Rows marked `at_corner` hold over the whole box, and the others at its two ends."""
    at_corner = at_corner | ~has_mixed_signs(rows.matrix)  # with one sign, the corner is one of the ends
    ends = rows.matrix[~at_corner]
    matrix = sp.vstack([_corner(rows.matrix[at_corner]), sp.block_diag([ends, ends])])
    limits = np.r_[rows.limits[at_corner], np.tile(rows.limits[~at_corner], 2)]
    return _program(rows, Matrix(matrix), limits)


def budget_program(rows: Rows) -> tuple[BoxProgram, Flags]:
    """Each part stays within a budget at both ends of the box. Returns also which parts have a variable for it.

    Only a shared row's part with mixed signs needs one. Ends alone could give `a - b` a budget that
    lets the two sensors move only in lockstep, so the budget also covers a smaller box, the core.
    """
    mixed = has_mixed_signs(rows.parts) & rows.shared[rows.part_row]
    if not mixed.any():
        return paper_program(rows, rows.shared), mixed
    count, budgets = len(rows.unit), int(mixed.sum())
    in_row = sp.csr_array((np.ones(len(mixed)), (rows.part_row, np.arange(len(mixed)))))
    at_corner = rows.shared | ~has_mixed_signs(rows.matrix)
    summed, ends, parts = in_row[at_corner], rows.matrix[~at_corner], rows.parts[mixed]
    cored = np.flatnonzero(abs(parts).sum(axis=0))
    pick, one = Matrix(sp.eye_array(count))[cored], sp.eye_array(budgets)
    radius, centre = CORE / 2 * abs(parts), sp.eye_array(len(cored))
    matrix = blocks(
        [
            [_corner(Matrix(summed[:, ~mixed] @ rows.parts[~mixed])), summed[:, mixed], None],
            [sp.block_diag([ends, ends]), None, None],
            [sp.block_diag([parts, parts]), sp.vstack([-one, -one]), None],
            [sp.hstack([-radius, radius]), -one, parts[:, cored]],
            [sp.hstack([(1 - CORE / 2) * pick, CORE / 2 * pick]), None, -centre],
            [sp.hstack([-CORE / 2 * pick, (CORE / 2 - 1) * pick]), None, centre],
        ]
    )
    limits = np.r_[
        rows.limits[at_corner], np.tile(rows.limits[~at_corner], 2), np.zeros(3 * budgets + 2 * len(cored))
    ]
    return _program(rows, matrix, limits), mixed


def has_mixed_signs(matrix: Matrix) -> Flags:
    """Which rows have both positive and negative entries."""
    positive, negative = by_sign(matrix)
    return (np.diff(positive.indptr) > 0) & (np.diff(negative.indptr) > 0)


def _corner(matrix: Matrix) -> Matrix:
    positive, negative = by_sign(matrix)
    return Matrix(sp.hstack([negative, positive]))


def _program(rows: Rows, matrix: Matrix, limits: Floats) -> BoxProgram:
    count = len(rows.unit)
    extras = np.full(matrix.shape[1] - 2 * count, np.inf)
    one = sp.eye_array(count)
    return BoxProgram(
        matrix=matrix,
        lower=np.full(len(limits), -np.inf),
        upper=limits,
        low=np.r_[rows.low, rows.low, -extras],
        high=np.r_[rows.high, rows.high, extras],
        widths=Matrix(sp.hstack([-one, one, Matrix((count, len(extras)))])),
        max_width=np.full(count, np.inf),
    )
