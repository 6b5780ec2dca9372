"""What one site sends and receives in a simulation, as really encoded.

The node is connected, and has sent its first full report, before the first row. That is paid once for a
connection, so it is no part of a rate.
"""

from array import array
from collections.abc import Mapping

import numpy as np

from broker.client.negotiation import MAX_KEEPALIVE
from broker.common.topics import Topics
from planner.plan.model import Plan
from planner.simulate.traffic import SiteTraffic, Timers, Traffic, publish_bytes
from planner.solve.system import Floats
from sitecheck.core.documents import nullable
from sitecheck.core.parts import parts_of
from sitecheck.core.status import MAX_LISTED, Status
from sitecheck.protocol.compact import Encoder, Update
from sitecheck.protocol.messages import VERSION, PartTable, Report, Revision

JSON_KEEPALIVE = 15.0  # seconds: the default of `sitecheck run --keepalive`
_MAX_SHAPES = 1000  # of JSON report, whose sizes one site remembers; this bounds the memory

# Only the lengths of these matter
_BOOT, _DIGEST = "0" * 12, "0" * 16
_REVISION = Revision(1, _DIGEST)


class Wire:
    """One site's messages. Sizes are those of payloads; `plan_traffic` adds what the link costs."""

    def __init__(self, fleet: Plan, site: str) -> None:
        plan, compact = fleet.sites[site], fleet.compact
        self.site, self._timers = site, Timers(fleet.heartbeat, fleet.keepalive)
        self.rows = array("i")  # the row of each report
        self.report_sizes, self.ask_sizes = array("i"), array("i")
        self.heartbeat_sizes = array("i")  # of the heartbeats that follow each report
        self._times = array("d")
        self._end = 0.0
        self._shares, self._has_blocks = plan.shares, plan.has_blocks
        self._assumes = any(settings.assume_range for settings in plan.sensors.values())
        self._table = PartTable.of(_BOOT, parts_of(plan.rules, plan.windows), [plan]) if compact else None
        self._encoder = Encoder()
        self._json_sizes: dict[object, int] = {}
        self._episodes, self._seq = 0, 1
        self._status = Status("unknown", {}, unknown=(*plan.columns, *plan.windows)[:MAX_LISTED])
        if compact:
            self._encoder.encode(self._current_report(0.0))

    @property
    def asks(self) -> int:
        """How many asks the monitor sent."""
        return len(self.ask_sizes)

    @property
    def messages(self) -> int:
        """How many reports and asks there were."""
        return len(self.rows) + self.asks

    @property
    def bytes(self) -> int:
        """The payload bytes of the reports and asks."""
        return sum(self.report_sizes) + sum(self.ask_sizes)

    @property
    def silences(self) -> Floats:
        """The seconds from each report to the next, or to the end."""
        return np.diff(self._times, append=self._end)

    @property
    def heartbeats(self) -> int:
        """How many heartbeats to expect."""
        return round(float(self._beats.sum()))

    @property
    def heartbeat_bytes(self) -> int:
        """The payload bytes of the heartbeats."""
        return round(float(self._beats @ np.asarray(self.heartbeat_sizes)))

    @property
    def _beats(self) -> Floats:
        return self._timers.heartbeats(self.silences)

    def report(self, status: Status, row: int, now: float) -> None:
        """Count the report that a node would make of a status."""
        self.idle_until(now)
        was, self._status = self._status, status
        self._seq += 1 + self._beats_since_report()
        if status.state == "violation" and was.state != "violation":
            self._episodes += 1
        if self._assumes and status.faulty.keys() != was.faulty.keys():
            self._encoder.restart()  # as the node does, to have a disproved range retained
        size = (
            self._json_size(now)
            if self._table is None
            else len(self._encoder.encode(self._current_report(now)))
        )
        self.rows.append(row)
        self._times.append(now)
        self.report_sizes.append(size)
        self.heartbeat_sizes.append(size)

    def ask(self, payload_size: int) -> None:
        """Count an ask from the monitor."""
        self.ask_sizes.append(payload_size)

    def idle_until(self, now: float) -> None:
        """Let the silence after the last report last until `now`."""
        self._end = now
        sent = self._encoder.sent
        if self._times and sent is not None and sent.table is not None:
            # A compact heartbeat grows with its sequence number, so the middle one stands for all.
            seq = sent.seq + 1 + self._beats_since_report() // 2
            beat = Update(sent.table.tag, seq, sent.base, sent.state, at=now if sent.table.timed else None)
            self.heartbeat_sizes[-1] = len(beat.encode())

    def _json_size(self, now: float) -> int:
        """Encoding is slow, so a report that differs from an earlier one only in its numbers is not encoded."""
        status, clock = self._status, self._clock(now)
        if status.assumed or status.faulty or len(self._json_sizes) > _MAX_SHAPES:
            return len(self._current_report(now).encode())
        digits = len(f"{self._seq}{self._episodes}{clock}")
        for low, high in status.promises.values():
            digits += len(f"{nullable(low)}{nullable(high)}")  # None is as long as null
        # A report leaves out the keys that are zero.
        shape = (
            status.state,
            status.broken,
            status.unknown,
            len(status.promises),
            not self._episodes,
            not clock,
        )
        if shape not in self._json_sizes:
            self._json_sizes[shape] = len(self._current_report(now).encode()) - digits
        return self._json_sizes[shape] + digits

    def _clock(self, now: float) -> float:
        return round(now, 3) if self._has_blocks else round(now)

    def _beats_since_report(self) -> int:
        return int((self._end - self._times[-1]) / self._timers.heartbeat) if self._times else 0

    def _current_report(self, now: float) -> Report:
        status = self._status
        return Report(
            version=VERSION,
            site=self.site,
            boot=_BOOT,
            link=1,
            seq=self._seq,
            state=status.state,
            promises=status.promises,
            revision=_REVISION,
            digest=_DIGEST,
            committed=True,
            shares=self._shares,
            heartbeat=self._timers.heartbeat,
            episodes=self._episodes,
            at=self._clock(now),
            host=self.site,
            broken=status.broken,
            unknown=status.unknown,
            assumed=status.assumed,
            faulty=status.faulty,
            table=self._table,
        )


def plan_traffic(plan: Plan, wires: Mapping[str, Wire], *, aliases: bool) -> Traffic:
    """The plan's bytes on the link. With `aliases`, nodes speak MQTT 5 and alias the report topic."""
    topics, sites = Topics(plan.name), {}
    for name, wire in wires.items():
        reports, heartbeats = (
            publish_bytes(topics.site(name, "report"), payloads, qos=1, mqtt5=aliases, aliased=aliases)
            for payloads in (wire.report_sizes, wire.heartbeat_sizes)
        )
        asks = publish_bytes(topics.site(name, "ask"), wire.ask_sizes, qos=0, mqtt5=aliases, aliased=False)
        sites[name] = SiteTraffic(reports.sum(), asks.sum(), wire.silences, np.ones(len(reports)), heartbeats)
    return Traffic(sites, MAX_KEEPALIVE if plan.compact else JSON_KEEPALIVE)  # the first outlasts a heartbeat
