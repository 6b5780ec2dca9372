"""Passes snapshots of the fleet from the monitor's thread to the web server.

Invariants:
1. A reader gets only a snapshot from a turn of the monitor's loop that began after it asked. So a stalled
   monitor gives no answer, and never an old one.
2. A snapshot's verdicts are the monitor's. In a large fleet its intervals and sites may be older: see `LiveView`.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from broker.common.clock import monotonic
from broker.common.events import Publish
from planner.alerts.delivery import Health
from planner.display.live_view import LiveView
from planner.display.table import is_recent_change
from planner.log.keeper import LogKeeper
from planner.monitor.events import Contributor, WatchEvent
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.roster import Roster
from planner.monitor.view import FleetView, worst_first

STALL_SECONDS = 3.0  # thirty ticks, and within the 5 s for which the page trusts an answer
MAX_RECENT = 8  # the log has the rest
MAX_CONTRIBUTORS = 12  # a screenful on a phone


@dataclass(frozen=True)
class Snapshot:
    """The fleet at the monotonic time `at`, which is the Unix time `wall`.

    `recent` holds events with their Unix times, newest first. `contributors` has the constraints that were asked for.
    """

    at: float
    wall: float
    roster: Roster
    recent: tuple[tuple[float, WatchEvent], ...]
    contributors: Mapping[str, list[Contributor]]
    _view: FleetView

    @cached_property
    def fleet(self) -> FleetView:
        """With every constraint in order. A reader's thread pays for the sorting."""
        return replace(self._view, constraints=sorted(self._view.constraints, key=worst_first))


class Board:
    """A sink that holds the latest snapshot. Any thread may read the `keeper`'s state and the receivers' `health`."""

    def __init__(
        self, memory: WatchMemory, keeper: LogKeeper, health: Callable[[], Sequence[Health]]
    ) -> None:
        self.keeper, self.health = keeper, health
        self._memory, self._live = memory, LiveView(memory)
        self._posted = threading.Condition()
        self._snapshot: Snapshot | None = None
        self._asked_at = -math.inf
        self._chosen: list[str] = []  # one for each reader that is waiting
        self._recent: deque[tuple[float, WatchEvent]] = deque(maxlen=MAX_RECENT)

    def ask(self, chosen: str = "") -> Snapshot | None:
        """Wait for a fresh snapshot, with the sites of a `chosen` constraint. None if the monitor has stalled."""
        with self._posted:
            self._asked_at = asked_at = monotonic()
            self._chosen.append(chosen)
            fresh = self._posted.wait_for(
                lambda: self._snapshot is not None and self._snapshot.at > asked_at, STALL_SECONDS
            )
            self._chosen.remove(chosen)
            return self._snapshot if fresh else None

    def emit(self, event: WatchEvent, now: float) -> None:
        """Take an event from the watch."""
        self._live.on_event(event)
        if is_recent_change(event):
            self._recent.appendleft((self._memory.wall, event))

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Post a snapshot if somebody waits for one."""
        self._live.tick(monitor, now)
        with self._posted:
            chosen = set(self._chosen)
        if self._asked_at >= (0 if self._snapshot is None else self._snapshot.at):
            ledger = monitor.ledger
            sites = {
                name: monitor.contributors(ledger.tallies[name], MAX_CONTRIBUTORS)
                for name in chosen
                if name in ledger.tallies
            }
            fleet = self._live.view(monitor, now)
            with self._posted:
                self._snapshot = Snapshot(
                    now, self._memory.wall, ledger.roster, tuple(self._recent), sites, fleet
                )
                self._posted.notify_all()
        return ()
