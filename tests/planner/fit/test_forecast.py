import re

import numpy as np
import pytest

from planner.fit.validation import BlockResult
from planner.pipeline.build import make_plan
from planner.pipeline.forecast import missed_target
from planner.replay.outcome import replay
from tests.planner.fit.loads import daily, history_of
from tests.support import meters, plan_of, spec_of

NAMES = [f"m{n}" for n in range(6)]
PAST = daily(2400, 6, seed=1)
TIGHT = round(np.quantile(PAST.sum(axis=1), 0.99), 1)


def fitted(folder, past=PAST, text=f"sum(m*) <= {TIGHT}", **top):
    spec = spec_of(folder, {name: {"min": 0} for name in NAMES}, {"total": text}, **top)
    return make_plan(spec, history=history_of(NAMES, past))


def percentages(planned, label):
    """The mean, the lowest and the highest, as fractions."""
    line = " ".join(planned.notes + planned.costs).partition(label)[2]
    return [float(number) / 100 for number in re.findall(r"([\d.]+)%", line)[:3]]


def test_on_a_steady_load_the_forecast_is_near_what_replay_finds(tmp_path):
    planned = fitted(tmp_path, heartbeat="1h", wire="compact")
    outcome = replay(planned.plan, history_of(NAMES, daily(2400, 6, seed=2)))
    assert not planned.warnings
    assert percentages(planned, "Besides heartbeats")[0] == pytest.approx(
        outcome.cost.messages / PAST.size, rel=0.3
    )
    assert percentages(planned, "false alarms")[0] == pytest.approx(
        outcome.score.false_alarms / 2400, abs=0.01
    )


@pytest.mark.parametrize("block", [0, 3])
def test_load_that_moves_in_any_one_block_widens_the_range_and_is_called_drift(tmp_path, block):
    shifted = PAST.copy()
    shifted[600 * block : 600 * (block + 1), [0, 5]] += [20, -20]
    planned = fitted(tmp_path, shifted)
    _, lowest, highest = percentages(planned, "false alarms")
    assert lowest < 0.02 < 0.1 < highest
    assert "margin for drift" in planned.warnings[0]


def test_a_limit_that_the_history_never_reached_gets_a_figure_for_when_it_is(tmp_path):
    planned = fitted(tmp_path, 0.85 * PAST)
    stressed = (
        float(re.search(r"or ([\d.]+)% if every load shifts until total breaks", planned.notes[1])[1]) / 100
    )
    shift = 0.15 * TIGHT * PAST.std(axis=0) / PAST.std(axis=0).sum()
    outcome = replay(planned.plan, history_of(NAMES, 0.85 * PAST + shift))
    assert percentages(planned, "false alarms")[0] < 0.02 < stressed
    assert stressed == pytest.approx(outcome.score.false_alarms / len(PAST), rel=0.15)


def test_a_short_history_gets_a_warning_and_no_forecast(tmp_path):
    planned = fitted(tmp_path, PAST[:10])
    assert not planned.notes and not planned.costs
    assert "too short" in planned.warnings[0]


def test_a_block_that_holds_a_sensors_only_readings_is_not_left_out(tmp_path):
    past = PAST.copy()
    past[:2000, 2] = np.nan
    assert "by 3-fold" in " ".join(fitted(tmp_path, past).costs)


def test_a_plan_that_costs_more_than_streaming_says_so(tmp_path):
    planned = fitted(tmp_path, heartbeat="10s")
    assert percentages(planned, "traffic")[0] > 1
    assert planned.warnings[0].startswith("this plan costs more than streaming")


def test_a_constraint_on_windows_gets_a_forecast(tmp_path):
    planned = fitted(tmp_path, text=f"avg_over(sum(m*), '3m') <= {TIGHT - 5}")
    assert 0.005 < percentages(planned, "Besides heartbeats")[0] < 0.5


def result(by_constraint, in_gaps=(0, 0)):
    gaps = np.array(in_gaps)
    return BlockResult(sum(by_constraint), np.array(by_constraint), np.zeros(2), in_gaps=gaps, gap_rows=gaps)


@pytest.mark.parametrize(
    ("in_sample", "cause"),
    [
        (
            result([0, 0.9]),
            "even on the rows that it was fitted to, the plan has false alarms on 90.0%, most for two",
        ),
        (result([0.02, 0.02]), "2 of them add up"),
        (result([0.1, 0], in_gaps=[0.09, 0]), "for one, mostly while a sensor was out"),
    ],
)
def test_a_target_missed_on_the_fitted_rows_is_not_blamed_on_drift(tmp_path, in_sample, cause):
    plan = plan_of(tmp_path, meters("abc"), {"one": "a + b <= 50", "two": "b + c <= 50"})
    warning = missed_target(plan, result([0.5, 0.4]), in_sample, allowed=0.025)
    assert cause in warning
    assert "drift" not in warning
