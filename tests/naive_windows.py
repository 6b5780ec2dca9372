"""The window functions written the slow, obvious way, in exact fractions, and random readings to try them on."""

import math
from fractions import Fraction
from itertools import pairwise

FASTEST = {"max_hourly_rise": 36000}  # ten a second
FALLS = {  # a counter's readings, one a second, its settings, and the least and the most rise
    "reset": ([100, 110, 5, 15], {}, (20, 25)),
    "wrap": ([980, 990, 5, 15], {"rollover": 1000}, (35, 35)),
    "reset or wrap": ([500, 510, 5, 15], {"rollover": 1000}, (20, 515)),
    "jitter": ([1000, 1002, 1001, 1004], {}, (3, 5)),
    "glitch to zero": ([1000, 0, 0, 1004], {}, (4, 1004)),
    "glitch that creeps up": ([1000, 0, 1, 1004], {}, (4, 1004)),
    "glitch to another value": ([491, 50, 50, 491], {}, (0, 491)),
    "glitch that looks like a wrap": ([900, 0, 902], {"rollover": 1000}, (2, 1002)),
    "long glitch": ([1000, *range(8), 1007], {}, (7, 1007)),
    "spike": ([1000, 7000, 1002], {}, (2, 7002)),
    "small spike": ([100000, 106000, 100002], {}, (2, 6000)),
    "spike in two steps": ([1000, 4000, 8000, 1003], {}, (3, 8003)),
    "long spike": ([1000, *range(7000, 7008), 1009], {}, (9, 7016)),
    "long spike in two steps": ([1000, 4000, *range(7000, 7008), 1009], {}, (9, 7016)),
    "run of garbage": ([1000, *range(3000, 9000, 1000), 1007], {}, (7, 8007)),
    "spike that returns a little low": ([1000, 7000, 999], {}, (0, 6999)),
    "unexplained fall": ([1000, 700, 710], {}, (10, 710)),
    "rises after a correction still count": ([1000, 950, 960, 970], {}, (0, 20)),
    "daily reset": ([*range(0, 100, 10), *range(0, 100, 10)], {}, (180, 180)),
    "past its rollover": ([980, 1005, 1010], {"rollover": 1000}, None),
    "net meter": ([1000, 999, 998, 998, 997], {}, None),
    "net meter with noise": ([1000, 998, 999, 996, 997, 994], {}, None),
    "gap": ([1000, math.nan, 1007], {}, (7, 7)),
    "reset in a gap": ([1000, math.nan, 7], {}, None),
    "too fast, and back": ([1000, 1001, 7000, 1003], FASTEST, (3, 3)),
    "too fast after a long rest": ([1000, 1001, *[1001] * 60, 1400], FASTEST, None),
    "too fast, and not yet back": ([1000, 1001, 7000], FASTEST, None),
    "too fast, and staying": ([1000, 1001, 7000, 7001, 7002, 7003], FASTEST, (2, 6003)),
    "too far to be a reset": ([491, 492, 50, 50, 493], FASTEST, (2, 2)),
    "to zero, and too fast back": ([1000, 1001, 0, 1003], FASTEST, (1, 3)),
}


def naive_value(function, readings, now, seconds, stale_after, clock_offset=0):
    """A mean, or None if it has a gap. `readings` are (time, value) at rising times."""
    least, most = naive_mean(function, readings, now, seconds, stale_after, clock_offset, span=(-1000, 1000))
    is_current = function == "block_avg" or (readings and not math.isnan(readings[-1][1]))
    return least if least == most and is_current else None


def naive_mean(function, readings, now, seconds, stale_after, clock_offset, span):
    """The least and the most that a mean can be, with each gap anywhere in `span`."""
    end = Fraction(now)
    if function != "avg_over":
        end = (end + Fraction(clock_offset)) // seconds * seconds - Fraction(clock_offset)
        end += seconds if function == "block_forecast" else 0
    start, covered, integral = end - seconds, 0, 0
    for (time, value), (following, _) in pairwise([*readings, (math.inf, None)]):
        until = min(following, time + stale_after, end)
        if following == math.inf and function == "block_forecast" and now <= time + stale_after:
            until = end
        if until > start and not math.isnan(value):
            held = max(Fraction(until) - max(Fraction(time), start), 0)
            covered, integral = covered + held, integral + Fraction(value) * held
    return tuple((integral + (seconds - covered) * bound) / seconds for bound in span)


def naive_rise(function, readings, seconds, stale_after, clock_offset=0):
    """The least and the most rise of a counter that never falls, at its last reading, or None.

    A step counts when it is read. One across a gap or a block's start may have come at any time in between.
    """
    now = readings[-1][0]
    start = (
        now - seconds if function == "increase" else (now + clock_offset) // seconds * seconds - clock_offset
    )
    good = [(place, *reading) for place, reading in enumerate(readings) if not math.isnan(reading[1])]
    if math.isnan(readings[-1][1]) or good[0][1] > start:
        return None
    least = most = 0
    for (before, earlier, old), (place, time, new) in pairwise(good):
        is_spread = place > before + 1 or time > earlier + stale_after or function == "block_increase"
        if time > start:
            most += Fraction(new) - Fraction(old)
            least += 0 if is_spread and earlier < start else Fraction(new) - Fraction(old)
    return least, most


def random_readings(random, function, count, step, faults=0.02, resets=True):
    """Unevenly spaced, with repeats, gaps and unreadable values. A counter is reset now and then."""
    time, value, readings = float(random.randrange(1, 1000)), 0.0, []
    for _ in range(count):
        time += step * (40 if random.random() < faults else random.choice([1, 1, 2, random.uniform(0.01, 2)]))
        if function == "increase":
            reset = resets and value > 50 and random.random() < 0.1
            value = random.random() if reset else value + random.choice([0, 1, random.uniform(0, 5)])
        else:
            value = random.choice([value, 0.1, random.uniform(-100, 100)])
        readings.append((time, math.nan if random.random() < faults else value))
    return readings
