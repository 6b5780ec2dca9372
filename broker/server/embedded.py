"""The embedded broker, amqtt. Loopback only: it has no passwords here, and its ACLs leak."""

import asyncio
import logging
import random
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

from broker.common.errors import InputError

HOST = "127.0.0.1"
_UNSUPPORTED_VERSION = b"\x20\x02\x00\x01"  # a CONNACK
_PORTS = range(20_000, 32_768)  # ephemeral ports start at 32,768 on Linux, and higher elsewhere
_MAX_CLAIMS = 50  # each holds a file descriptor. A cluster of three brokers needs 12 at once
_claims: list[socket.socket] = []


class _ReadAhead(StreamReaderAdapter):  # type: ignore[misc]
    """A stream whose first bytes, `head`, have been read already."""

    def __init__(self, head: bytes, rest: asyncio.StreamReader) -> None:
        super().__init__(rest)
        self._head = head

    async def read(self, n: int = -1) -> bytes:
        data = self._head if n < 0 else self._head[:n]
        self._head = self._head[len(data) :]
        if len(data) != n:
            data += await super().read(n if n < 0 else n - len(data))
        return data


class _Mqtt3Broker(Broker):  # type: ignore[misc]
    """amqtt, with a few corrections."""

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        """Refuse MQTT 5 at once. amqtt would misread the CONNECT, and leave the client to time out."""
        try:
            head = await reader.readexactly(12)  # a CONNECT has its protocol's name and version within these
        except (asyncio.IncompleteReadError, OSError):
            writer.close()
            return
        if b"\x04MQTT\x05" in head:
            writer.write(_UNSUPPORTED_VERSION)
            writer.close()
        else:
            await self.external_connected(
                _ReadAhead(head, reader), StreamWriterAdapter(writer), listener_name
            )

    async def _delete_session(self, client_id: str) -> None:
        """Close an older connection with this id, and so send its will, as MQTT requires. amqtt leaves it open."""
        session, handler = self._sessions.get(client_id, (None, None))
        if session is not None and session.transitions.is_connected():
            await handler.handle_connection_closed()
        await super()._delete_session(client_id)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: object
    ) -> None:
        """amqtt would send a new client those of everyone's subscriptions, and drop it if these changed meanwhile."""
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def free_port() -> int:
    """A loopback port that nothing listens on, and that nothing will take while its server starts.

    The system gives ephemeral ports to outgoing connections at any moment, so this one is from below that range.
    Other callers, in any process, pass it over while we hold the UDP port of the same number.
    """
    for port in random.SystemRandom().sample(_PORTS, 100):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, port))
            with socket.socket() as probe:
                probe.bind((HOST, port))
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _MAX_CLAIMS:
            _claims.pop(0).close()
        return port
    raise InputError(f"found no free port on {HOST} from {_PORTS[0]} to {_PORTS[-1]}. Close some servers.")


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    """Run a broker on a thread, and yield its URL. Port 0 picks a free one."""
    port = port or free_port()
    for name in ("amqtt", "transitions", "asyncio"):  # they log a traceback for every client that drops
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    started: Future[None] = Future()
    stop: Future[None] = Future()
    thread = threading.Thread(target=asyncio.run, args=(_serve(port, started, stop),), daemon=True)
    thread.start()
    try:
        started.result()
        yield f"mqtt://{HOST}:{port}"
    finally:
        stop.set_result(None)
        thread.join(3)


async def _serve(port: int, started: Future[None], stop: Future[None]) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    try:
        server = _Mqtt3Broker(config)
        await server.start()
    except Exception as error:
        cause = getattr(error.__cause__, "strerror", None) or error
        started.set_exception(InputError(f"cannot listen on {HOST}:{port}: {cause}. Choose another --port."))
        return
    started.set_result(None)
    await asyncio.wrap_future(stop)
    with suppress(Exception):  # it trips over clients that are still connected
        await asyncio.wait_for(server.shutdown(), 2)
