"""Keeps what the checker is given, and answers `collect`. Nothing here can hold up or change the checking.

The node's main thread only appends to memory. Another thread does all that touches the disk or takes time.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import MessageError
from broker.common.events import Delivered, Disconnected, Event, Publish, Received
from broker.common.topics import Topics
from sitecheck.core.rules import SitePlan
from sitecheck.core.status import OFFLINE
from sitecheck.record.codec import MAX_SENSORS, Block
from sitecheck.record.store import FILES_IN_A_LIMIT, ReadingStore
from sitecheck.record.transfer import Answer, Piece, Request, Sender

BATCH_SECONDS = 60.0  # the most that a power cut loses, for 1,440 writes a day
BATCH_READINGS = 5000  # a batch that has this many is written early
MAX_BATCHES = 100  # that wait for a slow or full disk: 12 MB
_MAX_REQUESTS = 4  # a `collect` has one open at a time
_CLOSE_SECONDS = 5.0  # a disk that hangs must not keep the node from stopping
_CLOCK_STEP = 0.01  # seconds. A smaller change is the jitter of reading two clocks

log = logging.getLogger(__name__)


class Recorder:
    """One thread calls every method.

    Args:
        folder: where the readings are kept.
        topics, site: whose readings they are.
        keep: for how many seconds they are kept.
        max_bytes: the most that the folder may hold.
        wake: called from another thread when `outgoing` has something new.
    """

    def __init__(
        self,
        folder: Path,
        topics: Topics,
        site: str,
        *,
        keep: float,
        max_bytes: int,
        wake: Callable[[], None],
    ) -> None:
        self._keep, self._topic = keep, topics.site(site, "fetch")
        self._folder, self._max_bytes, self._wake = folder, max_bytes, wake
        self._sender = Sender(topics.site(site, "readings"))
        self._errors = ErrorCounter("faults in recording")
        self._clock_offset = time.time() - monotonic()
        self._when_offline: dict[str, float] = {}
        self._offline: dict[str, float] = {}  # the sensors that stand at that value now
        self._repeat_seconds, self._repeat_at = BATCH_SECONDS, math.inf
        self._store: ReadingStore | None = None  # this and `_fault` are the other thread's alone
        self._fault = ""
        self._changed = threading.Condition()  # guards all that follows
        self._batch = Block()
        self._batches: deque[Block | None] = deque()  # waiting to be written. None stands for a gap
        self._requests: deque[Request] = deque()  # the first is being answered, or its answer sent
        self._answer: bytes | None = None  # to the first request
        self._has_batch = self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def keep_for(self, seconds: float | None) -> None:
        """Follow a new plan. With None nothing more is kept, and nothing is deleted."""
        if seconds is None and self._keep < math.inf:
            self.add({}, monotonic())
            with self._changed:
                self._end_batch()
                self._batches.append(None)
        self._keep = seconds or math.inf

    def follow(self, plans: Sequence[SitePlan]) -> None:
        """Take the plans in force, oldest first, for their `when_offline` values.

        A counter stays unknown while it is offline, as it does for the checker: the value would read as a reset.
        """
        sensors = {name: settings for plan in plans for name, settings in plan.sensors.items()}
        counters = {window.sensor for plan in plans for window in plan.windows.values() if window.is_counter}
        self._when_offline = {
            name: settings.when_offline
            for name, settings in sensors.items()
            if settings.when_offline is not None and name not in counters
        }
        self._offline = {n: value for n, value in self._offline.items() if self._when_offline.get(n) == value}
        self._repeat_seconds = min(
            [BATCH_SECONDS, *(sensors[name].stale_after / 2 for name in self._when_offline)]
        )

    def tick(self, now: float) -> None:
        """Keep the `when_offline` values again when that is due, since whoever reads the rows lets them go stale."""
        if now >= self._repeat_at:
            self._repeat_at = math.inf
            if self._offline:
                self.add(dict.fromkeys(self._offline, OFFLINE), now)

    def add(self, readings: Mapping[str, float], made: float) -> None:
        """Keep readings that were made together, at `made` on the monotonic clock."""
        if self._keep == math.inf:
            return
        if len(readings) > MAX_SENSORS:
            self._errors.add(
                "recording", f"a row of over {MAX_SENSORS:,} sensors is left out. Split the site"
            )
            return
        if self._when_offline:
            readings = self._with_offline_values(readings, made)
        if abs(time.time() - monotonic() - self._clock_offset) > _CLOCK_STEP:
            self._clock_offset = time.time() - monotonic()  # afresh, in case we were only descheduled
        with self._changed:
            self._batch.add(round(1000 * (made + self._clock_offset)), readings)
            if self._batch.readings >= BATCH_READINGS:
                self._end_batch()
                self._has_batch = True
                self._changed.notify()

    def handle(self, event: Event) -> bool:
        """Take an event from the connection. Returns whether it is ours alone."""
        match event:
            case Received(topic, payload, retained) if topic == self._topic:
                if not retained:
                    self._take_request(payload)
                return True
            case Delivered(Piece() as piece):
                self._sender.delivered(piece, monotonic())
                return True
            case Disconnected():
                self._sender.abandon()
        return False

    def outgoing(self) -> Publish | None:
        """The next piece to publish, if there is one. Call it after every wait."""
        with self._changed:
            if self._answer:
                self._sender.begin(self._requests[0].id, self._answer)
                self._answer = b""
            piece = self._sender.take(monotonic())
            if self._answer is not None and not self._sender.busy:
                self._requests.popleft()
                self._answer = None
                self._changed.notify()
        return piece

    def close(self) -> None:
        """Write what is in hand. An empty row says until when the last readings stood."""
        self.add({}, monotonic())
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CLOSE_SECONDS)

    def _with_offline_values(self, readings: Mapping[str, float], made: float) -> Mapping[str, float]:
        values = dict(readings)
        for name in readings.keys() & self._when_offline.keys():
            if readings[name] is OFFLINE:
                values[name] = self._offline[name] = self._when_offline[name]
                self._repeat_at = min(self._repeat_at, made + self._repeat_seconds)
            else:
                self._offline.pop(name, None)
        return values

    def _take_request(self, payload: bytes) -> None:
        try:
            request = Request.decode(payload)
        except MessageError as error:
            self._errors.add(self._topic, f"refused: {error}")
            return
        with self._changed:
            if request not in self._requests and len(self._requests) < _MAX_REQUESTS:
                self._requests.append(request)
                self._changed.notify()

    def _end_batch(self, *, has_room: bool = False) -> None:
        if not self._batch:
            return
        batch, self._batch = self._batch, Block()
        if has_room or len(self._batches) < MAX_BATCHES:
            self._batches.append(batch)
        elif self._batches[-1] is not None:
            self._errors.add("recording", "the disk is too slow or full, so readings are being lost")
            self._batches.append(None)

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closing or self._has_batch or (self._requests and self._answer is None),
                    min(BATCH_SECONDS, max(self._keep / FILES_IN_A_LIMIT, 1)),
                )
                closing, self._has_batch = self._closing, False
                request = self._requests[0] if self._requests and self._answer is None else None
            self._write()
            if request is not None and not closing:
                answer = (
                    Answer(0, 0, 0, 0, Block())
                    if self._store is None
                    else self._store.answer(request, time.time())
                )
                encoded = answer._replace(fault=self._fault).encode()
                with self._changed:
                    self._answer = encoded
                self._wake()

    def _write(self) -> None:
        """Write all that is in hand. While the disk fails, the open batch goes on filling."""
        try:
            store = self._store = self._store or ReadingStore(
                self._folder, self._max_bytes, monotonic(), time.time()
            )
            store.prune(self._keep, monotonic())
            self._write_batches(store)
            with self._changed:
                self._end_batch(has_room=True)
            self._write_batches(store)
        except OSError as error:
            if not self._fault:
                log.error(
                    "%s: cannot record: %s. Checking goes on, and readings wait in memory",
                    self._folder,
                    error.strerror,
                )
            self._fault = error.strerror or "the disk has failed"
        else:
            if self._fault:
                log.info("recording again")
            self._fault = ""

    def _write_batches(self, store: ReadingStore) -> None:
        for _ in range(len(self._batches)):
            if (batch := self._batches[0]) is None:
                store.skip()
            else:
                store.append(batch, self._keep, monotonic())
            with self._changed:
                self._batches.popleft()
