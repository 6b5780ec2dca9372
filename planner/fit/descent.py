"""The search for a policy: a stochastic descent, and a last check on the history as it was.

Each pass of `descend` draws new scenarios, measures what a step in each variable would save and cost
(`_gradients`), lets dual.py choose the steps, and takes them (`_stepped`). To fit one more variable, add it to
`Variable`, `Goal.variables` and `_stepped`. The notation is that of the package's docstring.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from planner.fit.bounds import FeasibleBounds
from planner.fit.dual import Gradients, choose_moves
from planner.fit.policy import MAX_BEHIND, Policy
from planner.fit.risk import CriticalRows, Risk, Targets
from planner.fit.scenarios import Scenarios, ScenarioSampler
from planner.fit.series import PartSeries
from planner.fit.simulator import BatchSimulator
from planner.fit.validation import allowed_rate, runs_of_rows
from planner.solve.system import Floats

Variable = Literal["low", "high", "ahead", "behind"]

# One full step. It must change the count of messages by more than chance, and yet cost about what it predicts
_LOG_WIDTH_STEP = 0.35  # a band's width doubles in two steps
_BOUND_STEP = 0.2  # standard deviations
# Readings are sparse past two standard deviations, so the step grows by a tenth of the excess
_FAR_BOUND, _FAR_STEP = 2, 0.1
# At most this much of the distance between two limits, or a narrow balance is crossed in one step
_TWO_SIDED_STEP = 0.1

_NOISE = 0.02  # of a part's messages: the chance error in a count of a few thousand
_MIN_SAVING = 0.008  # of them. Below the noise, so that it decides only where a wider `behind` saves nothing

_TIGHTENING_STEPS = 0.25, 0.25, 0.5, 1, 1, 2, 3  # small first; together they leave a band 1/16 of its width
_NEAR_WORST = 0.5  # a side steps back if it has this fraction of the worst side's false alarms
# Short of the target, tightening costs messages, so it must at least halve the false alarms
_WORTHWHILE = 0.5


@dataclass(frozen=True)
class Goal:
    """What the descent aims for."""

    false_alarms: float  # the target, as a fraction of rows
    feasible: FeasibleBounds
    bounds_fixed: bool  # fit only the bands

    def variables(self, series: PartSeries) -> list[Variable]:
        """The variables that the fit may move."""
        bounds: list[Variable] = [] if self.bounds_fixed else ["low", "high"]
        return [
            "ahead",
            "behind",
            *(name for name, needed in zip(bounds, series.bounded, strict=False) if needed.any()),
        ]

    def feasible_policy(self, series: PartSeries, policy: Policy) -> Policy:
        """The policy with bounds that add up to within the limits."""
        return (
            policy if self.bounds_fixed else policy.with_bounds(series, self.feasible.project(policy.bounds))
        )


def descend(
    sampler: ScenarioSampler, policy: Policy, goal: Goal, *, step_sizes: Floats, on_pass: Callable[[], None]
) -> Policy:
    """Improve a policy, with one pass for each of `step_sizes`."""
    random, series = np.random.default_rng(0), sampler.series
    prices, targets = np.ones(len(series.limits)), Targets(series, goal.false_alarms, sampler.undrifted)
    variables = goal.variables(series)
    max_ahead = np.maximum(policy.ahead, MAX_BEHIND)  # a band that no scenario tests would grow without end
    iterates = []
    for step_size in step_sizes:
        on_pass()
        # New scenarios each time, or the policy would learn one draw's drifts by heart.
        scenarios = sampler.draw(random)
        risk = Risk(series, scenarios, policy, goal.feasible.losses)
        targets.allocate(risk, bounds_fixed=goal.bounds_fixed)
        critical = risk.critical_rows(
            targets.rates, targets.counted(risk), effort=sampler.effort, random=random
        )
        gradients = _gradients(scenarios, risk, critical, variables)
        # The moves are scaled down below. Scale the slack up, so that even a small step aims to use half of it.
        moves, prices = choose_moves(series.sides, gradients, critical.slack / min(2 * step_size, 1), prices)
        policy = _stepped(series, policy, dict(zip(variables, step_size * moves, strict=True)))
        policy = policy._replace(
            ahead=np.minimum(policy.ahead, max_ahead), behind=np.minimum(policy.behind, MAX_BEHIND)
        )
        policy = goal.feasible_policy(series, policy)
        iterates.append(policy)
    # The last iterates scatter around the best policy, so their mean is better than any of them.
    mean = Policy(*np.mean(iterates[len(iterates) * 2 // 3 :], axis=0))
    return mean.with_bounds(series, mean.bounds)


def tighten(series: PartSeries, policy: Policy, goal: Goal, *, effort: float) -> Policy:
    """Narrow a policy that clearly misses the target on the history, until it meets it or that no longer helps.

    Where a sum hardly moves, as in a balance, the false alarms jump from none to most rows within one step of
    the descent. Its result can then lie on the wrong side of that jump.
    """
    rows = runs_of_rows(series, 0, len(series.values), effort)
    history = Scenarios.at(series, rows, rows)
    alarms = Risk(series, history, policy).false_alarms
    rate = alarms.any(axis=0).mean()
    if rate <= allowed_rate(goal.false_alarms, rows.size):
        return policy
    trial = policy
    for step_size in _TIGHTENING_STEPS:
        counts = alarms.sum(axis=1)
        steps = series.least_over_sides(np.where(counts >= _NEAR_WORST * counts.max(), -step_size, 0.0))
        trial = goal.feasible_policy(
            series, _stepped(series, trial, dict.fromkeys(goal.variables(series), steps))
        )
        alarms = Risk(series, history, trial).false_alarms
        trial_rate = alarms.any(axis=0).mean()
        if trial_rate <= goal.false_alarms:
            return trial
        if trial_rate <= _WORTHWHILE * rate:
            policy, rate = trial, trial_rate
    return policy


def _stepped(series: PartSeries, policy: Policy, moves: Mapping[Variable, float | Floats]) -> Policy:
    """The policy after so many steps in each variable. A positive step widens."""
    low = policy.low - moves.get("low", 0.0) * _bound_step(series, -policy.low)
    high = policy.high + moves.get("high", 0.0) * _bound_step(series, policy.high)
    low = np.minimum(low, np.maximum(high, policy.low))  # the two must not cross
    return Policy.derive(
        series,
        np.array([low, np.maximum(high, low)]),
        ahead=policy.ahead * np.exp(moves.get("ahead", 0.0) * _LOG_WIDTH_STEP),
        behind=policy.behind * np.exp(moves.get("behind", 0.0) * _LOG_WIDTH_STEP),
    )


def _bound_step(series: PartSeries, distance: Floats) -> Floats:
    """The length of one step for bounds that lie so far outward of the mean."""
    step = _BOUND_STEP + _FAR_STEP * np.maximum(distance - _FAR_BOUND, 0)
    return np.where(np.isfinite(distance), np.minimum(step, _TWO_SIDED_STEP * series.two_sided_width), 0)


def _gradients(
    scenarios: Scenarios, risk: Risk, critical: CriticalRows, variables: list[Variable]
) -> Gradients:
    """Central differences. A part's promises depend only on its own variables, so all parts can step at once."""
    series = risk.series
    trials = [_stepped(series, risk.policy, {name: way}) for name in variables for way in (1.0, -1.0)]
    messages, promised = _simulate(series, scenarios, trials, critical)
    wider, narrower = slice(0, None, 2), slice(1, None, 2)
    saving = (messages[narrower] - messages[wider]) / 2
    # Take back width that saves nothing. With readings in two clusters, its cost shows only once it is small.
    saving[variables.index("behind")] -= _MIN_SAVING * risk.messages
    return Gradients(
        saving=saving / risk.rows,
        cost=(promised[wider] - promised[narrower]) / 2,
        noise=(1 + _NOISE * risk.messages) / risk.rows,  # the 1 keeps it positive for a silent part
    )


