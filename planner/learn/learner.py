"""From a history of normal readings to constraints, and a forecast of their false alarms.

The readings are cleaned (`signals`), and constraints are chosen within each site and then across sites
(`selector`). Their limits are then widened, for the false-alarm target and for drift. The forecast does all of
that again on the first half of the history alone, and counts the alarms in the second half.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from broker.common.errors import InputError
from broker.common.text import pluralize
from planner.history.load import History, load_history
from planner.history.paths import DataPaths
from planner.learn import FALSE_ALARMS, MESSAGES
from planner.learn.candidates import AllowedRegion
from planner.learn.constraint import LearnedConstraint, quote_sensor
from planner.learn.limits import MIN_SAMPLES
from planner.learn.regression import Progress
from planner.learn.selector import Kept, MessageBudget, Selector
from planner.learn.signals import Signal, constraint_series, covered_seconds, read_signal
from planner.spec.model import Spec
from sitecheck.core.durations import format_duration
from sitecheck.table.options import DETECT, TableOptions

MIN_ROWS = 100  # the forecast learns from half of them, which leaves MIN_SAMPLES after a window has filled
MIN_WINDOWS = 10  # two in each fold
MAX_SENSORS = 5_000  # the work and the memory grow with the square of this
MAX_WIDENING = 3.0  # a row further out than this is an event, which no useful limit would cover
DRIFT_ROOM = 1.25  # halves the false alarms on a real pump rig; see docs/background/detection.md
FORECAST_PARTS = 4  # false alarms come in spells, which an average over the whole test would hide


class Forecast(NamedTuple):
    """How constraints that were learned from the first half of a history did on its second half."""

    rate: float  # the share of rows that alarmed
    best: float  # the same, in the best and the worst of FORECAST_PARTS consecutive parts
    worst: float
    alarms: int  # separate runs of such rows
    seconds: float  # the length of the second half, without gaps
    broken: dict[str, float]  # each constraint that alarmed, with its share of the rows, the worst first


@dataclass(frozen=True)
class Learned:
    """The constraints, and what there is to say of them and of the history."""

    constraints: list[LearnedConstraint]
    forecast: Forecast | None  # None if the first half gave no constraint
    sensors: int
    sites: int
    rows: int
    seconds: float  # without gaps
    span: float  # the seconds from the first row to the last
    widening: float  # the factor by which limits were widened to approach it
    block: float | None  # the seconds in a block, if relations across sites were looked for
    messages: float  # the expected cost of the relations across sites, as a share of streaming's
    unaffordable: int  # relations dropped to stay within the message budget
    unknown_rows: int  # rows, after the windows first fill, on which some constraint cannot be judged
    unstable: int  # constraints dropped because they did not hold in cross-validation
    glitches: dict[str, int]  # by sensor
    skipped: list[str]  # sensors with too few readings, or a name that no expression can hold
    going_stale: list[str]  # sensors whose stale_after is shorter than the time between their readings


def load_readings(
    spec: Spec,
    paths: DataPaths,
    options: TableOptions = DETECT,
    wanted: Collection[str] | None = None,
    *,
    missing_ok: bool = False,
) -> History:
    """The readings of every measured sensor in a spec, or of those `wanted`. Raises InputError.

    A formula is left out: it would be found to agree with its inputs, in place of a relation that can fail.
    """
    sensors = {
        name: sensor.settings
        for name, sensor in spec.sensors.items()
        if name not in spec.formulas and (wanted is None or name in wanted)
    }
    if len(sensors) > MAX_SENSORS:
        raise InputError(
            f"{spec.source}: `learn` takes at most {MAX_SENSORS:,} sensors, and this has {len(sensors):,}. "
            "Split it into several fleets."
        )
    columns = {name: settings.column or name for name, settings in sensors.items()}
    words = {name: dict(settings.values) for name, settings in sensors.items() if settings.values}
    return load_history(paths, columns, options, words=words, missing_ok=missing_ok)


def learn_constraints(
    spec: Spec,
    history: History,
    *,
    source: str = "the history",
    false_alarms: float = FALSE_ALARMS,
    window: float | None = None,
    messages: float = MESSAGES,
    keep: Sequence[LearnedConstraint] | None = None,
    progress: Progress = lambda step: None,
) -> Learned:
    """Learn constraints on the sensors of `spec` from `history`. Raises InputError if it cannot give any.

    `source` names the history in errors. `false_alarms` is the target, as a share of held-out rows. `window`
    is the length of means and blocks in seconds, in place of one chosen from the sampling interval.
    `messages` is the budget for relations across sites, as a share of streaming's. With `keep`, only those
    constraints are given new limits, and none are looked for. `progress` is called with each step.
    """
    rows = len(history.times)
    if rows < MIN_ROWS:
        raise InputError(
            f"{source}: too short to learn from: it has {pluralize(rows, 'row')}, and needs at least {MIN_ROWS}. "
            "Give a history that covers every normal way of running, ideally several weeks."
        )
    seconds = covered_seconds(history, spec.sensors)
    if window is not None and seconds < MIN_WINDOWS * window:
        raise InputError(
            f"{source}: too short for windows of {format_duration(window)}: it covers {format_duration(seconds)}, and "
            f"needs {MIN_WINDOWS} windows. Give a shorter --window, or a longer history."
        )

    def select(part: History, report: Progress) -> tuple[dict[str, Signal], Selector]:
        signals = _read_signals(spec, part, report)
        if keep is None:
            return signals, _search(signals, window, messages, report)
        selector = Selector(window, report)
        for constraint in keep:
            selector.refit(constraint, signals)
        return signals, selector

    signals, selector = select(history.rows(slice(rows // 2)), lambda step: progress(f"forecast: {step}"))
    early, _ = _widen(selector.kept, signals, rows // 2, false_alarms)
    signals, selector = select(history, progress)
    if not selector.kept:
        raise InputError(
            f"{source}: found nothing to learn: no sensor has {MIN_SAMPLES} usable readings. Check with "
            "`sitebounds inspect` that the file is read correctly, and that the spec's min, max and stale_after fit it."
        )
    constraints, widening = _widen(selector.kept, signals, rows, false_alarms)
    covered = {name for constraint in constraints for name in constraint.terms}
    progress("forecast: testing on the second half")
    return Learned(
        constraints=constraints,
        forecast=_forecast(early, spec, history, rows // 2),
        sensors=len(covered),
        sites=len({signal.sensor.site for signal in signals.values()}),
        rows=rows,
        seconds=seconds,
        span=float(history.times[-1] - history.times[0]),
        widening=widening,
        block=selector.block,
        messages=selector.messages,
        unaffordable=selector.unaffordable,
        unknown_rows=len(selector.unknown),
        unstable=selector.unstable,
        glitches={name: signal.glitches for name, signal in signals.items() if signal.glitches},
        skipped=[name for name in history.sensors if name not in covered],
        going_stale=[
            name for name, s in signals.items() if (s.interval or 0) > s.sensor.settings.stale_after
        ],
    )


def _read_signals(spec: Spec, history: History, progress: Progress) -> dict[str, Signal]:
    signals = {}
    for number, name in enumerate(history.sensors, 1):
        progress(f"cleaning sensor {number:,} of {len(history.sensors):,}")
        if quote_sensor(name) and (signal := read_signal(history, name, spec.sensors[name])):
            signals[name] = signal
    return signals


def _search(
    signals: Mapping[str, Signal], window: float | None, messages: float, progress: Progress
) -> Selector:
    """Choose constraints within each site, and then across sites."""
    sites: dict[str, list[Signal]] = {}
    for signal in signals.values():
        sites.setdefault(signal.sensor.site, []).append(signal)
    stage = ""
    selector = Selector(window, lambda detail: progress(f"{stage}, {detail}"))
    gauges, shapes = [], []
    for number, members in enumerate(sites.values(), 1):
        stage = f"learning within site {number:,} of {len(sites):,}" if len(sites) > 1 else "learning"
        progress(stage)
        selector.learn_counters([signal for signal in members if signal.is_counter])
        if own := [signal for signal in members if not signal.is_counter]:
            gauges += own
            shapes.append(selector.learn_site(own).shape)
    if messages > 0 and len(shapes) > 1:
        stage = "learning across sites"
        progress(stage)
        budget = MessageBudget.of(messages, sites.values())
        selector.learn_across(gauges, AllowedRegion(block_diag(*shapes)), budget)
    return selector


def _widen(
    kept: list[Kept], signals: Mapping[str, Signal], rows: int, target: float
) -> tuple[list[LearnedConstraint], float]:
    """The final limits, and the smallest common factor that meets the target in cross-validation.

    Unstable ranges and scores past MAX_WIDENING have no say in the factor, or one bad sensor would blunt the rest.
    """
    worst = np.zeros(rows)
    for _, alarms, scores, stable in kept:
        if stable:
            worst[alarms] = np.maximum(worst[alarms], scores)
    worst[worst > MAX_WIDENING] = 0
    widening = max(1.0, float(np.quantile(worst, 1 - target, method="higher")))
    constraints = []
    for constraint, *_ in kept:
        factor = widening * (DRIFT_ROOM if constraint.drifts else 1)
        extra = (factor - 1) * (constraint.high - constraint.low) / 2
        low, high = constraint.low - extra, constraint.high + extra
        if constraint.kind == "change":  # between readings a change falls back to zero
            low, high = min(low, 0.0), max(high, 0.0)
        if name := constraint.level_of:
            low, high = max(low, signals[name].plausible[0]), min(high, signals[name].plausible[1])
        constraints.append(constraint._replace(low=low, high=high))
    return constraints, widening


def _forecast(early: list[LearnedConstraint], spec: Spec, history: History, start: int) -> Forecast | None:
    """Judge the rows from `start` on, glitches included, by constraints that were learned from those before."""
    if not early:
        return None
    later = history.rows(slice(start, None))
    alarmed = np.zeros(len(later.times), bool)
    shares = {}
    for index, values in constraint_series(early, history, spec.sensors):
        broken = (values[start:] < early[index].low) | (values[start:] > early[index].high)
        if broken.any():
            alarmed |= broken
            shares[early[index].name()] = float(broken.mean())
    parts = [float(part.mean()) for part in np.array_split(alarmed, FORECAST_PARTS)]
    return Forecast(
        rate=float(alarmed.mean()),
        best=min(parts),
        worst=max(parts),
        alarms=int(np.count_nonzero(alarmed & ~np.r_[False, alarmed[:-1]])),
        seconds=covered_seconds(later, spec.sensors),
        broken=dict(sorted(shares.items(), key=lambda item: -item[1])),
    )
