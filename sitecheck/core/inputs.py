"""What a part's terms read: sensors, and windows over them. Each passes its changes on to its parts."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from sitecheck.core.budget import Budget
from sitecheck.core.exact import Product, fixed
from sitecheck.core.parts import ANYTHING, Interval, digest, parts_of, ranges_of
from sitecheck.core.rules import SitePlan, Window
from sitecheck.core.settings import SensorSettings
from sitecheck.core.tracker import ASSUMED, FAULTY, KNOWN, MISSING, Quality, Tracker

if TYPE_CHECKING:
    from sitecheck.core.windows import Accumulator

_LARGEST = sys.float_info.max


class _Term:
    """One input's contribution to one sum."""

    __slots__ = ("least", "most", "times", "tracker")

    def __init__(self, tracker: Tracker, coefficient: float) -> None:
        self.tracker = tracker
        self.times = Product(coefficient)
        self.least = self.most = 0

    def set(self, ends: tuple[int, int], touched: list[Tracker]) -> None:
        tracker = self.tracker
        least, most = ends
        tracker.least += least - self.least
        tracker.most += most - self.most
        self.least, self.most = ends
        if tracker.least < tracker.floor or tracker.most > tracker.ceiling:
            touched.append(tracker)


class Input:
    """A value that terms multiply. `span` is what it can be when nothing is known of it.

    Methods append the trackers that need to be judged to `touched`.
    """

    __slots__ = ("bare", "interval", "name", "quality", "span", "terms")

    def __init__(self, name: str, span: Interval) -> None:
        self.name, self.span, self.interval = name, span, span
        self.quality = MISSING
        self.terms: list[_Term] = []
        self.bare: Tracker | None = None  # the part that is this input alone

    def set_quality(self, quality: Quality, touched: list[Tracker]) -> None:
        """Change what is known of it. Its value must be given next."""
        if quality is not self.quality:
            for tracker in (*(term.tracker for term in self.terms), *([self.bare] if self.bare else ())):
                tracker.counts[self.quality] -= 1
                tracker.counts[quality] += 1
                touched.append(tracker)
            self.quality = quality

    def move_within(self, quality: Quality, interval: Interval, touched: list[Tracker]) -> None:
        """Take an interval that holds its value."""
        self.set_quality(quality, touched)
        self.interval = interval
        for term in self.terms:
            term.set(term.times.over(*interval), touched)
        if self.bare is not None:
            self.bare.least, self.bare.most = map(fixed, interval)
            touched.append(self.bare)


class SensorInput(Input):
    """A sensor under one or more plans, oldest first. Where they differ, the safer setting stands."""

    __slots__ = (
        "assume_range",
        "disproved_until",
        "feeds_formula",
        "high",
        "last_number",
        "low",
        "offline_until",
        "queued",
        "queued_at",
        "range",
        "read_at",
        "settings",
        "sole",
        "stale_after",
        "value",
        "when_offline",
        "windows",
    )

    def __init__(self, name: str, settings: Sequence[SensorSettings], ranges: Sequence[Interval]) -> None:
        lows, highs = zip(*ranges, strict=True)
        super().__init__(name, span=(min(lows), max(highs)))
        self.range = max(lows), min(highs)
        self.low, self.high = max(-_LARGEST, *lows), min(_LARGEST, *highs)  # these also exclude infinities
        self.stale_after = min(each.stale_after for each in settings)
        self.assume_range = all(each.assume_range for each in settings)
        self.settings = settings[-1]
        if len(settings) > 1:
            agree = all(each.when_offline == settings[-1].when_offline for each in settings)
            rates = [each.max_hourly_rise for each in settings]
            self.settings = self.settings._replace(
                stale_after=self.stale_after,
                assume_range=self.assume_range,
                when_offline=self.settings.when_offline if agree else None,
                max_hourly_rise=None if None in rates else max(filter(None, rates)),
            )
        self.value = math.nan
        self.read_at = -math.inf
        self.queued_at = -math.inf  # when its last reading that had waited through a pause arrived
        self.when_offline = self.settings.when_offline  # a formula's is its value while an input is offline
        self.queued = False  # it has a place in the checker's queue of expiries
        self.last_number: float | None = None  # while it is not known. NaN: forgotten, but out of range
        # When its range was last in doubt, and when it was last offline. Infinite while that lasts.
        self.disproved_until = self.offline_until = -math.inf
        self.feeds_formula = False
        self.windows: list[WindowInput] = []
        self.sole: Tracker | None = None  # `bare`, if nothing else reads this sensor

    @property
    def disproved(self) -> bool:
        """Whether its last readable value was outside its range."""
        return self.disproved_until == math.inf

    @property
    def expiry(self) -> float:
        """When its reading goes stale. A device stays offline until it says otherwise."""
        is_offline = self.offline_until == math.inf and not self.settings.formula
        return math.inf if is_offline else self.read_at + self.stale_after

    def move_to(self, value: float, touched: list[Tracker]) -> None:
        """Take a finite reading. One that is out of range is shown, but never added up."""
        self.value = value
        if (bare := self.bare) is not None:
            bare.value = value
            if not bare.low <= value <= bare.high:
                touched.append(bare)
        if self.quality is KNOWN:
            for term in self.terms:
                term.set(term.times(value), touched)

    def held(self) -> Interval:
        """What its windows should hold now. That is NaN in a gap."""
        if self.quality is KNOWN:
            return self.value, self.value
        return self.interval if self.offline_until == math.inf else (math.nan, math.nan)


