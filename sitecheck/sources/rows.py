"""From the rows of a stream to sensors' samples, for both `run` and `check`. No I/O, threads or clock.

Where two series fit a sensor equally well, it is unknown rather than guessed.
"""

import logging
import math
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

from broker.common.error_counter import ErrorCounter
from broker.common.text import join_truncated, suggest
from sitecheck.core.documents import quote
from sitecheck.core.settings import Conditions, SensorSettings
from sitecheck.sources.arrivals import ByUnit, Row, Series
from sitecheck.sources.decoding import Sample, SensorDecoder
from sitecheck.sources.paths import parse_path
from sitecheck.sources.timestamps import TIME_FIELDS, Timestamp, find_timestamp, parse_timestamp
from sitecheck.sources.units import UNIT_KEYS, UNIT_SUFFIXES, unit_conflict, with_stated_unit

# A stream may bring new names for ever, and must fill neither the log nor the memory.
MAX_NAME_WARNINGS = 10
MAX_REMEMBERED = 10_000
_MAX_SPELLCHECKS = 100  # each is slow
# How well a series fits; the least wins. It fits by name and not by `column`, by a fallback, by ignoring case.
Rank = tuple[bool, bool, bool]

log = logging.getLogger(__name__)


class RowReader:
    """Reads one stream, which `place` names in the log. It has no sensors until `follow`."""

    def __init__(self, place: str, errors: ErrorCounter, hints: ErrorCounter) -> None:
        self._place, self._errors, self._hints = place, errors, hints
        self._sensors: dict[str, SensorSettings] = {}
        self._decoders: dict[str, SensorDecoder] = {}
        self._matchings: dict[Conditions, Matching] = {}  # `where` picks rows before series are matched
        self._field_names: set[str] = set()
        self._reads_fields = False
        self._selective: list[str] = []  # sensors that have a `where`, and no other source
        self._warnings = 0
        self.stray_names: set[str] = set()  # JSON keys that have been seen and mean nothing here

    def follow(self, sensors: Mapping[str, SensorSettings], by_series: Collection[str]) -> None:
        """Read these sensors from JSON keys, and those in `by_series` from other formats too."""
        decoders, groups = {}, dict[Conditions, dict[str, SensorSettings]]()
        self._field_names = {*TIME_FIELDS, *UNIT_KEYS}
        for name, settings in sensors.items():
            try:
                unchanged = name in self._decoders and settings == self._sensors[name]
                decoders[name] = (
                    self._decoders[name] if unchanged else SensorDecoder(name, settings, self._errors)
                )
            except ValueError as error:
                self._hints.add(f"sensor {quote(name)}", f"cannot read it: {error}")
                continue
            for path in (settings.timestamp, *dict(settings.where), *dict(settings.require)):
                self._field_names.update(step.text for step in parse_path(path)[:1])
            if name in by_series:
                groups.setdefault(settings.where, {})[name] = settings
        old, self._sensors, self._decoders = self._matchings, dict(sensors), decoders
        self._matchings = {}
        for where, group in groups.items():
            if where in old and old[where].reads_the_same(group):
                self._matchings[where] = old[where]
            else:
                self._matchings[where] = Matching(group, self._errors)
        self._reads_fields = any(decoder.reads_fields for decoder in decoders.values())
        self._selective = [name for name in decoders if sensors[name].where and name in by_series]
        self.stray_names -= sensors.keys()

    def timestamp_of(self, row: Row) -> Timestamp | None:
        """A row's timestamp, for the sensors that do not name their own."""
        values, written, _ = row
        return find_timestamp([values], skip=self._sensors) if written is None else parse_timestamp(written)

    def read(self, row: Row, timestamp: Timestamp | None) -> dict[str, Sample]:
        """The samples in a row, by sensor. `timestamp` is from `timestamp_of`."""
        values, _, age = row
        if isinstance(next(iter(values), None), Series):
            return self._read_series(values, timestamp, age)
        self.warn_of_strays(values)
        samples = {}
        for name, value in values.items():
            if name in self._decoders and self._selects(name, values):
                value = with_stated_unit(value, name, [values])
                samples[name] = self._sample(name, value, values, timestamp, age)
        for name in self._selective:
            if name not in values and self._decoders[name].selects(values):
                samples[name] = self._decoders[name].lacks_value(self._place)
        return samples

    def plain_readings(self, values: dict[Any, Any]) -> dict[str, Any] | None:
        """A short cut for sensors with no setting but `unit`: their readings, if the row is of series."""
        if () not in self._matchings or type(next(iter(values), None)) is not Series:
            return None
        readings = self._matchings[()].values(values)
        for name, value in readings.items():
            if type(value) is not float:
                readings[name] = self._decoders[name].number(value, self._place)
        return readings

    def number(self, name: str, value: object, place: str) -> float:
        """The reading in a value that comes with no other fields, as from a polled file."""
        decoder = self._decoders.get(name)
        return decoder.number(value, place) if decoder and decoder.accepts({}) else math.nan

    def warn_of_strays(self, names: Iterable[str]) -> None:
        """Log each name that is not a sensor's once, since it may be a misspelling."""
        strays = [
            name
            for name in names
            if name not in self._sensors and name not in self.stray_names and self._is_stray(name)
        ]
        if not (strays and self._sensors) or len(self.stray_names) >= MAX_REMEMBERED:
            return
        self.stray_names.update(name for name in strays if len(name) <= 200)
        self._warnings += 1
        if self._warnings <= MAX_NAME_WARNINGS:
            hint = suggest(strays[0], self._sensors) or f" Its sensors are {join_truncated(self._sensors)}."
            names = join_truncated([quote(name) for name in strays[:100]])
            log.warning("%s: this site has no sensor %s, so that is ignored.%s", self._place, names, hint)

    def _is_stray(self, name: str) -> bool:
        return name not in self._field_names and not name.endswith(UNIT_SUFFIXES)

    def _read_series(
        self, values: dict[Series, object], timestamp: Timestamp | None, age: float
    ) -> dict[str, Sample]:
        fields: dict[str, Any] = {}
        if self._reads_fields:
            fields = dict(next(iter(values)).tags)
            fields.update((series.names[-1], _without_unit(value)) for series, value in values.items())
        samples = {}
        for where, matching in self._matchings.items():
            if not where or self._selects(next(iter(matching.sensors)), fields):
                for name, value in matching.values(values).items():
                    samples[name] = self._sample(name, value, fields, timestamp, age)
        return samples

    def _selects(self, name: str, fields: dict[str, Any]) -> bool:
        decoder = self._decoders[name]
        return not decoder.reads_fields or decoder.selects(fields, if_missing=bool(self._sensors[name].topic))

    def _sample(
        self, name: str, value: object, fields: dict[str, Any], timestamp: Timestamp | None, age: float
    ) -> Sample:
        decoder = self._decoders[name]
        number = (
            value if type(value) is float and decoder.keeps_numbers else decoder.number(value, self._place)
        )
        if not decoder.reads_fields:
            return Sample(number, timestamp, age)
        # The fields that a topic's messages have need not be in a log of its readings.
        sample = decoder.sample(number, fields, timestamp, if_missing=bool(self._sensors[name].topic))
        return sample._replace(age=age)


