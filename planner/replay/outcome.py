"""One whole replay: the run, the truth, the scores, the alerts and the baselines."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from broker.common.errors import InputError
from planner.history.counters import counter_warnings
from planner.history.load import History
from planner.plan.model import Plan
from planner.replay.anomalies import Detection, ReplayedIncident, find_incidents, take_labels
from planner.replay.fixed_shares import fixed_shares
from planner.replay.uploads import with_uploads
from planner.simulate.advice import Gaps, advise
from planner.simulate.alert_episodes import WEEK, Alerts, count_alerts, exact_verdicts
from planner.simulate.baselines import Baseline, Streaming, compare
from planner.simulate.costs import Comparison
from planner.simulate.holdout import SeenRows, seen_rows
from planner.simulate.run import AT_RISK, UNKNOWN, run_fleet
from planner.simulate.score import Score, Trial
from planner.simulate.traffic import Timers
from planner.simulate.wire import Wire, plan_traffic
from planner.solve.system import Flags

FORMAT = 1
MAX_JUDGEMENTS = 50_000_000  # rows x parts; a minute or two, and several GB
MAX_SECOND_RUN = 100_000  # rows x terms, or about a second: a one-way plan is also run with --confirm


class WithConfirm(NamedTuple):
    """The same rules under `--confirm`. `total_bytes` is None where the table is too large to run twice."""

    alerts: Alerts
    total_bytes: float | None
    at_risk_rows: int | None  # a window can leave some. None if it was not run, and the plan has a window


@dataclass(frozen=True)
class Outcome(Trial):
    """What a replay found.

    `seen` gives the scored rows that the plan was fitted on, if the plan records that, and `skipped_rows`
    counts the earlier ones that were left out. `hold` is `--for`, in seconds. `fixed_shares` is a reason where
    that plan could not be made.
    """

    seen: SeenRows | None
    skipped_rows: int
    score: Score
    scores: dict[str, Score]
    gaps: Gaps
    comparison: Comparison
    streaming: Streaming
    deadband: Baseline
    fixed_shares: Baseline | str
    hold: float
    alerts: Alerts
    with_confirm: WithConfirm | None
    incidents: list[ReplayedIncident]
    detection: Detection | None
    advice: list[str]

    @property
    def cost(self) -> Baseline:
        """The plan's reports and asks, and their payload bytes."""
        wires = self.run.wires.values()
        return Baseline(sum(w.messages for w in wires), sum(w.bytes for w in wires), self.score.false_alarms)

    @cached_property
    def costliest(self) -> list[Wire]:
        """Every site's messages, the most bytes first."""
        totals = self.comparison.traffic("plan").total_by_site(self.comparison.timers)
        return sorted(self.run.wires.values(), key=lambda wire: -totals[wire.site])

    @cached_property
    def anomalous(self) -> Flags:
        """The rows that are labelled anomalous. A breakpoint has the label of the row before it."""
        if self.detection is None:
            return np.zeros_like(self.is_row)
        return self.detection.anomalous.take(np.cumsum(self.is_row) - 1)

    @property
    def unlabelled_alerts(self) -> int:
        """How many alerts overlap no labelled anomaly, apart from those that end as the windows first fill."""
        scored = np.cumsum(self.is_row) > (0 if self.detection is None else self.detection.warm_up_rows)
        return sum(
            bool(scored[e.rows].any() and not self.anomalous[e.rows].any()) for e in self.alerts.episodes
        )

    @property
    def worst_first(self) -> list[str]:
        """The constraints, by the rows on which they were missed, then broken or falsely at risk."""
        rank = {name: (-s.missed, -s.violations - s.false_alarms) for name, s in self.scores.items()}
        return sorted(rank, key=rank.__getitem__)

    @cached_property
    def stale_after(self) -> float:
        """The seconds of silence after which some sensor is stale."""
        return min(s.stale_after for s in self.plan.sensors.values())

    def weekly(self, count: int) -> float | None:
        """A count as a rate per week, or None if the rows have no times."""
        seconds = self.comparison.seconds
        return count * WEEK / seconds if seconds else None

    def to_json(self) -> dict[str, Any]:
        """Every figure, as `replay --json` prints it."""
        wires, history, comparison = self.run.wires, self.history, self.comparison
        return {
            "format": FORMAT,
            "fleet": self.plan.name,
            "rows": self.rows,
            "start": history.stamps[0],
            "end": history.stamps[-1],
            "fitted_rows": None if self.seen is None else self.seen.length,
            "skipped_rows": self.skipped_rows,
            "traffic": comparison.to_json(),
            **asdict(self.score),
            "constraints": {name: asdict(score) for name, score in self.scores.items()},
            "rows_by_sensor": asdict(self.gaps),
            "alerts": {"for": self.hold, **self._alerts_json(self.alerts)},
            "with_confirm": self._confirm_json(),
            "incidents": [incident.to_json(history) for incident in self.incidents],
            "labels": self._labels_json(),
            "messages": self.cost.messages,
            "bytes": self.cost.bytes,
            "messages_by_site": {site: wire.messages for site, wire in wires.items()},
            "bytes_by_site": {site: wire.bytes for site, wire in wires.items()},
            "asks_by_site": {site: wire.asks for site, wire in wires.items() if wire.asks},
            "heartbeats": {
                "seconds": self.plan.heartbeat,
                "messages": sum(wire.heartbeats for wire in wires.values()),
                "bytes": sum(wire.heartbeat_bytes for wire in wires.values()),
            },
            "streaming": asdict(self.streaming.cost),
            "deadband": asdict(self.deadband),
            "paper": None if isinstance(self.fixed_shares, str) else asdict(self.fixed_shares),
            "advice": self.advice,
        }

    def _alerts_json(self, alerts: Alerts) -> dict[str, Any]:
        weekly = {kind: self.weekly(count) for kind, count in alerts.counts.items()}
        return {
            "episodes": alerts.counts,
            "per_week": weekly,
            "violations": alerts.violations,
            "violations_too_short": alerts.too_short,
        }

    def _labels_json(self) -> dict[str, Any] | None:
        if self.detection is None:
            return None
        return self.detection.to_json() | {"alerts_outside_spans": self.unlabelled_alerts}

    def _confirm_json(self) -> dict[str, Any] | None:
        if self.with_confirm is None:
            return None
        alerts, total, _ = self.with_confirm
        return {"alerts": self._alerts_json(alerts), "total_bytes": None if total is None else round(total)}


