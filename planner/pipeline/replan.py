"""Replanning: sites that need no change keep their rules, and the rest are planned around them.

1. Plan afresh around the held sites. This is the fallback, and the measure of how much room a site needs.
2. Free the sites that must change, and plan only those, within what the others leave.
3. If that leaves a site too little room, free its neighbours too and try again.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from broker.common.errors import InputError
from broker.common.text import join_truncated, suggest
from planner.pipeline.losses import check_tolerance
from planner.pipeline.split import Method, SplitNotes
from planner.plan.assemble import site_plans
from planner.plan.model import Plan
from planner.plan.periods import Case, cases_of
from planner.plan.proof import exact_sum, rules_by_constraint
from planner.solve.conflict import ConflictError
from planner.spec.model import Constraint, Limits, Spec
from sitecheck.core.documents import dump, quote
from sitecheck.core.parts import parts_of
from sitecheck.core.rules import Rule, SitePlan

# A replanned site must get this share of the room that a fresh plan would give it. Near 1, any change would
# reach every site; near 0, a new site would get only scraps.
MIN_ROOM_SHARE = 0.5
_MAX_ROUNDS = 6  # each is a solve, and frees one more level of a hierarchy; after that the fresh plan stands
Parts = dict[str, dict[str, dict[str, float]]]  # site, constraint, terms


def replan(
    spec: Spec, old: Plan, held: Collection[str], method: Method
) -> tuple[dict[str, SitePlan], SplitNotes]:
    """Every site's plan under the new spec, and notes for the user."""
    if old.name != spec.name:
        raise InputError(
            f"the old plan is for fleet {quote(old.name)}, not {quote(spec.name)}. Check --from."
        )
    parts = _parts(spec)
    settings_only = site_plans(spec, {})
    for site in held:
        _check_holdable(spec, old, parts, settings_only, site)
    try:
        fresh, notes = _plan_around(spec, {site: old.sites[site] for site in held}, method)
    except ConflictError as error:
        if not held:
            raise
        raise InputError(
            f"{error}\nThat is with {join_truncated(held)} held to its old rules, which may be the cause."
        ) from None
    members = _members(parts)
    free = _must_change(spec, old, parts, settings_only, members) - set(held)
    same_method = (method.objective, method.reserve) == (old.objective, old.reserve_share)
    sites = fresh
    for _ in range(_MAX_ROUNDS if same_method else 0):
        if len(free) + len(held) == len(parts):
            break
        # A kept site still takes new settings, such as a topic: they cost the others nothing.
        kept = {s: old.sites[s]._replace(sensors=settings_only[s].sensors) for s in parts if s not in free}
        try:
            trial, trial_notes = _plan_around(spec, kept | {site: old.sites[site] for site in held}, method)
            cramped = _cramped(free, trial, fresh, cases_of(spec))
        except ConflictError:
            cramped = list(free) or list(parts)
        if not cramped:
            sites, notes = trial, trial_notes
            break
        free |= _neighbours(cramped, parts, members, free | set(held)) - set(held)
    untouched = sum(site == old.sites.get(name) for name, site in sites.items())
    why = (
        ""
        if same_method
        else " The objective or reserve differs from the old plan's, so every site was replanned."
    )
    kept_note = f"{untouched:,} of {len(sites):,} sites keep their rules.{why}"
    warnings = list(notes.warnings)
    if held and spec.heartbeat != old.heartbeat:  # safe, since each report states its own heartbeat
        warnings.append(f"the new heartbeat will not apply to {join_truncated(held)} while held and offline.")
    return sites, notes._replace(notes=[*notes.notes, kept_note], warnings=warnings)


def _parts(spec: Spec) -> Parts:
    parts: Parts = {sensor.site: {} for sensor in spec.sensors.values()}
    for name, constraint in spec.constraints.items():
        for term, coefficient in constraint.terms.items():
            parts[spec.sensor_of(term).site].setdefault(name, {})[term] = coefficient
    return parts


def _members(parts: Parts) -> dict[str, set[str]]:
    members: dict[str, set[str]] = {}
    for site, own in parts.items():
        for name in own:
            members.setdefault(name, set()).add(site)
    return members


