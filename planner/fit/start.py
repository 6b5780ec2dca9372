"""The policy from which the descent starts."""

import numpy as np

from planner.fit.descent import Goal
from planner.fit.policy import MAX_BEHIND, Policy
from planner.fit.risk import Risk
from planner.fit.scenarios import ScenarioSampler
from planner.fit.series import PartSeries
from planner.solve.system import Floats

# The descent moves all that these set, so they need only be within a few of its steps of the best
_BUSY_QUANTILE = (
    0.98  # a side's room is measured from this quantile of its sum, which matches the usual target
)
_SMALL_FRACTION, _LARGE_FRACTION = 0.1, 0.7  # the least and the most of the room to spend on one thing
_RESERVE = 0.5  # standard deviations of each part
_BEHIND_STEPS = (
    2  # typical changes from row to row by which `behind` exceeds `ahead`, so that noise stays inside
)

_HOPELESS = (
    0.5  # of the rows on which a side holds: more false alarms than the descent's short steps can remove
)
_BEYOND_SEEN = 1.0  # standard deviations, so that drift does not bring a deadband's part within its bound
_MIN_FRACTION = 0.005  # of the rows; a lower quantile would rest on one or two
_MIN_ROOM, _MIN_WIDTH = (
    1e-3,
    1e-6,
)  # standard deviations. A width of 0 could not grow, and floats resolve no less


def initial_policy(sampler: ScenarioSampler, goal: Goal) -> Policy:
    """A share of each limit for each part, except under the sides on which shares are hopeless.

    They are hopeless where the parts move much further than their sum's distance from its limit, as in a
    balance. No share is then wide enough to rest in, and those parts start as deadbands.
    """
    series = sampler.series
    shares = _shares(series, goal)
    risk = Risk(series, sampler.draw(np.random.default_rng(0)), shares, goal.feasible.losses)
    hopeless = risk.false_alarms.sum(axis=1) > _HOPELESS * (risk.true_excess <= 0).sum(axis=1)
    if not hopeless.any():
        return shares
    return _with_deadbands(series, shares, goal, np.where(hopeless, _tight_room(risk, goal), np.inf))


def _shares(series: PartSeries, goal: Goal) -> Policy:
    """Even bounds, and bands that divide each side's usual room."""
    room = series.limits - np.quantile(series.sums, _BUSY_QUANTILE, axis=1)
    room = np.maximum(room, _SMALL_FRACTION * series.sums.std(axis=1) + _MIN_ROOM)
    slack = np.maximum(series.limits - series.sides @ goal.feasible.anchor, 0)
    reserve = np.minimum(_RESERVE + _SMALL_FRACTION * room, _LARGE_FRACTION * slack)
    feasible = goal.feasible
    bounds = feasible.quietest() if goal.bounds_fixed else feasible.within(series.limits - reserve).even()
    ahead = _widths(series, np.minimum(_LARGE_FRACTION * room, np.maximum(reserve, _SMALL_FRACTION * room)))
    behind = np.minimum(ahead + _BEHIND_STEPS * series.step, MAX_BEHIND)
    return Policy.derive(series, bounds, ahead=ahead, behind=behind)


def _tight_room(risk: Risk, goal: Goal) -> Floats:
    """(S,): the room that each side has on all but the target's fraction of the rows where it holds."""
    rooms = [-excess[excess <= 0] for excess in risk.true_excess]
    fraction = max(goal.false_alarms, _MIN_FRACTION)
    return np.array([np.quantile(room, fraction) if len(room) else np.inf for room in rooms])


def _with_deadbands(series: PartSeries, policy: Policy, goal: Goal, room: Floats) -> Policy:
    """Narrow the promises of the parts under each side with a finite `room` (S,), so that they fit in it."""
    width = np.maximum(_widths(series, room), _MIN_WIDTH)
    bounds = policy.bounds
    if not goal.bounds_fixed:
        anchor, (lowest, highest) = goal.feasible.anchor, series.seen
        # A lone bound goes past all the readings. A quiet part would promise no more than that bound.
        inner = np.where(
            series.bounded.all(axis=0),
            [anchor - width, anchor + width],
            [highest + _BEYOND_SEEN, lowest - _BEYOND_SEEN],
        )
        narrowed = np.array([np.maximum(policy.low, inner[0]), np.minimum(policy.high, inner[1])])
        bounds = goal.feasible.project(np.where(np.isfinite(width), narrowed, bounds))
    return Policy.derive(
        series, bounds, ahead=np.minimum(policy.ahead, width), behind=np.minimum(policy.behind, width)
    )


def _widths(series: PartSeries, room: Floats) -> Floats:
    """(P,): band widths that add up to at most each side's `room` (S,).

    They go with the square root of a part's typical step. That is optimal if messages go with step / width.
    """
    weight = np.sqrt(series.step / series.std)
    return np.asarray(weight * series.least_over_sides(room / (abs(series.sides) @ weight)))
