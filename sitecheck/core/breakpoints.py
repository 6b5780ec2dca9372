"""The times between recorded readings at which `check` and `replay` must judge the rules too.

A live node judges its rules as time passes. A recording has only its rows, so a peak between two rows would
be missed. Between rows each window is constant or linear and each limit is constant, apart from these
breakpoints: a reading leaves a trailing window or goes stale, a block ends, or a schedule switches. Judging
those finds every peak.
"""

import heapq
import math
from collections.abc import Collection, Iterable

from sitecheck.core.rules import SitePlan
from sitecheck.core.windows import EXACT_ENTRIES


class Breakpoints:
    """Follows the rows of one recording of some sites, in bounded memory."""

    def __init__(self, sites: Collection[SitePlan]) -> None:
        windows = [window for site in sites for window in site.windows.values()]
        self._blocks = {window.blocks for window in windows if window.is_block}
        # For each length of trailing window, the last row whose leaving is in `_leaving`
        self._noted = {window.seconds: -math.inf for window in windows if not window.is_block}
        self._leaving: list[float] = []
        self._stale_after = {
            sensor: site.sensors[sensor].stale_after
            for site in sites
            for sensor in site.sources(window.sensor for window in site.windows.values())
        }
        self._expiries: dict[str, float] = {}
        self._switches = {schedule: -math.inf for site in sites for schedule in site.schedules.values()}
        self._last = math.inf

    def __bool__(self) -> bool:
        """Whether there can be any."""
        return bool(self._stale_after or self._switches)

    def before(self, now: float, read: Iterable[str]) -> list[float]:
        """Note a row at `now` that has the sensors `read`. Return the breakpoints since the last row, in order."""
        last, self._last = self._last, now
        times = set()
        while self._leaving and self._leaving[0] <= now:
            times.add(heapq.heappop(self._leaving))
        if last < now:
            times.update(self._expiries.values())
            for blocks in self._blocks:
                end = blocks.at(last)[1]
                times |= {end, blocks.at(end)[1]}  # later blocks only repeat the second
            for schedule, switch in self._switches.items():
                while switch < now:
                    times.add(switch)
                    switch = self._switches[schedule] = schedule.next_switch(max(switch, last))
        for length, noted in self._noted.items():
            if now - noted >= length / EXACT_ENTRIES:  # the window itself merges closer readings
                self._noted[length] = now
                heapq.heappush(self._leaving, now + length)
        for sensor in read:
            if sensor in self._stale_after:
                self._expiries[sensor] = now + self._stale_after[sensor]
        return sorted(time for time in times if last < time < now)
