"""Accumulators: the value of one window over one sensor, in bounded memory. `means` and `counter` have the kinds.

A window's value is an interval. Time that no good reading covers is a *gap*. If the spec bounds what can happen
in a gap, with `when_unknown = "range"` or `max_hourly_rise`, the gap only widens the interval. If not, the
window has no value while the gap is in it.

Sums are exact integers (see `exact`), so nothing drifts, and the only rounding is the last step, which goes outward.

Only `add` and `hold` record readings. `bounds` extends the latest one to `now` without storing that, so a
reading that arrives late, with an earlier time, still counts from when it was made.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import Any, ClassVar

from sitecheck.core.parts import ANYTHING, Interval
from sitecheck.core.rules import Window
from sitecheck.core.settings import SensorSettings

# Past this many entries, those within 1/400 of the window are merged. That costs 0.25% of precision, and
# holds a window to three times as many entries, or under a megabyte.
EXACT_ENTRIES = 400
MAX_TICK_SECONDS = 1.0  # a value that slides is judged again at least this often,
MIN_TICKS_PER_WINDOW = 100  # and before it has moved by over 1% of its range


class Accumulator(ABC):
    """One window over one sensor. Times are seconds on a monotonic clock.

    `clock_offset` is the wall time minus the monotonic time, and `span` is the sensor's declared range.
    Each call of `bounds` also sets:
    - `deadline`, the last time at which its result still stands if no reading comes
    - `start`, when the window began
    - `complete`, whether readings alone gave the result, with nothing assumed of a gap
    """

    STATE: ClassVar[tuple[str, ...]] = ("_expiry", "_block_start", "_block_end", "_block_offset")  # is stored

    def __init__(self, window: Window, settings: SensorSettings, span: Interval) -> None:
        self.deadline, self.start, self.complete = math.inf, -math.inf, False
        self.moving = window.is_counter  # it may change between readings, other than at a block's end
        self.fault = ""  # why the sensor cannot have this window, if it cannot
        self._window, self._settings, self._span = window, settings, span
        self._expiry = -math.inf  # the latest reading holds through this time
        self._block_start = self._block_end = math.nan  # the block in progress, in Unix time
        self._block_offset = math.nan  # the clock offset when it was opened

    def add(self, value: float, made: float, clock_offset: float) -> None:
        """Take a reading made at `made`, which never decreases. If it is not finite, the sensor is unknown."""
        self.hold((value, value), made, made + self._settings.stale_after, clock_offset)

    @abstractmethod
    def hold(self, values: Interval, made: float, expiry: float, clock_offset: float) -> None:
        """Like `add`, for a reading that is somewhere in an interval, and goes stale after `expiry`."""

    @abstractmethod
    def bounds(self, now: float, clock_offset: float) -> Interval | None:
        """Floats that enclose the exact value at `now`, or None if it has a gap that nothing bounds."""

    def drift(self, seconds: float) -> Interval:
        """About how far a sliding mean will fall and rise after the last `bounds`, if its reading holds."""
        return 0.0, 0.0

    def save(self) -> dict[str, Any]:
        """All that it holds, as JSON."""
        return {name[1:]: _written(getattr(self, name)) for name in self.STATE}

    def restore(self, saved: dict[str, Any]) -> None:
        """The reverse of `save`. Raises KeyError or ValueError."""
        for name, value in [(name, _read(saved[name[1:]])) for name in self.STATE]:
            setattr(self, name, deque(value) if isinstance(getattr(self, name), deque) else value)

    def _next_tick(self, now: float) -> float:
        tick = min(MAX_TICK_SECONDS, self._window.seconds / MIN_TICKS_PER_WINDOW)
        return max(now, just_before(now + tick))

    def _clock_has_stepped(self, clock_offset: float) -> bool:
        """Whether the wall clock has moved in this block by more than jitter, or than a crystal's 100 ppm."""
        seconds = self._window.seconds
        return not abs(clock_offset - self._block_offset) <= max(min(1.0, seconds / 20), seconds * 1e-4)

    def _open_block(self, time: float, clock_offset: float) -> bool:
        """Move on to the block that holds `time`, if that is due. Returns whether it was."""
        if not self._clock_has_stepped(clock_offset) and time + clock_offset < self._block_end:
            return False
        self._block_start, self._block_end = self._window.block(time + clock_offset)
        self._block_offset = clock_offset
        return True


def accumulator(window: Window, settings: SensorSettings, span: Interval = ANYTHING) -> Accumulator:
    """An empty accumulator for a window, given the settings and the range of its sensor."""
    from sitecheck.core.counter import Increase
    from sitecheck.core.means import BlockMean, MovingAverage

    kind = Increase if window.is_counter else BlockMean if window.is_block else MovingAverage
    return kind(window, settings, span)


def just_before(time: float) -> float:
    """The deadline for something that changes at `time`."""
    return math.nextafter(time, -math.inf)


def _written(value: Any) -> Any:
    """JSON has no infinity, and a fixed-point integer has 600 digits, most of them trailing zero bits."""
    if isinstance(value, list | tuple | deque):
        return [_written(item) for item in value]
    if type(value) is int:
        zeros = max((value & -value).bit_length() - 1, 0)
        return f"{value >> zeros:x}<<{zeros}"
    return repr(value) if type(value) is float and not math.isfinite(value) else value


def _read(value: Any) -> Any:
    if isinstance(value, list):
        return [_read(item) for item in value]
    if not isinstance(value, str):
        return value
    digits, is_integer, zeros = value.partition("<<")
    return int(digits, 16) << int(zeros[:4]) if is_integer else float(value)
