"""Recognises cumulative counters, such as a meter's total kWh, which are easily mistaken for loads."""

import re
from collections.abc import Iterable

import numpy as np

from broker.common.text import join_truncated
from planner.history.kinds import quantity_of
from planner.history.load import History

_CUMULATIVE_UNIT = re.compile(r"[kmg]?(wh|vah|varh|j)|m\^?[3³]|l|gal|ft\^?[3³]", re.IGNORECASE)
_GAUGE_UNIT = re.compile(r"[°º%].*|[kM]?[WVA]")
_COUNTER_WORD = re.compile(r"(?<![a-z])meter|total|count|cumul|z(ae|ä|a)hler", re.IGNORECASE)
_MIN_RISES = 12  # a random walk rises so many times running once in 4,096 tries
_MIN_RISES_IF_CUMULATIVE = 5  # once in 32 will do if the unit or the name says energy or volume
_RESET = 0.25  # a fall to less than this share of the last reading, which a load's noise seldom makes
_MAX_RESETS = 0.15  # for each rise: a daily total passes if it rises 7 times a day
_MAX_GLITCHES = 0.01  # other falls, for each rise: a level falls about as often as it rises


def find_counters(history: History, sensors: Iterable[str]) -> list[str]:
    """Those of `sensors` whose readings only rise, apart from rare resets."""
    places = {sensor: at for at, sensor in enumerate(history.sensors)}
    return [sensor for sensor in sensors if sensor in places and _is_counter(history, sensor, places[sensor])]


def counter_warnings(history: History, sensors: Iterable[str]) -> list[str]:
    """A warning if any of `sensors`, which the spec uses as they are, looks like a counter."""
    if not (counters := find_counters(history, sensors)):
        return []
    return [
        f"readings that only rise, like a cumulative counter's: {join_truncated(counters, 3)}. A limit on a counter "
        f"is sure to be passed in time. To limit its rise, write increase({counters[0]}, '1h')."
    ]


def _is_counter(history: History, sensor: str, at: int) -> bool:
    values = history.values[:, at]
    values = values[np.isfinite(values)]
    before, after = values[:-1], values[1:]
    rises, falls = np.count_nonzero(after > before), np.count_nonzero(after < before)
    if rises < _MIN_RISES_IF_CUMULATIVE or falls > (_MAX_RESETS + _MAX_GLITCHES) * rises:
        return False
    quantity, unit = quantity_of(sensor), history.units.get(sensor, "")
    cumulative = bool(_CUMULATIVE_UNIT.fullmatch(unit)) or (not unit and quantity in ("energy", "volume"))
    # A name that mentions another quantity speaks against a counter, unless it also says `meter` or `total`.
    is_gauge = _GAUGE_UNIT.fullmatch(unit) or (quantity and not _COUNTER_WORD.search(sensor))
    if not cumulative and (rises < _MIN_RISES or is_gauge):
        return False
    resets = np.count_nonzero((after < before) & (np.abs(after) < _RESET * before))
    return bool(resets <= _MAX_RESETS * rises and falls - resets <= _MAX_GLITCHES * rises)
