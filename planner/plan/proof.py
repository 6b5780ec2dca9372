"""The proof: in exact arithmetic and with no solver, the rules add up to every constraint.

If each sensor has one site, a constraint's rules hold exactly its terms, and their bounds sum to
within its limits, then readings that pass every rule meet the constraint. A window is one more term:
the proof holds for any value of it, provided that its site computes the window that its name says. So is a
formula. Under a schedule each period is proven apart, and every site must switch by the constraint's schedule.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from broker.common.errors import ProofError
from broker.common.text import join_truncated
from planner.plan.model import Plan
from planner.spec.expression import ExpressionError, parse_constraint
from planner.spec.model import Constraint
from planner.spec.windows import mixed_blocks_fault
from sitecheck.core.documents import quote
from sitecheck.core.exact import ONE, float_above
from sitecheck.core.rules import Rule, SitePlan

_MAX_SHOWN = 10  # faults, to fit on a screen


def exact_sum(values: Iterable[float]) -> Fraction:
    """The sum of floats, with no rounding. Raises OverflowError if one is infinite.

    `fsum` rounds only once, so it is 0 only if the exact sum is. Each round moves its result from the
    list to the total, which leaves about 53 bits less to sum. That is several times quicker than fractions.
    """
    rest, total = list(values), Fraction(0)
    try:
        while rounded := math.fsum(rest):
            total += Fraction(rounded)
            rest.append(-rounded)
    except OverflowError:  # a partial sum may pass the largest float, though every value is finite
        return sum(map(Fraction, rest), total)
    return total


def rules_by_constraint(plan: Plan) -> dict[str, list[Rule]]:
    """Every site's rules, under the name of the constraint that they serve."""
    rules: dict[str, list[Rule]] = {name: [] for name in plan.constraints}
    for site in plan.sites.values():
        for rule in site.rules:
            if rule.constraint in rules:
                rules[rule.constraint].append(rule)
            elif rule.constraint is not None:
                rules[rule.constraint] = [rule]
    return rules


def certify(plan: Plan) -> None:
    """Raise ProofError unless the rules prove the constraints, with the reserves that the plan states."""
    _refuse(_faults(plan))


def verify(plan: Plan) -> None:
    """Raise ProofError unless the rules prove the constraints, read afresh from the text that the user wrote."""
    _refuse(_text_faults(plan))
    certify(plan)


def _refuse(found: Iterable[str]) -> None:
    if faults := list(found):
        listed = "".join(f"\n    {fault}" for fault in faults[:_MAX_SHOWN])
        if len(faults) > _MAX_SHOWN:
            listed += f"\n    ... and {len(faults) - _MAX_SHOWN:,} more"
        raise ProofError(
            f"the plan is not proven. Do not edit a plan: change the spec and plan again.{listed}"
        )


def _text_faults(plan: Plan) -> Iterator[str]:
    names = plan.names()
    for name, constraint in plan.constraints.items():
        try:
            if parse_constraint(constraint.text, names) != constraint:
                yield f"constraint {quote(name)}: its terms or limits differ from its text"
        except ExpressionError as error:
            yield f"constraint {quote(name)}: {str(error).splitlines()[0]}"


def _faults(plan: Plan) -> Iterator[str]:
    owners: dict[str, str] = {}
    for site, site_plan in plan.sites.items():
        for sensor in site_plan.sensors:
            if owners.setdefault(sensor, site) != site:
                yield f"sensor {quote(sensor)} is at two sites, {quote(owners[sensor])} and {quote(site)}"
        if len(site_plan.sensors) > 1:  # the monitor takes one promise from a site for each constraint
            served = [rule.constraint for rule in site_plan.rules if rule.constraint is not None]
            if len(set(served)) < len(served):
                yield f"site {quote(site)} has several rules for one constraint"
        if site_plan.windows:
            yield from _window_faults(plan, site)
        for rule in site_plan.rules:
            if rule.schedule and not _follows(rule, site_plan, plan.constraints.get(rule.constraint or "")):
                yield f"site {quote(site)}: its rule for {quote(rule.label)} has another schedule than the constraint"
    for name, rules in rules_by_constraint(plan).items():
        if name not in plan.constraints:
            yield f"a rule serves {quote(name)}, which is not among the constraints"
        elif (
            fault := _fault_in_any_period(plan.constraints[name], rules, plan.reserves.get(name, (0.0, 0.0)))
        ) or (len(rules) > 1 and (fault := mixed_blocks_fault(plan.constraints[name].terms, plan.windows))):
            yield f"constraint {quote(name)}: {fault}"


def _window_faults(plan: Plan, site: str) -> Iterator[str]:
    for name, window in plan.sites[site].windows.items():
        if name != window.name:
            yield f"site {quote(site)}: window {quote(name)} is defined as {quote(window.name)}"
        if window.sensor not in plan.sites[site].sensors or name in plan.sensors:
            yield f"site {quote(site)}: window {quote(name)} is not computed from a sensor of this site"


def _follows(rule: Rule, site: SitePlan, constraint: Constraint | None) -> bool:
    return (
        constraint is not None
        and constraint.schedule is not None
        and site.schedules.get(rule.schedule) == constraint.schedule
        and len(rule.periods) == len(constraint.periods)
    )


def _fault_in_any_period(
    constraint: Constraint, rules: list[Rule], reserve: tuple[float, float]
) -> str | None:
    if constraint.schedule is None:
        return _fault(constraint, rules, reserve)
    if any(rule.schedule and len(rule.periods) != len(constraint.periods) for rule in rules):
        return "one of its rules has other periods"
    for period in range(len(constraint.periods)):
        if fault := _fault(constraint.during([period]), [rule.during([period]) for rule in rules], reserve):
            return f"in period {period}, {fault}" if period else f"outside every period, {fault}"
    return None


def _fault(constraint: Constraint, rules: list[Rule], reserve: tuple[float, float]) -> str | None:
    covered: dict[str, float] = {}
    for rule in rules:
        covered.update(rule.terms)
    if covered != constraint.terms:
        odd = {name for name, _ in covered.items() ^ constraint.terms.items()}
        return f"the rules' terms differ from its own in {join_truncated(sorted(odd))}"
    if sum(len(rule.terms) for rule in rules) != len(covered):
        return "a sensor is in two of its rules"
    sides = (
        ("min", -1, constraint.low, [rule.low for rule in rules], reserve[0]),
        ("max", 1, constraint.high, [rule.high for rule in rules], reserve[1]),
    )
    for key, sign, limit, bounds, reserved in sides:
        if limit is None:
            continue
        if not all(map(math.isfinite, bounds)):
            return f"one of its rules has no {key}"
        excess = sign * (exact_sum(bounds) - limit)
        if excess > 0:
            return f"the rules' {key} bounds add up to {_format_excess(excess)} past the limit of {float(limit):g}"
        if (taken := excess + Fraction(reserved)) > 0:
            return f"the rules' {key} bounds take {_format_excess(taken)} from the reserve of {reserved:g}"
    return None


def _format_excess(excess: Fraction) -> str:
    return f"{float_above(math.ceil(excess * ONE)):.3g}"
