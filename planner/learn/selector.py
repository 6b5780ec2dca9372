"""Chooses which constraints to keep.

Constraints are tried from the cheapest to the dearest, and each is kept only if it narrows what those before
it allow (`AllowedRegion`) and holds on held-out rows:

1. In each site, where a node judges them alone: a range for each sensor, relations among readings, limits on
   the change between readings, then ranges and relations of trailing means. Counters get the last two only,
   on their increase.
2. Across sites: relations of block means, so that a site reports about once a block and not once a reading.
   Sites are taken in only while the message budget lasts.
"""

import math
from collections.abc import Iterable, Mapping
from statistics import median
from typing import NamedTuple

import numpy as np

from planner.learn.candidates import AllowedRegion, Candidate, held_out_scores, make_candidate
from planner.learn.constraint import Kind, LearnedConstraint
from planner.learn.limits import MIN_SAMPLES, effective_samples
from planner.learn.regression import MAX_PREDICTORS, Progress, Relation, find_relations
from planner.learn.signals import Signal, sensor_series
from planner.solve.system import Floats
from sitecheck.core.rules import MAX_WINDOW, MIN_WINDOW

MAX_BROKEN = 0.02  # of held-out rows: alone, such a constraint would be twice the usual false-alarm target
MIN_INDEPENDENT_BLOCKS = 100  # a random walk is worth about 20, however long it is
# A mean of 6 readings has 0.4 of their noise, and one of 16 a quarter. A longer one gains little, and its
# alarm outlasts the fault for longer. Within those bounds, an hour is soon enough for an operator.
WINDOW_SECONDS, MIN_WINDOW_READINGS, MAX_WINDOW_READINGS = 3600, 6, 16
BLOCK_READINGS = 10  # a report in each block then costs about the default budget, a tenth of streaming
MESSAGES_PER_BLOCK = 1.15  # for each site: a report, and now and then an ask and its answer
_CLOCK_LENGTHS = [
    count * unit
    for unit, counts in (
        (1, (1, 2, 3, 5, 10, 15, 20, 30)),
        (60, (1, 2, 3, 5, 10, 15, 20, 30)),
        (3600, (1, 2, 3, 4, 6, 8, 12)),
        (86400, (1, 2, 3, 7, 14, 28, 91, 364)),
    )
    for count in counts
]


class MessageBudget(NamedTuple):
    """Blocks may cost `share` of the `streaming_rate`, which is the fleet's messages a second if it streams."""

    share: float
    streaming_rate: float

    @classmethod
    def of(cls, share: float, sites: Iterable[list[Signal]]) -> "MessageBudget":
        """For a fleet with these sensors in each site."""
        return cls(share, sum(1 / interval for interval in map(_usual_interval, sites) if interval))

    def cost(self, sites: int, block: float) -> float:
        """The share of streaming's messages that this many sites send, with blocks of this length."""
        return MESSAGES_PER_BLOCK * sites / block / self.streaming_rate

    def shortest_block(self, sites: int) -> float:
        """The shortest blocks that this many sites can afford."""
        return _clock_length(self.cost(sites, block=1) / self.share)


class _View(NamedTuple):
    """One kind of series for some sensors. `series` is sensors by rows."""

    kind: Kind
    seconds: float | None
    signals: list[Signal]
    series: Floats
    tolerances: Floats

    @classmethod
    def of(cls, kind: Kind, seconds: float | None, signals: list[Signal]) -> "_View":
        read_as = "mean" if kind == "block" else kind  # a trailing mean has every alignment of the blocks
        series = [sensor_series(s.history, s.name, s.sensor, read_as, seconds) for s in signals]
        readings = 2 if kind in ("change", "increase") else 1  # these are differences of two rounded values
        tolerances = readings * np.array([signal.tolerance for signal in signals])
        return cls(kind, seconds, signals, np.array(series), tolerances)

    def candidates(self, relations: Iterable[Relation]) -> list[Candidate | None]:
        return [make_candidate(relation, self.series, self.tolerances) for relation in relations]

    def ranges(self) -> list[Candidate | None]:
        return self.candidates(Relation((index,)) for index in range(len(self.signals)))

    def relations(self, progress: Progress) -> list[Candidate | None]:
        return self.candidates(find_relations(self.series, progress))

    def sites(self, relation: Relation) -> set[str]:
        return {self.signals[index].sensor.site for index in relation.indices}


