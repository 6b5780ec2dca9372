"""A plan as `plan` prints it: its constraints, each site's rules, what limits those, and the room that they leave."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping

from broker.common.text import join_truncated, pluralize
from planner.plan.model import Plan
from planner.terminal import format_table
from sitecheck.core.durations import format_duration
from sitecheck.core.parts import Interval, parts_of
from sitecheck.core.rules import Rule, SitePlan, format_bounds, format_number, format_terms

_MAX_LINES = 15  # of rules, which with the result above them fill a screen. A larger plan gets a summary
_MAX_DETAILED = 60  # sensors or constraints, with --details
MIN_ROOM = 0.01  # of a site's range. Most meters are no more accurate, so noise alone would leave it
_SUMMARY_CONSTRAINTS = 5
_SUMMARY_SITES = 2  # at each end of the ranking
_MAX_TEXT, _TEXT_HEAD, _TEXT_TAIL = 60, 35, 20  # characters of an expression
_MAX_TERMS = 8
_RANGE = "sensor range"
_CLOSE = 1e-9  # bounds that differ by less were rounded from one number


def describe_size(plan: Plan) -> str:
    """How many sensors, sites and constraints a plan has."""
    sensors = sum(len(site.sensors) for site in plan.sites.values())
    sizes = {"sensor": sensors, "site": len(plan.sites), "constraint": len(plan.constraints)}
    return ", ".join(pluralize(size, thing) for thing, size in sizes.items())


def explain(plan: Plan, every_site: bool = False, *, details: bool = False) -> tuple[list[str], list[str]]:
    """The lines that describe a plan's rules, and its warnings. `every_site` lists a large plan in full."""
    if not plan.constraints:
        return [], []
    # In a fitted plan, little room may be all that a site uses, and the forecast says what to expect.
    room = {} if plan.objective == "fitted" else _room_fractions(plan)
    sensors = sum(len(site.sensors) for site in plan.sites.values())
    lines = []
    if every_site or max(sensors, len(plan.constraints)) <= _MAX_DETAILED:
        binding = {name for name in plan.constraints if _is_binding(plan, name)}
        rows = [
            row for name, site in plan.sites.items() for row in _site_rows(name, site, binding, every_site)
        ]
        lines = [*_constraint_lines(plan, plan.constraints), "", *_table(rows)]
    if not lines or (len(lines) > _MAX_LINES and not (details or every_site)):
        lines = _summary(plan, room)
    if plan.objective == "fitted" and plan.reserve_share is None:
        lines.append("  Shares are set for few messages. If sites are to keep within them, add --reserve 0.")
    warnings = []
    if cramped := [name for name, fraction in room.items() if fraction < MIN_ROOM]:
        warnings.append(
            f"almost no room is left to {join_truncated(cramped)}, which may report on nearly every reading. "
            "Loosen a limit, narrow a range that is too wide, or put sensors that move together on one site."
        )
    return lines, warnings


def _table(rows: Iterable[tuple[str, str, str]]) -> list[str]:
    def with_units(text: str) -> str:
        """A window's name gives its length in seconds."""
        return re.sub(
            r"(?<=, )[\d.]+(?:e\+\d+)?s(?=\))",
            lambda found: format_duration(float(found[0][:-1]), exact=True),
            text,
        )

    return format_table((), ([first, with_units(bounds), last] for first, bounds, last in rows), indent=2)


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    if len(text) <= _MAX_TEXT:
        return text
    head, tail = text[:_TEXT_HEAD], text[-_TEXT_TAIL:]
    return f"{head.rpartition(' ')[0] or head} ... {tail.partition(' ')[2] or tail}"  # in whole words


def _short_terms(terms: Mapping[str, float]) -> str:
    """As many whole terms as fit in a line, and their count if that is not all of them."""
    texts = (format_terms(terms, most) for most in range(_MAX_TERMS, 1, -1))
    return next((text for text in texts if len(text) <= _MAX_TEXT), format_terms(terms, 1))


def _is_reserve(amount: float, limit: float) -> bool:
    """Whether what the rules leave of a limit is more than the solver's tolerance."""
    return amount > 1e-6 * max(abs(limit), 1e-3)


def _is_binding(plan: Plan, name: str) -> bool:
    """Whether the rules use up one of a constraint's limits."""
    sides = zip(plan.reserves.get(name, (0, 0)), plan.constraints[name].limits, strict=True)
    return any(math.isfinite(limit) and not _is_reserve(reserve, limit) for reserve, limit in sides)


