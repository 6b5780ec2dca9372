"""The schemes that a plan is compared with, priced on the same rows.

The baselines get the cheapest form that MQTT allows: QoS 0, the topic `FLEET/SITE`, numbers as plain text
with commas between them, and a ping as the heartbeat.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.history.load import History
from planner.plan.model import Plan
from planner.simulate.costs import Comparison, Scheme
from planner.simulate.deadband import best_deadband
from planner.simulate.score import Trial
from planner.simulate.traffic import PING_BYTES, SiteTraffic, Traffic, publish_bytes
from planner.simulate.wire import plan_traffic
from planner.solve.system import Floats
from sitecheck.core.documents import dump

DEADBAND_FALSE_ALARMS = 0.02  # of the rows: a fit's usual target, which it gets even if the plan raised fewer
_SAMPLED_READINGS = 100  # of each sensor, for the mean length of its numbers


@dataclass(frozen=True)
class Baseline:
    """A scheme's messages, their payload bytes where its format is settled, and its false-alarm rows."""

    messages: int
    bytes: int | None
    false_alarms: int


class SendTimes(NamedTuple):
    """When a site sends: each distinct silence after a message, in seconds, and how often it occurs."""

    silences: Floats
    repeats: Floats

    @classmethod
    def of(cls, times: Floats, sending: NDArray[np.bool_]) -> "SendTimes":
        """From the rows on which the site sends. A site that has no reading still sends once."""
        sent = times[sending] if sending.any() else times[:1]
        silences, repeats = np.unique(np.diff(sent, append=times[-1]), return_counts=True)
        return cls(silences, repeats.astype(float))

    @property
    def messages(self) -> int:
        """How many messages it sends."""
        return int(self.repeats.sum())

    @property
    def median(self) -> float:
        """The median silence."""
        return float(self.silences[np.searchsorted(np.cumsum(self.repeats), self.messages / 2, "right")])


@dataclass(frozen=True)
class Streaming:
    """Each site sends one message at every row where it has a reading.

    A message's mean payload is `bare_sizes` as numbers alone, and `json_sizes` as `{"sensor":value}`.
    """

    schedules: dict[str, SendTimes]
    bare_sizes: dict[str, float]
    json_sizes: dict[str, float]

    @classmethod
    def of(cls, plan: Plan, history: History) -> "Streaming":
        """Count the messages, and estimate their mean size from a sample of each sensor's readings."""
        places = {name: place for place, name in enumerate(history.sensors)}
        counts = history.given.sum(axis=0).tolist()
        schedules, bare_sizes, json_sizes = {}, {}, {}
        for name, site in plan.sites.items():
            columns = [places[sensor] for sensor in site.columns if sensor in places]
            schedules[name] = SendTimes.of(history.times, np.asarray(history.given[:, columns].any(axis=1)))
            numbers = sum(counts[at] * (_mean_digits(history, at) + len(",")) for at in columns)
            keys = sum(counts[at] * len(f"{dump(history.sensors[at])}:".encode()) for at in columns)
            bare_sizes[name] = max(numbers / schedules[name].messages - 1, 0)
            json_sizes[name] = 1 + (keys + numbers) / schedules[name].messages
        return cls(schedules, bare_sizes, json_sizes)

    @property
    def messages_by_site(self) -> dict[str, int]:
        """How many messages each site sends."""
        return {name: schedule.messages for name, schedule in self.schedules.items()}

    @property
    def step(self) -> float:
        """The usual seconds between the messages of the slowest site that has readings to send."""
        return max((each.median for each in self.schedules.values() if each.messages > 1), default=math.inf)

    @property
    def cost(self) -> Baseline:
        """The whole fleet's messages and JSON payloads."""
        return self.priced(self.messages_by_site, 0)

    def priced(self, messages_by_site: dict[str, int], false_alarms: int) -> Baseline:
        """The JSON payloads of only so many of these messages."""
        size = sum(count * self.json_sizes[site] for site, count in messages_by_site.items())
        return Baseline(sum(messages_by_site.values()), round(size), false_alarms)


def compare(trial: Trial, streaming: Streaming, false_alarms: int) -> tuple[Comparison, Baseline]:
    """Price a trial beside the baselines. Also returns the deadband, which is allowed the plan's `false_alarms`."""
    plan, times, wires = trial.plan, trial.history.times, trial.run.wires
    best = best_deadband(trial, max(false_alarms, DEADBAND_FALSE_ALARMS * trial.rows))
    schedules, sizes = {}, {}
    for name, site in plan.sites.items():
        sending = best.sending.get(name)
        if sending is None:  # a site in no constraint reports what it does under the plan
            sending = np.zeros(len(times), bool)
            sending[np.asarray(wires[name].rows)] = True
        schedules[name] = SendTimes.of(times, sending)
        parts = sum(rule.constraint is not None for rule in site.rules)
        sizes[name] = streaming.bare_sizes[name] * min(parts / max(len(site.columns), 1), 1)
    schemes = {
        "plan": _once(lambda aliases: plan_traffic(plan, wires, aliases=aliases)),
        "streaming": _once(
            lambda aliases: bare_traffic(plan, streaming.schedules, streaming.bare_sizes, aliases)
        ),
        "deadband": _once(lambda aliases: bare_traffic(plan, schedules, sizes, aliases)),
    }
    comparison = Comparison(plan, schemes, len(plan.sites), float(times[-1] - times[0]), streaming.step)
    return comparison, streaming.priced(
        {name: s.messages for name, s in schedules.items()}, best.false_alarms
    )


def _once(traffic: Callable[[bool], Traffic]) -> Scheme:
    """A scheme whose messages do not depend on the timers."""
    remembered = cache(traffic)
    return lambda timers, aliases: remembered(aliases)


def bare_traffic(
    plan: Plan, schedules: Mapping[str, SendTimes], sizes: Mapping[str, float], aliases: bool
) -> Traffic:
    """The bytes on the link when each site keeps its schedule with payloads of the given mean size."""
    sites = {}
    for name, schedule in schedules.items():
        message = min(  # a very short topic is cheaper than an alias
            float(publish_bytes(f"{plan.name}/{name}", sizes[name], qos=0, mqtt5=used, aliased=used))
            for used in {False, aliases}
        )
        sites[name] = SiteTraffic(
            report_bytes=schedule.messages * message,
            ask_bytes=0,
            silences=schedule.silences,
            repeats=schedule.repeats,
            heartbeat_bytes=np.full(len(schedule.silences), float(PING_BYTES)),
        )
    return Traffic(sites)


def _mean_digits(history: History, column: int) -> float:
    values = history.values[history.given[:, column], column]
    if not len(values):
        return 0
    sample = values[:: math.ceil(len(values) / _SAMPLED_READINGS)].tolist()
    return sum(len(repr(value).removesuffix(".0")) for value in sample) / len(sample)
