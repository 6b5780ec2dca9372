"""Which way time runs in a file, and putting its rows oldest first."""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from broker.common.text import pluralize
from sitecheck.table.body import Body
from sitecheck.table.clock import Clock
from sitecheck.table.diagnostics import Diagnostics, LineCounter
from sitecheck.table.options import PackedRow

MAX_HELD_ROWS = 5_000_000  # these two keep a table that must be sorted within a few GB
MAX_HELD_READINGS = 50_000_000
JITTER = 0.1  # of a step: loggers are late by a little, and months differ by as much
UNSTEADY = 0.25  # of the steps: gaps break fewer, while two clocks in one column break about half
CLOCK_CHANGE_MONTHS = (2, 3, 4, 9, 10, 11)
_MAX_TURNS = 200  # that are examined; no file spans more changes of summer time
_MAX_LANDMARKS = 512  # times kept to show how the rows are spread, in constant memory
_MIN_SECTION_ROWS = 3  # any two rows are in order, one way or the other

Timed = tuple[PackedRow, bool]  # a row, and whether its offset from UTC is known


def usual_step(times: Sequence[float]) -> float:
    """The median step between ascending times that differ, or 0."""
    steps = sorted(late - early for early, late in pairwise(times) if late > early)
    return steps[len(steps) // 2] if steps else 0.0


def missed_beats(series: Iterable[Sequence[float]], slack: float | None = None) -> float:
    """The share of steps that miss their series' usual step by over `slack` seconds, or else by over JITTER."""
    missed = steps = 0
    for times in series:
        beat = usual_step(times)
        allowed = JITTER * beat if slack is None else slack
        missed += sum(a == b or abs(b - a - beat) > allowed for a, b in pairwise(times))
        steps += max(len(times) - 2, 0)  # one step sets the beat, and cannot miss it
    return missed / max(steps, 1)


class _Section(NamedTuple):
    """A run of rows in time order: its first line, each row's time and hash, and the columns that it fills."""

    line: int
    times: "array[float]"
    hashes: "array[int]"
    filled: set[int]

    def clashes_with(self, other: "_Section") -> bool:
        """Whether the two give the same columns other readings, side by side over most of their period."""
        shorter = min(len(self.times), len(other.times))
        if shorter < _MIN_SECTION_ROWS or self.filled.isdisjoint(other.filled):
            return False
        if 3 * len(set(self.hashes).intersection(other.hashes)) >= shorter:  # copies, with some corrections
            return False
        start, end = max(self.times[0], other.times[0]), min(self.times[-1], other.times[-1])
        inside = ((bisect_right(t, end) - bisect_left(t, start)) / len(t) for t in (self.times, other.times))
        if min(inside) <= 0.5:  # not most of it
            return False
        # Chunks of one series fill each other's gaps in long runs. Two sensors take turns every few rows.
        return len({bisect_right(self.times, time) for time in other.times}) > shorter / 8


class RowOrder:
    """One pass over the times. `direction` is `forward`, `backward` or `shuffled`."""

    def __init__(self, body: Body) -> None:
        self.repeats, falls, rises = LineCounter(), LineCounter(), LineCounter()
        steps: list[float] = []
        turns: dict[LineCounter, list[tuple[float, float]]] = {falls: [], rises: []}
        self._restart = 0  # the line of a repeated header, if the times start over below it
        self._landmarks: list[float] = []  # the time of every `stride`th row
        first = last = 0.0
        previous, stride, rows, local = 0, 1, 0, 0
        for rows, (line, (time, stamp, known), _) in enumerate(body.rows(0), 1):
            if previous < body.headed_again < line and time == first:
                self._restart = body.headed_again
            if rows == 1:
                first = time
            elif time > last and rises.count > _MAX_TURNS:  # nearly every row, so it is kept quick
                rises.count += 1
            else:
                counter = self.repeats if time == last else rises if time > last else falls
                counter.add(line, stamp)
                if time != last and counter.count <= _MAX_TURNS:
                    turns[counter].append((min(time, last), abs(time - last)))
                    steps.append(abs(time - last))
            if not rows % stride:
                self._landmarks.append(time)
                if len(self._landmarks) > _MAX_LANDMARKS:
                    self._landmarks, stride = self._landmarks[::2], 2 * stride
            last, previous, local = time, line, local + (not known)
        self.rows, self.local = rows, local
        step = sorted(steps)[len(steps) // 2] if steps else 0.0
        uneven = sum(abs(other - step) > JITTER * step for other in steps)
        backward = falls.count > rises.count
        self._sign = -1 if backward else 1
        self.against = rises if backward else falls
        self.direction = "backward" if backward else "forward"
        explained = self.local and all(_is_clock_change(*turn, step) for turn in turns[self.against])
        if self.against.count and not (explained and self.against.count < _MAX_TURNS):
            self.direction = "shuffled"
        # One logger writes one row for each tick of its clock. Anything else may be several, mixed.
        odd = max(uneven / max(len(steps), 1), self.repeats.count / self.rows)
        self.regular = self.direction != "shuffled" and odd <= 0.1

    def stretches(self, count: int, rows: int) -> tuple[list[float], list[float]]:
        """The starts and the ends of `count` stretches of time, spread over the file, of about `rows` each."""
        if count * rows >= self.rows:
            return [-math.inf], [math.inf]
        times = sorted(self._landmarks)
        width = len(times) * rows // self.rows + 1
        firsts = [(len(times) - 1 - width) * index // (count - 1) for index in range(count)]
        return [-math.inf, *(times[at] for at in firsts[1:])], [times[at + width] for at in firsts]

    def find_restart(self, body: Body, readings: list[int]) -> int:
        """The line at which the `readings` columns go through a period again with other values, or 0."""
        if self._restart or self.direction != "shuffled" or self.rows > MAX_HELD_ROWS:
            return self._restart
        if (self.against.count + 1) * _MIN_SECTION_ROWS > self.rows:
            return 0
        sections: list[_Section] = []
        for line, (time, _, _), cells in body.rows(body.width):
            time *= self._sign
            if not sections or time < sections[-1].times[-1]:
                sections.append(_Section(line, array("d"), array("q"), set()))
            sections[-1].filled.update(at for at in readings if cells[at].strip())
            sections[-1].times.append(time)
            sections[-1].hashes.append(hash(tuple(map(str.strip, cells))))
        clashing = [late for early, late in pairwise(sections) if early.clashes_with(late)]
        # In rows that are merely shuffled, a few short runs overlap by chance.
        if not clashing or self.rows < 4 * len(sections) - 2:
            return 0
        joined = missed_beats([sorted(time for section in sections for time in section.times)])
        one_clock = joined <= min(UNSTEADY, missed_beats(section.times for section in sections))
        return 0 if one_clock else clashing[0].line

    def explain(self, clock: Clock, diagnostics: Diagnostics) -> None:
        """Note what ordering does to a wide file."""
        if self.direction == "shuffled":
            diagnostics.note(f"The rows are out of time order {self.against.where}, and were sorted.")
        elif self.against.count and not clock.zone:
            diagnostics.note(
                f"The clock goes back an hour {self.against.where}. Those rows were kept in file order; "
                "give --time-zone to place them exactly."
            )
        if self.direction == "backward":
            diagnostics.note("The newest row comes first, so the file was read from the bottom up.")
        if self.repeats.count and self.direction != "shuffled":
            self._note_repeats(self.repeats.count, f" {self.repeats.where}", diagnostics)

    def _note_repeats(self, count: int, where: str, diagnostics: Diagnostics) -> None:
        many = count > UNSTEADY * self.rows
        hint = " If a column names each row's sensor, give --name-column." if many else ""
        diagnostics.note(f"Kept {pluralize(count, 'row')} with the time of an earlier row{where}.{hint}")

    def arrange(
        self, rows: Iterable[Timed], clock: Clock | None, diagnostics: Diagnostics
    ) -> Iterator[PackedRow]:
        """The rows oldest first, with a time that never falls."""
        if self.direction != "forward":
            held, readings = [], 0
            for row, known in rows:
                places = None if row.places is None else array("i", row.places)
                held.append((PackedRow(row.time, row.stamp, array("d", row.values), places), known))
                readings += len(row.values)
                check_held(self.rows, readings, diagnostics)
            if self.direction == "shuffled" and (repeats := len(held) - len({row.time for row, _ in held})):
                self._note_repeats(repeats, "", diagnostics)
            rows = reversed(held) if self.direction == "backward" else sorted(held, key=lambda x: x[0].time)
        last = -float("inf")
        for row, known in rows:
            time = row.time
            if clock and clock.zone and not known and (time := clock.in_zone(row.time, False)) <= last:
                time = clock.in_zone(row.time, True)
            last = max(last, time)
            yield row if last == row.time else row._replace(time=last)


def _is_clock_change(earlier: float, length: float, step: float) -> bool:
    """Whether a step back is the end of summer time: at night, in season, and an hour less one step."""
    day, seconds = divmod(earlier, 86400)
    month = date.fromordinal(min(max(1, int(day) + date(1970, 1, 1).toordinal()), date.max.toordinal())).month
    night = seconds <= 4 * 3600 or seconds >= 23 * 3600
    longest_step = max(1.5 * step, 120)  # a row may be late
    return night and month in CLOCK_CHANGE_MONTHS and 0 < 3600 - length <= longest_step


def check_held(rows: int, readings: int, diagnostics: Diagnostics) -> None:
    """Refuse a file that is too large to put in order in memory."""
    if rows > MAX_HELD_ROWS or readings > MAX_HELD_READINGS:
        raise diagnostics.fault(
            f"a long or unordered file is limited to {MAX_HELD_ROWS:,} times and {MAX_HELD_READINGS:,} "
            "readings. Split it, or export it with a column for each sensor, oldest first."
        )
