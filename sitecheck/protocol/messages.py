"""The messages between the operator and a site, and their bytes. Decoding raises only MessageError."""

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar, cast, get_args

from broker.common.errors import MessageError
from broker.common.files import MIB
from broker.common.text import escape_control
from sitecheck.core.documents import ShapeError, dump, expect, field, nullable, number, pair, parse, quote
from sitecheck.core.durations import LONGEST
from sitecheck.core.parts import ANYTHING, Interval, Part, digest
from sitecheck.core.rules import SitePlan
from sitecheck.core.status import MAX_LISTED, State

NEWEST_FORMAT = 3
VERSION = 3  # a node that states it answers a roll call in either form, and remembers a disproved range
MAX_BYTES = 8 * MIB
MAX_COUNT = 2**53
# By default a dead node is noticed in 17 s. The least is the node's second report, and the most keeps a daily check.
HEARTBEAT, MIN_HEARTBEAT, MAX_HEARTBEAT = 10.0, 0.1, 86400.0
MIN_KEEPALIVE, MAX_KEEPALIVE = 1, 65535  # MQTT counts it in whole seconds, in 16 bits
_TOKEN = re.compile(r"[0-9a-z]{1,32}")
T = TypeVar("T")
H = TypeVar("H", bound=Hashable)


def encode(document: Mapping[str, Any], format: int = 1) -> bytes:
    """A message's bytes. `format` is the oldest version whose readers would not misread it."""
    return dump({"format": format, **document}).encode()


def decode(payload: bytes, read: Callable[[dict[str, Any]], T], max_bytes: int = MAX_BYTES) -> T:
    """Parse a message and `read` it."""
    if len(payload) > max_bytes:
        raise MessageError(f"it is larger than the limit of {max_bytes // MIB} MiB")
    try:
        return read(parse(payload, NEWEST_FORMAT))
    except ShapeError as error:
        raise MessageError(str(error)) from None


@lru_cache(maxsize=256, typed=True)
def _cached(value: Hashable) -> Hashable:
    return value


def _shared(value: H) -> H:
    """One object for a value that most sites have in common, so that a large fleet fits the processor's cache."""
    return cast(H, _cached(value))


def count(document: dict[str, Any], key: str, default: int | None = None) -> int:
    """A counter."""
    value = field(document, key, int, default)
    if not 0 <= value < MAX_COUNT:
        raise ShapeError(f"{key} is out of range")
    return value


def token(value: object, place: str) -> str:
    """A boot id or a digest."""
    if type(value) is not str or not _TOKEN.fullmatch(value):
        raise ShapeError(f"{place} must be a short id, not {quote(value)}")
    return value


def names(document: dict[str, Any], key: str) -> tuple[str, ...]:
    """A short list of names, safe to print."""
    return tuple(_printable(name, key) for name in field(document, key, list, [])[:MAX_LISTED])


def _printable(value: object, place: str) -> str:
    return escape_control(expect(value, str, place)[:200])


def read_heartbeat(document: dict[str, Any]) -> float:
    """The seconds between a quiet site's reports."""
    value = number(document.get("heartbeat"), "heartbeat")
    if not MIN_HEARTBEAT <= value <= MAX_HEARTBEAT:
        raise ShapeError("heartbeat is out of range")
    return value


def read_keepalive(document: dict[str, Any]) -> int | None:
    """The seconds between a quiet site's pings, if the plan sets them."""
    if "keepalive" not in document:
        return None
    if not MIN_KEEPALIVE <= (value := count(document, "keepalive")) <= MAX_KEEPALIVE:
        raise ShapeError("keepalive is out of range")
    return value


def read_record(document: dict[str, Any]) -> float | None:
    """The seconds of readings that a node keeps, if it keeps any."""
    if "record" not in document:
        return None
    if not 0 < (value := number(document["record"], "record")) <= LONGEST:
        raise ShapeError("record is out of range")
    return value


def read_wire(document: dict[str, Any]) -> bool:
    """Whether the compact form is on."""
    wire = field(document, "wire", str, "json")
    if wire not in ("json", "compact"):
        raise ShapeError(f"wire {quote(wire)} is neither json nor compact")
    return wire == "compact"


class Revision(NamedTuple):
    """A rollout's place in the order. The plan's id settles a tie between two operators."""

    number: int
    plan: str

    @classmethod
    def read(cls, value: object) -> "Revision":
        """Read `[number, plan id]`."""
        if type(value) is not list or len(value) != 2:
            raise ShapeError("revision must be [number, plan id]")
        return _shared(cls(count({"revision": value[0]}, "revision"), token(value[1], "revision")))


NO_HASH = "0"  # how format 1 writes that there is nothing to hash
NO_REVISION = Revision(0, NO_HASH)


