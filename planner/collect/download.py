"""Fetches what one site's folder lacks, a request at a time. No network or clock.

The first request is for all that follows the last row held, which is all that a regular `collect` needs. Its
answer says where the node's rows end, and earlier ranges are then asked for too. Later rows wait for the next run.
"""

import math
import os

from broker.common.errors import MessageError
from planner.collect.folder import SiteFolder
from sitecheck.record.transfer import LAST_POSITION, Answer, Piece, Request

RETRY_SECONDS = 3.0  # of silence, doubling: a broker keeps no request for a node that is reconnecting
_MAX_FALSE_STARTS = 8  # answers in a row that break off, or are from another store


class Download:
    """`since` is the age in seconds of the oldest reading wanted. After `wait` seconds of silence it gives up."""

    def __init__(self, folder: SiteFolder, since: float, wait: float) -> None:
        self.readings = self.bytes = 0
        self.reached: int | None = None  # the time of the last row fetched
        self.done = self.answered = False
        self.failure = ""  # why it is done and yet incomplete, unless it was only silence
        self.complete = False
        self.heard_at = math.inf
        self._folder, self._since, self._wait = folder, since, wait
        self._send_at, self._retry_seconds = -math.inf, RETRY_SECONDS
        self._received = bytearray()
        self._false_starts = 0
        self._start(folder.held[-1].store if folder.held else 0)

    def request(self, now: float) -> bytes | None:
        """The request to send now, if there is one."""
        self.heard_at = min(self.heard_at, now)
        if now > self.heard_at + self._wait:
            self._finish()
        if self.done or now < self._send_at:
            return None
        if self._received:  # a second answer could differ, so its pieces must not be mixed with these
            self._false_start("its answers keep breaking off")
            self._ask(self._request)
        self._send_at, self._retry_seconds = now + self._retry_seconds, 2 * self._retry_seconds
        return None if self.done else self._request.encode()

    def take(self, payload: bytes, now: float) -> None:
        """Take a message from the site's `readings` topic."""
        try:
            piece = Piece.decode(payload)
            if self.done or (piece.id, piece.offset) != (self._request.id, len(self._received)):
                return  # another `collect`'s, a repeat, or one that follows a lost piece
            self._received += piece.data
            self.answered, self.heard_at, self.bytes = True, now, self.bytes + len(payload)
            self._send_at = now + self._retry_seconds
            if len(self._received) == piece.total:
                self._take_answer(Answer.decode(bytes(self._received)))
        except MessageError as error:
            if not self.done:
                self._finish(f"its answer was refused: {error}")

    def _start(self, store: int) -> None:
        """Begin on one of the node's stores."""
        self._have = [(held.start, held.stop) for held in self._folder.held if held.store == store]
        self._end: int | None = None
        start = max((stop for _, stop in self._have), default=0)
        self._ask(Request(0, store, start, LAST_POSITION, self._since))

    def _ask(self, request: Request) -> None:
        self._request = request._replace(id=int.from_bytes(os.urandom(4)))
        self._received, self._send_at = bytearray(), -math.inf

    def _take_answer(self, answer: Answer) -> None:
        if answer.store != self._request.store:  # it has then answered from its first row
            self._start(answer.store)
            self._false_start("it keeps changing its store")
            if self._have or self.done:
                return
        else:
            self._false_starts = 0
        start, stop = max(self._request.start, answer.recent), answer.first + len(answer.block)
        if answer.block and not start <= answer.first < stop <= min(self._request.stop, answer.end):
            raise MessageError("it has rows that were not asked for")
        if self._end is None:
            self._end = answer.end
            self._have.append((0, answer.recent))
        if start < stop <= self._request.stop:
            self._folder.add(answer.store, start, answer.first, answer.block)
        self._have.append((self._request.start, stop if answer.block else self._request.stop))
        self.readings += answer.block.readings
        self.reached = answer.block.times[-1] if answer.block else self.reached
        self._retry_seconds = RETRY_SECONDS
        if missing := self._last_missing(self._end):
            self._ask(Request(0, answer.store, *missing))
        else:
            self.complete = not answer.fault
            self._finish(answer.fault and f"it cannot store its newest readings: {answer.fault}")

    def _last_missing(self, end: int) -> tuple[int, int] | None:
        """The last range before `end` that we neither have nor have asked for."""
        missing, reached, joined = None, 0, []
        for start, stop in sorted([*self._have, (end, LAST_POSITION)]):
            if start > reached:
                missing = reached, start
                joined.append((start, stop))
            elif stop > reached:
                joined[-1:] = [(joined[-1][0] if joined else 0, stop)]
            reached = max(reached, stop)
        self._have = joined
        return missing

    def _false_start(self, why: str) -> None:
        self._false_starts += 1
        if self._false_starts > _MAX_FALSE_STARTS:
            self._finish(why)

    def _finish(self, failure: str = "") -> None:
        if not self.done:
            self.done, self.failure, self._received = True, failure, bytearray()
            self._folder.sort()
