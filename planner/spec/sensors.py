"""Turns one entry under `[sensors]`, or one inventory row, into a checked Sensor."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from broker.common.text import suggest
from broker.common.topics import MAX_NAME_BYTES, name_fault, topic_fault
from planner.spec.linear import MAX_LIMIT
from planner.spec.model import Sensor
from planner.spec.schema import KeyFault, KeyPath, SensorKeys, SpecKeys
from sitecheck.core.documents import quote
from sitecheck.core.durations import seconds
from sitecheck.core.settings import STALE_AFTER, USUAL_SETTINGS, Conditions, SensorSettings
from sitecheck.sources.paths import parse_path

# A node tests every message against these tables, and keeps them in its plan, so they stay small.
MAX_ENTRIES = 64  # in one `where`, `require` or `values` table
MAX_TEXT = 1000  # characters in one key or value of those tables
_PLAIN_KEYS = frozenset(("site", "min", "max"))
_DEVICE_KEYS = frozenset(
    ("availability", "timestamp", "where", "require", "values", "rollover", "max_hourly_rise", "when_offline")
)
_MQTT_KEYS = ("path", "availability")  # these need a `topic`
_MEASURED_KEYS = (
    "column",
    "topic",
    "path",
    "availability",
    "timestamp",
    "where",
    "require",
    "values",
    "when_offline",
)


def default_settings(spec: SpecKeys) -> SensorSettings:
    """The settings of a sensor that sets none of its own."""
    settings = SensorSettings(
        stale_after=_stale_after(("stale_after",), spec.get("stale_after", STALE_AFTER)),
        assume_range=_assumes_range(("when_unknown",), spec.get("when_unknown", "unknown")),
    )
    return USUAL_SETTINGS if settings == USUAL_SETTINGS else settings


def read_sensor(name: str, entry: SensorKeys, defaults: SensorSettings) -> Sensor:
    """Check a sensor's keys. Raises KeyFault."""
    keys = ("sensors", name)
    if "site" in entry:
        check_label(keys, name)
        check_topic_level((*keys, "site"), entry["site"])
    else:
        check_topic_level(keys, name)
    low, high = entry.get("min", -math.inf), entry.get("max", math.inf)
    if not -MAX_LIMIT <= low <= high <= MAX_LIMIT:
        for key, bound, absent in (("min", low, -math.inf), ("max", high, math.inf)):
            if bound != absent and not abs(bound) <= MAX_LIMIT:
                raise KeyFault((*keys, key), "give a number within 1e18 of zero, or leave it out.")
        if low > high:
            raise KeyFault(keys, f"min {low:g} is above max {high:g}. Swap them.")
        if entry.get("when_unknown") == "range" and math.isinf(low) and math.isinf(high):
            raise KeyFault((*keys, "when_unknown"), "there is no range to assume. Give `min` and `max`.")
    settings = defaults if _PLAIN_KEYS.issuperset(entry) else _settings(keys, entry, defaults)
    if settings.stale_after == math.inf and not (settings.availability or settings.formula):
        raise KeyFault(
            (*keys, "stale_after"),
            'with "never", a dead device would keep its last reading for ever. '
            "Give an `availability` topic too, or a length of time.",
        )
    return Sensor(entry.get("site", name), low, high, settings)


def read_duration(keys: KeyPath, value: str | float) -> float:
    """A length of time above zero, in seconds. Raises KeyFault."""
    try:
        if length := seconds(value):
            return length
    except ValueError as error:
        raise KeyFault(keys, f"{error}.") from None
    raise KeyFault(keys, "give a length of time above zero.")


def check_choice(keys: KeyPath, value: str, choices: tuple[str, ...]) -> str:
    """The value, if it is one of the choices. Raises KeyFault."""
    if value not in choices:
        listed = " or ".join(f'"{choice}"' for choice in choices)
        raise KeyFault(keys, f"expected {listed}; found {quote(value)}.{suggest(value, choices)}")
    return value


