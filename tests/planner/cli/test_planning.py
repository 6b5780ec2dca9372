import json
import re
import subprocess
import sys

import pytest

from planner.pipeline.build import make_plan
from planner.plan.explain import explain
from planner.spec.load import load_spec
from tests.planner.fit.loads import daily, history_of
from tests.support import ROOT, command, meters, plan_of, run, spec_of, spec_text


@pytest.mark.parametrize("name", ["paper", "feeder", "water", "building", "demand", "leak"])
def test_the_example_specs_plan_with_no_warning(name):
    planned = make_plan(load_spec(ROOT / f"configs/{name}.toml"))
    assert planned.warnings + explain(planned.plan)[1] == []


def test_plan_prints_rules_and_what_limits_them_and_is_repeatable(tmp_path):
    shown = run("sitebounds", "plan", ROOT / "configs/paper.toml", "-o", tmp_path / "1.json").stdout
    assert "0 <= x1 <= 10 lower set by sensor range; upper set by c" in " ".join(shown.split())
    rules = json.loads((tmp_path / "1.json").read_text())["sites"]["first"]["rules"]
    assert {"constraint": "c", "terms": {"x1": 1.0}, "min": None, "max": 10.0} in rules
    run("sitebounds", "plan", ROOT / "configs/paper.toml", "-o", tmp_path / "2.json")
    assert (tmp_path / "1.json").read_bytes() == (tmp_path / "2.json").read_bytes()


def test_flex_prints_the_contracts_keys():
    found = json.loads(run("sitebounds", "flex", ROOT / "configs/paper.toml", "--json").stdout)
    assert [found[key] for key in ("weak", "partitioned", "strong")] == pytest.approx([75, 50, 50])


def test_a_cramped_site_is_warned_of(tmp_path):
    (warning,) = explain(plan_of(tmp_path, meters("abc"), {"tight": "a + b <= 0.5", "loose": "c <= 50"}))[1]
    assert "almost no room is left to a, b," in warning


def test_a_large_plan_gets_a_summary(tmp_path):
    plan = plan_of(tmp_path, meters(f"m{j}" for j in range(200)), {"total": "sum(m*) <= 8000"})
    lines = explain(plan)[0]
    assert len(lines) < 15 < 200 < len(explain(plan, every_site=True)[0])
    assert "median 40% of its range" in "".join(lines)


@pytest.mark.parametrize(
    "flags", [["-o", "spec.toml"], ["-o", "old.json", "--reserve", "20"], ["-o", "no/p.json"]]
)
def test_a_refused_command_loses_nothing(tmp_path, flags):
    spec_of(tmp_path, meters("ab"), {"total": "a + b <= 9"})
    (tmp_path / "old.json").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("sitebounds", "plan", "spec.toml", *flags, code=2, cwd=tmp_path).stderr.startswith("error:")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_summary_of_sensors_with_no_range_shows_how_the_limit_is_divided(tmp_path):
    sensors = {f"m{j}": {"min": 0} for j in range(70)}
    history = history_of(sensors, daily(20, 70))
    text = "\n".join(explain(plan_of(tmp_path, sensors, {"total": "sum(m*) <= 4000"}, history=history))[0])
    assert re.search(r"m6\d <= [\d.]+ +largest", text)
    assert "100%" not in text


def test_a_long_sum_is_shortened_to_whole_terms(tmp_path):
    sensors = {f"flow_to_router_{j}": {"site": f"s{j % 2}", "min": 0, "max": 9} for j in range(24)}
    text = "".join(explain(plan_of(tmp_path, sensors, {"total": "sum(*) <= 100"}))[0])
    assert "flow_to_router_0 + flow_to_router_2 + ... (12 terms) <= 50" in text


def test_a_mean_over_a_window_takes_its_range_from_a_constraint_on_its_sensor(tmp_path):
    constraints = {"a": "0 <= a <= 10", "b": "0 <= b <= 10", "drift": "abs(block_avg(a - b, '1h')) <= 2"}
    plan = plan_of(tmp_path, {"a": {}, "b": {}}, constraints)
    assert re.search(r"4 <= block_avg\(a, \w+\) <= 6", "".join(explain(plan)[0]))


def test_with_no_history_plan_leads_with_what_the_heartbeats_cost(tmp_path):
    spec_of(tmp_path, meters("ab"), {"total": "a + b <= 90"}, heartbeat="1h", wire="compact")
    shown = run("sitebounds", "plan", "spec.toml", cwd=tmp_path).stdout.splitlines()
    kilobytes = float(re.match(r"  traffic +([\d.]+) kB a site a month before reports", shown[2])[1])
    assert 84 < 1000 * kilobytes / (30 * 24) < 160  # bytes for each heartbeat: a ping is the least


