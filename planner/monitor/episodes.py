"""Which of a site's violations the monitor has shown, so that each from its outbox is shown once."""

from typing import Any

from planner.monitor.events import MonitorEvent, Notice, PastViolation
from sitecheck.protocol.messages import Report, token
from sitecheck.protocol.outbox import MAX_EPISODES, Backlog

_REMEMBERED = 4 * MAX_EPISODES


def read_outbox(document: dict[str, Any]) -> tuple[str, Backlog]:
    """An outbox message: the boot that sent it, and its backlog."""
    return token(document.get("boot"), "boot"), Backlog.read(document)


class Episodes:
    """One site's record."""

    __slots__ = ("_accounted", "_dropped", "_shown", "_site")

    def __init__(self, site: str) -> None:
        self._site = site
        self._shown: dict[tuple[str, int], None] = {}
        self._accounted = "", 0  # a boot, and its count of episodes when it was last believed
        self._dropped = 0

    def on_report(self, report: Report, believed: bool) -> list[MonitorEvent]:
        """Note a violation seen as it happens, and count those that passed while we were not listening."""
        if report.state == "violation" and believed:
            self._show((report.boot, report.episodes))
        if not believed:
            return []
        boot, before = self._accounted
        if (boot, before) == (report.boot, report.episodes):
            return []
        self._accounted = report.boot, report.episodes
        if boot != report.boot or report.episodes - before <= (1 if report.state == "violation" else 0):
            return []
        missed = (
            report.episodes
            - before
            - sum(b == boot and before < n <= report.episodes for b, n in self._shown)
        )
        text = f"{missed:,} violations came and went without reaching this monitor"
        return [Notice("missed", self._site, text, missed)] if missed > 0 else []

    def on_outbox(self, sender: str, backlog: Backlog) -> list[MonitorEvent]:
        """The episodes that are over and not yet shown, in order, after any count of those dropped."""
        fresh = [
            episode
            for episode in backlog.episodes
            if (episode.ended is not None or episode.boot != sender) and self._show(episode[:2])
        ]
        events: list[MonitorEvent] = [PastViolation(self._site, episode) for episode in fresh]
        if fresh and backlog.dropped != self._dropped:
            dropped = backlog.dropped - (self._dropped if backlog.dropped > self._dropped else 0)
            text = f"its outbox overflowed, and dropped the oldest {dropped:,} violations"
            if dropped > 0:
                events.insert(0, Notice("overflow", self._site, text, dropped))
            self._dropped = backlog.dropped
            if self._accounted[0] == fresh[0].boot and dropped:  # told of once, not again as missed
                self._accounted = fresh[0].boot, max(self._accounted[1], fresh[0].number - 1)
        return events

    def _show(self, key: tuple[str, int]) -> bool:
        if key in self._shown:
            return False
        self._shown[key] = None
        if len(self._shown) > _REMEMBERED:
            del self._shown[next(iter(self._shown))]
        return True
