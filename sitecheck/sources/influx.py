"""Influx line protocol: `measurement,tag=text field=1.5,other=2i 1772384709000000000`."""

import re
from functools import lru_cache
from typing import Any

from sitecheck.sources.arrivals import BadLine, Row, Series
from sitecheck.sources.lines import MAX_LINE, as_reading
from sitecheck.sources.units import with_stated_unit

# These bounds are far above what Telegraf writes, and keep the caches small.
MAX_SERIES = 2000  # characters in a measurement, its tags and one field's key
_NAMING_TAGS = ("sensor", "name", "entity_id")
_MAX_TAGS = 16  # that each give a name
_MAX_LINES = 200  # of one point
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}
# Possessive, so that no line makes the search go back over itself.
_KEY = r"(?:[^\\ ,=]++|\\.)++"
_TEXT = r"(?:[^\\ ,]++|\\.)++"
_VALUE = r'"(?:[^\\"]++|\\.)*+"|[^ ,"=]++'
_FIELD = rf"{_KEY}=(?:{_VALUE})"
_HEAD = rf"{_TEXT}(?:,{_KEY}={_TEXT})*+"
POINT = re.compile(rf"({_HEAD}) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?\d{{1,19}}))?", re.DOTALL)
# The start of a point that has a line break inside a string field.
OPEN_POINT = re.compile(rf'{_HEAD} ++(?:{_FIELD},)*+{_KEY}="(?:[^\\"]++|\\.)*+\\?', re.DOTALL)
# A line is matched to detect its format, and then again to read it.
match_point = lru_cache(maxsize=1)(POINT.fullmatch)
_FIELDS = re.compile(rf"({_KEY})=({_VALUE})", re.DOTALL)
_TAGS = re.compile(rf",({_KEY})=({_TEXT})")
_MEASUREMENT = re.compile(_TEXT)
_ESCAPE = re.compile(r"\\([ ,=\\])")


class Influx:
    """Each field is a series. A point takes several lines if a string field has line breaks."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    @property
    def waiting(self) -> int:
        """The lines of a point whose string field is still open."""
        return len(self._lines)

    def expects(self, line: str) -> bool:
        """Whether a line continues the open point. A whole point means that the open one was cut short."""
        return bool(self._lines) and not match_point(line)

    def drop_waiting(self) -> None:
        """Forget the open point."""
        self._lines = []

    def read(self, line: str) -> list[Row]:
        """The row of the point that this line completes."""
        lines, self._lines = self._lines, []
        text = "\n".join([*lines, line]) if lines else line
        if not (point := match_point(text)):
            if len(lines) < _MAX_LINES and len(text) <= MAX_LINE and OPEN_POINT.fullmatch(text):
                self._lines = [*lines, line]
                return []
            raise BadLine("not Influx line protocol like `power,sensor=pump value=1.5`")
        head, fields, timestamp = point.groups()
        values = {}
        for key, written in _FIELDS.findall(fields):
            if len(head) + len(key) > MAX_SERIES:
                raise BadLine(f"its measurement, tags and a field's key have over {MAX_SERIES:,} characters")
            values[_series(head, key)] = _value(written)
        if "unit" in (folded := text.lower()) or "uom" in folded:  # most points state no unit
            around: list[dict[str, Any]] = [
                {series.names[-1]: value for series, value in values.items()},
                dict(next(iter(values)).tags),
            ]
            values = {s: with_stated_unit(value, s.names[-1], around) for s, value in values.items()}
        return [(values, timestamp, 0.0)]


def _value(text: str) -> object:
    """A field's number, boolean or string."""
    if text[-1].isdecimal():
        return as_reading(text)
    if text[0] == '"':
        return text[1:-1]
    if text[-1] in "iu" and (digits := text[:-1]).removeprefix("-").isdecimal():
        return float(digits) if len(digits) < 16 else digits  # a long serial number does not fit a float
    return _BOOLEANS.get(text.lower(), text)


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(r"\1", text)


@lru_cache(maxsize=4096)
def _series(head: str, key: str) -> Series:
    first = _MEASUREMENT.findall(head)[0]
    pairs = sorted(_TAGS.findall(head, len(first)))
    measurement, field = _unescaped(first), _unescaped(key)
    tags = {_unescaped(tag): _unescaped(text) for tag, text in pairs}
    owners = [tags[tag] for tag in _NAMING_TAGS if tag in tags] + [measurement]
    names = [
        ".".join([measurement, *tags.values(), field]),
        *(f"{measurement}.{text}.{field}" for text in list(tags.values())[:_MAX_TAGS]),
        *(f"{owner}{joint}{field}" for owner in owners for joint in "._"),
        *(owners if field == "value" else ()),
        field,
    ]
    label = first + "".join(f",{tag}={text}" for tag, text in pairs) + f" {key}"
    return Series(label, tuple(names), tags=tuple(tags.items()))
