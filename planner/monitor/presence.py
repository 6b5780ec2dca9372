"""Whether one site's last report can be believed. No I/O or clock.

A *run* is one start of a node, named by a random boot id.

Invariants:
1. The monitor ignores a run's first report in each of its own sessions, and every retained one, since either
   could be an old copy. So neither the broker's memory nor one replayed message can stand in for a live site.
2. Belief ends with the run's will, when a heartbeat is overdue, or when another run is heard from.
3. A run that has just started replaces the others. Only if one is heard from afterwards are they duplicates.
4. A site is not believed while two runs may be alive under its name, or one of its compact updates is missing.
5. Order comes from boot ids and sequence numbers, never from a wall clock.
"""

import math
from dataclasses import dataclass

from broker.client.backoff import MAX_BACKOFF
from sitecheck.protocol.compact import Update
from sitecheck.protocol.messages import HEARTBEAT, Report, Will, boot_tag

EVICTION_SECONDS = 3 * MAX_BACKOFF  # duplicate nodes that evict each other are both back within this
# For a run that a new one has replaced to answer two roll calls, if it is alive after all
TAKEOVER_SECONDS = 2.0
MISSED_CALLS = 3  # a run that has missed this many roll calls while another answers is dead
_FIRST_REPORTS = 2  # a node sends this many on connecting
_MAX_RUNS = 16  # that are remembered, so that their messages are known for replays


def loss_timeout(heartbeat: float) -> float:
    """Seconds of silence after which a site is lost: half a heartbeat for jitter, and two seconds for the link."""
    return 1.5 * heartbeat + 2


@dataclass(slots=True, eq=False)
class _Run:
    report: Report | None  # None if only its will or its compact updates have come
    tag: int | None
    greeted: bool = False  # heard in this session
    proven: bool = False  # heard live after that, and after any other run
    alive_until: float = -math.inf
    ended_link: int = 0
    newest_seq: int = 0  # of an update that could not be applied
    missed_calls: int = 0

    @property
    def is_behind(self) -> bool:
        return self.report is None or self.report.seq < self.newest_seq


