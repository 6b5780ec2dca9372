"""What a plan gives one site: its sensors' settings and its rules, and their JSON form."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from sitecheck.core.band import Band
from sitecheck.core.calendar import MAX_WINDOW as MAX_WINDOW
from sitecheck.core.calendar import MIN_WINDOW as MIN_WINDOW
from sitecheck.core.calendar import Blocks, Schedule
from sitecheck.core.documents import ShapeError, expect, field, interval, nullable, number, quote
from sitecheck.core.settings import USUAL_SETTINGS, SensorSettings

if TYPE_CHECKING:
    from sitecheck.core.formula import Formula

RANGE_LABEL = "range of "  # then the sensor: how reports name a declared range


class Rule(NamedTuple):
    """Local bounds on a part, `low <= sum(coefficient * reading) <= high`. No bound is an infinity.

    Under a schedule, `periods` has the bounds of each period from 0 up. `low` and `high` are then the
    strictest of them, so code that ignores the schedule errs on the safe side.
    """

    constraint: str | None  # None: the sensor's declared range
    terms: Mapping[str, float]
    low: float
    high: float
    band: Band | None = None
    whole: bool = False  # the part is all of its constraint, so no other site shares it
    schedule: str = ""  # its name in `SitePlan.schedules`
    periods: tuple[tuple[float, float], ...] = ()
    bands: tuple[Band, ...] = ()  # one for each period, if they differ; `band` is then the narrowest

    def __str__(self) -> str:
        return format_bounds(format_terms(self.terms), self.low, self.high)

    @property
    def label(self) -> str:
        """The rule's name in reports."""
        return RANGE_LABEL + format_terms(self.terms) if self.constraint is None else self.constraint

    def during(self, periods: Iterable[int]) -> "Rule":
        """The plain rule that obeys all of these periods, of which there is at least one."""
        if not self.schedule:
            return self
        chosen = list(periods)
        low, high = _strictest(self.periods[period] for period in chosen)
        band = min(self.bands[period] for period in chosen) if self.bands else self.band
        return Rule(self.constraint, self.terms, low, high, band, self.whole)

    def scheduled(self, schedule: str, periods: Iterable[tuple[float, float]]) -> "Rule":
        """The rule with these bounds for the periods of a schedule."""
        periods = tuple(periods)
        low, high = _strictest(periods)
        return self._replace(low=low, high=high, schedule=schedule, periods=periods)

    def to_json(self) -> dict[str, Any]:
        """The rule as a plan stores it."""
        constraint, terms, low, high, band, whole, schedule, periods, bands = self
        document: dict[str, Any] = {
            "constraint": constraint,
            "terms": terms,
            "min": None if low == -math.inf else low,  # `nullable`, inline: a plan can have a million rules
            "max": None if high == math.inf else high,
        }
        if band is not None:
            document["band"] = band.to_json()
        if whole:
            document["whole"] = True
        if schedule:
            document["schedule"] = schedule
            document["periods"] = [[nullable(low), nullable(high)] for low, high in periods]
            if bands:
                document["bands"] = [each.to_json() for each in bands]
        return document

    @classmethod
    def from_json(cls, value: object) -> "Rule":
        """Read a rule, or raise ShapeError."""
        document = expect(value, dict, "a rule")
        for key in ("constraint", "min", "max"):
            if key not in document:  # a misspelt bound must not read as no bound
                raise ShapeError(f"{key} is missing")
        constraint, band = document["constraint"], document.get("band")
        rule = cls(
            None if constraint is None else expect(constraint, str, "constraint"),
            read_terms(document),
            *interval(document["min"], document["max"], "its"),
            None if band is None else Band.from_json(band),
            field(document, "whole", bool, False),
        )
        return rule._read_periods(document) if "schedule" in document or "periods" in document else rule

    def _read_periods(self, document: dict[str, Any]) -> "Rule":
        schedule, periods = field(document, "schedule", str), field(document, "periods", list)
        if not (schedule and periods) or any(type(each) is not list or len(each) != 2 for each in periods):
            raise ShapeError("it needs a schedule's name, and [min, max] for each period")
        if self.constraint is None:
            raise ShapeError("a declared range cannot have a schedule")
        rule = self.scheduled(schedule, (interval(low, high, "a period's") for low, high in periods))
        if (rule.low, rule.high) != (self.low, self.high):
            raise ShapeError("its min and max must be the strictest of its periods")
        bands = tuple(map(Band.from_json, field(document, "bands", list, [])))
        if bands and len(bands) != len(periods):
            raise ShapeError("bands must have one for each period")
        return rule._replace(bands=bands)


