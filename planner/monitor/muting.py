"""`sitebounds mute`: checks the name against the plan, publishes the mute, and waits until it comes back."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.errors import InputError, MessageError, NoAnswerError
from broker.common.events import Publish, Received
from broker.common.text import suggest
from broker.common.topics import Topics
from planner.monitor.feed import FleetFeed
from planner.monitor.mutes import Mute, Target
from planner.monitor.roster import Roster
from planner.monitor.status import RETAINED_SECONDS, connect
from planner.monitor.watch import TICK_SECONDS
from sitecheck.core.documents import quote
from sitecheck.protocol.messages import MAX_COUNT

_WAIT_SECONDS = 30.0  # for the brokers, and for the pages of a large roster
_ECHO_SECONDS = 5.0  # as long as a connection waits for an acknowledgement

log = logging.getLogger(__name__)


def set_mute(fleet: str, access: Access, target: Target, seconds: float, reason: str) -> str:
    """Mute the target for some seconds, or with 0 end its mute. Returns what to tell the user."""
    topics = Topics(fleet)
    topic = target.topic(topics)
    # The mute's topic is first, so its retained message has come by the time that the roster has.
    with Connection(access, [topic, topics.roster]) as connection:
        heard = _Listener(connection, topics, topic)
        connect(connection, access, _WAIT_SECONDS, heard.turn)
        heard.wait(RETAINED_SECONDS, lambda: heard.roster is not None)
        heard.wait(_WAIT_SECONDS, lambda: not heard.feed.loading)
        if seconds:
            _check_name(fleet, heard.roster, target)
        before, wall = heard.mute, time.time()
        # By the clock, so that it also beats a mute that the broker has lost and a watch still has.
        serial = max(int(wall * 1e6), 0 if before is None else before.serial + 1) % MAX_COUNT
        mute = Mute(target, reason, serial, wall + seconds, seconds)
        connection.send(Publish(topic, mute.encode(), retain=True))
        if not heard.wait(_ECHO_SECONDS, lambda: heard.mute == mute):
            if not connection.online:
                raise NoAnswerError(f"the broker did not confirm the mute. {connection.fault}. Try again.")
            raise InputError(
                f"the broker dropped the mute, so nothing has changed. This user must be allowed to read and write "
                f"{topics.mutes}+. Log in as operator.mute. If there is no such user, run "
                "`sitebounds mosquitto PLAN -o DIR` again, and reload Mosquitto."
            )
    if seconds:
        return f"{fleet}: {mute}"
    if before is None or not before.left:
        return f"{fleet}: {target} had no mute of its own on this broker"
    return f"{fleet}: {target} is no longer muted"


class _Listener:
    """Keeps the latest roster and mute."""

    def __init__(self, connection: Connection, topics: Topics, topic: str) -> None:
        self.feed = FleetFeed(topics, fetched=())
        self.roster: Roster | None = None
        self.mute: Mute | None = None
        self._connection, self._topics, self._topic = connection, topics, topic

    def wait(self, seconds: float, done: Callable[[], bool]) -> bool:
        deadline = monotonic() + seconds
        while not done() and monotonic() < deadline:
            self.turn()
        return done()

    def turn(self) -> None:
        self._connection.check_accepted()
        for event in self._connection.poll(TICK_SECONDS):
            with suppress(MessageError):  # a malformed mute is replaced, and a malformed roster is as none
                for message in self.feed.handle(event, monotonic()):
                    if isinstance(message, Received) and message.topic == self._topic:
                        self.mute = Mute.decode(message.payload)
                    elif isinstance(message, Received) and message.topic == self._topics.roster:
                        self.roster = Roster.decode(message.payload)
        self.feed.tick(monotonic())
        self._connection.listen_to([self._topic, self._topics.roster, *self.feed.subscriptions])


def _check_name(fleet: str, roster: Roster | None, target: Target) -> None:
    """A mute of a misspelt name would hold back nothing."""
    if roster is None or not roster.complete:
        log.warning("the broker has no plan for %r, so the names are not checked", fleet)
    elif target.scope != "all":
        names = roster.sites if target.scope == "site" else list(roster.constraints)
        if target.name not in names:
            raise InputError(
                f"--{target.scope} {quote(target.name)}: the plan of {fleet} has no such {target.scope}."
                f"{suggest(target.name, names) or ' `sitebounds status` lists them.'}"
            )
