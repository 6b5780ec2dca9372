"""Several files as one history."""

import gzip

import numpy as np
import pytest

from broker.common.errors import InputError
from planner.history import load, tables
from planner.history.load import load_history
from sitecheck.table import TableOptions
from tests.planner.history.files import notes, readings, write


def month(path, header, number, level, minute=0):
    rows = [f"2024-{number:02}-13T0{hour}:{minute:02}:00,{level + hour}" for hour in range(2)]
    return write(path, f"time,{header}", *rows)


@pytest.mark.parametrize("minute", [0, 7])
@pytest.mark.parametrize("header", ["{meter}", "value", "Power (kW)"])
@pytest.mark.parametrize(
    "pattern",
    [
        "{meter}_2024-{n:02}.csv",
        "{meter}/{name}.csv",
        "2024/{n:02}/{meter}.csv",
        "{n:02}.2024 {meter}.txt",
        "{meter}-part{n}.csv",
        "{meter}_{n:02}.csv",
        "{meter}/x{meter}{n}y.csv",
    ],
)
def test_a_file_for_each_meter_and_month(tmp_path, pattern, header, minute):
    for meter, level, offset in ("north", 10, 0), ("south", 100, minute):
        for n, name in (1, "Jan"), (2, "Feb"):
            path = tmp_path / pattern.format(meter=meter, n=n, name=name)
            month(path, header.format(meter=meter), n, level * n, offset)
    assert readings(tmp_path) == {"north": [10, 11, 20, 21], "south": [100, 101, 200, 201]}


def test_a_meter_number_that_looks_like_a_year_is_kept(tmp_path):
    for meter in 2001, 2002:
        month(tmp_path / f"{meter}_202401.csv", "kWh", 1, meter)
    assert readings(tmp_path) == {"2001": [2001, 2002], "2002": [2002, 2003]}


def test_meters_with_several_columns_are_split_even_where_they_agree(tmp_path):
    for meter, level in ("a", 1), ("b", 5):
        write(
            tmp_path / f"{meter}.csv", "time,kW,V", f"2024-01-13,{level},230", f"2024-01-14,{level + 1},231"
        )
    assert readings(tmp_path) == {"a kW": [1, 2], "b kW": [5, 6], "a V": [230, 231], "b V": [230, 231]}


@pytest.mark.parametrize("burst", [0, 900])
def test_meters_that_are_idle_together_stay_apart(tmp_path, burst):
    for meter, last in ("kettle", burst), ("lamp", 0):
        rows = [f"{1_700_000_000 + n},{last if n == 50 else 0}" for n in range(99)]
        write(tmp_path / f"{meter}.csv", "time,W", *rows)
    assert list(readings(tmp_path)) == ["kettle", "lamp"]


def test_overlapping_exports_give_each_reading_once_and_the_later_correction(tmp_path):
    for name, days in ("old", range(1, 20)), ("new", range(5, 25)):
        rows = [f"2024-01-{day:02},{99 if (name, day) == ('new', 19) else day}" for day in days]
        write(tmp_path / f"{name}.csv", "time,pump", *rows)
    files = [tmp_path / "old.csv", tmp_path / "new.csv"]
    assert readings(files) == {"pump": [*range(1, 19), 99, *range(20, 25)]}
    assert "later file's reading was kept: pump" in notes(files)


def test_months_that_share_a_midnight_are_one_sensor(tmp_path):
    write(tmp_path / "1.csv", "time,value", "2024-01-31,1", "2024-02-01,0")
    write(tmp_path / "2.csv", "time,value", "2024-02-01,2", "2024-02-02,3")
    assert readings(tmp_path) == {"value": [1, 2, 3]}


def test_unnamed_readings_from_unrelated_periods_are_different_meters(tmp_path):
    month(tmp_path / "north.csv", "value", 1, 1)
    month(tmp_path / "south.csv", "value", 2, 5)
    assert readings(tmp_path) == {"north": [1, 2], "south": [5, 6]}


def test_a_spec_may_name_its_sensors_after_files_that_look_like_one_series(tmp_path):
    month(tmp_path / "m1.csv", "flow", 1, 1)
    month(tmp_path / "m2.csv", "flow", 2, 5)
    assert "read as one series" in notes(tmp_path)
    assert load_history(tmp_path, {"m2": "m2"}).values[:, 0].tolist() == [5, 6]


def test_a_meter_is_blank_at_another_meters_times(tmp_path):
    files = [month(tmp_path / "a.csv", "a", 1, 1), month(tmp_path / "b.csv", "b", 1, 5, minute=7)]
    history = load_history(files, {"b": "b", "a": "a"})
    assert history.given.tolist() == [[False, True], [True, False]] * 2


def test_files_in_different_zones_share_a_row_for_the_same_moment(tmp_path):
    write(tmp_path / "a.csv", "time,a", "2024-01-13T00:00:00Z,1")
    write(tmp_path / "b.csv", "time,b", "2024-01-13T02:00:00+02:00,2")
    assert load_history(tmp_path, {"a": "a", "b": "b"}).values.tolist() == [[1, 2]]


