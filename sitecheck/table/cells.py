"""From lines to cells: finding the separator, splitting, and telling what a cell holds."""

import csv
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from broker.common.errors import InputError
from sitecheck.table.dates import time_kind
from sitecheck.table.diagnostics import Diagnostics, NoReadingsError
from sitecheck.table.numerals import UNKNOWN_WORD, is_number, split_unit
from sitecheck.table.source import Source

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
TIME_KINDS = ("moment", "date", "clock")
MAX_COLUMNS = 200_000  # twice the largest fleet that has been planned
_MAX_CELL_LINES = 50  # a quote that stays open for longer is a stray one
_DECLARED = re.compile(r'"?sep=(.)["\s,;]*', re.IGNORECASE)

_WRAPPED = re.compile(r'"(?=.*[,;\t])(?:[^"]|"")*"')

Line = tuple[int, list[str]]


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """`blank`, `number`, `unknown` for a word such as NaN, one of TIME_KINDS, or `text`."""
    cell = cell.strip()
    if not cell:
        return "blank"
    if is_number(cell):
        return "number"
    if UNKNOWN_WORD.fullmatch(cell):
        return "unknown"
    return time_kind(cell) or ("number" if is_number(split_unit(cell)[0]) else "text")


class Cells(ABC):
    """A table as numbered lines of cells, which can be read more than once.

    `format` says in words how the cells were stored. No cell below line `last_quoted` holds the separator.
    """

    def __init__(self, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics
        self.separator = ","
        self.last_quoted = 0
        self.line_count = 0
        self.format: dict[str, str] = {}

    @abstractmethod
    def lines(self, after: int = 0) -> Iterator[tuple[int, str | list[str]]]:
        """Each line's number, and either its cells or its text for the caller to split as far as it needs."""

    def split(self, after: int = 0) -> Iterator[Line]:
        """Each line's number and trimmed cells, blank lines left out."""
        for number, line in self.lines(after):
            cells = line.split(self.separator, MAX_COLUMNS) if isinstance(line, str) else line
            if len(cells) > MAX_COLUMNS:
                problem = f"more than the limit of {MAX_COLUMNS:,} columns. Split the file."
                raise self._diagnostics.fault(problem, number)
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells


class TextCells(Cells):
    """The cells of a delimited text file."""

    def __init__(self, source: Source, separator: str | None, diagnostics: Diagnostics) -> None:
        super().__init__(diagnostics)
        self._source = source
        self.line_count = source.line_count
        # Enough of the top to get past any preamble, and enough of each line to show its separator.
        head = [line[:400] for line in islice(_within(source.lines(), 2_000_000), 2000) if line.strip()]
        if not head:
            raise diagnostics.fault("the file is empty. Export it again.", kind=NoReadingsError)
        if re.match(r'\s*(\[\s*)?\{\s*("|$)|\s*\[\s*(\[|$)|\s*<[?!a-zA-Z]\w*[\s>]', head[0]):
            kind = "XML or a web page" if head[0].lstrip().startswith("<") else "JSON"
            raise diagnostics.fault(f"this is {kind}, not a table. Export it as CSV.")
        # A spreadsheet that opens a file with the wrong separator saves each line as one quoted cell.
        self._wrapped = (
            len(head) > 1
            and all(_WRAPPED.fullmatch(line) for line in head[:20])
            and not all(is_number(line[1:-1]) for line in head[1:20])
        )
        if self._wrapped:
            head = [_unwrapped(line) for line in head]
            diagnostics.note("Each line is in quotes as a whole; they were removed.")
        declared = _DECLARED.fullmatch(head[0])
        self.separator = _given(separator) or (declared and declared[1].strip('"')) or _likeliest(head)
        self.format = {
            "encoding": ", ".join(filter(None, [source.encoding, source.packing])),
            "separator": next(
                (w for w, mark in SEPARATORS.items() if mark == self.separator), self.separator
            ),
        }

    def lines(self, after: int = 0) -> Iterator[tuple[int, str | list[str]]]:
        lines = islice(self._source.lines(), after, None)
        numbered = enumerate(map(_unwrapped, lines) if self._wrapped else lines, after + 1)
        for number, line in numbered:
            if '"' in line and not line.startswith("#"):
                self.last_quoted = max(number, self.last_quoted)
                yield number, self._quoted(number, line, numbered)
            elif self.separator == " " or '"' in line:
                yield number, _split(line, self.separator)
            else:
                yield number, line

    def _quoted(self, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
        def feed() -> Iterator[str]:
            yield _squeezed(line, self.separator) + "\n"
            following = None
            for following in islice(rest, _MAX_CELL_LINES):
                yield following[1] + "\n"
            if following:  # with none, the file was only cut short in its last line
                raise csv.Error

        try:
            return next(csv.reader(feed(), delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            problem = 'a quote (") opens here and does not close. Close it or remove it.'
            raise self._diagnostics.fault(problem, number) from None


def _within(lines: Iterator[str], max_chars: int) -> Iterator[str]:
    for count, line in enumerate(lines):
        yield line
        max_chars -= len(line)
        if max_chars < 0 and count > 10:
            return


def _given(separator: str | None) -> str | None:
    if separator is None:
        return None
    mark = {**SEPARATORS, "\\t": "\t"}.get(separator.lower(), separator)
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum():
        raise InputError(
            f"--separator takes {', '.join(SEPARATORS)} or one character, not {separator[:40]!r}."
        )
    return mark


def _unwrapped(line: str) -> str:
    return line[1:-1].replace('""', '"') if line.startswith('"') and line.endswith('"') else line


def _squeezed(line: str, separator: str) -> str:
    return " ".join(line.split()) if separator == " " else line


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and line.startswith(("# ", "% ")):  # the mark of a comment is not a cell
        line = line[0] + line[1:].lstrip()
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([_squeezed(line, separator)], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _likeliest(head: list[str]) -> str:
    """The separator that leaves the least text which is neither a number nor a time."""
    # About 30 lines of data, which unlike titles are at least a quarter digits.
    lines = [line for line in head if sum(map(str.isdigit, line[:60])) * 4 >= len(line[:60])] or head
    lines = lines[::-1][:: len(lines) // 30 + 1]

    def leftover(separator: str) -> int:
        cells = (cell for line in lines for cell in _split(line, separator))
        return sum(len(cell.replace(" ", "")) for cell in cells if kind_of(cell) == "text")

    def splits(separator: str) -> bool:
        return 2 * sum(len(_split(line, separator)) > 1 for line in lines) >= len(lines)

    marks = [mark for mark in "\t;|," if splits(mark)]
    best = min(marks, key=leftover, default=",")
    # Spaces also stand inside times and names, so they must win clearly.
    return " " if best != "\t" and splits(" ") and 2 * leftover(" ") < leftover(best) else best
