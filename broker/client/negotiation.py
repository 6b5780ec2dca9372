"""The protocol version and keepalive that a CONNECT asks for, and what to ask for if the broker refuses."""

from typing import NamedTuple

from broker.client.access import Address

MAX_KEEPALIVE = 65_535  # the field has 16 bits
PORTABLE_KEEPALIVES = 30, 1200  # the range of AWS IoT Core, the narrowest that we know of
# For a broker with a lower maximum, which MQTT 3.1.1 cannot state. They lie just under round limits, since
# Mosquitto 2.0.21 keeps dropping a client whose keepalive is exactly its maximum.
_SHORT_KEEPALIVES = 270, 55, 9

_Request = tuple[Address, str]  # a broker, and what an offer asks of it beyond the next offer


class Offer(NamedTuple):
    """What one CONNECT asks for. `keepalive` is in seconds."""

    mqtt5: bool
    keepalive: int


def offers(wanted: Offer) -> list[Offer]:
    """The offers to make in turn: what is wanted, then MQTT 3.1.1, then a keepalive that most brokers take."""
    shortest, longest = PORTABLE_KEEPALIVES
    portable = min(max(wanted.keepalive, shortest), longest)
    return list(dict.fromkeys([wanted, Offer(False, wanted.keepalive), Offer(False, portable)]))


class Negotiator:
    """Chooses the offer for each attempt to connect, and remembers what each broker has refused."""

    def __init__(self) -> None:
        self._refused: set[_Request] = set()
        self._failed: dict[_Request, bool] = {}  # in this round: whether a CONNACK refused it
        self._pending: _Request | None = None  # the offer being made, unless it is the last
        self._needs_connack = False  # only a refusal, and not a hang-up, leads on to the next offer

    def offer(self, address: Address, wanted: Offer) -> Offer:
        """The offer to make next. The last resort is never ruled out."""
        usual = offers(wanted)
        # Frequent pings are dear on a metered link, so a chance hang-up must not bring them about.
        shorter = [Offer(False, seconds) for seconds in _SHORT_KEEPALIVES if seconds < wanted.keepalive]
        *preferred, last = usual + shorter
        for place, offer in enumerate(preferred, 1):
            self._needs_connack = place >= len(usual)
            self._pending = address, "MQTT 5" if offer.mqtt5 else f"keepalive {offer.keepalive}"
            if self._pending not in self._refused and self._pending not in self._failed:
                return offer
        self._pending = None
        return last

    def failed(self, negotiable: bool, by_connack: bool) -> bool:
        """Note that the attempt failed. Returns whether to make the same broker another offer at once."""
        if negotiable and self._pending is not None and (by_connack or not self._needs_connack):
            self._failed[self._pending] = by_connack
            return True
        self._failed.clear()
        return False

    def accepted(self) -> None:
        """Note that the attempt succeeded. Silence or a hang-up may be chance, so only refusals are kept."""
        self._refused.update(key for key, by_connack in self._failed.items() if by_connack)
        self._failed.clear()