def site_digest(plan: SitePlan) -> str:
    """Equal for two plans exactly when the site need not change between them."""
    return digest(plan.to_json())


@dataclass(frozen=True)
class RuleUpdate:
    """From the operator to one site: prepare these rules, or commit to them. No `plan` retires the site."""

    fleet: str
    site: str
    revision: Revision
    commit: bool
    plan: SitePlan | None
    entry: Mapping[str, Any]  # the site's piece of the roster, which it only stores and repeats
    heartbeat: float = HEARTBEAT
    confirm: bool = False
    compact: bool = False
    keepalive: int | None = None  # seconds between pings
    record: float | None = None  # seconds of readings to keep

    @property
    def format(self) -> int:
        """The oldest format that can express it."""
        if self.keepalive or self.record:
            return 3
        return max(2 if self.compact else 1, 1 if self.plan is None else self.plan.format)

    @cached_property
    def digest(self) -> str:
        """Names the rules, whatever the revision."""
        return NO_HASH if self.plan is None else site_digest(self.plan)

    def to_json(self) -> dict[str, Any]:
        """The update, on the wire and in the state file."""
        document = {
            "fleet": self.fleet,
            "site": self.site,
            "revision": self.revision,
            "step": "commit" if self.commit else "prepare",
            "plan": None if self.plan is None else self.plan.to_json(),
            "entry": self.entry,
            "heartbeat": self.heartbeat,
            "confirm": self.confirm,
        }
        optional = {"wire": self.compact and "compact", "keepalive": self.keepalive, "record": self.record}
        return document | {key: value for key, value in optional.items() if value}

    def encode(self) -> bytes:
        """The message."""
        return encode(self.to_json(), self.format)

    @classmethod
    def read(cls, document: dict[str, Any]) -> "RuleUpdate":
        """Read an update, or raise ShapeError."""
        step = field(document, "step", str)
        if step not in ("prepare", "commit"):
            raise ShapeError(f"step {quote(step)} is neither prepare nor commit")
        retired = step == "commit" and document.get("plan", False) is None
        entry = field(document, "entry", dict)
        _check_storable(entry, depth=9)  # as deep as a schedule in it
        return cls(
            fleet=field(document, "fleet", str),
            site=field(document, "site", str),
            revision=Revision.read(document.get("revision")),
            commit=step == "commit",
            plan=None if retired else SitePlan.from_json(document.get("plan")),
            entry=entry,
            heartbeat=read_heartbeat(document),
            confirm=field(document, "confirm", bool),
            compact=read_wire(document),
            keepalive=read_keepalive(document),
            record=read_record(document),
        )


def _check_storable(value: object, depth: int) -> None:
    if depth < 0 or (type(value) is float and not math.isfinite(value)):
        raise ShapeError("entry is nested too deeply or has a number that is not finite")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_storable(item, depth - 1)


def boot_tag(boot: str) -> int:
    """The 24 bits that stand for a boot in binary messages."""
    return int(digest(boot, 6), 16)


class PartTable(NamedTuple):
    """What a compact site's binary updates refer to by number."""

    tag: int  # stands for the boot
    parts: tuple[tuple[str, Interval], ...]  # each part's id and its quiet interval
    names: tuple[str, ...]  # of rules, sensors and windows
    timed: bool  # every update carries the site's clock, because it has block windows

    @classmethod
    def of(cls, boot: str, parts: Sequence[Part], plans: Sequence[SitePlan]) -> "PartTable":
        """The table for the rules in force."""
        names = [rule.label for plan in plans for rule in plan.rules]
        names += [name for plan in plans for name in (*plan.columns, *plan.windows)]
        return cls(
            tag=boot_tag(boot),
            parts=tuple(
                (part.id, part.quiet if part.quiet[0] <= part.quiet[1] else ANYTHING) for part in parts
            ),
            names=tuple(dict.fromkeys(names)),
            timed=any(plan.has_blocks for plan in plans),
        )

    def to_json(self) -> dict[str, Any]:
        """The table in a full report."""
        parts = [[part, nullable(low), nullable(high)] for part, (low, high) in self.parts]
        document = {"tag": self.tag, "parts": parts, "names": self.names}
        return document | {"timed": True} if self.timed else document

    @classmethod
    def read(cls, value: object) -> "PartTable":
        """Read a table, or raise ShapeError."""
        document = expect(value, dict, "table")
        rows = [expect(row, list, "a part") or [None] for row in field(document, "parts", list)]
        if count(document, "tag") >= 1 << 24:
            raise ShapeError("tag is out of range")
        return cls(
            tag=document["tag"],
            parts=tuple((token(row[0], "a part"), _shared(pair(row[1:], "a part"))) for row in rows),
            names=tuple(_printable(name, "a name") for name in field(document, "names", list)),
            timed=field(document, "timed", bool, False),
        )


