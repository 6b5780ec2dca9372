"""The server, the metrics and the page, over a simulated fleet."""

import json
import re
import socket
import threading
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker.common.errors import InputError
from planner.alerts.delivery import Health
from planner.display.web.board import Board
from planner.display.web.metrics import metrics
from planner.display.web.server import MAX_CLIENTS, serving
from planner.log.keeper import LogKeeper
from planner.monitor.events import Change
from planner.monitor.view import FleetView, SiteView, view
from tests.browser import browser
from tests.planner.alerts.rig import fetch
from tests.support import ROOT, need, run, wait_for

ODD = '<img src=x onerror="document.title=1">\\ é'
RULES = ROOT / "configs/prometheus-rules.yml"
RECEIVERS = [Health("webhook", 1, 2, 3, 4, "it closed the connection")]


class Loop:
    """Turns the monitor's loop, except while `lock` is held."""

    def __init__(self, rig, stack):
        keeper = stack.enter_context(LogKeeper(rig.folder / "log.sqlite", rig.memory, "broker"))
        self.lock, done = threading.Lock(), threading.Event()
        self.board = Board(rig.memory, keeper, lambda: RECEIVERS)
        self.url = stack.enter_context(serving("0", self.board))
        self.port = urlsplit(self.url).port
        rig.sinks = [keeper, self.board]
        self.rig = rig.replan(**{"total": "a + b <= 30", ODD: "0 <= a <= 100"})
        stack.callback(done.set)
        threading.Thread(target=self._turn, args=(done,), daemon=True).start()

    def _turn(self, done):
        while not done.wait(0.01):
            with self.lock:
                self.rig.now += 0.001
                self.rig.drain()

    def feed(self, reading):
        with self.lock:
            self.rig.feed("a", a=reading)


@pytest.fixture
def loop(rig, stack, monkeypatch):
    monkeypatch.setattr("planner.display.web.board.monotonic", lambda: rig.now)
    return Loop(rig, stack)


def samples(text):
    return {
        (
            sample.name.removeprefix("sitebounds_"),
            *(v for k, v in sample.labels.items() if k != "fleet"),
        ): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_metrics_pass_promtool_and_follow_the_fleet(loop):
    assert samples(fetch(f"{loop.url}metrics")[1])["ok",] == 1
    loop.feed(90)
    text = fetch(f"{loop.url}metrics")[1]
    run(need("promtool"), "check", "metrics", stdin=text)
    found = samples(text)
    assert found["ok",] == 0 and found["constraint_verdict", "total", "violated"] == 1
    assert found["constraint_limit", "max", ODD] == 100 and ("constraint_limit", "min", "total") not in found
    assert 0 <= loop.rig.wall - found["constraint_since_timestamp_seconds", "total"] < 5
    assert found["notifications_dropped_total", "webhook"] == 3


def scrape(rig):
    text = metrics(view(rig.watcher.machine, rig.now, 0), []).decode()
    run(need("promtool"), "check", "metrics", stdin=text)
    return samples(text)


def test_metrics_name_an_assumed_site(rig):
    rig.assume_b().sites["b"].disconnect()
    rig.run(1)
    found = scrape(rig)
    assert found["ok",] == found["sites_assumed",] == found["site_assumed", "b"] == 1


def test_metrics_name_an_incidents_suspect(rig):
    rig.learn().feed("a", a=90)
    assert scrape(rig)["incident_sensor", "a"] == 30


def test_a_large_fleet_has_bounded_series_that_hold_its_trouble():
    constraints = [Change(f"c{n}", "ok" if n else "violated", None, (0, 1), (0, 2)) for n in range(10_000)]
    sites = [SiteView(f"s{n}", "unknown", "unknown", needs_attention=True) for n in range(10_000)]
    found = samples(metrics(FleetView("trial", True, 1, True, constraints, sites), []).decode())
    assert len(found) == 8112 and found["constraints", "ok"] == 9999 and found["sites", "unknown"] == 10_000


def test_verdicts_are_current_and_sorted_in_a_large_fleet(loop, monkeypatch):
    with loop.lock:
        monkeypatch.setattr("planner.display.live_view.ROWS_PER_TICK", 0)
    for reading, verdict in (1, "ok"), (90, "violated"), (1, "ok"):
        loop.feed(reading)
        state = json.loads(fetch(f"{loop.url}state")[1])
        assert state["verdict"] == state["constraints"][0]["verdict"] == verdict
    with loop.lock:
        loop.rig.replan(other="a + b <= 50")
    assert [row["constraint"] for row in json.loads(fetch(f"{loop.url}state")[1])["constraints"]] == ["other"]


def test_the_manuals_rules_pass_promtool_and_name_real_metrics(loop):
    assert "8 rules" in run(need("promtool"), "check", "rules", RULES).stdout
    with loop.lock:
        loop.rig.assume_b().sites["b"].disconnect()
        loop.rig.run(1)
        loop.rig.mute("all")
    text = fetch(f"{loop.url}metrics")[1]
    named = set(re.findall(r"sitebounds_\w+", RULES.read_text()))
    assert named and all(f"\n{name}{{" in text for name in named)


def test_the_manuals_violation_rule_waits_for_a_mute_and_ends_only_at_ok(tmp_path):
    verdict = 'sitebounds_constraint_verdict{fleet="f", constraint="c", verdict="%s"}'
    series = {  # violated and muted, violated, unknown, no watch, ok
        verdict % "violated": "1 1 0 stale 0",
        verdict % "ok": "0 0 0 stale 1",
        'sitebounds_plan_known{fleet="f"}': "1 1 1 stale 1",
        'sitebounds_constraint_muted{fleet="f", constraint="c"}': "1 stale",
    }
    query = 'count(ALERTS{alertname="SiteboundsViolated"}) or vector(0)'
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [
            {"expr": query, "eval_time": f"{minute}m", "exp_samples": [{"labels": "{}", "value": firing}]}
            for minute, firing in enumerate([0, 1, 1, 1, 0])
        ],
    }
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    assert "SUCCESS" in run(need("promtool"), "test", "rules", tmp_path / "test.yml").stdout


