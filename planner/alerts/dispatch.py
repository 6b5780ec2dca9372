"""The sink that runs the alert policy, and hands its notifications to each receiver's worker."""

import itertools
import os
import sys
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

from broker.common.clock import monotonic
from broker.common.events import Publish
from planner.alerts.alertmanager import Alertmanager
from planner.alerts.delivery import MAX_IN_MESSAGE, DeliveryWorker, Health
from planner.alerts.journal import Journal
from planner.alerts.notification import AlertState, Body, Notification
from planner.alerts.notifier import Notifier
from planner.alerts.policy import AlertPolicy
from planner.monitor.events import WatchEvent, stamp
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor

_CLOSING_SECONDS = 3.0  # well within the 10 s that Docker allows between SIGTERM and SIGKILL


class Receiver(NamedTuple):
    """A notifier, the `kind` that the log calls it by, and the journal that lasts across restarts, if any."""

    kind: str
    notifier: Notifier
    journal: Journal | None = None


class Dispatcher:
    """`hold` is `--for`, in seconds. `memory` is the watch's."""

    def __init__(self, fleet: str, hold: float, receivers: Sequence[Receiver], memory: WatchMemory) -> None:
        journals = [receiver.journal for receiver in receivers if receiver.journal is not None]
        earlier = {s: body for journal in journals for s, body in journal.problems.items()}
        self._policy = AlertPolicy(hold, earlier if all(j.reliable for j in journals) else None, memory)
        self._version = -1
        self._run, self._numbers = os.urandom(6).hex(), itertools.count(1)
        self._workers: list[DeliveryWorker] = []
        self._managers: dict[DeliveryWorker, Alertmanager] = {}
        count: Counter[str] = Counter()
        for kind, notifier, journal in receivers:
            count[kind] += 1
            name = kind if count[kind] == 1 else f"{kind}.{count[kind]}"
            size = sys.maxsize if isinstance(notifier, Alertmanager) else MAX_IN_MESSAGE
            worker = DeliveryWorker(name, notifier, fleet, batch_size=size, journal=journal)
            self._workers.append(worker)
            if isinstance(notifier, Alertmanager):
                self._managers[worker] = notifier

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._post(self._policy.close(), self._policy.state()._replace(stopped=True))
        deadline = monotonic() + _CLOSING_SECONDS
        for worker in self._workers:
            worker.close()
        for worker in self._workers:
            worker.finish(deadline)

    def health(self) -> list[Health]:
        """How each receiver is doing. Any thread may ask."""
        return [worker.health for worker in self._workers]

    def emit(self, event: WatchEvent, now: float) -> None:
        """Take an event from the monitor."""
        self._policy.on_event(event, now)

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Pass on all that is due."""
        notifications, state = self._policy.tick(monitor, now), None
        if self._managers and self._policy.version != self._version:
            self._version = self._policy.version
            state = self._policy.state()
        self._post(notifications, state)
        for worker in self._workers:
            worker.check(now)
        return ()

    def _post(self, notifications: list[Notification], state: AlertState | None) -> None:
        stamped = [
            notification._replace(body=self._stamp(notification.body)) for notification in notifications
        ]
        for worker in self._workers:
            manager = self._managers.get(worker)
            if manager is not None and state is not None:
                manager.state = state
            if stamped or (manager is not None and (state is not None or manager.due)):
                worker.post(stamped)

    def _stamp(self, body: Body) -> Body:
        body = {key: list(value) if isinstance(value, tuple) else value for key, value in body.items()}
        return {"id": f"{self._run}-{next(self._numbers)}", "time": stamp(time.time())} | body
