"""Whether files whose columns have the same names are from one meter, and what to call them if they are not.

They are one meter unless they disagree about the same period. A meter is then named after its files:
`north_2024-01.csv`, `north_2024-02.csv` and `south/jan.csv` give `north`, `north` and `south`.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from broker.common.text import join_truncated
from planner.history.kinds import quantity_of
from planner.history.paths import is_collected
from planner.history.tables import ColumnPiece, LoadedTable
from sitecheck.table.dates import MONTH_OF
from sitecheck.table.names import VALUE_NAME, folded, is_unit, split_name
from sitecheck.table.order import UNSTEADY, missed_beats

_YEAR = r"(?:19|20)\d\d"
_DATE = re.compile(
    rf"(?<!\d)(?:({_YEAR})(?:[-_./]?(?:0[1-9]|1[0-2])(?:[-_./]?[0-3]\d(?:[T_ -]?\d\d[-_:]?\d\d(?:[-_:]?\d\d)?)?)?"
    rf"|[-_./][1-9]|[-_ ]?[QWqw]\d\d?)?|(?:\d\d[-_.]){{1,2}}({_YEAR}))(?!\d)"
)
_WORD = re.compile(r"[^\W_]+")
_PART_FILE = re.compile(  # as Spark, Hive, Dask, Snowflake and BigQuery name the files of one table
    r"((part|chunk|shard)[-_.]([mr]-)?\d+|data(_\d+){3}|000\d{3}_\d)([-_.].*)?|(?P<table>.*\D)(0{8}\d{4}|\d{5}-of-\d{5})",
    re.IGNORECASE,
)
_MIN_AGREEMENT = 0.8  # of the readings in an overlap; a second export may have a few corrections
_YEAR_SECONDS = 365.25 * 86400


def grouped(pieces: list[ColumnPiece], labels: list[str]) -> dict[str, list[ColumnPiece]]:
    """The pieces that have each label."""
    groups: dict[str, list[ColumnPiece]] = {}
    for piece, label in zip(pieces, labels, strict=True):
        groups.setdefault(label, []).append(piece)
    return groups


def meter_labels(columns: list[list[ColumnPiece]], by_file: bool, notes: list[str]) -> list[str]:
    """The meter that each file belongs to, for files that share these columns. All blank if there is one."""
    tables = [piece.table for piece in columns[0]]
    if all(is_collected(table.file) for table in tables):  # a sensor may have moved between sites
        return [""] * len(tables)
    shared = join_truncated([pieces[0].column for pieces in columns], 3)

    def consistent(labels: list[str]) -> bool:
        return not any(_clash(group) for pieces in columns for group in grouped(pieces, labels).values())

    labels, same = _undated_labels(tables), [""] * len(tables)
    named_apart = len({re.sub(r"[\d ]", "", label) for label in labels}) > 1
    titles = [table.identity.title for table in tables]
    if all(titles) and len(set(titles)) > 1 and consistent(titles):
        # File names are more familiar than serial numbers, where they say the same.
        if not len(set(labels)) == len(set(titles)) == len(set(zip(labels, titles, strict=True))):
            labels = titles
    elif not consistent(same):
        labels = next(filter(consistent, _labelings(tables)), [str(at + 1) for at in range(len(tables))])
    elif not by_file and _are_part_files(tables):
        return same
    elif not by_file and not (named_apart and _says_nothing(columns) and not _continuous(columns[0])):
        if len(set(labels)) > 1 and not tables[0].name_columns and tables[0].name != tables[-1].name:
            notes.append(
                f"Files that share {shared} were read as one series: {join_truncated([p.name for p in tables], 3)}. "
                "If they are different meters, name the spec's sensors after the files."
            )
        return same
    notes.append(
        f"Files that share {shared} were read as different meters: "
        f"{join_truncated(dict.fromkeys(filter(None, labels)))}."
    )
    return labels


def _says_nothing(columns: list[list[ColumnPiece]]) -> bool:
    """Whether a header has no name for its sensor, as in `time,value`, `time,kWh` or `time,power`."""
    name = split_name(columns[0][0].column)[0]
    generic = VALUE_NAME.fullmatch(folded(name)) or is_unit(name) or (name.isalpha() and quantity_of(name))
    return len(columns) == 1 and bool(generic)


def _continuous(pieces: list[ColumnPiece]) -> bool:
    """Whether each piece starts about where the one before it ends."""
    spans = sorted((piece.table.times[0], piece.table.times[-1]) for piece in pieces)
    steps = np.concatenate([np.diff(piece.table.times) for piece in pieces])
    step = np.median(steps) if len(steps) else 0  # a row or two may be lost between exports
    return all(abs(late[0] - early[1]) <= 3 * step and early != late for early, late in pairwise(spans))


def _clash(pieces: list[ColumnPiece]) -> bool:
    """Whether these cannot be one sensor, because two of them differ over the same period."""
    ordered = sorted((piece for piece in pieces if len(piece.data.rows)), key=lambda piece: piece.times[0])
    if ordered[1:] and _interlock(ordered):
        return False
    furthest = None
    for piece in ordered:
        if furthest and _differ(furthest, piece):
            return True
        if not furthest or piece.times[-1] > furthest.times[-1]:
            furthest = piece
    return False


def _are_part_files(tables: list[LoadedTable]) -> bool:
    """Whether these are the files into which a database or a batch job wrote one table."""
    found = [_PART_FILE.fullmatch(table.location[-2]) for table in tables]
    places = {
        (table.location[:-2], name and name["table"]) for table, name in zip(tables, found, strict=True)
    }
    return all(found) and len(places) == 1


def _interlock(pieces: list[ColumnPiece]) -> bool:
    """Whether the pieces have rows of one series shared out among them, each time going to just one."""
    times = [piece.times for piece in pieces]
    if all(early[-1] < late[0] for early, late in pairwise(times)):
        return True
    if len(joined := np.unique(np.concatenate(times))) < sum(len(np.unique(own)) for own in times):
        return False
    if _are_part_files([piece.table for piece in pieces]):
        return True
    # Under other names, only a clock that none of them keeps alone can show it.
    return missed_beats([joined.tolist()]) <= UNSTEADY < missed_beats(own.tolist() for own in times)


def _differ(early: ColumnPiece, late: ColumnPiece) -> bool:
    a, b = early.times, late.times
    # Monthly exports often share the midnight between them, even with different readings.
    if b[0] > a[-1] or (b[0] == a[-1] and a[0] < a[-1] < b[-1]):
        return False
    common, in_a, in_b = np.intersect1d(a, b, return_indices=True)
    x, y = early.data.values[in_a], late.data.values[in_b]
    overlap = max(len(np.unique(times[(times >= b[0]) & (times <= min(a[-1], b[-1]))])) for times in (a, b))
    if len(common) < _MIN_AGREEMENT * overlap:
        return True
    # Two meters that are mostly idle agree on their idle reading, so each value counts only once.
    known = ~np.isnan(x) & ~np.isnan(y)
    pairs = np.unique(x[known] + 1j * y[known])
    return bool(np.sum(pairs.real == pairs.imag) < _MIN_AGREEMENT * len(pairs))


def _undated_labels(tables: list[LoadedTable]) -> list[str]:
    """Each table's label, with dates and the names of months removed."""
    return [" ".join(_undated(path, table)) for path, table in zip(_paths(tables), tables, strict=True)]


