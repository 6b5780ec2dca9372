"""`sitebounds replay` as a user meets it."""

import csv
import json

import pytest
from typer.testing import CliRunner

from broker.common.errors import InputError
from planner.cli.main import app
from planner.simulate.costs import format_bytes
from tests.planner.replay.cases import save, stamp, tried, wide
from tests.support import ROOT, meters, plan_file, run

TOTAL = {"total": "a + b <= 50"}
ROWS = [[1, 1], [30, 1], [45, 45], [1, "ERR"], [1, 1]]


def replay(*words):
    """What the command prints, without the cost of a process."""
    done = CliRunner().invoke(app, ["replay", *map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_the_summary_the_json_and_the_trace_tell_one_story(tmp_path):
    plan, file, trace = (
        plan_file(tmp_path, meters("ab"), TOTAL),
        wide(tmp_path, "ab", ROWS),
        tmp_path / "t.csv",
    )
    done = run("sitebounds", "replay", plan, file, "--json", "--trace", trace)
    found = json.loads(done.stdout)
    counts = {"rows": 5, "missed": 0, "false_alarms": 1, "unknown": 1, "violations": 1}
    assert counts.items() <= found.items()
    assert found["violations_shown"]["violated"] == 1
    assert "ERR" in done.stderr
    with trace.open() as lines:
        rows = list(csv.DictReader(lines))
    assert [row["total"] for row in rows] == ["ok", "at_risk", "violated", "unknown", "ok"]
    assert rows[1]["time"] == "2024-05-01T00:01:00"
    text = " ".join(replay(plan, file, "--details").split())
    assert "real violations 1, none missed (1 row, shown as violated)" in text
    assert "the limit held on 20.0% of rows" in text
    assert f"this plan {found['messages']} " in text
    assert f"traffic {format_bytes(found['traffic']['plan']['per_site_per_month'])} a site" in text


def test_the_readmes_example_fits_on_a_screen_with_its_result_first(tmp_path):
    spec, data, plan = (
        ROOT / "examples/transformer.toml",
        ROOT / "examples/simulated_feeder.csv",
        tmp_path / "p",
    )
    planned = run("sitebounds", "plan", spec, "--confirm", "-o", plan).stdout.splitlines()
    replayed = replay(plan, data).splitlines()
    assert "Proven" in planned[0] and "none missed" in replayed[2]
    assert max(len(planned), len(replayed)) <= 24


def test_the_trace_keeps_odd_names_apart_and_inert(tmp_path):
    names = ["time", "_time", "=1+1", "'=1+1", "@x", 'a,"b"']
    plan = plan_file(tmp_path, meters("ab"), dict.fromkeys(names, "a + b <= 50"))
    replay(plan, wide(tmp_path, "ab", ROWS), "--trace", tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as lines:
        header, first, *_ = csv.reader(lines)
    assert header == ["__time", "time", "_time", "'=1+1", "''=1+1", "'@x", 'a,"b"']
    assert first[1:] == ["ok"] * 6


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--trace", "wide.csv"], "also an input"),
        (["--report", "plan.json"], "also an input"),
        (["--trace", "out", "--report", "./out"], "cannot share a file"),
        (["--report", "absent/r.html"], "folder that exists"),
    ],
)
def test_nothing_is_overwritten(tmp_path, monkeypatch, flags, complaint):
    monkeypatch.chdir(tmp_path)
    plan, file = plan_file(tmp_path, meters("ab"), TOTAL), wide(tmp_path, "ab", ROWS)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=complaint):
        replay(plan, file, *flags)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_table_flags_reach_the_reader(tmp_path):
    plan = plan_file(tmp_path, meters("ab"), TOTAL)
    file = save(
        tmp_path / "f.csv", [["time", "a", "b"], ["01/02/2024 00:00", 1, 1], ["01/02/2024 00:01", 1, 1]]
    )
    for order, day in (("dmy", "2024-02-01"), ("mdy", "2024-01-02")):
        assert json.loads(replay(plan, file, "--json", "--date-order", order))["start"].startswith(day)


def test_rows_further_apart_than_stale_after_are_explained_and_the_suggested_fix_works(tmp_path):
    rows, times = [[1, ""], ["", 1]] * 20, range(0, 40 * 1800, 1800)
    stale = tried(tmp_path, meters("ab"), TOTAL, rows, times)
    assert stale.score.unknown == 40
    assert stale.advice[0].startswith("100% of rows are unknown: readings of a, b are up to 60m apart")
    hint = stale.advice[0].split('"')[1]
    fixed = tried(tmp_path, meters("ab"), TOTAL, rows, times, top={"stale_after": hint})
    assert (fixed.score.unknown, fixed.advice) == (1, [])


def test_a_dead_sensor_is_named(tmp_path):
    (advice,) = tried(tmp_path, meters("ab"), TOTAL, [[1, 1]] * 5 + [[1, "ERR"]] * 5).advice
    assert "50% of rows are unknown, because there is no usable reading from b (50% of rows)" in advice


def test_a_dead_sensor_whose_assumed_range_is_too_wide_is_named(tmp_path):
    rows, top = [[1, 1]] * 5 + [[1, "ERR"]] * 5, {"when_unknown": "range"}
    (advice,) = tried(tmp_path, meters("ab"), TOTAL, rows, top=top).advice
    assert "from b (50% of rows)" in advice
    assert "narrow min and max" in advice


def test_a_folder_of_files_is_replayed_as_one_table(tmp_path):
    plan, folder = plan_file(tmp_path, meters("ab"), TOTAL), tmp_path / "logs"
    folder.mkdir()
    for place, name in enumerate("ab"):
        save(
            folder / f"{name}.csv", [["time", name], *([stamp(60 * n), r[place]] for n, r in enumerate(ROWS))]
        )
    whole = tried(tmp_path, meters("ab"), TOTAL, ROWS).to_json()
    assert json.loads(replay(plan, folder, "--json")) == whole


def test_a_file_inside_a_replayed_folder_is_not_overwritten(tmp_path):
    plan, folder = plan_file(tmp_path, meters("ab"), TOTAL), tmp_path / "logs"
    folder.mkdir()
    file = wide(folder, "ab", ROWS)
    assert "also an input" in run("sitebounds", "replay", plan, folder, "--trace", file, code=2).stderr


def test_the_flags_for_labels_alerts_and_confirm_reach_the_replay(tmp_path):
    plan = plan_file(tmp_path, meters("ab"), TOTAL)
    file = wide(tmp_path, ["a", "b", "attack"], [[*row, int(row == [45, 45])] for row in ROWS])
    flags = "--labels", "attack", "--for", "10m", "--confirm", "--json"
    found = json.loads(replay(plan, file, *flags))
    assert found["labels"]["detection_rate"] == 1
    assert (found["alerts"]["for"], found["alerts"]["violations_too_short"]) == (600, 1)
    assert found["false_alarms"] == 0
