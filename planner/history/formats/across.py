"""Tables whose time runs across the columns, under headings such as `00:30`, `kWh 00:30`, `0030` or `HH01`."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta

from broker.common.text import join_truncated
from planner.history.formats.grid import Grid
from planner.history.formats.periods import PeriodClock, periods_a_day
from sitecheck.table.body import UNDATED, Body
from sitecheck.table.cells import TIME_KINDS, kind_of
from sitecheck.table.dates import take_apart
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.keys import find_keys
from sitecheck.table.layout import time_runs_across
from sitecheck.table.names import UNIT_NAME, find_column, folded, is_unit, unnumbered
from sitecheck.table.order import RowOrder
from sitecheck.table.shape import Shape
from sitecheck.table.timecolumns import only_days

_TOTAL = re.compile(r"total|gesamt|(^|_)sum(me)?(_|$)")
_NUMBERED = re.compile(r"(\D*?)_?(\d{1,4})(?:_(\d{1,4}))?(?:_?(\D+))?")
_PERIOD_WORD = re.compile(
    r"(\w+_)?(|h|he|hh|hr|hour|hour_ending|stunde|heure|hora|ora|uur|q|qh|p|sp|tp|period|interval|int|slot|"
    r"value|val|read|reading|usage|[km]wh?)"
)
_CLOCK = re.compile(r"(?<![\d:])\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?", re.IGNORECASE)
_MIN_TIMES = 12  # half a day of hours: these settle the layout, however many other columns there are
_MINUTES_A_DAY = 1440

_SlotTimes = Callable[
    [datetime, list[str]], Sequence[str | None]
]  # a row's day and cells give its slots' times


def unpivot(grid: Grid, headings: dict[int, str], stack: ExitStack) -> Grid:
    """The table with a row for each cell of the time columns. `headings` is from `find_time_slots`."""
    shape, options, diagnostics = grid.shape, grid.options, grid.diagnostics
    names, slots = shape.header.names, list(headings)
    dated = kind_of(headings[slots[0]]) in ("date", "moment")  # else each row has the date
    body = _rows_of(grid, dated)
    others = [at for at in range(len(names)) if at not in headings and at not in body.time_places]
    keys = [find_column("--name-column", typed, names, diagnostics) for typed in options.name_column]
    labels = [at for at in others if not _TOTAL.search(shape.words[at])]
    keys = keys or find_keys(shape, body, RowOrder(body), labels, diagnostics, unnamed=True)
    units = [at for at in others if UNIT_NAME.fullmatch(shape.words[at]) and at not in keys]
    if unused := [names[at] for at in others if at not in keys + units]:
        diagnostics.note(f"Columns not used: {join_truncated(unused)}. To use one, give --name-column.")
    carried = keys + units if keys else []
    times_of = _slot_times(headings, body, diagnostics)
    rows = (
        (line, [time, cells[slot], *(cells[at] for at in carried)])
        for line, (_, stamp, _), cells in body.rows(body.width)
        for time, slot in zip(
            times_of(datetime.min if dated else _midnight(stamp), cells), slots, strict=True
        )
        if time and cells[slot].strip()
    )
    fixed = replace(
        options if dated else replace(options, time_format=None, date_order=None),
        time_column=("time",),
        layout="long" if keys else "wide",
        name_column=tuple(names[at] for at in keys),
        value_column=("value",) if keys else (),
    )
    stated = {cell for at in units if not keys for cell in shape.column(at)}
    unit = stated.pop() if len(stated) == 1 else shape.header.units[slots[0]]
    columns = [("time", ""), ("value", unit), *((names[at], "") for at in carried)]
    expected = sum(len(shape.column(slot)) for slot in slots) * grid.cells.line_count // len(shape.sample)
    described = {
        "header": "",
        "time": "",
        "layout": "time across the columns" if dated else "a row for each day",
    }
    return replace(grid.rearranged(rows, columns, fixed, stack, expected), format=described)


def _rows_of(grid: Grid, dated: bool) -> Body:
    """The table's rows, with their dates. If the headings are `dated`, a row has at most a time of day."""
    shape, options, diagnostics = grid.shape, grid.options, grid.diagnostics
    if dated:
        clock = shape.header.names[shape.kinds.index("clock")] if "clock" in shape.kinds else "none"
        options = replace(options, time_column=(clock,), time_format=None)
    body = Body(grid.cells, shape, options, diagnostics)
    if not dated and not body.clock:
        raise diagnostics.fault(
            "the columns are times of day, but no column holds the date. Give --time-column, "
            "or --layout wide to read each column as a sensor."
        )
    diagnostics.notes[:] = [note for note in diagnostics.notes if not (dated and note == UNDATED)]
    return body


