"""Formats other than delimited text."""

import json
import sys
import zipfile
from datetime import UTC, datetime, time

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from broker.common.errors import InputError
from planner.history.inspection import inspect_table
from planner.history.load import load_history
from tests.planner.history.files import notes, readings, series, write

T0, T1 = "2024-03-13T00:00:00Z", "2024-03-13T00:01:00Z"
RECORDS = [{"time": T0, "a": 1.234, "E": {"p": [5]}}, {"time": T1, "a": None, "b": 2}]


@pytest.mark.parametrize(
    "lines",
    [[*map(json.dumps, RECORDS)], [json.dumps(RECORDS, indent=1)], [json.dumps({"n": 2, "data": RECORDS})]],
    ids=["lines", "list", "wrapped list"],
)
def test_json_records(tmp_path, lines):
    assert series(write(tmp_path / "f", *lines)) == {
        "a": {T0: 1.234, T1: None},
        "E.p[0]": {T0: 5},
        "b": {T1: 2},
    }


def test_json_lines_with_a_record_for_each_reading(tmp_path):
    records = [
        {"ts": 1_700_000_000 + 60 * n + 7 * at, "plant": name, "value": 10 * at + n}
        for n in range(3)
        for at, name in enumerate("xy")
    ]
    assert readings(write(tmp_path / "f", *map(json.dumps, records))) == {"x": [0, 1, 2], "y": [10, 11, 12]}


def test_a_cut_json_line_is_skipped_with_its_number(tmp_path):
    path = write(tmp_path / "f", *map(json.dumps, RECORDS), '{"time": "2024')
    assert "not JSON objects: 1 (at line 3" in notes(path)


@pytest.fixture
def points(tmp_path):
    return write(
        tmp_path / "f",
        "# exported",
        'power,sensor=east value=3i,note="two',
        'lines" 1710288060000000000',
        "power,sensor=east value=1.5 1710288000000000000",
        "power,sensor=west value=7 1710288007000000000",
    )


def test_line_protocol(points):
    assert series(points) == {
        "power.east.value": {T0: 1.5, T1: 3},
        "power.west.value": {"2024-03-13T00:00:07Z": 7},
    }


def test_a_series_is_found_by_the_short_name_that_a_node_accepts(points):
    history = load_history(points, {"east": "east"})
    assert history.values[history.given].tolist() == [1.5, 3]


def test_a_short_name_that_fits_two_series_is_refused(points):
    with pytest.raises(InputError, match=r"could be 'power\.east\.value' or"):
        load_history(points, {"power": "power"})


def nem_day(date, level, quality="A", count=48):
    return f"300,{date},{','.join([str(level)] * count)},{quality},,,20240316000000,"


NEM_TOP = ["100,NEM12,202403160000,MDP,RETAILER", "200,TESTNMI001,E1B1,1,E1,N1,SERIAL,kWh,30,"]


def test_nem12_has_a_sensor_for_each_data_stream(tmp_path):
    solar = "200,TESTNMI001,E1B1,2,B1,N1,SERIAL,kWh,15,"
    found = series(
        write(tmp_path / "f", *NEM_TOP, nem_day(20240313, 1.5), solar, nem_day(20240313, 2, count=96), "900")
    )
    assert {name: len(times) for name, times in found.items()} == {"TESTNMI001 E1": 48, "TESTNMI001 B1": 96}
    assert list(found["TESTNMI001 E1"].items())[-1] == ("2024-03-13T23:30:00+10:00", 1.5)


