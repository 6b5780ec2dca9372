"""A site's sensors and windows, kept up to date as readings come and time passes. The checker judges the sums.

Invariants:
1. A sensor is KNOWN only while its latest reading is finite, fresh and within its range.
2. A range is assumed only if no reading has disproved it since the last good one, or within the window.
3. A formula is unknown if one of its inputs is, and an assumption if one stands at its `when_offline` value.
4. A reading that queued up while the node was paused is never dated later than the start of the pause.
"""

import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from sitecheck.core.inputs import SensorInput, WindowInput
from sitecheck.core.parts import Interval
from sitecheck.core.rules import formulas_of
from sitecheck.core.status import OFFLINE, SAME_MOMENT
from sitecheck.core.tracker import ASSUMED, FAULTY, KNOWN, MISSING, Tracker

MAX_UNPLANNED_SENSORS = 10_000  # whose readings are kept for a later plan: about 2 MB
DRAIN_SECONDS = 0.5  # after a pause. A pipe holds 64 KB, and a node reads that in a tenth of this
_GAP = math.nan, math.nan


class Sensors:
    """The inputs of the rules in force. Each change appends the parts that need judging to `touched`."""

    def __init__(self, sensors: dict[str, SensorInput], windows: list[WindowInput]) -> None:
        self.by_name, self.windows = sensors, windows
        self.touched: list[Tracker] = []
        self.unknown: dict[str, str] = {
            window.name: window.name for window in windows
        }  # and how each is shown
        self.unplanned: dict[str, tuple[float, float]] = {}  # readings that a later plan may want
        self.clock_offset = 0.0
        self.deadline = -math.inf  # after this time, `advance` has work
        self._formulas = formulas_of({name: sensor.settings for name, sensor in sensors.items()})
        self._computed_at: float | None = None  # when an input of a formula changed, if one has
        self._doubted: dict[str, SensorInput] = {}
        self._expiries: list[tuple[float, str]] = []
        self._fed: list[WindowInput] = []
        self._windows_due = -math.inf if windows else math.inf
        self.paused_at, self.drained_at = math.inf, -math.inf
        self.quick_after = -math.inf  # a reading made later has nothing to do with a pause
        # For each sensor with readings since the pause: their range, and when the one before the pause went stale
        self._backlog: dict[str, tuple[Interval, float]] = {}
        for sensor in sensors.values():
            self._change(sensor, math.nan)

    def carry_over(self, old: "Sensors", now: float) -> None:
        """Start from what was read under the rules before, and judge it afresh."""
        self.clock_offset, self.paused_at, self.drained_at = old.clock_offset, old.paused_at, old.drained_at
        self.quick_after = old.quick_after
        kept = old.unplanned | {name: (s.value, s.read_at) for name, s in old.by_name.items()}
        spare = ((name, reading) for name, reading in kept.items() if name not in self.by_name)
        self.unplanned = dict(islice(spare, MAX_UNPLANNED_SENSORS))
        for name, sensor in self.by_name.items():
            value, sensor.read_at = kept.get(name, (math.nan, -math.inf))
            if (before := old.by_name.get(name)) is not None:
                self._inherit(sensor, before, now)
            if name in self._formulas:
                self._computed_at = now
            else:
                # A reading from a pause may be newer than its date.
                made = max(sensor.read_at, min(self.drained_at, now))
                is_fresh = value is OFFLINE or now <= sensor.read_at + sensor.stale_after
                self._change(sensor, value if is_fresh else math.nan)
                self._feed(sensor, [window for window in sensor.windows if window.is_new], made)

    def _inherit(self, sensor: SensorInput, before: SensorInput, now: float) -> None:
        sensor.last_number, sensor.offline_until = before.last_number, before.offline_until
        sensor.queued_at = before.queued_at
        sensor.disproved_until = min(before.disproved_until, now)
        if (
            before.low < sensor.low or sensor.high < before.high
        ):  # earlier readings were not held to this range
            sensor.disproved_until = now
        if sensor.last_number is not None and not sensor.low <= sensor.last_number <= sensor.high:
            sensor.disproved_until = math.inf
        if sensor.disproved_until > -math.inf:
            self._doubted[sensor.name] = sensor

    def take(self, sensor: SensorInput, value: float, made: float) -> None:
        """Take a reading that is no older than the one in hand."""
        if sensor.settings.formula:
            return
        if made > self.paused_at:
            sensor.queued_at, made = made, max(self.paused_at, sensor.read_at)
        elif made <= sensor.queued_at + SAME_MOMENT:  # a device has repeated that reading
            made = sensor.read_at
        self._take(sensor, value, made)

    def _take(self, sensor: SensorInput, value: float, made: float) -> None:
        before = sensor.held() if sensor.windows else _GAP, sensor.expiry
        sensor.read_at = made
        if value != sensor.value:
            self._change(sensor, value)
        if sensor.feeds_formula:
            self._note_input(made)
        if not sensor.windows:
            return
        if self.paused_at == math.inf or (made >= sensor.queued_at and sensor.name not in self._backlog):
            self._feed(sensor, sensor.windows, made)
        else:
            values, expiry = self._backlog.get(sensor.name, before)
            ends = (*values, *sensor.held())
            self._backlog[sensor.name] = (
                _GAP if any(map(math.isnan, ends)) else (min(ends), max(ends)),
                expiry,
            )
            self.deadline = -math.inf

    def pause(self, since: float, now: float) -> None:
        """The node has not run since then. What comes next may have been read at any time in between."""
        self.paused_at, self.drained_at = min(self.paused_at, since), now + DRAIN_SECONDS
        self.deadline, self.quick_after = -math.inf, math.inf

    def end_pause(self, now: float) -> None:
        """Give each window the range of the readings that queued up, for the whole of the pause."""
        for name, (values, expiry) in self._backlog.items():
            sensor = self.by_name[name]
            for window in sensor.windows:
                window.hold(values, self.paused_at, expiry, self.clock_offset)
            self._feed(sensor, sensor.windows, now)
        self._backlog.clear()

    def advance(self, now: float, *, clock_has_stepped: bool = False) -> None:
        """Let time pass, and bring the formulas and the windows up to date with the readings taken."""
        self._expire(now)
        if self._computed_at is not None:
            self._compute(now)
        if self.paused_at < math.inf and now > self.drained_at:
            self.end_pause(now)
            self.paused_at, self.quick_after = math.inf, now + SAME_MOMENT
        if self.windows:
            self._move_windows(now, clock_has_stepped)
        self.deadline = min(self._expiries[0][0] if self._expiries else math.inf, self._windows_due)
        if self.paused_at < math.inf:
            self.deadline = min(self.deadline, self.drained_at)

    @property
    def doubted(self) -> frozenset[str]:
        """The sensors whose last number was outside their range. A restart must not forget them."""
        return frozenset(name for name, sensor in self._doubted.items() if sensor.disproved)

    def recoveries(self, now: float) -> dict[str, float]:
        """For each sensor that is back in range while its fault is still in a window: the seconds since."""
        ages = {}
        for name, sensor in self._doubted.items():
            reach = 2 * max((each.window.seconds for each in sensor.windows), default=0)  # two, for blocks
            if now - reach < sensor.disproved_until < math.inf:
                ages[name] = now - sensor.disproved_until
        return ages

    def note_recoveries(self, ages: Mapping[str, float], then: float) -> None:
        """Take the `recoveries` of a time no later than `then`."""
        for name in ages.keys() & self.by_name.keys():
            sensor = self._doubted[name] = self.by_name[name]
            sensor.disproved_until = max(sensor.disproved_until, then - ages[name])

    def doubt(self, names: Iterable[str]) -> None:
        """After a restart: assume nothing of these sensors until each has a good reading."""
        for sensor in filter(None, map(self.by_name.get, names)):
            sensor.last_number, sensor.disproved_until, self._doubted[sensor.name] = (
                math.nan,
                math.inf,
                sensor,
            )
            self._change(sensor, math.nan)

    def save_windows(self, now: float) -> dict[str, Any]:
        """The windows' contents, as JSON. Their readings end where a pause that is not yet drained began."""
        saved = {}
        for window in self.windows:
            offline = min(window.sensor.offline_until, now) - now
            saved[window.key] = window.accumulator.save() | {
                "now": now + window.lead,
                "until": min(now, self.paused_at) + window.lead,
                "offline": None if offline == -math.inf else offline,
            }
        return saved

    def restore_windows(self, saved: Mapping[str, Any], then: float) -> None:
        """Take what `save_windows` gave at `then`, by this run's clock. The time since is a gap."""
        for window in self.windows:
            if (content := saved.get(window.key)) is not None:
                window.accumulator.restore(content)
                window.lead = content["now"] - then
                window.hold(_GAP, content["until"] - window.lead, then, self.clock_offset)
                if content["offline"] is not None:
                    window.sensor.offline_until = then + content["offline"]

    def clear_windows(self, now: float) -> None:
        """Start every window again from the reading in hand."""
        self.note_recoveries(dict.fromkeys(self._doubted, 0.0), now)
        for window in self.windows:
            window.clear()
            self._feed(window.sensor, [window], now)
        self.deadline = self._windows_due = -math.inf

    def _change(self, sensor: SensorInput, value: float) -> None:
        """Put a new reading into every part that it belongs to."""
        if sensor.quality is KNOWN and sensor.low <= value <= sensor.high:
            sensor.move_to(value, self.touched)
            return
        if math.isfinite(sensor.value):
            sensor.last_number = sensor.value
        # Going offline must not hide a disproved range, which a monitor would assume once the site is lost.
        is_hidden = sensor.disproved and sensor.assume_range
        assumed = sensor.when_offline if value is OFFLINE and not is_hidden else None
        sensor.offline_until = math.inf if assumed is not None else min(sensor.offline_until, sensor.read_at)
        if math.isfinite(value):
            self._take_number(sensor, value)
            return
        sensor.value = OFFLINE if value is OFFLINE else math.nan
        self.unknown[sensor.name] = sensor.name if assumed is None else ""
        if assumed is not None:
            sensor.move_within(ASSUMED, (assumed, assumed), self.touched)
        else:
            may_assume = sensor.assume_range and not sensor.disproved
            sensor.move_within(ASSUMED if may_assume else MISSING, sensor.span, self.touched)

    def _take_number(self, sensor: SensorInput, value: float) -> None:
        self.unknown.pop(sensor.name, None)
        if not sensor.queued and not sensor.settings.formula:
            sensor.queued = True
            heapq.heappush(self._expiries, (sensor.read_at + sensor.stale_after, sensor.name))
        if sensor.low <= value <= sensor.high:
            if sensor.disproved:
                sensor.disproved_until = sensor.read_at if self.paused_at == math.inf else self.drained_at
            sensor.last_number = None
            if not sensor.windows:
                self._doubted.pop(sensor.name, None)
            sensor.set_quality(KNOWN, self.touched)
        else:
            sensor.last_number, sensor.disproved_until, self._doubted[sensor.name] = value, math.inf, sensor
            if sensor.quality is not FAULTY:
                sensor.move_within(FAULTY, sensor.span, self.touched)
        sensor.move_to(value, self.touched)

    def _feed(self, sensor: SensorInput, windows: Sequence[WindowInput], made: float) -> None:
        if windows and math.isfinite(made):
            for window in windows:
                window.hold(sensor.held(), made, sensor.expiry, self.clock_offset)
            self._fed += windows
            self.deadline = -math.inf

    def _note_input(self, made: float) -> None:
        self._computed_at = made if self._computed_at is None else max(self._computed_at, made)
        self.deadline = -math.inf

    def _expire(self, now: float) -> None:
        while self._expiries and now > self._expiries[0][0]:
            sensor = self.by_name[heapq.heappop(self._expiries)[1]]
            expiry = sensor.read_at + sensor.stale_after
            if sensor.name in self.unknown:
                sensor.queued = False
            elif now > expiry:
                sensor.queued = False
                self._change(sensor, math.nan)
                self._fed += sensor.windows
                if sensor.feeds_formula:
                    self._note_input(expiry)
            else:
                heapq.heappush(self._expiries, (expiry, sensor.name))

    def _compute(self, now: float) -> None:
        """A formula's reading dates from its newest input, and goes stale with its oldest."""
        for name, formula in self._formulas.items():
            sensor, inputs = self.by_name[name], [self.by_name[source] for source in formula.inputs]
            made = max(sensor.read_at, *(each.read_at for each in inputs))
            if not all(each.quality is KNOWN for each in inputs):
                made = max(made, self._computed_at or -math.inf)
            sensor.stale_after = min(each.expiry for each in inputs) - made
            sensor.queued_at = max(each.queued_at for each in inputs)
            value = formula.value({each.name: each.held()[0] for each in inputs})
            if any(each.disproved for each in inputs):  # then its own range cannot be assumed either
                self.doubt([name])
            if math.isfinite(value) and any(each.offline_until == math.inf for each in inputs):
                is_in_range = sensor.low <= value <= sensor.high
                sensor.when_offline, value = value, OFFLINE if is_in_range else value
            self._take(sensor, value, made)
        self._computed_at = None

    def _move_windows(self, now: float, clock_has_stepped: bool) -> None:
        """Evaluate the windows that have a new reading, or all of them once any is due."""
        due, self._fed = self._fed, []
        if now > self._windows_due or clock_has_stepped or self._backlog:
            due, self._windows_due = self.windows, math.inf
        for window in due:
            if self.paused_at < math.inf and window.sensor.name in self._backlog:
                window.move_within(MISSING, window.span, self.touched)
            else:
                deadline = window.evaluate(now, self.clock_offset, self.touched)
                self._windows_due = min(self._windows_due, deadline)
            if window.quality is KNOWN:
                self.unknown.pop(window.name, None)
            else:
                self.unknown[window.name] = window.label
