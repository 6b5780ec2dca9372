"""Holds a site's messages to little more than streaming its readings would cost.

Each reading earns credit, and each report or ask spends it. A site that is in debt changes tack (see `tracker`):
it reports exact values, or a sliding mean's course, which leave the monitor nothing to ask. One that is overdrawn
also widens the band around a window that slides between readings.
"""

import math

CREDIT = 1.08  # messages for each reading. With a burst and a debt, a hundred readings then cost 1.2 each
BURST = 8.0  # the most credit that can be saved up
SOLVENT = 3.0  # the credit that ends a debt: enough for an ask, its answer and one more report
OVERDRAFT = 16.0  # with BURST, enough for a mean to slide once through all of its bands before they widen
MAX_DEBT = 24.0  # or a sensor that flaps for a day would keep its site streaming for a week
FAST_SECONDS = 4.0  # readings that come faster than this outrun a round of asks on a slow link
INTERVAL_WEIGHT = 0.1  # of the newest gap. Sensors that are read in a bunch then hardly move the average


class Budget:
    """One site's credit. `reading` is true while the checker is taking readings, and not only letting time pass."""

    def __init__(self) -> None:
        self.in_debt = self.overdrawn = self.reading = self.fast = False
        self.readings = 0
        self.interval = 0.0  # the usual seconds between readings
        self._credit, self._read_at = BURST, -math.inf

    @property
    def can_narrow(self) -> bool:
        """Whether it has repaid enough to try a narrower band, which may bring asks and more reports."""
        return self._credit >= -OVERDRAFT

    def earn(self, now: float) -> bool:
        """Count readings that were made together. Returns whether that has ended a debt."""
        gap, self._read_at = now - self._read_at, now
        self.reading, self.fast = True, gap < FAST_SECONDS
        if gap < math.inf:
            self.interval += INTERVAL_WEIGHT * (gap - self.interval) if self.interval else gap
        self.readings += 1
        self._credit = min(self._credit + CREDIT, BURST)
        repaid = self.in_debt and self._credit >= SOLVENT
        if repaid:
            self.in_debt = self.overdrawn = False
        return repaid

    def spend(self) -> None:
        """Count a message."""
        self._credit = max(self._credit - 1, -MAX_DEBT)
        self.in_debt |= self._credit < 0
        self.overdrawn |= self._credit < -OVERDRAFT
