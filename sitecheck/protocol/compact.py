"""The compact form: short binary updates to a site's last full report. docs/reference/protocol.md gives the bytes.

A full report carries a table that numbers the site's parts and names. Each update then says what has changed
since its `base`, the last message that changed anything. An update with no change is a heartbeat.

Invariants:
1. The form is lossless. The encoder applies its own update, and sends a full report if the result differs.
2. An update applies only to the state that it names, so a lost update cannot go unnoticed.
3. Decoding raises only MessageError.
"""

import math
import struct
from typing import NamedTuple

from broker.common.errors import MessageError
from sitecheck.core.parts import Interval
from sitecheck.core.status import MAX_LISTED, State
from sitecheck.protocol.binary import Reader, varint
from sitecheck.protocol.messages import NO_INTERVALS, PartTable, Report

TAG_BYTES = 3
_CLOCK_BYTES = 6  # milliseconds of Unix time
_MARK, _MARK_MASK = 0x80, 0xC0  # no JSON text starts with such a byte
_STATES: tuple[State, ...] = ("ok", "violation", "unknown")
_STATE_MASK, _HAS_BROKEN, _HAS_UNKNOWN, _HAS_BAD_LINES, _HAS_CLOCK = 0x03, 0x04, 0x08, 0x10, 0x20
_WITHDRAWN = 3  # groups 0 to 2 are a report's `promises`, `assumed` and `faulty`
_QUIET, _INFINITE, _SINGLE, _DOUBLE = range(4)  # how a bound is written


def is_update(payload: bytes) -> bool:
    """Whether a message is binary, and not JSON."""
    return bool(payload) and payload[0] & _MARK_MASK == _MARK


class PartChange(NamedTuple):
    """A part's new interval. A bound of None is the part's quiet bound, from the table."""

    part: int
    group: int
    low: float | None = None
    high: float | None = None


class Update(NamedTuple):
    """One binary message from a site. A field that is None has not changed."""

    tag: int
    seq: int
    base: int
    state: State
    changes: tuple[PartChange, ...] = ()
    broken: tuple[int, ...] | None = None
    unknown: tuple[int, ...] | None = None
    bad_lines: int | None = None
    at: float | None = None

    def encode(self) -> bytes:
        """The message."""
        head, body = _MARK | _STATES.index(self.state), b""
        for flag, names in ((_HAS_BROKEN, self.broken), (_HAS_UNKNOWN, self.unknown)):
            if names is not None:
                head |= flag
                body += varint(len(names)) + b"".join(map(varint, names))
        if self.bad_lines is not None:
            head |= _HAS_BAD_LINES
            body += varint(self.bad_lines)
        if self.at is not None:
            head |= _HAS_CLOCK
            body += min(max(round(self.at * 1000), 0), 256**_CLOCK_BYTES - 1).to_bytes(_CLOCK_BYTES, "big")
        body += varint(len(self.changes)) + b"".join(map(_encode_change, self.changes))
        start = bytes([head]) + self.tag.to_bytes(TAG_BYTES, "big")
        return start + varint(self.seq) + varint(self.seq - self.base) + body

    @classmethod
    def decode(cls, payload: bytes) -> "Update":
        """Read a message, or raise MessageError."""
        reader = Reader(payload)
        head = reader.unsigned(1)
        if head & _MARK_MASK != _MARK or head & _STATE_MASK >= len(_STATES):
            raise MessageError("it is not an update")
        tag, seq, distance = reader.unsigned(TAG_BYTES), reader.varint(), reader.varint()
        if not 0 < distance < seq:
            raise MessageError("it does not follow an earlier message")
        broken = _read_names(reader) if head & _HAS_BROKEN else None
        unknown = _read_names(reader) if head & _HAS_UNKNOWN else None
        bad_lines = reader.varint() if head & _HAS_BAD_LINES else None
        at = reader.unsigned(_CLOCK_BYTES) / 1000 if head & _HAS_CLOCK else None
        changes = tuple(_read_change(reader) for _ in range(reader.varint()))
        reader.finish()
        return cls(
            tag=tag,
            seq=seq,
            base=seq - distance,
            state=_STATES[head & _STATE_MASK],
            changes=changes,
            broken=broken,
            unknown=unknown,
            bad_lines=bad_lines,
            at=at,
        )

    def follows(self, report: Report) -> bool:
        """Whether `report` is the state that this update builds on."""
        return report.table is not None and (self.tag, self.base) == (report.table.tag, report.base)

    def apply(self, report: Report) -> Report:
        """The site's whole state after this update. Raises MessageError if it does not fit `report`."""
        table = report.table
        if table is None or not self.follows(report):
            raise MessageError("it builds on a message that is missing")
        if table.timed != (self.at is not None):
            raise MessageError("it has a clock that its report does not call for, or lacks one")
        at = report.at if self.at is None else self.at
        unchanged = self.broken is None and self.unknown is None and self.bad_lines is None
        if unchanged and not self.changes and self.state == report.state:
            return report._replace(seq=self.seq, at=at)
        groups = dict(report.promises), dict(report.assumed), dict(report.faulty)
        try:
            for change in self.changes:
                _apply_change(change, table, groups)
            broken = report.broken if self.broken is None else tuple(table.names[i] for i in self.broken)
            unknown = report.unknown if self.unknown is None else tuple(table.names[i] for i in self.unknown)
        except IndexError:
            raise MessageError("it names a part or a name that is not in the table") from None
        began = self.state == "violation" and report.state != "violation"
        return report._replace(
            seq=self.seq,
            base=self.seq,
            at=at,
            state=self.state,
            promises=groups[0],
            assumed=groups[1] or NO_INTERVALS,
            faulty=groups[2] or NO_INTERVALS,
            broken=broken,
            unknown=unknown,
            episodes=report.episodes + 1 if began else report.episodes,
            bad_lines=report.bad_lines if self.bad_lines is None else self.bad_lines,
        )


