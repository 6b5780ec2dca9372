"""Bytes on the link: MQTT packets in both directions, plus TCP/IP headers.

Reports and asks do not depend on the heartbeat or the keepalive. Heartbeats and pings depend only on the
silences between a site's reports, so one simulation prices every setting of the two.
"""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planner.monitor.presence import loss_timeout
from planner.solve.system import Floats
from sitecheck.protocol.node import heartbeat_range

HEADER_BYTES = 80  # IPv4 and TCP, for one segment each way
PING_BYTES = HEADER_BYTES + 4  # PINGREQ and PINGRESP
_ACKNOWLEDGEMENT_BYTES = 2 + 4  # QoS 1 adds a packet id to the PUBLISH, and a PUBACK
_ALIAS_BYTES = 3
_KEEPALIVES_TO_NOTICE = 1.5  # MQTT has the broker send the will then


def publish_bytes(topic: str, payloads: ArrayLike, *, qos: int, mqtt5: bool, aliased: bool) -> Floats:
    """The cost of one PUBLISH for each payload size. `aliased` sends an MQTT 5 topic alias for the topic."""
    body = np.asarray(payloads, float) + 2 + (_ALIAS_BYTES if aliased else len(topic.encode()))
    if mqtt5:
        body += 1  # the length of the properties
    length_field = 1 + np.searchsorted([2**7, 2**14, 2**21], body + 2 * qos, side="right")
    return np.asarray(HEADER_BYTES + 1 + length_field + body + qos * _ACKNOWLEDGEMENT_BYTES)


class Timers(NamedTuple):
    """The seconds between a quiet site's heartbeats, and between its pings if the plan sets that."""

    heartbeat: float
    keepalive: int | None

    @property
    def period(self) -> float:
        """The seconds between the signs of life that show that a site is not lost."""
        return self.keepalive or self.heartbeat

    @property
    def loss_noticed(self) -> float:
        """The seconds for which a lost site can go unnoticed."""
        return _KEEPALIVES_TO_NOTICE * self.keepalive if self.keepalive else self.drop_noticed

    @property
    def drop_noticed(self) -> float:
        """The same for a message that the broker drops, which only the next heartbeat shows."""
        return loss_timeout(self.heartbeat)

    @property
    def intervals(self) -> Floats:
        """An even sample of a node's intervals between heartbeats, which have jitter."""
        return np.linspace(*heartbeat_range(*self), 100)

    def heartbeats(self, silences: Floats) -> Floats:
        """How many heartbeats to expect of a node in each silence.

        The k-th is taken to be uniform around k mean intervals, with the variance of k intervals. So a silence
        of just one interval has half a heartbeat.
        """
        intervals = self.intervals
        periods, spread = silences / intervals.mean(), np.ptp(intervals) / intervals.mean()
        nearest = np.maximum(np.round(periods), 1)
        return np.asarray(nearest - 1 + np.clip(0.5 + (periods - nearest) / spread / np.sqrt(nearest), 0, 1))


class Cost(NamedTuple):
    """Bytes on the link, by cause."""

    reports: float
    asks: float
    heartbeats: float
    pings: float

    @property
    def total(self) -> float:
        """All of them."""
        return sum(self)


class SiteTraffic(NamedTuple):
    """One site's bytes of reports and of asks, and the silences after its reports.

    `silences` are in seconds. Each occurred `repeats` times, and one heartbeat in it costs `heartbeat_bytes`.
    """

    report_bytes: float
    ask_bytes: float
    silences: Floats
    repeats: Floats
    heartbeat_bytes: Floats


class Traffic:
    """Every site's traffic under one scheme.

    Nodes send heartbeats, and ping after `keepalive` seconds unless the timers have their own. If `keepalive`
    is None the scheme is a baseline, whose only sign of life is a ping.
    """

    def __init__(self, sites: Mapping[str, SiteTraffic], keepalive: float | None = None) -> None:
        self._names, self._keepalive = list(sites), keepalive
        reports, asks, silences, repeats, heartbeat_bytes = zip(*sites.values(), strict=True)
        self._reports, self._asks = np.array(reports, float), np.array(asks, float)
        self._silences, self._repeats = np.concatenate(silences), np.concatenate(repeats)
        self._heartbeat_bytes = np.concatenate(heartbeat_bytes)
        self._site_of = np.repeat(np.arange(len(sites)), [len(lengths) for lengths in silences])

    def plus(self, report_bytes: ArrayLike) -> "Traffic":
        """The same, with so many more bytes for each site."""
        more = copy(self)
        more._reports = self._reports + np.asarray(report_bytes)
        return more

    def cost(self, timers: Timers) -> Cost:
        """The whole fleet's bytes."""
        return Cost(*self._bytes(timers).sum(axis=1).tolist())

    def total_by_site(self, timers: Timers) -> dict[str, float]:
        """Each site's total bytes."""
        return dict(zip(self._names, self._bytes(timers).sum(axis=0).tolist(), strict=True))

    def _bytes(self, timers: Timers) -> Floats:
        """Causes by sites."""
        if self._keepalive is None:
            signs = _timeouts(self._silences, timers.period)
            beats, pings = (0 * signs, signs) if timers.keepalive else (signs, 0 * signs)
        else:
            keepalive, intervals = timers.keepalive or self._keepalive, timers.intervals
            beats = timers.heartbeats(self._silences)
            rest = self._silences - beats * intervals.mean()
            pings = beats * _timeouts(intervals, keepalive).mean() + _timeouts(rest, keepalive)
        idle = [
            np.bincount(self._site_of, self._repeats * sizes, len(self._names))
            for sizes in (beats * self._heartbeat_bytes, pings * PING_BYTES)
        ]
        return np.array([self._reports, self._asks, *idle])


def _timeouts(silences: Floats, period: float) -> Floats:
    """How often a repeating timer runs out within each silence. A message that comes just on time wins."""
    return np.asarray(np.maximum(np.ceil(silences / period - 1e-9) - 1, 0))
