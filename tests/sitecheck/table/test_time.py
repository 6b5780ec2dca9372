"""Spellings of time, and the order of rows."""

import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from broker.common.errors import InputError


def timed(*cells, header="time"):
    return f"{header};a\n" + "".join(f"{cell};{at}\n" for at, cell in enumerate(cells))


def steps(table):
    return [later - earlier for earlier, later in pairwise(table.times)]


@pytest.mark.parametrize(
    ("cell", "ending"),
    [
        *(
            (cell, "")
            for cell in (
                "2024-03-25 14:05",
                "2024/3/25 14:05:00",
                "25.03.2024, 14:05",
                "25/03/2024 14.05.00",
                "3/25/24 2:05:00 PM",
                "3/25/2024 2:05 p.m.",
                "25-MAR-24 14:05",
                "14:05 25 MAR 2024",
                "25. März 2024 14:05 Uhr",
                "25 mars 2024 14h05",
                "Monday, March 25th, 2024 at 2:05pm",
                "Mon Mar 25 14:05:00 2024",
                "2024年3月25日 下午2:05",
                "20240325T140500",
                "202403251405",
                "2024-03-25_14-05-00",
                "25.03.2024 14:05 - 25.03.2024 14:20",
                "45376.586806",
            )
        ),
        ("2024-03-25 14:05:00,250", ".250000"),
        ("2024-03-25T14:05:00.123456789Z", ".123456Z"),
        ("2024-03-25 14:05:00 UTC", "Z"),
        ("2024-03-25 14:05:00+01", "+01:00"),
        ("2024-03-25 14:05:00 -0400 EDT", "-04:00"),
        ("2024-03-25 14:05 CET", "+01:00"),
        ("Mon Mar 25 2024 14:05:00 GMT+0530 (India Standard Time)", "+05:30"),
        ("25/Mar/2024:14:05:00 +0000", "Z"),
        *((f"1711375500{zeros}", "Z") for zeros in ("", ".0", "000", "000000", "000000000")),
    ],
)
def test_spellings(read, cell, ending):
    table = read(timed(cell))
    moment = datetime.fromisoformat(f"2024-03-25T14:05:00{ending}")
    assert table.stamps == [f"2024-03-25T14:05:00{ending}"]
    assert table.times == [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date;Time", "25/03/2024;14:00:00"),
        ("Time;Date", "2:00 PM;25/03/2024"),
        ("Date;Time", "2024-03-25 00:00:00;14:00"),
        ("Date;Interval", "2024-03-25;14:00-14:15"),
        ("Date;Time", "3/25/24;2:00 p"),
        ("YEAR;DOY;HR", "2024;85;14"),
        ("Date;Hour", "2024-03-25;14"),
        ("YYYYMMDD;HH", "20240325;14"),
        ("date;time", "20240325;1400"),
        ("year;month;day;hour", "2024;3;25;14"),
        ("#YY;MM;DD;hh;mm", "2024;03;25;14;00"),
    ],
)
def test_time_over_several_columns(read, header, cells):
    table = read(timed(cells, header=header))
    assert (table.stamps, table.columns) == (["2024-03-25T14:00:00"], ["a"])


@pytest.mark.parametrize("direction", [1, -1])
def test_an_interval_stands_for_its_start_in_any_column_order(read, direction):
    rows = [
        ["From date", "From time", "To date", "To time", "a"],
        ["2024-03-25", "23:00", "2024-03-26", "00:00", "1"],
    ]
    assert read("\n".join(",".join(row[::direction]) for row in rows)).stamps == ["2024-03-25T23:00:00"]


def test_midnight_and_noon(read):
    table = read(timed("1/13/24 12:00 AM", "1/13/24 12:00 PM", "1/13/24 24:00", "1/15/24"))
    assert steps(table) == [43200, 43200, 86400]


def test_times_with_no_date(read):
    assert steps(read(timed("23:59:00", "00:01:00", "00:02:00"))) == [120, 60]
    assert steps(read(timed(0, 500, 1500, header="Time (ms)"))) == [0.5, 1]
    assert steps(read(timed(0, 2), time_format="h")) == [7200]
    assert read(timed(20.5, 21, header="T")).columns == ["T", "a"]


