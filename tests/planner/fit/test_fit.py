import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from broker.common.errors import InputError
from planner.fit.validation import allowed_rate
from planner.pipeline.build import make_plan
from planner.replay.outcome import replay
from planner.simulate.deadband import best_deadband
from planner.simulate.run import OK, run_fleet
from planner.simulate.score import Score, Trial
from tests.planner.fit.loads import daily, history_of
from tests.support import run, spec_of, spec_text

NAMES = [f"m{n}" for n in range(6)]
METERS = {name: {"min": 0} for name in NAMES}
PAST, FUTURE = daily(2400, 6, seed=1), daily(2400, 6, seed=2)
TIGHT = round(np.quantile(PAST.sum(axis=1), 0.99), 1)
TOTAL = {"total": f"sum(m*) <= {TIGHT}"}


@pytest.fixture(autouse=True)
def short_forecast(monkeypatch):
    """These tests judge the final fit. The trial fits give it its start, and the forecast's bytes are not used."""
    monkeypatch.setattr("planner.pipeline.forecast.MAX_ROWS", 8)
    monkeypatch.setattr("planner.fit.objective.FOLDS", 2)


def fitted(folder, constraints=TOTAL, past=PAST, sensors=METERS, **options):
    return make_plan(spec_of(folder, sensors, constraints), history=history_of(sensors, past), **options)


def tried(planned, future=FUTURE, names=NAMES):
    plan = planned.plan
    history = history_of(names, future).columns(list(plan.columns))
    trial = Trial.of(plan, history)
    fleet, score = trial.run, Score.of(trial)
    assert score.missed == score.wrongly_violated == 0

    def deadband_messages():
        best = best_deadband(trial, max(score.false_alarms, 0.02 * len(future)))
        return sum(best.messages_by_site.values())

    messages = sum(wire.messages for wire in fleet.wires.values())
    return SimpleNamespace(
        score=score, rows=len(future), messages=messages, deadband_messages=deadband_messages
    )


def highs(planned):
    return np.array([planned.plan.sites[name].rules[0].high for name in NAMES])


def test_a_fit_meets_its_target_on_new_rows_with_far_fewer_messages_than_a_deadband(tmp_path):
    outcome = replay(fitted(tmp_path).plan, history_of(NAMES, FUTURE))
    assert outcome.score.missed == 0 < outcome.score.violations
    assert outcome.score.false_alarms <= 0.02 * outcome.rows
    assert outcome.cost.messages < outcome.deadband.messages / 2
    assert outcome.fixed_shares.false_alarms > 5 * outcome.score.false_alarms


def test_a_lower_limit_is_fitted_as_well_as_an_upper_one(tmp_path):
    upper = tried(fitted(tmp_path))
    free = {name: {} for name in NAMES}
    lower = tried(fitted(tmp_path, {"total": f"sum(m*) >= {-TIGHT}"}, -PAST, free), -FUTURE)
    assert lower.messages == pytest.approx(upper.messages, rel=0.2)
    assert lower.score.false_alarms <= 0.02 * lower.rows


def test_a_looser_target_buys_fewer_messages(tmp_path):
    strict, loose = (tried(fitted(tmp_path, false_alarms=share)) for share in (0.005, 0.1))
    assert strict.score.false_alarms < loose.score.false_alarms <= 0.1 * loose.rows
    assert loose.messages < strict.messages / 2


def test_a_roomy_limit_gives_silence_and_still_keeps_a_reserve(tmp_path):
    planned = fitted(tmp_path, {"total": f"sum(m*) <= {2 * TIGHT}"})
    assert tried(planned).messages == len(NAMES)
    assert planned.plan.reserves["total"][1] > 0.1 * TIGHT


def test_a_reserve_set_by_hand_is_kept_exactly(tmp_path):
    assert highs(fitted(tmp_path, reserve=0.2)).sum() == pytest.approx(0.8 * TIGHT)


def test_no_reserve_gives_fewer_local_alarms_than_equal_quantiles(tmp_path):
    planned = fitted(tmp_path, reserve=0)
    assert highs(planned).sum() == pytest.approx(TIGHT)
    equal = next(
        q for share in np.linspace(1, 0.5, 2000) if (q := np.quantile(PAST, share, axis=0)).sum() <= TIGHT
    )
    assert (highs(planned) < FUTURE).sum() < (equal < FUTURE).sum()


@pytest.mark.parametrize(("reserve", "warned"), [(0.001, True), (0, False)])
def test_too_small_a_reserve_is_warned_of_unless_there_is_to_be_no_monitor(tmp_path, reserve, warned):
    assert ("target" in "".join(fitted(tmp_path, reserve=reserve, false_alarms=0.005).warnings)) == warned


