"""A comparison of costs in plain words, for `plan`, `replay` and the report alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from broker.common.text import percent
from planner.monitor.presence import loss_timeout
from sitecheck.core.durations import format_duration

if TYPE_CHECKING:  # `plan` with no history words its costs without loading the simulation
    from planner.simulate.costs import Comparison, Costs

SCHEMES = ("this plan", "streaming", "best deadband")  # in the order of Costs
_ABOUT_EQUAL = 1.05


def format_bytes(count: float) -> str:
    """Bytes, to three digits."""
    if count < 999.5:
        return f"{count:.0f} B"
    for unit in ("kB", "MB", "GB"):
        count /= 1000
        if count < 999.5:
            return f"{count:.3g} {unit}"
    count /= 1000
    return f"{count:,.1f} TB"


def format_ratio(cost: float, baseline: float) -> str:
    """`40.0%`, or `2.5x` where the cost is well above the baseline."""
    if cost >= 2 * baseline:
        return f"{cost / baseline:,.1f}x"
    return "100%" if math.isclose(cost, baseline, rel_tol=1e-3) else percent(cost, baseline)


def basis(comparison: Comparison) -> str:
    """What `amount` is counted over."""
    return "per site per month" if comparison.seconds else "in all"


def amount(comparison: Comparison, fleet_bytes: float) -> str:
    """The fleet's bytes per site per month, or in all if the rows have no times."""
    monthly = comparison.monthly(fleet_bytes)
    return format_bytes(fleet_bytes if monthly is None else monthly)


def headline(comparison: Comparison) -> str:
    """The total bytes of the plan and its baselines, and the time to notice a loss that they share."""
    plan = comparison.plan
    ours, streaming, deadband = (cost.total for cost in comparison.costs)
    ratio = format_ratio(ours, streaming)
    share = f"{ratio} of" if ratio.endswith("%") else f"{ratio.removesuffix('x')} times"
    if ours > _ABOUT_EQUAL * deadband:
        against = f"The best deadband is cheaper, at {amount(comparison, deadband)}."
    else:
        against = f"The best deadband costs {amount(comparison, deadband)}."
    sentences = [
        f"This plan costs {amount(comparison, ours)} {basis(comparison)}, "
        f"{share} streaming's {amount(comparison, streaming)}.",
        against,
    ]
    if comparison.seconds:
        step = min(comparison.streaming.step, plan.heartbeat)
        within, sooner = (format_duration(loss_timeout(seconds)) for seconds in (plan.heartbeat, step))
        if sooner == within:
            sentences.append(f"All three notice a lost site within {within}.")
        else:
            sentences.append(f"This plan and the deadband notice a lost site within {within}.")
            sentences.append(f"Streaming notices in {sooner}, when a reading is missed.")
    else:
        sentences.append("The rows have no times, so heartbeats could not be counted.")
    return " ".join(sentences)


def costlier_than_streaming(comparison: Comparison) -> str | None:
    """The warning to show first if the plan costs more than streaming, with what to change."""
    ours, streaming, _ = comparison.costs
    if ours.total <= streaming.total:
        return None
    return (
        f"This plan costs more than streaming every reading: {amount(comparison, ours.total)} against "
        f"{amount(comparison, streaming.total)} {basis(comparison)}. {_how_to_save(comparison)}"
    )


def _how_to_save(comparison: Comparison) -> str:
    """The least change that makes the plan cheaper than streaming, or else the likeliest way there."""
    plan = comparison.plan
    changes = [] if plan.compact else ['set wire = "compact"']
    for heartbeat in comparison.by_heartbeat:
        if heartbeat >= plan.heartbeat and _saves(costs := comparison.if_compact(heartbeat)):
            result = f"It would then cost about {amount(comparison, costs.plan.total)}"
            if heartbeat > plan.heartbeat:
                changes.append(f'set heartbeat = "{format_duration(heartbeat, exact=True)}"')
                result += f", but a lost site would go unnoticed for up to {format_duration(loss_timeout(heartbeat))}"
            return f"In the spec, {' and '.join(changes)}. {result}."
    ours = comparison.if_compact(plan.heartbeat).plan
    if ours.heartbeats > ours.reports + ours.asks:
        changes.append("set a longer heartbeat")
    elif plan.objective != "fitted":
        changes.append("fit the plan with --history")
    elif plan.confirm:
        changes.append("plan without --confirm")
    else:
        changes.append("allow more --false-alarms or give the limits more room")
    return f"To lower it, {' and '.join(changes)}."


def _saves(costs: Costs) -> bool:
    return _ABOUT_EQUAL * costs.plan.total < costs.streaming.total


def heartbeat_table(comparison: Comparison) -> list[list[str]]:
    """A heading row, then each scheme's cost at each heartbeat. Empty if there is no other to show."""
    if len(comparison.by_heartbeat) < 2:
        return []
    rows = [["heartbeat", "loss noticed in", *SCHEMES]]
    for heartbeat, costs in comparison.by_heartbeat.items():
        label = format_duration(heartbeat, exact=True) + (
            " (now)" if heartbeat == comparison.plan.heartbeat else ""
        )
        noticed = format_duration(loss_timeout(heartbeat))
        rows.append([label, noticed, *(amount(comparison, cost.total) for cost in costs)])
    return rows


def assumptions(comparison: Comparison) -> list[str]:
    """What the bytes include, and how they change on another broker."""
    lines = [
        "Bytes count MQTT in both directions, with topics, acknowledgements and TCP/IP headers, "
        "on a connection that stays up and has no TLS."
    ]
    if len(comparison.by_heartbeat) > 1:
        lines.insert(
            0,
            "Streaming and the deadband send heartbeats too, when they would otherwise be silent for longer.",
        )
    if comparison.aliases:
        ours, streaming, deadband = (amount(comparison, c.total) for c in comparison.costs_without_aliases)
        lines.append(
            "They assume MQTT 5 topic aliases, as on Mosquitto. On NATS or the built-in broker: "
            f"this plan {ours}, streaming {streaming}, deadband {deadband}."
        )
    if comparison.report_factor > _ABOUT_EQUAL:
        lines.append(
            "Live nodes also report between rows, as their windows slide. The bytes include an estimate of "
            f"that: {comparison.report_factor:.1f} times the messages counted on the rows alone."
        )
    streaming_cost = comparison.costs.streaming
    if streaming_cost.total > _ABOUT_EQUAL * streaming_cost.reports:
        lines.append(
            f"Streaming with no heartbeat would cost {amount(comparison, streaming_cost.reports)}, "
            "and notice a loss only when a reading is overdue."
        )
    if any(settings.topic for settings in comparison.plan.sensors.values()):
        lines.append(
            "Sensor topics are taken to be on a broker at the site. On the fleet's broker, "
            "every reading crosses the link too."
        )
    return lines
