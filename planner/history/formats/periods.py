"""Days that are divided into numbered periods, such as the 48 settlement periods of the British market."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from planner.history.formats.grid import Grid
from sitecheck.core.documents import quote
from sitecheck.table.body import Body
from sitecheck.table.cells import kind_of
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import COUNTER_NAME, KEY_NAME, folded
from sitecheck.table.order import CLOCK_CHANGE_MONTHS
from sitecheck.table.timecolumns import find_time_columns, only_days
from sitecheck.table.timegroups import time_groups

_PER_DAY = (24, 48, 96, 144, 288)
_PERIOD = re.compile(
    r"(\w+_)?(\w*period[eo]?|interval|sp|slot|isp|ptu|half_?hour|quarter_?hour)(_?(no|nr|number|id))?"
)
_NUMBER = re.compile(r"(?:[A-Za-z]{1,6} ?)?(\d{1,3})(?:[.,]0)?")  # 7, 7.0 or SP07
_HALF_HOUR = re.compile(r"settlement_?period.*|sp|hh|half_?hour.*")


def periods_a_day(count: int) -> int | None:
    """The usual periods in a day that has `count` of them, allowing for an hour more or less."""
    return next((usual for usual in _PER_DAY if abs(count - usual) in (0, usual // 24)), None)


class PeriodClock:
    """Gives the start of each period: `observe` them all, `settle`, then ask. `body` supplies the time zone.

    Exports often have room for the longest day, and fill it with blanks, nulls or zeros on the others.
    """

    def __init__(self, body: Body, diagnostics: Diagnostics) -> None:
        self._zone, self._diagnostics = body.clock.zone if body.clock else None, diagnostics
        self._last: dict[datetime, int] = {}  # each day's last period that has a number
        self._last_non_zero: dict[datetime, int] = {}

    def observe(self, day: datetime, readings: Iterable[tuple[int, str]]) -> None:
        """Take some of a day's cells, each with its period."""
        for period, cell in readings:
            if period > self._last_non_zero.get(day, -1) and kind_of(cell) == "number":
                self._last[day] = max(self._last.get(day, 0), period)
                if cell.strip("0.,- "):
                    self._last_non_zero[day] = period

    def settle(self, first: int, per_day: int) -> None:
        """Say that periods are numbered from `first`, and that a normal day has `per_day`."""
        self._first, self._per_day, extra = first, per_day, first + per_day
        ordinary = (day for day in self._last if not _may_change_clock(day))
        if any(self._last_non_zero.get(day, 0) < extra <= self._last[day] for day in ordinary):
            self._last = self._last_non_zero
        if (long := sum(last >= extra for last in self._last.values())) > max(1, len(self._last) / 2):
            problem = f"{long} days have more than {per_day} periods, so their length is not clear"
            raise self._diagnostics.fault(f"{problem}. Remove any totals, or export a time of day.")

    def start(self, day: datetime, period: int) -> str | None:
        """When a period starts, or None if it only fills up a day that has no such period."""
        index, count = period - self._first, self._last.get(day, -1) + 1 - self._first
        hour = timedelta(hours=1)
        elapsed = timedelta(days=1) * index / self._per_day
        if self._zone:
            midnight, end = (at.replace(tzinfo=self._zone).astimezone(UTC) for at in (day, day + 24 * hour))
            filling = midnight + elapsed >= end and index >= count
            return None if filling else (midnight + elapsed).astimezone(self._zone).isoformat()
        short = count == self._per_day * 23 // 24 and _may_change_clock(day)
        if index >= (count if short else max(count, self._per_day)):
            return None
        if short or count > self._per_day:
            self._diagnostics.note(
                "On days with an hour more or less, the hour from 01:00 was taken to repeat or to be skipped. "
                "Give --time-zone to place the periods exactly."
            )
            if elapsed >= (hour if short else 2 * hour):
                elapsed += hour if short else -hour
        return (day + elapsed).isoformat()


def _may_change_clock(day: datetime) -> bool:
    return day.isoweekday() == 7 and day.month in CLOCK_CHANGE_MONTHS


class PeriodColumns(NamedTuple):
    """The places of the date and the period's number. With an `hour`, periods are numbered within it."""

    day: int
    period: int
    hour: int | None = None


