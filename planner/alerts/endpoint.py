"""JSON over HTTP, and the webhook. Any part of a URL or header may be a secret, so no error here repeats one."""

import asyncio
import errno
import json
import logging
import re
import ssl
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
from yarl import URL

from broker.client.access import is_loopback
from broker.common.errors import InputError
from broker.common.files import MIB, read_text
from planner.alerts.notifier import NotifierError, RefusedError, format_failure

TIMEOUT = 10.0  # a receiver that takes longer is better tried again
_MAX_ANSWER = 256 * MIB  # Alertmanager's list, with an alert for each of 100,000 sites
_BAD_CONTENT = (400, 413, 422)  # sending it again would only hold up all that follows
_HEADER = re.compile(r"([A-Za-z0-9!#$%&'*+.^_`|~-]+)[ \t]*:[ \t]*([ -~]+)")
_RESERVED_HEADERS = ("Content-Length", "Content-Type", "Transfer-Encoding", "Connection")
_URL_MARKS = "%/?:@!$&'()*+,;=[]"

log = logging.getLogger(__name__)


class StatusError(NotifierError):
    """The receiver answered, but not with success."""

    def __init__(self, status: int) -> None:
        hints = {401: "its credentials", 403: "its credentials", 404: "its URL", 405: "its URL"}
        hint = "its URL, since a redirect is not followed" if 300 <= status < 400 else hints.get(status)
        super().__init__(f"it answered HTTP {status}" + (f" (check {hint})" if hint else ""))
        self.status = status


@dataclass(frozen=True)
class Endpoint:
    """Somewhere to send JSON."""

    url: str = field(repr=False)
    headers: dict[str, str] = field(repr=False)

    @classmethod
    def of(cls, flag: str, setting: str) -> "Endpoint":
        """Read a URL, or `@FILE`: a URL on one line, then a header on each. Raises InputError."""
        if not setting.startswith("@"):
            endpoint = cls._of_url(flag, setting.strip(), ", or @FILE for a file that holds it")
            if endpoint.headers:
                raise InputError(
                    f"{flag}: the URL has a password in it, where other users of this machine can read it. "
                    f"Put the URL in a file, and write {flag} @FILE."
                )
            return endpoint
        if "://" in setting:
            raise InputError(f"{flag}: after @ comes a file's name. Leave the @ out to give a URL.")
        path = Path(setting[1:])
        lines = [
            (f"{path}, line {number}", line.strip())
            for number, line in enumerate(read_text(path, MIB // 16).split("\n"), 1)
            if line.strip() and not line.lstrip().startswith("#")
        ]
        if not lines:
            raise InputError(f"{path}: it is empty. Put the receiver's URL in it.")
        endpoint = cls._of_url(*lines[0])
        for place, line in lines[1:]:
            if not (header := _HEADER.fullmatch(line)) or header[2].startswith("//"):
                raise InputError(
                    f"{place}: after the one URL come headers. Write each as Name: value, in ASCII."
                )
            if (name := header[1].title()) in _RESERVED_HEADERS or name in endpoint.headers:
                raise InputError(f"{place}: that header is already set. Remove the line.")
            endpoint.headers[name] = header[2]
        if endpoint.headers and endpoint.url.startswith("http:") and not endpoint._local:
            log.warning("%s: its headers will cross the network unencrypted. Use https://", path)
        return endpoint

    @classmethod
    def _of_url(cls, place: str, url: str, other_way: str = "") -> "Endpoint":
        with suppress(ValueError):
            parts = urlsplit(url)
            valid = url.isprintable() and " " not in url and parts.port != 0
            if valid and parts.scheme in ("http", "https") and parts.hostname:
                login, _, host = parts.netloc.rpartition("@")
                bare = parts._replace(
                    netloc=host.encode("idna").decode(),
                    path=quote(parts.path, _URL_MARKS),
                    query=quote(parts.query, _URL_MARKS),
                    fragment="",
                )
                basic = b64encode(unquote_to_bytes(login if ":" in login else f"{login}:")).decode()
                return cls(bare.geturl(), {"Authorization": f"Basic {basic}"} if login else {})
        raise InputError(
            f"{place}: that is not a URL. Write http://HOST:PORT/PATH or https://HOST/PATH{other_way}."
        )

    @property
    def _local(self) -> bool:
        return is_loopback(urlsplit(self.url).hostname or "")

    def post(self, document: object) -> None:
        """Send JSON. Raises NotifierError unless the answer is a 2xx."""
        self._request(self.url, json.dumps(document, allow_nan=False).encode())

    def get(self, query: str) -> tuple[bytes, str | None]:
        """The answer's body, and its Date header. Raises NotifierError."""
        return self._request(f"{self.url}{'&' if '?' in self.url else '?'}{query}", None)

    def _request(self, url: str, body: bytes | None) -> tuple[bytes, str | None]:
        try:
            return asyncio.run(self._exchange(url, body))
        except (OSError, aiohttp.ClientError) as error:
            raise NotifierError(_explain(error)) from None

    async def _exchange(self, url: str, body: bytes | None) -> tuple[bytes, str | None]:
        parts = urlsplit(url)
        proxy = None if self._local or proxy_bypass(parts.netloc) else getproxies().get(parts.scheme)
        async with aiohttp.request(
            "GET" if body is None else "POST",
            URL(url, encoded=True),
            data=body,
            headers={"User-Agent": "sitebounds", "Content-Type": "application/json"} | self.headers,
            proxy=proxy if proxy is None or "://" in proxy else f"http://{proxy}",
            timeout=aiohttp.ClientTimeout(total=TIMEOUT),
            ssl=ssl.create_default_context() if parts.scheme == "https" else True,  # sees a renewed CA file
            allow_redirects=False,  # one would carry the headers to another host, and turn a POST into a GET
        ) as answer:
            if not 200 <= answer.status < 300:
                raise StatusError(answer.status)
            content = bytearray()
            while body is None and len(content) < _MAX_ANSWER and (chunk := await answer.content.readany()):
                content += chunk
            return bytes(content), answer.headers.get("Date")


class Webhook:
    """A notifier that makes one POST of each message."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def notify(self, message: dict[str, Any]) -> None:
        """Post the message."""
        try:
            self._endpoint.post(message)
        except StatusError as error:
            if error.status in _BAD_CONTENT:
                raise RefusedError(str(error)) from None
            raise


def _explain(error: BaseException) -> str:
    match error:
        case TimeoutError():
            return f"it did not answer in {TIMEOUT:g} s"
        case ssl.SSLCertVerificationError():
            return "its certificate is not trusted for its name (set SSL_CERT_FILE for a private CA)"
        case ssl.SSLError():
            return "TLS failed (check the URL's scheme and port)"
        case aiohttp.ClientConnectorDNSError():
            return "its host name was not found"
        case OSError(errno=errno.ECONNREFUSED):
            return "it refused the connection"
        case aiohttp.ServerDisconnectedError() | OSError(errno=errno.ECONNRESET | errno.EPIPE):
            return "it closed the connection"
        case aiohttp.ClientResponseError():
            return "its answer is not HTTP (check the URL's scheme and port)"
    return format_failure(error)
