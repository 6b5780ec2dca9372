"""The keys of a spec, and readable messages for pydantic's validation errors."""

from datetime import date, time
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from broker.common.text import suggest
from sitecheck.core.documents import quote

FORMATS = (1, 2, 3)
KeyPath = tuple[str, ...]  # the keys that lead to a value from the top of the spec
_STRICT = ConfigDict(extra="forbid", strict=True)


@with_config(_STRICT)
class SensorKeys(TypedDict, total=False):
    """One entry under `[sensors]`, or one row of an inventory."""

    site: str
    min: float
    max: float
    unit: str
    column: str
    stale_after: str | float
    topic: str
    path: str
    availability: str
    timestamp: str
    where: dict[str, Any]
    require: dict[str, Any]
    values: dict[str, Any]
    rollover: float
    max_hourly_rise: float
    when_unknown: str
    when_offline: float
    formula: str


@with_config(_STRICT)
class PeriodKeys(TypedDict, total=False):
    """One of a schedule's `periods`."""

    days: str
    hours: str
    months: str
    value: int | float  # a whole number may have more digits than a float


@with_config(_STRICT)
class ScheduleKeys(TypedDict, total=False):
    """One table under `[schedules]`."""

    value: int | float
    periods: list[PeriodKeys]


@with_config(_STRICT)
class SpecKeys(TypedDict, total=False):
    """A whole spec."""

    format: int
    name: str
    inventory: str
    stale_after: str | float
    heartbeat: str | float
    keepalive: str | float
    record: str | float
    wire: str
    when_unknown: str
    timezone: str
    sensors: dict[str, SensorKeys]
    schedules: dict[str, ScheduleKeys]
    constraints: dict[str, str]


class KeyFault(ValueError):
    """What is wrong at one key of a spec."""

    def __init__(self, keys: KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.keys = keys


_SPEC = TypeAdapter(SpecKeys)
_WANTED = {
    "string_type": "text in quotes",
    "float_type": "a number, with no quotes",
    "int_type": "a number, with no quotes",
    "list_type": 'a list, as in periods = [{ hours = "17:00-20:00", value = 60 }]',
}
_SHAPES = {  # by section, and how far into it the fault lies
    ("sensors", 1): "a [sensors] table, with a line like meter = { min = 0 } for each",
    ("sensors", 2): "a table, as in meter = { min = 0, max = 9 }",
    ("schedules", 1): "a table for each schedule, as in [schedules.cap]",
    ("schedules", 2): "a table with `value` and `periods`, under a heading like [schedules.cap]",
    ("schedules", 4): 'a table, as in { hours = "17:00-20:00", value = 60 }',
    ("constraints", 1): 'a [constraints] table, with a line like total = "a + b <= 10" for each',
    ("constraints", 2): 'text, as in total = "a + b <= 10"',
}
TABLE_EXAMPLES = {"where": "id = 7", "require": "valid = true", "values": "OFF = 0, ON = 150"}
_TOP_LEVEL = (
    "name",
    "inventory",
    "stale_after",
    "heartbeat",
    "keepalive",
    "record",
    "wire",
    "when_unknown",
    "timezone",
)
_MISPLACED = "this is a top-level key. Move it above the first [table]."
_DOTTED = " Put a name that has a dot in quotes."


def check_keys(document: dict[str, Any]) -> SpecKeys:
    """The document, if every key is known and of its type."""
    if document.get("format", 1) not in FORMATS:
        raise KeyFault(("format",), "this release reads formats 1 to 3. Upgrade it, or remove the key.")
    _check_misplaced(document)
    try:
        return _SPEC.validate_python(document)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
    keys = _keys_at(first["loc"])
    if first["type"] != "extra_forbidden":
        wanted = _SHAPES.get((keys[0], len(keys))) or _WANTED.get(first["type"], "another type")
        if len(keys) == 3 and keys[2] in TABLE_EXAMPLES:
            wanted = f"a table, as in {keys[2]} = {{ {TABLE_EXAMPLES[keys[2]]} }}"
        found = first["input"]
        dotted = isinstance(found, dict) and len(keys) > 1 and keys[0] != "schedules"
        shown = (
            "a table"
            if isinstance(found, dict)
            else found
            if isinstance(found, date | time)
            else quote(found)
        )
        raise KeyFault(keys, f"expected {wanted}; found {shown}.{_DOTTED if dotted else ''}")
    tables = {("sensors", 3): SensorKeys, ("schedules", 3): ScheduleKeys, ("schedules", 5): PeriodKeys}
    known = list(tables.get((keys[0], len(keys)), SpecKeys).__annotations__)
    if keys[0] == "schedules" and keys[-1] in _TOP_LEVEL:
        raise KeyFault(keys, _MISPLACED)
    hint = suggest(keys[-1], known) or f" The keys here are {', '.join(known)}."
    if len(keys) > 1 and isinstance(first["input"], dict) and not suggest(keys[-1], TABLE_EXAMPLES):
        hint = _DOTTED
    raise KeyFault(keys, f"unknown key {quote(keys[-1])}.{hint}")


def _keys_at(location: tuple[int | str, ...]) -> KeyPath:
    """Pydantic's location, with periods counted from 1, and without the member of a union that it tried."""
    depth = 3 if location[0] in ("sensors", "constraints", "schedules") else 1
    if location[0] == "schedules" and location[2:3] == ("periods",):
        depth = 5
    return tuple(str(key + 1) if isinstance(key, int) else key for key in location[:depth])


def _check_misplaced(document: dict[str, Any]) -> None:
    """TOML gives a key that is added at the end of the file to the last table."""
    for section in ("sensors", "schedules", "constraints"):
        entries = document.get(section)
        for key in _TOP_LEVEL if isinstance(entries, dict) else ():
            value = document[section].get(key, {})
            if not isinstance(value, dict) and not any(sign in str(value) for sign in "<=>\u2264\u2265"):
                raise KeyFault((section, key), _MISPLACED)
