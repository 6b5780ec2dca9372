"""The entry point: cross-validate the fit on blocks of the history, then fit to all of it.

Each fold is a cheap fit, from scratch, to the rows outside one block. The folds tell what to expect on new
rows, and their mean is the starting point of the final fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from broker.common.errors import InputError
from planner.fit.fitter import Fitter
from planner.fit.policy import Policy
from planner.fit.series import PartSeries, fill_gaps
from planner.fit.validation import BlockResult, StressResult, stress, validate
from planner.history.load import History
from planner.solve.system import Floats, Ints, Split

MAX_CELLS = 100_000_000  # rows x parts. The fit holds several copies, which is then a few GB
FOLDS = 4  # each trial fit still sees three quarters of the rows
MIN_ROWS = 40  # to hold any out: ten for each fold

# The work of a fold's pass, against a final one. All folds together then take under half of the final fit's time
_FOLD_EFFORT = 0.125
# With more than one constraint, each has a smaller target, which takes more rows to see
_FEW_SIDES, _MANY_SIDES_EFFORT = 2, 0.2
# The step size of each pass. A fold starts far off, so its steps are long. The last ones are short, to settle
_FOLD_STEPS = np.linspace(2, 0.5, 12)
_FINAL_STEPS = np.r_[np.ones(3), np.linspace(1, 0.15, 12)]
_ONLY_STEPS = np.r_[np.ones(12), _FINAL_STEPS]  # with no fold to start from


@dataclass(frozen=True)
class Fold:
    """One block of the history, and how a fit that left it out did there.

    A cheap fit can miss rare spikes, and so send fewer messages than the final one. `busier` is whichever of
    the two splits sends more on this block.
    """

    rows: slice
    held_out: BlockResult
    busier: Split
    activity: Floats  # of `busier` on each of the rows: about proportional to the messages sent


@dataclass(frozen=True)
class Fitted:
    """The split that was fitted to all rows. With a history that is too short, there are no folds."""

    split: Split
    anchor: Floats  # readings that every rule allows
    folds: list[Fold]
    in_sample: list[BlockResult]  # of `split`, on each fold's rows
    stressed: StressResult | None = None  # of `split`, near a limit that the history seldom reached


def fit(fitter: Fitter, history: History, progress: Callable[[str], None]) -> Fitted:
    """Fit bounds and bands to a history of the system's sensors. Raises InputError or InfeasibleError."""
    system = fitter.system
    length, parts = len(history.times), system.parts.shape[0]
    if length * parts > MAX_CELLS:
        raise InputError(
            f"the history has {length:,} rows, and the limit is {MAX_CELLS // parts:,} for a fit of {parts:,} parts. "
            "Use a shorter period, or longer intervals."
        )
    progress("measuring the history")
    rows = fill_gaps(system, history)
    anchor = fitter.anchor(rows.readings)
    blocks = _blocks(history, rows.origin)
    if not system.shared.any():
        split = Split(system.lower[system.part_constraint], system.upper[system.part_constraint])
        exact = BlockResult.exact(len(system.constraints))
        folds = [Fold(block, exact, split, np.zeros(block.stop - block.start)) for block in blocks]
        return Fitted(split=split, anchor=anchor, folds=folds, in_sample=[exact for _ in blocks])

    final_steps = _FINAL_STEPS if blocks else _ONLY_STEPS
    passes, total = count(1), len(blocks) * len(_FOLD_STEPS) + len(final_steps)

    def on_pass() -> None:
        progress(f"fitting, pass {next(passes)} of {total}")

    series = PartSeries.of(system, rows, fitter.sliding)
    effort = _FOLD_EFFORT if len(series.limits) <= _FEW_SIDES else _MANY_SIDES_EFFORT
    trials = []
    for block in blocks:
        others = rows.select((rows.origin < block.start) | (rows.origin >= block.stop))
        trials.append(
            fitter.run(
                PartSeries.of(system, others, fitter.sliding),
                fitter.anchor(others.readings),
                start=None,
                step_sizes=_FOLD_STEPS,
                effort=effort,
                on_pass=on_pass,
            )
        )
    start = Policy(*np.mean(trials, axis=0)) if trials else None
    final = fitter.run(series, anchor, start=start, step_sizes=final_steps, effort=1, on_pass=on_pass)

    folds, in_sample = [], []
    for block, trial in zip(blocks, trials, strict=True):
        held_out, activity = validate(series, trial, block)
        own, final_activity = validate(series, final, block)
        busier, activity = (
            (final, final_activity) if final_activity.sum() > activity.sum() else (trial, activity)
        )
        folds.append(
            Fold(rows=block, held_out=held_out, busier=fitter.split(series, busier), activity=activity)
        )
        in_sample.append(own)
    return Fitted(
        split=fitter.split(series, final),
        anchor=anchor,
        folds=folds,
        in_sample=in_sample,
        stressed=stress(series, final) if folds else None,
    )


def _blocks(history: History, usable_rows: Ints) -> list[slice]:
    """Equal stretches of the history, less those that the fit cannot do without."""
    if len(usable_rows) < MIN_ROWS:
        return []
    edges = [0, *usable_rows[np.arange(1, FOLDS) * len(usable_rows) // FOLDS].tolist(), len(history.times)]
    blocks = [slice(start, stop) for start, stop in pairwise(edges)]
    read = np.array([np.isfinite(history.values[block]).any(axis=0) for block in blocks])
    return [block for place, block in enumerate(blocks) if np.delete(read, place, axis=0).any(axis=0).all()]
