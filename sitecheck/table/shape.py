"""Where the data starts, below titles, settings and header rows, and what kind of cell each column holds."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

from broker.common.text import pluralize
from sitecheck.core.documents import quote
from sitecheck.table.cells import TIME_KINDS, Cells, Line, kind_of
from sitecheck.table.diagnostics import Diagnostics, NoReadingsError
from sitecheck.table.header import Header, could_be_header, name_columns, names_time, pick_names, used_width
from sitecheck.table.names import DEVICE_NAME, KEY_NAME, SERIAL_NAME, folded, is_serial

# The sample must reach past the longest preamble, and stay quick to examine in a very wide file.
SAMPLE_LINES = 1500
_SAMPLE_CELLS = 40_000
_MIN_SAMPLE_LINES = 16
_WHOLE = re.compile(
    r"\d+([.,]0)?|\d{1,3}(\W\d{3}){2,}|\d[.,]\d+[eE]\+\d\d"
)  # as it was, or as a spreadsheet saved it


class Shape(NamedTuple):
    """A table's top. `sample` is its first data rows, each as wide as the header.

    `kinds` has the usual `kind_of` each column's cells, and `words` has each column's `folded` name.
    """

    header: Header
    start: int
    sample: list[list[str]]
    kinds: list[str]
    words: list[str]

    def column(self, at: int) -> list[str]:
        """The cells of one column in the sample that are not blank."""
        return [row[at] for row in self.sample if row[at]]

    def is_identifier(self, at: int) -> bool:
        """Whether a column's numbers identify something, as a meter's serial number does, and are no readings."""
        word, cells = self.words[at], self.column(at) if self.kinds[at] == "number" else []
        labels = set(cells)
        if not labels or 2 * len(labels) > len(cells) or not all(map(_WHOLE.fullmatch, labels)):
            return False
        if SERIAL_NAME.fullmatch(word) or word == "id":
            return True
        # Under other headings it must be constant, and too long to be the reading of an idle counter.
        known = KEY_NAME.fullmatch(word) or DEVICE_NAME.fullmatch(word)
        long = is_serial(cells[0]) and (len(cells[0]) >= 10 or bool(known))
        return len(labels) == 1 and (word.endswith("_id") or long) and not self.header.units[at]


def find_shape(cells: Cells, header_row: int | None, diagnostics: Diagnostics) -> Shape:
    """Read the top of a file."""
    lines = list(_sample(cells.split(after=max(0, (header_row or 0) - 1))))
    if header_row and (not lines or lines[0][0] != header_row):
        raise diagnostics.fault(f"--header-row {header_row}: that line is blank or past the end of the file.")
    top, lines = (lines[:1], lines[1:]) if header_row else ([], lines)
    anchor, is_data = _data_lines([row for _, row in lines])
    if not any(is_data):
        raise diagnostics.fault(
            "found no rows of readings. If there are some, give --separator, --header-row or --encoding.",
            kind=NoReadingsError,
        )
    first = is_data.index(True) if header_row is not None else _first_row(lines, is_data, anchor)
    width = Counter(len(row) for _, row in compress(lines[first:], is_data[first:])).most_common(1)[0][0]
    names_at = 0 if header_row else None
    if header_row is None:
        filled = max(used_width(row) for _, row in compress(lines[first:], is_data[first:]))
        names_at = pick_names(lines[:first], width, filled, anchor)
    if names_at is not None and kind_of(lines[first][1][anchor]) not in TIME_KINDS:
        # With no times to go by, a row below the names that has a number is data, whatever else it has.
        while first > (0 if top else names_at + 1) and "number" in map(kind_of, lines[first - 1][1]):
            first -= 1
            is_data[first] = True
    above, data = top + lines[:first], list(compress(lines[first:], is_data[first:]))
    if header_row is None and names_at is not None:
        _check_one_table(lines[: names_at + 1], is_data, anchor, diagnostics)
    header = name_columns(above, names_at, data, diagnostics)
    if header.line is None and header_row is None:
        diagnostics.doubt(
            "There is no header, so the columns are numbered. If there is one, give --header-row."
        )
    skipped = [line for line in above if line[0] not in header.lines]
    if skipped:
        text = quote(cells.separator.join(filter(None, skipped[0][1])))
        diagnostics.note(
            f"Skipped {pluralize(len(skipped), 'line')} above the data, from line {skipped[0][0]}: {text}."
        )
    return _describe(header, data)


def known_shape(cells: Cells, names: list[str], units: list[str]) -> Shape | None:
    """The shape of cells that are all data, under names given separately. None if there are no rows."""
    data = list(_sample(cells.split()))
    return _describe(Header(names, units, names, [], None, frozenset()), data) if data else None


def _describe(header: Header, data: list[Line]) -> Shape:
    width = len(header.names)
    sample = [(row + [""] * width)[:width] for _, row in data]
    kinds = [_column_kind(column) for column in zip(*sample, strict=True)]
    return Shape(header, data[0][0], sample, kinds, [*map(folded, header.names)])


def _check_one_table(top: list[Line], is_data: list[bool], anchor: int, diagnostics: Diagnostics) -> None:
    """Refuse to skip, as if they were titles, timed readings under a header of their own."""
    timed = [
        good and kind_of(row[anchor]) in TIME_KINDS and "number" in map(kind_of, row)
        for (_, row), good in zip(top, is_data, strict=False)
    ]
    line, names = top[-1]
    for at, (_, row) in enumerate(top):
        heads = names_time(row, anchor) or row[anchor : anchor + 1] == names[anchor : anchor + 1]
        if heads and timed[at : at + 4] == [False, True, True, True]:
            raise diagnostics.second_table(line)


def _sample(lines: Iterator[Line]) -> Iterator[Line]:
    room, wide = _SAMPLE_CELLS, 0
    for count, line in enumerate(lines, 1):
        yield line
        room -= len(line[1])
        wide += len(line[1]) > 20  # a line of the table, and not of its preamble
        if count >= SAMPLE_LINES or (room < 0 and wide >= _MIN_SAMPLE_LINES):
            return


def _data_lines(rows: list[list[str]]) -> tuple[int, list[bool]]:
    """The column that marks a row as data, a time if there is one, and which rows it marks."""
    kinds = [
        [] if row[0].startswith("#") and kind_of(row[0]) == "text" else [*map(kind_of, row)] for row in rows
    ]
    times = Counter(at for row in kinds for at, kind in enumerate(row) if kind in TIME_KINDS)
    numbers = Counter(at for row in kinds for at, kind in enumerate(row) if kind == "number")
    max_numbers = max(numbers.values(), default=0)
    if times:
        anchor = min(times, key=lambda at: (-times[at], at))
        marked = [len(row) > anchor and row[anchor] in TIME_KINDS for row in kinds]
        # A date among the settings above a table is no time column, nor are those settings data.
        below = kinds[marked.index(True) :]
        across = times[anchor] == 1 and len(times) >= 3 and "number" not in below[0]  # a header of times
        many = times[anchor] > 20  # more than any list of settings has
        if not across and (many or 2 * times[anchor] >= sum("number" in row for row in below)):
            return anchor, marked
    anchor = min((at for at in numbers if 2 * numbers[at] >= max_numbers), default=0)
    return anchor, [_holds_readings(row, found, anchor) for row, found in zip(rows, kinds, strict=True)]


def _holds_readings(row: list[str], kinds: list[str], anchor: int) -> bool:
    if len(kinds) <= anchor or kinds[anchor] not in ("number", "unknown", "blank"):
        return False
    # NaN throughout is a row of data; dashes throughout are a rule, or a row of units.
    return "number" in kinds or ("text" not in kinds and any(cell.strip("-") for cell in row))


def _first_row(lines: list[Line], is_data: list[bool], anchor: int) -> int:
    """Go up from the longest run of data, past stray lines, until a header stops the way."""
    run = longest = end = 0
    for at, good in enumerate(is_data):
        run = run + 1 if good else 0
        if run >= max(longest, 1) and (run > longest or used_width(lines[at][1]) > used_width(lines[end][1])):
            longest, end = run, at
    first, width = end, used_width(lines[end][1])
    earliest: dict[str, int] = {}
    for at, (_, row) in enumerate(lines[:end]):
        earliest.setdefault(str(row), at)
        if is_data[at + 1] and used_width(row) == width > anchor and row[anchor]:
            earliest.setdefault(row[anchor], at)
    for at in range(end - 1, -1, -1):
        row = lines[at][1]
        # A header that heads earlier rows too is no top: the body skips it, or refuses a second table.
        again = earliest[str(row)] < at or (len(row) > anchor and earliest.get(row[anchor], at) < at)
        if is_data[at]:
            first = at
        elif not again and could_be_header(row, width, anchor):
            break
    return first


def _column_kind(column: tuple[str, ...]) -> str:
    """The usual kind of a column's cells. Readings stay readings among a good deal of status text."""
    counts = Counter(map(kind_of, column))
    del counts["blank"], counts["unknown"]
    if not counts:
        return "blank"
    if counts["moment"]:  # some programs leave out midnight
        counts["moment"] += counts.pop("date", 0)
    counts["number"] *= 4  # a meter may say "offline" for most of a night
    return counts.most_common(1)[0][0]
