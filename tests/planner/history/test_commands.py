"""`inspect`, `init`, and the flags that both programs share."""

import argparse
import dataclasses
import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
from typer.testing import CliRunner

from broker.common.errors import InputError
from planner.cli.tables import app
from planner.history.starter import make_starter
from planner.spec.load import load_spec
from sitecheck.table import TableOptions
from sitecheck.table.flags import FLAGS, add_table_flags, format_options, table_options

EXPORT = "Pump house\n#;Time;Pump 1 (kW);Pump 2 (kW);Température [°C];Event;Spare\n" + "".join(
    f"{n + 1};25/03/2024 {n // 4}:{n % 4 * 15:02};{n % 5},5;{n % 3};{'' if n % 8 else 20 + n};{'' if n else 'On'};\n"
    for n in range(40)
)


@pytest.fixture
def export(tmp_path):
    path = tmp_path / "Pump house #1.csv"
    path.write_text(EXPORT, encoding="utf-8")
    return path


def run(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def test_inspect(export):
    found = json.loads(run("inspect", export, "--json", "--missing", "4,5").stdout)
    assert (found["start"], found["rows"], found["step"]) == ("2024-03-25T00:00:00", 40, 900)
    assert found["columns"]["Pump 1 (kW)"] == {
        "count": 32,
        "min": 0.5,
        "max": 3.5,
        "unknown": 8,
        "unit": "kW",
    }
    assert found["columns"]["Event"] == {"count": 0, "min": None, "max": None, "unknown": 1, "unit": None}
    text = run("inspect", export).stdout
    assert re.search(r"Pump 2 \(kW\) +kW +40 +0 +0 +2\n", text)
    assert "day first" in text
    assert "note: Skipped 1 line above" in text


def test_init(export, tmp_path):
    path = tmp_path / "pumps.toml"
    run("init", export, "-o", path)
    spec = load_spec(path)
    assert spec.name == "pump_house_1"
    assert list(spec.sensors) == ["pump_1", "pump_2", "temperature"]
    settings = spec.sensors["temperature"].settings
    assert (settings.column, settings.unit, settings.stale_after) == ("Température [°C]", "°C", 6 * 3600)
    assert spec.sensors["pump_1"].settings.stale_after == 45 * 60
    assert tomllib.loads(path.read_text("utf-8"))["constraints"] == {
        "total_of_2": "sum(pump_1, pump_2) <= 7.1"
    }


def test_init_overwrites_only_when_told_and_never_the_table(export, tmp_path):
    path = tmp_path / "spec.toml"
    path.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run("init", export, "-o", path)
    assert path.read_text() == "mine"
    run("init", export, "-o", path, "--force")
    assert load_spec(path).name == "pump_house_1"
    with pytest.raises(InputError, match="one of the data files"):
        run("init", export, "-o", export, "--force")


def test_init_repeats_the_flags_in_the_next_commands(export):
    text = run("init", export, "--date-order", "dmy", "--missing", "-9999").stdout
    plan, replay = (shlex.split(line[1:]) for line in text.splitlines() if line.startswith("#   sitebounds"))
    assert plan[:5] == ["sitebounds", "plan", "pump_house_1.toml", "--history", str(export)]
    assert plan[-3:] == replay[-3:] == ["--date-order", "dmy", "--missing=-9999"]


def test_awkward_names_stay_text(tmp_path):
    columns = [
        'a "b" \\n',
        "\x1b[31mred",
        "温度",
        "湿度",
        "sum",
        "1st",
        "a b",
        "a-b",
        "a_b",
        "a_b_1",
        "x" * 250,
    ]
    header = ",".join('"' + name.replace('"', '""') + '"' for name in columns)
    path = tmp_path / "$+.csv"
    path.write_text(f"time,{header}\n2024-01-01{',1' * 11}\n2024-01-02{',3' * 11}\n", encoding="utf-8")
    run("init", path, "-o", tmp_path / "#.toml")
    sensors = load_spec(tmp_path / "#.toml").sensors
    assert [sensor.settings.column or name for name, sensor in sensors.items()] == columns
    assert all(re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) for name in sensors)
    assert sensors["a_b"].settings.column == ""
    assert "\x1b" not in make_starter(path).text
    assert "\\x1b[31mred" in run("inspect", path).stdout


def starter_for(tmp_path, names, step=1):
    rows = (f"{1_700_000_000 + step * n}" + f",{n % 3}.5" * len(names) + "\n" for n in range(9))
    (tmp_path / "t.csv").write_text(",".join(["time", *names]) + "\n" + "".join(rows))
    return make_starter(tmp_path / "t.csv").text


@pytest.mark.parametrize(
    ("names", "terms"),
    [
        (["Grid.TotW", "W.phsA", "W.phsB", "W.phsC", "DC 1", "DC 2"], "w_phsa, w_phsb, w_phsc"),
        (["A.phsA", "A.phsB", "A.phsC", "DC 1", "DC 2", "Leak"], "a_phsa, a_phsb, a_phsc"),
        (["Total", "School", "Summer house", "Pump 1", "Pump 2"], "school, summer_house, pump_1, pump_2"),
        (["Total", *(f"Meter {n}" for n in range(40))], ", ".join(f"meter_{n}" for n in range(40))),
    ],
)
def test_the_example_counts_nothing_twice(tmp_path, names, terms):
    text = starter_for(tmp_path, [f"{name} (W)" for name in names])
    assert next(iter(tomllib.loads(text)["constraints"].values())).startswith(f"sum({terms}) <= ")
    assert max(map(len, text.partition("[constraints]")[2].splitlines())) < 120


def test_init_with_nothing_to_watch(tmp_path):
    (tmp_path / "t.csv").write_text("time,door\n2024-01-01,open\n")
    with pytest.raises(InputError, match="no column holds readings"):
        run("init", tmp_path / "t.csv")


def test_every_option_has_a_flag_that_reads_back():
    assert [flag.field for flag in FLAGS] + ["default_zone"] == [
        field.name for field in dataclasses.fields(TableOptions)
    ]
    parser = argparse.ArgumentParser()
    add_table_flags(parser)
    options = TableOptions(header_row=0, time_column=("a b", "c"), time_zone="-04:00", missing=("-", "x"))
    assert table_options(parser.parse_args(format_options(options))) == options
    assert table_options(parser.parse_args([])) == TableOptions()
    assert "--date-order ORDER" in parser.format_help()


@pytest.mark.parametrize("flag", [flag.spelling for flag in FLAGS if flag.field != "missing"])
def test_a_bad_value_names_its_flag(export, flag):
    with pytest.raises(InputError, match=flag):
        run("inspect", export, flag, "../bogus")


def test_declaring_the_flags_loads_neither_the_reader_nor_numpy():
    code = "import sys, planner.cli.tables; print({'numpy', 'sitecheck.table.reader'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_starter_spec_plans_as_it_stands(export, tmp_path):
    run("init", export, "-o", tmp_path / "spec.toml")
    words = ["plan", "spec.toml", "--history", export, "--objective", "fair", "-o", "plan.json"]
    subprocess.run([sys.executable, "-m", "planner", *words], cwd=tmp_path, check=True, capture_output=True)
    rules = json.loads((tmp_path / "plan.json").read_text("utf-8"))["sites"]["pump_1"]["rules"]
    assert [rule["constraint"] for rule in rules] == ["total_of_2"]


def test_init_refuses_a_pipe():
    words = [sys.executable, "-m", "planner", "init", "/dev/stdin"]
    done = subprocess.run(words, input=EXPORT.encode(), capture_output=True)
    assert done.returncode == 2
    assert b"this is a pipe" in done.stderr
