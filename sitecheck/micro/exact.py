"""Numbers as integers on a grid of 2**-160, since a board's floats have 32 bits and a plan's have 64.

The grid holds every 32-bit float, and every 64-bit float above 1e-32. Whatever falls between two grid
points is rounded outward. No float arithmetic is done anywhere in the package.
"""

import math
from typing import TypeAlias

Interval: TypeAlias = tuple[int, int]
Coefficient: TypeAlias = tuple[int, int, int]  # (mantissa ± doubt) * 2**exponent

BITS = 160  # a 32-bit float has 149 binary places
ONE = 1 << BITS
INF = 1 << 2300  # stands for infinity: no sum of products reaches it
ANYTHING = (-INF, INF)
_OVERFLOW = ONE << 1024  # of a 64-bit float


def bit_length(number: int) -> int:
    """MicroPython's integers lack this method."""
    return len(bin(abs(number))) - 2


def shift(number: int, bits: int) -> int:
    """`number * 2**bits`, rounded down."""
    return number << bits if bits >= 0 else number >> -bits


def enclose(reading: object) -> Interval | None:
    """The grid points on either side of a reading, or None if it is not a finite number."""
    if type(reading) is int:
        mantissa, exponent = reading, BITS
    elif isinstance(reading, float) and math.isfinite(reading):
        fraction, exponent = math.frexp(reading)
        mantissa, exponent = int(math.ldexp(fraction, 53)), exponent + BITS - 53  # exact at any precision
    else:
        return None
    low = shift(mantissa, exponent)
    if abs(low) >= _OVERFLOW:
        return None
    return low, low if exponent >= 0 else -shift(-mantissa, exponent)


def parse(text: bytes) -> tuple[int, int]:
    """The 64-bit float nearest to a JSON number, as a 53-bit mantissa and an exponent. Raises ValueError."""
    digits, _, power = text.decode().lower().partition("e")
    whole, _, fraction = digits.partition(".")
    number, tens = int(whole + fraction), int(power or "0") - len(fraction)
    if not number:
        return 0, 0
    if abs(tens) > 400 or len(digits) > 400:
        raise ValueError("a number is out of range")
    top, bottom = abs(number) * 10 ** max(tens, 0), 10 ** max(-tens, 0)
    scale = 56 + bit_length(bottom) - bit_length(top)
    quotient, rest = divmod(top << max(scale, 0), bottom << max(-scale, 0))
    if rest:
        quotient |= 1  # so that it is not taken for a tie
    spare = bit_length(quotient) - 53
    mantissa = (quotient + (1 << spare - 1) - 1 + (quotient >> spare & 1)) >> spare  # a tie goes to even
    if shift(mantissa, spare - scale + BITS) >= _OVERFLOW:
        raise ValueError("a number is out of range")
    return -mantissa if number < 0 else mantissa, spare - scale


def number(text: bytes, up: bool = False) -> int:
    """A JSON number on the grid, rounded down or up."""
    mantissa, exponent = parse(text)
    return -shift(-mantissa, exponent + BITS) if up else shift(mantissa, exponent + BITS)


def coefficient(text: bytes) -> Coefficient:
    """A float of over 40 bits, such as 0.1, may be one unit off the spec's own value. See `core.exact.doubt`."""
    mantissa, exponent = parse(text)
    if not mantissa or exponent < -1074:
        raise ValueError("a coefficient is too small")
    return mantissa, 1 if abs(mantissa) % 8192 else 0, exponent


def product(factor: Coefficient, interval: Interval) -> Interval:
    """The least and the most that a coefficient times a value in the interval can be."""
    mantissa, doubt, exponent = factor
    low, high = interval
    if low is high:  # a reading
        middle, spread = low * mantissa, abs(low) if doubt else 0
        return shift(middle - spread, exponent), -shift(-middle - spread, exponent)
    if mantissa < 0:
        low, high = high, low
    return (
        ANYTHING[0] if abs(low) == INF else shift(low * mantissa - abs(low) * doubt, exponent),
        INF if abs(high) == INF else -shift(-high * mantissa - abs(high) * doubt, exponent),
    )


def below(value: int) -> int:
    """The largest 64-bit float that is not above a value."""
    value = min(value, _OVERFLOW - 1)
    spare = max(bit_length(value) - 53, 0)
    value = value >> spare << spare
    return value if value > -_OVERFLOW else ANYTHING[0]


def above(value: int) -> int:
    """The smallest 64-bit float that is not below a value."""
    return INF if value >= _OVERFLOW else -below(-value)


def widen_to_single(low: int, high: int) -> Interval:
    """Round outward to 32-bit floats, which are shorter to send, unless that widens the interval by much."""
    spare = max(bit_length(max(abs(low), abs(high))) - 24, 0)
    if spare > BITS + 100 or 1000 << spare > high - low:
        return low, high
    return low >> spare << spare, -(-high >> spare << spare)


def to_json(value: int) -> str:
    """A 64-bit float as JSON, or null for an infinity. Eighteen digits always read back as the same float."""
    if abs(value) == INF:
        return "null"
    digits = str(abs(value) * 5**BITS)
    kept = digits[:18].rstrip("0")
    sign = "-" if value < 0 else ""
    return f"{sign}{kept}e{len(digits) - len(kept) - BITS}" if value else "0"


def to_bytes(value: int) -> bytes:
    """A finite 64-bit float in IEEE 754, big-endian: four bytes if they hold it, else eight."""
    if not value:
        return bytes(4)
    length = bit_length(value)
    exponent, fraction = length - 1 - BITS, shift(abs(value), 53 - length) - (1 << 52)
    sign = 1 if value < 0 else 0
    if abs(exponent) < 126 and not fraction % (1 << 29):
        return (sign << 31 | exponent + 127 << 23 | fraction >> 29).to_bytes(4, "big")
    return (sign << 63 | exponent + 1023 << 52 | fraction).to_bytes(8, "big")


def varint(number: int) -> bytes:
    """A number that is not negative, seven bits to a byte, the lowest first. MQTT writes lengths this way too."""
    return bytes([number & 0x7F | 0x80]) + varint(number >> 7) if number > 0x7F else bytes([number])
