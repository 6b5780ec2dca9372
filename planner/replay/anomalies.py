"""Anomalies in a replay: the incidents of learned constraints, and the verdicts against a column of labels.

Each labelled row is scored by itself, with no point adjustment.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from planner.history.load import History, load_history
from planner.history.paths import DataPaths, describe_paths
from planner.monitor.incidents import Incident, find_incident
from planner.plan.model import Plan
from planner.simulate.alert_episodes import Alerts, learned_places, spans
from planner.simulate.run import AT_RISK, OK, UNKNOWN, VIOLATED
from planner.simulate.score import Trial
from planner.simulate.truth import latest_rows
from planner.solve.system import Flags, Floats
from sitecheck.core.documents import quote
from sitecheck.table.options import DETECT, TableOptions

_LABEL_WORDS = dict.fromkeys(("false", "no", "normal"), 0.0) | dict.fromkeys(
    ("true", "yes", "anomaly", "anomalous", "abnormal", "attack", "fault"), 1.0
)


def load_labelled(
    paths: DataPaths, plan: Plan, column: str | None, options: TableOptions = DETECT
) -> History:
    """The plan's sensors, and the labels under their column's own name, if there is one. Raises InputError."""
    columns, options = plan.columns, replace(options, default_zone=plan.timezone or None)
    words = {name: dict(settings.values) for name, settings in plan.sensors.items() if settings.values}
    if column is None:
        return load_history(paths, columns, options, words=words)
    if column in plan.sensors or column in columns.values():
        raise InputError(
            f"--labels {quote(column)}: that is one of the plan's sensors. Name the label column."
        )
    try:
        return load_history(paths, columns | {column: column}, options, words=words | {column: _LABEL_WORDS})
    except InputError:
        load_history(paths, columns, options, words=words)  # raises again unless the labels were the cause
    raise InputError(
        f"--labels {quote(column)}: {describe_paths(paths)} has no single column of that name. "
        "`sitebounds inspect` lists the columns."
    )


def take_labels(history: History, column: str) -> tuple[History, Floats]:
    """The history without its label column, and each row's label. A blank cell repeats the one before."""
    place = history.sensors.index(column)
    labels = history.values[latest_rows(history.given[:, place]), place]
    if not (labels >= 0).any():
        raise InputError(
            f"--labels {quote(column)}: no row has a label that can be read. "
            "Write 0 for a normal row and 1 for an anomalous one."
        )
    return history.columns([name for name in history.sensors if name != column]), labels


@dataclass(frozen=True)
class Detection:
    """How well the verdicts match the labels.

    An anomalous row is detected if some constraint is `at_risk` or `violated`. A normal row is a false alarm
    if some constraint is not `ok`. `delays` has, for each labelled span, the (rows, seconds) until it was
    first detected, or None. `warm_up_rows`, in which windows first fill, do not count as normal rows.
    """

    anomalous: Flags
    detected_rows: int
    normal_rows: int
    false_alarm_rows: int
    unknown_rows: int  # the false alarms that were only `unknown`
    unlabelled_rows: int
    warm_up_rows: int
    delays: list[tuple[int, float] | None]

    @classmethod
    def of(cls, plan: Plan, times: Floats, verdicts: NDArray[np.int8], labels: Floats) -> "Detection":
        """Score an array of constraints by rows. A label is 0 if normal, above 0 if anomalous, else absent."""
        anomalous, normal = labels > 0, labels == 0
        alarm = ((verdicts == AT_RISK) | (verdicts == VIOLATED)).any(axis=0)
        # The first complete block can end two lengths after the start.
        filling = times < times[0] + 2 * max((window.seconds for window in plan.windows.values()), default=0)
        warm_up = np.logical_and.accumulate(filling & (verdicts == UNKNOWN).any(axis=0))
        scored = normal & ~warm_up
        false = scored & (verdicts != OK).any(axis=0)
        delays: list[tuple[int, float] | None] = []
        for rows in spans(anomalous):
            late = int(alarm[rows].argmax())
            delays.append((late, float(times[rows][late] - times[rows][0])) if alarm[rows].any() else None)
        return cls(
            anomalous=anomalous,
            detected_rows=int((anomalous & alarm).sum()),
            normal_rows=int(scored.sum()),
            false_alarm_rows=int(false.sum()),
            unknown_rows=int((false & ~alarm).sum()),
            unlabelled_rows=int((~anomalous & ~normal).sum()),
            warm_up_rows=int(warm_up.sum()),
            delays=delays,
        )

    @property
    def anomalous_rows(self) -> int:
        """How many rows are labelled anomalous."""
        return int(self.anomalous.sum())

    @property
    def found(self) -> list[tuple[int, float]]:
        """The delays of the spans that were detected."""
        return [delay for delay in self.delays if delay is not None]

    @property
    def mean_delay(self) -> tuple[float, float] | None:
        """The mean (rows, seconds) over the spans that were detected."""
        if not self.found:
            return None
        rows, seconds = np.mean(self.found, axis=0).tolist()
        return rows, seconds

    def to_json(self) -> dict[str, Any]:
        """The `labels` object of `replay --json`. A rate over no rows is null."""
        rows, seconds = self.mean_delay or (None, None)
        return {
            "detection_rate": self.detected_rows / self.anomalous_rows if self.anomalous_rows else None,
            "false_alarm_rate": self.false_alarm_rows / self.normal_rows if self.normal_rows else None,
            "mean_delay_rows": rows,
            "mean_delay_seconds": seconds,
            "spans": len(self.delays),
            "spans_detected": len(self.found),
            "delay_seconds_by_span": [None if delay is None else delay[1] for delay in self.delays],
            "anomalous_rows": self.anomalous_rows,
            "normal_rows": self.normal_rows,
            "unlabelled_rows": self.unlabelled_rows,
            "warm_up_rows": self.warm_up_rows,
        }


class ReplayedIncident(NamedTuple):
    """An incident, as it stood on the row where most constraints were broken. `rows` spans the broken rows."""

    rows: slice
    length: int  # in the table's own rows, and at least 1
    incident: Incident

    def to_json(self, history: History) -> dict[str, Any]:
        """An entry of `incidents` in `replay --json`."""
        return {
            "start": history.stamps[self.rows.start],
            "end": history.stamps[self.rows.stop - 1],
            "rows": self.length,
            "constraints": self.incident.constraints,
            "sensors": self.incident.sensors,
        }


def find_incidents(trial: Trial, alerts: Alerts) -> list[ReplayedIncident]:
    """One incident for each real alert on the learned constraints, oldest first."""
    plan, truth = trial.plan, trial.truth
    places, names = learned_places(plan), list(plan.constraints)
    sensors = {
        place: list(dict.fromkeys(map(plan.sensor_of, plan.constraints[names[place]].terms)))
        for place in places
    }
    counts = truth.broken[list(places)].sum(axis=0)
    found = []
    for episode in alerts.episodes:
        if episode.kind == "real" and episode.places == places:
            broken = episode.rows.start + counts[episode.rows].nonzero()[0]
            worst = broken[counts[broken].argmax()]
            if incident := find_incident(
                {names[at]: sensors[at] for at in places if truth.broken[at, worst]}
            ):
                rows = slice(int(broken[0]), int(broken[-1]) + 1)
                found.append(ReplayedIncident(rows, max(int(trial.is_row[rows].sum()), 1), incident))
    return found
