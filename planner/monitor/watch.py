"""`sitebounds watch`: drives a Monitor over a connection, and hands its events to sinks."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import MessageError
from broker.common.events import Connected, Event, Publish, Received
from broker.common.text import join_truncated
from broker.common.topics import check_name
from planner.monitor.events import MonitorEvent, WatchEvent
from planner.monitor.feed import FleetFeed
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from sitecheck.protocol.messages import HEARTBEAT

TICK_SECONDS = 0.1  # too short for a person to notice, and long enough to cost nothing when idle
_NO_PLAN_SECONDS = 3.0  # a retained roster comes within one round trip, even on a slow link
# Fetching a large fleet's reports takes minutes, and verdicts should not wait for it.
_MAX_LOADING_SECONDS = 15.0

log = logging.getLogger(__name__)


class Sink(Protocol):
    """Takes the watch's events. Both calls run on the monitor's thread, so neither may block."""

    def emit(self, event: WatchEvent, now: float) -> None:
        """Take one event."""

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Look at the fleet, about ten times a second. Returns anything to publish."""


class Publisher(Sink, Protocol):
    """A sink with topics of its own. Its `will` is sent however the watch ends."""

    subscriptions: list[str]
    will: Publish

    def on_event(self, event: Event, now: float) -> None:
        """Take each event from the connection."""


