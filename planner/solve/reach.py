"""Each sensor's reach: the readings for which the other sensors can still meet every constraint.

Where a spec declares no range, a history or a constraint can stand in for one. All of this only guides an
objective, and no proof relies on it.
"""

from dataclasses import replace

import numpy as np

from broker.common.errors import InputError
from planner.solve.lp import InfeasibleError, UnboundedError
from planner.solve.rows import Rows
from planner.solve.system import Floats, System
from planner.spec.model import Spec
from sitecheck.core.documents import quote

MAX_EXACT = 100  # sensors. Beyond this, two LPs for each cost more than the whole plan
_ROUNDS = 8  # each carries a bound one constraint further; stopping early only leaves the reach wide
_MARGIN = 0.5  # of the range that was seen, added at each end, since later readings will pass a history's
# Of a sensor's highest reading: the range taken for one that hardly moved, so that it gets room.
_MIN_SEEN = 0.1


def reach(system: System) -> tuple[Floats, Floats]:
    """Each sensor's lowest and highest. Exact for small systems and those of one sign, else a little wide.

    Raises an InputError that names an unbounded sensor, or InfeasibleError.
    """
    low, high = _propagate(Rows.of(system), system.low, system.high)
    exact = len(low) <= MAX_EXACT
    if not exact and np.isfinite(low).all() and np.isfinite(high).all():
        return low, high
    rows = Rows.of(system, low, high)
    program = rows.program()
    program.maximize(np.zeros(len(low)))
    for sign, ends, key in ((-1, low, "min"), (1, high, "max")):
        for sensor in np.flatnonzero(exact | np.isinf(ends)):
            gain = np.zeros(len(low))
            gain[sensor] = sign
            try:
                ends[sensor] = program.maximize(gain).x[sensor] * rows.unit[sensor]
            except UnboundedError:
                raise InputError(
                    f"{system.spec.source}: sensor {quote(system.sensors[sensor])} is unbounded: nothing limits "
                    f"how {'high' if sign > 0 else 'low'} it may read. Give it a range (`{key} = ...`), "
                    "limit it in a constraint of its own, or plan with --history FILE."
                ) from None
    return low, np.maximum(low, high)


def _propagate(rows: Rows, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Tighten each range by what each row leaves when its other terms are at their least."""
    entries = rows.matrix.tocoo()
    row, sensor, a = entries.row, entries.col, entries.data
    rising, count = a > 0, len(rows.limits)
    low, high = low.copy(), high.copy()
    for _ in range(_ROUNDS):
        least = a * np.where(rising, low[sensor], high[sensor])
        infinite = np.isinf(least)
        least[infinite] = 0
        others = np.bincount(row, least, count)[row] - least
        rounding = 1e-12 * (np.bincount(row, np.abs(least), count) + np.abs(rows.limits))[row]
        usable = np.bincount(row, infinite, count)[row] == infinite
        bound = (rows.limits[row] - others + rounding) / a
        before = low.copy(), high.copy()
        np.minimum.at(high, sensor[usable & rising], bound[usable & rising])
        np.maximum.at(low, sensor[usable & ~rising], bound[usable & ~rising])
        if (low > high).any():
            raise InfeasibleError("no readings can meet these constraints.")
        if np.allclose(before, (low, high), rtol=1e-3, atol=0):
            break
    return low, high


def with_seen_ranges(system: System, readings: Floats) -> System:
    """Fill in missing ranges from `readings` (rows by sensors, NaN in gaps), with a margin."""
    low = np.fmin.reduce(readings, axis=0, initial=np.inf)
    high = np.fmax.reduce(readings, axis=0, initial=-np.inf)
    seen = low <= high
    low, high = (np.clip(np.where(seen, end, 0), system.low, system.high) for end in (low, high))
    margin = _MARGIN * np.maximum(high - low, _MIN_SEEN * np.abs(high))
    return replace(
        system,
        low=np.where(seen & np.isinf(system.low), low - margin, system.low),
        high=np.where(seen & np.isinf(system.high), high + margin, system.high),
    )


def with_window_ranges(system: System, spec: Spec) -> System:
    """Fill in the missing range of each mean over a window from the constraints on its sensor alone."""
    if not spec.windows:
        return system
    limits: dict[str, tuple[float, float]] = {}
    for constraint in spec.constraints.values():
        if len(constraint.terms) == 1:
            ((term, coefficient),) = constraint.terms.items()
            bottom, top = sorted(limit / coefficient for limit in constraint.limits)
            before = limits.get(term, (bottom, top))
            limits[term] = max(bottom, before[0]), min(top, before[1])
    low, high = system.low.copy(), system.high.copy()
    for place, term in enumerate(system.sensors):
        window = spec.windows.get(term)
        if window is not None and not window.is_counter and window.sensor in limits:
            bottom, top = np.clip(limits[window.sensor], low[place], high[place])
            if np.isinf(low[place]):
                low[place] = bottom
            if np.isinf(high[place]):
                high[place] = top
    return replace(system, low=low, high=high)


def with_offline_ends(system: System, offline: Floats) -> System:
    """Start each share from its sensor's `offline` value (or NaN), so that an inverter is within it at night.

    Shares grow from the safe end of a range. Under limits on both sides there is none; see `overlap`.
    """
    held_down, held_up = Rows.of(system).held
    return replace(
        system,
        low=np.where(held_down & ~held_up, np.fmax(system.low, offline), system.low),
        high=np.where(held_up & ~held_down, np.fmin(system.high, offline), system.high),
    )
