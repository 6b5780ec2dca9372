"""The page: its downsampling, its size, and what a browser makes of it."""

import re
from itertools import pairwise

import numpy as np
import pytest

from planner.replay.anomalies import load_labelled
from planner.replay.outcome import replay
from planner.replay.report.chart import number_ticks, time_ticks
from planner.replay.report.page import write_report
from planner.replay.report.timeline import Timeline
from tests.browser import browser
from tests.planner.replay.cases import CONSTRAINTS, SENSORS, outcome_of, rough, save, tried, wide
from tests.support import meters, plan_of

TOTAL = {"total": "a + b <= 50"}


def page_of(outcome, folder, source="readings.csv"):
    write_report(outcome, source, folder / "report.html")
    return folder / "report.html"


@pytest.fixture(scope="module")
def driver():
    with browser() as driver:
        yield driver


def boxes(driver, selector):
    script = (
        "return [...document.querySelectorAll(arguments[0])].map(e => e.getBoundingClientRect().toJSON())"
    )
    return driver.execute_script(script, selector)


@pytest.mark.parametrize("width", [7, 160, 960])
def test_no_row_is_lost_however_uneven_the_times(width):
    times = np.cumsum(
        np.random.default_rng(0).choice([0, 1, 60, 5000, 1e7], 300, p=[0.2, 0.3, 0.4, 0.09, 0.01])
    )
    line = Timeline(times, 900, width)
    for row in range(len(times)):
        spike = np.arange(len(times)) == row
        assert np.nanmax(line.highest(spike * 9.0)) == 9
        assert np.nanmin(line.lowest(spike * -9.0)) == -9
        assert np.nanmax(line.shares(spike)) > 0


def test_a_gap_is_blank_and_a_long_one_is_shortened():
    times = np.r_[0:450, 550:1000] * 3600.0
    assert np.isnan(Timeline(times, 900, 100).highest(times)).nonzero()[0].tolist() == list(range(45, 55))
    assert not np.isnan(Timeline(times, 1e6, 100).highest(times)).any()  # the reading still counted
    times[450:] += 1e9
    line = Timeline(times, 900, 100)
    assert len(line.cuts) == 1
    assert 3 < np.isnan(line.highest(times)).sum() < 8


@pytest.mark.parametrize("span", [0.2, 45, 3000, 1e5, 2e6, 3e7, 9e8])
def test_times_are_few_and_spaced(span):
    ticks = time_ticks(Timeline(1.7e9 + np.linspace(0, span, 500), 900, 360), 3600)
    assert 2 <= len(ticks) <= 9
    assert all(b[0] - a[0] >= 0.1 and a[1] != b[1] for a, b in pairwise(ticks))


@pytest.mark.parametrize(
    ("low", "high"), [(0, 1), (-3e-9, 2e-9), (1e9, 1e9 + 3), (49.98, 50.02), (-1e300, 1e300)]
)
def test_numbers_read_as_their_values(low, high):
    ticks = number_ticks(low, high, 6)
    assert len(ticks) >= 2
    assert all(abs(float(text.replace(",", "")) - value) < 1e-6 * (high - low) for value, text in ticks)


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 1]],
        [[0, 0]] * 3,
        [[1, "ERR"], [2, "ERR"]],
        [[1, 1], [1.7e308, 1.7e308], [-1.7e308, 5e-324]] * 150,
    ],
)
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.filterwarnings("error")
def test_odd_files_still_draw(tmp_path, rows, timed):
    if timed:
        outcome = tried(tmp_path, meters("ab"), TOTAL, rows)
    else:
        file = save(tmp_path / "bare.csv", [["a", "b"], [1, 1], *rows])
        outcome = outcome_of(plan_of(tmp_path, meters("ab"), TOTAL), file)
    page = page_of(outcome, tmp_path).read_text()
    assert 'class="limit"' in page
    assert not re.search(r'(d|x|y|[xy][12]|style)="[^"]*(nan|inf)', page)


def test_the_time_axis_shows_the_files_own_clock_in_the_plans_zone(tmp_path):
    constraints, top = {"day": "block_avg(a + b, '1d') <= 50"}, {"timezone": "Asia/Tokyo"}
    plan = plan_of(tmp_path, meters("ab"), constraints, top)
    history = load_labelled(wide(tmp_path, "ab", [[1, 1]] * 300), plan, None)  # 00:00 to 04:59
    assert history.times[0] % 86400 == 15 * 3600
    assert ">03:00<" in page_of(replay(plan, history), tmp_path).read_text()


def test_a_year_of_150_sensors_is_small_and_its_one_violation_shows(tmp_path, driver):
    values = np.random.default_rng(1).integers(10, 40, (8760, 150))
    values[6570] = 55
    sensors = meters([f"s{number}" for number in range(150)])
    times = 3600 * np.arange(8760)
    outcome = tried(tmp_path, sensors, {"total": "sum(*) <= 7500"}, values.tolist(), times)
    page = page_of(outcome, tmp_path)
    assert page.stat().st_size < 600_000
    driver.set_window_size(1280, 900)
    driver.get(page.as_uri())
    limit, peak, lane = (boxes(driver, f".dense {mark}")[0] for mark in (".limit", ".peak", ".broken"))
    assert peak["bottom"] < limit["top"]
    assert boxes(driver, ".dense .bound")[0]["right"] < limit["left"]  # its label is clear of the data
    assert (peak["x"] - limit["x"]) / limit["width"] == pytest.approx(0.75, abs=0.01)
    assert lane["width"] >= 2 and lane["height"] >= 3
    assert len(boxes(driver, ".site")) == 150


def test_a_labelled_span_is_shaded_where_it_lies_and_its_incident_names_the_sensor(tmp_path, driver):
    plan = plan_of(tmp_path, meters("abc"), {f"learned_{x}": f"abs(a - {x}) <= 10" for x in "bc"})
    rows = [[90, 20, 20, 1] if 50 <= row < 75 else [20, 20, 20, 0] for row in range(100)]
    history = load_labelled(wide(tmp_path, [*"abc", "label"], rows), plan, "label")
    driver.get(page_of(replay(plan, history, labels="label"), tmp_path).as_uri())
    chart, span = (boxes(driver, f".anomalies {mark}")[0] for mark in (".chart", ".spans"))
    place = (span["x"] - chart["x"]) / chart["width"], span["width"] / chart["width"]
    assert place == pytest.approx((0.5, 0.25), abs=0.01)
    cells = "return [...document.querySelectorAll('.incidents td')].map(cell => cell.innerText)"
    assert driver.execute_script(cells) == ["25", "2", "yes", "a"]


def test_names_stay_text_and_nothing_is_fetched_or_overflows(tmp_path, driver):
    name = "<img src=x onerror=alert(1)>\"'&amp;" + "W" * 60
    sensors = {
        key: keys | {"unit": "<script>", "site": keys["site"] + "<b>" + "W" * 40}
        for key, keys in SENSORS.items()
    }
    outcome = tried(tmp_path, sensors, CONSTRAINTS | {name: "a + c <= 70"}, *rough(2))
    driver.get(page_of(outcome, tmp_path, "</title><script>alert(1)</script>.csv").as_uri())
    driver.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert name in driver.execute_script("return document.body.innerText")
    assert not boxes(driver, "script, img, .site b")
    assert len(boxes(driver, ".constraint")) == 5
    assert driver.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert driver.get_log("browser") == []
    for width in (360, 800):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        assert driver.execute_script("return document.documentElement.scrollWidth") <= width
    driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
