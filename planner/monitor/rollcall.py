"""The roll call: which sites to ask for a report, and when. No I/O or clock.

A site is called while the monitor lacks a current report from it: after the monitor connects, after it misses
an update, and after a heartbeat is overdue. Calls go to one site each, so the monitor sets the pace. A broker
drops messages when a client's queue is full, so only WINDOW calls are in flight at a time.
"""

import heapq
from collections import OrderedDict

FIRST_CALL_SECONDS = 0.3  # retained reports arrive by then, and so does the second report of a new node
ANSWER_SECONDS = 1.0  # a round trip on a cellular link
MAX_RETRY_SECONDS = 120.0  # a site that returns reports by itself, so these calls only mend a lost report
WINDOW = 400  # with two answers each, that is under Mosquitto's default queue of 1,000


class RollCaller:
    """Repeats each call at doubling intervals, until the site is no longer wanted."""

    def __init__(self) -> None:
        self._wanted: dict[str, tuple[float, int]] = {}  # the next call's time, and the calls so far
        self._queue: list[tuple[float, str]] = []
        self._in_flight: OrderedDict[str, float] = OrderedDict()  # when each call times out

    def want(self, site: str, now: float, *, alive: bool) -> None:
        """Call a site. One that has just shown itself `alive` is called soon, however often it was before."""
        if site not in self._wanted or (alive and self._wanted[site][1]):
            self._in_flight.pop(site, None)
            self._schedule(site, now + FIRST_CALL_SECONDS, calls=0)

    def drop(self, site: str) -> None:
        """Stop calling a site."""
        if self._wanted.pop(site, None) is not None:
            self._in_flight.pop(site, None)

    def calls_to(self, site: str) -> int:
        """How often a site has been called in vain, counting a call in flight."""
        return self._wanted[site][1] if site in self._wanted else 0

    def due(self, now: float) -> list[str]:
        """The sites to call now."""
        while self._in_flight and now >= next(iter(self._in_flight.values())):
            self._in_flight.popitem(last=False)
        sites = []
        while self._queue and now >= self._queue[0][0] and len(self._in_flight) < WINDOW:
            time, site = heapq.heappop(self._queue)
            if site in self._wanted and self._wanted[site][0] == time:
                calls = self._wanted[site][1]
                self._schedule(
                    site, now + min(ANSWER_SECONDS * 2 ** min(calls, 16), MAX_RETRY_SECONDS), calls + 1
                )
                self._in_flight[site] = now + ANSWER_SECONDS
                sites.append(site)
        return sites

    def _schedule(self, site: str, time: float, calls: int) -> None:
        self._wanted[site] = time, calls
        heapq.heappush(self._queue, (time, site))
