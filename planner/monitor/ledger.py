"""The ledger: adds up what the sites have promised, and gives each constraint its verdict.

Invariants:
1. A sum is exact, so it cannot drift: it is kept in integers.
2. `ok` needs a known or assumed promise from every member, for exactly the part that the roster names.
3. A member with no promise counts as anything within its sensors' declared ranges.
4. `violated` never rests on a promise that was made in an earlier block.
5. A site's report costs only the constraints that it is in.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

from planner.monitor.ranking import Ranking
from planner.monitor.roster import Limit, Member, Roster
from sitecheck.core.exact import ENDLESS, ONE, fixed, float_above, float_below
from sitecheck.core.parts import Interval
from sitecheck.core.status import Status
from sitecheck.core.tracker import ASSUMED, FAULTY, KNOWN, Promise
from sitecheck.protocol.messages import Report

Verdict = Literal["ok", "at_risk", "violated", "unknown"]
WORST_FIRST: tuple[Verdict, ...] = ("violated", "unknown", "at_risk", "ok")
_NO_LIMIT = ENDLESS << 64  # beyond any sum of infinite promises


def promise_in(said: Report | Status, part: str) -> Promise | None:
    """What a site has said of one part."""
    if part in said.faulty:
        return Promise(FAULTY, said.faulty[part])
    if part in said.promises:
        return Promise(KNOWN, said.promises[part])
    if part in said.assumed:
        return Promise(ASSUMED, said.assumed[part])
    return None


class ConstraintSum:
    """One constraint's sum. `absent` and `assumed` are ordered sets of its sites.

    A site is absent if it has no promise, or only one that rests on an out-of-range sensor. `limit` has the
    limits in force. `changeover` sets the period, `holding`, and the Unix times.
    """

    def __init__(self, name: str, limit: Limit) -> None:
        self.name, self.limit = name, limit
        self.promises: dict[str, Promise] = {}
        self.absent = dict.fromkeys(limit.members)
        self.assumed: dict[str, None] = {}
        self.changes = 0  # counts the promises entered
        self.holding = False  # it keeps the promises of the block before
        self.counts_since = (
            self.calls_since
        ) = -math.inf  # an earlier report is outdated, or worth a roll call
        self.counts_until = math.inf
        self._period = 0
        self._over, self._under = Ranking(), Ranking()
        self._floor, self._ceiling = _fixed_limits(limit)
        self._least = sum(fixed(member.span[0]) for member in limit.members.values())
        self._most = sum(fixed(member.span[1]) for member in limit.members.values())
        self._assumed_width = 0  # of the promises that are a whole range, which no ask can narrow
        self._outdated: dict[str, None] = {}
        self._outdated_rise = self._outdated_fall = 0  # how far those promises have moved the two ends inward
        self._was_beyond = False
        if not limit.complete:
            self._least -= ENDLESS
            self._most += ENDLESS

    @property
    def known(self) -> Interval:
        """The interval in which the constraint's sum must lie."""
        least, most = self._in_this_block() if self._is_beyond else (self._least, self._most)
        return float_below(least), float_above(most)

    @property
    def verdict(self) -> Verdict:
        """What the promises show."""
        least, most = self._in_this_block()
        if least > self._ceiling or most < self._floor:
            return "violated"
        if self.absent or not self.limit.complete:
            return "unknown"
        if self._floor <= self._least and self._most <= self._ceiling:
            return "ok"
        return "unknown" if self.assumed else "at_risk"

    def can_be_settled(self, doubt: int = 0) -> bool:
        """Whether the verdict is open, and answers that leave this fixed-point `doubt` could settle it."""
        if self.absent or not self.limit.complete or self.verdict in ("ok", "violated"):
            return False
        doubt += self._assumed_width
        lowest_top, highest_bottom = self._least + doubt, self._most - doubt
        could_hold = lowest_top <= self._ceiling and highest_bottom >= self._floor
        could_break = highest_bottom > self._ceiling or lowest_top < self._floor
        return could_hold or could_break

    @property
    def nears_max(self) -> bool:
        """Whether the sum may pass the upper limit by more than it may pass the lower one."""
        return self._most - self._ceiling >= self._floor - self._least

    @property
    def outside_share(self) -> Ranking:
        """The sites that are outside their shares, toward the limit that is nearer."""
        return self._over if self.nears_max else self._under

    @property
    def _is_beyond(self) -> bool:
        return self._least > self._ceiling or self._most < self._floor

    def _in_this_block(self) -> tuple[int, int]:
        """The two ends of the sum, without the promises that were made in an earlier block."""
        if not self._outdated:
            return self._least, self._most
        return self._least - self._outdated_rise, self._most + self._outdated_fall

    def share_of(self, member: Member) -> Interval | None:
        """What a site's rule allows now, if the roster says."""
        return member.shares[min(self._period, len(member.shares) - 1)] if member.shares else None

    def set_period(self, period: int) -> None:
        """Judge by one period of the constraint's schedule."""
        low, high = self.limit.periods[period]
        if (period, low, high) != (self._period, self.limit.low, self.limit.high):
            self._period, self.limit = period, self.limit._replace(low=low, high=high)
            self._floor, self._ceiling = _fixed_limits(self.limit)
            self.changes += 1
            for site, promise in self.promises.items():
                self._rank(site, self.limit.members[site], promise)

    def is_outdated(self, sent: float) -> bool:
        """Whether a report that was sent then, by its site's clock, is about another block than the others'."""
        return not self.counts_since <= sent < self.counts_until and self.limit.size > 1

    def rests_on(self, site: str) -> bool:
        """Whether the promises lie wholly outside the limit, and this site's helps to put them there."""
        promise, (bottom, top) = self.promises.get(site), self.limit.members[site].span
        if promise is None or self.limit.size == 1 or not self._is_beyond:
            return False
        return promise.interval[0] > bottom if self._least > self._ceiling else promise.interval[1] < top

    def newly_relied_on(self) -> Iterable[str]:
        """The sites with outdated promises, once each time that the sum moves wholly outside the limit."""
        was_beyond, self._was_beyond = self._was_beyond, bool(self._outdated) and self._is_beyond
        return list(self._outdated) if self._was_beyond and not was_beyond else ()

    def take_over(self, old: "ConstraintSum") -> None:
        """Start from the promises that the constraint had before a replan, where they still mean the same."""
        for site, promise in old.promises.items():
            member, before = self.limit.members.get(site), old.limit.members[site]
            if member is not None and member[:4] == before[:4]:
                self.enter(site, member, promise, outdated=site in old._outdated)

    def enter(self, site: str, member: Member, promise: Promise | None, *, outdated: bool = False) -> bool:
        """Replace a member's promise. Returns whether it differs."""
        before, outdated = self.promises.get(site), outdated and promise is not None
        if promise == before and outdated == (site in self._outdated):
            return False
        self.changes += 1
        self._rank(site, member, promise)
        old_low, old_high = map(fixed, member.span if before is None else before.interval)
        low, high = map(fixed, member.span if promise is None else promise.interval)
        self._least += low - old_low
        self._most += high - old_high
        if site in self._outdated:
            del self._outdated[site]
            self._count_outdated(member, old_low, old_high, -1)
        if outdated:
            self._outdated[site] = None
            self._count_outdated(member, low, high, 1)
        if before is None or before.quality is FAULTY:
            del self.absent[site]
        elif before.quality is ASSUMED:
            del self.assumed[site]
            self._assumed_width -= old_high - old_low if before.interval == member.span else 0
        if promise is None or promise.quality is FAULTY:
            self.absent[site] = None
        elif promise.quality is ASSUMED:
            self.assumed[site] = None
            self._assumed_width += high - low if promise.interval == member.span else 0
        if promise is None:
            del self.promises[site]
        else:
            self.promises[site] = promise
        return True

    def _count_outdated(self, member: Member, low: int, high: int, sign: int) -> None:
        self._outdated_rise += sign * (low - fixed(member.span[0]))
        self._outdated_fall += sign * (fixed(member.span[1]) - high)

    def _rank(self, site: str, member: Member, promise: Promise | None) -> None:
        """A site is ranked by the middle of its promise, if that reaches outside its share."""
        over = under = None
        if promise is not None and promise.quality is not FAULTY:
            # An older roster has no shares, so the sites are compared with an equal split.
            bottom, top = self.share_of(member) or (end / (self.limit.size or 1) for end in self.limit.bounds)
            low, high = promise.interval
            middle = low if high == math.inf else high if low == -math.inf else (low + high) / 2
            if (high if promise.quality is KNOWN else low) > top:
                over = middle - top if math.isfinite(middle) else math.inf
            if (low if promise.quality is KNOWN else high) < bottom:
                under = bottom - middle if math.isfinite(middle) else math.inf
        if self.limit.high is not None:
            self._over.set(site, over)
        if self.limit.low is not None:
            self._under.set(site, under)


def _fixed_limits(limit: Limit) -> tuple[int, int]:
    return (
        -_NO_LIMIT if limit.low is None else math.ceil(limit.low * ONE),
        _NO_LIMIT if limit.high is None else math.floor(limit.high * ONE),
    )


class Ledger:
    """The sums of one roster's constraints, by name. Every site starts with no promise."""

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.tallies = {name: ConstraintSum(name, limit) for name, limit in roster.constraints.items()}
        self._memberships: dict[str, list[tuple[ConstraintSum, Member]]] = {}
        for tally in self.tallies.values():
            for site, member in tally.limit.members.items():
                self._memberships.setdefault(site, []).append((tally, member))

    def memberships(self, site: str) -> Sequence[tuple[ConstraintSum, Member]]:
        """The constraints that a site is in, with its part of each."""
        return self._memberships.get(site, ())

    def enter(self, site: str, status: Status) -> list[ConstraintSum]:
        """Take all that a site's checker says, at its word. Returns the sums that moved."""
        return [
            tally
            for tally, member in self.memberships(site)
            if tally.enter(site, member, promise_in(status, member.part))
        ]
