"""The read-only HTTP server. It runs on a thread of its own, with limits on what its clients can cost."""

import asyncio
import ipaddress
import logging
import re
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from aiohttp import web

from broker.client.access import is_loopback
from broker.common.errors import InputError
from planner.display.web import metrics
from planner.display.web.board import STALL_SECONDS, Board, Snapshot
from planner.display.web.page import history, page, state
from sitecheck.core.documents import dump, quote

MAX_CLIENTS = 64  # each waits on a thread, and a team's browsers and scrapers are far fewer
CLIENT_SECONDS = 30.0  # three times Prometheus's time-out for a scrape
MAX_A_SECOND = 100  # connections: every client can poll once a second
MAX_HOURS = 7 * 24  # of history
_MAX_REQUEST = 32_768  # bytes, with room for the cookies of whatever else runs on localhost
_PAUSE_FACTOR = 4  # the pause after making an answer, as a multiple of the time that it took
_HOST = r"\[([0-9A-Fa-f:.]+)\]|([\w.-]+)"

log = logging.getLogger(__name__)


@contextmanager
def serving(listen: str, board: Board) -> Iterator[str]:
    """Serve on `[HOST:]PORT`, and yield the page's URL. Raises InputError."""
    found = re.fullmatch(rf"(?:(?:{_HOST}):)?([0-9]{{1,5}})", listen.strip())
    if not found or int(found[3]) > 65535:
        raise InputError(
            f"--http {quote(listen)}: write a port, such as 9464, or HOST:PORT, such as [::1]:9464."
        )
    host = found[1] or found[2] or "127.0.0.1"
    try:
        choices = socket.getaddrinfo(host, int(found[3]), type=socket.SOCK_STREAM)
        family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, backlog=128)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--http {listen}: cannot listen there: {getattr(error, 'strerror', 'not a host name')}. "
            "Give a free port, and an address of this machine."
        ) from None
    url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    log.info("the live page is at %s, and the metrics at %smetrics", url, url)
    if not (private := is_loopback(str(address[0]))):
        log.warning("--http has no password and no TLS: whoever can reach %s can see the fleet", url)
    loop = asyncio.new_event_loop()
    task = loop.create_task(_WebServer(host if private else None, board).serve(listener))
    thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),), daemon=True)
    thread.start()
    try:
        yield url
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        listener.close()


class _Connection(web.RequestHandler):
    """Limits the size of the whole request. aiohttp limits only each header."""

    _received = 0

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > _MAX_REQUEST:
            self.force_close()
        else:
            super().data_received(data)


class _WebServer:
    """With a `host`, it answers only to that name, `localhost` and IP addresses."""

    def __init__(self, host: str | None, board: Board) -> None:
        self._host, self._board = host, board
        self._page, self._policy = page()
        self._turn, self._waiters = asyncio.Lock(), ThreadPoolExecutor(MAX_CLIENTS)
        self._log_turn = asyncio.Lock()  # apart, so that a slow disk holds up no verdict

    async def serve(self, listener: socket.socket) -> None:
        """aiohttp limits neither the rate, the number nor the age of connections, so we accept them."""
        loop, clients = asyncio.get_running_loop(), list[asyncio.Transport]()
        server = web.Server(self._handle)
        silent = logging.Logger("http", logging.CRITICAL)  # a client must not be able to fill the log

        def connect() -> _Connection:
            return _Connection(
                server, loop=loop, logger=silent, access_log=silent, max_field_size=_MAX_REQUEST
            )

        listener.setblocking(False)
        try:
            while True:
                with suppress(OSError):
                    link, _ = await loop.sock_accept(listener)
                    client, _ = await loop.connect_accepted_socket(connect, link)
                    loop.call_later(CLIENT_SECONDS, client.abort)
                    clients = [other for other in clients if not other.is_closing()] + [client]
                    if len(clients) > MAX_CLIENTS:
                        clients.pop(0).abort()  # the oldest, so that idle clients cannot shut others out
                await asyncio.sleep(1 / MAX_A_SECOND)
        finally:
            await server.shutdown(0.1)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            response = web.Response(status=501, text="The server is read-only.\n")
        elif not self._allows(request.headers.get("Host", "localhost")):
            response = web.Response(
                status=403, text="Ask for localhost or an IP address. A proxy must set Host to one.\n"
            )
        elif request.path == "/":
            response = web.Response(body=self._page, content_type="text/html", charset="utf-8")
        elif request.path in ("/metrics", "/state", "/history"):
            response = await self._answer(request)
        else:
            response = web.Response(status=404, text="The page is at / and the metrics are at /metrics.\n")
        response.headers.update(
            {
                "Server": "sitebounds",
                "Cache-Control": "no-store",
                "Content-Security-Policy": self._policy,
                "X-Content-Type-Options": "nosniff",
            }
        )
        response.force_close()
        return response

    def _allows(self, header: str) -> bool:
        """A web page can point its own name at 127.0.0.1, and read us through its visitor's browser."""
        if self._host is None:
            return True
        found = re.fullmatch(rf"(?:{_HOST})(?::[0-9]*)?", header.strip().lower())
        name = (found[1] or found[2]).removesuffix(".") if found else ""
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in ("localhost", self._host.lower())

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        loop, chosen = asyncio.get_running_loop(), request.query.get("constraint", "")
        if (snapshot := await loop.run_in_executor(self._waiters, self._board.ask, chosen)) is None:
            return web.Response(status=503, text="The monitor has stalled, so no verdict is known.\n")
        # Python runs one thread at a time, so answers take turns, and leave most of the time to the monitor.
        turn = self._log_turn if request.path == "/history" else self._turn
        try:
            await asyncio.wait_for(turn.acquire(), STALL_SECONDS)
        except TimeoutError:
            return web.Response(status=429, text="Too many requests. Ask less often.\n")
        answer: Future[web.Response] = Future()

        def render() -> None:
            began = time.thread_time()
            try:
                answer.set_result(self._render(request, snapshot, chosen))
            except Exception as error:
                answer.set_exception(error)
            pause = _PAUSE_FACTOR * (time.thread_time() - began)
            loop.call_soon_threadsafe(loop.call_later, pause, turn.release)

        answer.set_running_or_notify_cancel()
        threading.Thread(
            target=render, daemon=True
        ).start()  # a pool's thread would hold up the exit if it hung
        return await asyncio.wrap_future(answer)

    def _render(self, request: web.BaseRequest, snapshot: Snapshot, chosen: str) -> web.Response:
        board, find = self._board, request.query.get("find", "")
        if request.path == "/metrics":
            body = metrics.metrics(snapshot.fleet, board.health(), log_failing=bool(board.keeper.fault))
            return web.Response(body=body, headers={"Content-Type": metrics.MEDIA_TYPE})
        if request.path == "/state":
            return web.json_response(
                state(snapshot, board.health(), board.keeper.fault, find, chosen), dumps=dump
            )
        hours = request.query.get("hours", "24")
        if not (re.fullmatch("[0-9]{1,3}", hours) and 1 <= int(hours) <= MAX_HOURS):
            return web.Response(status=400, text=f"Give hours from 1 to {MAX_HOURS}.\n")
        try:
            return web.json_response(
                history(snapshot, board.keeper.path, 3600 * int(hours), find, chosen), dumps=dump
            )
        except InputError:
            return web.json_response(None)  # there is no log yet, or `/state` says what is wrong with it
