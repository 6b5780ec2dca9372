"""Keeps track of the rows that a plan was fitted on, so that a replay can tell them from new ones."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from broker.common.errors import InputError
from broker.common.text import pluralize
from planner.history.load import History
from planner.plan.model import FittedSpan, Plan
from planner.spec.model import Constraint
from sitecheck.core.rules import Window

_SAMPLED_ROWS = 256  # tells tables apart in no time. Plans store the hash, so this cannot change


class SeenRows(NamedTuple):
    """The rows of a table in the period that a plan was fitted on. `identical`: they are those very rows."""

    rows: slice
    identical: bool

    @property
    def length(self) -> int:
        """How many there are."""
        return int(self.rows.stop - self.rows.start)


def split_history(history: History, hold_out: float) -> History:
    """The rows to fit on, without the latest share `hold_out`. Raises InputError."""
    if not hold_out:
        return history
    total = len(history.times)
    kept = round(total * (1 - hold_out))
    if not 0 < kept < total:
        raise InputError(
            f"--hold-out {100 * hold_out:g}% of {pluralize(total, 'row')} leaves no row to "
            f"{'test' if kept > 0 else 'fit'} on. Give another share, or a longer history."
        )
    return history.rows(slice(kept))


def fitted_span(
    constraints: Mapping[str, Constraint], windows: Mapping[str, Window], fitted_rows: History, held_out: bool
) -> FittedSpan:
    """What a plan records of the rows that it was fitted on. `held_out`: later rows were left for testing."""
    return FittedSpan(
        start=float(fitted_rows.times[0]),
        end=float(fitted_rows.times[-1]),
        rows=len(fitted_rows.times),
        digest=_fingerprint(constraints, windows, fitted_rows),
        held_out=held_out,
    )


def seen_rows(plan: Plan, history: History) -> SeenRows | None:
    """Where the plan's history lies in this table, or None if the plan does not record one."""
    if (span := plan.fitted_on) is None:
        return None
    start = int(np.searchsorted(history.times, span.start))
    rows = slice(start, start + span.rows)
    candidate = history.rows(rows)
    if (
        len(candidate.times) == span.rows
        and _fingerprint(plan.constraints, plan.windows, candidate) == span.digest
    ):
        return SeenRows(rows, identical=True)
    if span.start == span.end:  # rows with no times can be recognised only by their values
        return SeenRows(slice(0, 0), identical=False)
    return SeenRows(slice(start, int(np.searchsorted(history.times, span.end, "right"))), identical=False)


def _fingerprint(
    constraints: Mapping[str, Constraint], windows: Mapping[str, Window], history: History
) -> str:
    """A hash of evenly spaced rows, over the sensors that the constraints read."""
    terms = {term for constraint in constraints.values() for term in constraint.terms}
    used = {windows[term].sensor if term in windows else term for term in terms}
    places = [
        place for name, place in sorted((n, at) for at, n in enumerate(history.sensors)) if name in used
    ]
    rows = np.linspace(0, len(history.times) - 1, min(_SAMPLED_ROWS, len(history.times))).astype(int)
    cells = np.column_stack([history.times[rows], history.values[rows][:, places]])
    return hashlib.sha256(np.nan_to_num(cells).astype("<f8").tobytes()).hexdigest()[:16]
