"""A constraint that might be kept: its limits, how it does on held-out rows, and whether it adds anything."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from planner.learn.limits import FOLDS, MIN_SAMPLES, drifts, expected_range, find_glitches
from planner.learn.regression import Relation
from planner.solve.system import Floats
from planner.spec.linear import MAX_COEFFICIENT, MAX_LIMIT, MIN_COEFFICIENT

# Of the width that the constraints already kept allow. Two equal constraints allow 0.71 of either's width, so
# this asks for more than a repeat would give.
MAX_WIDTH_RATIO = 0.6


class Candidate(NamedTuple):
    """`abs(relation - center) <= half_width`, of which `floor` allows for the sensors' resolution."""

    relation: Relation
    center: float
    half_width: float
    floor: float
    seen: tuple[float, float]
    drifts: bool


def make_candidate(relation: Relation, series: Floats, tolerances: Floats) -> Candidate | None:
    """Set a relation's limits from `series` (series by samples), each of which may be off by its tolerance.

    None if there are too few samples, or a spec could not hold the numbers.
    """
    sizes, total = np.abs(relation.coefficients), relation.total(series)
    total = total[~np.isnan(total)]
    if len(total) < MIN_SAMPLES or float(sizes.min()) < MIN_COEFFICIENT or sizes.max() > MAX_COEFFICIENT:
        return None
    floor = float(sizes @ tolerances[list(relation.indices)])
    if len(sizes) > 1:
        total = total[~find_glitches(total)]
    center, half_width = _interval(total, relation, floor)
    if abs(center) + half_width >= MAX_LIMIT / 10:  # it may yet be widened several times
        return None
    seen = float(total.min()), float(total.max())
    return Candidate(relation, center, half_width, floor, seen, drifts(total))


def held_out_scores(candidate: Candidate, series: Floats) -> Floats:
    """Each sample's distance from the center in half-widths, so that above 1 is an alarm; NaN if unknown.

    The coefficients and limits for each of FOLDS consecutive stretches come from the other stretches only.
    """
    relation = candidate.relation
    total = relation.total(series)
    known = np.flatnonzero(~np.isnan(total))
    sample = series[list(relation.indices)].take(known, axis=1)
    usable = np.ones(len(known), bool) if len(sample) == 1 else ~find_glitches(total[known])
    scores = np.full(len(total), np.nan)
    for fold in range(FOLDS):
        held_out = slice(fold * len(known) // FOLDS, (fold + 1) * len(known) // FOLDS)
        training = usable.copy()
        training[held_out] = False
        refitted = _refit(sample.compress(training, axis=1)) @ sample if len(sample) > 1 else sample[0]
        center, half_width = _interval(refitted[training], relation, candidate.floor)
        scores[known[held_out]] = np.abs(refitted[held_out] - center) / half_width
    return scores


def _refit(sample: Floats) -> Floats:
    """Least-squares coefficients, with the first fixed at 1."""
    covariance = np.cov(sample)
    scales = np.sqrt(covariance.diagonal()[1:])
    scales[scales == 0] = 1
    correlation = covariance[1:, 1:] / np.outer(scales, scales)
    return np.asarray(np.r_[1.0, -np.linalg.lstsq(correlation, covariance[1:, 0] / scales)[0] / scales])


def _interval(total: Floats, relation: Relation, floor: float) -> tuple[float, float]:
    low, high = expected_range(total)
    return (low + high) / 2, (high - low) / 2 * relation.optimism + floor


class AllowedRegion:
    """The readings that the constraints kept so far allow, approximated by an ellipsoid.

    With coefficients a_i and half-widths w_i, `shape` is the inverse of sum(a_i a_i' / w_i^2). The region then
    lets any other sum a vary by about sqrt(a' shape a). A candidate that is not clearly narrower than that
    would catch nothing new. This is what keeps the spec short, and drops duplicates and collinear relations.
    """

    def __init__(self, shape: Floats) -> None:
        self.shape = np.asfortranarray(shape)

    def informative(self, candidates: Iterable[Candidate | None]) -> Iterator[Candidate]:
        """The candidates that narrow the region, best first. Each is judged after any `add` before it."""
        for candidate in sorted(filter(None, candidates), key=self._width_ratio):
            if self._width_ratio(candidate) <= MAX_WIDTH_RATIO:
                yield candidate

    def add(self, candidate: Candidate) -> None:
        """Narrow the region by a constraint: a Sherman-Morrison update."""
        indices, coefficients = list(candidate.relation.indices), np.array(candidate.relation.coefficients)
        direction = self.shape[:, indices] @ coefficients
        weight = -1 / (max(coefficients @ direction[indices], 0) + candidate.half_width**2)
        self.shape = dger(weight, direction, direction, a=self.shape, overwrite_a=True)

    def _width_ratio(self, candidate: Candidate) -> float:
        indices, coefficients = list(candidate.relation.indices), np.array(candidate.relation.coefficients)
        allowed = float(coefficients @ self.shape[np.ix_(indices, indices)] @ coefficients)
        return candidate.half_width / allowed**0.5 if allowed > 0 else np.inf
