"""A reading from a file that is read again and again: sysfs, 1-Wire, or what a script keeps up to date."""

import math
import os
import re
import threading
import time
from pathlib import Path
from typing import NamedTuple

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from sitecheck.sources.arrivals import Deliver
from sitecheck.sources.lines import as_reading, says_unknown

MAX_BYTES = 4096  # one page, which is all that a sysfs file can hold
_POWER_ON = 85000  # a DS18B20 reads 85 degrees until it has measured
_FAILED_CONVERSION = 127_500, 127_999  # 0x07FF at each resolution, which is above the part's range
_OWFS_FILES = re.compile(r"temperature(?:9|1[0-2])?|fasttemp|latesttemp")  # the kernel's is `temperature` too
_ONE_WIRE_ID = re.compile(r"(?:10|22|28|3b|42)-[0-9a-f]{12}")  # the thermometers' family codes
_ONE_WIRE = re.compile(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} (YES|NO)\s+(?:[0-9a-f]{2} ){9}t=(-?\d{1,9})")


class Poll(NamedTuple):
    """One sensor's file. Its reading is `number * scale + offset`, and the times are in seconds."""

    sensor: str
    path: Path
    every: float = 10.0
    scale: float = 1.0
    offset: float = 0.0
    timeout: float = 5.0
    max_age: float = math.inf


def number_in(text: str, *, one_wire: bool) -> float:
    """The number that a file holds. Raises ValueError with the reason why it has none.

    `one_wire` says that a bare number is a 1-Wire thermometer's: in degrees (OWFS), or thousandths of one.
    """
    if "crc=" not in text:
        if math.isnan(number := as_reading(text)) and not says_unknown(text):
            raise ValueError("it does not hold one number")
        if one_wire:
            _check_temperature(number, may_be_power_on=True)
            _check_temperature(1000 * number, may_be_power_on=True)  # no part reads 85 or 128 thousandths
        return number
    if not (found := _ONE_WIRE.fullmatch(text.strip())) or found[2] != "YES":
        raise ValueError("the 1-Wire CRC does not match")
    scratchpad = bytes.fromhex(found[1])
    if not any(scratchpad):  # its CRC is right
        raise ValueError("the 1-Wire bus gives only zeros")
    # A genuine part that measures 85 degrees has 0x10 in this byte.
    return _check_temperature(float(found[3]), may_be_power_on=scratchpad[6] == 0x0C)


def _check_temperature(millidegrees: float, *, may_be_power_on: bool) -> float:
    if millidegrees == _POWER_ON and may_be_power_on:
        raise ValueError("the 1-Wire sensor gives its power-on value")
    if _FAILED_CONVERSION[0] <= millidegrees <= _FAILED_CONVERSION[1]:
        raise ValueError("the 1-Wire sensor could not measure. It may have too little power")
    return millidegrees


def _is_one_wire_temperature(path: Path) -> bool:
    """Whether this is a 1-Wire thermometer's file in OWFS, or its `temperature` or hwmon input in sysfs."""
    real = Path(os.path.realpath(path))
    if _OWFS_FILES.fullmatch(real.name):  # other drivers call theirs `temp` or `temp1_input`
        return True
    return real.name == "temp1_input" and any(map(_ONE_WIRE_ID.fullmatch, real.parts))


def read_once(poll: Poll) -> float:
    """The reading. Raises OSError or ValueError."""
    handle = os.open(poll.path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    try:
        data, age = os.read(handle, MAX_BYTES + 1), time.time() - os.fstat(handle).st_mtime
    finally:
        os.close(handle)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is longer than {MAX_BYTES:,} bytes")
    if abs(age) > poll.max_age:
        raise ValueError("it was not written within max_age")
    number = number_in(data.decode("utf-8-sig", "replace"), one_wire=_is_one_wire_temperature(poll.path))
    divisor = 1 / poll.scale
    # 0.001 is not a float, but 1000 is: 9 / 1000 is the 0.009 that a limit would be written as.
    return (number / divisor if divisor.is_integer() else number * poll.scale) + poll.offset


class FilePoller:
    """Polls one file on its own thread. A read that fails or hangs makes the sensor unknown."""

    def __init__(self, poll: Poll, deliver: Deliver, errors: ErrorCounter) -> None:
        self._poll, self._deliver, self._errors = poll, deliver, errors

    def start(self) -> None:
        """Poll until the program ends."""
        threading.Thread(target=self._repeat, daemon=True).start()

    def once(self) -> None:
        """Read the file, and return once that read is over, so that stuck ones do not pile up."""
        outcome: list[float | str] = []
        reader = threading.Thread(target=lambda: outcome.append(self._attempt()), daemon=True)
        reader.start()
        reader.join(self._poll.timeout)
        value = outcome[0] if outcome else f"a read takes over {self._poll.timeout:g} s"
        if isinstance(value, str):
            self._errors.add(str(self._poll.path), f"{value}, so sensor {self._poll.sensor!r} is unknown")
        self._deliver({self._poll.sensor: math.nan if isinstance(value, str) else value})
        reader.join()

    def _attempt(self) -> float | str:
        try:
            return read_once(self._poll)
        except OSError as error:
            return f"cannot read it ({error.strerror})"
        except ValueError as error:
            return str(error)

    def _repeat(self) -> None:
        while True:
            due = monotonic() + self._poll.every
            self.once()
            time.sleep(max(due - monotonic(), 0))