def _old_parts(site: SitePlan) -> dict[str, Mapping[str, float]]:
    return {rule.constraint: rule.terms for rule in site.rules if rule.constraint is not None}


def _check_holdable(
    spec: Spec, old: Plan, parts: Parts, settings_only: Mapping[str, SitePlan], site: str
) -> None:
    for where, sites in (("the old plan", old.sites), (spec.source, parts)):
        if site not in sites:
            raise InputError(f"--hold: {where} has no site {quote(site)}.{suggest(site, sites)}")
    before = _old_parts(old.sites[site])
    hint = "Leave that as it was until the site is back, or do not hold it."
    if changed := [name for name in {**before, **parts[site]} if before.get(name) != parts[site].get(name)]:
        raise InputError(
            f"--hold: site {quote(site)} needs other rules for {join_truncated(changed)}. {hint}"
        )
    if set(old.sites[site].sensors) != {name for name, s in spec.sensors.items() if s.site == site}:
        raise InputError(f"--hold: site {quote(site)} has other sensors than in the old plan. {hint}")
    if changed := _changed_settings(old.sites[site], settings_only[site]):
        raise InputError(
            f"--hold: site {quote(site)} would miss the change to {join_truncated(changed)}. {hint}"
        )
    if changed := _changed_schedules(old.sites[site], spec):
        raise InputError(
            f"--hold: site {quote(site)} would miss the change to the schedule of {join_truncated(changed)}. "
            f"Only a schedule's values can change. {hint}"
        )
    if spec.compact != old.compact:
        raise InputError(f"--hold: site {quote(site)} would miss the change to `wire`. {hint}")


def _changed_settings(old: SitePlan, new: SitePlan) -> list[str]:
    """The spec keys that differ, as in "`topic` of pump". Both plans must have the same sensors."""
    changed = []
    old_ranges, new_ranges = _ranges(old), _ranges(new)
    for name, settings in new.sensors.items():
        before, after = old.sensors[name].to_json(), settings.to_json()
        # Compared as JSON, because Python takes `true` for 1 and a `where` does not.
        keys = [key for key in before | after if dump(before.get(key)) != dump(after.get(key))]
        changed += [f"`{key.replace('assume_range', 'when_unknown')}` of {name}" for key in keys]
        if old_ranges.get(name) != new_ranges.get(name):
            changed.append(f"the range of {name}")
    return changed


def _changed_schedules(old: SitePlan, spec: Spec) -> list[str]:
    """The constraints that no longer switch when the site's rules do. A rule that never switches suits any."""
    return [
        rule.label
        for rule in old.rules
        if rule.schedule and old.schedules[rule.schedule] != spec.constraints[rule.label].schedule
    ]


def _ranges(site: SitePlan) -> dict[str, tuple[float, float]]:
    return {
        name: (rule.low, rule.high) for rule in site.rules if rule.constraint is None for name in rule.terms
    }


def _must_change(
    spec: Spec, old: Plan, parts: Parts, settings_only: Mapping[str, SitePlan], members: dict[str, set[str]]
) -> set[str]:
    """Sites with other parts or ranges than before, and those under a limit that moved and matters."""
    free = set()
    for name, own in parts.items():
        site = old.sites.get(name)
        if (
            site is None
            or _old_parts(site) != own
            or tuple(rule for rule in site.rules if rule.constraint is None) != settings_only[name].rules
            or any(
                r.whole != (len(members[r.constraint]) == 1) for r in site.rules if r.constraint is not None
            )
        ):
            free.add(name)
    old_rules = rules_by_constraint(old)
    reserve_is_spare = old.objective != "fitted" and not old.reserve_share
    for name, new in spec.constraints.items():
        before = old.constraints.get(name)
        if before is None:
            continue
        # A site that was held when its constraint gained a schedule still has one rule for all periods.
        if before.schedule != new.schedule or (new.schedule and not all(r.schedule for r in old_rules[name])):
            free |= members[name]
            continue
        if (before.low, before.high, before.periods) == (new.low, new.high, new.periods):
            continue
        pairs = [(before.during([p]).limits, new.during([p]).limits) for p in range(len(new.periods) or 1)]
        tighter = all(now[0] >= was[0] and now[1] <= was[1] for was, now in pairs)
        if not (tighter and reserve_is_spare and _still_holds(new, old_rules[name])):
            free |= members[name]
    return free


