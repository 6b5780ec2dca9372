"""Carries a roster that is too large for one message. No I/O or clock.

The roster is compressed and cut into pages, retained on `roster/0`, `roster/1` and so on. Then an index
takes its place on `roster`. The index and every page carry a hash of the whole.

Invariants:
1. A roster is passed on only if its pages match the index's hash, so two revisions never mix.
2. An index whose pages do not come is passed on as a placeholder: a roster of that revision with no sites.
   The monitor then says `unknown`, and does not go on judging by the limits of the roster before.
"""

import hashlib
import math
import zlib
from typing import Any, NamedTuple

from broker.client.diagnosis import PORTABLE_BYTES
from broker.common.errors import MessageError
from broker.common.events import Connected, Event, Publish, Received
from broker.common.topics import Topics
from planner.monitor.roster import MAX_BYTES, Roster
from sitecheck.core.documents import ShapeError, dump, parse
from sitecheck.protocol.messages import Revision, count, token

FORMAT = 2
PAGE_BYTES = 120_000  # with its header and topic, under AWS IoT Core's limit of 128 KB
MAX_PAGES = MAX_BYTES // PAGE_BYTES + 1
_MAX_INDEX_BYTES = 1000  # an index is far shorter, so a whole roster need not be parsed twice


class PageIndex(NamedTuple):
    """What stands on the roster's topic in place of a paged roster."""

    revision: Revision
    size: int  # the number of sites
    pages: int
    hash: str

    @property
    def page_header(self) -> bytes:
        """What each of its pages starts with."""
        return f"{FORMAT} {self.hash}\n".encode()

    @classmethod
    def find(cls, payload: bytes) -> "PageIndex | None":
        """Read an index, or return None for any other message. Raises MessageError for a malformed index."""
        try:
            document: dict[str, Any] = parse(payload, FORMAT) if len(payload) <= _MAX_INDEX_BYTES else {}
        except ShapeError:
            return None
        if "pages" not in document:
            return None
        try:
            index = cls(
                revision=Revision.read(document.get("revision")),
                size=count(document, "size"),
                pages=count(document, "pages"),
                hash=token(document.get("hash"), "hash"),
            )
        except ShapeError as error:
            raise MessageError(str(error)) from None
        if not 0 < index.pages <= MAX_PAGES:
            raise MessageError(f"a roster must have from 1 to {MAX_PAGES:,} pages")
        return index


def paginate(topics: Topics, payload: bytes, revision: Revision, size: int) -> list[Publish]:
    """The messages that carry an encoded roster of `size` sites: itself if it fits, else pages and an index."""
    if len(payload) <= PORTABLE_BYTES:
        return [Publish(topics.roster, payload, retain=True)]
    packed = zlib.compress(payload)
    chunks = [packed[start : start + PAGE_BYTES] for start in range(0, len(packed), PAGE_BYTES)]
    index = PageIndex(revision, size, pages=len(chunks), hash=_hash(packed))
    pages = [
        Publish(topics.page(n), index.page_header + chunk, retain=True) for n, chunk in enumerate(chunks)
    ]
    return [*pages, Publish(topics.roster, dump({"format": FORMAT, **index._asdict()}).encode(), retain=True)]


class PageAssembler:
    """Stands between a connection and its reader, which sees each roster as one message.

    Args:
        topics: The fleet's topics.
        timeout: Seconds that an index may wait for its pages before a placeholder is passed on.
        keep_late: Pass a retained roster on even if a live one has overtaken it.
    """

    def __init__(self, topics: Topics, timeout: float, *, keep_late: bool = False) -> None:
        self.subscriptions: list[str] = []  # exact topics, as a wildcard may get no retained messages
        self.pending: PageIndex | None = None  # the latest index, while its pages are not all here
        self.active_at = -math.inf  # when the last page or index came
        self._topics, self._timeout, self._keep_late = topics, timeout, keep_late
        self._page_prefix = topics.page("")
        self._pages: dict[str, bytes] = {}
        self._seen_live: set[str] = set()
        self._retained = False  # how the pending index came
        self._placeholder_at = math.inf

    @property
    def overdue(self) -> bool:
        """Whether the placeholder has been passed on, and the pages have still not come."""
        return self.pending is not None and self._placeholder_at == math.inf

    def handle(self, event: Event, now: float) -> list[Event]:
        """The events to pass on in place of this one. Raises MessageError for a malformed index or pages."""
        if isinstance(event, Connected):
            self._seen_live.clear()
        if not isinstance(event, Received):
            return [event]
        if event.topic != self._topics.roster and not event.topic.startswith(self._page_prefix):
            return [event]
        if event.topic != self._topics.roster and event.topic not in self.subscriptions:
            return []
        if event.retained and event.topic in self._seen_live:
            return []  # the broker's stored copy has been overtaken by a newer message
        if not event.retained and not (self._keep_late and event.topic == self._topics.roster):
            self._seen_live.add(event.topic)
        self.active_at = now
        if event.topic != self._topics.roster:
            self._pages[event.topic] = event.payload
        elif (index := PageIndex.find(event.payload)) is not None:
            self._expect(index, event.retained, now)
        else:
            self.pending, self._placeholder_at = None, math.inf
            return [event]
        return self._assemble() or self.tick(now)

    def tick(self, now: float) -> list[Event]:
        """The placeholder, if it is due."""
        if self.pending is None or now < self._placeholder_at:
            return []
        self._placeholder_at = math.inf
        placeholder = Roster(self.pending.revision, self.pending.size, sites=(), constraints={}, compact=True)
        return [Received(self._topics.roster, placeholder.hashed().encode(), self._retained)]

    def _expect(self, index: PageIndex, retained: bool, now: float) -> None:
        self.pending, self._retained = index, retained
        self._placeholder_at = min(self._placeholder_at, now + self._timeout)
        if index.pages > len(self.subscriptions):
            self.subscriptions = [self._topics.page(number) for number in range(index.pages)]

    def _assemble(self) -> list[Event]:
        if (index := self.pending) is None:
            return []
        pages = [self._pages.get(topic, b"") for topic in self.subscriptions[: index.pages]]
        if not all(page.startswith(index.page_header) for page in pages):
            return []
        packed = b"".join(page.removeprefix(index.page_header) for page in pages)
        if _hash(packed) != index.hash:
            raise MessageError("the roster's pages do not match their hash")
        payload = _decompress(packed)
        self.pending, self._placeholder_at = None, math.inf
        return [Received(self._topics.roster, payload, self._retained)]


def _hash(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()[:32]


def _decompress(packed: bytes) -> bytes:
    stream = zlib.decompressobj()
    try:
        payload = stream.decompress(packed, MAX_BYTES)
    except zlib.error:
        raise MessageError("the roster's pages are not compressed data") from None
    if not stream.eof:
        raise MessageError("the roster's pages are cut short, or unpack to more than the size limit")
    return payload