def test_a_fit_with_confirm_gives_exact_verdicts_for_fewer_messages_than_a_deadband(tmp_path):
    confirmed = tried(fitted(tmp_path, confirm=True))
    assert confirmed.score.false_alarms == 0
    assert confirmed.score.violations_shown["violated"] == confirmed.score.violations > 0
    assert confirmed.messages < confirmed.deadband_messages()


def test_with_confirm_and_no_history_a_site_with_too_small_a_share_borrows_and_goes_quiet(tmp_path):
    spec = spec_of(tmp_path, METERS, {"total": f"sum(m*) <= {1.3 * TIGHT:.0f}"})
    outcome = tried(make_plan(spec, confirm=True))
    assert outcome.score.false_alarms == 0
    assert outcome.messages < tried(make_plan(spec)).messages / 4


def balanced(loads, noise, seed):
    loads = loads.copy()
    loads[:, 5] = loads[:, :5].sum(axis=1) + np.random.default_rng(seed).normal(0, noise, len(loads))
    return loads


@pytest.mark.parametrize(
    ("text", "noise"),
    [("abs({}) <= 40", 1), ("abs({}) <= 0.5", 0.1), ("abs({}) <= 0.005", 0.001), ("{} <= 0.5", 0.1)],
)
def test_a_balance_is_fitted_though_its_parts_move_far_more_than_its_tolerance(tmp_path, text, noise):
    constraint, free = {"leak": text.format("m5 - m0 - m1 - m2 - m3 - m4")}, {name: {} for name in NAMES}
    planned = fitted(tmp_path, constraint, balanced(PAST, noise, 0), free)
    outcome = tried(planned, balanced(FUTURE[:800], noise, 1))
    assert outcome.score.false_alarms <= 0.02 * outcome.rows
    assert outcome.messages < 1.2 * outcome.deadband_messages()


@pytest.mark.parametrize("seed", range(2))
def test_a_balance_whose_sum_never_moves_meets_the_target_on_its_own_history(tmp_path, seed):
    past = balanced(daily(400, 6, seed), 0, 0)
    planned = fitted(
        tmp_path, {"leak": "m5 - m0 - m1 - m2 - m3 - m4 <= 8"}, past, {name: {} for name in NAMES}
    )
    # The fit's last check allows this much over the target, since 2% of these rows is only eight.
    assert tried(planned, past).score.false_alarms <= allowed_rate(0.02, len(past)) * len(past)


def test_a_lower_target_under_many_constraints_gives_fewer_false_alarms(tmp_path):
    past = np.random.default_rng(0).lognormal(0, 0.8, (400, 24))
    names = [f"m{n:02}" for n in range(24)]
    groups = np.arange(24).reshape(6, 4)
    constraints = {
        f"c{n}": f"{' + '.join(names[j] for j in group)} <= {np.quantile(past[:, group].sum(axis=1), 0.98):.1f}"
        for n, group in enumerate(groups)
    }
    sensors = {name: {"min": 0} for name in names}
    strict, loose = (
        tried(
            fitted(tmp_path, constraints, past, sensors, false_alarms=share), past, names
        ).score.false_alarms
        for share in (0.001, 0.05)
    )
    assert strict < loose <= allowed_rate(0.05, len(past)) * len(past)


def test_a_sum_that_a_controller_holds_under_its_limit_meets_the_target_or_is_told_why_not(tmp_path):
    def capped(loads, cap):
        return loads * np.minimum(cap / loads.sum(axis=1, keepdims=True), 1)

    constraint = {"total": "sum(m*) <= 230"}
    outcome = tried(fitted(tmp_path, constraint, capped(PAST, 227)), capped(FUTURE, 227))
    assert outcome.score.false_alarms <= 0.02 * outcome.rows
    assert "only exact readings" in fitted(tmp_path, constraint, capped(PAST, 229.9999)).warnings[0]


def test_the_target_counts_rows_on_which_any_constraint_has_a_false_alarm(tmp_path):
    def pairs(seed):
        return np.hstack([np.roll(daily(2400, 2, seed + n), 8 * n, axis=0) for n in range(3)])

    tops = np.quantile(pairs(0).reshape(-1, 3, 2).sum(axis=2), 0.99, axis=0)
    constraints = {f"c{n}": f"m{2 * n} + m{2 * n + 1} <= {top:.1f}" for n, top in enumerate(tops)}
    outcome = tried(fitted(tmp_path, constraints, pairs(0), false_alarms=0.05), pairs(5))
    assert 0.015 * outcome.rows < outcome.score.false_alarms <= 0.05 * outcome.rows


def test_gaps_outliers_and_a_constant_column_do_not_spoil_the_fit(tmp_path):
    past, future = PAST.copy(), FUTURE.copy()
    past[:, 1] = future[:, 1] = PAST[:, 1].max()
    clean = tried(fitted(tmp_path, past=past), future)
    random = np.random.default_rng(0)
    past[random.random(past.shape) < 0.02] = np.nan
    past[:300, 2] = np.nan
    past[random.integers(0, 2400, 12), 3] = 65535
    past[5, 4], past[6, 4] = -999, 1e300
    dirty = tried(fitted(tmp_path, past=past), future)
    assert dirty.messages < 1.3 * clean.messages
    assert dirty.score.false_alarms <= 0.02 * dirty.rows


