"""How a site reads one sensor, as a plan stores it."""

import math
import re
from typing import Any, NamedTuple

from sitecheck.core.documents import ShapeError, expect, field, number, quote

STALE_AFTER = 900.0  # three of the 5-minute reports that are Tasmota's default
Scalar = str | float | bool
Conditions = tuple[tuple[str, Scalar], ...]  # (path, value) pairs
_FORMAT_1_KEYS = frozenset(("stale_after", "unit", "column", "topic", "path"))
_FORMAT_1_FIELDS = len(_FORMAT_1_KEYS)  # they come first
_FORMAT_2_FIELDS = 12  # up to `assume_range`
# A bracket that holds neither an index nor a quoted key, as in `metrics[name=kw]`.
_CHOOSES_BY_NAME = r"""(?:\\.|\["[^"]*"\]|\['[^']*'\]|\[-?\d+\]|[^\[\\])*+\["""


class SensorSettings(NamedTuple):
    """A sensor's keys in the spec, apart from its site and its range. docs/reference/spec.md describes each."""

    stale_after: float = STALE_AFTER  # seconds; infinite for "never"
    unit: str = ""
    column: str = ""
    topic: str = ""
    path: str = ""
    availability: str = ""
    timestamp: str = ""  # the path of the device's own timestamp
    where: Conditions = ()
    require: Conditions = ()
    values: tuple[tuple[str, float], ...] = ()  # (word, number) pairs
    rollover: float | None = None  # the count at which a counter wraps to zero
    assume_range: bool = False  # `when_unknown = "range"`
    max_hourly_rise: float | None = None  # the fastest that a counter can rise
    formula: str = ""  # computes it from other sensors of its site
    when_offline: float | None = None  # its assumed value while `availability` says offline

    @property
    def format(self) -> int:
        """The oldest format that can express these settings."""
        if self[_FORMAT_2_FIELDS:] != USUAL_SETTINGS[_FORMAT_2_FIELDS:]:
            return 3
        paths = (self.path, self.timestamp, *(path for path, _ in self.where + self.require))
        if any("=" in path and re.match(_CHOOSES_BY_NAME, path) for path in paths):
            return 3
        newer_keys_unset = self[_FORMAT_1_FIELDS:] == USUAL_SETTINGS[_FORMAT_1_FIELDS:]
        return 1 if newer_keys_unset and self.stale_after < math.inf else 2

    def to_json(self) -> dict[str, Any]:
        """The settings that differ from the defaults."""
        document: dict[str, Any] = {
            key: dict(value) if isinstance(value, tuple) else value
            for key, value, usual in zip(self._fields, self, USUAL_SETTINGS, strict=True)
            if value != usual
        }
        if math.isinf(self.stale_after):
            document["stale_after"] = "never"
        return document

    @classmethod
    def from_json(cls, value: object) -> "SensorSettings":
        """Read the settings, or raise ShapeError."""
        document = expect(value, dict, "a sensor")
        stated = document.get("stale_after", STALE_AFTER)
        stale_after = math.inf if stated == "never" else number(stated, "stale_after")
        if stale_after <= 0:
            raise ShapeError("stale_after must be above 0")
        settings = cls(
            stale_after=stale_after,
            unit=field(document, "unit", str, ""),
            column=field(document, "column", str, ""),
            topic=field(document, "topic", str, ""),
            path=field(document, "path", str, ""),
        )
        if document.keys() <= _FORMAT_1_KEYS:
            return settings
        words, offline = field(document, "values", dict, {}), document.get("when_offline")
        return settings._replace(
            availability=field(document, "availability", str, ""),
            timestamp=field(document, "timestamp", str, ""),
            where=_conditions(document, "where"),
            require=_conditions(document, "require"),
            values=tuple((word, number(amount, "values")) for word, amount in words.items()),
            rollover=_positive(document, "rollover"),
            assume_range=field(document, "assume_range", bool, False),
            max_hourly_rise=_positive(document, "max_hourly_rise"),
            formula=field(document, "formula", str, ""),
            when_offline=None if offline is None else number(offline, "when_offline"),
        )


USUAL_SETTINGS = SensorSettings()


def _positive(document: dict[str, Any], key: str) -> float | None:
    value = None if document.get(key) is None else number(document[key], key)
    if value is not None and value <= 0:
        raise ShapeError(f"{key} must be above 0")
    return value


def _conditions(document: dict[str, Any], key: str) -> Conditions:
    conditions = tuple(field(document, key, dict, {}).items())
    for path, wanted in conditions:
        if not isinstance(wanted, str | bool):
            number(wanted, f"{key} {quote(path)}")
    return conditions
