"""The events that the monitor emits, each as JSON and as a sentence."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple, get_args

from broker.common.text import escape_control, join_truncated
from planner.monitor.ledger import Verdict
from planner.spec.model import LEARNED_PREFIX
from sitecheck.core.documents import nullable
from sitecheck.core.parts import Interval
from sitecheck.core.rules import WindowFunction, format_number
from sitecheck.protocol.outbox import Episode

_SILENT = "is not reporting"
_WINDOW = re.compile(rf"(?:{'|'.join(get_args(WindowFunction))})\(.*s\)")  # as `Window.name` writes it


class Contributor(NamedTuple):
    """A site's part of a constraint: the interval in which it lies, and what its rule allows."""

    site: str
    known: Interval
    share: Interval | None  # None under a roster that an earlier release published


@dataclass(frozen=True, slots=True)
class Change:
    """A constraint's new verdict. `known` is the interval in which its value must lie.

    `sites` names a few sites: those that give no bound if the verdict is `unknown`, else those over their share.
    A constraint that a replan has `removed` gets a last change, to `unknown`.
    """

    constraint: str
    verdict: Verdict
    previous: Verdict | None
    known: Interval
    limits: Interval
    sites: tuple[str, ...] = ()
    removed: bool = False
    assumed: tuple[str, ...] = ()  # a few sites that count as anywhere in their ranges
    unreadable: tuple[tuple[str, str], ...] = ()  # (site, sensor), where one of `sites` is alive
    sensors: tuple[str, ...] = ()  # those of a learned constraint
    untrusted: tuple[tuple[str, str], ...] = ()  # (site, why it gives no bound); a site not here is silent
    size: int = 0  # its number of sites
    absent_count: int = 0  # how many give no bound, named or not
    assumed_count: int = 0  # likewise
    unresolved: Verdict | None = None  # an earlier alarm with no `ok` since; set by the debouncer
    contributors: tuple[Contributor, ...] = ()  # a few sites outside their shares, the furthest first
    over_count: int = 0  # how many are outside their shares, named or not
    unit: str = ""

    @property
    def alarm(self) -> Verdict | None:
        """`violated` or `at_risk`, if the constraint is that now or has not been seen to recover from it."""
        return self.unresolved or (self.verdict if self.verdict in ("violated", "at_risk") else None)

    @property
    def learned(self) -> bool:
        """Whether `sitebounds learn` wrote the constraint, so that it is reported as part of an incident."""
        return self.constraint.startswith(LEARNED_PREFIX)

    @property
    def undecided(self) -> bool:
        """Whether every site has a bound, known or assumed, and their sum may lie on either side of the limit."""
        if self.verdict == "unknown":
            return bool(self.assumed) and set(self.sites) <= set(self.assumed)
        return self.verdict == "at_risk"

    @property
    def reasons(self) -> list[str]:
        """What lies behind the verdict, as short sentences."""
        reasons = []
        if self.sites and self.verdict != "unknown" and self.size == 1:
            reasons.append(f"at {format_sites(self.sites)}")
        elif self.sites and self.verdict != "unknown":
            side = side_of_share(*map(math.isfinite, self.limits))
            fault = f"is {side} its share" if len(self.sites) == 1 else f"are {side} their shares"
            reasons.append(f"{format_sites(self.sites)} {fault}")
        reasons += self._missing_bounds()
        if self.assumed:
            reasons.append(format_assumed(self.assumed, self.assumed_count))
        if self.unresolved is not None:
            reasons.append(f"was {self.unresolved}, and has not been seen to recover")
        return reasons

    def _missing_bounds(self) -> Iterator[str]:
        sensors: dict[str, list[str]] = {}
        for site, sensor in self.unreadable:
            sensors.setdefault(site, []).append(sensor)
        whys = dict(self.untrusted)
        if self.verdict == "unknown":
            whys = {s: _SILENT for s in self.sites if s not in sensors and s not in self.assumed} | whys
        groups: dict[str, list[str]] = {}
        for site, why in whys.items():
            groups.setdefault(why, []).append(site)
        for why, sites in groups.items():
            if len(sites) == 1:
                yield f"{format_sites(sites)} {why}"
            elif why == _SILENT:
                yield f"{format_sites(sites)} are not reporting"
            else:
                yield f"each of {format_sites(sites)} {why}"
        for site, names in sensors.items():
            yield f"{format_sites([site])} has {format_unreadable(names)}"
        if self.verdict == "unknown" and self.absent_count > len(self.sites):
            yield f"{self.absent_count:,} sites in all give no bound"

    def __str__(self) -> str:
        if self.removed:
            return f"{self.constraint}: no longer in the plan"
        facts = self.reasons
        if self.verdict != "unknown" or self.undecided:
            facts.insert(0, f"value {format_interval(self.known)}, limit {format_interval(self.limits)}")
        return f"{self.constraint}: {self.verdict} ({'; '.join(facts) or 'part of the plan is missing'})"

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints. The keys after `sites` appear only when they apply."""
        optional = {
            "removed": self.removed,
            "assumed": sorted(self.assumed),
            "unreadable": [{"site": site, "sensor": sensor} for site, sensor in self.unreadable],
            "unresolved": self.unresolved,
        }
        return {
            "constraint": self.constraint,
            "verdict": self.verdict,
            "previous": self.previous,
            "known": [nullable(end) for end in self.known],
            "limits": [nullable(end) for end in self.limits],
            "sites": self.sites,
        } | {key: value for key, value in optional.items() if value}


@dataclass(frozen=True, slots=True)
class PastViolation:
    """A site's violation that began and ended while the site was offline."""

    site: str
    episode: Episode

    def __str__(self) -> str:
        _, _, began, ended, broken = self.episode
        until = "the node restarted" if ended is None else stamp(ended)
        return (
            f"{format_sites([self.site])} was outside its local bounds for {join_truncated(broken)} "
            f"while offline, from {stamp(began)} until {until}"
        )

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints."""
        _, _, began, ended, broken = self.episode
        times = {"began": stamp(began), "ended": None if ended is None else stamp(ended)}
        return {"event": "past_violation", "site": self.site, "state": "violation", "rules": broken} | times


@dataclass(frozen=True, slots=True)
class Notice:
    """A problem with a site. `event` is `twins` (duplicate nodes), `overflow` or `missed`."""

    event: str
    site: str
    text: str
    count: int = 0

    def __str__(self) -> str:
        return f"{format_sites([self.site])}: {self.text}"

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints."""
        return {"event": self.event, "site": self.site, "text": self.text} | (
            {"count": self.count} if self.count else {}
        )


