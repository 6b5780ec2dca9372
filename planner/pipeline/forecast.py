"""What to expect of a fitted plan, from the blocks of history that each fold of the fit left out.

False alarms come from the fit's own simulator, which covers each block whole. Messages and bytes need the real
checkers, which are slower, so those run on a typical stretch of each block.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from broker.common.text import percent
from planner.fit.objective import Fitted
from planner.fit.validation import STRESS_BROKEN, BlockResult, allowed_rate
from planner.history.load import History
from planner.pipeline.losses import exposures_by_period
from planner.plan.model import Plan
from planner.simulate.advice import advise
from planner.simulate.baselines import Streaming, compare
from planner.simulate.run import OK
from planner.simulate.score import Trial
from planner.simulate.truth import Readings, Truth
from planner.solve.system import Floats
from planner.terminal import Finding, format_findings, wrap
from sitecheck.core.exact import ONE

# What goes through the real checkers, of each block. All blocks then take a fraction of the fit's own time
MAX_CELLS = 40_000  # rows x terms
MAX_ROWS = 2_000  # a row has a cost of its own, however few its terms
_WINDOW_COST = 6  # a window takes a checker about this many terms' time more
_MIN_ROWS = 6  # a site's first report is not counted, so fewer would show next to nothing
_MANY_MESSAGES = 0.5  # of streaming's. With heartbeats and longer messages on top, little saving is left
_OFTEN_BROKEN = 0.05  # of the rows: over an hour a day, which is more likely a wrong limit than a fault
_ABSORBED_ON = 0.95  # of the rows that were ok. On the very worst of them there is never room
_MOST = 0.5  # a cause must account for this fraction of a constraint's false alarms


class ForecastText(NamedTuple):
    """Lines of text: the figures that `--details` adds, the result, and what needs the user's attention."""

    costs: list[str]
    notes: list[str]
    warnings: list[str]


def forecast(
    plans: Sequence[Plan], fitted: Fitted, history: History, *, target: float, progress: Callable[[str], None]
) -> ForecastText:
    """`plans` has a plan for each of the fit's folds. `target` is the false-alarm rate that was asked for."""
    trials, streamed, shares = [], [], []
    for number, (plan, fold) in enumerate(zip(plans, fitted.folds, strict=True), 1):
        progress(f"testing the fit on fold {number} of {len(plans)}")
        sample = _sample(plan, history.rows(fold.rows), fold.activity)
        trials.append(Trial.of(plan, sample))
        streamed.append(Streaming.of(plan, sample))
        # A site's first report says nothing of the fit, and would loom large over few rows.
        messages = sum(max(wire.messages - 1, 0) for wire in trials[-1].run.wires.values())
        shares.append(messages / streamed[-1].cost.messages)
    plan, results, share = plans[0], [fold.held_out for fold in fitted.folds], float(np.mean(shares))

    progress("comparing costs")  # the deadband is slow to find, so only the most typical block gets it
    typical = int(np.abs(np.array(shares) - share).argmin())
    false_alarms = 0 if plan.confirm else round(results[typical].false_alarms * trials[typical].rows)
    comparison, _ = compare(trials[typical], streamed[typical], false_alarms)
    findings = [
        *_false_alarms(plan, fitted, target),
        comparison.sentence(),
        comparison.loss(),
        *_absorbed(trials),
    ]
    method = (
        f"These are forecasts, by {len(plans)}-fold cross-validation on the fitted rows. Besides heartbeats, "
        f"expect {percent(share, 1)} of streaming's messages{_spread(shares)}. Loads unlike any in the history, "
        "or that move between sites, can cost more than the worst fold."
    )

    warnings = _data_warnings(plan, history.rows(fitted.folds[-1].rows))
    held_out, allowed = BlockResult.mean(results), allowed_rate(target, len(history.times))
    # --reserve 0 is for a fleet with no monitor, to which false alarms mean nothing.
    if held_out.false_alarms > allowed and not plan.confirm and plan.reserve_share != 0:
        warnings.append(missed_target(plan, held_out, BlockResult.mean(fitted.in_sample), allowed))
    if costlier := comparison.warning():
        warnings.append(costlier)
    elif share > _MANY_MESSAGES:
        hint = "More room" if plan.confirm else "More room, or a higher --false-alarms,"
        warnings.append(
            f"this plan sends {percent(share, 1)} of the messages that streaming would, because the readings "
            f"move a lot for the room that the limits leave. {hint} would help."
        )
    return ForecastText([*comparison.lines(), "", *wrap(method)], format_findings(*findings), warnings)


def _false_alarms(plan: Plan, fitted: Fitted, target: float) -> list[Finding]:
    if plan.confirm:
        return [Finding("false alarms", "none", " that last: the monitor asks until the verdict is exact")]
    names, results = list(plan.constraints), [fold.held_out for fold in fitted.folds]
    mean = BlockResult.mean(results)
    rest = f" of rows{_spread([result.false_alarms for result in results])}"
    if len(names) > 1 and mean.false_alarms:
        rest += f", most for {names[mean.worst]}"
    rest += ", if a monitor watches" if plan.reserve_share == 0 else f"; the target is {100 * target:g}%"
    found = [Finding("false alarms", f"expect {percent(mean.false_alarms, 1)}", rest)]
    if fitted.stressed is not None:
        name, rate = names[fitted.stressed.constraint], percent(fitted.stressed.false_alarms, 1)
        rest = f" if every load shifts until {name} breaks on {STRESS_BROKEN:.0%} of rows, as it seldom did"
        found.append(Finding("", f"or {rate}", rest))
    return found


