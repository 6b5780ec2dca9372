"""Mutes: their message, and the set of them that one watch knows. No I/O or clock.

Each target (the fleet, a constraint or a site) has one retained message, which a later one replaces.

Invariants:
1. Of two messages for a target, the higher `serial` wins. Under one serial, a mute can only go from running to
   ended. So every watch comes to the same mutes, in whatever order it hears them.
2. An ended mute stays on the broker, so that a watch that was away does not bring the old one back.
3. A mute is timed by the monotonic clock, and never for longer than the `left` in its message. The first watch
   to see it run out marks it as ended on the broker, so a wrong clock cannot make it start again.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, cast, get_args

from broker.common.errors import MessageError
from broker.common.events import Connected, Disconnected, Event, Publish, Received
from broker.common.text import escape_control
from broker.common.topics import Topics
from planner.monitor.events import Note, format_sites, format_time, stamp
from sitecheck.core.documents import ShapeError, field, number, quote
from sitecheck.protocol.messages import count, decode, encode

MAX_SECONDS = 30 * 86400.0  # what needs longer should leave the plan
MAX_TEXT = 500  # characters in a reason or a name
MAX_MUTES = 10_000  # that one watch keeps, which bounds what a peer can make it store
# After this long on a new connection, the flood of retained reports is over. A broker may have dropped the
# mutes that were queued behind it, so we subscribe again. What has not come after as long again is missing.
_RETAINED_SECONDS = 1.0

Scope = Literal["all", "constraint", "site"]


class Target(NamedTuple):
    """What is muted."""

    scope: Scope
    name: str = ""

    def __str__(self) -> str:
        if self.scope == "all":
            return "the whole fleet"
        return format_sites([self.name]) if self.scope == "site" else escape_control(self.name)

    def topic(self, topics: Topics) -> str:
        """A constraint's name may hold anything, so the topic has a hash of it."""
        digest = hashlib.sha256(self.name.encode(errors="replace")).hexdigest()[:20]
        return topics.mutes + ("all" if self.scope == "all" else f"{self.scope}-{digest}")

    def to_json(self) -> dict[str, Any]:
        """`{"all": true}`, `{"constraint": NAME}` or `{"site": NAME}`."""
        return {self.scope: self.name or True}


WHOLE_FLEET = Target("all")


@dataclass(frozen=True, slots=True)
class Mute:
    """It ends at the Unix time `until`. That was `left` seconds away when it was written, and 0 means ended."""

    target: Target
    reason: str
    serial: int
    until: float
    left: float

    def __str__(self) -> str:
        return f"{self.target} is muted until {format_time(self.until)}: {escape_control(self.reason)}"

    def to_json(self) -> dict[str, Any]:
        """As `watch --json` and `status --json` show it."""
        return self.target.to_json() | {"until": stamp(self.until), "reason": self.reason}

    def encode(self) -> bytes:
        """The message."""
        times = {"serial": self.serial, "until": self.until, "left": self.left}
        return encode(self.target._asdict() | {"reason": self.reason} | times)

    @classmethod
    def decode(cls, payload: bytes) -> "Mute":
        """Raises MessageError."""
        return decode(payload, cls._read)

    @classmethod
    def _read(cls, document: dict[str, Any]) -> "Mute":
        scope, name, reason = (field(document, key, str) for key in ("scope", "name", "reason"))
        until, left = (number(document.get(key), key) for key in ("until", "left"))
        if scope not in get_args(Scope) or (scope == "all") == bool(name):
            raise ShapeError(f"a mute cannot have the scope {quote(scope)} and the name {quote(name)}")
        if max(len(name), len(reason)) > MAX_TEXT or not 0 <= left <= MAX_SECONDS:
            raise ShapeError("a mute's name, reason or length is over its limit")
        return cls(Target(cast(Scope, scope), name), reason, count(document, "serial"), until, left)


