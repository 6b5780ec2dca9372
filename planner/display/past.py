"""`sitebounds log`: a summary, and then the lines."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated, pluralize
from planner.log.reading import LogReader, reading
from planner.log.store import log_path
from planner.monitor.events import format_time
from planner.spec.model import LEARNED_PREFIX
from sitecheck.core.durations import format_duration


def print_log(folder: Path, fleet: str, seconds: float | None, as_json: bool) -> None:
    """Print the last so many seconds of a fleet's log, or all of it."""
    path, wall = log_path(folder, fleet), time.time()
    try:
        missing = "" if path.stat().st_size else "it is empty"
    except OSError as error:
        missing = str(error.strerror)
    if missing:
        raise InputError(
            f"{folder}: cannot find a log of {fleet!r} there: {missing}. `sitebounds watch` writes it. "
            "Check the name, and give the watch's --state-dir, which for the systemd service is /var/lib/sitebounds."
        )
    since = -math.inf if seconds is None else wall - seconds
    with reading(path, wall) as log:
        if not as_json:
            period = "" if seconds is None else f", the last {format_duration(seconds, exact=True)}"
            print(f"{fleet}{period}: {'; '.join(_summary(log, since))}\n")
        for entry in log.entries(since):
            if as_json:
                print(entry.json)
            elif not (entry.name or "").startswith(LEARNED_PREFIX):  # the incidents' lines stand for them
                print(format_time(entry.time), escape_control(entry.text))


def _summary(log: LogReader, since: float) -> Iterator[str]:
    """What stands now, even if it began earlier, and then what happened."""
    standing = {n: o for n, o in sorted(log.onsets().items()) if o.verdict != "ok"} if log.running else {}
    if standing:
        yield join_truncated(
            [f"{n} is {o.verdict} since {format_time(o.since)}" for n, o in standing.items()], 2
        )
    counts: Counter[str] = Counter()
    violated: dict[str, bool] = {}  # by constraint: whether it has been, since it was last ok
    for entry in log.entries(since):
        if entry.name is None:
            counts[entry.event] += 1
        elif entry.verdict in ("ok", "violated") and not entry.name.startswith(LEARNED_PREFIX):
            counts["violation"] += entry.verdict == "violated" and not violated.get(entry.name)
            violated[entry.name] = entry.verdict == "violated"
    yield f"{pluralize(counts['violation'], 'violation')} seen"
    for event, noun in ("incident_over", "ended incident"), ("site_lost", "lost site"), ("replan", "replan"):
        if counts[event]:
            yield pluralize(counts[event], noun)
    if missed := sum(span.ended - max(span.began, since) for span in log.downtimes(since)):
        yield f"{format_duration(missed)} not recorded"
