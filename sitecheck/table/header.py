"""From the rows above the data to one name, and perhaps a unit, for each column."""

import re
from collections import Counter
from typing import NamedTuple

from broker.common.text import join_truncated
from sitecheck.table.cells import TIME_KINDS, Line, kind_of
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import MAX_NAME, TIME_NAME, folded, is_unit, tidy_name, unique, units_in_names

_MAX_ROWS = 30  # between the names and the data; an SMA inverter, the most seen, has 9 header rows
_DOUBT = 0.6  # a row in doubt loses a tie, but still beats one with half as many names
_COMMENT = re.compile(r"#|//|[%!*;] ")


class Header(NamedTuple):
    """Unique names and their units. `about` is all that the header rows say of each column."""

    names: list[str]
    units: list[str]
    about: list[str]
    cells: list[str]
    line: int | None
    lines: frozenset[int]


def used_width(row: list[str]) -> int:
    """The width of a row without the blank cells at its end."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def pick_names(above: list[Line], width: int, filled: int, anchor: int) -> int | None:
    """Which of the lines above the data holds the names: the one that best tells the columns apart.

    Only the first `filled` columns have data: a spreadsheet pads every row to the width of the title.
    """
    near = range(max(0, len(above) - _MAX_ROWS), len(above))
    rows = [at for at in near if _could_name(above[at][1], width, filled, anchor)]
    # A line with one cell, such as `[Data]` or `***End_of_Header***`, ends the settings if names follow it.
    plain = {at: row for at, (_, row) in enumerate(above) if not _COMMENT.match(row[0])}
    worded = [at for at in rows if at in plain and could_be_header(plain[at], filled, anchor)]
    last = max((at for at in worded if not _is_units(plain[at], anchor)), default=0)
    end = max((at for at, row in plain.items() if at < last and used_width(row) == 1 < filled), default=-1)
    scores = {at: _score(above, at, width, filled, anchor) for at in reversed(rows) if at > end}
    return max(scores, key=scores.__getitem__, default=None)


def _could_name(row: list[str], width: int, filled: int, anchor: int) -> bool:
    timed = len(row) > 1 and names_time(_uncommented(row), anchor)
    if row[0] != "#" and _COMMENT.match(row[0]):  # a remark, unless it has just a name for each column
        settings = (cell.endswith(":") or (not timed and re.search(": |=", cell)) for cell in row)
        remark = any(settings) or any(kind_of(cell) in TIME_KINDS for cell in row[:3])
        return not remark and filled - 1 <= used_width(row) <= (len(row) if timed else width)
    title = used_width(row) == 1 and filled > 2
    return timed or (2 * len(row) > width and not title and bool(re.search(r"\w", "".join(row))))


def _score(above: list[Line], at: int, width: int, filled: int, anchor: int) -> float:
    """A point for each different name."""
    row = _uncommented(above[at][1])
    kinds = [kind_of(cell) for cell in set(row[: min(width, filled)]) if re.search(r"\w", cell)]
    points = sum(1.0 if kind == "text" else _DOUBT for kind in kinds)
    if above[-1][0] - above[at][0] > len(above) - 1 - at:  # a blank line sets titles apart
        points *= _DOUBT
    if at and _is_units(row, anchor) and len(above[at - 1][1]) >= used_width(row) > 1:
        points = min(points, 1.0) if names_time(above[at - 1][1], anchor) else points * _DOUBT
    if names_time(row, anchor) and not any(kind in TIME_KINDS for kind in kinds):
        points += 1.5 + width / 10  # outweighs a few names that repeat
    return points - (used_width(row) > width) / 2 - (row != above[at][1]) / 2


def name_columns(
    above: list[Line], names_at: int | None, data: list[Line], diagnostics: Diagnostics
) -> Header:
    """Name every column, using the neighbouring header rows where one row is not enough."""
    widths = sorted(used_width(row) for _, row in data)
    if names_at is None:
        width = widths[-1 - len(widths) // 100]  # two lines that ran together do not add columns
        names = [f"column_{at + 1}" for at in range(width)]
        return Header(names, [""] * len(names), [""] * len(names), [], None, frozenset())
    line, cells = above[names_at]
    names = [_tidy(cell) for cell in _uncommented(cells)]
    names = names[: max(used_width(names), widths[-1])]
    gap = _unnamed_column(names, data[0][1]) if widths[len(widths) // 2] == len(names) + 1 else None
    if gap is not None:
        names.insert(gap, "")
    others = {
        number: [_tidy(cell) for cell in (row + [""] * len(names))[: len(names)]]
        for number, row in above[max(0, names_at - 6) :]  # further up are settings, not groups
        if number != line and len(row) >= used_width(names) - 1 and any(row[1:])
    }
    about = [" ".join(column) for column in zip(names, *others.values(), strict=True)]
    unit_line = next((number for number, row in others.items() if number > line and _is_units(row, 0)), None)
    units = units_in_names(names)
    if unit_line is not None:
        units = [cell.strip("[]() -") or unit for cell, unit in zip(others[unit_line], units, strict=True)]
    used = {line, unit_line or line}
    for number in sorted(others, key=lambda number: (number == unit_line, abs(number - line))):
        better = _qualified(names, others[number], spread=number < line)
        if len(set(better)) > len(set(names)):
            names = better
            used.add(number)
    return Header(_numbered(names, diagnostics), units, about, cells, line, frozenset(used))


def _tidy(cell: str) -> str:
    return tidy_name(cell)[:MAX_NAME]


def _uncommented(row: list[str]) -> list[str]:
    """`# time` is a commented header; `#` alone is the name of a row counter."""
    return [row[0].lstrip("#%/ ") or row[0], *row[1:]]


def could_be_header(row: list[str], width: int, anchor: int) -> bool:
    """Whether a row names the time, or has words over most of the columns and no number."""
    if len(row) >= width and names_time(row, anchor):
        return True
    kinds = Counter(map(kind_of, row))
    return not kinds["number"] and kinds["text"] >= max(min(2, width), _DOUBT * width)


def names_time(row: list[str], anchor: int) -> bool:
    """Whether a row's cell at `anchor` is a name for the time, and not a sentence about it."""
    return len(row) > anchor and len(row[anchor]) < 60 and bool(TIME_NAME.fullmatch(folded(row[anchor])))


