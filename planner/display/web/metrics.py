"""`/metrics`. Counts cover the whole fleet; only the worst constraints and sites get series of their own."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from planner.alerts.delivery import Health
from planner.monitor.ledger import WORST_FIRST
from planner.monitor.view import FleetView, SiteState

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_CONSTRAINTS, MAX_SITES = 1000, 100  # about 10,000 series, which a small Prometheus takes from one target
Rows = Iterable[tuple[*tuple[str, ...], float]]


def metrics(fleet: FleetView, receivers: Sequence[Health], *, log_failing: bool = False) -> bytes:
    """Prometheus's text format."""
    return generate_latest(_Metrics(fleet, receivers, log_failing))


@dataclass
class _Metrics(Collector):
    fleet: FleetView
    receivers: Sequence[Health]
    log_failing: bool

    def collect(self) -> Iterator[Metric]:
        yield from self._of_fleet()
        yield from self._of_constraints()
        yield from self._of_sites()
        yield from self._of_incident()
        yield from self._of_receivers()

    def _family(self, name: str, text: str, labels: str, rows: Rows) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"sitebounds_{name}", text, labels=["fleet", *labels.split()])
        for row in rows:
            family.add_metric([self.fleet.fleet, *row[:-1]], row[-1])
        return family

    def _of_fleet(self) -> Iterator[Metric]:
        fleet = self.fleet
        yield self._family(
            "ok", "1 only while every constraint is known to hold.", "", [(fleet.verdict == "ok",)]
        )
        yield self._family(
            "broker_connected", "1 while the monitor is connected to its broker.", "", [(fleet.online,)]
        )
        yield self._family("plan_known", "1 while the monitor knows a whole plan.", "", [(fleet.complete,)])
        yield self._family("plan_revision", "The revision of the plan in use.", "", [(fleet.revision,)])
        yield self._family("log_failing", "1 while the log cannot be written.", "", [(self.log_failing,)])
        yield self._family(
            "mute_end_timestamp_seconds",
            f"When each of the first {MAX_SITES} mutes ends.",
            "scope constraint site",
            (
                (scope, name if scope == "constraint" else "", name if scope == "site" else "", until)
                for (scope, name), until in ((mute.target, mute.until) for mute in fleet.mutes[:MAX_SITES])
            ),
        )

    def _of_constraints(self) -> Iterator[Metric]:
        counts = Counter(change.verdict for change in self.fleet.constraints)
        shown = self.fleet.constraints[:MAX_CONSTRAINTS]
        yield self._family(
            "constraints", "Constraints with each verdict.", "verdict", ((v, counts[v]) for v in WORST_FIRST)
        )
        yield self._family(
            "constraint_verdict",
            f"1 for the verdict of each of the worst {MAX_CONSTRAINTS} constraints, and 0 for the others.",
            "constraint verdict",
            ((c.constraint, verdict, c.verdict == verdict) for c in shown for verdict in WORST_FIRST),
        )
        yield self._family(
            "constraint_since_timestamp_seconds",
            "When the constraint's verdict began.",
            "constraint",
            ((c.constraint, c.since) for c in shown if c.since is not None),
        )
        yield self._family(
            "constraint_muted",
            "1 while a mute covers the constraint's verdict.",
            "constraint",
            ((c.constraint, 1) for c in shown if c.muted_until is not None),
        )
        for name, text, intervals in (
            ("known", "The interval in which the sum must lie.", [c.known for c in shown]),
            ("limit", "The constraint's limit.", [c.limits for c in shown]),
        ):
            ends = (
                (change.constraint, bound, end)
                for change, interval in zip(shown, intervals, strict=True)
                for bound, end in zip(("min", "max"), interval, strict=True)
                if math.isfinite(end)
            )
            yield self._family(
                f"constraint_{name}", f"{text} An open end is absent.", "constraint bound", ends
            )

    def _of_sites(self) -> Iterator[Metric]:
        counts = Counter(site.state for site in self.fleet.sites)
        yield self._family(
            "sites", "Sites in each state.", "state", ((s, counts[s]) for s in get_args(SiteState))
        )
        yield self._family(
            "site_attention",
            f"1 for each of the first {MAX_SITES} sites that need attention.",
            "site state",
            ((site.site, site.state, 1) for site in self.fleet.sites[:MAX_SITES] if site.needs_attention),
        )
        if assumed := self.fleet.assumed:
            yield self._family("sites_assumed", "Sites whose values are assumed.", "", [(len(assumed),)])
            yield self._family(
                "site_assumed",
                f"1 for each of the first {MAX_SITES} sites whose values are assumed.",
                "site",
                ((site, 1) for site in assumed[:MAX_SITES]),
            )

    def _of_incident(self) -> Iterator[Metric]:
        if (incident := self.fleet.incident) is not None:
            broken = [(len(incident.constraints),)]
            yield self._family("incident_constraints", "Learned constraints that are broken.", "", broken)
            text = "How many of the broken learned constraints involve each suspect sensor."
            yield self._family("incident_sensor", text, "sensor", incident.suspects)

    def _of_receivers(self) -> Iterator[Metric]:
        for name, text, key in (
            ("notifications_sent_total", "Notifications that the receiver accepted.", "sent"),
            ("notifications_dropped_total", "Notifications that overflowed, or were refused.", "dropped"),
            ("notifications_waiting", "Notifications not yet delivered.", "waiting"),
            ("receiver_failures_total", "Failed delivery attempts.", "failures"),
        ):
            yield self._family(
                name, text, "receiver", ((r.receiver, getattr(r, key)) for r in self.receivers)
            )
        failing = ((r.receiver, bool(r.fault)) for r in self.receivers)
        yield self._family(
            "receiver_failing", "1 from a failed attempt until one works.", "receiver", failing
        )
