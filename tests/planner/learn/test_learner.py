from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from broker.common.errors import InputError
from planner.learn.constraint import LearnedConstraint
from planner.learn.document import SpecDocument
from planner.learn.learner import _widen, learn_constraints
from planner.learn.selector import Kept
from planner.learn.summary import details, summarize, warnings
from tests.planner.learn.plant import ROWS, Detector, history_of, plant, wander, write_spec

FAULT = slice(1000, 1200)


@pytest.fixture(scope="module")
def detector(tmp_path_factory):
    return Detector(tmp_path_factory.mktemp("plant"), plant())


def relations(detector):
    return [c for c in detector.learned.constraints if len(c.terms) > 1]


def said(detector):
    learned = detector.learned
    return "\n".join(
        " ".join(line.split()) for part in (summarize, details, warnings) for line in part(learned)
    )


def test_a_balance_is_found_with_round_coefficients(detector):
    assert "<= inflow - east - west <=" in detector.spec.constraints["learned_inflow_vs_east_and_west"].text


def test_every_sensor_gets_a_range_as_a_constraint(detector):
    assert {f"learned_range_{name}" for name in plant()} <= set(detector.spec.constraints)
    assert all(np.isinf([sensor.low, sensor.high]).all() for sensor in detector.spec.sensors.values())


def test_an_independent_sensor_is_in_no_relation(detector):
    assert not [c for c in relations(detector) if "weather" in c.terms]


def test_only_block_means_span_sites(detector):
    spanning = [c for c in relations(detector) if "meter" in c.terms]
    assert [(c.kind, c.seconds, set(c.terms)) for c in spanning] == [("block", 8 * 3600, {"meter", "east"})]


def test_a_budget_of_no_messages_learns_nothing_across_sites(tmp_path):
    assert "block_avg" not in Detector(tmp_path, plant(), messages=0).text


@pytest.mark.parametrize(("budget", "hours"), [(0.05, 24), (0.3, 6)])
def test_a_larger_message_budget_buys_shorter_blocks(tmp_path, budget, hours):
    (relation,) = Detector(tmp_path, plant(), messages=budget).find("block", "meter", "east")
    assert relation.seconds == hours * 3600


def test_relations_across_sites_stop_at_the_message_budget(tmp_path):
    random = np.random.default_rng(0)
    columns = {}
    for pair in range(5):
        level = wander(random)
        columns |= {f"{side}{pair}": level + random.normal(0, 0.05, ROWS) for side in "ab"}
    keys = {name: {"site": name} for name in columns}
    detector = Detector(tmp_path, columns, keys=keys, window=6 * 3600)
    assert len(relations(detector)) == 2  # 4 of 10 sites, once in 6 readings
    assert "--messages does not allow them 3" in said(detector)


def test_the_window_can_be_chosen(tmp_path):
    learned = Detector(tmp_path, plant(), window=9 * 3600).learned
    assert {c.seconds for c in learned.constraints if c.kind in ("mean", "block")} == {9 * 3600}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_new_normal_readings_seldom_alarm(detector, seed):
    assert detector.alarms(plant(seed)).mean() < 0.02


@pytest.mark.parametrize(("sensor", "offset"), [("west", 2), ("west", 0.6), ("meter", 2)])
def test_an_offset_far_inside_the_range_is_detected(detector, sensor, offset):
    later = plant(1)
    later[sensor][FAULT] += offset
    assert detector.alarms(later)[FAULT].mean() > 0.85


def test_an_oscillation_of_a_smooth_sensor_is_detected(tmp_path):
    smooth = 10 * np.sin(np.arange(ROWS) / 20) + np.random.default_rng(0).normal(0, 0.05, ROWS)
    shaken = 0.5 * smooth + (-1) ** np.arange(ROWS)
    assert Detector(tmp_path, {"level": smooth}).alarms({"level": shaken})[1:].all()


def test_the_same_input_gives_the_same_text(detector, tmp_path):
    assert Detector(tmp_path, plant()).text == detector.text


def test_progress_counts_the_sensors_of_the_longest_step(tmp_path):
    steps = []
    Detector(tmp_path, plant(), progress=steps.append)
    assert "learning across sites, sensor 5 of 5" in steps


