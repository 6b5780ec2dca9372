"""The roster: what a monitor must know of a plan. Each site also keeps its own piece of it, its entry.

A piece carries the content hash of the whole that it belongs to. Given one true entry, no other can alter
that whole.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import cycle
from typing import Any, NamedTuple

from broker.common.files import MIB
from broker.common.text import escape_control
from broker.common.topics import name_fault
from planner.plan.file import format_limit, read_limit
from planner.plan.model import Plan
from planner.spec.model import LEARNED_PREFIX, Limits
from sitecheck.core.calendar import Blocks, Schedule
from sitecheck.core.documents import ShapeError, expect, field, nullable, number, pair
from sitecheck.core.parts import ANYTHING, Interval, digest, parts_of, ranges_of
from sitecheck.core.rules import SitePlan
from sitecheck.core.settings import USUAL_SETTINGS, SensorSettings
from sitecheck.core.status import MAX_LISTED
from sitecheck.protocol.messages import (
    HEARTBEAT,
    NO_HASH,
    NO_REVISION,
    Revision,
    RuleUpdate,
    count,
    decode,
    encode,
    names,
    read_heartbeat,
    read_wire,
    token,
)

MAX_BYTES = 200 * MIB
_HASH_DIGITS = 32  # 128 bits, since a site must not be able to forge a match
_SETTINGS_DIGITS = 10  # enough against an accident, and each member carries one


class Member(NamedTuple):
    """A site's part of a constraint."""

    part: str  # the part's id
    span: Interval  # what its sensors' declared ranges allow
    settings: str | None = None  # a hash of its sensors' settings; version 0.1 writes none
    assumable: bool = False  # all of its sensors have `when_unknown = "range"`
    shares: tuple[Interval, ...] = ()  # what its rule allows in each period. Only for showing, and new in 0.3


class Limit(NamedTuple):
    """A constraint as a monitor sees it. `size` is its number of sites, or 0 if that is not known."""

    low: Fraction | None
    high: Fraction | None
    size: int
    members: Mapping[str, Member]
    text: str = ""
    content_hash: str = NO_HASH
    blocks: Blocks | None = None  # if it has a window that is aligned to the clock
    finished: bool = False  # those are `block_avg` windows, whose parts must change over together
    sensors: tuple[str, ...] = ()  # only for a learned constraint
    unit: str = ""  # only for showing
    schedule: Schedule | None = None
    periods: tuple[Limits, ...] = ()  # the limits in each of its periods

    @classmethod
    def missing(cls) -> "Limit":
        """A constraint of which only the name is known. It is not `complete`, so its verdict is `unknown`."""
        return cls(low=None, high=None, size=0, members={})

    @property
    def complete(self) -> bool:
        """Whether all of its sites are known."""
        return 0 < self.size == len(self.members)

    @property
    def bounds(self) -> Interval:
        """The nearest floats to the limits, for showing."""
        low = -math.inf if self.low is None else float(self.low)
        high = math.inf if self.high is None else float(self.high)
        return low, high

    @property
    def assumable(self) -> list[str]:
        """The sites that may be assumed to be within range."""
        return [site for site, member in self.members.items() if member.assumable]

    def hashed(self, name: str) -> "Limit":
        """The constraint, with the hash of what it now holds."""
        members = [(site, m.part, *map(nullable, m.span)) for site, m in sorted(self.members.items())]
        content: list[object] = [name, format_limit(self.low), format_limit(self.high), self.size, members]
        timing = self._timing()
        if "block" in timing or self.assumable:
            content += [timing.get("block"), sorted(self.assumable)]
        if self.schedule is not None or ("clock" in timing and self.size > 1):  # version 0.2 knows neither
            content.append(timing)
        return self._replace(content_hash=digest(content, _HASH_DIGITS))

    def _timing(self) -> dict[str, Any]:
        timing: dict[str, Any] = {}
        if self.blocks is not None:
            timing["block" if self.finished else "clock"] = self.blocks.to_json()
        if self.schedule is not None:
            timing["schedule"] = self.schedule.to_json()
            timing["periods"] = [
                {"min": format_limit(low), "max": format_limit(high)} for low, high in self.periods
            ]
        return timing

    def to_json(self) -> dict[str, Any]:
        """The constraint on the wire."""
        members = self.members.items()
        hashes = [member.settings for _, member in members]
        shares = [member.shares for _, member in members]
        shares = [] if not all(shares) else shares[:1] if len(set(shares)) == 1 else shares
        optional = {
            "settings": hashes[0] if len(set(hashes)) == 1 else hashes,  # one for all, or one for each
            "shares": [[nullable(end) for share in each for end in share] for each in shares],
            "unit": self.unit,
            "assumable": self.assumable,
            **self._timing(),
            "sensors": self.sensors,
        }
        return {
            "min": format_limit(self.low),
            "max": format_limit(self.high),
            "size": self.size,
            "text": self.text,
            "seal": self.content_hash,
            "members": {site: [member.part, *map(nullable, member.span)] for site, member in members},
            **{key: value for key, value in optional.items() if value},
        }