def test_a_spec_that_only_records_is_planned_and_has_nothing_to_replay(tmp_path):
    spec_of(tmp_path, meters("ab"), {}, record="30d")
    shown = run("sitebounds", "plan", "spec.toml", "-o", "p.json", "--details", cwd=tmp_path).stdout
    assert "It only records" in shown and "30d of readings on each node" in shown
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    assert "nothing to replay" in run("sitebounds", "replay", "p.json", "a.csv", cwd=tmp_path, code=2).stderr


def test_history_can_be_repeated_and_can_be_a_folder(tmp_path):
    spec_of(tmp_path, meters("ab"), {"total": "a + b <= 90"})
    (tmp_path / "later").mkdir()
    for day, name in enumerate(["first.csv", "later/1.csv", "later/2.csv"], 1):
        (tmp_path / name).write_text(f"time,a,b\n2024-01-0{day} 00:00,1,2\n2024-01-0{day} 01:00,2,1\n")
    flags = "--history", "first.csv", "--history", "later", "--objective", "fair", "-o", "plan.json"
    run("sitebounds", "plan", "spec.toml", *flags, cwd=tmp_path)
    assert json.loads((tmp_path / "plan.json").read_text())["fitted_on"]["rows"] == 6


def test_a_limit_on_a_counter_is_warned_of_unless_it_is_on_its_increase(tmp_path):
    sensors = {"a": {"min": 0, "max": 9000}, "b": {"min": 0, "max": 9000}}
    history = history_of(sensors, daily(30, 2).cumsum(axis=0))

    def warnings(text):
        spec = spec_of(tmp_path, sensors, {"total": text})
        return "".join(make_plan(spec, history=history, objective="fair").warnings)

    assert "cumulative counter's: a, b" in warnings("a + b <= 9000")
    assert "cumulative" not in warnings("increase(a + b, '15m') <= 9000")


def test_a_history_is_read_with_its_sensors_words(tmp_path):
    sensors = {"pump": {"min": 0, "max": 150}, "other": {"min": 0, "max": 50}}
    text = spec_text(sensors, {"total": "pump + other <= 180"})
    (tmp_path / "spec.toml").write_text(
        text.replace("max = 150", "max = 150, values = { idle = 0, running = 150 }")
    )
    (tmp_path / "past.csv").write_text(
        "time,pump,other\n2024-01-01 00:00,running,1\n2024-01-01 00:01,idle,2\n"
    )
    assert (
        make_plan(load_spec(tmp_path / "spec.toml"), history=tmp_path / "past.csv").plan.objective == "fitted"
    )


def test_help_imports_no_solver():
    words = [sys.executable, "-X", "importtime", "-m", "planner", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "typer" in done.stderr
    assert not any(heavy in done.stderr for heavy in ("scipy", "numpy", "highspy", "amqtt"))


def test_a_history_that_does_not_look_like_the_spec_is_warned_of(tmp_path):
    sensors = {"p": {"unit": "kW", "min": 0, "max": 5}, "q": {"unit": "kW", "min": 0}, "idle": {}}
    (tmp_path / "spec.toml").write_text(spec_text(sensors, {"both": "p + q <= 2"}))
    (tmp_path / "past.csv").write_text("time,p (W),q (KW)\n2024-01-01 00:00,1000,1\n2024-01-01 00:01,4,1\n")
    words = "sitebounds", "plan", "spec.toml", "-o", "plan.json"
    log = run(*words, "--history", "past.csv", "--objective", "fair", cwd=tmp_path).stderr
    assert "for p (W, not kW)." in log and "range of p (50% of readings)" in log
    assert "for p (W, not kW)." in run("sitebounds", "replay", "plan.json", "past.csv", cwd=tmp_path).stderr
    assert "Add --history" in run(*words, "--decimal", "comma", cwd=tmp_path, code=2).stderr
    assert "idle" not in run("sitebounds", "flex", "spec.toml", cwd=tmp_path).stdout


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_output_that_cannot_be_written_is_not_taken_for_a_failed_proof():
    words = command(["sitebounds", "plan", ROOT / "configs/paper.toml"])
    with open("/dev/full", "w") as full:
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: the system refused: No space left on device\n")
    with subprocess.Popen(words, stdout=subprocess.PIPE) as piped:
        piped.stdout.close()
    assert piped.returncode == 141
