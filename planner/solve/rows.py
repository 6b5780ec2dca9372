"""A system in the paper's form, `A x <= b`, scaled so that the solver's tolerances mean the same everywhere."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from planner.solve.lp import LinearProgram
from planner.solve.system import Flags, Floats, Ints, Matrix, Split, System, by_sign


@dataclass(frozen=True)
class Rows:
    """A row for each limit, and a row of `parts` for each site in it. A reading is `unit` times its variable."""

    system: System
    matrix: Matrix
    limits: Floats
    constraint: Ints
    factor: Floats  # a row is its constraint times this: negative for a lower limit
    parts: Matrix
    part_row: Ints
    part_origin: Ints  # its row in `System.parts`
    low: Floats
    high: Floats
    unit: Floats

    @classmethod
    def of(cls, system: System, least: Floats | None = None, most: Floats | None = None) -> "Rows":
        """Scale by the sensors' reach, `least..most`, where that is known."""
        unit = np.ones(len(system.sensors))
        if least is not None and most is not None:
            size = np.maximum(np.abs(least), np.abs(most))
            unit = _power_of_two(np.maximum(most - least, 1e-6 * size))
        columns = sp.diags_array(unit)
        scaled = Matrix(system.matrix @ columns)
        largest = _power_of_two(abs(scaled).max(axis=1).toarray().ravel())
        upper, lower = np.flatnonzero(np.isfinite(system.upper)), np.flatnonzero(np.isfinite(system.lower))
        constraint = np.r_[upper, lower]
        factor = np.r_[1 / largest[upper], -1 / largest[lower]]
        origins = [
            np.flatnonzero(np.isfinite(side[system.part_constraint])) for side in (system.upper, system.lower)
        ]
        part_row = np.r_[
            np.searchsorted(upper, system.part_constraint[origins[0]]),
            np.searchsorted(lower, system.part_constraint[origins[1]]) + len(upper),
        ]
        origin = np.concatenate(origins)
        return cls(
            system=system,
            matrix=Matrix(sp.diags_array(factor) @ scaled[constraint]),
            limits=np.r_[system.upper[upper], system.lower[lower]] * factor,
            constraint=constraint,
            factor=factor,
            parts=Matrix(sp.diags_array(factor[part_row]) @ system.parts[origin] @ columns),
            part_row=part_row,
            part_origin=origin,
            low=system.low / unit,
            high=system.high / unit,
            unit=unit,
        )

    @property
    def shared(self) -> Flags:
        """Which rows span sites."""
        return self.system.shared[self.constraint]

    @property
    def held(self) -> tuple[Flags, Flags]:
        """Which sensors some row holds down, and which it holds up. One that is not both has a safe end."""
        positive, negative = by_sign(self.matrix)
        return positive.sum(axis=0) > 0, negative.sum(axis=0) < 0

    def program(self) -> LinearProgram:
        """The linear program over the readings that meet every row."""
        lower = np.full(len(self.limits), -np.inf)
        return LinearProgram(self.matrix, lower=lower, upper=self.limits, low=self.low, high=self.high)

    def per_row(self, per_part: Floats) -> Floats:
        """Add up a value over each row's parts."""
        return np.bincount(self.part_row, per_part, len(self.limits)).astype(float)

    def split(self, budgets: Floats) -> Split:
        """Turn a budget for each of `parts` back into bounds in the spec's units."""
        factor = self.factor[self.part_row]
        low, high = (np.full(len(self.system.part_site), end) for end in (-np.inf, np.inf))
        high[self.part_origin[factor > 0]] = (budgets / factor)[factor > 0]
        low[self.part_origin[factor < 0]] = (budgets / factor)[factor < 0]
        return Split(low, high)


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by these loses no digit."""
    return np.exp2(np.round(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))))
