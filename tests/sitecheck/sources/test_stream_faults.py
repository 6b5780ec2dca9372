"""SenML, line protocol and JSON lines that could hide a violation, in both `run` and `check`."""

import json
import random

import pytest

from tests.sitecheck.sources.bench import WALL, Bench, check_lines

NS = int(WALL) * 10**9
SEVERAL_UNITS = json.dumps(
    [{"bn": "a", "bt": WALL, "bu": "%RH", "v": 50}, {"u": "lon", "v": 2}, {"u": "lat", "v": 6}]
)


@pytest.mark.parametrize(
    ("keys", "text", "state"),
    [
        ({"unit": "%"}, SEVERAL_UNITS, "violation"),
        ({}, SEVERAL_UNITS, "unknown"),
        ({"unit": "°C"}, '[{"n": "a", "u": "Cel", "v": 1}]', "ok"),
        ({"unit": "W"}, '[{"n": "a", "u": "W", "v": 1}]\n[{"n": "a", "u": "kW", "v": 1}]', "unknown"),
        ({}, '[{"n": "a", "v": 50}, {"n": "a", "s": 1}]', "violation"),
        ({}, '[{"n": "a", "v": 50}]\n[{"n": "a", "s": 1}]', "violation"),
        ({}, '[\n{"u": "W",\n"n": "a", "v": 50}\n]', "violation"),
        ({}, '[{"bn": "a", "t": -1, "v": 1},\n{"t": 0,\n"v": 50}]', "violation"),
        ({}, '[{"n": "a", "v": 50}]\n[{"n": "a", "t": -3600, "v": 1}]', "unknown"),
        ({}, 'm a=1\nm note="one\ntwo",a=50', "violation"),
        ({}, 'm a=50,note="one\n\n# two\nthree" 5', "violation"),
        ({}, 'm a=1\nm note="one\n# two",a=50', "violation"),
        ({}, f"m a=50 {NS}\nm a=1 {NS - 10**9}", "unknown"),
        ({}, '{"a": 1.0}\n{"a": 2.0}\n{"a": 5', "unknown"),
        ({}, '{"a": 1.0}\n{"a\n{"a": 2.0}\n{"a": 3.0}\n{"a', "unknown"),
        ({}, '{"a": 1.0}\n{"a\n{"a": 2.0}', "ok"),
        ({}, "\n".join(f'{{"time": {t}, "a": {v}}}' for t, v in [(1, 1.0), (5, 50.0), (3, 1.0)]), "unknown"),
        ({"unit": "W"}, "time,a (kW)\n0,1\n1,2\n2,3", "unknown"),
        ({"unit": "W"}, "time,a [Watt]\n0,1", "ok"),
        ({"unit": "W"}, '{"a": 1, "aUnit": "kW"}', "unknown"),
        ({"unit": "W"}, '{"a": 1, "unitOfMeasure": "kW"}', "unknown"),
        ({"where": (("id", 7),)}, '{"id": 7, "a": 1}\n{"id": 7, "error": "CRC"}', "unknown"),
        ({"where": (("id", 7),)}, '{"id": 7, "a": 1}\n{"id": 8, "error": "CRC"}', "ok"),
        ({"where": (("id", 7),)}, "m,id=7 a=1\nother,id=7 b=1", "ok"),
        ({}, "time;a\n0;9,5\n1;1.250", "violation"),
        ({}, "time;a\n0;9.5\n1;1,250", "violation"),
        ({}, "time;a\n0;9,5\ntime;a\n1;1.250", "violation"),
        ({}, "time,a\n0,1\nTotal,1", "ok"),
        ({}, "time,a\n0,1\nread timed out", "unknown"),
        ({}, "time,a,note\n0,1,x\n1,2", "ok"),
        ({}, '[{"n": "a", "v": 50}]\n[{"n": "a",\n[{"n": "a", "s": 1}]', "unknown"),
    ],
)
def test_run_and_check_end_in_the_right_state(keys, text, state):
    assert Bench(a=keys).pipe(text) == check_lines(text, a=keys)[-1] == state


