"""A spec, once read: sensors, and constraints whose numbers are exactly as the user wrote them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from sitecheck.core.exact import doubt
from sitecheck.core.rules import Window, format_bounds, format_terms
from sitecheck.core.settings import SensorSettings

LEARNED_PREFIX = "learned_"  # begins the name of each constraint that `learn` writes


class Sensor(NamedTuple):
    """A sensor's site, its declared range (an infinity where it has none), and how it is read."""

    site: str
    low: float
    high: float
    settings: SensorSettings


class Constraint(NamedTuple):
    """`low <= sum(coefficient * reading) <= high`, with exact limits; None is no limit."""

    text: str
    terms: Mapping[str, float]
    low: Fraction | None
    high: Fraction | None

    def __str__(self) -> str:
        return format_bounds(format_terms(self.terms), *self.limits)

    @property
    def limits(self) -> tuple[float, float]:
        """The nearest floats to the limits, for solving and showing but never for proving."""
        return (
            -math.inf if self.low is None else float(self.low),
            math.inf if self.high is None else float(self.high),
        )


@dataclass(frozen=True)
class Spec:
    """A fleet's sensors and constraints. `source` names the file in errors; `heartbeat` is in seconds."""

    name: str
    sensors: Mapping[str, Sensor]
    constraints: Mapping[str, Constraint]
    heartbeat: float
    source: str
    compact: bool = False  # `wire = "compact"`
    windows: Mapping[str, Window] = field(default_factory=dict)  # the terms that are not sensors
    keepalive: int | None = None  # seconds between a quiet site's pings
    record: float | None = None  # seconds of readings that each node keeps

    @cached_property
    def columns(self) -> dict[str, str]:
        """The table column of each sensor that a constraint reads, directly or through a window."""
        used = {name for constraint in self.constraints.values() for name in constraint.terms}
        used.update([self.windows[name].sensor for name in self.windows if name in used])
        return {name: s.settings.column or name for name, s in self.sensors.items() if name in used}

    def sensor_of(self, term: str) -> Sensor:
        """The sensor behind a term."""
        return self.sensors[self.windows[term].sensor if term in self.windows else term]

    def flattened(self) -> "Spec":
        """The spec as the solvers see it: each window is one more sensor, at the site of the one it reads.

        This forgets how a window relates to its sensor, which is safe: rules that prove a constraint for
        any values of its terms also prove it for the values that can occur.
        """
        if not self.windows:
            return self
        sensors = dict(self.sensors)
        for name, window in self.windows.items():
            site, low, high, settings = self.sensors[window.sensor]
            derived = SensorSettings(unit=settings.unit, assume_range=settings.assume_range)
            sensors[name] = Sensor(site, *window.span(low, high), derived)
        return replace(self, sensors=sensors, windows={})


def as_coefficient(exact: Fraction) -> float:
    """A coefficient as a float, within the error that `sitecheck.core.exact.doubt` allows for."""
    nearest = float(exact)
    if doubt(nearest) or nearest == exact:
        return nearest
    return math.nextafter(nearest, math.inf if exact > nearest else -math.inf)
