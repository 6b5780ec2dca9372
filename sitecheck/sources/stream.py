"""Lines of readings: which format they are in, and JSON lines, `{"sensor": value}`."""

import json
import re
from collections.abc import Iterator
from functools import cache
from types import ModuleType
from typing import Any, Protocol

from broker.common.error_counter import ErrorCounter
from sitecheck.sources.arrivals import BadLine, Row, Unreadable
from sitecheck.sources.lines import TOO_LONG
from sitecheck.table.flags import choice
from sitecheck.table.numerals import MARKS

FORMATS = ("json", "csv", "senml", "influx")
_PACK = re.compile(r"\[\s*(?:\{|\]?$)")
_OUTCOME = "The sensors on this input are unknown until their next readings"
_scan = json.JSONDecoder().raw_decode  # half the cost of json.loads on a short line


class Format(Protocol):
    """Reads one format."""

    @property
    def waiting(self) -> int:
        """How many lines it holds that have given no readings yet."""

    def expects(self, line: str) -> bool:
        """Whether a line continues those, whatever format it looks like."""

    def drop_waiting(self) -> None:
        """Forget those lines."""

    def read(self, line: str) -> list[Row]:
        """The rows that a line completes. Raises BadLine."""


def format_of(line: str) -> str | None:
    """The format that a stripped line marks itself as. CSV has no mark."""
    if line.startswith("{") and (found := _object(line)) is not None:
        return "senml" if "v" in found and type(found.get("n", found.get("bn"))) is str else "json"
    if _PACK.match(line):
        return "senml"
    if "=" in line:
        influx = _influx()
        return "influx" if influx.match_point(line) or influx.OPEN_POINT.fullmatch(line) else None
    return None


@cache
def _influx() -> ModuleType:
    """Imported on demand, and only once: an import statement on every line is slow."""
    from sitecheck.sources import influx

    return influx


class Stream:
    """Turns one stream's lines into rows. With no `kind`, it is CSV until a line marks itself otherwise.

    `decimal` is the text of --decimal, for CSV.
    """

    def __init__(self, name: str, kind: str | None, errors: ErrorCounter, decimal: str | None = None) -> None:
        self._name, self._errors = name, errors
        self._decimal = choice("--decimal", decimal, MARKS)
        self.kind, self._settled = kind or "csv", kind is not None
        self._format: Format | None = None
        self._count = 0

    @property
    def waiting(self) -> bool:
        """Whether it holds lines that have given no readings yet, such as the start of a SenML pack."""
        return self._format is not None and self._format.waiting > 0

    def rows(self, lines: list[str]) -> Iterator[Row | Unreadable]:
        """The rows in the next lines, and an Unreadable wherever one may have been lost."""
        first = self._count + 1
        self._count += len(lines)
        is_json = self._settled and self.kind == "json"
        for number, line in enumerate(lines, first):
            if is_json:
                try:
                    found, end = _scan(line)
                except (ValueError, RecursionError):
                    pass
                else:
                    if end == len(line) and type(found) is dict:
                        yield found, None, 0.0
                        continue
            try:
                yield from self._read(line, number)
            except BadLine as fault:
                self._errors.add(f"{self._name}, line {number}", f"{fault}. {_OUTCOME}")
                yield Unreadable()
            is_json = self._settled and self.kind == "json"

    def finish(self) -> list[Unreadable]:
        """The input has ended. Returns an Unreadable if it ended in the middle of something."""
        return self._abandon(self._count)

    def _read(self, line: str, number: int) -> Iterator[Row | Unreadable]:
        if line == TOO_LONG:
            raise BadLine("longer than 1 MiB")
        bare = line.strip().lstrip("\ufeff\0")  # left by joining files, and by a power cut
        is_comment = bare.startswith("# " if self.kind == "csv" else "#")  # #N/A is a cell
        if not bare or (is_comment and not (self.kind == "influx" and self.waiting)):
            return
        if not (self._format and self._format.expects(bare)):
            kind = (not self._settled and format_of(bare)) or self.kind
            if kind != self.kind or (kind != "csv" and self.waiting):
                yield from self._abandon(number - 1)
            if kind != self.kind:
                self.kind, self._format = kind, None
        if self.kind != "json" and not (self.kind == "csv" and bare.startswith("{")):
            self._format = self._format or _load(self.kind, self._decimal)
            yield from self._format.read(line.lstrip("\ufeff\0") if self.kind == "csv" else bare)
            return
        if (found := _object(bare)) is None:
            raise BadLine('not a JSON object like {"sensor": 1.5}')
        if self.kind != "json":
            raise BadLine("JSON among lines of CSV")
        self._settled = True
        yield found, None, 0.0

    def _abandon(self, number: int) -> list[Unreadable]:
        if self._format is None or not self._format.waiting:
            return []
        for _ in range(self._format.waiting):
            self._errors.add(f"{self._name}, up to line {number}", f"text that gave no readings. {_OUTCOME}")
        self._format.drop_waiting()
        return [Unreadable()]


def _object(line: str) -> dict[str, Any] | None:
    try:
        found = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return found if type(found) is dict else None


def _load(kind: str, decimal: str | None) -> Format:
    """Imported on demand: a node is small, and most read one format."""
    if kind == "influx":
        from sitecheck.sources.influx import Influx

        return Influx()
    if kind == "senml":
        from sitecheck.sources.senml import SenML

        return SenML()
    from sitecheck.sources.delimited import Delimited

    return Delimited(decimal)
