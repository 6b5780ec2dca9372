"""How many lost sites each constraint of a plan can absorb and still be `ok`, in exact arithmetic."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

from broker.common.text import join_truncated, pluralize
from planner.plan.model import Plan
from planner.plan.periods import cases_of
from planner.solve.conflict import ConflictError
from planner.spec.model import Constraint, Spec
from planner.terminal import format_table, wrap
from sitecheck.core.exact import ONE, fixed
from sitecheck.core.parts import Part, parts_of
from sitecheck.core.rules import SitePlan

_MAX_LISTED = 5  # constraints, so that the output fits on a screen


@dataclass
class _Side:
    """One limit, as an upper limit on exact sums in units of 1 / ONE."""

    promised: int = 0  # while every site is within its share
    costs: list[int] = field(default_factory=list)  # what losing each site that can be assumed would add

    @property
    def cumulative_costs(self) -> list[int]:
        """The most that losing 1, 2, ... sites can add."""
        return list(accumulate(sorted(self.costs, reverse=True)))


@dataclass
class Exposure:
    """One constraint's exposure to lost sites."""

    assumable: list[str] = field(default_factory=list)  # the sites that count as their range when lost
    essential: list[str] = field(default_factory=list)  # those whose loss makes the verdict unknown
    lower: _Side = field(default_factory=_Side)  # negated
    upper: _Side = field(default_factory=_Side)

    def absorbed(self, constraint: Constraint) -> int:
        """How many of `assumable` can be lost, whichever they are, while the others are within their shares."""
        counts = [len(self.assumable)]
        for side, limit in self.limited_sides(constraint):
            counts.append(bisect_right(side.cumulative_costs, limit * ONE - side.promised))
        return min(counts)

    def limited_sides(self, constraint: Constraint) -> Iterator[tuple[_Side, Fraction]]:
        """Each side that has a limit, and that limit as an upper one."""
        if constraint.low is not None:
            yield self.lower, -constraint.low
        if constraint.high is not None:
            yield self.upper, constraint.high


class _Member(NamedTuple):
    site: str
    part: Part
    opted_in: bool


def exposures(constraints: Mapping[str, Constraint], sites: Mapping[str, SitePlan]) -> dict[str, Exposure]:
    """The exposure of each constraint that spans sites, counting only these sites."""
    found: dict[str, Exposure] = defaultdict(Exposure)
    for name, site in sites.items():
        for part in parts_of(site.rules):
            opted_in = all(site.sensors[site.sensor_of(term)].assume_range for term in part.terms)
            for rule in part.rules:
                if rule.constraint is not None and rule.constraint in constraints and not rule.whole:
                    _add(found[rule.constraint], constraints[rule.constraint], _Member(name, part, opted_in))
    return {name: found[name] for name in constraints if name in found}


def exposures_by_period(plan: Plan) -> Iterator[tuple[str, int, Constraint, Exposure]]:
    """Each constraint that spans sites, in each period: its name, the period, its limits then and its exposure."""
    for case in cases_of(plan):
        constraints = case.constraints_of(plan.constraints)
        for name, exposure in exposures(constraints, case.sites(plan.sites)).items():
            if name in case.constraints:
                yield name, case.period or 0, constraints[name], exposure


def _add(exposure: Exposure, constraint: Constraint, member: _Member) -> None:
    (low, high), (least, most) = member.part.quiet, member.part.span
    ends = []
    if constraint.low is not None:
        ends.append((exposure.lower, -low, -least))
    if constraint.high is not None:
        ends.append((exposure.upper, high, most))
    assumable = member.opted_in and all(math.isfinite(worst) for _, _, worst in ends)
    (exposure.assumable if assumable else exposure.essential).append(member.site)
    for side, bound, worst in ends:
        side.promised += fixed(bound)
        if assumable:
            side.costs.append(fixed(worst) - fixed(bound))


def check_tolerance(spec: Spec, sites: Mapping[str, SitePlan], count: int) -> None:
    """Raise ConflictError unless each constraint absorbs `count` lost sites, or all that can be assumed."""
    if not count:
        return
    short = [
        name
        for name, exposure in exposures(spec.constraints, sites).items()
        if exposure.absorbed(spec.constraints[name]) < min(count, len(exposure.assumable))
    ]
    if short:
        raise ConflictError(
            f"{spec.source}: --tolerate {count} cannot be met for {join_truncated(short, 3)}. "
            "Ask for fewer, narrow the sensors' ranges, or loosen the limit."
        )


def with_reserve_for(spec: Spec, kept: Mapping[str, SitePlan], count: int) -> Spec:
    """The spec with its limits tightened by what losing `count` of the `kept` sites would add."""
    constraints = dict(spec.constraints)
    for name, exposure in exposures(spec.constraints, kept).items():
        below, above = (
            Fraction(max(side.cumulative_costs[:count], default=0), ONE)
            for side in (exposure.lower, exposure.upper)
        )
        low, high = constraints[name].low, constraints[name].high
        constraints[name] = replace(
            constraints[name],
            low=None if low is None else low + below,
            high=None if high is None else high - above,
        )
    return replace(spec, constraints=constraints)


def describe_losses(plan: Plan, *, details: bool = False) -> list[str]:
    """Lines that say what each constraint can absorb, the most fragile first."""
    if len(plan.sites) < 2 or not plan.constraints:
        return []
    if not any(settings.assume_range for site in plan.sites.values() for settings in site.sensors.values()):
        hint = (
            "If any site is lost, its constraints become unknown. If min and max are physical limits, "
            'set when_unknown = "range" to keep judging them.'
        )
        return wrap(hint) if details else []
    found, counts = {}, dict[str, int]()
    for name, _, constraint, exposure in exposures_by_period(plan):
        found[name], counts[name] = (
            exposure,
            min(exposure.absorbed(constraint), counts.get(name, len(plan.sites))),
        )
    if not found:
        return []
    rows = []
    for name in sorted(counts, key=counts.__getitem__)[:_MAX_LISTED]:
        assumable, essential = found[name].assumable, found[name].essential
        unknown = f"unknown if it loses {join_truncated(essential, 3)}" if essential else ""
        rows.append((name, f"{counts[name]:,} of {len(assumable):,}" if assumable else "none", unknown))
    lines = [
        "Lost sites that each constraint can absorb while the others are within their shares:",
        *format_table((), rows, indent=2),
    ]
    if len(counts) > _MAX_LISTED:
        lines.append(
            f"  ... and at least as many for {pluralize(len(counts) - _MAX_LISTED, 'more constraint')}"
        )
    if any(not counts[name] and found[name].assumable for name in counts):
        lines.append("Add --tolerate N to keep reserve for N lost sites.")
    return lines
