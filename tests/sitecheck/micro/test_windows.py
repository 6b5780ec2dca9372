"""The board's windows, held to the slow and obvious definition."""

import math
import random

import pytest

from sitecheck.micro import exact
from sitecheck.micro.part import Input
from sitecheck.micro.windows import BUCKETS, BlockAverage, Increase
from tests.naive_windows import FALLS, naive_rise, naive_value, random_readings

LENGTH, STALE_AFTER, OFFSET = 6000, 2000, 1234  # milliseconds


def window_of(function, rollover=0, rate=0):
    sensor = Input("x")
    sensor.stale_after = STALE_AFTER
    return (
        BlockAverage(sensor, LENGTH) if function == "block_avg" else Increase(sensor, LENGTH, rollover, rate)
    )


def feed(window, time, value, offset=OFFSET):
    window.advance(time, offset)
    window.add(exact.enclose(value), time)
    bounds = window.bounds(time)
    return bounds if window.complete else None


@pytest.mark.parametrize("function", ["block_avg", "increase"])
def test_bounds_hold_the_exact_value_and_exist_only_when_it_does(function):
    readings = random_readings(random.Random(1), function, count=500, step=100, faults=0.004, resets=False)
    readings = list({round(time, -1): value for time, value in readings}.items())
    window, known = window_of(function), 0
    for count, (time, value) in enumerate(readings, 1):
        bounds, recent = feed(window, int(time), value), readings[max(count - 200, 0) : count]
        if function == "block_avg":
            truth = naive_value(function, recent, time, LENGTH, STALE_AFTER, OFFSET)
            assert truth is None or bounds[0] <= truth * exact.ONE <= bounds[1] <= bounds[0] + 1
        else:
            truth = naive_rise(function, recent, time - window.begins, STALE_AFTER) if count > 1 else None
            assert truth is None or bounds[0] <= truth[0] * exact.ONE <= truth[1] * exact.ONE <= bounds[1]
        assert (bounds is None) == (truth is None), time
        known += bounds is not None
    assert known > 100


@pytest.mark.parametrize(("readings", "settings", "rise"), FALLS.values(), ids=FALLS)
def test_a_fall_is_read_as_the_python_node_reads_it(readings, settings, rise):
    rollover, rate = (settings.get(key, 0) * exact.ONE for key in ("rollover", "max_hourly_rise"))
    window = Increase(Input("x"), 100_000, rollover, rate)
    for second, value in enumerate([readings[0]] * 100 + readings):
        bounds = feed(window, 1000 * second, value)
    assert bounds == (rise and (rise[0] * exact.ONE, rise[1] * exact.ONE))


def test_a_fast_counter_takes_bounded_memory_and_is_within_two_buckets():
    window = window_of("increase")
    for time in range(0, 3 * LENGTH, 5):
        bounds = feed(window, time, time)
        assert len(window.buckets) <= BUCKETS + 2
    assert bounds[0] <= LENGTH * exact.ONE <= bounds[1] <= bounds[0] + 2 * LENGTH // BUCKETS * exact.ONE


def test_a_step_of_the_wall_clock_discards_the_last_block():
    window = window_of("block_avg")
    for time in range(0, 3 * LENGTH, 1000):
        bounds = feed(window, time, 1)
    assert bounds == (exact.ONE, exact.ONE)
    assert feed(window, time + 1, 1, OFFSET + 5000) is None


def test_a_counter_past_its_rollover_is_unreadable():
    window = window_of("increase", rollover=100 * exact.ONE)
    for time in range(0, 2 * LENGTH, 1000):
        bounds = feed(window, time, 1)
    assert bounds == (0, 0)
    assert feed(window, time + 1, math.nextafter(100, 101)) is None
