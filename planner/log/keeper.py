"""The sink that keeps the log. A thread does all of its I/O, so a full or slow disk never holds up a verdict."""

import logging
import os
import socket
import sqlite3
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from broker.common.clock import monotonic
from broker.common.errors import InputError, MessageError
from broker.common.events import Publish
from planner.log.lines import IncidentNotes, Line
from planner.log.store import BEAT_SECONDS, LEASE_SECONDS, LogBatch, LogWriter, Writer
from planner.monitor.events import Change, WatchEvent
from planner.monitor.memory import Onset, WatchMemory
from planner.monitor.monitor import Monitor
from sitecheck.protocol.messages import Revision

# Lines in memory: a start of the largest fleet, with two for each of 100,000 constraints.
MAX_WAITING = 250_000
OPENING_SECONDS = 1.0  # a start waits this long for the log, and no verdict could come much sooner
SLOW_SECONDS = 10.0  # twice the wait for another watch's lock
RETRY_SECONDS = 1.0  # after a failure, and between a waiting watch's looks at the lease
_GATHER_SECONDS = 0.05  # between transactions, so that a flood of lines shares its flushes
_CLOSING_SECONDS = 3.0  # with the receivers' 3 s, within the 10 s that Docker allows before SIGKILL
_FAULTS = (
    sqlite3.Error,
    OSError,
    InputError,
    MessageError,
    ValueError,
    TypeError,
)  # the last two: edited by hand

log = logging.getLogger(__name__)


class _Inheritance(NamedTuple):
    onsets: dict[str, Onset]
    revision: Revision
    mutes: list[str]


