"""A table of past readings as arrays, for fitting and replay."""

from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated
from planner.history.formats.detect import TooManyRows, count_records, open_grids
from planner.history.formats.grid import MAX_CELLS, MAX_RECORDS, Aliases, Grid
from planner.history.merge import Catalog, make_catalog
from planner.history.paths import DataPaths, describe_paths, find_files, list_files
from planner.history.tables import ColumnPiece, LoadedTable, load_files, load_grids, read_with_words
from sitecheck.core.documents import quote
from sitecheck.core.durations import format_duration
from sitecheck.sources.units import canonical_unit
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import loose_name, match_columns, with_a_column
from sitecheck.table.options import DETECT, TableOptions
from sitecheck.table.values import Words

MAX_ROWS = MAX_RECORDS


@dataclass(frozen=True)
class History:
    """Rows by sensors. `times` are seconds and never fall.

    `values` is NaN where a cell is blank or unreadable. `given` is False where it is blank: that is no
    update, while an unreadable cell makes the sensor unknown.
    """

    sensors: list[str]
    times: NDArray[np.float64]
    stamps: list[str]
    values: NDArray[np.float64]
    given: NDArray[np.bool_]
    notes: list[str]
    units: Mapping[str, str] = field(default_factory=dict)  # of the sensors whose column names one

    def unit_warnings(self, declared: Mapping[str, str]) -> list[str]:
        """A warning if the file's units are not those `declared` for the sensors."""
        unlike = [
            f"{name} ({escape_control(unit)}, not {escape_control(declared[name])})"
            for name, unit in self.units.items()
            if declared.get(name) and canonical_unit(declared[name]) != canonical_unit(unit)
        ]
        hint = "Nothing is converted: make the file, the sensors and the limits agree."
        warning = f"the file's unit differs from the spec's for {join_truncated(unlike, 3)}. {hint}"
        return [warning] if unlike else []

    def rows(self, which: slice) -> "History":
        """A range of rows."""
        cut = self.times[which], self.stamps[which], self.values[which], self.given[which]
        return History(self.sensors, *cut, self.notes, self.units)

    def columns(self, sensors: list[str]) -> "History":
        """Some of the sensors, in this order."""
        if sensors == self.sensors:
            return self
        place = {name: column for column, name in enumerate(self.sensors)}
        chosen = [place[name] for name in sensors]
        return replace(self, sensors=sensors, values=self.values[:, chosen], given=self.given[:, chosen])


