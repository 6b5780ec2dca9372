"""One corpus of numbers, read as a table and as a live stream."""

import random

import pytest

from broker.common.errors import InputError
from sitecheck.sources.stream import Stream
from tests.sitecheck.sources.bench import Bench

SPELLINGS = [
    *("-1234.5", "-1234,5", "-  1234.5", "-1,234.5", "-1.234,5", "-1 234,5", "-1\u202f234,5", "-1'234.5"),
    *("\u22121234.5", "(1,234.5)", "1234.5-", "-1.2345e3", "-1,2345E+03", '="-1234.5"', " -1234.5 "),
    *("-1234.5 kW", "-1.234,5 kW"),
]
LAST_CELL = [  # a column's cells, and what the last of them is
    *(([cell], -1234.5) for cell in SPELLINGS),
    (["950,5", "1.250"], 1250),
    (["950.5", "1,250"], 1250),
    (["950,5", "1,250"], 1.25),
    (["950.5", "1.250"], 1.25),
    (["950,5 kW", "1.250 kW"], 1250),
    (["950.5 kW", "1,250 kW"], 1250),
    (["0,125", "7", "-1.250"], -1250),
    (["1.000.000,5", "1.250"], 1250),
    (["1 250"], 1250),
    (["1e3"], 1000),
    (["950,5", "1.25"], None),
    (["950.5", "1,25"], None),
    *((["1.5", cell], None) for cell in ("1_000", "10²", "<0.5", "1,2,3", "NaN", "#DIV/0!")),
]


def lines(cells, separator):
    quoted = [f'"{cell}"' if separator in cell else cell for cell in cells]
    return "\n".join([f"time{separator}a", *(f"{at}{separator}{cell}" for at, cell in enumerate(quoted))])


def streamed(text, decimal=None):
    site = Bench(a={"unit": "kW"})
    site.stream = Stream("stdin", "csv", site.bad, decimal)
    site.pipe(text)
    return site.values["a"]


@pytest.mark.parametrize("separator", ";\t,")
def test_a_table_and_a_stream_read_the_same_number(read, separator):
    for cells, number in LAST_CELL:
        text = lines(cells, separator)
        assert read(text, separator=separator).column("a")[-1] == (number or "?"), cells
        assert streamed(text) == number, cells


@pytest.mark.parametrize("cells", [["1,250"], ["950", "1,250"], ["950", "1.250"], ["1.250"]])
def test_a_stream_is_unknown_until_its_mark_is_shown_or_given(cells, caplog):
    text = lines(cells, ";")
    assert streamed(text) is None
    assert "--decimal" in caplog.text
    assert {streamed(text, "point"), streamed(text, "comma")} == {1.25, 1250}


@pytest.mark.parametrize("separator", "\t,")
def test_three_decimals_throughout_are_decimals(read, separator):
    text = lines(["14.936", "15.102"], separator)
    assert streamed(text) == read(text).column("a")[-1] == 15.102


def test_another_column_shows_the_mark(read):
    text = "time;a;b\n0;1.250;0,5"
    assert streamed(text) == read(text).column("a")[0] == 1250


def test_an_address_shows_no_mark(read):
    text = "time,host,a\n0,192.168.100.101,1.250"
    assert streamed(text) == read(text).column("a")[0] == 1.25


def test_a_stream_never_reads_another_number_than_the_table_that_ends_there(read):
    rng, pool = random.Random(1), ["7", "950", "950,5", "950.5", "1.250", "1,250", "1.250,5", "0", "n/a"]
    for _ in range(300):
        separator = rng.choice(";\t,")
        cells = rng.choices([cell for cell in pool if cell != "950,5" and cell != "1.250,5"], k=3)
        if rng.random() < 0.5:
            cells = rng.choices([cell for cell in pool if cell != "950.5"], k=3)
        text = lines(["0", *cells], separator)
        live = streamed(text)
        try:
            last = read(text, separator=separator).column("a")[-1]
        except InputError:  # some number reads both ways
            assert live is None or cells[-1].isdecimal() or (separator, cells[-1]) == (",", "1.250"), text
        else:
            assert live in (last, None), text
