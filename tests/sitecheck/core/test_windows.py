import json
import math
import tracemalloc
from itertools import pairwise
from random import Random

import pytest

from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.windows import EXACT_ENTRIES, accumulator
from tests.naive_windows import naive_mean, naive_value, random_readings

FUNCTIONS = ["avg_over", "block_avg", "block_forecast"]
EVERY_FUNCTION = [*FUNCTIONS, "increase", "block_increase"]


def make(function, seconds=10, **settings):
    return accumulator(Window(function, "x", seconds), SensorSettings(**settings))


def feed(window, readings, clock_offset=0.0):
    for time, value in readings:
        window.add(value, time, clock_offset)
    return window


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("stale_after", [3, 25, math.inf])
def test_bounds_are_the_nearest_floats_around_the_exact_value(function, stale_after):
    random, known = Random(1), 0
    for _ in range(6):
        readings = random_readings(random, function, count=60, step=1)
        window, offset = make(function, stale_after=stale_after), random.choice([0, 3.25])
        for seen, (time, value) in enumerate(readings[:-1], 1):
            window.add(value, time, offset)
            for now in (time, random.uniform(time, readings[seen][0])):
                exact = naive_value(function, readings[:seen], now, 10, stale_after, offset)
                bounds = window.bounds(now, offset)
                assert (bounds is None) == (exact is None)
                if bounds:
                    known += 1
                    assert bounds[0] <= exact <= bounds[1] <= math.nextafter(bounds[0], math.inf)
    assert known > 200


@pytest.mark.parametrize("function", FUNCTIONS)
def test_an_assumed_gap_widens_a_mean_by_its_share_of_the_range(function):
    readings = random_readings(Random(6), function, count=150, step=1, faults=0.08)
    window = accumulator(Window(function, "x", 10), SensorSettings(3, assume_range=True), (-100.0, 100.0))
    widths = set()
    for seen, (time, value) in enumerate(readings, 1):
        low, high = feed(window, [(time, value)], 3.25).bounds(time, 3.25)
        least, most = naive_mean(function, readings[:seen], time, 10, 3, 3.25, (-100, 100))
        assert low <= least <= most <= high and high - low < most - least + 1e-9
        widths.add(round(high - low))
    assert 0 in widths and len(widths) > 5


def test_merged_entries_still_enclose_the_exact_value_tightly():
    readings = random_readings(Random(2), "avg_over", count=6000, step=0.004, faults=0)
    window, widths = make("avg_over"), []
    for seen, (time, value) in enumerate(readings, 1):
        window.add(value, time, 0)
        if seen > 2500 and seen % 250 == 0:
            low, high = window.bounds(time, 0)
            assert low <= naive_value("avg_over", readings[:seen], time, 10, 900) <= high
            widths.append((high - low) / 200)
    assert 1e-9 < max(widths) < 3 / EXACT_ENTRIES


@pytest.mark.parametrize("function", EVERY_FUNCTION)
def test_memory_does_not_grow_with_the_reading_rate(function):
    window = make(function)
    tracemalloc.start()
    feed(window, ((1 + n / 1000, n * 0.1) for n in range(12_000)))
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert size < 1_000_000


@pytest.mark.parametrize("function", EVERY_FUNCTION)
def test_nothing_changes_before_the_deadline(function):
    """Apart from a moving average's drift within one tick."""
    random = Random(4)
    readings = random_readings(random, function.replace("block_inc", "inc"), count=150, step=2)
    window = make(function, stale_after=12)
    for (time, value), (following, _) in pairwise(readings):
        window.add(value, time, 0)
        now = time
        while now < following:
            before, deadline = window.bounds(now, 0), window.deadline
            assert deadline >= now
            after = window.bounds(min(deadline, following), 0)
            ticking = function == "avg_over" and deadline <= now + 0.1
            assert after == before or (ticking and before and after)
            now = math.nextafter(deadline, math.inf)


@pytest.mark.parametrize("function", ["avg_over", "block_avg"])
def test_a_window_is_due_at_the_moment_that_it_fills(function):
    window = feed(make(function), [(20.0, 1.0)])
    assert window.bounds(20.0, 0) is None
    assert window.deadline == math.nextafter(30.0, 0)
    assert window.bounds(30.0, 0) is not None


def test_a_stale_moving_average_has_no_deadline():
    window = feed(make("avg_over", stale_after=5), [(20.0, 1.0)])
    assert (window.bounds(100.0, 0), window.deadline) == (None, math.inf)


@pytest.mark.parametrize("function", ["avg_over", "block_avg"])
def test_a_late_reading_counts_from_when_it_was_made(function):
    window = feed(make(function), [(10.0, 0.0)])
    assert window.bounds(20.0, 0) == (0, 0)
    assert feed(window, [(15.0, 8.0)]).bounds(20.0, 0) == (4, 4)


@pytest.mark.parametrize("function", ["avg_over", "block_avg"])
def test_a_huge_reading_leaves_no_trace_once_it_has_passed(function):
    window = feed(make(function), [(10.0, 1.7e308), (11.0, 0.1), (25.0, 0.1)])
    assert window.bounds(30.0, 0) == (0.1, 0.1)


@pytest.mark.parametrize("step", [-3600, -10, -3, 3, 10, 3600])
def test_after_a_clock_step_no_block_counts_until_a_whole_one_has_passed(step):
    readings = [(float(time), float(time)) for time in range(60)]
    window = feed(make("block_avg"), readings[:25])
    first_end = 25 + (-25 - step) % 10 + 10
    for seen, (time, value) in enumerate(readings[25:], 26):
        window.add(value, time, step)
        exact = naive_value("block_avg", readings[:seen], time, 10, 900, step)
        assert window.bounds(time, step) == (None if time < first_end else (exact, exact))


def test_small_clock_steps_that_add_up_discard_the_block():
    window = feed(make("block_avg"), [(0.0, 1.0)])
    for time in range(1, 6):
        window.add(1.0, time, 0.4 * time)
    assert window.bounds(9.0, 2.0) is None


def test_jitter_in_the_clock_offset_discards_nothing():
    random, window = Random(5), make("block_avg")
    for time in range(200):
        offset = 1.8e9 + random.uniform(-0.01, 0.01)
        window.add(7.0, time, offset)
        assert time <= 20 or window.bounds(time, offset) == (7, 7)


@pytest.mark.parametrize("function", EVERY_FUNCTION)
def test_a_window_that_is_saved_and_restored_goes_on_as_before(function):
    readings = random_readings(Random(7), "increase", count=120, step=1)
    window = feed(make(function), readings[:60])
    (copy := make(function)).restore(json.loads(json.dumps(window.save(), allow_nan=False)))
    pairs = [
        [feed(each, [reading]).bounds(reading[0], 0) for each in (window, copy)] for reading in readings[60:]
    ]
    assert all(first == second for first, second in pairs) and any(first for first, _ in pairs)
