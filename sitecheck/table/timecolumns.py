"""Which columns hold the time, and whether as text, as a count or as separate fields."""

import re
from typing import NamedTuple

from sitecheck.core.documents import quote
from sitecheck.table.cells import TIME_KINDS
from sitecheck.table.dates import MIDNIGHT, possible_dates
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import ONLY_TIME_NAME, TIME_NAME, find_column, folded
from sitecheck.table.numerals import parse_number
from sitecheck.table.options import TableOptions
from sitecheck.table.shape import Shape

COUNTS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400, "excel": 86400}
_UNIT_WORDS = {"sec": "s", "secs": "s", "seconds": "s", "millis": "ms", "min": "m", "minutes": "m"}
_UNIT_WORDS |= {"hours": "h", "days": "d"} | {unit: unit for unit in COUNTS}
START = re.compile(r"(^|_)(start|begin|beginn|from|von|van|vanaf|debut|inizio|desde)(_|$)")
END = re.compile(r"(^|_)(end|stop|to|until|tot|bis|ende|fin|fine|hasta)(_|$)")
CLERICAL = re.compile(r"revis|modified|publi[sc]|export|download|upload|inserted|issued")
_YEAR = 365.25 * 86400
UNIX_TIME = 4  # the highest result of time_score
_UNIX_NAME = re.compile(r"(t|ts|time|timestamp)\d+|clock|when|created|updated|\w+ed_(at|on)")  # or a reading
_ROUNDED = re.compile(r"\d[.,]\d{1,5}[eE]\+\d\d")
_DAY_OF_YEAR = "doy|day_?of_?(the_)?year|[jy]_?day|julian(_?day)?|jd"
_HOUR_MINUTE = r"h+r?_?m+(in)?(_?ss)?|hour_?min(ute)?|time"
_FIELDS = (
    "year|yyyy|yy|yr|jahr|annee|ano|anno|jaar",
    "month|mm|mo|mon|monat|mois|mes|mese|maand",
    "day|dd|dy|tag|jour|dia|giorno|dag",
    "hour|hh|hr|he|hour_ending|hour_beginning|stunde|heure|hora|ora|uur",
    "minute|min|mm|mn|mi|minuto",
    "second|sec|ss|sekunde",
)


class TimeColumns(NamedTuple):
    """Where and how the time is written.

    `form` is text, compact (20240131), fields (year, month...), ordinal (year, day of the year...),
    a key of COUNTS, or a strptime pattern. `digits` is how many a time of day has, where one column holds it
    as a number: with 4, the cell 15 is 00:15. `end` has the places of the end of each row's period, if any.
    """

    places: tuple[int, ...]
    form: str
    digits: int = 2
    end: tuple[int, ...] = ()


def find_time_columns(shape: Shape, options: TableOptions, diagnostics: Diagnostics) -> TimeColumns | None:
    """The time columns, or None if the table has none."""
    names = shape.header.names
    if options.time_column == ("none",):
        return None
    places = tuple(find_column("--time-column", typed, names, diagnostics) for typed in options.time_column)
    places = places or _dated(shape) or _fields(shape) or _named(shape)
    if not places and options.time_format:
        places = (0,)
    if not places:
        diagnostics.doubt(
            "There is no time column, so rows are taken in file order. If there is one, give --time-column."
        )
        return None
    form = options.time_format or _form(shape, places, diagnostics)
    if options.time_format and form not in COUNTS and "%" not in form:
        raise diagnostics.fault(
            f"--time-format takes a pattern like %d.%m.%Y, or {', '.join(COUNTS)}; not {quote(form)}."
        )
    if len(places) == 1 and not options.time_column and (form == "compact" or only_days(shape, places[0])):
        places += _time_of_day(shape, places[0])
    digits = _clock_digits(shape, places[-1]) if places[1:] else 2
    return TimeColumns(places, form, digits, _end(shape, places, form))


def _end(shape: Shape, places: tuple[int, ...], form: str) -> tuple[int, ...]:
    """The columns that say when each row's period ends, in the same form as those at `places`."""
    kinds, free = shape.kinds, [at for at in range(len(shape.kinds)) if at not in places]
    named = [at for at in free if END.search(shape.words[at])]
    if form in COUNTS:  # `Tot` may be a total, so it must be within a percent of the start: months, as a date
        start = counts_in(shape, places[0])[:1]
        firsts = ((at, a, b) for at in named for a, b in zip(start, counts_in(shape, at), strict=False))
        return tuple(at for at, a, b in firsts if 0 <= b - a < a / 100)[:1]
    others = [at for at in named if kinds[at] in TIME_KINDS] or [at for at in free if kinds[at] in TIME_KINDS]
    end = (*places[: len(places) - len(others)], *others)  # it may lack a date of its own
    if not others or form != "text" or [kinds[at] for at in end] != [kinds[at] for at in places]:
        return ()
    counts = [len({tuple(row[at] for at in columns) for row in shape.sample}) for columns in (places, end)]
    return end if max(counts) <= 2 * min(counts) else ()  # unlike the end of the whole export


