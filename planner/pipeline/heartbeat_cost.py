"""What a plan costs while every site is quiet. That much is known without a history."""

from dataclasses import replace

from planner.monitor.presence import loss_timeout
from planner.plan.model import Plan
from planner.simulate.cost_wording import format_bytes
from planner.simulate.link import publish_bytes
from planner.simulate.traffic import HEARTBEATS, MONTH
from planner.simulate.wire import JSON_KEEPALIVE, Wire, plan_traffic
from planner.terminal import format_table
from sitecheck.core.durations import format_duration
from sitecheck.core.parts import parts_of
from sitecheck.core.status import Status

_SAMPLED_SITES = 50
_READING_BYTES = len("1234.5,")


def describe_heartbeat_cost(plan: Plan) -> list[str]:
    """Lines that give the bytes per site per month at the plan's heartbeat and at others."""
    names = list(plan.sites)
    names = names[:: len(names) // _SAMPLED_SITES + 1]
    monthly = _monthly_bytes(plan, names)
    streamed = sum(_streamed_bytes(plan, name) for name in names) / len(names)
    break_even = MONTH * streamed / monthly[plan.heartbeat]
    header = ["heartbeat", "loss noticed in", "this plan"]
    rows = [
        [
            format_duration(heartbeat, exact=True) + (" (now)" if heartbeat == plan.heartbeat else ""),
            format_duration(loss_timeout(heartbeat)),
            format_bytes(count),
        ]
        for heartbeat, count in monthly.items()
    ]
    if not plan.compact:
        header.append('with wire = "compact"')
        for row, count in zip(rows, _monthly_bytes(replace(plan, compact=True), names).values(), strict=True):
            row.append(format_bytes(count))
    or_compact = "" if plan.compact else ' and wire = "compact"'
    pings = (
        f"That includes a JSON node's MQTT ping after each {JSON_KEEPALIVE:g}s of silence. "
        "A JSON heartbeat is a whole report, several times the size of a reading."
    )
    return [
        f"Heartbeats alone cost {format_bytes(monthly[plan.heartbeat])} per site per month, as much as "
        f"streaming a reading every {format_duration(break_even)}.",
        *([] if plan.compact else [pings]),
        f"If readings are further apart, streaming is cheaper: set a longer heartbeat{or_compact}.",
        "Reports come on top of that: `sitebounds replay` counts them on past readings.",
        *format_table(header, rows, right=range(1, len(header)), indent=2),
    ]


def _monthly_bytes(plan: Plan, names: list[str]) -> dict[float, float]:
    """The mean over some sites, at each heartbeat."""
    wires = {}
    for name in names:
        site = plan.sites[name]
        promises = {part.id: part.quiet for part in parts_of(site.rules) if part.promised}
        wires[name] = wire = Wire(name, site, plan.heartbeat, compact=plan.compact)
        wire.report(Status("ok", promises, (), ()), 0, 0.0)
        wire.idle_until(MONTH)
    traffic = plan_traffic(plan, wires, aliases=plan.compact)
    return {each: traffic.cost(each).total / len(names) for each in sorted({*HEARTBEATS, plan.heartbeat})}


def _streamed_bytes(plan: Plan, site: str) -> float:
    """The bytes of one message that holds all of a site's readings."""
    payload = _READING_BYTES * len(plan.sites[site].sensors)
    return float(
        publish_bytes(f"{plan.name}/{site}", payload, qos=0, mqtt5=plan.compact, aliased=plan.compact)
    )
