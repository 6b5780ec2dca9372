"""A spec, once read: sensors, and constraints whose numbers are exactly as the user wrote them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from sitecheck.core.calendar import Schedule
from sitecheck.core.exact import doubt
from sitecheck.core.formula import Formula, in_dependency_order, with_inputs
from sitecheck.core.rules import Window, format_bounds, format_terms
from sitecheck.core.settings import SensorSettings

LEARNED_PREFIX = "learned_"  # begins the name of each constraint that `learn` writes
JOINER = " & "  # between the names of schedules that one constraint merges
Limits = tuple[Fraction | None, Fraction | None]


class Sensor(NamedTuple):
    """A sensor's site, its declared range (an infinity where it has none), and how it is read."""

    site: str
    low: float
    high: float
    settings: SensorSettings


class ScheduledValue(NamedTuple):
    """One of a spec's schedules, and its value in each period from 0 up."""

    schedule: Schedule
    values: tuple[Fraction, ...]


@dataclass(frozen=True, slots=True)
class Constraint:
    """`low <= sum(coefficient * reading) <= high`, with exact limits; None is no limit.

    Under a `schedule`, `periods` has the limits of each period from 0 up. `low` and `high` are then the
    strictest of them, so code that ignores the schedule errs on the safe side.
    """

    text: str
    terms: Mapping[str, float]
    low: Fraction | None
    high: Fraction | None
    schedule: Schedule | None = None
    periods: tuple[Limits, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        """It unpacks as `text, terms, low, high`, which programs written for version 0.2 rely on."""
        return iter((self.text, self.terms, self.low, self.high))

    def __str__(self) -> str:
        return format_bounds(format_terms(self.terms), *self.limits)

    @property
    def limits(self) -> tuple[float, float]:
        """The nearest floats to the limits, for solving and showing but never for proving."""
        return (
            -math.inf if self.low is None else float(self.low),
            math.inf if self.high is None else float(self.high),
        )

    def during(self, periods: Iterable[int]) -> "Constraint":
        """The plain constraint that obeys all of these periods, of which there is at least one."""
        if self.schedule is None:
            return self
        return Constraint(self.text, self.terms, *_strictest([self.periods[period] for period in periods]))

    def scheduled(self, schedule: Schedule, periods: Sequence[Limits]) -> "Constraint":
        """The constraint with these limits for the periods of a schedule."""
        return Constraint(self.text, self.terms, *_strictest(periods), schedule, tuple(periods))


def _strictest(periods: Sequence[Limits]) -> Limits:
    return (
        max((low for low, _ in periods if low is not None), default=None),
        min((high for _, high in periods if high is not None), default=None),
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
    timezone: str = ""
    schedules: Mapping[str, ScheduledValue] = field(default_factory=dict)

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """The sensors that are computed, each after those that it reads."""
        texts = {name: s.settings.formula for name, s in self.sensors.items() if s.settings.formula}
        return in_dependency_order({name: Formula.parse(text) for name, text in texts.items()})

    @cached_property
    def used(self) -> list[str]:
        """The sensors that a constraint reads, directly or through windows and formulas."""
        used = {name for constraint in self.constraints.values() for name in constraint.terms}
        used.update([self.windows[name].sensor for name in self.windows if name in used])
        if self.formulas:
            used.update(with_inputs(used, self.formulas))
        return [name for name in self.sensors if name in used]

    @cached_property
    def columns(self) -> dict[str, str]:
        """The table column of each `used` sensor that is measured."""
        return {n: self.sensors[n].settings.column or n for n in self.used if n not in self.formulas}

    @property
    def schedules_in_use(self) -> dict[str, ScheduledValue]:
        """The schedules that some constraint names."""
        merged = {c.schedule.name for c in self.constraints.values() if c.schedule} if self.schedules else ()
        used = {name for each in merged for name in each.split(JOINER)}
        return {name: each for name, each in self.schedules.items() if name in used}

    @property
    def timezone_in_use(self) -> str:
        """The `timezone`, if a schedule or a block depends on it."""
        return self.timezone if self.schedules_in_use or any(w.zone for w in self.windows.values()) else ""

    def sensor_of(self, term: str) -> Sensor:
        """The sensor behind a term."""
        return self.sensors[self.windows[term].sensor if term in self.windows else term]

    def flattened(self) -> "Spec":
        """The spec as the solvers see it: each window and each formula is a sensor like any other.

        This forgets how they relate to the sensors that they read, which is safe: rules that prove a
        constraint for any values of its terms also prove it for the values that can occur.
        """
        if not (self.windows or self.formulas):
            return self
        sensors = dict(self.sensors)
        for name in self.formulas:
            sensors[name] = sensors[name]._replace(settings=sensors[name].settings._replace(formula=""))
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
