"""The whole page: its summary, its sections, and the notes on how to read it."""

from importlib.resources import files
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from broker.common.files import write_atomic
from planner.replay import findings, tables
from planner.replay.outcome import Outcome
from planner.replay.report.constraints import anomalies_section, constraints_section
from planner.replay.report.markup import Child, folded, legend, table, tag
from planner.replay.report.sites import sites_section
from planner.simulate.costs import TITLES, format_ratio
from planner.simulate.traffic import Cost

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_TERMS = {
    "ok": "What the sites have reported proves that the constraint holds.",
    "at_risk": "What they have reported leaves room for a violation. If there was none, that is a false alarm.",
    "violated": "What they have reported proves that the constraint is broken.",
    "unknown": "A reading is missing, unreadable, stale or out of range, or a window is not yet full.",
    "broken": "What really happened, worked out from every reading. The monitor does not see this.",
    "assumed": 'A missing reading with when_unknown = "range" was counted as anywhere in its range.',
    "Row": "One moment in the data. Verdicts are taken after each row, and between rows where a window can peak.",
    "Heartbeat": "A quiet site sends a short message this often, to show that it is alive. A longer heartbeat "
    "costs less, but a lost site goes unnoticed for longer, and its last report is relied on until then.",
    "Keepalive": "If the plan has one, a quiet site also pings the broker this often. That shows a lost site, "
    "and only a message that the broker drops waits for the heartbeat.",
    "Alerts": "An alert lasts from a verdict other than ok until the next ok. It is real if the constraint was "
    "broken in that time, false if it was only at_risk, and otherwise unknown.",
    "Charts": "Where rows share a column of a chart, it shows their extremes, and a bar for every verdict among "
    "them, taller for more rows. Outliers stop at the edge. Blank stretches have no data.",
    "Streaming": "Each site sends every reading as a bare number, and an MQTT ping as its sign of life.",
    "Deadband": "The same, but a site sends only when it has moved by more than a fixed width. The width is the "
    "one that sends least on these very rows, with no more false alarms than this plan, or 2% if that is more.",
    "Batched": "Each site sends all of its readings, packed, at each heartbeat. A violation is found that late.",
    "Fixed shares": "The whole limit is shared out with no reserve, and any site over its share is an alarm "
    "(Witteveen, Wilson and Klos, AAAI 2014).",
}


def write_report(outcome: Outcome, source: str, path: Path) -> None:
    """Write the page, atomically. `source` names the data that was replayed."""
    with np.errstate(over="ignore", invalid="ignore"):  # a reading may be any float
        body = tag(
            "main",
            _summary(outcome, source),
            anomalies_section(outcome),
            constraints_section(outcome),
            _costs(outcome),
            sites_section(outcome),
            _footer(outcome),
        )
    style = Element("style")
    style.text = files(__package__).joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{outcome.plan.name}: replay of {source}"),
        style,
    )
    page = tag("html", head, tag("body", body), lang="en")
    write_atomic(path, f"<!doctype html>\n{tostring(page, 'unicode', method='html')}\n")


def _summary(outcome: Outcome, source: str) -> Element:
    fault = findings.fault(outcome)
    tiles = (
        tag("div.card", tag("span", label), tag("b", figure), tag("small", rest.lstrip(",;: ")))
        for label, figure, rest in findings.findings(outcome)
    )
    return tag(
        "header",
        tag("h1", outcome.plan.name, tag("small", f" replayed on {source}")),
        tag("p.note", findings.scope(outcome)),
        tag("p.fault", fault, role="alert") if fault else None,
        tag("div.tiles", *tiles),
        *(tag("p.advice", f"Warning: {warning}") for warning in findings.warnings(outcome)),
    )


def _costs(outcome: Outcome) -> Element:
    """Each scheme's bytes, as a bar that shows where they went."""
    comparison = outcome.comparison
    costs = comparison.by_timers[comparison.timers]
    widest = max(cost.total for cost in costs.values())
    causes = {cause: cause for cause in Cost._fields if any(getattr(cost, cause) for cost in costs.values())}
    rows: list[list[Child]] = [[comparison.basis, "bytes", "of streaming", legend(causes)]]
    for scheme, cost in costs.items():
        pieces = (
            tag(f"i.{cause}", style=f"width:{n / widest:.1%}") for cause, n in cost._asdict().items() if n
        )
        share = format_ratio(cost.total, costs["streaming"].total)
        rows.append([TITLES[scheme], comparison.amount(cost.total), share, tag("div.bar", *pieces)])
    card = tag(
        "div.card",
        table(rows, "comparison"),
        tag("p.note", comparison.caption),
        folded("With other heartbeats", table(comparison.table())),
        folded("Messages and false alarms", table(tables.messages(outcome))),
    )
    return tag("section", tag("h2", "Cost"), card)


def _footer(outcome: Outcome) -> Element:
    plan, remarks = outcome.plan, [*findings.notes(outcome), *outcome.history.notes]
    made = f"A {plan.objective} plan with --confirm" if plan.confirm else f"A {plan.objective} plan"
    return tag(
        "footer",
        tag("h2", "How to read this"),
        tag("dl", *(item for term, text in _TERMS.items() for item in (tag("dt", term), tag("dd", text)))),
        tag("h2", "Notes") if remarks else None,
        tag("ul", *(tag("li", remark) for remark in remarks)) if remarks else None,
        tag("p.note", f"{made}, replayed with the real checker and monitor, and no message delayed or lost."),
    )
