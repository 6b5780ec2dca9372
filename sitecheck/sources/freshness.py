"""How old one sensor's samples are, and which of them is its reading. No I/O, threads or clock.

A device's timestamps are compared with each other, which needs no wall clock. A sample that is older than the
last is either late, or comes from a clock that was set back. One sample cannot show which, so the sensor is
unknown. If the timestamps then keep pace with our monotonic clock for a while, the clock was set back.

Invariants:
1. A reading is never newer than its arrival. A timestamp can only make it older.
2. An older sample never replaces a newer one, and a repeated timestamp never makes a reading newer.
3. A retained message counts only if we saw it live, it has a date that nothing contradicts, or its sensor
   never goes stale. Even then it must be the value that we last knew, unless its timestamp is later or we have
   never had one: a broker that crashes goes back to an old save.
"""

import math
from typing import NamedTuple

from broker.common.error_counter import ErrorCounter
from sitecheck.core.documents import quote
from sitecheck.core.durations import format_duration
from sitecheck.protocol.node import Time
from sitecheck.sources.decoding import Sample
from sitecheck.sources.timestamps import FIRST_DATE, LAST_SEEN_KEYS, Timestamp

CLOCK_TOLERANCE = 2.0  # seconds by which two good clocks may differ
MAX_LEAD = 10.0  # seconds by which a timestamp may be ahead of our clock and still be taken at once
PROBATION = 60.0  # seconds for which a clock that jumped must keep pace, unless `stale_after` is shorter
_PACE_TOLERANCE = 0.25  # as a share of the time that has passed
_WESTMOST_ZONE = 12 * 3600  # a local time is at most this far behind UTC
_OPT_OUT = 'If that is not its clock, set its `timestamp` to the right path, or to "none"'


class Reading(NamedTuple):
    """A value (NaN is unknown), and when it was made on the monotonic clock."""

    value: float
    made: float


UNKNOWN = Reading(math.nan, -math.inf)


class _Probation(NamedTuple):
    """A run of samples from a clock that jumped: its first and last timestamps, and when it began."""

    first: float
    last: float
    began: float