def _clock_digits(shape: Shape, at: int) -> int:
    """Whether a column's numbers are hours (2), HHMM (4) or HHMMSS (6). Spreadsheets drop the leading zeros."""
    top = max(counts_in(shape, at), default=0)
    stated = 6 if "mmss" in shape.words[at] else 4 if re.search("h_?mm|[hr]_?min", shape.words[at]) else 2
    most_hours = 25 if shape.words[at] == "time" else 99  # under `HH`, 48 may be a half hour's number
    return max(stated, 6 if top > 2400 else 4 if top > most_hours else 2)


def _dated(shape: Shape) -> tuple[int, ...]:
    """The column of dates that moves, and is most plainly called the time."""
    words = shape.words

    def rank(at: int) -> tuple[bool, ...]:
        cells = shape.column(at)
        paired = "clock" in shape.kinds[max(0, at - 1) : at + 2]
        timed = shape.kinds[at] == "moment" or paired
        moves = len(set(cells)) > 1 or paired or (not timed and "clock" in shape.kinds)
        plain = words[at] in ("time", "timestamp", "datetime")
        full = 2 * len(cells) > len(shape.sample)
        return full, moves, not CLERICAL.search(words[at]), timed, plain, not END.search(words[at])

    dated = [at for at, kind in enumerate(shape.kinds) if kind in ("moment", "date")]
    return (max(dated, key=rank),) if dated else ()


def only_days(shape: Shape, at: int) -> bool:
    """Whether a column has bare dates. Spreadsheets write midnight after them."""
    return shape.kinds[at] == "date" or all(MIDNIGHT.search(cell) for cell in shape.column(at) or [""])


def _time_of_day(shape: Shape, day: int) -> tuple[int, ...]:
    """The columns that give the time of day to a column of bare dates: the nearest on the file's usual side."""
    cells, words = shape.column(day), shape.words
    if len(cells[0]) > 8 and cells[0].isdecimal():
        return ()
    repeats = len(set(cells)) < len(cells)
    found = [
        at
        for at, kind in enumerate(shape.kinds)
        if kind == "clock" and (repeats or TIME_NAME.fullmatch(words[at]))
    ]
    found = found or [at for at in (day + 1,) if shape.kinds[at : at + 1] == ["clock"]]
    hours = f"{_FIELDS[3]}|{_HOUR_MINUTE}" + (r"|\w+_(hr|hour)" if repeats else "")
    named = [at for at, word in enumerate(words) if at != day and re.fullmatch(hours, word)]
    found = found or [at for at in named if "".join(shape.column(at)).isdecimal()]
    if repeats and not found:  # if its spelling is unknown too, the user is asked
        found = [at for at, word in enumerate(words) if at != day and word == "time" and shape.column(at)]
    leads = bool(found) and all(kind not in ("date", "moment") for kind in shape.kinds[: found[0]])

    def distance(at: int) -> tuple[bool, bool, int]:
        return (
            bool(END.search(words[at])) != bool(END.search(words[day])),
            (at < day) != leads,
            abs(at - day),
        )

    if not found:
        return ()
    hour = min(found, key=distance)
    # `min` is left out, since it may be a minimum.
    if words[hour + 1 : hour + 2] in (["minute"], ["minuto"]) and shape.kinds[day] != "number":
        return (hour, hour + 1) if shape.kinds[hour] == "number" else (hour,)
    return (hour,)


def _fields(shape: Shape) -> tuple[int, ...]:
    """Columns for the year, month and day, or for the year and its day, and then for the time of day."""
    words = [re.sub(r"_(1|2|rtm)$", "", word) for word in shape.words]  # from `unique`, or a Campbell logger
    clock = (f"{_FIELDS[3]}|{_HOUR_MINUTE}", *_FIELDS[4:])
    found = _run_of_fields(shape, words, (*_FIELDS[:3], *clock), 3)
    past_31 = "day" in words and max(counts_in(shape, words.index("day")), default=0) > 31
    return found or _run_of_fields(shape, words, (_FIELDS[0], "day" if past_31 else _DAY_OF_YEAR, *clock), 2)


def _run_of_fields(shape: Shape, words: list[str], patterns: tuple[str, ...], dated: int) -> tuple[int, ...]:
    """The columns named by the patterns in turn. The first `dated` of them give the date."""
    places: list[int] = []
    for pattern in patterns:
        found = [at for at, word in enumerate(words) if at not in places and re.fullmatch(pattern, word)]
        cells = [cell.removesuffix(".0") for cell in shape.column(found[0])] if found else []
        fractional = len(places) == dated or (len(places), dated) == (1, 2)  # an hour, or a day of the year
        if not re.fullmatch(r"[\d.,]+" if fractional else r"\d+", "".join(cells)):
            break
        if len(places) > dated and found[0] != places[-1] + 1:  # a distant `min` is a minimum
            break
        places.append(found[0])
    if len(places) == dated and "clock" in shape.kinds:
        places.append(shape.kinds.index("clock"))
    return tuple(places) if len(places) >= dated else ()


