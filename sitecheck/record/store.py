"""A node's readings on its disk: files of appended frames, each a block of rows with a checksum.

Invariants:
1. A row is handed out only once it is on the disk, so a power cut cannot give its position to another.
2. Positions are consecutive only where no row is missing. They jump at each start, and past a damaged frame.
3. Damage costs only the frames that it touches: a reader looks for the next frame's mark.
4. Age is counted in the time that the node has run. No step of the wall clock can delete a reading.
"""

import logging
import os
import re
import shutil
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from broker.common.errors import MessageError
from broker.common.files import MIB, sync_folder
from sitecheck.record.codec import MAX_BYTES, Block, decode, encode
from sitecheck.record.transfer import ANSWER_READINGS, LAST_POSITION, Answer, Request

FILES_IN_A_LIMIT = 16  # whole files are deleted, so a limit on age or size is kept to within a sixteenth
_FILE_BYTES = MIB // 4  # a file is read whole
_SPARE_BYTES = 16 * MIB  # left free for the rules and the outbox, or a twentieth of a small disk
_DISK_BLOCK = 4096  # the least that a file takes
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{8})\.rec1")  # its first position, the store, and the format
_MARK = b"SBR1"
_FRAME = struct.Struct(">4sII")  # the mark, then the CRC-32 and the length of the rest
_ROWS = struct.Struct(">QIdq")

log = logging.getLogger(__name__)


class _Frame(NamedTuple):
    first: int  # the position of its first row
    rows: int
    uptime: float  # the store's, when the frame was written
    newest: int  # its latest time
    data: bytes

    @property
    def end(self) -> int:
        return self.first + self.rows

    def block(self) -> Block | None:
        with suppress(MessageError):
            if len(block := decode(self.data)) == self.rows:
                return block
        return None


class _File:
    """One file of the store. `uptime` is that of its last frame, or None until it has been read."""

    def __init__(self, path: Path, first: int, size: int) -> None:
        self.path, self.first, self.size = path, first, size
        self.uptime: float | None = None

    def frames(self) -> list[_Frame]:
        """The frames that are whole."""
        try:
            with self.path.open("rb") as file:
                data = file.read(min(self.size, _FILE_BYTES + MAX_BYTES))
        except OSError as error:
            log.warning("%s: cannot read it: %s. Its readings are left out", self.path, error.strerror)
            return []
        frames, at = [], 0
        while 0 <= (at := data.find(_MARK, at)) <= len(data) - _FRAME.size:
            _, checksum, size = _FRAME.unpack_from(data, at)
            body = data[at + _FRAME.size : at + _FRAME.size + size]
            if len(body) == size >= _ROWS.size and zlib.crc32(body) == checksum:
                frames.append(_Frame._make((*_ROWS.unpack_from(body), body[_ROWS.size :])))
                at += _FRAME.size + size
            else:
                at += 1
        return frames