class Freshness:
    """One sensor. `policy` is `--timestamps`: which timestamps are compared with the wall clock."""

    def __init__(self, name: str, stale_after: float, policy: str, hints: ErrorCounter) -> None:
        self._name, self._stale_after, self._policy, self._hints = name, stale_after, policy, hints
        self.reading = UNKNOWN
        self._newest: Timestamp | None = None
        self._at_newest = UNKNOWN  # the last sample that had that timestamp
        self._probation: _Probation | None = None
        self._lead = 0.0  # how far ahead of ours the device's clock is known to run
        self._seen_ahead = False
        self._uses_wall_clock = False
        self.last_known: float | None = None  # through disconnects and restarts. NaN if it has been discarded

    def discard(self) -> Reading:
        """Make the sensor unknown until a new sample comes. A repeat of the last one is not new."""
        self.reading, self.last_known = UNKNOWN, math.nan
        return UNKNOWN

    def continue_from(self, old: "Freshness") -> None:
        """Keep the device's newest timestamp through a change of settings, so a late sample stays late."""
        self._newest, self._lead, self._seen_ahead = old._newest, old._lead, old._seen_ahead
        self.last_known = old.last_known
        # A repeat of the last sample is decoded anew, and keeps its age.
        self._at_newest, self._uses_wall_clock = Reading(math.nan, old.reading.made), old._uses_wall_clock

    def on_clock_step(self) -> bool:
        """Our wall clock was corrected. Discard a reading that it dated, and return whether there was one."""
        dated, self._uses_wall_clock, self._lead = self._uses_wall_clock, False, 0.0
        if dated:
            self.discard()
        return dated

    def on_live(self, sample: Sample, time: Time, *, may_be_forecast: bool = False) -> Reading | None:
        """The reading after a sample that has just been sent, or None if the sample adds nothing."""
        value, timestamp, age = sample
        if timestamp is None:
            if self._policy == "all" and not age and not math.isnan(value):
                self._hint("--timestamps all", "a reading with no timestamp. Name its key with `timestamp`")
            if age and time.now - age < self.reading.made:
                return self.discard()
            return self._accept(sample, time.now - age, time)
        if self._is_repeat(timestamp):
            return self._on_repeat(value, time)
        # Zigbee2MQTT sends its cache again as live messages, and only `last_seen` shows their age.
        dated = self._policy == "all" or (self._policy != "none" and timestamp.key in LAST_SEEN_KEYS)
        lead = timestamp.seconds - time.wall if timestamp.has_zone else math.nan
        self._seen_ahead = lead > CLOCK_TOLERANCE
        checks_lead = dated or (may_be_forecast and self._policy != "none")
        late, early = self._is_late(timestamp), checks_lead and lead > self._lead + MAX_LEAD
        if late or early:
            if not self._keeps_pace(timestamp.seconds, time.now):
                self._explain_jump(timestamp, lead, late=late)
                return None if value == self.reading.value else self.discard()
            self._lead = lead if lead > MAX_LEAD else 0.0
        elif abs(lead) <= CLOCK_TOLERANCE:
            self._lead = 0.0
        if math.isnan(timestamp.seconds):
            self._hint(
                f"timestamp {quote(timestamp.written)}",
                "a timestamp that is neither Unix time nor ISO 8601, so a late sample may go unnoticed",
            )
        age = self._age(timestamp, time) if dated else 0.0
        return self._accept(sample, time.now - age, time, uses_wall_clock=dated)

    def on_retained(self, sample: Sample, time: Time, *, clock_is_set: bool) -> Reading | None:
        """The reading after a message from the broker's memory, or None if its age cannot be known."""
        value, timestamp, _ = sample
        if timestamp is not None and self._is_repeat(timestamp):
            return self._on_repeat(value, time)
        if timestamp is not None and self._is_late(timestamp):
            return None
        if math.isinf(self._stale_after):
            if self.last_known in (None, value) or (timestamp is not None and self._newest is not None):
                return self._accept(sample, time.now, time)
            self._hint(
                "retained reading", "a retained value that may be an old one. It is unknown until the next"
            )
            return None
        if timestamp is not None and timestamp.has_zone:
            self._seen_ahead |= timestamp.seconds > time.wall + CLOCK_TOLERANCE
        if self._policy == "none":
            reason = "--timestamps is none"
        elif timestamp is None or not timestamp.has_zone:
            reason = "it has no timestamp with a time zone"
        elif self._seen_ahead:
            reason = "its clock is ahead of this machine's"
        elif not clock_is_set:
            reason = "this machine's clock has not been set yet"
        else:
            return self._accept(sample, time.now - self._age(timestamp, time), time, uses_wall_clock=True)
        self._hints.add(f"sensor {quote(self._name)}", f"a retained reading is not taken as fresh: {reason}")
        if timestamp is not None:
            self._newest, self._at_newest = timestamp, Reading(value, UNKNOWN.made)
            self.discard()
        return None

    def _accept(self, sample: Sample, made: float, time: Time, *, uses_wall_clock: bool = False) -> Reading:
        self.reading, self._uses_wall_clock = Reading(sample.value, made), uses_wall_clock
        self.last_known = sample.value
        if (timestamp := sample.timestamp) is not None:
            if math.isnan(timestamp.seconds) and self._newest is not None:
                # One garbled timestamp must not make us forget how far the clock had come.
                timestamp = timestamp._replace(seconds=math.nextafter(self._newest.seconds, math.inf))
            self._newest, self._at_newest, self._probation = timestamp, self.reading, None
        if time.now - made > self._stale_after:
            self._hint(
                f"dated {format_duration(time.now - made)} ago",
                "a reading that was stale when it came. If it is new, check both clocks",
            )
        return self.reading

    def _is_repeat(self, timestamp: Timestamp) -> bool:
        newest = self._newest
        return newest is not None and (
            timestamp.seconds == newest.seconds or timestamp.written == newest.written
        )

    def _is_late(self, timestamp: Timestamp) -> bool:
        return self._newest is not None and timestamp.is_before(self._newest)

    def _on_repeat(self, value: float, time: Time) -> Reading:
        """A new value under the same timestamp is taken, since many clocks tick once a second or slower."""
        before, made = self._at_newest
        if value != before:
            self._at_newest = Reading(value, made)
            self.reading = self._at_newest if math.isfinite(made) else UNKNOWN
            self.last_known = self.reading.value
        if time.now - made > self._stale_after:
            self._hint("repeated timestamp", f"a timestamp that has stopped, so it is stale. {_OPT_OUT}")
        return self.reading

    def _keeps_pace(self, seconds: float, now: float) -> bool:
        """Whether a clock that jumped has kept pace for long enough. A backlog arrives too fast to pass."""
        run = self._probation
        if run is not None and seconds == run.last:
            return False
        if run is not None and seconds > run.last:
            waited = now - run.began
            drift = abs(seconds - run.first - waited)
            if seconds < FIRST_DATE or drift <= CLOCK_TOLERANCE + _PACE_TOLERANCE * waited:
                self._probation = run._replace(last=seconds)
                return waited >= min(PROBATION, self._stale_after)
        self._probation = _Probation(first=seconds, last=seconds, began=now)
        return False

    def _age(self, timestamp: Timestamp, time: Time) -> float:
        """The least age that a timestamp allows, by our wall clock."""
        if math.isnan(timestamp.seconds):
            return 0.0
        if timestamp.has_zone:
            return max(time.wall + self._lead - timestamp.seconds, 0.0)
        self._hint(
            f"timestamp {quote(timestamp.written)}",
            "a timestamp with no time zone, so a reading up to a day old may pass for new. Make it send one",
        )
        return max(time.wall - timestamp.seconds - _WESTMOST_ZONE, 0.0)

    def _explain_jump(self, timestamp: Timestamp, lead: float, *, late: bool) -> None:
        wait = format_duration(min(PROBATION, self._stale_after))
        outcome = f"It is unknown until a good one comes, or the new clock has run steadily for {wait}"
        if late:
            place = f"timestamp {quote(timestamp.written)}"
            self._hint(place, f"a sample that is older than its last. {outcome}. {_OPT_OUT}")
        else:
            place = f"dated {format_duration(lead)} ahead"
            self._hint(place, f"a timestamp ahead of this machine's clock. Check both clocks. {outcome}")

    def _hint(self, place: str, finding: str) -> None:
        self._hints.add(place, f"sensor {quote(self._name)} has {finding}")
