"""Opening a table and reading its rows."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, Self

from sitecheck.table.body import Body
from sitecheck.table.cells import Cells, TextCells
from sitecheck.table.dates import WORDS
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.layout import Pivot, find_layout, wide_columns
from sitecheck.table.names import match_columns
from sitecheck.table.numerals import MARKS
from sitecheck.table.options import DETECT, PackedRow, Row, TableOptions
from sitecheck.table.order import RowOrder, Timed
from sitecheck.table.shape import Shape, find_shape
from sitecheck.table.source import Source
from sitecheck.table.values import Values, Words, find_marks, unit_suffixes


def open_table(source: Path | BinaryIO, options: TableOptions = DETECT, name: str | None = None) -> "Table":
    """Open a delimited text file and detect its layout. Raises InputError.

    `source` is a path or a binary stream. `options` overrides what is detected. `name` is what messages
    call the file.
    """
    diagnostics = Diagnostics(
        name or str(source if isinstance(source, Path) else getattr(source, "name", "input"))
    )
    with ExitStack() as stack:
        text = Source(source, options.encoding, diagnostics, stack)
        cells = TextCells(text, options.separator, diagnostics)
        table = Table(cells, find_shape(cells, options.header_row, diagnostics), options, diagnostics)
        table._closing = stack.pop_all()
    return table


class Table:
    """An open table whose layout is known. Use it in a `with` block.

    `columns` names what can be read as a sensor, and `units` gives the units that the file states.
    `notes` lists everything that was skipped, assumed or unreadable, and is complete once the rows are read.
    `format` says in words how the file was read. A long table has `name_columns` and `value_columns`.
    """

    def __init__(self, cells: Cells, shape: Shape, options: TableOptions, diagnostics: Diagnostics) -> None:
        self._closing = ExitStack()
        self._diagnostics = diagnostics
        self._missing = options.missing
        self.notes = diagnostics.notes
        header = shape.header
        self._body = body = Body(cells, shape, options, diagnostics)
        self._order = order = RowOrder(body)
        long = find_layout(shape, body, order, options, diagnostics)
        times = body.time_places
        numbers = [
            at for at, kind in enumerate(shape.kinds) if kind in ("number", "blank") and at not in times
        ]
        if not long and options.layout is None and (restart := order.find_restart(body, numbers)):
            raise diagnostics.fault(
                "the times start over here, so each section may be another sensor. Save each as a file, or "
                "name the sensor on every row. (--layout wide would merge them, which is right only for one sensor.)",
                restart,
            )
        self._pivot = long and Pivot(body, header, long, diagnostics)
        self._places, ids = (long.values, []) if long else wide_columns(shape, body, options, diagnostics)
        if not self._places:
            raise diagnostics.fault("there are times but no readings. Check the export, or give --separator.")
        marks = find_marks(shape, body, cells, self._places, options.decimal, diagnostics)
        self._suffixes = unit_suffixes(shape, self._places)
        if self._pivot:
            self.columns, units = self._pivot.columns, self._pivot.units
        else:
            self.columns = [header.names[at] for at in self._places]
            units = [self._suffixes.get(at, header.units[at]) for at in self._places]
            if body.clock:
                order.explain(body.clock, diagnostics)
        # A spec may still ask for an identifier by name.
        self._readable = self.columns + [header.names[at] for at in ids]
        self._places, self._marks = self._places + ids, marks | dict.fromkeys(ids, ".")
        if 0 < order.local < order.rows and body.clock and not body.clock.zone:
            diagnostics.note(
                "Only some times name their zone. The rest were taken as UTC; or give --time-zone."
            )
        self.units = {column: unit for column, unit in zip(self.columns, units, strict=True) if unit}
        self.name_columns = [header.names[at] for at in long.keys] if long else []
        self.value_columns = [header.names[at] for at in long.values] if long else []
        self.has_time = body.clock is not None
        self.has_zone = not order.local or bool(body.clock and body.clock.zone)
        self.date_order = body.clock.order if body.clock and body.clock.order in WORDS else None
        self.format = {
            **cells.format,
            "decimal": " and ".join(word for word, mark in MARKS.items() if mark in marks.values()),
            "header": "none" if header.line is None else f"line {header.line}",
            "time": " + ".join(header.names[at] for at in times) or "none",
            "layout": "wide",
        }
        if self.date_order:
            self.format["time"] += f", {WORDS[self.date_order]}"
        if long:
            keys, values = (" + ".join(header.names[at] for at in role) for role in long[:2])
            self.format["layout"] = f"long, with names in {keys} and readings in {values}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def rows(
        self, wanted: Mapping[str, str] | None = None, words: Mapping[str, Words] | None = None
    ) -> Iterator[Row]:
        """The rows, oldest first. `wanted` maps sensors to columns; without it, columns are the sensors.

        `words` gives some sensors a number for each word, such as `{"pump": {"OFF": 0, "ON": 150}}`.
        """
        sensors = list(self.columns if wanted is None else wanted)
        return (
            Row(
                time,
                stamp,
                dict(zip(sensors if at is None else [sensors[i] for i in at], values, strict=True)),
            )
            for time, stamp, values, at in self.packed_rows(wanted, words)
        )

    def packed_rows(
        self, wanted: Mapping[str, str] | None = None, words: Mapping[str, Words] | None = None
    ) -> Iterator[PackedRow]:
        """The same rows without a dict for each, in the order of `wanted`."""
        if wanted is None:
            columns = list(range(len(self.columns)))
        else:
            columns = match_columns(wanted, self._readable, self._diagnostics)
        tables = ((words or {}).get(sensor, {}) for sensor in (self.columns if wanted is None else wanted))
        return self._read(columns, [{word.strip().casefold(): t[word] for word in t} for t in tables])

    def units_of(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """The unit that the file gives each sensor, where it gives one."""
        places = match_columns(wanted, self._readable, self._diagnostics) if self.units else []
        found = (
            (sensor, self.units.get(self._readable[at])) for sensor, at in zip(wanted, places, strict=False)
        )
        return {sensor: unit for sensor, unit in found if unit}

    def _read(self, columns: list[int], words: list[Words]) -> Iterator[PackedRow]:
        values = Values(self._marks, self._suffixes, self._missing)
        if self._pivot:
            yield from self._pivot.rows(columns, values, words)
        else:
            yield from self._order.arrange(
                self._wide(columns, values, words), self._body.clock, self._diagnostics
            )
        values.explain(self._diagnostics)

    def _wide(self, columns: list[int], values: Values, words: list[Words]) -> Iterator[Timed]:
        places = [self._places[column] for column in columns]
        names = [self._readable[column] for column in columns]
        read = values.row_reader(places, names, words)
        for line, (time, stamp, known), cells in self._body.rows(max(places, default=0) + 1):
            yield PackedRow(time, stamp, *read(cells, line)), known
