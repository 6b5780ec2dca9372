"""Dates and times of day as people spell them, and whether 01/02/03 is day, month or year first."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

from sitecheck.core.documents import quote
from sitecheck.table.diagnostics import AmbiguousDateError, Diagnostics

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (  # English, German, French, Spanish, Italian, Dutch and Portuguese
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTH_OF = {
    word[:length]: month
    for month, words in enumerate(_MONTHS, 1)
    for word in words.split()
    for length in (3, 4, None)
    if word[:length] != "jui"
}
_FILLERS = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|de|of|at|um|uhr|t|mo|di|mi|do|fr|sa|so"
)
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_OFFSET = r"(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?![\d/.-])"
OFFSET = re.compile(_OFFSET)
_TIME = re.compile(
    r"(?<![\d+])(?:(?P<before>上午|下午|午前|午後|오전|오후) ?)?(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?)(?:[.,:](?P<fraction>\d{1,9}))?)?(?!\d)"
    r"|(?:(?<=[ T_]\d\d)|(?<= \d))[.h-](?P<minute2>\d\d)(?:[.-](?P<second2>\d\d))?(?=$| ?[AaPpZ])"
    r"|(?= ?[AaPp]\.? ?[Mm]\.?(?:$| [A-Z])))"
    r" ?(?:(?P<half>[AaPp])(?:\.? ?[Mm]\b\.?|$))?"
    r" ?(?P<zone>(?!JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]{1,4}(?![A-Za-z]))?"
    rf" ?(?:{_OFFSET})?"
    r"(?: ?[\[(][\w /+-]+[\])]| [A-Z]{3,4}$)?"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(
    r"((?:19|20)\d\d)(?:-(\d\d)|(\d\d)(\d\d)T?| ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일])"
)
_RANGE = re.compile(  # what parts the ends of an interval
    r" (?:(?<=:\d\d )|(?<=[AaPp][Mm] )|(?<=[Mm]\. )|(?<=Z ))(?:-|\u2013|to) (?=\d)"  # after a time
    r"| (?:-|\u2013|to) (?=\d+[-./]\d+[-./]\d{4}$|\d{4}-\d\d-\d\d$)"  # between dates
    r"|-(?:(?<=^\d\d:\d\d-)(?=\d\d:\d\d$)|(?<=[AaPp][Mm]-)(?=\d[\d:]* ?[AaPp]))"  # 07:00-08:00
    r"|(?:/|--)(?<=.{11})(?=\d{4}-\d\d-\d\d|\d{8}T|P[T\d]|(?<=:\d\d/)\d\d:\d\d)"  # ISO 8601
)
_BASIC = re.compile(r"^(\d{8})[T_ :-](\d\d)(\d\d)(\d\d)?(?=$|[Z.+-])")
_BEFORE_TIME = re.compile(r"(?<![A-Za-z])T ?$")
MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$")
_ORDINAL = re.compile(r"((?:19|20)\d\d)-(\d{3})")
_MAX_LENGTH = 80  # the longest spellings, such as JavaScript's, have about 70 characters
WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_HINTS = {"dmy": r"(dd|tt|jj)\W?mm\W?(yy|jj|aa)", "mdy": r"mm\W?dd\W?yy", "ymd": r"(?<![a-z])yy+\W?mm\W?dd"}


class Written(NamedTuple):
    """A cell taken apart. `day` is the date's text, and `offset` is seconds east of UTC."""

    day: str
    seconds: float | None
    offset: int | None


def split_interval(text: str) -> tuple[str, str]:
    """The start and the end of an interval, or a single time and nothing."""
    found = _RANGE.search(text)
    return (text[: found.start()], text[found.end() :]) if found else (text, "")


def full_year(digits: str) -> int:
    """A year of two or four digits. Two are read as POSIX does, from 1969 to 2068."""
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 69 else 1900)


def take_apart(cell: str) -> Written | None:
    """Split a cell into its date and its time of day. An interval stands for its start."""
    if len(cell) > _MAX_LENGTH:
        return None
    text = split_interval(" ".join(cell.strip("=\"'[] ").split()))[0]
    text = f"{text[:-1]}Z" if text.endswith("z") and text[-2:-1].isdecimal() else text
    text = _BASIC.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _TIME.search(text)
    if not found:
        return Written(text, None, None)
    hour = int(found["hour"])
    minute, second = (int(found[key] or found[key + "2"] or 0) for key in ("minute", "second"))
    if half := found["half"] or found["before"]:
        hour = hour if hour > 12 else hour % 12 + 12 * (half in ("p", "P", "下午", "午後", "오후"))
    seconds = hour * 3600 + minute * 60 + second + float(f"0.{found['fraction'] or 0}")
    if minute > 59 or second > 60 or seconds > 86400:
        return None
    offset = _ZONES[found["zone"]] * 3600 if found["zone"] in _ZONES else None
    day = f"{_BEFORE_TIME.sub('', text[: found.start()])} {text[found.end() :]}".strip(" ,_-:;@")
    return Written(day, seconds, offset_of(found) if found["sign"] else offset)


