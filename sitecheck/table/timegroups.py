"""Finds tables in which each sensor has a time column of its own: time, value, time, value."""

import re
from itertools import groupby, pairwise
from typing import NamedTuple

from sitecheck.table.cells import TIME_KINDS
from sitecheck.table.names import ONLY_TIME_NAME
from sitecheck.table.shape import Shape
from sitecheck.table.timecolumns import CLERICAL, END, START, UNIX_TIME, counts_in, only_days, time_score

_NOT_A_CLOCK = re.compile(
    rf"{END.pattern}|{CLERICAL.pattern}|receiv|local|(^|_)(t?max|t?min|tmx|tmn|peak|sunrise|sunset)(imum)?(_|$)"
)
_TIME_WORD = re.compile(r"(date_?)?time(stamp)?|date|zeit(stempel)?")


class TimeGroup(NamedTuple):
    """The places of one clock's columns, and of the columns that it times."""

    times: list[int]
    readings: list[int]


def time_groups(shape: Shape) -> list[TimeGroup]:
    """The columns of each clock, or none if all sensors share one."""
    kinds, timed = shape.kinds, _clock_columns(shape)
    if len(timed) < 2:
        return []
    day = timed[:1] if only_days(shape, timed[0]) and {kinds[at] for at in timed[1:]} == {"clock"} else []
    own, others = timed[len(day) :], sorted({*range(len(kinds))} - {*timed})
    groups = _by_name(own, others, shape.words) or _by_position(own, others, kinds)
    if len(groups) < 2 or not all(any(kinds[at] in ("number", "blank") for at in g.readings) for g in groups):
        return []
    # Groups of unlike form are one record with several times, such as a reading and when it was received.
    if len({tuple(kinds[at] == "clock" for at in group.times) for group in groups}) > 1:
        return []
    groups = [TimeGroup(day + group.times, group.readings) for group in groups]
    return groups if _run_apart(shape, groups) else []


def _clock_columns(shape: Shape) -> list[int]:
    words = shape.words
    timed = [
        at
        for at, kind in enumerate(shape.kinds)
        if kind in TIME_KINDS or time_score(shape, at, words[at]) == UNIX_TIME
    ]
    timed = timed or _elapsed(shape, words)
    # Beside the row's own time, the end of an interval or the time of a maximum is not a sensor's clock.
    if timed and (ONLY_TIME_NAME.fullmatch(first := words[timed[0]]) or START.search(first)):
        return [at for at in timed if words[at] == first or not _NOT_A_CLOCK.search(words[at])]
    return timed


def _run_apart(shape: Shape, groups: list[TimeGroup]) -> bool:
    """Whether every group's times move, and the first group's could not stand for them all."""
    clocks = [[tuple(row[at] for at in group.times) for row in shape.sample] for group in groups]
    filled = [[cells for cells in clock if cells[-1]] for clock in clocks]
    if any(2 * len(set(clock)) < len(clock) for clock in filled):  # such as the date of installation
        return False
    differ = any(len({cells for cells in row if cells[-1]}) > 1 for row in zip(*clocks, strict=True))
    return differ or len(filled[0]) < max(map(len, filled))


def _stem(word: str) -> set[str]:
    """The words of a heading that are not about time."""
    return {part for part in word.split("_") if not _TIME_WORD.fullmatch(part)}


def _elapsed(shape: Shape, words: list[str]) -> list[int]:
    """Rising numbers under headings such as `Time A` and `Time B`. Beside a plain `time`, they are readings."""
    found = [
        at
        for at, word in enumerate(words)
        if shape.kinds[at] == "number"
        and any(map(_TIME_WORD.fullmatch, word.split("_")))
        and (counts := counts_in(shape, at)) == sorted(set(counts))
    ]
    return [] if any(ONLY_TIME_NAME.fullmatch(words[at]) for at in found) else found


def _by_name(timed: list[int], others: list[int], words: list[str]) -> list[TimeGroup]:
    """Groups such as `a_time, b_time, a, b`, if every other column is named after exactly one clock."""
    if len(timed) * len(others) > 100_000:  # too slow to pair up
        return []
    stems, parts = {at: _stem(words[at]) for at in timed}, {at: set(words[at].split("_")) for at in others}
    groups = [TimeGroup([at], [other for other in others if stems[at] <= parts[other]]) for at in timed]
    return groups if all(stems.values()) and sorted(at for g in groups for at in g.readings) == others else []


def _by_position(timed: list[int], others: list[int], kinds: list[str]) -> list[TimeGroup]:
    runs = [[at for _, at in run] for _, run in groupby(enumerate(timed), lambda pair: pair[1] - pair[0])]
    if "number" not in kinds[runs[-1][-1] + 1 :]:  # each time follows its readings
        edges = [0, *(run[-1] + 1 for run in runs[:-1]), len(kinds)]
    else:
        # Text before the first time, as in `tag, time, value`, comes before each of the others too.
        lead = runs[0][0] if set(kinds[: runs[0][0]]) == {"text"} else 0
        if any(kinds[run[0] - lead : run[0]] != kinds[:lead] for run in runs):
            lead = 0
        edges = [0, *(run[0] - lead for run in runs[1:]), len(kinds)]
    free = set(others)
    return [
        TimeGroup(run, [at for at in range(*pair) if at in free])
        for run, pair in zip(runs, pairwise(edges), strict=True)
    ]
