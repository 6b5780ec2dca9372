"""From a row's time cells to seconds and an ISO 8601 stamp."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from broker.common.errors import InputError
from sitecheck.core.documents import quote
from sitecheck.table.dates import (
    MIDNIGHT,
    OFFSET,
    WORDS,
    full_year,
    offset_of,
    possible_dates,
    split_interval,
    take_apart,
)
from sitecheck.table.timecolumns import COUNTS, TimeColumns, parse_count

_EPOCH = datetime(1970, 1, 1)
_EXCEL_DAYS = 25569  # from its day zero to 1970
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:[0-5]\d)?")
_INTERVAL = re.compile(r"\d\d?:\d\d-\d\d?:\d\d")
_DECIMAL_HOUR = re.compile(r"\d\d?[.,]\d+")
_HALF_DAY = re.compile(r"([ap])\. ?m\.?", re.IGNORECASE)
_HEADER_ZONE = re.compile(rf"(?<![A-Za-z])(?:GMT|UTC) ?(?:{OFFSET.pattern}|(?![-+\w]))")

Moment = tuple[float, str, bool]  # seconds, the stamp, and whether the offset from UTC is known


class WrongOrder(ValueError):
    """A date is impossible in the order of the other dates."""


class Clock:
    """How one file writes time. A time with no offset counts as UTC until `in_zone` places it."""

    def __init__(self, columns: TimeColumns, order: str | None, zone: tzinfo | None) -> None:
        self.places, self.form, self._digits, self.end = columns
        self.order = order
        self.zone = None if isinstance(zone, timezone) else zone
        self._fixed = zone if isinstance(zone, timezone) else None

    def text(self, cells: list[str], places: tuple[int, ...] = ()) -> str:
        """A row's time cells, or those at `places`, as one text."""
        places = places or self.places
        if len(places) == 1 and self.form != "compact":
            return cells[places[0]].strip()
        parts = [cells[at].strip() for at in places]
        if "%" not in self.form:
            parts = [part.removesuffix(".0") for part in parts]  # as a spreadsheet may save whole numbers
        try:
            if self.form == "fields":
                return f"{full_year(parts[0])}-{parts[1]}-{parts[2]} {self._time_of_day(parts[3:])}".strip()
            if self.form == "ordinal":
                days = float(parts[1].replace(",", ".")) - 1
                start = datetime(full_year(parts[0]), 1, 1) + timedelta(seconds=round(days * 86400))
                clock = self._time_of_day(parts[2:]) if parts[2:] else start.time()
                return f"{start.date()} {clock}" if 0 <= days < 366 else " ".join(parts)
        except (ValueError, OverflowError):
            return " ".join(parts).strip()
        if self.form == "compact" and (digits := parts[0]).isdecimal():
            fields = parts[1:] or [digits[at : at + 2] for at in range(8, len(digits), 2)]
            return f"{digits[:4]}-{digits[4:6]}-{digits[6:8]} {self._time_of_day(fields)}".strip()
        if self.form == "text" and parts[0]:
            return f"{MIDNIGHT.sub('', parts[0])} {self._time_of_day(parts[1:])}".strip()
        if "%H%M" in self.form and parts[-1].isdecimal():  # strptime would read 15 as 01:05
            parts[-1] = parts[-1].zfill(6 if "%H%M%S" in self.form else 4)
        return " ".join(parts).strip()

    def _time_of_day(self, fields: list[str]) -> str:
        """The cells that follow the date as a time of day: 7 and 30, 730, 7.5, or of 7:30-7:45 the start."""
        if len(fields) != 1:
            return (":" if "".join(fields).isdecimal() else " ").join(fields)
        if (text := fields[0]).isdecimal():
            text = text.zfill(max(self._digits, len(text) + len(text) % 2))
            return f"{text[:2]}:{text[2:4] or '00'}:{text[4:] or '00'}"
        if self.form != "text" and _DECIMAL_HOUR.fullmatch(text):
            minutes = round(60 * float(text.replace(",", ".")))
            return f"{minutes // 60}:{minutes % 60:02}"
        return text[: text.index("-")] if _INTERVAL.fullmatch(text) else text

    def period(self, cells: list[str]) -> tuple[str, str]:
        """The texts of the start and the end of a row's period. The end is blank if the row gives none."""
        start = self.text(cells)
        return (start, self.text(cells, self.end)) if self.end else split_interval(start)

    def reader(self) -> Callable[[str], Moment | None]:
        """A function for one pass down the file. Bare times of day need it to count the midnights."""
        last = 0.0

        def undated(seconds: float) -> datetime:
            nonlocal last
            last = seconds + 86400 * round((last - seconds) / 86400) if last else seconds
            return _EPOCH + timedelta(seconds=last)

        def read(text: str) -> Moment | None:
            try:
                if "%" in self.form:
                    moment: datetime | None = self._patterned(text)
                elif self.form in COUNTS:
                    moment = self._counted(text)
                else:
                    moment = self._written(text, undated)
                if moment is None:
                    return None
                if moment.tzinfo is None and self._fixed is not None:
                    moment = moment.replace(tzinfo=self._fixed)
                if moment.tzinfo is None:
                    return (moment - _EPOCH).total_seconds(), moment.isoformat(), False
                return moment.timestamp(), moment.isoformat().replace("+00:00", "Z"), True
            except WrongOrder:
                raise
            except (ValueError, OverflowError, re.error):
                return None

        return read

    def in_zone(self, seconds: float, again: bool) -> float:
        """A local time as true seconds. `again` picks the second pass of an hour that repeats."""
        try:
            return (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=self.zone, fold=again).timestamp()
        except (ValueError, OverflowError):
            return seconds

    def _patterned(self, text: str) -> datetime:
        try:
            return datetime.strptime(text, self.form)
        except ValueError:  # no pattern can say `a.m.`, or the start of an interval
            return datetime.strptime(_HALF_DAY.sub(r"\1m", split_interval(text)[0]), self.form)

    def _counted(self, text: str) -> datetime | None:
        if (count := parse_count(text)) is None:
            return None
        if self.form == "excel":  # a day's fraction is seldom exact to the second
            return _EPOCH + timedelta(seconds=round((count - _EXCEL_DAYS) * 86400))
        return (_EPOCH + timedelta(seconds=count * COUNTS[self.form])).replace(tzinfo=UTC)

    def _written(self, text: str, undated: Callable[[float], datetime]) -> datetime | None:
        if _ISO.fullmatch(text) and text[11:13] != "24" and text[17:19] != "60":
            return datetime.fromisoformat(text)
        if (written := take_apart(text)) is None:
            return None
        if not written.day:
            alone = written.seconds is not None and self.order == "undated"
            return undated(written.seconds or 0) if alone else None
        dates = possible_dates(written.day)
        if not dates or self.order == "undated":
            return None
        day = dates.get(self.order or "")
        if day is None and self.order in WORDS:
            raise WrongOrder(f"the date {quote(written.day)} cannot be read {WORDS[self.order]}")
        if day is None and len(set(dates.values())) > 1:
            raise WrongOrder(f"the date {quote(written.day)} can be read two ways")
        day = day or min(dates.values())
        zone = None if written.offset is None else timezone(timedelta(seconds=written.offset))
        return datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=written.seconds or 0)


def find_zone(typed: str | None, about: str) -> tzinfo | None:
    """The zone that the flag names, else one that the time column's header does."""
    if typed is None:
        found = _HEADER_ZONE.search(about.replace("_", " "))
    elif not (found := _HEADER_ZONE.fullmatch(typed.upper()) or OFFSET.fullmatch(typed)):
        from zoneinfo import ZoneInfo

        try:
            return ZoneInfo(typed)
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"--time-zone {quote(typed)} is not known here. Give a name like Europe/Rome "
                "(names need the tzdata package) or an offset like +02:00."
            ) from None
    return found and timezone(timedelta(seconds=offset_of(found) if found["sign"] else 0))
