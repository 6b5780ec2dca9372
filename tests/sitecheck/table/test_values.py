"""Cells to readings."""

import pytest

from broker.common.errors import InputError


def column(*cells, separator=";"):
    return f"time{separator}a\n" + "".join(
        f"{1_700_000_000 + at}{separator}{cell}\n" for at, cell in enumerate(cells)
    )


@pytest.mark.parametrize(
    "cell",
    [
        "unavailable",
        "NaN",
        "null",
        "inf",
        "-Infinity",
        "1e999",
        "#DIV/0!",
        "1_000",
        "10²",
        "<0.5",
        "1,2,3",
    ],
)
def test_what_is_no_number_is_unknown_and_noted(read, cell):
    table = read(column(1.5, 2.5, cell, "", " "))
    assert table.column("a") == [1.5, 2.5, "?", None, None]
    assert "1 cell with no number (at line 4" in table.notes


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_a_number_that_reads_both_ways_needs_the_flag(read, cell, point, comma):
    text = column(987, cell)
    with pytest.raises(InputError, match=r"line 3: .*--decimal point.*--decimal comma"):
        read(text)
    assert read(text, decimal="point").column("a") == [987, point]
    assert read(text, decimal="comma").column("a") == [987, comma]


def test_a_padded_value_with_a_code_is_not_taken_for_a_decimal(read):
    text = column('"+0020,1"', '"-0011,5"', separator=",")
    with pytest.raises(InputError, match=r"column 'a' may be a value and a quality code.*--decimal comma"):
        read(text)
    assert read(text, decimal="comma").column("a") == [20.1, -11.5]


def test_what_settles_the_decimal_mark(read):
    assert read(column(*["1,234"] * 2000, "0,5")).column("a")[0] == 1.234
    assert read(column(*[7] * 2000, "2,5")).column("a")[-1] == 2.5
    assert read(column(*[7] * 2000, '"2,5"', separator=",")).column("a")[-1] == 2.5
    assert read(column(987, "1.234", separator=",")).column("a") == [987, 1.234]
    assumed = read(column("14.936", "15.102"))
    assert assumed.column("a") == [14.936, 15.102]
    assert "--decimal comma" in assumed.notes


def test_columns_with_marks_of_their_own(read):
    table = read("time;a;b;c;d\n2024-01-01;1,5;2,5;52.1;1.234\n")
    assert table.values == [{"a": 1.5, "b": 2.5, "c": 52.1, "d": 1234}]
    assert "another decimal mark" in table.notes
    assert "'1.234' was read as thousands" in table.notes


@pytest.mark.parametrize(
    ("cells", "values", "units"),
    [
        (("900 W", "950 W", "1.2 kW"), [900, 950, "?"], {"a": "W"}),
        (("900", "950", "1.2 K"), [900, 950, "?"], {}),
        (("1.2 K", "1.5 K", "950"), [1.2, 1.5, "?"], {"a": "K"}),
    ],
)
def test_a_changed_unit_is_not_read_as_the_old_one(read, cells, values, units):
    table = read(column(*cells))
    assert (table.column("a"), table.units) == (values, units)
    assert "1 cell in another unit (at line 4" in table.notes


def test_missing_value_markers(read):
    text = column(1.5, "-9999.0", 6999, "M")
    assert read(text).column("a") == [1.5, -9999, 6999, "?"]
    assert "--missing=-9999" in read(text).notes
    assert read(text, missing=("-9999", "6999", "M")).column("a") == [1.5, "?", "?", "?"]
