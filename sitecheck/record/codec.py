"""Rows of readings as bytes, on the disk and on the link. Every value comes back bit for bit.

Times, row numbers and values all become series of whole numbers, whose differences are small and repeat.
These are written as varints, and the whole is deflated. docs/reference/recording.md gives the layout.
"""

import math
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from broker.common.errors import MessageError
from broker.common.files import MIB
from sitecheck.protocol.binary import varint

MAX_SENSORS = 10_000  # the most columns that the table reader takes
MAX_READINGS = 50_000  # in one block, and as many rows
MAX_BYTES = 4 * MIB  # of one block, packed or not: room for those limits at their worst
MAX_NAME_BYTES = 1000  # more than a spec allows
END_OF_TIME = 253_402_300_799_999  # the last millisecond of the year 9999
_MAX_DECIMALS = 15  # a double has no more digits
_FLOAT32 = 16  # in place of a number of decimals: the whole numbers are the bits of 32-bit floats
_LARGEST_WHOLE = 2**53
_SAMPLE = 48  # values on which each scale is tried
_EXACT, _UNKNOWN = 0, 1  # corrections. Any other is 1 plus the bits that differ
_MAX_VARINT_BITS = 70  # ten bytes hold the 64 bits of a correction


class Column(NamedTuple):
    """One sensor's readings: the rows that have one, ascending, and the values. NaN is unknown."""

    rows: "array[int]"
    values: "array[float]"


class Block:
    """Rows of readings that were made together. `times` are Unix milliseconds. A row may be empty."""

    def __init__(self) -> None:
        self.times = array("q")
        self.columns: dict[str, Column] = {}
        self.readings = 0

    def __len__(self) -> int:
        return len(self.times)

    def add(self, time: int, readings: Mapping[str, float]) -> None:
        """Append a row."""
        for name, value in readings.items():
            rows, values = self._column(name)
            rows.append(len(self.times))
            values.append(value if math.isfinite(value) else math.nan)
        self.times.append(min(max(time, 0), END_OF_TIME))
        self.readings += len(readings)

    def extend(self, other: "Block", start: int, stop: int) -> None:
        """Append another block's rows from `start` up to `stop`."""
        shift = len(self.times) - start
        for name, (rows, values) in other.columns.items():
            first, end = bisect_left(rows, start), bisect_left(rows, stop)
            if first < end:
                column = self._column(name)
                column.rows.extend([row + shift for row in rows[first:end]])
                column.values.extend(values[first:end])
                self.readings += end - first
        self.times.extend(other.times[start:stop])

    def _column(self, name: str) -> Column:
        return self.columns.get(name) or self.columns.setdefault(name, Column(array("q"), array("d")))


def encode(block: Block) -> bytes:
    """A block's bytes."""
    pieces = [varint(len(block)), varint(len(block.columns)), _series(block.times)]
    for name, (rows, values) in block.columns.items():
        label = name.encode()
        pieces += varint(len(label)), label, varint(len(rows)), _series(rows)
        pieces.append(_values(values, _best_scale(values)))
    return zlib.compress(b"".join(pieces))


def decode(data: bytes) -> Block:
    """Read a block that may have come from anyone. Raises MessageError."""
    try:
        unpacker = zlib.decompressobj()
        reader = _Reader(unpacker.decompress(data, MAX_BYTES))
        if not unpacker.eof or unpacker.unused_data:
            raise MessageError("the readings are cut short, too large, or followed by other bytes")
        return reader.block()
    except (zlib.error, IndexError, OverflowError, ValueError):
        raise MessageError("the readings are malformed") from None


def _varints(numbers: Sequence[int]) -> bytes:
    return bytes(numbers) if max(numbers, default=0) < 0x80 else b"".join(map(varint, numbers))


def _zigzag(numbers: Iterable[int]) -> list[int]:
    """0, -1, 1, -2 as 0, 1, 2, 3."""
    return [2 * number if number >= 0 else ~(2 * number) for number in numbers]


