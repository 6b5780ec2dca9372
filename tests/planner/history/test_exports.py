"""Forms that real exports have, each of which was once misread or refused."""

import json
import random
from contextlib import ExitStack
from datetime import datetime, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from broker.common.errors import InputError
from planner.history.formats import grid, parquet
from planner.history.inspection import inspect_table
from planner.history.load import load_history
from sitecheck.table import TableOptions
from sitecheck.table.diagnostics import Diagnostics
from tests.planner.history.files import notes, readings, series, write

TIMES = [datetime(2024, 3, 13) + timedelta(hours=hour) for hour in range(48)]
A, B = [n + 0.5 for n in range(48)], [n + 100.5 for n in range(48)]
HOUR = timedelta(hours=1)


def hourly(values):
    return {time.isoformat(): value for time, value in zip(TIMES, values, strict=False)}


def table(path, header, row, top=(), bottom=()):
    """`row` is a template, or a function of the row's number."""
    rows = [
        (row(n) if callable(row) else row).format(t=t, end=t + HOUR, a=a, b=b, n=n)
        for n, (t, a, b) in enumerate(zip(TIMES, A, B, strict=True))
    ]
    return write(path / "f", header, *top, *rows, *bottom)


def found(path, **options):
    """Each sensor's readings by time, without a zone."""
    return [{t.rstrip("Z"): v for t, v in s.items()} for s in series(path, **options).values()]


