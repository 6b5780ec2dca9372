"""From what the sources produce to readings for the checker. No I/O, threads or clock.

Invariants:
1. Every reading was decoded under its sensor's present settings. When they change, it is withdrawn.
2. Input that cannot be parsed withdraws every reading that came from the same stream or topic.
3. Each sensor's readings are dated in increasing order, since the checker ignores one that is not.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from broker.common.error_counter import ErrorCounter
from broker.common.events import Disconnected, Received
from sitecheck.core.documents import quote
from sitecheck.core.rules import SitePlan
from sitecheck.core.settings import SensorSettings
from sitecheck.protocol.node import Time
from sitecheck.sources.arrivals import Arrival, Batch, Row, Series, Unreadable, withdrawn
from sitecheck.sources.decoding import NO_TIMESTAMP
from sitecheck.sources.freshness import CLOCK_TOLERANCE, Freshness, Reading
from sitecheck.sources.rows import RowReader
from sitecheck.sources.spare import SpareValues
from sitecheck.sources.topics import TopicReader, TopicSensor

_INSTANT = 1e-6  # keeps a sensor's readings in order through the rounding of their ages


def _clock_source(settings: SensorSettings) -> object:
    """The settings that decide whose timestamps a sensor gets."""
    return settings.topic, settings.path, settings.column, settings.where, settings.timestamp


class Intake:
    """Turns arrivals into batches of readings.

    Args:
        timestamps: which timestamps are compared with the wall clock: `retained`, `all` or `none`.
        polled: the sensors that are read from a file.
        clock_is_set: says whether this machine's wall clock has been synchronised.
        errors: counts and logs bad input.
    """

    def __init__(
        self,
        timestamps: str,
        polled: Collection[str],
        clock_is_set: Callable[[], bool],
        errors: ErrorCounter,
    ) -> None:
        self._policy, self._polled, self._errors = timestamps, polled, errors
        self._hints = ErrorCounter("hints")  # logged once, and not counted as bad lines
        self._topics = TopicReader(clock_is_set=clock_is_set, errors=errors, hints=self._hints)
        self._rows = RowReader("input", errors, self._hints)
        self._spare = SpareValues()
        self._sensors: dict[str, SensorSettings] = {}
        self._freshness: dict[str, Freshness] = {}
        self._topic_sensors: dict[str, TopicSensor] = {}
        self._never_stale: list[str] = []
        self._streamed: set[str] = set()  # sensors that the stream has given a reading
        self._made: dict[str, float] = {}  # the date of each sensor's last batch
        self._clock_offset: float | None = None

    @property
    def topics(self) -> list[str]:
        """The topics to subscribe to."""
        return self._topics.topics

    def follow(self, plans: Sequence[SitePlan]) -> list[Batch]:
        """Take the plans in force, oldest first. Where they differ on a sensor, the newest stands."""
        old, self._sensors = self._sensors, {n: s for plan in plans for n, s in plan.sensors.items()}
        outdated = [name for name in old if old[name] != self._sensors.get(name)]
        replaced = {name: self._freshness.pop(name) for name in outdated}
        for name in outdated:
            self._topic_sensors.pop(name, None)
            self._streamed.discard(name)
        for name, settings in self._sensors.items():
            if name not in self._freshness:
                self._add_sensor(name, settings)
                if name in replaced and _clock_source(settings) == _clock_source(old[name]):
                    self._freshness[name].continue_from(replaced[name])
        self._topics.follow(self._topic_sensors.values())
        self._never_stale = [name for name, each in self._sensors.items() if each.stale_after == math.inf]
        # A stream may carry anything, and a field that happens to share a name must not mask a sensor's source.
        self._rows.follow(
            self._sensors, {n for n, s in self._sensors.items() if not (s.topic or n in self._polled)}
        )
        batches = self._in_order([withdrawn(outdated)])
        added = self._sensors.keys() - old.keys()
        for arrival, time in self._spare.take(added):
            batches += self._batches(self._read(arrival, time, added))
        return batches

    def last_values(self) -> dict[str, float | None]:
        """The last value of each sensor that never goes stale and has had one. None is one that is not known."""
        values = ((name, self._freshness[name].last_known) for name in self._never_stale)
        return {name: value if math.isfinite(value) else None for name, value in values if value is not None}

    def expect(self, values: Mapping[str, float | None] | None) -> None:
        """Take the `last_values` of the run before, or None if they are lost."""
        for name in self._never_stale:
            if values is None or name in values:
                value = None if values is None else values[name]
                self._freshness[name].last_known = math.nan if value is None else value

    def take(self, arrival: Arrival, time: Time) -> list[Batch]:
        """The readings in what arrived at `time`."""
        batches = self.tick(time)
        if isinstance(arrival, tuple | dict):
            self._spare.keep(arrival, time, self._sensors)
            batches += self._batches(self._read(arrival, time, self._sensors))
        elif isinstance(arrival, Unreadable):
            self._spare.forget_stream()
            batches += self._batches({name: self._freshness[name].discard() for name in self._streamed})
            self._streamed.clear()
        elif isinstance(arrival, Received):
            batches += self._batches(self._topics.on_message(arrival, time))
        elif isinstance(arrival, Disconnected):
            batches += self._batches(self._topics.on_disconnect())
        return batches

    def tick(self, time: Time) -> list[Batch]:
        """Withdraw the readings that were dated by a wall clock that has since been corrected.

        Also tell the checker of a device that was offline already when a plan gave it `when_offline`.
        """
        if offline := self._topics.newly_offline(time):
            return self._batches(offline) + self.tick(time)
        offset = time.wall - time.now
        if self._clock_offset is None:
            self._clock_offset = offset
        if abs(offset - self._clock_offset) <= CLOCK_TOLERANCE:
            return []
        self._clock_offset = offset
        dated = [name for name, freshness in self._freshness.items() if freshness.on_clock_step()]
        return self._in_order([withdrawn(dated)])

    def _add_sensor(self, name: str, settings: SensorSettings) -> None:
        policy = "none" if settings.timestamp == NO_TIMESTAMP else self._policy
        freshness = self._freshness[name] = Freshness(name, settings.stale_after, policy, self._hints)
        if settings.topic:
            try:
                self._topic_sensors[name] = TopicSensor(name, settings, freshness, self._errors)
            except ValueError as error:
                where = f"{quote(settings.topic)} at {quote(settings.path)}"
                self._hints.add(f"sensor {quote(name)}", f"cannot read {where}: {error}")

    def _read(
        self, arrival: Row | dict[str, object], time: Time, wanted: Collection[str]
    ) -> dict[str, Reading]:
        """The readings of the `wanted` sensors in a row, or in what a polled file or plugin gave."""
        readings = {}
        if isinstance(arrival, dict):
            self._rows.warn_of_strays(arrival)
            for name, value in arrival.items():
                if name in wanted and not self._sensors[name].availability:
                    readings[name] = Reading(self._rows.number(name, value, "input"), time.now)
            return readings
        may_be_forecast = isinstance(next(iter(arrival[0]), None), Series)
        for name, sample in self._rows.read(arrival, self._rows.timestamp_of(arrival)).items():
            if name in wanted and not self._sensors[name].availability:
                self._streamed.add(name)
                if reading := self._freshness[name].on_live(sample, time, may_be_forecast=may_be_forecast):
                    readings[name] = reading
        return readings

    def _batches(self, readings: Mapping[str, Reading]) -> list[Batch]:
        """Readings that were made together stay together, or a sum could pass through a value it never had."""
        by_date: dict[float, dict[str, float]] = {}
        for name, (value, made) in readings.items():
            by_date.setdefault(made, {})[name] = value
        return self._in_order(Batch(by_date[made], made) for made in sorted(by_date))

    def _in_order(self, batches: Iterable[Batch]) -> list[Batch]:
        """The same readings, each dated after its sensor's last. One that is much older becomes unknown."""
        ordered: list[Batch] = []
        last = self._made
        for readings, made in batches:
            together, latest = {}, made
            too_old: dict[float, dict[str, float]] = {}
            for name, value in readings.items():
                before = last.get(name, -math.inf)
                if made < before - CLOCK_TOLERANCE:
                    last[name] += _INSTANT
                    too_old.setdefault(last[name], {})[name] = math.nan
                elif made > -math.inf:
                    together[name], latest = value, max(latest, before + _INSTANT)
            ordered += [Batch(unknown, date) for date, unknown in too_old.items()]
            if together:
                last.update(dict.fromkeys(together, latest))
                ordered.append(Batch(together, latest))
        return ordered
