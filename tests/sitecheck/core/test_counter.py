import math
from random import Random

import pytest

from tests.naive_windows import FALLS, FASTEST, naive_rise, random_readings
from tests.sitecheck.core.test_windows import feed, make


@pytest.mark.parametrize("function", ["increase", "block_increase"])
@pytest.mark.parametrize("stale_after", [3, 25])
def test_bounds_are_the_nearest_floats_around_the_exact_rise(function, stale_after):
    readings = random_readings(Random(1), "increase", count=400, step=1, faults=0.04, resets=False)
    window, doubts = make(function, stale_after=stale_after), []
    for seen, (time, value) in enumerate(readings, 1):
        bounds = feed(window, [(time, value)], 3.25).bounds(time, 3.25)
        exact = naive_rise(function, readings[:seen], 10, stale_after, 3.25)
        assert (bounds is None) == (exact is None)
        if bounds:
            assert bounds[0] <= exact[0] <= exact[1] <= bounds[1] and bounds == pytest.approx(exact)
            doubts.append(exact[0] < exact[1])
    assert 5 < sum(doubts) < len(doubts) - 50


@pytest.mark.parametrize(("readings", "settings", "rise"), FALLS.values(), ids=FALLS)
def test_a_rise_covers_every_plausible_cause_of_a_fall(readings, settings, rise):
    timed = list(enumerate(map(float, [readings[0]] * 100 + readings)))
    window = feed(make("increase", 100, **settings), timed)
    assert window.bounds(timed[-1][0], 0) == rise


def test_merging_the_steps_of_a_noisy_counter_only_widens_its_bounds(monkeypatch):
    random = Random(3)
    readings = [(1 + n / 50, 0 if n % 97 == 5 else 1000 + n + random.uniform(-0.6, 0.6)) for n in range(2000)]

    def all_bounds(entries):
        monkeypatch.setattr("sitecheck.core.counter.EXACT_ENTRIES", entries)
        window = make("increase")
        return [feed(window, [reading]).bounds(reading[0], 0) for reading in readings][600:]

    exact, merged = all_bounds(10_000), all_bounds(20)
    assert merged != exact
    assert all(wide[0] <= tight[0] <= tight[1] <= wide[1] for wide, tight in zip(merged, exact, strict=True))


@pytest.mark.parametrize("settings", [{}, {"max_hourly_rise": 5 * 3600}])
def test_a_rise_within_a_glitch_is_not_dated_by_it(settings):
    """The counter may have reached 1003 by second 21, before the window."""
    readings = [(time, 1000.0) for time in range(21)] + [(21, 0.0), (23, 1.0)]
    readings += [(time, 1003.0) for time in range(24, 33)]
    assert feed(make("increase", **settings), readings).bounds(32, 0)[0] == 0


def test_silence_does_not_drain_the_window():
    window = feed(make("increase", stale_after=8), [(time, 10.0 * time) for time in range(21)])
    assert window.bounds(20, 0) == window.bounds(28, 0) == (100, 100)
    assert window.bounds(28.1, 0) is None


def test_a_block_with_no_reading_is_unknown_once_one_is_overdue():
    window = feed(make("block_increase", stale_after=900), [(time, 10.0 * time) for time in range(0, 19, 2)])
    assert [window.bounds(time, 0) for time in (19, 20.5, 23.5)] == [(80, 80), (0, 0), None]


def test_a_counter_that_keeps_falling_stays_unknown_in_a_new_block():
    window = feed(make("block_increase", stale_after=900), [(time, 1000.0 - time) for time in range(20)])
    assert window.bounds(20.5, 0) is None


def test_a_repeated_reading_does_not_move_the_window_back():
    window = make("increase")
    for time in range(0, 60, 5):
        feed(window, [(time, float(time))]).bounds(time + 2, 0)
        assert time < 10 or feed(window, [(time + 1e-6, float(time))]).bounds(time + 2, 0) == (10, 10)


def test_the_silence_of_a_device_that_sends_every_change_is_no_rise():
    window = feed(make("increase", stale_after=math.inf), [(0, 0.0), (20, 50.0)])
    assert [window.bounds(time, 0) for time in (29, 30)] == [(50, 50), (0, 0)]


def test_a_reading_that_comes_a_little_early_adds_no_step():
    window = feed(make("increase", 60), [(0, 0.0), (15, 1.0), (30, 2.0), (45, 3.0), (60, 4.0), (74.8, 5.0)])
    assert window.bounds(76, 0) == (4, 4)


def test_the_fastest_rise_bounds_a_gap_while_it_lasts_and_once_the_window_starts_in_it():
    window = feed(make("increase", stale_after=2, **FASTEST), [(time, 5.0 * time) for time in range(21)])
    assert (window.bounds(24, 0), window.complete) == ((30, 30 + 40), False)
    feed(window, [(time, 100 + 8.0 * (time - 20)) for time in range(28, 33)])
    assert (window.bounds(32, 0), window.complete) == ((64 - 20 + 32, 60 + 32), True)


def test_a_day_long_window_has_a_verdict_though_a_reading_is_dropped_every_night():
    window, known = make("increase", 86400), []
    for row in range(288 * 8):
        window.add(math.nan if row % 288 == 36 else float(row), 300.0 * row, 0)
        known.append(window.bounds(300.0 * row, 0) is not None)
    assert sum(known[288:]) / len(known[288:]) > 0.99
