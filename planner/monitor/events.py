"""The events that the monitor and the watch emit, each as JSON and as a sentence."""

import math
import re
from collections.abc import Collection, Mapping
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

MAX_NAMED = 8  # sites in a sentence, which must fit in a text message
_SILENT = "is not reporting"
_WINDOW = re.compile(rf"(?:{'|'.join(get_args(WindowFunction))})\(.*\)")  # as `Window.name` writes it


class Contributor(NamedTuple):
    """A site's part of a constraint: the interval in which it lies, and what its rule allows."""

    site: str
    known: Interval
    share: Interval | None  # None under a roster that an earlier release published

    def side(self, limits: Interval) -> str:
        """`over`, `under` or `within` its share of a constraint with these limits. With no share, a guess."""
        if self.share is None:
            return side_of_share(*map(math.isfinite, limits))
        if self.known[1] > self.share[1] and math.isfinite(limits[1]):
            return "over"
        return "under" if self.known[0] < self.share[0] and math.isfinite(limits[0]) else "within"

    def figures(self, limits: Interval, unit: str) -> tuple[str, str]:
        """Its value and its share, as text. Of the share, only the ends that the constraint limits are given."""
        ends = [end for end, limit in zip(self.share or (), limits, strict=False) if math.isfinite(limit)]
        digits = _digits_apart([*self.known, *ends])
        share = " to ".join(format_number(_rounded(end, digits)) for end in ends)
        return format_interval(self.known, unit, digits), share

    def to_json(self) -> dict[str, Any]:
        """Its entry in `contributors`."""
        share = self.share and [nullable(end) for end in self.share]
        return {"site": self.site, "known": [nullable(end) for end in self.known], "share": share}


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
    since: float | None = None  # the Unix time at which this verdict began; set by the watch, like the rest
    muted_until: float | None = None
    offline: tuple[str, ...] = ()  # those of `assumed` that only stand at a `when_offline` value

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
    def value(self) -> str:
        """The known interval as text, with its unit."""
        digits = _digits_apart([*self.known, *self.limits])
        (low, high), (least, most) = self.known, self.limits
        # A site that alone breaks a limit promises only to be past it, and "40 to 90" would seem to meet 40.
        if low > most and _rounded(low, digits) == _rounded(most, digits):
            return _just_past("over", most, high, self.unit)
        if high < least and _rounded(high, digits) == _rounded(least, digits):
            return _just_past("under", least, low, self.unit)
        return format_interval(self.known, self.unit, digits)

    @property
    def reasons(self) -> list[str]:
        """What lies behind the verdict, as short sentences."""
        where, missing = self._where(), missing_bounds([self])[1]
        reasons = missing + where if self.verdict == "unknown" else where + missing
        if self.unresolved is not None:
            reasons.append(f"was {self.unresolved}, and has not been seen to recover")
        return reasons

    def _where(self) -> list[str]:
        if not self.contributors:
            return []
        worst, more = self.contributors[0], self.over_count - 1
        site, side = format_sites([worst.site]), worst.side(self.limits)
        if self.size == 1:
            return [f"at {site}"]
        value, share = worst.figures(self.limits, self.unit)
        value = value if value.startswith("at ") else f"at {value}"
        reasons = [f"{site} is {value}, " + (f"and its share is {share}" if share else f"{side} its share")]
        if more > 0:
            reasons.append(f"{more:,} more {'is' if more == 1 else 'are'} {side}")
        return reasons

    def __str__(self) -> str:
        if self.removed:
            return f"{self.constraint}: no longer in the plan"
        facts = self.reasons
        if self.verdict != "unknown" or self.undecided:
            facts.insert(0, f"value {self.value}, limit {format_interval(self.limits)}")
        return f"{self.constraint}: {self.verdict} ({'; '.join(facts) or 'part of the plan is missing'})"

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints. The keys after `contributors` appear only when they apply."""
        optional = {
            "over_count": self.over_count,
            "unit": self.unit,
            "muted_until": None if self.muted_until is None else stamp(self.muted_until),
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
            "since": None if self.since is None else stamp(self.since),
            "contributors": [contributor.to_json() for contributor in self.contributors],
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
    The watch sets `offline`: those that only have a sensor at its `when_offline` value.
    """

    sites: tuple[str, ...]
    lost: tuple[str, ...]
    offline: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.sites:
            return "no site is assumed"
        text = format_assumed(self.sites, self.offline)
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


@dataclass(frozen=True, slots=True)
class Note:
    """Something that the watch adds to the monitor's events, such as a mute or a replan."""

    event: str
    text: str
    facts: Mapping[str, Any]

    def __str__(self) -> str:
        return self.text

    def to_json(self) -> dict[str, Any]:
        """The line that `watch --json` prints."""
        return {"event": self.event, **self.facts, "text": self.text}


MonitorEvent = Change | PastViolation | Notice | Assumed | SiteChange
WatchEvent = MonitorEvent | Note


