"""The messages that one session has yet to send, or to have acknowledged. No I/O or clock."""

import math
from collections import OrderedDict, deque

from broker.common.events import Publish

MIN_BYTES_PER_SECOND = 1000  # a message gets this long to cross the link, on top of the time-out
SAFE_RATE = 40  # messages a second. AWS IoT Core allows 100 on a connection, and counts the answers too
SLOW_SECONDS = 60.0  # how long we keep to it after a broker has discarded a burst
_CATCH_UP_SECONDS = 0.05  # one turn of a caller's loop
_REORDER_SECONDS = 0.5  # an acknowledgement that is overtaken by more than this will not come
_MIN_BURST = 10  # fewer discarded messages than this do not show a rate limit


class Outgoing:
    """Releases messages within the broker's limits, and says when an acknowledgement is overdue.

    `max_rate` is in messages a second. With None there is no limit, until the broker discards a burst.
    `ack_timeout` is in seconds.
    """

    def __init__(self, max_rate: float | None, ack_timeout: float) -> None:
        self.queued: deque[Publish] = deque()
        self.in_flight: dict[int, Publish] = {}  # by packet id, oldest first
        self.max_in_flight = 60_000  # packet ids have 16 bits; an MQTT 5 broker may allow fewer
        self.ever_acknowledged = False
        self.slow_until = -math.inf  # with no `max_rate`, we keep to SAFE_RATE until then
        self._max_rate = max_rate
        self._sent_at: OrderedDict[int, float] = OrderedDict()  # of those in flight and not yet overtaken
        self._ack_timeout = ack_timeout
        self._next_send_at = self._progress_at = -math.inf

    def __len__(self) -> int:
        return len(self.queued) + len(self.in_flight)

    @property
    def next_send_at(self) -> float:
        """When `take` will next return a message, unless it must wait for an acknowledgement."""
        if self.queued and len(self.in_flight) < self.max_in_flight:
            return self._next_send_at
        return math.inf

    def take(self, now: float) -> Publish | None:
        """The next message, if it may be sent now. The caller then calls `sent`."""
        if now < self.next_send_at:
            return None
        # A caller that comes late may catch up a little, or a slow loop would lower the rate.
        rate = self._max_rate or (SAFE_RATE if now < self.slow_until else math.inf)
        self._next_send_at = max(self._next_send_at, now - _CATCH_UP_SECONDS) + 1 / rate
        return self.queued.popleft()

    def sent(self, packet_id: int, message: Publish, now: float) -> None:
        """Start waiting for a message's acknowledgement."""
        if not self.in_flight:
            self._progress_at = now
        self.in_flight[packet_id] = message
        self._sent_at[packet_id] = now

    def acknowledged(self, packet_id: int) -> Publish | None:
        """The message that a PUBACK is for."""
        self.ever_acknowledged = True
        if (sent_at := self._sent_at.pop(packet_id, None)) is not None:
            self._note_discarded(before=sent_at - _REORDER_SECONDS, now=sent_at)
        return self.in_flight.pop(packet_id, None)

    def _note_discarded(self, before: float, now: float) -> None:
        """Acknowledgements come nearly in order, so it has discarded what is still in flight from `before`."""
        count = 0
        while self._sent_at and next(iter(self._sent_at.values())) < before:
            packet_id, _ = self._sent_at.popitem(last=False)
            count += 1
            # A retained one stays overdue, and a new session resends it.
            if not self.in_flight[packet_id].retain:
                del self.in_flight[packet_id]
        if count >= _MIN_BURST:
            self.slow_until = max(self.slow_until, now + SLOW_SECONDS)

    def link_moved(self, now: float) -> None:
        """Bytes have arrived, so the link is alive. An acknowledgement may be queued behind them."""
        self._progress_at = now

    def overdue(self, now: float) -> bool:
        """Whether the link has been silent for too long since a message was sent."""
        silence = now - self._progress_at
        if not self.in_flight or silence <= self._ack_timeout:
            return False
        oldest = next(iter(self.in_flight.values()))
        return silence > self._ack_timeout + len(oldest.payload) / MIN_BYTES_PER_SECOND
