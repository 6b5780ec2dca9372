"""From bytes to lines as they come, and from any value to a reading."""

import codecs
import math
from collections.abc import Callable, Iterator

from broker.common.files import MIB, guess_encoding
from sitecheck.table.numerals import UNKNOWN_WORD

MAX_LINE = MIB  # room for a JSON line of 30,000 sensors
TOO_LONG = "\ud800"  # stands for a line over the limit: no decoder gives a lone surrogate
_CHUNK = 16384


def as_reading(value: object) -> float:
    """A number, or NaN for whatever is not one: null, `unavailable`, true."""
    if isinstance(value, bool) or (isinstance(value, str) and "_" in value):  # float() reads 1_0 as 10
        return math.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan


def says_unknown(value: object) -> bool:
    """Whether a value is a usual way to say that there is no reading, and so needs no warning."""
    if not isinstance(value, str | float):
        return value is None
    return not (text := str(value).strip()) or bool(UNKNOWN_WORD.fullmatch(text))


def line_batches(read: Callable[[int], bytes]) -> Iterator[list[str]]:
    """The lines that each read completes, in bounded memory."""
    chunk = read(_CHUNK)
    decode = codecs.getincrementaldecoder(guess_encoding(chunk) or "utf-8-sig")("replace").decode
    rest, after_return = "", False
    while chunk:
        text = decode(chunk)
        if after_return or "\r" in text:  # a line that ends in CR is not held back to see if LF follows
            if after_return:
                text = text.removeprefix("\n")
            after_return = text.endswith("\r")
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        overlong = rest == TOO_LONG or len(rest) + len(lines[0]) > MAX_LINE
        lines[0] = TOO_LONG if overlong else rest + lines[0]
        rest = lines.pop()
        yield lines
        chunk = read(_CHUNK)
    yield [rest]
