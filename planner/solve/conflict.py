"""Naming a smallest set of constraints that no readings can meet together."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, combinations, islice

import numpy as np
import scipy.sparse as sp

from broker.common.errors import InputError
from broker.common.text import escape_control
from planner.solve.lp import InfeasibleError, LinearProgram, Solution
from planner.solve.rows import Rows
from planner.solve.system import Matrix, System, extremes
from sitecheck.core.rules import format_bounds

# Looking for a smaller conflict takes an LP for each trial. These keep the error to a few seconds.
_MAX_TRIALS = 1500
_MAX_WORK = 2_000_000  # trials times matrix entries
_MAX_PRUNED = 200  # members, each of which takes an LP to test
_MAX_SHOWN = 20  # lines: a screen


class ConflictError(InputError):
    """Some constraints contradict each other or the sensors' ranges."""


@contextmanager
def naming_conflicts(system: System) -> Iterator[None]:
    """Turn the solver's bare "infeasible" into an error that names the conflicting constraints."""
    try:
        yield
    except InfeasibleError:
        raise _conflict_error(system) from None


def _conflict_error(system: System) -> ConflictError:
    rows = Rows.of(system, system.low, system.high)
    names, sensors = _smallest_conflict(rows)
    if not names:
        return ConflictError(
            f"{system.spec.source}: the constraints leave no room to split. Loosen one, or hold less in reserve."
        )
    lines = [f"{name}: {escape_control(system.spec.constraints[name].text)[:100]}" for name in names]
    ranges = [f"range: {format_bounds(system.sensors[j], system.low[j], system.high[j])}" for j in sensors]
    listed = []
    for group in (lines, ranges):
        listed += group[:_MAX_SHOWN]
        if len(group) > _MAX_SHOWN:
            listed.append(f"... and {len(group) - _MAX_SHOWN:,} more")
    return ConflictError(
        f"{system.spec.source}: these conflict: no readings can meet them all. Loosen or remove one."
        + "".join(f"\n    {line}" for line in listed)
    )


def _smallest_conflict(rows: Rows) -> tuple[list[str], list[int]]:
    """An irreducible set of conflicting constraints (the smallest, in a small spec), and the sensors in it."""
    alone = np.flatnonzero(extremes(rows.matrix, rows.low, rows.high)[0] > rows.limits)
    if len(alone):
        found = [int(rows.constraint[alone[0]])]
    else:
        everything = list(range(len(rows.system.constraints)))
        if (proof := _conflict(rows, everything)) is None:
            return [], []
        found = sorted(set(rows.constraint[np.abs(proof.duals) > 0].tolist()))
        for member in found[:_MAX_PRUNED]:
            if _conflict(rows, rest := [other for other in found if other != member]):
                found = rest
        smaller = chain.from_iterable(combinations(everything, size) for size in range(2, len(found)))
        trials = min(_MAX_TRIALS, _MAX_WORK // rows.matrix.nnz)
        found = next((list(s) for s in islice(smaller, trials) if _conflict(rows, s)), found)
    proof = _conflict(rows, found)
    sensors = np.flatnonzero(np.abs(proof.bound_duals[:-1]) > 1e-12).tolist() if proof else []
    return [rows.system.constraints[index] for index in found], sensors


def _conflict(rows: Rows, constraints: Sequence[int]) -> Solution | None:
    """If these constraints conflict, the least excess by which they must be broken: its duals say why."""
    chosen = np.flatnonzero(np.isin(rows.constraint, constraints))
    if not len(chosen):
        return None
    matrix = Matrix(sp.hstack([rows.matrix[chosen], Matrix(-np.ones((len(chosen), 1)))]))
    program = LinearProgram(
        matrix,
        lower=np.full(len(chosen), -np.inf),
        upper=rows.limits[chosen],
        low=np.r_[rows.low, 0],
        high=np.r_[rows.high, np.inf],
    )
    solution = program.maximize(np.r_[np.zeros(len(rows.unit)), -1])
    # Rows are scaled to about 1, so anything smaller is rounding.
    return solution if solution.value < -1e-10 else None
