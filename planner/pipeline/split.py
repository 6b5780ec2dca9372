"""Runs one objective on one spec, and turns the result into rules."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from broker.common.errors import InputError
from planner.pipeline.losses import check_tolerance, with_reserve_for
from planner.plan.assemble import SiteRules, constraint_rules, plan_of, site_plans, with_wide_local_bands
from planner.plan.model import Plan
from planner.plan.periods import Case, cases_of, merged_rules
from planner.plan.repair import repair
from planner.solve.conflict import ConflictError, naming_conflicts
from planner.solve.lp import InfeasibleError
from planner.solve.objectives import fair_split, flex_split
from planner.solve.overlap import overlapping
from planner.solve.reach import reach, with_offline_ends, with_seen_ranges, with_window_ranges
from planner.solve.system import Floats, Split, System
from planner.solve.tolerance import Tolerance
from planner.spec.model import Spec
from sitecheck.core.documents import quote
from sitecheck.core.rules import SitePlan

if TYPE_CHECKING:
    from planner.fit.objective import Fitted
    from planner.history.load import History

Objective = Literal["flex", "fair", "fitted"]
_TOLERANCE_MARGIN = 1e-7  # of a limit: more than the solver's rounding


class SplitNotes(NamedTuple):
    """What to tell the user of a split, as lines of text. `costs` is empty unless there was a forecast."""

    notes: list[str]
    warnings: list[str]
    costs: Sequence[str] = ()


class _Problem(NamedTuple):
    """A spec with no schedule, ready to be split. `when` names the period that it stands for, if any."""

    spec: Spec
    system: System
    tolerance: Tolerance | None
    when: str

    @contextmanager
    def naming_conflicts(self) -> Iterator[None]:
        try:
            with naming_conflicts(self.system):
                yield
        except ConflictError as error:
            raise ConflictError(f"{error}\nThat is for {self.when}." if self.when else str(error)) from None

    def repaired(self, split: Split) -> SiteRules:
        return with_wide_local_bands(self.spec, constraint_rules(self.system, repair(self.system, split)))

    def rules(self, split: Split, anchor: Floats | None = None) -> SiteRules:
        """Rules that are checked to tolerate the losses. Round numbers stay round, unless that check fails."""
        if (tolerance := self.tolerance) is None:
            return self.repaired(split)
        with self.naming_conflicts():
            anchor = tolerance.interior() if anchor is None else anchor
            rules = self.repaired(tolerance.tighten(split, anchor, margin=0))
            try:
                check_tolerance(self.spec, site_plans(self.spec, rules), tolerance.count)
            except ConflictError:
                rules = self.repaired(tolerance.tighten(split, anchor, margin=_TOLERANCE_MARGIN))
                check_tolerance(self.spec, site_plans(self.spec, rules), tolerance.count)
        return rules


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
        problems = {case: self._problem(spec, case, kept or {}) for case in cases_of(spec)}
        if self.objective != "fitted":
            return self._unfitted(spec, problems), SplitNotes([], [])
        if self.history is None:
            raise InputError("the fitted objective needs past readings. Give --history FILE.")
        return self._fitted(spec, problems, self.history)

    def _problem(self, spec: Spec, case: Case, kept: Mapping[str, SitePlan]) -> _Problem:
        plain = case.spec(spec)
        if self.tolerate and kept:
            plain = with_reserve_for(plain, case.sites(kept), self.tolerate)
        system = System.of(plain.flattened())
        tolerance = Tolerance(system, self.tolerate) if self.tolerate else None
        if tolerance is not None and not tolerance.applies and not kept:
            raise InputError(
                f"{spec.source}: --tolerate needs a constraint that spans sites, with a site that can be assumed "
                'when it is lost. Give its sensors a `min`, a `max` and when_unknown = "range".'
            )
        schedule = spec.constraints[min(case.constraints)].schedule
        when = (
            ""
            if schedule is None
            else f"schedule {quote(schedule.name)}, {schedule.describe(case.period or 0)}"
        )
        return _Problem(plain, system, tolerance, when)

    def _unfitted(self, spec: Spec, problems: Mapping[Case, _Problem]) -> SiteRules:
        system = next(iter(problems.values())).system
        history = None if self.history is None else self.history.columns(system.sensors)
        offline = _offline_values(spec, system)
        by_limits: dict[bytes, Split] = {}  # periods often share a value
        splits = []
        for problem in problems.values():
            limits = np.r_[problem.system.lower, problem.system.upper].tobytes()
            if limits not in by_limits:
                with problem.naming_conflicts():
                    ranged = with_window_ranges(problem.system, problem.spec)
                    by_limits[limits] = self._solved(ranged, history, offline)
            splits.append(by_limits[limits])
        if len(by_limits) > 1 or offline is not None:
            strictest = System.of(spec.flattened())
            in_use = [
                np.array([name in case.constraints for name in system.constraints]) for case in problems
            ]
            if offline is not None:
                low, high = np.fmax(system.low, offline), np.fmin(system.high, offline)
                splits = overlapping(replace(strictest, low=low, high=high), splits, in_use)
            splits = overlapping(strictest, splits, in_use)
        rules = {case: problems[case].rules(split) for case, split in zip(problems, splits, strict=True)}
        return merged_rules(spec, rules)

    def _solved(self, system: System, history: "History | None", offline: Floats | None = None) -> Split:
        if offline is not None:
            with suppress(InfeasibleError):  # the constraints may need the sensor to be on
                return self._solved(with_offline_ends(system, offline), history)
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
        self, spec: Spec, problems: Mapping[Case, _Problem], history: "History"
    ) -> tuple[SiteRules, SplitNotes]:
        # Imported here, because a plan with no history should not wait for them to load.
        from planner.pipeline import period_fits
        from planner.pipeline.forecast import forecast

        system = next(iter(problems.values())).system
        terms, rows = history.columns(system.sensors), period_fits.rows_of(spec, list(problems), history)
        fits, unseen = {}, []
        for case in problems:
            own = period_fits.own_history(system.spec, terms, rows[case]) if case in rows else terms
            if own is None:
                del rows[case]
                unseen += [problems[case].when] if period_fits.is_ever_in_force(spec, case) else []
            fits[case] = self._fit(problems[case], own or terms)
        rules = merged_rules(
            spec, {case: problems[case].rules(f.split, f.anchor) for case, f in fits.items()}
        )
        warnings = [
            f"the history has too few readings for {when}, so those rules were fitted on all rows."
            for when in unseen[:3]
        ]
        fitted = period_fits.as_one_fit(fits, rows)
        if not fitted.folds:
            return rules, SplitNotes(
                [], ["the history is too short to say what to expect. Give a longer one.", *warnings]
            )
        plans = [
            self._trial_plan(
                spec, {case: problems[case].repaired(f.folds[fold].busier) for case, f in fits.items()}
            )
            for fold in range(len(fitted.folds))
        ]
        readings = history.columns(list(spec.columns))  # without the windows and formulas
        costs, notes, more = forecast(
            plans, fitted, readings, target=self.false_alarms, progress=self.progress
        )
        if len(system.sites) < (sites := len({sensor.site for sensor in spec.sensors.values()})):
            notes.append(
                f"These figures cover the {len(system.sites):,} of {sites:,} sites that were fitted."
            )
        return rules, SplitNotes(notes, warnings + more, costs)

    def _fit(self, problem: _Problem, history: "History") -> "Fitted":
        from planner.fit.fitter import Fitter
        from planner.fit.objective import fit

        spec, system, reserved = problem.spec, problem.system, None
        if self.reserve is not None:
            seen = with_seen_ranges(system, history.values)
            reserved = system.with_reserve(self.reserve, seen.low, seen.high)
        sliding = {name for name, window in spec.windows.items() if window.function == "avg_over"}
        fitter = Fitter(
            system=system,
            reserved=reserved,
            false_alarms=self.false_alarms,
            tolerance=problem.tolerance,
            sliding=np.array([name in sliding for name in system.sensors]),
        )
        with problem.naming_conflicts():
            return fit(
                fitter,
                history,
                lambda step: self.progress(f"{step}, for {problem.when}" if problem.when else step),
            )

    def _trial_plan(self, spec: Spec, rules: Mapping[Case, SiteRules]) -> Plan:
        """A fold's plan. It has only the sensors that the constraints read, since the history has no others."""
        used = replace(spec, sensors={name: spec.sensors[name] for name in spec.used}, record=None)
        plan = plan_of(used, site_plans(used, merged_rules(spec, rules)))
        return replace(plan, objective="fitted", reserve_share=self.reserve, confirm=self.confirm)


def _offline_values(spec: Spec, system: System) -> Floats | None:
    """Each term's value while its sensor is offline, or NaN. None if no sensor has one."""
    if all(sensor.settings.when_offline is None for sensor in spec.sensors.values()):
        return None
    counters = {name for name, window in spec.windows.items() if window.is_counter}
    values = [
        None if term in counters else spec.sensor_of(term).settings.when_offline for term in system.sensors
    ]
    return np.array(values, dtype=float)
