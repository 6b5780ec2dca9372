"""`[schedules.*]`: limits that change with the hour, the day of the week and the month."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from fractions import Fraction
from functools import lru_cache

from planner.spec.linear import MAX_LIMIT
from planner.spec.model import JOINER, ScheduledValue
from planner.spec.schema import KeyFault, KeyPath, PeriodKeys, ScheduleKeys
from planner.spec.sensors import check_label
from sitecheck.core.calendar import (
    DAY_NAMES,
    EVERY_DAY,
    EVERY_MONTH,
    MAX_PERIODS,
    MINUTES_A_DAY,
    MONTH_NAMES,
    Schedule,
    Times,
)
from sitecheck.core.documents import quote

MAX_MERGED = 4  # schedules in one constraint: two on each side of a range
_DASH = re.compile(r"\s*[-\u2013\u2014]\s*")
_CLOCK = re.compile(r"([0-9]{1,2})(?::([0-5][0-9]))?")
Timing = tuple[tuple[Times, ...], ...]  # a schedule's periods


def read_schedule(name: str, entry: ScheduleKeys, zone: str) -> ScheduledValue:
    """Check a schedule's keys. Raises KeyFault."""
    keys = ("schedules", name)
    check_label(keys, name)
    if JOINER in name:
        raise KeyFault(keys, f"its name may not have {JOINER!r} in it. Rename it.")
    periods = entry.get("periods", [])
    if not 0 < len(periods) <= MAX_PERIODS:
        example = 'periods = [{ hours = "17:00-20:00", value = 60 }]'
        raise KeyFault(keys, f"give from 1 to {MAX_PERIODS} periods, as in {example}.")
    places = [(*keys, "periods", str(count)) for count in range(1, len(periods) + 1)]
    schedule = Schedule(name, zone, tuple((_times(*each),) for each in zip(places, periods, strict=True)))
    values = [_value(place, period.get("value")) for place, period in zip(places, periods, strict=True)]
    if "value" not in entry and 0 in periods_in_use(schedule):
        raise KeyFault(keys, "its periods leave some time out. Give a `value` for outside every period.")
    return ScheduledValue(
        schedule, (_value(keys, entry["value"]) if "value" in entry else values[0], *values)
    )


def periods_in_use(schedule: Schedule) -> list[int]:
    """The periods that are ever in force. Earlier ones may cover the whole of a later one."""
    return [period for (period,) in _combinations((schedule.periods,))]


def merge(schedules: Sequence[Schedule]) -> tuple[Schedule, list[tuple[int, ...]]]:
    """One schedule that switches whenever any of these does, and their periods during each of its own.

    A period that is never in force is given the periods of one that is, so that it limits nothing more.
    """
    occurring = _combinations(tuple(schedule.periods for schedule in schedules))
    if len(schedules) == 1:  # it keeps the numbers that the user sees
        every = ((period,) for period in range(len(schedules[0].periods) + 1))
        return schedules[0], [each if each in occurring else occurring[0] for each in every]
    # A schedule tries its periods in order and period 0 last. Sorted likewise, the first match still wins.
    *inner, last = sorted(occurring, key=lambda periods: [period or MAX_PERIODS + 1 for period in periods])
    timing = tuple(
        tuple(
            times
            for s, period in zip(schedules, periods, strict=True)
            if period
            for times in s.periods[period - 1]
        )
        for periods in inner
    )
    return Schedule(JOINER.join(s.name for s in schedules), schedules[0].zone, timing), [last, *inner]


@lru_cache(maxsize=256)  # many constraints share a few timings
def _combinations(timings: tuple[Timing, ...]) -> list[tuple[int, ...]]:
    """The periods that several schedules can be in at once."""
    schedules = [Schedule("", "UTC", timing) for timing in timings]
    edges = {edge for schedule in schedules for edge in schedule.edges}
    found = {tuple(s.period_on(day, edge) for s in schedules) for day in _kinds_of_day() for edge in edges}
    return sorted(found)


@lru_cache(maxsize=1)
def _kinds_of_day() -> list[date]:
    """A date for each weekday of each month, and one on the 1st, when a night began in the month before."""
    cycle = (date(2001, 1, 1) + timedelta(count) for count in range(28 * 365))  # the calendar then repeats
    return list({(day.weekday(), day.month, day.day == 1): day for day in cycle}.values())


def _value(keys: KeyPath, value: float | None) -> Fraction:
    if value is None:
        raise KeyFault(keys, "give the limit during this period, as in value = 60.")
    if not abs(value) <= MAX_LIMIT:
        raise KeyFault((*keys, "value"), "give a number within 1e18 of zero.")
    return Fraction(repr(value))  # 0.1 means a tenth, as it does in a constraint


def _times(keys: KeyPath, period: PeriodKeys) -> Times:
    if period.keys() <= {"value"}:
        raise KeyFault(keys, "say when it applies, with `days`, `hours` or `months`.")
    return Times(
        _chosen((*keys, "days"), period["days"], DAY_NAMES) if "days" in period else EVERY_DAY,
        _chosen((*keys, "months"), period["months"], MONTH_NAMES) if "months" in period else EVERY_MONTH,
        *_hours((*keys, "hours"), period.get("hours", "0-24")),
    )


def _chosen(keys: KeyPath, text: str, names: tuple[str, ...]) -> tuple[int, ...]:
    """The numbers, from 1, of a list such as `mon-wed, sat`. A range may wrap around, as `nov-mar` does."""
    chosen: set[int] = set()
    for piece in text.lower().split(","):
        words = _DASH.split(piece.strip())
        ends = [
            at for word in words for at, name in enumerate(names) if len(word) > 2 and name.startswith(word)
        ]
        if len(ends) != len(words) or len(ends) > 2:
            example = '"mon-fri" or "sat, sun"' if names is DAY_NAMES else '"nov-mar" or "jun, aug"'
            raise KeyFault(
                keys, f"{quote(piece.strip())} cannot be read. Write English names, as in {example}."
            )
        length = (ends[-1] - ends[0]) % len(names) + 1
        chosen.update((ends[0] + step) % len(names) + 1 for step in range(length))
    return tuple(sorted(chosen))


def _hours(keys: KeyPath, text: str) -> tuple[int, int]:
    clocks = [_CLOCK.fullmatch(word) for word in _DASH.split(text.strip())]
    minutes = [60 * int(found[1]) + int(found[2] or 0) for found in clocks if found]
    if len(clocks) != 2 or len(minutes) != 2 or max(minutes) > MINUTES_A_DAY:
        hint = "Write a period for each range." if "," in text else 'Write it like "17:00-20:00".'
        raise KeyFault(keys, f"{quote(text)} is not one range on the 24-hour clock. {hint}")
    if minutes[0] == minutes[1]:
        raise KeyFault(keys, "it ends when it starts. For the whole day, leave `hours` out.")
    return minutes[0] % MINUTES_A_DAY, minutes[1] or MINUTES_A_DAY
