"""Rows of text cells from any format, kept in a temporary file so that the reader can make several passes."""

import marshal
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property

from broker.common.files import MIB
from sitecheck.table.body import MAX_BROKEN
from sitecheck.table.cells import MAX_COLUMNS, Cells, Line
from sitecheck.table.diagnostics import Diagnostics, LineCounter, NoReadingsError
from sitecheck.table.names import MAX_NAME, tidy_name, unique, units_in_names
from sitecheck.table.options import TableOptions
from sitecheck.table.order import MAX_HELD_READINGS
from sitecheck.table.reader import Table
from sitecheck.table.shape import Shape, known_shape
from sitecheck.table.source import MAX_BYTES

COMMENTS = ("#", "//", "```")  # how a line starts that is no part of the data, in any format
MAX_RECORDS = 10_000_000  # in a file that is converted, and in all the files of a set: minutes of work
MAX_CELLS = 200_000_000  # rows times sensors, which is 2 GB as arrays
_BATCH_CELLS = 20_000  # held in memory at once

Aliases = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Grid:
    """One table of a file, ready for the reader.

    `sheet` is its name in a workbook. `aliases` gives other names by which a spec may call a column.
    `format` overrides how `inspect` describes it. `original` is the table as written, if it was rearranged.
    """

    cells: Cells
    shape: Shape
    options: TableOptions
    diagnostics: Diagnostics
    sheet: str = ""
    aliases: Aliases = field(default_factory=dict)
    format: Mapping[str, str] = field(default_factory=dict)
    original: "Grid | None" = None

    @cached_property
    def table(self) -> Table:
        """The grid as a table of readings. Raises InputError."""
        table = Table(self.cells, self.shape, self.options, self.diagnostics)
        table.format = {key: text for key, text in {**table.format, **self.format}.items() if text}
        return table

    def rearranged(
        self,
        rows: Iterable[Line],
        columns: list[tuple[str, str]],
        options: TableOptions,
        stack: ExitStack,
        expected: int = 0,
    ) -> "Grid":
        """Another grid from the same sheet, of these `rows`. `columns` has each one's name and unit."""
        cells = SpooledCells(rows, self.diagnostics, stack, self.cells.separator, expected)
        cells.format = self.cells.format
        names, units = map(list, zip(*columns, strict=True))
        return replace(named_grid(cells, names, options, self.diagnostics, units), sheet=self.sheet)


class SpooledCells(Cells):
    """Cells that a converter produced, under the line numbers of the original. `stack` deletes them.

    With the number of rows `expected`, a table that will be too large is refused after its first few.
    """

    def __init__(
        self,
        rows: Iterable[Line],
        diagnostics: Diagnostics,
        stack: ExitStack,
        separator: str = ",",
        expected: int = 0,
    ) -> None:
        if expected > MAX_HELD_READINGS:
            raise diagnostics.fault(f"more than the limit of {MAX_HELD_READINGS:,} readings. Split it.")
        super().__init__(diagnostics)
        self.separator = separator
        self.width, self._expected = 0, expected
        self._file = stack.enter_context(tempfile.SpooledTemporaryFile(4 * MIB))  # noqa: SIM115
        self._batches: list[tuple[int, int]] = []
        batch, size = [], 0
        for line, cells in rows:
            if separator in "".join(cells):
                self.last_quoted = line
            self.width = max(self.width, len(cells))
            self.line_count += 1
            batch.append((line, cells))
            if (size := size + len(cells) + 1) > _BATCH_CELLS:
                self._store(batch)
                batch, size = [], 0
        self._store(batch)

    def _store(self, batch: list[Line]) -> None:
        start = self._file.tell()
        data = marshal.dumps(batch)
        size = (start + len(data)) * max(1, self._expected / max(self.line_count, 1))
        if self.width > MAX_COLUMNS or size > MAX_BYTES:
            raise self._diagnostics.fault(
                f"more than the limit of {MAX_COLUMNS:,} columns or {MAX_BYTES // MIB:,} MiB as text. Split it."
            )
        try:
            self._batches.append((start, self._file.write(data)))
        except OSError as error:
            raise self._diagnostics.fault(
                f"cannot write a temporary copy: {error.strerror}. Free some space, or set TMPDIR."
            ) from None

    def lines(self, after: int = 0) -> Iterator[Line]:
        for start, size in self._batches:
            self._file.seek(start)
            for line, cells in marshal.loads(self._file.read(size)):
                if line > after:
                    cells.extend([""] * (self.width - len(cells)))
                    yield line, cells


def named_grid(
    cells: Cells,
    names: list[str],
    options: TableOptions,
    diagnostics: Diagnostics,
    units: list[str] | None = None,
) -> Grid:
    """A grid whose format gives the column names, so that no header has to be found."""
    names = unique([tidy_name(name)[:MAX_NAME] or f"column_{at + 1}" for at, name in enumerate(names)])
    shape = known_shape(cells, names, units or units_in_names(names))
    if shape is None:
        raise diagnostics.fault("found no rows of readings. Export it again.", kind=NoReadingsError)
    return Grid(cells, shape, options, diagnostics, format={"header": ""})


def series_grid(cells: Cells, options: TableOptions, diagnostics: Diagnostics) -> Grid:
    """A grid whose rows are a time, a sensor's name, a reading and its unit. A sensor has one unit."""
    fixed = TableOptions(
        decimal="point",
        time_column=("time",),
        time_format=options.time_format,
        time_zone=options.time_zone,
        name_column=("sensor",),
        value_column=("value",),
        missing=options.missing,
        default_zone=options.default_zone,
    )
    grid = named_grid(cells, ["time", "sensor", "value", "unit"], fixed, diagnostics)
    return replace(grid, format=dict.fromkeys(("decimal", "header", "time", "layout"), ""))


def report_bad_lines(bad: LineCounter, good: int, expected: str, diagnostics: Diagnostics) -> None:
    """Note the lines that were not `expected`, or refuse the file if there were many."""
    if bad.count > max(1, MAX_BROKEN * good):
        raise diagnostics.fault(f"{bad.count:,} lines are not {expected} {bad.where}. Fix or remove them.")
    if bad.count:
        diagnostics.note(f"Skipped lines that are not {expected}: {bad.count:,} {bad.where}.")
