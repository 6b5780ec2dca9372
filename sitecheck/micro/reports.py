"""A site's reports: the full one in JSON, and the compact form's binary updates. See docs/reference/protocol.md."""

from .checker import Checker, distinct
from .document import quote
from .exact import ANYTHING, INF, Interval, to_bytes, to_json, varint
from .part import FAULTY, MISSING, Part

_STATES = ("ok", "violation", "unknown")
_GROUPS = ("promises", "assumed", "faulty")
_MARK, _HAS_BROKEN, _HAS_UNKNOWN, _HAS_CLOCK = 0x80, 0x04, 0x08, 0x20
_QUIET, _INFINITE = 0, 1  # how a bound is written; 2 is in four bytes, and 3 in eight


class Reporter:
    """Turns one checker's successive states into messages."""

    def __init__(self, checker: Checker, tag: int) -> None:
        self.checker, self.tag = checker, tag
        self.base = 0  # the `seq` of the last message that changed anything; 0 makes the next one full
        labels = distinct(rule[0] for part in checker.parts for rule in part.rules)
        self._names = labels + [source.name for source in checker.sensors + checker.windows]
        self.timed = any(not source.window.trailing for source in checker.windows)
        self._assumes = any(sensor.assume_range for sensor in checker.sensors)
        self._sent: list[tuple[int, Interval] | None] = [None for _ in checker.parts]
        self._state = ""
        self._lists: tuple[list[str], ...] = ()

    def update(self, seq: int, state: str, wall: int) -> bytes | None:
        """What has changed since `base`, or None if a full report is needed."""
        checker = self.checker
        if not (self.base and checker.compact):
            return None
        head, body, changes = _MARK | _STATES.index(state), b"", []
        lists = checker.broken(), checker.unknown()
        for flag, names, before in zip((_HAS_BROKEN, _HAS_UNKNOWN), lists, self._lists):
            if names != before:
                if not all(name in self._names for name in names):
                    return None
                head |= flag
                body += varint(len(names)) + b"".join(varint(self._names.index(name)) for name in names)
        for index, part in enumerate(checker.parts):
            (group, interval), sent = part.listed(), self._sent[index] or (MISSING, ANYTHING)
            if self._assumes and group != sent[0] and max(group, sent[0]) >= FAULTY:
                return None  # a later monitor must find a disproved range in the retained report
            if (group, interval) != sent:
                changes.append(_change(index, group, interval, _quiet(part)))
        start = self.tag.to_bytes(3, "big") + varint(seq) + varint(seq - self.base)
        if body or changes or state != self._state:
            self._remember(seq, state)
        if self.timed:
            head |= _HAS_CLOCK
            body += wall.to_bytes(6, "big")
        return bytes([head]) + start + body + varint(len(changes)) + b"".join(changes)

    def full(self, seq: int, state: str, wall: int, members: str) -> bytes:
        """The full report. `members` is the JSON of the keys that are not the checker's."""
        checker = self.checker
        self._remember(seq, state)
        at = f"{wall}e-3" if self.timed else (wall + 500) // 1000
        pieces = [
            f'{{"format":{2 if checker.compact else 1},{members},"version":3,"seq":{seq},"state":"{state}","at":{at}'
        ]
        if any(rule[2] for part in checker.parts for rule in part.rules):
            pieces.append('"shares":true')
        for key, names in zip(("broken", "unknown"), self._lists):
            if names:
                pieces.append(f'"{key}":' + _array(names))
        for group, key in enumerate(_GROUPS):
            rows = [f'"{p.id}":[{_bounds(p.promise)}]' for p in checker.parts if p.listed()[0] == group]
            if rows or not group:
                pieces.append(f'"{key}":{{' + ",".join(rows) + "}")
        if checker.compact:
            table = ",".join(f'["{part.id}",{_bounds(_quiet(part))}]' for part in checker.parts)
            timed = ',"timed":true' if self.timed else ""
            pieces.append(
                f'"table":{{"tag":{self.tag},"parts":[{table}],"names":{_array(self._names)}{timed}}}'
            )
        pieces[-1] += "}"
        return ",".join(pieces).encode()

    def _remember(self, seq: int, state: str) -> None:
        self.base, self._state, self._lists = seq, state, (self.checker.broken(), self.checker.unknown())
        for index, part in enumerate(self.checker.parts):
            listed = part.listed()
            self._sent[index] = None if listed[0] == MISSING else listed


def _quiet(part: Part) -> Interval:
    """A part's interval in the table. Two plans' rules may leave it none."""
    return part.quiet if part.quiet[0] <= part.quiet[1] else ANYTHING


def _bounds(interval: Interval) -> str:
    return to_json(interval[0]) + "," + to_json(interval[1])


def _array(names: list[str]) -> str:
    return "[" + ",".join(quote(name) for name in names) + "]"


def _change(index: int, group: int, interval: Interval, quiet: Interval) -> bytes:
    head, body = index << 2 | group, b""
    for end, usual in zip(interval, quiet):
        code = _QUIET
        if group != MISSING and end != usual:
            written = b"" if abs(end) == INF else to_bytes(end)
            code = _INFINITE + len(written) // 4
            body += written
        head = head << 2 | code
    return varint(head) + body
