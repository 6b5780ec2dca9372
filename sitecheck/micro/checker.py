"""The checker: readings and the time go in, and promises come out. See `sitecheck.core.checker`.

Invariants, after every `update`:
1. Each part's promise holds its exact sum.
2. A part with a term that is unseen, unreadable, stale or out of range is not KNOWN, and the state is not `ok`.
3. A promise that is broken or withdrawn is due at once. Sensors that return one by one are reported together.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

from .exact import ANYTHING, INF, Interval, enclose
from .part import ASSUMED, FAULTY, KNOWN, MISSING, REQUALIFIED, Input, holds, overlap
from .rules import Layout, RuleMessage

MAX_LISTED = 20  # names in one report
MAX_SPARE = 32  # readings kept for sensors that a later plan may have
GATHER_MS = 1000  # sensors that return within this time cost one report
# In hundredths of a message; `sitecheck.core.budget` explains them.
_CREDIT, _BURST, _SOLVENT, _MAX_DEBT = 108, 800, 300, 2400
_FAST_MS = 4000
FALLING = " (it keeps falling, so it is not a counter)"

# What outlives a change of rules. By a sensor's name: its value, when that was read, its last number,
# when its range was last in doubt, and that range. By a window's key: its accumulator.
Kept: TypeAlias = dict[Any, Any]


class Checker:
    """Checks one site's readings against the plans of some updates. Times are milliseconds, never decreasing."""

    in_debt = fast = False
    readings, credit, read_at = 0, _BURST, -INF

    def __init__(self, updates: list[RuleMessage], kept: Kept) -> None:
        layout = Layout()
        try:
            layout.fill(updates)
        except BaseException:
            layout.release()
            raise
        self.release = layout.release
        self.parts, self.sensors, self.windows = layout.parts, layout.sensors, layout.windows
        self._inputs = layout.inputs
        self._planned = any(not update.retires for update in updates)
        self.compact = bool(updates) and updates[-1].compact
        self.confirm = bool(updates) and updates[-1].confirm
        self.state = "unknown"
        self._said: tuple[str, list[str]] = "", []  # the state and the unknown inputs
        self._said_at = -GATHER_MS
        self._promises_changed = self._lending = False
        self._spare: Kept = {}
        for name, reading in kept.items():
            if name in self._inputs:
                sensor = self._inputs[name]
                value, read_at, sensor.last_number, until, before = reading
                # Earlier readings were not held to a range that has narrowed.
                sensor.disproved_until = min(until if holds(sensor.range, *before) else INF, read_at)
                if sensor.last_number and not holds(sensor.range, *sensor.last_number):
                    sensor.disproved_until = INF
                self._take(sensor, value, read_at)
            elif isinstance(name, str) and len(self._spare) < MAX_SPARE:
                self._spare[name] = reading
        self._new_windows = []
        for source in self.windows:
            sensor = source.window.sensor
            if _key(source) in kept:
                source.window = kept[_key(source)]
                source.window.sensor = sensor
            else:
                self._new_windows.append(source.window)

    def keep(self) -> Kept:
        """What the next checker should start with."""
        kept = dict(self._spare)
        for sensor in self.sensors:
            kept[sensor.name] = (
                sensor.value,
                sensor.read_at,
                sensor.last_number,
                sensor.disproved_until,
                sensor.range,
            )
        for source in self.windows:
            kept[_key(source)] = source.window
        return kept

    def update(self, readings: Mapping[str, object], now: int, clock_offset: int) -> bool:
        """Take readings, or none to let time pass. Returns whether a report is due."""
        for name, reading in readings.items():
            sensor = self._inputs.get(name)
            if sensor and not sensor.window:
                self._take(sensor, enclose(reading), now)
            elif not sensor and (name in self._spare or len(self._spare) < MAX_SPARE):
                self._spare[name] = enclose(reading), now, None, -INF, ANYTHING
        if readings:
            self.fast, self.read_at, self.readings = now - self.read_at < _FAST_MS, now, self.readings + 1
            self.credit = min(self.credit + _CREDIT, _BURST)
            self.in_debt = self.in_debt and self.credit < _SOLVENT
        changed = self._said[0] == ""
        for sensor in self.sensors:
            if now - sensor.read_at > sensor.stale_after or not sensor.value:
                _set_unknown(sensor)
            changed = changed or sensor.change > 0
        for source in self.windows:
            self._move_window(source, readings, now, clock_offset)
            changed = changed or source.change > 0
        self._new_windows.clear()
        is_due = (changed and self._judge()) or (self._promises_changed and now >= self._said_at + GATHER_MS)
        self._spend(is_due)
        return is_due

    def doubted(self, now: int) -> list[str]:
        """The sensors whose range has been disproved, now or within a window. A restart must not forget them."""
        reach = max([0] + [2 * source.window.length for source in self.windows if not source.window.trailing])
        return [sensor.name for sensor in self.sensors if sensor.disproved_until + reach > now]

    def doubt(self, names: list[str] | None) -> None:
        """After a restart: assume nothing of these sensors, or of any, until each has a good reading."""
        for sensor in self.sensors:
            if names is None or sensor.name in names:
                sensor.disproved_until, sensor.last_number = INF, (INF + 1, INF + 1)

    def ask(self, grants: Mapping[str, int]) -> None:
        """Narrow these parts' promises to their exact values, and take their grants, in percent."""
        for part in self.parts:
            if part.id in grants and part.listed()[0] < FAULTY:
                part.answer(grants[part.id], self)
                self._lending = True
        self._spend(2)
        self._set_state()

    def reported(self, now: int) -> None:
        """Note that all there is to say has been said."""
        self._said, self._said_at, self._promises_changed = (self.state, self.unknown()), now, False

    def unknown(self) -> list[str]:
        """The first few sensors that are unseen, unreadable or stale, and windows that are not full."""
        inputs = self.sensors + self.windows
        return [
            source.window.sensor.name + FALLING if source.window and source.window.falling else source.name
            for source in inputs
            if source.quality != KNOWN and (source.window or source.quality != FAULTY)
        ][:MAX_LISTED]

    def broken(self) -> list[str]:
        """The names of the first few broken rules."""
        return distinct(label for part in self.parts for label in part.broken)[:MAX_LISTED]

    def _spend(self, messages: int) -> None:
        self.credit = max(self.credit - 100 * messages, -_MAX_DEBT)
        self.in_debt = self.in_debt or self.credit < 0

    def _take(self, sensor: Input, value: Interval | None, now: int) -> None:
        sensor.read_at = now
        if value:
            is_good, sensor.last_number = holds(sensor.range, *value), value
            sensor.disproved_until = min(sensor.disproved_until, now) if is_good else INF
            sensor.set(KNOWN if is_good else FAULTY, value)
        else:
            _set_unknown(sensor)

    def _move_window(
        self, source: Input, readings: Mapping[str, object], now: int, clock_offset: int
    ) -> None:
        window = source.window
        sensor = window.sensor
        value = sensor.value if sensor.quality == KNOWN else None
        if window in self._new_windows:  # it starts with the reading in hand
            window.advance(sensor.read_at if value else now, clock_offset)
            window.add(value, sensor.read_at if value else now)
        window.advance(now, clock_offset)
        if sensor.name in readings:
            window.add(value, now)
        bounds = window.bounds(now)
        disproved = sensor.disproved_until == INF or sensor.disproved_until > window.start
        is_bounded = window.complete or (sensor.assume_range and not window.falling)
        if sensor.quality != FAULTY and not is_bounded:
            quality = MISSING
        elif disproved and (sensor.assume_range or sensor.disproved_until == INF):
            quality = FAULTY  # even for a finished block: a monitor would assume the range of the next
        else:
            quality = KNOWN if window.complete else ASSUMED
        source.set(quality, overlap(bounds, source.span) if is_bounded else None)

    def _judge(self) -> bool:
        """Judge the parts whose inputs have changed. Returns whether that must be reported at once."""
        urgent = False
        for part in self.parts:
            change = 0
            for source, _ in part.terms:  # a generator would be allocated for every part
                change = max(change, source.change)
            if change == REQUALIFIED or (change and (part.promised or part.broken)):
                before = part.listed()
                part.judge(self)
                if part.listed() != before:
                    self._promises_changed = True
                    urgent = urgent or before[0] != MISSING or bool(part.broken)
        for source in self._inputs.values():
            source.change = 0
        self._set_state()
        if urgent or self.state == self._said[0]:
            return urgent
        # Under `--confirm`, a rule that is crossed within a promise needs no report.
        return self._promises_changed or not self._lending or self.unknown() != self._said[1]

    def _set_state(self) -> None:
        if any(part.broken for part in self.parts):
            self.state = "violation"
        else:
            self.state = "ok" if self._planned and not self.unknown() else "unknown"


def distinct(names: Any) -> list[str]:
    """Names in order, each once. MicroPython's dictionaries keep no order."""
    found = []
    for name in names:
        if name not in found:
            found.append(name)
    return found


def _set_unknown(sensor: Input) -> None:
    sensor.set(ASSUMED if sensor.assume_range and sensor.disproved_until < INF else MISSING, None)


def _key(source: Input) -> tuple[object, ...]:
    """A window keeps its content while its sensor is read in the same way."""
    sensor = source.window.sensor
    return source.name, sensor.settings, sensor.stale_after, sensor.range
