"""`block_avg` and `increase` of one sensor, in bounded memory. Imported only for a plan that has one.

They mean what they do in `sitecheck.core.means` and `sitecheck.core.counter`, which explain the numbers here.
Times are milliseconds. On each update the checker calls `advance`, then `add` if there is a reading, then `bounds`.
That gives an interval, and sets `complete` to whether it assumes nothing of a gap.
"""

from typing import Any

from .exact import INF, Interval
from .part import Input

BUCKETS = 32  # rises that are within this fraction of the window are kept as one
# As in `sitecheck.core.counter`
_GLITCH_CHANGES = 4
_MAX_GLITCHES = _MAX_LOWS = 2


class BlockAverage:
    """The mean over the last complete block. A step of the wall clock discards it, and the current block."""

    trailing = falling = complete = False
    reserve = 0  # the bytes that it may grow by
    held: Interval | None = None
    offset: int | None = None  # the clock offset when the current block was opened
    block = time = expiry = 0

    def __init__(self, sensor: Input, length: int) -> None:
        self.sensor, self.length = sensor, length

    def advance(self, now: int, offset: int) -> None:
        """Hold the latest reading up to `now`. `offset` is Unix time minus `now`."""
        length = self.length
        block, into = divmod(now + offset, length)
        start = now - into
        stepped = self.offset is None or abs(offset - self.offset) > max(
            min(1000, length // 20), length // 10000
        )
        if stepped or block > self.block + 1:
            self.sums = [
                start - length,
                0,
                0,
                0,
            ]  # its start, its least and most integral, and the time covered
            self.time = max(self.time, start - length)
        if stepped or block > self.block:
            self._hold(start)
            start = start if stepped else self.time
            self.previous, self.sums, self.block, self.offset = self.sums, [start, 0, 0, 0], block, offset
        self._hold(now)

    def add(self, value: Interval | None, now: int) -> None:
        """Take a reading. None is one that is unreadable or out of range."""
        self.held, self.expiry = value, now + self.sensor.stale_after

    def bounds(self, now: int) -> Interval:
        """A gap counts as anywhere in the sensor's range."""
        self.start, least, most, covered = self.previous
        length, (low, high) = max(self.sums[0] - self.start, 1), self.sensor.span
        gap = length - covered
        self.complete = not gap
        if gap and INF in (-low, high):
            return low, high
        return (least + low * gap) // length, -(-(most + high * gap) // length)

    def _hold(self, until: int) -> None:
        span = min(until, self.expiry) - self.time
        if self.held and span > 0:
            self.sums[1] += self.held[0] * span
            self.sums[2] += self.held[1] * span
            self.sums[3] += span
        self.time = max(self.time, until)


class Increase:
    """The sum of a counter's rises, over a window that ends at its latest reading."""

    trailing = True
    reserve = 256 * (BUCKETS + _GLITCH_CHANGES)
    falling = complete = False
    start = INF  # no reading that was out of range is ever in it
    last: int | None = None
    expiry = falling_until = begins = -INF
    blind_until = INF  # the rise before this time is not known
    read_at = counted = glitches = 0
    read_before = floor = unit = 0
    fall: Any = None  # the anchor before the last fall
    descent: Any = None  # its peak, its lowest reading, its new lows, and rises since

    def __init__(self, sensor: Input, length: int, rollover: int, rate: int) -> None:
        self.sensor, self.length, self.rollover, self.rate = sensor, length, rollover, rate  # 0 is none
        self.buckets: list[list[int]] = []  # first and last time, least and most rise, and when it was opened
        self.recent: list[
            list[int]
        ] = []  # anchors: a reading, its time, the least rise until then, the next step

    def advance(self, now: int, offset: int) -> None:
        """Silence changes nothing."""

    def add(self, value: Interval | None, now: int) -> None:
        """Take a reading. None is one that is unreadable or out of range."""
        after_gap, self.expiry = now > self.expiry, -INF
        if not value or value[0] != value[1] or (self.rollover and not 0 <= value[0] <= self.rollover):
            return
        if self.last is None:
            self.blind_until = self.read_at = self.read_before = now
        elif value[0] == self.last:
            self.glitches = 0
        elif not self._step(self.last, value[0], now, after_gap):
            return
        # The start is a little late, so that a reading that comes a little early adds no step.
        self.begins = max(
            self.begins, now - self.length + min((now - self.read_at) // 20, self.length // 100)
        )
        self.read_before = self.read_at
        self.last, self.read_at, self.expiry = value[0], now, now + self.sensor.stale_after
        while self.buckets and self.buckets[0][1] <= self.begins:
            self.buckets.pop(0)

    def bounds(self, now: int) -> Interval:
        """Of a bucket that has partly left the window, nothing is certain."""
        was_falling = now > self.expiry and bool(self.descent) and self.descent[2] > _MAX_LOWS
        self.falling = was_falling or self.falling_until > self.begins
        self.complete = now <= self.expiry and self.blind_until <= self.begins and not self.falling
        if not self.complete:
            return 0, INF
        return sum(b[2] for b in self.buckets if b[0] > self.begins), sum(b[3] for b in self.buckets)

    def _is_too_fast(self, rise: int, time: int) -> bool:
        return bool(self.rate) and rise * 3600000 > self.rate * time

    def _step(self, old: int, new: int, now: int, after_gap: bool) -> bool:
        """Count one change. Returns False for a reading that is too fast to believe."""
        step, rollover, fall = new - old, self.rollover, self.fall
        least = most = max(step, 0)
        is_fall = -10 * step > abs(old)
        if is_fall:
            most = rollover + step if rollover else max(new, 0)
            least = most if rollover and 4 * old >= 3 * rollover and 4 * new <= rollover else 0
        if not self._is_too_fast(most - self.unit, now - self.read_before):
            self.glitches = 0
        elif fall and new >= fall[0] and not self._is_too_fast(new - fall[0], now - fall[1]):
            least, most, self.glitches = 0, new - fall[0], 0  # it is back from a glitch
        elif self.glitches < _MAX_GLITCHES:
            self.glitches += 1
            return False
        else:
            least = 0
        if after_gap and step < 0 and not rollover:  # it may have risen by anything before a reset
            self.blind_until = now
        anchor, buckets = [old, self.read_at, self.counted, step], self.buckets
        if not buckets or now - buckets[-1][4] > self.length // BUCKETS:
            buckets.append([now, now, 0, 0, now])
        bucket = buckets[-1]
        bucket[:4] = [
            min(bucket[0], self.read_at + 1 if after_gap else now),
            now,
            bucket[2] + least,
            bucket[3] + most,
        ]
        self.counted += least
        self._take_back(new, anchor)
        is_back = fall and 10 * (fall[0] - new) <= abs(fall[0]) < 10 * (fall[0] - old)
        if is_back and (fall[1] >= self.recent[0][1] or 2 * step >= -fall[3]):
            for bucket in buckets:  # the readings of a glitch do not say when it rose
                if bucket[1] > fall[1]:
                    bucket[0] = min(bucket[0], fall[1] + 1)
        self._remember(anchor, new, now)
        if is_fall:
            self.fall = anchor
        return True

    def _take_back(self, new: int, latest: list[int]) -> None:
        """Cut the least rise since each reading that the counter is back at, the newest first."""
        large = [self.fall] if self.fall else []
        excess = max(-latest[3], 0) if 0 < 9 * self.floor <= 10 * new else 0
        for value, time, counted, _ in self.recent + [
            a for a in large if 2 * abs(a[3] + latest[3]) <= abs(a[3])
        ]:
            surplus = self.counted - counted - max(new - value, 0)
            if 10 * (value - new) <= abs(value) and surplus > excess:
                excess = surplus
                self.buckets[-1][0] = min(self.buckets[-1][0], time + 1 if latest[3] > 0 else INF)
        self.counted -= excess
        for anchor in self.recent + large + [latest]:
            anchor[2] = min(anchor[2], self.counted)
        for bucket in reversed(self.buckets):
            cut = min(excess, bucket[2])
            bucket[2], excess = bucket[2] - cut, excess - cut

    def _remember(self, anchor: list[int], new: int, now: int) -> None:
        """Keep the readings that the counter may come back to, and notice if it keeps falling."""
        old, step, descent = anchor[0], anchor[3], self.descent
        if not self.floor and old > _GLITCH_CHANGES * abs(self.recent[-1][3] if self.recent else 0):
            self.floor = old
        self.recent = (self.recent + [anchor])[-_GLITCH_CHANGES:]
        if step > 0:
            self.unit = min(self.unit or step, step)
            if descent:
                descent[3] += 1
                if new >= descent[0] or descent[3] >= _GLITCH_CHANGES:
                    self.descent = None
            return
        if 10 * new < 9 * self.floor:
            self.floor = 0
        if not 0 <= 2 * new < old:  # that is a reset or a wrap
            peak, lowest, lows, _ = descent or (old, old, 0, 0)
            self.descent = [peak, min(lowest, new), lows + (new < lowest), 0]
            if new < lowest and lows >= _MAX_LOWS:
                self.falling_until = now