def _named(shape: Shape) -> tuple[int, ...]:
    """A time that only its name, or its size, tells from a reading."""
    found = [(score, -at) for at, word in enumerate(shape.words) if (score := time_score(shape, at, word))]
    return (-max(found)[1],) if found else ()


def time_score(shape: Shape, at: int, word: str) -> int:
    """How surely a column with no dates in it is the time: Unix time 4, times of day 3, elapsed 2, a guess 1."""
    if shape.kinds[at] == "clock":
        return 3
    dated = START.fullmatch(word) or re.match(r"date_?time_|.*_date$", word)
    if dated or _UNIX_NAME.fullmatch(word):
        if _epoch_unit(values := counts_in(shape, at)):
            return UNIX_TIME
        if dated and _is_serial(values) and len(set(values)) > 1:
            return 2
    unnamed = word == f"column_{at + 1}"
    if not (TIME_NAME.fullmatch(word) or ONLY_TIME_NAME.fullmatch(word) or unnamed):
        return 0
    plainly = bool(ONLY_TIME_NAME.fullmatch(word)) and word not in ("t", "ts", "data")  # T is a temperature
    if shape.kinds[at] != "number":  # a spelling that is not known: better to ask than to ignore it
        return int(plainly and shape.kinds[at] == "text" and any(map(str.isdigit, "".join(shape.column(at)))))
    values = counts_in(shape, at)
    steady = values in (sorted(values), sorted(values, reverse=True)) and len(set(values)) > 1
    if _epoch_unit(values) or _is_compact(shape.column(at)):
        if unnamed and at:  # this could be a counter, so any other time is preferred
            return int(steady)
        return UNIX_TIME if steady or not unnamed else 0
    if plainly:
        return 2 if steady or _is_serial(values) or word in ("time", "timestamp", "date", "datetime") else 0
    return 2 if word == "t" and at == 0 and steady and values[0] == 0 else 0


def _is_serial(values: list[float]) -> bool:
    """Whether these could be a spreadsheet's day numbers."""
    return bool(values) and min(values) > 20_000 and max(values) < 80_000  # 1954 to 2119


def _form(shape: Shape, places: tuple[int, ...], diagnostics: Diagnostics) -> str:
    at = places[0]
    if shape.kinds[at] != "number" or not (values := counts_in(shape, at)):
        return "text"
    if places[1:] and re.match(f"({_DAY_OF_YEAR}|day)(_|$)", shape.words[places[1]]) and max(values) < 3000:
        return "ordinal"
    if len(places) >= 3:
        return "fields"
    if _is_compact(shape.column(at)):
        return "compact"
    name = shape.header.names[at]
    if unit := _epoch_unit(values):
        if len(set(values)) < len(values) and all(map(_ROUNDED.fullmatch, shape.column(at))):
            raise diagnostics.fault(
                f"the times in {quote(name)} were rounded, as in {quote(shape.column(at)[0])}. Use the file as "
                "it was before a spreadsheet saved it, or give --time-column none.",
                shape.start,
            )
        return unit
    stated = [
        _UNIT_WORDS[word]
        for word in folded(f"{name} {shape.header.units[at]}").split("_")
        if word in _UNIT_WORDS
    ]
    if stated[-1:] in ([], ["d"], ["excel"]) and _is_serial(values):
        diagnostics.note(
            f"{quote(name)} was read as spreadsheet days since 1900. If not, give --time-format."
        )
        return "excel"
    unit = stated[-1] if stated else "s"
    diagnostics.note(
        f"{quote(name)} was read as elapsed time in {unit}, shown from 1970. If not, give --time-format."
    )
    return unit


def counts_in(shape: Shape, at: int) -> list[float]:
    """The numbers in a column of the sample."""
    return [value for cell in shape.column(at) if (value := parse_count(cell)) is not None]


def parse_count(cell: str) -> float | None:
    """A time written as a number. A lone mark in one is a decimal mark, whatever the file's is."""
    if cell.isdecimal() and len(cell) < 20:
        return float(cell)
    comma = cell.count(".") > 1 or (cell.count(",") == 1 and cell.rfind(",") > cell.rfind("."))
    return parse_number(cell, "," if comma else ".")


def _epoch_unit(values: list[float]) -> str | None:
    """The unit in which these are Unix times between 1990 and 2100."""
    middle = sorted(values)[len(values) // 2] if values else 0
    return next((unit for unit in ("s", "ms", "us", "ns") if 20 < middle * COUNTS[unit] / _YEAR < 130), None)


def _is_compact(cells: list[str]) -> bool:
    return all(
        len(cell) in (8, 10, 12, 14) and cell.isdecimal() and possible_dates(cell[:8]) for cell in cells
    )
