"""Stand-ins for the ranges that a spec does not declare. They guide an objective, and no proof relies on them."""

from dataclasses import replace

import numpy as np

from planner.solve.system import Floats, System
from planner.spec.model import Spec

_MARGIN = 0.5  # of the range that was seen, added at each end
_MIN_SEEN = 0.1  # of a sensor's highest reading: the range taken for one that hardly moved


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
