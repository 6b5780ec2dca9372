"""Opens a data file of any format, which is told from its content and not from its name."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from planner.history.formats.across import find_time_slots, unpivot
from planner.history.formats.grid import COMMENTS, MAX_RECORDS, Grid
from planner.history.formats.line_protocol import is_line_protocol, read_line_protocol
from planner.history.formats.nem12 import nem_separator, read_nem12
from planner.history.formats.parquet import count_parquet_rows, read_parquet
from planner.history.formats.periods import find_period_columns, join_periods
from planner.history.formats.records import is_json, read_json
from planner.history.formats.splitting import split_by_clock, split_sections
from planner.history.formats.workbook import is_workbook, read_workbook
from planner.history.paths import is_collected
from sitecheck.table.cells import TextCells
from sitecheck.table.diagnostics import Diagnostics, SecondTableError
from sitecheck.table.names import is_serial, names_an_id
from sitecheck.table.options import TableOptions
from sitecheck.table.order import MAX_HELD_READINGS
from sitecheck.table.shape import SAMPLE_LINES, find_shape
from sitecheck.table.source import Source
from sitecheck.table.timecolumns import find_time_columns
from sitecheck.table.timegroups import time_groups

_HEAD_LINES = 40  # that tell the format; more than any title has
_UNSUPPORTED_TEXT = {  # each pattern is matched at the start of the file's first lines
    "an EDIFACT message": r"UNA.{6}\s*UNB|UNB\+",
    "an SQL dump": r"(?im)(.*\n)*?(INSERT INTO|CREATE TABLE) ",
    "CMEP meter data": r"MEPMD0\d,",
    "Prometheus text": r'([\w:]+ \S.*\n)*[\w:]+\{\w+=".*\} \S',
}
_COLLECTED = TableOptions(separator=",", decimal=".", header_row=1, time_column=("1",), layout="wide")
_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"


class TooManyRows(Exception):
    """A table has more rows than its caller can take."""


def open_grids(
    path: Path, options: TableOptions, stack: ExitStack, max_rows: int | None = None
) -> list[Grid]:
    """The tables in a file, each with time running down its rows. `stack` closes them. Raises InputError.

    Raises TooManyRows, before any reading is parsed, if a table surely has more than `max_rows`.
    """

    def prepared(grids: list[Grid]) -> list[Grid]:
        grids = [reshaped for grid in grids for reshaped in _reshape(grid, stack)]
        if max_rows and any(_has_more_rows(grid, max_rows) for grid in grids):
            raise TooManyRows
        for grid in grids:
            _ = grid.table  # its pass over the rows is what finds a second header far down
        return grids

    if is_collected(path):
        options = replace(_COLLECTED, missing=options.missing)
    diagnostics = Diagnostics(str(path))
    cells = _read(path, options, diagnostics, stack)
    if not isinstance(cells, TextCells):
        return prepared(cells)
    notes = len(diagnostics.notes)
    try:
        shape = find_shape(cells, options.header_row, diagnostics)
        return prepared([Grid(cells, shape, options, diagnostics)])
    except SecondTableError:
        del diagnostics.notes[notes:]
        if options.header_row is None and (sections := split_sections(cells, options, diagnostics, stack)):
            return prepared(sections)
        raise


def count_records(path: Path, options: TableOptions) -> int:
    """A file's lines or rows, counted without parsing them. A pipe or a workbook counts as none."""
    diagnostics, magic = Diagnostics(str(path)), _magic(path)
    if magic == _PARQUET:
        return count_parquet_rows(path, diagnostics)
    if (os.path.exists(path) and not magic) or (magic == _ZIP and is_workbook(path, diagnostics)):
        return 0
    with ExitStack() as stack:
        return Source(path, options.encoding, diagnostics, stack).line_count


