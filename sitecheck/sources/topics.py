"""Readings from the MQTT topics that the plan names. No I/O, threads or clock.

Invariants:
1. While the connection is down its sensors are unknown, since a change would be missed.
2. A sensor is unknown while its `availability` topic says offline, and after that until a new reading.
   With `when_offline` it reads OFFLINE instead, for as long as we are connected and that topic says so.
3. A reading that cannot go stale, or that was retained, counts only once that topic has said online.
4. A retained message never overrides a live one on the same connection.
"""

import json
import math
from collections.abc import Callable, Iterable

from broker.common.error_counter import ErrorCounter
from broker.common.events import Received
from broker.common.files import MIB
from broker.common.text import join_truncated
from broker.common.topics import topic_fault
from sitecheck.core.documents import quote
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import OFFLINE
from sitecheck.protocol.node import Time
from sitecheck.sources.decoding import Sample, SensorDecoder
from sitecheck.sources.freshness import UNKNOWN, Freshness, Reading
from sitecheck.sources.lines import says_unknown
from sitecheck.sources.paths import Step, find, has_shape_for, parse_path
from sitecheck.sources.timestamps import find_timestamp
from sitecheck.sources.units import with_stated_unit

MAX_PAYLOAD = MIB  # as for a line on stdin
BIRTH_SECONDS = 5.0  # a device that comes back may send its first reading this long before it says online
_AVAILABILITY = {"online": True, "true": True, "1": True, "offline": False, "false": False, "0": False}


