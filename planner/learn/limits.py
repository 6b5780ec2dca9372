"""Statistics of one series: its glitches, and the limits that it is expected to stay within.

Each limit is the normal distribution's, corrected where the observed tail is longer or shorter, plus a
margin for drift. With `extreme` and `shoulder` two high quantiles, and `tail` the distance between them:

    high = clip(mean + SIGMAS * sd, extreme + MIN_TAIL * tail, extreme + MAX_TAIL * tail)
           + DRIFT_SIGMAS * sd(the means of FOLDS consecutive stretches)

The low limit is its mirror image. Quantiles count rows, so they overlook brief events that recur, and take one
long event for many. Both are therefore checked against the peaks of STRETCHES consecutive stretches: `extreme`
covers whatever was reached in RECURRING stretches, and `shoulder` was reached in at least COMMON.
"""

import math

import numpy as np

from planner.solve.system import Flags, Floats

MIN_SAMPLES = 30  # the usual least for a standard deviation to mean something
FOLDS = 5  # each is judged with 80% of the rows, and is still long enough to differ from the rest
SIGMAS = 3.75  # a hundred normal series leave this on under 2% of rows, before the other margins
EXTREME, SHOULDER = 0.001, 0.01  # the share of values beyond each quantile: a decade apart, to give a slope
MIN_TAIL_SAMPLES = 50  # in a short series the shoulder moves inward, to have this many values beyond it
MIN_TAIL, MAX_TAIL = 0.5, 1.5  # an exponential tail falls to 3 in 100,000 at MAX_TAIL
DRIFT_SIGMAS = 3.0  # covers the mean of a later stretch, if it varies as those of the history did
STRETCHES = 50  # of the history, each with a peak: enough that one event barely moves their median
COMMON = STRETCHES // 2  # the median peak
RECURRING = 3  # one event can straddle two stretches
GLITCH_SPANS = 3.0  # twice as far out as MAX_TAIL ever puts a limit
SPIKE_SPANS = 5.0  # more, since the span of the shoulders is narrower
MIN_GLITCH_RANK = 3  # this many glitches are found in a series of any length
BATCHES = 20  # few enough that each outlasts the noise, and enough to estimate a variance
DRIFT_SHARE = 0.5  # of the variance: a series drifts if its slow part is the larger
ALL_SEASONS = 270 * 86400  # seconds: any nine months reach into both summer and winter
SEASON_MARGIN = 0.25  # of the span seen; outdoor air seen from 0 to 100 F may then go from -25 to 125
END_STOPS = (0,), (1, 100)  # off or shut; fully open, as a fraction or in percent
STOP_MARGIN = 0.05  # of the span seen, for a sensor's offset at its end stop
_FLOAT_ERROR = 1e-9


def expected_range(values: Floats) -> tuple[float, float]:
    """The low and high limits for values in time order, none of them NaN."""
    ordered, count = np.sort(values), len(values)
    if is_on_off(values):
        return float(ordered[0]), float(ordered[-1])
    ranks = np.array([int(count * EXTREME), min(count // 4, max(MIN_TAIL_SAMPLES, int(count * SHOULDER)))])
    starts = np.arange(STRETCHES) * count // STRETCHES
    mean, deviation = float(values.mean()), float(values.std())
    drift = DRIFT_SIGMAS * float(_batch_means(values, FOLDS).std(ddof=1))

    def upper(center: float, quantiles: Floats, peaks: Floats) -> float:
        peaks = np.sort(peaks)
        extreme, shoulder = max(quantiles[0], peaks[-RECURRING]), min(quantiles[1], peaks[-COMMON])
        tail = extreme - shoulder
        normal = center + SIGMAS * deviation
        return float(min(max(normal, extreme + MIN_TAIL * tail), extreme + MAX_TAIL * tail) + drift)

    low = -upper(-mean, -ordered[ranks], -np.minimum.reduceat(values, starts))
    return low, upper(mean, ordered[-1 - ranks], np.maximum.reduceat(values, starts))


def plausible_range(readings: Floats, seconds: float) -> tuple[float, float]:
    """How far a sensor's own limits may reach, given readings that span this long.

    The margins for the tail and for drift add up, and both suppose that what was seen goes on. That is absurd
    past an end stop, at which readings pile up, and for a drift that is only the seasons. So the margin is
    capped at SEASON_MARGIN once the history has shown every season. A shorter history gets more, by the square
    root of how many times shorter it is, which is how a random walk spreads.
    """
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) <= 2:  # these have only their rounding as a margin
        return -np.inf, np.inf
    span = float(levels[-1] - levels[0])

    def margin(end: int, neighbour: int, stops: tuple[int, ...]) -> float:
        if levels[0] >= 0 and levels[end] in stops and counts[end] >= max(MIN_SAMPLES, counts[neighbour]):
            return STOP_MARGIN * span
        return SEASON_MARGIN * span * math.sqrt(max(ALL_SEASONS / seconds, 1)) if seconds else np.inf

    return float(levels[0] - margin(0, 1, END_STOPS[0])), float(levels[-1] + margin(-1, -2, END_STOPS[1]))


def drifts(values: Floats) -> bool:
    """Whether the means of consecutive stretches hold most of the variance. A switch has nowhere to drift to."""
    if not np.ptp(values) or is_on_off(values):
        return False
    return bool(_batch_means(values, BATCHES).var() > DRIFT_SHARE * values.var())


def is_on_off(values: Floats) -> bool:
    """Whether every value is 0 or of one size, as a switch's state and its changes are. These have no tails."""
    sizes = np.abs(values)
    on = sizes.max()
    return bool(sizes.min() < _FLOAT_ERROR * on and np.minimum(sizes, on - sizes).max() < _FLOAT_ERROR * on)


def find_glitches(values: Floats) -> Flags:
    """Which of at least MIN_SAMPLES values, none of them NaN, are too rare and too far out to be normal.

    Those are values GLITCH_SPANS times the span of the EXTREME quantiles beyond them, and lone spikes
    SPIKE_SPANS times the span of the SHOULDER quantiles beyond those. A rare state that lasts is neither.
    """
    ordered = np.sort(values)

    def beyond(share: float, spans: float) -> Flags:
        rank = max(MIN_GLITCH_RANK, int(len(values) * share))
        low, high = ordered[rank], ordered[-1 - rank]
        return np.asarray((values < low - spans * (high - low)) | (values > high + spans * (high - low)))

    far = beyond(SHOULDER, SPIKE_SPANS)
    lone = far & ~np.r_[False, far[:-1]] & ~np.r_[far[1:], False]
    if 2 * np.count_nonzero(lone) <= np.count_nonzero(far):  # mostly runs: these are short uses of a state
        lone[:] = False
    return np.asarray(beyond(EXTREME, GLITCH_SPANS) | lone)


def effective_samples(values: Floats) -> float:
    """How many independent samples an autocorrelated series is worth, by the method of batch means."""
    between = float(_batch_means(values, BATCHES).var())
    if between <= 0:
        return len(values)
    return min(len(values), BATCHES * float(values.var()) / between)


def _batch_means(values: Floats, batches: int) -> Floats:
    edges = np.arange(batches + 1) * len(values) // batches
    return np.asarray(np.add.reduceat(values, edges[:-1]) / np.diff(edges))