def check_topic_level(keys: KeyPath, name: str) -> None:
    """Raise KeyFault unless the name can be one level of an MQTT topic."""
    if fault := name_fault(name):
        raise KeyFault(keys, f"{quote(name)} cannot be an MQTT topic level: {fault}. Rename it.")


def check_label(keys: KeyPath, name: str) -> None:
    """Raise KeyFault unless the name is short and printable."""
    if not (0 < len(name) <= MAX_NAME_BYTES and name.isprintable()):
        raise KeyFault(keys, f"a name takes 1 to {MAX_NAME_BYTES} printable characters. Rename it.")


def _settings(keys: KeyPath, entry: SensorKeys, defaults: SensorSettings) -> SensorSettings:
    topic = entry.get("topic", "")
    if "formula" in entry:
        _check_formula_keys(keys, entry)
        defaults = defaults._replace(stale_after=math.inf)  # it gets that of its inputs once they are read
    if topic:
        _check_mqtt_keys(keys, entry)
    elif needs_topic := [key for key in _MQTT_KEYS if key in entry]:
        raise KeyFault((*keys, needs_topic[0]), "this key applies to MQTT messages. Give a `topic` too.")
    stale_after, assume_range = defaults.stale_after, defaults.assume_range
    if "stale_after" in entry:
        stale_after = _stale_after((*keys, "stale_after"), entry["stale_after"])
    if "when_unknown" in entry:
        assume_range = _assumes_range((*keys, "when_unknown"), entry["when_unknown"])
    settings = SensorSettings(
        stale_after=stale_after,
        unit=entry.get("unit", ""),
        column=entry.get("column", ""),
        topic=topic,
        path=entry.get("path", ""),
        assume_range=assume_range,
        formula=entry.get("formula", "").strip(),
    )
    return settings if _DEVICE_KEYS.isdisjoint(entry) else _with_device_keys(keys, entry, settings)


def _with_device_keys(keys: KeyPath, entry: SensorKeys, settings: SensorSettings) -> SensorSettings:
    if "timestamp" in entry:
        if not entry["timestamp"]:
            raise KeyFault((*keys, "timestamp"), "give the path of the timestamp, or remove the key.")
        _check_path((*keys, "timestamp"), entry["timestamp"])
    rollover = entry.get("rollover")
    if rollover is not None and not 0 < rollover <= 2**64:
        raise KeyFault((*keys, "rollover"), "give the count at which the counter wraps to 0, such as 65536.")
    fastest = entry.get("max_hourly_rise")
    if fastest is not None and not 0 < fastest <= MAX_LIMIT:
        raise KeyFault((*keys, "max_hourly_rise"), "give the most that the counter can rise in an hour.")
    offline = entry.get("when_offline")
    if offline is not None:
        if not settings.topic or "availability" not in entry:
            hint = "Give the sensor a `topic` and an `availability` topic."
            raise KeyFault((*keys, "when_offline"), f"nothing says when it is offline. {hint}")
        if (
            not max(entry.get("min", -MAX_LIMIT), -MAX_LIMIT)
            <= offline
            <= min(entry.get("max", MAX_LIMIT), MAX_LIMIT)
        ):
            raise KeyFault((*keys, "when_offline"), "give a number from the sensor's `min` to its `max`.")
    return settings._replace(
        availability=entry.get("availability", ""),
        timestamp=entry.get("timestamp", ""),
        where=_conditions((*keys, "where"), entry["where"]) if "where" in entry else (),
        require=_conditions((*keys, "require"), entry["require"]) if "require" in entry else (),
        values=_values((*keys, "values"), entry["values"]) if "values" in entry else (),
        rollover=None if rollover is None else float(rollover),
        max_hourly_rise=None if fastest is None else float(fastest),
        when_offline=None if offline is None else float(offline),
    )


