"""Fetching retained messages by their exact topics. No I/O or clock.

Some brokers, AWS IoT Core among them, send no retained messages to a wildcard subscription. They also limit
subscriptions and messages a second, so topics are subscribed to a batch at a time.
"""

import math
from collections.abc import Iterable
from itertools import islice

from broker.common.events import Connected, Event, Received

BATCH_SIZE = 30  # AWS IoT Core allows 50 subscriptions on a connection
MIN_BATCH_SECONDS = 0.6  # 50 topics a second, half of what AWS IoT Core allows
MAX_BATCH_SECONDS = 2.0  # MQTT has no way to say that a topic has no retained message


class RetainedFetcher:
    """Says which topics to subscribe to. Their messages reach the owner as ordinary events."""

    def __init__(self) -> None:
        self.subscriptions: list[str] = []
        self._queued: dict[str, None] = {}
        self._awaited: set[str] = set()
        self._requested: set[str] = set()  # in this session
        self._batch_began = -math.inf

    @property
    def done(self) -> bool:
        """Whether every requested topic has given a message, or has had its time."""
        return not (self._queued or self._awaited)

    def request(self, topics: Iterable[str]) -> None:
        """Queue topics. One that is being fetched is not queued again."""
        for topic in topics:
            self._requested.add(topic)
            if topic not in self._awaited:
                self._queued[topic] = None

    def requested(self, topic: str) -> bool:
        """Whether a topic has been requested in this session."""
        return topic in self._requested

    def handle(self, event: Event) -> None:
        """Take an event from the connection."""
        if isinstance(event, Connected):
            self.subscriptions = []
            self._queued, self._awaited, self._requested = {}, set(), set()
        elif isinstance(event, Received) and event.retained:
            self._queued.pop(event.topic, None)
            self._awaited.discard(event.topic)

    def tick(self, now: float) -> None:
        """Move `subscriptions` on to the next batch, when it is time."""
        if now < self._batch_began + (MAX_BATCH_SECONDS if self._awaited else MIN_BATCH_SECONDS):
            return
        # Only a new subscription brings the message, so a topic of the last batch sits this one out.
        fresh = (topic for topic in self._queued if topic not in self.subscriptions)
        self.subscriptions = list(islice(fresh, BATCH_SIZE))
        self._awaited = set(self.subscriptions)
        for topic in self.subscriptions:
            del self._queued[topic]
        if self.subscriptions:
            self._batch_began = now
