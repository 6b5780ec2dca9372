"""Where one sensor may be, for its site to keep within its rules. See `sitecheck.core.envelope`."""

import math

from .checker import Checker
from .exact import BITS, INF, Interval, bit_length, product, shift
from .part import KNOWN

_LARGEST = (1 << 24) - 1 << BITS + 104


def allowed(checker: Checker, name: str) -> Interval:
    """The interval, on the grid. A block's mean counts as its sensor."""
    own = [sensor for sensor in checker.sensors if sensor.name == name]
    if not own or any(each.window.trailing and each.window.sensor is own[0] for each in checker.windows):
        raise ValueError(name + " is a counter, or is in no rule")
    low, high = own[0].range
    for part in checker.parts:
        least = most = 0
        weights = [0, 0]  # the least and the most that the sensor's coefficient can be, on a finer grid
        for source, factor in part.terms:
            if source.window and not source.window.trailing:
                source = source.window.sensor
            if source is own[0]:
                ends = product(factor, (1 << 1200, 1 << 1200))
                weights = [weights[0] + ends[0], weights[1] + ends[1]]
            else:
                ends = product(factor, (source.quality == KNOWN and source.value) or source.span)
                least, most = least + ends[0], most + ends[1]
        for _, (bottom, top), _ in part.rules if weights[0] * weights[1] > 0 else ():
            for sign, room in (-1, least - bottom), (1, top - most):
                if abs(bottom if sign < 0 else top) < INF:
                    reach = (
                        min((room << 1200) // abs(weight) for weight in weights) if room > -INF // 2 else -INF
                    )
                    if sign * weights[0] > 0:
                        high = min(high, reach)
                    else:
                        low = max(low, -reach)
    return low, high


def inward(low: int, high: int) -> tuple[float, float]:
    """The interval in 32-bit floats. An end that is open is the largest of them."""
    return _below(-low, -1), _below(high, 1)


def _below(value: int, sign: int) -> float:
    value = max(min(value, _LARGEST), -_LARGEST)
    spare = max(bit_length(value) - 24, BITS - 126)
    return math.ldexp(sign * shift(value, -spare), spare - BITS)
