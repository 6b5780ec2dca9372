"""Units that devices state. They are compared with the spec's, and never converted."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from sitecheck.core.documents import quote
from sitecheck.sources.arrivals import ByUnit
from sitecheck.sources.lines import as_reading
from sitecheck.sources.paths import spellings

UNIT_KEYS = spellings("unit", "units", "uom", "unit_of_measurement", "unit_of_measure")
UNIT_SUFFIXES = ("_unit", "_units", "Unit", "Units")  # after the value's own key
_TASMOTA_KEYS = {"Temperature": "TempUnit", "DewPoint": "TempUnit", "Pressure": "PressureUnit"}
MAX_UNIT = 40  # characters; more than any real unit has, and a bound on the cache
_SPELLINGS = {
    **dict.fromkeys(("cel", "°c", "oc", "degc", "celsius"), "c"),  # NFKC turns a mistyped º into o
    **dict.fromkeys(("°f", "of", "degf", "fahrenheit"), "f"),
    **dict.fromkeys(("%rh", "%el", "percent"), "%"),
    **{word + end: word[0] for word in ("watt", "volt", "amp", "ampere") for end in ("", "s")},
}


@lru_cache(maxsize=256)
def canonical_unit(unit: str) -> str:
    """One spelling for each unit. Case counts only in m or M (milli, mega) and b or B (bit, byte)."""
    text = "".join(unicodedata.normalize("NFKC", unit).split()).replace("^", "")
    if text.lower() in _SPELLINGS:
        return _SPELLINGS[text.lower()]
    return "".join(c if c == "B" or (c == "M" and at == 0) else c.lower() for at, c in enumerate(text))


def unit_conflict(sensor: str, declared: str, stated: str) -> str:
    """Why a column whose heading states a unit cannot be this sensor's readings, or "" if it can."""
    if not (declared and stated) or canonical_unit(declared) == canonical_unit(stated):
        return ""
    return (
        f"sensor {quote(sensor)} is unknown: its column is in {quote(stated)}, its `unit` is "
        f"{quote(declared)}, and units are not converted"
    )


def with_stated_unit(value: object, key: str, objects: Iterable[Mapping[str, Any]]) -> object:
    """The value at `key`, as a ByUnit if one of the JSON objects around it states a unit. The first wins."""
    keys = _unit_keys(key)
    for fields in objects:
        if keys.keys().isdisjoint(fields):
            continue
        for unit in map(fields.get, keys):
            # A number there is an address, such as a Modbus unit id.
            if isinstance(unit, str) and unit.strip() and math.isnan(as_reading(unit)):
                return ByUnit({unit[:MAX_UNIT]: value})
    return value


@lru_cache(maxsize=256)
def _unit_keys(key: str) -> dict[str, None]:
    """The keys that may hold the unit of the value at `key`, in order of preference."""
    keys = [*(key + suffix for suffix in UNIT_SUFFIXES), *UNIT_KEYS]
    if key in _TASMOTA_KEYS:
        keys.append(_TASMOTA_KEYS[key])
    if key == "v":  # a SenML record
        keys += ["u", "bu"]
    return dict.fromkeys(name for name in keys if name != key)
