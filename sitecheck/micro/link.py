"""An MQTT 3.1.1 client that does not block: one clean session, a will, and QoS 1 to the broker.

The published clients do not serve. `umqtt` waits in `connect` and for each acknowledgement, `mqtt_as` needs
asyncio, and `chumicro-mqtt`, which does neither, would nearly double the size of this package.

Each `poll` does what the socket is ready for. Nothing is ever sent again: a connection that stalls is dropped,
which sets off the will, and the site reports its whole state on the next one. Only a DNS lookup can block.

MQTT 3.1.1 gives a broker no way to say which keepalives it takes. So after a refusal the link offers others in
turn, and goes round for as long as all are refused.
"""

import errno
import select
import socket
from typing import Any

from .document import digest
from .exact import varint
from .site import NO_MEMORY, SiteMachine

_MAX_MESSAGE = 32768  # bytes. Taking an update needs room for four copies, which is more than a board has
_HEAD = 1200  # of a message that is too large; it holds the revision, after the longest names
_MAX_UNSENT = 8  # packets. It bounds the heap, and is twice the most that one event queues
_MAX_READS = 64  # in one poll, so that a flood of messages cannot hold up the readings
_MIN_POLLS = 5  # before a time-out, since a slow main loop needs this many for a TLS handshake
# Milliseconds. The backoff and the wait for an acknowledgement are those of `broker.client`, which monitors
# count on: two nodes that evict each other must both be back within the longest backoff.
_FIRST_BACKOFF, _MAX_BACKOFF = 250, 10000
_ACK_TIMEOUT, _MAX_ACK_TIMEOUT = 5000, 80000
_CONNECT_TIMEOUT = 15000  # five times what a Pico W computes for a TLS handshake
_LOOKUP_RETRY, _LOOKUP_REFRESH = 30000, 600000  # rare, since a lookup that fails can block for seconds
# Keepalives in seconds, each a little under a common limit, down to the lowest that Mosquitto allows (10).
# Mosquitto 2.0.21 keeps dropping a client whose keepalive equals its `max_keepalive`.
_FALLBACKS = 1100, 270, 55, 27, 9
_RAISED_KEEPALIVE = 30  # the last offer, for a broker that has AWS IoT's minimum
_IDLE_KEEPALIVE = 15  # the CPython node's, so that a short heartbeat does not ask for less
_IDENTIFIER_REJECTED = 2  # how Mosquitto refuses a keepalive
_CONNACK, _PUBLISH, _PUBACK, _SUBACK = 2, 3, 4, 9


def _field(text: str | bytes) -> bytes:
    data = text.encode() if isinstance(text, str) else text
    return len(data).to_bytes(2, "big") + data


def _level(name: str) -> str:
    """A name as it stands in a topic. See `broker.common.topics`."""
    if not name or name[0] == "$" or any(mark in name for mark in "/+#"):
        raise ValueError(f"'{name}' cannot be a fleet's or a site's name")
    return "".join(f"%{ord(mark):02X}" if mark in "% .*>:" else mark for mark in name)


