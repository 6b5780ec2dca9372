"""One attempt to reach one broker, and the paho client that lives and dies with it.

A client is never reused: paho would send what it had queued after our fresh state, and overwrite it.
"""

import math
import select
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from broker.client import diagnosis
from broker.client.access import Access, Address
from broker.client.diagnosis import Fault
from broker.client.negotiation import Offer
from broker.client.outgoing import Outgoing
from broker.client.paho_client import PahoClient
from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.events import Connected, Delivered, Event, Publish, Received

CONNECT_SECONDS = 5.0  # paho's own default, for each of TCP and TLS
MQTT5_SECONDS = 1.0  # amqtt misreads an MQTT 5 CONNECT, and waits for ever for the rest of it
_MAX_READS = 500  # in one turn, so that a flood cannot starve the timers
_MAX_FILTERS = 8  # in one SUBSCRIBE or UNSUBSCRIBE, which is AWS IoT Core's limit
_PUBLISH_OVERHEAD = 13  # the most that a PUBLISH adds to its topic and payload
_TLS_ALERT = b"\x15"
_NEEDED_FEATURES = {
    "RetainAvailable": "retained messages",
    "WildcardSubscriptionAvailable": "wildcard subscriptions",
    "MaximumQoS": "QoS 1",
}


def wait(reading: Iterable[Any], writing: Iterable[Any] = (), timeout: float = 0) -> set[int]:
    """The descriptors that can be read. `select` would fail in a program with over 1,024 open files."""
    poller = select.poll()
    for link in reading:
        poller.register(link, select.POLLIN | (select.POLLOUT if link in writing else 0))
    return {number for number, events in poller.poll(1000 * timeout) if events != select.POLLOUT}


class SessionSettings(NamedTuple):
    """What a session connects with."""

    client_id: str
    offer: Offer
    ping_interval: int  # seconds, at most
    ack_timeout: float
    topics: list[str]  # the session is online once these subscriptions are granted
    aliased: tuple[str, ...]  # topics to send under an alias, as far as the broker allows
    will: Publish | None


