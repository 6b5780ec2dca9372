"""CSV, a line at a time. The table reader detects much more, but needs the whole file first."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

from sitecheck.sources.arrivals import BadLine, Row, Series, Unclear
from sitecheck.sources.lines import as_reading, says_unknown
from sitecheck.sources.units import with_stated_unit
from sitecheck.table.names import ONLY_TIME_NAME, folded, is_unit, sensor_name, split_name
from sitecheck.table.numerals import DecimalMarks, is_number, parse_number, split_quantity

MAX_COLUMNS, _MAX_NAME = 10_000, 1000  # far above any logger's, and a bound on a node's memory
_MAX_ABOVE = 20  # lines above the data that may turn out to be the header
_SEPARATORS = "\t;|,"
_NAME_COLUMNS = ("sensor", "name", "entity_id", "tag")
_VALUE_COLUMNS = ("value", "state", "reading")
_SUMMARIES = ("total", "sum", "average", "mean")
_QUOTED = re.compile(r'"[^"]*"')
_TWO_WAYS = Unclear("its value could have a decimal or a thousands mark, as 1.250 could. Give --decimal")
_OTHER_MARK = Unclear("its value has another decimal mark than the earlier ones")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*")  # a number or a time


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:  # making a reader costs more than the rest of the row
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, StopIteration):
        raise BadLine("not a line of CSV") from None


@lru_cache(maxsize=1024)
def _series(name: str) -> Series:
    return Series(name, (name,), (sensor_name(name),), unit=split_name(name)[1])


class _Header:
    """A line of names, and how to read the rows under it."""

    def __init__(self, line: str) -> None:
        marks = Counter(_QUOTED.sub("", line))
        self.separator = next((mark for mark in _SEPARATORS if marks[mark]), ",")
        self.names = names = _cells(line, self.separator)
        if len(names) > MAX_COLUMNS or max(map(len, names), default=0) > _MAX_NAME:
            raise BadLine(f"a header takes {MAX_COLUMNS:,} names, of {_MAX_NAME:,} characters")
        words = [folded(name) for name in names]
        self.words = sum(bool(word) and not is_unit(name) for word, name in zip(words, names, strict=True))
        self.time = next((at for at, word in enumerate(words) if ONLY_TIME_NAME.fullmatch(word)), None)
        self._name = next((words.index(word) for word in _NAME_COLUMNS if word in words), None)
        self._value = next((words.index(word) for word in _VALUE_COLUMNS if word in words), None)
        self._unit = words.index("unit") if "unit" in words else None
        # Columns that share a name stay apart, so that neither is taken for the other.
        counts = Counter(names)
        self._series = [
            _series(name)._replace(label=f"{name} (column {at})" if counts[name] > 1 else name)
            for at, name in enumerate(names, 1)
        ]

    def fits(self, line: str) -> bool:
        """Whether a line can be the first row. A one-word banner must not pass for the header of any row."""
        if len(self.names) == 1:
            return not set(line) & set(_SEPARATORS)
        cells = _cells(line, self.separator)
        return len(cells) > 1 and not any(cells[len(self.names) :])

    def rows(self, cells: list[str], marks: DecimalMarks) -> list[Row]:
        """The row in a line's cells, unless it is a total."""
        if any(cells[len(self.names) :]):
            raise BadLine("more cells than the header has names")
        stamp = cells[self.time] or None if self.time is not None and self.time < len(cells) else None
        if stamp and stamp.casefold().startswith(_SUMMARIES):
            return []
        # A row that is too short may have been cut, so the cells that it lacks are unknown.
        cells_or_unknown = cells + ["nan"] * (len(self._series) - len(cells))
        filled: Iterable[tuple[Series, str, str]] = zip(
            self._series, self.names, cells_or_unknown, strict=False
        )
        if self._name is not None and self._value is not None:
            if len(cells) <= max(self._name, self._value) or not 0 < len(cells[self._name]) <= _MAX_NAME:
                raise BadLine("it lacks a sensor's name or its reading")
            filled = [(_series(cells[self._name]), self.names[self._value], cells[self._value])]
        values: dict[Series, object] = {}
        undecided = []  # read last, since any other cell may show their mark
        for series, column, cell in filled:
            if not cell:
                continue
            if marks.proven.get(column) == "." and not math.isnan(number := as_reading(cell)):
                values[series] = number
            elif ":" in cell:  # a time
                values[series] = cell
            elif cell.isdecimal():
                marks.observe(column, cell)
                values[series] = float(cell)
            else:
                # Among commas, 192.168.100.101 is an address, and no sign of decimal commas.
                if column not in marks.proven and (
                    self.separator != "," or "," in cell or cell.count(".") < 2
                ):
                    marks.observe(column, cell)
                values[series] = None  # keeps its place in the row
                undecided.append((series, column, cell))
        for series, column, cell in undecided:
            values[series] = self._value_of(cell, column, marks)
        if self._unit is not None and self._unit < len(cells):
            around = [{"unit": cells[self._unit]}]
            values = {series: with_stated_unit(value, "", around) for series, value in values.items()}
        return [(values, stamp, 0.0)]

    def _value_of(self, cell: str, column: str, marks: DecimalMarks) -> object:
        """The cell's number, or else its text."""
        if "." not in cell and "," not in cell:  # it may have spaces between its thousands
            return cell if (number := parse_number(cell, ".")) is None else number
        if (proven := marks.proven.get(column)) and (number := parse_number(cell, proven)) is not None:
            return number
        digits, unit = (cell, "") if is_number(cell) else split_quantity(cell)
        mark = marks.mark(column, self.separator)
        # Semicolons suggest decimal commas. A table can look ahead for one, but a stream has to wait.
        if mark is None or (self.separator == ";" and not (marks.usual or column in marks.proven)):
            return _TWO_WAYS if is_number(digits) else cell
        if (number := parse_number(digits, mark)) is None:
            return _OTHER_MARK if is_number(digits) else cell
        return f"{number} {unit}" if unit else number


