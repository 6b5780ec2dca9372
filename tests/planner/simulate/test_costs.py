"""Total bytes for the plan and its baselines, and what is said of them."""

import re

import numpy as np
import pytest

from planner.replay.summary import summarise
from planner.simulate.cost_wording import assumptions, costlier_than_streaming, headline
from planner.simulate.link import publish_bytes
from planner.simulate.traffic import SiteTraffic, Traffic
from tests.planner.replay.cases import tried
from tests.support import meters

TOTAL = {"total": "a + b <= 50"}
HOURS = 3600 * np.arange(241)
PING = 84


def hourly(folder, **top):
    """The comparison for ten quiet days of two sites that read 12.5 every hour."""
    rows = [[12.5, 12.5]] * len(HOURS)
    return tried(folder, meters("ab"), TOTAL, rows, HOURS, top={"stale_after": "3h", **top})


@pytest.mark.parametrize(
    ("payload", "options", "packets"),
    [
        (4, {"qos": 0, "mqtt5": False, "aliased": False}, 15),
        (4, {"qos": 1, "mqtt5": False, "aliased": False}, 17 + 4),
        (4, {"qos": 1, "mqtt5": True, "aliased": True}, 14 + 4),
        (116, {"qos": 1, "mqtt5": False, "aliased": False}, 129 + 4),
        (117, {"qos": 1, "mqtt5": False, "aliased": False}, 131 + 4),
    ],
)
def test_a_publish_costs_its_packets_and_one_set_of_headers(payload, options, packets):
    assert publish_bytes("trial/a", payload, **options) == packets + 80


def test_pings_fill_the_time_between_heartbeats():
    site = SiteTraffic(
        0, 0, silences=np.array([140.0]), repeats=np.ones(1), heartbeat_bytes=np.array([300.0])
    )
    cost = Traffic({"a": site}, keepalive=15).cost(60)
    assert (cost.heartbeats, cost.pings) == (2 * 300, (3 + 3 + 1) * PING)


def test_streaming_pays_for_bare_readings_and_for_pings_between_them(tmp_path):
    streaming = hourly(tmp_path, heartbeat="15m").comparison.costs.streaming
    assert (streaming.reports, streaming.heartbeats) == (2 * 241 * 95, 2 * 240 * 3 * PING)


def test_a_silent_deadband_pays_for_the_same_heartbeat(tmp_path):
    deadband = hourly(tmp_path, heartbeat="15m").comparison.costs.deadband
    assert deadband.total == 2 * (95 + (240 * 4 - 1) * PING)


def test_the_baselines_get_topic_aliases_when_the_plan_does(tmp_path):
    comparison = hourly(tmp_path, heartbeat="1h", wire="compact").comparison
    assert comparison.costs.streaming.total == 2 * 241 * 92
    assert comparison.costs_without_aliases.streaming.total == 2 * 241 * 95
    assert comparison.costs_without_aliases.plan.total > comparison.costs.plan.total
    assert "assume MQTT 5 topic aliases" in " ".join(assumptions(comparison))


def test_a_month_is_thirty_days_of_one_site(tmp_path):
    traffic = hourly(tmp_path, heartbeat="1h").to_json()["traffic"]
    assert traffic["streaming"]["per_site_per_month"] == 3 * 241 * 95


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_another_heartbeat_is_priced_as_a_plan_with_it_would_be(tmp_path, wire):
    priced = hourly(tmp_path, heartbeat="1m", wire=wire).comparison.by_heartbeat[900]
    real = hourly(tmp_path, heartbeat="15m", wire=wire).comparison.costs
    assert [cost.total for cost in priced] == pytest.approx([cost.total for cost in real], rel=0.02)


def test_the_headline_says_when_streaming_would_notice_a_loss_sooner(tmp_path):
    slow, fast = (headline(hourly(tmp_path, heartbeat=heartbeat).comparison) for heartbeat in ("4h", "1h"))
    assert slow.endswith("within 6h. Streaming notices in 90m, when a reading is missed.")
    assert fast.endswith("All three notice a lost site within 90m.")


def test_a_plan_that_costs_more_than_streaming_says_so_first(tmp_path):
    assert summarise(hourly(tmp_path)).startswith("This plan costs more than streaming")


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_the_suggested_change_makes_the_plan_cheaper_than_streaming(tmp_path, wire):
    warning = costlier_than_streaming(hourly(tmp_path, wire=wire).comparison)
    changes = dict(re.findall(r'(\w+) = "(\w+)"', warning))
    assert costlier_than_streaming(hourly(tmp_path, **{"wire": wire} | changes).comparison) is None