def test_a_file_with_no_zone_among_zoned_ones_gets_a_note(tmp_path):
    write(tmp_path / "a.csv", "time,a", "2024-01-13T00:00:00Z,1")
    month(tmp_path / "b.csv", "b", 1, 1)
    assert "b.csv have no zone" in notes(tmp_path)


def test_rows_that_repeat_a_time_within_a_file_are_kept(tmp_path):
    write(tmp_path / "a.csv", "time,a", "2024-01-13,1", "2024-01-13,2")
    write(tmp_path / "b.csv", "time,b", "2024-01-13,3")
    assert load_history(tmp_path, {"a": "a", "b": "b"}).values[:, 0].tolist() == [1, 2]


def test_other_files_settle_the_date_order(tmp_path):
    write(tmp_path / "1.csv", "time,a", "01/02/2024 10:00,1")
    write(tmp_path / "2.csv", "time,a", "13/02/2024 10:00,2")
    assert load_history(tmp_path, {"a": "a"}).stamps[0] == "2024-02-01T10:00:00"


def test_a_folder_may_hold_other_things(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"time,a\n2024-01-13,1\n"))
    for name in "README.txt", "fleet.toml", "fleet.plan.json", ".hidden", "empty.csv":
        write(tmp_path / name, "time,a")
    assert readings([tmp_path, tmp_path / "a.csv.gz"]) == {"a": [1]}
    assert "README.txt, fleet.plan.json, fleet.toml" in notes(tmp_path)
    assert "empty.csv, which has no rows" in notes(tmp_path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["a", "1", "2"], "b.csv: there is no time column"),
        (["time,a", "TS,W", "2024-02-01,1"], "b.csv: 'a' is in W here, but in kW"),
        (["<html>", "<p>404</p>"], "b.csv: this is XML or a web page"),
    ],
)
def test_one_bad_file_stops_the_whole_set(tmp_path, lines, message):
    write(tmp_path / "a.csv", "time,a", "TS,kW", "2024-01-01,1")
    write(tmp_path / "b.csv", *lines)
    with pytest.raises(InputError, match=message):
        load_history(tmp_path, {"a": "a"})


def test_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot read it"):
        load_history([tmp_path / "absent.csv", month(tmp_path / "a.csv", "a", 1, 1)], {"a": "a"})


def test_an_empty_folder_is_an_error(tmp_path):
    with pytest.raises(InputError, match="holds no data files"):
        load_history(tmp_path, {"a": "a"})


def test_too_many_lines_in_all_are_refused_before_any_file_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_RECORDS", 5)
    write(tmp_path / "a.csv", *["not a table"] * 3)
    month(tmp_path / "b.csv", "b", 1, 1)
    with pytest.raises(InputError, match="limit of 5 lines in all"):
        load_history(tmp_path, {"b": "b"})


def test_too_many_rows_are_refused_before_the_file_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "MAX_ROWS", 5)
    path = write(tmp_path / "a.csv", "time,a", *(f"2024-01-0{day},1" for day in range(1, 9)))
    with pytest.raises(InputError, match="limit of 5 rows"):
        load_history(path, {"absent": "absent"})


def test_the_row_limit_counts_times_and_not_the_lines_of_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "MAX_ROWS", 5)
    rows = [f"2024-01-0{day},{name},1" for name in "abc" for day in range(1, 5)]
    assert len(load_history(write(tmp_path / "a.csv", "time,sensor,value", *rows), {"a": "a"}).times) == 4


@pytest.mark.parametrize("meters", [("boiler", "chiller"), ("1000000000011", "1000000000028")])
@pytest.mark.parametrize("months", [(1, 1), (1, 2)], ids=["same month", "different months"])
def test_a_constant_column_names_each_files_meter(tmp_path, meters, months):
    for at, (meter, number) in enumerate(zip(meters, months, strict=True)):
        rows = [f"2024-0{number}-13T0{hour}:00:00,{meter},{at}.5" for hour in range(2)]
        write(tmp_path / f"export{at}.csv", "time,Anlage,kWh", *rows)
    assert readings(tmp_path) == {meters[0]: [0.5, 0.5], meters[1]: [1.5, 1.5]}


def test_a_month_in_which_one_meter_reported_is_still_long(tmp_path):
    january = [f"2024-01-13T0{hour}:00:00,{name},1.5" for hour in range(2) for name in "AB"]
    write(tmp_path / "1.csv", "time,Anlage,kWh", *january)
    write(tmp_path / "2.csv", "time,Anlage,kWh", "2024-02-13T00:00:00,A,2.5")
    assert readings(tmp_path) == {"A": [1.5, 1.5, 2.5], "B": [1.5, 1.5]}


def test_a_constant_that_names_the_period_does_not_split_a_meter(tmp_path):
    for number, name in (1, "January"), (2, "February"):
        write(tmp_path / f"{number}.csv", "time,billed,kWh", f"2024-0{number}-13T00:00:00,{name},{number}")
    assert readings(tmp_path) == {"kWh": [1, 2]}


