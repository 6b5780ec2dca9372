"""The stretches in which learned constraints broke, each explained by the sensors that they share."""

from typing import Any, NamedTuple

from planner.history.load import History
from planner.monitor.incidents import Incident, find_incident
from planner.simulate.alert_episodes import Alerts, learned_places
from planner.simulate.score import Trial


class PastIncident(NamedTuple):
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


def find_incidents(trial: Trial, alerts: Alerts) -> list[PastIncident]:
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
                found.append(PastIncident(rows, max(int(trial.is_row[rows].sum()), 1), incident))
    return found
