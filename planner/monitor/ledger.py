"""The ledger: adds up what the sites have promised, and gives each constraint its verdict.

Invariants:
1. A sum is exact, so it cannot drift: it is kept in integers.
2. `ok` needs a known or assumed promise from every member, for exactly the part that the roster names.
3. A member with no promise counts as anything within its sensors' declared ranges.
4. A site's report costs only the constraints that it is in.
"""

import math
from collections.abc import Sequence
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

    A site is absent if it has no promise, or only one that rests on an out-of-range sensor.
    """

    def __init__(self, name: str, limit: Limit) -> None:
        self.name, self.limit = name, limit
        self.promises: dict[str, Promise] = {}
        self.absent = dict.fromkeys(limit.members)
        self.assumed: dict[str, None] = {}
        self.changes = 0  # counts the promises entered
        self._over, self._under = Ranking(), Ranking()
        self._floor = -_NO_LIMIT if limit.low is None else math.ceil(limit.low * ONE)
        self._ceiling = _NO_LIMIT if limit.high is None else math.floor(limit.high * ONE)
        self._least = sum(fixed(member.span[0]) for member in limit.members.values())
        self._most = sum(fixed(member.span[1]) for member in limit.members.values())
        self._assumed_width = 0
        if not limit.complete:
            self._least -= ENDLESS
            self._most += ENDLESS

    @property
    def known(self) -> Interval:
        """The interval in which the constraint's sum must lie."""
        return float_below(self._least), float_above(self._most)

    @property
    def verdict(self) -> Verdict:
        """What the promises show."""
        if self._least > self._ceiling or self._most < self._floor:
            return "violated"
        if self.absent or not self.limit.complete:
            return "unknown"
        if self._floor <= self._least and self._most <= self._ceiling:
            return "ok"
        return "unknown" if self.assumed else "at_risk"

    @property
    def can_be_settled(self) -> bool:
        """Whether the verdict is open, and exact values of the known parts could make it `ok` or `violated`."""
        if self.absent or not self.limit.complete or self.verdict in ("ok", "violated"):
            return False
        lowest_top, highest_bottom = self._least + self._assumed_width, self._most - self._assumed_width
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

    def enter(self, site: str, member: Member, promise: Promise | None) -> bool:
        """Replace a member's promise. Returns whether it differs."""
        before = self.promises.get(site)
        if promise == before:
            return False
        self.changes += 1
        self._rank(site, member, promise)
        old_low, old_high = map(fixed, member.span if before is None else before.interval)
        low, high = map(fixed, member.span if promise is None else promise.interval)
        self._least += low - old_low
        self._most += high - old_high
        if site in self.assumed:
            del self.assumed[site]
            self._assumed_width -= old_high - old_low
        if promise is None:
            del self.promises[site]
        else:
            self.promises[site] = promise
        if promise is None or promise.quality is FAULTY:
            self.absent[site] = None
        else:
            self.absent.pop(site, None)
            if promise.quality is ASSUMED:
                self.assumed[site] = None
                self._assumed_width += high - low
        return True

    def _rank(self, site: str, member: Member, promise: Promise | None) -> None:
        """A site is ranked by the middle of its promise, if that reaches outside its share."""
        over = under = None
        if promise is not None and promise.quality is not FAULTY:
            # An older roster has no shares, so the sites are compared with an equal split.
            bottom, top = member.share or (end / self.limit.size for end in self.limit.bounds)
            low, high = promise.interval
            middle = low if high == math.inf else high if low == -math.inf else (low + high) / 2
            if (high if promise.quality is KNOWN else low) > top:
                over = middle - top
            if (low if promise.quality is KNOWN else high) < bottom:
                under = bottom - middle
        if self.limit.high is not None:
            self._over.set(site, over)
        if self.limit.low is not None:
            self._under.set(site, under)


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