@dataclass(frozen=True, slots=True)
class Assumed:
    """The new list of sites that count as anywhere in their ranges, under `when_unknown = "range"`.

    `lost` are those among them that are not reporting. The others are alive, and cannot read a sensor.
    """

    sites: tuple[str, ...]
    lost: tuple[str, ...]

    def __str__(self) -> str:
        if not self.sites:
            return "no site is assumed within range"
        text = format_assumed(self.sites)
        if self.lost == self.sites:
            return f"{text} (not reporting)"
        return f"{text} (not reporting: {join_truncated(self.lost)})" if self.lost else text

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints."""
        return {"event": "assumed", "assumed": self.sites, "lost": self.lost}


@dataclass(frozen=True, slots=True)
class SiteChange:
    """A site of the plan that was reporting has been lost, or a lost one has returned."""

    site: str
    reporting: bool

    def __str__(self) -> str:
        return f"{format_sites([self.site])} {'is reporting again' if self.reporting else _SILENT}"

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints."""
        return {"event": "site_returned" if self.reporting else "site_lost", "site": self.site}


MonitorEvent = Change | PastViolation | Notice | Assumed | SiteChange


def stamp(wall: float) -> str:
    """A wall-clock time in ISO 8601, even from a clock that is wildly wrong."""
    return datetime.fromtimestamp(min(max(wall, 0), 2.5e11), UTC).isoformat(timespec="seconds")


def format_interval(interval: Interval) -> str:
    """`3 to 5`, `at most 5`, or `unbounded`."""
    low, high = (None if end is None else format_number(end) for end in map(nullable, interval))
    if low is None:
        return "unbounded" if high is None else f"at most {high}"
    return f"at least {low}" if high is None else low if low == high else f"{low} to {high}"


def format_sites(sites: Collection[str]) -> str:
    """`site "a"`, or `sites "a", "b"`."""
    names = join_truncated([f'"{escape_control(site)}"' for site in sites])
    return f"site {names}" if len(sites) == 1 else f"sites {names}"


def format_assumed(sites: Collection[str], count: int = 0) -> str:
    """`site "a" is assumed within range`. Give the `count` if `sites` are only the first few."""
    if count > len(sites):
        return f"{format_sites(sites)} and {count - len(sites):,} more are assumed within range"
    return f"{format_sites(sites)} {'is' if len(sites) == 1 else 'are'} assumed within range"


def format_unreadable(names: Collection[str]) -> str:
    """What a live site lacks, to follow "has". A window is named only if no sensor is at fault."""
    if sensors := [name for name in names if not _WINDOW.fullmatch(name)]:
        return f"no valid reading of {join_truncated(sensors)}"
    return f"no full window yet for {join_truncated(names, 3)}"


def side_of_share(has_min: bool, has_max: bool) -> str:
    """`over`, `under` or `outside`: how a site can leave its share of a constraint with these limits."""
    if has_min and has_max:
        return "outside"
    return "under" if has_min else "over"