LABELS = {
    "cost": lambda n: f"${n * 7 % 5}.25",
    "tariff": lambda n: "Peak" if 7 <= n % 24 < 19 else "Off-peak",
    "one hour a day": lambda n: "P1" if n % 24 == 18 else "P2",
    "read type": lambda n: "E" if n % 11 < 2 else "A",
    "at random": lambda n: random.Random(n).choice("XY"),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("header", ["time,Periodo,value", "time,Periodo,kWh", "time,Tariff,value"])
def test_a_label_on_each_reading_does_not_split_a_meter(tmp_path, header, label):
    assert found(table(tmp_path, header, lambda n: "{t}," + label(n) + ",{a}")) == [hourly(A)]
    two = table(
        tmp_path, f"Ort,{header}", lambda n: f"x,{{t}},{label(n)},{{a}}\ny,{{t}},{label(n + 3)},{{b}}"
    )
    assert series(two) == {"x": hourly(A), "y": hourly(B)}


@pytest.mark.parametrize("heading", ["Read Type", "Rate", "x"])
def test_a_label_does_not_split_a_meter_that_is_read_at_odd_times(tmp_path, heading):
    rows = [
        f"{TIMES[n] + timedelta(minutes=n * n % 50)},{'Actual' if n % 3 else 'Estimated'},{A[n]}"
        for n in range(48)
    ]
    assert readings(write(tmp_path / "f", f"time,{heading},value", *rows)) == {"value": A}


def test_tariffs_that_share_times_are_two_registers(tmp_path):
    path = table(tmp_path, "time,Tariff,kWh", "{t},Peak,{a}\n{t},Off-peak,{b}")
    assert readings(path) == {"Peak": A, "Off-peak": B}


def test_a_label_does_not_split_a_row_for_each_day(tmp_path):
    rows = [f"2024-03-{day},{'AE'[day % 2]},£{day}.20,{day}" + ",1" * 24 for day in range(13, 19)]
    path = write(tmp_path / "f", "Date,Art,Charge,Max," + ",".join(f"{h}:00" for h in range(24)), *rows)
    assert readings(path) == {"value": [1] * 144}


@pytest.mark.parametrize("filling", ["null", "", "NaN", "0", "-"])
@pytest.mark.parametrize("across", [True, False])
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_periods_that_only_fill_up_a_day_are_dropped(tmp_path, filling, across, zone):
    counts = {"03-30": 48, "03-31": 46, "10-26": 48, "10-27": 50}
    days = {day: [*map(str, range(1, count + 1)), *[filling] * (50 - count)] for day, count in counts.items()}
    if across:
        lines = ["Date," + ",".join(f"P{n}" for n in range(1, 51))]
        lines += [f"2024-{day},{','.join(cells)}" for day, cells in days.items()]
    else:
        lines = ["Date,Period,value"]
        lines += [f"2024-{day},{n},{cell}" for day in days for n, cell in enumerate(days[day], 1)]
    summary = inspect_table(write(tmp_path / "f", *lines), TableOptions(time_zone=zone))
    assert (summary.columns["value"].count, summary.columns["value"].unknown) == (192, 0)
    last = {stamp[5:16]: value for stamp, value in series(tmp_path / "f", time_zone=zone)["value"].items()}
    assert {day: last[f"{day}T23:30"] for day in counts} == counts


@pytest.mark.parametrize(
    ("header", "row", "total"),
    [
        ("From,To,kWh", "{t},{end},{a}", "{t},{end},999"),
        ("From,To,kWh,Type", "{t},{end},{a},x", "{t},{end},999,Total"),
        ("start,end,kWh", "{t:%s},{end:%s},{a}", "{t:%s},{end:%s},999"),
        ("Period,kWh", "{t} - {end},{a}", "{t} - {end},999"),
        ("Period,kWh", "{t:%FT%T}/{end:%FT%T},{a}", "{t:%FT%T}/{end:%FT%T},999"),
        ("Date,Time,End date,End time,kWh", "{t:%F,%R},{end:%F,%R},{a}", "{t:%F,%R},{end:%F,%R},999"),
    ],
)
@pytest.mark.parametrize("place", ["top", "bottom"])
def test_a_total_over_the_whole_period_is_no_reading(tmp_path, header, row, total, place):
    path = table(tmp_path, header, row, **{place: [total.format(t=TIMES[0], end=TIMES[-1] + HOUR)]})
    assert readings(path) == {"kWh": A}
    assert "covers other rows" in notes(path)


def test_a_longer_period_of_another_meter_is_no_total(tmp_path):
    gas = [f"{TIMES[day]},{TIMES[day] + 24 * HOUR},gas,9" for day in (0, 24)]
    path = table(tmp_path, "From,To,meter,value", "{t},{end},power,{a}", top=gas[:1], bottom=gas[1:])
    assert readings(path) == {"gas": [9, 9], "power": A}


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("MPAN", "1200000000011"),
        ("Meter No.", "4711"),
        ("Zählernummer", "0815"),
        ("Serial", "1.2E+12"),
        ("Meter", "31111111"),
        ("site_id", "7"),
        ("Punkt", "541448820000000011"),
    ],
)
def test_an_identifier_is_no_sensor_unless_a_spec_asks_for_it(tmp_path, heading, cell):
    path = table(tmp_path, f"time,{heading},a,b", "{t}," + cell + ",{a},{b}")
    assert readings(path) == {"a": A, "b": B}
    assert f"identifiers not used: {heading}" in notes(path)
    assert load_history(path, {"id": heading}).values[0, 0] == float(cell)
    long = table(tmp_path, f"time,{heading},Ort,kWh", f"{{t}},{cell},x,{{a}}\n{{t}},{cell},y,{{b}}")
    assert readings(long) == {"x": A, "y": B}


@pytest.mark.parametrize(("heading", "cell"), [("meter", "{n}"), ("NO", "4"), ("TotWh", "41919016")])
def test_whole_readings_are_no_identifiers(tmp_path, heading, cell):
    assert heading in readings(table(tmp_path, f"time,{heading},a", "{t}," + cell + ",{a}"))


@pytest.mark.parametrize(
    "top",
    [
        "# Logger: 7,Started: 2024-03-13 00:00,Rows: 48",
        "# made by,hand",
        "#D,Data:,48,2024-03-13 00:00",
        "# Date:,today",
        "Report,,,",
        "// gain=2,offset=0,range=10",
    ],
)
def test_a_comment_is_no_header(tmp_path, top):
    assert readings(table(tmp_path, top, "{t},{a},{b},1"))["column_2"] == A
    assert readings(table(tmp_path, "when,a,b", "{t},{a},{b}", top=[top])) == {"a": A, "b": B}


