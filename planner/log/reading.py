"""Reading the log, also while a watch writes it: its lines, each constraint's timeline, and its past incidents."""

import json
import math
import sqlite3
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from broker.common.errors import InputError
from planner.log.lines import Line
from planner.log.store import REMOVED, LogFile, downtime, log_path
from planner.monitor.debounce import CONFIRM_SECONDS
from planner.monitor.ledger import WORST_FIRST
from planner.monitor.memory import Onset
from sitecheck.protocol.messages import Revision

# `status` takes an onset only from a log this fresh. Over a longer gap the verdict may have come and gone.
FRESH_SECONDS = 60.0
STEPS = 300  # in a timeline: each is about two pixels wide, and shows the worst verdict within it
MAX_INCIDENTS = 20  # a screenful. `sitebounds log` has the rest
MAX_MARKS = 200  # downtimes or mutes on a timeline
_MAX_SEARCHED = 20_000  # lines, for the incidents of a constraint that flaps
_CHUNK = 1000  # lines in one query. A query that stayed open under a pager would make the file grow
_RANKS = (*WORST_FIRST, REMOVED)
_RANK = f"CASE verdict {' '.join(f'WHEN {verdict!r} THEN {rank}' for rank, verdict in enumerate(_RANKS))} END"


class Entry(NamedTuple):
    """A line of the log. `name` and `verdict` are a constraint's, and None in any other line."""

    time: float
    event: str
    name: str | None
    verdict: str | None
    text: str
    json: str


class Span(NamedTuple):
    """A stretch of Unix time. `label` is a verdict, or the text of a downtime or a mute."""

    began: float
    ended: float
    label: str


class LoggedIncident(NamedTuple):
    """From when a constraint left `ok` until its next `ok`. `text` says why it first got its `worst` verdict."""

    began: float
    ended: float | None
    worst: str
    text: str


