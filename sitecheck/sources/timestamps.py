"""Devices' timestamps: which key holds one, and what time it names."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from sitecheck.sources.lines import as_reading
from sitecheck.sources.paths import spellings

LAST_SEEN_KEYS = spellings("last_seen")
_TIMESTAMP_KEYS = (  # in order of preference
    *LAST_SEEN_KEYS,
    *("ts", "timestamp", "time", "Ts", "TS", "@timestamp", "_time"),
    *spellings("time_stamp", "time", "date_time", "epoch", "unix_time", "event_time"),
    *spellings("measured_at", "observed_at", "sampled_at", "recorded_at", "received_at"),
)
# These often mean something else, as `t` means temperature, so they count only if they hold a date.
_DATE_KEYS = ("t", "bt", "tst", *spellings("last_reported", "last_updated", "last_update", "updated_at"))
_ENVELOPE_KEYS = ("meta", "metadata", "header")  # objects that describe the message that holds them
TIME_FIELDS = tuple(dict.fromkeys((*_TIMESTAMP_KEYS, *_DATE_KEYS, *_ENVELOPE_KEYS)))
_RANKS = {key: rank for rank, key in enumerate(TIME_FIELDS)}
FIRST_DATE = 2**28  # a smaller number of seconds is an uptime or a counter, not a date, as in RFC 8428
_MAX_LENGTH = 64  # twice that of ISO 8601 with nanoseconds
_EPOCH = datetime(1970, 1, 1)
_DIGITS = re.compile(r"(20\d{6})(\d{6})(\d{3})?")  # as Unix time, these would be in the 27th century
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")
_DAY_FIRST = re.compile(r"^(\d\d)\.(\d\d)\.(\d{4})")  # with slashes, the month might be first
_TIME_OF_DAY = re.compile(r"(.+ )(\d\d:\d\d(?::\d\d)?)( ?(?:GMT|UTC|[-+][\d:]+)?)")  # not AM or PM
_UTC = re.compile(r" ?(?:UTC|GMT|z)$")


class Timestamp(NamedTuple):
    """A timestamp. `seconds` is Unix time, taking a time with no zone as UTC, or NaN if it is unreadable."""

    written: object
    seconds: float
    has_zone: bool
    key: str = ""

    def is_before(self, other: "Timestamp") -> bool:
        """Whether it is known to be earlier. Two on one day can be ordered even if the date cannot be read."""
        if not math.isnan(self.seconds):
            return self.seconds < other.seconds
        mine, theirs = (_TIME_OF_DAY.fullmatch(str(each.written)) for each in (self, other))
        return bool(mine and theirs and mine.group(1, 3) == theirs.group(1, 3) and mine[2] < theirs[2])


def parse_timestamp(written: object, key: str = "") -> Timestamp:
    """Read Unix time in s, ms, us or ns, a date that starts with the year, or one like 31.12.2026."""
    if type(written) is str and ":" in written:
        return _parse_date(written, written, key)
    number = as_reading(written)
    if not math.isfinite(number):
        if isinstance(written, str):
            return _parse_date(written, written, key)
        return Timestamp(None, math.nan, False, key)
    could_be_digits = 2e13 <= number < 2.1e16  # 20260301170500, with or without milliseconds
    if could_be_digits and (digits := _DIGITS.fullmatch(str(written).strip())):
        return _parse_date(written, f"{digits[1]}T{digits[2]}.{digits[3] or 0}", key)
    # In each unit, these bounds are the year 5138; in the next finer one, 1973.
    per_second = 1 if number < 1e11 else 1e3 if number < 1e14 else 1e6 if number < 1e17 else 1e9
    return Timestamp(written, number / per_second, True, key)


def unix_seconds(written: object) -> float:
    """The same as `parse_timestamp(written).seconds`, but faster for seconds and for Influx's nanoseconds."""
    if type(written) is float and 0 <= written < 1e11:
        return written
    if type(written) is int and 0 <= written < 1e11:
        return float(written)
    if type(written) is str and len(written) in (10, 19) and written.isdecimal() and written[0] != "0":
        return float(written) / (1 if len(written) == 10 else 1e9)
    return parse_timestamp(written).seconds


def _parse_date(written: object, text: str, key: str) -> Timestamp:
    try:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            text = _YEAR_FIRST.sub(r"\1-\2-\3", text.strip()[:_MAX_LENGTH])
            text = _DAY_FIRST.sub(r"\3-\2-\1", text)
            moment = datetime.fromisoformat(_UTC.sub("Z", text))
        if moment.tzinfo is None:
            return Timestamp(written, (moment - _EPOCH).total_seconds(), False, key)
        return Timestamp(written, moment.timestamp(), True, key)
    except (ValueError, OverflowError):
        return Timestamp(text[:_MAX_LENGTH], math.nan, False, key)


def find_timestamp(objects: Iterable[Mapping[str, Any]], skip: Collection[str]) -> Timestamp | None:
    """The timestamp in the first of the JSON objects that has one. Keys in `skip` hold readings."""
    for fields in objects:
        for key in sorted(_RANKS.keys() & fields.keys(), key=_RANKS.__getitem__):
            if key not in skip and (timestamp := _timestamp_at(key, fields[key])):
                return timestamp
    return None


def _timestamp_at(key: str, written: object) -> Timestamp | None:
    if key in _ENVELOPE_KEYS:
        return find_timestamp([written], skip=_ENVELOPE_KEYS) if type(written) is dict else None
    if type(written) not in (str, int, float):
        return None
    timestamp = parse_timestamp(written, key)
    return timestamp if key not in _DATE_KEYS or timestamp.seconds >= FIRST_DATE else None
