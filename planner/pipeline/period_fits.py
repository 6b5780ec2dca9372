"""Fitting under a schedule: the rows of each period, and the periods' fits as one."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from planner.fit.objective import MIN_ROWS, Fitted
from planner.fit.validation import BlockResult
from planner.history.load import History
from planner.history.windows import held_readings, periods_by_row
from planner.plan.periods import Case
from planner.solve.system import Flags
from planner.spec.model import Spec
from planner.spec.schedules import periods_in_use


def rows_of(spec: Spec, cases: list[Case], history: History) -> dict[Case, Flags]:
    """Which rows of the history fall in each case that has a period."""
    periods = {
        names: periods_by_row(spec.constraints[min(names)], spec.windows, history.times)
        for names in {case.constraints for case in cases if case.period is not None}
    }
    return {case: periods[case.constraints] == case.period for case in cases if case.period is not None}


def own_history(spec: Spec, history: History, rows: Flags) -> History | None:
    """These rows of a history of a flattened spec's terms, or None if they are too few to fit."""
    # A blank cell stands for an earlier reading, which may be in a row that is left out.
    values = np.column_stack(
        [held_readings(history, name, spec.sensors[name].settings)[rows] for name in history.sensors]
    )
    if len(values) < MIN_ROWS or not np.isfinite(values).any(axis=0).all():
        return None
    stamps = [history.stamps[row] for row in np.flatnonzero(rows)]
    return replace(
        history, times=history.times[rows], stamps=stamps, values=values, given=np.ones(values.shape, bool)
    )


def is_ever_in_force(spec: Spec, case: Case) -> bool:
    """Whether a longer history could have rows of a case."""
    schedule = spec.constraints[min(case.constraints)].schedule
    return schedule is None or case.period in periods_in_use(schedule)


def as_one_fit(fits: Mapping[Case, Fitted], rows: Mapping[Case, Flags]) -> Fitted:
    """What the periods' cross-validations say of the whole history. Its splits are only the first period's.

    `rows` has the rows of each case that was fitted on its own. Each such fit covers all the constraints, so
    the periods of any one schedule cover everything once. The schedule with the most false alarms is taken.
    """
    count = min(len(fitted.folds) for fitted in fits.values())
    groups: dict[frozenset[str], dict[Case, Flags]] = {}
    for case, own in rows.items():
        groups.setdefault(case.constraints, {})[case] = own
    if not (groups and count):
        first = next(iter(fits.values()))
        return replace(first, folds=first.folds[:count])
    each = [_joined(fits, periods, count) for periods in groups.values()]
    return max(each, key=lambda fitted: sum(fold.held_out.false_alarms for fold in fitted.folds))


def _joined(fits: Mapping[Case, Fitted], rows: Mapping[Case, Flags], count: int) -> Fitted:
    own, weights = [fits[case] for case in rows], [flags.sum() for flags in rows.values()]

    def mean(results: list[BlockResult]) -> BlockResult:
        return BlockResult._make(
            np.average(field, axis=0, weights=weights) for field in zip(*results, strict=True)
        )

    activity = np.zeros(len(next(iter(rows.values()))))
    for fitted, flags in zip(own, rows.values(), strict=True):
        for fold in fitted.folds:
            activity[np.flatnonzero(flags)[fold.rows]] = fold.activity
    edges = pairwise(np.linspace(0, len(activity), count + 1).astype(int).tolist())
    folds = [
        replace(
            own[0].folds[fold],
            rows=slice(start, stop),
            held_out=mean([fitted.folds[fold].held_out for fitted in own]),
            activity=activity[start:stop],
        )
        for fold, (start, stop) in enumerate(edges)
    ]
    in_sample = [mean([fitted.in_sample[fold] for fitted in own]) for fold in range(count)]
    return replace(own[0], folds=folds, in_sample=in_sample, stressed=None)
