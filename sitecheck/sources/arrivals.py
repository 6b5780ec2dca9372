"""What sources produce, and what the checker is given."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from broker.common.events import Event


class BadLine(ValueError):
    """Why a line cannot be read. The text does not quote the line, so that each kind is logged once."""


class Series(NamedTuple):
    """A column, Influx field or SenML name. A spec calls it by one of its `names`, or else its `fallbacks`."""

    label: str
    names: tuple[str, ...]  # the last is the bare field or column name
    fallbacks: tuple[str, ...] = ()
    tags: tuple[tuple[str, str], ...] = ()
    unit: str = ""  # as a column's heading states it


class ByUnit(dict[str, object]):
    """The values that one series has at one moment, by their stated unit. "" stands for no stated unit."""


class Unclear(NamedTuple):
    """Stands for a value that could be read in more than one way."""

    reason: str


class Unreadable:
    """Says that a stream had input that could not be parsed, and so may have lost a reading."""


# One moment of a stream: the values as written, by JSON key or by Series; their timestamp as written, or
# None; and their stated age in seconds. It is a bare tuple because `check` makes millions.
Row = tuple[dict[Any, Any], object, float]
Arrival = Row | Unreadable | Event | dict[str, object]  # the dict is from a polled file or a plugin
Deliver = Callable[[Arrival], None]


class Batch(NamedTuple):
    """Sensors' readings, and when they were made on the monotonic clock. NaN is unknown."""

    readings: dict[str, float]
    made: float


def withdrawn(sensors: Iterable[str]) -> Batch:
    """The batch that makes sensors unknown. It is dated before any reading, so an old one can be restored."""
    return Batch(dict.fromkeys(sensors, math.nan), -math.inf)
