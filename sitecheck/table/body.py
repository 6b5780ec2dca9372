"""The data rows of a table, each with its time, and an account of every line that is not one."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

from broker.common.text import pluralize
from sitecheck.core.documents import quote
from sitecheck.table.cells import Cells, kind_of
from sitecheck.table.clock import Clock, Moment, WrongOrder, find_zone
from sitecheck.table.dates import ORDERS, settle_order
from sitecheck.table.diagnostics import Diagnostics, LineCounter
from sitecheck.table.flags import choice
from sitecheck.table.header import used_width
from sitecheck.table.names import STATUS_NAME, folded, is_unit
from sitecheck.table.options import TableOptions
from sitecheck.table.shape import Shape
from sitecheck.table.timecolumns import find_time_columns
from sitecheck.table.timegroups import time_groups

_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?", re.I)
# Shares of the rows. Power cuts damage a few lines, but more than these mean that the file is being misread.
MAX_BROKEN = 0.02
_MAX_UNTIMED = 0.1
UNDATED = "The times have no date, so they are shown from 1970-01-01."


class Body:
    """The rows below the header. Each pass reads the file again."""

    def __init__(self, cells: Cells, shape: Shape, options: TableOptions, diagnostics: Diagnostics) -> None:
        self._cells = cells
        self._shape = shape
        self._diagnostics = diagnostics
        self.separator = cells.separator
        self.width = len(shape.header.names)
        self.clock: Clock | None = None
        self.time_places: tuple[int, ...] = ()
        self.headed_again = 0  # the first line that repeats the header, once a pass has reached it
        self._fills_days = False
        self._totals: set[int] = set()
        order = choice("--date-order", options.date_order, {order: order for order in ORDERS})
        if not options.time_column and time_groups(shape):
            raise diagnostics.fault(
                "each column of readings has times of its own. Export them with shared times, or with a row "
                "for each reading; or give --time-column to use one column's times for all.",
                shape.header.line,
            )
        if columns := find_time_columns(shape, options, diagnostics):
            self.time_places = columns.places
            about = " ".join(shape.header.about[at] for at in columns.places)
            zone = find_zone(options.time_zone, about) or find_zone(options.default_zone, "")
            self.clock = clock = Clock(columns, order, zone)
            kinds = [shape.kinds[at] for at in columns.places]
            if kinds == ["date", "clock"] and 2 * len(shape.column(columns.places[0])) < len(shape.sample):
                self._fills_days = True
                diagnostics.note("A row with a time and no date was given the date above it.")
            if columns.form == "text" and kinds == ["clock"]:
                clock.order = "undated"
                diagnostics.note(UNDATED)
            elif columns.form == "text" and order is None:
                texts = (
                    (line, clock.text(row))
                    for line, row, _ in self._split(max(clock.places) + 1, LineCounter())
                )
                clock.order = settle_order(texts, about, diagnostics)
            if clock.period(shape.sample[0])[1]:
                self._find_totals(clock)

    def _find_totals(self, clock: Clock) -> None:
        """Where rows give their period, find those that cover other rows with the same labels."""
        shape, read = self._shape, clock.reader()
        labels = [at for at, kind in enumerate(shape.kinds) if kind == "text" or shape.is_identifier(at)]
        labels = [at for at in labels if not STATUS_NAME.fullmatch(shape.words[at])]

        def length(period: tuple[str, str]) -> float:
            with suppress(WrongOrder):
                if (start := read(period[0])) and (end := read(period[1])):
                    return end[0] - start[0]
            return math.nan

        neighbours: list[tuple[int, tuple[str, str], list[str]]] = []  # the first row and the one before
        for line, cells, _ in self._split(self.width, LineCounter()):
            row = line, (period := clock.period(cells)), cells
            # A total starts with the first row that it covers, and ends with the last.
            for other in neighbours:
                if (period[0] == other[1][0]) != (period[1] == other[1][1]):
                    part, whole = sorted((row, other), key=lambda each: length(each[1]))
                    # Rows that start and end on one date have no length.
                    covers = length(part[1]) >= 0 and length(whole[1]) >= (2 * length(part[1]) or 86400)
                    texts = ((whole[2][at].strip(), part[2][at].strip()) for at in labels)
                    if covers and all(a in (b, "") or _SUMMARY.fullmatch(a) for a, b in texts):
                        self._totals.add(whole[0])
            neighbours[1:] = [row]
        if self._totals:
            count, first = pluralize(len(self._totals), "row"), min(self._totals)
            self._diagnostics.note(
                f"Skipped {count} whose period covers other rows, as a total's does (line {first})."
            )

    def _split(self, reach: int, long: LineCounter) -> Iterator[tuple[int, list[str], int]]:
        """Each row's line, its cells as far as `reach`, and how many it has. Overlong rows go to `long`."""
        separator, width = self.separator, self.width
        blank = separator + " \t"
        for number, line in self._cells.lines(self._shape.start - 1):
            if isinstance(line, str):
                if not line.lstrip(blank):
                    continue
                count = line.count(separator) + 1
                cells = line.split(separator, reach if count <= width else -1)
            else:
                count, cells = len(line), line
                if not any(map(str.strip, cells)):
                    continue
            if count > width and used_width(cells) > width:
                if self._is_header(cells):
                    raise self._diagnostics.second_table(number)
                long.add(number, separator.join(cells))
                continue
            if count < width:
                cells += [""] * (width - len(cells))
            yield number, cells, count

    def rows(self, reach: int) -> Iterator[tuple[int, Moment, list[str]]]:
        """Each data row's line, time and cells. A whole pass notes what it skipped, or refuses the file."""
        long, short, other, untimed = LineCounter(), LineCounter(), LineCounter(), LineCounter()
        clock, count = self.clock, 0
        reach = max(reach, max(clock.places) + 1) if clock else self.width
        read = clock.reader() if clock else None
        last, moment, day = "", None, ""
        heading = 0  # a line that heads another table, if data follows it
        for line, cells, width in self._split(reach, long):
            if line in self._totals:
                continue
            if self._fills_days and clock:
                day = cells[clock.places[0]] = cells[clock.places[0]].strip() or day
                if not cells[clock.places[1]].strip():
                    cells[clock.places[0]] = ""
            if clock is None or read is None:
                moment = None if self._is_remark(cells) else (0.0, str(count + 1), True)
            elif (text := clock.text(cells)) != last:
                try:
                    last, moment = text, read(text)
                except WrongOrder as error:
                    problem = f"{error}. Write all the dates one way, or give the right --date-order."
                    raise self._diagnostics.fault(problem, line) from None
            if moment is None:
                self._skip(line, cells, last, other, untimed)
                heading = heading or (line if self._is_other_header(cells) else 0)
                continue
            if heading:
                raise self._diagnostics.second_table(heading)
            if width < self.width:
                short.add(line, self.separator.join(cells).rstrip(self.separator))
            count += 1
            yield line, moment, cells
        self._account(count, long, short, other, untimed)

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether a line of a table without times is a footer, a total, a comment or the header again."""
        first = cells[0].strip()
        if kind_of(first) != "text":
            return False
        if first.startswith(("#", "```")) or [first] == self._shape.header.cells[:1]:
            return True
        alone = self.width > 1 and not any(map(str.strip, cells[1:]))
        return alone or (self._shape.kinds[0] != "text" and bool(_SUMMARY.fullmatch(first.rstrip(":"))))

    def _is_header(self, cells: list[str]) -> bool:
        """Whether a line names the time column as the header does, and other columns after it."""
        header, at = self._shape.header.cells, self.clock.places[0] if self.clock else 0
        return len(header) > at and cells[at].strip() == header[at] != "" and any(cells[at + 1 :])

    def _is_other_header(self, cells: list[str]) -> bool:
        """Whether a line has words over all the readings, and words the time's heading a little differently."""
        shape = self._shape
        if not self.clock or not shape.header.cells or self._is_header(cells) or cells[0].startswith("#"):
            return False
        cells = [cell.strip() for cell in self.separator.join(cells).split(self.separator)]
        at, numbers = self.clock.places[0], (a for a, kind in enumerate(shape.kinds) if kind == "number")
        akin = not set(folded(cells[at]).split("_")).isdisjoint(shape.words[at].split("_"))
        # A row of units may follow a header that is repeated.
        worded = (
            kind_of(cells[a]) == "text" and (cells[a] == shape.header.names[a] or not is_unit(cells[a]))
            for a in numbers
        )
        return akin and all(worded)

    def _skip(self, line: int, cells: list[str], time: str, other: LineCounter, untimed: LineCounter) -> None:
        separator, header = self.separator, self._shape.header.cells
        text = separator.join(cells).rstrip(separator)
        if self._is_header(cells):
            same = [re.sub(r"[\s,;|]", "", joined) for joined in (text, separator.join(header))]
            if same[0] != same[1]:
                raise self._diagnostics.second_table(line)
            self.headed_again = self.headed_again or line
        lost = self.clock and not text.startswith("#") and re.search(r"\d", time or text)
        if lost and (not time or 4 * sum(map(str.isdigit, time)) >= len(time)):  # a time, and no sentence
            untimed.add(line, time or text)
        else:
            other.add(line, text)

    def _account(
        self, count: int, long: LineCounter, short: LineCounter, other: LineCounter, untimed: LineCounter
    ) -> None:
        if long.count > max(MAX_BROKEN * count, count >= 20):  # one is forgiven, unless the file is tiny
            raise self._diagnostics.fault(
                f"{quote(long.text)} has more cells than the {pluralize(self.width, 'column')} of the header. "
                "Check --separator and --header-row; a number with a comma in it needs quotes.",
                long.line,
            )
        if not count or untimed.count > max(_MAX_UNTIMED * count, 3):  # a footer may have a few
            first = other if other.count and not untimed.count else untimed
            raise self._diagnostics.fault(
                f"cannot read a time in {quote(first.text)} ({pluralize(first.count, 'such row')}). "
                "Give --time-format, or another --time-column (`none` reads the rows without times).",
                first.line or None,
            )
        for tally, what in (
            (long, "with more cells than the header"),
            (untimed, "with no readable time"),
            (other, "of text among or below the data"),
        ):
            if tally.count:
                self._diagnostics.note(f"Skipped {pluralize(tally.count, 'line')} {what} {tally.where}.")
        if short.count:
            self._diagnostics.note(
                f"Absent last cells were taken as blank in {pluralize(short.count, 'line')} {short.where}."
            )
