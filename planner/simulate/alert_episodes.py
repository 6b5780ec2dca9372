"""The alerts that `watch` would have raised, and which of them were real.

An episode runs from the notification that a constraint is not `ok` until the notification that it is. As in
`watch`, all learned constraints count as one, with the worst verdict among them.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.monitor.debounce import Debouncer
from planner.monitor.events import Change
from planner.monitor.ledger import WORST_FIRST
from planner.plan.model import Plan
from planner.simulate.run import AT_RISK, OK, UNKNOWN, VERDICTS, VIOLATED
from planner.simulate.truth import Truth
from planner.solve.system import Flags, Floats
from planner.spec.model import LEARNED_PREFIX
from sitecheck.core.parts import ANYTHING

WEEK = 7 * 86400.0
Kind = Literal["real", "false", "unknown"]
_WORST_FIRST = np.array([VERDICTS.index(verdict) for verdict in WORST_FIRST], np.int8)
_RANKS = np.argsort(_WORST_FIRST).astype(np.int8)


class AlertEpisode(NamedTuple):
    """One alert, on the constraints at `places`. `rows` start where the verdicts that raised it did.

    It is `real` if one of them was broken on those rows, else `false` if one was `at_risk`, else `unknown`.
    """

    places: tuple[int, ...]
    rows: slice
    kind: Kind


@dataclass(frozen=True)
class Alerts:
    """Every episode, how many real violations there were, and how many of them were too short to raise one."""

    episodes: list[AlertEpisode]
    violations: int
    too_short: int

    @property
    def counts(self) -> dict[Kind, int]:
        """How many episodes there were of each kind."""
        found = Counter(episode.kind for episode in self.episodes)
        return {"real": found["real"], "false": found["false"], "unknown": found["unknown"]}


def learned_places(plan: Plan) -> tuple[int, ...]:
    """The places of the learned constraints among the plan's."""
    return tuple(at for at, name in enumerate(plan.constraints) if name.startswith(LEARNED_PREFIX))


def worst_verdicts(verdicts: NDArray[np.int8]) -> NDArray[np.int8]:
    """The worst verdict of each row, from an array of constraints by rows."""
    return np.asarray(_WORST_FIRST[_RANKS[verdicts].min(axis=0)])


def exact_verdicts(truth: Truth) -> NDArray[np.int8]:
    """The verdicts of a monitor that saw every reading."""
    return np.select([truth.broken, truth.holds], [VIOLATED, OK], UNKNOWN).astype(np.int8)


def spans(flags: Flags) -> list[slice]:
    """Each run of true flags."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False])).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def count_alerts(plan: Plan, times: Floats, verdicts: NDArray[np.int8], truth: Truth, hold: float) -> Alerts:
    """The alerts for an array of verdicts, constraints by rows. `hold` is `watch --for`, in seconds."""
    learned = learned_places(plan)
    groups: list[tuple[int, ...]] = [(at,) for at in sorted(set(range(len(verdicts))) - set(learned))]
    if learned:
        groups.append(learned)
    episodes, alerted = [], []
    for places in groups:
        own = verdicts[list(places)]
        broken, at_risk = np.asarray(truth.broken[list(places)].any(axis=0)), (own == AT_RISK).any(axis=0)
        alerting = np.zeros(len(times), bool)
        for rows in _alerting_rows(times, worst_verdicts(own), hold):
            kind: Kind = "real" if broken[rows].any() else "false" if at_risk[rows].any() else "unknown"
            episodes.append(AlertEpisode(places, rows, kind))
            alerting[rows] = True
        alerted += [bool(alerting[rows].any()) for rows in spans(broken)]
    return Alerts(episodes, len(alerted), alerted.count(False))


def _alerting_rows(times: Floats, verdicts: NDArray[np.int8], hold: float) -> list[slice]:
    """Put one series of verdicts through the real debouncer."""
    if not hold:
        return spans(verdicts != OK)
    debouncer, found = Debouncer(hold), []
    starts = np.flatnonzero(np.diff(verdicts, prepend=-1)).tolist()
    trouble_since: int | None = None  # the first row that is not ok since `hold` seconds of ok
    alerting = False
    for row, stop in zip(starts, [*starts[1:], len(times)], strict=True):
        began, ended = float(times[row]), float(times[min(stop, len(times) - 1)])
        change = Change("", VERDICTS[verdicts[row]], previous=None, known=ANYTHING, limits=ANYTHING)
        notified = [*debouncer.on_change(change, began), *debouncer.tick(ended, grace=0)]
        if change.verdict != "ok":
            trouble_since = row if trouble_since is None else trouble_since
            alerting = alerting or bool(notified)
        elif ended >= began + hold:
            if alerting:
                found.append(slice(trouble_since, row))
            trouble_since, alerting = None, False
    return [*found, slice(trouble_since, len(times))] if alerting else found
