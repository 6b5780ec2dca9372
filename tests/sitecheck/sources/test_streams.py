"""JSON lines, CSV, SenML and Influx line protocol."""

import io
import json
import random

import pytest

from sitecheck.sources.lines import line_batches
from tests.sitecheck.sources.bench import WALL, Bench, site_plan
from tests.support import run

A_AND_B = {
    "json": ['{"a": 1.5, "b": "2"}', 'Booting\n{"a": 1.5}\n {"b": 2} '],
    "csv": [
        "a,b\n1.5,2",
        "Booting...\ntime;a;b\ns;kW;kW\n2026-03-01T17:05:00;1,5;2;",
        "# log\nA (kW)\tb\n9\t2\n1.5\t",
        'Pump report,,\n,,\ntime,a,b\n,-,-\n0,"1.250,5",1\n1,"1,5",2',
        "a,b\n7,7\nb,a\n2,1.5",
        "entity_id,state,last_changed\nsensor.a,1.5,2026-03-01T17:05:00Z\nb,2,2026-03-01T17:05:00Z",
    ],
    "senml": [
        '[{"bn": "urn:dev:ow:10e2:", "n": "a", "v": 1.5}, {"n": "b", "u": "Cel", "v": 2}]',
        '[\n {"bn": "a", "bv": 1, "v": 0.5},\n {\n"t": -5,\n"v": 8},\n {"bn": "b", "bv": 0, "s": 2}\n]',
        '[{"bt": 1.3e9, "n": "a", "t": 5, "v": 1.5}, {"n": "a", "v": 9}, {"n": "b", "v": 2}]',
        '{"n": "a", "v": 1.5}\n[{"n": "b", "v": 2}, {"n": "b", "t": 3600, "v": 9}]',
    ],
    "influx": [
        "# DML\nmeter,host=pi a=1.5,b=2i 1556813561098000000",
        "a value=15e-1\nb,room=x value=2u",
        "W,entity_id=a value=1.5\npower,sensor=b value=2",
        r'my\ meter,at=a\,b\ c\=d note="x, \"y\" b=9",a=1.5,on=true,b=2',
    ],
}


def pair(**options):
    return Bench(a={}, b={}, **options)


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("kind", "text"), [(kind, text) for kind in A_AND_B for text in A_AND_B[kind]])
def test_each_format_is_read_whether_named_or_detected(kind, text, told):
    site = pair(kind=kind if told else None)
    assert site.pipe(text) == "ok"
    assert (site.values["a"], site.values["b"]) == (1.5, 2)
    assert site.bad.count == (kind == "json" and text.startswith("Booting"))


@pytest.mark.parametrize(
    "text",
    [
        '{"a": 1, "b": 1}\n{"a": null}',
        "a,b\n1,1\nunavailable,1",
        "a,b\n1,1\nnan,nan",
        "a,b\n[],[kW]\n1,1\n#N/A,1",
        'a,b\n1,1\n"1,000",1',
        "a;b\n1;1\n1.00,5;1",
        '[{"n": "a", "v": 1}, {"n": "b", "v": 1}]\n[{"n": "a", "vs": "fault"}]',
        "m a=1,b=1\nm a=true",
        'm a=1,b=1\nm a="off"',
    ],
)
def test_what_is_no_number_is_unknown(text):
    site, (good, _, last) = pair(), text.rpartition("\n")
    assert (site.pipe(good), site.pipe(last)) == ("ok", "unknown")


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ('{"a": 1, "b": 1}', ['{"a": 50', "[50]", "50", '{"a":' * 50_000, '{"a": 50} x']),
        ("a,b\n1,1", ["50,50,50", '{"a": 50']),
        ("m a=1,b=1", ["m a=", "m a=50 noon", "m," + "x" * 3000 + "=y a=50", 'm a="50\nm c=1']),
        (
            '[{"n": "a", "v": 1}, {"n": "b", "v": 1}]',
            [
                '[{"n": "a", "v": 50}, 5]',
                '[{"v": 50}]',
                '[{"n": "a", "v": 50, "t": "noon"}]',
                '[{"n": "a", "v": 50, "bver": 11}]',
                '[{"n": "a", "v": 50, "new_": 1}]',
                '[{"n": "a", "v": 50},\n[]',
            ],
        ),
    ],
    ids=["json", "csv", "influx", "senml"],
)
def test_a_bad_line_makes_the_streams_sensors_unknown_and_is_logged_once(good, bad, caplog):
    site = pair()
    for line in bad:
        assert (site.pipe(good), site.pipe(line)) == ("ok", "unknown")
    logged = len(caplog.records)
    site.pipe("\n".join(bad))
    assert (site.bad.count, len(caplog.records)) == (2 * len(bad), logged)