class Mutes:
    """The mutes of one fleet. `running` holds those in force, with `until` by this machine's clock."""

    def __init__(self, fleet: str) -> None:
        self.running: dict[Target, Mute] = {}
        self.version = 0  # rises with each change
        self._topics = Topics(fleet)
        self._known: dict[str, Mute] = {}  # by topic, ended ones too
        self._deadlines: dict[str, float] = {}
        self._soonest = math.inf
        self._notes: list[Note] = []
        self._owed: set[str] = set()  # topics on which the broker may lack what we know
        self._unechoed: set[str] = set()
        self._resubscribe_at = self._restore_at = math.inf
        self._resubscribing = False

    @property
    def subscriptions(self) -> list[str]:
        """The topics to listen to now."""
        return [] if self._resubscribing else [self._topics.mutes + "+"]

    def of(self, scope: Scope, name: str) -> Mute | None:
        """The longest mute in force that names this constraint or site, or the whole fleet."""
        if not self.running:
            return None
        found = filter(None, map(self.running.get, (WHOLE_FLEET, Target(scope, name))))
        return max(found, key=lambda mute: mute.until, default=None)

    def saved(self, now: float, wall: float) -> list[bytes]:
        """What a later watch should `restore`."""
        mutes = (self._as_of(t, now, wall) if t in self._deadlines else m for t, m in self._known.items())
        return [mute.encode() for mute in mutes]

    def restore(self, saved: Iterable[bytes], now: float, wall: float) -> None:
        """Take what an earlier watch saved. Raises MessageError."""
        for mute in map(Mute.decode, saved):
            self._learn(mute, min(mute.left, mute.until - wall), now, wall)

    def handle(self, event: Event, now: float, wall: float) -> None:
        """Take any event from the connection. Raises MessageError for a malformed mute."""
        if isinstance(event, Connected):
            self._owed.update(self._deadlines)
            self._resubscribe_at, self._restore_at = now + _RETAINED_SECONDS, now + 2 * _RETAINED_SECONDS
        elif isinstance(event, Disconnected):
            self._resubscribe_at = self._restore_at = math.inf
        elif isinstance(event, Received) and event.topic.startswith(self._topics.mutes):
            self._on_message(event, now, wall)

    def tick(self, now: float, wall: float) -> list[Note]:
        """Let time pass. Returns a note of each mute that has begun or ended since the last call."""
        self._resubscribing = now >= self._resubscribe_at
        if self._resubscribing:
            self._resubscribe_at = math.inf
        if now >= self._soonest:
            for topic in [topic for topic, deadline in self._deadlines.items() if now >= deadline]:
                self._learn(self._known[topic], 0, now, wall)
                self._owed.add(topic)
            self._soonest = min(self._deadlines.values(), default=math.inf)
        notes, self._notes = self._notes, []
        return notes

    def repairs(self, now: float, wall: float) -> list[Publish]:
        """What to publish, so that the broker holds what we know.

        Nothing is sent twice without an echo: some brokers drop a client that writes where it may not.
        """
        if now < self._restore_at or not self._owed:
            return []
        topics, self._owed = sorted(self._owed - self._unechoed), set()
        self._unechoed.update(topics)
        return [Publish(topic, self._as_of(topic, now, wall).encode(), retain=True) for topic in topics]

    def _on_message(self, message: Received, now: float, wall: float) -> None:
        topic, known = message.topic, self._known.get(message.topic)
        if not message.payload:  # cleared by hand
            if known is not None:
                self._learn(known, 0, now, wall)
            return
        mute = Mute.decode(message.payload)
        if mute.target.topic(self._topics) != topic:
            raise MessageError("it is the mute of something else")
        self._unechoed.discard(topic)
        if known is not None and _order(mute) < _order(known):
            self._owed.add(topic)
            return
        self._owed.discard(topic)
        if known is None or _order(mute) > _order(known):
            # A live message was written just now, so only a retained one needs the clocks to agree.
            self._learn(mute, min(mute.left, mute.until - wall) if message.retained else mute.left, now, wall)

    def _learn(self, mute: Mute, left: float, now: float, wall: float) -> None:
        topic, target = mute.target.topic(self._topics), mute.target
        if topic not in self._known and len(self._known) >= MAX_MUTES:
            if (ended := next((t for t in self._known if t not in self._deadlines), None)) is None:
                raise MessageError(f"there are already {MAX_MUTES:,} mutes")
            del self._known[ended]
            self._owed.discard(ended)
        self.version += 1
        if left > 0:
            mute = self._known[topic] = self.running[target] = replace(mute, until=wall + left, left=left)
            self._deadlines[topic] = now + left
            self._soonest = min(self._soonest, now + left)
            self._notes.append(Note("mute", str(mute), mute.to_json()))
            return
        # One that is over only by our clock counts as still running, so that we do not end it for others.
        self._known[topic] = mute if left < 0 else replace(mute, left=0)
        self._deadlines.pop(topic, None)
        if self.running.pop(target, None) is not None:
            self._notes.append(Note("unmute", f"{target} is no longer muted", target.to_json()))

    def _as_of(self, topic: str, now: float, wall: float) -> Mute:
        if topic not in self._deadlines:
            return replace(self._known[topic], left=0)
        left = min(max(self._deadlines[topic] - now, 0), MAX_SECONDS)
        return replace(self._known[topic], until=wall + left, left=left)


def _order(mute: Mute) -> tuple[int, bool]:
    return mute.serial, mute.left == 0