class Refusal(NamedTuple):
    """Why a site has not taken a revision."""

    revision: Revision
    reason: str

    @classmethod
    def read(cls, value: object) -> "Refusal":
        """Read `[revision, reason]`, or raise ShapeError."""
        if type(value) is not list or len(value) != 2:
            raise ShapeError("refused must be [revision, reason]")
        return cls(Revision.read(value[0]), _printable(value[1], "a reason"))


NO_INTERVALS: Mapping[str, Interval] = MappingProxyType({})


class Report(NamedTuple):
    """A site's whole state. It is also its heartbeat, and its acknowledgement of a rule update."""

    site: str
    boot: str
    link: int  # counts this boot's attempts to connect
    seq: int
    state: State
    promises: Mapping[str, Interval]
    revision: Revision = NO_REVISION
    digest: str = NO_HASH
    committed: bool = False
    shares: bool = False  # some rule in force is part of a constraint that spans sites
    heartbeat: float = HEARTBEAT
    episodes: int = 0  # violations begun since boot
    at: float = 0.0  # the site's wall clock. Only block windows depend on it
    host: str = ""
    broken: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
    bad_lines: int = 0
    unsteady: bool = False  # it keeps being dropped, as it would be by a duplicate node under its user
    assumed: Mapping[str, Interval] = NO_INTERVALS  # see Status
    faulty: Mapping[str, Interval] = NO_INTERVALS
    refused: Refusal | None = None
    table: PartTable | None = None  # only in the compact form
    base: int = 0  # in the compact form, the `seq` of the last message that changed anything
    version: int = 0  # see VERSION. Earlier nodes state none

    @property
    def retired(self) -> bool:
        """Whether this is the last report of a site that has been removed from the plan."""
        return self.committed and self.digest == NO_HASH

    def to_json(self) -> dict[str, Any]:
        """The report on the wire, without the keys that are zero or empty."""
        document: dict[str, Any] = {
            key: value for key, value in zip(self._fields, self, strict=True) if value and key != "base"
        }
        document["promises"] = _write_intervals(self.promises)
        for key in ("assumed", "faulty"):
            if key in document:
                document[key] = _write_intervals(document[key])
        if self.table is not None:
            document["table"] = self.table.to_json()
        return document

    def encode(self) -> bytes:
        """The full report. A format 1 monitor would miss the updates that follow a table, so it must refuse."""
        return encode(self.to_json(), 1 if self.table is None else 2)

    @classmethod
    def read(cls, document: dict[str, Any]) -> "Report":
        """Read a report, or raise ShapeError."""
        state, seq = field(document, "state", str), count(document, "seq")
        if state not in _STATES:
            raise ShapeError(f"state {quote(state)} does not exist")
        table = PartTable.read(document["table"]) if "table" in document else None
        return cls(
            site=field(document, "site", str),
            boot=token(document.get("boot"), "boot"),
            link=count(document, "link"),
            seq=seq,
            state=cast(State, _shared(state)),
            promises=_read_intervals(document, "promises"),
            revision=Revision.read(document.get("revision")),
            digest=token(document.get("digest"), "digest"),
            committed=field(document, "committed", bool, False),
            shares=field(document, "shares", bool, False),
            heartbeat=_shared(read_heartbeat(document)),
            episodes=count(document, "episodes", 0),
            at=number(document.get("at", 0), "at"),
            host=escape_control(field(document, "host", str, "")[:64]),
            broken=names(document, "broken"),
            unknown=names(document, "unknown"),
            bad_lines=count(document, "bad_lines", 0),
            unsteady=field(document, "unsteady", bool, False),
            assumed=_read_intervals(document, "assumed") if "assumed" in document else NO_INTERVALS,
            faulty=_read_intervals(document, "faulty") if "faulty" in document else NO_INTERVALS,
            refused=Refusal.read(document["refused"]) if "refused" in document else None,
            table=table,
            base=0 if table is None else seq,
            version=count(document, "version", 0),
        )


def _write_intervals(intervals: Mapping[str, Interval]) -> dict[str, Any]:
    return {part: (nullable(low), nullable(high)) for part, (low, high) in intervals.items()}


def _read_intervals(document: dict[str, Any], key: str) -> dict[str, Interval]:
    return {part: pair(value, "a promise") for part, value in field(document, key, dict).items()}


_STATES = get_args(State)


class Will(NamedTuple):
    """Says that one connection of one boot has ended."""

    boot: str
    link: int

    @classmethod
    def read(cls, document: dict[str, Any]) -> "Will":
        """Read a will, or raise ShapeError."""
        return cls(token(document.get("boot"), "boot"), count(document, "link"))
