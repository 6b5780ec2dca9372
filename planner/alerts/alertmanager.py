"""Keeps an Alertmanager's alerts equal to the watch's open problems, through its v2 API.

Alertmanager resolves an alert that is not sent again in time, so a dead watch would pass for a recovery.
Ours therefore last for weeks, and end only when a watch resolves them. It asks which are firing, and so
also resolves those of the watch before it.

Alertmanager remembers for hours which labels it has paged for, and misses a recovery that falls within a silence.
So each alert gets an `episode` label when it begins to fire. Here it is known by its other labels, so that it keeps
its episode through updates and through a restart of the watch.

A problem that ended before it could be sent is fired all the same, and left to expire.
"""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from broker.common.clock import monotonic
from planner.alerts.endpoint import Endpoint
from planner.alerts.notification import INCIDENT, LEARNED_UNKNOWN, MONITOR, AlertState, Body, Subject
from planner.alerts.notifier import NotifierError
from planner.monitor.events import stamp

RESEND_SECONDS = 30.0  # Alertmanager forgets its alerts when it restarts
FIRING_SECONDS = 30 * 86400.0  # longer than a dead watch could go unnoticed
MIN_FIRING_SECONDS = 3.0  # Alertmanager notifies nobody of an alert that is resolved before its group is sent
MISSED_SECONDS = 60.0  # longer than Alertmanager's default `group_wait`
ALIVE_SECONDS = 4 * RESEND_SECONDS  # so that a failed resend or two pages nobody
EVENT_SECONDS = 3600.0  # as long as a node keeps a past violation on the broker
_PATH, _JOB, _PREFIX = "/api/v2/alerts", "sitebounds-watch", "Sitebounds"
_MAX_IN_POST = 500  # a few hundred kB, which a proxy in front of it will pass

# An alert's name and severity, by verdict or else by event.
_KINDS = {
    "violated": ("Violated", "critical"),
    "unknown": ("Unknown", "warning"),
    "at_risk": ("AtRisk", "warning"),
    "blind": ("Blind", "critical"),
    "incident": ("Incident", "warning"),
    "learned_unknown": ("LearnedUnknown", "warning"),
    "site_lost": ("SiteLost", "info"),
    "sensor_lost": ("SensorLost", "info"),
}
_EVENTS = {
    "twins": "Twins",
    "past_violation": "PastViolation",
    "missed": "PastViolation",
    "overflow": "PastViolation",
}
_SUBJECTS = {"Blind": MONITOR, "Incident": INCIDENT, "LearnedUnknown": LEARNED_UNKNOWN}

Labels = frozenset[tuple[str, str]]


class _Alert(NamedTuple):
    summary: str
    start: float
    end: float
    episode: str = ""


