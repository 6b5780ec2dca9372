"""MQTT messages, their age, and what a wrong clock or a lost connection may not do."""

import pytest

from sitecheck.sources.paths import parse_path
from tests.sitecheck.sources.bench import WALL, Bench


def bench(path="v", **options):
    return Bench(a={"topic": "t", "path": path}, **options)


@pytest.mark.parametrize(
    ("path", "payload", "value"),
    [
        ("", b"21.5", 21.5),
        ("", b" +4\r\n", 4),
        ("", b'"7.25"', 7.25),
        ("", {"a": 3, "b": 4}, 3),
        ("temperature", {"battery": 97, "temperature": -2.5, "update": {"state": "idle"}}, -2.5),
        ("ENERGY.Power[1]", {"Time": "2019-01-01T00:00:00", "ENERGY": {"Power": [1, 2, 3]}}, 2),
        ("ENERGY.Power.2", {"ENERGY": {"Power": [1, 2, 3]}}, 3),
        ("DS18B20-1.Temperature", {"DS18B20-1": {"Id": "01144A0CB2AA", "Temperature": 8}}, 8),
        ("params.em:0.act_power", {"params": {"ts": 12.5, "em:0": {"act_power": 9}}}, 9),
        ("$.meters[-1].w", {"meters": [{"w": 1}, {"w": 5}]}, 5),
        ("[0].v", [{"v": 6}], 6),
        ("PMS5003.PM2.5", {"PMS5003": {"PM1": 1, "PM2.5": 4}}, 4),
        ("PM2.5", {"PM2": 1, "PM2.5": 4}, 4),
        ('["a.b"]', {"a": {"b": 1}, "a.b": 2}, 2),
        (r"a\.b", {"a": {"b": 1}, "a.b": 2}, 2),
        ("a.b", {"a": {"b": 1}, "a.b": 2}, 1),
        ("x.0", {"x": {"0": 7}}, 7),
        ("m[name=kw].value", {"m": [{"name": "v", "value": 230}, 5, {"name": "kw", "value": 4}]}, 4),
        ("m[id = 7].w", {"m": [{"id": 17, "w": 1}, {"id": 7, "w": 2}, {"w": 3}]}, 2),
        ("m[id=7].w", {"m": [{"id": "7", "w": 2}, {"id": "07", "w": 3}]}, 2),
        ("[n=Inputs/Pump 1.kW].v", [{"n": "Inputs/Pump 1.kW", "v": 6}], 6),
        ("m['the key'=\"a]=b\"].v[1]", {"m": [{"the key": "a]=b", "v": [1, 2]}]}, 2),
        ('["m[a=b]"]', {"m[a=b]": 3}, 3),
    ],
)
def test_devices_are_read(path, payload, value):
    site = bench(path)
    assert site.hear(payload) == ("ok" if value <= 10 else "violation")
    assert (site.values, site.bad.count) == ({"a": value}, 0)


@pytest.mark.parametrize("payload", [{}, {"x": {"other": 50}}, {"x": {"v": []}}, {"v": 50}])
def test_an_absent_key_is_no_update(payload):
    site = bench("x.v[0]")
    site.hear({"x": {"v": [1]}})
    site.wait(59)
    assert site.hear(payload) == "ok"
    assert site.wait(2) == "unknown"