class ReadingStore:
    """Used by one thread. `now` is always monotonic seconds, and `wall` Unix seconds. Raises OSError."""

    def __init__(self, folder: Path, max_bytes: int, now: float, wall: float) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        self._files: list[_File] = []
        self._id = int.from_bytes(os.urandom(4))
        folder.mkdir(exist_ok=True)
        for path in sorted(folder.iterdir()):
            if found := _NAME.fullmatch(path.name):
                self._files.append(_File(path, int(found[1], 16), path.stat().st_size))
                self._id = int(found[2], 16)
        newest = next((frames for file in reversed(self._files) if (frames := file.frames())), [])
        self._end = newest[-1].end if newest else 0
        self._uptime_offset = (newest[-1].uptime if newest else 0) - now
        self._file_began = newest[0].uptime if newest else 0
        # The clock in microseconds outruns any positions that were collected and then lost, as by restoring a
        # backup. In case it is wrong, we also leave room for a damaged end.
        self._next = max(
            self._end + 2**32, *(file.first + 2**32 for file in self._files[-1:]), int(1e6 * wall)
        )

    def append(self, block: Block, keep: float, now: float) -> None:
        """Put rows on the disk. After a failure, give the same block again or call `skip`."""
        uptime = now + self._uptime_offset
        body = _ROWS.pack(self._next, len(block), uptime, max(block.times)) + encode(block)
        frame = _FRAME.pack(_MARK, zlib.crc32(body), len(body)) + body
        self.prune(keep, now, room=len(frame))
        disk = shutil.disk_usage(self._folder)
        if disk.free - len(frame) < min(_SPARE_BYTES, disk.total // 20):
            raise OSError(0, "the disk is nearly full")
        file = self._file_for(keep, uptime)
        with file.path.open("ab") as stream:
            stream.write(frame)
            stream.flush()
            os.fsync(stream.fileno())
            file.size, file.uptime = stream.tell(), uptime
        if file.size == len(frame):
            sync_folder(self._folder)
        self._end = self._next = self._next + len(block)

    def skip(self) -> None:
        """Note that rows are missing here."""
        self._next += 1

    def prune(self, keep: float, now: float, room: int = 0) -> None:
        """Delete the files that are older than `keep` seconds, or that leave no `room` within the size limit."""
        excess = room + sum(max(file.size, _DISK_BLOCK) for file in self._files) - self._max_bytes
        while self._files:
            oldest = self._files[0]
            if oldest.uptime is None:
                oldest.uptime = max(
                    (frame.uptime for frame in oldest.frames()), default=now + self._uptime_offset
                )
            if excess <= 0 and now + self._uptime_offset - oldest.uptime <= keep:
                return
            oldest.path.unlink(missing_ok=True)
            excess -= max(self._files.pop(0).size, _DISK_BLOCK)

    def answer(self, request: Request, wall: float) -> Answer:
        """The first rows in the range, up to a missing one or about ANSWER_READINGS."""
        start, stop = (request.start, request.stop) if request.store == self._id else (0, LAST_POSITION)
        recent = self._first_since(1000 * (wall - request.since)) if request.since < wall else 0
        position, stop = max(start, recent), min(stop, self._end)
        first, block = stop, Block()
        for frame in self._frames_from(position):
            if max(frame.first, position) >= stop or (block and frame.first > position):
                break
            if frame.end <= position or (rows := frame.block()) is None:
                continue
            position = max(position, frame.first)
            first = min(first, position)
            block.extend(rows, position - frame.first, min(stop, frame.end) - frame.first)
            position = frame.end
            if max(block.readings, len(block)) >= ANSWER_READINGS:
                break
        return Answer(self._id, recent, self._end, first, block)

    def _file_for(self, keep: float, uptime: float) -> _File:
        """The file to append to."""
        if self._files:
            last = self._files[-1]
            is_full = last.size >= min(_FILE_BYTES, self._max_bytes / FILES_IN_A_LIMIT)
            if last.first == self._next or not (
                is_full or uptime - self._file_began > keep / FILES_IN_A_LIMIT
            ):
                return last
        self._files.append(_File(self._folder / f"{self._next:016x}-{self._id:08x}.rec1", self._next, 0))
        self._file_began = uptime
        return self._files[-1]

    def _frames_from(self, position: int) -> Iterator[_Frame]:
        at = bisect_right(self._files, position, key=lambda file: file.first)
        for file in self._files[max(at - 1, 0) :]:
            yield from file.frames()

    def _first_since(self, time: float) -> int:
        """The position of the first row from that time on, among the newest files that reach it."""
        earliest = None
        for file in reversed(self._files):
            frames = file.frames()
            if recent := [frame for frame in frames if frame.newest >= time]:
                earliest = recent[0]
            elif frames:
                break
        if earliest is None:
            return self._end
        times = (earliest.block() or Block()).times
        return earliest.first + next((row for row, made in enumerate(times) if made >= time), 0)