def _magic(path: Path) -> bytes:
    """The first bytes of a regular file. A pipe must not be read here, and `Source` reports other faults."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(4)
    except OSError:
        return b""


def _read(
    path: Path, options: TableOptions, diagnostics: Diagnostics, stack: ExitStack
) -> list[Grid] | TextCells:
    """The grids that a format converts to, or the cells of delimited text."""
    magic = _magic(path)
    if magic == _PARQUET:
        return [read_parquet(path, options, diagnostics, stack)]
    if magic == _ZIP and is_workbook(path, diagnostics):
        return read_workbook(path, options, diagnostics, stack)
    source = Source(path, options.encoding, diagnostics, stack)
    lines = (line.strip() for line in islice(source.lines(), SAMPLE_LINES))
    head = list(islice((line for line in lines if line and not line.startswith(COMMENTS)), _HEAD_LINES))
    if head and options.separator is None and (is_json(head) or is_line_protocol(head)):
        if source.line_count > MAX_RECORDS:
            raise diagnostics.fault(f"more than the limit of {MAX_RECORDS:,} records. Use a shorter period.")
        if is_json(head):
            return [read_json(source, head, options, diagnostics, stack)]
        return [read_line_protocol(source, options, diagnostics, stack)]
    if separator := nem_separator(head):
        records = TextCells(source, options.separator or separator, diagnostics)
        return [read_nem12(records, options, diagnostics, stack)]
    for kind, pattern in _UNSUPPORTED_TEXT.items():
        if options.separator is None and re.match(pattern, "\n".join(line[:200] for line in head)):
            raise diagnostics.fault(f"this is {kind}, which is not supported. Export it as CSV.")
    return TextCells(source, options.separator, diagnostics)


def _reshape(grid: Grid, stack: ExitStack) -> list[Grid]:
    if grid.options.layout is None and (slots := find_time_slots(grid.shape, grid.diagnostics)):
        return [replace(unpivot(grid, slots, stack), original=grid)]
    if not grid.options.time_column and (groups := time_groups(grid.shape)):
        return split_by_clock(grid, groups, stack)
    if columns := find_period_columns(grid):
        return [replace(join_periods(grid, columns, stack), original=grid)]
    return [grid]


def _has_more_rows(grid: Grid, limit: int) -> bool:
    """Whether a table surely gives more than `limit` rows. This is much quicker than reading it."""
    if grid.cells.line_count <= limit:
        return False
    if grid.cells.line_count > MAX_HELD_READINGS:
        return True
    allowed = limit + min(limit // 100, SAMPLE_LINES)  # footers and comments are not rows
    found = find_time_columns(grid.shape, grid.options, Diagnostics(grid.diagnostics.name))
    places, separator = found.places if found else (), grid.cells.separator
    if grid.cells.line_count > allowed and _is_plainly_wide(grid, places):
        return True
    reach = max(places, default=0) + 1

    def times() -> Iterator[int]:  # a long table has one row for each time, however many lines
        for number, line in grid.cells.lines(grid.shape.start - 1):
            cells = line.split(separator, reach) if isinstance(line, str) else line
            if len(cells) >= reach and any(cells):
                yield hash(
                    cells[reach - 1] if len(places) == 1 else tuple(cells[at] for at in places) or number
                )

    hashes, seen = times(), np.empty(0, np.int64)
    while len(more := np.fromiter(islice(hashes, allowed + 1), np.int64)):
        seen = np.sort(np.concatenate([seen, more]))
        seen = seen[np.append(True, seen[1:] != seen[:-1])]
        if len(seen) > allowed:
            return True
    return False


def _is_plainly_wide(grid: Grid, times: tuple[int, ...]) -> bool:
    """Whether the top of the table has a new time on every line, and nothing that could name a sensor."""
    shape = grid.shape
    if grid.options.name_column or grid.options.layout == "long":
        return False
    for at, word in enumerate(shape.words):
        named = shape.kinds[at] == "text" or names_an_id(word) or is_serial(shape.sample[0][at])
        if named and at not in times:
            return False
    lines = [number for number, _ in islice(grid.cells.split(shape.start - 1), len(shape.sample))]
    unbroken = lines[-1] - lines[0] < len(lines)  # blank lines are not rows
    return unbroken and len({tuple(row[at] for at in times) for row in shape.sample}) == len(shape.sample)