class Watch:
    """A monitor and its connection. Use it as a context manager, and call `turn` in a loop.

    Args:
        fleet: The fleet's name.
        access: The broker.
        sinks: Each is given every event of the monitor's.
        publisher: One more sink, which also has topics and a will on this connection.
        memory: The onsets and mutes, for sinks that share them. Only a watch that is given one writes mutes.
    """

    def __init__(
        self,
        fleet: str,
        access: Access,
        sinks: Sequence[Sink] = (),
        publisher: Publisher | None = None,
        memory: WatchMemory | None = None,
    ) -> None:
        secured = any(address.username or access.username or access.tls for address in access.addresses)
        self.monitor = Monitor(check_name("fleet", fleet), secured)
        self.memory, self._repairs_mutes = memory or WatchMemory(fleet), memory is not None
        self.feed = FleetFeed(self.monitor.topics, fetched=["report"], later=["outbox"])
        self.connection = Connection(
            access, self.monitor.subscriptions, will=None if publisher is None else lambda: publisher.will
        )
        self._publisher = publisher
        self._sinks = list(sinks) if publisher is None else [publisher, *sinks]
        self._subscriptions = list(self.monitor.subscriptions)
        if publisher is not None:
            self._subscriptions += publisher.subscriptions
        # The publisher's topics and the mutes are not needed to go online: a refusal of them must not stop us.
        self.connection.listen_to([*self._subscriptions, *self.memory.mutes.subscriptions])
        self._refused = ErrorCounter("refused messages")
        self._polled_at = self._tick_at = self._connected_at = monotonic()
        self._no_plan_at: float | None = self._polled_at + _NO_PLAN_SECONDS
        self._pages_were_missing = False
        self._must_check_roll_call = secured

    def __enter__(self) -> "Watch":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._publisher is not None:
            self.connection.send(self._publisher.will)
        self.connection.close()

    def turn(self) -> None:
        """Wait for a message or the next tick, and deal with it. Raises InputError if the broker refuses us."""
        monitor, connection, mutes = self.monitor, self.connection, self.memory.mutes
        # Messages date from our last poll. If we were paused since, an old `ok` is not made fresh.
        since = self._polled_at
        received = connection.poll(max(self._tick_at - monotonic(), 0))
        now = self._polled_at = monotonic()
        wall = time.time()
        monitor.clock_offset = wall - now
        events = [event for arrival in received for event in self._handle(arrival, since)]
        for placeholder in self.feed.tick(now):
            events += monitor.handle(placeholder, now)
        events += monitor.set_loading(self.feed.loading, now)
        events += monitor.tick(now)
        if self.feed.fetched_any and not self.feed.wildcards_work:  # a managed broker, which limits rates too
            connection.slow_down()
        if self._may_ask(now):
            for ask in monitor.asks(now):
                connection.send(ask)
        for event in self.memory.follow(monitor, events, now, wall):
            for sink in self._sinks:
                sink.emit(event, now)
        for repair in mutes.repairs(now, wall) if self._repairs_mutes else ():
            connection.send(repair)
        connection.listen_to([*self._subscriptions, *mutes.subscriptions, *self.feed.subscriptions])
        if now >= self._tick_at:
            self._tick_at = now + TICK_SECONDS
            connection.check_accepted()
            for sink in self._sinks:
                for message in sink.tick(monitor, now):
                    connection.send(message)
            self._warn_of_missing_roster(now)
            if self._must_check_roll_call and monitor.online and monitor.settled:
                self.check_roll_call(now)

    def check_roll_call(self, now: float) -> None:
        """Warn, once, if the broker's ACL seems to drop the roll call. MQTT 3.1.1 does not tell us so."""
        monitor, roster = self.monitor, self.monitor.ledger.roster
        must_check, self._must_check_roll_call = self._must_check_roll_call, False
        if not (must_check and (roster.compact or roster.heartbeat > HEARTBEAT)):
            return
        silent = [site for site in roster.sites if monitor.presences[site].needs_call(now)]
        if 2 * len(silent) > roster.size or any(monitor.presences[site].is_behind(now) for site in silent):
            log.warning(
                "%s did not answer the roll call. If the nodes are running, this user may not write %s. "
                "A Mosquitto set-up from an earlier release may not let `status` do that: "
                "run `sitebounds mosquitto PLAN -o DIR` again, and reload Mosquitto",
                join_truncated(silent),
                monitor.topics.site("+", "ask"),
            )

    def _may_ask(self, now: float) -> bool:
        if self.connection.backlog:  # a queued ask would be outdated before it left
            return False
        # Fetching uses up the broker's rate limit, and a site that we have a report of needs a shorter answer.
        return not self.feed.loading or now > self._connected_at + _MAX_LOADING_SECONDS

    def _handle(self, event: Event, now: float) -> list[MonitorEvent]:
        if isinstance(event, Connected):
            self._connected_at = now
        if self._publisher is not None:
            self._publisher.on_event(event, now)
        try:
            self.memory.mutes.handle(event, now, now + self.monitor.clock_offset)
            return [
                result
                for passed in self.feed.handle(event, now)
                for result in self.monitor.handle(passed, now)
            ]
        except MessageError as error:
            self._refused.add(event.topic if isinstance(event, Received) else "", f"refused: {error}")
            return []

    def _warn_of_missing_roster(self, now: float) -> None:
        if self.feed.missing_pages and not self._pages_were_missing:
            self._no_plan_at = None
            log.warning(
                "some pages of the roster have not arrived, so every verdict is unknown until they do. "
                "If this lasts, check that this user may read %s, and publish the plan again",
                self.monitor.topics.page("+"),
            )
        self._pages_were_missing = self.feed.missing_pages
        if self.feed.loading or not self.monitor.online:
            return
        if self._no_plan_at is not None and now >= self._no_plan_at:
            self._no_plan_at = None
            if not self.monitor.verdicts:
                log.warning(
                    "no plan for %r on this broker yet. Check the name and this user's ACL, or publish one",
                    self.monitor.fleet,
                )


def watch(
    fleet: str,
    access: Access,
    sinks: Sequence[Sink],
    until: Callable[[Monitor, Connection], bool] = lambda monitor, connection: False,
    publisher: Publisher | None = None,
    memory: WatchMemory | None = None,
) -> Monitor:
    """Run a Watch, which describes the other arguments, until `until` returns true."""
    with Watch(fleet, access, sinks, publisher, memory) as running:
        while not until(running.monitor, running.connection):
            running.turn()
    return running.monitor