@dataclass(frozen=True)
class Roster:
    """A plan's sites and constraints. `size` is its number of sites, or 0 if that is not known.

    `retiring` lists former sites whose topics are yet to be cleared. `format` is the plan's.
    """

    revision: Revision
    size: int
    sites: tuple[str, ...]
    constraints: Mapping[str, Limit]
    confirm: bool = False
    retiring: tuple[str, ...] = ()
    content_hash: str = NO_HASH
    compact: bool = False
    format: int = 1
    heartbeat: float = HEARTBEAT

    @property
    def complete(self) -> bool:
        """Whether every site of the plan is known."""
        return 0 < self.size == len(self.sites)

    @classmethod
    def of(cls, plan: Plan, revision: Revision = NO_REVISION) -> "Roster":
        """A proven plan's roster."""
        members: dict[str, dict[str, Member]] = {name: {} for name in plan.constraints}
        for name, site in plan.sites.items():
            for constraint, member in _members(site):
                members[constraint][name] = member
        limits = {name: _limit_of(plan, name, members[name]) for name in plan.constraints}
        return cls(
            revision=revision,
            size=len(plan.sites),
            sites=tuple(plan.sites),
            constraints=limits,
            confirm=plan.confirm,
            compact=plan.compact,
            format=plan.format,
            heartbeat=plan.heartbeat,
        ).hashed()

    def hashed(self) -> "Roster":
        """The roster, with the hash of what it now holds."""
        hashes = sorted(limit.content_hash for limit in self.constraints.values())
        content = self.size, sorted(self.sites), hashes, self.confirm
        return replace(self, content_hash=digest(content, _HASH_DIGITS))

    def entry(self, site: str, constraints: Iterable[str]) -> dict[str, Any]:
        """A site's piece. It names no other site and no sensor."""
        own = {}
        for name in constraints:
            limit = self.constraints[name]
            own[name] = limit._replace(members={site: limit.members[site]}, text="", sensors=())
        return replace(self, sites=(site,), constraints=own, retiring=()).to_json()

    def rule_update(self, plan: Plan, site: str, commit: bool) -> RuleUpdate:
        """The message that takes this revision to one site. It retires a site that is not in the plan."""
        share = plan.sites.get(site)
        served = [] if share is None else [rule.constraint for rule in share.rules if rule.constraint]
        return RuleUpdate(
            fleet=plan.name,
            site=site,
            revision=self.revision,
            commit=commit,
            plan=share,
            entry={} if share is None else self.entry(site, served),
            heartbeat=plan.heartbeat,
            confirm=plan.confirm,
            compact=plan.compact and share is not None,
            keepalive=None if share is None else plan.keepalive,
            record=None if share is None else plan.record,
        )

    def encode(self) -> bytes:
        """The message."""
        return encode(self.to_json(), self.format)

    def to_json(self) -> dict[str, Any]:
        """The roster on the wire."""
        document = {
            "revision": list(self.revision),
            "size": self.size,
            "sites": list(self.sites),
            "confirm": self.confirm,
            "retiring": list(self.retiring),
            "seal": self.content_hash,
            "constraints": {name: limit.to_json() for name, limit in self.constraints.items()},
        }
        if (
            self.heartbeat > HEARTBEAT and not self.compact
        ):  # too long to wait for, so a monitor calls the roll
            document["heartbeat"] = self.heartbeat
        return document | {"wire": "compact"} if self.compact else document

    @classmethod
    def decode(cls, payload: bytes) -> "Roster":
        """Read a roster or an entry. Raises MessageError."""
        return decode(payload, cls._read, MAX_BYTES)

    @classmethod
    def _read(cls, document: dict[str, Any]) -> "Roster":
        sites = _site_names(document, "sites")
        known = set(sites)
        constraints = field(document, "constraints", dict)
        return cls(
            revision=Revision.read(document.get("revision")),
            size=count(document, "size"),
            sites=sites,
            constraints={
                escape_control(name): _read_limit(value, known) for name, value in constraints.items()
            },
            confirm=field(document, "confirm", bool),
            retiring=_site_names(document, "retiring"),
            content_hash=token(document.get("seal"), "seal"),
            compact=read_wire(document),
            format=document["format"],
            heartbeat=read_heartbeat({"heartbeat": HEARTBEAT} | document),
        )


