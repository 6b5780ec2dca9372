"""Solver output is not a proof: tidy its bounds, then move them inward until they add up exactly."""

import math
from fractions import Fraction

import numpy as np

from planner.plan.proof import exact_sum
from planner.solve.system import Floats, Split, System, extremes
from sitecheck.core.exact import ONE, float_below

_DIGITS = 7  # more than a person writes, and few enough that a bound is seldom this near one by chance
_NOISE = 1e-10  # relative: far above a float's rounding, and below the solver's tolerance of 1e-9


def round_down(value: Fraction) -> float:
    """The largest float that is not above the value."""
    return float_below(math.floor(value * ONE))


def repair(system: System, split: Split) -> Split:
    """A split whose bounds sum, exactly, to within every limit."""
    least, most = extremes(system.parts, system.low, system.high)
    constraints = list(system.spec.constraints.values())
    high = _repair_side(system, split.high, np.maximum(split.low, least), most, [c.high for c in constraints])
    lows = [None if c.low is None else -c.low for c in constraints]
    low = -_repair_side(system, -split.low, -np.minimum(high, most), -least, lows)
    return Split(low + 0.0, high + 0.0, split.bands)


def _repair_side(
    system: System, bounds: Floats, floor: Floats, span: Floats, limits: list[Fraction | None]
) -> Floats:
    """Upper bounds: `floor` is where a part would be left no room, and `span` the most that it can be."""
    with np.errstate(invalid="ignore"):
        at_span = np.isfinite(bounds) & (np.abs(bounds - span) <= _NOISE * np.abs(bounds))
        bounds = _tidy(np.where(at_span, span, bounds))
        # A node allows for rounding in `0.1 * x`, and must still accept x at the end of its range.
        # Multiples of 1/1024 count as exact; 2**-48 covers 16 units in the last place.
        inexact = np.add.reduceat(system.parts.data * 1024 % 1, system.parts.indptr[:-1]) > 0
        bounds = np.where(at_span & (inexact | (bounds < span)), span + np.abs(span) * 2**-48, bounds)
        room = np.where(np.isfinite(floor), np.maximum(bounds - floor, 0), np.abs(bounds) + 1)
    starts = np.searchsorted(system.part_constraint, np.arange(len(limits) + 1)).tolist()
    for limit, start, end in zip(limits, starts, starts[1:], strict=False):
        if end - start == 1:
            bounds[start] = math.inf if limit is None else round_down(limit)
        elif limit is not None:
            _fit_within(bounds[start:end], room[start:end], limit)
    return bounds


def _tidy(bounds: Floats) -> Floats:
    """Make 39.99999999997 the 40 that it was meant to be."""
    size = np.abs(bounds)
    usable = (size > 1e-15) & (size < 1e15)  # so that the powers of ten below are exact floats
    scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(np.where(usable, size, 1))))
    short = np.where(
        scale >= 1, np.round(bounds * scale) / scale, np.round(bounds * scale) * np.round(1 / scale)
    )
    return np.where(usable & (np.abs(short - bounds) <= _NOISE * size), short, bounds)


def _fit_within(bounds: Floats, room: Floats, limit: Fraction) -> None:
    """Take any excess from the parts that have room, so that a bound of exactly 0 stays 0."""
    excess = exact_sum(bounds.tolist()) - limit
    if excess <= 0:
        return
    roomiest = int(room.argmax())
    # One part absorbs mere rounding, so that the others keep their round numbers.
    if excess > 1e-9 * room[roomiest] > 0:
        bounds -= float(excess) * room / room.sum()
        excess = exact_sum(bounds.tolist()) - limit
    if excess > 0:
        bounds[roomiest] = round_down(Fraction(bounds[roomiest]) - excess)
