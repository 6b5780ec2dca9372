"""Takes a spec with schedules apart into plain ones, and puts their rules together again.

Each constraint is proven on its own, so any way of doing this is safe. It only decides how good the rules are.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from planner.plan.assemble import SiteRules
from planner.plan.model import Plan
from planner.spec.model import Constraint, Spec
from planner.spec.windows import judged_by
from sitecheck.core.rules import NO_SCHEDULES, Rule, SitePlan


class Case(NamedTuple):
    """Constraints that switch together, in one `period`; or those that never switch, whose period is None.

    Every other constraint takes part at its loosest, so that it holds nothing back in its tighter periods.
    """

    constraints: frozenset[str]
    period: int | None = None

    def spec(self, spec: Spec) -> Spec:
        """The spec in this case, with no schedule."""
        return (
            replace(spec, constraints=self.constraints_of(spec.constraints), schedules={})
            if spec.schedules
            else spec
        )

    def constraints_of(self, constraints: Mapping[str, Constraint]) -> dict[str, Constraint]:
        """All of the constraints in this case, with no schedule."""
        return {name: self._constraint(name, each) for name, each in constraints.items()}

    def sites(self, sites: Mapping[str, SitePlan]) -> dict[str, SitePlan]:
        """The sites' plans in this case, with no schedule."""
        return {
            name: site._replace(rules=tuple(map(self._rule, site.rules)), schedules=NO_SCHEDULES)
            if site.schedules
            else site
            for name, site in sites.items()
        }

    def _constraint(self, name: str, constraint: Constraint) -> Constraint:
        if constraint.schedule is None or name in self.constraints:
            return constraint.during([self.period or 0])
        low = min((low for low, _ in constraint.periods if low is not None), default=None)
        high = max((high for _, high in constraint.periods if high is not None), default=None)
        return Constraint(constraint.text, constraint.terms, low, high)

    def _rule(self, rule: Rule) -> Rule:
        if not rule.schedule or rule.constraint in self.constraints:
            return rule.during([self.period or 0])
        lows, highs = zip(*rule.periods, strict=True)
        return rule._replace(low=min(lows), high=max(highs), schedule="", periods=(), bands=())


def cases_of(spec: Spec | Plan) -> list[Case]:
    """The cases that give every constraint its rules for every period. A spec with no schedule has one."""
    groups: dict[object, list[str]] = {}
    for name, each in spec.constraints.items():
        timing = each.schedule and (
            each.schedule.periods,
            judged_by(spec.windows.get(next(iter(each.terms)))),
        )
        groups.setdefault(timing, []).append(name)
    return [
        Case(names, period)
        for names in map(frozenset, groups.values())
        for period in range(len(spec.constraints[min(names)].periods)) or [None]
    ]


def merged_rules(spec: Spec, by_case: Mapping[Case, SiteRules]) -> SiteRules:
    """Each rule from the cases of its constraint."""
    if all(case.period is None for case in by_case):
        return next(iter(by_case.values()))
    owners: dict[str | None, list[tuple[int, SiteRules]]] = {}
    for case, rules in by_case.items():
        for name in case.constraints:
            owners.setdefault(name, []).append((case.period or 0, rules))

    def merged(site: str, place: int, name: str) -> Rule:
        own = {period: rules[site][place] for period, rules in owners[name]}  # all cases list them alike
        rule, schedule = next(iter(own.values())), spec.constraints[name].schedule
        if schedule is None:
            return rule
        bands = tuple(band for period in sorted(own) if (band := own[period].band))
        if len(bands) == len(own) and len(set(bands)) > 1:
            rule = rule._replace(band=min(bands), bands=bands)
        return rule.scheduled(schedule.name, ((own[period].low, own[period].high) for period in sorted(own)))

    return {
        site: [merged(site, place, rule.constraint or "") for place, rule in enumerate(rules)]
        for site, rules in next(iter(by_case.values())).items()
    }
