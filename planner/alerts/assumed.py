"""An alert for each site that is assumed within its range, so that `ok` never hides a dead node. No I/O or clock.

The monitor assumes nothing while it has no broker, or of a site that has had no time to report. So neither a start
nor an outage of the broker calls a site lost. A site's alert ends only when it reports with every sensor readable,
or leaves the plan. A sensor at its `when_offline` value raises none: an inverter is meant to be off at night.
"""

from collections.abc import Iterable

from planner.alerts.notification import Notification, Subject
from planner.monitor.debounce import Condition, Severity, SubjectDebouncer
from planner.monitor.events import format_sites, format_unreadable, stamp
from planner.monitor.memory import WatchMemory, offline_sites
from planner.monitor.monitor import Monitor
from planner.monitor.roster import Roster

SITES_PER_TICK = 1000  # a few milliseconds of each tick's 100


class AssumedAlerts:
    """`hold` is `--for`, in seconds. `sites` are those whose alerts an earlier run left open.

    `undecided` holds the sites that are not known to be fine. Each that could be assumed starts there.
    """

    def __init__(self, hold: float, sites: Iterable[str], memory: WatchMemory) -> None:
        self._debouncer, self._memory = SubjectDebouncer[str](hold), memory
        self._earlier = set(sites)
        self.undecided = set(self._earlier)
        self.count = 0  # of the undecided sites, when this round began
        self._round: list[str] = []  # the undecided sites still to be checked in this round
        self._roster: Roster | None = None
        self._planned: set[str] = set()

    def tick(self, monitor: Monitor, now: float) -> list[Notification]:
        """What to notify. It checks up to `SITES_PER_TICK` undecided sites, in turn."""
        roster = monitor.ledger.roster
        if not (monitor.online and roster.complete):
            return []
        if roster is not self._roster:
            assumable = (site for limit in roster.constraints.values() for site in limit.assumable)
            self.undecided.update(site for site in assumable if site not in self._planned)
            self._roster, self._planned = roster, set(roster.sites)
        if not self._round:
            self.undecided.update(monitor.assumed)
            self._round = list(self.undecided)
            self.count = len(self._round)
        sites = sorted(self._round[-SITES_PER_TICK:])
        del self._round[-SITES_PER_TICK:]
        due = []
        for site in sites:
            severity, before = self._severity(monitor, site, now), self._debouncer.latest(site)
            if before is None and site not in self._earlier:
                before = Severity.FINE  # so that most sites never reach the debouncer
            if severity is not None and severity != before:
                due += self._debouncer.update(site, severity, now)
            if severity == Severity.FINE:
                self.undecided.discard(site)
        return [self._notification(monitor, condition, now) for condition in due + self._debouncer.tick(now)]

    def _severity(self, monitor: Monitor, site: str, now: float) -> Severity | None:
        """None for a site that is no longer assumed, but has not recovered either."""
        if site in monitor.assumed and not offline_sites(monitor, [site], now):
            return Severity.UNSEEN if monitor.assumed[site] else Severity.DOUBTFUL
        if site not in self._planned:
            return Severity.FINE
        report = monitor.trusted(site, now)
        return None if report is None or report.unknown or report.faulty else Severity.FINE

    def _notification(self, monitor: Monitor, condition: Condition[str], now: float) -> Notification:
        site, problem = condition.subject, condition.severity != Severity.FINE
        if not problem:
            event = "site_recovered"
            text = (
                "is back, with every sensor readable" if site in self._planned else "is no longer in the plan"
            )
        elif condition.severity == Severity.UNSEEN:
            event, text = "site_lost", "is not reporting, and is assumed within range"
        else:
            event, text = "sensor_lost", "is partly assumed within range"
            if (report := monitor.trusted(site, now)) is not None and report.unknown:
                text = f"has {format_unreadable(report.unknown)}, which is assumed within range"
        since = stamp(self._memory.wall_at(condition.since))
        body = {"event": event, "site": site, "since": since, "text": f"{format_sites([site])} {text}"}
        return Notification(Subject.of("site", site), body, problem)