def _without_conflicts(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A JSON object, with null for a key that has two values. Firmware does that for two probes of one type."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        fields |= {key: None for key, value in pairs if value != fields[key]}
    return fields


_decode_json = json.JSONDecoder(object_pairs_hook=_without_conflicts).decode


class TopicSensor:
    """A sensor that is read from a topic. Raises ValueError if its topics or paths cannot be used."""

    def __init__(
        self, name: str, settings: SensorSettings, freshness: Freshness, errors: ErrorCounter
    ) -> None:
        for topic in filter(None, (settings.topic, settings.availability)):
            if fault := topic_fault(topic):
                raise ValueError(fault)
        self.name, self.settings, self.freshness = name, settings, freshness
        self.path = parse_path(settings.path)
        self.decoder = SensorDecoder(name, settings, errors)
        self.ever_heard = False
        self.heard_live = False  # on this connection
        self.held_since: float | None = None  # when a reading came that is waiting for "online"


class TopicReader:
    """Reads messages. `hints` takes what is logged once but is not bad input."""

    def __init__(
        self, *, clock_is_set: Callable[[], bool], errors: ErrorCounter, hints: ErrorCounter
    ) -> None:
        self._clock_is_set, self._errors, self._hints = clock_is_set, errors, hints
        self._by_topic: dict[str, list[TopicSensor]] = {}
        self._by_availability: dict[str, list[TopicSensor]] = {}
        self._online: dict[str, bool] = {}  # by availability topic; absent until it is heard
        self._heard_live: set[str] = set()  # availability topics, on this connection
        self._offline: set[str] = set()  # those that say offline in so many words, on this connection
        self._replanned = False

    @property
    def topics(self) -> list[str]:
        """The topics to subscribe to."""
        return list(self._by_availability | self._by_topic)

    def follow(self, sensors: Iterable[TopicSensor]) -> None:
        """Read these sensors from now on."""
        self._by_topic, self._by_availability = {}, {}
        for sensor in sensors:
            self._by_topic.setdefault(sensor.settings.topic, []).append(sensor)
            if sensor.settings.availability:
                self._by_availability.setdefault(sensor.settings.availability, []).append(sensor)
        self._online = {topic: said for topic, said in self._online.items() if topic in self._by_availability}
        self._heard_live &= self._by_availability.keys()
        self._offline &= self._by_availability.keys()
        self._replanned = bool(self._offline)

    def newly_offline(self, time: Time) -> dict[str, Reading]:
        """After `follow`: the readings of the sensors with `when_offline` whose devices are offline."""
        if not self._replanned:
            return {}
        self._replanned = False
        sensors = (sensor for topic in self._offline for sensor in self._by_availability[topic])
        return {s.name: Reading(OFFLINE, time.now) for s in sensors if s.settings.when_offline is not None}

    def on_message(self, message: Received, time: Time) -> dict[str, Reading]:
        """The readings that a message changes."""
        if message.topic not in self._by_topic and message.topic not in self._by_availability:
            return {}
        document = self._parse(message)
        readings = self._on_availability(message, document, time)
        for sensor in self._by_topic.get(message.topic, ()):
            sample = self._extract(sensor, document)
            if sample and (reading := self._on_sample(sensor, sample, time, retained=message.retained)):
                readings[sensor.name] = reading
        return readings

    def on_disconnect(self) -> dict[str, Reading]:
        """Make every sensor unknown. A retained copy of its last message will restore its reading."""
        self._online = {topic: False for topic, online in self._online.items() if not online}
        self._heard_live.clear()
        self._offline.clear()
        sensors = [sensor for sensors in self._by_topic.values() for sensor in sensors]
        for sensor in sensors:
            sensor.heard_live, sensor.held_since = False, None
        return {
            sensor.name: UNKNOWN for sensor in sensors if sensor.ever_heard or sensor.settings.availability
        }

    def _parse(self, message: Received) -> object:
        """The JSON in a message, or else its text."""
        if len(message.payload) > MAX_PAYLOAD:
            self._errors.add(message.topic, "a message of over 1 MiB makes its sensors unknown")
            return None
        text = message.payload.decode("utf-8-sig", "replace").rstrip("\0")
        try:
            return _decode_json(text)
        except (ValueError, RecursionError):
            return text

    def _on_availability(self, message: Received, document: object, time: Time) -> dict[str, Reading]:
        topic = message.topic
        if topic not in self._by_availability or (message.retained and topic in self._heard_live):
            return {}
        if not message.retained:
            self._heard_live.add(topic)
        word = document.get("state") if isinstance(document, dict) else document
        online = _AVAILABILITY.get(str(word).strip().lower()) if isinstance(word, str | int) else None
        if online is None:
            self._errors.add(
                topic, "an `availability` message that is not online or offline counts as offline"
            )
        was_offline, self._online[topic] = self._online.get(topic) is False, bool(online)
        (self._offline.add if online is False else self._offline.discard)(topic)
        readings = {}
        for sensor in self._by_availability[topic]:
            held_since, sensor.held_since = sensor.held_since, None
            if not online or (was_offline and (held_since is None or time.now - held_since > BIRTH_SECONDS)):
                readings[sensor.name] = sensor.freshness.discard()
                if online is False and sensor.settings.when_offline is not None:
                    readings[sensor.name] = Reading(OFFLINE, time.now)
            elif held_since is not None:
                readings[sensor.name] = sensor.freshness.reading
        return readings

    def _extract(self, sensor: TopicSensor, document: object) -> Sample | None:
        """The sensor's sample in a message, or None if the message is not about it."""
        topic, decoder, path = sensor.settings.topic, sensor.decoder, sensor.path
        if not has_shape_for(document, path):
            if path or sensor.settings.where or sensor.settings.require:  # it may have been about this sensor
                if not says_unknown(document):
                    self._errors.add(topic, f"sensor {quote(sensor.name)} is unknown: expected a JSON object")
                return Sample(math.nan)
            return decoder.sample(decoder.number(document, topic), document, None)
        if not decoder.selects(document):
            self._hint_unheard(sensor, document, "no message so far matches the `where`")
            return None
        if not path and isinstance(document, dict) and sensor.name in document:
            path = (Step(sensor.name, bare=False),)
        if (found := find(document, path)) is None:
            if sensor.settings.where:
                return decoder.lacks_value(topic)
            if decoder.accepts(document):
                self._hint_unheard(sensor, document, "nothing so far is at the `path`")
                return None
            return Sample(math.nan)
        key = path[-1].text if path else ""
        value = decoder.number(with_stated_unit(found.value, key, found.within), topic)
        return decoder.sample(value, document, find_timestamp(found.within, skip=(key,)))

    def _hint_unheard(self, sensor: TopicSensor, document: object, finding: str) -> None:
        if not sensor.ever_heard:  # a misspelling is likely
            place = sensor.settings.topic
            if isinstance(document, dict):
                place += f" (keys: {join_truncated([key[:40] for key in document])})"
            self._hints.add(place, f"{finding} of sensor {quote(sensor.name)}")

    def _on_sample(
        self, sensor: TopicSensor, sample: Sample, time: Time, *, retained: bool
    ) -> Reading | None:
        settings = sensor.settings
        online = self._online.get(settings.availability) if settings.availability else True
        sensor.ever_heard = True
        if not retained:
            sensor.heard_live = True
            reading = sensor.freshness.on_live(sample, time)
        elif sensor.heard_live or online is False:
            return None
        else:
            reading = sensor.freshness.on_retained(sample, time, clock_is_set=self._clock_is_set())
        if reading is None or online or (online is None and not retained and settings.stale_after < math.inf):
            return reading
        sensor.held_since = time.now
        if not retained:
            self._hints.add(
                settings.availability,
                f"sensor {quote(sensor.name)} is unknown until this `availability` topic says online",
            )
        return UNKNOWN
