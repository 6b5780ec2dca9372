"""One sum of a site's inputs, and the promise that the site makes about it. See `sitecheck.core.tracker`.

Invariant: after `judge`, the promise holds the exact sum, and both of its ends are 64-bit floats.
Defaults are class attributes, which take no room in each instance.
"""

from typing import Any, TypeAlias

from .exact import ANYTHING, INF, Coefficient, Interval, above, below, product, widen_to_single
from .loan import Loan

# What is known of an input. A part has the worst among its terms. These are also the groups on the wire.
KNOWN, ASSUMED, FAULTY, MISSING = range(4)
MOVED, REQUALIFIED = 1, 2  # how an input has changed since its parts were judged

Band: TypeAlias = tuple[int, ...]  # ahead, behind, linger and steady; see `sitecheck.core.band`
Rule: TypeAlias = tuple[str, Interval, bool]  # its label, its bounds, and whether other sites share it


def holds(interval: Interval, least: int, most: int) -> bool:
    """Whether an interval holds `least..most`."""
    return interval[0] <= least and most <= interval[1]


def overlap(first: Interval, second: Interval) -> Interval:
    """What two intervals have in common. It is one of them where it can be, to save memory."""
    if holds(second, *first):
        return first
    return second if holds(first, *second) else (max(first[0], second[0]), min(first[1], second[1]))


def _anchor(least: int, most: int) -> int:
    """The end of an interval that stands for it. An assumed term may leave the other infinite."""
    return most if most < INF // 2 else least


class Input:
    """A sensor, or a window over one. While faulty or assumed, it counts as anywhere in `span`."""

    quality = MISSING
    change = REQUALIFIED
    value: Interval | None = None  # a sensor's is None while unknown
    range = span = ANYTHING  # what every plan in force allows, and what any of them allows
    window: Any = None  # a window's accumulator
    # The rest are a sensor's. Times are milliseconds.
    read_at = 0
    stale_after = INF
    assume_range = True
    disproved_until = -INF  # when its range was last in doubt; INF while its last number was outside it
    last_number: Interval | None = None
    settings = b""

    def __init__(self, name: str) -> None:
        self.name = name

    def set(self, quality: int, value: Interval | None) -> None:
        """Take a new value, and note what has changed."""
        if quality != self.quality:
            self.quality, self.change = quality, REQUALIFIED
        elif value != self.value:
            self.change = self.change or MOVED
        self.value = value