def test_ambiguous_dates_need_the_flag(read):
    text = timed("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r"line 2: .*2024-02-01 or 2024-01-02.*--date-order dmy"):
        read(text)
    assert read(text, date_order="dmy").stamps[1] == "2024-03-01T00:00:00"
    assert read(text, date_order="mdy").stamps[1] == "2024-01-03T00:00:00"
    with pytest.raises(InputError, match="--date-order"):
        read(timed("01/02/2024 08:10", "01/03/2024 09:20", "01/04/2024 07:45"))


def test_what_settles_a_date_order(read):
    late = read(timed(*["01/02/2024"] * 2000, "13/02/2024"))
    hinted = read(timed("01/02/2024", header="Date (dd/mm/yyyy)"))
    hourly = read(timed(*(f"0{day}/02/24 {hour}:00" for day in (1, 2) for hour in range(24))))
    dotted = read(timed("01.02.2024"))
    assert {table.stamps[0] for table in (late, hinted, hourly, dotted)} == {"2024-02-01T00:00:00"}
    assert "--date-order" in hourly.notes
    assert "--date-order" in dotted.notes


def test_dates_that_contradict_each_other(read):
    with pytest.raises(InputError, match=r"line 3: .*cannot be read day first"):
        read(timed("13/01/2024", "01/14/2024"))


def test_an_unknown_spelling_needs_the_flag(read):
    text = timed("2024~085~14", "2024~085~15")
    with pytest.raises(InputError, match=r"line 2: .*--time-format"):
        read(text)
    assert read(text, time_format="%Y~%j~%H").stamps[0] == "2024-03-25T14:00:00"
    assert read(text, time_column=("none",)).stamps == ["1", "2"]


def test_choosing_among_time_columns(read):
    text = "made,start,end,a\n2020-01-01,2024-01-01,2024-01-02,1\n2020-01-01,2024-01-02,2024-01-03,2\n"
    assert read(text).stamps[0].startswith("2024-01-01")
    assert read(text, time_column=("end",)).stamps[0].startswith("2024-01-02")


def test_zone_in_the_header_or_the_flag(read):
    assert read(timed("2024-01-01 00:00", header="Time GMT-04:00")).stamps == ["2024-01-01T00:00:00-04:00"]
    assert read(timed("1970-01-01 02:00"), time_zone="+02:00").times == [0]


def test_a_default_zone_yields_to_the_cell_the_header_and_the_flag(read):
    def time(cell, header="time", **options):
        return read(timed(cell, header=header), default_zone="Europe/Brussels", **options).times[0]

    assert time("1970-01-01 01:00") == time("1970-01-01 00:00Z") == 0
    assert time("1970-01-01 00:00", "time UTC") == time("1970-01-01 02:00", time_zone="+02:00") == 0


def test_newest_first_and_shuffled(read):
    hours = [str(datetime(2024, 10, 27) + timedelta(minutes=15 * n)) for n in range(30)]
    backward = read(timed(*reversed(hours)))
    assert backward.column("a") == list(range(29, -1, -1))
    assert "bottom up" in backward.notes
    swapped = [*hours[:8], hours[9], hours[8], *hours[10:]]
    for mixed in (swapped, random.Random(1).sample(hours, 30)):
        table = read(timed(*mixed))
        assert table.column("a") == [mixed.index(hour) for hour in hours]
        assert "sorted" in table.notes


@pytest.mark.parametrize("minutes", [1, 15, 30, 60])
@pytest.mark.parametrize("newest_first", [False, True])
def test_the_hour_that_repeats(read, minutes, newest_first):
    cells = [f"2024-10-27 0{hour}:{minute:02}" for hour in (1, 2, 2, 3) for minute in range(0, 60, minutes)]
    direction = -1 if newest_first else 1
    text = timed(*cells[::direction])
    table = read(text)
    assert table.column("a") == list(range(len(cells)))[::direction]
    assert min(steps(table)) == 0
    assert set(steps(read(text, time_zone="Europe/Rome"))) == {60 * minutes}


def test_a_date_written_only_where_it_changes(read):
    table = read(
        timed("2024-03-25;22:00", ";23:00", "2024-03-26;00:00", ";01:00", ";02:00", header="Date;Time")
    )
    assert steps(table) == [3600] * 4
    assert "the date above it" in table.notes


def test_times_of_their_own_for_each_column_are_refused(read):
    text = "t1,a,t2,b\n2024-01-01 00:00,1,2024-01-01 00:07,2\n"
    with pytest.raises(InputError, match="times of its own"):
        read(text)
    table = read(text, time_column=("t1",))
    assert table.values == [{"a": 1, "b": 2}]
    assert "not used: t2" in table.notes


def test_time_across_the_columns_is_refused(read):
    text = "Date,00:00,08:00,16:00\n2024-01-01,1,2,3\n"
    with pytest.raises(InputError, match="line 1: time runs across"):
        read(text)
    assert read(text, layout="wide").columns == ["00:00", "08:00", "16:00"]


def test_an_interval_on_the_twelve_hour_clock(read):
    assert read("time,a\n3/14/2024 1:00:00 PM - 2:00:00 PM,1\n").stamps == ["2024-03-14T13:00:00"]


def test_unix_times_that_a_spreadsheet_rounded(read):
    with pytest.raises(InputError, match=r"line 2: .*rounded.*--time-column none"):
        read("Time,a\n1.71037E+12,1\n1.71037E+12,2\n1.71038E+12,3\n")


@pytest.mark.parametrize(
    ("cell", "stamp"),
    [
        ("Thu Mar 14 10:00:00 PDT 2024", "2024-03-14T10:00:00-07:00"),
        ("Tue Mar 12 2024 10:00:00 GMT+0530 (India Standard Time)", "2024-03-12T10:00:00+05:30"),
        ("2024 14 OCT 10:00", "2024-10-14T10:00:00"),
        ("14.03.2024T10:00", "2024-03-14T10:00:00"),
    ],
)
def test_only_a_lone_t_parts_date_and_time(read, cell, stamp):
    assert read(f"time,a\n{cell},1\n").stamps == [stamp]


def test_the_time_of_a_revision_is_not_the_time_of_the_reading(read):
    rows = [f"03/{day}/2024,03/{day + 1}/2024 07:41:00,0{h}:00,0{h}:15,1" for day in (14, 15) for h in (1, 2)]
    table = read("\n".join(["USAGE_DATE,REVISION_DATE,START_TIME,END_TIME,KWH", *rows]))
    assert table.stamps[:2] == ["2024-03-14T01:00:00", "2024-03-14T02:00:00"]


def test_a_date_with_an_hour_and_a_minute(read):
    table = read("Date,Hour,Minute,kW\n2024-03-13,7,0,1\n2024-03-13,7,5,2")
    assert (table.columns, table.stamps) == (["kW"], ["2024-03-13T07:00:00", "2024-03-13T07:05:00"])
