"""The rise of a cumulative counter: `increase` and `block_increase`. See `windows`.

A counter is not a level. Its readings on both sides of a gap give the whole rise, so a gap leaves only the
doubt of *when* it rose. And silence is not a rise of zero, so a trailing window ends at the latest reading.

A counter that goes down was reset, wrapped or misread, and the readings do not always say which. Each step's
rise is therefore an interval that covers every plausible cause:

    the reading                                          least rise    most rise
    goes up                                              the step      the step
    wraps from the top quarter to the bottom quarter     the wrap      the wrap
    dips by at most a tenth (jitter)                     0             0
    falls further                                        0             the new reading, or the wrap

A rise is certain only until the counter takes it back. When the counter returns to near an earlier reading, all
that lay between may have been a glitch, so the least rise since that reading is cut to their difference.
"""

import math
from collections import deque
from itertools import islice
from typing import Any

from sitecheck.core.exact import ENDLESS, fixed, float_above, float_below
from sitecheck.core.parts import Interval
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.windows import EXACT_ENTRIES, MIN_TICKS_PER_WINDOW, Accumulator, just_before

# A glitch may have this many changes. With more, a counter that restarts each day would pass for one. A single
# step that undoes an earlier one is recognised however long ago that was.
GLITCH_CHANGES = 4
MAX_GLITCHES = 2  # readings in a row that are too fast to believe. After those, the counter has really moved
MAX_LOWS = 2  # jitter gives one new low, and a correction two. A counter with more keeps falling
JITTER = (
    0.05  # of the last interval: the window slides on this far, so that a reading a little early adds no step
)
FALLING = "it keeps falling, so it is not a counter"

_Anchor = list[
    Any
]  # a reading that the counter has left: its value, its time, the least rise until then, the step


