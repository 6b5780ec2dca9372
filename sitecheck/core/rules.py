"""What a plan gives one site: its sensors' settings and its rules, and their JSON form."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, get_args

from sitecheck.core.band import Band
from sitecheck.core.documents import ShapeError, expect, field, interval, nullable, number, quote
from sitecheck.core.settings import USUAL_SETTINGS, SensorSettings

RANGE_LABEL = "range of "  # then the sensor: how reports name a declared range
MIN_WINDOW, MAX_WINDOW = 1.0, 366 * 86400.0  # seconds


class Rule(NamedTuple):
    """Local bounds on a part, `low <= sum(coefficient * reading) <= high`. No bound is an infinity."""

    constraint: str | None  # None: the sensor's declared range
    terms: Mapping[str, float]
    low: float
    high: float
    band: Band | None = None
    whole: bool = False  # the part is all of its constraint, so no other site shares it

    def __str__(self) -> str:
        return format_bounds(format_terms(self.terms), self.low, self.high)

    @property
    def label(self) -> str:
        """The rule's name in reports."""
        return RANGE_LABEL + format_terms(self.terms) if self.constraint is None else self.constraint

    def to_json(self) -> dict[str, Any]:
        """The rule as a plan stores it."""
        constraint, terms, low, high, band, whole = self
        document: dict[str, Any] = {
            "constraint": constraint,
            "terms": terms,
            "min": nullable(low),
            "max": nullable(high),
        }
        if band is not None:
            document["band"] = band.to_json()
        if whole:
            document["whole"] = True
        return document

    @classmethod
    def from_json(cls, value: object) -> "Rule":
        """Read a rule, or raise ShapeError."""
        document = expect(value, dict, "a rule")
        for key in ("constraint", "min", "max"):
            if key not in document:  # a misspelt bound must not read as no bound
                raise ShapeError(f"{key} is missing")
        constraint, band = document["constraint"], document.get("band")
        return cls(
            None if constraint is None else expect(constraint, str, "constraint"),
            read_terms(document),
            *interval(document["min"], document["max"], "its"),
            None if band is None else Band.from_json(band),
            field(document, "whole", bool, False),
        )


WindowFunction = Literal["avg_over", "block_avg", "increase"]


class Window(NamedTuple):
    """A function of one sensor's recent readings.

    Window functions are linear, so `avg_over(a + 2*b, "15m")` is stored as two terms, one window for each
    sensor. A term's name is therefore either a sensor's or a window's.
    """

    function: WindowFunction
    sensor: str
    seconds: float

    @property
    def name(self) -> str:
        """Its name as a term."""
        return f"{self.function}({self.sensor}, {self.seconds:.17g}s)"

    def span(self, low: float, high: float) -> tuple[float, float]:
        """The values that it can take, given its sensor's declared range."""
        return (0.0, math.inf) if self.function == "increase" else (low, high)

    @classmethod
    def from_json(cls, value: object) -> "Window":
        """Read `[function, sensor, seconds]`, or raise ShapeError."""
        if type(value) is not list or len(value) != 3 or value[0] not in get_args(WindowFunction):
            raise ShapeError("a window must be [function, sensor, seconds]")
        seconds = number(value[2], "a window's length")
        if not MIN_WINDOW <= seconds <= MAX_WINDOW:
            raise ShapeError("a window's length is out of range")
        return cls(value[0], expect(value[1], str, "a window's sensor"), seconds)


NO_WINDOWS: Mapping[str, Window] = MappingProxyType({})


class SitePlan(NamedTuple):
    """What a plan gives one site. `windows` defines each term that is not a sensor."""

    sensors: Mapping[str, SensorSettings]
    rules: tuple[Rule, ...]
    windows: Mapping[str, Window] = NO_WINDOWS

    @property
    def format(self) -> int:
        """The oldest format that can express it. An older node would ignore a newer key, so it must refuse."""
        return max([2 if self.windows else 1, *(settings.format for settings in self.sensors.values())])

    @property
    def shares(self) -> bool:
        """Whether some rule is part of a constraint that spans sites."""
        return any(rule.constraint is not None and not rule.whole for rule in self.rules)

    @property
    def has_blocks(self) -> bool:
        """Whether some window is aligned to the clock."""
        return any(window.function == "block_avg" for window in self.windows.values())

    @property
    def columns(self) -> dict[str, str]:
        """The table column of each sensor that a rule reads."""
        read = (self.sensor_of(term) for rule in self.rules for term in rule.terms)
        return {name: self.sensors[name].column or name for name in read}

    def sensor_of(self, term: str) -> str:
        """The sensor behind a term."""
        return self.windows[term].sensor if term in self.windows else term

    def to_json(self) -> dict[str, Any]:
        """The site as a plan stores it."""
        document: dict[str, Any] = {
            "sensors": {n: {} if s is USUAL_SETTINGS else s.to_json() for n, s in self.sensors.items()},
            "rules": [rule.to_json() for rule in self.rules],
        }
        if self.windows:
            document["windows"] = {name: list(window) for name, window in self.windows.items()}
        return document

    @classmethod
    def from_json(cls, value: object) -> "SitePlan":
        """Read a site, or raise ShapeError."""
        document = expect(value, dict, "the site")
        sensors = {
            name: USUAL_SETTINGS if settings == {} else SensorSettings.from_json(settings)
            for name, settings in field(document, "sensors", dict, {}).items()
        }
        windows = {name: Window.from_json(w) for name, w in field(document, "windows", dict, {}).items()}
        for name, window in windows.items():
            if name in sensors or window.sensor not in sensors:
                raise ShapeError(f"window {quote(name)} has a sensor's name, or reads no sensor of this site")
        rules = []
        for count, entry in enumerate(field(document, "rules", list), 1):
            try:
                rules.append(Rule.from_json(entry))
            except ShapeError as error:
                raise ShapeError(f"rule {count}: {error}") from None
            for name in rules[-1].terms:
                if name not in windows:
                    sensors.setdefault(name, USUAL_SETTINGS)
        return cls(sensors, tuple(rules), windows or NO_WINDOWS)


def read_terms(document: dict[str, Any]) -> dict[str, float]:
    """The `terms` of a rule or constraint, or ShapeError."""
    terms = {name: number(a, "a coefficient") for name, a in field(document, "terms", dict).items()}
    if not terms:
        raise ShapeError("terms is empty")
    if not all(terms.values()):
        raise ShapeError(f"the coefficient of {quote(next(n for n, a in terms.items() if not a))} is 0")
    return terms


def format_number(value: float) -> str:
    """A number as a person would write it, to six digits."""
    return f"{value + 0.0:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:.6g}"


def format_terms(terms: Mapping[str, float], most: int = 8) -> str:
    """`a - 2*b`, cut short when long."""
    words = [
        ("- " if a < 0 else "+ ") + (name if abs(a) == 1 else f"{format_number(abs(a))}*{name}")
        for (name, a), _ in zip(terms.items(), range(most), strict=False)
    ]
    if len(terms) > most:
        words.append(f"+ ... ({len(terms):,} terms)")
    text = " ".join(words)
    return text[2:] if text.startswith("+") else "-" + text[2:]


def format_bounds(middle: str, low: float, high: float) -> str:
    """`0 <= a <= 5`, without the bounds that are absent."""
    if math.isinf(high):
        return f"{middle} is free" if math.isinf(low) else f"{middle} >= {format_number(low)}"
    upper = f"{middle} <= {format_number(high)}"
    return upper if math.isinf(low) else f"{format_number(low)} <= {upper}"
