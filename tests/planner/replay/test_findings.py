"""What a replay says of missing readings, held-out rows, labels, incidents and --confirm."""

from dataclasses import replace

import pytest

from broker.common.errors import InputError
from planner.history.load import load_history
from planner.pipeline.build import make_plan
from planner.replay.anomalies import load_labelled
from planner.replay.findings import warnings
from planner.replay.outcome import replay
from planner.replay.summary import summarise
from planner.spec.load import load_spec
from tests.planner.replay.cases import outcome_of, save, tried, verdicts, wandering, wide
from tests.support import meters, plan_of, spec_text

TOTAL = {"total": "a + b <= 50"}
QUIET, DOUBTFUL, BROKEN = [1, 1], [30, 1], [45, 45]


def text_of(outcome):
    return " ".join(" ".join([summarise(outcome, details=True), *warnings(outcome)]).split())


def labelled(folder, rows, labels, constraints=TOTAL):
    plan = plan_of(folder, meters("ab"), constraints)
    file = wide(folder, ["a", "b", "label"], [[*row, label] for row, label in zip(rows, labels, strict=True)])
    return replay(plan, load_labelled(file, plan, "label"), labels="label")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A plan fitted on the first 150 of 200 rows, and those rows."""
    folder, rows = tmp_path_factory.mktemp("fitted"), wandering(1, rows=200, sensors=2).tolist()
    history = wide(folder, "ab", rows)
    return plan_of(folder, meters("ab"), {"total": "a + b <= 120"}, history=history, hold_out=0.25), rows


def test_even_one_unknown_row_has_its_sensor_named(tmp_path):
    outcome = tried(tmp_path, meters("ab"), TOTAL, [QUIET] * 50 + [[1, "ERR"]])
    assert "no usable reading from b (1 row)" in text_of(outcome)


def test_a_sensor_out_of_range_is_named_as_a_fault(tmp_path):
    outcome = tried(tmp_path, meters("ab"), TOTAL, [QUIET, [-999, 1], QUIET])
    assert "treated as faults: a (1 row)" in text_of(outcome)


def test_an_assumed_sensor_is_shown_and_not_blamed_for_anothers_gap(tmp_path):
    sensors = meters("a") | {"b": {"min": 0, "max": 5, "when_unknown": "range"}}
    outcome = tried(tmp_path, sensors, TOTAL, [QUIET, [1, "ERR"], ["ERR", "ERR"]], reserve=0.2)
    assert outcome.gaps.unknown == {"a": 1}
    assert "1 row showed ok with a missing reading taken to be in range: b (2 rows)" in text_of(outcome)


def test_a_window_that_is_filling_is_not_called_a_missing_reading(tmp_path):
    gaps = tried(tmp_path, meters("ab"), {"mean": "avg_over(a, '3m') + b <= 50"}, [QUIET] * 6).gaps
    assert (gaps.unknown, gaps.filling) == ({}, {"a": 3})


def test_only_the_held_out_rows_of_the_history_are_scored(tmp_path, fitted):
    plan, rows = fitted
    outcome = outcome_of(plan, wide(tmp_path, "ab", rows))
    assert outcome.history.values.tolist() == [
        [dict(zip("ab", row, strict=True))[name] for name in outcome.history.sensors] for row in rows[150:]
    ]
    assert "the fit saw them: the first 150 rows" in text_of(outcome)


def test_scoring_the_fitted_rows_comes_with_a_warning(tmp_path, fitted):
    plan, rows = fitted
    outcome = replay(plan, load_history(wide(tmp_path, "ab", rows), plan.columns), all_rows=True)
    assert "fitted on 75.0% of these rows, so the figures are optimistic" in text_of(outcome)


def test_other_readings_from_the_fitted_period_are_all_scored_with_a_caution(tmp_path, fitted):
    outcome = outcome_of(fitted[0], wide(tmp_path, "ab", wandering(2, rows=200, sensors=2).tolist()))
    assert outcome.rows == 200
    assert "may be optimistic" in text_of(outcome)


def test_a_later_period_gets_no_warning(tmp_path, fitted):
    plan, rows = fitted
    outcome = outcome_of(plan, wide(tmp_path, "ab", rows, range(10**6, 10**6 + 200 * 60, 60)))
    assert "that the fit has not seen" in text_of(outcome)


def test_one_detected_row_does_not_count_for_its_whole_span(tmp_path):
    rows = [QUIET, DOUBTFUL, QUIET, QUIET, BROKEN, QUIET, QUIET, QUIET]
    found = labelled(tmp_path, rows, [0, 0, 1, 1, 1, 1, 0, 1]).to_json()["labels"]
    assert (found["detection_rate"], found["false_alarm_rate"]) == (1 / 5, 1 / 3)
    assert found["delay_seconds_by_span"] == [120, None]


def test_an_alert_outside_every_labelled_span_is_false_even_if_the_limit_was_broken(tmp_path):
    outcome = labelled(tmp_path, [QUIET, BROKEN, QUIET, BROKEN, BROKEN, QUIET], [0, 0, 0, 1, 0, 0])
    assert (outcome.alerts.counts["real"], outcome.to_json()["labels"]["alerts_outside_spans"]) == (2, 1)


def test_unknown_is_a_false_alarm_and_never_a_detection(tmp_path):
    found = labelled(tmp_path, [QUIET, [1, "ERR"], [1, "ERR"]], [0, 0, 1]).to_json()["labels"]
    assert (found["detection_rate"], found["false_alarm_rate"]) == (0, 0.5)


def test_rows_in_which_windows_first_fill_are_not_false_alarms(tmp_path):
    found = labelled(tmp_path, [QUIET] * 6, [0] * 6, {"mean": "avg_over(a + b, '3m') <= 50"}).detection
    assert (found.warm_up_rows, found.false_alarm_rows) == (3, 0)


def test_a_blank_label_repeats_and_a_negative_one_is_not_scored(tmp_path):
    found = labelled(tmp_path, [QUIET] * 4, [1, "", -999, 0]).detection
    assert (found.anomalous_rows, found.unlabelled_rows, found.normal_rows) == (2, 1, 1)


def test_a_column_with_no_readable_label_is_refused(tmp_path):
    with pytest.raises(InputError, match="Write 0 for a normal row"):
        labelled(tmp_path, [QUIET] * 2, ["fine", "odd"])


def test_labels_may_be_words(tmp_path):
    found = labelled(tmp_path, [QUIET] * 4, ["Normal", "Attack", "false", "TRUE"]).detection
    assert found.anomalous.tolist() == [False, True, False, True]


def test_a_sensors_words_are_read_as_a_live_node_reads_them(tmp_path):
    spec = tmp_path / "words.toml"
    spec.write_text(
        spec_text(meters("ab"), TOTAL).replace('"b" = {', '"b" = { values = { OFF = 0, ON = 90 },')
    )
    plan = make_plan(load_spec(spec)).plan
    history = load_labelled(wide(tmp_path, "ab", [[1, "OFF"], [1, "ON"]]), plan, None)
    assert verdicts(replay(plan, history)) == ["ok", "violated"]


def test_a_sensor_cannot_be_the_labels(tmp_path):
    with pytest.raises(InputError, match="one of the plan's sensors"):
        load_labelled(wide(tmp_path, "ab", [QUIET]), plan_of(tmp_path, meters("ab"), TOTAL), "a")


@pytest.mark.parametrize(
    ("columns", "complaint"), [("ab", "--labels 'label': .* no single"), ("ac", "sensor 'b'")]
)
def test_a_missing_label_column_is_told_from_a_missing_sensor(tmp_path, columns, complaint):
    with pytest.raises(InputError, match=complaint):
        load_labelled(wide(tmp_path, columns, [QUIET]), plan_of(tmp_path, meters("ab"), TOTAL), "label")


def test_learned_constraints_that_break_together_are_one_incident_naming_their_sensor(tmp_path):
    learned = {f"learned_{other}": f"abs(a - {other}) <= 10" for other in "bcd"}
    rows = [[20] * 4, [90, 20, 20, 20], [90, 20, 20, 20], [20] * 4]
    outcome = tried(tmp_path, meters("abcd"), learned, rows, confirm=True)
    (incident,) = outcome.to_json()["incidents"]
    assert (incident["sensors"], len(incident["constraints"]), incident["rows"]) == (("a",), 3, 2)
    assert outcome.alerts.counts["real"] == 1


def test_what_confirm_would_change_is_what_it_does_change(tmp_path):
    rows = wandering(4, sensors=2).tolist()
    one_way = tried(tmp_path, meters("ab"), {"total": "a + b <= 110"}, rows)
    exact = replay(replace(one_way.plan, confirm=True), one_way.history)
    assert one_way.alerts.counts["false"] > 0
    assert one_way.with_confirm == (exact.alerts, exact.comparison.total("plan"), 0)


@pytest.mark.parametrize(("max_second_run", "claim"), [(0, "mostly exact verdicts"), (10**6, "at_risk on")])
def test_confirm_is_not_said_to_be_exact_on_a_sliding_mean(tmp_path, monkeypatch, max_second_run, claim):
    monkeypatch.setattr("planner.replay.outcome.MAX_SECOND_RUN", max_second_run)
    rows = wandering(4, sensors=2).tolist()
    outcome = tried(tmp_path, meters("ab"), {"total": "avg_over(a + b, '5m') <= 110"}, rows)
    assert f"with --confirm {claim}" in text_of(outcome)


@pytest.mark.parametrize("max_second_run", [0, 1000])
def test_confirm_would_settle_an_unknown_that_rests_on_an_assumed_sensor(
    tmp_path, monkeypatch, max_second_run
):
    monkeypatch.setattr("planner.replay.outcome.MAX_SECOND_RUN", max_second_run)
    sensors = meters("a") | {"b": {"min": 0, "max": 40, "when_unknown": "range"}}
    outcome = tried(tmp_path, sensors, TOTAL, [QUIET, [1, "ERR"], QUIET])
    assert (outcome.alerts.counts["unknown"], outcome.with_confirm.alerts.counts["unknown"]) == (1, 0)


def test_a_counter_that_is_limited_as_a_load_is_pointed_out(tmp_path):
    outcome = tried(tmp_path, meters("ab"), TOTAL, [[row, 1] for row in range(20)])
    assert "increase(a, " in " ".join(outcome.advice)


def test_a_large_table_is_not_run_twice(tmp_path, monkeypatch):
    monkeypatch.setattr("planner.replay.outcome.MAX_SECOND_RUN", 3)
    assert "add --confirm to this replay" in text_of(tried(tmp_path, meters("ab"), TOTAL, [QUIET, DOUBTFUL]))


def test_rows_with_no_times_get_totals_and_no_monthly_figure(tmp_path):
    file = save(tmp_path / "bare.csv", [["a", "b"], QUIET, DOUBTFUL])
    outcome = outcome_of(plan_of(tmp_path, meters("ab"), TOTAL), file)
    assert outcome.to_json()["traffic"]["plan"]["per_site_per_month"] is None
    assert "heartbeats could not be counted" in text_of(outcome)


def test_a_hold_time_needs_rows_with_times(tmp_path):
    plan, file = (
        plan_of(tmp_path, meters("ab"), TOTAL),
        save(tmp_path / "bare.csv", [["a", "b"], QUIET, QUIET]),
    )
    with pytest.raises(InputError, match="--for needs rows with times"):
        replay(plan, load_history(file, plan.columns), hold=60)