def test_a_commented_header_between_spaces(tmp_path):
    assert readings(table(tmp_path, "# time a b", "{t:%FT%T} {a} {b}")) == {"a": A, "b": B}
    assert readings(table(tmp_path, "# time a", "{n} {t:%FT%T} {a}"))["a"] == A
    assert readings(table(tmp_path, "#,time,a,Event", "{n},{t},{a}"))["a"] == A


@pytest.mark.parametrize("end", ["***End_of_Header***,,", "[Data]"])
def test_the_names_come_after_the_end_of_the_settings(tmp_path, end):
    top = ["Y_Unit_Label,N,g", "X_Dimension,Time,Time", end, "X_Value,a,b,Comment"]
    assert readings(table(tmp_path, "Channels,2,", ",{a},{b}", top=top)) == {"a": A, "b": B}


@pytest.mark.parametrize(
    "other",
    [
        [["Details"], ["Mode", "Fixed"], ["First", TIMES[0]], ["Last", TIMES[-1]], ["Samples", 48]],
        [["Statistic", "At", "Level"], ["Lowest", TIMES[0], 1], ["Highest", TIMES[-1], 9], ["Mean", None, 5]],
        [["#", "Date-Time", "Started"], [1, TIMES[0] - HOUR, "Logged"], [2, TIMES[-1] + HOUR, None]],
        [["Start time", "End time", "Total"], [TIMES[0], TIMES[-1], 99]],
    ],
    ids=["settings", "extremes", "events", "summary"],
)
def test_a_sheet_of_details_is_skipped(tmp_path, other):
    book = openpyxl.Workbook()
    for sheet, rows in (
        (book.active, other),
        (book.create_sheet(), [["time", "a"], *zip(TIMES, A, strict=True)]),
    ):
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "f.xlsx")
    assert series(tmp_path / "f.xlsx") == {"a": hourly(A)}
    assert inspect_table(tmp_path / "f.xlsx").rows == 48


@pytest.mark.parametrize("mac", [False, True])
def test_24_00_in_either_epoch_of_a_workbook(tmp_path, mac):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904 if mac else book.epoch
    for row in ["Date", "Time", "a"], [TIMES[0], 0.5, 1], [TIMES[0], 1, 2]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "hh:mm"
    book.save(tmp_path / "f.xlsx")
    assert series(tmp_path / "f.xlsx") == {"a": {"2024-03-13T12:00:00": 1, "2024-03-14T00:00:00": 2}}


ROWS = [[t.isoformat(), a, b] for t, a, b in zip(TIMES, A, B, strict=True)]
NAMES = ["time", "a", "b"]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS),
        json.dumps([NAMES, *ROWS], indent=1),
        "// exported\n" + json.dumps({"data": ROWS}),
        json.dumps({"columns": NAMES, "data": ROWS}),
        json.dumps({"fields": [{"name": name} for name in NAMES], "rows": ROWS, "count": 48}),
        json.dumps({"columns": NAMES[1:], "index": [r[0] for r in ROWS], "data": [r[1:] for r in ROWS]}),
        json.dumps(
            {"results": [{"statement_id": 0, "series": [{"name": "p", "columns": NAMES, "values": ROWS}]}]}
        ),
        json.dumps(
            [
                {"target": name, "datapoints": [[r[at], 1710288000 + 3600 * n] for n, r in enumerate(ROWS)]}
                for at, name in ((1, "a"), (2, "b"))
            ]
        ),
        "\n".join(map(json.dumps, ROWS)),
    ],
    ids=["bare", "header", "wrapped", "columns", "fields", "pandas", "influx", "graphite", "lines"],
)
def test_json_rows_as_lists(tmp_path, text):
    assert found(write(tmp_path / "f", text)) == [hourly(A), hourly(B)]


