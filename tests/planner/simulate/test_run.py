"""The replay against the programs that it stands for, and against the truth."""

import csv
import json
from fractions import Fraction

import pytest

from broker.common.errors import InputError, ProofError
from planner.cli.main import app
from planner.monitor.ledger import ConstraintSum
from planner.simulate.run import AT_RISK
from tests.planner.replay.cases import (
    CONSTRAINTS,
    SENSORS,
    long,
    outcome_of,
    rough,
    tried,
    verdicts,
    wandering,
    wide,
)
from tests.support import meters, plan_file, plan_of, run


@pytest.mark.parametrize("layout", [wide, long])
def test_each_site_sends_what_sitecheck_prints(tmp_path, layout):
    sensors = SENSORS | {"idle": {"site": "spare"}, "ranged": {"site": "apart", "min": 0, "max": 50}}
    plan = plan_file(tmp_path, sensors, CONSTRAINTS | {"total": "a + b + c + d + e <= 230"}, reserve=0.1)
    rows, times = rough(1)
    file = layout(tmp_path, [*SENSORS, "ranged"], [[*row, row[0]] for row in rows], times)
    counts = json.loads(run("sitebounds", "replay", plan, file, "--json").stdout)["messages_by_site"]
    assert counts.pop("spare") == 1
    assert len(counts) == 4
    for site, count in counts.items():
        printed = run("sitecheck", "check", "--plan", plan, "--site", site, file, code=1).stdout
        assert len(printed.splitlines()) == count > 20


@pytest.mark.parametrize("confirm", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_verdicts_agree_with_a_plain_reckoning(tmp_path, seed, confirm):
    rows, times = rough(seed)
    outcome = tried(tmp_path, SENSORS, CONSTRAINTS, rows, times, reserve=0.1, confirm=confirm)
    latest, counts = {}, {"violations": 0, "false_alarms": 0}
    for row, (time, verdict) in enumerate(zip(times, verdicts(outcome), strict=True)):
        latest |= {at: (cell, time) for at, cell in enumerate(rows[row]) if cell != ""}
        fresh = [Fraction(cell) for cell, at in latest.values() if cell != "ERR" and time <= at + 150]
        fresh = [value for value in fresh if value <= 100]  # the declared range
        if len(fresh) < 5:
            assert verdict in ("unknown", "violated")
            counts["violations"] += sum(fresh) > 230
            continue
        assert verdict != ("ok" if sum(fresh) > 230 else "violated")
        assert outcome.run.least[0, row] <= sum(fresh) <= outcome.run.most[0, row]
        counts["violations"] += sum(fresh) > 230
        counts["false_alarms"] += sum(fresh) <= 230 and verdict == "at_risk"
    assert counts["violations"] > 0
    assert counts == {name: getattr(outcome.scores["total"], name) for name in counts}
    assert outcome.score.missed == outcome.score.wrongly_violated == 0


def test_a_blank_is_carried_until_stale_and_an_unreadable_cell_is_not(tmp_path):
    rows = [[1, ""], [1, 1], [1, ""], [1, ""], [1, ""], [1, 1], [1, "ERR"], [1, ""], [1, 1]]
    outcome = tried(tmp_path, meters("ab"), {"total": "a + b <= 50"}, rows, top={"stale_after": "2m"})
    known = [False, True, True, True, False, True, False, False, True]
    assert verdicts(outcome) == ["ok" if flag else "unknown" for flag in known]
    assert outcome.truth.holds[0].tolist() == known


@pytest.mark.parametrize("confirm", [False, True])
@pytest.mark.parametrize(
    ("text", "rows", "times"),
    [
        ("avg_over(a + b, '1m') >= 20", [90, 0, 0, 0, 90], [0, 60, 61, 62, 400]),
        ("avg_over(a + b, '1m') <= 20", [0, 0, 100, 8, 8], [0, 60, 120, 125, 400]),
        ("block_avg(a + b, '1m') <= 20", [0, 0, 100, 0, 0], [0, 60, 125, 150, 400]),
    ],
)
def test_a_violation_is_found_wherever_it_lies_among_the_rows(tmp_path, text, rows, times, confirm):
    outcome = tried(tmp_path, meters("ab"), {"c": text}, [[x, x] for x in rows], times, confirm=confirm)
    found = outcome.to_json()
    assert (found["rows"], found["violations"], found["missed"]) == (5, 1, 0)
    assert found["alerts"]["episodes"]["real"] == 1
    assert found["violations_shown"]["violated"] == 1 or not confirm


@pytest.mark.parametrize("length", ["2m", "15m", "40m"])
def test_windows_shorter_and_longer_than_uneven_rows_are_fitted_and_replayed(tmp_path, length):
    times = [60 * minute for minute in range(0, 900, 15) if not 15 < minute < 75]
    file = wide(tmp_path, "ab", wandering(1, len(times), 2).tolist(), times)
    constraints, top = {"c": f"avg_over(a + b, '{length}') <= 100"}, {"stale_after": "2h"}
    score = outcome_of(plan_of(tmp_path, meters("ab"), constraints, top, history=file), file).score
    assert score.violations > 0 == score.missed


def test_a_lying_monitor_is_caught_loudly(tmp_path, monkeypatch, capsys):
    plan = plan_file(tmp_path, meters("ab"), {"total": "a + b <= 50"})
    file = wide(tmp_path, "ab", [[1, 1], [40, 40], [1, "ERR"]])
    monkeypatch.setattr(ConstraintSum, "verdict", "ok")
    with pytest.raises(ProofError, match="GUARANTEE FAILED: 2 rows"):
        app(["replay", str(plan), str(file), "--json", "--report", str(tmp_path / "r.html")])
    assert json.loads(capsys.readouterr().out)["missed"] == 2
    assert "GUARANTEE FAILED" in (tmp_path / "r.html").read_text()


def test_polling_settles_every_doubt_and_is_paid_for(tmp_path):
    silent, polled = (
        tried(tmp_path, SENSORS, CONSTRAINTS, wandering(2).tolist(), reserve=0.1, confirm=confirm)
        for confirm in (False, True)
    )
    assert silent.score.false_alarms > 20
    assert silent.to_json()["asks_by_site"] == {}
    assert not (polled.run.verdicts[0] == AT_RISK).any()
    asks = sum(polled.to_json()["asks_by_site"].values())
    assert asks > 0
    assert polled.cost.messages == asks + sum(len(wire.rows) for wire in polled.run.wires.values())


def test_rows_with_no_time_are_each_polled(tmp_path):
    plan = plan_of(tmp_path, meters("ab"), {"total": "a + b <= 50"}, confirm=True)
    with (tmp_path / "bare.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["a", "b"], *([30 + i % 7, 1 + i % 3] for i in range(40))])
    assert verdicts(outcome_of(plan, tmp_path / "bare.csv")) == ["ok"] * 40


def test_too_much_work_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("planner.replay.outcome.MAX_JUDGEMENTS", 4)
    with pytest.raises(InputError, match=r"3 rows, and the limit is 2 .* shorter period"):
        tried(tmp_path, meters("ab"), {"total": "a + b <= 50"}, [[1, 1]] * 3)