def replay(
    plan: Plan,
    history: History,
    progress: Callable[[str], None] = lambda step: None,
    *,
    hold: float = 0.0,
    labels: str | None = None,
    all_rows: bool = False,
) -> Outcome:
    """Try a plan on a history of `plan.columns`. Raises InputError.

    `progress` is called with each step's text. `hold` is `watch --for`, in seconds. `labels` names a further
    column of the history, with anomaly labels. If the plan held out the end of this very history, only that
    is scored, unless `all_rows` is set.
    """
    if not plan.constraints:
        raise InputError(
            "this plan only records, so there is nothing to replay. Add a constraint to its spec."
        )
    seen, skipped = seen_rows(plan, history), 0
    held_out = plan.fitted_on is not None and plan.fitted_on.held_out and not all_rows
    if held_out and seen is not None and seen.identical and seen.rows.stop < len(history.times):
        skipped = seen.rows.stop
        history, seen = history.rows(slice(skipped, None)), SeenRows(slice(0, 0), identical=True)
    row_labels = None
    if labels is not None:
        history, row_labels = take_labels(history, labels)
    _check_limits(plan, history, hold)
    trial = Trial.of(plan, history, progress)
    score, verdicts = Score.of(trial), trial.run.verdicts
    alerts = count_alerts(plan, trial.history.times, verdicts, trial.truth, hold)
    detection = None
    if row_labels is not None:
        detection = Detection.of(plan, history.times, verdicts[:, trial.is_row], row_labels)
    progress("trying the alternatives")
    streaming = Streaming.of(plan, history)
    comparison, deadband = compare(trial, streaming, score.false_alarms)
    return Outcome(
        **vars(trial),
        seen=seen,
        skipped_rows=skipped,
        score=score,
        scores={name: Score.of(trial, [at]) for at, name in enumerate(plan.constraints)},
        gaps=Gaps.of(trial),
        comparison=with_uploads(comparison, history, streaming),
        streaming=streaming,
        deadband=deadband,
        fixed_shares=fixed_shares(trial, history),
        hold=hold,
        alerts=alerts,
        with_confirm=_with_confirm(trial, comparison.timers, hold),
        incidents=find_incidents(trial, alerts),
        detection=detection,
        advice=[
            *_data_warnings(plan, history),
            *advise(plan, trial.readings, (verdicts == UNKNOWN).any(axis=0).sum()),
        ],
    )


def _data_warnings(plan: Plan, history: History) -> list[str]:
    units = {name: settings.unit for name, settings in plan.sensors.items()}
    terms = dict.fromkeys(term for constraint in plan.constraints.values() for term in constraint.terms)
    return [*history.unit_warnings(units), *counter_warnings(history, terms)]


def _check_limits(plan: Plan, history: History, hold: float) -> None:
    rows = len(history.times)
    parts = sum(rule.constraint is not None for site in plan.sites.values() for rule in site.rules)
    if rows * parts > MAX_JUDGEMENTS:
        raise InputError(
            f"the data has {rows:,} rows, and the limit is {MAX_JUDGEMENTS // parts:,} for a plan of "
            f"{parts:,} parts. Replay a shorter period."
        )
    if hold and history.times[0] == history.times[-1]:
        raise InputError(
            "--for needs rows with times, and these span none. Leave it out, or add a time column."
        )


def _with_confirm(trial: Trial, timers: Timers, hold: float) -> WithConfirm | None:
    """`--confirm` turns each open verdict into the true one, so a large table can do without a second run."""
    plan, history, truth, run = trial.plan, trial.history, trial.truth, trial.run
    if plan.confirm:
        return None
    unsettled = (run.verdicts == AT_RISK) | ((run.verdicts == UNKNOWN) & truth.assumed)
    verdicts = np.where(unsettled, exact_verdicts(truth), run.verdicts)
    if np.array_equal(verdicts, run.verdicts):
        return None
    if len(history.times) * sum(len(c.terms) for c in plan.constraints.values()) > MAX_SECOND_RUN:
        alerts = count_alerts(plan, history.times, verdicts, truth, hold)
        return WithConfirm(alerts, None, None if plan.windows else 0)
    second = run_fleet(replace(plan, confirm=True), history, lambda step: None, trial.readings)
    alerts = count_alerts(plan, history.times, second.verdicts, truth, hold)
    traffic = plan_traffic(plan, second.wires, aliases=plan.compact)
    at_risk = trial.count((second.verdicts == AT_RISK).any(axis=0))
    return WithConfirm(alerts, traffic.cost(timers).total, at_risk)