def _sample(plan: Plan, block: History, activity: Floats) -> History:
    """The stretch of a block that is short enough for the real checkers, and most like the whole in activity."""
    terms = sum(len(constraint.terms) for constraint in plan.constraints.values())
    terms += _WINDOW_COST * len(plan.windows)
    length = min(max(MAX_CELLS // terms, _MIN_ROWS), MAX_ROWS, len(activity))
    totals = np.r_[0, np.cumsum(activity - activity.mean())]
    errors = np.abs(totals[length:] - totals[:-length])
    first = len(errors) - 1 - int(errors[::-1].argmin())  # the latest, if several tie
    stop = first + length
    if plan.windows:  # they are unknown until they fill, which can take two lengths for a block
        warm_up = 2 * max(window.seconds for window in plan.windows.values())
        first = int(np.searchsorted(block.times, block.times[first] - warm_up))
        stop = max(stop, int(np.searchsorted(block.times, block.times[first] + warm_up)) + length)
    return block.rows(slice(first, stop))


def _spread(fractions: Sequence[float]) -> str:
    low, high = percent(min(fractions), 1), percent(max(fractions), 1)
    return "" if low == high else f" ({low} to {high} by fold)"


def _absorbed(trials: Sequence[Trial]) -> list[Finding]:
    """How many more lost sites the most fragile constraint that can assume one had room for, on most ok rows."""
    if not any(settings.assume_range for settings in trials[0].plan.sensors.values()):
        return []
    counts: dict[str, list[int]] = {}
    for trial in trials:
        plan, run = trial.plan, trial.run
        places = {name: place for place, name in enumerate(plan.constraints)}
        for name, period, constraint, exposure in exposures_by_period(plan):
            place = places[name]
            ok = (run.verdicts[place] == OK) & (trial.truth.periods[place] == period)
            if exposure.assumable and ok.any():
                by_side = []
                for side, limit in exposure.limited_sides(constraint):
                    promised = run.most[place, ok] if side is exposure.upper else -run.least[place, ok]
                    costs = [cost / ONE for cost in side.cumulative_costs]
                    by_side.append(np.searchsorted(costs, float(limit) - promised, side="right"))
                counts.setdefault(name, []).extend(np.min(by_side, axis=0).tolist())
    least = sorted((math.floor(np.quantile(found, 1 - _ABSORBED_ON)), name) for name, found in counts.items())
    return [
        Finding("", f"{name} could absorb {count:,} more", f" on {_ABSORBED_ON:.0%} of its ok rows")
        for count, name in least[:1]
    ]


def _data_warnings(plan: Plan, latest: History) -> list[str]:
    """Why the latest rows were unknown, and any constraint that they often broke."""
    readings = Readings.of(plan, latest)
    truth = Truth.of(plan, readings)
    unknown = int((~truth.holds & ~truth.broken).any(axis=0).sum())
    warnings = advise(plan, readings, unknown, "the latest rows")
    broken = truth.broken.mean(axis=1)
    if broken.max() > _OFTEN_BROKEN:
        name, rate = list(plan.constraints)[broken.argmax()], percent(broken.max(), 1)
        warnings.append(f"{name} was itself broken on {rate} of the latest rows. Check its limit.")
    return warnings


def missed_target(plan: Plan, held_out: BlockResult, in_sample: BlockResult, allowed: float) -> str:
    """The warning for a false-alarm rate over `allowed` on the `held_out` rows.

    `in_sample` is the final plan's result on the rows that it was fitted to. Drift is the cause only if that
    meets the target.
    """
    fits_history = in_sample.false_alarms <= allowed
    result = held_out if fits_history else in_sample
    worst = result.worst
    name, rate = list(plan.constraints)[worst], result.by_constraint[worst]
    if result.near_limit[worst] > _MOST * rate:
        return (
            f"the false-alarm target is out of reach: {name} is often so near its limit that only exact readings "
            "can settle it. Move the limit a little, or add --confirm."
        )
    if plan.reserve_share is not None and not fits_history:
        return (
            f"with this reserve, the false-alarm target is out of reach for {name}. "
            "Give a larger --reserve or none, or add --confirm."
        )
    if result.in_gaps[worst] > _MOST * rate and result.gap_rows[worst] < _MOST:
        return (
            f"the false-alarm target was missed for {name}, mostly while a sensor was out and counted as its "
            "whole range. Narrow the ranges, or keep more reserve with --tolerate N."
        )
    if fits_history:
        return (
            f"the false-alarm target was missed for {name} on the rows left out, which differ from the others by "
            f"more than the margin for drift. Fitted to all rows, the plan has false alarms on "
            f"{percent(in_sample.false_alarms, 1)} of them. A longer history, a lower --false-alarms, or "
            "--confirm would help."
        )
    even_so = f"even on the rows that it was fitted to, the plan has false alarms on {percent(result.false_alarms, 1)}"
    if rate <= allowed:
        count = int((result.by_constraint > 0).sum())
        return (
            f"the false-alarm target was missed: {even_so}. No one constraint exceeds the target, but {count:,} "
            "of them add up. Give a lower --false-alarms, remove some constraints, or add --confirm."
        )
    return (
        f"the false-alarm target was missed: {even_so}, most for {name}. The fit found no bands narrow enough "
        "for the room that it leaves. Loosen it, put its sensors on one site, or add --confirm."
    )