def _constraint_lines(plan: Plan, names: Iterable[str]) -> list[str]:
    rows = []
    for name in names:
        constraint = plan.constraints[name]
        sides = zip(
            ("of the lower limit", "of the upper limit"), plan.reserves[name], constraint.limits, strict=True
        )
        held = [
            f"{format_number(amount)} {side}" for side, amount, limit in sides if _is_reserve(amount, limit)
        ]
        rows.append(
            (
                name,
                _shortened(constraint.text),
                f"reserve, given to no site: {', '.join(held)}" if held else "",
            )
        )
    return _table(rows)


def _as_written(rule: Rule) -> tuple[str, Interval]:
    """A rule's terms and bounds, as a person would write them: `a <= 2` and not `-3*a >= -6`."""
    if len(rule.terms) == 1:
        return next(iter(rule.terms)), _sensor_interval(rule)
    if max(rule.terms.values()) < 0:
        return _short_terms({term: -a for term, a in rule.terms.items()}), (-rule.high, -rule.low)
    return _short_terms(rule.terms), (rule.low, rule.high)


def _unit(site: SitePlan, rule: Rule) -> str:
    """The unit of a rule as written, if its terms share one and are not scaled."""
    units = {site.sensors[site.sensor_of(term)].unit for term in rule.terms}
    unscaled = len(rule.terms) == 1 or set(map(abs, rule.terms.values())) == {1}
    return units.pop() if len(units) == 1 and unscaled else ""


def _site_rows(
    name: str, site: SitePlan, binding: set[str], every_rule: bool
) -> Iterator[tuple[str, str, str]]:
    """A row for each sensor and each sum. Rules on the same terms are merged, unless they have a schedule.

    A bare range says nothing new, so it is listed only first, or with `every_rule`.
    """
    for rule in (rule for rule in site.rules if rule.schedule):
        when: dict[tuple[str, Interval], list[str]] = {}
        for period in (*range(1, len(rule.periods)), 0):
            when.setdefault(_as_written(rule.during([period])), []).append(
                site.schedules[rule.schedule].describe(period)
            )
        for (terms, interval), times in when.items():
            bounds = f"{format_bounds(terms, *interval)} {_unit(site, rule)}".rstrip()
            yield name, bounds, f"set by {rule.constraint}, at {join_truncated(times, 2)}"
            name = ""
    groups: dict[tuple[str, frozenset[str]], list[tuple[Interval, str]]] = {}
    units = {}
    for rule in sorted((r for r in site.rules if not r.schedule), key=lambda r: r.constraint is None):
        terms, interval = _as_written(rule)
        key = terms, frozenset(rule.terms)  # two long sums may be shortened to the same text
        groups.setdefault(key, []).append((interval, rule.constraint or _RANGE))
        units[key] = _unit(site, rule)
    for key, group in groups.items():
        if not (name or every_rule) and all(cause == _RANGE for _, cause in group):
            continue
        ends = max(low for (low, _), _ in group), min(high for (_, high), _ in group)
        causes = []
        for side, (label, end) in enumerate(zip(("lower", "upper"), ends, strict=True)):
            if math.isfinite(end):
                found = [cause for own, cause in group if math.isclose(own[side], end, rel_tol=_CLOSE)]
                found = [_RANGE] if _RANGE in found else [c for c in found if c in binding] or found
                causes.append(f"{label} set by {join_truncated(found, 3)}")
        shared = {cause.partition(" ")[2] for cause in causes}  # less the side
        rows = [(ends, shared.pop() if len(shared) == 1 else "; ".join(causes))]
        if ends[0] > ends[1]:  # a fit may put a share out of reach, so that its site always promises a band
            rows = [((ends[0], math.inf), causes[0]), ((-math.inf, ends[1]), causes[1])]
        for interval, text in rows:
            yield name, f"{format_bounds(key[0], *interval)} {units[key]}".rstrip(), text
            name = ""


