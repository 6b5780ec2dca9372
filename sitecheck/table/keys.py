"""Finds the key columns of a long table: those that say which sensor a row is from.

The rule: a column is a key if its heading says so, or if its labels report side by side. Side by side means
that they share times, that each keeps its own beat between the others' rows, or that the file goes through
one period once for each. Labels that only follow one another on one clock, as tariffs do, are one sensor.
Where a column could be either, a note says how it was read and names the flag that overrides it.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from enum import IntEnum
from itertools import islice, pairwise
from typing import NamedTuple

from sitecheck.core.documents import quote
from sitecheck.table.body import Body
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import (
    DEVICE_NAME,
    KEY_NAME,
    STATE_WORD,
    STATUS_NAME,
    UNIT_NAME,
    is_serial,
    loose_name,
    names_an_id,
    tidy_name,
)
from sitecheck.table.order import JITTER, UNSTEADY, RowOrder, missed_beats, usual_step
from sitecheck.table.shape import Shape

# These bound the time that the search takes. A large file is sampled in stretches of time spread over it.
_MAX_CANDIDATES = 12
_STRETCHES, _STRETCH_ROWS, _MAX_ROWS = 4, 5000, 200_000
_QUICK_ROWS = 2000
_CLEAR = 4  # times as often: chance seldom gives so much, and a real key gives far more
_MONEY = re.compile(r"[-(]?(\w{0,2}[$£€¥] ?-?[\d.,]+|[\d.,]+ ?[$£€¥¢])\)?")
_PART_OF_DAY = re.compile(r"(\w+_)?(period|interval|hour|minute|second)(_\w+)?")
_STRETCH = -1  # in a row's labels, which stretch of time it is from


class _Hint(IntEnum):
    """What a column looks like, from the likeliest key to the least likely."""

    KEY = 0  # `sensor`: a key if it has two labels
    DEVICE = 1  # `MPAN`: a key unless one label replaces the other for good, as when a meter is exchanged
    UNFAMILIAR = 2  # words or serial numbers: a key if they report side by side
    STATUS = 3  # `tariff`: a key only if its labels share times
    NUMBER = 4  # probably readings, so the evidence must be exact


class _Row(NamedTuple):
    time: float
    labels: dict[int, str]


def find_keys(
    shape: Shape, body: Body, order: RowOrder, columns: list[int], diagnostics: Diagnostics, *, unnamed: bool
) -> list[int]:
    """The keys among `columns`, or none for a wide table.

    `unnamed` says that the readings have a heading like `value`, so their sensor's name is likely elsewhere.
    """
    found = {at: hint for at in columns if (hint := _hint(shape, at, order, unnamed)) is not None}
    hints = dict(sorted(found.items(), key=lambda item: item[1])[:_MAX_CANDIDATES])
    if order.regular:  # no times are shared, so a status cannot be a key, and most wide files end here
        hints = {
            at: h for at, h in hints.items() if h != _Hint.STATUS or UNIT_NAME.fullmatch(shape.words[at])
        }
    rows = _sample(shape, body, order, hints)
    keys: list[int] = []
    for at, hint in hints.items():
        if hint == _Hint.KEY and _splits(rows, keys, at):
            keys.append(at)
    # A label comes back, unlike a row's number. A table of one or two times has no room to show that.
    brief = _count(rows, [], timed=True) <= 2
    recurring = (
        at for at in hints if 2 * _count(rows, [at]) <= len(rows) or (brief and hints[at] != _Hint.NUMBER)
    )
    labels = {at: hints[at] for at in recurring}
    keys = _add_by_shared_times(rows, keys, labels)
    for at, hint in labels.items():
        name, is_unit = quote(shape.header.names[at]), UNIT_NAME.fullmatch(shape.words[at])
        if (hint == _Hint.STATUS and not is_unit) or not _splits(rows, keys, at):
            continue
        if hint == _Hint.STATUS:  # readings in two units are never one sensor
            verdict: bool | None = len({loose_name(row.labels[at]).rstrip(".") for row in rows} - {""}) > 1
        else:
            verdict = _side_by_side(rows, keys, at, hint, unnamed and not keys)
        if verdict:
            keys.append(at)
            diagnostics.doubt(f"{name} was read as naming each row's sensor. If not, give --layout wide.")
        elif verdict is None:
            diagnostics.doubt(f"If {name} names each row's sensor, give --name-column.")
    return sorted(keys) or [at for at in hints if unnamed and KEY_NAME.fullmatch(shape.words[at])][:1]


def _hint(shape: Shape, at: int, order: RowOrder, unnamed: bool) -> _Hint | None:
    """What a column looks like from its heading and its first cells, or None if it cannot be a key."""
    word, cells, kind = shape.words[at], shape.column(at), shape.kinds[at]
    labels, key = set(cells), KEY_NAME.fullmatch(word)
    if kind not in ("text", "number") or 2 * len(cells) <= len(shape.sample) or _MONEY.fullmatch(cells[0]):
        return None
    recurs = 2 * len(labels) <= len(cells)
    if kind == "number" and not all(map(str.isalnum, labels)):
        # 101 may be a name. 21.5 is one only if it keeps coming back, as a latitude does.
        return _Hint.NUMBER if not order.regular and 1 < len(labels) <= len(cells) / _CLEAR else None
    # A number under a bare `meter` or `signal` may as well be a reading.
    if key and (kind == "text" or key["suffix"] or (unnamed and recurs)):
        return _Hint.KEY
    if DEVICE_NAME.fullmatch(word) and (kind == "text" or shape.is_identifier(at)):
        return _Hint.DEVICE
    status = STATUS_NAME.fullmatch(word)
    if kind == "text":
        states = 2 * sum(bool(STATE_WORD.fullmatch(label)) for label in labels) > len(labels)
        return _Hint.STATUS if status or states or UNIT_NAME.fullmatch(word) else _Hint.UNFAMILIAR
    if names_an_id(word) or (recurs and all(map(is_serial, labels))):
        return _Hint.STATUS if status else _Hint.UNFAMILIAR
    return None if order.regular or status or _PART_OF_DAY.fullmatch(word) else _Hint.NUMBER


def _sample(shape: Shape, body: Body, order: RowOrder, hints: dict[int, _Hint]) -> list[_Row]:
    """All the rows of some stretches of time, and any row in which a column first changes its label."""
    if not hints:
        return []
    rows = body.rows(max(hints) + 1)
    starts, ends = order.stretches(_STRETCHES, _STRETCH_ROWS)
    constant = {at: cells[0] for at in hints if len(set(cells := shape.column(at))) == 1}
    if min(hints.values()) == _Hint.NUMBER and not constant and order.direction != "shuffled":
        rows, starts, ends = islice(rows, _QUICK_ROWS), [-math.inf], [math.inf]  # it is most likely wide
    sample: list[_Row] = []
    for _, (time, _, _), cells in rows:
        stretch = bisect_right(starts, time) - 1
        changed = [at for at in constant if cells[at].strip() not in ("", constant[at])] if constant else ()
        if changed or not sample or (time <= ends[stretch] and len(sample) < _MAX_ROWS):
            sample.append(_Row(time, {at: tidy_name(cells[at]) for at in hints} | {_STRETCH: str(stretch)}))
            for at in changed:
                del constant[at]
    return sample


def _count(rows: list[_Row], columns: list[int], *, timed: bool = False) -> int:
    """How many different combinations of labels, and perhaps of time, the rows have."""
    fields: list[list[object]] = [[row.labels[at] for row in rows] for at in columns]
    return len(set(zip([row.time if timed else 0 for row in rows], *fields, strict=True)))


def _splits(rows: list[_Row], keys: list[int], at: int) -> bool:
    """Whether a column has two labels within what `keys` takes for one sensor."""
    labelled = [row for row in rows if row.labels[at]]
    return _count(labelled, [*keys, at]) > _count(labelled, keys)


def _add_by_shared_times(rows: list[_Row], keys: list[int], hints: dict[int, _Hint]) -> list[int]:
    """`keys`, and then the columns that best tell apart rows with the same time."""
    times, chosen = _count(rows, [], timed=True), list(keys)
    if (distinct := _count(rows, keys, timed=True)) == len(rows):
        return chosen
    # A meter's number turns up at a good share of the times, and a reading's value does not.
    candidates = [
        at
        for at in hints
        if hints[at] != _Hint.NUMBER or _CLEAR * _count(rows, [at], timed=True) >= times * _count(rows, [at])
    ]
    while counts := {at: _count(rows, [*chosen, at], timed=True) for at in candidates if at not in chosen}:
        best = max(counts, key=counts.__getitem__)
        if counts[best] < (1 + UNSTEADY) * distinct:  # a few corrections, or the hour that repeats in autumn
            break
        chosen, distinct = [*chosen, best], counts[best]
    # Readings under rounded times tell some rows apart by chance. Names tell all but the odd duplicate.
    if distinct < 0.98 * len(rows) and _Hint.NUMBER in map(hints.get, chosen):
        return _add_by_shared_times(
            rows, keys, {at: hint for at, hint in hints.items() if hint != _Hint.NUMBER}
        )
    return chosen


def _side_by_side(rows: list[_Row], keys: list[int], at: int, hint: _Hint, unnamed: bool) -> bool | None:
    """Whether a column's labels report side by side within one sensor of `keys`. None if the rows do not say."""
    together, apart = _group(rows, [_STRETCH, *keys]), _group(rows, [_STRETCH, *keys, at])
    returns = [pair for series in together for pair in _returns(series, at)]
    if returns and hint == _Hint.DEVICE:
        return True
    shared_clock = missed_beats(map(_times, together))
    if returns and len(rows) >= 3 * len(apart):  # any two rows are in order and on a beat
        # Does the file start over for each label? Time also goes back a few times as the clocks change.
        if shared_clock > UNSTEADY and _CLEAR * _reversals(apart) < _reversals(together):
            return True
        # Does each label keep its beat, and no worse than the rows do together?
        times = _times(max(together, key=len))
        step = (times[-1] - times[0]) / len(times)
        late = sum(abs(gap - beat) > JITTER * beat for gap, beat in returns)
        if late <= UNSTEADY * len(returns) and usual_step(times) < 86400:  # weekdays have a beat too
            if hint == _Hint.NUMBER:  # so have a pump on a timer and a count, so it must halve the misses
                if {row.labels[at] for row in rows} <= {"0", "1", "0.0", "1.0"}:
                    return False
                return missed_beats(map(_times, apart), JITTER * step) < shared_clock / 2 or None
            if missed_beats(map(_times, apart)) <= shared_clock:
                return True
    if hint == _Hint.NUMBER:
        return False
    # Devices that report on change have no beat, so only the lack of another name speaks for them.
    return (unnamed and bool(returns) and shared_clock > UNSTEADY) or None


def _group(rows: Iterable[_Row], columns: list[int]) -> list[list[_Row]]:
    groups: dict[tuple[str, ...], list[_Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.labels[at] for at in columns), []).append(row)
    return list(groups.values())


def _times(series: list[_Row]) -> list[float]:
    return sorted(row.time for row in series)


def _returns(series: list[_Row], at: int) -> list[tuple[float, float]]:
    """For each time that a label comes back after another: how long it was away, and its usual step."""
    beats = {own[0].labels[at]: usual_step(_times(own)) for own in _group(series, [at])}
    left: dict[str, float] = {}
    returns = []
    for before, row in pairwise(sorted((row for row in series if row.labels[at]), key=lambda row: row.time)):
        label, left[before.labels[at]] = row.labels[at], before.time
        if label != before.labels[at] and label in left:
            returns.append((row.time - left[label], beats[label]))
    return returns


def _reversals(groups: list[list[_Row]]) -> int:
    """How often time goes against its usual direction within the groups, in the order of the file."""
    steps = ([b.time > a.time for a, b in pairwise(rows) if a.time != b.time] for rows in groups)
    return sum(min(sum(rises), len(rises) - sum(rises)) for rises in steps)