def test_a_stalled_monitor_is_a_503_even_if_it_then_finishes_an_old_turn(loop, monkeypatch):
    assert fetch(f"{loop.url}metrics")[0] == 200
    monkeypatch.setattr("planner.display.web.board.STALL_SECONDS", 0.3)
    with loop.lock:
        threading.Timer(0.1, loop.board.tick, (loop.rig.watcher.machine, loop.rig.now)).start()
        assert fetch(f"{loop.url}metrics")[0] == fetch(f"{loop.url}state")[0] == 503


def test_it_is_read_only_and_answers_only_to_its_own_names(loop):
    assert urlsplit(loop.url).hostname == "127.0.0.1"
    for host in "localhost", f"LOCALHOST.:{loop.port}", "[::1]:80", "127.0.0.1":
        assert fetch(loop.url, Host=host)[0] == 200
    for host in "rebound.example", "localhost.example", "127.0.0.1.example:80", "a@localhost", "":
        assert {fetch(loop.url + path, Host=host)[0] for path in ("", "state", "metrics")} == {403}
    assert fetch(loop.url, "POST")[0] == 501 and fetch(f"{loop.url}page.js")[0] == 404
    assert {fetch(f"{loop.url}history?hours={hours}")[0] for hours in ("0", "999", "nan")} == {400}
    assert fetch(loop.url, "HEAD") == (200, "")
    with pytest.raises(ConnectionError):
        fetch(loop.url, Cookie="x" * 40_000)


def test_idle_clients_shut_nobody_out(loop, stack):
    idlers = [stack.enter_context(socket.create_connection(("127.0.0.1", loop.port), 20))]
    idlers += [
        stack.enter_context(socket.create_connection(("127.0.0.1", loop.port))) for _ in range(MAX_CLIENTS)
    ]
    assert fetch(f"{loop.url}metrics")[0] == 200
    assert idlers[0].recv(1) == b""


def test_a_bad_address_is_explained(loop):
    for listen in ":80", "70000", "::1:80", "http://127.0.0.1:80", str(loop.port):
        with pytest.raises(InputError, match="--http"), serving(listen, loop.board):
            pass


def test_the_page_draws_the_fleet_and_stops_trusting_a_silent_monitor(loop, monkeypatch):
    def read(selector, what="node.textContent"):
        return page.execute_script(f"return [...document.querySelectorAll('{selector}')].map(node => {what})")

    def expect(selector, *texts):
        wait_for(lambda: read(selector) == list(texts), lambda: read(selector))

    with browser() as page:
        page.get(loop.url)
        expect("#verdict, .title .badge", "ok", "ok", "ok")
        assert read("#constraints .name") == ["total", ODD] and not read("img")
        assert (
            read(".known", "node.offsetLeft + node.offsetWidth")[0] <= read(".edge", "node.offsetLeft")[0] + 2
        )
        assert "webhook: it closed the connection" in read("#banners")[0]
        loop.feed(90)
        expect("#verdict, #sites .attention .name", "violated", "a")
        assert read(".known", "node.offsetLeft")[0] > read(".edge", "node.offsetLeft")[0]
        expect(".shares .name", "a", "b")  # the worst constraint opens by itself
        expect(".incidents .badge", "violated")
        assert (
            "share 15" in read(".shares li")[0]
            and read(".timeline .violated")
            and "since" in read(".since")[0]
        )
        with loop.lock:
            loop.rig.mute("constraint", ODD)
        expect(".title .muted, .timeline .muted", "muted", "")
        page.find_elements("css selector", "button.name")[1].click()
        expect(".shares .name", "a")
        assert ODD in read(".banner.muted")[0] and not read("img")
        page.find_element("css selector", "button.name").click()
        page.find_element("id", "find").send_keys("TOT")
        expect("#constraints .name", "total", "a", "b")
        size = {"width": 320, "height": 600, "deviceScaleFactor": 1, "mobile": False}
        page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        assert read("html", "node.scrollWidth <= node.clientWidth") == [True]
        assert not page.get_log("browser")
        loop.feed(1)
        for patience, words in (0.2, "has stalled"), (60, "cannot reach"):
            expect("#verdict", "ok")
            with loop.lock:
                monkeypatch.setattr("planner.display.web.board.STALL_SECONDS", patience)
                expect("#verdict", "unknown")
                assert words in read("#banners")[0] and not read(".ok, .known")