def _series(numbers: Sequence[int]) -> bytes:
    """The first number, the usual step, a unit, and by how many units each step differs from the usual."""
    if len(numbers) < 2:
        return _varints(_zigzag(numbers))
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    usual = sorted(steps)[len(steps) // 2]
    unit = math.gcd(*(step - usual for step in set(steps)))
    head = _varints(_zigzag([numbers[0], usual, unit]))
    return head + _varints(_zigzag([(step - usual) // unit for step in steps])) if unit else head


def _best_scale(values: Sequence[float]) -> int:
    """The number of decimals, or _FLOAT32, that makes a sample of the values shortest."""
    sample = array("d", values[:: len(values) // _SAMPLE + 1])
    scales = {
        next((places for places in range(_MAX_DECIMALS) if round(value, places) == value), _MAX_DECIMALS)
        # Twelve digits drop the noise that scaling leaves, as in 0.30000000000000004.
        for value in {float(f"{value:.12g}") for value in sample if value == value}
    }
    if max(scales, default=0) > 0 and array("d", array("f", sample)).tobytes() == sample.tobytes():
        scales.add(_FLOAT32)
    if len(scales) < 2:
        return min(scales, default=0)
    return min(sorted(scales), key=lambda scale: len(_values(sample, scale)))


def _values(values: "array[float]", scale: int) -> bytes:
    """The scale, the nearest whole numbers at that scale, and the corrections if any is needed."""
    factor = 1 if scale == _FLOAT32 else 10**scale
    # A value that has no whole number repeats the one before, which costs least.
    fitting = list(
        accumulate(values, lambda last, new: new if abs(new) * factor < _LARGEST_WHOLE else last, initial=0.0)
    )[1:]
    if scale == _FLOAT32:
        wholes = array("i", array("f", fitting).tobytes()).tolist()
    else:
        wholes = [round(value * factor) for value in fitting]
    near = _scaled(wholes, scale)
    if near.tobytes() == values.tobytes():
        return varint(2 * scale) + _series(wholes)
    corrections = [
        _UNKNOWN if value != value else _EXACT if bits == near_bits else (bits ^ near_bits) + 1
        for value, bits, near_bits in zip(values, _bits(values), _bits(near), strict=True)
    ]
    return varint(2 * scale + 1) + _series(wholes) + _varints(corrections)


def _scaled(wholes: Sequence[int], scale: int) -> "array[float]":
    if scale == _FLOAT32:
        return array("d", array("f", array("i", wholes).tobytes()))
    factor = 10**scale
    return array("d", [whole / factor for whole in wholes])


def _bits(values: "array[float]") -> "array[int]":
    return array("Q", values.tobytes())


class _Reader:
    """Takes an unpacked block apart. Running past its end raises IndexError."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def block(self) -> Block:
        block = Block()
        height, width = self._varints(2)
        if height > MAX_READINGS or width > MAX_SENSORS:
            raise MessageError("there are too many rows or sensors")
        block.times.extend(self._series(height))
        if height and not 0 <= min(block.times) <= max(block.times) <= END_OF_TIME:
            raise MessageError("a time is out of range")
        for _ in range(width):
            name, (count,) = self._name(), self._varints(1)
            block.readings += count
            if name in block.columns or not count or block.readings > MAX_READINGS:
                raise MessageError("a sensor is repeated or empty, or there are too many readings")
            rows = self._series(count)
            if rows != sorted(set(rows)) or rows[0] < 0 or rows[-1] >= height:
                raise MessageError("a sensor's rows are out of order")
            block.columns[name] = Column(array("q", rows), self._values(count))
        if self._at != len(self._data):
            raise MessageError("the readings have bytes past their end")
        return block

    def _name(self) -> str:
        (size,) = self._varints(1)
        name = self._data[self._at : self._at + size].decode()
        self._at += size
        if not (0 < size <= MAX_NAME_BYTES and name.isprintable()):
            raise MessageError("a sensor's name is empty, too long or not printable")
        return name

    def _values(self, count: int) -> "array[float]":
        scale, corrected = divmod(self._varints(1)[0], 2)
        if scale > _FLOAT32:
            raise MessageError("a scale is out of range")
        values = _scaled(self._series(count), scale)
        if corrected:
            (nan,) = _bits(array("d", [math.nan]))
            bits = [
                near if code == _EXACT else nan if code == _UNKNOWN else near ^ (code - 1)
                for near, code in zip(_bits(values), self._varints(count), strict=True)
            ]
            values = array("d", array("Q", bits).tobytes())
        if math.inf in values or -math.inf in values:
            raise MessageError("a value is infinite")
        return values

    def _series(self, count: int) -> list[int]:
        if count < 2:
            return self._signed(count)
        first, usual, unit = self._signed(3)
        steps = [usual + unit * each for each in self._signed(count - 1)] if unit else [usual] * (count - 1)
        return list(accumulate(steps, initial=first))

    def _signed(self, count: int) -> list[int]:
        return [~(number >> 1) if number & 1 else number >> 1 for number in self._varints(count)]

    def _varints(self, count: int) -> list[int]:
        """Several times faster, over a whole series, than the reader of the compact form's fields."""
        data, at = self._data, self._at
        if len(short := data[at : at + count]) == count and short.isascii():
            self._at += count
            return list(short)
        numbers = []
        for _ in range(count):
            number = shift = 0
            while (byte := data[at]) > 0x7F:
                number |= (byte & 0x7F) << shift
                at, shift = at + 1, shift + 7
                if shift >= _MAX_VARINT_BITS:
                    raise MessageError("a number is too long")
            numbers.append(number | byte << shift)
            at += 1
        self._at = at
        return numbers
