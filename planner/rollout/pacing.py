"""Pacing for a rollout: a broker drops messages, silently, when a client's queue is full."""

from collections.abc import Iterable
from itertools import islice

WINDOW = 400  # with their answers, that is under Mosquitto's default queue of 1,000
RESEND_SECONDS = 2.0  # a round trip on a slow link, and a write to a node's flash


class SendWindow:
    """Sites that are yet to answer. At most `size` are in flight, and a silent one goes back in the queue."""

    def __init__(self, sites: Iterable[str] = (), size: int = WINDOW) -> None:
        self._size = size
        self._queued = dict.fromkeys(sites)
        self._in_flight: dict[str, float] = {}
        self.unsent = set(self._queued)

    def add(self, site: str) -> None:
        """Queue a site, unless it is in flight."""
        if site not in self._in_flight:
            self._queued[site] = None

    def answered(self, site: str) -> None:
        """Free a site's place. One that was never sent to still will be."""
        self._in_flight.pop(site, None)
        if site not in self.unsent:
            self._queued.pop(site, None)

    def was_sent(self, site: str) -> bool:
        """Whether a site has been sent to, and is yet to answer."""
        return site in self._in_flight or (site in self._queued and site not in self.unsent)

    def due(self, now: float) -> list[str]:
        """The sites to send to now."""
        for site in [site for site, resend_at in self._in_flight.items() if now >= resend_at]:
            del self._in_flight[site]
            self._queued[site] = None
        room = self._size - len(self._in_flight)
        sites = list(islice(self._queued, room))
        for site in sites:
            del self._queued[site]
            self._in_flight[site] = now + RESEND_SECONDS
        self.unsent.difference_update(sites)
        return sites
