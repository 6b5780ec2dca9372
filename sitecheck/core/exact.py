"""Exact sums of floats, as integers on a grid that is fine enough to hold any product of two floats."""

import math
import sys

BITS = 2148  # twice the 1074 binary places of the smallest float
ONE = 1 << BITS
ENDLESS = 1 << (2 * BITS + 64)  # stands for infinity: no sum of products reaches it
_SHORT_BITS = 40  # the planner and every node agree on this; see `doubt`
_SINGLE_BITS, _MAX_SINGLE = 24, 1e38
_MAX_WIDENING = 0.001  # of the interval, at each end


def fixed(value: float) -> int:
    """The float, exactly, in units of 1/ONE."""
    if math.isinf(value):
        return ENDLESS if value > 0 else -ENDLESS
    top, bottom = value.as_integer_ratio()
    return top << (BITS + 1 - bottom.bit_length())


def float_below(units: int) -> float:
    """The largest float that is not above a fixed-point number."""
    try:
        nearest = units / ONE
    except OverflowError:
        return sys.float_info.max if units > 0 else -math.inf
    return math.nextafter(nearest, -math.inf) if fixed(nearest) > units else nearest


def float_above(units: int) -> float:
    """The smallest float that is not below a fixed-point number."""
    return 0.0 - float_below(-units)


def widen_to_single(low: float, high: float) -> tuple[float, float]:
    """Round an interval outward to 32-bit floats, which are shorter to send, unless that widens it by much."""
    if not (abs(low) < _MAX_SINGLE and abs(high) < _MAX_SINGLE):
        return low, high
    step = math.ldexp(1.0, math.frexp(max(abs(low), abs(high), 1e-30))[1] - _SINGLE_BITS)
    if step > (high - low) * _MAX_WIDENING:
        return low, high
    return math.floor(low / step) * step, math.ceil(high / step) * step


def doubt(coefficient: float) -> float:
    """How far the spec's own coefficient may lie from this float.

    No float holds 1/3 or 0.1. The planner sees to it that a short float (3, 0.25) is exact, and that
    any other is within one unit of its last place, so a node can cover the difference.
    """
    short = math.ldexp(math.frexp(coefficient)[0], _SHORT_BITS).is_integer()
    return 0.0 if short else math.ulp(coefficient)


class Product:
    """Multiplies readings by one coefficient, exactly."""

    __slots__ = ("_doubt", "_shift", "_top")

    def __init__(self, coefficient: float) -> None:
        top, bottom = coefficient.as_integer_ratio()
        doubt_top, doubt_bottom = doubt(coefficient).as_integer_ratio()
        common = max(bottom, doubt_bottom)
        self._top = top * (common // bottom)
        self._doubt = doubt_top * (common // doubt_bottom)
        self._shift = BITS + 2 - common.bit_length()

    def __call__(self, reading: float) -> tuple[int, int]:
        """The least and the most that the product of a finite reading can be, in fixed point."""
        top, bottom = reading.as_integer_ratio()
        shift = self._shift - bottom.bit_length()
        middle = (top * self._top) << shift
        if not self._doubt:
            return middle, middle
        spread = (abs(top) * self._doubt) << shift
        return middle - spread, middle + spread

    def over(self, low: float, high: float) -> tuple[int, int]:
        """The least and the most that the product can be, for any value from `low` to `high`."""
        if self._top < 0:
            low, high = high, low
        least = -ENDLESS if math.isinf(low) else self(low)[0]
        most = ENDLESS if math.isinf(high) else self(high)[1]
        return least, most