def test_nem12_null_intervals_are_unknown_and_not_zero(tmp_path):
    lines = [nem_day(20240313, 0, "V"), "400,1,46,A,,", "400,47,48,N,,", nem_day(20240314, 0, "N")]
    assert readings(write(tmp_path / "f", NEM_TOP[1], *lines)) == {"TESTNMI001 E1": [0] * 46 + [None] * 50}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["100,NEM13,202403160000,MDP,RETAILER", "250,TESTNMI001"], "this is NEM13"),
        ([*NEM_TOP, nem_day(20240313, 1, count=47)], "line 3: .* needs 48 readings"),
        ([*NEM_TOP, nem_day(20240313, 1, count=96)], "line 3: .* needs 48 readings"),
        (['[{"bn": "pump/", "n": "power", "v": 1.5}]'], "SenML"),
        (['{"a": {"1": 2}}'], "not a list of records"),
        (['{"a":' * 40 + "1" + "}" * 40] * 2, "limit of 32 levels"),
        (["[" * 100_000], "limit of 32 levels"),
        (["power value=1"], "line 1: this point has no timestamp"),
        (["PAR1 and then nothing"], "Parquet data is damaged"),
        (["ARROW1"], "Arrow"),
        (["UNA:+.? 'UNB+UNOC:3+1+2'"], "EDIFACT"),
        (["BEGIN;", "INSERT INTO readings VALUES (1, 2);"], "SQL dump"),
        (["MEPMD01,19970819,a,b"], "CMEP"),
        (["# TYPE power gauge", 'power{site="a"} 1.5 1710288000000'], "Prometheus"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        inspect_table(write(tmp_path / "f", *lines))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_title_and_typed_cells(tmp_path):
    rows = [["Pump house"], [], ["Date", "Time", "a (kW)", "b"]]
    rows += [
        [datetime(2024, 3, 1), time(0, 0), 1.234, "1,5"],
        [datetime(2024, 3, 1), time(0, 15), 987, "#N/A"],
    ]
    found = series(workbook(tmp_path / "f.xlsx", data=rows))
    assert found["a (kW)"] == {"2024-03-01T00:00:00": 1.234, "2024-03-01T00:15:00": 987}
    assert list(found["b"].values()) == [1.5, None]


def test_a_sheet_for_each_meter(tmp_path):
    def sheet(level):
        return [["time", "value"], *([datetime(2024, 3, 13, hour), level + hour] for hour in range(2))]

    path = workbook(
        tmp_path / "f.xlsx", about=[["Made by us"]], north=sheet(1), south=sheet(5), sums=[["a"], [3]]
    )
    assert readings(path) == {"north": [1, 2], "south": [5, 6]}
    assert "about" in notes(path) and "about, sums" in notes(path)


@pytest.mark.parametrize(
    ("member", "message"), [("xl/workbook.xml", "workbook is damaged"), ("content.xml", r"\.ods")]
)
def test_a_workbook_that_cannot_be_read_is_refused_by_name(tmp_path, member, message):
    with zipfile.ZipFile(tmp_path / "f", "w") as archive:
        archive.writestr(member, "<")
    with pytest.raises(InputError, match=message):
        inspect_table(tmp_path / "f")


@pytest.fixture
def parquet(tmp_path):
    moments = [datetime(2024, 3, 13, 0, minute, tzinfo=UTC) for minute in range(2)]
    columns = {
        "a": pa.array([1.1, float("nan")], pa.float32()),
        "s": [{"b": None}, {"b": 2}],
        "blob": [b"\xff", b""],
        "__index_level_0__": pa.array(moments, pa.timestamp("ns", "Europe/Rome")),
    }
    pq.write_table(pa.table(columns), tmp_path / "f")
    return tmp_path / "f"


def test_parquet(parquet):
    assert series(parquet) == {"a": {T0: 1.1, T1: None}, "s.b": {T1: 2}}


def test_parquet_without_pyarrow_names_the_extra(parquet, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"sitebounds\[parquet\]"):
        inspect_table(parquet)


A, B = [[T0, 1], [T1, 2]], [[T0, 10], [T1, 20]]


@pytest.mark.parametrize(
    "records",
    [
        [
            {"time": T0, "probes": [{"id": "a", "w": 1}, {"id": "b", "w": 10}]},
            {"time": T1, "probes": [{"id": "b", "w": 20}, {"id": "a", "w": 2}]},
        ],
        [
            {"device": name, "time": T1, "batch": [{"ts": time, "w": w} for time, w in pairs]}
            for name, pairs in (("a", A), ("b", B))
        ],
        [{"zone": "UTC", "hourly": {"time": [T0, T1], "a": [1, 2], "b": [10, 20]}}],
        [
            {
                "data": {
                    "result": [{"metric": {"job": "a"}, "values": A}, {"metric": {"job": "b"}, "values": B}]
                }
            }
        ],
        [{"a": A, "b": B}],
        [
            {"tst": time, "topic": name, "payload": json.dumps({"w": w})}
            for name, pairs in (("a", A), ("b", B))
            for time, w in pairs
        ],
    ],
    ids=["reordered list", "batches", "lists side by side", "series", "pairs", "payload as text"],
)
def test_nested_json_keeps_each_reading_with_its_sensor_and_time(tmp_path, records):
    found = series(write(tmp_path / "f", *map(json.dumps, records)))
    assert list(found.values()) == [dict(A), dict(B)]


def test_line_protocol_with_a_unit_tag(tmp_path):
    path = write(tmp_path / "f", "power,unit=W value=1.5 1710288000", "power,unit=W value=2.5 1710288060")
    (column,) = inspect_table(path).columns.values()
    assert (column.count, column.unit) == (2, "W")


def test_line_protocol_whose_unit_changes_is_refused(tmp_path):
    lines = ['power value=1500,unit="W" 1710288000', 'power value=1.5,unit="kW" 1710288060']
    with pytest.raises(InputError, match=r"line 2: .* changes from W to kW"):
        inspect_table(write(tmp_path / "f", *lines))


def test_nem12_as_a_european_spreadsheet_saved_it(tmp_path):
    lines = [line.replace(",", ";").replace(".", ",") for line in (*NEM_TOP, nem_day(20240313, 1.25))]
    assert readings(write(tmp_path / "f", "sep=;", *lines)) == {"TESTNMI001 E1": [1.25] * 48}


def test_line_protocol_in_mixed_precisions(tmp_path):
    path = write(tmp_path / "f", "p w=1 1710288000", "p w=2 1710288060000000000")
    assert series(path) == {"p.w": {T0: 1, T1: 2}}


def test_the_times_in_radio_metadata_do_not_repeat_a_reading(tmp_path):
    records = [{"time": t, "w": w, "rx_metadata": [{"time": t, "rssi": -80}] * 2} for t, w in A]
    assert readings(write(tmp_path / "f", *map(json.dumps, records)))["w"] == [1, 2]
