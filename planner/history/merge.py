"""Joins tables into one set of sensors: a file for each meter, for each month, or both.

Columns with different names are different sensors. For columns with one name, `meters` decides.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated, pluralize
from planner.history.meters import grouped, meter_labels
from planner.history.tables import ColumnData, ColumnPiece, LoadedTable
from sitecheck.core.documents import quote
from sitecheck.sources.units import canonical_unit
from sitecheck.table.names import VALUE_NAME, folded, loose_name, unique

_MAX_NOTES = 12  # so that they fit on a screen


@dataclass(frozen=True)
class Merged:
    """Some sensors on one time axis. `times` never fall, and a column's `rows` index them."""

    times: NDArray[np.float64]
    stamps: list[str]
    columns: dict[str, ColumnData]
    units: dict[str, str]

    def on_common_steps(self) -> tuple["Merged", float]:
        """The same with a row for each of the sensors' usual steps, and that step in seconds.

        A sensor gets its last reading in each step, or NaN if any in it was unknown.
        """
        steps = [
            np.median(gaps)
            for rows, _ in self.columns.values()
            if len(gaps := np.diff(np.unique(self.times[rows])))
        ]
        step = float(np.median(steps)) if steps else 1.0
        slots = np.unique((self.times - self.times[0]) // step, return_inverse=True)[1]
        columns = {}
        for name, (rows, values) in self.columns.items():
            own = slots[rows]
            last = np.diff(own, append=-1) != 0
            unknown = np.isin(own[last], own[np.isnan(values)])
            columns[name] = ColumnData(own[last], np.where(unknown, np.nan, values[last]))
        kept = np.flatnonzero(np.diff(slots, append=-1))
        return Merged(
            self.times[kept], [self.stamps[row] for row in kept.tolist()], columns, self.units
        ), step


@dataclass
class Catalog:
    """The sensors in a set of tables, and the pieces that each is made of."""

    sensors: dict[str, list[ColumnPiece]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def aliases(self) -> dict[str, tuple[str, ...]]:
        """Other names by which a spec may call each sensor."""
        return {
            name: pieces[0].table.aliases.get(pieces[0].column, ()) for name, pieces in self.sensors.items()
        }

    def merge(self, names: Iterable[str]) -> Merged:
        """These sensors, with a row for each time in their tables. The later of two files wins a tie."""
        chosen = {name: self.sensors[name] for name in names}
        tables = list(
            {id(piece.table): piece.table for pieces in chosen.values() for piece in pieces}.values()
        )
        if 0 < sum(table.has_zone for table in tables) < len(tables):
            local = join_truncated(dict.fromkeys(table.name for table in tables if not table.has_zone), 3)
            self.notes.append(
                f"The times in {local} have no zone, unlike the rest, and were taken as UTC. Or give --time-zone."
            )
        # Rows that repeat a time within one table stay apart. Complex numbers sort by time, then by repeat.
        keys = [
            table.times + 1j * (np.arange(len(table.times)) - np.searchsorted(table.times, table.times))
            for table in tables
        ]
        axis, first, rows = np.unique(
            np.concatenate([np.empty(0), *keys]), return_index=True, return_inverse=True
        )
        rows_of = dict(zip(map(id, tables), np.split(rows, np.cumsum([*map(len, keys)])), strict=False))
        stamps = [stamp for table in tables for stamp in table.stamps]
        columns, corrected = {}, []
        for name, pieces in chosen.items():
            at = np.concatenate([rows_of[id(piece.table)][piece.data.rows] for piece in pieces])[::-1]
            values = np.concatenate([piece.data.values for piece in pieces])[::-1]
            kept, latest, back = np.unique(at, return_index=True, return_inverse=True)
            columns[name] = ColumnData(kept, values[latest])
            if not np.array_equal(values[latest][back], values, equal_nan=True):
                corrected.append(name)
        if corrected:
            self.notes.append(
                f"Two files differ at one time, and the later file's reading was kept: {join_truncated(corrected)}."
            )
        units = {name: unit for name, pieces in chosen.items() if (unit := _unit(name, pieces))}
        return Merged(axis.real.copy(), [stamps[at] for at in first.tolist()], columns, units)


def make_catalog(tables: list[LoadedTable], by_file: bool = False) -> Catalog:
    """Decide which columns are one sensor. `by_file` takes files with different labels for different meters."""
    catalog = Catalog(notes=_gather_notes(tables))
    namesakes: dict[str, list[ColumnPiece]] = {}
    for table in tables:
        counts = Counter(map(loose_name, table.columns))
        for column in table.columns:
            key = loose_name(column) if counts[loose_name(column)] == 1 else f"={column}"
            namesakes.setdefault(key, []).append(ColumnPiece(table, column))
    by_name = [found for pieces in namesakes.values() for found in _split_by_quantity(pieces)]
    # Columns that the same files share are decided together: two meters may well show the same voltage.
    headers: dict[tuple[int, ...], list[list[ColumnPiece]]] = {}
    for pieces in by_name:
        headers.setdefault(tuple(id(piece.table) for piece in pieces), []).append(pieces)
    sensors: list[tuple[str, list[ColumnPiece]]] = []
    for columns in headers.values():
        labels = meter_labels(columns, by_file, catalog.notes) if columns[0][1:] else [""]
        for pieces in columns:
            for label, group in grouped(pieces, labels).items():
                alone = label and _is_only_reading(group[0])
                sensors.append(
                    (label if alone else f"{label} {group[0].column} {group[0].quantity}".strip(), group)
                )
    names = unique([name for name, _ in sensors])
    catalog.sensors = {name: pieces for name, (_, pieces) in zip(names, sensors, strict=True)}
    return catalog


def _split_by_quantity(pieces: list[ColumnPiece]) -> list[list[ColumnPiece]]:
    """Keep a device's `kW` in one long table apart from its `volts` in another."""
    headings = [
        found[0] if len(found) == 1 and not VALUE_NAME.fullmatch(folded(found[0])) else ""
        for found in (piece.table.value_columns for piece in pieces)
    ]
    if len({*map(loose_name, headings)} - {""}) < 2:
        return [pieces]
    named = [piece._replace(quantity=heading) for piece, heading in zip(pieces, headings, strict=True)]
    return list(grouped(named, [*map(loose_name, headings)]).values())


def _is_only_reading(piece: ColumnPiece) -> bool:
    """Whether a column is the only one in its table with numbers, so that the file's name can stand for it."""
    others = (data for column, data in piece.table.columns.items() if column != piece.column)
    return not any(np.isfinite(data.values).any() for data in others)


def _unit(name: str, pieces: list[ColumnPiece]) -> str | None:
    units = {
        canonical_unit(unit): (unit, piece)
        for piece in pieces
        if (unit := piece.table.units.get(piece.column))
    }
    if len(units) > 1:
        (one, first), (other, second), *_ = units.values()
        raise InputError(
            escape_control(
                f"{second.table.name}: {quote(name)} is in {other} here, but in {one} in {first.table.name}. "
                "Nothing is converted: export the files in one unit."
            )
        )
    return next((unit for unit, _ in units.values()), None)


def _gather_notes(tables: list[LoadedTable]) -> list[str]:
    """The tables' notes, each with its file. A note that several files have is given once."""
    sources: dict[str, dict[str, None]] = {}
    for table in tables:
        for note in table.notes:
            sources.setdefault(note, {})[table.name] = None
    if len({table.name for table in tables}) == 1:
        return list(sources)
    # Of notes that differ only in their numbers and quotations, one is enough to start with.
    kinds: dict[str, str] = {}
    for note in sources:
        kinds.setdefault(re.sub(r"'[^']*'|[\d,]+", "", note), note)
    shown = list(sources) if len(sources) <= _MAX_NOTES else list(kinds.values())
    notes = [f"{join_truncated(sources[note], 2)}: {note}" for note in shown]
    if hidden := len(sources) - len(shown):
        notes.append(f"{pluralize(hidden, 'more note')} like these. Inspect one file to see its own.")
    return notes


def merge_formats(tables: list[LoadedTable]) -> Mapping[str, str]:
    """How the tables were read, in words."""
    texts: dict[str, dict[str, None]] = {}
    for table in tables:
        for key, text in table.format.items():
            texts.setdefault(key, {})[text] = None
    return {key: join_truncated(found, 3) for key, found in texts.items()}
