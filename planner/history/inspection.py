"""What `inspect` shows: how the data was read, and what each column holds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from broker.common.text import escape_control
from planner.history.formats.grid import Grid
from planner.history.load import open_data
from planner.history.merge import make_catalog, merge_formats
from planner.history.paths import DataPaths, describe_paths
from planner.history.tables import LoadedTable
from planner.terminal import format_table
from sitecheck.core.durations import format_duration
from sitecheck.table.options import DETECT, TableOptions
from sitecheck.table.reader import Table

_BATCH_CELLS = 200_000  # these two keep memory flat
_MAX_STEPS = 100_000
_MAX_NAME_WIDTH = 60  # leaves room for the figures on a line


@dataclass(frozen=True)
class ColumnSummary:
    """One column. `count` is its finite numbers, and `unknown` its cells that hold something else."""

    count: int
    min: float | None
    max: float | None
    unknown: int
    unit: str | None

    def cells(self) -> list[str]:
        """The column's line in the printed table, after its name."""
        ends = ["" if end is None else f"{end:.10g}" for end in (self.min, self.max)]
        return [self.unit or "", f"{self.count:,}", f"{self.unknown:,}", *ends]


@dataclass(frozen=True)
class Inspection:
    """A summary of the data. `step` is the usual number of seconds between rows."""

    file: str
    format: dict[str, str]
    rows: int
    start: str | None
    end: str | None
    step: float | None
    columns: dict[str, ColumnSummary]
    notes: list[str]

    def document(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        rows = f"{self.rows:,}" + (f", from {self.start} to {self.end}" if self.start else "")
        if self.step:
            rows += f", usually {format_duration(self.step, exact=self.step < 1)} apart"
        yield escape_control(self.file)
        for label, text in {**self.format, "rows": rows}.items():
            yield f"  {label:<11}{escape_control(text)}"
        yield ""
        header = ["column", "unit", "readings", "unknown", "min", "max"]
        table = [[name, *column.cells()] for name, column in self.columns.items()]
        yield from format_table(header, table, right=[2, 3, 4, 5], max_widths={0: _MAX_NAME_WIDTH}, indent=2)
        if self.notes:
            yield ""
            yield from (f"  note: {note}" for note in self.notes)


def inspect_table(path: DataPaths, options: TableOptions = DETECT) -> Inspection:
    """Summarise a file, a folder or several of them, read as `options` say. Raises InputError."""
    with open_data(path, options) as (data, notes):
        name = describe_paths(path)
        found = _inspect_table(data.table, name) if isinstance(data, Grid) else _inspect_tables(data, name)
    return replace(found, notes=notes + found.notes)


def usual_step(times: Sequence[float] | NDArray[np.float64]) -> float | None:
    """The median number of seconds between different times, or None if there are not two."""
    steps = np.diff(np.unique(times))
    return round(float(np.median(steps)), 6) if len(steps) else None


class _Tally:
    """The counts and the range of each column, a batch of cells at a time."""

    def __init__(self, columns: list[str], units: Mapping[str, str]) -> None:
        self._columns, self._units = columns, units
        self._known, self._given = np.zeros((2, len(columns)), int)
        self._low, self._high = np.full(len(columns), math.inf), np.full(len(columns), -math.inf)

    def add(self, places: NDArray[np.intp], values: NDArray[np.float64]) -> None:
        known = ~np.isnan(values)
        self._given += np.bincount(places, minlength=len(self._columns))
        self._known += np.bincount(places[known], minlength=len(self._columns))
        np.minimum.at(self._low, places[known], values[known])
        np.maximum.at(self._high, places[known], values[known])

    def summaries(self) -> dict[str, ColumnSummary]:
        figures = (figure.tolist() for figure in (self._known, self._given, self._low, self._high))
        return {
            name: ColumnSummary(
                known, low if known else None, high if known else None, given - known, self._units.get(name)
            )
            for name, known, given, low, high in zip(self._columns, *figures, strict=True)
        }


def _inspect_table(table: Table, name: str) -> Inspection:
    """One table, a batch of rows at a time, so that memory stays flat."""
    tally, everywhere = _Tally(table.columns, table.units), np.arange(len(table.columns))
    rows = table.packed_rows()
    total, start, end = 0, None, None
    times: list[float] = []
    while batch := list(
        islice(rows, _BATCH_CELLS // (len(everywhere) + 20) + 1)
    ):  # a row weighs about 20 cells
        total += len(batch)
        if table.has_time:
            start, end = start or batch[0].stamp, batch[-1].stamp
        times += [row.time for row in batch[: _MAX_STEPS - len(times)]]
        places = np.concatenate([everywhere if r.places is None else np.array(r.places, int) for r in batch])
        tally.add(places, np.fromiter(chain.from_iterable(row.values for row in batch), float, len(places)))
    return Inspection(
        name, table.format, total, start, end, usual_step(times), tally.summaries(), table.notes
    )


def _inspect_tables(tables: list[LoadedTable], name: str) -> Inspection:
    catalog = make_catalog(tables)
    merged = catalog.merge(catalog.sensors)
    tally = _Tally(list(merged.columns), merged.units)
    cells = [values for _, values in merged.columns.values()]
    tally.add(np.repeat(np.arange(len(cells)), [*map(len, cells)]), np.concatenate(cells))
    sources = {table.name for table in tables}
    described = ({"tables": f"{len(sources):,}"} if len(sources) > 1 else {}) | dict(merge_formats(tables))
    start, end, step = merged.stamps[0], merged.stamps[-1], usual_step(merged.times)
    return Inspection(name, described, len(merged.times), start, end, step, tally.summaries(), catalog.notes)