class WindowInput(Input):
    """A window function of one sensor. Its accumulator's clock runs `lead` ahead, if it has outlived a restart."""

    __slots__ = ("accumulator", "is_new", "key", "label", "lead", "moving", "sensor", "window")
    lead: float

    def __init__(
        self, name: str, window: Window, sensor: SensorInput, kept: Mapping[str, "WindowInput"]
    ) -> None:
        super().__init__(name, window.span(*sensor.span))
        self.window, self.sensor, self.label = window, sensor, name
        reading = sensor.settings._replace(assume_range=False, unit="").to_json()
        self.key = f"{name} {digest([reading, repr(sensor.range), repr(sensor.span)], 8)}"
        self.is_new, self.moving = self.key not in kept, False
        self.clear()
        if not self.is_new:
            self.lead = kept[self.key].lead
            self.accumulator.restore(kept[self.key].accumulator.save())

    def clear(self) -> None:
        """Forget all readings."""
        from sitecheck.core.windows import accumulator  # most nodes have no window, and memory is scarce

        self.lead = 0.0
        self.accumulator: Accumulator = accumulator(self.window, self.sensor.settings, self.sensor.span)

    def hold(self, values: Interval, made: float, expiry: float, clock_offset: float) -> None:
        """Take a reading; see `Accumulator.hold`."""
        # A counter has not gone to `when_offline`, and a reading that waited through a pause has no usable time.
        sensor = self.sensor
        if self.window.is_counter and (sensor.quality is not KNOWN or sensor.read_at < sensor.queued_at):
            values = math.nan, math.nan
        self.accumulator.hold(values, made + self.lead, expiry + self.lead, clock_offset - self.lead)

    def evaluate(self, now: float, clock_offset: float, touched: list[Tracker]) -> float:
        """Bring its value and its quality up to date. Returns the last time at which they stand."""
        sensor, accumulator = self.sensor, self.accumulator
        old_start, old = accumulator.start, self.interval
        bounds = accumulator.bounds(now + self.lead, clock_offset - self.lead)
        start = accumulator.start - self.lead
        # A counter's faulty reading is only a gap, since the next good one gives the rise.
        disproved = sensor.disproved or (sensor.disproved_until > start and not self.window.is_counter)
        if sensor.quality is FAULTY:
            quality = FAULTY
        elif bounds is None:
            quality = MISSING
        elif disproved and (sensor.assume_range or sensor.disproved or not accumulator.complete):
            quality = FAULTY  # even for a finished block: a monitor would assume the range of the next
        elif accumulator.complete and (self.window.is_counter or sensor.offline_until <= start):
            quality = KNOWN
        else:
            quality = ASSUMED
        self.label = f"{sensor.name} ({accumulator.fault})" if accumulator.fault else self.name
        if quality is ASSUMED and accumulator.complete:  # only by `when_offline`
            self.label = ""
        # The true value lies in the span, so what rounding has put outside it can go.
        low, high = bounds or self.span
        self.move_within(quality, (max(low, self.span[0]), min(high, self.span[1])), touched)
        is_from_zero = accumulator.start != old_start or not old[1]
        if self.window.function == "block_increase" and is_from_zero and self.interval != old:
            for term in self.terms:
                term.tracker.begin_count()
                touched.append(term.tracker)
        self._note_motion(accumulator.moving)
        return accumulator.deadline - self.lead

    def _note_motion(self, moving: bool) -> None:
        """A moving average comes to rest once one reading fills it, and a narrow promise then lasts."""
        if moving != self.moving:
            self.moving = moving
            for term in self.terms:
                term.tracker.moving += 1 if moving else -1
                if not term.tracker.moving:
                    term.tracker.refine()


def build_inputs(
    plans: Sequence[SitePlan],
    old_windows: Sequence[WindowInput],
    budget: Budget,
    *,
    compact: bool,
    confirm: bool,
) -> tuple[dict[str, Tracker], dict[str, SensorInput], list[WindowInput]]:
    """The trackers by part id, the sensors by name and the windows of some plans, joined together."""
    definitions = {name: window for plan in plans for name, window in plan.windows.items()}
    plan_ranges = [(plan, ranges_of(plan.rules)) for plan in plans]
    kept = {window.key: window for window in old_windows}
    trackers: dict[str, Tracker] = {}
    sensors: dict[str, SensorInput] = {}
    windows: dict[str, WindowInput] = {}

    def sensor_input(name: str) -> SensorInput:
        if name not in sensors:
            having = [(plan, ranges) for plan, ranges in plan_ranges if name in plan.sensors]
            sensors[name] = SensorInput(
                name,
                settings=[plan.sensors[name] for plan, _ in having],
                ranges=[ranges.get(name, ANYTHING) for _, ranges in having],
            )
            if sensors[name].settings.formula:
                for source in having[-1][0].sources([name])[1:]:
                    sensor_input(source).feeds_formula = True
        return sensors[name]

    def term_input(name: str) -> Input:
        if name not in definitions:
            return sensor_input(name)
        if name not in windows:
            sensor = sensor_input(definitions[name].sensor)
            windows[name] = WindowInput(name, definitions[name], sensor, kept)
            sensor.windows.append(windows[name])
        return windows[name]

    for part in parts_of([rule for plan in plans for rule in plan.rules], definitions):
        used = [definitions[name] for name in part.terms if name in definitions] if definitions else []
        tracker = Tracker(part, used, budget, compact=compact, confirm=confirm)
        trackers[part.id] = tracker
        for name, coefficient in part.terms.items():
            if tracker.bare:
                term_input(name).bare = tracker
            else:
                term_input(name).terms.append(_Term(tracker, coefficient))
            if name in windows and windows[name].window.function == "avg_over":
                tracker.means.append((coefficient, windows[name]))
    for sensor in sensors.values():
        if not (sensor.terms or sensor.windows or sensor.feeds_formula or sensor.settings.formula):
            sensor.sole = sensor.bare
    return trackers, sensors, list(windows.values())