@pytest.mark.parametrize(
    ("payload", "bad"),
    [
        *((word, 0) for word in (b"nan", b"NaN", b"unavailable", b"null", b"", b"1e999", b"-Infinity")),
        *(({"x": {"v": word}}, 0) for word in (None, "nan", "unavailable", float("nan"))),
        ({"x": None}, 0),
        *(({"x": {"v": word}}, 1) for word in (True, "ON", "1_0", [1], {"v": 1})),
        *((junk, 1) for junk in (b'{"x": {"v": 1', b"\xff\xfe", b"5", b"[" * 100_000)),
        (b'{"x": {"v": 1}}' + b" " * 2**20, 1),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_no_number_is_unknown(payload, bad):
    site = bench("x.v" if bad or isinstance(payload, dict) else "")
    assert site.hear({"x": {"v": 1}, "a": 1}) == "ok"
    assert (site.hear(payload), site.bad.count) == ("unknown", bad)


@pytest.mark.parametrize(
    "path", ["a..b", "a[", "a[x]", "a[x=]", "a[=1]", "a[x=1=2]", "a.", "a[0]b", "a." * 40 + "a"]
)
def test_a_bad_path_is_named_and_leaves_the_sensor_unknown(path, caplog):
    with pytest.raises(ValueError, match="write it like"):
        parse_path(path)
    assert bench(path).hear({"a": 1}) == "unknown"
    assert "sensor 'a': cannot read" in caplog.text


@pytest.mark.parametrize("topic", ["#", "a/+", "sitebounds/trial/roster", "$share/x/t", "a\0"])
def test_a_plan_cannot_make_a_node_listen_to_anything_but_one_sensor_topic(topic):
    assert Bench(a={"topic": topic}).intake.topics == []


@pytest.mark.parametrize(
    "stamp",
    [
        {"last_seen": "2026-03-01T17:04:20.000Z"},
        {"last_seen": (WALL - 40) * 1000},
        {"ts": WALL - 40},
        {"Time": "2026-03-01T18:04:20+01:00"},
    ],
)
def test_a_retained_reading_is_as_old_as_it_says(stamp):
    site = bench("x.v")
    assert site.hear({"x": {"v": 1}} | stamp, retained=True) == "ok"
    assert (site.wait(19), site.wait(2)) == ("ok", "unknown")


@pytest.mark.parametrize(
    "stamp",
    [{}, {"ts": WALL - 61}, {"ts": WALL + 30}, {"ts": 15}, {"ts": "soon"}, {"Time": "2026-03-01T17:05:00"}],
)
def test_a_retained_reading_without_a_sound_date_is_not_fresh(stamp):
    site = bench()
    assert site.hear({"v": 1} | stamp, retained=True) == "unknown"
    assert site.hear({"v": 1}) == "ok"


def test_a_clock_that_was_seen_ahead_is_not_believed_when_ours_catches_up():
    site, message = bench(), {"v": 1, "ts": WALL + 3600}
    site.hear(message, retained=True)
    site.drop()
    site.wait(3610)
    assert site.hear(message, retained=True) == "unknown"


def test_a_retained_reading_is_taken_back_when_our_clock_is_corrected():
    site = bench()
    assert site.hear({"v": 1, "ts": WALL - 5}, retained=True) == "ok"
    assert site.wait(1, clock_step=7200) == "unknown"
    assert site.hear({"v": 1, "ts": WALL}) == "ok"
    assert site.wait(1, clock_step=-7200) == "ok"


def test_a_retained_reading_needs_our_clock_to_be_set_and_trusted():
    unset = bench()
    unset.clock_is_set = False
    for site in (unset, bench(timestamps="none")):
        assert site.hear({"v": 1, "ts": WALL}, retained=True) == "unknown"


def test_a_replayed_zigbee_cache_is_not_fresh():
    site = bench()
    assert site.hear({"v": 1, "last_seen": "2026-03-01T12:00:00Z"}) == "unknown"
    assert site.hear({"v": 1, "last_seen": "2026-03-01T17:05:00Z"}) == "ok"


@pytest.mark.parametrize("timestamps", ["retained", "all", "none"])
def test_a_clock_that_steps_back_hides_no_violation(timestamps):
    site = bench(timestamps=timestamps)
    assert site.hear({"v": 1, "ts": WALL}) == "ok"
    site.wait(1)
    assert site.hear({"v": 50, "ts": WALL - 20}) == "unknown"
    site.wait(21)
    assert site.hear({"v": 50, "ts": WALL + 1}) == "violation"


def test_an_outage_is_unknown_until_the_broker_shows_that_nothing_was_missed():
    site, message = bench(), {"v": 1, "Time": "1970-01-01T00:10:00"}
    site.hear(message)
    site.wait(30)
    assert site.drop() == "unknown"
    assert site.hear({"v": 1}, retained=True) == "unknown"
    assert site.hear(message, retained=True) == "ok"
    assert site.wait(31) == "unknown"


def test_a_retained_message_does_not_overwrite_a_live_one():
    site = bench()
    site.hear({"v": 50})
    assert site.hear({"v": 1, "ts": WALL}, retained=True) == "violation"


@pytest.mark.parametrize(
    "change",
    [
        {"path": "w"},
        {"unit": "kW"},
        {"stale_after": 30},
        {"availability": "lwt"},
        {"timestamp": "at"},
        {"where": (("id", 7),)},
        {"require": (("valid", True),)},
        {"values": (("1", 50.0),)},
    ],
)
def test_a_replan_withdraws_only_the_readings_whose_settings_change(change):
    keys = {"topic": "t", "path": "v"}
    site = Bench(a=keys, b=keys)
    site.hear({"v": 1})
    assert site.replan(a=keys | change, b=keys) == "unknown"
    assert site.values == {"a": None, "b": 1}


def test_a_replan_moves_a_sensor_to_its_new_topic():
    site = bench()
    site.hear({"v": 1})
    assert site.replan(a={"topic": "u", "path": "v"}) == "unknown"
    assert (site.intake.topics, site.hear({"v": 1}), site.hear({"v": 1}, topic="u")) == (
        ["u"],
        "unknown",
        "ok",
    )


@pytest.mark.parametrize("where", [(), (("id", 7),)])
@pytest.mark.parametrize("payload", [b'{"id": 7, "w": 50, "w": 1}', b'[{"id": 7, "w": 50}]'])
def test_a_message_with_two_values_or_another_shape_is_unknown(payload, where):
    site = Bench(a={"topic": "t", "path": "w", "where": where})
    assert [site.hear({"id": 7, "w": 1}), site.hear(payload)] == ["ok", "unknown"]


def test_a_member_that_is_chosen_by_name_is_followed_through_the_list():
    site = Bench(a={"topic": "t", "path": "m[name=kw].value", "unit": "kW"})
    load, other = {"name": "kw", "value": 50}, {"name": "pf", "value": 1, "unit": "%"}
    assert [site.hear({"m": m}) for m in ([load, other], [other, load], [other])] == ["violation"] * 3
    low = load | {"value": 1}
    for unclear in ([low, load], [low | {"unit": "MW"}], {"name": "kw", "value": 1}, None):
        assert (site.hear({"m": [low]}), site.hear({"m": unclear})) == ("ok", "unknown")


@pytest.mark.parametrize("failed", [{}, {"object": {}}, {"object": {"error": "short frame"}}])
def test_a_message_from_the_sensors_device_with_no_value_is_unknown(failed, caplog):
    site = Bench(a={"topic": "t", "path": "object.w", "where": (("id", 7),)})
    assert site.hear({"id": 7, "object": {"w": 1}}) == site.hear({"id": 8} | failed) == "ok"
    assert site.hear({"id": 7} | failed) == "unknown"
    assert "matches its `where` but does not have its value" in caplog.text
    assert site.hear({"id": 7, "object": {"w": 1}}) == "ok"
