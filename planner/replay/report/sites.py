"""Each site against its bounds, in small charts."""

from xml.etree.ElementTree import Element

import numpy as np

from broker.common.text import percent, pluralize
from planner.replay import tables
from planner.replay.outcome import Outcome
from planner.replay.report.markup import folded, legend, table, tag
from planner.replay.report.shapes import Scale, bars, envelope, limit_line, stretched
from planner.replay.report.timeline import Timeline
from planner.simulate.wire import Wire
from planner.solve.system import Floats
from sitecheck.core.rules import Rule, format_bounds, format_terms

# What is open fits on a screen, and the rest keeps the page small enough to mail
MAX_OPEN, MAX_DRAWN, MAX_LISTED = 12, 300, 2000
MAX_PER_SITE = 8
COLUMNS, HEIGHT = 160, 64
_LEGEND = {
    "within": "within its share",
    "limit": "its share",
    "beyond": "beyond its share",
    "breaking": "outside a limit or range of its own",
    "sent": "reports",
}


def sites_section(outcome: Outcome) -> Element:
    """The sites, the costliest first."""
    wires = outcome.costliest
    line = Timeline(outcome.history.times, outcome.stale_after, COLUMNS)
    drawn = [wire for wire in wires if outcome.plan.sites[wire.site].rules][:MAX_DRAWN]
    cards = [_card(outcome, wire, line, min(MAX_DRAWN // len(drawn), MAX_PER_SITE)) for wire in drawn]
    rest, listed = cards[MAX_OPEN:], min(len(wires), MAX_LISTED)
    unlisted = len(wires) - listed
    return tag(
        "section",
        tag("h2", "Sites, the costliest first"),
        tag(
            "p.note",
            "Within its share of a limit, a site is silent. Beyond it, the site reports a band around its value, "
            "and again when it leaves that band. That is normal: it is the sum that must keep to the limit.",
            " With --confirm these are the starting shares, which the monitor moves."
            if outcome.plan.confirm
            else None,
        ),
        legend(_LEGEND),
        tag("div.sites", *cards[:MAX_OPEN]),
        folded(f"Charts of {pluralize(len(rest), 'more site')}", tag("div.sites", *rest)) if rest else None,
        folded(
            f"Table of {pluralize(listed, 'site')}",
            table(tables.sites(outcome, listed)),
            tag("p.note", f"The other {unlisted:,} are in replay --json.") if unlisted else None,
        ),
    )


def _card(outcome: Outcome, wire: Wire, line: Timeline, max_charts: int) -> Element:
    """Shows the rule that the site is outside most often, and folds the others. A range that held is left out."""
    counted = []
    for rule in outcome.plan.sites[wire.site].rules:
        part, (floor, ceiling) = _values(outcome, rule), _bounds(outcome, rule)
        counted.append((outcome.count((part < floor) | (part > ceiling)), rule))
    counted = [
        (outside, rule) for outside, rule in counted if outside or rule.constraint is not None
    ] or counted
    counted.sort(key=lambda pair: -pair[0])
    charts = [
        _chart(outcome, wire, line, rule=rule, outside=outside) for outside, rule in counted[:max_charts]
    ]
    undrawn = len(counted) - len(charts)
    return tag(
        "article.card.site",
        tag("h3", tag("span", wire.site), tag("small", pluralize(wire.messages, "message"))),
        charts[0],
        folded(pluralize(len(charts) - 1, "more rule"), *charts[1:]) if charts[1:] else None,
        tag("p.note", f"{pluralize(undrawn, 'quieter rule')} not drawn.") if undrawn else None,
    )


def _values(outcome: Outcome, rule: Rule) -> Floats:
    """A rule's part at each row. A declared range is drawn with the cells as read, faults included."""
    if rule.constraint is None:
        (sensor,) = rule.terms
        faulty = outcome.readings.out_of_range.get(sensor)
        if faulty is not None:
            cells = outcome.readings.history.columns([sensor]).values[:, 0]
            return np.where(faulty, cells, outcome.readings.columns[sensor])
    return outcome.readings.total(rule.terms)


def _bounds(outcome: Outcome, rule: Rule) -> Floats:
    """A rule's low and high bound at each row."""
    if not rule.schedule:
        return np.broadcast_to([[rule.low], [rule.high]], (2, len(outcome.is_row)))
    return outcome.truth.limits(list(outcome.scores).index(rule.constraint or ""), rule)


def _chart(outcome: Outcome, wire: Wire, line: Timeline, *, rule: Rule, outside: int) -> Element:
    part = _values(outcome, rule)
    low, high = line.lowest(part), line.highest(part)
    floor, ceiling = _bounds(outcome, rule)
    scale = Scale.showing(part, (floor.min(), floor.max(), ceiling.min(), ceiling.max()), HEIGHT)
    over, under = np.where(part > ceiling, part, np.nan), np.where(part < floor, part, np.nan)
    sent = np.zeros_like(outcome.is_row)
    sent[np.asarray(wire.rows)] = True
    kind = "breaking" if rule.whole or rule.constraint is None else "beyond"
    terms = format_terms(rule.terms)
    bounds = format_bounds(terms if len(terms) <= 16 else "part", rule.low, rule.high).replace("<=", "\u2264")
    bounds += " at the strictest" if rule.schedule else ""
    picture = tag(
        "svg",
        stretched(
            COLUMNS,
            HEIGHT + 10,
            envelope("within", scale, low, high),
            envelope(kind, scale, np.maximum(low, line.lowest(ceiling)), line.highest(over)),
            envelope(kind, scale, line.lowest(under), np.minimum(high, line.highest(floor))),
            bars("sent", line.shares(sent), HEIGHT + 3, 7),
        ),
        *(limit_line(line, scale, each) for each in (floor, ceiling)),
        height=HEIGHT + 10,
        role="img",
        aria_label=f"{rule} over time",
    )
    caption = tag(
        "figcaption",
        tag("span", f"{rule.constraint or 'range'}: ", bounds.replace(">=", "\u2265"), title=str(rule)),
        tag(
            "span",
            f"beyond it on {percent(outside, outcome.rows)} of rows" if outside else "never beyond it",
        ),
    )
    return tag("figure", picture, caption)