class Session:
    """Connects on a thread, since DNS and TLS block, then calls `wake`. After that only `turn` drives it."""

    def __init__(
        self, access: Access, address: Address, settings: SessionSettings, wake: Callable[[], None]
    ) -> None:
        self.address, self.settings = address, settings
        self.events: list[Event] = []
        self.outgoing = Outgoing(access.max_rate, settings.ack_timeout)
        self.denied: list[str] = []  # later subscriptions that were refused
        self.unheard: Counter[str] = Counter()  # our messages that were acknowledged, and never came back
        self.dialled = self.online = False
        self.keepalive = 0  # what the broker has agreed to
        self.fault: Fault | None = None
        self._access, self._wake = access, wake
        self._awaited = set(settings.topics)
        self._echoing: dict[int, str] = {}
        self._first_subscribes: set[int | None] = set()
        self._subscribing: dict[int, str] = {}
        self._aliases: dict[str, Properties] = {}
        self._aliases_sent: set[str] = set()
        self._max_packet_bytes = self._connack_due = math.inf
        self._dropped = ErrorCounter("rejected messages")
        self._answered = False
        self._closing = threading.Lock()
        self._closed = False
        self._client = self._make_client()
        threading.Thread(target=self._dial, daemon=True).start()

    @property
    def socket(self) -> Any:
        """The socket to wait on, if there is one."""
        return self._client.socket() if self.dialled else None

    @property
    def wants_write(self) -> bool:
        """Whether bytes are waiting for room in the socket."""
        return self._client.want_write()

    @property
    def buffered(self) -> bool:
        """Whether TLS holds bytes that `wait` cannot see."""
        return self.address.secure and (link := self.socket) is not None and link.pending() > 0

    @property
    def refused_by_connack(self) -> bool:
        """Whether the broker answered our CONNECT with a refusal."""
        return self._client.refusal is not None

    def turn(self, readable: bool, now: float) -> None:
        """Read and write what can be, and keep the link alive."""
        if readable and not self._answered and self.address.scheme == "mqtt":
            self._check_greeting()
        if readable or self.buffered:
            self.outgoing.link_moved(now)
        try:
            self._exchange(readable, now)
        except Exception as error:  # paho raises whatever a garbled packet trips over
            self.fail(Fault(f"it does not speak MQTT as expected ({type(error).__name__})"))
        if self._client.refusal is not None:
            self.fail(diagnosis.explain_connack(self._client.refusal, self._access, self.address))
        elif self.socket is None and self._answered:
            self.fail(diagnosis.explain_loss(self.outgoing.in_flight.values()))
        elif self.socket is None and self.fault is None:
            self.dialled = False
            threading.Thread(target=self._explain_hang_up, daemon=True).start()
        elif not self._answered and now > self._connack_due:
            self.fail(diagnosis.NO_MQTT5_ANSWER)
        elif self.outgoing.overdue(now):
            self.fail(diagnosis.STALLED)
        elif not self.outgoing.in_flight and self._client.ping_wait > self.settings.ack_timeout:
            self.fail(diagnosis.STALLED)  # paho would wait another keepalive, and by then the will has gone

    def send(self, message: Publish) -> None:
        """Publish with QoS 1, as soon as the broker's limits allow."""
        if len(message.topic.encode()) + len(message.payload) + _PUBLISH_OVERHEAD > self._max_packet_bytes:
            why = f"its limit of {self._max_packet_bytes:,} bytes rules out"
            self._rejected(message, diagnosis.too_large(message, why))
            return
        self.outgoing.queued.append(message)
        self._send_queued(monotonic())

    def subscribe(self, topics: Iterable[str]) -> None:
        """Listen to more topics. One that is refused goes in `denied`, and the session goes on."""
        for topic in topics:
            try:
                if (mid := self._client.subscribe(topic, 0)[1]) is not None:
                    self._subscribing[mid] = topic
            except ValueError:
                self.denied.append(topic)

    def unsubscribe(self, topics: Iterable[str]) -> None:
        """Stop listening to some topics."""
        for batch in _batches(list(topics)):
            self._client.unsubscribe(batch)

    def fail(self, fault: Fault) -> None:
        """End the session. Only the first reason is kept."""
        self.fault = self.fault or fault

    def close(self, politely: bool) -> None:
        """Drop the socket. Only a polite end, with a DISCONNECT, keeps the broker from sending the will."""
        if politely and self.online:
            self._client.disconnect()
        with self._closing:
            self._closed = True
            if (link := self.socket) is not None:
                link.close()

    def _make_client(self) -> PahoClient:
        address, will = self.address, self.settings.will
        client = PahoClient(
            CallbackAPIVersion.VERSION2,
            self.settings.client_id,
            protocol=mqtt.MQTTv5 if self.settings.offer.mqtt5 else mqtt.MQTTv311,
            transport="websockets" if address.websocket else "tcp",
            reconnect_on_failure=False,
        )
        client.connect_timeout = CONNECT_SECONDS
        client.max_inflight_messages = 0  # with a limit, paho scans its whole queue on every acknowledgement
        if username := address.username or self._access.username:
            client.username_pw_set(username, self._access.password)
        if address.secure:
            client.tls_set_context(self._access.tls)
        if address.websocket:
            client.ws_set_options(address.path)
        if will is not None:
            client.will_set(will.topic, will.payload, qos=1)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_publish = self._on_message, self._on_publish
        client.on_socket_open = _disable_nagle
        return client

    def _dial(self) -> None:
        try:
            started = monotonic()
            self._client.connect(self.address.host, self.address.port, self.settings.offer.keepalive)
            if self.settings.offer.mqtt5:  # a link that was slow to open gets longer
                now = monotonic()
                self._connack_due = now + MQTT5_SECONDS + 3 * (now - started)
            with self._closing:
                self.dialled = not self._closed
                if self._closed and (link := self._client.socket()) is not None:  # given up on meanwhile
                    link.close()
        except OSError as error:
            self.fail(diagnosis.explain(error, self._access, self.address))
        except ValueError:  # paho decodes a WebSocket's handshake as text
            self.fail(diagnosis.NOT_WEBSOCKET)
        self._wake()

    def _explain_hang_up(self) -> None:
        self.fail(diagnosis.explain_hang_up(self._access, self.address))
        self._wake()

    def _check_greeting(self) -> None:
        """paho would take another protocol's banner for the start of a long packet, and wait for the rest."""
        with suppress(OSError):
            first = self.socket.recv(1, socket.MSG_PEEK)
            if first == diagnosis.CONNACK:
                self._answered = True
            elif first:
                self.fail(diagnosis.wants_tls(self.address) if first == _TLS_ALERT else diagnosis.NOT_MQTT)

    def _exchange(self, readable: bool, now: float) -> None:
        for _ in range(_MAX_READS):
            if self.fault is not None or not (readable or self.buffered):
                break
            self._client.loop_read()
            readable = self.socket is not None and bool(wait([self.socket]))
        self._send_queued(now)
        if self._client.want_write():
            self._client.loop_write()
        self._client.loop_misc()

    def _send_queued(self, now: float) -> None:
        while (message := self.outgoing.take(now)) is not None:
            topic, alias = message.topic, self._aliases.get(message.topic)
            on_wire = "" if topic in self._aliases_sent else topic  # the first message defines the alias
            mid = self._client.publish(on_wire, bytes(message.payload), 1, message.retain, alias).mid
            self.outgoing.sent(mid, message, now)
            if alias is not None:
                self._aliases_sent.add(topic)
            if topic in self._awaited and topic not in self._echoing.values():
                self._echoing[mid] = topic  # one at a time, so that a backlog counts once

    def _on_connect(
        self, client: object, data: object, flags: object, reason: object, properties: Properties | None
    ) -> None:
        self._answered = True
        self.keepalive = self._client.keepalive
        self._client.ping_at_least_every(self.settings.ping_interval)
        self._adopt_limits(properties)
        for batch in _batches(self.settings.topics):
            # In a clean session QoS 0 loses no more, and Mosquitto's QoS 1 queue overflows.
            self._first_subscribes.add(self._client.subscribe([(topic, 0) for topic in batch])[1])
        self._go_online_if_subscribed()

    def _adopt_limits(self, properties: Properties | None) -> None:
        """Follow what an MQTT 5 CONNACK says of the broker. paho itself follows its keepalive."""
        for key, feature in _NEEDED_FEATURES.items():
            if getattr(properties, key, None) == 0:
                self.fail(Fault(f"it does not support {feature}. Turn that on, or use another broker", True))
        self._max_packet_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        allowed = getattr(properties, "ReceiveMaximum", math.inf)
        self.outgoing.max_in_flight = int(min(self.outgoing.max_in_flight, allowed))
        aliased = self.settings.aliased[: getattr(properties, "TopicAliasMaximum", 0)]
        for number, topic in enumerate(aliased, 1):
            self._aliases[topic] = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            self._aliases[topic].TopicAlias = number

    def _on_subscribe(
        self, client: object, data: object, mid: int, reasons: list[ReasonCode], properties: object
    ) -> None:
        refused = any(reason.is_failure for reason in reasons)
        if (topic := self._subscribing.pop(mid, None)) is not None:
            if refused:
                self.denied.append(topic)
        elif refused:
            self.fail(Fault("it refused a subscription. Check this user's ACL", True))
        else:
            self._first_subscribes.discard(mid)
            self._go_online_if_subscribed()

    def _go_online_if_subscribed(self) -> None:
        if not (self.online or self._first_subscribes or self.fault):
            self.online = True
            self.events.insert(0, Connected())  # retained messages may come before the SUBACK

    def _on_message(self, client: object, data: object, message: mqtt.MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):
            topic = message.topic
            self.events.append(Received(topic, bytes(message.payload), bool(message.retain)))
            if topic in self._awaited and not message.retain:
                self._awaited.remove(topic)
                del self.unheard[topic]

    def _on_publish(
        self, client: object, data: object, mid: int, reason: ReasonCode, properties: object
    ) -> None:
        if (topic := self._echoing.pop(mid, None)) in self._awaited:
            self.unheard[topic] += 1
        if (message := self.outgoing.acknowledged(mid)) is None:
            return
        if reason.is_failure:  # only MQTT 5 says so. The message is lost, and a new session resends our state
            why = f"it rejected a message for {message.topic} ({reason}). Check the ACL and quotas"
            self._rejected(message, Fault(why))
        elif message.receipt is not None:
            self.events.append(Delivered(message.receipt))

    def _rejected(self, message: Publish, fault: Fault) -> None:
        if message.expendable:
            self._dropped.add(str(self.address), fault.why)
        else:
            self.fail(fault)


def _batches(topics: list[str]) -> list[list[str]]:
    return [topics[start : start + _MAX_FILTERS] for start in range(0, len(topics), _MAX_FILTERS)]


def _disable_nagle(client: object, data: object, link: Any) -> None:
    """Send each packet at once. A WebSocket hides its socket, so this goes by the descriptor."""
    with socket.fromfd(link.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
        duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