@pytest.mark.parametrize("noise", ["[", '[{"a": 1', "boot mode=1", "hello\n42", "{", "[]"])
def test_noise_at_the_start_does_not_hide_json_lines(noise):
    assert pair().pipe(f'{noise}\n{{"a": 1, "b": 50}}') == "violation"


def test_damaged_lines_never_raise():
    chance, marks = random.Random(0), '{}[]",;=\\ \t\r\0#-.e9é'
    for kind, texts in A_AND_B.items():
        for _ in range(500):
            text = list(chance.choice(texts))
            for _ in range(chance.randint(1, 4)):
                at = chance.randrange(len(text))
                text[at : at + chance.randint(0, 3)] = chance.choice(marks)
            site = pair(kind=chance.choice([kind, None]), timestamps="all")
            if site.pipe("".join(text)) == "ok":
                assert site.values["a"] <= 10 and site.values["b"] <= 10


@pytest.mark.parametrize(
    "text",
    [
        "cpu,cpu=0 a=1\ncpu,cpu=1,host=x a=2\ncpu,cpu=0 a=1",
        "a,a\n1,2",
        '[{"bn": "x/", "n": "a", "v": 1}, {"bn": "y/", "n": "a", "v": 2}]',
    ],
)
def test_two_series_that_fit_one_sensor_make_it_unknown(text, caplog):
    assert Bench(a={}).pipe(text) == "unknown"
    assert "both fit sensor 'a'" in caplog.text


def test_a_column_picks_its_series_and_follows_a_replan():
    site = Bench()
    site.pipe("cpu,cpu=0,host=x a=1\ncpu,cpu=1,host=x a=50")
    assert site.replan(a={"column": "cpu.0.a"}) == "ok"
    assert site.replan(a={"column": "cpu.1.a"}) == "unknown"
    assert site.pipe("cpu,cpu=0,host=x a=1\ncpu,cpu=1,host=x a=50") == "violation"
    assert Bench(a={"column": "Flow (L/s)"}).pipe("a,Flow (L/s)\n1,50") == "violation"
    assert Bench(a={"column": "Flow (L/s)"}).pipe("m a=50") == "violation"


def test_a_field_does_not_stand_in_for_a_sensor_that_has_its_own_source():
    site = Bench(heard={"topic": "t"}, polled={}, piped={})
    site.pipe("m heard=1,polled=1,piped=1")
    assert site.values == {"piped": 1}


def test_timestamps_count_when_asked_for_and_a_stated_age_always():
    old = f"m a=1 {int(WALL - 100)}000000000"
    assert (Bench(a={}).pipe(old), Bench(a={}, timestamps="all").pipe(old)) == ("ok", "unknown")
    site = Bench(a={})
    assert (site.pipe('[{"n": "a", "t": -50, "v": 1}]'), site.wait(11)) == ("ok", "unknown")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_survive_any_encoding_and_any_cut(encoding, end):
    source = io.BytesIO(f"abc é{end}two{end}{end}last".encode(encoding))
    lines = [line for batch in line_batches(lambda _: source.read(7)) for line in batch]
    assert lines == ["abc é", "two", "", "last"]


def test_an_overlong_line_is_skipped_in_bounded_memory(caplog):
    site, source = Bench(a={}), io.BytesIO(b'{"a": 1}\n{"a": 50' + b" " * 3 * 2**20 + b'}\n{"a": 2}\n')
    for lines in line_batches(source.read):
        assert sum(map(len, lines)) < 100
        site.pipe("\n".join(lines))
    assert "longer than 1 MiB" in caplog.text and site.values == {"a": 2}


@pytest.mark.parametrize(
    "line",
    [
        '{{"time": {0}, "x": {1}}}',
        "m x={1} {0}000000000",
        '[{{"n": "x", "t": {0}, "v": {1}}}]',
        "{0},{1}",
    ],
)
def test_check_detects_each_format(line, tmp_path):
    rows = [line.format(int(WALL) + step, value) for step, value in enumerate([1, 2, 50, 1])]
    text = "Logger id=5\ntime,x\n" * (line == "{0},{1}") + "\n".join(rows)
    done = run("sitecheck", "check", "--plan", site_plan(tmp_path, x={}), "--site", "a", stdin=text, code=1)
    assert [json.loads(line)["state"] for line in done.stdout.splitlines()] == ["ok", "violation", "ok"]


def test_check_reads_csv_as_it_comes_and_ages_readings_by_their_times(tmp_path, start):
    plan = site_plan(tmp_path, x={"stale_after": 60}, y={})
    check = start("sitecheck", "check", "--plan", plan, "--site", "a", "--input-format", "csv")
    for text, state in (("time,x,y\n0,1,1", "ok"), ("10,50,", "violation"), ("100,,1", "unknown")):
        print(text, file=check.process.stdin, flush=True)
        check.expect("state", state)
