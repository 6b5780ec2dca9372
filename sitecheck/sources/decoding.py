"""From a value as a device wrote it to a sample, under one sensor's settings. No I/O, threads or clock."""

import math
from typing import NamedTuple

from broker.common.error_counter import ErrorCounter
from sitecheck.core.documents import quote
from sitecheck.core.settings import Scalar, SensorSettings
from sitecheck.sources.arrivals import ByUnit, Unclear
from sitecheck.sources.lines import as_reading, says_unknown
from sitecheck.sources.paths import Found, as_word, find, loosely_equal, parse_path
from sitecheck.sources.timestamps import Timestamp, parse_timestamp
from sitecheck.sources.units import MAX_UNIT, UNIT_KEYS, canonical_unit
from sitecheck.table.numerals import split_quantity

NO_TIMESTAMP = "none"  # as a sensor's `timestamp`: ignore the device's timestamps


class Sample(NamedTuple):
    """A reading (NaN is unknown) with its device's timestamp, or its stated age in seconds."""

    value: float
    timestamp: Timestamp | None = None
    age: float = 0.0


class SensorDecoder:
    """Applies `where`, `require`, `values`, `unit` and `timestamp`. Raises ValueError for a bad path."""

    def __init__(self, name: str, settings: SensorSettings, errors: ErrorCounter) -> None:
        self._sensor, self._settings, self._errors = f"sensor {quote(name)}", settings, errors
        self._where = [(parse_path(path), wanted) for path, wanted in settings.where]
        self._require = [(parse_path(path), wanted) for path, wanted in settings.require]
        self._timestamp_path = parse_path(settings.timestamp)
        self._words = {word.strip().casefold(): number for word, number in settings.values}
        self._units_seen: set[str] = set()  # only for a sensor that declares none
        self._last_good_unit = ""  # as the device spells it, to skip the comparison next time
        # A `unit` field that the spec tests for itself may be something else, such as a flat's number.
        self._reads_unit_field = not any(path in UNIT_KEYS for path, _ in settings.where + settings.require)
        self.reads_fields = bool(settings.where or settings.require or settings.timestamp)
        self.keeps_numbers = not settings.values  # a number with no unit is its own reading

    def selects(self, message: object, *, if_missing: bool = False) -> bool:
        """Whether `where` says that a message is from this sensor's device."""
        return all(_holds(find(message, path), wanted, if_missing) for path, wanted in self._where)

    def lacks_value(self, place: str) -> Sample:
        """The sample for a message that `where` selects but that has no value, as when a codec fails."""
        return Sample(self._unknown(place, "a message matches its `where` but does not have its value"))

    def accepts(self, message: object, *, if_missing: bool = False) -> bool:
        """Whether a message meets `require`."""
        return all(_holds(find(message, path), wanted, if_missing) for path, wanted in self._require)

    def sample(
        self, value: float, message: object, usual: Timestamp | None, *, if_missing: bool = False
    ) -> Sample:
        """A value with the timestamp that the spec names, or else the `usual` one.

        With `if_missing`, the message may lack the fields that the spec names.
        """
        if not self.accepts(message, if_missing=if_missing):
            value = math.nan
        if not self._timestamp_path:
            return Sample(value, usual)
        if self._settings.timestamp == NO_TIMESTAMP:
            return Sample(value)
        found = find(message, self._timestamp_path)
        if found is None and if_missing:
            return Sample(value, usual)
        timestamp = parse_timestamp(found.value if found else None, self._timestamp_path[-1].text)
        if math.isnan(timestamp.seconds):
            fault = "its `timestamp` is missing, or is neither Unix time nor ISO 8601"
            return Sample(self._unknown(self._settings.timestamp, fault))
        return Sample(value, timestamp)

    def number(self, written: object, place: str) -> float:
        """The reading in a value, or NaN. `place` names its source in the log."""
        if isinstance(written, ByUnit):
            if (
                len(written) == 1
                and type(number := written.get(self._last_good_unit)) is float
                and not self._words
            ):
                return number
            if self._reads_unit_field or len(written) > 1:
                return self._number_in_unit(written, place)
            [written] = written.values()
        if self._words and (word := as_word(written)) in self._words:
            return self._words[word]
        if not math.isnan(number := as_reading(written)) or says_unknown(written):
            return number
        if isinstance(written, Unclear):
            return self._unknown(place, written.reason)
        if isinstance(written, str) and (quantity := split_quantity(written))[1]:
            if self._settings.unit:
                return self._number_in_unit(ByUnit({quantity[1][:MAX_UNIT]: quantity[0]}), place)
            return self._unknown(place, "its value has a unit, but the spec gives none. Set its `unit`")
        if self._words:
            return self._unknown(place, "its value is not a number, or a word in its `values`")
        return self._unknown(place, "its value is not a number. Check its `path`, or give it `values`")

    def _number_in_unit(self, values: ByUnit, place: str) -> float:
        by_unit = {canonical_unit(unit): value for unit, value in values.items()}
        self._last_good_unit = ""
        if not self._settings.unit:
            if len(self._units_seen) < 2:
                self._units_seen.update(filter(None, by_unit))
            if len(self._units_seen) > 1 or len(by_unit) > 1:
                return self._unknown(place, "its values come in several units. Set its `unit`")
            self._last_good_unit = next(iter(values))
            return self.number(by_unit.popitem()[1], place)
        for unit in (canonical_unit(self._settings.unit), ""):
            if unit in by_unit:
                self._last_good_unit = next(iter(values)) if len(values) == 1 else ""
                return self.number(by_unit[unit], place)
        return self._unknown(
            f"{place}, unit {quote(next(iter(values)))}",
            f"its `unit` is {quote(self._settings.unit)}, and units are not converted",
        )

    def _unknown(self, place: str, reason: str) -> float:
        self._errors.add(place, f"{self._sensor} is unknown: {reason}")
        return math.nan


def _holds(found: Found | None, wanted: Scalar, if_missing: bool) -> bool:
    return if_missing if found is None else loosely_equal(found.value, wanted)
