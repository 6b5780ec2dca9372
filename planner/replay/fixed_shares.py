"""The baseline of Witteveen, Wilson and Klos (AAAI 2014): fixed shares, no reserve, any local excess an alarm."""

import numpy as np

from broker.common.errors import SiteboundsError
from planner.history.load import History
from planner.pipeline.build import make_plan
from planner.plan.model import Plan
from planner.simulate.baselines import Baseline
from planner.simulate.score import Trial
from planner.simulate.truth import sensors_of
from planner.spec.model import Spec

MAX_TERMS = 5_000  # past this, its linear program would take longer than the replay
_OK, _UNKNOWN, _VIOLATION = range(3)


def fixed_shares(trial: Trial, table: History) -> Baseline | str:
    """What that scheme sends, or why it was left out. A site reports only a change of state, with no band."""
    plan, readings, truth = trial.plan, trial.readings, trial.truth
    if sum(len(c.terms) for c in plan.constraints.values()) > MAX_TERMS:
        return f"the constraints have more than {MAX_TERMS:,} terms"
    try:
        split = make_plan(_spec_of(plan), objective="flex", history=table, reserve=0).plan
    except SiteboundsError:
        return "these constraints and ranges give it no finite shares"
    rows, places = len(trial.is_row), {name: place for place, name in enumerate(plan.constraints)}
    messages, false = len(plan.sites), np.zeros(rows, bool)
    for site in split.sites.values():
        violating, unknown = np.zeros(rows, bool), np.zeros(rows, bool)
        for rule in site.rules:
            part = readings.total(rule.terms)
            if rule.constraint is None:
                violating |= readings.out_of_range.get(next(iter(rule.terms)), False)
            else:
                place = places[rule.constraint]
                low, high = truth.limits(place, rule)
                outside = truth.broken[place] if rule.whole else (part < low) | (part > high)
                false |= outside & truth.holds[place]
                violating |= outside
            unknown |= np.isnan(part)
        states = np.select([violating, unknown], [_VIOLATION, _UNKNOWN], _OK)
        messages += int(np.count_nonzero(np.diff(states)))
    return Baseline(messages, None, trial.count(false))


def _spec_of(plan: Plan) -> Spec:
    read = plan.columns.keys() | plan.formulas.keys()
    sensors = {
        name: sensor._replace(settings=sensor.settings._replace(assume_range=False))
        for name, sensor in sensors_of(plan).items()
        if name in read
    }
    return Spec(
        name=plan.name,
        sensors=sensors,
        constraints=plan.constraints,
        heartbeat=plan.heartbeat,
        source=plan.name,
        windows=plan.windows,
        schedules=plan.schedules,
        timezone=plan.timezone,
    )
