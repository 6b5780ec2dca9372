"""The truth that replays are scored against, worked out from readings alone."""

import numpy as np
import pytest

from planner.history.load import load_history
from planner.pipeline.build import make_plan
from planner.replay.report.page import write_report
from planner.simulate.score import Score, Trial
from planner.simulate.truth import Readings, Truth
from planner.spec.load import load_spec
from sitecheck.core.parts import ANYTHING
from tests.planner.replay.cases import CONSTRAINTS, SENSORS, outcome_of, rough, verdicts, wide
from tests.support import meters, plan_of, spec_text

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


SCHEDULE = """
[schedules.cap]
value = 110
periods = [{ hours = "01:07-02:30", value = 70 }, { hours = "04:00-05:00", value = 90 }]
"""


def planned(folder, sensors, constraints, top=None, **options):
    (folder / "spec.toml").write_text(spec_text(sensors, constraints, **(top or {})) + SCHEDULE)
    return make_plan(load_spec(folder / "spec.toml"), **options).plan


@pytest.mark.parametrize("confirm", [False, True])
@pytest.mark.parametrize("top", [{}, {"when_unknown": "range"}])
@pytest.mark.parametrize("seed", range(2))
def test_the_monitor_never_contradicts_it_on_rough_data(tmp_path, seed, top, confirm):
    constraints = CONSTRAINTS | {
        "trailing": "avg_over(a + c, '5m') <= 100",
        "blocks": "block_avg(b + c - d, '5m') <= 70",
        "rise": "increase(e, '5m') + a <= 70",
        "scheduled": "a + c <= cap",
        "scheduled_blocks": "block_avg(a + d, '15m') <= cap",
        "forecast": "block_forecast(b + d, '15m') <= cap",
        "so_far": "1 <= block_increase(e, '15m') <= 30",
        "computed": "product + c <= 70",
        "computed_mean": "avg_over(product, '5m') + d <= 70",
    }
    sensors = {name: keys | {"stale_after": "500s"} for name, keys in SENSORS.items()}
    product = {"site": "north", "min": 0, "max": 36, "formula": "a * b / 100"}
    plan = planned(tmp_path, sensors | {"product": product}, constraints, top, reserve=0.1, confirm=confirm)
    trial = Trial.of(plan, load_history(wide(tmp_path, sensors, *rough(seed)), plan.columns))
    assert trial.truth.holds.any(axis=1).all() and trial.truth.broken.any(axis=1).all()
    scores = {name: Score.of(trial, [place]) for place, name in enumerate(constraints)}
    assert not {
        name: (s.missed, s.wrongly_violated) for name, s in scores.items() if s.missed or s.wrongly_violated
    }


def test_a_limit_that_drops_between_two_rows_is_judged_by_every_scheme(tmp_path):
    plan = planned(tmp_path, meters("ab"), {"total": "a + b <= cap"}, {"stale_after": "4h"}, confirm=True)
    outcome = outcome_of(plan, wide(tmp_path, "ab", [[40, 40]] * 4, 3600 * np.array([0, 1, 3, 4.5])))
    found = outcome.to_json()
    assert (found["violations_shown"]["violated"], found["false_alarms"], found["missed"]) == (1, 0, 0)
    assert found["paper"]["messages"] == 6
    assert np.array(verdicts(outcome))[outcome.is_row].tolist() == ["ok"] * 4
    write_report(outcome, "rows.csv", tmp_path / "report.html")
    assert "max 70 to 110" in (tmp_path / "report.html").read_text()
