"""The outbox: violations whose reports may never have reached the broker.

Invariants:
1. An episode is kept unless the broker confirmed the report that began it.
2. Episodes stay in the order in which they began. Past the bounds on number and size the oldest go, and are counted.
3. `changed` is set only by violations and their delivery, so a quiet node has nothing to store.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from sitecheck.core.documents import dump, expect, field, number
from sitecheck.protocol.messages import count, names, token

MAX_EPISODES = 256  # about as many as fit in MAX_BYTES, with a few names each
MAX_BYTES = 120_000  # some brokers hang up on a message of over 128 KB
_EPISODE_BYTES = 150  # the most that an episode takes, apart from its boot and its rules' names
CONFIRM_SECONDS = 2.0  # how long a report may go unconfirmed before its episode goes to the disk
KEEP_SECONDS = 3600.0  # how long delivered episodes stay on the broker, for a monitor that is late


class Episode(NamedTuple):
    """One stretch of violation. Times are the site's wall clock; `ended` is None if its end was not seen."""

    boot: str
    number: int
    began: float
    ended: float | None
    broken: tuple[str, ...]

    @classmethod
    def read(cls, value: object) -> "Episode":
        """Read an episode, or raise ShapeError."""
        document = expect(value, dict, "an episode")
        return cls(
            token(document.get("boot"), "boot"),
            count(document, "number"),
            number(document.get("began"), "began"),
            None if document.get("ended") is None else number(document["ended"], "ended"),
            names(document, "broken"),
        )


class Backlog(NamedTuple):
    """An outbox's content, on the wire and on the disk."""

    episodes: tuple[Episode, ...] = ()
    dropped: int = 0
    delivered: int = 0  # how many of the first episodes the broker has confirmed

    def to_json(self) -> dict[str, Any]:
        """The backlog as JSON."""
        return self._asdict() | {"episodes": [episode._asdict() for episode in self.episodes]}

    @classmethod
    def read(cls, document: dict[str, Any]) -> "Backlog":
        """Read a backlog, or raise ShapeError."""
        episodes = tuple(map(Episode.read, field(document, "episodes", list)[-MAX_EPISODES:]))
        return cls(episodes, count(document, "dropped"), count(document, "delivered"))


@lru_cache(maxsize=MAX_EPISODES)
def _encoded_size(broken: tuple[str, ...]) -> int:
    return len(dump(list(broken)))


class Outbox:
    """Follows a site's episodes from their first report until the broker has them."""

    def __init__(self, stored: Backlog) -> None:
        self._kept = list(stored.episodes)
        self._dropped = stored.dropped
        self._delivered = stored.delivered
        self._in_flight: dict[int, tuple[Episode, float]] = {}
        self._forget_at = math.inf
        self.changed = False  # the owner stores the backlog, then resets this
        self.unsent = bool(self._kept)  # the owner publishes the backlog, then resets this
        self._drop_oldest()

    @property
    def backlog(self) -> Backlog:
        """What to store and to publish."""
        return Backlog(tuple(self._kept), self._dropped, self._delivered)

    @property
    def deadline(self) -> float:
        """When `tick` next has work."""
        return min(self._forget_at, next((due for _, due in self._in_flight.values()), math.inf))

    def begin(self, episode: Episode, online: bool, now: float) -> None:
        """Note a new violation."""
        self._in_flight[episode.number] = episode, now + CONFIRM_SECONDS
        if not online or len(self._in_flight) > MAX_EPISODES:
            self._keep_in_flight()

    def end(self, boot: str, episode_number: int, wall: float) -> None:
        """Note that the latest violation is over."""
        if episode_number in self._in_flight:
            episode, due = self._in_flight[episode_number]
            self._in_flight[episode_number] = episode._replace(ended=wall), due
        elif self._kept and self._kept[-1][:2] == (boot, episode_number):
            self._kept[-1] = self._kept[-1]._replace(ended=wall)
            self._delivered = min(self._delivered, len(self._kept) - 1)
            self._touch()

    def confirm_report(self, episode_number: int) -> None:
        """The broker has the report that began an episode."""
        self._in_flight.pop(episode_number, None)

    def confirm_backlog(self, sent: Backlog, now: float) -> None:
        """The broker has a backlog."""
        if self._kept and sent.episodes == tuple(self._kept):
            self.changed |= self._delivered != len(self._kept)
            self._delivered = len(self._kept)
            self._forget_at = now + KEEP_SECONDS

    def disconnected(self) -> None:
        """Keep what was in flight, and send everything again: the broker may have lost it."""
        self._keep_in_flight()
        self._forget_at = math.inf
        self.unsent |= bool(self._kept)

    def tick(self, now: float) -> None:
        """Keep episodes whose confirmation is overdue, and forget those delivered long ago."""
        if now >= self._forget_at:
            self._kept, self._dropped, self._delivered = [], 0, 0
            self._touch()
        if now >= self.deadline:
            self._keep_in_flight()

    def _keep_in_flight(self) -> None:
        if not self._in_flight:
            return
        self._kept += [episode for episode, _ in self._in_flight.values()]
        self._in_flight.clear()
        self._drop_oldest()
        self._touch()

    def _drop_oldest(self) -> None:
        excess = max(0, len(self._kept) - MAX_EPISODES)
        sizes = [_EPISODE_BYTES + len(episode.boot) + _encoded_size(episode.broken) for episode in self._kept]
        size = sum(sizes[excess:])
        while size > MAX_BYTES:
            size -= sizes[excess]
            excess += 1
        del self._kept[:excess]
        self._dropped += max(0, excess - self._delivered)
        self._delivered = max(0, self._delivered - excess)

    def _touch(self) -> None:
        self.changed = self.unsent = True
        self._forget_at = math.inf
