"""Which sensors made rows unknown, left their ranges, or were assumed to be within them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from planner.simulate.run import UNKNOWN
from planner.simulate.score import Trial
from planner.solve.system import Flags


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
