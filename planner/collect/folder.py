"""One site's collected readings: a CSV file for each month, and an index of the node's positions that each holds.

Invariants:
1. A row is in a file exactly if the index holds its position. Before rows are appended, the index notes the
   files' sizes, and an append that was interrupted is cut off again.
2. A file that has been deleted holds nothing, so its rows are fetched again.
3. Where the node is missing rows, as after a restart, a row of `nan` ends the readings before them.
"""

import math
import os
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from broker.common.errors import InputError, MessageError
from broker.common.files import MIB, read_bytes, write_atomic
from broker.server.users import site_user
from planner.collect.csv_file import CsvFile, file_name
from planner.history.paths import COLLECTED_INDEX as INDEX
from sitecheck.core.documents import NewerFormatError, ShapeError, dump, expect, field, parse, quote
from sitecheck.record.codec import END_OF_TIME, Block

FORMAT = 1
MAX_FILES = 1200  # a century of months, so that a node's times cannot make files without end
_FILE_NAME = re.compile(r"\d{4}-\d\d\.csv")


class Held(NamedTuple):
    """The rows of a node's `store` from `start` up to `stop` are in `file`. The last was made at `time`."""

    file: str
    store: int
    start: int
    stop: int
    time: int


class SiteFolder:
    """Nothing is written until there are readings. Raises InputError or OSError."""

    def __init__(self, parent: Path, fleet: str, site: str) -> None:
        self._path = parent / site_user(site)  # that name is safe for a file
        self._owner = [fleet, site]
        self.held: list[Held] = []  # the most recently extended comes last
        self._unsorted: list[str] = []
        if (index := self._path / INDEX).exists():
            try:
                self._load(parse(read_bytes(index, 64 * MIB), FORMAT))
            except NewerFormatError as error:
                raise InputError(f"{index}: {error}.") from None
            except ShapeError as error:
                raise InputError(
                    f"{index}: {error}. Move {self._path} away, and what the node still has will be fetched again."
                ) from None

    def add(self, store: int, start: int, first: int, block: Block) -> None:
        """Take rows from position `first`. The node has none from `start` up to there.

        Raises MessageError for rows past a limit.
        """
        held, additions = list(self.held), []
        before = next((each for each in held if (each.store, each.stop) == (store, start)), None)
        if before is not None and first > start:
            _hold(held, before._replace(start=start, stop=first))
            additions.append(self._gap_after(before))
            start = first
        for name, part in _by_file(block):
            first += len(part)
            _hold(held, Held(name, store, start, first, part.times[-1]))
            additions.append((name, part))
            start = first
        if len({each.file for each in held}) > MAX_FILES:
            raise MessageError(f"its times span over {MAX_FILES:,} months")
        if additions:
            self._append([(name, part) for name, part in additions if part.readings], held)

    def sort(self) -> None:
        """Put the files back in time order, if older rows have come after newer ones."""
        if self._unsorted:
            for name in self._unsorted:
                if (file := CsvFile(self._path / name)).size:
                    file.sort()
            self._unsorted = []
            self._save()

    def _gap_after(self, held: Held) -> tuple[str, Block]:
        block, files = Block(), sorted({each.file for each in self.held if each.file <= held.file})
        headings = next(
            (found for name in reversed(files) if (found := CsvFile(self._path / name).headings)), []
        )
        block.add(held.time + 1, dict.fromkeys(headings, math.nan))
        return held.file, block

    def _append(self, additions: list[tuple[str, Block]], held: list[Held]) -> None:
        self._path.mkdir(exist_ok=True)
        known = {each.file for each in self.held}
        for name, _ in additions:
            if name not in known and (self._path / name).exists():
                raise InputError(
                    f"{self._path / name}: {INDEX} does not list it, so readings could be repeated. "
                    "Move it away, or collect into another folder."
                )
        files = {name: CsvFile(self._path / name) for name, _ in additions}
        for name, block in additions:
            files[name].widen(block.columns)
        sizes = {name: file.size for name, file in files.items()}
        self._save(sizes)
        try:
            for name, block in additions:
                if not files[name].append(block) and name not in self._unsorted:
                    self._unsorted.append(name)
        except BaseException:
            self._cut(sizes)  # at once, so that nobody reads half a line
            raise
        self.held = held
        self._save()

    def _cut(self, sizes: dict[str, int]) -> None:
        for name, size in sizes.items():
            if not size:
                (self._path / name).unlink(missing_ok=True)
            elif (self._path / name).exists() and (self._path / name).stat().st_size > size:
                os.truncate(self._path / name, size)

    def _save(self, appending: dict[str, int] | None = None) -> None:
        content = {
            "owner": self._owner,
            "held": self.held,
            "unsorted": self._unsorted,
            "appending": appending or {},
        }
        write_atomic(self._path / INDEX, dump({"format": FORMAT, **content}))

    def _load(self, document: dict[str, Any]) -> None:
        if (owner := field(document, "owner", list)) != self._owner:
            whose = " / ".join(map(quote, owner))
            raise InputError(f"{self._path}: it holds fleet / site {whose}. Collect into another folder.")
        held = [_read_held(each) for each in field(document, "held", list)]
        self._unsorted = [_read_name(name) for name in field(document, "unsorted", list)]
        sizes = {
            _read_name(name): expect(size, int, "a size")
            for name, size in field(document, "appending", dict).items()
        }
        self._cut(sizes)
        self.held = [each for each in held if (self._path / each.file).exists()]
        if sizes:
            self._save()


def _hold(held: list[Held], new: Held) -> None:
    """Add a range, joined to its neighbours in the same file."""
    for old in [
        each for each in held if each[:2] == new[:2] and (each.stop == new.start or each.start == new.stop)
    ]:
        held.remove(old)
        new = new._replace(start=old.start) if old.stop == new.start else old._replace(start=new.start)
    held.append(new)


def _by_file(block: Block) -> Iterator[tuple[str, Block]]:
    """Each stretch of rows that belongs in one file."""
    if block and file_name(min(block.times)) == (name := file_name(max(block.times))):
        yield name, block
        return
    start = 0
    for count, (name, times) in enumerate(groupby(block.times, file_name)):
        if count == MAX_FILES:
            raise MessageError(f"its times change month over {MAX_FILES:,} times")
        part, stop = Block(), start + len(list(times))
        part.extend(block, start, stop)
        yield name, part
        start = stop


def _read_name(value: object) -> str:
    if not _FILE_NAME.fullmatch(name := expect(value, str, "a file's name")):
        raise ShapeError(f"{quote(name)} is not the name of a month's file")
    return name


def _read_held(value: object) -> Held:
    if len(fields := expect(value, list, "a range")) != len(Held._fields):
        raise ShapeError("a range must be [file, store, start, stop, time]")
    held = Held(_read_name(fields[0]), *(expect(number, int, "a range's number") for number in fields[1:]))
    if not (
        0 <= held.store < 2**32 and 0 <= held.start <= held.stop < 2**64 and 0 <= held.time <= END_OF_TIME
    ):
        raise ShapeError("a range's number is out of bounds")
    return held