def find_period_columns(grid: Grid) -> PeriodColumns | None:
    """The columns of the date and the period, if the table gives its time that way."""
    shape, options = grid.shape, grid.options
    if options.time_format or options.time_column[2:] or "clock" in shape.kinds:
        return None
    numbered = [at for at in range(len(shape.kinds)) if _numbers_periods(grid, at)]
    if not numbered or time_groups(shape):
        return None
    found = find_time_columns(shape, options, Diagnostics(grid.diagnostics.name))
    if not found or found.form not in ("text", "compact", "excel"):
        return None
    day, *rest = found.places
    dates = shape.column(day)
    bare = only_days(shape, day) or (dates[0].isdecimal() and len(dates[0]) <= len("YYYYMMDD"))
    if not bare or len(set(dates)) == len(dates):
        return None
    if rest and rest[0] in numbered:
        return PeriodColumns(day, rest[0])
    if options.time_column:  # the user chose other columns
        return None
    if rest and len(set(shape.column(numbered[0]))) <= _PER_DAY[-1] // 24:
        pairs = {(row[rest[0]], row[numbered[0]]) for row in shape.sample}
        divides = len(pairs) >= 1.5 * len(set(shape.column(rest[0])))  # a tariff period does not
        return PeriodColumns(day, numbered[0], rest[0]) if divides else None
    return PeriodColumns(day, numbered[0])


def _numbers_periods(grid: Grid, at: int) -> bool:
    name = grid.shape.header.names[at]
    cells = set(grid.shape.column(at))
    if name in grid.options.name_column or not 1 < len(cells) <= _PER_DAY[-1] * 25 // 24:
        return False
    numbers = [int(found[1]) for cell in cells if (found := _NUMBER.fullmatch(cell))]
    if len(numbers) < len(cells):
        return False
    word, top = folded(name), max(numbers)
    if _PERIOD.fullmatch(word):
        return True
    # Under any other heading, only a full day of half or quarter hours is convincing.
    other = KEY_NAME.fullmatch(word) or COUNTER_NAME.fullmatch(word) or word.endswith("id")
    full = grid.shape.kinds[at] == "number" and len(cells) == top
    return full and not other and periods_a_day(top) in (48, 96)


def join_periods(grid: Grid, columns: PeriodColumns, stack: ExitStack) -> Grid:
    """The table with one time column in place of the `columns`."""
    shape, header, diagnostics = grid.shape, grid.shape.header, grid.diagnostics
    date_name, name = header.names[columns.day], header.names[columns.period]
    body = Body(grid.cells, grid.shape, replace(grid.options, time_column=(date_name,)), diagnostics)
    in_an_hour = len(set(grid.shape.column(columns.period)))

    def number(line: int, cell: str) -> int:
        if not (found := _NUMBER.fullmatch(cell.strip())):
            problem = f"{quote(cell)} is not the number of a period. Fix or remove the row."
            raise diagnostics.fault(problem, line)
        return int(found[1])

    def numbered_rows() -> Iterator[tuple[int, datetime, int, list[str]]]:
        for line, (_, stamp, _), cells in body.rows(body.width):
            before = 0 if columns.hour is None else number(line, cells[columns.hour]) * in_an_hour
            yield line, datetime.fromisoformat(stamp), before + number(line, cells[columns.period]), cells

    kept = [at for at in range(body.width) if at not in columns]
    readings = [at for at in kept if shape.kinds[at] in ("number", "blank") and not shape.is_identifier(at)]
    clock, periods = PeriodClock(body, diagnostics), set()
    for _, day, period, cells in numbered_rows():
        periods.add(period)
        if period >= _PER_DAY[0] - 2:  # only the end of a day tells its length
            clock.observe(day, [(period, cells[at]) for at in readings])
    first = min(1 if columns.hour is None else in_an_hour + 1, *periods)
    most = max(periods) + 1 - first
    per_day = 48 if _HALF_HOUR.fullmatch(folded(name)) and most <= 48 else periods_a_day(most)
    if per_day is None:
        raise diagnostics.fault(
            f"{quote(name)} numbers {most} periods in a day, so their length is not clear. Export whole days or "
            f"a time of day, or give --time-column {quote(date_name)} to use the date alone."
        )
    clock.settle(first, per_day)
    diagnostics.note(
        f"{quote(name)} was read as periods of {1440 // per_day} minutes from midnight. If not, give --time-column."
    )
    rows = (
        (line, [start, *(cells[at] for at in kept)])
        for line, day, period, cells in numbered_rows()
        if (start := clock.start(day, period))
    )
    time = f"{date_name} + {name}"
    named = [(time, ""), *((header.names[at], header.units[at]) for at in kept)]
    return grid.rearranged(rows, named, replace(grid.options, time_column=(time,), date_order=None), stack)