def _is_units(row: list[str], anchor: int) -> bool:
    cells = [cell for at, cell in enumerate(row) if cell and at != anchor]
    return bool(cells) and 2 * sum(map(is_unit, cells)) >= len(cells)


def _unnamed_column(names: list[str], row: list[str]) -> int | None:
    """Where a header that is one name short lacks it: R's row names, or a time that a space cut in two."""
    kinds = [kind_of(cell) for cell in row[:2]]
    if kinds == ["date", "clock"] and not names_time(names, 1):
        return 1
    if not names_time(names, 0):
        return 0 if kinds[0] in TIME_KINDS else None
    return 0 if kinds[0] not in TIME_KINDS and kinds[-1] in TIME_KINDS else None


def _qualified(names: list[str], row: list[str], spread: bool) -> list[str]:
    """Names, with another header row added to those that repeat. A merged cell above spreads rightward."""
    if spread:
        left = ""
        row = [left := cell or left for cell in row]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else (f"{cell} {name}" if spread else f"{name} {cell}").strip()
        for name, cell in zip(names, row, strict=True)
    ]


def _numbered(names: list[str], diagnostics: Diagnostics) -> list[str]:
    names = [name or f"column_{at + 1}" for at, name in enumerate(names)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        diagnostics.note(
            f"Columns that share a name are numbered #1, #2 and so on: {join_truncated(repeated)}."
        )
    return unique(names)