def _without_unit(value: object) -> object:
    return next(iter(value.values())) if isinstance(value, ByUnit) else value


def _loose_name(name: str) -> str:
    from sitecheck.table.names import loose_name  # it costs memory, and most nodes read only JSON

    return loose_name(name)


class Matching:
    """Matches one stream's series to sensors."""

    def __init__(self, sensors: Mapping[str, SensorSettings], errors: ErrorCounter) -> None:
        self.sensors, self._errors = sensors, errors
        self._columns = {name: settings.column or name for name, settings in sensors.items()}
        self._claims: dict[Series, dict[str, Rank]] = {}
        self._best: dict[str, Rank] = {}
        self._unknown: set[str] = set()  # two series fit them, or theirs is in another unit
        self._strays: list[Series] = []  # new series that fit no sensor
        self._spellchecks = 0
        self._warned: set[str] = set()
        self._owners: dict[str, Series] = {}

    def reads_the_same(self, sensors: Mapping[str, SensorSettings]) -> bool:
        """Whether these sensors would match the same series, so that what is known of clashes still holds."""
        return sensors.keys() == self.sensors.keys() and all(
            (new.column, new.unit) == (self.sensors[name].column, self.sensors[name].unit)
            for name, new in sensors.items()
        )

    def values(self, values: Mapping[Series, object]) -> dict[str, object]:
        """The sensors' values among a row's. It is None for a sensor whose series is in doubt."""
        claims = []
        for series in values:  # all of them first, since a later series may fit a sensor better
            claim = self._claims.get(series)
            claims.append(self._claim(series) if claim is None else claim)
        if self._strays:
            self._warn_of_misspellings()
        found = {}
        for claim, value in zip(claims, values.values(), strict=True):
            for sensor, rank in claim.items():
                if rank == self._best[sensor]:
                    found[sensor] = None if sensor in self._unknown else value
        return found

    @cached_property
    def _index(self) -> dict[str, list[tuple[str, str]]]:
        """The sensors that each loose name may mean, with the spec's spelling of it."""
        index: dict[str, list[tuple[str, str]]] = {}
        for sensor, column in self._columns.items():
            index.setdefault(_loose_name(column), []).append((sensor, column))
            if not column.endswith(sensor):  # `cpu.0.a` is there to rule out other series called `a`
                index.setdefault(_loose_name(sensor), []).append((sensor, sensor))
        return index

    def _claim(self, series: Series) -> dict[str, Rank]:
        claim: dict[str, Rank] = {}
        for name in (*series.names, *series.fallbacks):
            for sensor, spelt in self._index.get(_loose_name(name), ()):
                rank = spelt != self._columns[sensor], name not in series.names, spelt != name
                claim[sensor] = min(rank, claim.get(sensor, rank))
        for sensor, rank in claim.items():
            if sensor not in self._best or rank < self._best[sensor]:
                self._best[sensor], self._owners[sensor] = rank, series
                self._unknown.discard(sensor)
                if conflict := unit_conflict(sensor, self.sensors[sensor].unit, series.unit):
                    self._unknown.add(sensor)
                    self._errors.add(quote(series.label), conflict)
            elif (
                rank == self._best[sensor] and series != self._owners[sensor] and sensor not in self._unknown
            ):
                self._unknown.add(sensor)
                self._errors.add(
                    f"{quote(self._owners[sensor].label)} and {quote(series.label)}",
                    f"both fit sensor {quote(sensor)}, so it is unknown. Set its `column` in the spec",
                )
        if not claim and self._spellchecks < _MAX_SPELLCHECKS:
            self._spellchecks += 1
            self._strays.append(series)
        if len(self._claims) < MAX_REMEMBERED + len(self.sensors):
            self._claims[series] = claim
        return claim

    def _warn_of_misspellings(self) -> None:
        """Such streams carry much else, so a series is logged only if it resembles a sensor that has none."""
        for series in self._strays:
            unfed = [column for sensor, column in self._columns.items() if sensor not in self._owners]
            hints = (suggest(name, unfed) for name in (*series.fallbacks, *reversed(series.names[-2:])))
            if unfed and (hint := next(filter(None, hints), "")) and hint not in self._warned:
                self._warned.add(hint)
                log.warning("this site has no sensor %s, so that is ignored.%s", quote(series.label), hint)
        self._strays.clear()
