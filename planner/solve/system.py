"""A spec as sparse matrices, and the split that every objective returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from planner.spec.model import Spec
from sitecheck.core.band import Band

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]
Matrix = sp.csr_array


@dataclass(frozen=True)
class System:
    """`lower <= matrix @ x <= upper` with `low <= x <= high`, over the sensors that some constraint reads.

    An infinity stands for no bound. `parts` has a row for each (constraint, site) pair, in order of constraint.
    """

    spec: Spec
    sensors: list[str]
    sites: list[str]
    constraints: list[str]
    site_of: Ints
    low: Floats
    high: Floats
    matrix: Matrix
    lower: Floats
    upper: Floats
    parts: Matrix
    part_constraint: Ints
    part_site: Ints

    @classmethod
    def of(cls, spec: Spec, every_sensor: bool = False) -> "System":
        """Build the matrices. `every_sensor` keeps the sensors that are in no constraint."""
        names = list(spec.sensors if every_sensor else spec.used)
        index = {name: j for j, name in enumerate(names)}
        sensors = [spec.sensors[name] for name in names]
        site_index: dict[str, int] = {}
        site_of = np.array([site_index.setdefault(s.site, len(site_index)) for s in sensors], dtype=np.intp)
        constraints = list(spec.constraints.values())
        rows = np.repeat(np.arange(len(constraints)), [len(c.terms) for c in constraints])
        columns = np.array([index[name] for c in constraints for name in c.terms], dtype=np.intp)
        values = np.array([a for c in constraints for a in c.terms.values()], dtype=float)
        site_count = max(len(site_index), 1)
        pairs, part_of = np.unique(rows * site_count + site_of[columns], return_inverse=True)
        limits = np.array([c.limits for c in constraints]).reshape(-1, 2)
        return cls(
            spec=spec,
            sensors=names,
            sites=list(site_index),
            constraints=list(spec.constraints),
            site_of=site_of,
            low=np.array([s.low for s in sensors]),
            high=np.array([s.high for s in sensors]),
            matrix=Matrix((values, (rows, columns)), shape=(len(constraints), len(names))),
            lower=limits[:, 0],
            upper=limits[:, 1],
            parts=Matrix((values, (part_of, columns)), shape=(len(pairs), len(names))),
            part_constraint=pairs // site_count,
            part_site=pairs % site_count,
        )

    @cached_property
    def shared(self) -> Flags:
        """Which constraints span sites."""
        return np.bincount(self.part_constraint, minlength=len(self.constraints)) > 1

    @cached_property
    def assumes_range(self) -> Flags:
        """Which sensors have `when_unknown = "range"`."""
        return np.array([self.spec.sensors[name].settings.assume_range for name in self.sensors], dtype=bool)

    def with_reserve(self, fraction: float, low: Floats, high: Floats) -> "System":
        """The system with `fraction` of each shared constraint's room held back.

        The room runs from a limit to the far end of the sum, for readings within `low..high`: it is the
        whole limit when readings start at 0. Two limits hold back half that fraction of their gap each.
        """
        least, most = extremes(self.matrix, low, high)
        room = np.where(np.isfinite(self.lower), most - self.lower, self.upper - least)
        gap = self.upper - self.lower
        room = np.where(np.isfinite(gap), gap / 2, room)
        held = fraction * np.where(self.shared & np.isfinite(room), np.maximum(room, 0), 0)
        return replace(self, lower=self.lower + held, upper=self.upper - held)


@dataclass(frozen=True)
class Split:
    """Bounds for each row of `System.parts`, as a solver left them: near enough, and not yet proven.

    A bound must be finite on each side where its constraint has a limit, and may be on the other.
    A part that is its whole constraint gets that constraint's limits, whatever stands here.
    """

    low: Floats
    high: Floats
    bands: list[Band | None] | None = None


def blocks(rows: list[list[Any]]) -> Matrix:
    """A matrix from rows of sparse blocks, where None is a block of zeros."""
    return Matrix(sp.block_array(rows))


def by_sign(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The positive and the negative entries, with no stored zeros: those would turn infinities into NaN."""
    positive, negative = matrix.copy(), matrix.copy()
    positive.data[positive.data < 0] = 0
    negative.data[negative.data > 0] = 0
    positive.eliminate_zeros()
    negative.eliminate_zeros()
    return positive, negative


def extremes(matrix: Matrix, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and the most of each row over the box `low..high`."""
    positive, negative = by_sign(matrix)
    return positive @ low + negative @ high, positive @ high + negative @ low
