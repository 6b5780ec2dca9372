"""The calendar: where blocks begin and end, and which period of a schedule is in force.

Times are Unix seconds. `datetime` and `zoneinfo` load only when a plan needs them, to save a node's memory.
"""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from sitecheck.core.documents import ShapeError, expect, field, number, quote

if TYPE_CHECKING:
    from datetime import date, datetime, tzinfo

DAY = 86400.0
MONTH = 31 * DAY  # the length that stands for a calendar month
MIN_WINDOW, MAX_WINDOW = 1.0, 366 * DAY
MINUTES_A_DAY = 1440
MAX_PERIODS = 100  # each is planned apart; this allows 48 half hours for weekdays and for weekends
EVERY_DAY, EVERY_MONTH = tuple(range(1, 8)), tuple(range(1, 13))
DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_UNITS = {DAY: "1d", MONTH: "1mo"}
_ZONE_NAME = r"[A-Za-z][\w+-]{0,30}(/[\w+-]{1,30}){0,2}"


def time_zone(name: str) -> "tzinfo":
    """The zone with this IANA name, or ShapeError."""
    from datetime import UTC

    if name == "UTC":  # which needs no database
        return UTC
    from zoneinfo import ZoneInfo

    # "localtime" is a file in the database, but is another zone on each machine.
    if re.fullmatch(_ZONE_NAME, name, re.ASCII) and name != "localtime":
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    raise ShapeError(f"this machine has no time zone {quote(name)}; check the name, or install tzdata")


def _local(wall: float, zone: str) -> "datetime":
    from datetime import datetime

    # Every boundary is on a whole second, and `fromtimestamp` could round up across one.
    return datetime.fromtimestamp(math.floor(wall), time_zone(zone))


class Blocks(NamedTuple):
    """A way to cut time into blocks.

    With no `zone`, block `n` starts at `n * seconds`. With one, `seconds` is DAY or MONTH, and the blocks
    are that zone's days or months, whatever their true lengths.
    """

    seconds: float
    zone: str = ""

    def __str__(self) -> str:
        return f"{_UNITS[self.seconds]} {self.zone}" if self.zone else f"{self.seconds:.17g}s"

    def at(self, wall: float) -> tuple[float, float]:
        """The block with `start <= wall < end`."""
        if not self.zone:
            count = wall // self.seconds
            count += (count + 1) * self.seconds <= wall  # a length such as 1.1 s is rounded
            return count * self.seconds, (count + 1) * self.seconds
        from datetime import timedelta

        first = _local(wall, self.zone).date()
        if self.seconds == MONTH:
            first = first.replace(day=1)
        while True:  # twice only where summer time ends just after midnight, and the date goes back
            following = first + timedelta(seconds=self.seconds)
            if self.seconds == MONTH:
                following = following.replace(day=1)
            if wall < (end := self._midnight(following)):
                return self._midnight(first), end
            first = following

    def before(self, start: float) -> float:
        """When the block began that ends at `start`."""
        return self.at(start - MIN_WINDOW / 2)[0]

    def to_json(self) -> float | list[str]:
        """Seconds, or `["1d" or "1mo", zone]`."""
        return [_UNITS[self.seconds], self.zone] if self.zone else self.seconds

    @classmethod
    def from_json(cls, value: object) -> "Blocks":
        """Read the blocks, or raise ShapeError."""
        if type(value) is not list:
            if not MIN_WINDOW <= (seconds := number(value, "a window's length")) <= MAX_WINDOW:
                raise ShapeError("a window's length is out of range")
            return cls(seconds)
        if len(value) != 2 or value[0] not in _UNITS.values():
            raise ShapeError('local blocks must be ["1d" or "1mo", zone]')
        time_zone(expect(value[1], str, "a time zone"))
        return cls(DAY if value[0] == "1d" else MONTH, value[1])

    def _midnight(self, day: "date") -> float:
        from datetime import datetime

        return datetime(day.year, day.month, day.day, tzinfo=time_zone(self.zone)).timestamp()


