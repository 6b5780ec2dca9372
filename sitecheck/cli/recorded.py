"""`sitecheck check` on a stream of lines: JSON, CSV, SenML or Influx line protocol.

There are no arrival times to go by, so the clock is the latest timestamp so far. Until there is one, it is
this machine's. A sample that is older than its sensor's last makes the sensor unknown, as it does in `run`.
"""

import math
import time
from collections.abc import Iterable, Iterator

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from sitecheck.core.breakpoints import Breakpoints
from sitecheck.core.checker import Checker
from sitecheck.core.rules import SitePlan
from sitecheck.core.status import Status
from sitecheck.sources.arrivals import Row, Unreadable
from sitecheck.sources.decoding import Sample
from sitecheck.sources.lines import as_reading
from sitecheck.sources.rows import RowReader
from sitecheck.sources.stream import Stream
from sitecheck.sources.timestamps import FIRST_DATE, Timestamp, unix_seconds

Message = tuple[Status, str | None]  # with its reading's time, if it had one
_OUT_OF_ORDER = "a sample is out of time order, so a violation may be missed. Sort the input by time"
_MAX_SHOWN = 64  # characters of a timestamp
_JUST_UNDER = 1 - 1e-9  # keeps an age from rounding to before the reading that it replaces


class StreamCheck:
    """Checks one stream, which `name` names in the log. `kind` is its format, or None to detect it."""

    def __init__(
        self, site: SitePlan, checker: Checker, name: str, kind: str | None, decimal: str | None = None
    ) -> None:
        self._name, self._sensors = name, {sensor: site.sensors[sensor] for sensor in site.columns}
        self._errors, self._hints = ErrorCounter("bad lines"), ErrorCounter("hints")
        self._stream = Stream(name, kind, self._errors, decimal)
        self._rows = RowReader(name, self._errors, self._hints)
        self._rows.follow(self._sensors, by_series=self._sensors)
        self._checker = checker
        self._breakpoints = Breakpoints([site]) or None
        # This sees only the samples that came too late to count. They prove nothing about a window or a period.
        instant_rules = tuple(
            rule for rule in site.rules if not rule.schedule and site.windows.keys().isdisjoint(rule.terms)
        )
        self._late_checker = Checker([SitePlan(site.sensors, instant_rules)])
        self._now = 0.0
        self._has_timestamps = self._has_readings = False
        self._all_unknown = dict.fromkeys(self._sensors, math.nan)
        self._time_key: str | None = None  # the key of the last timestamp
        self._newest: dict[str, float] = {}  # each sensor's latest timestamp, once there are any
        self._plain = all(
            not (s.values or s.where or s.require or s.timestamp) for s in self._sensors.values()
        )

    def messages(self, batches: Iterable[list[str]]) -> Iterator[Message]:
        """The messages that the site would send for these batches of lines."""
        began = monotonic()
        for lines in batches:
            if not self._has_timestamps:
                self._now = monotonic() - began
                self._checker.clock_offset = time.time() - self._now
            yield from self._check_rows(self._stream.rows(lines))
        yield from self._check_rows(self._stream.finish())
        self._errors.summarise()

    def _check_rows(self, rows: Iterable[Row | Unreadable]) -> Iterator[Message]:
        """Most rows hold only numbers, in time order. Those go straight to the checker, at twice the speed."""
        update, sensors, newest = self._checker.update, self._sensors, self._newest
        now, time_key = self._now, self._time_key
        is_json = is_series = False  # whether such rows may take the short way
        names: set[str] = set()  # the JSON keys that RowReader has seen
        for row in rows:
            readings = None
            if is_json and type(row) is tuple:
                readings, written = row[0], None
                for name, value in readings.items():
                    if name in names:
                        if type(value) is float or name not in sensors:
                            continue
                        if type(value) is int:
                            readings[name] = as_reading(value)
                            continue
                    elif name == time_key:
                        written = value
                        continue
                    readings = None
                    break
            elif is_series and type(row) is tuple and not row[2]:
                readings, written = self._rows.plain_readings(row[0]), row[1]
            if readings is not None:
                if written is None and time_key is None:
                    if status := update(readings, now):
                        yield status, None
                    continue
                if time_key is not None and (moment := unix_seconds(written)) >= now:
                    now = self._now = moment
                    for name in readings:
                        newest[name] = now
                    if status := update(readings, now):
                        yield status, str(written)[:_MAX_SHOWN]
                    continue
            yield from self._check_row(row)
            now, time_key = self._now, self._time_key
            plain = self._plain and self._has_readings and self._breakpoints is None
            is_json, is_series = plain and self._stream.kind == "json", plain and self._stream.kind != "json"
            if is_json and not names:
                names = self._rows.stray_names | sensors.keys()

    def _check_row(self, row: Row | Unreadable) -> Iterator[Message]:
        if isinstance(row, Unreadable):
            if self._has_readings and (status := self._checker.update(self._all_unknown, self._now)):
                yield status, None
            self._has_readings = False
            return
        self._has_readings = True
        usual = self._rows.timestamp_of(row)
        samples = self._rows.read(row, usual)
        timestamp = self._advance(usual, samples)
        shown = None if timestamp is None else str(timestamp.written)[:_MAX_SHOWN]
        if self._breakpoints and self._has_timestamps:
            for moment in self._breakpoints.before(self._now, samples):
                if status := self._checker.update({}, moment):
                    yield status, shown
        by_age: dict[float, dict[str, float]] = {}
        late = {}
        for name, (value, own, stated_age) in samples.items():
            made = own.seconds if own and self._is_clock(own) else self._now
            if made < self._now:
                self._hints.add(f"{self._name}, at {shown}", _OUT_OF_ORDER)
            is_stale = self._now - made + stated_age > self._sensors[name].stale_after
            if is_stale or made < self._newest.get(name, made):
                late[name] = value
                continue
            by_age.setdefault(self._now - made, {})[name] = value
            if self._has_timestamps:
                self._newest[name] = made
        if late:
            yield from self._check_late(late, shown)
        for age, readings in by_age.items() or [(0.0, {})]:
            if status := self._checker.update(readings, self._now, age * _JUST_UNDER):
                yield status, shown

    def _advance(self, usual: Timestamp | None, samples: dict[str, Sample]) -> Timestamp | None:
        """Move the clock to a row's latest timestamp, and return that."""
        latest = None
        for timestamp in [usual] if self._plain else [sample.timestamp for sample in samples.values()]:
            if timestamp and math.isnan(timestamp.seconds):
                self._errors.add(self._name, "a time that is neither ISO 8601 nor Unix time was ignored")
            elif (
                timestamp
                and self._is_clock(timestamp)
                and not (latest and latest.seconds > timestamp.seconds)
            ):
                latest = timestamp
        if latest is not None:
            self._time_key = latest.key
            if not self._has_timestamps or latest.seconds > self._now:
                self._now, self._has_timestamps, self._checker.clock_offset = latest.seconds, True, 0.0
        return latest

    @staticmethod
    def _is_clock(timestamp: Timestamp) -> bool:
        """A small number counts as seconds only under `time`. Under another key it may be in any unit."""
        return timestamp.seconds >= (-math.inf if timestamp.key in ("", "time") else FIRST_DATE)

    def _check_late(self, late: dict[str, float], shown: str | None) -> Iterator[Message]:
        """Make these sensors unknown, but first show a violation that their samples prove."""
        seen = self._late_checker.update(late, self._now)
        status = self._checker.update(dict.fromkeys(late, math.nan), self._now)
        if seen and seen.state == "violation":
            yield seen, shown
            status = self._checker.status()
        if status:
            yield status, shown
