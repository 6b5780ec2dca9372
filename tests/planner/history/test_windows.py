import math
from datetime import datetime
from random import Random

import numpy as np
import pytest

from planner.history.load import History
from planner.history.windows import held_readings, periods_by_row, window_series, with_formulas, with_windows
from planner.spec.model import Constraint, Sensor
from sitecheck.core.calendar import DAY, Schedule, Times
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.windows import accumulator
from tests.naive_windows import random_readings

FUNCTIONS = ["avg_over", "block_avg", "increase", "block_forecast", "block_increase"]


def history_of(rows):
    """Rows are (time, value); a value of None is a blank cell."""
    times = np.array([time for time, _ in rows], dtype=float)
    values = np.array([[value] for _, value in rows], dtype=float)
    return History(["x"], times, [""] * len(rows), values, np.array([[v is not None] for _, v in rows]), [])


def assert_agrees_with_the_node(rows, window, settings):
    series, node = window_series(history_of(rows), window, settings), accumulator(window, settings)
    for (time, value), middle, low, high in zip(rows, *series, strict=True):
        if value is not None:
            node.add(value, time, 0)
        bounds = node.bounds(time, 0)
        assert (bounds is None) == math.isnan(middle)
        if bounds:
            assert low <= bounds[0] <= bounds[1] <= high
            assert (low, middle, high) == pytest.approx((bounds[0], *bounds[:1], bounds[1]), abs=1e-9)
    assert np.isfinite(series.value).sum() > len(rows) / 5


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("stale_after", [6, 25, math.inf])
@pytest.mark.parametrize("whole_seconds", [False, True], ids=["uneven", "repeated times and block edges"])
def test_a_history_gives_the_same_windows_as_the_node(function, stale_after, whole_seconds):
    random = Random(1)
    rows = [
        (1.7e9 + (round(time) if whole_seconds else time), None if random.random() < 0.2 else value)
        for time, value in random_readings(random, function, count=1500, step=1, faults=0.01)
    ]
    assert_agrees_with_the_node(rows, Window(function, "x", 10), SensorSettings(stale_after))


@pytest.mark.parametrize("function", ["increase", "block_increase"])
@pytest.mark.parametrize("stale_after", [4, math.inf])
def test_a_counter_that_only_rises_is_read_as_the_node_does(function, stale_after):
    random, rows, time, count = Random(3), [], 1.7e9, 0.1
    for _ in range(1500):
        time += random.choice([0, 0.03125, 1, 1, 2, 5])
        count += random.choice([0, 0.1, random.random() * (1 + count / 100)])
        rows.append((time, random.choices([count, None, math.nan], [8, 2, 1])[0]))
    assert_agrees_with_the_node(rows, Window(function, "x", 10), SensorSettings(stale_after))


@pytest.mark.parametrize("rollover", [None, 100])
def test_a_history_reads_a_misbehaving_counter_as_the_node_does(rollover):
    random, rows = Random(2), []
    for time in range(2000):
        count = time * 3.3 % 100
        misread = random.choice([0, count / 3, count * 0.7, count - 4, 101, math.nan])
        rows.append((time, misread if random.random() < 0.15 else count))
    assert_agrees_with_the_node(rows, Window("increase", "x", 5), SensorSettings(rollover=rollover))


def test_a_huge_reading_does_not_spoil_later_means():
    rows = [(0, 1e200), *((time, time % 2) for time in range(1, 9))]
    assert window_series(history_of(rows), Window("avg_over", "x", 2), SensorSettings()).value[-1] == 0.5


def test_a_reading_outside_the_declared_range_leaves_its_windows_unknown():
    history = history_of([(0, 1), (1, 1), (2, -999), (3, 3), (4, 3)])
    sensors = {"x": Sensor("site", 0, 10, SensorSettings())}
    extended = with_windows(history, {"mean": Window("avg_over", "x", 1)}, sensors)
    np.testing.assert_array_equal(extended.columns(["mean"]).values[:, 0], [np.nan, 1, np.nan, np.nan, 3])


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("cells", [[None, None], [math.nan, math.nan], [None, 1]])
def test_too_few_readings_give_no_value(function, cells):
    series = window_series(history_of(list(enumerate(cells))), Window(function, "x", 2), SensorSettings())
    assert np.isnan(series).all()


def test_a_gap_is_bounded_by_a_range_that_no_reading_in_the_window_disproves():
    nan = math.nan
    rows = list(enumerate([2, 2, nan, 2, 2, 2, 99, 2, 2, 2]))
    value, low, high = window_series(
        history_of(rows), Window("avg_over", "x", 2), SensorSettings(assume_range=True), 0, 10
    )
    np.testing.assert_array_equal(value, [nan, nan, nan, nan, nan, 2, nan, nan, nan, 2])
    np.testing.assert_array_equal(low, [0, 1, 2, 1, 1, 2, nan, nan, nan, 2])
    np.testing.assert_array_equal(high, [10, 6, 2, 6, 6, 2, nan, nan, nan, 2])


def test_a_formula_is_unknown_while_an_input_is():
    nan = math.nan
    values = np.array([[2, nan], [nan, 3], [nan, nan], [4, nan], [nan, nan], [99, 1], [1, 0], [1, 2]])
    history = History(["a", "b"], np.arange(8.0), [""] * 8, values, np.isfinite(values), [])
    sensors = {
        "twice": Sensor("s", 0, 9, SensorSettings(formula="2 * ratio")),
        "ratio": Sensor("s", 0, 9, SensorSettings(formula="a / b")),
        "a": Sensor("s", 0, 9, SensorSettings()),
        "b": Sensor("s", 0, 9, SensorSettings(stale_after=2)),
    }
    held = held_readings(with_formulas(history, sensors), "twice", SensorSettings())
    np.testing.assert_array_equal(held, [nan, 4 / 3, 4 / 3, 8 / 3, nan, nan, nan, 1])


def test_a_block_is_judged_by_the_period_in_which_it_began():
    schedule = Schedule("s", "UTC", ((Times(start=10, end=40),),))
    times = 60.0 * np.array([0, 10, 15, 30, 40, 45, 60])
    for function, periods in [
        ("avg_over", "0111000"),
        ("block_forecast", "0011100"),
        ("block_avg", "0001110"),
    ]:
        window = Window(function, "x", 900)
        constraint = Constraint("", {"w": 1}, None, 1, schedule)
        assert "".join(map(str, periods_by_row(constraint, {"w": window}, times))) == periods
        assert "".join(str(schedule.period_at(window.began(time))) for time in times) == periods


def test_a_local_day_of_25_hours():
    midnight = datetime.fromisoformat("2025-10-26T00:00+02").timestamp()
    history = history_of([(midnight + 3600 * hour, 50 if hour == 2 else 25) for hour in range(26)])
    finished, forecast = (
        window_series(history, Window(function, "x", DAY, "Europe/Brussels"), SensorSettings(math.inf)).value
        for function in ("block_avg", "block_forecast")
    )
    np.testing.assert_array_equal(finished[-2:], [math.nan, 26])
    assert forecast.tolist() == [25, 25, 48, *[26] * 22, 25]