def _strictest(intervals: Iterable[tuple[float, float]]) -> tuple[float, float]:
    lows, highs = zip(*intervals, strict=True)
    return max(lows), min(highs)


WindowFunction = Literal["avg_over", "block_avg", "increase", "block_forecast", "block_increase"]


class Window(NamedTuple):
    """A function of one sensor's recent readings.

    Window functions are linear, so `avg_over(a + 2*b, "15m")` is stored as two terms, one window for each
    sensor. A term's name is therefore either a sensor's or a window's.
    """

    function: WindowFunction
    sensor: str
    seconds: float
    zone: str = ""  # set if its blocks are local days or months, whose lengths vary; see `Blocks`

    @property
    def name(self) -> str:
        """Its name as a term."""
        return f"{self.function}({self.sensor}, {self.blocks})"

    @property
    def is_block(self) -> bool:
        """Whether it is aligned to the clock. If not, it trails the present."""
        return self.function.startswith("block_")

    @property
    def is_counter(self) -> bool:
        """Whether it is the rise of a counter. If not, it is a mean."""
        return self.function.endswith("increase")

    @property
    def blocks(self) -> Blocks:
        """The calendar of a block function."""
        return Blocks(self.seconds, self.zone)

    @property
    def format(self) -> int:
        """The oldest format that can express it."""
        return 3 if self.zone or self.function in ("block_forecast", "block_increase") else 2

    def block(self, wall: float) -> tuple[float, float]:
        """The start and end of the block in progress, in Unix time."""
        return self.blocks.at(wall)

    def began(self, wall: float) -> float:
        """The time whose period judges it: the start of the block that it stands for, or else `wall`."""
        if not self.is_block:
            return wall
        start = self.block(wall)[0]
        return self.blocks.before(start) if self.function == "block_avg" else start

    def span(self, low: float, high: float) -> tuple[float, float]:
        """The values that it can take, given its sensor's declared range."""
        return (0.0, math.inf) if self.is_counter else (low, high)

    def to_json(self) -> list[object]:
        """`[function, sensor, length]`."""
        return [self.function, self.sensor, self.blocks.to_json()]

    @classmethod
    def from_json(cls, value: object) -> "Window":
        """Read a window, or raise ShapeError."""
        if type(value) is not list or len(value) != 3 or value[0] not in get_args(WindowFunction):
            raise ShapeError("a window must be [function, sensor, seconds]")
        window = cls(value[0], expect(value[1], str, "a window's sensor"), *Blocks.from_json(value[2]))
        if window.zone and not window.is_block:
            raise ShapeError(f"{window.function} cannot have a time zone")
        return window


NO_WINDOWS: Mapping[str, Window] = MappingProxyType({})
NO_SCHEDULES: Mapping[str, Schedule] = MappingProxyType({})