class Kept(NamedTuple):
    """A constraint before widening. `alarms` are its held-out rows with a score above 1, and `scores` those."""

    constraint: LearnedConstraint
    alarms: list[int]
    scores: Floats
    stable: bool


class Selector:
    """Chooses constraints, and remembers how each did on held-out rows.

    `window` is the length of means and blocks in seconds, or None to follow the sampling interval. `unstable` and
    `unaffordable` count the candidates that were dropped, `unknown` has the rows on which some constraint has
    no value. `block` is the length used across sites, and `messages` its cost as a share of streaming's.
    """

    def __init__(self, window: float | None, progress: Progress) -> None:
        self.kept: list[Kept] = []
        self.unstable = self.unaffordable = 0
        self.messages = 0.0
        self.block: float | None = None
        self.unknown: set[int] = set()
        self._window, self._progress = window, progress

    def learn_site(self, signals: list[Signal]) -> AllowedRegion:
        """Learn among one site's gauges, and return what their means are then allowed to be."""
        values = _View.of("value", None, signals)
        region = self._start(values)
        self._select(values, values.relations(self._progress), region)
        if (interval := _usual_interval(signals)) is None:
            return region
        if interval >= MIN_WINDOW:
            changes = _View.of("change", interval, signals)
            # A change is the difference of two points in the region, so its variance is twice theirs.
            self._select(changes, changes.ranges(), AllowedRegion(2 * region.shape))
        seconds = self._window or _window_length(interval)
        means = _View.of("mean", seconds, signals)
        self._select(means, means.ranges() + means.relations(self._progress), region)
        return region

    def learn_counters(self, signals: list[Signal]) -> None:
        """Learn among one site's counters, whose readings have no range."""
        if (interval := _usual_interval(signals)) is not None:
            seconds = self._window or _window_length(interval)
            rises = _View.of("increase", seconds, signals)
            self._select(rises, rises.relations(self._progress), self._start(rises))

    def learn_across(self, signals: list[Signal], region: AllowedRegion, budget: MessageBudget) -> None:
        """Learn relations of block means, among as many sites as the budget allows."""
        if (interval := _usual_interval(signals)) is None:
            return
        one_relation = min(MAX_PREDICTORS + 1, len({signal.sensor.site for signal in signals}))
        seconds = self._window or max(
            _clock_length(BLOCK_READINGS * interval), budget.shortest_block(one_relation)
        )
        blocks, candidates = _block_candidates(signals, seconds, interval, self._progress)
        if self._window is None and (wanted := _sites_wanted(blocks, candidates, region)):
            # Fewer sites can afford shorter blocks, whose alarms start and end sooner.
            shorter = max(_clock_length(_window_length(interval)), budget.shortest_block(len(wanted)))
            if shorter < seconds:
                seconds = shorter
                blocks, candidates = _block_candidates(signals, seconds, interval, self._progress)
        reporting: set[str] = set()
        for candidate in region.informative(candidates):
            sites = reporting | blocks.sites(candidate.relation)
            if budget.cost(len(sites), seconds) > budget.share:
                self.unaffordable += 1
            elif self._keep(blocks, candidate, even_if_unstable=False):
                region.add(candidate)
                reporting = sites
        self.block, self.messages = seconds, budget.cost(len(reporting), seconds)

    def refit(self, constraint: LearnedConstraint, signals: Mapping[str, Signal]) -> None:
        """Keep a constraint that was chosen before, with new limits, if its sensors have enough readings."""
        if constraint.terms.keys() <= signals.keys():
            view = _View.of(constraint.kind, constraint.seconds, [signals[name] for name in constraint.terms])
            relation = Relation(tuple(range(len(constraint.terms))), tuple(constraint.terms.values()))
            for candidate in filter(None, view.candidates([relation])):
                self._keep(view, candidate, even_if_unstable=True, key=constraint.key)

    def _start(self, view: _View) -> AllowedRegion:
        """Keep every sensor's range, stable or not, and return the region that they allow."""
        ranges = view.ranges()
        for candidate in filter(None, ranges):
            self._keep(view, candidate, even_if_unstable=True)
        return AllowedRegion(np.diag([0.0 if found is None else found.half_width**2 for found in ranges]))

    def _select(self, view: _View, candidates: list[Candidate | None], region: AllowedRegion) -> None:
        for candidate in region.informative(candidates):
            if self._keep(view, candidate, even_if_unstable=False):
                region.add(candidate)

    def _keep(self, view: _View, candidate: Candidate, *, even_if_unstable: bool, key: str = "") -> bool:
        scores = held_out_scores(candidate, view.series)
        alarms, known = np.flatnonzero(scores > 1), ~np.isnan(scores)
        stable = len(alarms) <= MAX_BROKEN * int(np.count_nonzero(known))
        if not stable and not even_if_unstable:
            self.unstable += 1
            return False
        signals = [view.signals[index] for index in candidate.relation.indices]
        constraint = LearnedConstraint(
            kind=view.kind,
            seconds=view.seconds,
            terms={s.name: a for s, a in zip(signals, candidate.relation.coefficients, strict=True)},
            low=candidate.center - candidate.half_width,
            high=candidate.center + candidate.half_width,
            seen=candidate.seen,
            drifts=candidate.drifts,
            decimals=max(signal.decimals for signal in signals),
            key=key,
        )
        self.kept.append(Kept(constraint, alarms.tolist(), scores[alarms], stable))
        first = int(known.argmax())
        self.unknown.update((first + np.flatnonzero(~known[first:])).tolist())
        return True


