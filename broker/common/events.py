"""What a connection and a state machine say to each other. Nothing here does I/O."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Publish:
    """A message to send. If it has a `receipt`, that comes back in a Delivered.

    If the broker rejects a message that is `expendable`, the session goes on without it.
    """

    topic: str
    payload: bytes
    retain: bool = False
    receipt: object = None
    expendable: bool = False


@dataclass(frozen=True, slots=True)
class Connected:
    """A new session has begun, and the broker has granted its subscriptions."""


@dataclass(frozen=True, slots=True)
class Disconnected:
    """The session is over. Whatever was not Delivered may be lost.

    `planned` means that we left on purpose, with no will, and reconnect at once with new settings.
    """

    planned: bool = False


@dataclass(frozen=True, slots=True)
class Received:
    """A message. `retained` means that the broker had stored it before we subscribed."""

    topic: str
    payload: bytes
    retained: bool = False


@dataclass(frozen=True, slots=True)
class Delivered:
    """The broker confirmed a Publish."""

    receipt: object


Event = Connected | Disconnected | Received | Delivered
