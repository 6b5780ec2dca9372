"""Under `--confirm`: how a part that the monitor has asked for chooses its later promises.

This is `sitecheck.core.loan` in integers, and that explains the numbers. It decides traffic, never safety.
"""

from .exact import INF, Interval


class Loan:
    """One part's working bounds. `step` is how far the part usually moves between readings."""

    contested = False
    asked_after = -INF
    trend = repeats = 0

    def __init__(self, planned: Interval, value: int) -> None:
        self.low, self.high = self.planned = planned
        self.step = self.headroom = 0
        self.value = value

    def observe(self, value: int) -> None:
        """Follow the part's value."""
        change, self.value = abs(value - self.value), value
        if change:
            self.step += (change - self.step) // 10 if self.step else change

    def lend(self, percent: int, promise: Interval, readings: int, fast: bool) -> None:
        """Move the upper bound part of the way to the value, or the lower bound if `percent` is negative."""
        is_noise = self.contested and promise[1] - promise[0] <= 6 * self.step
        self.repeats = self.repeats + 1 if readings <= self.asked_after + 1 else 0
        self.contested = fast or is_noise or self.repeats >= 2
        self.asked_after, self.trend = readings, 0
        end = promise[0] if percent < 0 else promise[1]
        self.headroom = abs(end - self.value) // 20 if abs(end) < INF else 0
        if percent > 0 and self.high < INF:
            self.high += percent * (self.value - self.high) // 100
        elif percent < 0 and self.low > -INF:
            self.low -= percent * (self.value - self.low) // 100

    def next_promise(self, low: int, high: int) -> Interval:
        """The interval to promise, now that the part has left `low..high`."""
        value = self.value
        if self.contested:
            self.trend = max(self.trend, 0) + 1 if value > high else min(self.trend, 0) - 1
            room = self.step << min(abs(self.trend), 8) >> 5
            return (low, value + room) if value > high else (value - room, high)
        self.headroom = room = min(max(self.headroom * 4 // 3, self.step // 100), 8 * self.step)
        if value > self.high:
            self.high += max(min(value, self.planned[1]) - self.high, 0) // 50
            return max(value - 12 * room, self.low), value + room
        if value < self.low:
            self.low -= max(self.low - max(value, self.planned[0]), 0) // 50
            return value - room, min(value + 12 * room, self.high)
        return self.low, self.high
