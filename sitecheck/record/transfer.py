"""What `collect` and a node say to each other. No I/O or clock.

Every row that a node has stored has a position, which rises and is never used again. `collect` asks for a range
of positions on the site's `fetch` topic. The node answers with one block of rows, in pieces, on `readings`.

Reports share the link with these pieces. So only one piece is under way at a time, and it is kept to what the
link carries in about a second.
"""

import math
import struct
from typing import NamedTuple

from broker.common.errors import MessageError
from broker.common.events import Publish
from broker.common.text import escape_control
from sitecheck.record.codec import MAX_BYTES, Block, decode, encode

FORMAT = 1
LAST_POSITION = 2**64 - 1
ANSWER_READINGS = 20_000  # enough that names and headers cost next to nothing, and little to lose or hold
MIN_PIECE = 512  # half a second at 1,000 bytes a second, the slowest link that a connection allows for
MAX_PIECE = 8192  # headers are 2% of this, so more would only hold up a report when the link slows
_GROW_BELOW, _SHRINK_ABOVE = 0.25, 1.0  # seconds that a piece took beyond the quickest round trip
_GIVE_UP_SECONDS = 30.0  # the broker has discarded a piece that it has not acknowledged by then
_MAX_FAULT_BYTES = 200  # its length must fit in a byte
_REQUEST = struct.Struct(">BIIQQd")
_PIECE = struct.Struct(">BIII")
_ANSWER = struct.Struct(">IQQQB")


def _fields(layout: struct.Struct, payload: bytes) -> tuple[int, ...]:
    """The fields that follow the format."""
    if payload and payload[0] != FORMAT:
        raise MessageError(f"format {payload[0]} is not the one that this release reads ({FORMAT})")
    if len(payload) < layout.size:
        raise MessageError("it ends too soon")
    return layout.unpack_from(payload)[1:]


class Request(NamedTuple):
    """Asks for the rows from `start` up to `stop`, or for all of them if the node has another `store`."""

    id: int
    store: int = 0
    start: int = 0
    stop: int = LAST_POSITION
    since: float = math.inf  # leave out rows that are more than this many seconds old

    def encode(self) -> bytes:
        """The message."""
        return _REQUEST.pack(FORMAT, *self)

    @classmethod
    def decode(cls, payload: bytes) -> "Request":
        """Raises MessageError."""
        request = cls(*_fields(_REQUEST, payload))
        if len(payload) != _REQUEST.size or not request.since >= 0:
            raise MessageError("it is not a request for readings")
        return request


class Answer(NamedTuple):
    """The first rows that the node has in the range asked for. They have consecutive positions from `first`."""

    store: (
        int  # names the node's store. A new one, as after a reinstall, has other rows at the same positions
    )
    recent: int  # the position of the first row within `since`, or 0 if there was no `since`
    end: int  # the position after the node's last row
    first: int  # with no rows, the end of the range
    block: Block
    fault: str = ""  # why the node cannot store its newest readings

    def encode(self) -> bytes:
        """The bytes that the pieces carry."""
        fault = self.fault.encode()[:_MAX_FAULT_BYTES]
        return _ANSWER.pack(*self[:4], len(fault)) + fault + encode(self.block)

    @classmethod
    def decode(cls, data: bytes) -> "Answer":
        """Raises MessageError."""
        if len(data) < _ANSWER.size:
            raise MessageError("it ends too soon")
        store, recent, end, first, size = _ANSWER.unpack_from(data)
        fault = escape_control(data[_ANSWER.size :][:size].decode(errors="replace"))
        return cls(store, recent, end, first, decode(data[_ANSWER.size + size :]), fault)


class Piece(NamedTuple):
    """The bytes from `offset` of the answer to request `id`, which has `total` bytes."""

    id: int
    offset: int
    total: int
    data: bytes

    def encode(self) -> bytes:
        """The message."""
        return _PIECE.pack(FORMAT, *self[:3]) + self.data

    @classmethod
    def decode(cls, payload: bytes) -> "Piece":
        """Raises MessageError."""
        request, offset, total = _fields(_PIECE, payload)
        data = payload[_PIECE.size :]
        if total > MAX_BYTES or not min(MIN_PIECE, total - offset) <= len(data) <= total - offset:
            raise MessageError("a piece of its answer has the wrong size")
        return cls(request, offset, total, data)


class Sender:
    """Publishes one answer at a time on `topic`, each piece once the broker has acknowledged the one before."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._rest: Piece | None = None  # what is still to be acknowledged
        self._sent: Piece | None = None
        self._sent_at = -math.inf
        self._size, self._quickest = MIN_PIECE, math.inf

    @property
    def busy(self) -> bool:
        """Whether an answer is under way."""
        return self._rest is not None

    def begin(self, request: int, answer: bytes) -> None:
        """Take the next answer."""
        self._rest = Piece(request, 0, len(answer), answer)

    def take(self, now: float) -> Publish | None:
        """The next piece, if it may be sent."""
        if now > self._sent_at + _GIVE_UP_SECONDS:
            self._size, self._quickest = MIN_PIECE, math.inf  # the link may have changed since
            if self._sent is not None:
                self.abandon()
        if self._rest is None or self._sent is not None:
            return None
        self._sent, self._sent_at = self._rest._replace(data=self._rest.data[: self._size]), now
        return Publish(self._topic, self._sent.encode(), receipt=self._sent, expendable=True)

    def delivered(self, piece: Piece, now: float) -> None:
        """The broker has acknowledged a piece."""
        if piece is not self._sent or self._rest is None:
            return
        self._quickest = min(self._quickest, now - self._sent_at)
        delay, size = now - self._sent_at - self._quickest, len(piece.data)
        if delay > _SHRINK_ABOVE:
            self._size = max(self._size // 2, MIN_PIECE)
        elif delay < _GROW_BELOW and size == self._size:
            self._size = min(2 * size, MAX_PIECE)
        rest = self._rest._replace(offset=piece.offset + size, data=self._rest.data[size:])
        self._rest, self._sent = rest if rest.data else None, None

    def abandon(self) -> None:
        """Drop the answer, as when the connection ends. `collect` asks again."""
        self._rest, self._sent, self._sent_at = None, None, -math.inf
