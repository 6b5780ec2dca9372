"""A fleet at one moment, for whatever shows it: `status`, the live table, the page and the metrics."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from broker.common.text import join_truncated, pluralize
from planner.monitor.events import Change, format_unreadable, side_of_share
from planner.monitor.incidents import Incident, find_incident
from planner.monitor.ledger import WORST_FIRST, Verdict
from planner.monitor.memory import WatchMemory, offline_sites
from planner.monitor.monitor import Monitor
from planner.monitor.mutes import Mute
from planner.monitor.roster import Limit, Roster
from sitecheck.core.rules import RANGE_LABEL
from sitecheck.core.status import MAX_LISTED
from sitecheck.protocol.messages import NO_REVISION, Report

SiteState = Literal["ok", "violation", "unknown"]
_ALARMS = "violated", "at_risk"
_RANKS = {verdict: rank for rank, verdict in enumerate(WORST_FIRST)}
_URGENCY = {"violation": 0, "unknown": 1, "ok": 2}


class _Remark(NamedTuple):
    text: str
    matters: bool
    label: str = ""


class SiteView(NamedTuple):
    """One site. `state` is its own word, and `label` is that state as a person should read it.

    `contact_age` is in seconds. It rests on the site's own clock until the site has reported to this monitor.
    A site over its share is normal, and `needs_attention` only if that constraint is at risk or violated.
    """

    site: str
    state: SiteState
    label: str
    needs_attention: bool
    detail: str = ""
    revision: int | None = None
    committed: bool = False
    contact_age: float | None = None
    assumed: bool = False

    @property
    def rank(self) -> int:
        """For sorting. Sites that are fine rank alike, so that rows do not jump as they cross their shares."""
        return _URGENCY[self.state] if self.needs_attention else len(_URGENCY)

    def to_json(self) -> dict[str, Any]:
        """Its entry in `status --json`."""
        keys = "state", "revision", "committed", "contact_age", "detail", "needs_attention"
        return {key: getattr(self, key) for key in keys}


@dataclass(frozen=True)
class FleetView:
    """The constraints, worst first, and the sites, those that need attention first."""

    fleet: str
    online: bool
    revision: int
    complete: bool  # the whole roster is known
    constraints: list[Change]
    sites: list[SiteView]
    limits: Mapping[str, Limit] = field(default_factory=dict)  # by constraint
    assumed: list[str] = field(default_factory=list)  # the sites that count as anywhere in their ranges
    mutes: list[Mute] = field(default_factory=list)
    offline: tuple[str, ...] = ()  # those of `assumed` that only stand at a `when_offline` value

    @cached_property
    def verdict(self) -> Verdict:
        """The worst verdict."""
        return worst((change.verdict for change in self.constraints), self.complete)

    @cached_property
    def incident(self) -> Incident | None:
        """What the broken learned constraints have in common, if there are any."""
        return incident_of(self.constraints)

    def to_json(self) -> dict[str, Any]:
        """What `status --json` prints. `assumed`, `mutes` and `incident` appear only when they apply."""
        skip = "constraint", "previous"
        document: dict[str, Any] = {
            "fleet": self.fleet,
            "verdict": self.verdict,
            "revision": self.revision,
            "constraints": {
                c.constraint: {k: v for k, v in c.to_json().items() if k not in skip}
                for c in self.constraints
            },
            "sites": {site.site: site.to_json() for site in self.sites},
        }
        if self.assumed:
            document["assumed"] = self.assumed
        if self.mutes:
            document["mutes"] = [mute.to_json() for mute in self.mutes]
        if self.incident is not None:
            document["incident"] = {
                "sensors": self.incident.sensors,
                "constraints": self.incident.constraints,
            }
        return document


def incident_of(changes: Iterable[Change]) -> Incident | None:
    """The incident formed by the learned constraints that are at risk or violated."""
    alarms = [change for change in changes if change.verdict in _ALARMS and change.learned]
    at_risk = sum(change.verdict == "at_risk" for change in alarms)
    return find_incident({change.constraint: change.sensors for change in alarms}, at_risk=at_risk)


def worst(verdicts: Iterable[Verdict], complete: bool) -> Verdict:
    """A fleet's verdict. With part of the roster missing, some constraint may be missing too."""
    found = {*verdicts, "ok" if complete else "unknown"}
    return next(verdict for verdict in WORST_FIRST if verdict in found)


def why_blind(online: bool, roster: Roster) -> str:
    """Why a monitor cannot see its whole fleet, or nothing if it can."""
    if not online:
        return "the monitor is not connected to the broker"
    if roster.complete:
        return ""
    return (
        "the monitor knows only part of the plan" if roster.sites else "the broker has no plan for this fleet"
    )


def view(monitor: Monitor, now: float, wall: float, memory: WatchMemory | None = None) -> FleetView:
    """Look at every constraint and site. It costs the whole fleet, so do not call it for each report."""
    planned = dict.fromkeys(monitor.ledger.roster.sites)
    memory = memory or WatchMemory(monitor.fleet, now, wall)
    constraints = [memory.annotate(monitor, monitor.describe(t)) for t in monitor.ledger.tallies.values()]
    constraints.sort(key=worst_first)
    sites = culprits(constraints) | planned | monitor.presences
    rows = (site_view(monitor, site, now, wall, planned=site in planned) for site in sites)
    return assemble(monitor, memory, constraints, sorted(filter(None, rows), key=lambda site: site.rank))


