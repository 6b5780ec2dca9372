"""Reads the tables of several files into memory, with what each says of the meter that it is from."""

import os
import re
from array import array
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.text import escape_control
from planner.history.formats.detect import count_records, open_grids
from planner.history.formats.grid import MAX_RECORDS, Aliases, Grid
from sitecheck.table.dates import MONTH_OF
from sitecheck.table.diagnostics import AmbiguousDateError, NoReadingsError
from sitecheck.table.names import (
    SERIAL_NAME,
    STATE_WORD,
    STATUS_NAME,
    TIME_NAME,
    folded,
    names_an_id,
    tidy_name,
)
from sitecheck.table.options import TableOptions
from sitecheck.table.order import MAX_HELD_READINGS
from sitecheck.table.values import Words

_EXTENSIONS = {".gz", ".bz2", ".xz", ".zip"}
_SETTING = re.compile(r"[#\s]*([^:=]{1,40}?)\s*[:=][\s:=]*([^:]{1,60})(:.*)?")
_PERIOD_NAME = re.compile(r"\w*(day|week|month|quarter|year|season|period|version|firmware|file|export)\w*")


class ColumnData(NamedTuple):
    """One column's cells that are not blank: their rows, ascending, and their values (NaN if unreadable)."""

    rows: NDArray[np.intp]
    values: NDArray[np.float64]


class Identity(NamedTuple):
    """A table's `headings`, its `constants` (columns that hold one label), and the `title` above it."""

    headings: tuple[str, ...]
    constants: Mapping[str, str]
    title: str


@dataclass(frozen=True)
class LoadedTable:
    """One table, read whole. `name` is for messages, and `location` is its folders, file stem and sheet."""

    name: str
    location: tuple[str, ...]
    times: NDArray[np.float64]
    stamps: list[str]
    columns: dict[str, ColumnData]
    units: Mapping[str, str]
    aliases: Aliases
    format: Mapping[str, str]
    notes: list[str]
    has_zone: bool
    date_order: str | None
    name_columns: list[str]
    value_columns: list[str]
    identity: Identity
    file: Path
    options: TableOptions  # that the file was opened with


class ColumnPiece(NamedTuple):
    """One column of one table. A sensor has a piece in each of its files."""

    table: LoadedTable
    column: str
    quantity: str = ""  # the heading of a long table's readings, where that tells sensors apart

    @property
    def data(self) -> ColumnData:
        return self.table.columns[self.column]

    @property
    def times(self) -> NDArray[np.float64]:
        return self.table.times[self.data.rows]


def load_files(files: list[Path], options: TableOptions, notes: list[str]) -> list[LoadedTable]:
    """The tables of all the files, in order. Files with no rows are skipped, and added to `notes`."""
    total = 0
    counts = {}
    for file in files:
        counts[file] = count_records(file, options)
        if (total := total + counts[file]) > MAX_RECORDS:
            raise InputError(
                f"{escape_control(str(file))}: with this file, the files hold more than the limit of "
                f"{MAX_RECORDS:,} lines in all. Use a shorter period, or one file with a column for each sensor."
            )
    tables: dict[Path, list[LoadedTable]] = {}
    undecided: dict[Path, InputError] = {}
    readings = 0
    for file in files:
        try:
            tables[file] = _read_file(file, options)
        except AmbiguousDateError as error:
            undecided[file] = error
            continue
        except NoReadingsError:
            if counts[file] > 1:
                raise
            notes.append(escape_control(f"Skipped {file}, which has no rows."))
            continue
        readings += sum(len(cells.rows) for table in tables[file] for cells in table.columns.values())
        _check_readings(readings, str(file))
    # A file of one day cannot show whether 01/02 is day first, but the others of the set may.
    orders = {table.date_order for found in tables.values() for table in found if table.date_order}
    for file, fault in undecided.items():
        if len(orders) != 1:
            raise fault
        tables[file] = _read_file(file, replace(options, date_order=min(orders)))
    if options.layout is None and not options.name_column:
        for file, names in _missed_name_columns(tables).items():
            order = min(orders) if file in undecided else options.date_order
            tables[file] = _read_file(file, replace(options, date_order=order, name_column=names))
    if not tables:
        raise InputError(f"{escape_control(str(files[0]))}: none of the files has rows. Export them again.")
    return [table for file in files for table in tables.get(file, [])]


def _missed_name_columns(tables: Mapping[Path, list[LoadedTable]]) -> dict[Path, tuple[str, ...]]:
    """The files to read again, each with the columns that name its sensors.

    A column that is constant within one file does not look like a name there. Other files with the same
    headings show that it is one: they use it as a name, or hold another constant in it.
    """
    alike: dict[tuple[str, ...], dict[Path, LoadedTable]] = {}
    for file, (table, *others) in tables.items():
        if not others:
            alike.setdefault(table.identity.headings, {})[file] = table
    missed: dict[Path, tuple[str, ...]] = {}
    for headings, files in alike.items():
        names = {name for table in files.values() for name in table.name_columns}
        labels: dict[str, list[str | None]] = {}
        for name in {name: None for table in files.values() for name in table.identity.constants}:
            labels[name] = [table.identity.constants.get(name) for table in files.values()]
        differing = [name for name, found in labels.items() if all(found) and len(set(found)) > 1]
        if names.isdisjoint(differing):
            names.update(sorted(differing, key=lambda name: -len(set(labels[name])))[:1])
        ordered = tuple(name for name in headings if name in names)
        missed |= {file: ordered for file, table in files.items() if set(ordered) - set(table.name_columns)}
    return missed