def _labelings(tables: list[LoadedTable]) -> Iterator[list[str]]:
    """Ways to label the tables, from the one that joins the most files to the one that joins none."""
    paths = _paths(tables)
    words = [_undated(path, table) for path, table in zip(paths, tables, strict=True)]
    if len({len(found) for found in words}) == 1:
        kept = [at for at in range(len(words[0])) if not _marks_a_period([w[at] for w in words], tables)]
        words = [[found[at] for at in kept] for found in words]
    folders = [
        " ".join(_undated(path.rpartition("/")[0], table)) for path, table in zip(paths, tables, strict=True)
    ]
    yield folders
    yield [" ".join(found) for found in words]
    yield _undated_labels(tables)
    yield [" ".join(_WORD.findall(path)) for path in paths]
    yield [table.name for table in tables]


def _paths(tables: list[LoadedTable]) -> list[str]:
    """Each table's location, without the levels at which all are the same."""
    locations = [table.location for table in tables]
    start = 0
    while all(len(location) > start + 1 and location[start] == locations[0][start] for location in locations):
        start += 1
    locations = [location[start:] for location in locations]
    while all(len(location) > 1 and location[-1] == locations[0][-1] for location in locations):
        locations = [location[:-1] for location in locations]
    return ["/".join(filter(None, location)) for location in locations]


def _undated(path: str, table: LoadedTable) -> list[str]:
    first, last = (1970 + time / _YEAR_SECONDS for time in (table.times[0], table.times[-1]))

    def remove(found: re.Match[str]) -> str:  # meter 2001 is not a year, in data from 2024
        return " " if first - 2 < int(found[1] or found[2]) < last + 1 else found[0]

    return [word for word in _WORD.findall(_DATE.sub(remove, path)) if folded(word) not in MONTH_OF]


def _marks_a_period(words: list[str], tables: list[LoadedTable]) -> bool:
    """Whether files that differ in this word never cover the same time, as with `part1` and `part2`."""
    spans: dict[str, tuple[float, float]] = {}
    for word, table in zip(words, tables, strict=True):
        start, end = spans.get(word, (table.times[0], table.times[-1]))
        spans[word] = min(start, table.times[0]), max(end, table.times[-1])
    ordered = sorted(spans.values())  # exports of consecutive periods often overlap a little
    return len(spans) > 1 and all(a[1] - b[0] <= (a[1] - a[0]) / 10 and a != b for a, b in pairwise(ordered))