class LogReader(LogFile):
    """A log, as of the Unix time `wall`. It is whole from `start` to `end`, but for its downtimes."""

    def __init__(self, path: Path, wall: float) -> None:
        try:
            super().__init__(path, "mode=ro")
        except sqlite3.OperationalError:
            # A reader needs side files, which only a writer can create. With none there, nobody is writing.
            if Path(f"{path}-wal").exists():
                raise
            super().__init__(path, "mode=ro&immutable=1")
        self.wall = wall
        try:
            self._first, self.start = self.get("start", [0, -math.inf])
            self.last_writer = self.writer
        except BaseException:
            self.close()
            raise
        self.running = self.last_writer is not None and self.last_writer.is_running(wall)
        self.end = wall if self.running or self.last_writer is None else self.last_writer.seen

    def entries(self, since: float) -> Iterator[Entry]:
        """The lines from a Unix time on, oldest first. If no watch is running now, the last says so."""
        next_id = self._first
        query = "SELECT * FROM lines WHERE id >= ? AND time >= ? ORDER BY id LIMIT ?"
        while rows := self.db.execute(query, [next_id, since, _CHUNK]).fetchall():
            next_id = rows[-1][0] + 1
            yield from (Entry(*row[1:]) for row in rows)
        if self.last_writer is not None and not self.running:
            line = Line(self.wall, downtime(self.end, None))
            yield Entry(self.wall, "downtime", None, None, line.text, json.dumps(line.to_json()))

    def downtimes(self, since: float) -> list[Span]:
        """The gaps that end after a Unix time, in order."""
        spans = [
            Span(min(_seconds(fields["began"]), at), at, text)
            for at, text, fields in self._events(["downtime"], since)
        ]
        if self.end < self.wall:
            spans.append(Span(self.end, self.wall, downtime(self.end, None).text))
        return sorted(spans, key=lambda span: span.ended)

    def mutes(self, since: float) -> list[tuple[str, str, Span]]:
        """The scope, name and time of each mute that ends after a Unix time."""
        found: list[tuple[str, str, Span]] = []
        last: dict[tuple[str, str], int] = {}
        for at, text, fields in self._events(["mute", "unmute"], -math.inf):
            scope = next((scope for scope in ("constraint", "site") if scope in fields), "all")
            target = scope, str(fields.get(scope) if scope != "all" else "")
            if (index := last.pop(target, None)) is not None:
                span = found[index][2]
                found[index] = *target, span._replace(ended=min(span.ended, at))
            if fields["event"] == "mute":
                last[target] = len(found)
                found.append((*target, Span(at, _seconds(fields["until"]), text)))
        return [mute for mute in found if mute[2].ended > since]

    def timeline(self, name: str, since: float, gaps: list[Span]) -> list[Span]:
        """A constraint's verdicts from a Unix time on. `gaps` are all the downtimes, in order."""
        step, since = (self.wall - since) / STEPS, max(since, self.start)
        steps = self.db.execute(
            f"SELECT min(time), max(time), min({_RANK}), max(id * {len(_RANKS)} + {_RANK}) FROM lines "
            "WHERE verdict IS NOT NULL AND name = ? AND time >= ? GROUP BY CAST(time / ? AS INTEGER) ORDER BY 1",
            [name, since, step],
        ).fetchall()
        before = self.db.execute(
            f"SELECT time, time, {_RANK}, {_RANK} FROM lines "
            "WHERE verdict IS NOT NULL AND name = ? AND time < ? ORDER BY time DESC LIMIT 1",
            [name, since],
        ).fetchall()
        steps, spans = before + steps, list[Span]()
        for (first, last, worst, final), ended in zip(
            steps, [*(s[0] for s in steps[1:]), self.end], strict=False
        ):
            if (gap := bisect_right(gaps, last, key=lambda gap: gap.ended)) < len(gaps):
                ended = min(ended, max(gaps[gap].began, last))
            for span in Span(first, last, _RANKS[worst]), Span(last, ended, _RANKS[final % len(_RANKS)]):
                if spans and spans[-1][1:] == (span.began, span.label):
                    spans[-1] = spans[-1]._replace(ended=span.ended)
                elif span.ended >= since and span.label != REMOVED:
                    spans.append(span._replace(began=max(span.began, since)))
        return spans

    def incidents(self, name: str, since: float) -> list[LoggedIncident]:
        """A constraint's incidents that end after a Unix time, newest first.

        A doubt that was settled at once is none, and nor is the `unknown` with which a new watch begins.
        """
        rows = self.db.execute(
            "SELECT id, time, verdict FROM lines WHERE verdict IS NOT NULL AND name = ? ORDER BY time DESC, id DESC "
            "LIMIT ?",
            [name, _MAX_SEARCHED],
        ).fetchall()
        found: list[LoggedIncident] = []
        ended, trouble = None, list[tuple[int, float, str]]()
        for row in [*rows, (0, -math.inf, "ok")]:
            if row[2] not in ("ok", REMOVED):
                trouble.append(row)
                continue
            if trouble and (incident := self._incident(name, trouble[::-1], ended)):
                found.append(incident)
            ended, trouble = row[1], []
            if ended < since or len(found) == MAX_INCIDENTS:
                break
        return found

    def _incident(
        self, name: str, rows: list[tuple[int, float, str]], ended: float | None
    ) -> LoggedIncident | None:
        # An alarm says more of what happened than an `unknown` does.
        line_id, _, worst = min(rows, key=lambda row: (row[2] != "violated", row[2] != "at_risk"))
        found = self.db.execute("SELECT text, json FROM lines WHERE id = ?", [line_id]).fetchone()
        if found is None:  # pruned just now
            return None
        if ended is not None and worst != "violated":
            starting = worst == "unknown" and len(rows) == 1 and json.loads(found[1])["previous"] is None
            if ended - rows[0][1] < (FRESH_SECONDS if starting else CONFIRM_SECONDS):
                return None
        why = found[0].removeprefix(f"{name}: {worst} (").rpartition(")")[0]
        return LoggedIncident(rows[0][1], ended, worst, why)

    def _events(self, events: list[str], since: float) -> Iterator[tuple[float, str, dict[str, Any]]]:
        rows = self.db.execute(
            f"SELECT time, text, json FROM lines WHERE verdict IS NULL AND event IN ({','.join('?' * len(events))}) "
            "AND time >= ? ORDER BY id",
            [*events, since],
        )
        return ((at, text, json.loads(fields)) for at, text, fields in rows.fetchall())


@contextmanager
def reading(path: Path, wall: float) -> Iterator[LogReader]:
    """Open a log. Any fault in it is raised as an InputError."""
    try:
        with closing(LogReader(path, wall)) as reader:
            yield reader
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{path}: cannot read this log ({error}). Check that this user may read its folder. "
            "If it is damaged, move it away, and watch will begin a new one."
        ) from None


def known_onsets(folder: Path, fleet: str, revision: Revision) -> dict[str, Onset]:
    """When each verdict began, if a watch on this machine has been following this very plan until now."""
    wall = time.time()
    try:
        with reading(log_path(folder, fleet), wall) as reader:
            return (
                reader.onsets()
                if abs(wall - reader.end) < FRESH_SECONDS and reader.revision == revision
                else {}
            )
    except InputError:
        return {}


def _seconds(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()
