"""One receiver's thread: it delivers the queue in order, and backs off while the receiver fails."""

import copy
import html
import logging
import random
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from broker.common.clock import monotonic
from planner.alerts.journal import Journal
from planner.alerts.notification import Notification, Subject
from planner.alerts.notifier import Notifier, RefusedError, format_failure

FORMAT = 1
MAX_WAITING = 10_000  # about 10 MB for each receiver, in memory and in its journal
MAX_IN_MESSAGE = 100  # about 100 kB, well under the 1 MB that web servers often allow
FIRST_BACKOFF, MAX_BACKOFF = 0.5, 30.0  # a receiver that comes back is paged within half a minute
HUNG_SECONDS = 60.0  # far past an HTTP request's time-out, so only a plugin gets here
MAX_REFUSALS = 3  # a receiver that is being reconfigured may refuse once or twice
SAVE_SECONDS = 1.0  # what a kill can lose behind a hung receiver, against one write for each notification
_REPEAT_SECONDS = 60.0  # between warnings of a full queue, which would otherwise flood the log
_MAX_LINES = 10  # what a chat message shows without being folded

log = logging.getLogger(__name__)


class Health(NamedTuple):
    """How a receiver is doing. `fault` is empty unless it is failing now."""

    receiver: str
    sent: int
    failures: int
    dropped: int
    waiting: int
    fault: str


class NotificationQueue:
    """The notifications that wait for one receiver, in order. Past `limit` the oldest are dropped, and counted.

    The newest on each subject is never dropped, so a receiver that comes back ends with the present state.
    """

    def __init__(self, limit: int = MAX_WAITING) -> None:
        self.dropped = 0
        self._limit = limit
        self._queue: deque[Notification] = deque()
        self._spared: dict[Subject | None, Notification] = {}  # older than all of the queue
        self._newest: dict[Subject | None, Notification] = {}

    def __len__(self) -> int:
        return len(self._spared) + len(self._queue)

    def __iter__(self) -> Iterator[Notification]:
        return chain(self._spared.values(), self._queue)

    def add(self, notifications: Iterable[Notification]) -> None:
        """Queue notifications, and drop the oldest if there are too many."""
        for notification in notifications:
            self._queue.append(notification)
            if notification.subject is not None:
                self._newest[notification.subject] = notification
                if self._spared.pop(notification.subject, None) is not None:
                    self.dropped += 1
            if len(self._queue) > self._limit:
                oldest = self._queue.popleft()
                if self._newest.get(oldest.subject) is oldest:
                    self._spared[oldest.subject] = oldest
                else:
                    self.dropped += 1

    def take(self, count: int) -> list[Notification]:
        """Remove and return up to `count` of the oldest."""
        subjects = list(islice(self._spared, count))
        taken = [self._spared.pop(subject) for subject in subjects]
        taken += [self._queue.popleft() for _ in range(min(count - len(taken), len(self._queue)))]
        for notification in taken:
            if self._newest.get(notification.subject) is notification:
                del self._newest[notification.subject]
        return taken


