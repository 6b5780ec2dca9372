"""Why a constraint has its verdict: the sites that give no bound, and those that are outside their shares."""

from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING

from planner.monitor.events import MAX_NAMED, Change, Contributor
from planner.monitor.evidence import out_of_range
from planner.monitor.ledger import ConstraintSum, Verdict

if TYPE_CHECKING:
    from planner.monitor.monitor import Monitor


def describe(monitor: "Monitor", tally: ConstraintSum, previous: Verdict | None, now: float) -> Change:
    """A constraint as it stands. The cost does not grow with its number of sites."""
    verdict, limit, ranked = tally.verdict, tally.limit, tally.outside_share
    furthest = [] if verdict == "ok" else ranked.first(MAX_NAMED)
    absent, assumed = tuple(islice(tally.absent, MAX_NAMED)), tuple(islice(tally.assumed, MAX_NAMED))
    unreadable = {site: _unreadable(monitor, site, now) for site in (*absent, *assumed)}
    whys = ((site, _why_absent(monitor, site, tally, now, unreadable[site])) for site in absent)
    return Change(
        constraint=tally.name,
        verdict=verdict,
        previous=previous,
        known=tally.known,
        limits=limit.bounds,
        sites=absent or assumed if verdict == "unknown" else tuple(furthest),
        assumed=assumed,
        unreadable=tuple((site, sensor) for site, sensors in unreadable.items() for sensor in sensors),
        sensors=limit.sensors,
        untrusted=tuple((site, why) for site, why in whys if why),
        size=limit.size,
        absent_count=len(tally.absent),
        assumed_count=len(tally.assumed),
        contributors=tuple(contributions(tally, furthest)),
        over_count=0 if verdict == "ok" else len(ranked),
        unit=limit.unit,
    )


def contributions(tally: ConstraintSum, sites: Iterable[str]) -> list[Contributor]:
    """Some sites' promises, beside their shares."""
    members = tally.limit.members
    return [Contributor(site, tally.promises[site].interval, tally.share_of(members[site])) for site in sites]


def why_untrusted(monitor: "Monitor", site: str, now: float) -> str:
    """Why some or all of a site's promises do not count, to follow its name. Empty if they all count."""
    record = monitor.presences.get(site)
    if record is not None and monitor.trusted(site, now) is not None:
        objections = (monitor.objection(site, tally) for tally, _ in record.memberships)
        return next(filter(None, objections), "")
    if record is not None and (duplicates := record.duplicates(now)):
        return f"is used by two nodes: {' and '.join(duplicates)}"
    if record is not None and (report := record.believed(now)) is not None:
        if report.revision > monitor.ledger.roster.revision:
            return "runs a newer plan than the monitor knows"
        return "keeps being dropped by the broker. Do two nodes use this name?"
    if not monitor.online:
        return "cannot be heard, because the monitor has no broker"
    if record is not None and record.is_alive(now):
        if record.is_behind(now):
            return "sent an update that was lost. Waiting for its full report"
        if record.has_rivals(now):
            return "has restarted, or has a second node. Waiting for a roll call to show which"
    if site in monitor.attendance.awaited:
        return "has not reported yet"
    return "has never reported" if record is None or record.latest is None else "is not reporting"


def _unreadable(monitor: "Monitor", site: str, now: float) -> tuple[str, ...]:
    report = monitor.trusted(site, now)
    return () if report is None else (*out_of_range(report), *report.unknown)


def _why_absent(
    monitor: "Monitor", site: str, tally: ConstraintSum, now: float, unreadable: tuple[str, ...]
) -> str:
    """Why a site gives no bound for a constraint. Empty if its unreadable sensors explain it."""
    if monitor.trusted(site, now) is None:
        return why_untrusted(monitor, site, now)
    if objection := monitor.objection(site, tally):
        return objection
    if tally.holding and not unreadable:
        return "counts again when the changeover to the next block ends"
    return "" if unreadable else "is reporting, but not yet on this plan"
