"""The truth that replays are scored against, worked out from readings alone."""

import pytest

from planner.history.load import load_history
from planner.simulate.score import Score, Trial
from planner.simulate.truth import Readings, Truth
from sitecheck.core.parts import ANYTHING
from tests.planner.replay.cases import CONSTRAINTS, SENSORS, rough, wide
from tests.support import meters, plan_of

TOTAL = {"total": "a + b <= 100"}
FUSED = meters("a", 200) | {"b": {"min": 0, "max": 30, "when_unknown": "range"}}


def truth_of(folder, sensors, constraints, rows):
    plan = plan_of(folder, sensors, constraints)
    truth = Truth.of(plan, Readings.of(plan, load_history(wide(folder, sensors, rows), plan.columns)))
    states = zip(truth.holds[0], truth.broken[0], truth.borderline[0], strict=True)
    return [
        "holds" if holds else "broken" if broken else "borderline" if borderline else "unknown"
        for holds, broken, borderline in states
    ]


@pytest.mark.parametrize(
    ("text", "row", "state"),
    [
        ("mean(a, b, c) <= 10", [10, 10, 10], "holds"),
        ("mean(a, b, c) >= 10", [10, 10, 10], "holds"),
        ("abs(0.1 * a + 0.1 * b - c) <= 1", [10, 10, 1], "holds"),
        ("a + b + c <= 1", [1, 1e-30, 0], "broken"),
        ("a + b - c <= 0.5", [1e18, 1, 1e18], "broken"),
        ("a + b - c <= 5", [1.5e308, 1.5e308, 1e308], "broken"),
        ("2 * a - 2 * b + c <= 5", [1.5e308, 1.5e308, 1], "holds"),
    ],
)
def test_it_is_exact_where_floats_are_not(tmp_path, monkeypatch, text, row, state):
    monkeypatch.setattr("planner.simulate.truth.declared_ranges", lambda plan: dict.fromkeys("abc", ANYTHING))
    assert truth_of(tmp_path, meters("abc"), {"limit": text}, [row, row]) == [state] * 2


def test_a_reading_out_of_range_cannot_cancel_an_overload(tmp_path):
    assert truth_of(tmp_path, meters("ab", 200), TOTAL, [[1, 190], [-999, 190]]) == ["broken"] * 2


@pytest.mark.parametrize("fault", [-999, 201])
def test_a_reading_out_of_range_proves_nothing(tmp_path, fault):
    assert truth_of(tmp_path, meters("ab", 200), TOTAL, [[1, 1], [fault, 1]]) == ["holds", "unknown"]


def test_an_assumed_sensor_counts_as_anywhere_in_its_range(tmp_path):
    rows = [[1, 1], [70, "ERR"], [71, "ERR"], [101, "ERR"], ["ERR", 1]]
    assert truth_of(tmp_path, FUSED, TOTAL, rows) == ["holds", "holds", "unknown", "broken", "unknown"]


def test_a_reading_out_of_range_ends_the_assumption_until_a_good_one(tmp_path):
    rows = [[1, 31], [1, "ERR"], [1, 1], [1, "ERR"]]
    assert truth_of(tmp_path, FUSED, TOTAL, rows) == ["unknown", "unknown", "holds", "holds"]


def test_a_window_is_judged_by_its_mean_once_it_is_full(tmp_path):
    rows = [[10], [10], [90], [90], [10]]
    expected = ["unknown", "unknown", "holds", "holds", "broken"]
    assert truth_of(tmp_path, meters("a"), {"mean": "avg_over(a, '2m') <= 60"}, rows) == expected


def test_a_window_within_rounding_of_its_limit_is_borderline(tmp_path):
    rows = [[0.1], [0.3], [0.3]]
    assert truth_of(tmp_path, meters("a"), {"mean": "avg_over(a, '2m') <= 0.2"}, rows)[-1] == "borderline"


@pytest.mark.parametrize("confirm", [False, True])
@pytest.mark.parametrize("top", [{}, {"when_unknown": "range"}])
@pytest.mark.parametrize("seed", range(3))
def test_the_monitor_never_contradicts_it_on_rough_data(tmp_path, seed, top, confirm):
    constraints = CONSTRAINTS | {
        "trailing": "avg_over(a + c, '5m') <= 100",
        "blocks": "block_avg(b + c - d, '5m') <= 70",
        "rise": "increase(e, '5m') + a <= 70",
    }
    sensors = {name: keys | {"stale_after": "500s"} for name, keys in SENSORS.items()}
    plan = plan_of(tmp_path, sensors, constraints, top, reserve=0.1, confirm=confirm)
    history = load_history(wide(tmp_path, sensors, *rough(seed)), plan.columns)
    trial = Trial.of(plan, history)
    truth, score = trial.truth, Score.of(trial)
    assert truth.holds.any(axis=1).all() and truth.broken.any(axis=1).all()
    assert score.missed == score.wrongly_violated == 0