class Times(NamedTuple):
    """Some hours of some days, by the local clock: from `start` up to `end`, in minutes after midnight.

    Hours with `end <= start` cross midnight, and belong to the day and the month on which they began.
    """

    days: tuple[int, ...] = EVERY_DAY  # Monday is 1
    months: tuple[int, ...] = EVERY_MONTH
    start: int = 0
    end: int = MINUTES_A_DAY

    def __str__(self) -> str:
        hours = "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in (self.start, self.end))
        words = _runs(self.months, MONTH_NAMES), _runs(self.days, DAY_NAMES), hours.replace("00:00-24:00", "")
        return " ".join(filter(None, words)) or "always"

    def include(self, day: "date", minute: int) -> bool:
        """Whether a local time is among them."""
        if self.start < self.end:
            if not self.start <= minute < self.end:
                return False
        elif minute < self.end:
            day = day.fromordinal(day.toordinal() - 1)
        elif minute < self.start:
            return False
        return day.isoweekday() in self.days and day.month in self.months

    def to_json(self) -> dict[str, Any]:
        """The fields that leave some time out."""
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in self._asdict().items()
            if value != self._field_defaults[key]
        }

    @classmethod
    def from_json(cls, value: object) -> "Times":
        """Read the times, or raise ShapeError."""
        document = expect(value, dict, "a period's times")
        if unknown := document.keys() - cls._fields:  # a misspelt key must not read as "always"
            raise ShapeError(f"a period has the unknown key {quote(min(unknown))}")
        days, months = (
            tuple(expect(each, int, key) for each in field(document, key, list, list(every)))
            for key, every in (("days", EVERY_DAY), ("months", EVERY_MONTH))
        )
        start, end = field(document, "start", int, 0), field(document, "end", int, MINUTES_A_DAY)
        for chosen, every in ((days, EVERY_DAY), (months, EVERY_MONTH)):
            if not chosen or chosen != tuple(each for each in every if each in chosen):
                raise ShapeError("a period's days are 1 to 7 and its months 1 to 12, in order")
        if not (0 <= start < MINUTES_A_DAY and 0 < end <= MINUTES_A_DAY):
            raise ShapeError("a period's start and end are minutes of one day")
        return cls(days, months, start, end)


def _runs(chosen: tuple[int, ...], names: tuple[str, ...]) -> str:
    """Days or months as a spec writes them, such as `mon-wed,sat` or `nov-mar`; nothing for all of them."""
    runs, count = [], len(names)
    for first in (each for each in chosen if (each - 2) % count + 1 not in chosen):
        last = first
        while last % count + 1 in chosen:
            last = last % count + 1
        runs.append("-".join(names[each - 1][:3] for each in dict.fromkeys((first, last))))
    return ",".join(runs)


class Schedule(NamedTuple):
    """Cuts time into periods, numbered from 1. The first that matches wins, and period 0 is all other time.

    A period matches when all of its `Times` do. It has several only where a constraint uses several of
    the spec's schedules, which are then merged into one.
    """

    name: str
    zone: str
    periods: tuple[tuple[Times, ...], ...]

    @property
    def edges(self) -> list[int]:
        """The minutes of a day at which the period can change, from 0 up."""
        stated = (edge for period in self.periods for times in period for edge in (times.start, times.end))
        return sorted({0, *stated} - {MINUTES_A_DAY})

    def describe(self, period: int) -> str:
        """When a period applies, such as `mon-fri 17:00-20:00`, unless an earlier one does."""
        return " and ".join(map(str, self.periods[period - 1])) if period else "other times"

    def period_at(self, wall: float) -> int:
        """The period in force."""
        local = _local(wall, self.zone)
        return self.period_on(local.date(), local.hour * 60 + local.minute)

    def period_on(self, day: "date", minute: int) -> int:
        """The period at a local time."""
        for place, period in enumerate(self.periods, 1):
            if all(times.include(day, minute) for times in period):
                return place
        return 0

    def next_switch(self, wall: float) -> float:
        """The first time after `wall` with another period, or a year on if there is none before then."""
        present, horizon = self.period_at(wall), wall + MAX_WINDOW
        return next((at for at in self._boundaries(wall, horizon) if self.period_at(at) != present), horizon)

    def periods_between(self, start: float, end: float) -> frozenset[int]:
        """Every period that is in force at some time from `start` to `end`, both included."""
        return frozenset(map(self.period_at, (start, *self._boundaries(start, end))))

    def to_json(self) -> dict[str, Any]:
        """The schedule as a plan stores it."""
        periods = [[times.to_json() for times in period] for period in self.periods]
        return {"name": self.name, "zone": self.zone, "periods": periods}

    @classmethod
    def from_json(cls, value: object) -> "Schedule":
        """Read a schedule, or raise ShapeError."""
        document = expect(value, dict, "a schedule")
        time_zone(zone := field(document, "zone", str))
        periods = [expect(period, list, "a period") for period in field(document, "periods", list)]
        if len(periods) > MAX_PERIODS or sum(map(len, periods)) > 4 * MAX_PERIODS:
            raise ShapeError(f"a schedule has more than the limit of {MAX_PERIODS} periods")
        read = tuple(tuple(map(Times.from_json, period)) for period in periods)
        return cls(field(document, "name", str), zone, read)

    def _boundaries(self, start: float, end: float) -> Iterator[float]:
        """The times after `start`, up to `end`, at which the local clock reaches an edge or is changed."""
        edges, at = [60 * edge for edge in (*self.edges, MINUTES_A_DAY)], math.floor(start)
        while True:
            local = _local(at, self.zone)
            second = 3600 * local.hour + 60 * local.minute + local.second
            before, at = at, at + next(edge for edge in edges if edge > second) - second
            if _local(at, self.zone).utcoffset() != local.utcoffset():
                while at - before > 1:  # bisect for the change of clocks, which zoneinfo does not list
                    middle = (before + at) // 2
                    if _local(middle, self.zone).utcoffset() == local.utcoffset():
                        before = middle
                    else:
                        at = middle
            if at > end:
                return
            yield float(at)
