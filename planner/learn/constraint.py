"""A learned constraint, and how it is written in a spec: its name, its expression and its comment."""

import math
import re
from collections.abc import Container, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Literal, NamedTuple

from broker.common.topics import MAX_NAME_BYTES
from planner.spec.model import LEARNED_PREFIX, Constraint, Sensor
from sitecheck.core.durations import format_duration
from sitecheck.core.rules import Window, format_terms

# What a constraint limits: readings, the change since the last reading, a trailing mean, the mean of a
# clock-aligned block, or a counter's increase.
Kind = Literal["value", "change", "mean", "block", "increase"]

LIMIT_PRECISION = 0.01  # limits are rounded outward by at most this share of the width, to be readable
_WINDOW_KINDS: dict[str, Kind] = {"avg_over": "mean", "block_avg": "block", "increase": "increase"}
# What `comment` writes, and what version 0.2 wrote in its place.
COMMENT = re.compile(r"# (history: \S+ to [-\d.]+(, drifting)?|held on \S+ of held-out rows)")
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")


class LearnedConstraint(NamedTuple):
    """`low <= kind(sum(coefficient * sensor)) <= high`, over a window of `seconds` unless kind is "value"."""

    kind: Kind
    seconds: float | None
    terms: dict[str, float]
    low: float
    high: float
    seen: tuple[float, float] | None = None  # its least and greatest value in the history
    drifts: bool = False
    decimals: int | None = None  # in the most finely logged of its sensors
    zone: str = ""  # if its blocks are local days
    key: str = ""  # its name, if it is in a spec already

    @classmethod
    def read(cls, constraint: Constraint, windows: Mapping[str, Window]) -> "LearnedConstraint | None":
        """A constraint of a spec, or None if it has been edited into a form that `learn` never writes."""
        plain = {term: a for term, a in constraint.terms.items() if term not in windows}
        windowed = {windows[term].sensor: a for term, a in constraint.terms.items() if term in windows}
        shapes = {windows[term]._replace(sensor="") for term in constraint.terms if term in windows}
        if not shapes:
            return cls("value", None, plain, *constraint.limits)
        (function, _, seconds, zone), *others = shapes
        if others or function not in _WINDOW_KINDS:
            return None
        if not plain:
            return cls(_WINDOW_KINDS[function], seconds, windowed, *constraint.limits, zone=zone)
        if function == "avg_over" and plain == {name: -a for name, a in windowed.items()}:
            return cls("change", seconds, plain, *constraint.limits)
        return None

    @property
    def is_range(self) -> bool:
        """Whether it is the range that every sensor gets: of its readings, or of a counter's increase."""
        return len(self.terms) == 1 and self.kind in ("value", "increase")

    @property
    def level_of(self) -> str | None:
        """The sensor, if the limits are on the same scale as its readings, so that its range bounds them."""
        (name, coefficient), *others = self.terms.items()
        return name if coefficient == 1 and not others and self.kind in ("value", "mean", "block") else None

    def name(self, taken: Container[str] = ()) -> str:
        """`learned_range_flow`, `learned_mean_flow` or `learned_flow_vs_speed_and_head`, unlike any `taken`."""
        if self.key:
            return self.key
        first, *others = (re.sub(r"[^\w-]+", "_", name).strip("_") for name in self.terms)
        subject = f"{first}_vs_{'_and_'.join(others)}" if others else first
        if self.kind != "value":
            subject = f"{self.kind}_{subject}"
        elif not others:
            subject = f"range_{subject}"
        room_for_a_number = 8
        stem = (
            (LEARNED_PREFIX + subject).encode()[: MAX_NAME_BYTES - room_for_a_number].decode(errors="ignore")
        )
        name, number = stem, 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}"
        return name

    def expression(self, sensors: Mapping[str, Sensor]) -> str:
        """The constraint in the spec's language."""
        middle = format_terms({quote_sensor(name) or name: a for name, a in self.terms.items()})
        if self.seconds is not None:
            arguments = f"({middle}, '{format_duration(self.seconds, exact=True)}')"
            middle = {
                "change": f"{middle} - avg_over{arguments}",
                "mean": f"avg_over{arguments}",
                "block": f"block_avg{arguments}",
                "increase": f"increase{arguments}",
            }[self.kind]
        low, high = self.written_limits(sensors, self.high - self.low)
        return f"{low} <= {middle} <= {high}"

    def written_limits(self, sensors: Mapping[str, Sensor], width: float) -> tuple[str, str]:
        """The limits, rounded outward to suit a constraint of this width, but not past a declared range."""
        step = _step(width)
        low, high = _rounded(self.low, step, ROUND_FLOOR), _rounded(self.high, step, ROUND_CEILING)
        if self.decimals is not None:
            # Readings are floats, in which 0.27 - 0.26 is above 0.01. So where the sum moves in coarse steps,
            # a limit goes between two of them.
            places = max(_decimal_places(coefficient) for coefficient in self.terms.values())
            if (resolution := Decimal(10) ** -(self.decimals + places)) >= step:
                low -= resolution / 2 if _is_multiple(low, resolution) else 0
                high += resolution / 2 if _is_multiple(high, resolution) else 0
        if name := self.level_of:
            low, high = max(low, -_covering(-sensors[name].low)), min(high, _covering(sensors[name].high))
        return _text(low), _text(high)

    def comment(self) -> str:
        """What the history showed, so that a reader can judge the limits' margins."""
        if self.seen is None:
            return ""
        step = _step(self.high - self.low)
        low, high = (_text(_rounded(value, step, ROUND_HALF_EVEN)) for value in self.seen)
        return f"# history: {low} to {high}{', drifting' if self.drifts else ''}"


def quote_sensor(name: str) -> str | None:
    """A sensor's name as an expression must have it, or None if no kind of quotes can hold it."""
    if _PLAIN_NAME.fullmatch(name):
        return name
    return next((f"{mark}{name}{mark}" for mark in "`'" if mark not in name), None)


def _step(width: float) -> Decimal:
    return Decimal(10) ** math.floor(math.log10(LIMIT_PRECISION * width))


def _rounded(value: float, step: Decimal, direction: str) -> Decimal:
    return (Decimal(repr(value)) / step).to_integral_value(direction) * step


def _is_multiple(value: Decimal, step: Decimal) -> bool:
    return value.is_finite() and value / step == (value / step).to_integral_value()


def _decimal_places(value: float) -> int:
    return max(0, -int(Decimal(repr(value)).normalize().as_tuple().exponent))


def _covering(value: float) -> Decimal:
    """A short decimal that is not below this float. Limits are exact, and the float 0.1 is above 0.1."""
    short = Decimal(repr(value))
    return short if short >= Decimal(value) else Decimal(repr(math.nextafter(value, math.inf)))


def _text(value: Decimal) -> str:
    return f"{value.normalize():f}" if value else "0"