class Alertmanager:
    """A notifier. `watch` tells this watch's alerts from those of another on the same fleet.

    Its owner sets `state`, and calls `notify` after each change and whenever it is `due`.
    """

    def __init__(self, endpoint: Endpoint, fleet: str, watch: str, *, dead_man: bool = False) -> None:
        parts = urlsplit(endpoint.url)
        path = parts.path.rstrip("/").removesuffix(_PATH) + _PATH
        self.state = AlertState()
        self._endpoint = replace(endpoint, url=parts._replace(path=path).geturl())
        self._own = {"job": _JOB, "fleet": fleet, "watch": watch}
        self._dead_man = dead_man
        self._resend_at = self._due_at = -math.inf

    @property
    def due(self) -> bool:
        """Whether it is time to repeat the alerts, or to resolve one that was too young."""
        return monotonic() >= self._due_at

    def notify(self, message: dict[str, Any]) -> None:
        """Fire what is missing, then resolve what is over. Every so often, send all that fires again."""
        self._due_at = math.inf  # a failure is retried anyway
        firing, now = self._firing()
        state, began = self.state, monotonic()
        resend = began >= self._resend_at
        wanted = dict(self._wanted(state, now))
        changed = {
            labels: alert._replace(episode=firing.get(labels, alert).episode)
            for labels, alert in self._missed(message, firing, now)
            if labels not in wanted
        }
        for labels, alert in wanted.items():
            if (old := firing.get(labels)) is None:
                changed[labels] = alert
            elif resend or old.summary != alert.summary or _expires(old, now) != _expires(alert, now):
                changed[labels] = alert._replace(start=old.start, episode=old.episode)
        wait = math.inf
        for labels, alert in firing.items():
            if labels in wanted or _expires(alert, now) or not _is_over(dict(labels), state):
                continue
            if now - alert.start >= MIN_FIRING_SECONDS or state.stopped:
                changed[labels] = alert._replace(end=max(alert.start, now))
            else:
                wait = 1.0
        alerts = [_to_json(labels, alert) for labels, alert in changed.items()]
        for first in range(0, len(alerts), _MAX_IN_POST):
            self._endpoint.post(alerts[first : first + _MAX_IN_POST])
        if resend:
            self._resend_at = began + RESEND_SECONDS
        self._due_at = min(self._resend_at, began + wait)

    def _firing(self) -> tuple[dict[Labels, _Alert], float]:
        """Our alerts there, and the time by Alertmanager's clock."""
        body, date = self._endpoint.get(urlencode({"filter": f'job="{_JOB}"'}))
        try:
            firing = {
                frozenset(label for label in alert["labels"].items() if label[0] != "episode"): _Alert(
                    alert["annotations"].get("summary", ""),
                    datetime.fromisoformat(alert["startsAt"]).timestamp(),
                    datetime.fromisoformat(alert["endsAt"]).timestamp(),
                    alert["labels"].get("episode", ""),
                )
                for alert in json.loads(body)
                if self._own.items() <= alert["labels"].items()
            }
            # If our clock were ahead, an end would lie in its future, and resolve nothing.
            now = time.time() if date is None else parsedate_to_datetime(date).timestamp()
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise NotifierError("its answer is not Alertmanager's (check its URL)") from None
        return firing, now

    def _labels(self, name: str, severity: str, body: Body) -> Labels:
        about = {key: str(body[key]) for key in ("constraint", "site") if key in body}
        return frozenset((self._own | {"alertname": _PREFIX + name, "severity": severity} | about).items())

    def _labels_of(self, body: Body) -> list[Labels]:
        """The alerts that a problem fires. An `unknown` constraint may also have an unresolved alarm."""
        kinds = (str(body.get(key)) for key in ("event", "verdict", "unresolved"))
        return [self._labels(*_KINDS[kind], body) for kind in kinds if kind in _KINDS]

    def _wanted(self, state: AlertState, now: float) -> Iterator[tuple[Labels, _Alert]]:
        if self._dead_man:  # first, since it must inhibit the next
            yield (
                self._labels("WatchAlive", "none", {}),
                _Alert("the watch is running", now, now + ALIVE_SECONDS),
            )
        if self._dead_man or state.stopped:
            summary = "the watch has stopped, so no verdict is known"
            yield (
                self._labels("WatchDown", "critical", {}),
                _Alert(summary, now, now + FIRING_SECONDS, state.began),
            )
        for body in state.problems.values():
            for labels in self._labels_of(body):
                yield labels, _Alert(body["text"], now, now + FIRING_SECONDS, _episode(body))

    def _missed(
        self, message: dict[str, Any], firing: dict[Labels, _Alert], now: float
    ) -> Iterator[tuple[Labels, _Alert]]:
        """Alerts that expire by themselves: one-off events, and problems that never fired."""
        for body in message["notifications"]:
            if body["event"] in _EVENTS:
                labels = self._labels(_EVENTS[body["event"]], "warning", body)
                yield labels, _Alert(body["text"], now, now + EVENT_SECONDS, _episode(body))
            for labels in self._labels_of(body):
                if labels not in firing:
                    summary = f"at {body.get('time')}, {body['text']}"
                    yield labels, _Alert(summary, now, now + MISSED_SECONDS, _episode(body))


def _episode(body: Body) -> str:
    """It comes from the notification, so that every member of a cluster gets the same labels."""
    return str(body.get("since") or body.get("time", ""))


def _expires(alert: _Alert, now: float) -> bool:
    """Whether an alert was meant to end by itself, within hours, and not to last for weeks."""
    return alert.end <= now + 2 * EVENT_SECONDS


def _is_over(labels: dict[str, str], state: AlertState) -> bool:
    """Whether an alert that we are not firing may be resolved. It may be from a watch that knew more."""
    name = labels.get("alertname", "").removeprefix(_PREFIX)
    if "constraint" in labels:
        subject = Subject.of("constraint", labels["constraint"])
    elif "site" in labels:
        subject = Subject.of("site", labels["site"])
    elif name in _SUBJECTS:
        subject = _SUBJECTS[name]
    else:
        return True
    if (problem := state.problems.get(subject)) is None:
        return state.has_recovered(subject)
    if name == "AtRisk":
        return "violated" in (problem.get("verdict"), problem.get("unresolved"))
    return name not in ("Violated", "SensorLost")  # a lost site does not mean that its sensor is back


def _to_json(labels: Labels, alert: _Alert) -> dict[str, Any]:
    return {
        "labels": dict(labels) | ({"episode": alert.episode} if alert.episode else {}),
        "annotations": {"summary": alert.summary},
        "startsAt": stamp(alert.start),
        "endsAt": stamp(alert.end),
    }