def _slot_times(headings: dict[int, str], body: Body, diagnostics: Diagnostics) -> _SlotTimes:
    labels = list(headings.values())
    if kind_of(labels[0]) in ("date", "moment"):
        days = [label.removesuffix("T00:00:00") for label in labels]
        return lambda _, cells: [" ".join([day, *(cells[at] for at in body.time_places)]) for day in days]
    if kind_of(labels[0]) == "clock":
        offsets = _offsets(labels)
        return lambda day, _: [(day + offset).isoformat() for offset in offsets]
    diagnostics.note("The numbered columns were read as the periods of a day. If not, give --layout wide.")
    clock = PeriodClock(body, diagnostics)
    for _, (_, stamp, _), cells in body.rows(body.width):
        clock.observe(_midnight(stamp), reversed([*enumerate(cells[at] for at in headings)]))
    clock.settle(0, periods_a_day(len(labels)) or len(labels))
    return lambda day, _: [clock.start(day, period) for period in range(len(labels))]


def _midnight(stamp: str) -> datetime:
    return datetime.fromisoformat(stamp).replace(hour=0, minute=0, second=0)


def _offsets(labels: list[str]) -> list[timedelta]:
    """Each time of day, from the row's midnight. A row may run past the next one, as 23:30, 00:00 does."""
    offsets, last = [], 0.0
    for label in labels:
        written = take_apart(label)
        seconds = (written.seconds or 0) if written else 0
        last = seconds + 86400 if seconds < last - 86400 / 2 else seconds
        offsets.append(timedelta(seconds=last))
    return offsets


def find_time_slots(shape: Shape, diagnostics: Diagnostics) -> dict[int, str]:
    """The time or period number that each column stands for, by its place. Empty if time runs down the rows."""
    names = [*map(unnumbered, shape.header.names)]
    timed = {at: name for at, name in enumerate(names) if kind_of(name) in TIME_KINDS}
    if time_runs_across(names) or len(timed) >= _MIN_TIMES:
        return timed
    families = _numbered_families(names)
    words = set(map(folded, names))
    if "month" in words and "day" not in words and any(len(found) == 31 for found in families.values()):
        raise diagnostics.fault(
            "a row for each month, with a column for each day, is not supported. Export a row for each day.",
            shape.header.line,
        )
    if not _has_a_row_for_each_day(shape, words):
        return {}
    if clocks := _clocks_in_text(names, diagnostics):
        return clocks
    for stem, numbers in families.items():
        if clocks := _four_digit_clocks(numbers):
            return clocks
        first, count = min(numbers.values()), len(numbers)
        if (
            first > 1
            or sorted(numbers.values()) != [*range(first, first + count)]
            or not periods_a_day(count)
        ):
            continue
        if all(_PERIOD_WORD.fullmatch(word) or is_unit(word) for word in stem):
            return {at: str(number) for at, number in sorted(numbers.items(), key=lambda pair: pair[1])}
    return {}


def _has_a_row_for_each_day(shape: Shape, words: set[str]) -> bool:
    if "clock" in shape.kinds:
        return False
    for at, kind in enumerate(shape.kinds):
        if kind in TIME_KINDS:
            return only_days(shape, at)
        if all(len(cell) == 8 and kind_of(f"{cell} 0:00") == "moment" for cell in shape.column(at) or [""]):
            return True
        if kind == "number" and shape.words[at].endswith("date"):  # a spreadsheet's day number
            return all(len(cell) == 5 and cell.isdecimal() for cell in shape.column(at))
    return {"year", "month", "day"} <= words and "hour" not in words


def _numbered_families(names: list[str]) -> dict[tuple[str, str], dict[int, int]]:
    """Headings that differ only in a number: the words around it, then each one's place and number."""
    families: dict[tuple[str, str], dict[int, int]] = {}
    for at, name in enumerate(names):
        if found := _NUMBERED.fullmatch(folded(name)):
            families.setdefault((found[1], found[4] or ""), {})[at] = int(found[2])
    return families


def _clocks_in_text(names: list[str], diagnostics: Diagnostics) -> dict[int, str]:
    """Headings such as `kWh 00:30`. Others, such as `Quality 00:30`, may stand between them."""
    families: dict[str, dict[int, str]] = {}
    for at, name in enumerate(names):
        if found := _CLOCK.search(name):
            families.setdefault(_CLOCK.sub("", name), {})[at] = found[0]
    full = [clocks for clocks in families.values() if len(clocks) >= _MIN_TIMES]
    if full[1:]:
        diagnostics.note("Several sets of columns are named by times of day. Only the first set was read.")
    return full[0] if full else {}


def _four_digit_clocks(numbers: dict[int, int]) -> dict[int, str]:
    """Headings such as 0030, 0100 and 0130, if they divide a day evenly."""
    minutes = [number // 100 * 60 + number % 100 for number in numbers.values()]
    step = _MINUTES_A_DAY // len(minutes)
    even = [(minutes[0] + step * index) % _MINUTES_A_DAY for index in range(len(minutes))]
    if len(minutes) < _MIN_TIMES or [minute % _MINUTES_A_DAY for minute in minutes] != even:
        return {}
    return {at: f"{number // 100:02}:{number % 100:02}" for at, number in numbers.items()}
