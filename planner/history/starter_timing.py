"""The lengths of time in a starter spec, chosen from how often the sensors were read."""

import numpy as np
from numpy.typing import NDArray

from sitecheck.protocol.messages import MAX_HEARTBEAT

_ROUND_DURATIONS = [
    count * seconds
    for seconds, counts in (
        (1, (10, 15, 30)),
        (60, (1, 2, 3, 5, 10, 15, 20, 30, 45)),
        (3600, (1, 2, 3, 4, 6, 8, 12, 18)),
        (86400, (1, 2, 3, 7, 14, 30, 90, 365, 1000)),
    )
    for count in counts
]
_MIN_KEEPALIVE = 60  # a minute of pings is 3.6 MB a month, already much for a metered link
# A ping costs nearly what a streamed reading does, so this is a quarter of streaming
_READINGS_PER_KEEPALIVE = 4
# A heartbeat costs a fifth more than the ping that it replaces. At one in 20 that adds 1%, and at one in 8, 3%
_KEEPALIVES_PER_HEARTBEAT, _MIN_KEEPALIVES_PER_HEARTBEAT = 20, 8
_MIN_WINDOW, _MAX_WINDOW = 900, 365 * 86400  # from the usual billing interval to a year
_READINGS_PER_WINDOW = 4  # with fewer, one late reading moves the rise a lot
_JITTER = 0.02  # readings 61 s apart were meant to be a minute apart


def suggest_timers(step: float) -> tuple[int, int]:
    """The keepalive and the heartbeat, in seconds, for sensors that are read every `step` seconds."""
    wanted = max(_MIN_KEEPALIVE, _READINGS_PER_KEEPALIVE * step * (1 - _JITTER))
    keepalive = _round_up(min(wanted, MAX_HEARTBEAT / _MIN_KEEPALIVES_PER_HEARTBEAT))
    # A whole number of keepalives, or the heartbeat would come on top of a ping.
    return keepalive, keepalive * min(_KEEPALIVES_PER_HEARTBEAT, int(MAX_HEARTBEAT // keepalive))


def suggest_window(step: float) -> int:
    """The seconds over which to limit the rise of a counter that is read every `step` seconds."""
    return _round_up(min(max(_MIN_WINDOW, _READINGS_PER_WINDOW * step * (1 - _JITTER)), _MAX_WINDOW))


def suggest_stale_after(times: NDArray[np.float64]) -> int | None:
    """Seconds enough to forgive one lost reading, and all but the rarest silences of an irregular sensor."""
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return None
    # Two steps, and a tenth for lateness
    return _round_up(max(2.2 * float(np.median(gaps)), float(np.quantile(gaps, 0.99, method="lower"))))


def _round_up(seconds: float) -> int:
    return next((length for length in _ROUND_DURATIONS if length >= seconds), max(_ROUND_DURATIONS))
