"""What a monitor sends to a site: the roll call, and under `--confirm`, asks. Decoding raises only MessageError."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from broker.common.errors import MessageError
from sitecheck.core.documents import ShapeError, field, number
from sitecheck.protocol.binary import Reader, varint
from sitecheck.protocol.compact import TAG_BYTES, is_update
from sitecheck.protocol.messages import PartTable, Report, count, decode, encode, token

_ROLL_CALL, _ROLL_CALL_WITH_STATE, _ASK = 0x80, 0x81, 0x82
_PERCENT = 100


class RollCall(NamedTuple):
    """Asks a site to show that it is alive. `known` is the tag and base of the state that we have."""

    known: tuple[int, int] | None

    def encode(self) -> bytes:
        """The message."""
        if self.known is None:
            return bytes([_ROLL_CALL])
        tag, base = self.known
        return bytes([_ROLL_CALL_WITH_STATE]) + tag.to_bytes(TAG_BYTES, "big") + varint(base)


class Ask(NamedTuple):
    """Asks for some parts' exact values. It names the report that it follows, so a repeat has no effect.

    `parts` gives each part's grant: the share of the way that its upper bound may move toward its value, or
    its lower bound if negative. A node of the first release ignores the grants, and answers all the same.
    """

    boot: str
    seq: int
    parts: Mapping[str, float]

    def encode(self, table: PartTable | None) -> bytes:
        """The message, in binary for a site that has a table."""
        if table is None:
            grants = list(self.parts.values())
            return encode({"boot": self.boot, "seq": self.seq, "parts": list(self.parts), "grants": grants})
        asked = [
            varint(index) + bytes([round(_PERCENT * self.parts[part]) + _PERCENT])
            for index, (part, _) in enumerate(table.parts)
            if part in self.parts
        ]
        head = bytes([_ASK]) + table.tag.to_bytes(TAG_BYTES, "big") + varint(self.seq)
        return head + varint(len(asked)) + b"".join(asked)

    @classmethod
    def read(cls, document: dict[str, Any]) -> "Ask":
        """Read an ask in JSON, or raise ShapeError."""
        parts = [token(part, "a part") for part in field(document, "parts", list)]
        grants = [number(grant, "a grant") for grant in field(document, "grants", list, [0] * len(parts))]
        if len(grants) != len(parts) or any(abs(grant) > 1 for grant in grants):
            raise ShapeError("grants must give a share from -1 to 1 for each part")
        boot, seq = token(document.get("boot"), "boot"), count(document, "seq")
        return cls(boot, seq, dict(zip(parts, grants, strict=True)))


def decode_request(payload: bytes, report: Report | None) -> RollCall | Ask | None:
    """Read a message from the `ask` topic, given the site's last report. None is an ask for another boot."""
    if not is_update(payload):
        return decode(payload, Ask.read)
    reader = Reader(payload)
    kind = reader.unsigned(1)
    if kind == _ROLL_CALL:
        reader.finish()
        return RollCall(None)
    if kind not in (_ROLL_CALL_WITH_STATE, _ASK):
        raise MessageError("it is neither a roll call nor an ask")
    tag, seq = reader.unsigned(TAG_BYTES), reader.varint()
    if kind == _ROLL_CALL_WITH_STATE:
        reader.finish()
        return RollCall((tag, seq))
    asked = [(reader.varint(), reader.unsigned(1) - _PERCENT) for _ in range(reader.varint())]
    reader.finish()
    if any(percent > _PERCENT for _, percent in asked):
        raise MessageError("a grant is over 100%")
    if report is None or report.table is None or report.table.tag != tag:
        return None
    parts = report.table.parts  # after a replan an index may name another part, which only costs an answer
    return Ask(report.boot, seq, {parts[i][0]: percent / _PERCENT for i, percent in asked if i < len(parts)})
