"""The means: `avg_over`, `block_avg` and `block_forecast`. See `windows`.

A reading holds until the next one, or until it goes stale. That cuts time into stretches, each with an interval
for the sensor's value. In a gap, the interval is the sensor's range. A mean is the integral of the stretches,
divided by the window's length. Times are counted in ticks of 2**-64 s, so that the integral is exact.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from fractions import Fraction

from sitecheck.core.exact import fixed, float_above, float_below
from sitecheck.core.parts import Interval
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.windows import EXACT_ENTRIES, Accumulator, just_before

_TICKS_PER_SECOND = 2.0**64
_MAX_AHEAD = 4  # `drift` looks a quarter of the window ahead at most, or one band would cover a whole rise
_LONG_AGO = -(1 << 128)
_Stretch = tuple[int, int, Interval | None]  # its start, its end, and its values unless it is a gap


class _Mean(Accumulator):
    """Stores each stretch when the next one begins."""

    STATE = (*Accumulator.STATE, "_held", "_since")

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        super().__init__(window, settings, span)
        self._held: Interval = math.nan, math.nan
        self._since = _LONG_AGO  # stretches are stored up to here

    def hold(self, values: Interval, made: float, expiry: float, clock_offset: float) -> None:
        if values != self._held or made > self._expiry:
            until = max(_ticks(made), self._since)
            self._store(until, made, clock_offset)
            self._held, self._since = values, until
        self._expiry = expiry if math.isfinite(values[0]) and math.isfinite(values[1]) else -math.inf

    @abstractmethod
    def _store(self, until: int, made: float, clock_offset: float) -> None:
        """Add the stretches from `_since` to `until` to the sums."""

    def _unstored(self, start: int, end: int) -> Iterator[_Stretch]:
        """The stretches after `_since`, cut to `start..end`."""
        start = max(start, self._since)
        if self._expiry > -math.inf:
            stale = end if self._expiry == math.inf else min(_ticks(self._expiry), end)
            if stale > start:
                yield start, stale, self._held
                start = stale
        if end > start:
            yield start, end, None


class MovingAverage(_Mean):
    """`avg_over`. If the window starts inside a merged entry, the bounds widen by what that could hold."""

    STATE = (*_Mean.STATE, "_entries", "_least", "_most", "_gap_until")

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        super().__init__(window, settings, span)
        self._length = _ticks(window.seconds)
        # Each has its start and end, its least and most integral, and its lowest and highest value.
        self._entries: deque[tuple[int, int, int, int, float, float]] = deque()
        self._least = self._most = 0  # over all entries
        self._gap_until = _LONG_AGO

    def _store(self, until: int, made: float, clock_offset: float) -> None:
        entries = self._entries
        self._forget(until - self._length)
        for start, end, values in self._unstored(until - self._length, until):
            lowest, highest = values or self._span
            least, most = _integral((lowest, highest), end - start)
            self._least += least
            self._most += most
            if values is None:
                self._gap_until = end
            if len(entries) > EXACT_ENTRIES and end - entries[-1][0] <= self._length // EXACT_ENTRIES:
                start, _, old_least, old_most, low, high = entries.pop()
                least, most = least + old_least, most + old_most
                lowest, highest = min(lowest, low), max(highest, high)
            entries.append((start, end, least, most, lowest, highest))

    def bounds(self, now: float, clock_offset: float) -> Interval | None:
        end = max(_ticks(now), self._since)
        start = end - self._length
        self.start, current = start / _TICKS_PER_SECOND, now <= self._expiry
        self.complete = current and self._gap_until <= start
        if not (self.complete or self._settings.assume_range):
            self.deadline = just_before(_seconds(self._gap_until + self._length)) if current else math.inf
            return None
        self._forget(start)
        least, most, unstored = self._least, self._most, list(self._unstored(start, end))
        for begin, finish, values in unstored:
            more = _integral(values or self._span, finish - begin)
            least, most = least + more[0], most + more[1]
        if self._entries and self._entries[0][0] < start:  # the first entry has partly left the window
            begin, finish, first_least, first_most, lowest, highest = self._entries[0]
            inside = _integral((lowest, highest), finish - start)
            outside = _integral((lowest, highest), start - begin)
            least += max(inside[0] - first_least, -outside[1])
            most += min(inside[1] - first_most, -outside[0])
        self.deadline = self._expiry if current else math.inf
        self.moving = bool(self._entries) or len(unstored) > 1
        if self.moving:
            self.deadline = min(self.deadline, self._next_tick(now))
        return _mean(least, most, self._length)

    def drift(self, seconds: float) -> Interval:
        start, ahead = _ticks(self.start), min(_ticks(seconds), self._length // _MAX_AHEAD)
        moves = [0.0]
        for begin, finish, _, _, lowest, highest in self._entries if self.complete else ():
            slope = self._held[0] - (lowest + highest) / 2
            # A band that took in the way back from a peak would hide it. A turn in the first tenth is only jitter.
            if begin >= start + ahead or (slope * moves[-1] < 0 and begin > start + ahead // 10):
                break
            moves.append(moves[-1] + slope * (min(finish, start + ahead) - max(begin, start)) / self._length)
        return min(moves), max(moves)

    def _forget(self, start: int) -> None:
        while self._entries and self._entries[0][1] <= start:
            _, _, least, most, _, _ = self._entries.popleft()
            self._least -= least
            self._most -= most


class BlockMean(_Mean):
    """`block_avg`, of the last finished block, and `block_forecast`, of the block in progress.

    A step of the wall clock discards what was summed for both, since either may have been cut at the wrong place.
    """

    STATE = (*_Mean.STATE, "_edges", "_sums")

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        super().__init__(window, settings, span)
        self._edges = [0, 0]  # the starts of the finished block and of the one in progress
        self._sums = [[0, 0, 0], [0, 0, 0]]  # for each: the least and most integral, and the time covered

    def _store(self, until: int, made: float, clock_offset: float) -> None:
        self._follow_clock(made, clock_offset)
        self._sums = [self._summed(0, min(until, self._edges[1])), self._summed(1, until)]

    def bounds(self, now: float, clock_offset: float) -> Interval | None:
        self._follow_clock(now, clock_offset)
        self.deadline = max(now, just_before(self._block_end - clock_offset))
        if self._window.function == "block_avg":
            (start, end), (least, most, covered) = self._edges, self._summed(0, self._edges[1])
        else:
            start, present, end = self._progress(now, clock_offset)
            least, most, covered = self._summed(1, present)
            if now <= self._expiry:
                rest = _integral(self._held, end - present)
                least, most, covered = least + rest[0], most + rest[1], covered + end - present
                self.deadline = min(self.deadline, self._expiry)
        self.start, self.complete = start / _TICKS_PER_SECOND, covered == end - start
        if not (self.complete or self._settings.assume_range):
            return None
        gap = _integral(self._span, end - start - covered)
        return _mean(least + gap[0], most + gap[1], end - start)

    def so_far(self, now: float, clock_offset: float) -> tuple[Interval, Fraction]:
        """What the block in progress has added to its mean, and the fraction of it that is left."""
        self._follow_clock(now, clock_offset)
        start, present, end = self._progress(now, clock_offset)
        least, most, covered = self._summed(1, present)
        gap = _integral(self._span, present - start - covered)
        return _mean(least + gap[0], most + gap[1], end - start), Fraction(end - present, end - start)

    def _progress(self, now: float, clock_offset: float) -> tuple[int, int, int]:
        start = self._edges[1]
        present = max(_ticks(now), self._since, start)
        return start, present, max(_ticks(self._block_end - clock_offset), present + 1)

    def _summed(self, block: int, until: int) -> list[int]:
        least, most, covered = self._sums[block]
        for start, end, values in self._unstored(self._edges[block], until):
            if values is not None:
                more = _integral(values, end - start)
                least, most, covered = least + more[0], most + more[1], covered + end - start
        return [least, most, covered]

    def _follow_clock(self, time: float, clock_offset: float) -> None:
        ended, stepped = self._block_end, self._clock_has_stepped(clock_offset)
        if not self._open_block(time, clock_offset):
            return
        start = _ticks(self._block_start - clock_offset)
        if self._block_start == ended and not stepped:
            # The clock may have drifted since the last stretch was stored, and that must stay in its block.
            self._edges, self._sums = [self._edges[1], max(start, self._since)], [self._sums[1], [0, 0, 0]]
        else:
            before = self._window.blocks.before(self._block_start)
            self._edges, self._sums = [_ticks(before - clock_offset), start], [[0, 0, 0], [0, 0, 0]]


def _ticks(seconds: float) -> int:
    """Exact for any float of at least 2**-12 s."""
    return int(seconds * _TICKS_PER_SECOND)


def _seconds(ticks: int) -> float:
    """The first float that is no earlier."""
    nearest = ticks / _TICKS_PER_SECOND
    return math.nextafter(nearest, math.inf) if _ticks(nearest) < ticks else nearest


def _integral(values: Interval, ticks: int) -> tuple[int, int]:
    least = fixed(values[0]) * ticks
    return least, least if values[0] == values[1] else fixed(values[1]) * ticks


def _mean(least: int, most: int, ticks: int) -> Interval:
    return float_below(least // ticks), float_above(-(-most // ticks))
