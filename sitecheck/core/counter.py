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
from typing import Any, NamedTuple

from sitecheck.core.exact import ENDLESS, fixed, float_above, float_below
from sitecheck.core.parts import Interval
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import SAME_MOMENT
from sitecheck.core.windows import EXACT_ENTRIES, MIN_TICKS_PER_WINDOW, Accumulator, just_before

# A glitch may have this many changes. With more, a counter that restarts each day would pass for one. A longer
# one is still recognised if it ends in one step, and does not look like a reset.
GLITCH_CHANGES = 4
MAX_GLITCHES = 2  # readings in a row that are too fast to believe. After those, the counter has really moved
MAX_LOWS = 2  # jitter gives one new low, and a correction two. A counter with more keeps falling
# The window slides on by this much of the last interval, so that a reading which is a little early adds no step.
JITTER = 0.05
OVERDUE = 2.5  # intervals: one reading may be lost, and the next late
FALLING = "it keeps falling, so it is not a counter"


class _Rise(NamedTuple):
    """What the counter rose by, at some time from `first` to `last`. Amounts are fixed-point; see `exact`."""

    first: float
    last: float
    least: int
    most: int


class _Anchor(NamedTuple):
    """A reading that the counter has left, and may come back to."""

    value: int
    time: float
    counted: int  # the sum of all least rises until then
    step: int  # to the next reading


class _Descent(NamedTuple):
    """A run of falls."""

    peak: int
    lowest: int
    lows: int  # how often it has set a new low
    rises: int  # since its last fall


