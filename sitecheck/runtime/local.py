"""The site's own broker: readings come from it, and what each sensor is allowed goes to it."""

import threading
from collections import deque
from collections.abc import Iterable

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.events import Publish
from sitecheck.sources.arrivals import Deliver


class LocalLink:
    """A connection on its own thread, so that the fleet's broker can never hold it up. Any thread may call it."""

    def __init__(self, access: Access, keepalive: int, deliver: Deliver, will: Publish | None = None) -> None:
        self._connection = Connection(access, [], will=(lambda: will) if will else None, keepalive=keepalive)
        self._deliver = deliver
        self._topics: tuple[str, ...] = ()
        self._unsent: deque[Publish] = deque(maxlen=1)
        threading.Thread(target=self._serve, daemon=True).start()

    def listen_to(self, topics: Iterable[str]) -> None:
        """Replace the subscriptions."""
        self._topics = tuple(topics)
        self._connection.wake()

    def send(self, message: Publish) -> None:
        """Publish once connected, unless a later message has come by then."""
        self._unsent.append(message)
        self._connection.wake()

    def _serve(self) -> None:
        followed: tuple[str, ...] = ()
        while True:
            if followed is not self._topics:
                self._connection.listen_to(followed := self._topics)
            if self._unsent and self._connection.online:
                self._connection.send(self._unsent.pop())
            for event in self._connection.poll(60):
                self._deliver(event)
