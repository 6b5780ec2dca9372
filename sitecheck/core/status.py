"""What a site has to say at one moment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from sitecheck.core.documents import nullable
from sitecheck.core.parts import Interval

State = Literal["ok", "violation", "unknown"]
MAX_LISTED = 20  # violations and unknown sensors named in one status; promises are never cut


# The reading of a sensor whose device says that it is offline. It is a NaN, so it is simply unknown to all but
# the checker, which tells it by identity and applies `when_offline`.
OFFLINE = float("nan")
SAME_MOMENT = 0.001  # seconds. A source may move a repeated reading by microseconds, to keep its order


@dataclass(frozen=True, slots=True)
class Violation:
    """A part that is outside its rules: their names, its value, what they allow, and the band reported."""

    rules: tuple[str, ...]
    value: float
    allowed: Interval
    band: Interval


@dataclass(frozen=True, slots=True)
class Status:
    """A site's state, the interval that it promises for each known part, and what is wrong.

    `assumed` and `faulty` hold intervals for parts with a sensor that is unknown under `when_unknown = "range"`,
    or that is outside its range. Such a sensor counts as anywhere in its range.
    """

    state: State
    promises: Mapping[str, Interval]
    violations: tuple[Violation, ...] = ()
    unknown: tuple[str, ...] = ()
    assumed: Mapping[str, Interval] = field(default_factory=dict)
    faulty: Mapping[str, Interval] = field(default_factory=dict)
    local_only: bool = False  # under `--confirm`, a rule was crossed within a promise: no report is needed

    @property
    def broken(self) -> tuple[str, ...]:
        """The names of the broken rules."""
        return tuple(dict.fromkeys(name for v in self.violations for name in v.rules))[:MAX_LISTED]

    def line(self, site: str, time: str | None = None) -> dict[str, Any]:
        """The status as `sitecheck` prints it."""
        line: dict[str, Any] = {"site": site, "state": self.state}
        if time is not None:
            line["time"] = time
        if self.violations:
            line["violations"] = [
                {
                    "rules": v.rules,
                    "value": nullable(v.value),
                    "allowed": [nullable(end) for end in v.allowed],
                    "band": [nullable(end) for end in v.band],
                }
                for v in self.violations
            ]
        if self.unknown:
            line["unknown"] = self.unknown
        return line
