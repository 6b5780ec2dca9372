"""One fit to one set of rows: set up the problem, descend, and turn the result into a split."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planner.fit.bounds import FeasibleBounds, feasible_point, loss_model
from planner.fit.descent import Goal, descend, tighten
from planner.fit.policy import MAX_BEHIND, Policy
from planner.fit.scenarios import ScenarioSampler
from planner.fit.series import PartSeries, clip_outliers
from planner.fit.start import initial_policy
from planner.solve.system import Flags, Floats, Split, System
from planner.solve.tolerance import Tolerance
from sitecheck.core.band import Band

MIN_RESERVE = (
    0.2  # of the room that the history never used. With none, the first site past its share is an alarm
)
_PEAK_QUANTILE = 0.9995  # of a sum: the most room that the history used, outliers aside
_UNMONITORED_LINGER = 0.25  # of a typical step: a violation clears at once, but not on a last digit's flicker
# A plan is read by people, and the fit's own noise is larger than what these round away
_BAND_DIGITS = 3
_BOUND_DIGITS = 2  # after the first of the part's standard deviation
_ROUNDING = 1e-6  # of a bound's last digit, so that a round bound stays as it is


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
            policy = initial_policy(sampler, goal)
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
