import csv
import shlex

import pytest

from planner.learn.document import SpecDocument
from tests.planner.learn.plant import plant, write_csv, write_spec
from tests.support import run


def test_the_printed_commands_show_a_fault_in_the_rows_held_out_and_only_then(tmp_path):
    columns = plant(rows=800)
    columns["west"][700:] += 3
    history = write_csv(tmp_path / "past.csv", columns)
    options = "--history", history, "--hold-out", "25%", "-o", tmp_path / "out.toml"
    shown = run("sitebounds", "learn", write_spec(tmp_path, columns), *options)
    plan, replay = map(shlex.split, shown.stdout.splitlines()[-2:])
    run(*plan)
    run(*replay, "--trace", tmp_path / "trace.csv")
    with (tmp_path / "trace.csv").open() as file:
        verdicts = [set(row[1:]) for row in list(csv.reader(file))[1:]]
    assert sum(row == {"ok"} for row in verdicts[-200:-100]) >= 80
    assert all("violated" in row for row in verdicts[-100:])


def test_several_histories_are_read_as_one(tmp_path):
    (tmp_path / "logs").mkdir()
    first = write_csv(tmp_path / "first.csv", plant(0, rows=80))
    write_csv(tmp_path / "logs/second.csv", plant(1, rows=80), first_row=80)
    histories = "--history", first, "--history", tmp_path / "logs"
    shown = run("sitebounds", "learn", write_spec(tmp_path, plant()), *histories, "-o", tmp_path / "out.toml")
    assert "from 160 rows" in shown.stdout


def test_words_are_read_as_the_sensors_values(tmp_path):
    spec, history, output = tmp_path / "spec.toml", tmp_path / "past.csv", tmp_path / "out.toml"
    spec.write_text("name = 'x'\n[sensors]\nfan = { values = { idle = 0, busy = 150 } }\n")
    states = enumerate(["idle", "busy"] * 60, 1_700_000_000)
    history.write_text("time,fan\n" + "".join(f"{time},{state}\n" for time, state in states))
    run("sitebounds", "learn", spec, "--history", history, "-o", output)
    assert '"-1.5 <= fan <= 151.5"' in output.read_text()


@pytest.mark.parametrize("name", ["spec.toml", "past.csv"])
def test_an_input_is_never_overwritten(tmp_path, name):
    spec, history = write_spec(tmp_path, plant()), write_csv(tmp_path / "past.csv", plant(rows=200))
    before = (tmp_path / name).read_bytes()
    assert (
        "also an input"
        in run("sitebounds", "learn", spec, "--history", history, "-o", tmp_path / name, code=2).stderr
    )
    assert (tmp_path / name).read_bytes() == before


def test_a_spec_with_record_formulas_and_schedules_gets_constraints_on_its_measured_sensors(tmp_path):
    spec, output = tmp_path / "spec.toml", tmp_path / "out.toml"
    spec.write_text(
        "name = 'x'\nrecord = '30d'\nstale_after = '3h'\ntimezone = 'Europe/Brussels'\n[sensors]\n"
        "east = { site = 's' }\ntwice = { site = 's', formula = '2 * east' }\n"
        "[schedules.cap]\nvalue = 200\nperiods = [{ hours = '17:00-20:00', value = 150 }]\n"
    )
    history = write_csv(tmp_path / "past.csv", plant(rows=200))
    shown = run("sitebounds", "learn", spec, "--history", history, "-o", output)
    assert shown.stdout.startswith("Learned") and len((shown.stdout + shown.stderr).splitlines()) <= 24
    output.write_text(output.read_text() + "learned_cap = '0 <= twice <= cap'\n")
    assert [list(c.terms) for c in SpecDocument(output).movable if c.is_range] == [["east"]]