def read_with_words(table: LoadedTable, words: Words) -> LoadedTable:
    """The same table, read again with each of the `words` as its number."""
    if os.path.exists(table.file) and not table.file.is_file():
        raise InputError(f"{table.name}: this is a pipe, and must be read twice. Save it as a file first.")
    again = _read_file(table.file, table.options, words)
    for found in again:
        if (found.name, list(found.columns)) == (table.name, list(table.columns)):
            return found
    raise InputError(f"{table.name}: it changed while it was being read. Use a copy.")


def _read_file(file: Path, options: TableOptions, words: Words | None = None) -> list[LoadedTable]:
    with ExitStack() as stack:
        return list(load_grids(file, open_grids(file, options, stack), options, words))


def load_grids(
    file: Path, grids: list[Grid], options: TableOptions, words: Words | None = None
) -> Iterator[LoadedTable]:
    """Read the tables of one file, which were opened with `options`. `words` apply to every column."""
    path = Path(os.path.abspath(file))
    stem = Path(path.stem).stem if path.suffix.lower() in _EXTENSIONS else path.stem
    for grid in grids:
        table = grid.table
        if not table.has_time:
            raise grid.diagnostics.fault(
                "there is no time column, so its rows cannot be matched with the other tables'. "
                "Give --time-column, or leave this file out."
            )
        times, values, places, lengths = array("d"), array("d"), array("i"), array("i")
        stamps, everywhere = [], array("i", range(len(table.columns)))
        for row in table.packed_rows(None, dict.fromkeys(table.columns, words or {})):
            times.append(row.time)
            stamps.append(row.stamp)
            values.extend(row.values)
            places.extend(everywhere if row.places is None else row.places)
            lengths.append(len(row.values))
            _check_readings(len(values), grid.diagnostics.name)
        order = np.argsort(places, kind="stable")
        ends = np.cumsum(np.bincount(places, minlength=len(everywhere)))[:-1]
        rows = np.split(np.repeat(np.arange(len(stamps)), lengths)[order], ends)
        cells = map(ColumnData, rows, np.split(np.array(values)[order], ends))
        yield LoadedTable(
            name=grid.diagnostics.name,
            location=(*path.parent.parts, stem, grid.sheet),
            times=np.array(times),
            stamps=stamps,
            columns=dict(zip(table.columns, cells, strict=True)),
            units=table.units,
            aliases=grid.aliases,
            format=table.format,
            notes=table.notes,
            has_zone=table.has_zone,
            date_order=table.date_order,
            name_columns=table.name_columns,
            value_columns=table.value_columns,
            identity=_identify(grid),
            file=file,
            options=options,
        )


def _check_readings(count: int, name: str) -> None:
    if count > MAX_HELD_READINGS:
        raise InputError(
            f"{escape_control(name)}: tables that are merged are limited to {MAX_HELD_READINGS:,} readings in all. "
            "Use a shorter period, or one file with a column for each sensor."
        )


def _identify(grid: Grid) -> Identity:
    """Look at the top of a table, as it was written."""
    grid = grid.original or grid
    shape, constants = grid.shape, {}
    for at, name in enumerate(shape.header.names):
        cells, word = shape.column(at), shape.words[at]
        if len(set(cells)) != 1 or len(cells) < len(shape.sample) or not _could_identify(word, cells[0]):
            continue
        long = (
            len(cells) > 1 and cells[0].isalnum() and len(cells[0]) >= 8
        )  # an idle counter is seldom as long
        numbered = shape.kinds[at] == "number" and (names_an_id(word) or long or shape.is_identifier(at))
        if numbered or (shape.kinds[at] == "text" and not STATE_WORD.fullmatch(cells[0])):
            constants[name] = tidy_name(cells[0])
    return Identity(tuple(shape.header.names), constants, _title(grid))


def _could_identify(heading: str, label: str) -> bool:
    other = any(pattern.fullmatch(heading) for pattern in (STATUS_NAME, _PERIOD_NAME, TIME_NAME))
    return not other and folded(label) not in MONTH_OF


def _title(grid: Grid) -> str:
    """The first setting above the header that names a device, such as `Serial number: 4711`."""
    header_line = grid.shape.header.line or 0
    for _, cells in takewhile(lambda line: line[0] < header_line, grid.cells.split()):
        found = _SETTING.fullmatch(":".join(filter(None, cells))[:200])
        if found and (names_an_id(word := folded(found[1])) or SERIAL_NAME.fullmatch(word)):
            return tidy_name(found[2])
    return ""