def test_gaps_do_not_hide_a_relation(tmp_path):
    columns, random = plant(), np.random.default_rng(1)
    for values in columns.values():
        for start in random.integers(0, ROWS, 3):
            values[start : start + 50] = np.nan
    detector = Detector(tmp_path, columns, keys={name: {"stale_after": "30m"} for name in columns})
    (balance,) = detector.find("value", "inflow", "east", "west")
    assert balance.high - balance.low < 3


@pytest.mark.parametrize("glitch", [9999.0, 0.0])
def test_a_few_glitches_do_not_loosen_a_relation(tmp_path, glitch):
    columns = plant()
    columns["east"][100::300] = glitch
    (balance,) = Detector(tmp_path, columns).find("value", "inflow", "east", "west")
    assert balance.high - balance.low < 3


def test_glitches_are_left_out_of_the_range_and_reported(tmp_path):
    columns = plant()
    columns["east"][100::300] = 9999
    detector = Detector(tmp_path, columns)
    assert detector.find("value", "east")[0].high < 100
    assert "ignored 7 extreme readings as glitches, in east" in said(detector)


def test_readings_outside_the_declared_range_are_not_learned(tmp_path):
    columns = plant()
    columns["weather"][FAULT] = -127
    assert Detector(tmp_path, columns, keys={"weather": {"min": -40}}).find("value", "weather")[0].low > -10


def test_a_constant_sensor_alarms_when_it_switches(tmp_path):
    detector = Detector(tmp_path, {"spare": np.zeros(ROWS)})
    assert detector.alarms({"spare": np.array([0, 0.01, 1])}).tolist() == [False, False, True]


def test_an_appliance_that_seldom_switches_may_still_switch(tmp_path):
    watts = np.repeat([0.0, 900.0] * 5, 1000)
    assert not Detector(tmp_path, {"kettle": watts}, step=5).alarms({"kettle": watts}).any()


def test_a_switch_gets_its_two_states_as_its_range_and_may_switch(tmp_path):
    (only,) = Detector(tmp_path, {"valve": np.repeat([0.0, 1.0], [1400, 600])}).learned.constraints
    assert (only.low, only.high) == pytest.approx((0, 1), abs=0.01)


def test_a_pump_that_is_on_with_no_flow_is_detected(tmp_path):
    random = np.random.default_rng(0)
    on = (wander(random) > 0).astype(float)
    detector = Detector(tmp_path, {"on": on, "flow": on * random.normal(40, 1, ROWS)})
    assert [detector.alarms({"on": [1], "flow": [flow]})[0] for flow in (40, 25, 0)] == [False, True, True]


def test_copies_of_a_sensor_get_one_relation_each(tmp_path):
    level = plant()["east"]
    found = relations(Detector(tmp_path, dict.fromkeys("abcd", level)))
    assert [sorted(c.terms.values()) for c in found] == [[-1, 1]] * 3


def test_an_exact_relation_survives_rounding_of_later_readings(tmp_path):
    def exact(seed):
        east, west = plant(seed)["east"], plant(seed)["west"]
        return {"inflow": east + 0.37 * west, "east": east, "west": west}

    detector = Detector(tmp_path, exact(0))
    assert detector.find("value", "inflow", "east", "west")
    assert detector.alarms({name: values.round(2) for name, values in exact(1).items()}).mean() < 0.02


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_of_any_size_give_a_working_relation(tmp_path, scale):
    def scaled(seed):
        return plant(seed) | {"west": plant(seed)["west"] * scale}

    detector = Detector(tmp_path, scaled(0))
    assert detector.find("value", "inflow", "east", "west")
    assert detector.alarms(scaled(1)).mean() < 0.02


