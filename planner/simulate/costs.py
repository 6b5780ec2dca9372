"""A plan's bytes beside those of other schemes that notice a lost site as soon: one sentence, and one table."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from broker.common.text import percent
from planner.plan.model import Plan
from planner.simulate.traffic import Cost, Timers, Traffic
from planner.simulate.wire import Wire, plan_traffic
from planner.terminal import Finding, format_table
from sitecheck.core.durations import format_duration
from sitecheck.core.parts import parts_of
from sitecheck.core.status import Status
from sitecheck.protocol.messages import MAX_HEARTBEAT

MONTH = 30 * 86400.0
TITLES = {
    "plan": "this plan",
    "streaming": "streaming",
    "deadband": "best deadband",
    "batched": "batched",
    "plan_and_collect": "plan + daily collect",
}
Scheme = Callable[[Timers, bool], Traffic]  # the flag says whether the broker has topic aliases
_PERIODS = (10, 60, 900, 3600, 21600, 86400)  # priced beside a plan's own: from the default to the longest
_BARE_READING = 95  # bytes on the link for one short number, on a short topic
_SAMPLED_SITES = 50  # quiet sites differ only in the lengths of their names and rules


@dataclass(frozen=True)
class Comparison:
    """Some of the schemes in TITLES, on the same rows of so many `sites`.

    The rows span `seconds`, or 0 if they have no times. `step` is the usual time between a site's readings.
    """

    plan: Plan
    schemes: Mapping[str, Scheme]
    sites: int
    seconds: float
    step: float = math.inf

    @classmethod
    def quiet(cls, plan: Plan) -> "Comparison":
        """The plan alone, for a month in which no site reports. That much is known without a history."""
        wires = {}
        for name in list(plan.sites)[:: len(plan.sites) // _SAMPLED_SITES + 1]:
            promises = {part.id: part.quiet for part in parts_of(plan.sites[name].rules) if part.promised}
            wires[name] = wire = Wire(plan, name)
            wire.report(Status("ok", promises), 0, 0.0)
            wire.idle_until(MONTH)
        schemes = {"plan": lambda timers, aliases: plan_traffic(plan, wires, aliases=aliases)}
        return cls(plan, schemes, sites=len(wires), seconds=MONTH)

    @property
    def timers(self) -> Timers:
        """The plan's own."""
        return Timers(self.plan.heartbeat, self.plan.keepalive)

    def traffic(self, scheme: str) -> Traffic:
        """A scheme's traffic as planned. Only the compact form uses topic aliases."""
        return self.schemes[scheme](self.timers, self.plan.compact)

    def total(self, scheme: str) -> float:
        """A scheme's bytes as planned, for the whole fleet over the whole period."""
        return self.traffic(scheme).cost(self.timers).total

    def at(self, timers: Timers, *, aliases: bool | None = None) -> dict[str, Cost]:
        """Every scheme's bytes with these timers."""
        aliases = self.plan.compact if aliases is None else aliases
        return {name: scheme(timers, aliases).cost(timers) for name, scheme in self.schemes.items()}

    @cached_property
    def by_timers(self) -> dict[Timers, dict[str, Cost]]:
        """The bytes with the plan's timers and with others in the same proportion, the shortest first."""
        own = self.timers
        others = {
            Timers(min(own.heartbeat / own.period * period, MAX_HEARTBEAT), own.keepalive and period)
            for period in _PERIODS
            if period < min(self.seconds, MAX_HEARTBEAT if own.keepalive else math.inf)
            and period != own.period
        }
        return {timers: self.at(timers) for timers in sorted({*others, own})}

    def monthly(self, fleet_bytes: float) -> float | None:
        """The fleet's bytes as bytes per site per 30 days, or None if the rows have no times."""
        return fleet_bytes / self.sites * MONTH / self.seconds if self.seconds else None

    def amount(self, fleet_bytes: float) -> str:
        """The fleet's bytes over `basis`."""
        monthly = self.monthly(fleet_bytes)
        return format_bytes(fleet_bytes if monthly is None else monthly)

    @property
    def basis(self) -> str:
        """What an amount is counted over."""
        return "a site a month" if self.seconds else "in all"

    def sentence(self) -> Finding:
        """What the plan costs."""
        ours = self.total("plan")
        if "streaming" not in self.schemes:
            step = MONTH * _BARE_READING * self.sites / ours
            rest = f" before reports, the same as streaming every {format_duration(step)}"
        else:
            rest = f", {format_ratio(ours, self.total('streaming'))} of streaming"
            rest += "" if self.seconds else "; with no times, heartbeats could not be counted"
        if not self.plan.compact:
            rest += '; wire = "compact" costs less'
        return Finding("traffic", self.amount(ours), f" {self.basis}{rest}")

    def loss(self) -> Finding:
        """How soon a loss is noticed, which is what the heartbeats and pings pay for."""
        timers, rest = self.timers, ""
        if self.step < timers.period and self.seconds:
            rest += f" (streaming: {format_duration(Timers(self.step, None).loss_noticed)})"
        if timers.keepalive:
            rest += f"; {format_duration(timers.drop_noticed)} for a message that the broker drops"
        return Finding("lost site noticed", f"within {format_duration(timers.loss_noticed)}", rest)

    def warning(self) -> str | None:
        """What to change, if the plan costs more than streaming."""
        plan, ours = self.plan, self.traffic("plan").cost(self.timers)
        if ours.total <= self.total("streaming"):
            return None
        changes = [] if plan.compact else ['set wire = "compact"']
        if ours.heartbeats + ours.pings > ours.reports + ours.asks:
            timers = "keepalive and heartbeat" if plan.keepalive else "heartbeat"
            changes.append(f"make the {timers} several times longer than the time between readings")
        elif plan.objective != "fitted":
            changes.append("fit the plan with --history")
        else:
            changes.append("give the limits more room" if plan.confirm else "allow more --false-alarms")
        return f"this plan costs more than streaming every reading. To lower it, {' and '.join(changes)}."

    def table(self) -> list[list[str]]:
        """A heading row, then every scheme's cost with each setting of the timers."""
        own = self.timers

        def row(timers: Timers, costs: dict[str, Cost], remark: str) -> list[str]:
            setting = ", ".join(format_duration(each, exact=True) for each in timers[::-1] if each)
            amounts = (self.amount(cost.total) for cost in costs.values())
            return [f"{setting}{remark}", format_duration(timers.loss_noticed), *amounts]

        rows = [row(each, costs, " (now)" if each == own else "") for each, costs in self.by_timers.items()]
        if self.plan.compact:
            rows.append(row(own, self.at(own, aliases=False), ", no topic aliases"))
        setting = "keepalive, heartbeat" if own.keepalive else "heartbeat"
        return [[setting, "loss noticed in", *(TITLES[name] for name in self.schemes)], *rows]

    @property
    def caption(self) -> str:
        """What the table counts."""
        return f"Bytes {self.basis}, with MQTT and TCP/IP headers in both directions, and no TLS."

    def lines(self) -> list[str]:
        """The caption and the table, for the terminal."""
        heading, *rows = self.table()
        return [self.caption, *format_table(heading, rows, right=range(1, len(heading)), indent=2)]

    def to_json(self) -> dict[str, Any]:
        """The `traffic` object of `replay --json`."""
        own = self.timers
        return {
            "wire": "compact" if self.plan.compact else "json",
            "topic_aliases": self.plan.compact,
            "report_factor": 1.0,  # reports between rows are counted, so there is nothing to scale
            **self._entry(own, self.by_timers[own]),
            "without_topic_aliases": self._entry(own, self.at(own, aliases=False)),
            "by_heartbeat": [self._entry(*pair) for pair in self.by_timers.items()],
            "total_by_site": {site: round(n) for site, n in self.traffic("plan").total_by_site(own).items()},
        }

    def _entry(self, timers: Timers, costs: dict[str, Cost]) -> dict[str, Any]:
        entry: dict[str, Any] = {
            "heartbeat": float(timers.heartbeat),
            "keepalive": timers.keepalive,
            "loss_noticed_within": timers.loss_noticed,
            "drop_noticed_within": timers.drop_noticed,
        }
        for scheme, cost in costs.items():
            monthly = self.monthly(cost.total)
            entry[scheme] = {
                "total": round(cost.total),
                "per_site_per_month": None if monthly is None else round(monthly),
                **{cause: round(count) for cause, count in cost._asdict().items()},
            }
        return entry


def format_bytes(count: float) -> str:
    """Bytes, to three digits."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def format_ratio(cost: float, baseline: float) -> str:
    """A cost as a percentage of another."""
    return f"{cost / baseline:,.0%}" if cost >= 0.1 * baseline else percent(cost, baseline)
