"""From cells to readings, with a fast way for rows of plain numbers and an account of what is unreadable."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from operator import itemgetter

from broker.common.text import join_truncated, pluralize
from sitecheck.core.documents import quote
from sitecheck.table.body import Body
from sitecheck.table.cells import Cells
from sitecheck.table.diagnostics import Diagnostics, LineCounter
from sitecheck.table.flags import choice
from sitecheck.table.numerals import MARKS, DecimalMarks, is_number, parse_number, split_unit
from sitecheck.table.shape import Shape

# What loggers write for no data. They stay readings, with a note.
_SUSPECTS = frozenset({-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0})
_MULTIPLES = frozenset({"k", "K", "M", "G", "Mil", "Bil", "Tri"})  # 1.2 K stands beside a bare 950
_CODED = re.compile(r"[+-]?0\d{3,},\d")  # a value and a quality code, as in NOAA's hourly files
_THREE_DECIMALS = re.compile(r"(?:-?[1-9]\d{0,2}\.\d{3} | )*")
_MARK_SAMPLE = 200  # cells of a column: enough to outvote a few damaged ones
_MAX_NOTES = 5  # so that they fit on a screen
_MAX_REMEMBERED = 1000  # texts that are known to be no number, since finding that out is slow
_JOINT = "\x1f"

Words = Mapping[str, float]  # the number that each word stands for, as in a sensor's `values`
Picked = tuple[Sequence[float], Sequence[int] | None]


def find_marks(
    shape: Shape, body: Body, cells: Cells, places: list[int], typed: str | None, diagnostics: Diagnostics
) -> dict[int, str]:
    """The decimal mark of each column at `places`. `typed` is the text of --decimal."""
    if mark := choice("--decimal", typed, MARKS):
        return dict.fromkeys(places, mark)
    if cells.separator == "," and cells.last_quoted < shape.start:  # no cell can hold a comma
        return dict.fromkeys(places, ".")
    names, marks = shape.header.names, DecimalMarks()
    for at in places:
        column = shape.column(at) if shape.kinds[at] == "number" else []
        for cell in dict.fromkeys(column[:: len(column) // _MARK_SAMPLE + 1]):
            if cells.separator == "," and _CODED.fullmatch(cell):
                raise diagnostics.fault(
                    f"{quote(cell)} in column {quote(names[at])} may be a value and a quality code. "
                    "If so, split the column. If it is one number, give --decimal comma."
                )
            marks.observe(names[at], cell)
    if not marks.usual:
        numeric = [at for at in places if shape.kinds[at] != "text"] or places
        _search_for_mark(marks, body, {at: names[at] for at in numeric}, diagnostics)
    found = {at: marks.mark(names[at], cells.separator) or "." for at in places}
    if odd := [name for name, mark in marks.proven.items() if mark != (marks.usual or ".")]:
        diagnostics.note(f"These columns have another decimal mark than the rest: {join_truncated(odd)}.")
    doubts = [cell for name, cell in marks.doubts.items() if name not in marks.proven]
    if marks.usual and (grouped := [cell for cell in doubts if marks.usual not in cell]):
        diagnostics.note(
            f"{quote(grouped[0])} was read as thousands, going by other numbers. If not, give --decimal."
        )
    elif doubts and not marks.usual and cells.separator == ";":
        diagnostics.note(
            f"The point in {quote(doubts[0])} was read as a decimal mark. If not, give --decimal comma."
        )
    return found


def _search_for_mark(
    marks: DecimalMarks, body: Body, names: dict[int, str], diagnostics: Diagnostics
) -> None:
    """Go through the whole file for a number that settles the mark. Refuse it if one is needed and absent."""
    first: dict[str, tuple[int, str]] = {}  # where each column first has a number that reads both ways
    for line, _, row in body.rows(body.width):
        joined = " ".join([row[at] for at in names]) + " "
        if _THREE_DECIMALS.fullmatch(joined) if first else "," not in joined and "." not in joined:
            continue  # this row can tell nothing new
        for at, name in names.items():
            marks.observe(name, cell := row[at].strip())
            if marks.doubts.get(name) == cell:
                first.setdefault(name, (line, cell))
        if marks.usual:
            return
    for name, doubt in marks.doubts.items():
        if marks.mark(name, body.separator) is None:
            place, cell = first.get(name, (None, doubt))
            point, comma = (parse_number(split_unit(cell)[0], mark) for mark in ".,")
            raise diagnostics.fault(
                f"{quote(cell)} could be {point:g} or {comma:g}, and no other number settles it. "
                "Give --decimal point for the first, or --decimal comma for the second.",
                place,
            )


def unit_suffixes(shape: Shape, places: list[int]) -> dict[int, str]:
    """The unit of each column that mostly writes one after its numbers, as dashboards do."""
    suffixes = {}
    for at in places:
        if shape.kinds[at] == "number":
            units = Counter(split_unit(cell)[1] for cell in shape.column(at)[:20])
            if unit := units.most_common(1)[0][0]:
                suffixes[at] = unit
    return suffixes


def _floats(cells: Sequence[str]) -> list[float]:
    """Each cell as float() reads it, else NaN. One word in a row of a thousand must not slow the rest."""
    values: list[float] = []
    rest = iter(cells)
    while True:
        try:
            values.extend(map(float, rest))
            return values
        except ValueError:
            values.append(math.nan)


class Values:
    """Reads the cells of one pass."""

    def __init__(self, marks: dict[int, str], suffixes: dict[int, str], missing: Sequence[str]) -> None:
        self._marks = marks
        self._suffixes = suffixes
        self._missing_texts = {text.strip() for text in missing}
        numbers = (parse_number(text, "," if "," in text else ".") for text in missing)
        self._missing = {number for number in numbers if number is not None}
        self._texts: set[tuple[str, int]] = set()
        self._unreadable: dict[str, LineCounter] = {}
        self._scaled: set[str] = set()
        self._suspects = LineCounter()
        self._marked = 0

    def cell(self, cell: str, at: int, name: str, line: int, words: Words) -> float | None:
        """One cell of the column at `at`: None if blank, NaN if it is no finite number nor a casefolded word."""
        if words and (word := cell.strip().casefold()) in words:
            return words[word]
        value = None
        if (cell, at) not in self._texts:
            if not (text := cell.strip()):
                return None
            if text in self._missing_texts or (value := self._number(text, at)) in self._missing:
                self._marked += 1
                return math.nan
        if value is None or not math.isfinite(value):
            if len(self._texts) < _MAX_REMEMBERED and len(cell) < 100:
                self._texts.add((cell, at))
            if self._suffixes.get(at) in _MULTIPLES:
                self._scaled.add(name)
            (self._unreadable.get(name) or self._unreadable.setdefault(name, LineCounter())).add(line, cell)
            return math.nan
        if value in _SUSPECTS:
            self._suspects.add(line, f"{value:g}")
        return value

    def _number(self, text: str, at: int) -> float | None:
        mark, suffix = self._marks[at], self._suffixes.get(at, "")
        if suffix in _MULTIPLES and not text.endswith(suffix):
            return None
        if mark == "." and "_" not in text:
            try:
                return float(text)
            except ValueError:
                pass
        return parse_number(text.removesuffix(suffix), mark)

    def row_reader(
        self, places: list[int], names: list[str], words: list[Words]
    ) -> Callable[[list[str], int], Picked]:
        """A function from a row's cells and line to its readings at `places`, and which are not blank."""
        slots = range(len(places))
        first = places[0] if places else 0
        in_line = places == list(range(first, first + len(places)))
        pick = itemgetter(slice(first, first + len(places))) if in_line else itemgetter(*places)
        marks = {self._marks[at] for at in places}
        comma = marks == {","}
        slow = any(words) or len(marks) > 1 or not _MULTIPLES.isdisjoint(map(self._suffixes.get, places))
        special, isfinite = self._missing | _SUSPECTS, math.isfinite

        def read(row: list[str], line: int) -> Picked:
            cells = pick(row)
            given = list(compress(slots, cells)) if "" in cells else slots
            cells = cells if given is slots else list(filter(None, cells))
            text = _JOINT.join(cells)
            plain = text.replace(",", ".").split(_JOINT) if comma else cells
            # float() takes 1_000, and would take the thousands point of a decimal-comma file.
            if slow or "_" in text or (comma and "." in text) or len(plain) != len(cells):
                values = [math.nan] * len(cells)
            else:
                values = _floats(plain)
            marked = (self._missing or "-999" in text) and not special.isdisjoint(values)
            if not marked and math.isfinite(sum(values)):
                return values, None if given is slots else given
            blank = set()
            for index in [i for i, v in enumerate(values) if not isfinite(v) or (marked and v in special)]:
                slot = given[index]
                if (value := self.cell(cells[index], places[slot], names[slot], line, words[slot])) is None:
                    blank.add(index)
                else:
                    values[index] = value
            if blank:  # cells of spaces
                kept = [index not in blank for index in range(len(values))]
                return list(compress(values, kept)), list(compress(given, kept))
            return values, None if given is slots else given

        return read

    def explain(self, diagnostics: Diagnostics) -> None:
        """Note what this pass could not read."""
        columns = list(self._unreadable.items())
        for name, tally in columns[:_MAX_NOTES]:
            unknown = f"{quote(name)} is unknown in {pluralize(tally.count, 'cell')}"
            number, unit = split_unit(tally.text)
            if is_number(number) and (unit.strip("\u00b2\u00b3") or name in self._scaled):
                diagnostics.note(f"{unknown} in another unit {tally.where}. Export it without formatting.")
            else:
                diagnostics.note(f"{unknown} with no number {tally.where}.")
        if rest := dict(columns[_MAX_NOTES:]):
            cells = pluralize(sum(tally.count for tally in rest.values()), "more cell")
            diagnostics.note(f"Also unknown: {cells} with no number, in {join_truncated(rest)}.")
        if self._marked:
            diagnostics.note(f"{pluralize(self._marked, 'cell')} matched --missing and became unknown.")
        if self._suspects.count:
            diagnostics.note(
                f"Kept {pluralize(self._suspects.count, 'reading')} of a kind that loggers write for no data "
                f"{self._suspects.where}. If so, give --missing={self._suspects.text}."
            )
