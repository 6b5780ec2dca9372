"""One part's running sum, and the promise that the site makes about it."""

import math
import sys
from collections.abc import Sequence
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from sitecheck.core.band import plain_band
from sitecheck.core.budget import Budget
from sitecheck.core.exact import fixed, float_above, float_below, widen_to_single
from sitecheck.core.loan import GROWTH, Loan
from sitecheck.core.parts import ANYTHING, Interval, Part
from sitecheck.core.rules import Window
from sitecheck.core.status import MAX_LISTED, Violation

if TYPE_CHECKING:
    from sitecheck.core.inputs import WindowInput

NOWHERE = (math.inf, -math.inf)
_LARGEST = sys.float_info.max
COARSENING = (
    3  # widths added to a sliding mean's band when its site is overdrawn, so four exits span its range
)
# Of the time between readings. A sliding mean's promise then lasts until its next reading has set a new course.
LOOK_AHEAD = 1.25
_MAX_SCALE = 1e6  # keeps a growing band finite


class Quality(Enum):
    """What is known of a term. A part has the worst quality among its terms, and MISSING is the worst."""

    MISSING = 0  # unseen, unreadable or stale
    FAULTY = 1  # outside its declared range
    ASSUMED = 2  # missing, under `when_unknown = "range"`
    KNOWN = 3


MISSING, FAULTY, ASSUMED, KNOWN = Quality


class Promise(NamedTuple):
    """An interval that holds a part, with each faulty or assumed term taken as anywhere in its range."""

    quality: Quality
    interval: Interval