@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("Date,Time", lambda t: f"{t:%F,%-I %p}".replace("AM", "a.m.").replace("PM", "p. m."), {}),
        ("Time", lambda t: f"{t:%d/%m/%Y %-I}{t:%p}".replace("M", ".m.").lower(), {}),
        ("Date,Time", lambda t: f"{t:%F,%-I%p}-{t + HOUR:%-I%p}", {}),
        ("Time", lambda t: f"{t:%Y~%j~%I %p}".replace("M", ".m."), {"time_format": "%Y~%j~%I %p"}),
        ("Span", lambda t: f"{t:%FT%T}Z/{t + HOUR:%FT%T}Z", {}),
        ("Span", lambda t: f"{t:%FT%T}.0/PT1H", {}),
        ("Span", lambda t: f"{t:%Y%m%dT%H%M}/{t + HOUR:%Y%m%dT%H%M}", {}),
        ("Span", lambda t: f"{t:%FT%R}/{t + HOUR:%R}", {}),
        ("Span", lambda t: f"{t:%FT%R}/{t + HOUR:%FT%R}", {"time_format": "%Y-%m-%dT%H:%M"}),
        ("Time", lambda t: f"{t:%Y-%jT%R}", {}),
        ("Year,DOY,HHMM", lambda t: f"{t:%Y,%-j},{t.hour * 100}", {}),
        ("Year_RTM,Day_RTM,Hour_Minute_RTM", lambda t: f"{t:%Y,%-j},{t.hour * 100}", {}),
        ("Year,DOY,HHMM", lambda t: f"{t:%Y.0,%-j.0},{t.hour * 100}.0", {}),
        ("Date-Time (PDT)", lambda t: 45364 + (t - TIMES[0]) / timedelta(days=1), {}),
        ("Year,DoY,Hour", lambda t: f"{t:%Y,%-j},{t.hour}.0", {}),
        ("Year,DOY", lambda t: f"{t:%Y},{int(f'{t:%j}') + t.hour / 24:.6f}", {}),
        (
            "Y,D,T",
            lambda t: f"{t:%Y,%-j},{t.hour * 100}",
            {"time_column": ("Y", "D", "T"), "time_format": "%Y %j %H%M"},
        ),
        ("Date,Time", lambda t: f"{t:%F},{t.hour * 10000}", {}),
        ("clock", lambda t: 1710288000 + (t - TIMES[0]) // timedelta(seconds=1), {}),
    ],
)
def test_spellings_of_time(tmp_path, header, cell, options):
    assert found(table(tmp_path, f"{header},a", lambda n: f"{cell(TIMES[n])},{{a}}"), **options) == [
        hourly(A)
    ]


def test_hours_and_minutes_without_their_leading_zeros(tmp_path):
    path = write(tmp_path / "f", "Date,Time,a", *(f"2024-03-13,{clock},1" for clock in (0, 15, 30, 100)))
    assert [stamp[11:16] for stamp in series(path)["a"]] == ["00:00", "00:15", "00:30", "01:00"]