def worst_first(change: Change) -> tuple[int, int]:
    """Sorts constraints by their verdicts, and then puts those that span the most sites first."""
    return _RANKS[change.verdict], -change.size


def culprits(constraints: Iterable[Change]) -> dict[str, None]:
    """The sites that are furthest outside their shares of the constraints in alarm, in order. They are listed first."""
    return {
        each.site: None for change in constraints if change.verdict in _ALARMS for each in change.contributors
    }


def assemble(
    monitor: Monitor, memory: WatchMemory, constraints: list[Change], sites: list[SiteView]
) -> FleetView:
    """A view with these rows, which are already sorted."""
    roster = monitor.ledger.roster
    return FleetView(
        fleet=monitor.fleet,
        online=monitor.online,
        revision=roster.revision.number,
        complete=roster.complete,
        constraints=constraints,
        sites=sites,
        limits=roster.constraints,
        assumed=sorted(monitor.assumed),
        offline=offline_sites(monitor, monitor.assumed, memory.now),
        mutes=sorted(memory.mutes.running.values(), key=lambda mute: mute.target),
    )


def site_view(monitor: Monitor, site: str, now: float, wall: float, *, planned: bool) -> SiteView | None:
    """One site's row. A site that is not `planned` has one only while it is running."""
    presence = monitor.presences.get(site)
    if not planned and (presence is None or (report := presence.believed(now)) is None or report.retired):
        return None
    last = None if presence is None else presence.latest
    state, label, remarks = _condition(monitor, site, now, planned)
    offline = bool(offline_sites(monitor, [site], now))
    if assumed := site in monitor.assumed:
        label = "assumed" if state == "unknown" else label
        how = "at its when_offline value" if offline else "within range"
        remarks.append(_Remark(f"assumed {how}", matters=not offline))
    age = None
    if presence is not None and last is not None:
        age = round(max(wall - last.at, 0) if presence.heard_at is None else now - presence.heard_at, 1)
    return SiteView(
        site=site,
        state=state,
        label=label,
        needs_attention=(state == "unknown" and not offline) or any(remark.matters for remark in remarks),
        detail="; ".join(remark.text for remark in remarks),
        revision=None if last is None or last.revision == NO_REVISION else last.revision.number,
        committed=last is not None and last.committed,
        contact_age=age,
        assumed=assumed,
    )


def _condition(
    monitor: Monitor, site: str, now: float, planned: bool
) -> tuple[SiteState, str, list[_Remark]]:
    """A site's state, its label, and what there is to say of it."""
    if (report := monitor.trusted(site, now)) is None:
        return "unknown", "unknown", [_Remark(monitor.why_untrusted(site, now), matters=True)]
    broken = list(_broken_rules(monitor, report)) if report.broken else []
    label, remarks = (
        broken[0].label if broken else report.state,
        [*broken, *_other_remarks(monitor, report, planned)],
    )
    absent = any(site in tally.absent for tally, _ in monitor.ledger.memberships(site))
    if absent and (why := monitor.why_untrusted(site, now)):
        label = "unknown" if report.state == "ok" else label
        remarks.insert(0, _Remark(why, matters=True))
    return report.state, label, remarks


def _broken_rules(monitor: Monitor, report: Report) -> Iterator[_Remark]:
    """What the site's broken local rules mean, most serious first."""
    limits = monitor.ledger.roster.constraints
    sensors, own, shares = [], [], dict[str, list[str]]()
    for name in report.broken:
        if (limit := limits.get(name)) is None and name.startswith(RANGE_LABEL):
            sensors.append(name.removeprefix(RANGE_LABEL))
        elif limit is not None and limit.size == 1 and monitor.verdicts.get(name) in _ALARMS:
            own.append(name)
        else:
            side = (
                "outside" if limit is None else side_of_share(limit.low is not None, limit.high is not None)
            )
            shares.setdefault(side, []).append(name)
    if sensors:
        yield _Remark(f"reading out of range: {join_truncated(sensors)}", matters=True, label="out of range")
    if own:
        yield _Remark(f"breaks {join_truncated(own, 3)}", matters=True, label="violation")
    unlisted = len(report.broken) >= MAX_LISTED and any(  # the rule that matters may have been left out
        tally.verdict in _ALARMS for tally, _ in monitor.ledger.memberships(report.site)
    )
    for side, names in shares.items():
        matters = unlisted or any(monitor.verdicts.get(name) in _ALARMS for name in names)
        yield _Remark(f"{side} its share of {join_truncated(names, 3)}", matters, label=f"{side} its share")


def _other_remarks(monitor: Monitor, report: Report, planned: bool) -> Iterator[_Remark]:
    if report.unknown:
        yield _Remark(format_unreadable(report.unknown), matters=True)
    if not planned:
        yield _Remark("not in the plan", matters=True)
    if report.revision == NO_REVISION:
        yield _Remark("has no plan", matters=True)
    elif planned and (report.revision != monitor.ledger.roster.revision or not report.committed):
        yield _Remark("rollout not finished", matters=True)
    if (refusal := report.refused) is not None:
        yield _Remark(f"refused revision {refusal.revision.number}: {refusal.reason}", matters=True)
    if report.bad_lines:
        yield _Remark(f"{pluralize(report.bad_lines, 'bad line')} of input since it started", matters=False)
