"""The band policy: how wide an interval a violating site puts around its part.

A policy decides traffic, never safety: the checker widens whatever it returns until it holds the part.
"""

import math
from typing import Any, NamedTuple

from sitecheck.core.documents import ShapeError, expect, number

PLAIN_SHARE = 0.05  # a part that crosses its whole interval then sends about twenty reports
GROWTH = 0.05  # of a part's excess past `steady`, added to both ends


class Band(NamedTuple):
    """A rule's band policy, in the part's units."""

    ahead: float  # how far the band reaches from the part, away from the rule
    behind: float  # and back toward it
    linger: float = math.inf  # how far inside the rule it may reach
    steady: float = 0.0  # the excess up to which it keeps these widths

    def around(self, value: float, low: float, high: float, scale: float = 1.0) -> tuple[float, float]:
        """The band for a part that is outside its quiet interval `low..high`.

        A `scale` above 1 widens it, but not further into that interval, so a violation still clears.
        """
        extra = GROWTH * max(max(value - high, low - value) - self.steady, 0.0)
        ahead, behind = self.ahead + extra, self.behind + extra
        linger = self.linger
        if scale > 1:
            ahead, behind, linger = scale * ahead, scale * behind, min(linger, behind)
        if value > high:
            return max(value - behind, high - linger), value + ahead
        return value - ahead, min(value + behind, low + linger)

    def to_json(self) -> dict[str, Any]:
        """The policy as a plan stores it."""
        return {key: size for key, size in self._asdict().items() if size != self._field_defaults.get(key)}

    @classmethod
    def from_json(cls, value: object) -> "Band":
        """Read a policy, or raise ShapeError."""
        document = expect(value, dict, "band")
        sizes = {
            key: number(document.get(key), f"the band's {key}")
            for key in cls._fields
            if key in document or key not in cls._field_defaults
        }
        if min(sizes.values()) < 0:
            raise ShapeError("a band's sizes must not be negative")
        return cls(**sizes)


def plain_band(low: float, high: float) -> Band:
    """The policy of a rule that names none: a twentieth of its quiet interval, or of its only bound."""
    sizes = (high - low, abs(high), abs(low))
    width = PLAIN_SHARE * next((size for size in sizes if 0 < size < math.inf), 0.0)
    return Band(width, width)