def _check_formula_keys(keys: KeyPath, entry: SensorKeys) -> None:
    if not entry["formula"].strip():
        raise KeyFault((*keys, "formula"), 'give one like "volts * amps / 1000", or remove the key.')
    if measured := [key for key in _MEASURED_KEYS if key in entry]:
        hint = "Move this key to the sensor that is measured."
        raise KeyFault((*keys, measured[0]), f"a sensor with a `formula` is computed, not read. {hint}")


def _check_mqtt_keys(keys: KeyPath, entry: SensorKeys) -> None:
    _check_topic((*keys, "topic"), entry["topic"])
    if "availability" in entry:
        _check_topic((*keys, "availability"), entry["availability"])
        if entry["availability"] == entry["topic"]:
            raise KeyFault(
                (*keys, "availability"),
                "this is the sensor's own topic. Give the topic of the device's last will, "
                "or use `require` to test a field of the reading.",
            )
    if "path" in entry:
        _check_path((*keys, "path"), entry["path"])


def _stale_after(keys: KeyPath, value: str | float) -> float:
    if isinstance(value, str) and value.strip().lower() == "never":
        return math.inf
    return read_duration(keys, value)


def _assumes_range(keys: KeyPath, value: str) -> bool:
    return check_choice(keys, value, ("range", "unknown")) == "range"


def _check_topic(keys: KeyPath, topic: str) -> None:
    if fault := topic_fault(topic) if topic else "it is empty":
        hint = "Give one exact topic that the device publishes on."
        raise KeyFault(keys, f"{quote(topic)} cannot be used: {fault}. {hint}")


def _check_path(keys: KeyPath, path: str) -> None:
    if fault := _path_fault(path):
        raise KeyFault(keys, f"{quote(path)} is not a path: {fault}.")


@lru_cache(maxsize=1024)  # a fleet has few kinds of device
def _path_fault(path: str) -> str | None:
    try:
        parse_path(path)
    except ValueError as error:
        return str(error)
    return None


def _conditions(keys: KeyPath, table: dict[str, Any]) -> Conditions:
    """The pairs are sorted, so that reordering them in the spec does not change the plan."""
    conditions = {}
    for path, wanted in _entries(keys, table):
        _check_path(keys, path)
        if not (isinstance(wanted, str | bool) or _is_number(wanted)):
            raise KeyFault(keys, f"{quote(path)} must be set to text, a finite number, true or false.")
        conditions[path] = wanted
    return tuple(sorted(conditions.items()))


def _values(keys: KeyPath, table: dict[str, Any]) -> tuple[tuple[str, float], ...]:
    values, by_folded_word = {}, dict[str, float]()
    for word, amount in _entries(keys, table):
        if not (_is_number(amount) and abs(amount) <= MAX_LIMIT):
            raise KeyFault(
                keys, f"{quote(word)} must be set to a number within 1e18 of zero, as in ON = 150."
            )
        if by_folded_word.setdefault(word.strip().casefold(), amount) != amount:
            raise KeyFault(keys, f"{quote(word)} differs from another word only in case. Remove one.")
        values[word] = float(amount)
    return tuple(sorted(values.items()))


def _entries(keys: KeyPath, table: dict[str, Any]) -> list[tuple[str, Any]]:
    entries = list(_flatten(keys, table, prefix=""))
    if len(entries) > MAX_ENTRIES:
        raise KeyFault(keys, f"this table has more than the limit of {MAX_ENTRIES} entries.")
    if len(dict(entries)) < len(entries):
        raise KeyFault(keys, "one key is given twice, with and without quotes. Remove one.")
    for key, value in entries:
        if not key.strip() or len(key) > MAX_TEXT or (isinstance(value, str) and len(value) > MAX_TEXT):
            raise KeyFault(keys, f"a key may not be blank, and no text may pass {MAX_TEXT:,} characters.")
    return entries


def _flatten(keys: KeyPath, table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML reads `a.b = 1` as nested tables, but here it means the path `a.b`."""
    if not table:
        raise KeyFault(keys, "this table is empty. Fill it in, or remove the key.")
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(keys, value, prefix=f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308