def test_a_senml_record_dated_an_hour_ahead_is_not_the_reading():
    pack = [{"bn": "a", "bt": WALL, "v": 50}, {"t": 3600, "v": 1}]
    assert Bench(a={}).pipe(json.dumps(pack)) == "unknown"


def test_a_bad_line_leaves_sensors_with_other_sources_alone():
    site = Bench(piped={}, polled={}, heard={"topic": "t"})
    site.check(site.intake.take({"polled": 1.0}, site.time))
    site.hear(1)
    site.pipe('{"piped": 1}\n{"piped": 5')
    assert site.values == {"piped": None, "polled": 1, "heard": 1}


def test_a_bad_line_before_the_first_plan_counts():
    site = Bench()
    site.pipe('{"a": 1}\n{"a": 5')
    assert site.replan(a={}) == "unknown"


@pytest.mark.parametrize("text", ['m a=1\nm note="cut', '[{"n": "a", "v": 1}]\n[{"n": "a", "v": 5'])
def test_check_does_not_end_in_ok_on_input_that_was_cut_short(text):
    assert check_lines(text, a={}) == ["ok", "unknown"]


def test_check_shows_a_violation_that_came_out_of_order(caplog):
    assert check_lines(f"m a=1 {NS}\nm a=50 {NS - 10**9}", a={}) == ["ok", "violation", "unknown"]
    assert "Sort the input" in caplog.text


def test_check_warns_of_a_file_that_is_grouped_by_series(caplog):
    check_lines("m a=1 1\nm a=1 2\nm b=1 1\nm b=1 2", a={}, b={})
    assert "Sort the input" in caplog.text


@pytest.mark.parametrize("line", ['{{"time": {0}, "{1}": {2}, "host": "x"}}', "m {1}={2},c=1i {0}"])
def test_the_fast_path_of_check_changes_no_message(line):
    chance, unused = random.Random(2), {"values": (("unused", 0.0),)}  # this key turns the fast path off
    for _ in range(50):
        times = [20 * step - chance.choice([0, 0, 0, 0, 20, 50]) for step in range(40)]
        rows = [(time, chance.choice("ab"), chance.choice([1, 2.5, 50, "true", "?"])) for time in times]
        text = "\n".join(line.format(*row) for row in [(0, "a", 1), *rows])
        assert check_lines(text, a={}, b={}) == check_lines(text, a=unused, b={})


def test_check_lets_a_repeated_sample_go_stale():
    text = "\n".join(f"m a=1 0\nm b=1 {second}" for second in (0, 40, 80))
    assert check_lines(text, a={}, b={})[-2:] == ["ok", "unknown"]


@pytest.mark.parametrize("read", [lambda text, **keys: Bench(**keys).pipe(text), check_lines])
def test_a_mistyped_sensor_name_is_logged_once(read, caplog):
    read('{"pump": 1, "time": 1}\n{"pmup": 50, "time": 2}\n{"pmup": 50, "time": 3}', pump={})
    [record] = caplog.records
    assert "no sensor 'pmup'" in record.message and "Did you mean 'pump'?" in record.message


def test_a_mistyped_sensor_name_is_not_logged_again_after_a_replan(caplog):
    site = Bench(pump={})
    for _ in range(2):
        site.pipe('{"pmup": 50}')
        site.replan(pump={})
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    "text", ["time,pmup,load\n1,5,5\n2,5,5", "m pmup=5,load=5\nm pmup=6", '[{"n": "pmup", "v": 5}]\n' * 2]
)
def test_a_series_is_logged_once_if_it_resembles_a_sensor_that_has_none(text, caplog):
    Bench(pump={}).pipe(text)
    [record] = caplog.records
    assert "Did you mean 'pump'?" in record.message
