"""Where one sensor may be, for its site to keep within its rules: a dynamic operating envelope.

Each rule on the sensor gives an inequality, with the site's other sensors where they are now, or anywhere in
their ranges if they are unknown. A mean is kept within a rule by keeping every reading within it, so here it
counts as its sensor. A `block_forecast` must also make up for what its block has already used.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from sitecheck.core.exact import ENDLESS, ONE, Product, doubt, float_above, float_below
from sitecheck.core.inputs import SensorInput, WindowInput
from sitecheck.core.parts import Interval, Part
from sitecheck.core.sensors import Sensors
from sitecheck.core.tracker import KNOWN

_Weight = tuple[float, Fraction]  # a coefficient, and a fraction of it


def allowed(sensor: SensorInput, parts: Iterable[Part], sensors: Sensors, now: float) -> Interval | None:
    """The interval, rounded inward. None if a rule reads the sensor through a formula or as a counter."""
    if sensor.feeds_formula or any(each.window.is_counter for each in sensor.windows):
        return None
    low, high = sensor.range
    windows = {window.name: window for window in sensors.windows}
    own = {sensor.name, *(window.name for window in sensor.windows)}
    for part in parts:
        if part.promised and not own.isdisjoint(part.terms):
            for weights, others in _inequalities(part, sensor, sensors, windows, now):
                for rule in part.rules:
                    bottom, top = _solve(weights, others, (rule.low, rule.high))
                    low, high = max(low, bottom), min(high, top)
    return low, high


def _inequalities(
    part: Part, sensor: SensorInput, sensors: Sensors, windows: dict[str, WindowInput], now: float
) -> Iterator[tuple[list[_Weight], list[tuple[float, Interval]]]]:
    """The part as the sensor's weights and the other terms: for the long run, and for the block in progress."""
    has_forecast = any(each.window.function == "block_forecast" for each in sensor.windows)
    for in_progress in (False, True) if has_forecast else (False,):
        weights: list[_Weight] = []
        others: list[tuple[float, Interval]] = []
        for name, coefficient in part.terms.items():
            window = windows.get(name)
            source = sensors.by_name[name] if window is None else window.sensor
            is_forecast = in_progress and window is not None and window.window.function == "block_forecast"
            if window is not None and source is sensor and is_forecast:
                from sitecheck.core.means import BlockMean

                assert isinstance(window.accumulator, BlockMean)
                if not window.accumulator.complete:
                    return  # what the block has used is not known
                used, left = window.accumulator.so_far(now + window.lead, sensors.clock_offset - window.lead)
                weights.append((coefficient, left))
                others.append((coefficient, used))
            elif source is sensor:
                weights.append((coefficient, Fraction(1)))
            elif window is not None and (is_forecast or window.window.is_counter):
                others.append((coefficient, window.interval))
            else:
                others.append((coefficient, source.held() if source.quality is KNOWN else source.interval))
        yield weights, others


def _solve(weights: list[_Weight], others: list[tuple[float, Interval]], bounds: Interval) -> Interval:
    """The readings that keep the sum within `bounds`, for every value that the others and the weights may have."""
    ends = [Product(coefficient).over(*interval) for coefficient, interval in others]
    weight = Fraction(sum(Fraction(coefficient) * share for coefficient, share in weights))
    error = Fraction(sum(Fraction(doubt(coefficient)) * share for coefficient, share in weights))
    low, high = -math.inf, math.inf
    if abs(weight) <= error:  # the sensor cancels out, as in `x - avg_over(x)`
        return low, high
    for sign, bound, rest in (
        (-1, bounds[0], sum(e[0] for e in ends)),
        (1, bounds[1], sum(e[1] for e in ends)),
    ):
        if math.isfinite(bound):
            room = -sign * ENDLESS if abs(rest) > ENDLESS // 2 else Fraction(bound) * ONE - rest
            limits = [Fraction(room) / each for each in (weight - error, weight + error)]
            if sign * weight > 0:
                high = min(high, float_below(math.floor(min(limits))))
            else:
                low = max(low, float_above(math.ceil(max(limits))))
    return low, high