def test_a_serial_number_above_the_header_names_each_files_meter(tmp_path):
    for at, (serial, number) in enumerate([(111, 1), (111, 2), (222, 3)]):
        path = month(tmp_path / f"download{at}.csv", "kW", number, serial)
        write(path, f"Serial number: {serial}", path.read_text())
    assert readings(tmp_path) == {"111": [111, 112, 111, 112], "222": [222, 223]}


def test_a_file_that_gives_no_sensor_a_reading_is_named(tmp_path):
    month(tmp_path / "jan.csv", "P (W)", 1, 1500)
    month(tmp_path / "feb.csv", "P (kW)", 2, 1.5)
    (note,) = load_history(tmp_path, {"p": "P (W)"}).notes
    assert note.startswith("Not used") and note.endswith("feb.csv.")


def test_milliwatts_are_not_megawatts(tmp_path):
    history = load_history(month(tmp_path / "a.csv", "P (mW)", 1, 5), {"p": "P (mW)"})
    assert "p (mW, not MW)" in history.unit_warnings({"p": "MW"})[0]


def test_long_files_of_different_quantities_are_different_sensors(tmp_path):
    for number, heading in (1, "kW"), (2, "volts"):
        rows = [f"2024-0{number}-13T00:00:00,{name},{number}" for name in "xy"]
        write(tmp_path / f"{number}.csv", f"time,device,{heading}", *rows)
    assert readings(tmp_path) == {"x kW": [1], "x volts": [2], "y kW": [1], "y volts": [2]}


@pytest.mark.parametrize("layout", ["wide", "long", "a file each"])
def test_each_sensor_reads_its_own_words(tmp_path, layout):
    cells = {"pump": ["ON", "off", "broken"], "fan": ["on", "1", "2.5"]}
    times = [f"2024-03-13T0{hour}:00:00" for hour in range(3)]
    if layout == "wide":
        write(tmp_path / "f", "time,pump,fan", *map(",".join, zip(times, *cells.values(), strict=True)))
    elif layout == "long":
        rows = [f"{time},{name},{cells[name][at]}" for at, time in enumerate(times) for name in cells]
        write(tmp_path / "f", "time,sensor,state", *rows)
    else:
        for name in cells:
            write(tmp_path / name, f"time,{name}", *map(",".join, zip(times, cells[name], strict=True)))
    words = {"pump": {"ON": 150, "OFF": 0}, "fan": {"ON": 60, "1": 30}}
    history = load_history(tmp_path, {name: name for name in cells}, words=words)
    np.testing.assert_array_equal(history.values, [[150, 60], [0, 30], [np.nan, 2.5]])


@pytest.mark.parametrize("files", ["a", "ab"])
def test_sensors_with_no_column_can_be_left_out(tmp_path, files):
    for name in files:
        month(tmp_path / f"{name}.csv", name.upper(), 1, 1)
    assert load_history(tmp_path, {name: name for name in "cab"}, missing_ok=True).sensors == list(files)
    with pytest.raises(InputError, match="no column 'c'"):
        load_history(tmp_path, {"c": "c"}, missing_ok=True)


def test_nothing_is_guessed_in_a_collected_folder(tmp_path):
    def collected(site, header, rows):
        write(tmp_path / site / ".collected.json", "{}")
        lines = [f"2024-03-13T00:{minute:02}:00.000Z,{cells}" for minute, cells in rows]
        write(tmp_path / site / "2024-03.csv", header, *lines)

    collected(
        "a",
        "time,sensor_id,value,moved",
        [(0, "1.0,5.0,1.0"), (0, "2.0,6.0,"), (9, "1.0,nan,3.0"), (9, "2.0,,")],
    )
    collected("b", "time,moved", [(3, "2.0"), (4, "2.5")])
    collected("c", "time,date,serial", [(1, "nan,nan")])
    names = {name: name for name in ("sensor_id", "value", "moved", "serial")}
    history = load_history(tmp_path, names, TableOptions(decimal="comma"))
    columns = [
        values[given].tolist() for values, given in zip(history.values.T, history.given.T, strict=True)
    ]
    np.testing.assert_equal(columns, [[1, 2, 1, 2], [5, 6, np.nan], [1, 2, 2.5, 3], [np.nan]])


def test_files_with_too_many_different_times_are_put_on_common_steps(tmp_path, monkeypatch):
    for second, name in enumerate("abc"):
        rows = [f"{1_700_000_000 + 60 * n + second},{n}" for n in range(4)]
        write(tmp_path / f"{name}.csv", f"time,{name}", *rows, *["1700000175,nan"] * (name == "c"))
    monkeypatch.setattr(load, "MAX_ROWS", 12)
    history = load_history(tmp_path, {name: name for name in "abc"})
    np.testing.assert_array_equal(history.values, [[0, 0, 0], [1, 1, 1], [2, 2, np.nan], [3, 3, 3]])
    assert "last reading in every" in history.notes[-1]
    monkeypatch.setattr(load, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        load_history(tmp_path, {name: name for name in "abc"})
