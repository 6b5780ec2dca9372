"""Turns a solver's bounds into each site's rules, and works out the reserve that those rules leave."""

import math
from collections.abc import Mapping
from fractions import Fraction

from planner.plan.model import Plan
from planner.plan.proof import exact_sum, rules_by_constraint
from planner.plan.repair import round_down
from planner.solve.system import Split, System
from planner.spec.model import LEARNED_PREFIX, Constraint, Spec
from sitecheck.core.band import PLAIN_SHARE, Band, plain_band
from sitecheck.core.rules import Rule, SitePlan
from sitecheck.core.settings import SensorSettings

SiteRules = dict[str, list[Rule]]


def constraint_rules(system: System, split: Split) -> SiteRules:
    """Each site's rules for its parts."""
    names = [system.sensors[j] for j in system.parts.indices.tolist()]
    coefficients, starts = system.parts.data.tolist(), system.parts.indptr.tolist()
    whole = (~system.shared).tolist()
    rules: list[list[Rule]] = [[] for _ in system.sites]
    for start, end, constraint, site, low, high, band in zip(
        starts,
        starts[1:],
        system.part_constraint.tolist(),
        system.part_site.tolist(),
        split.low.tolist(),
        split.high.tolist(),
        split.bands or [None] * len(split.low),
        strict=False,
    ):
        if end - start == 1:
            terms = {names[start]: coefficients[start]}
        else:
            terms = dict(zip(names[start:end], coefficients[start:end], strict=True))
        rules[site].append(Rule(system.constraints[constraint], terms, low, high, band, whole[constraint]))
    return dict(zip(system.sites, rules, strict=True))


def with_wide_local_bands(spec: Spec, rules: SiteRules) -> SiteRules:
    """Give a band as wide as the rule to each one-site constraint that is learned or has a window.

    A site judges such a constraint exactly, so its band only says how far it is broken. A mean that slides
    through narrow bands, or a faulty sensor far from its normal range, would report at each of them.
    """
    if not spec.windows and not any(name.startswith(LEARNED_PREFIX) for name in spec.constraints):
        return rules

    def widened(rule: Rule, shared_terms: list[Mapping[str, float]]) -> Rule:
        learned = (rule.constraint or "").startswith(LEARNED_PREFIX)
        windowed = any(term in spec.windows for term in rule.terms)
        if not (learned or windowed) or rule.terms in shared_terms:
            return rule
        width = float(f"{plain_band(rule.low, rule.high).ahead / PLAIN_SHARE:.3g}")
        return rule._replace(band=Band(width, width))

    widened_rules = {}
    for site, own in rules.items():
        shared_terms = [rule.terms for rule in own if not rule.whole]  # rules on the same terms share a band
        widened_rules[site] = [widened(rule, shared_terms) if rule.whole else rule for rule in own]
    return widened_rules


def site_plans(spec: Spec, rules: Mapping[str, list[Rule]]) -> dict[str, SitePlan]:
    """Every site of the spec, with the given rules and then those for its sensors' ranges."""
    sites: dict[str, tuple[dict[str, SensorSettings], list[Rule]]] = {}
    for name, (site, low, high, settings) in spec.sensors.items():
        if site not in sites:
            sites[site] = {}, list(rules.get(site, ()))
        sensors, own = sites[site]
        sensors[name] = settings
        if low > -math.inf or high < math.inf:
            own.append(Rule(None, {name: 1.0}, low, high))
    plans = {site: SitePlan(sensors, tuple(own)) for site, (sensors, own) in sites.items()}
    if spec.windows:
        for site, own_rules in rules.items():
            terms = (term for rule in own_rules for term in rule.terms)
            if windows := {term: spec.windows[term] for term in terms if term in spec.windows}:
                plans[site] = plans[site]._replace(windows=windows)
    if schedules := {c.schedule.name: c.schedule for c in spec.constraints.values() if c.schedule}:
        for site, own_rules in rules.items():
            if named := {rule.schedule: schedules[rule.schedule] for rule in own_rules if rule.schedule}:
                plans[site] = plans[site]._replace(schedules=named)
    return plans


def plan_of(spec: Spec, sites: Mapping[str, SitePlan]) -> Plan:
    """The spec's plan with these sites. It is not yet proven, and has no reserves or options."""
    return Plan(
        name=spec.name,
        constraints=spec.constraints,
        sites=sites,
        heartbeat=spec.heartbeat,
        compact=spec.compact,
        keepalive=spec.keepalive,
        record=spec.record,
        timezone=spec.timezone_in_use,
        schedules=spec.schedules_in_use,
    )


def reserves_of(plan: Plan) -> dict[str, tuple[float, float]]:
    """What the rules leave of each constraint's (min, max), in the period in which they leave least."""
    reserves = {}
    for name, rules in rules_by_constraint(plan).items():
        constraint = plan.constraints[name]
        if constraint.schedule is None:
            reserves[name] = _reserve(constraint, rules)
            continue
        each = [
            _reserve(constraint.during([period]), [rule.during([period]) for rule in rules])
            for period in range(len(constraint.periods))
        ]
        reserves[name] = min(below for below, _ in each), min(above for _, above in each)
    return reserves


def _reserve(constraint: Constraint, rules: list[Rule]) -> tuple[float, float]:
    below = _unused(None if constraint.low is None else -constraint.low, [-rule.low for rule in rules])
    return below, _unused(constraint.high, [rule.high for rule in rules])


def _unused(limit: Fraction | None, bounds: list[float]) -> float:
    if limit is None or math.inf in bounds:
        return 0.0
    return max(round_down(limit - exact_sum(bounds)), 0.0)