class Part:
    """`quality` and `promise` are what the site says of it. `broken` has the labels of its broken rules."""

    quality = MISSING
    promise = ANYTHING
    broken: tuple[str, ...] = ()
    rules: tuple[Rule, ...] = ()
    promised = False  # whether the monitor needs it. It does not need one that only has a declared range
    span = quiet = ANYTHING  # what the ranges allow, and that within every rule
    band: Band | None = None
    loan: Loan | None = None
    scale = 100  # of its bands, in percent. Under `--confirm` they grow until the first ask, except a block's
    doubt = 0  # the width of its value when the promise was made

    def __init__(self, id: str, terms: list[tuple[Input, Coefficient]]) -> None:
        self.id, self.terms = id, terms

    def listed(self) -> tuple[int, Interval]:
        """Its group and interval in a report. A faulty sensor is listed even if no constraint has it alone."""
        if self.quality == FAULTY or (self.promised and self.quality != MISSING):
            return self.quality, self.promise
        return MISSING, ANYTHING

    def bare(self) -> Input | None:
        """The sensor, if the part is that sensor alone."""
        source, factor = self.terms[0]
        return source if len(self.terms) == 1 and factor == (1 << 52, 0, -52) and not source.window else None

    def judge(self, site: Any) -> None:
        """Set the promise and the broken rules. `site` is the checker, which has the plan's modes and the budget."""
        was, self.quality = self.quality, max(source.quality for source, _ in self.terms)
        if self.quality == MISSING:
            self.broken = ()
            return
        least, most = self._sum()
        sensor, loan, last = self.bare(), self.loan, self.promise
        if sensor and self.quality != KNOWN:
            self.promise = below(least), above(most)
            self.broken = self._broken_by(*sensor.value) if sensor.value else ()
            return
        if loan:
            loan.observe(_anchor(least, most))
        # A promise is made again once the doubt behind it has halved, or no longer lies across a limit.
        has_narrowed = 2 * (most - least) < min(self.doubt, INF) and 4 * self.doubt >= last[1] - last[0]
        if self.doubt > INF // 2:  # it cannot leave its open end, so watch the other
            slack = least - last[0] if least > -INF // 2 else last[1] - most
            has_narrowed = has_narrowed or INF // 4 > slack > self.scale * max(self._policy()[:2]) // 50
        is_kept, is_inside = was == self.quality, holds(last, least, most)
        if is_inside and self.doubt and (has_narrowed or self._fit(last, least, most) != last):
            is_kept = False
        if is_kept and is_inside:
            # A loan's promise may reach across a rule. The violation ends once the part is a step inside it.
            if loan and not holds(self.quiet, least, most):
                self.broken = self.broken or self._breaks(least, most)
            elif loan and not self._breaks_constraint(least - loan.step, most + loan.step):
                self.broken = ()
            return
        self.broken, self.doubt = self._breaks(least, most), most - least
        if loan and (site.in_debt or not is_kept or most - least >= INF // 2):
            self.promise = below(least), above(most)
        elif loan or not holds(self.quiet, least, most):
            if loan:
                low, high = loan.next_promise(last[0] + most - least, last[1])
                band = low - most + least, high
            else:
                band = self._band_around(least, most)
            self.promise = self._fit(widen_to_single(*band) if site.compact else band, least, most)
            if site.confirm and all(not source.window or source.window.trailing for source, _ in self.terms):
                self.scale = min(self.scale * 4 // 3, 10**8)
        else:
            self.promise, self.doubt = self.quiet, 0

    def answer(self, percent: int, site: Any) -> None:
        """Promise the part's exact value, and take the grant that came with the ask."""
        least, most = self._sum()
        self.loan = self.loan or Loan(self.quiet, _anchor(least, most))
        self.loan.lend(percent, self.promise, site.readings, site.fast)
        self.promise, self.broken, self.doubt = (
            (below(least), above(most)),
            self._breaks(least, most),
            most - least,
        )

    def _sum(self) -> Interval:
        least = most = 0
        for source, factor in self.terms:
            low, high = product(
                factor, ((source.quality == KNOWN or source.window) and source.value) or source.span
            )
            least += low
            most += high
        return least, most

    def _breaks(self, least: int, most: int) -> tuple[str, ...]:
        """A part with an unknown term breaks a rule only if it does so wherever that term is."""
        may_hold = self.quality != KNOWN and least <= self.quiet[1] and most >= self.quiet[0]
        return () if may_hold else self._broken_by(least, most)

    def _broken_by(self, least: int, most: int) -> tuple[str, ...]:
        if holds(self.quiet, least, most):
            return ()
        broken = [rule for rule in self.rules if not holds(rule[1], least, most)]
        return tuple(rule[0] for rule in broken or self.rules)

    def _breaks_constraint(self, least: int, most: int) -> bool:
        """A declared range is the span, so a rule that is narrower is a constraint's."""
        return any(bounds != self.span and not holds(bounds, least, most) for _, bounds, _ in self.rules)

    def _policy(self) -> Band:
        """With no policy in the plan, a band is a twentieth of the quiet interval, or of its only bound."""
        if self.band:
            return self.band
        low, high = self.quiet
        sizes = [size // 20 for size in (high - low, abs(high), abs(low)) if 0 < size < INF // 2] + [0]
        return sizes[0], sizes[0], INF, 0

    def _band_around(self, least: int, most: int) -> Interval:
        ahead, behind, linger, steady = self._policy()
        low, high = self.quiet
        width = max(ahead, behind) * self.scale // 100
        if most - least > width:
            bottom, top = least - width, most + width
            return max(bottom, low) if least >= low else bottom, min(top, high) if most <= high else top
        value = most if most > high else least
        extra = max(max(value - high, low - value) - steady, 0) // 20
        if self.scale > 100:
            linger = min(linger, behind + extra)  # so that a violation still clears
        ahead, behind = (ahead + extra) * self.scale // 100, (behind + extra) * self.scale // 100
        if value > high:
            return max(value - behind, high - linger) - most + least, value + ahead
        return value - ahead, min(value + behind, low + linger) + most - least

    def _fit(self, band: Interval, least: int, most: int) -> Interval:
        """Cut a band at the span and at rules that no other site shares, and widen it until it holds the part."""
        low, high = band
        for bottom, top in [self.span] + [bounds for _, bounds, shared in self.rules if not shared]:
            if least > top:
                low = max(low, above(top + 1))
            elif most < bottom:
                high = min(high, below(bottom - 1))
            else:
                low = max(low, bottom) if least >= bottom else low
                high = min(high, top) if most <= top else high
        return below(min(low, least)), above(max(high, most))