class Delimited:
    """Wide or long, under a header. A logger that restarts may give a new one. `decimal` is its mark, if known."""

    def __init__(self, decimal: str | None = None) -> None:
        self._marks = DecimalMarks(decimal)  # it outlasts a new header
        self._header: _Header | None = None
        self._above: list[_Header] = []
        self._names: set[str] = set()

    @property
    def waiting(self) -> int:
        """The lines above data that has not begun."""
        return len(self._above)

    def expects(self, line: str) -> bool:
        """Any line may begin another format."""
        return False

    def drop_waiting(self) -> None:
        """Forget the lines above the data."""
        self._above = []

    def read(self, line: str) -> list[Row]:
        """The line's row, unless it is a header or stands above one."""
        if self._header is not None:
            cells = _cells(line, self._header.separator)
            if not self._names.intersection(cells) or not _could_be_header(cells):
                return self._header.rows(cells, self._marks)
            self._header = None
        candidate = _Header(line)
        if not any(candidate.names):
            return []
        if _could_be_header(candidate.names):
            self._above.append(candidate)
            if len(self._above) > _MAX_ABOVE:
                del self._above[0]
                raise BadLine("text that gave no readings")
            return []
        fitting = [above for above in self._above if above.fits(line)]
        if not fitting:
            raise BadLine("no header above it fits it. Begin CSV with a line of the sensors' names")
        self._header, self._above = max(reversed(fitting), key=lambda above: above.words), []
        self._names = set(filter(None, self._header.names))
        return self._header.rows(_cells(line, self._header.separator), self._marks)


def _could_be_header(cells: list[str]) -> bool:
    if all(map(says_unknown, cells)):
        return False
    return bool(ONLY_TIME_NAME.fullmatch(folded(cells[0]))) or not any(map(_NUMERIC.fullmatch, cells))