def load_history(
    path: DataPaths,
    columns: Mapping[str, str],
    options: TableOptions = DETECT,
    *,
    words: Mapping[str, Words] | None = None,
    missing_ok: bool = False,
) -> History:
    """Read past readings. Raises InputError.

    `path` is a file or a folder, or a sequence of them. `columns` maps each wanted sensor to the name of its
    column. `options` overrides what is detected, in every file. `words` gives some sensors a number for
    each word, as their `values` do: `{"pump": {"OFF": 0, "ON": 150}}`. With `missing_ok`, sensors
    that have no column are left out, as long as one has.
    """
    words = words or {}

    def resolve(known: list[str], aliases: Aliases, diagnostics: Diagnostics) -> Mapping[str, str]:
        wanted = _resolve_aliases(columns, known, aliases, diagnostics)
        return (with_a_column(wanted, known) if missing_ok else None) or wanted

    max_rows = min(MAX_ROWS, MAX_CELLS // max(len(columns), 1))
    try:
        with open_data(path, options, max_rows) as (data, notes):
            if isinstance(data, Grid):
                history = _from_grid(
                    data, resolve(data.table.columns, data.aliases, data.diagnostics), words, max_rows
                )
            else:
                history = _from_tables(data, resolve, words, max_rows=max_rows, name=describe_paths(path))
    except TooManyRows:
        raise InputError(
            f"{describe_paths(path)}: more than the limit of {max_rows:,} rows for {len(columns):,} sensors. "
            "Use a shorter period, or export at a fixed interval."
        ) from None
    return replace(history, notes=notes + history.notes)


def check_size(path: DataPaths, options: TableOptions = DETECT) -> None:
    """Refuse at once a single file that has too many rows to be any history."""
    files = list_files(path)
    if len(files) == 1 and count_records(files[0], options) > MAX_ROWS:
        try:
            with ExitStack() as stack:
                open_grids(files[0], options, stack, MAX_ROWS)
        except TooManyRows:
            problem = f"more than the limit of {MAX_ROWS:,} rows. Use a shorter period."
            raise InputError(f"{describe_paths(files)}: {problem}") from None


@contextmanager
def open_data(
    path: DataPaths, options: TableOptions, max_rows: int | None = None
) -> Iterator[tuple[Grid | list[LoadedTable], list[str]]]:
    """The data, and notes on files that were skipped. One table is left open to stream; several are read."""
    files, notes = find_files(path)
    if len(files) > 1:
        yield load_files(files, options, notes), notes
        return
    with ExitStack() as stack:
        grids = open_grids(files[0], options, stack, max_rows)
        yield grids[0] if len(grids) == 1 else list(load_grids(files[0], grids, options)), notes


def _from_grid(grid: Grid, columns: Mapping[str, str], words: Mapping[str, Words], max_rows: int) -> History:
    """The history in one table."""
    table = grid.table
    width = len(columns)
    times, readings, given = array("d"), array("d"), bytearray()
    stamps: list[str] = []
    full = b"\1" * width
    units = table.units_of(columns)
    for time, stamp, found, places in table.packed_rows(columns, words):
        if len(stamps) == max_rows:
            raise TooManyRows
        times.append(time)
        stamps.append(stamp)
        readings.fromlist(found if isinstance(found, list) else list(found))
        if places is None:
            given += full
        else:
            row = bytearray(width)
            for place in places:
                row[place] = 1
            given += row
    mask = np.frombuffer(given, dtype=np.bool_).reshape(len(stamps), width)
    if len(readings) == mask.size:
        values = np.frombuffer(readings).reshape(mask.shape)
    else:
        values = np.full(mask.shape, np.nan)
        values[mask] = np.frombuffer(readings)
    return History(list(columns), np.frombuffer(times), stamps, values, mask, table.notes, units)


def _from_tables(
    tables: list[LoadedTable],
    resolve: Callable[[list[str], Aliases, Diagnostics], Mapping[str, str]],
    words: Mapping[str, Words],
    *,
    max_rows: int,
    name: str,
) -> History:
    """The history in several tables. `resolve` says which column each sensor wants, among those known."""

    def match(catalog: Catalog) -> dict[str, list[ColumnPiece]]:
        diagnostics, known = Diagnostics(name), list(catalog.sensors)
        wanted = resolve(known, catalog.aliases, diagnostics)
        places = match_columns(wanted, known, diagnostics)
        catalog.notes += diagnostics.notes
        return {sensor: catalog.sensors[known[at]] for sensor, at in zip(wanted, places, strict=True)}

    try:
        pieces = match(catalog := make_catalog(tables))
    except InputError as error:
        try:  # the spec may name its sensors after files that looked like one series
            pieces = match(catalog := make_catalog(tables, by_file=True))
        except InputError:
            raise error from None
    columns, used = list(pieces), {piece.table.name for own in pieces.values() for piece in own}
    if unused := dict.fromkeys(table.name for table in tables if table.name not in used):
        catalog.notes.append(f"Not used, since no sensor has a column there: {join_truncated(unused, 3)}.")
    translated = [quote(piece.column) for sensor in columns if words.get(sensor) for piece in pieces[sensor]]
    # The first reading, without the words, took those cells for unknown.
    stale = {f"{column} is unknown in" for column in translated}
    catalog.notes[:] = [note for note in catalog.notes if not any(text in note for text in stale)]
    merged = Catalog(_with_words(pieces, words), catalog.notes).merge(columns)
    if len(merged.times) > max_rows:  # sites that date their own readings never share a time
        merged, step = merged.on_common_steps()
        catalog.notes.append(
            f"The files have too many different times, so each sensor's last reading in every {format_duration(step)} "
            "was used. A shorter peak is not seen: to keep every reading, use a shorter period."
        )
    if len(merged.times) > max_rows:
        raise TooManyRows
    values = np.full((len(merged.times), len(columns)), np.nan)
    given = np.zeros(values.shape, bool)
    for at, column in enumerate(columns):
        rows, readings = merged.columns[column]
        values[rows, at], given[rows, at] = readings, True
    return History(columns, merged.times, merged.stamps, values, given, catalog.notes, merged.units)


def _with_words(
    sensors: dict[str, list[ColumnPiece]], words: Mapping[str, Words]
) -> dict[str, list[ColumnPiece]]:
    """Read the tables of sensors with words again. Only after matching is it known whose column is whose."""
    again: dict[tuple[int, frozenset[tuple[str, float]]], LoadedTable] = {}

    def translated(piece: ColumnPiece, own: Words) -> ColumnPiece:
        if (key := (id(piece.table), frozenset(own.items()))) not in again:
            again[key] = read_with_words(piece.table, own)
        return piece._replace(table=again[key])

    return {
        sensor: [translated(piece, words[sensor]) for piece in pieces] if words.get(sensor) else pieces
        for sensor, pieces in sensors.items()
    }


def _resolve_aliases(
    wanted: Mapping[str, str],
    columns: list[str],
    aliases: Aliases,
    diagnostics: Diagnostics,
) -> Mapping[str, str]:
    """`wanted`, with each short name of an Influx series replaced by its column."""
    meanings: dict[str, dict[str, None]] = {}
    for column, names in aliases.items():
        for name in names:
            meanings.setdefault(loose_name(name), {})[column] = None
    resolved, exact = dict(wanted), set(columns)
    for sensor, column in wanted.items():
        if (
            meanings
            and column not in exact
            and (found := list(meanings.get(loose_name(column or sensor), ())))
        ):
            if len(found) > 1:
                both = " or ".join(map(quote, found[:3]))
                raise diagnostics.fault(
                    f"sensor {quote(sensor)} could be {both}. Set its `column` in the spec."
                )
            resolved[sensor] = found[0]
    return resolved