class SitePlan(NamedTuple):
    """What a plan gives one site. `windows` defines each term that is not a sensor."""

    sensors: Mapping[str, SensorSettings]
    rules: tuple[Rule, ...]
    windows: Mapping[str, Window] = NO_WINDOWS
    schedules: Mapping[str, Schedule] = NO_SCHEDULES  # those that its rules name

    @property
    def format(self) -> int:
        """The oldest format that can express it. An older node would ignore a newer key, so it must refuse."""
        if self.schedules:
            return 3
        return max(
            [1, *(s.format for s in self.sensors.values()), *(w.format for w in self.windows.values())]
        )

    @property
    def shares(self) -> bool:
        """Whether some rule is part of a constraint that spans sites."""
        return any(rule.constraint is not None and not rule.whole for rule in self.rules)

    @property
    def has_blocks(self) -> bool:
        """Whether some window is aligned to the clock."""
        return any(window.is_block for window in self.windows.values())

    @property
    def timezone(self) -> str:
        """The zone of its schedules and local blocks, or "" if it has none."""
        zones = [each.zone for each in self.schedules.values()] + [
            each.zone for each in self.windows.values()
        ]
        return max(zones, default="")

    @property
    def formulas(self) -> "dict[str, Formula]":
        """The sensors that are computed, each after those that it reads. Worked out at each call."""
        return formulas_of(self.sensors)

    @property
    def columns(self) -> dict[str, str]:
        """The table column of each measured sensor that a rule reads, directly or not."""
        read = self.sources(self.sensor_of(term) for rule in self.rules for term in rule.terms)
        return {name: self.sensors[name].column or name for name in read if not self.sensors[name].formula}

    def sources(self, sensors: Iterable[str]) -> list[str]:
        """The sensors, and every sensor that they are computed from."""
        names = list(sensors)
        if not any(self.sensors[name].formula for name in names):
            return names
        from sitecheck.core.formula import with_inputs

        return with_inputs(names, self.formulas)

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
            document["windows"] = {name: window.to_json() for name, window in self.windows.items()}
        if self.schedules:
            document["schedules"] = [schedule.to_json() for schedule in self.schedules.values()]
        return document

    @classmethod
    def from_json(cls, value: object) -> "SitePlan":
        """Read a site, or raise ShapeError."""
        document = expect(value, dict, "the site")
        sensors = {
            name: USUAL_SETTINGS if settings == {} else SensorSettings.from_json(settings)
            for name, settings in field(document, "sensors", dict, {}).items()
        }
        formulas_of(sensors)
        windows = {name: Window.from_json(w) for name, w in field(document, "windows", dict, {}).items()}
        for name, window in windows.items():
            if name in sensors or window.sensor not in sensors:
                raise ShapeError(f"window {quote(name)} has a sensor's name, or reads no sensor of this site")
        schedules = NO_SCHEDULES
        if "schedules" in document:
            schedules = {s.name: s for s in map(Schedule.from_json, field(document, "schedules", list))}
        rules = []
        for count, entry in enumerate(field(document, "rules", list), 1):
            try:
                rules.append(rule := Rule.from_json(entry))
                if rule.schedule and (
                    rule.schedule not in schedules
                    or len(rule.periods) != len(schedules[rule.schedule].periods) + 1
                ):
                    raise ShapeError(f"the site has no schedule {quote(rule.schedule)} with these periods")
            except ShapeError as error:
                raise ShapeError(f"rule {count}: {error}") from None
            for name in rule.terms:
                if name not in windows:
                    sensors.setdefault(name, USUAL_SETTINGS)
        return cls(sensors, tuple(rules), windows or NO_WINDOWS, schedules)


def formulas_of(sensors: Mapping[str, SensorSettings]) -> "dict[str, Formula]":
    """The formulas among some sensors, in dependency order. Raises ShapeError unless they can be computed."""
    texts = {name: settings.formula for name, settings in sensors.items() if settings.formula}
    if not texts:
        return {}
    from sitecheck.core.formula import Formula, in_dependency_order  # most nodes have none

    formulas = {}
    for name, text in texts.items():
        try:
            formulas[name] = Formula.parse(text)
            if absent := [source for source in formulas[name].inputs if source not in sensors]:
                raise ShapeError(f"{quote(absent[0])} is not a sensor of this site")
        except ShapeError as error:
            raise ShapeError(f"the formula of {quote(name)}: {error}") from None
    return in_dependency_order(formulas)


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
