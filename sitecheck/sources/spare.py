"""The last value of each name that no plan reads yet, so that a node's first plan finds readings in hand."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from broker.common.topics import MAX_NAME_BYTES
from sitecheck.protocol.node import Time
from sitecheck.sources.arrivals import ByUnit, Row, Series
from sitecheck.sources.timestamps import Timestamp, find_timestamp, parse_timestamp
from sitecheck.sources.units import with_stated_unit

MAX_SPARE, _MAX_TEXT = 10_000, 100  # names, and characters in a value: a few MB at worst


class _Spare(NamedTuple):
    value: object
    time: Time
    timestamp: Timestamp | None = None
    age: float = 0.0
    streamed: bool = True  # not from a polled file or a plugin


class SpareValues:
    """Keeps values as they were written, to be decoded once their sensors' settings are known."""

    def __init__(self) -> None:
        self._values: dict[str | Series, _Spare] = {}

    def keep(self, arrival: Row | dict[str, object], time: Time, planned: Collection[str]) -> None:
        """Note the values in an arrival, apart from those of the `planned` sensors."""
        values, written, age = (arrival, None, 0.0) if isinstance(arrival, dict) else arrival
        keys = [key for key in values if key not in planned and self._has_room_for(key)]
        if not keys:
            return
        if isinstance(arrival, dict):
            self._values |= {key: _Spare(_small(values[key]), time, streamed=False) for key in keys}
            return
        timestamp = find_timestamp([values], planned) if written is None else parse_timestamp(written)
        for key in keys:
            value = _small(values[key])
            if isinstance(key, str):
                value = with_stated_unit(value, key, [values])
            new, old = _Spare(value, time, timestamp, age), self._values.get(key)
            if old and old.timestamp and timestamp:
                if timestamp.seconds < old.timestamp.seconds:
                    new = old._replace(value=None)
                elif timestamp.written == old.timestamp.written:
                    new = new._replace(time=old.time, value=None if old.value is None else value)
            self._values[key] = new

    def forget_stream(self) -> None:
        """Make the stream's values unknown."""
        for key, spare in self._values.items():
            if spare.streamed and spare.value is not None:
                self._values[key] = spare._replace(value=None)

    def take(self, added: Collection[str]) -> Iterator[tuple[Row | dict[str, object], Time]]:
        """Arrivals that repeat what was kept, oldest first, for a plan that adds these sensors."""
        kept = sorted(self._values.items(), key=lambda item: item[1].time.now) if added else []
        for key, spare in kept:
            if key in added:
                del self._values[key]
            if isinstance(key, str) and not spare.streamed:
                yield {key: spare.value}, spare.time
            elif isinstance(key, str) and spare.timestamp and spare.timestamp.key:
                yield (
                    ({spare.timestamp.key: spare.timestamp.written, key: spare.value}, None, 0.0),
                    spare.time,
                )
            else:
                yield ({key: spare.value}, spare.timestamp and spare.timestamp.written, spare.age), spare.time

    def _has_room_for(self, key: str | Series) -> bool:
        return key in self._values or (len(key) <= MAX_NAME_BYTES and len(self._values) < MAX_SPARE)


def _small(value: object) -> object:
    """The value, or None if it is too large to be a reading."""
    if isinstance(value, ByUnit):
        return ByUnit({unit: _small(inner) for unit, inner in value.items()}) if len(value) < 10 else None
    if isinstance(value, dict | list) or (isinstance(value, str) and len(value) > _MAX_TEXT):
        return None
    return value