def test_a_counter_is_limited_by_its_increase_so_that_it_may_keep_counting(tmp_path):
    detector = Detector(tmp_path, {"litres": np.cumsum(plant()["east"])})
    assert [c.kind for c in detector.learned.constraints] == ["increase"]
    assert detector.alarms({"litres": 1e6 + np.cumsum(plant(1)["east"])}).mean() < 0.02
    # A normal rise is 300 +- 40, and the limit is near 500. A doubled rise is 600 +- 80, so a tenth of it is
    # within that limit, and no rule could alarm on all of it: its lowest values occur in the history.
    doubled, tripled = (detector.alarms({"litres": np.cumsum(k * plant(1)["east"])}).mean() for k in (2, 3))
    assert doubled == pytest.approx(0.9, abs=0.02)
    assert tripled > 0.99


def test_independent_random_walks_are_not_related_across_sites(tmp_path):
    walks = np.random.default_rng(0).normal(size=(20, ROWS)).cumsum(axis=1)
    columns = {f"s{n}": walk for n, walk in enumerate(walks)}
    assert not relations(Detector(tmp_path, columns, keys={name: {"site": name} for name in columns}))


def test_finding_no_relation_is_said(tmp_path):
    random = np.random.default_rng(0)
    assert "no steady relation" in said(Detector(tmp_path, {name: wander(random) for name in "abcdef"}))


def test_a_relation_that_changed_within_the_history_is_not_kept_tight(tmp_path):
    columns = plant()
    columns["inflow"][-300:] += 3
    later = plant(1)
    later["inflow"] += 3
    assert Detector(tmp_path, columns).alarms(later).mean() < 0.02