class DeliveryWorker:
    """`name` is all that the log says of the receiver. Only `finish` ever waits for it.

    A message holds up to `batch_size` notifications. Each is saved to the `journal` before it is sent,
    and within `SAVE_SECONDS` even if the receiver hangs.
    """

    def __init__(
        self,
        name: str,
        notifier: Notifier,
        fleet: str,
        *,
        batch_size: int = MAX_IN_MESSAGE,
        journal: Journal | None = None,
    ) -> None:
        self.name = name
        self._notifier, self._fleet, self._batch_size = notifier, fleet, batch_size
        self._changed = threading.Condition()
        self._queue = NotificationQueue()
        self._batches: deque[list[Notification]] = deque()  # the next messages' contents
        self._journal, self._saving = journal, threading.Lock()
        self._problems = {} if journal is None else dict(journal.problems)
        self._queue.add(() if journal is None else journal.waiting)
        self._pending = bool(self._queue)
        self._closing = self._unsaved = False
        self._sent = self._failures = self._refused = self._logged_drops = 0
        self._refusals = 0  # of the first batch
        self._fault = ""
        self._busy_since: float | None = None
        self._log_at = 0.0
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()
        if journal is not None:
            threading.Thread(target=self._keep_saved, name=f"{name} journal", daemon=True).start()

    @property
    def health(self) -> Health:
        """Its counts so far."""
        with self._changed:
            waiting = len(self._queue) + sum(map(len, self._batches))
            dropped = self._queue.dropped + self._refused
            return Health(self.name, self._sent, self._failures, dropped, waiting, self._fault)

    def post(self, notifications: Sequence[Notification]) -> None:
        """Queue notifications. With none, the notifier is still called, for one that must repeat itself."""
        with self._changed:
            self._queue.add(notifications)
            for subject, body, problem in notifications:
                self._unsaved = True
                if subject is not None and problem:
                    self._problems[subject] = body
                elif subject is not None:
                    self._problems.pop(subject, None)
            self._pending = True
            self._changed.notify_all()

    def check(self, now: float) -> None:
        """Log what the thread cannot, since it may be stuck."""
        if (since := self._busy_since) is not None and now - since > HUNG_SECONDS:
            self._set_fault(f"it has not answered in {HUNG_SECONDS:g} s")
        if (dropped := self._queue.dropped) > self._logged_drops and now >= self._log_at:
            log.warning("%s: its queue is full; %d dropped so far", self.name, dropped)
            self._logged_drops, self._log_at = dropped, now + _REPEAT_SECONDS

    def close(self) -> None:
        """Deliver what waits, and stop at the first failure."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()

    def finish(self, deadline: float) -> None:
        """Wait for the end of `close`, and save and log what was not delivered."""
        self._thread.join(max(deadline - monotonic(), 0))
        health = self.health
        lost = health.waiting + health.dropped
        if self._save() and health.waiting:
            log.warning("%s: notifications kept for the next start: %d", self.name, health.waiting)
            lost = health.dropped
        if lost:
            log.warning("%s: notifications never delivered: %d", self.name, lost)

    def _run(self) -> None:
        backoff = FIRST_BACKOFF
        while self._next_batch():
            last_try = self._closing
            with self._saving:  # a save that the other thread has begun must end first
                unsaved = self._unsaved
            if unsaved:
                self._save()
            batch = self._batches[0]
            if self._deliver(batch):
                backoff = FIRST_BACKOFF
                if batch and not self.health.waiting:
                    self._save()
                continue
            if last_try:
                return
            with self._changed:
                self._changed.wait_for(lambda: self._closing, backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF)

    def _keep_saved(self) -> None:
        """Save what is queued while the other thread waits for the receiver."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsaved or self._closing)
                if self._changed.wait_for(lambda: self._closing, SAVE_SECONDS):
                    return
            if self._unsaved:
                self._save()

    def _save(self) -> bool:
        """Returns whether the journal is now up to date."""
        if self._journal is None:
            return False
        with self._saving:
            with self._changed:
                problems, waiting = dict(self._problems), list(chain(*self._batches, self._queue))
                self._unsaved = False
            return self._journal.save(problems, waiting)

    def _next_batch(self) -> bool:
        """Wait until there is a batch to send. Returns False when closed with none."""
        with self._changed:
            self._changed.wait_for(lambda: self._batches or self._pending or self._closing)
            if self._pending and not self._batches:
                self._batches.append(self._queue.take(self._batch_size))
                self._pending = bool(self._queue)
            return bool(self._batches)

    def _deliver(self, batch: list[Notification]) -> bool:
        """Returns False if the batch must be tried again."""
        self._busy_since = monotonic()
        try:
            self._notifier.notify(self._message(batch))
        except RefusedError as error:
            self._failures += 1
            self._set_fault(f"{format_failure(error)}; a notification that it keeps refusing will be dropped")
            return self._split_or_drop(batch)
        except BaseException as error:  # even a plugin's sys.exit() must not end the thread
            self._failures += 1
            self._set_fault(f"{format_failure(error)}; trying again")
            return False
        else:
            with self._changed:
                self._batches.popleft()
                self._sent += len(batch)
            self._refusals = 0
            self._set_fault("")
        finally:
            self._busy_since = None
        return True

    def _split_or_drop(self, batch: list[Notification]) -> bool:
        """Split a refused batch, or in the end drop a single one. Returns False if it stays as it is."""
        self._refusals += 1
        if len(batch) <= 1 and self._refusals < MAX_REFUSALS:
            return False
        self._refusals = 0
        with self._changed:
            self._batches.popleft()
            if len(batch) > 1:
                self._batches.extendleft([notification] for notification in reversed(batch))
            else:
                self._refused += len(batch)
        return True

    def _message(self, batch: list[Notification]) -> dict[str, Any]:
        lines = [f"{self._fleet}: {notification.body['text']}" for notification in batch[:_MAX_LINES]]
        if len(batch) > len(lines):
            lines.append(f"and {len(batch) - len(lines):,} more")
        return {
            "format": FORMAT,
            "fleet": self._fleet,
            "text": html.escape("\n".join(lines), quote=False),  # chat services read markup in it
            "dropped": self.health.dropped,
            "notifications": [copy.deepcopy(notification.body) for notification in batch],
        }

    def _set_fault(self, fault: str) -> None:
        """Log a fault when it begins, changes or ends."""
        before, self._fault = self._fault, fault
        if fault != before:
            log.log(
                logging.WARNING if fault else logging.INFO,
                "%s: %s",
                self.name,
                fault or "delivery works again",
            )
