"""Runs one objective on one spec, and turns the result into rules."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from broker.common.errors import InputError
from planner.pipeline.losses import check_tolerance, with_reserve_for
from planner.plan.assemble import SiteRules, constraint_rules, site_plans, with_wide_local_bands
from planner.plan.model import Plan
from planner.plan.repair import repair
from planner.solve.conflict import ConflictError, naming_conflicts
from planner.solve.objectives import fair_split, flex_split
from planner.solve.reach import reach
from planner.solve.stand_ins import with_seen_ranges, with_window_ranges
from planner.solve.system import Floats, Split, System
from planner.solve.tolerance import Tolerance
from planner.spec.model import Spec
from sitecheck.core.rules import SitePlan

if TYPE_CHECKING:
    from planner.history.load import History

Objective = Literal["flex", "fair", "fitted"]
_TOLERANCE_MARGIN = 1e-7  # of a limit: more than the solver's rounding


class SplitNotes(NamedTuple):
    """What to tell the user of a split, as lines of text. `costs` is empty unless there was a forecast."""

    notes: list[str]
    warnings: list[str]
    costs: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to split. The fields are the arguments of `make_plan`; `history` has a column for each window too."""

    objective: Objective
    history: "History | None"
    reserve: float | None
    false_alarms: float
    confirm: bool
    progress: Callable[[str], None]
    tolerate: int = 0

    def rules(self, spec: Spec, kept: Mapping[str, SitePlan] | None = None) -> tuple[SiteRules, SplitNotes]:
        """Each site's rules for the spec's constraints, and what to tell the user.

        In a replan, the constraints are what the `kept` sites leave, and those sites can be lost too.
        """
        if not spec.constraints:
            return {}, SplitNotes([], [])
        if self.tolerate and kept:
            spec = with_reserve_for(spec, kept, self.tolerate)
        system = System.of(spec.flattened())
        tolerance = Tolerance(system, self.tolerate) if self.tolerate else None
        if tolerance is not None and not tolerance.applies and not kept:
            raise InputError(
                f"{spec.source}: --tolerate needs a constraint that spans sites, with a site that can be assumed "
                'when it is lost. Give its sensors a `min`, a `max` and when_unknown = "range".'
            )
        history = None if self.history is None else self.history.columns(system.sensors)
        with naming_conflicts(system):
            if self.objective != "fitted":
                split = self._solved(with_window_ranges(system, spec), history)
                if tolerance is None:
                    return _repaired(spec, system, split), SplitNotes([], [])
                return _tolerant(spec, split, tolerance, tolerance.interior()), SplitNotes([], [])
            if history is None:
                raise InputError("the fitted objective needs past readings. Give --history FILE.")
            return self._fitted(spec, system, history, tolerance)

    def _solved(self, system: System, history: "History | None") -> Split:
        self.progress(f"splitting {len(system.constraints):,} constraints among {len(system.sites):,} sites")
        if history is not None:
            system = with_seen_ranges(system, history.values)
        least, most = reach(system)
        if self.reserve:
            low = np.where(np.isinf(system.low), least, system.low)
            high = np.where(np.isinf(system.high), most, system.high)
            system = system.with_reserve(self.reserve, low, high)
            least, most = reach(system)
        return (flex_split if self.objective == "flex" else fair_split)(system, least, most)

    def _fitted(
        self, spec: Spec, system: System, history: "History", tolerance: Tolerance | None
    ) -> tuple[SiteRules, SplitNotes]:
        # Imported here, because a plan with no history should not wait for them to load.
        from planner.fit.fitter import Fitter
        from planner.fit.objective import fit
        from planner.pipeline.forecast import forecast

        reserved = None
        if self.reserve is not None:
            seen = with_seen_ranges(system, history.values)
            reserved = system.with_reserve(self.reserve, seen.low, seen.high)
        sliding = {name for name, window in spec.windows.items() if window.function == "avg_over"}
        fitter = Fitter(
            system=system,
            reserved=reserved,
            false_alarms=self.false_alarms,
            confirm=self.confirm,
            tolerance=tolerance,
            sliding=np.array([name in sliding for name in system.sensors]),
        )
        fitted = fit(fitter, history, self.progress)
        if tolerance is None:
            rules = _repaired(spec, system, fitted.split)
        else:
            rules = _tolerant(spec, fitted.split, tolerance, fitted.anchor)
        if not fitted.folds:
            return rules, SplitNotes(
                [], ["the history is too short to say what to expect. Give a longer one."]
            )
        plans = [self._trial_plan(spec, _repaired(spec, system, fold.busier)) for fold in fitted.folds]
        readings = (self.history or history).columns(list(spec.columns))  # without the windows
        costs, notes, warnings = forecast(
            plans, fitted, readings, target=self.false_alarms, progress=self.progress
        )
        if len(system.sites) < (sites := len({sensor.site for sensor in spec.sensors.values()})):
            costs.append(
                f"These figures cover the {len(system.sites):,} of {sites:,} sites that were fitted."
            )
        return rules, SplitNotes(notes, warnings, costs)

    def _trial_plan(self, spec: Spec, rules: SiteRules) -> Plan:
        """A fold's plan. It has only the sensors that the constraints read, since the history has no others."""
        used = replace(spec, sensors={name: spec.sensors[name] for name in spec.columns})
        return Plan(
            name=spec.name,
            constraints=spec.constraints,
            sites=site_plans(used, rules),
            objective="fitted",
            reserve_share=self.reserve,
            confirm=self.confirm,
            heartbeat=spec.heartbeat,
            compact=spec.compact,
            keepalive=spec.keepalive,
        )


def _repaired(spec: Spec, system: System, split: Split) -> SiteRules:
    return with_wide_local_bands(spec, constraint_rules(system, repair(system, split)))


def _tolerant(spec: Spec, split: Split, tolerance: Tolerance, anchor: Floats) -> SiteRules:
    """Rules that are checked to tolerate the losses. Round numbers stay round, unless that check fails."""
    rules = _repaired(spec, tolerance.system, tolerance.tighten(split, anchor, margin=0))
    try:
        check_tolerance(spec, site_plans(spec, rules), tolerance.count)
    except ConflictError:
        rules = _repaired(spec, tolerance.system, tolerance.tighten(split, anchor, margin=_TOLERANCE_MARGIN))
        check_tolerance(spec, site_plans(spec, rules), tolerance.count)
    return rules