def bursts(seed):
    """Many sensors, each with a few short bursts of very different sizes."""
    random = np.random.default_rng(seed)
    sizes = np.repeat(random.lognormal(0, 0.6, (30, ROWS // 10)), 10, axis=1)
    return {f"s{n}": size + random.normal(0, 0.1, ROWS) for n, size in enumerate(sizes)}


def test_limits_widen_to_meet_the_false_alarm_target(tmp_path):
    loose, strict = (Detector(tmp_path, bursts(0), false_alarms=target) for target in (0.5, 0.003))
    assert strict.learned.widening > loose.learned.widening == 1
    assert strict.alarms(bursts(1)).mean() < loose.alarms(bursts(1)).mean()


def test_the_widening_is_the_least_that_meets_the_target():
    scores = np.linspace(1.1, 2, 10)
    kept = Kept(LearnedConstraint("value", None, {"a": 1, "b": -1}, -1, 1), list(range(10)), scores, True)
    (wider,), _ = _widen([kept], {}, rows=1000, target=0.0025)
    assert wider.high == pytest.approx(scores[-3])  # two rows still alarm


def test_a_drifting_sensor_is_named_and_does_not_widen_the_others(tmp_path):
    columns = plant()
    columns["weather"][-300:] += 60
    detector = Detector(tmp_path, columns)
    assert detector.learned.widening == 1
    assert "drifting learned_range_weather" in said(detector)


def test_a_history_of_hours_is_called_short(tmp_path):
    assert "Not fit to page on: the history is short" in said(Detector(tmp_path, plant(), step=1))


def test_gaps_do_not_count_as_history(tmp_path):
    document = SpecDocument(write_spec(tmp_path, plant()))
    history = history_of(plant(rows=8 * 96), step=900)
    scattered = replace(history, times=history.times + 39 * 86400 * (history.times // 86400))
    first, verdict, *_ = summarize(learn_constraints(document.spec, scattered))
    assert first.endswith("over 8d, not counting 273d of gaps.")
    assert "the history is short" in verdict


def test_a_long_steady_history_is_fit_to_page_on(detector):
    assert "Fit to page on" in said(detector)
    assert "false alarms 0% to 1.0% of rows\n" in said(detector)
    assert detector.alarms(plant(1)).mean() <= 0.01


def test_the_forecast_sees_a_step_that_surrounding_folds_would_cover(tmp_path):
    columns = plant()
    columns["inflow"][ROWS * 5 // 8 :] += 3
    detector = Detector(tmp_path, columns)
    forecast = detector.learned.forecast
    assert forecast.best < 0.02 and forecast.worst == 1
    assert "inflow" in next(iter(forecast.broken))
    assert "Not fit to page on: up to 100% of rows alarmed" in said(detector)


def test_frequent_short_alarms_are_not_fit_to_page_on(tmp_path):
    columns = {"level": np.random.default_rng(0).normal(size=10 * ROWS)}
    columns["level"][6 * ROWS + 100 :: 400] = 7
    assert "more than one alarm a day" in said(Detector(tmp_path, columns, step=120))


def test_only_a_constraint_that_drifts_gets_more_room(tmp_path, monkeypatch):
    def widths():
        columns = plant() | {"weather": plant()["weather"] + np.linspace(0, 20, ROWS)}
        detector = Detector(tmp_path, columns, step=1)
        return np.array(
            [c.high - c.low for name in ("weather", "east") for c in detector.find("value", name)]
        )

    roomy = widths()
    monkeypatch.setattr("planner.learn.learner.DRIFT_ROOM", 1)
    assert roomy / widths() == pytest.approx([1.25, 1])


def test_a_year_of_outdoor_air_gets_a_range_that_fits_the_next_year_and_little_more(tmp_path):
    def year(seed):
        days = np.arange(1460) / 4
        return {
            "air": 50 - 30 * np.cos(2 * np.pi * days / 365) + 7 * wander(np.random.default_rng(seed), 1460)
        }

    detector = Detector(tmp_path, year(0), keys={"air": {"stale_after": "1d"}}, step=6 * 3600)
    low, high = detector.spec.constraints["learned_range_air"].limits
    assert low > -30 and high < 130
    assert detector.alarms(year(1)).mean() < 0.01


def damper():
    return {"damper": np.clip(0.5 + 0.5 * wander(np.random.default_rng(0), memory=0.95), 0, 1).round(2)}


def test_a_range_ends_near_a_sensors_end_stops(tmp_path):
    limits = Detector(tmp_path, damper()).spec.constraints["learned_range_damper"].limits
    assert limits == pytest.approx((-0.05, 1.05), abs=0.011)


def test_a_range_stays_within_the_declared_one_and_allows_its_ends(tmp_path):
    columns = {"damper": np.clip(damper()["damper"], 0.3, 0.9)}
    found = Detector(tmp_path, columns, keys={"damper": {"min": 0.3, "max": 0.9}}).spec.constraints
    assert found["learned_range_damper"].limits == pytest.approx((0.3, 0.9))
    assert (
        found["learned_range_damper"].low <= Fraction(0.3)
        and Fraction(0.9) <= found["learned_range_damper"].high
    )


def test_copies_may_differ_by_one_step_of_their_resolution(tmp_path):
    level = np.random.default_rng(0).uniform(0.1, 0.9, ROWS).round(2)
    detector = Detector(tmp_path, {"a": level, "b": level}, step=0)
    later = {"a": [0.27, 0.26, 0.28], "b": [0.26, 0.27, 0.26]}
    assert detector.alarms(later).tolist() == [False, False, True]


def test_a_table_with_no_times_gets_no_windows(tmp_path):
    detector = Detector(tmp_path, plant(), step=0)
    assert not detector.spec.windows
    assert "has no times" in said(detector)


def test_a_stale_after_below_the_sampling_interval_is_pointed_out(tmp_path):
    assert "weather go stale" in said(Detector(tmp_path, plant(), keys={"weather": {"stale_after": "15m"}}))


def test_an_empty_sensor_is_named(tmp_path):
    assert "nothing was learned for dead" in said(
        Detector(tmp_path, plant() | {"dead": np.full(ROWS, np.nan)})
    )


def test_too_few_rows_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"too short.*40 rows"):
        Detector(tmp_path, plant(rows=40))


def test_a_window_too_long_for_the_history_is_refused(tmp_path):
    with pytest.raises(InputError, match="too short for windows of 30d"):
        Detector(tmp_path, plant(), window=30 * 86400)


def test_too_few_blocks_for_relations_across_sites_are_pointed_out(tmp_path):
    assert "need 30 blocks of 12h" in said(Detector(tmp_path, plant(rows=200)))


def test_a_history_with_no_readings_is_refused(tmp_path):
    with pytest.raises(InputError, match="found nothing to learn"):
        Detector(tmp_path, {"dead": np.full(ROWS, np.nan)})