class Tracker:
    """Sums are fixed-point integers (see `exact`), except in a `bare` part, which is a single reading.

    A part's value is an interval, `least..most`. Its width is the *doubt*: only rounding if every term is a
    known reading, and more if one is assumed, or is a window with a gap.

    The checker calls `judge` when a term changes its quality, or the sum leaves its resting interval:
    `low..high` for a bare part, and `floor..ceiling` for any other.
    """

    def __init__(
        self, part: Part, windows: Sequence[Window], budget: Budget, *, compact: bool, confirm: bool
    ) -> None:
        self.bare = list(part.terms.values()) == [1.0] and not windows
        self.promise: Promise | None = None
        self.violation: Violation | None = None
        self.value = math.nan  # a bare part's reading, even one that is out of range
        self.least = self.most = 0
        self.counts = dict.fromkeys(Quality, 0) | {MISSING: len(part.terms)}
        self.coarse = False  # its band was widened to save messages
        self.means: list[tuple[float, WindowInput]] = []  # its `avg_over` terms
        self._owes_value = False  # it answered an ask with a band, because it was sliding
        self._left_after = 0  # the count of readings when it last left a promise
        self.moving = 0  # its windows that change even with no new reading
        self._at_reading = self._pace = (
            math.nan
        )  # while coarse: its value at the last reading, and its last move
        self._budget, self._compact = budget, compact
        self._trailing = any(window.is_counter or not window.is_block for window in windows)
        self._slides = False  # it has a trailing window, and has left a promise between two readings
        self._doubt = 0.0  # when the promise was made, if the promise must be made again once that passes
        # Under `--confirm` a band that is too wide costs only one ask, so it grows until the first comes.
        # But a finished block's mean jumps once a block, so a wider band would save no report.
        self._growth = GROWTH if confirm and all(w.function != "block_avg" for w in windows) else 1.0
        self.follow(part)

    def follow(self, part: Part) -> None:
        """Take the part's rules, which a schedule may change. The next `judge` makes a new promise."""
        self.part, self.promised = part, part.promised
        policies = [rule.band for rule in part.rules if rule.band is not None]
        self._band = min(policies) if policies else plain_band(*part.quiet)
        # A band never straddles these, so a constraint inside one site is never merely at risk.
        self._edges = [part.span, *((r.low, r.high) for r in part.rules if r.whole or not self.promised)]
        self._forget_loan()

    def begin_count(self) -> None:
        """Note that a block's count starts from zero. Its share will do for most of the block, at no cost."""
        if self._budget.in_debt:  # or it would report every reading of the block
            self._forget_loan()

    def _forget_loan(self) -> None:
        self._loan: Loan | None = None
        self._scale, self.outdated = 1.0, True
        self._rest_within(NOWHERE)

    @property
    def quality(self) -> Quality:
        """The worst quality among the terms."""
        counts = self.counts
        if counts[MISSING]:
            return MISSING
        if counts[FAULTY]:
            return FAULTY
        return ASSUMED if counts[ASSUMED] else KNOWN

    def answer(self, grant: float) -> None:
        """Promise the part's exact value, or a sliding mean's course, and take the grant that came with the ask."""
        assert self.promise is not None
        quality, interval = self.promise
        least, most = self._value(quality)
        if self._loan is None:
            self._loan = Loan(self.part.quiet, _anchor(least, most), self._budget)
        self._loan.lend(grant, interval)
        self._rest_within(NOWHERE)  # a loan follows every change
        if self._slides and self.moving and self._budget.overdrawn:
            self.coarse = True  # the exact value would not last, and the site cannot afford to follow it
        else:
            self.coarse = False
            low, high = self._lasting(least, most)
            self._owes_value = (low, high) != (least, most)
            narrowest = min(max(low, interval[0]), least), max(min(high, interval[1]), most)
            self._make_promise(quality, least, most, narrowest)

    def judge(self) -> None:
        """Set the promise and the violation that the part now needs."""
        quality = self.quality
        if quality is MISSING:
            self.promise = self.violation = None
            self._rest_within(NOWHERE)
            return
        least, most = self._value(quality)
        if self.bare and quality is FAULTY:
            self._judge_out_of_range(least, most)
            return
        if self._loan is not None:
            self._loan.observe(_anchor(least, most))
        last = self.promise.interval if self.promise and self.promise.quality is quality else None
        if self.outdated:
            last = None
        elif (
            last is not None and self.coarse and self._budget.reading and self._has_slowed(last, least, most)
        ):
            reach = 2 * self._pace
            self._make_promise(quality, least, most, self._fit((least - reach, most + reach), least, most))
            return
        elif last is not None and last[0] <= least and most <= last[1]:
            if not (self._doubt and self._is_too_wide(last, least, most)):
                if self._loan is not None:
                    self._review_violation(quality, least, most, last, margin=self._loan.step)
                return
            last = None
        self._slides |= self._trailing and last is not None and not self._budget.reading
        self._make_promise(quality, least, most, self._next_interval(last, least, most))
        self._left_after = self._budget.readings

    def _next_interval(self, last: Interval | None, least: float, most: float) -> Interval:
        """What to promise, now that the part has left its `last` promise, or has none."""
        if self.bare and least < most:  # an assumed range, which does not move
            return least, most
        if self._loan is None and self._within_rules(least, most):
            self.coarse = False
            return self.part.quiet
        if last is not None and self._must_widen(last):
            # A mean keeps its direction for a while, so only the end that it has passed moves.
            self.coarse |= self._budget.overdrawn
            low, high = min(last[0], least), max(last[1], most)
            reach = (COARSENING if self.coarse else 1) * _finite(high - low)
            bottom, top = self._lasting(least, most)
            band = min(low - reach * (low < last[0]), bottom), max(high + reach * (high > last[1]), top)
            return self._fit(band, least, most)
        if self._loan is None:
            band = self._band_around(least, most) if self.promised else ANYTHING
            self._scale = min(self._scale * self._growth, _MAX_SCALE)
        elif last is None or self._budget.in_debt:
            self.coarse = False
            return self._lasting(least, most)
        else:
            doubt = most - least if _anchor(least, most) == most else 0.0  # the loan follows only one end
            low, high = self._loan.next_promise((last[0] + _finite(doubt), last[1]))
            band = low - doubt, high
        return self._fit(band, least, most)

    def _must_widen(self, last: Interval) -> bool:
        """Whether the part slides between readings, and would cost too many reports if it were followed closely."""
        if not (self._slides and self.moving) or last == self.part.quiet:
            return False
        budget = self._budget
        if self._loan is None or self.quality is not KNOWN:
            return budget.overdrawn or self._loan is not None
        if not self.means:  # a counter that is being read moves in steps, so its exact value lasts
            return budget.overdrawn
        # One report for each reading is streaming, which a site in debt can afford.
        return not budget.in_debt or (budget.overdrawn and budget.readings == self._left_after)

    def _lasting(self, least: float, most: float) -> Interval:
        """The narrowest promise that is worth a message: the exact value, and where its means are about to go."""
        low, high = least, most
        seconds = self._budget.interval * LOOK_AHEAD
        for coefficient, mean in self.means:
            fall, rise = sorted(_finite(coefficient * move) for move in mean.accumulator.drift(seconds))
            low, high = low + fall, high + rise
        return (low, high) if (low, high) == (least, most) else self._fit((low, high), least, most)

    def _band_around(self, least: float, most: float) -> Interval:
        bottom, top = self.part.quiet
        width = self._scale * max(self._band.ahead, self._band.behind)
        if most - least <= width:
            low, high = self._band.around(most if most > top else least, bottom, top, self._scale)
            return (low - (most - least), high) if most > top else (low, high + (most - least))
        low, high = least - width, most + width
        return max(low, bottom) if least >= bottom else low, min(high, top) if most <= top else high

    def _make_promise(self, quality: Quality, least: float, most: float, interval: Interval) -> None:
        self.promise, self.outdated = Promise(quality, interval), False
        self.violation = (
            self._violation(least, most, interval) if self._breaks(quality, least, most) else None
        )
        self._doubt = 0.0
        if least < most and interval != self.part.quiet:
            straddles = any(least < bottom <= most or least <= top < most for bottom, top in self._edges)
            if straddles or 4 * (most - least) >= interval[1] - interval[0]:
                self._doubt = most - least
        is_followed = (
            self._doubt or self.coarse or self._loan is not None or (self.bare and quality is not KNOWN)
        )
        self._rest_within(NOWHERE if is_followed else interval)

    def refine(self) -> None:
        """Have the next `judge` replace a band that was widened to save messages."""
        self.outdated |= self.coarse or self._owes_value
        self.coarse, self._owes_value, self._at_reading = False, False, math.nan

    def _has_slowed(self, interval: Interval, least: float, most: float) -> bool:
        """Whether a band of half the width would hold twice what the part has moved since the last reading."""
        before, self._at_reading = self._at_reading, _anchor(least, most)
        self._pace = abs(self._at_reading - before)
        return self._budget.can_narrow and 8 * self._pace + 2 * (most - least) < interval[1] - interval[0]

    def _is_too_wide(self, interval: Interval, least: float, most: float) -> bool:
        """Whether the doubt behind a promise has halved, or no longer lies across a limit."""
        if most - least == math.inf and not self.coarse:  # it cannot leave its open end, so watch the other
            slack = _finite(least - interval[0]) + _finite(interval[1] - most)
            if slack > 2 * self._scale * max(self._band.ahead, self._band.behind):
                return True
        return 2 * (most - least) < self._doubt or self._cut(interval, least, most) != interval

    def _review_violation(
        self, quality: Quality, least: float, most: float, band: Interval, margin: float
    ) -> None:
        """A loan's promise may reach across a rule. The violation ends once the part is `margin` inside it."""
        if self._breaks(quality, least, most):
            self.violation = self.violation or self._violation(least, most, band)
        elif quality is not KNOWN or all(
            rule.low + margin <= least and most <= rule.high - margin
            for rule in self.part.rules
            if rule.constraint
        ):
            self.violation = None

    def _within_rules(self, least: float, most: float) -> bool:
        return self.part.quiet[0] <= least and most <= self.part.quiet[1]

    def _breaks(self, quality: Quality, least: float, most: float) -> bool:
        """A part with an unknown term breaks a rule only if it does so wherever that term is."""
        if quality is KNOWN:
            return not self._within_rules(least, most)
        return least > self.part.quiet[1] or most < self.part.quiet[0]

    def _value(self, quality: Quality) -> Interval:
        if self.bare and quality is KNOWN:
            return self.value, self.value
        return float_below(self.least), float_above(self.most)

    def _judge_out_of_range(self, least: float, most: float) -> None:
        self._rest_within(NOWHERE)
        self.promise = Promise(FAULTY, (least, most))
        # The reading is no value to track, so it needs no attention until it is back across its bound.
        bottom, top = self.part.span
        if self.value > top:
            beyond = math.nextafter(top, math.inf), math.inf
        else:
            beyond = -math.inf, math.nextafter(bottom, -math.inf)
        if self.violation is None or self.violation.band != beyond:
            self.violation = self._violation(self.value, self.value, beyond)

    def _violation(self, least: float, most: float, band: Interval) -> Violation:
        part = self.part
        broken = [rule for rule in part.rules if least < rule.low or most > rule.high] or part.rules
        labels = tuple(dict.fromkeys(rule.label for rule in broken))[:MAX_LISTED]
        return Violation(rules=labels, value=_anchor(least, most), allowed=part.quiet, band=band)

    def _fit(self, band: Interval, least: float, most: float) -> Interval:
        return self._cut(widen_to_single(*band) if self._compact else band, least, most)

    def _cut(self, band: Interval, least: float, most: float) -> Interval:
        """Cut a band at the edges that the part does not straddle, and widen it until it holds the part."""
        low, high = band
        for bottom, top in self._edges:
            if least > top:
                low = max(low, math.nextafter(top, math.inf))
            elif most < bottom:
                high = min(high, math.nextafter(bottom, -math.inf))
            else:
                low = max(low, bottom) if least >= bottom else low
                high = min(high, top) if most <= top else high
        # Written so that a NaN end, which comes of an infinite sum, gives way too.
        return low if low < least else least, high if high > most else most

    def _rest_within(self, interval: Interval) -> None:
        self.low, self.high = interval
        if self.bare:  # an infinite reading is unreadable, so it must not pass for quiet
            self.low, self.high = max(self.low, -_LARGEST), min(self.high, _LARGEST)
        else:
            self.floor, self.ceiling = fixed(self.low), fixed(self.high)


def _anchor(least: float, most: float) -> float:
    """The end of an interval that stands for it. An assumed term may leave the other infinite."""
    return most if math.isfinite(most) or not math.isfinite(least) else least


def _finite(width: float) -> float:
    return width if math.isfinite(width) else 0.0
