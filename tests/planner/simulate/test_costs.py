"""Total bytes for the plan and its baselines, and what is said of them."""

import re

import numpy as np
import pytest

from planner.replay.findings import warnings
from planner.replay.summary import summarise
from planner.simulate.traffic import SiteTraffic, Timers, Traffic, publish_bytes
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
        0, 0, silences=np.array([160.0]), repeats=np.ones(1), heartbeat_bytes=np.array([300.0])
    )
    cost = Traffic({"a": site}, keepalive=15).cost(Timers(68, None))
    assert (cost.heartbeats, cost.pings) == (2 * 300, (4 + 4 + 1) * PING)


def costs(folder, **top):
    comparison = hourly(folder, **top).comparison
    return comparison.at(comparison.timers)


def test_streaming_pays_for_bare_readings_and_for_pings_between_them(tmp_path):
    streaming = costs(tmp_path, heartbeat="15m")["streaming"]
    assert (streaming.reports, streaming.heartbeats) == (2 * 241 * 95, 2 * 240 * 3 * PING)


@pytest.mark.parametrize("top", [{"heartbeat": "15m"}, {"heartbeat": "5h", "keepalive": "15m"}])
def test_a_silent_deadband_pays_to_notice_a_loss_as_soon(tmp_path, top):
    assert costs(tmp_path, **top)["deadband"].total == 2 * (95 + (240 * 4 - 1) * PING)


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_with_a_keepalive_each_heartbeat_replaces_a_ping(tmp_path, wire):
    cost = costs(tmp_path, heartbeat="5h", keepalive="15m", wire=wire)["plan"]
    assert cost.pings == pytest.approx(2 * 48 * 19 * PING, rel=0.01)


def test_the_baselines_get_topic_aliases_when_the_plan_does(tmp_path):
    traffic = hourly(tmp_path, heartbeat="1h", wire="compact").to_json()["traffic"]
    assert traffic["streaming"]["total"] == 2 * 241 * 92
    assert traffic["without_topic_aliases"]["streaming"]["total"] == 2 * 241 * 95
    assert traffic["without_topic_aliases"]["plan"]["total"] > traffic["plan"]["total"]


def test_a_month_is_thirty_days_of_one_site(tmp_path):
    traffic = hourly(tmp_path, heartbeat="1h").to_json()["traffic"]
    assert traffic["streaming"]["per_site_per_month"] == 3 * 241 * 95


@pytest.mark.parametrize(
    ("own", "other"),
    [
        ({"heartbeat": 60}, {"heartbeat": 900}),
        ({"heartbeat": 600, "keepalive": 60}, {"heartbeat": 9000, "keepalive": 900}),
    ],
)
@pytest.mark.parametrize("wire", ["json", "compact"])
def test_other_timers_are_priced_as_a_plan_with_them_would_be(tmp_path, wire, own, other):
    priced = hourly(tmp_path, wire=wire, **own).comparison.by_timers[
        other["heartbeat"], other.get("keepalive")
    ]
    for scheme, cost in costs(tmp_path, wire=wire, **other).items():
        assert priced[scheme].total == pytest.approx(cost.total, rel=0.02)


@pytest.mark.parametrize(
    ("top", "text"),
    [
        ({"heartbeat": "4h"}, "within 6h (streaming: 90m)\n"),
        ({"heartbeat": "1h"}, "within 90m\n"),
        ({"heartbeat": "1h", "keepalive": "1m"}, "within 90s; 90m for a message that the broker drops\n"),
    ],
)
def test_the_summary_says_how_soon_a_loss_is_noticed(tmp_path, top, text):
    assert text in summarise(hourly(tmp_path, **top))


def test_a_plan_that_costs_more_than_streaming_says_so_and_what_would_mend_it(tmp_path):
    (warning,) = warnings(hourly(tmp_path))
    assert re.match(
        r'this plan costs more than streaming.*wire = "compact".*heartbeat several times longer', warning
    )
    assert not warnings(hourly(tmp_path, wire="compact", heartbeat="3h"))
