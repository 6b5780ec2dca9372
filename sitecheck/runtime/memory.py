"""What a node must remember through a restart, and when to write it down. No I/O or clock.

It remembers which sensors have disproved their ranges, the last value of each sensor that never goes stale,
and what its windows hold.

Invariants:
1. What is on the disk never lets a later run believe more than this one does. A change that would is written
   before it is reported. The caller deletes the file if it cannot write it, and a missing file puts all in doubt.
2. Writes are rationed, to spare flash. With the ration used up, the node writes once that it knows nothing, and
   no later change can make that wrong.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from sitecheck.core.documents import expect, field, number
from sitecheck.protocol.node import Node, Time
from sitecheck.runtime.ratelimit import RateLimit
from sitecheck.sources.freshness import CLOCK_TOLERANCE
from sitecheck.sources.intake import Intake

BURST, INTERVAL = 10, 600.0  # so at most 300 writes a day, which an SD card bears for decades
FIRST_SAVE_SECONDS, SAVE_SECONDS = 5.0, 3600.0  # windows are saved at intervals that double between these
# A clock that is stepped within this of a boot was wrong when the windows were restored
SYNC_SECONDS = 3600.0


class MachineClock(NamedTuple):
    """How far this machine's clocks can be trusted across a restart."""

    machine: (
        str  # names this boot of the machine, through which the monotonic clock runs on. Empty if unknown
    )
    is_set: bool  # the wall clock has been synchronised


class Memory(NamedTuple):
    """The content of the file. A value of None is one that is not known."""

    doubted: frozenset[str] = frozenset()
    values: Mapping[str, float | None] = MappingProxyType({})
    windows: Mapping[str, Any] = MappingProxyType({})
    saved_at: Time = Time(0.0, 0.0)
    machine: str = ""
    recoveries: Mapping[str, float] = MappingProxyType({})  # see `Sensors.recoveries`

    def to_json(self) -> dict[str, Any]:
        """The memory as it is stored."""
        stored = {"doubted": sorted(self.doubted), "values": dict(self.values), "windows": dict(self.windows)}
        return (
            stored | self.saved_at._asdict() | {"machine": self.machine, "recoveries": dict(self.recoveries)}
        )

    @classmethod
    def read(cls, document: dict[str, Any]) -> "Memory":
        """Read it, or raise ShapeError."""
        values = field(document, "values", dict)
        return cls(
            frozenset(expect(name, str, "doubted") for name in field(document, "doubted", list)),
            {name: None if value is None else number(value, "a value") for name, value in values.items()},
            field(document, "windows", dict),
            Time(number(document.get("now"), "now"), number(document.get("wall"), "wall")),
            field(document, "machine", str),
            {name: number(age, "a recovery") for name, age in field(document, "recoveries", dict).items()},
        )


class Keeper:
    """Gives a new node what the last run `stored`, and says when to store it again."""

    def __init__(
        self, node: Node, intake: Intake, stored: Memory | None, time: Time, clock: MachineClock
    ) -> None:
        self._node, self._intake, self._machine, self._stored = node, intake, clock.machine, stored
        self._writes = RateLimit(burst=BURST, interval=INTERVAL)
        self._offset = time.wall - time.now
        self._windows_since = math.inf  # when there first were windows to save
        self._save_at = self._sync_by = -math.inf
        sensors = node.checker.sensors
        sensors.doubt(list(sensors.by_name) if stored is None else stored.doubted)
        intake.expect(None if stored is None else stored.values)
        if stored is not None and stored.windows:
            self._restore_windows(stored, time, clock)

    def due(self, time: Time, *, stopping: bool = False) -> Memory | None:
        """What to write now, if anything. Call it before each report, and now and then between them."""
        sensors, stored = self._node.checker.sensors, self._stored
        if not self._node.installed.updates:
            return None
        doubted, values = sensors.doubted, self._intake.last_values()
        forced = bool(sensors.windows) and (self._windows_are_due(time) or stopping)
        if stored is not None and not forced and (doubted, values) == (stored.doubted, stored.values):
            return None
        if not (stopping or self._writes.allow(time.now)):
            if stored is not None and not forced and _covers(stored, doubted, values):
                return None
            doubted, values = doubted | (stored or Memory()).doubted, dict.fromkeys(values)
        self._stored = Memory(doubted, values)
        windows, recoveries = sensors.save_windows(time.now), sensors.recoveries(time.now)
        return Memory(doubted, values, windows, time, self._machine, recoveries)

    def _restore_windows(self, stored: Memory, time: Time, clock: MachineClock) -> None:
        """Windows are of use only if we know how long ago they were saved."""
        then = stored.saved_at.now
        if not clock.machine or clock.machine != stored.machine:
            then = stored.saved_at.wall - self._offset if clock.is_set else math.inf
            self._sync_by = time.now + SYNC_SECONDS
        sensors = self._node.checker.sensors
        sensors.clock_offset = self._offset
        sensors.note_recoveries(stored.recoveries, min(then, time.now))
        try:
            if then <= time.now:
                sensors.restore_windows(stored.windows, then)
        except (KeyError, TypeError, ValueError):
            sensors.clear_windows(time.now)

    def _windows_are_due(self, time: Time) -> bool:
        """An old copy still serves: a counter's next reading gives the whole rise since."""
        sensors, offset = self._node.checker.sensors, time.wall - time.now
        if self._windows_since == math.inf:
            self._windows_since, self._save_at = time.now, time.now + FIRST_SAVE_SECONDS
        stepped = abs(offset - self._offset) > CLOCK_TOLERANCE  # then the copy's date is wrong
        if not stepped and time.now < self._save_at:
            return False
        if stepped and time.now < self._sync_by:
            sensors.clear_windows(time.now)
            self._sync_by = -math.inf
        interval = min(max(time.now - self._windows_since, FIRST_SAVE_SECONDS), SAVE_SECONDS)
        self._offset, self._save_at = offset, time.now + interval
        return stepped or any(each.window.seconds > interval for each in sensors.windows)


def _covers(stored: Memory, doubted: frozenset[str], values: Mapping[str, float | None]) -> bool:
    """Whether a run that starts from `stored` would believe no more than these facts allow."""
    unchanged = (stored.values.get(name, math.nan) in (None, value) for name, value in values.items())
    return doubted <= stored.doubted and all(unchanged)
