"""Settling open verdicts, for a plan made with `--confirm`. No I/O or clock.

When a constraint's promises straddle its limit, the monitor asks sites for their exact values. It asks in at
most ROUNDS batches of growing size, the widest promises first, and stops as soon as the verdict is settled.
Each ask carries a grant, which lets the site move its bound toward its value (see `sitecheck.core.loan`).
On a slow link, readings would outrun so many rounds, so a batch has all the promises of like width.

Invariants:
1. Nothing here touches the ledger. A grant counts only when the site reports the promise that came of it, so
   asks that are lost, repeated or sent by another monitor can delay a verdict but never falsify one.
2. A site that was asked in vain is asked again only once its promise has been exact or has doubled in width,
   after RETRY_REPORTS, or after a pause that grows. So a doubt that no answer can narrow costs few asks.
3. A pass ends once such doubts keep the verdict open whatever the other sites would answer.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass

from planner.monitor.ledger import ConstraintSum
from sitecheck.core.exact import fixed
from sitecheck.core.tracker import FAULTY

ROUNDS = 8  # more save no messages on the traces in docs/background/traffic.md
GRANT = 0.6  # of the way from a site's bound to its value; chosen on the same traces
# A link on which the quickest answer takes longer is slow: all rounds would take most of a second
SLOW_SECONDS = 0.08
LIKE_WIDTH = 5  # noise gives widths within this factor. Narrower promises are seldom why the verdict is open
ROUND_SECONDS = 1.0  # how long a round waits for a slow site
RESTART_SECONDS = 0.05  # between passes, since each sorts all of the sites
ANSWER_SECONDS = 5.0  # a node gives up on its link after this long too
BACKOFF = 4  # of the pause before a site is asked again in vain
# The longest such pause for a site that has not answered, since the ask may be lost
MAX_SILENT_SECONDS = 20.0
RETRY_REPORTS = 16  # an ask in vain and its answer then add at most an eighth to a site's reports
_EXACT = 1e-3  # of the width that was asked about. Rounding leaves less, and the course of a mean seldom does


@dataclass(slots=True)
class _Asked:
    """An ask that has not narrowed its promise yet."""

    width: float
    at: float
    pause: float
    reports: int = 0  # from the site, since

    @property
    def retry_at(self) -> float:
        """When to repeat the ask, if nothing else changes."""
        return self.at + (self.pause if self.reports else min(self.pause, MAX_SILENT_SECONDS))

    def next_pause(self, now: float) -> float:
        """Only answers make it long, or a site that is back from a dead link would not be asked for days."""
        pause = BACKOFF * self.pause if now >= self.retry_at else self.pause
        return pause if self.reports else min(pause, MAX_SILENT_SECONDS)


class _Pass:
    """One pass over a constraint's sites."""

    def __init__(self, tally: ConstraintSum, now: float) -> None:
        self._widths = widths = {site: _width(tally, site) for site in tally.promises}
        self._sites = sorted((site for site in widths if widths[site]), key=lambda site: -widths[site])
        self._asked = self._round = 0
        self.batch: list[str] = []
        self.waiting: list[str] = []
        self.doubts: list[str] = []  # the sites of earlier batches that an ask did not narrow
        self.started_at = self.round_at = now
        self.changes = tally.changes

    @property
    def finished(self) -> bool:
        return self._asked == len(self._sites)

    def next_batch(self, hurry: bool) -> list[str]:
        """Early batches are small, because a few wide promises often settle the verdict."""
        self._round += 1
        end = math.ceil(len(self._sites) * (self._round / ROUNDS) ** 2)
        if hurry:
            least = self._widths[self._sites[self._asked]] / LIKE_WIDTH
            end = max(end, bisect_right(self._sites, -least, key=lambda site: -self._widths[site]))
        start, self._asked = self._asked, min(max(end, self._asked + 1), len(self._sites))
        self.batch = self._sites[start : self._asked]
        return self.batch

    def end(self) -> None:
        """Leave the remaining sites unasked."""
        self._asked = len(self._sites)


def _width(tally: ConstraintSum, site: str) -> float:
    """How much an ask could narrow a site's promise."""
    promise = tally.promises.get(site)
    if promise is None or promise.quality is FAULTY:
        return 0.0
    if site in tally.assumed and promise.interval == tally.limit.members[site].span:
        return 0.0
    low, high = promise.interval
    return high - low if high > low else 0.0


