"""The log's file: its tables, and how one watch at a time writes them.

Several watches of a fleet may share a state directory. One holds a lease and writes, and the others keep their recent
lines, so that one of them can take over with no gap and no line twice.

Invariants:
1. The writer's `seen` is stored in one transaction with its lines. So even after a kill the log is whole up to it.
2. Any time that no writer covered has a `downtime` line, and a verdict never counts as lasting through one.
3. After a gap or a change of writer, the last line on each constraint gives the new writer's verdict.
"""

import json
import os
import socket
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from broker.common.errors import InputError
from broker.common.files import MIB
from planner.alerts.discovery import object_id
from planner.log.lines import Line
from planner.monitor.events import Change, Note, format_time, stamp
from planner.monitor.ledger import WORST_FIRST
from planner.monitor.memory import Onset
from sitecheck.core.durations import format_duration
from sitecheck.protocol.messages import NO_REVISION, Revision

FORMAT = 1
MAX_DAYS = 90  # a quarter, for whoever reviews one
MAX_BYTES = 200 * MIB  # about 300,000 lines, and little of the smallest SD card
# How early a killed watch's downtime may seem to begin, against the wear of writing more often.
BEAT_SECONDS = 5.0
LEASE_SECONDS = 3 * BEAT_SECONDS  # so that a beat or two may be late
_PRUNE_SECONDS = 3600.0  # lines need not leave on the minute, and looking costs a scan
_BUSY_SECONDS = 5.0  # another watch's transaction takes milliseconds
REMOVED = "removed"  # in the column `verdict`

_TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS lines (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, event TEXT NOT NULL, name TEXT, verdict TEXT,
    text TEXT NOT NULL, json TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS verdicts ON lines (name, time, verdict) WHERE verdict IS NOT NULL;
CREATE INDEX IF NOT EXISTS events ON lines (event, time) WHERE verdict IS NULL;
CREATE TABLE IF NOT EXISTS onsets (name TEXT PRIMARY KEY, verdict TEXT NOT NULL, since REAL NOT NULL);
CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Writer(NamedTuple):
    """One run of a watch. It has followed the fleet without a break from `began` to `seen`, in Unix time."""

    run: str
    host: str
    pid: int
    began: float
    seen: float
    online: bool
    stopped: bool = False

    def is_running(self, wall: float) -> bool:
        """Whether it holds the lease. A process that is known to be gone need not be waited for."""
        if self.stopped or abs(wall - self.seen) > LEASE_SECONDS:
            return False
        if self.host == socket.gethostname() and os.name == "posix":
            try:
                os.kill(self.pid, 0)
            except OSError as error:
                return not isinstance(error, ProcessLookupError)
        return True


class LogBatch(NamedTuple):
    """What a watch has to write. `onsets` are those that have changed, and `latest` has each constraint's last line."""

    writer: Writer
    lines: Sequence[Line]
    onsets: Mapping[str, Onset | None]
    latest: Mapping[str, Line]
    revision: Revision


def log_path(folder: Path, fleet: str) -> Path:
    """Where a fleet's log is, in a state directory."""
    return folder / f"log-{object_id(fleet)}.sqlite"


def downtime(began: float, ended: float | None) -> Note:
    """A gap in the log. With no end, it goes on."""
    span = f"since {format_time(began)}"
    if ended is not None:
        span = f"for {format_duration(ended - began)}, from {format_time(began)}"
    times = {"began": stamp(began), "ended": None if ended is None else stamp(ended)}
    return Note("downtime", f"no watch recorded the fleet {span}", times)


class LogFile:
    """An open log. Its methods raise sqlite3.Error, and opening raises InputError for a newer format."""

    def __init__(self, path: Path, query: str) -> None:
        self.path = path
        self.db = sqlite3.connect(
            f"{path.absolute().as_uri()}?{query}", _BUSY_SECONDS, isolation_level=None, uri=True
        )
        try:
            self.format: int = self.db.execute("PRAGMA user_version").fetchone()[0]
            if self.format > FORMAT:
                raise InputError(
                    f"{path}: format {self.format} is newer than this release reads ({FORMAT}). Upgrade sitebounds."
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the file."""
        self.db.close()

    def get(self, key: str, default: Any = None) -> Any:
        """A value from the table `state`."""
        row = self.db.execute("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return default if row is None else json.loads(row[0])

    @property
    def writer(self) -> Writer | None:
        """The watch that wrote last."""
        return None if (stored := self.get("writer")) is None else Writer(**stored)

    @property
    def revision(self) -> Revision:
        """The plan that it knew."""
        return Revision(*self.get("revision", NO_REVISION))

    def onsets(self) -> dict[str, Onset]:
        """Each constraint's last verdict, and when it began."""
        rows = self.db.execute("SELECT name, verdict, since FROM onsets")
        return {name: Onset(verdict, float(since)) for name, verdict, since in rows if verdict in WORST_FIRST}


class LogWriter(LogFile):
    """A log that is open for writing. It is created if need be."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        super().__init__(path, "mode=rwc")
        self._prune_at = 0.0
        try:
            self.db.execute("PRAGMA journal_mode = WAL")  # so that a reader never blocks a watch
            self.db.execute(f"PRAGMA journal_size_limit = {4 * MIB}")  # the size at which SQLite empties it
            if self.format < FORMAT:
                self.db.executescript(_TABLES)
        except BaseException:
            self.close()
            raise

    def put(self, key: str, value: object) -> None:
        """Set a value in the table `state`."""
        self.db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", [key, json.dumps(value)])

    def write(self, batch: LogBatch, all_onsets: Mapping[str, Onset | None], standing_by: bool) -> Writer:
        """Write the batch, unless another watch holds the lease. Returns the writer that now does.

        `standing_by` says that the last call found another writer.
        """
        me = batch.writer
        with self._transaction(durable=bool(batch.lines)):
            last = self.writer
            rival = last is not None and last.run != me.run and last.is_running(me.seen)
            if last is not None and rival and (last.online or not me.online):
                return last
            lines, onsets = batch.lines, batch.onsets
            if last is not None and (last.run, last.began) != (me.run, me.began):
                lines = self._take_over(batch, last, overlapped=standing_by or rival)
            if last is None or last.run != me.run:
                self.db.execute("DELETE FROM onsets")
                onsets = all_onsets
            self.db.executemany("INSERT INTO lines VALUES (NULL, ?, ?, ?, ?, ?, ?)", map(_row, lines))
            self.db.executemany("DELETE FROM onsets WHERE name = ?", ([name] for name in onsets))
            self.db.executemany(
                "INSERT INTO onsets VALUES (?, ?, ?)", ((name, *o) for name, o in onsets.items() if o)
            )
            self.put("writer", me._asdict())
            self.put("revision", batch.revision)
            self._prune(me.seen)
        return me

    @contextmanager
    def _transaction(self, durable: bool) -> Iterator[None]:
        """Any commit survives a kill. Only one with lines is worth the flush that makes it survive a power cut."""
        self.db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        self.db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.db.execute("COMMIT")
        finally:
            if self.db.in_transaction:
                with suppress(sqlite3.Error):
                    self.db.execute("ROLLBACK")

    def _take_over(self, batch: LogBatch, last: Writer, overlapped: bool) -> list[Line]:
        """The lines that join this batch to what `last` wrote."""
        began, logged = batch.writer.began, {}
        if overlapped and began <= last.seen:
            start, before, lines = last.seen, [], [line for line in batch.lines if line.time > last.seen]
            logged = self._last_verdicts()
        else:
            start, lines = began, [line for line in batch.lines if line.time >= began]
            before, gap = [line for line in batch.lines if line.time < began], last.seen
            if last.run == batch.writer.run:  # we were frozen, and these lines are from before that
                gap = max([gap, *(line.time for line in before)])
            else:
                before = [line for line in before if line.time > gap]
            before.append(Line(began, downtime(min(gap, began), began)))
        coming = {line.event.constraint for line in lines if isinstance(line.event, Change)}
        standing = (
            line._replace(time=start)
            for name, line in batch.latest.items()
            if name not in coming and line.time <= start
        )
        return [*before, *_without_repeats([*standing, *lines], logged)]

    def _last_verdicts(self) -> dict[str, str]:
        rows = self.db.execute(
            "SELECT name, verdict, max(id) FROM lines WHERE verdict IS NOT NULL AND id > "
            "(SELECT coalesce(max(id), 0) FROM lines WHERE verdict IS NULL AND event = 'downtime') GROUP BY name"
        )
        return {name: verdict for name, verdict, _ in rows}

    def _prune(self, wall: float) -> None:
        """Drop the oldest lines: those past the age, and a tenth at a time while the file is too large."""
        if abs(wall - self._prune_at) > _PRUNE_SECONDS:
            self._prune_at = wall
            self._drop_before("time >= ?", wall - MAX_DAYS * 86400)
        while self._used_bytes() > MAX_BYTES:
            first, (last,) = (
                self.get("start", [0])[0],
                self.db.execute("SELECT max(id) FROM lines").fetchone(),
            )
            if last is None or not self._drop_before("id > ?", first + (last - first) // 10):
                return

    def _drop_before(self, condition: str, bound: float) -> bool:
        """Move the log's start to the first line that meets the condition. Returns whether it moved.

        Each constraint's last line before the start is kept out of sight, since its verdict may still stand.
        """
        old = self.get("start", [0])[0]
        query = f"SELECT id, time FROM lines WHERE id >= ? AND {condition} ORDER BY id LIMIT 1"
        start = self.db.execute(query, [old, bound]).fetchone()
        if start is None or start[0] <= max(old, 1):
            return False
        self.db.execute(
            "DELETE FROM lines WHERE id < :id AND id NOT IN (SELECT max(id) FROM lines WHERE id < :id "
            "AND (event = 'downtime' OR verdict IS NOT NULL AND name IN (SELECT name FROM onsets)) GROUP BY name)",
            {"id": start[0]},
        )
        self.put("start", start)
        return True

    def _used_bytes(self) -> int:
        pages, free, size = (
            self.db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)


def _verdict(change: Change) -> str:
    return REMOVED if change.removed else change.verdict


def _without_repeats(lines: Iterable[Line], logged: dict[str, str]) -> Iterator[Line]:
    for line in lines:
        if not isinstance(event := line.event, Change) or logged.pop(event.constraint, None) != _verdict(
            event
        ):
            yield line


def _row(line: Line) -> tuple[object, ...]:
    fields, event = line.to_json(), line.event
    name, verdict = (event.constraint, _verdict(event)) if isinstance(event, Change) else (None, None)
    text = line.text.encode(errors="backslashreplace").decode()
    return line.time, fields.get("event", "verdict"), name, verdict, text, json.dumps(fields)