class Link:
    """Keeps one site connected. `Node` documents the options. `problem` says why it is not connected."""

    def __init__(self, site: SiteMachine, host: str, port: int, options: dict[str, Any]) -> None:
        self._site, self._host, self._port, self._options = site, host, port, options
        self._prefix = f"sitebounds/{_level(site.owner[0])}/sites/{_level(site.owner[1])}/"
        self._address: Any = None
        self._socket: Any = None
        self._connecting: Any = None  # a poller, until TCP is up
        self._unsent: list[Any] = []
        self._retry_at = self._lookup_at = self._failures = self._packet_id = 0
        self._wanted = self._keepalive = self._refusals = 0  # `_keepalive` is the one offered
        self._hung_up = self._rechecked = False  # see `_on_connack`
        self._awaiting_connack = False
        self._opened_at = self._sent_at = self._heard_at = self._silent_polls = self._unanswered = 0
        self._ack_timeout = _ACK_TIMEOUT
        self.problem = "not connected yet"
        self._next_packet()

    def publish(self, kind: str, payload: bytes, retain: bool) -> None:
        """Queue a message on one of the site's topics."""
        self._packet_id = self._packet_id % 0xFFFF + 1
        topic = _field(self._prefix + kind)
        self._request(0x33 if retain else 0x32, topic + self._packet_id.to_bytes(2, "big"), payload)

    def poll(self, now: int) -> None:
        """Connect, read and write as far as that is possible without waiting."""
        try:
            if not self._socket and now >= self._retry_at:
                self._open(now)
            if self._socket:
                self._serve(now)
        except (OSError, ValueError) as error:  # a certificate that fails is a ValueError
            if self._awaiting_connack:  # some brokers refuse a keepalive by hanging up
                self._refusals, self._hung_up = self._refusals + 1, True
            self.close(now, f"no connection to {self._host}: " + str(error).strip())

    def close(self, now: int, problem: str, planned: bool = False) -> None:
        """Drop the connection with no DISCONNECT, so that the broker sends the will."""
        if self._site.online:
            self._site.disconnected(now, planned)
            if planned or now - self._opened_at > _MAX_BACKOFF:
                self._failures = 0
        self._awaiting_connack = False
        closing, self._socket, self._connecting = self._socket, None, None
        self._unsent.clear()
        self._next_packet()
        if closing:
            try:
                closing.close()
            except OSError:
                pass
        backoff = min(_FIRST_BACKOFF << min(self._failures, 6), _MAX_BACKOFF)
        self._retry_at = now if planned else now + backoff - self._site.jitter(backoff // 2)
        self._failures += 1
        self.problem = problem

    def _open(self, now: int) -> None:
        if now >= self._lookup_at:
            self._lookup_at = now + (_LOOKUP_REFRESH if self._address else _LOOKUP_RETRY)
            self._address = socket.getaddrinfo(self._host, self._port, socket.AF_INET, socket.SOCK_STREAM)[0][
                -1
            ]
            self._lookup_at = now + _LOOKUP_REFRESH
        if not self._address:
            return
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_STREAM)
        self._socket.setblocking(False)
        if hasattr(socket, "TCP_NODELAY"):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            self._socket.connect(self._address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        self._connecting = select.poll()
        self._connecting.register(self._socket, select.POLLOUT)
        self._opened_at = self._heard_at = now
        self._unanswered = self._silent_polls = 0
        wanted = self._wanted_keepalive()
        if wanted != self._wanted:
            self._wanted, self._refusals = wanted, 0
        offers = [wanted] + [k for k in _FALLBACKS if k < wanted] + [_RAISED_KEEPALIVE]
        self._keepalive = offers[self._refusals % len(offers)]
        flags = 0x0E  # a clean session, and a will at QoS 1
        # The id outlasts a reboot, so the broker then closes the old connection and sends its will.
        client = "sitebounds" + digest(self._options["id"], self._prefix.encode())[:12]
        body = _field(client) + _field(self._prefix + "lost") + _field(self._site.will())
        for flag, key in ((0x80, "username"), (0x40, "password")):
            if self._options[key] is not None:
                flags |= flag
                body += _field(self._options[key])
        self._request(0x10, _field("MQTT") + bytes([4, flags]) + self._keepalive.to_bytes(2, "big"), body)

    def _wanted_keepalive(self) -> int:
        """The shorter of the plan's and the program's. With neither, 1.25 heartbeats, so no ping is ever due."""
        plan, own = self._site.keepalive, self._options["keepalive"]
        stated = min(plan or own or 0, own or plan)
        return min(stated or max(self._site.heartbeat // 800 + 5, _IDLE_KEEPALIVE), 0xFFFF)

    def _request(self, first: int, head: bytes, rest: bytes = b"") -> None:
        """Queue a packet that the broker must answer."""
        self._unsent.append(bytes([first]) + varint(len(head) + len(rest)) + head + rest)
        self._unanswered += 1

    def _serve(self, now: int) -> None:
        site = self._site
        if self._connecting:
            for event in self._connecting.poll(0):
                if event[1] & (select.POLLERR | select.POLLHUP):
                    raise OSError("it is refused or unreachable")
                self._connecting, self._awaiting_connack = None, True
                if self._options["ssl"]:
                    self._socket = self._options["ssl"].wrap_socket(
                        self._socket, server_hostname=self._host, do_handshake_on_connect=False
                    )
        if not self._connecting:
            idle = now - self._sent_at >= 1000 * min(self._keepalive, self._wanted)
            if idle and site.online and not self._unsent:
                self._request(0xC0, b"")  # PINGREQ
            self._write(now)
            for _ in range(_MAX_READS):
                if not self._read(now):
                    break
                self._heard_at, self._silent_polls = now, 0
                self._write(now)
        self._silent_polls += 1
        if not self._unanswered:
            self._heard_at, self._silent_polls = now, 0
            # A reconnect sets off the will, so a shorter heartbeat alone is not worth one.
            change = self._wanted_keepalive() - self._wanted
            if (change > 0 or (change and site.keepalive)) and site.updates[-1].commit:
                self.close(now, "reconnecting with another keepalive", True)
        elif len(self._unsent) > _MAX_UNSENT:
            raise OSError("it takes messages too slowly")
        elif self._silent_polls > _MIN_POLLS and now - self._heard_at > self._timeout():
            if site.online:
                self._ack_timeout = min(2 * self._ack_timeout, _MAX_ACK_TIMEOUT)  # the link may only be slow
            raise OSError("it does not answer")

    def _timeout(self) -> int:
        return self._ack_timeout if self._site.online else _CONNECT_TIMEOUT

    def _write(self, now: int) -> None:
        while self._unsent:
            packet = self._unsent[0]
            sent = self._socket.write(packet)
            if not sent:
                return
            # The wait for an answer starts here, however long ago the last poll was.
            if self._unanswered == 1:
                self._heard_at = now
            self._sent_at = now
            if sent < len(packet):
                self._unsent[0] = memoryview(packet)[sent:]
            else:
                self._unsent.pop(0)

    def _next_packet(self) -> None:
        self._header = b""
        self._body: bytearray | None = None
        self._size = self._filled = 0

    def _read(self, now: int) -> bool:
        """Take the next piece of a packet. Returns False if none has come."""
        body = self._body
        if body is None:
            count = self._read_header()
        else:
            keeping = self._filled < len(body)
            into = (
                memoryview(body)[self._filled :]
                if keeping
                else bytearray(min(self._size - self._filled, 256))
            )
            count = self._socket.readinto(into)
            self._filled += count or 0
        if count == 0:
            raise OSError("it closed the connection")
        if self._body is not None and self._filled == self._size:
            self._on_packet(now)
        return count is not None

    def _read_header(self) -> int | None:
        byte = self._socket.read(1)
        if not byte:
            return None if byte is None else 0
        if self._header:
            self._size |= (byte[0] & 0x7F) << 7 * (len(self._header) - 1)
            if byte[0] < 0x80:
                try:
                    self._body = bytearray(self._size if self._size <= _MAX_MESSAGE else _HEAD)
                except MemoryError:
                    self._body = bytearray(min(self._size, _HEAD))
            elif len(self._header) > 3:
                raise OSError("it does not speak MQTT")
        self._header += byte
        return 1

    def _on_packet(self, now: int) -> None:
        first, size, body = self._header[0], self._size, self._body or b""
        self._next_packet()
        kind = first >> 4
        if kind == _PUBLISH:
            end = 2 + int.from_bytes(body[:2], "big")
            topic, start = bytes(body[2:end]), end
            if first & 6:  # QoS 1, though we asked for 0
                start += 2
                self._unsent.append(b"\x40\x02" + body[end:start])
            whole = len(body) == size
            try:
                body = bytes(memoryview(body)[start:])
            except MemoryError:
                body, whole = bytes(body[start:_HEAD]), False
            for name in ("rules", "ask"):
                if topic == (self._prefix + name).encode():
                    if whole:
                        self._site.receive(name, body, first & 1 == 1, now)
                    elif name == "rules":
                        self._site.refuse(body, NO_MEMORY, now)
            return
        self._unanswered = max(self._unanswered - 1, 0)
        if kind == _CONNACK and size == 2:
            self._on_connack(body[1])
        elif kind == _SUBACK and not self._site.online:
            if max(body[2:]) > 2:
                raise OSError("it refused our subscriptions. Check the ACL")
            self.problem = ""
            self._site.connected(now)
        elif kind == _PUBACK and now - self._sent_at < _ACK_TIMEOUT // 2 and not self._unanswered:
            self._ack_timeout = _ACK_TIMEOUT

    def _on_connack(self, code: int) -> None:
        self._awaiting_connack = False
        if code == _IDENTIFIER_REJECTED:
            self._refusals += 1
            raise OSError(f"it refused our client id, or a keepalive of {self._keepalive} s")
        if code:
            hint = ". Check the username and password" if code in (4, 5) else ""
            raise OSError(f"it refused us with CONNACK {code}{hint}")
        # A hang-up may have been an outage, and a needless fallback costs pings for as long as the link lasts.
        # So now that the broker answers, start from the top once more.
        self._rechecked = self._hung_up and not self._rechecked and self._keepalive != self._wanted
        self._hung_up = False
        if self._rechecked:
            self._refusals = self._failures = 0
            raise OSError("trying the first keepalive again")
        filters = _field(self._prefix + "rules") + b"\0" + _field(self._prefix + "ask") + b"\0"
        self._request(0x82, b"\0\1", filters)
