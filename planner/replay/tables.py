"""A replay's tables as rows of text, for the terminal and the report alike. The first row is the heading."""

from broker.common.text import join_truncated, percent
from planner.replay.findings import moment
from planner.replay.outcome import Outcome
from planner.simulate.costs import TITLES, format_ratio

Table = list[list[str]]


def messages(outcome: Outcome) -> Table:
    """Each scheme's messages, in both directions, and its false alarms."""
    streaming = outcome.streaming.cost
    schemes = {
        TITLES["plan"]: outcome.cost,
        TITLES["streaming"]: streaming,
        TITLES["deadband"]: outcome.deadband,
    }
    if not isinstance(outcome.fixed_shares, str):
        schemes["fixed shares, no reserve"] = outcome.fixed_shares
    rows = [["without heartbeats", "messages", "of streaming", "false-alarm rows"]]
    for name, sent in schemes.items():
        share = format_ratio(sent.messages, streaming.messages)
        rows.append([name, f"{sent.messages:,}", share, percent(sent.false_alarms, outcome.rows)])
    return rows


def incidents(outcome: Outcome, limit: int) -> Table:
    """The `limit` longest incidents, oldest first."""
    longest = sorted(outcome.incidents, key=lambda past: -past.length)[:limit]
    rows = [["incident from", "rows", "constraints broken", "labelled", "sensors in common"]]
    for past in sorted(longest, key=lambda past: past.rows.start):
        broken, suspects = past.incident.constraints, past.incident.suspects
        named = [name if count == len(broken) else f"{name} (in {count})" for name, count in suspects]
        start = moment(outcome.history, past.rows.start)
        labelled = "yes" if outcome.anomalous[past.rows].any() else "no"
        rows.append([start, f"{past.length:,}", f"{len(broken):,}", labelled, join_truncated(named, 4)])
    return rows if outcome.detection else [row[:3] + row[4:] for row in rows]


def constraints(outcome: Outcome, limit: int) -> Table:
    """The `limit` constraints with the most violations and false alarms."""
    rows = [["rows, by constraint", "missed", "broken", "false alarms", "unknown"]]
    for name in outcome.worst_first[:limit]:
        score = outcome.scores[name]
        counts = score.missed, score.violations, score.false_alarms, score.unknown
        rows.append([name, *(f"{count:,}" for count in counts)])
    return rows


def sites(outcome: Outcome, limit: int) -> Table:
    """The `limit` sites that cost the most."""
    comparison = outcome.comparison
    ours, streaming = (comparison.traffic(s).total_by_site(comparison.timers) for s in ("plan", "streaming"))
    rows = [
        ["costliest sites", "bytes a month" if comparison.seconds else "bytes", "of streaming", "messages"]
    ]
    for wire in outcome.costliest[:limit]:
        total = ours[wire.site]
        # `amount` divides a fleet's monthly bytes among its sites
        cost = comparison.amount(total * comparison.sites if comparison.seconds else total)
        rows.append([wire.site, cost, format_ratio(total, streaming[wire.site]), f"{wire.messages:,}"])
    return rows
