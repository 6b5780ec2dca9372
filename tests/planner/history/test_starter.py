"""The choices that `init` makes, and the warning about counters."""

import random
import tomllib

import pytest

from planner.history.counters import counter_warnings
from planner.history.load import load_history
from planner.history.starter import make_starter, write_starter
from planner.monitor.presence import loss_timeout
from planner.spec.load import load_spec
from tests.planner.history.files import write


def data(path, columns, step=60):
    rows = zip(*columns.values(), strict=True)
    lines = (",".join(map(str, [1_700_000_000 + step * n, *row])) for n, row in enumerate(rows))
    return write(path, ",".join(["time", *columns]), *lines)


def load(level, swing=0.5):
    rng = random.Random(level)
    return [round(level * (1 + swing * rng.random()), 2) for _ in range(48)]


def expressions(starter):
    return {name: text.split(" <= ")[0] for name, text in tomllib.loads(starter.text)["constraints"].items()}


@pytest.mark.parametrize(
    ("step", "keepalive", "heartbeat", "lost", "dropped"),
    [(5, 60, 1200, "90s", "30m"), (901, 3600, 72000, "90m", "30h"), (604800, 10800, 86400, "4.5h", "36h")],
)
def test_the_timers_suit_the_data_and_what_each_means_is_stated(
    tmp_path, step, keepalive, heartbeat, lost, dropped
):
    starter = write_starter(data(tmp_path / "t.csv", {"a": load(1)}, step), tmp_path / "s.toml")
    spec = load_spec(tmp_path / "s.toml")
    assert (spec.keepalive, spec.heartbeat, spec.compact) == (keepalive, heartbeat, True)
    assert f"for about {lost}, and a message that the broker drops for {dropped}." in starter.notes[-1]
    assert loss_timeout(heartbeat) == pytest.approx(1.5 * heartbeat, abs=2)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        (["Site 7/pumps_2024-01.csv"], "pumps_2024_01"),
        (["Site 7"], "site_7"),
        (["Site 7/pumps_2024-01.csv", "Site 7/pumps_2024-02.csv"], "pumps"),
        (["Site 7/pumps_2024-01.csv", "Site 7/fans.csv"], "site_7"),
    ],
)
def test_the_fleet_is_named_after_the_data(tmp_path, given, name):
    for at, file in enumerate(["pumps_2024-01.csv", "pumps_2024-02.csv", "fans.csv"]):
        data(tmp_path / "Site 7" / file, {f"s{at}": load(1)})
    starter = make_starter([tmp_path / path for path in given], tmp_path / "spec.toml")
    assert tomllib.loads(starter.text)["name"] == name


@pytest.mark.parametrize(
    "names",
    [
        ("power", "voltage"),
        ("Wirkleistung", "Spannung"),
        ("P", "U"),
        ("a_kw", "b_w"),
        ("a (kW)", "b (W)"),
        ("foo", "bar1"),
        ("activePower", "reactivePower"),
        ("Humidity (%)", "Battery (%)"),
    ],
)
def test_unlike_kinds_are_not_added_and_the_one_left_out_is_named(tmp_path, names):
    swing = 0.01 if names[0] == "foo" else 0.5
    starter = make_starter(data(tmp_path / "t.csv", {names[0]: load(200), names[1]: load(230, swing)}))
    sensors = list(tomllib.loads(starter.text)["sensors"])
    sensors.remove(expressions(starter)["limit"])
    assert f"leaves out 1 of 2 sensors (they seem to be of another kind): {sensors[0]}." in starter.notes[0]


def test_the_total_has_every_load_whatever_its_size(tmp_path):
    columns = {"kettle": load(2000), "lamp": load(40), "router": [9] * 48, "hub": load(1), "cutter": [0] * 48}
    starter = make_starter(data(tmp_path / "t.csv", columns))
    assert expressions(starter) == {"total": "sum(*)"}
    assert "leaves out" not in starter.text


def test_flows_in_a_matrix_are_sited_at_their_origin(tmp_path):
    columns = {f"{a}_to_{b}": load(5) for a in ("NY", "LA", "DC") for b in ("NY", "LA", "DC")}
    sensors = tomllib.loads(make_starter(data(tmp_path / "t.csv", columns)).text)["sensors"]
    assert [sensor["site"] for sensor in sensors.values()] == ["NY"] * 3 + ["LA"] * 3 + ["DC"] * 3


def test_counters_are_limited_by_their_increase(tmp_path):
    columns = {
        "T1 kWh": [5000 + n for n in range(48)],
        "T2 kWh": [2 * (n % 24) for n in range(48)],
        "kW": load(3),
    }
    starter = write_starter(data(tmp_path / "t.csv", columns, step=3600), tmp_path / "s.toml")
    assert expressions(starter) == {"limit": "kW", "usage": "increase(sum(t1_kwh, t2_kwh), '4h')"}
    assert 12 < float(tomllib.loads(starter.text)["constraints"]["usage"].split("<=")[1]) < 14
    assert len(load_spec(tmp_path / "s.toml").windows) == 2


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("meter", [1000 + n // 2 for n in range(48)], True),
        ("today", [n % 24 for n in range(48)], True),
        ("meter", [1000 + n if n != 9 else "unavailable" for n in range(48)], True),
        ("meter_feed_in_tariff_1", [1000 + n for n in range(48)], True),
        ("energy", load(5), False),
        ("meter", [7] * 48, False),
        ("temperature", [20 + n / 10 for n in range(48)], False),
    ],
)
def test_a_counter_gets_a_warning(tmp_path, name, values, warned):
    history = load_history(data(tmp_path / "t.csv", {name: values}), {name: name})
    assert [f"increase({name}, '1h')" in text for text in counter_warnings(history, [name])] == (
        [True] if warned else []
    )


@pytest.mark.parametrize(
    "names",
    [
        ("Flow L/s", "Flow m3/h"),
        ("flow_lps", "flow_gpm"),
        ("temp_c", "temp_f"),
        ("level_m", "level_cm"),
        ("power_kw_1", "power_w_2"),
    ],
)
def test_one_quantity_in_two_units_is_not_added(tmp_path, names):
    starter = make_starter(data(tmp_path / "t.csv", {names[0]: load(20), names[1]: load(23)}))
    assert list(expressions(starter)) == ["limit"]