def _block_candidates(
    signals: list[Signal], seconds: float, interval: float, progress: Progress
) -> tuple[_View, list[Candidate | None]]:
    """Relations across sites."""
    view = _View.of("block", seconds, signals)

    def is_steady(relation: Relation) -> bool:
        # Slow series often agree by chance. Their sum then wanders, and is worth few independent samples.
        total = relation.total(view.series)
        total = total[~np.isnan(total)]
        blocks = len(total) * interval / seconds
        # A short history cannot be worth that many, so there a third of its blocks will do.
        return blocks >= MIN_SAMPLES and effective_samples(total) >= min(MIN_INDEPENDENT_BLOCKS, blocks / 3)

    across = (relation for relation in find_relations(view.series, progress) if len(view.sites(relation)) > 1)
    return view, view.candidates(filter(is_steady, across))


def _sites_wanted(view: _View, candidates: list[Candidate | None], region: AllowedRegion) -> set[str]:
    """The sites that would report if messages were free."""
    trial = AllowedRegion(region.shape.copy())
    sites: set[str] = set()
    for candidate in trial.informative(candidates):
        trial.add(candidate)
        sites |= view.sites(candidate.relation)
    return sites


def _usual_interval(signals: Iterable[Signal]) -> float | None:
    """The time between these sensors' readings, rounded so that jitter does not show in a window's length."""
    intervals = [signal.interval for signal in signals if signal.interval is not None]
    if not intervals:
        return None
    usual = min(median(intervals), MAX_WINDOW)
    nearest = min(_CLOCK_LENGTHS, key=lambda length: abs(length - usual))
    # No two clock lengths are within 5% of each other, so jitter of that size has one meaning.
    return nearest if math.isclose(nearest, usual, rel_tol=0.05) else round(usual) or usual


def _window_length(interval: float) -> float:
    """The length of a trailing window over readings that come `interval` apart."""
    readings = min(max(round(WINDOW_SECONDS / interval), MIN_WINDOW_READINGS), MAX_WINDOW_READINGS)
    return min(max(readings * interval, MIN_WINDOW), MAX_WINDOW)


def _clock_length(at_least: float) -> float:
    """The next length whose blocks line up with the clock or the calendar."""
    return next((length for length in _CLOCK_LENGTHS if length >= at_least), MAX_WINDOW)