def _summary(plan: Plan, room: dict[str, float]) -> list[str]:
    """The largest constraints, and how the very largest is divided."""
    largest = sorted(plan.constraints, key=lambda name: -len(plan.constraints[name].terms))
    lines = _constraint_lines(plan, largest[:_SUMMARY_CONSTRAINTS])
    if len(largest) > _SUMMARY_CONSTRAINTS:
        lines.append(f"  ... and {pluralize(len(largest) - _SUMMARY_CONSTRAINTS, 'smaller constraint')}")
    lines += ["", *_share_lines(plan, largest[0])]
    ordered = sorted(room, key=room.__getitem__)
    if ordered and room[ordered[0]] < 1:
        least, median = room[ordered[0]], room[ordered[len(ordered) // 2]]
        lines.append(
            f"  A site's rules allow a median {median:.0%} of its range; the least is {least:.0%}, at {ordered[0]}."
        )
    return [*lines, "  Add --all to list every rule."]


def _share_lines(plan: Plan, constraint: str) -> list[str]:
    """The sites with the largest, the median and the smallest shares of a constraint."""
    low, high = plan.constraints[constraint].limits

    def size(rule: Rule) -> float:
        return (rule.high if math.isfinite(high) else 0) - (rule.low if math.isfinite(low) else 0)

    shares = [
        (name, rule)
        for name, site in plan.sites.items()
        for rule in site.rules
        if rule.constraint == constraint
    ]
    shares.sort(key=lambda share: -size(share[1]))
    labels = {len(shares) // 2: "median", len(shares) - 1: "smallest", 0: "largest"}
    places = range(len(shares))
    rows = []
    for place in sorted({*places[:_SUMMARY_SITES], *labels, *places[-_SUMMARY_SITES:]}):
        name, rule = shares[place]
        terms, interval = _as_written(rule)
        text = f"{format_bounds(terms, *interval)} {_unit(plan.sites[name], rule)}"
        rows.append((name, text.rstrip(), labels.get(place, "") if len(shares) > 1 else ""))
    when = " at its strictest" if plan.constraints[constraint].schedule else ""
    return [f"  Shares of {constraint}{when}, among {pluralize(len(shares), 'site')}:", *_table(rows)]


def _sensor_interval(rule: Rule) -> Interval:
    """The readings that a rule with one term allows."""
    (coefficient,) = rule.terms.values()
    low, high = rule.low / coefficient, rule.high / coefficient
    return (low, high) if coefficient > 0 else (high, low)


def _room_fractions(plan: Plan) -> dict[str, float]:
    """Each site's narrowest interval, as a fraction of its range or, with no range, of an equal share."""
    equal_shares = {
        name: max((abs(limit) for limit in c.limits if math.isfinite(limit)), default=0) / len(c.terms)
        for name, c in plan.constraints.items()
    }
    return {name: _narrowest(site, equal_shares) for name, site in plan.sites.items()}


def _narrowest(site: SitePlan, equal_shares: Mapping[str, float]) -> float:
    if len(site.sensors) == 1 and site.rules and not site.windows:  # most sites of a large fleet
        return _term_fraction(next(iter(site.sensors)), site.rules, equal_shares)
    return min(_fractions(site, equal_shares), default=1.0)


def _fractions(site: SitePlan, equal_shares: Mapping[str, float]) -> Iterator[float]:
    """One for each sensor, and one for each sum that counts toward a constraint with other sites in it."""
    by_term: dict[str, list[Rule]] = {}
    has_sums = False
    for rule in site.rules:
        if len(rule.terms) == 1:
            by_term.setdefault(next(iter(rule.terms)), []).append(rule)
        else:
            has_sums = True
    for term, rules in by_term.items():
        yield _term_fraction(term, rules, equal_shares)
    for part in parts_of(site.rules) if has_sums else ():
        if len(part.terms) > 1 and not all(rule.whole for rule in part.rules):
            share = max(equal_shares[rule.constraint or ""] for rule in part.rules)
            yield _fraction(part.quiet[1] - part.quiet[0], part.span[1] - part.span[0], share or math.inf)


def _term_fraction(term: str, rules: Iterable[Rule], equal_shares: Mapping[str, float]) -> float:
    low, high, span, share = -math.inf, math.inf, math.inf, math.inf
    for rule in rules:  # comparisons, since calls to min and max would take a second in a large fleet
        coefficient = rule.terms[term]
        bottom, top = (rule.low, rule.high) if coefficient == 1 else _sensor_interval(rule)
        if bottom > low:
            low = bottom
        if top < high:
            high = top
        if rule.constraint is None:
            span = top - bottom
        elif 0 < (own := equal_shares[rule.constraint] / abs(coefficient)) < share:
            share = own
    return _fraction(high - low, span, share)


def _fraction(width: float, span: float, equal_share: float) -> float:
    whole = span if span < math.inf else equal_share
    if not 0 < whole < math.inf:
        return 1.0 if width > 0 or span == 0 else 0.0
    return min(max(width / whole, 0.0), 1.0)