def _rest_of(constraint: Constraint, rules: list[Rule]) -> list[Limits]:
    """The limits that some rules leave to the others, in each period. Raises OverflowError if one lacks a bound."""
    rest = []
    for period, (low, high) in enumerate(constraint.periods or [(constraint.low, constraint.high)]):
        plain = [rule.during([period]) for rule in rules] if constraint.schedule else rules
        rest.append(
            (
                None if low is None else low - exact_sum(rule.low for rule in plain),
                None if high is None else high - exact_sum(rule.high for rule in plain),
            )
        )
    return rest


def _still_holds(constraint: Constraint, rules: list[Rule]) -> bool:
    try:
        return all((low or 0) <= 0 <= (high or 0) for low, high in _rest_of(constraint, rules))
    except OverflowError:
        return False


def _plan_around(
    spec: Spec, kept: Mapping[str, SitePlan], method: Method
) -> tuple[dict[str, SitePlan], SplitNotes]:
    """Plan the other sites within what the kept ones leave."""
    taken = rules_by_constraint(Plan(spec.name, spec.constraints, kept))
    rest = {}
    for name, constraint in spec.constraints.items():
        terms = {s: a for s, a in constraint.terms.items() if spec.sensor_of(s).site not in kept}
        try:
            limits = _rest_of(constraint, taken[name])
            fits = (
                all(low is None or high is None or low <= high for low, high in limits)
                if terms
                else _still_holds(constraint, taken[name])
            )
        except OverflowError:
            fits = False
        if not fits:
            raise ConflictError(
                f"{spec.source}: constraint {quote(name)} is tighter than the kept rules allow."
            )
        if terms:
            rest[name] = Constraint(constraint.text, terms, *limits[0])
            if constraint.schedule is not None:
                rest[name] = rest[name].scheduled(constraint.schedule, limits)
    rules, notes = method.rules(replace(spec, constraints=rest), kept)
    for own in rules.values():
        for place, rule in enumerate(own):
            if rule.whole and taken[rule.constraint or ""]:  # only one of its sites was free
                own[place] = rule._replace(whole=False, band=None, bands=())
    sites = site_plans(spec, rules) | dict(kept)
    for case in cases_of(spec) if method.tolerate else ():
        judged = {
            name: each for name, each in case.spec(spec).constraints.items() if name in case.constraints
        }
        check_tolerance(replace(spec, constraints=judged), case.sites(sites), method.tolerate)
    return sites, notes


def _cramped(
    free: set[str], trial: Mapping[str, SitePlan], fresh: Mapping[str, SitePlan], cases: list[Case]
) -> list[str]:
    """The free sites that have too little room in some period."""
    got, wanted = ({site: sites[site] for site in free} for sites in (trial, fresh))
    pairs = [(case.sites(got), case.sites(wanted)) for case in cases]
    return [site for site in free if any(_has_too_little_room(a[site], b[site]) for a, b in pairs)]


def _has_too_little_room(site: SitePlan, fresh: SitePlan) -> bool:
    for part, wanted in zip(parts_of(site.rules), parts_of(fresh.rules), strict=True):
        (low, high), (least, most) = part.quiet, wanted.quiet
        if math.isfinite(most - least):
            if high - low < MIN_ROOM_SHARE * (most - least):
                return True
        elif high < most - MIN_ROOM_SHARE * abs(most) or low > least + MIN_ROOM_SHARE * abs(least):
            return True
    return False


def _neighbours(
    cramped: list[str], parts: Parts, members: dict[str, set[str]], settled: set[str]
) -> set[str]:
    """The sites in each cramped site's smallest constraint that still has a site to free."""
    useful = {name for name, sites in members.items() if not sites <= settled}
    choices = ([name for name in parts[site] if name in useful] for site in cramped)
    smallest = {min(names, key=lambda name: len(members[name])) for names in choices if names}
    return set().union(*(members[name] for name in smallest or useful))