def missing_bounds(changes: Collection[Change]) -> tuple[list[str], list[str]]:
    """A few of the sites that give these constraints no bound or an assumed one, and why, as short sentences."""
    lacking = [site for change in changes if change.verdict == "unknown" for site in change.sites]
    named = list(dict.fromkeys(lacking))[:MAX_NAMED]
    assumed = list(dict.fromkeys(site for change in changes for site in change.assumed))[:MAX_NAMED]
    sensors: dict[str, dict[str, None]] = {}
    whys: dict[str, str] = {}
    for change in changes:
        for site, sensor in change.unreadable:
            sensors.setdefault(site, {})[sensor] = None
        whys.update(change.untrusted)
    whys = {site: _SILENT for site in named if site not in sensors and site not in assumed} | whys
    groups: dict[str, list[str]] = {}
    for site, why in list(whys.items())[:MAX_NAMED]:
        groups.setdefault(why, []).append(site)
    reasons = []
    for why, sites in groups.items():
        if len(sites) == 1:
            reasons.append(f"{format_sites(sites)} {why}")
        elif why == _SILENT:
            reasons.append(f"{format_sites(sites)} are not reporting")
        else:
            reasons.append(f"each of {format_sites(sites)} {why}")
    reasons += [f"{format_sites([s])} has {format_unreadable(sensors[s])}" for s in list(sensors)[:MAX_NAMED]]
    if lacking and (absent := max(change.absent_count for change in changes)) > len(named):
        reasons.append(f"{absent:,} sites in all give no bound")
    if assumed:
        offline = {site for change in changes for site in change.offline}
        reasons.append(format_assumed(assumed, offline, max(change.assumed_count for change in changes)))
    return named, reasons


def stamp(wall: float) -> str:
    """A wall-clock time in ISO 8601, even from a clock that is wildly wrong."""
    return datetime.fromtimestamp(min(max(wall, 0), 2.5e11), UTC).isoformat(timespec="seconds")


def readable_time(iso: str) -> str:
    """A `stamp` as it stands in a sentence, whose reader may be in any time zone."""
    return iso.replace("T", " ").replace("+00:00", " UTC")


def format_time(wall: float) -> str:
    """`2026-03-01 17:05:09 UTC`."""
    return readable_time(stamp(wall))


def format_interval(interval: Interval, unit: str = "", digits: int = 17) -> str:
    """`3 to 5 kW`, `at most 5`, or `unbounded`, rounded to some significant `digits`."""
    low, high = (format_number(_rounded(end, digits)) if math.isfinite(end) else None for end in interval)
    if low is None:
        return "unbounded" if high is None else f"at most {high} {unit}".rstrip()
    text = f"at least {low}" if high is None else low if low == high else f"{low} to {high}"
    return f"{text} {unit}".rstrip()


def _just_past(side: str, limit: float, far_end: float, unit: str) -> str:
    """`over 40 and up to 113 L`, for an interval that starts too near a limit to tell them apart."""
    digits = _digits_apart([limit, far_end])
    near, far = format_number(limit), _rounded(far_end, digits)
    if far == _rounded(limit, digits):
        return f"just {side} {near} {unit}".rstrip()
    reach = f" and {'up' if side == 'over' else 'down'} to {format_number(far)}" if math.isfinite(far) else ""
    return f"{side} {near}{reach} {unit}".rstrip()


def _rounded(value: float, digits: int) -> float:
    """Only the fraction is rounded away, so that 12,345 does not pass for an exact 12,300."""
    return round(value, 0) if abs(value) >= 10**digits else float(f"{value:.{digits}g}")


def _digits_apart(values: Collection[float]) -> int:
    """Three digits are enough to act on, unless they would make a value look equal to its limit."""
    return next((n for n in range(3, 6) if len({_rounded(v, n) for v in values}) == len(set(values))), 6)


def format_sites(sites: Collection[str]) -> str:
    """`site "a"`, or `sites "a", "b"`."""
    names = join_truncated([f'"{escape_control(site)}"' for site in sites])
    return f"site {names}" if len(sites) == 1 else f"sites {names}"


def format_assumed(sites: Collection[str], offline: Collection[str], count: int = 0) -> str:
    """`site "a" is assumed within range`. Give the `count` if `sites` are only the first few."""
    clauses, at_value = [], set(offline)
    if ranged := [site for site in sites if site not in at_value]:
        clauses.append(f"{format_sites(ranged)} {'is' if len(ranged) == 1 else 'are'} assumed within range")
    if off := [site for site in sites if site in at_value]:
        how = (
            "is assumed at its when_offline value"
            if len(off) == 1
            else "are assumed at their when_offline values"
        )
        clauses.append(f"{format_sites(off)} {how}")
    if count > len(sites):
        clauses.append(f"{count:,} sites in all are assumed")
    return "; ".join(clauses)


def format_unreadable(names: Collection[str]) -> str:
    """What a live site lacks, to follow "has". A window is named only if no sensor is at fault."""
    if sensors := [name for name in names if not _WINDOW.fullmatch(name)]:
        return f"no valid reading of {join_truncated(sensors)}"
    return f"an incomplete window for {join_truncated(names, 3)}"


def side_of_share(has_min: bool, has_max: bool) -> str:
    """`over`, `under` or `outside`: how a site can leave its share of a constraint with these limits."""
    if has_min and has_max:
        return "outside"
    return "under" if has_min else "over"
