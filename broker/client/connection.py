"""An MQTT connection that recovers by itself: it fails over, backs off with jitter, and subscribes again.

One thread calls `poll` and `send`; any thread may call `wake`. No caller's code runs in a paho callback.
"""

import logging
import math
import os
import random
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Self

from broker.client.access import Access, Address, with_flags
from broker.client.backoff import backoff
from broker.client.diagnosis import LOST, NO_ANSWER, STALLED, Fault
from broker.client.negotiation import MAX_KEEPALIVE, Negotiator, Offer
from broker.client.session import CONNECT_SECONDS, Session, SessionSettings, wait
from broker.common.clock import monotonic
from broker.common.errors import InputError
from broker.common.events import Disconnected, Event, Publish

STEADY_SECONDS = 10.0  # a shorter session counts as a failure, so duplicate nodes evict each other slowly
# The first is several round trips of a satellite link, and it doubles up to the second on a slower one.
ACK_SECONDS, MAX_ACK_SECONDS = 5.0, 80.0
_DRAIN_SECONDS = 2.0  # how long a planned reconnect waits for a busy link to fall quiet
_MAX_WAIT = 0.5  # so that paho's pings, and our time-outs, are never later than this
_MAX_UNHEARD = 3  # one or two could have been lost by chance
_FLAPPING = Fault(
    "it keeps dropping us. Does another program log in as this user, or is a message over the broker's size limit?"
)

log = logging.getLogger(__name__)


