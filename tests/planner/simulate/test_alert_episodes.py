"""Verdicts by row become the alerts that `watch` would raise."""

import numpy as np
import pytest

from planner.monitor.debounce import Debouncer
from planner.monitor.events import Change
from planner.simulate.alert_episodes import count_alerts
from planner.simulate.run import VERDICTS
from planner.simulate.truth import Truth
from sitecheck.core.parts import ANYTHING
from tests.support import meters, plan_of

# A row is ok, unknown, falsely at risk, at risk while broken, or violated.
CODES = {".": "ok", "?": "unknown", "f": "at_risk", "r": "at_risk", "V": "violated"}


def alerts_of(folder, hold=0, **series):
    """The alerts for each constraint's rows, which are a minute apart."""
    plan = plan_of(folder, meters("ab"), dict.fromkeys(series, "a + b <= 50"))
    marks = np.array([list(rows) for rows in series.values()])
    verdicts = np.vectorize(lambda mark: VERDICTS.index(CODES[mark]))(marks).astype(np.int8)
    holds, broken, never = np.isin(marks, [".", "f"]), np.isin(marks, ["r", "V"]), np.zeros(marks.shape, bool)
    truth = Truth(np.zeros(marks.shape), holds, broken, never, never, np.zeros(marks.shape, int))
    return count_alerts(plan, 60.0 * np.arange(marks.shape[1]), verdicts, truth, hold)


def kinds(alerts):
    return [episode.kind for episode in alerts.episodes]


def test_an_episode_is_real_if_the_limit_broke_at_any_time_in_it(tmp_path):
    assert kinds(alerts_of(tmp_path, total=".ffrf.ff?.??.V")) == ["real", "false", "unknown", "real"]


def test_a_hold_time_hides_short_episodes_and_counts_the_real_ones_lost(tmp_path):
    alerts = alerts_of(tmp_path, hold=150, total=".f....VV....fff....")
    assert (kinds(alerts), alerts.too_short) == (["false"], 1)


def test_flapping_within_the_hold_time_is_one_episode_from_its_first_row(tmp_path):
    (episode,) = alerts_of(tmp_path, hold=150, total=".r.f.f.f.f....").episodes
    assert (episode.kind, episode.rows) == ("real", slice(1, 10))


def test_written_constraints_alert_separately_and_learned_ones_together(tmp_path):
    assert len(alerts_of(tmp_path, x=".VV..", y="..VV.").episodes) == 2
    assert len(alerts_of(tmp_path, learned_x=".VV..", learned_y="..VV.").episodes) == 1


@pytest.mark.parametrize("hold", [0, 60, 150, 400])
def test_there_are_as_many_episodes_as_a_debouncer_ticking_every_second_raises(tmp_path, hold):
    rng = np.random.default_rng(hold)
    rows = "".join(np.repeat(rng.choice(list("....?fV"), 120), rng.integers(1, 6, 120)))
    debouncer, notified, last = Debouncer(hold), [], None
    for second in range(60 * (len(rows) - 1) + 1):
        if (verdict := CODES[rows[second // 60]]) != last:
            notified += debouncer.on_change(Change("total", verdict, last, ANYTHING, ANYTHING), second)
            last = verdict
        notified += debouncer.tick(second, grace=0)
    raised = sum(change.verdict != "ok" and change.previous in (None, "ok") for change in notified)
    assert len(alerts_of(tmp_path, hold, total=rows).episodes) == raised > 3
