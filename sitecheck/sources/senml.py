"""SenML in JSON (RFC 8428): packs such as `[{"bn": "pump/", "n": "power", "v": 1.5}]`."""

import json
import math
from functools import lru_cache
from typing import Any

from sitecheck.sources.arrivals import BadLine, ByUnit, Row, Series
from sitecheck.sources.lines import MAX_LINE, as_reading
from sitecheck.sources.timestamps import FIRST_DATE
from sitecheck.sources.units import MAX_UNIT

VERSION = 10
_SECONDARY_UNITS = 16  # the one feature bit that RFC 9100 adds; units are never converted here
_MAX_AHEAD = 2.0  # seconds; a record that is further ahead is a forecast or a set point
_MAX_NAME, _MAX_NAMES = 1000, 10_000  # far above any device's, and a bound on what is remembered
_VALUES = ("v", "vs", "vb", "vd", "s")
_KEYS = frozenset((*_VALUES, "n", "bn", "bt", "bv", "bs", "bu", "bver"))
_PLAIN_KEYS = frozenset((*_VALUES, "n", "u", "t", "ut"))  # neither base fields nor extensions
_NOT_SENML = 'not a SenML pack like [{"n": "pump", "v": 1.5}]'
_Record = tuple[Series, float, str, object, bool]  # its series, time, unit and value, and whether it is a sum


class SenML:
    """A pack may take one line or many. A lone record counts as a pack."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._size = 0
        self._has_value: set[str] = set()  # names whose sum is another quantity, the value's integral

    @property
    def waiting(self) -> int:
        """The lines of a pack that is still open."""
        return len(self._lines)

    def expects(self, line: str) -> bool:
        """Whether a line continues the open pack. A new pack or a JSON line means that it was cut short."""
        if not self._lines or line.startswith("["):
            return False
        try:
            record = json.loads(line) if line.startswith("{") else {}
        except (ValueError, RecursionError):
            return True
        return bool(record.keys() & _KEYS) or record.keys() <= {"u", "t", "ut"}

    def drop_waiting(self) -> None:
        """Forget the open pack."""
        self._lines, self._size = [], 0

    def read(self, line: str) -> list[Row]:
        """The rows of the pack that this line closes, oldest first."""
        self._lines.append(line)
        self._size += len(line)
        if self._lines[0].startswith("[") and not line.endswith("]") and self._size <= MAX_LINE:
            return []
        text, self._lines, self._size = "\n".join(self._lines), [], 0
        if len(text) > MAX_LINE:
            raise BadLine("the pack is longer than 1 MiB")
        try:
            pack = json.loads(text)
        except (ValueError, RecursionError):
            raise BadLine(_NOT_SENML) from None
        return self._rows(pack if type(pack) is list else [pack])

    def _rows(self, pack: list[Any]) -> list[Row]:
        records, has_value = _resolve(pack), self._has_value
        if len(has_value) < _MAX_NAMES:
            has_value.update([series.label for series, _, _, _, is_sum in records if not is_sum])
        moments: dict[float, dict[Series, Any]] = {}
        for series, time, unit, value, is_sum in records:
            if _MAX_AHEAD < time < FIRST_DATE or (is_sum and series.label in has_value):
                continue
            values = moments.setdefault(time, {})
            if series in values:
                held = values[series]
                values[series] = ByUnit((held if type(held) is ByUnit else {"": held}) | {unit: value})
            else:
                values[series] = ByUnit({unit: value}) if unit else value
        # A time below FIRST_DATE counts from now, so those are the newest.
        times = sorted(moments, key=lambda time: (time < FIRST_DATE, time)) if len(moments) > 1 else moments
        return [
            (moments[time], time, 0.0) if time >= FIRST_DATE else (moments[time], None, max(-time, 0.0))
            for time in times
        ]


@lru_cache(maxsize=1024)
def _series(prefix: str, name: str) -> Series:
    return Series(prefix + name, (prefix + name,), (name or prefix.rstrip(":/"),))


def _resolve(pack: list[Any]) -> list[_Record]:
    """The records that have a value, with the base fields applied."""
    base: dict[str, Any] = {}
    records = []
    for record in pack:
        if type(record) is not dict or _KEYS.isdisjoint(record):
            raise BadLine(_NOT_SENML)
        if not _PLAIN_KEYS.issuperset(record):
            _check_version(record)
            base |= {key: record[key] for key in ("bn", "bt", "bu", "bv", "bs") if key in record}
        if not (key := "v" if "v" in record else next((key for key in _VALUES if key in record), None)):
            continue
        prefix, name = base.get("bn", ""), record.get("n", "")
        if not (type(prefix) is type(name) is str and 0 < len(prefix) + len(name) <= _MAX_NAME):
            raise BadLine(f"a record needs a name of 1 to {_MAX_NAME:,} characters")
        time = _number(record.get("t", 0.0), base.get("bt", 0.0))
        if not math.isfinite(time):
            raise BadLine("a record's time is not a number")
        if type(unit := record.get("u", base.get("bu", ""))) is not str:
            raise BadLine("a record's unit is not text")
        value = None if key == "vd" else record[key]
        if key in ("v", "s"):
            value = _number(value, base.get("b" + key, 0.0))
        records.append((_series(prefix, name), time, unit[:MAX_UNIT], value, key == "s"))
    return records


def _number(own: object, base: object) -> float:
    """A field added to its base field, or NaN."""
    return (own if type(own) is float else as_reading(own)) + (
        base if type(base) is float else as_reading(base)
    )


def _check_version(record: dict[str, Any]) -> None:
    version = record.get("bver", VERSION)
    if type(version) is not int or version & ~_SECONDARY_UNITS > VERSION:
        raise BadLine("the pack is of a later version of SenML")
    if any(key.endswith("_") for key in record):
        raise BadLine("the pack has an extension that must be understood")