class Connection:
    """A link to whichever of the brokers answers. Each fault is logged once, however often it recurs.

    Args:
        access: The brokers, and the credentials.
        topics: The subscriptions. The connection counts as online only once they are granted.
        will: Gives the will for each attempt to connect.
        keepalive: Seconds of silence after which we ping, unless `access` sets its own.
        max_unconfirmed: We reconnect when more messages than this are waiting to be acknowledged.
        identity: 12 hex digits for the client id. The broker closes an older connection that has the same
            ones, and sends its will. By default they are random.
    """

    def __init__(
        self,
        access: Access,
        topics: Iterable[str],
        *,
        will: Callable[[], Publish] | None = None,
        keepalive: int = 5,
        max_unconfirmed: int = 50_000,
        identity: str = "",
    ) -> None:
        self._access, self._will = access, will
        self._keepalive = access.keepalive or keepalive
        self._aliased: tuple[str, ...] = ()
        self._aliases_can_wait = False
        self._negotiator = Negotiator()
        self._ack_timeout = ACK_SECONDS
        self._leave_by = math.inf
        self._max_unconfirmed = max_unconfirmed
        self._needed = list(topics)
        self._topics = set(self._needed)
        self._subscribed: set[str] = set()
        self._denied: set[str] = set()
        self._client_id = f"sitebounds{identity or os.urandom(6).hex()}"
        self._session: Session | None = None
        self._failures = self._attempts = self._short_sessions = 0
        self._since = self._polled_at = self._retry_at = monotonic()
        self._faults: dict[Address, Fault] = {}
        self._told: set[tuple[Address, Fault]] = set()
        self._owner_checks = False
        self._granted = 0  # the keepalive of the last session
        self._sleeper, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self.online = self.ever_online = False
        self.quiet = False  # log no fault until we have been online: the owner reports `fault` itself

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def fault(self) -> str:
        """Why each broker last failed, for an error that ends a command. What the log has is not repeated."""
        faults = [
            f"{address}: {'gave up (see the warning)' if (address, fault) in self._told else fault.why}"
            for address, fault in self._faults.items()
        ]
        return with_flags("; ".join(faults), self._access.flags) or f"{self._access.addresses[0]}: no answer"

    @property
    def backlog(self) -> int:
        """How many messages are waiting for the rate limit, or for the broker to take more."""
        return 0 if self._session is None else len(self._session.outgoing.queued)

    def check_accepted(self) -> None:
        """Raise InputError if every broker has refused our settings from the start, or an ACL drops what we send."""
        self._owner_checks = True
        if self._only_refused and len(self._faults) == len(set(self._access.addresses)):
            raise InputError(f"{self.fault}.")
        if (session := self._session) is not None:
            for topic, count in session.unheard.items():
                if count >= _MAX_UNHEARD:  # a denied publish is acknowledged like any other
                    raise InputError(
                        f"{session.address}: its ACL does not let this user read and write {topic}. "
                        "Check --username, and that the ACL was made for this fleet."
                    )

    def listen_to(self, topics: Iterable[str]) -> None:
        """Replace the subscriptions, now and in later sessions. A new topic that is refused is only logged."""
        self._topics = set(topics)

    def set_keepalive(self, seconds: int) -> None:
        """Change the keepalive. MQTT fixes it on connecting, so a change makes a planned reconnect."""
        self._keepalive = self._access.keepalive or min(max(seconds, 1), MAX_KEEPALIVE)

    def set_aliases(self, topics: Iterable[str], *, can_wait: bool = False) -> None:
        """Publish on these topics under MQTT 5 topic aliases, if the broker has them. With none, use MQTT 3.1.1.

        A change makes a planned reconnect, unless it `can_wait` for the next session.
        """
        if (wanted := tuple(topics)) != self._aliased:
            self._aliased, self._aliases_can_wait = wanted, can_wait

    def slow_down(self) -> None:
        """Keep to a rate that managed brokers allow for the rest of this session, unless `access` sets one."""
        if self._session is not None:
            self._session.outgoing.slow_until = math.inf

    def send(self, message: Publish) -> None:
        """Publish, or do nothing while offline: state is sent afresh on every connect."""
        if self.online and (session := self._session) is not None and session.fault is None:
            session.send(message)
            if len(session.outgoing) > self._max_unconfirmed:
                session.fail(Fault("it has fallen too far behind in acknowledging our messages"))

    def wake(self) -> None:
        """Make `poll` return."""
        with suppress(OSError):
            self._waker.send(b".")

    def poll(self, timeout: float) -> list[Event]:
        """Wait up to `timeout` seconds for something to happen."""
        self._log_faults()
        now = monotonic()
        if self._session is None and now >= self._retry_at:
            self._open(now)
        session = self._session
        if session is None:
            self._wait(None, min(timeout, self._retry_at - now))
            return []
        if self.online and session.fault is None and self._ready_to_reconnect(session, now):
            session.close(politely=True)
            self._session, self.online, self._retry_at = None, False, now
            self._attempts -= 1  # the same broker again
            return [Disconnected(planned=True)]
        if self.online and (self._subscribed != self._topics or session.denied):
            self._resubscribe(session)
        readable = session.fault is None and self._wait(
            session, min(timeout, session.outgoing.next_send_at - now)
        )
        now, polled_at = monotonic(), self._polled_at
        self._polled_at = now
        if self.online and now - polled_at > 2 * session.settings.ping_interval:
            session.fail(Fault("this program was paused, so the messages in its socket are too old to trust"))
        if not session.online and now - self._since > 2 * CONNECT_SECONDS:
            session.fail(NO_ANSWER)
        if session.dialled and session.fault is None:
            session.turn(readable, now)
        events: list[Event] = []
        if session.online:
            events, session.events = session.events, []
            self._note_online(session, now)
        return events if session.fault is None else events + self._drop(session, session.fault, now)

    def flush(self) -> list[Event]:
        """Wait up to a second for what was sent to be acknowledged."""
        events, deadline = [], monotonic() + 1
        while self.online and self._session is not None and self._session.outgoing and monotonic() < deadline:
            events += self.poll(0.05)
        return events

    def close(self) -> None:
        """Disconnect. The broker sends the will only if some of our messages have not reached it."""
        self.flush()
        if self._session is not None:
            self._session.close(politely=not self._session.outgoing)
        self._session, self.online = None, False
        self._sleeper.close()
        self._waker.close()

    @property
    def _only_refused(self) -> bool:
        return not self.ever_online and all(fault.refused for fault in self._faults.values())

    def _log_faults(self) -> None:
        """Log new faults. This waits for the next `poll`, so that `check_accepted` can raise one instead."""
        if (self._owner_checks and self._only_refused) or (self.quiet and not self.ever_online):
            return
        for address, fault in self._faults.items():
            if (address, fault) not in self._told:
                self._told.add((address, fault))
                log.warning("%s: %s", address, with_flags(fault.why, self._access.flags))

    def _open(self, now: float) -> None:
        address = self._access.addresses[self._attempts % len(self._access.addresses)]
        will = None if self._will is None else self._will()
        needed = [topic for topic in self._needed if topic in self._topics]
        self._subscribed = set(needed)
        settings = SessionSettings(
            client_id=self._client_id,
            offer=self._negotiator.offer(
                address, Offer(mqtt5=bool(self._aliased), keepalive=self._keepalive)
            ),
            ping_interval=self._keepalive,
            ack_timeout=self._ack_timeout,
            topics=needed,
            aliased=self._aliased,
            will=will,
        )
        self._session = Session(self._access, address, settings, self.wake)
        self._attempts += 1
        self._since, self._leave_by = now, math.inf

    def _ready_to_reconnect(self, session: Session, now: float) -> bool:
        """Whether the session's settings are outdated, and its messages have had time to arrive."""
        aliases_will_do = self._aliases_can_wait or session.settings.aliased == self._aliased
        if aliases_will_do and session.settings.ping_interval == self._keepalive:
            self._leave_by = math.inf
            return False
        self._leave_by = min(self._leave_by, now + _DRAIN_SECONDS)
        return not session.outgoing or now >= self._leave_by

    def _resubscribe(self, session: Session) -> None:
        if unwanted := self._subscribed - self._topics - self._denied:
            session.unsubscribe(unwanted)  # first, as a broker may limit the number of subscriptions
        session.subscribe(self._topics - self._subscribed)
        self._subscribed = self._topics
        for topic in set(session.denied) - self._denied:
            log.warning(
                "%s: it refused a subscription to %r. Check the topic and the ACL", session.address, topic
            )
        self._denied.update(session.denied)
        session.denied.clear()

    def _wait(self, session: Session | None, timeout: float) -> bool:
        """Sleep until there is work. Returns whether the session has bytes to read."""
        link = None if session is None else session.socket
        reading, writing = [self._sleeper], []
        if session is not None and link is not None:
            reading.append(link)
            writing = [link] if session.wants_write else []
            timeout = 0 if session.buffered else timeout
        ready = wait(reading, writing, max(min(timeout, _MAX_WAIT), 0))
        if self._sleeper.fileno() in ready:
            self._sleeper.recv(4096)
        return link is not None and link.fileno() in ready

    def _note_online(self, session: Session, now: float) -> None:
        if not self.online:
            self.online = self.ever_online = True
            self._since = now
            self._log_faults()
            self._faults.clear()
            self._negotiator.accepted()
            self._log_keepalive(session)
            if self._short_sessions <= 2:
                self._log_recovery(session)
        elif self._short_sessions and now - self._since > STEADY_SECONDS:
            self._short_sessions = 0
            if self._told:
                self._log_recovery(session)

    def _log_keepalive(self, session: Session) -> None:
        """Another keepalive changes how soon the will is sent, or what a quiet link costs."""
        before, self._granted = self._granted, session.keepalive
        if self._will is not None and session.keepalive not in (before, session.settings.ping_interval):
            log.warning(
                "%s: it allows a keepalive of %d s, and not %d s",
                session.address,
                session.keepalive,
                session.settings.ping_interval,
            )

    def _log_recovery(self, session: Session) -> None:
        log.log(logging.INFO if self._told else logging.DEBUG, "connected to %s", session.address)
        self._told.clear()

    def _drop(self, session: Session, fault: Fault, now: float) -> list[Event]:
        session.close(politely=False)
        was_online, self.online, self._session = self.online, False, None
        if not was_online and self._negotiator.failed(fault.negotiable, session.refused_by_connack):
            self._attempts -= 1  # the same broker again, at once
            return []
        if fault == STALLED and not session.outgoing.ever_acknowledged:  # the link may just be very slow
            self._ack_timeout = min(2 * self._ack_timeout, MAX_ACK_SECONDS)
        elif session.outgoing.ever_acknowledged:
            self._ack_timeout = max(self._ack_timeout / 2, ACK_SECONDS)
        steady = was_online and now - self._since > STEADY_SECONDS
        if was_online and not steady and fault == LOST:
            self._short_sessions += 1
            fault = _FLAPPING if self._short_sessions > 2 else fault
        self._faults[session.address] = fault
        self._failures = 0 if steady else self._failures + 1
        self._retry_at = now + backoff(self._failures, len(self._access.addresses), random.random())
        return [Disconnected()] if was_online else []
