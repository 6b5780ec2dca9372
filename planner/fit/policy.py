"""The variables of the fit: each part's bounds and band."""

from typing import NamedTuple

import numpy as np

from planner.fit.series import PartSeries
from planner.solve.system import Floats

MAX_BEHIND = 6.0  # standard deviations. A wider band would hold a high promise long after the part has fallen
_LINGER_PAST_MEAN = 1.0  # standard deviations. From there a part is unlikely to come straight back
_MIN_LINGER_STEPS = 2  # typical changes from row to row, so that one of them cannot clear a violation


class Policy(NamedTuple):
    """A rule's bounds, then the fields of its `Band`. Each has shape (P,), and is standardised as the parts are.

    The search moves the first four. `derive` computes the last two from them.
    """

    low: Floats  # -inf where no constraint needs one
    high: Floats
    ahead: Floats
    behind: Floats
    linger: Floats
    steady: Floats

    @classmethod
    def derive(cls, series: PartSeries, bounds: Floats, *, ahead: Floats, behind: Floats) -> "Policy":
        """The policy with these bounds (2, P) and widths.

        A violation lingers until its part is back past the mean, so that it does not chatter. A band keeps
        its widths as far out as the history went.
        """
        low, high = bounds
        lowest, highest = series.seen
        to_mean = np.minimum(high, -low)
        linger = np.maximum(to_mean + _LINGER_PAST_MEAN, _MIN_LINGER_STEPS * series.step)
        steady = np.maximum(np.maximum(highest - high, low - lowest), 0)
        return cls(low, high, ahead, behind, linger, steady)

    @property
    def bounds(self) -> Floats:
        """`low` and `high`, with shape (2, P)."""
        return np.array([self.low, self.high])

    def with_bounds(self, series: PartSeries, bounds: Floats) -> "Policy":
        """The same widths with other bounds."""
        return self.derive(series, bounds, ahead=self.ahead, behind=self.behind)

    def in_units(self, series: PartSeries) -> "Policy":
        """Convert from standard deviations to the parts' own units."""
        low, high, *band = (field * series.std for field in self)
        return Policy(low + series.mean, high + series.mean, *band)

    def standardised(self, series: PartSeries) -> "Policy":
        """The inverse of `in_units`."""
        centred = self._replace(low=self.low - series.mean, high=self.high - series.mean)
        return Policy(*(field / series.std for field in centred))
