"""The baseline to beat: report by exception with a central sum, its width chosen in hindsight.

A site sends all of its parts in one message when any has moved more than its width since the last, or
has become known or unknown. A constraint gives its sites equal widths: one scale for the whole fleet,
times its usual distance from its limit, over its number of sites. A constraint within one site is
judged there, and costs a message only when the outcome changes.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from planner.simulate.score import Trial
from planner.simulate.truth import Readings
from planner.solve.system import Flags, Floats
from sitecheck.core.rules import Rule

SCALES = np.r_[0, np.geomspace(1e-4, 2, 120)]  # in steps of 9%, up to widths that use twice the usual room
_MAX_STEPS = 2e8  # scales x parts x rows: about a second's work
_COARSE = 10  # beyond that, one scale in this many is tried, and then those just above the best


@dataclass(frozen=True)
class Deadband:
    """The best scale, the rows on which each site in a constraint sends, and the rows of false alarm."""

    scale: float
    sending: dict[str, Flags]
    false_alarms: int

    @property
    def messages_by_site(self) -> dict[str, int]:
        """How many messages each site sends."""
        return {site: int(rows.sum()) for site, rows in self.sending.items()}


def best_deadband(trial: Trial, max_false: float) -> Deadband:
    """The scale that sends the fewest messages with at most `max_false` rows of false alarm."""
    fleet = _DeadbandFleet(trial)

    def best_of(scales: Floats) -> tuple[int, Deadband]:
        with np.errstate(over="ignore", invalid="ignore"):
            bits, sent, false = fleet.simulate(scales)
        false[scales == 0] = 0  # every change is sent, so only rounding could raise a false alarm
        best = int(np.where(false <= max_false, sent, np.inf).argmin())
        sending = {}
        for place, site in enumerate(fleet.sites):
            byte, bit = divmod(place * len(scales) + best, 8)
            sending[site] = bits[:, byte] & (0x80 >> bit) > 0
        return best, Deadband(float(scales[best]), sending, int(false[best]))

    if len(SCALES) * fleet.parts.size <= _MAX_STEPS:
        return best_of(SCALES)[1]
    near = _COARSE * best_of(SCALES[::_COARSE])[0]
    return best_of(SCALES[near : near + _COARSE])[1]


class _DeadbandFleet:
    """The parts of every constraint, in order of site."""

    def __init__(self, trial: Trial) -> None:
        plan, readings, truth = trial.plan, trial.readings, trial.truth
        places = {name: place for place, name in enumerate(plan.constraints)}
        rules = [
            (name, places[rule.constraint], rule)
            for name, site in plan.sites.items()
            for rule in site.rules
            if rule.constraint is not None
        ]
        sites: dict[str, int] = {}
        self._site_of = np.array([sites.setdefault(name, len(sites)) for name, _, _ in rules])
        self.sites = list(sites)
        served = np.array([place for _, place, _ in rules])
        self._members = sp.csr_array((np.ones(len(rules)), (served, np.arange(len(rules)))))
        sizes = np.bincount(served)
        limits = np.stack([truth.limits(*pair) for pair in enumerate(plan.constraints.values())], axis=1)
        self._rooms = np.array(list(map(_usual_room, truth.sums, *limits))) * (sizes > 1)
        switches = np.flatnonzero(np.diff(truth.periods, prepend=-1).any(axis=0)).tolist()
        self._limits = {row: limits[:, :, row, None].copy() for row in switches}  # from each of these rows on
        self._widths = (self._rooms / sizes)[served]
        self._at_stake = (truth.holds & (sizes > 1)[:, None] & trial.is_row).T
        self.parts = np.empty((truth.sums.shape[1], len(rules)))
        for column, (_, place, rule) in enumerate(rules):
            if sizes[place] > 1:
                self.parts[:, column] = _part(rule, readings, *limits[:, place, 0])
            else:
                self.parts[:, column] = np.select([truth.holds[place], truth.broken[place]], [0, 1], np.nan)

    def simulate(self, scales: Floats) -> tuple[NDArray[np.uint8], NDArray[np.int64], NDArray[np.int64]]:
        """Who sends at each row, as packed bits of sites by scales; each scale's messages and false alarms."""
        rows, count = self.parts.shape
        unknown = ~np.isfinite(self.parts)
        parts = np.where(unknown, 0, self.parts)[:, :, None]
        forced = np.r_[np.ones((1, count), bool), unknown[1:] != unknown[:-1]]
        starts = np.flatnonzero(np.diff(self._site_of, prepend=-1))
        widths, slack = np.outer(self._widths, scales), np.outer(self._rooms, scales)
        last, step = np.zeros(widths.shape), np.empty(widths.shape)
        sent, false = np.zeros((len(starts), len(scales)), np.int64), np.zeros(len(scales), np.int64)
        bits = np.empty((rows, math.ceil(sent.size / 8)), np.uint8)
        for row, (values, must, any_must, at_stake) in enumerate(
            zip(parts, forced, forced.any(axis=1), self._at_stake, strict=True)
        ):
            if row in self._limits:
                low, high = self._limits[row][0] + slack, self._limits[row][1] - slack
            moved = np.abs(np.subtract(values, last, out=step), out=step) > widths
            if any_must:
                moved[must] = True
            sending = moved if len(starts) == count else np.logical_or.reduceat(moved, starts)
            sent += sending
            bits[row] = np.packbits(sending)
            np.copyto(last, values, where=moved if len(starts) == count else sending[self._site_of])
            sums = self._members @ last if len(at_stake) > 1 else last.sum(axis=0, keepdims=True)
            false += at_stake @ ((sums > high) | (sums < low))
        return bits, sent.sum(axis=0), false


def _part(rule: Rule, readings: Readings, low: float, high: float) -> Floats:
    """A part's value. An assumed sensor counts at the end of its range that is nearer the limit."""
    least, most = readings.interval(rule.terms)
    if math.isinf(low) or math.isinf(high):
        return most if math.isinf(low) else least
    with np.errstate(invalid="ignore"):
        return least / 2 + most / 2


def _usual_room(sums: Floats, low: Floats, high: Floats) -> float:
    """The median distance from the sum to its nearer limit, or the mean if it is mostly on or past it."""
    with np.errstate(over="ignore", invalid="ignore"):
        room = np.minimum(high - sums, sums - low)[np.isfinite(sums)]
        if not len(room):
            return 0.0
        return float(np.nan_to_num(median if (median := np.median(room)) > 0 else np.abs(room).mean()))
