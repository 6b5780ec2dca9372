"""The checker: readings and the time go in, and a status comes out when it has changed.

`Sensors` passes a reading on to the terms that use it: its own, its windows' and its formulas'. Each belongs to a
part, whose `Tracker` keeps the sum and the promise. While the sum stays within the promise, no status is returned.

Invariants, after every call:
1. Each promise in the last status returned contains its true part, in exact arithmetic.
2. A part with a term that is unseen, unreadable, stale or out of range has no promise, and the state is not
   `ok`. It may be listed as `assumed` or `faulty` instead.
3. A broken rule is reported by the call that breaks it. Only recoveries are delayed: a violation
   lasts until its part leaves the band, and sensors that return one by one are announced together.
4. A reading costs only the parts that it touches.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

from sitecheck.core.budget import Budget
from sitecheck.core.inputs import build_inputs
from sitecheck.core.parts import Interval, Part, parts_of
from sitecheck.core.rules import SitePlan
from sitecheck.core.sensors import MAX_UNPLANNED_SENSORS, Sensors
from sitecheck.core.status import MAX_LISTED, State, Status, Violation
from sitecheck.core.tracker import ASSUMED, FAULTY, KNOWN, Promise, Quality, Tracker

GATHER_SECONDS = 1.0  # sensors that return within this time cost one report, and not one each
MAX_CLOCK_STEP = 0.05  # seconds. Reading the two clocks one after the other never differs by this much


class Checker:
    """Checks one site's readings against every plan that it is given. Times are seconds, never decreasing.

    `compact` rounds bands outward to 32-bit floats. `confirm` says that a monitor may `ask`, so bands can grow.
    Set `clock_offset` to Unix time minus `now`, for blocks and schedules.
    """

    def __init__(
        self, plans: Sequence[SitePlan] = (), *, compact: bool = False, confirm: bool = False
    ) -> None:
        self.clock_offset = 0.0
        self.sensors = Sensors({}, [])
        self._budget = Budget()
        self._sent_at = -math.inf
        self._build(plans, compact=compact, confirm=confirm)

    def enforce(
        self, plans: Sequence[SitePlan], now: float, *, compact: bool = False, confirm: bool = False
    ) -> Status:
        """Swap the rules, and judge the readings in hand afresh. A window that stays keeps its content."""
        old = self.sensors
        old.clock_offset = self.clock_offset
        old.end_pause(now)
        self._build(plans, compact=compact, confirm=confirm)
        self.sensors.carry_over(old, now)
        self._conclude(now)
        return self.status()

    def update(self, readings: Mapping[str, float], now: float, age: float = 0.0) -> Status | None:
        """Take readings made together `age` seconds ago (NaN is unreadable). Return the status if it changed."""
        sensors, made = self.sensors, now - age
        if self._is_timed:
            sensors.clock_offset = self.clock_offset
        for name, value in readings.items():
            sensor = sensors.by_name.get(name)
            if sensor is None:
                if name in sensors.unplanned or len(sensors.unplanned) < MAX_UNPLANNED_SENSORS:
                    sensors.unplanned[name] = value, made
                continue
            if age and made < sensor.read_at:
                continue  # older than the reading in hand
            sole = sensor.sole
            if sole is not None and sole.low <= value <= sole.high and made > sensors.quick_after:
                sensor.read_at, sensor.value, sole.value = made, value, value  # the usual case, kept quick
            else:
                sensors.take(sensor, value, made)
        if self._has_budget:
            self._earn(bool(readings), now)
        if sensors.touched or now > self._due or now > sensors.deadline:
            return self._conclude(now)
        return self._conclude(now) if self._is_timed and self._clock_has_stepped() else None

    def ask(self, grants: Mapping[str, float], now: float) -> Status:
        """Narrow these parts' promises to their exact values, and take their grants. See `loan`."""
        self._budget.reading = False
        self._conclude(now, silent=True)
        self._budget.spend()
        for key, grant in grants.items():
            if key in self._intervals[KNOWN] or key in self._intervals[ASSUMED]:
                tracker = self._trackers[key]
                before = tracker.promise, tracker.violation
                tracker.answer(grant)
                self._record(tracker, *before)
                self._was_asked = True
        return self._emit(now, local_only=False)

    def allowed(self, sensor: str, now: float) -> Interval | None:
        """Where a sensor may be, as of the last call; see `envelope`. It follows the rules, and never a loan."""
        from sitecheck.core.envelope import allowed

        if sensor not in self.sensors.by_name:
            return -math.inf, math.inf
        parts = self.parts
        if self._is_scheduled and any(each.window.function == "block_avg" for each in self.sensors.windows):
            from sitecheck.core.timetable import rules_at

            parts = parts_of(rules_at(self._plans, now + self.clock_offset, ahead=True)[0])
        return allowed(self.sensors.by_name[sensor], parts, self.sensors, now)

    @property
    def deadline(self) -> float:
        """After this time, `update` has work even with no readings."""
        return min(self._due, self.sensors.deadline)

    @property
    def state(self) -> State:
        """The site's state as of the last call."""
        if self._violations:
            return "violation"
        return "unknown" if self.sensors.unknown or not self._plans else "ok"

    @property
    def unknown_sensors(self) -> tuple[str, ...]:
        """The first few sensors that are unseen, unreadable or stale, and windows that have a gap.

        One that stands at its `when_offline` value is as it should be, so it is not named.
        """
        return tuple(islice(filter(None, self.sensors.unknown.values()), MAX_LISTED))

    @property
    def parts(self) -> list[Part]:
        """The parts of the rules in force."""
        return [tracker.part for tracker in self._trackers.values()]

    def is_stale(self, now: float) -> bool:
        """Whether `update` would find a stale reading. Changes nothing."""
        sensors = self.sensors.by_name.values()
        return now > self.deadline and any(now > s.read_at + s.stale_after for s in sensors)

    def status(self, *, local_only: bool = False) -> Status:
        """The whole status, changed or not."""
        return Status(
            state=self.state,
            promises=dict(self._intervals[KNOWN]),
            violations=tuple(islice(self._violations.values(), MAX_LISTED)),
            unknown=self.unknown_sensors,
            assumed=dict(self._intervals[ASSUMED]),
            faulty=dict(self._intervals[FAULTY]),
            local_only=local_only,
        )

    def _build(self, plans: Sequence[SitePlan], *, compact: bool, confirm: bool) -> None:
        self._trackers, sensors, windows = build_inputs(
            plans, self.sensors.windows, self._budget, compact=compact, confirm=confirm
        )
        self._plans, self.sensors = plans, Sensors(sensors, windows)
        self._is_scheduled = any(plan.schedules for plan in plans)
        self._is_timed = self._is_scheduled or bool(windows)
        self._has_budget = confirm or bool(windows)
        self._intervals: dict[Quality, dict[str, Interval]] = {KNOWN: {}, ASSUMED: {}, FAULTY: {}}
        self._violations: dict[str, Violation] = {}
        self._judged_offset = self.clock_offset
        self._switch_at = -math.inf if self._is_scheduled else math.inf  # in Unix time
        self._emitted_state: State | None = None
        self._emitted_unknown: tuple[str, ...] = ()
        self._promises_changed = False  # since the last status returned
        self._was_asked = False  # some part has been asked for
        self._due = -math.inf

    def _earn(self, has_readings: bool, now: float) -> None:
        self._budget.reading = has_readings
        if has_readings and self._budget.earn(now):
            for tracker in self._trackers.values():
                if tracker.coarse:  # the site can afford a narrow promise again
                    tracker.refine()
                    self.sensors.touched.append(tracker)

    def _clock_has_stepped(self) -> bool:
        return abs(self.clock_offset - self._judged_offset) > MAX_CLOCK_STEP

    def _follow_schedules(self, wall: float) -> None:
        from sitecheck.core.timetable import rules_at

        rules, self._switch_at = rules_at(self._plans, wall)
        for part in parts_of(rules, {each.name: each.window for each in self.sensors.windows}):
            if part.rules != (tracker := self._trackers[part.id]).part.rules:
                tracker.follow(part)
                self.sensors.touched.append(tracker)

    def _conclude(self, now: float, *, silent: bool = False) -> Status | None:
        sensors, stepped = self.sensors, self._is_timed and self._clock_has_stepped()
        sensors.clock_offset = self.clock_offset
        if stepped:
            self._judged_offset = self.clock_offset
        sensors.advance(now, clock_has_stepped=stepped)
        if self._is_scheduled and (stepped or now + self.clock_offset >= self._switch_at):
            self._follow_schedules(now + self.clock_offset)
        urgent = False
        for tracker in dict.fromkeys(sensors.touched):
            before = tracker.promise, tracker.violation
            tracker.judge()
            if self._record(tracker, *before):
                urgent = True
        sensors.touched.clear()
        self._due = (
            math.nextafter(self._switch_at - self.clock_offset, -math.inf) if self._is_scheduled else math.inf
        )
        if silent:
            return None
        if (
            urgent
            or self.state != self._emitted_state
            or (self._promises_changed and now >= self._sent_at + GATHER_SECONDS)
        ):
            same = not self._promises_changed and self.unknown_sensors == self._emitted_unknown
            return self._emit(now, local_only=self._was_asked and same)
        if self._promises_changed:
            self._due = min(self._due, math.nextafter(self._sent_at + GATHER_SECONDS, -math.inf))
        return None

    def _emit(self, now: float, *, local_only: bool) -> Status:
        self._emitted_state, self._emitted_unknown, self._sent_at = self.state, self.unknown_sensors, now
        self._promises_changed = False
        if self._has_budget and not local_only:
            self._budget.spend()
        return self.status(local_only=local_only)

    def _record(self, tracker: Tracker, old_promise: Promise | None, old_violation: Violation | None) -> bool:
        """List a part's new promise and violation. Return whether they must be reported at once."""
        key, promise, violation = tracker.part.id, tracker.promise, tracker.violation
        if violation is None:
            self._violations.pop(key, None)
        else:
            self._violations[key] = violation
        if promise == old_promise:
            return violation != old_violation
        was_listed = old_promise is not None and key in self._intervals[old_promise.quality]
        self._promises_changed = self._promises_changed or was_listed
        if old_promise is not None and (promise is None or promise.quality is not old_promise.quality):
            self._intervals[old_promise.quality].pop(key, None)
        # A faulty sensor is always listed, so that a monitor can tell this node from one that adds it up.
        if promise is not None and (tracker.promised or promise.quality is FAULTY):
            self._intervals[promise.quality][key] = promise.interval
            self._promises_changed = True
        return was_listed or violation != old_violation
