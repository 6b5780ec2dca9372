"""The fields that binary messages are made of."""

import math
import struct

from broker.common.errors import MessageError

_MAX_VARINT_BYTES = 7  # 49 bits, so that every count is exact as a JSON number


def varint(number: int) -> bytes:
    """A number that is not negative, seven bits to a byte, the lowest first."""
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


class Reader:
    """Takes fields from the front of a message. Every method raises MessageError for bad input."""

    __slots__ = ("_at", "_payload")

    def __init__(self, payload: bytes) -> None:
        self._payload, self._at = payload, 0

    def unsigned(self, size: int) -> int:
        """A big-endian number of `size` bytes."""
        return int.from_bytes(self._take(size), "big")

    def varint(self) -> int:
        """A number as `varint` writes it."""
        number = 0
        for place in range(_MAX_VARINT_BYTES):
            byte = self._take(1)[0]
            number |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                if place and not byte:
                    raise MessageError("a number is padded")
                return number
        raise MessageError("a number is too long")

    def finite(self, layout: str) -> float:
        """A float in a `struct` layout."""
        value: float = struct.unpack(layout, self._take(struct.calcsize(layout)))[0]
        if not math.isfinite(value):
            raise MessageError("a number is not finite")
        return value

    def finish(self) -> None:
        """Check that nothing is left."""
        if self._at != len(self._payload):
            raise MessageError("it has bytes past its end")

    def _take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._payload):
            raise MessageError("it ends too soon")
        return self._payload[start : self._at]