@pytest.mark.parametrize("seed", range(16))
def test_any_system_on_any_history_gets_a_proven_plan(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = int(random.choice([1, 2, 45, 200]))
    scale = 10.0 ** random.integers(-4, 5, 6)
    values = np.where(random.random(6) < 0.2, 1, daily(rows, 6, seed)) * scale
    ranges = [{}, {"min": 0}, {"min": 0, "max": 70}]
    sensors = {
        name: {
            "site": f"s{random.integers(4)}",
            **{k: end * size for k, end in ranges[random.integers(3)].items()},
        }
        for name, size in zip(NAMES, scale.tolist(), strict=True)
    }
    inside = random.uniform(0, 50, 6) * scale  # the history may break a limit throughout, but these do not
    constraints = {}
    for number in range(random.integers(1, 5)):
        terms = random.permutation(6)[: random.integers(1, 7)]
        weights = random.choice([-2, -1, 1, 0.3], len(terms)) / scale[terms]
        text = " + ".join(f"{a:.9f} * {NAMES[j]}" for a, j in zip(weights, terms, strict=True))
        low, high = weights @ inside[terms] + random.uniform(0.1, 100, 2) * [-1, 1]
        forms = f"{low:.4f} <= {text}", f"{text} <= {high:.4f}", f"{low:.4f} <= {text} <= {high:.4f}"
        constraints[f"c{number}"] = forms[random.integers(3)]
    options = [{}, {}, {"confirm": True}, {"reserve": 0}][seed % 4]
    planned = fitted(tmp_path, constraints, values, sensors, **options)
    assert all(rule.low <= rule.high for site in planned.plan.sites.values() for rule in site.rules)
    tried(planned, values)


def test_a_held_site_is_fitted_around(tmp_path):
    old = fitted(tmp_path).plan
    new = fitted(tmp_path, {"total": f"sum(m*) <= {TIGHT - 5}"}, old=old, hold=["m2"])
    assert new.plan.sites["m2"] == old.sites["m2"]
    assert new.plan.sites["m5"] != old.sites["m5"]
    tried(new)


def test_a_sensor_with_no_reading_is_named(tmp_path):
    with pytest.raises(InputError, match="no reading of m3"):
        fitted(tmp_path, past=np.where(np.arange(6) == 3, np.nan, PAST))


def test_conflicting_constraints_are_named(tmp_path):
    with pytest.raises(InputError, match=r"(?s)conflict.*total.*floor"):
        fitted(tmp_path, TOTAL | {"floor": f"m0 + m1 >= {TIGHT + 1}", "other": "m2 + m3 <= 900"})


def test_a_history_past_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("planner.fit.objective.MAX_CELLS", 6000)
    with pytest.raises(InputError, match="2,400 rows, and the limit is 1,000"):
        fitted(tmp_path)


@pytest.mark.parametrize("meters_per_site", [1, 2])
def test_a_fit_keeps_reserve_for_the_outages_in_its_history(tmp_path, meters_per_site):
    names = [f"m{n}" for n in range(24)]
    random = np.random.default_rng(0)
    loads = random.gamma(4, 0.75, (1200, 24)).clip(0, 12)
    out = np.repeat(random.random((240, 24)) < 0.04, 5, axis=0)
    sensors = {
        name: {"min": 0, "max": 12, "site": f"s{n // meters_per_site}"} for n, name in enumerate(names)
    }
    spec = spec_of(tmp_path, sensors, {"total": "sum(m*) <= 150"}, when_unknown="range")
    gappy = replace(history_of(names, np.where(out, np.nan, loads)), given=np.ones(out.shape, dtype=bool))
    provable = np.where(out, 12, loads)[600:].sum(axis=1) <= 150

    def ok_rate(history):
        plan = make_plan(spec, history=history.rows(slice(600))).plan
        return (run_fleet(plan, gappy.rows(slice(600, None)), print).verdicts[0] == OK)[provable].mean()

    assert ok_rate(gappy) > 0.95 > 0.85 > ok_rate(history_of(names, loads))


def test_the_command_gives_the_same_plan_twice_and_says_what_to_expect(tmp_path):
    (tmp_path / "spec.toml").write_text(spec_text(METERS, TOTAL))
    np.savetxt(tmp_path / "past.csv", PAST[:48], "%.3f", ",", header=",".join(NAMES), comments="")
    for name in ("a.json", "b.json"):
        done = run("sitebounds", "plan", "spec.toml", "--history", "past.csv", "-o", name, cwd=tmp_path)
    assert "the target is 2%" in done.stdout
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert json.loads((tmp_path / "a.json").read_text())["objective"] == "fitted"