class LogKeeper:
    """Writes a watch's lines to the log at `path`, and gives its `memory` what earlier watches left there.

    Mutes are kept for each `broker` apart, or a trial's could be put back on a real fleet of the same name.
    `fault` is empty unless the log is failing now.
    """

    def __init__(self, path: Path, memory: WatchMemory, broker: str) -> None:
        self.path, self.fault = path, ""
        self._memory, self._mutes_key, self._incidents = memory, f"mutes {broker}", IncidentNotes()
        self._run, self._host = os.urandom(6).hex(), socket.gethostname()
        self._posted_at, self._mutes_version = 0.0, 0
        self._changed = threading.Condition()
        # Shared with the thread, under that lock:
        self._me: Writer | None = None  # None until this watch has a verdict or a whole plan
        self._lines: deque[Line] = deque()
        self._latest: dict[str, Line] = {}
        self._onsets: dict[str, Onset | None] = {}
        self._mutes: list[str] | None = None
        self._news = self._closing = False
        # The thread's own:
        self._file: LogWriter | None = None
        self._inode: int | None = None
        self._stored_mutes: list[str] | None = None
        self._all_onsets: dict[str, Onset | None] = {}
        self._holder: Writer | None = None
        self._busy_since: float | None = None
        self._inheritance: _Inheritance | None = None
        self._opened = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="log", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        self._opened.wait(OPENING_SECONDS)
        if (found := self._inheritance) is not None:
            memory = self._memory
            memory.inherit(found.onsets, found.revision)
            with suppress(MessageError):  # the broker has them too
                memory.mutes.restore((mute.encode() for mute in found.mutes), memory.now, memory.wall)
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._me = self._me and self._me._replace(stopped=True)
            self._closing = True
            self._changed.notify_all()
        self._thread.join(_CLOSING_SECONDS)
        if self._thread.is_alive() or (self.fault and self._lines):
            log.warning("the log lacks this watch's last lines")

    def emit(self, event: WatchEvent, now: float) -> None:
        """Log an event."""
        self._incidents.on_event(event, now)
        line = Line(self._memory.wall, event)
        with self._changed:
            self._lines.append(line)
            if isinstance(event, Change):
                self._latest[event.constraint] = line
                if event.removed:
                    del self._latest[event.constraint]
            self._post(now, online=self._me is None or self._me.online)
            self._news = True
            self._changed.notify_all()

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Show that this watch is alive, and report a disk that has stalled."""
        for note in self._incidents.tick(monitor, now):
            self.emit(note, now)
        with self._changed:
            self._post(now, monitor.online, monitor.ledger.roster.complete)
        if (since := self._busy_since) is not None and monotonic() - since > SLOW_SECONDS:
            self._set_fault(f"the disk has not answered in {SLOW_SECONDS:g} s")
        return ()

    def _post(self, now: float, online: bool, has_plan: bool = False) -> None:
        memory = self._memory
        self._onsets.update(memory.take_unsaved())
        if memory.mutes.version != self._mutes_version:
            self._mutes_version = memory.mutes.version
            self._mutes = [mute.decode() for mute in memory.mutes.saved(now, memory.wall)]
        paused, self._posted_at = now - self._posted_at > LEASE_SECONDS, now
        if self._me is not None or self._latest or has_plan:
            began = memory.wall if self._me is None or paused else self._me.began
            self._me = Writer(self._run, self._host, os.getpid(), began, memory.wall, online)
        while len(self._lines) > MAX_WAITING:  # what is dropped counts as a gap
            self._lines.popleft()
            self._me = self._me and self._me._replace(began=max(self._me.began, self._lines[0].time))

    def _keep_writing(self) -> None:
        while True:
            closing, self._busy_since = self._closing, monotonic()
            try:
                self._write()
            except _FAULTS as error:
                self._recover(error)
            else:
                self._set_fault("")
            self._busy_since = None
            self._opened.set()
            if closing:
                break
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closing, RETRY_SECONDS if self.fault else _GATHER_SECONDS
                )
                self._changed.wait_for(lambda: self._closing or self._news or self.fault, RETRY_SECONDS)
        self._close()

    def _open(self) -> LogWriter:
        if self._file is not None and _inode(self.path) != self._inode:  # deleted or set aside under us
            self._close()
        if self._file is None:
            self._inode = _inode(self.path)
            self._file = file = LogWriter(self.path)
            self._inode, self._holder, self._stored_mutes = _inode(self.path), None, None
            if not self._opened.is_set():
                mutes = list(map(str, file.get(self._mutes_key, [])))
                self._inheritance = _Inheritance(file.onsets(), file.revision, mutes)
        return self._file

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _write(self) -> None:
        """Nothing leaves the queue until it is written, here or by another watch."""
        file, mutes = self._open(), self._mutes
        if mutes is not self._stored_mutes:
            file.put(self._mutes_key, mutes)
            self._stored_mutes = mutes
        if (batch := self._due_batch()) is None:
            return
        standing_by = self._holder is not None and self._holder.run != self._run
        self._all_onsets.update(batch.onsets)
        self._holder = holder = file.write(batch, self._all_onsets, standing_by)
        if holder.run != self._run and not standing_by:
            log.info("another watch is writing the log, and this one takes over if it stops")
        with self._changed:
            for line in batch.lines:
                written = holder.run == self._run or line.time <= holder.seen
                if written and self._lines and self._lines[0] is line:
                    self._lines.popleft()
            for name, onset in batch.onsets.items():
                if self._onsets[name] is onset:
                    del self._onsets[name]

    def _due_batch(self) -> LogBatch | None:
        with self._changed:
            me, holder, self._news = self._me, self._holder, False
            if me is None or not (holder is None or self._lines or self._onsets or _beat_is_due(me, holder)):
                return None
            return LogBatch(
                me, list(self._lines), dict(self._onsets), dict(self._latest), self._memory.revision
            )

    def _recover(self, error: Exception) -> None:
        """Start afresh next time. A damaged file is set aside, and never deleted."""
        self._close()
        why = str(getattr(error, "strerror", None) or error).removeprefix(f"{self.path}: ").rstrip(".")
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the rest is the extended code
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) and _inode(self.path) == self._inode:
            kept = self.path.with_suffix(f".{os.urandom(4).hex()}.unreadable")
            with suppress(OSError):
                self.path.replace(kept)
                why = f"{why}. It is now {kept.name}, and a new log is begun"
                for suffix in "-wal", "-shm":
                    os.replace(f"{self.path}{suffix}", f"{kept}{suffix}")
        self._set_fault(why)

    def _set_fault(self, fault: str) -> None:
        """Report a fault when it begins, changes or ends."""
        before, self.fault = self.fault, fault
        if fault and fault != before:
            log.warning("%s: cannot write the log: %s. Verdicts and alerts go on", self.path, fault)
        elif before and not fault:
            log.info("the log is being written again")


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def _beat_is_due(me: Writer, holder: Writer) -> bool:
    """Whether to write with no lines: to keep the lease, to see if it is free, or to mark a change of state."""
    return me._replace(seen=holder.seen) != holder or abs(me.seen - holder.seen) >= BEAT_SECONDS
