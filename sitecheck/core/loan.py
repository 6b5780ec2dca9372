"""Under `--confirm`: how a part that the monitor has asked for chooses its later promises.

The answer to an ask is the part's exact value, and that lasts only until the next reading. What follows it
depends on whether the monitor needs it to last:

- Usually it does not. The plan's split is only a starting point, and each ask moves the part's working bound
  toward its value. So a part with slack gives room up, and one that is over its bound borrows some. Outside that
  bound the part promises a band, which starts narrow and widens each time that the part leaves it.
- It does if readings are fast or the monitor keeps asking. The part is then *contested*, and promises the
  range of its values since the ask. That soon covers the sensor's noise, and no more.

This decides traffic, never safety: every promise is reported before anyone relies on it. The constants were
chosen on the traces in docs/background/traffic.md.
"""

import math

from sitecheck.core.budget import Budget
from sitecheck.core.parts import Interval

KEPT_SLACK = 0.05  # of the slack that an ask takes away; it is the first headroom after the ask
GROWTH = 4 / 3  # of the headroom, each time that the part leaves its promise
MIN_HEADROOM, MAX_HEADROOM = 0.01, 8.0  # in steps
BEHIND = 12.0  # a band's reach toward the working bound, in headrooms
STEP_WEIGHT = 0.1  # of the newest change, in the moving average of the step
RECOVERY = 0.02  # of the room given up, taken back each time that the part needs it
REPEATS = 2  # asks that each follow the last within a reading. Two grants have then failed to make room
NOISE = 6.0  # steps: white noise stays within this, so a wider range is a trend


class Loan:
    """One part's working bounds. `step` is how far the part usually moves between readings."""

    def __init__(self, planned: Interval, value: float, budget: Budget) -> None:
        self.low, self.high = self._planned = planned
        self.step = self._headroom = 0.0
        self._value, self._budget = value, budget
        self._contested = False
        self._asked_after = -math.inf  # the count of readings at the last ask
        self._repeats = 0
        self._trend = 0  # how often in a row it has left its range upward, or if negative, downward

    def observe(self, value: float) -> None:
        """Follow the part's value."""
        change, self._value = abs(value - self._value), value
        if 0 < change < math.inf:
            self.step += STEP_WEIGHT * (change - self.step) if self.step else change

    def lend(self, share: float, promise: Interval) -> None:
        """Move the upper bound by `share` of the way to the value, or the lower bound if `share` is negative."""
        value, budget = self._value, self._budget
        is_noise = self._contested and promise[1] - promise[0] <= NOISE * self.step
        self._repeats = self._repeats + 1 if budget.readings <= self._asked_after + 1 else 0
        self._contested = budget.fast or is_noise or self._repeats >= REPEATS
        self._asked_after, self._trend = budget.readings, 0
        slack = value - promise[0] if share < 0 else promise[1] - value
        self._headroom = KEPT_SLACK * slack if math.isfinite(slack) else 0.0
        if share > 0 and math.isfinite(self.high - value):
            self.high += share * (value - self.high)
        elif share < 0 and math.isfinite(self.low - value):
            self.low -= share * (value - self.low)

    def next_promise(self, last: Interval) -> Interval:
        """The interval to promise, now that the part has left the `last` one."""
        value, (planned_low, planned_high) = self._value, self._planned
        if self._contested:
            return self._widened(*last)
        headroom = max(GROWTH * self._headroom, MIN_HEADROOM * self.step)
        self._headroom = headroom = min(headroom, MAX_HEADROOM * self.step)
        if value > self.high:
            self.high += RECOVERY * max(min(value, planned_high) - self.high, 0.0)
            return max(value - BEHIND * headroom, self.low), value + headroom
        if value < self.low:
            self.low -= RECOVERY * max(self.low - max(value, planned_low), 0.0)
            return value - headroom, min(value + BEHIND * headroom, self.high)
        return self.low, self.high

    def _widened(self, low: float, high: float) -> Interval:
        """Noise leaves its range ever more seldom. A trend does not, so its headroom doubles each time."""
        value, rising = self._value, self._value > high
        self._trend = max(self._trend, 0) + 1 if rising else min(self._trend, 0) - 1
        headroom = self.step * min(2.0 ** (min(abs(self._trend), 10) - 5), MAX_HEADROOM)
        return (low, value + headroom) if rising else (value - headroom, high)