def _members(site: SitePlan) -> Iterator[tuple[str, Member]]:
    """A site's part of each of its constraints."""
    ranges = ranges_of(site.rules)
    for part in parts_of(site.rules, site.windows):
        if not part.promised:
            continue
        own = {site.sensor_of(term) for term in part.terms}
        sensors = sorted(site.sources(own))
        described = [_describe(site.sensors[name], ranges.get(name, ANYTHING)) for name in sensors]
        settings = digest(described, _SETTINGS_DIGITS)
        assumable = all(site.sensors[name].assume_range for name in own)
        for rule in part.rules:
            if rule.constraint is not None:
                bounds = rule.periods or [(rule.low, rule.high)]
                shares = tuple((max(low, part.span[0]), min(high, part.span[1])) for low, high in bounds)
                yield rule.constraint, Member(part.id, part.span, settings, assumable, shares)


def _describe(settings: SensorSettings, bounds: Interval) -> list[object]:
    return [{} if settings is USUAL_SETTINGS else settings.to_json(), *map(nullable, bounds)]


def _limit_of(plan: Plan, name: str, members: Mapping[str, Member]) -> Limit:
    constraint, windows = plan.constraints[name], plan.windows
    used = [windows[term] for term in constraint.terms if term in windows] if windows else []
    blocks = sorted(window.blocks for window in used if window.is_block)
    is_finished = any(window.function == "block_avg" for window in used)
    sensors: Iterable[str] = ()
    if name.startswith(LEARNED_PREFIX):
        sensors = dict.fromkeys(
            windows[term].sensor if term in windows else term for term in constraint.terms
        )
    return Limit(
        low=constraint.low,
        high=constraint.high,
        size=len(members),
        members=members,
        text=_shortened(constraint.text),
        blocks=blocks[0] if blocks else None,
        finished=is_finished and (len(members) > 1 or constraint.schedule is not None),
        schedule=constraint.schedule,
        periods=constraint.periods,
        sensors=tuple(sensors)[:MAX_LISTED],
        unit=_unit_of(plan, constraint.terms),
    ).hashed(name)


def _unit_of(plan: Plan, terms: Mapping[str, float]) -> str:
    """The sensors' common unit, if the constraint is their plain sum or mean. Other weights may change it."""
    if not {abs(weight) for weight in terms.values()} <= {1.0, 1 / len(terms)}:
        return ""
    units = {plan.sensors[plan.sensor_of(term)].unit for term in terms}
    return units.pop() if len(units) == 1 else ""


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 200 else f"{text[:150]} ... {text[-40:]}"


def _site_names(document: dict[str, Any], key: str) -> tuple[str, ...]:
    names = tuple(expect(name, str, key) for name in field(document, key, list))
    if any(map(name_fault, names)):
        raise ShapeError(f"{key} has a name that cannot be a topic level")
    return names


def _read_shares(value: object) -> tuple[Interval, ...]:
    """A site's shares are written as one list: the two bounds of each period in turn."""
    ends = [None if end is None else number(end, "a share") for end in expect(value, list, "a share")]
    pairs = zip(ends[::2], ends[1::2], strict=False)
    return tuple(
        (-math.inf if low is None else low, math.inf if high is None else high) for low, high in pairs
    )


def _read_limit(value: object, sites: set[str]) -> Limit:
    document = expect(value, dict, "a constraint")
    listed, hashes = field(document, "members", dict), document.get("settings")
    if type(hashes) is not list:
        hashes = [hashes] * len(listed)
    if len(hashes) != len(listed):
        raise ShapeError("settings must have one hash, or one for each member")
    assumable = set(_site_names(document, "assumable")) if "assumable" in document else set()
    shares = [_read_shares(each) for each in field(document, "shares", list, [])]
    if len(shares) not in (0, 1, len(listed)):
        raise ShapeError("shares must have one interval, or one for each member")
    members, spans = {}, dict[Interval, Interval]()  # equal spans share one object
    for (site, member), settings, share in zip(listed.items(), hashes, cycle(shares or [()]), strict=False):
        if site not in sites or not expect(member, list, "a member"):
            raise ShapeError("a constraint has a member that is not among the sites")
        members[site] = Member(
            part=token(member[0], "a part"),
            span=spans.setdefault(span := pair(member[1:], "a span"), span),
            settings=None if settings is None else token(settings, "settings"),
            assumable=site in assumable,
            shares=share,
        )
    blocks = document.get("block", document.get("clock"))
    schedule = Schedule.from_json(document["schedule"]) if "schedule" in document else None
    periods = [expect(period, dict, "a period") for period in field(document, "periods", list, [])]
    if schedule is not None and len(periods) != len(schedule.periods) + 1:
        raise ShapeError("periods must have the limits of each period of the schedule")
    return Limit(
        low=read_limit(document, "min"),
        high=read_limit(document, "max"),
        size=count(document, "size"),
        members=members,
        text=escape_control(field(document, "text", str)),
        content_hash=token(document.get("seal"), "seal"),
        blocks=None if blocks is None else Blocks.from_json(blocks),
        finished="block" in document,
        schedule=schedule,
        periods=tuple((read_limit(period, "min"), read_limit(period, "max")) for period in periods),
        sensors=names(document, "sensors"),
        unit=escape_control(field(document, "unit", str, "")[:64]),
    )
