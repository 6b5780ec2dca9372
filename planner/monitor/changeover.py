"""What the wall clock changes in a constraint: its block, and its schedule's period. No I/O or clock.

Each site moves to a new block by its own clock, and its report may be late. So parts of different blocks could
be added up, unless the monitor takes care. Around the end of a block there is a *changeover*:

    from a little before the end    a `block_avg` keeps the promises that it has, which are about the old block
    from a little after it          if the limit is broken, the sites that it rests on are asked for a report
    at the end of the changeover    the new block's promises are entered together

A block in progress cannot wait, so it has no changeover. A quiet site's promise stands for the new block too.
That supports `ok`, as silence always does, but never `violated`.
"""

import math
from collections.abc import Iterable

from planner.monitor.ledger import ConstraintSum
from sitecheck.core.timetable import MAX_CLOCK_ERROR

# A node gives up on a dead link when its report has gone unacknowledged for 5 s. As much again lets it reconnect.
MAX_CHANGEOVER = 10.0


def allowed_skew(block: float) -> float:
    """The seconds by which a site's clock may differ from the monitor's, the report's delay included."""
    return min(MAX_CLOCK_ERROR, 0.15 * block)


def changeover(block: float) -> float:
    """The seconds after a block's end until its verdict. A third of a short block must be left for showing that."""
    return min(MAX_CHANGEOVER, block / 2)


class Changeovers:
    """Keeps some constraints in step with the clock. With `instant`, reports are taken to have no delay."""

    def __init__(self, tallies: Iterable[ConstraintSum], *, instant: bool = False) -> None:
        self._instant = instant
        self._due = {
            tally: -math.inf
            for tally in tallies
            if tally.limit.schedule or (tally.limit.blocks and tally.limit.size > 1 and not instant)
        }
        self.due = min(self._due.values(), default=math.inf)  # the Unix time at which `follow` has work

    @property
    def waiting(self) -> bool:
        """Whether a changeover may be all that keeps some site's promise out."""
        return any(tally.holding and tally.absent for tally in self._due)

    def follow(self, wall: float, *, stepped: bool = False) -> list[ConstraintSum]:
        """Returns the constraints that have entered a new phase, whose sites must be looked at again."""
        changed = [tally for tally, due in self._due.items() if stepped or wall >= due]
        for tally in changed:
            self._due[tally] = self._enter_phase(tally, wall)
        self.due = min(self._due.values(), default=math.inf)
        return changed

    def _enter_phase(self, tally: ConstraintSum, wall: float) -> float:
        """Returns when the next one begins."""
        blocks, schedule = tally.limit.blocks, tally.limit.schedule
        if blocks is None:
            assert schedule is not None
            tally.set_period(schedule.period_at(wall))
            return schedule.next_switch(wall)
        skew, delay = (0, 0) if self._instant else (allowed_skew(blocks.seconds), changeover(blocks.seconds))
        start, end = blocks.at(wall)
        before = blocks.before(start)
        was_held_for = tally.counts_since
        tally.holding = tally.limit.finished and not start + delay <= wall < end - skew
        if tally.limit.finished:
            tally.calls_since = start if wall >= start + skew else before
            tally.counts_since = start if wall >= start + delay else before
        else:
            tally.calls_since, tally.counts_since, tally.counts_until = start, start, end
        if tally.holding and tally.counts_since != was_held_for:  # we have slept through a block
            for site in list(tally.promises):
                tally.enter(site, tally.limit.members[site], None)
        if schedule is not None:  # a block is judged by the period in which it began
            began = blocks.before(tally.counts_since) if tally.limit.finished else start
            tally.set_period(schedule.period_at(began))
        return min(time for time in (start + skew, start + delay, end - skew, end) if time > wall)
