"""The roster: what a monitor must know of a plan. Each site also keeps its own piece of it, its entry.

A piece carries the content hash of the whole that it belongs to. Given one true entry, no other can alter
that whole.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import cycle, repeat
from typing import Any, NamedTuple

from broker.common.files import MIB
from broker.common.text import escape_control
from broker.common.topics import name_fault
from planner.plan.file import format_limit, read_limit
from planner.plan.model import Plan
from planner.spec.model import LEARNED_PREFIX
from sitecheck.core.documents import ShapeError, expect, field, nullable, number, pair
from sitecheck.core.parts import ANYTHING, Interval, digest, parts_of, ranges_of
from sitecheck.core.rules import MAX_WINDOW, MIN_WINDOW, SitePlan
from sitecheck.core.settings import USUAL_SETTINGS, SensorSettings
from sitecheck.core.status import MAX_LISTED
from sitecheck.protocol.messages import (
    NO_HASH,
    NO_REVISION,
    Revision,
    RuleUpdate,
    count,
    decode,
    encode,
    names,
    read_wire,
    token,
)

MAX_BYTES = 200 * MIB
_HASH_DIGITS = 32
_SETTINGS_DIGITS = 10


class Member(NamedTuple):
    """A site's part of a constraint."""

    part: str  # the part's id
    span: Interval  # what its sensors' declared ranges allow
    settings: str | None = None  # a hash of its sensors' settings; version 0.1 writes none
    assumable: bool = False  # all of its sensors have `when_unknown = "range"`
    share: Interval | None = None  # what its rule allows; only for showing, and absent before version 0.3


class Limit(NamedTuple):
    """A constraint as a monitor sees it. `size` is its number of sites, or 0 if that is not known."""

    low: Fraction | None
    high: Fraction | None
    size: int
    members: Mapping[str, Member]
    text: str = ""
    content_hash: str = NO_HASH
    block: float | None = None  # seconds, if it adds up `block_avg` parts of several sites
    sensors: tuple[str, ...] = ()  # only for a learned constraint
    unit: str = ""  # only for showing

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
        if self.block is not None or self.assumable:
            content += [self.block, sorted(self.assumable)]
        return self._replace(content_hash=digest(content, _HASH_DIGITS))

    def to_json(self) -> dict[str, Any]:
        """The constraint on the wire."""
        members = self.members.items()
        hashes = [member.settings for _, member in members]
        shares = [[*map(nullable, member.share)] for _, member in members if member.share is not None]
        if len(shares) < len(members):
            shares = []
        optional = {
            "settings": hashes[0] if len(set(hashes)) == 1 else hashes,  # one for all, or one for each
            "shares": shares[:1] if all(share == shares[0] for share in shares) else shares,
            "unit": self.unit,
            "assumable": self.assumable,
            "block": self.block,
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
        )


def _members(site: SitePlan) -> Iterator[tuple[str, Member]]:
    """A site's part of each of its constraints."""
    ranges = ranges_of(site.rules)
    for part in parts_of(site.rules, site.windows):
        if not part.promised:
            continue
        sensors = sorted({site.sensor_of(term) for term in part.terms})
        described = [_describe(site.sensors[name], ranges.get(name, ANYTHING)) for name in sensors]
        settings = digest(described, _SETTINGS_DIGITS)
        assumable = all(site.sensors[name].assume_range for name in sensors)
        for rule in part.rules:
            if rule.constraint is not None:
                share = max(rule.low, part.span[0]), min(rule.high, part.span[1])
                yield rule.constraint, Member(part.id, part.span, settings, assumable, share)


def _describe(settings: SensorSettings, bounds: Interval) -> list[object]:
    return [{} if settings is USUAL_SETTINGS else settings.to_json(), *map(nullable, bounds)]


def _limit_of(plan: Plan, name: str, members: Mapping[str, Member]) -> Limit:
    constraint, windows = plan.constraints[name], plan.windows
    used = [windows[term] for term in constraint.terms if term in windows] if windows else []
    blocks = [window.seconds for window in used if window.function == "block_avg"]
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
        block=blocks[0] if blocks and len(members) > 1 else None,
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


def _read_limit(value: object, sites: set[str]) -> Limit:
    document = expect(value, dict, "a constraint")
    listed, hashes = field(document, "members", dict), document.get("settings")
    if type(hashes) is not list:
        hashes = [hashes] * len(listed)
    if len(hashes) != len(listed):
        raise ShapeError("settings must have one hash, or one for each member")
    assumable = set(_site_names(document, "assumable")) if "assumable" in document else set()
    shares = [pair(share, "a share") for share in field(document, "shares", list, [])]
    if len(shares) not in (0, 1, len(listed)):
        raise ShapeError("shares must have one interval, or one for each member")
    members = {}
    for (site, member), settings, share in zip(
        listed.items(), hashes, cycle(shares) if shares else repeat(None), strict=False
    ):
        if site not in sites or not expect(member, list, "a member"):
            raise ShapeError("a constraint has a member that is not among the sites")
        members[site] = Member(
            part=token(member[0], "a part"),
            span=pair(member[1:], "a span"),
            settings=None if settings is None else token(settings, "settings"),
            assumable=site in assumable,
            share=share,
        )
    block = number(document["block"], "block") if "block" in document else None
    if block is not None and not MIN_WINDOW <= block <= MAX_WINDOW:
        raise ShapeError("block is out of range")
    return Limit(
        low=read_limit(document, "min"),
        high=read_limit(document, "max"),
        size=count(document, "size"),
        members=members,
        text=escape_control(field(document, "text", str)),
        content_hash=token(document.get("seal"), "seal"),
        block=block,
        sensors=names(document, "sensors"),
        unit=escape_control(field(document, "unit", str, "")[:64]),
    )
