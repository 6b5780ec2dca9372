"""Finds linear relations of a few terms among series, by stepwise regression.

For each series in turn:

1. Forward selection on the correlation matrix makes a shortlist of predictors. Gaps count as the mean here,
   so that one matrix serves every target.
2. Forward selection runs again on the rows in which the whole shortlist is known.
3. Backward elimination drops each term that does not cut the cross-validated error by MIN_TERM_GAIN, or whose
   gain could be chance. The folds are consecutive stretches, since neighbouring rows are not independent.
4. If a few rows break the relation grossly, steps 2 and 3 run again without them.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from planner.learn.limits import FOLDS, MIN_SAMPLES, effective_samples, find_glitches
from planner.solve.system import Floats

MAX_PREDICTORS = 3  # a person can still check a relation of four terms against the physics
SHORTLIST = 8  # over twice that, since the first picks of forward selection often turn out redundant
MIN_TERM_GAIN = 0.1  # of the error: a term that gains less is not worth one more sensor that can fail
MAX_ERROR = 0.7  # of the target's standard deviation, so that a relation explains half of its variance
MIN_NEW_VARIANCE = 1e-4  # a predictor that the others explain more fully than this is collinear
MIN_COMPLETE = 0.5  # of the target's known rows: a relation that is mostly unknown is of little use
CHANCE = 0.1  # roughly how often the best of all useless candidates passes for a term
ROUNDING_LOSS = 0.03  # what short coefficients may add to the error: well below what a term must gain
MAX_DIGITS = 6  # as many as a sensor's 32-bit float holds
_NEGLIGIBLE = 1e-8  # a share of the variance that rounding may add even to an exact relation
_RIDGE = 1e-9  # keeps a fold solvable when a predictor is constant in it
_EXACT = 1e-12  # a share of the variance that is only floating-point error

Progress = Callable[[str], None]


class Relation(NamedTuple):
    """A weighted sum of series that varies little, or one series alone. The first coefficient is 1.

    `optimism` is the cross-validated error over the fitted error, and at least 1.
    """

    indices: tuple[int, ...]
    coefficients: tuple[float, ...] = (1.0,)
    optimism: float = 1.0

    def total(self, series: Floats) -> Floats:
        """The sum at each sample of `series` (series by samples); NaN where a term is."""
        return np.asarray(np.array(self.coefficients) @ series[list(self.indices)])


def find_relations(series: Floats, progress: Progress) -> Iterator[Relation]:
    """At most one relation for each of `series` (series by samples, NaN where unknown), without repeats."""
    if len(series) < 2:
        return
    known = ~np.isnan(series)
    scaled = np.where(known, series, 0.0)
    scaled -= (scaled.sum(axis=1) / np.maximum(known.sum(axis=1), 1))[:, None]
    scaled *= known
    norms = np.linalg.norm(scaled, axis=1)
    varying = norms > _EXACT * np.abs(np.where(known, series, 0.0)).sum(axis=1)
    scaled /= np.where(varying, norms, np.inf)[:, None]
    correlations = scaled @ scaled.T
    candidates = int(varying.sum()) - 1
    seen: set[frozenset[int]] = set()
    for target in np.flatnonzero(varying).tolist():
        progress(f"sensor {target + 1:,} of {len(series):,}")
        indices, rows = [target], known[target]
        required = max(MIN_SAMPLES, MIN_COMPLETE * rows.sum())
        for index in _forward(correlations, target, SHORTLIST):
            if np.count_nonzero(both := rows & known[index]) >= required:
                indices, rows = [*indices, index], both
        if len(indices) == 1:
            continue
        sample = scaled[indices] if rows.all() else scaled[indices].compress(rows, axis=1)
        found = _stepwise(sample, candidates)
        if found and (glitches := find_glitches(found.total(sample))).any():
            sample = sample.compress(~glitches, axis=1)
            found = _stepwise(sample, candidates)
        if found and (terms := frozenset(indices[place] for place in found.indices)) not in seen:
            seen.add(terms)
            chosen = [indices[place] for place in found.indices]
            yield _rounded(found, sample, chosen, norms[chosen])


def _forward(gram: Floats, target: int, count: int) -> list[int]:
    """Up to `count` predictors of `target`, each the best given those before it: a pivoted Cholesky."""
    variances = gram.diagonal().copy()
    floors = MIN_NEW_VARIANCE * variances
    floors[target] = np.inf
    covariances = gram[target].copy()
    factors = np.zeros((count, len(gram)))
    chosen: list[int] = []
    for step in range(count):
        gains = covariances**2 / np.where(variances > floors, variances, np.inf)
        best = int(gains.argmax())
        if gains[best] <= _EXACT * gram[target, target]:
            break
        factors[step] = (gram[best] - factors[:, best] @ factors) / math.sqrt(variances[best])
        covariances -= factors[step] * factors[step, target]
        variances -= factors[step] ** 2
        chosen.append(best)
    return chosen


def _stepwise(sample: Floats, candidates: int) -> Relation | None:
    """The relation of row 0 of `sample` to some of its other rows, which are the best of `candidates`."""
    sample = sample - sample.mean(axis=1, keepdims=True)
    folds = _Folds(sample)
    predictors = _forward(sample @ sample.T, 0, SHORTLIST)
    max_error = MAX_ERROR**2 * float(sample[0] @ sample[0])
    min_gain = -2 * math.log(1 - MIN_TERM_GAIN)
    min_evidence = 2 * math.log(candidates / CHANCE)  # the risk inflation criterion
    while predictors:
        weights, fitted = folds.fit(predictors)
        if fitted > max_error:
            break
        reduced = [[other for other in predictors if other != dropped] for dropped in predictors]
        errors = folds.errors(reduced)
        without_weakest = reduced[int(errors.argmin())]
        if len(predictors) <= MAX_PREDICTORS:
            error = float(folds.errors([predictors])[0])
            gain = math.log(errors.min() / error)
            unexplained = sample[0] - folds.fit(without_weakest)[0] @ sample[without_weakest]
            if gain >= min_gain and gain * effective_samples(unexplained) >= min_evidence:
                optimism = math.sqrt(max(error / fitted, 1.0))
                return Relation((0, *predictors), (1.0, *-weights), optimism) if error <= max_error else None
        predictors = without_weakest
    return None


class _Folds:
    """Least squares for row 0 of a centered sample, from the Gram matrix of each fold."""

    def __init__(self, sample: Floats) -> None:
        self.intercept = len(sample)
        design = np.vstack([sample, np.full(sample.shape[1], sample.shape[1] ** -0.5)])
        self.held_out = np.array([fold @ fold.T for fold in np.array_split(design, FOLDS, axis=1)])
        self.whole = self.held_out.sum(axis=0) + _RIDGE * np.eye(len(design))
        self.training = self.whole - self.held_out

    def fit(self, predictors: list[int]) -> tuple[Floats, float]:
        """The weights and the sum of squared errors, on all samples."""
        moments = self.whole[predictors, 0]
        weights = np.linalg.solve(self.whole[np.ix_(predictors, predictors)], moments)
        return weights, max(float(self.whole[0, 0] - weights @ moments), _RIDGE)

    def errors(self, subsets: list[list[int]]) -> Floats:
        """The cross-validated sum of squared errors for each of some subsets of one size."""
        terms = np.array([[0, *subset, self.intercept] for subset in subsets])
        cells = slice(None), terms[:, :, None], terms[:, None, :]
        training, held_out = self.training[cells], self.held_out[cells]  # folds, subsets, terms, terms
        weights = np.linalg.solve(training[..., 1:, 1:], training[..., 1:, :1])[..., 0]
        residual = np.concatenate([np.ones_like(weights[..., :1]), -weights], axis=-1)
        return np.asarray(np.maximum(np.einsum("fsi,fsij,fsj->s", residual, held_out, residual), _RIDGE))


def _rounded(relation: Relation, sample: Floats, indices: list[int], scales: Floats) -> Relation:
    """A relation among the rows of a scaled sample, in the series' own units and indices.

    The largest term comes first, and the coefficients are rounded as far as ROUNDING_LOSS allows.
    """
    covariance = np.cov(sample[list(relation.indices)]) * np.outer(scales, scales)
    exact = np.array(relation.coefficients) / scales
    sizes = np.abs(exact) * np.sqrt(covariance.diagonal())
    order = np.argsort(-(sizes / sizes.max()).round(2), kind="stable")
    exact /= exact[order[0]]
    allowed = (1 + ROUNDING_LOSS) ** 2 * (exact @ covariance @ exact)
    allowed += _NEGLIGIBLE * covariance[order[0], order[0]]
    for digits in range(1, MAX_DIGITS + 1):
        rounded = np.array([float(f"{weight:.{digits}g}") for weight in exact])
        if rounded @ covariance @ rounded <= allowed:
            break
    return Relation(
        tuple(indices[place] for place in order), tuple(rounded[order].tolist()), relation.optimism
    )
