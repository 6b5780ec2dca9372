"""One fit to one set of rows: choose where to start, descend, and turn the result into a split."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planner.fit.bounds import FeasibleBounds, feasible_point, loss_model
from planner.fit.descent import Goal, descend, tighten
from planner.fit.policy import MAX_BEHIND, Policy
from planner.fit.risk import Risk
from planner.fit.scenarios import ScenarioSampler
from planner.fit.series import PartSeries, clip_outliers
from planner.solve.system import Flags, Floats, Split, System
from planner.solve.tolerance import Tolerance
from sitecheck.core.band import Band

# A fraction of the room that the history never used. With none, the first site past its share is an alarm
MIN_RESERVE = 0.2
_PEAK_QUANTILE = 0.9995  # of a sum: the most room that the history used, outliers aside
_UNMONITORED_LINGER = 0.25  # of a typical step: a violation clears at once, but not on a last digit's flicker
# A plan is read by people, and the fit's own noise is larger than what these round away
_BAND_DIGITS = 3
_BOUND_DIGITS = 2  # after the first of the part's standard deviation
_ROUNDING = 1e-6  # of a bound's last digit, so that a round bound stays as it is

# The start. The descent moves all that these set, so they need only be within a few of its steps of the best
# A side's room is measured from this quantile of its sum, which matches the usual target
_BUSY_QUANTILE = 0.98
_SMALL_FRACTION, _LARGE_FRACTION = 0.1, 0.7  # the least and the most of the room to spend on one thing
_RESERVE = 0.5  # standard deviations of each part
# The typical changes from row to row by which `behind` exceeds `ahead`, so that noise stays inside
_BEHIND_STEPS = 2

# A fraction of the rows on which a side holds: more false alarms than the descent's short steps can remove
_HOPELESS = 0.5
_BEYOND_SEEN = 1.0  # standard deviations, so that drift does not bring a deadband's part within its bound
_MIN_FRACTION = 0.005  # of the rows; a lower quantile would rest on one or two
# In standard deviations. A width of 0 could not grow, and floats resolve no less
_MIN_ROOM, _MIN_WIDTH = 1e-3, 1e-6


@dataclass(frozen=True)
class Fitter:
    """What the user asked of a fit."""

    system: System
    reserved: System | None  # the system less a reserve that the user set; None lets the fit choose
    false_alarms: float  # the target, as a fraction of rows
    tolerance: Tolerance | None
    sliding: Flags  # which of the system's sensors are an `avg_over`, and so move between rows

    def anchor(self, readings: Floats) -> Floats:
        """Readings near the mean of these that every rule can allow. Raises InfeasibleError."""
        point = feasible_point(self.reserved or self.system, clip_outliers(readings).mean(axis=0))
        return point if self.tolerance is None else self.tolerance.anchor(point)

    def run(
        self,
        series: PartSeries,
        anchor: Floats,
        *,
        start: Policy | None,
        step_sizes: Floats,
        effort: float,
        on_pass: Callable[[], None],
    ) -> Policy:
        """Fit a policy. It is in the parts' own units, as `start` is. `effort` scales the work of a pass."""
        if self.reserved is None:
            unused = np.maximum(series.limits - np.quantile(series.sums, _PEAK_QUANTILE, axis=1), 0)
            limits = series.limits - MIN_RESERVE * unused
        else:
            limits = series.limits_of(self.reserved)
        losses = None if self.tolerance is None else loss_model(series, self.tolerance.count)
        feasible = FeasibleBounds(series, limits, (series.terms @ anchor - series.mean) / series.std, losses)
        fixed = self.reserved is not None
        if fixed and np.array_equal(limits, series.limits) and losses is None:
            return _unmonitored(series, feasible.quietest()).in_units(series)
        goal = Goal(false_alarms=self.false_alarms, feasible=feasible, bounds_fixed=fixed)
        sampler = ScenarioSampler(series, effort)
        if start is None:
            policy = _initial_policy(sampler, goal)
        else:
            policy = start.standardised(series)
            policy = policy.with_bounds(
                series, feasible.quietest() if fixed else feasible.project(policy.bounds)
            )
        policy = descend(sampler, policy, goal, step_sizes=step_sizes, on_pass=on_pass)
        return tighten(series, policy, goal, effort=effort).in_units(series)

    def split(self, series: PartSeries, policy: Policy) -> Split:
        """A policy in the parts' own units, as bounds and bands for each row of `System.parts`."""
        low, high = policy.low, policy.high
        if self.reserved is None:
            low, high = _rounded(low, high, series.std)
        sizes = np.column_stack([policy.ahead, policy.behind, policy.linger, policy.steady]).tolist()
        bands = [Band(*(float(f"{size:.{_BAND_DIGITS}g}") for size in band)) for band in sizes]
        system, part_of = self.system, series.part_of
        return Split(
            np.where(np.isfinite(system.lower)[system.part_constraint], low[part_of], -np.inf),
            np.where(np.isfinite(system.upper)[system.part_constraint], high[part_of], np.inf),
            [bands[part] if part >= 0 else None for part in part_of.tolist()],
        )


def _unmonitored(series: PartSeries, bounds: Floats) -> Policy:
    """For --reserve 0. With no monitor to inform, a band only has to keep a violation from chattering."""
    wide = np.full(len(series.std), MAX_BEHIND)
    policy = Policy.derive(series, bounds, ahead=wide, behind=wide)
    return policy._replace(linger=_UNMONITORED_LINGER * np.minimum(series.step, 1))


def _rounded(low: Floats, high: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Bounds as a person would write them: rounded inward, by under a hundredth of a standard deviation."""
    scale = 10.0 ** np.ceil(_BOUND_DIGITS - np.log10(std))
    short_low, short_high = (
        np.ceil(low * scale - _ROUNDING) / scale,
        np.floor(high * scale + _ROUNDING) / scale,
    )
    crossed = short_low > short_high
    return np.where(crossed, low, short_low), np.where(crossed, high, short_high)


def _initial_policy(sampler: ScenarioSampler, goal: Goal) -> Policy:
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
