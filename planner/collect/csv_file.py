"""One CSV file of collected readings: a time, then a cell for each sensor. A blank cell is no reading.

Every line starts with a UTC time of one width, so lines are put in time order without being parsed.
"""

import csv
import heapq
import io
import mmap
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

from broker.common.errors import InputError, MessageError
from broker.common.files import replacing, sync_folder
from sitecheck.record.codec import MAX_SENSORS, Block

_STAMP = re.compile(rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z,")
_stamp_of = itemgetter(slice(len("1970-01-01T00:00:00.000Z")))
_EPOCH = datetime.fromtimestamp(0, UTC)
_SECONDS = [
    f":{second // 60:02}:{second % 60:02}" for second in range(3600)
]  # formatting took half of the time
_MILLISECONDS = [f".{count:03}Z" for count in range(1000)]
_FORMULA_MARKS = ("=", "+", "-", "@")  # a spreadsheet would run a heading that starts with one


@lru_cache(maxsize=64)
def _hour(hours: int) -> str:
    return (_EPOCH + timedelta(hours=hours)).strftime("%Y-%m-%dT%H")


def stamp(time: int) -> str:
    """Unix milliseconds in ISO 8601."""
    return _hour(time // 3_600_000) + _SECONDS[time // 1000 % 3600] + _MILLISECONDS[time % 1000]


def file_name(time: int) -> str:
    """The file for a row. A file for each day would soon take a fleet past what one history may have."""
    return f"{_hour(time // 3_600_000)[:7]}.csv"


def _heading(sensor: str) -> str:
    return f"'{sensor}" if sensor.startswith(_FORMULA_MARKS) else sensor


def _header(headings: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(["time", *headings])
    return text.getvalue().encode()


class CsvFile:
    """A file that `collect` wrote, or is about to. Raises InputError if something else has rewritten it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.headings: list[str] = []
        self._last_stamp = b""
        if self.size:
            with self._mapped() as data:
                header, last = data.readline(), data[data.rfind(b"\n", 0, -1) + 1 :]
            ends_well = (
                last.endswith(b"\n")
                and not header.endswith(b"\r\n")
                and (last == header or _STAMP.match(last))
            )
            if not (header.startswith(b"time,") and ends_well):
                raise InputError(
                    f"{path}: it has been changed since `collect` wrote it. Move it out of the folder, "
                    "and what the node still has will be fetched again."
                )
            self.headings = next(csv.reader([header.decode(errors="replace")]))[1:]
            self._last_stamp = b"" if last == header else _stamp_of(last)

    @property
    def size(self) -> int:
        """Its bytes, or 0 if it does not exist."""
        return self._path.stat().st_size if self._path.exists() else 0

    def widen(self, sensors: Iterable[str]) -> None:
        """Give each of the sensors a column. Raises MessageError if they are too many."""
        headings = list(dict.fromkeys([*self.headings, *map(_heading, sensors)]))
        if len(headings) > MAX_SENSORS:
            raise MessageError(f"it has over {MAX_SENSORS:,} sensors in one month")
        blanks, self.headings = b"," * (len(headings) - len(self.headings)), headings
        if blanks and self.size:
            with self._path.open("rb") as old, replacing(self._path) as new:
                old.readline()
                new.write(_header(headings))
                new.writelines(line[:-1] + blanks + b"\n" for line in old)

    def append(self, block: Block) -> bool:
        """Add a block's rows, for which it must be wide enough. Returns whether it is still in time order."""
        rows, is_new, blank = self._rows(block), not self.size, [""] * len(self.headings)
        with self._path.open("a", encoding="utf-8", newline="") as file:
            if is_new:
                file.write(_header(self.headings).decode())
            for time, cells in rows:
                line = blank.copy()
                for at, value in cells.items():
                    line[at] = repr(value)
                file.write(f"{stamp(time)},{','.join(line)}\n")
            file.flush()
            os.fsync(file.fileno())
        if is_new:
            sync_folder(self._path.parent)
        before, self._last_stamp = self._last_stamp, stamp(rows[-1][0]).encode()
        return before <= stamp(rows[0][0]).encode()

    def sort(self) -> None:
        """Put the lines in time order, by merging the stretches that already are. Ties keep their order."""
        with self._mapped() as data, replacing(self._path) as new:
            new.write(data.readline())
            starts, last = [data.tell()], b""
            for line in iter(data.readline, b""):
                if _stamp_of(line) < last:
                    starts.append(data.tell() - len(line))
                last = _stamp_of(line)

            def lines(at: int, end: int) -> Iterator[bytes]:
                while at < end:
                    yield data[at : (at := data.find(b"\n", at) + 1)]

            stretches = [lines(*span) for span in pairwise([*starts, len(data)])]
            new.writelines(heapq.merge(*stretches, key=_stamp_of))

    def _rows(self, block: Block) -> list[tuple[int, dict[int, float]]]:
        """Each time and its values by column, in order. Different sensors' readings of one time share a row."""
        place = {heading: at for at, heading in enumerate(self.headings)}
        values: list[dict[int, float]] = [{} for _ in block.times]
        for sensor, column in block.columns.items():
            at = place[_heading(sensor)]
            for row, value in zip(*column, strict=True):
                values[row][at] = value
        rows: list[tuple[int, dict[int, float]]] = []
        for time, cells in sorted(zip(block.times, values, strict=True), key=itemgetter(0)):
            if rows and time == rows[-1][0] and rows[-1][1].keys().isdisjoint(cells):
                rows[-1][1].update(cells)
            elif cells:
                rows.append((time, cells))
        return rows

    def _mapped(self) -> mmap.mmap:
        with self._path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
