"""The checker inside your own program."""

import time
from collections.abc import Mapping
from pathlib import Path

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import InputError
from broker.common.text import suggest
from sitecheck.core.checker import Checker
from sitecheck.core.planfile import read_plan_document, site_in
from sitecheck.core.settings import SensorSettings
from sitecheck.core.status import State, Status
from sitecheck.sources.decoding import SensorDecoder
from sitecheck.sources.lines import as_reading


class Site:
    """One site of a plan file. It reads no file and opens no socket after it is made.

    Args:
        plan: a file that `sitebounds plan` wrote.
        name: the site's name in the spec.

    Raises:
        InputError: if the file cannot be read, or has no such site.
    """

    def __init__(self, plan: str | Path, name: str) -> None:
        document = read_plan_document(Path(plan))
        site, errors = site_in(document, name, Path(plan)), ErrorCounter("bad readings")
        self._checker = Checker([site], compact=document.get("wire") == "compact")
        self._decoders = {
            sensor: SensorDecoder(sensor, SensorSettings(unit=settings.unit, values=settings.values), errors)
            for sensor, settings in site.sensors.items()
            if settings.unit or settings.values
        }
        self._name, self._plan, self._is_timed = name, site, bool(site.windows or site.schedules)
        self._own_clock, self._now = True, 0.0
        self._unsent: Status | None = None  # found by `state` or `allowed`, for the next `check` to return

    def check(self, readings: Mapping[str, object], now: float | None = None) -> Status | None:
        """Take readings made together, and return the message to send, or None if nothing has changed.

        Args:
            readings: values by sensor. The sensor's `values` and `unit` apply, and anything else that is not
                a finite number makes it unknown. Pass none to notice that old readings have gone stale.
            now: the time in seconds, which must never decrease. For blocks and schedules it must be Unix time.
                Leave it out to use this machine's clocks.
        """
        self._own_clock = now is None
        values = {name: as_reading(value) for name, value in readings.items()}
        for name in self._decoders.keys() & values.keys() if self._decoders else ():
            values[name] = self._decoders[name].number(readings[name], self._name)
        if not self._is_timed and self._unsent is None:
            self._now = monotonic() if now is None else now
            return self._checker.update(values, self._now)
        unsent, self._unsent = self._unsent, None
        return self._update(values, now) or unsent

    def allowed(self, sensor: str, now: float | None = None) -> tuple[float, float]:
        """Where a sensor may be now, as `(low, high)`, for this site to keep within its rules.

        The site's other sensors count at their latest readings, or anywhere in their ranges if they are unknown.
        The ends are rounded inward. If `low` is above `high`, no value of this sensor alone is enough.

        Args:
            sensor: its name in the spec.
            now: the time, as for `check`. Leave it out to go on with the clock that the last `check` used.

        Raises:
            InputError: if the site has no such sensor, or a rule reads it through a formula or as a counter.
        """
        if sensor not in self._plan.sensors:
            raise InputError(
                f"site {self._name!r} has no sensor {sensor!r}.{suggest(sensor, self._plan.sensors)}"
            )
        self._own_clock &= now is None
        if now is None and not self._own_clock:
            now = self._now
        self._unsent = self._update({}, now) or self._unsent
        if (interval := self._checker.allowed(sensor, self._now)) is None:
            raise InputError(
                f"sensor {sensor!r} is a counter or the input of a formula, so it has no interval of its own. "
                "Ask for the sensor that the constraint names, or limit a power instead of a counter."
            )
        return interval

    @property
    def state(self) -> State:
        """`ok`, `violation` or `unknown`. On this machine's clocks, it follows time that passes with no readings."""
        if self._own_clock and self._is_timed:
            self._unsent = self._update({}, None) or self._unsent
        elif self._own_clock and self._checker.is_stale(monotonic()):
            return "unknown"
        return self._checker.state

    def _update(self, values: dict[str, float], now: float | None) -> Status | None:
        if now is None:
            now = monotonic()
            self._checker.clock_offset = time.time() - now
        else:
            self._checker.clock_offset = 0.0
        self._now = now
        return self._checker.update(values, now)