@pytest.mark.parametrize("size", [1, 2, 4, 12])
def test_chunks_in_any_order_are_one_series(tmp_path, size):
    order = sorted(range(48), key=lambda n: n // size % 2)
    assert found(write(tmp_path / "f", "time,a", *(f"{TIMES[n]},{A[n]}" for n in order))) == [hourly(A)]


@pytest.mark.parametrize("heading", ["Time", "{way} time period"])
@pytest.mark.parametrize("rows", [24, 48])
def test_sections_under_different_headers_are_different_sensors(tmp_path, heading, rows):
    lines = []
    for first in range(0, 48, rows):
        for way, values in ("Import", A), ("Export", B):
            lines += [
                "",
                f"Data from {TIMES[first]}",
                "Time zone,local",
                f"{heading.format(way=way)},{way} (kWh),Quality",
            ]
            lines += [f"{TIMES[n]},{values[n]}," for n in range(first, first + rows)]
    assert series(write(tmp_path / "f", *lines)) == {"Import (kWh)": hourly(A), "Export (kWh)": hourly(B)}


@pytest.mark.parametrize("header", ["time,a,b", "time,value"])
@pytest.mark.parametrize(
    "name", ["part-0000{n}-{id}-c000.csv", "part.{n}.csv", "data_0_{n}_0.csv", "t00000000000{n}"]
)
def test_part_files_are_one_table(tmp_path, header, name):
    for part, word in enumerate(["9f8e", "ab1c", "77d0"]):
        rows = [f"{TIMES[n]},{A[n]}" + f",{B[n]}" * ("b" in header) for n in range(part, 48, 3)]
        write(tmp_path / name.format(n=part, id=word), header, *rows)
    assert found(tmp_path)[0] == hourly(A)


def test_rows_that_were_shared_out_at_random_are_one_table_under_any_name(tmp_path):
    order = random.Random(1).sample(range(48), 48)
    for part in range(3):
        write(tmp_path / f"out{part}.csv", "time,a", *(f"{TIMES[n]},{A[n]}" for n in sorted(order[part::3])))
    assert series(tmp_path) == {"a": hourly(A)}


@pytest.mark.parametrize("name", ["{meter}.csv", "meter={meter}/part-00000.csv", "100000000001{n}.csv"])
def test_meters_that_take_turns_are_no_part_files(tmp_path, name):
    for first, meter in enumerate(["north", "south"]):
        write(
            tmp_path / name.format(meter=meter, n=first),
            "time,a",
            *(f"{TIMES[n]},{A[n]}" for n in range(first, 48, 2)),
        )
    assert list(readings(tmp_path).values()) == [A[::2], A[1::2]]


@pytest.mark.parametrize(("limit", "size"), [("MAX_CELLS", 95), ("MAX_COLUMNS", 1), ("MAX_RECORDS", 47)])
def test_a_parquet_file_is_refused_from_its_footer(tmp_path, monkeypatch, limit, size):
    pq.write_table(pa.table({"time": TIMES, "a": A}), tmp_path / "f")
    monkeypatch.setattr(parquet, limit, size)
    monkeypatch.delattr(parquet, "_rows")
    with pytest.raises(InputError, match="it has 48 rows of 2 columns"):
        inspect_table(tmp_path / "f")


def test_a_conversion_that_will_be_too_large_stops_after_its_first_rows():
    rows = ((line, [f"{line:100}"]) for line in range(20_000))
    with ExitStack() as stack, pytest.raises(InputError, match="MiB as text"):
        grid.SpooledCells(rows, Diagnostics("f"), stack, expected=30_000_000)
    assert next(rows)


def test_sections_that_differ_only_in_the_heading_of_their_time(tmp_path):
    path = table(tmp_path, "Export time,kWh", "{t},{b}")
    write(path, path.read_text(), table(tmp_path, "Import time,kWh", "{t},{a}").read_text())
    assert readings(path) == {"Export": B, "Import": A}


def test_periods_whose_keys_were_sorted_as_text(tmp_path):
    day = {"Date": "2024-03-13"} | {f"P{n + 1}": A[n] for n in range(24)}
    assert found(write(tmp_path / "f", json.dumps([day], sort_keys=True))) == [hourly(A[:24])]


def test_a_unit_column_splits_a_meter_only_if_the_unit_changes(tmp_path):
    assert readings(table(tmp_path, "time,Unit,P", lambda n: "{t},KW,{a}" if n else "{t},kW,{a}")) == {"P": A}
    changed = table(tmp_path, "time,Unit,P", lambda n: "{t},W,{a}" if n < 9 else "{t},kW,{a}")
    assert readings(changed) == {"P (W)": A[:9], "P (kW)": A[9:]}