class Encoder:
    """Turns one site's successive reports into messages. Reports with no table are always sent in full."""

    def __init__(self) -> None:
        self.sent: Report | None = None  # the state as a monitor that missed nothing has it

    def restart(self) -> None:
        """Send the next report in full."""
        self.sent = None

    def encode(self, report: Report) -> bytes:
        """An update if one can express the report, else the full report."""
        if self.sent is not None and (update := _difference(self.sent, report)) is not None:
            result = update.apply(self.sent)
            if result == report._replace(base=result.base, at=result.at):
                self.sent = result
                return update.encode()
        self.sent = None if report.table is None else report._replace(base=report.seq)
        return report.encode()


def _difference(old: Report, new: Report) -> Update | None:
    table = new.table
    if table is None or table is not old.table:
        return None
    changes = []
    if (old.promises, old.assumed, old.faulty) != (new.promises, new.assumed, new.faulty):
        for number, (part, quiet) in enumerate(table.parts):
            group, interval = _entry(new, part)
            if (group, interval) == _entry(old, part):
                continue
            if interval is None:
                changes.append(PartChange(number, _WITHDRAWN))
            else:
                low, high = (
                    None if end == usual else end for end, usual in zip(interval, quiet, strict=True)
                )
                changes.append(PartChange(number, group, low, high))
    try:
        broken = None if new.broken == old.broken else tuple(map(table.names.index, new.broken))
        unknown = None if new.unknown == old.unknown else tuple(map(table.names.index, new.unknown))
    except ValueError:
        return None
    return Update(
        tag=table.tag,
        seq=new.seq,
        base=old.base,
        state=new.state,
        changes=tuple(changes),
        broken=broken,
        unknown=unknown,
        bad_lines=None if new.bad_lines == old.bad_lines else new.bad_lines,
        at=new.at if table.timed else None,
    )


def _entry(report: Report, part: str) -> tuple[int, Interval | None]:
    for group, intervals in enumerate((report.promises, report.assumed, report.faulty)):
        if part in intervals:
            return group, intervals[part]
    return _WITHDRAWN, None


def _apply_change(change: PartChange, table: PartTable, groups: tuple[dict[str, Interval], ...]) -> None:
    part, (quiet_low, quiet_high) = table.parts[change.part]
    for intervals in groups:
        intervals.pop(part, None)
    if change.group != _WITHDRAWN:
        low = quiet_low if change.low is None else change.low
        high = quiet_high if change.high is None else change.high
        if low > high:
            raise MessageError("a promise has its min above its max")
        groups[change.group][part] = low, high


def _encode_change(change: PartChange) -> bytes:
    (low_code, low), (high_code, high) = _encode_bound(change.low), _encode_bound(change.high)
    return varint(change.part << 6 | change.group << 4 | low_code << 2 | high_code) + low + high


def _encode_bound(bound: float | None) -> tuple[int, bytes]:
    if bound is None:
        return _QUIET, b""
    if math.isinf(bound):
        return _INFINITE, b""
    if abs(bound) < 1e38 and struct.unpack(">f", single := struct.pack(">f", bound))[0] == bound:
        return _SINGLE, single
    return _DOUBLE, struct.pack(">d", bound)


def _read_change(reader: Reader) -> PartChange:
    head = reader.varint()
    group = head >> 4 & 3
    if group == _WITHDRAWN and head & 15:
        raise MessageError("a withdrawn promise has bounds")
    low = _read_bound(reader, head >> 2 & 3, -math.inf)
    return PartChange(head >> 6, group, low, _read_bound(reader, head & 3, math.inf))


def _read_bound(reader: Reader, code: int, infinity: float) -> float | None:
    if code == _QUIET:
        return None
    return infinity if code == _INFINITE else reader.finite(">f" if code == _SINGLE else ">d")


def _read_names(reader: Reader) -> tuple[int, ...]:
    count = reader.varint()
    if count > MAX_LISTED:
        raise MessageError(f"it lists more than {MAX_LISTED} names")
    return tuple(reader.varint() for _ in range(count))