def offset_of(found: re.Match[str]) -> int:
    """The seconds east of UTC in a match of OFFSET."""
    return (int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60) * (
        -1 if found["sign"] == "-" else 1
    )


@lru_cache(maxsize=1024)
def possible_dates(day: str) -> dict[str, date]:
    """The date that the text stands for under each order that allows it."""
    if found := _YEAR_FIRST.fullmatch(day):
        year, month, number, *_ = [*filter(None, found.groups()), "1"]
        return _dates(dict.fromkeys(ORDERS, (year, month, number)))
    if (found := _ORDINAL.fullmatch(day)) and 1 <= int(found[2]) <= 366:
        return dict.fromkeys(ORDERS, date(int(found[1]), 1, 1) + timedelta(days=int(found[2]) - 1))
    folded = "".join(c for c in unicodedata.normalize("NFKD", day.lower()) if not unicodedata.combining(c))
    words = [word for word in re.findall(r"[^\W\d_]+", folded) if not _FILLERS.fullmatch(word)]
    if not words:
        found = _NUMERIC.fullmatch(re.sub(r"^[a-z]+[.,]* |,? [a-z]+$", "", folded))
        if not found or (found[2] == " " and len(found[1]) < 4 > len(found[4])):
            return {}
        a, b, c = found[1], found[3], found[4]
        if len(a) == 4:
            return _dates(dict.fromkeys(ORDERS, (a, b, c)))
        return _dates({"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)})
    numbers = re.findall(r"\d+", folded)
    if len(words) > 1 or words[0] not in MONTH_OF or not 1 <= len(numbers) <= 2:
        return {}
    month = str(MONTH_OF[words[0]])
    if len(numbers[0]) == 4:
        return _dates(dict.fromkeys(ORDERS, (numbers[0], month, [*numbers, "1"][1])))
    if len(numbers) == 1:
        return {}
    return _dates(dict.fromkeys(ORDERS, (numbers[1], month, numbers[0])))


def _dates(fields: dict[str, tuple[str, str, str]]) -> dict[str, date]:
    dates = {}
    for order, (year, month, day) in fields.items():
        if len(year) in (2, 4) and len(day) <= 2:
            with suppress(ValueError):
                dates[order] = date(full_year(year), int(month), int(day))
    return dates


def time_kind(cell: str) -> str:
    """`moment` for a date and a time, `date`, `clock` for a time of day alone, or nothing."""
    written = take_apart(cell) if any(map(str.isdigit, cell[:_MAX_LENGTH])) else None
    if written is None:
        return ""
    if not written.day:
        return "" if written.seconds is None else "clock"
    if not possible_dates(written.day):
        return ""
    return "date" if written.seconds is None else "moment"


def settle_order(cells: Iterable[tuple[int, str]], about: str, diagnostics: Diagnostics) -> str | None:
    """The order of the dates in these numbered cells, or None if it makes no difference to them."""
    orders = set(ORDERS)
    days: dict[str, dict[str, date]] = {}
    doubt: tuple[int, str] | None = None
    times, last = 0, ""
    for line, cell in cells:
        written = take_apart(cell)
        if written is None or not (dates := possible_dates(written.day)):
            continue
        times, last = times + (cell != last and written.seconds is not None), cell
        if len(dates) == len(ORDERS) and len(set(dates.values())) == 1 and not _short(written.day):
            if not days:
                return None
            continue
        days[written.day] = dates
        orders = orders & dates.keys() or orders  # a date that fits no order left is refused later, by line
        if len(orders) == 1:
            return orders.pop()
        if doubt is None and len({dates.get(order) for order in orders}) > 1:
            doubt = line, written.day
    if doubt is None:
        return min(orders) if days else None
    for order in orders:
        if re.search(_HINTS[order], about.lower()):
            return order
    spans = {order: _span([dates[order] for dates in days.values() if order in dates]) for order in orders}
    # Daily rows could well be monthly ones, but hourly rows do not leap a month at each midnight.
    # The wrong order stretches days to months (30 times) or to years (365 times).
    limit = min(spans.values()) * (8 if times > 2 * len(days) else 100)
    likely = {order for order in orders if spans[order] <= limit}
    reason = "the days then follow each other"
    if len(likely) > 1 and "dmy" in likely and "." in doubt[1]:
        likely, reason = {"dmy"}, "they are written with points"
    if len({tuple(dates.get(order) for dates in days.values()) for order in likely}) > 1:
        both = " or ".join(str(days[doubt[1]].get(order)) for order in sorted(likely))
        flags = " or ".join(f"--date-order {order}" for order in sorted(likely))
        problem = f"the date {quote(doubt[1])} could be {both}, and no other row settles it. Give {flags}."
        raise diagnostics.fault(problem, doubt[0], AmbiguousDateError)
    order = min(likely)
    diagnostics.note(
        f"Dates like {quote(doubt[1])} were read {WORDS[order]}, as {reason}. If not, give --date-order."
    )
    return order


def _short(day: str) -> bool:
    """Whether a date is all short numbers: 01/01/01 is the same in every order, but the next is not."""
    return not re.search(r"\d{4}|[^\W\d]", day)


def _span(dates: list[date]) -> int:
    return (max(dates) - min(dates)).days