def _fixed_width(tally: ConstraintSum, site: str) -> int:
    if not _width(tally, site):
        return 0
    low, high = tally.promises[site].interval
    return fixed(high) - fixed(low)


class Lender:
    """Follows the constraints whose verdicts are open, and chooses whom to ask."""

    def __init__(self) -> None:
        self._open: dict[ConstraintSum, _Pass | None] = {}
        self._asked: dict[str, dict[ConstraintSum, _Asked]] = {}  # by site
        self._is_slow = False  # as the first answer to the last batch showed
        self._sent_at: float | None = None  # of that batch, until then

    def review(self, moved: Iterable[ConstraintSum]) -> None:
        """Note sums that have changed. A lone site judges exactly, except near a switch of its schedule."""
        for tally in moved:
            is_shared = tally.limit.size > 1 or tally.limit.schedule
            if is_shared and tally.can_be_settled() and not tally.holding:
                self._open.setdefault(tally, None)
            else:
                self._open.pop(tally, None)

    def heard(self, site: str, now: float) -> None:
        """Note a report from a site, once it is in the ledger."""
        if asked := self._asked.get(site):
            for tally, ask in list(asked.items()):
                ask.reports += 1
                is_answer = now < ask.at + ANSWER_SECONDS
                if _width(tally, site) < ask.width * (0.5 if is_answer else _EXACT):
                    del asked[tally]
                    if ask.at == self._sent_at:
                        self._is_slow, self._sent_at = now - ask.at > SLOW_SECONDS, None

    def is_busy(self, now: float) -> bool:
        """Whether some verdict may yet be settled."""
        return any(
            each is None or not each.finished or self._is_waiting(tally, each, now, ANSWER_SECONDS)
            for tally, each in self._open.items()
        )

    def asks(self, now: float) -> dict[str, dict[str, float]]:
        """For each site to ask now, its parts and their grants."""
        asks: dict[str, dict[str, float]] = {}
        for tally in self._open:
            grant = GRANT if tally.nears_max else -GRANT
            for site in self._due(tally, now):
                asks.setdefault(site, {})[tally.limit.members[site].part] = grant
                self._note_ask(tally, site, now)
                self._sent_at = now
        return asks

    def _due(self, tally: ConstraintSum, now: float) -> list[str]:
        current = self._open[tally]
        if current is not None and self._is_waiting(tally, current, now, ROUND_SECONDS):
            return []
        if current is not None and current.finished:
            pause = ROUND_SECONDS if tally.changes == current.changes else RESTART_SECONDS
            if now < current.started_at + pause:
                return []
        if current is None or current.finished:
            current = self._open[tally] = _Pass(tally, now)
        sites: list[str] = []
        while not (sites or current.finished):
            if self._is_futile(tally, current):
                current.end()
                break
            sites = [site for site in current.next_batch(self._is_slow) if self._may_ask(tally, site, now)]
        current.waiting, current.round_at = list(sites), now
        return sites

    def _is_waiting(self, tally: ConstraintSum, current: _Pass, now: float, patience: float) -> bool:
        waiting = current.waiting
        while waiting and ((ask := self._asked[waiting[-1]].get(tally)) is None or ask.reports):
            waiting.pop()
        return bool(waiting) and now < current.round_at + patience

    def _is_futile(self, tally: ConstraintSum, current: _Pass) -> bool:
        """Whether the promises that asks have not narrowed would keep the verdict open on their own."""
        for site in current.batch:
            if (ask := self._asked.get(site, {}).get(tally)) and ask.reports:
                current.doubts.append(site)
        doubt = sum(_fixed_width(tally, site) for site in current.doubts)
        return doubt > 0 and not tally.can_be_settled(doubt)

    def _may_ask(self, tally: ConstraintSum, site: str, now: float) -> bool:
        width, ask = _width(tally, site), self._asked.get(site, {}).get(tally)
        if not width or ask is None:
            return width > 0
        has_changed = width > 2 * ask.width or ask.reports > RETRY_REPORTS
        return now >= ask.retry_at or (ask.reports > 0 and has_changed)

    def _note_ask(self, tally: ConstraintSum, site: str, now: float) -> None:
        asked = self._asked.setdefault(site, {})
        pause = asked[tally].next_pause(now) if tally in asked else ANSWER_SECONDS
        asked[tally] = _Asked(_width(tally, site), now, pause)