class Increase(Accumulator):
    """Keeps the rises that are in the window, and enough of the readings before to recognise a glitch."""

    STATE = (
        *Accumulator.STATE,
        *("_rises", "_least", "_most", "_counted", "_value", "_read_at", "_slides_until", "_blind_until"),
        *("_recent", "_floor", "_unit", "_read_before", "_fall", "_glitches", "_descent", "_falling_until"),
    )

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        super().__init__(window, settings, span)
        self._rollover = None if settings.rollover is None else fixed(settings.rollover)
        self._rises: deque[_Rise] = deque()
        self._least = self._most = 0  # over those rises
        self._counted = 0  # the sum of all least rises ever
        self._value: int | None = None
        self._read_before = self._read_at = self._slides_until = -math.inf
        self._blind_until = math.inf  # the rise before this time is not known
        self._recent: list[_Anchor] = []  # before each of the last few changes
        self._floor: int | None = (
            None  # an early reading, well clear of zero. A fall that stays above it is no reset
        )
        self._unit: int | None = None  # the smallest step up
        self._fall: _Anchor | None = None  # before the last fall that was no dip
        self._glitches = 0  # readings in a row that were too fast
        self._descent: _Descent | None = None
        self._falling_until = -math.inf

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._rises, self._recent = (
            deque(map(_Rise._make, self._rises)),
            list(map(_Anchor._make, self._recent)),
        )
        self._fall = self._fall and _Anchor._make(self._fall)
        self._descent = self._descent and _Descent._make(self._descent)

    def hold(self, values: Interval, made: float, expiry: float, clock_offset: float) -> None:
        value, made = values[0], max(made, self._read_at)
        after_gap, self._expiry = made > self._expiry, -math.inf
        if value != values[1] or math.isinf(value):
            return
        new = fixed(value)
        if self._rollover is not None and not 0 <= new <= self._rollover:
            return
        if self._value is None:
            self._blind_until = self._read_before = made
        elif new == self._value and made < self._read_at + SAME_MOMENT:  # a repeat is no interval
            self._expiry = expiry
            return
        elif new == self._value:
            self._glitches = 0
        elif not self._step(self._value, new, made, after_gap):
            return
        slides = min(JITTER * (made - self._read_at), self._window.seconds / MIN_TICKS_PER_WINDOW)
        # A device that never goes stale sends every change, so its silence does mean no rise.
        self._slides_until = math.inf if expiry == math.inf else made + slides
        if made > self._read_at > -math.inf:
            self._read_before = self._read_at
        self._value, self._read_at, self._expiry = new, made, expiry
        self._forget(self._start(made, clock_offset))

    def bounds(self, now: float, clock_offset: float) -> Interval | None:
        end = min(now, self._slides_until) if now <= self._expiry else now
        self.start = start = self._start(now if self._window.is_block else end, clock_offset)
        current = now <= self._holds_until()
        end = end if current else now
        self._forget(start)
        self.complete = current and self._blind_until <= start
        self.moving = (bool(self._rises) and not self._window.is_block) or not self.complete
        is_unseen = not current or self._read_at <= start  # so nothing shows that a fall has ended
        was_falling = is_unseen and self._descent is not None and self._descent.lows > MAX_LOWS
        self.fault = FALLING if self._falling_until > start or was_falling else ""
        self.deadline = self._next_change(now, clock_offset, current)
        is_bounded = self._settings.assume_range or self._settings.max_hourly_rise is not None
        if self.fault or not (self.complete or (is_bounded and (current or not self._glitches))):
            return None
        least, most = self._least, self._most
        for rise in self._oldest():
            if rise.first <= start:  # some or all of it may have come before the window began
                keeps_rate = rise.most <= self._most_in(rise.last - rise.first)
                before = self._most_in(start - just_before(rise.first)) if keeps_rate else ENDLESS
                least -= min(rise.least, before)
                most -= max(rise.most - self._most_in(rise.last - start), 0) if keeps_rate else 0
        if self._blind_until > start:
            most += self._most_in(min(self._blind_until, end) - start)
        if not current and self._value is not None:
            most += self._most_in(end - max(self._read_at, start))
        return float_below(min(least, most)), float_above(most)

    def _holds_until(self) -> float:
        """A reading from before a block says nothing of it, so it stands only until the next is well overdue."""
        interval = self._read_at - self._read_before
        if self._window.is_block and self._read_at < self.start and interval > 0 and self._expiry < math.inf:
            return min(self._expiry, self._read_at + OVERDUE * interval)
        return self._expiry

    def _oldest(self) -> list[_Rise]:
        """The rises that the window's start may lie in. The end of a glitch reaches back to its beginning."""
        return list(islice(self._rises, GLITCH_CHANGES + 1))

    def _start(self, end: float, clock_offset: float) -> float:
        if not self._window.is_block:
            return end - self._window.seconds
        self._open_block(end, clock_offset)
        return self._block_start - self._block_offset

    def _next_change(self, now: float, clock_offset: float, current: bool) -> float:
        oldest, is_block = self._oldest(), self._window.is_block
        if is_block:
            change = self._block_end - clock_offset
        else:
            edges = [self._blind_until, self._falling_until, *(edge for rise in oldest for edge in rise[:2])]
            change = (
                min((edge for edge in edges if edge > self.start), default=math.inf) + self._window.seconds
            )
            if current and change > self._slides_until:
                change = math.inf
        deadline = min(max(now, just_before(change)), self._holds_until() if current else math.inf)
        if self._settings.max_hourly_rise is None:
            return deadline
        # The bound on a gap changes all the time, while either end of the window moves through the gap.
        starts_in_gap = self._blind_until > self.start or any(rise.first <= self.start for rise in oldest)
        start_moves = starts_in_gap and not is_block and now < self._slides_until
        end_moves = not current and (is_block or self._read_at > self.start)
        return min(deadline, self._next_tick(now)) if start_moves or end_moves else deadline

    def _most_in(self, seconds: float) -> int:
        """The most that the counter can rise in some time."""
        rate = self._settings.max_hourly_rise
        return ENDLESS if rate is None else fixed(rate * seconds / 3600)

    def _step(self, old: int, new: int, made: float, after_gap: bool) -> bool:
        """Count one change. Returns False for a reading that is too fast to believe."""
        least, most = (new - old, new - old) if new > old else self._rise_in_a_fall(old, new)
        fall = self._fall
        # Readings may arrive in a bunch, and a coarse counter moves by a whole unit at once.
        if most <= self._most_in(made - self._read_before) + (self._unit or 0):
            self._glitches = 0
        elif fall and 0 <= new - fall.value <= self._most_in(made - fall.time):  # it is back from a glitch
            least, most, self._glitches = 0, new - fall.value, 0
        elif self._glitches < MAX_GLITCHES:
            self._glitches += 1
            return False
        else:
            least = 0
        if after_gap and new < old and self._rollover is None:  # it may have risen by anything before a reset
            most = self._most_in(made - self._read_at)
            if most == ENDLESS:
                self._blind_until, most = made, 0
        least, since = self._take_back(least, new, new - old)
        # A rise counts from when it is read. Across a gap or a block's start, it could have come at any time.
        spread = (
            after_gap or since < self._read_at or (self._window.is_block and self._slides_until < math.inf)
        )
        self._record(_Rise(min(math.nextafter(since, math.inf), made) if spread else made, made, least, most))
        if fall and _is_near_or_above(new, fall.value) and not _is_near_or_above(old, fall.value):
            self._spread_over_glitch(fall, new - old)
        self._remember(_Anchor(old, self._read_at, self._counted - least, new - old), made)
        return True

    def _rise_in_a_fall(self, old: int, new: int) -> tuple[int, int]:
        if _is_near_or_above(new, old):
            return 0, 0
        if self._rollover is None:
            return 0, max(new, 0)
        wrap = self._rollover - old + new
        return wrap if 4 * old >= 3 * self._rollover and 4 * new <= self._rollover else 0, wrap

    def _take_back(self, least: int, new: int, step: int) -> tuple[int, float]:
        """Cut the least rise since each reading that the counter is back at, the newest steps first.

        Returns what is left of this step's least rise, and the earliest time at which that may have come.
        """
        undone = [fall] if (fall := self._fall) and 2 * abs(fall.step + step) <= -fall.step else []
        excess, since = 0, self._read_at
        if step < 0 and self._floor is not None and _is_near_or_above(new, self._floor):
            excess = -step
        for anchor in (*self._recent, *undone):
            surplus = self._counted + least - anchor.counted - max(new - anchor.value, 0)
            if surplus > excess and _is_near_or_above(new, anchor.value):
                excess, since = surplus, anchor.time
        self._counted += least - excess
        if not excess:
            return least, since
        self._recent = [self._lowered(anchor) for anchor in self._recent]
        self._fall = self._fall and self._lowered(self._fall)
        if excess < least and since >= self._recent[0].time:
            return least - excess, since
        excess -= least
        for place in reversed(range(len(self._rises))):
            if excess <= 0:
                break
            cut = min(excess, (rise := self._rises[place]).least)
            self._rises[place] = rise._replace(least=rise.least - cut)
            self._least, excess = self._least - cut, excess - cut
        return 0, self._read_at

    def _spread_over_glitch(self, fall: _Anchor, step: int) -> None:
        """The counter is back from a fall. If that was a glitch, its readings do not say when it rose."""
        if fall.time < self._recent[0].time and 2 * step < -fall.step:  # it has counted up from a reset
            return
        rises, inside = self._rises, []
        while rises and rises[-1].last > fall.time:
            inside.append(rises.pop())
        if inside:
            first = min(inside[-1].first, math.nextafter(fall.time, math.inf))
            least, most = sum(rise.least for rise in inside), sum(rise.most for rise in inside)
            rises.append(_Rise(first, inside[0].last, least, most))

    def _lowered(self, anchor: _Anchor) -> _Anchor:
        return anchor._replace(counted=min(anchor.counted, self._counted))

    def _record(self, rise: _Rise) -> None:
        if not rise.most:
            return
        rises = self._rises
        self._least += rise.least
        self._most += rise.most
        if (
            len(rises) >= EXACT_ENTRIES
            and rise.last - rises[-1].first <= self._window.seconds / EXACT_ENTRIES
        ):
            old = rises.pop()
            rise = _Rise(min(rise.first, old.first), rise.last, rise.least + old.least, rise.most + old.most)
        rises.append(rise)

    def _remember(self, anchor: _Anchor, made: float) -> None:
        """Keep the readings that the counter may come back to, and notice if it keeps falling."""
        old, new, descent = anchor.value, anchor.value + anchor.step, self._descent
        if self._floor is None and old > GLITCH_CHANGES * abs(self._recent[-1].step if self._recent else 0):
            self._floor = old
        self._recent = [*self._recent, anchor][-GLITCH_CHANGES:]
        if new > old:
            self._unit = min(self._unit or anchor.step, anchor.step)
            if descent is not None:
                has_ended = new >= descent.peak or descent.rises + 1 >= GLITCH_CHANGES
                self._descent = None if has_ended else descent._replace(rises=descent.rises + 1)
            return
        if self._floor is not None and not _is_near_or_above(new, self._floor):
            self._floor = None
        if not _is_near_or_above(new, old):
            self._fall = anchor
        if not 0 <= 2 * new < old:  # that is a reset or a wrap
            peak, lowest, lows, _ = descent or (old, old, 0, 0)
            self._descent = _Descent(peak, min(lowest, new), lows + (new < lowest), rises=0)
            if new < lowest and lows >= MAX_LOWS:
                self._falling_until = made

    def _forget(self, start: float) -> None:
        while self._rises and self._rises[0].last <= start:
            rise = self._rises.popleft()
            self._least -= rise.least
            self._most -= rise.most
            self._blind_until = max(self._blind_until, rise.last)  # in case the start moves back


def _is_near_or_above(new: int, old: int) -> bool:
    """A fall of up to a tenth is jitter."""
    return 10 * (old - new) <= abs(old)