def _simulate(
    series: PartSeries, scenarios: Scenarios, trials: list[Policy], critical: CriticalRows
) -> tuple[Floats, Floats]:
    """Run K policies. Return their messages (K, P), and each entry's mean share of the critical rows' excess (K, E).

    All promises would not fit in memory, so the ones that are needed are listed first, and picked out as the
    simulator passes them. That list has an item for each critical row and each entry of that row's side.
    """
    matrix, (length, count, parts) = series.sides, scenarios.values.shape
    order = np.argsort(critical.rows, kind="stable")
    rows, sides = critical.rows[order], critical.sides[order]
    first, sizes = matrix.indptr[sides], np.diff(matrix.indptr)[sides]  # a side's entries are consecutive
    row = np.repeat(rows, sizes)
    entry = np.repeat(first, sizes) + np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    part = matrix.indices[entry]
    end = (matrix.data[entry] > 0).astype(np.intp)  # a positive entry takes the promise's high end
    time, scenario = np.divmod(row, count)  # a draw's rows are flattened from (W, N)
    cell = scenario * parts + part

    found = np.empty((len(row), len(trials)), dtype=scenarios.values.dtype)
    simulator = BatchSimulator(
        scenarios.values, trials, least=series.least, most=series.most, sliding=series.sliding
    )
    starts = np.searchsorted(time, np.arange(length + 1)).tolist()
    for promises, start, stop in zip(simulator, starts, starts[1:], strict=False):
        if start < stop:
            found[start:stop] = promises[end[start:stop], :, cell[start:stop]]

    if scenarios.gaps is not None:  # an assumed sensor widens the promise, up to the part's range
        gap = scenarios.gaps[end, time, scenario, part]
        found += np.where(end, gap, -gap)[:, None]
        np.clip(found, series.least[part, None], series.most[part, None], out=found)
    times_listed = np.maximum(np.bincount(entry, minlength=matrix.nnz), 1)
    totals = np.array([np.bincount(entry, promised, matrix.nnz) for promised in found.T])
    return simulator.messages.astype(float), totals * matrix.data / times_listed
