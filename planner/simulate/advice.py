"""Which sensors made rows unknown, left their ranges or were assumed, and what to change."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from broker.common.text import join_truncated
from planner.plan.model import Plan
from planner.simulate.run import UNKNOWN
from planner.simulate.score import Trial
from planner.simulate.truth import Readings
from planner.solve.system import Flags
from sitecheck.core.durations import format_duration
from sitecheck.core.formula import with_inputs

# A fraction of the rows. Real traces lack up to a tenth, so more is likelier a setting or a dead sensor
MANY_UNKNOWN = 0.2
_SUGGESTED_STEPS = 2.5  # a `stale_after` of this many usual steps lets one reading go missing


@dataclass(frozen=True)
class Gaps:
    """Counts of rows by sensor, the largest first, without the zeros.

    `unknown`: the sensor had no usable reading, and a constraint that reads it was `unknown`.
    `filling`: the same, where it had a reading but one of its windows was not yet full.
    """

    unknown: dict[str, int]
    filling: dict[str, int]
    out_of_range: dict[str, int]
    assumed: dict[str, int]

    @classmethod
    def of(cls, trial: Trial) -> "Gaps":
        """Find the sensors behind a run's unknown verdicts."""
        plan, readings, run = trial.plan, trial.readings, trial.run
        blamed: dict[str, Flags] = {}
        for constraint, verdicts in zip(plan.constraints.values(), run.verdicts, strict=True):
            unknown = verdicts == UNKNOWN
            if not unknown.any():
                continue
            lacking = {term: readings.lacking(term) for term in constraint.terms}
            # An assumed sensor is to blame only on rows where nothing worse is.
            only_assumed = ~np.any(list(lacking.values()), axis=0)
            for term, rows in lacking.items():
                rows = unknown & (rows | (only_assumed & np.isnan(readings.columns[term])))
                sensor = plan.sensor_of(term)
                blamed[sensor] = rows | blamed.get(sensor, False)
        absent = {sensor: np.isnan(readings.columns[sensor]) for sensor in blamed}
        return cls(
            unknown=_ranked(trial, {sensor: rows & absent[sensor] for sensor, rows in blamed.items()}),
            filling=_ranked(trial, {sensor: rows & ~absent[sensor] for sensor, rows in blamed.items()}),
            out_of_range=_ranked(trial, readings.out_of_range),
            assumed=_ranked(
                trial, {term: rows for term, rows in readings.assumed.items() if term in plan.sensors}
            ),
        )


def _ranked(trial: Trial, flags: Mapping[str, Flags]) -> dict[str, int]:
    counts = {sensor: count for sensor, rows in flags.items() if (count := trial.count(rows))}
    return dict(sorted(counts.items(), key=lambda pair: -pair[1]))


def advise(plan: Plan, readings: Readings, unknown_rows: int, rows: str = "rows") -> list[str]:
    """Sentences for the operator; none if there is nothing to fix. `rows` is what they call the rows."""
    used = {plan.sensor_of(term) for constraint in plan.constraints.values() for term in constraint.terms}
    history, used = readings.history, set(with_inputs(used, plan.formulas)) - plan.formulas.keys()
    steps, lacking = {}, {}
    for place, name in enumerate(history.sensors):
        if name in used:
            gaps = np.diff(np.unique(history.times[history.given[:, place]]))
            if len(gaps) and (step := float(np.median(gaps))) > plan.sensors[name].stale_after:
                steps[name] = step
            lacking[name] = float(np.isnan(readings.columns[name]).mean())
    share = unknown_rows / len(history.times)
    advice = []
    if steps:
        slowest = max(steps, key=steps.__getitem__)
        late = (
            f"readings of {join_truncated(steps, 3)} are up to {format_duration(steps[slowest])} apart, "
            f"but go stale after {format_duration(plan.sensors[slowest].stale_after)}"
        )
        suggested = format_duration(_SUGGESTED_STEPS * steps[slowest])
        hint = f'stale_after = "{suggested}" in the spec and plan again.'
        if share > MANY_UNKNOWN and any(lacking[name] > MANY_UNKNOWN for name in steps):
            return [f"{share:.0%} of {rows} are unknown: {late}. Set {hint}"]
        advice.append(
            f"In this file, {late}. At that rate a live monitor would show unknown between them. "
            f"Unless the sensors are read more often, set {hint}"
        )
    if share > MANY_UNKNOWN and any(lacking.values()):
        worst = sorted(filter(lacking.__getitem__, lacking), key=lacking.__getitem__, reverse=True)
        listed = join_truncated([f"{name} ({lacking[name]:.0%} of rows)" for name in worst], 3)
        advice.insert(
            0,
            f"{share:.0%} of {rows} are unknown, because there is no usable reading from {listed}. "
            + " ".join(_remedies(plan, worst)),
        )
    return advice


def _remedies(plan: Plan, sensors: list[str]) -> list[str]:
    lines = ["Fix those sensors. If their cells are blank, a longer stale_after may help."]
    if any(window.sensor in sensors for window in plan.windows.values()):
        lines.insert(0, "After each gap, a window is unknown until it is full again.")
    if all(plan.sensors[name].assume_range for name in sensors):
        lines.append(
            "Their assumed ranges leave too little room: narrow min and max, or plan with --tolerate."
        )
    else:
        lines.append('If their ranges are physical limits, set when_unknown = "range".')
    return lines