class Increase(Accumulator):
    """Values are in the fixed point of `exact.fixed`."""

    STATE = (
        *Accumulator.STATE,
        *("_entries", "_least", "_most", "_counted", "_value", "_read_at", "_slides_until", "_blind_until"),
        *("_recent", "_jump", "_fall", "_glitches", "_descent", "_falling_until"),
    )

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        super().__init__(window, settings, span)
        self._rollover = None if settings.rollover is None else fixed(settings.rollover)
        self._entries: deque[list[Any]] = deque()  # the first and last time of a rise, its least and its most
        self._least = self._most = 0  # over all entries
        self._counted = 0  # the least rise ever
        self._value: int | None = None
        self._read_at = self._slides_until = -math.inf
        self._blind_until = math.inf  # the rise before this time is not known
        self._recent: list[_Anchor] = []
        self._jump: _Anchor | None = None  # before the largest step up in the window
        self._fall: _Anchor | None = None  # before the last fall that was no dip
        self._glitches = 0
        self._descent: list[int] | None = None  # its peak, its lowest reading, its new lows, and rises since
        self._falling_until = -math.inf

    def hold(self, values: Interval, made: float, expiry: float, clock_offset: float) -> None:
        value, made = values[0], max(made, self._read_at)
        after_gap, self._expiry = made > self._expiry, -math.inf
        if value != values[1] or math.isinf(value):
            return
        new = fixed(value)
        if self._rollover is not None and not 0 <= new <= self._rollover:
            return
        if self._value is None:
            self._blind_until = made
        elif new == self._value:
            self._glitches = 0
        elif not self._step(self._value, new, made, after_gap):
            return
        slides = min(JITTER * (made - self._read_at), self._window.seconds / MIN_TICKS_PER_WINDOW)
        # A device that never goes stale sends every change, so its silence does mean no rise.
        self._slides_until = math.inf if expiry == math.inf else made + slides
        self._value, self._read_at, self._expiry = new, made, expiry
        self._forget(self._start(made, clock_offset))

    def bounds(self, now: float, clock_offset: float) -> Interval | None:
        current = now <= self._expiry
        end = min(now, self._slides_until) if current else now
        self.start = start = self._start(now if self._window.is_block else end, clock_offset)
        self._forget(start)
        self.complete = current and self._blind_until <= start
        self.fault = FALLING if self._falling_until > start else ""
        self.deadline = self._next_change(now, clock_offset, current)
        is_bounded = self._settings.assume_range or self._settings.max_hourly_rise is not None
        if self.fault or not (self.complete or (is_bounded and (current or not self._glitches))):
            return None
        least, most = self._least, self._most
        for first, last, some, all_of_it in islice(self._entries, GLITCH_CHANGES + 1):
            if first <= start:  # it may have risen before the window began
                keeps_rate = all_of_it <= self._most_in(last - first)
                least -= min(some, self._most_in(start - just_before(first))) if keeps_rate else some
                most -= max(all_of_it - self._most_in(last - start), 0) if keeps_rate else 0
        if self._blind_until > start:
            most += self._most_in(min(self._blind_until, end) - start)
        if not current and self._value is not None:
            most += self._most_in(end - max(self._read_at, start))
        return float_below(min(least, most)), float_above(most)

    def _start(self, end: float, clock_offset: float) -> float:
        if not self._window.is_block:
            return end - self._window.seconds
        self._open_block(end, clock_offset)
        return self._block_start - self._block_offset

    def _next_change(self, now: float, clock_offset: float, current: bool) -> float:
        if self._window.is_block:
            change = self._block_end - clock_offset
        else:
            edges = [self._blind_until, self._falling_until]
            edges += [edge for entry in islice(self._entries, GLITCH_CHANGES + 1) for edge in entry[:2]]
            change = (
                min((edge for edge in edges if edge > self.start), default=math.inf) + self._window.seconds
            )
            if current and change > self._slides_until:
                change = math.inf
        deadline = min(max(now, just_before(change)), self._expiry if current else math.inf)
        slides = not current or (now < self._slides_until and not self._window.is_block)
        in_gap = not self.complete or (self._entries and self._entries[0][0] <= self.start)
        if self._settings.max_hourly_rise is not None and slides and in_gap and self._read_at > self.start:
            return min(deadline, self._next_tick(now))
        if self._settings.max_hourly_rise is not None and self._window.is_block and not current:
            return min(deadline, self._next_tick(now))
        return deadline

    def _most_in(self, seconds: float) -> int:
        """The most that the counter can rise in some time."""
        rate = self._settings.max_hourly_rise
        return ENDLESS if rate is None else fixed(rate * seconds / 3600)

    def _step(self, old: int, new: int, made: float, after_gap: bool) -> bool:
        """Count one change. Returns False for a reading that is too fast to believe."""
        least, most = (new - old, new - old) if new > old else self._rise_in_a_fall(old, new)
        # Timed from before the last change, since a coarse counter moves by a whole unit at once.
        if most > self._most_in(made - (self._recent[-1][1] if self._recent else self._read_at)):
            if self._fall and 0 <= new - self._fall[0] <= self._most_in(made - self._fall[1]):
                least, most, self._glitches = 0, new - self._fall[0], 0  # it is back from a glitch
            elif self._glitches < MAX_GLITCHES:
                self._glitches += 1
                return False
            else:
                least = 0
        else:
            self._glitches = 0
        if after_gap and new < old and self._rollover is None:  # it may have risen by anything before a reset
            most = self._most_in(made - self._read_at)
            if most == ENDLESS:
                self._blind_until, most = made, 0
        # A rise counts from when it is read. Across a gap or a block's start, it could have come at any time.
        spread = after_gap or (self._window.is_block and self._slides_until < math.inf)
        anchor = [old, self._read_at, self._counted, new - old]
        least, since = self._take_back(least, new, anchor)
        if spread or since < self._read_at:
            self._record(math.nextafter(since, math.inf), made, least, most)
        else:
            self._record(made, made, least, most)
        self._remember(anchor, new, made)
        return True

    def _rise_in_a_fall(self, old: int, new: int) -> tuple[int, int]:
        if _is_near_or_above(new, old):
            return 0, 0
        if self._rollover is None:
            return 0, max(new, 0)
        wrap = self._rollover - old + new
        return wrap if 4 * old >= 3 * self._rollover and 4 * new <= self._rollover else 0, wrap

    def _take_back(self, least: int, new: int, latest: _Anchor) -> tuple[int, float]:
        """Cut the least rise since each reading that the counter is back at, the newest steps first.

        Returns what is left of this step's least rise, and the earliest time at which that may have come.
        """
        step = latest[3]
        undone = [a for a in (self._jump, self._fall) if a and abs(a[3] + step) <= abs(a[3]) // 2]
        excess, since = 0, self._read_at
        for value, time, counted, _ in (*self._recent, *undone):
            if _is_near_or_above(new, value):
                surplus = self._counted + least - counted - max(new - value, 0)
                if surplus > excess:
                    excess, since = surplus, time
        self._counted += least - excess
        if not excess:
            return least, since
        for anchor in (*self._recent, latest, self._jump, self._fall):
            if anchor:
                anchor[2] = min(anchor[2], self._counted)
        if excess < least and since >= self._recent[0][1]:
            return least - excess, since
        excess -= least
        for entry in reversed(self._entries):
            if excess <= 0:
                break
            cut = min(excess, entry[2])
            entry[2], self._least, excess = entry[2] - cut, self._least - cut, excess - cut
        return 0, self._read_at

    def _record(self, first: float, last: float, least: int, most: int) -> None:
        if not most:
            return
        entries = self._entries
        self._least += least
        self._most += most
        if len(entries) >= EXACT_ENTRIES and last - entries[-1][0] <= self._window.seconds / EXACT_ENTRIES:
            old_first, _, old_least, old_most = entries.pop()
            first, least, most = min(first, old_first), least + old_least, most + old_most
        entries.append([min(first, last), last, least, most])

    def _remember(self, anchor: _Anchor, new: int, made: float) -> None:
        """Keep the readings that the counter may come back to, and notice if it keeps falling."""
        old, _, _, step = anchor
        self._recent = [*self._recent, anchor][-GLITCH_CHANGES:]
        if step > 0:
            if not self._jump or step >= self._jump[3] or self._jump[1] < made - self._window.seconds:
                self._jump = anchor
            if self._descent is not None:
                self._descent[3] += 1
                if new >= self._descent[0] or self._descent[3] >= GLITCH_CHANGES:
                    self._descent = None
            return
        if self._jump and new < self._jump[0] + self._jump[3] // 2:
            self._jump = None  # it has been undone
        if not _is_near_or_above(new, old):
            self._fall = anchor
        if not 0 <= 2 * new < old:  # that is a reset or a wrap
            peak, lowest, lows, _ = self._descent or (old, old, 0, 0)
            self._descent = [peak, min(lowest, new), lows + (new < lowest), 0]
            if new < lowest and lows >= MAX_LOWS:
                self._falling_until = made

    def _forget(self, start: float) -> None:
        while self._entries and self._entries[0][1] <= start:
            _, last, least, most = self._entries.popleft()
            self._least -= least
            self._most -= most
            self._blind_until = max(self._blind_until, last)  # in case the start moves back


def _is_near_or_above(new: int, old: int) -> bool:
    """A fall of up to a tenth is jitter, as in Home Assistant's statistics."""
    return 10 * (old - new) <= abs(old)