class Presence:
    """The runs that have reported under one site's name."""

    __slots__ = ("_doubt_until", "_duplicates", "_last", "_runs", "clock_offset", "heard_at", "latest")

    def __init__(self) -> None:
        self._runs: tuple[_Run, ...] = ()
        self._last: _Run | None = None  # the run that was last heard live
        self._duplicates: tuple[_Run, ...] = ()
        self._doubt_until = -math.inf
        self.latest: Report | None = None  # for showing and assuming; only `believed` is for judging
        self.heard_at: float | None = None  # when it last reported live
        self.clock_offset = 0.0  # its wall clock minus our monotonic one, by that report

    def on_report(self, report: Report, retained: bool, now: float) -> bool:
        """Take a report. Returns False for a replay, which changes nothing."""
        tag = None if report.table is None else report.table.tag
        run = self._run_of(report.boot) or self._add(tag)
        if run.report is not None and report.seq <= run.report.seq:
            run.greeted |= retained
            return False
        if not retained:
            self._hear(run, report.seq, now)
            ended = report.link <= run.ended_link
            run.alive_until = -math.inf if ended else now + loss_timeout(report.heartbeat)
            run.proven, self.heard_at, self.clock_offset = run.greeted, now, report.at - now
        if not retained or run is self._last or not self.is_alive(now):
            self.latest = report
        run.report, run.tag, run.greeted = report, tag, True
        return True

    def complete(self, update: Update, now: float) -> Report | None:
        """The report that a compact update stands for. None if it is a replay, or builds on one that we lack.

        Raises MessageError, and changes nothing, if it does not fit.
        """
        for run in self._runs:
            if run.tag == update.tag:
                break
        else:
            run = self._add(update.tag)
        if run.report is not None and update.seq > run.report.seq and update.follows(run.report):
            return update.apply(run.report)
        if update.seq > max(run.newest_seq, 0 if run.report is None else run.report.seq):
            self._hear(run, update.seq, now)
            run.newest_seq = update.seq
            run.alive_until = now + loss_timeout(HEARTBEAT if self.latest is None else self.latest.heartbeat)
        return None

    def on_will(self, will: Will) -> None:
        """Take a will. One from a connection that has since been replaced changes nothing."""
        run = self._run_of(will.boot) or self._add(boot_tag(will.boot))  # it may have overtaken the reports
        if run.report is None or will.link >= run.report.link:
            run.ended_link, run.alive_until = max(will.link, run.ended_link), -math.inf

    def on_call(self) -> None:
        """Note that the roll has been called."""
        for run in self._runs:
            run.missed_calls += 1

    def cut_off(self) -> None:
        """Our own session has ended, so all must be proven again."""
        self._last = None
        for run in self._runs:
            run.greeted = run.proven = False
            run.alive_until = -math.inf

    def believed(self, now: float) -> Report | None:
        """The report to judge by, if there is one."""
        run = self._last
        if run is None or not run.proven or not self._doubt_until <= now < run.alive_until or run.is_behind:
            return None
        return None if len(self._runs) > 1 and self.has_rivals(now) else run.report

    def is_alive(self, now: float) -> bool:
        """Whether some run may be."""
        return any(now < run.alive_until for run in self._runs)

    def has_rivals(self, now: float) -> bool:
        """Whether a run may be alive beside the one that was heard last."""
        return now < self._doubt_until or any(now < r.alive_until for r in self._runs if r is not self._last)

    def is_behind(self, now: float) -> bool:
        """Whether the site's last message is an update that we could not apply."""
        return self._last is not None and self._last.is_behind

    def needs_call(self, now: float) -> bool:
        """Whether we lack a current report from the run that was heard last."""
        run = self._last
        return run is None or run.is_behind or not run.proven or now >= run.alive_until

    def duplicates(self, now: float) -> tuple[str, ...]:
        """The host and boot of two nodes that use this site's name, if two do."""
        if not self._duplicates:
            return ()
        if now >= self._doubt_until and not all(now < run.alive_until for run in self._duplicates):
            return ()
        reports = filter(None, (run.report for run in self._duplicates))
        return tuple(sorted(f"{report.host or 'a node'} (boot {report.boot})" for report in reports))

    def deadline(self, now: float) -> float:
        """When `believed` may next change with no message."""
        soonest = self._doubt_until if self._doubt_until > now else math.inf
        for run in self._runs:
            if now < run.alive_until < soonest:
                soonest = run.alive_until
        return soonest

    def _run_of(self, boot: str) -> _Run | None:
        for run in self._runs:
            if run.tag == boot_tag(boot) if run.report is None else run.report.boot == boot:
                return run
        return None

    def _add(self, tag: int | None) -> _Run:
        kept = sorted(self._runs, key=lambda run: (run is self._last, run.alive_until))[1 - _MAX_RUNS :]
        self._runs = (*kept, _Run(None, tag))
        return self._runs[-1]

    def _hear(self, run: _Run, seq: int, now: float) -> None:
        """Note a live message. Messages from A, then B, then A again show two nodes. A restart is only A, then B."""
        last, self._last, run.missed_calls = self._last, run, 0
        if len(self._runs) == 1:
            return
        has_started = seq <= _FIRST_REPORTS and run.report is None and not run.newest_seq
        if last is not None and last is not run and last.proven and run.greeted and run.report is not None:
            self._duplicates = run, last
            if run.ended_link >= run.report.link:
                self._doubt_until = now + EVICTION_SECONDS
        elif has_started:
            self._duplicates = ()
        for other in self._runs:
            if other is not run:
                other.proven = False
                if has_started and now < other.alive_until:
                    self._doubt_until = max(self._doubt_until, now + TAKEOVER_SECONDS)
                if has_started or other.missed_calls >= MISSED_CALLS:
                    other.alive_until = -math.inf
