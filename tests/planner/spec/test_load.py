import math

import pytest

from broker.common.errors import InputError
from planner.spec import load
from planner.spec.load import load_spec
from planner.spec.warnings import spec_warnings

SPEC = """name = "harbour"
[sensors]
a = { site = "port", min = 0, max = 60, unit = "°C", stale_after = "1h30m" }
b = {}
[constraints]
total = "a + b <= 70"
"""
WITH_INVENTORY = 'name = "x"\ninventory = "meters.csv"\n[constraints]\ntotal = "sum(m*) <= 9"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_spec_loads_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes(SPEC.replace("\n", line_end).encode(encoding))
    a, b = load_spec(tmp_path / "s.toml").sensors.values()
    assert (*a[:3], a.settings.unit, a.settings.stale_after) == ("port", 0, 60, "°C", 5400)
    assert (*b[:3], b.settings.stale_after) == ("b", -math.inf, math.inf, 900)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("max =", "maxx =", "line 3: sensor 'a', maxx: unknown key 'maxx'. Did you mean 'max'?"),
        ("[constraints]", "[constraint]", "Did you mean 'constraints'?"),
        ("min = 0", 'min = "0"', "expected a number"),
        ("min = 0", "min = true", "expected a number"),
        ("min = 0", "min = nan", "give a number"),
        ("min = 0", "min = 61", "min 61 is above max 60"),
        ("1h30m", "soon", "not a length of time"),
        ('"port"', '"port/1"', "cannot be an MQTT topic level"),
        ('"harbour"', '"a+b"', "line 1: name: 'a+b' cannot be an MQTT topic level"),
        ("b = {}", '"b#" = {}', "cannot be an MQTT topic level"),
        ("b = {}", "b = 5", "expected a table"),
        ("b = {}", "sensor.b = { min = 0 }", "dot in quotes"),
        ("b = {}", 'b = { topic = "a/#" }', "one exact topic"),
        ("b = {}", 'b = { topic = "$SYS/load" }', "line 4: sensor 'b', topic: '$SYS/load' cannot be used"),
        ("b = {}", 'b = { topic = "sitebounds/x" }', "the fleet's own topics"),
        (
            "b = {}",
            'b = { topic = "t", path = "Power[" }',
            "line 4: sensor 'b', path: 'Power[' is not a path",
        ),
        ("b = {}", 'b = {}\nstale_after = "1h"', "Move it above"),
        ('70"', '70"\nheartbeat = "1m"', "line 7: constraint 'heartbeat': this is a top-level key"),
        ("b = {}", "k\u00fcche = {}", "accents"),
        ("b = {}", "main meter = {}", "name that has spaces"),
        ("b = {}", 'b = { column = "C:\\Users" }', "single quotes"),
        ("b = {}", "b =\u00a0{}", "no-break space"),
        ('name = "harbour"', '{"format": 1}', "perhaps a plan"),
        ("total =", "line.1 =", "dot in quotes"),
        ("[constraints]", "[[constraints]]", "a [constraints] table"),
        ("b = {}", "b = {}\nb = {}", "only once"),
        ("b = {}", "b = " + "[" * 9999, "nest too deeply"),
        ('name = "harbour"', "", "no name"),
        ('name = "harbour"', "format = 4\nnew = 1", "reads formats 1 to 3"),
        ('total = "a + b <= 70"', "", "no constraints"),
        ("a + b", "a + bb", "line 6: constraint 'total': column 5: unknown sensor 'bb'. Did you mean 'b'?"),
    ],
)
def test_an_error_names_the_file_the_place_and_the_fix(tmp_path, old, new, words):
    (tmp_path / "s.toml").write_text(SPEC.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_spec(tmp_path / "s.toml")
    assert str(caught.value).startswith(str(tmp_path / "s.toml"))
    assert words in str(caught.value)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "s.toml").write_bytes(SPEC.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 3.*UTF-8"):
        load_spec(tmp_path / "s.toml")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_SENSORS", "MAX_TERMS"])
def test_size_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(load, limit, 1)
    (tmp_path / "s.toml").write_text(SPEC)
    with pytest.raises(InputError, match="limit of"):
        load_spec(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "text",
    [
        "sensor,site,min,max\nm1,p,0,1.5\nm2,,0,\n",
        "\ufeffMeters 2025\r\n\r\nName;Site;Min;Max;Owner\r\nm1;p;0;1,5;x\r\n;;;;\r\nm2;;0\r\n",
        "sensor;site;min;max\nm1;p;0,000;1,50\nm2;;\u22120;\n",
        'max\tsensor\tsite\tmin\n"1.5"\t m1 \tp\t0\n\tm2\t\t0',
    ],
)
def test_sensors_come_from_an_inventory(tmp_path, text):
    (tmp_path / "meters.csv").write_bytes(text.encode())
    (tmp_path / "s.toml").write_text(WITH_INVENTORY)
    sensors = load_spec(tmp_path / "s.toml").sensors
    assert {name: sensor[:3] for name, sensor in sensors.items()} == {
        "m1": ("p", 0, 1.5),
        "m2": ("m2", 0, math.inf),
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sensor,max\nm1,5\nm1,6\n", "line 3: sensor 'm1': it is declared twice"),
        ("sensor,maxx\nm1,5\n", "line 1: unknown column 'maxx'. Did you mean 'max'?"),
        ("sensor,max (kW)\nm1,5\n", "unknown column"),
        ("sensor,max\nm1,5 kW\n", "line 2, max: '5 kW' is not a number"),
        ("sensor;max\nm1;1.234\n", "two ways"),
        ('sensor,max\nm1,"-1,234"\n', "Write -1234 or -1.2340"),
        ("sensor,max\nm1,1,5\n", "more cells than columns"),
        ("m1,5\n", "no header row"),
        ("sensor,max\nm1,5\nTotal,5\n", "line 3: 'Total' looks like a footer"),
        ("sensor,max\nm1,5\nExported on Monday\n", "looks like a footer"),
    ],
)
def test_a_bad_inventory_is_refused(tmp_path, text, words):
    (tmp_path / "meters.csv").write_text(text)
    (tmp_path / "s.toml").write_text(WITH_INVENTORY)
    with pytest.raises(InputError, match=r"meters\.csv") as caught:
        load_spec(tmp_path / "s.toml")
    assert words in str(caught.value)


@pytest.mark.parametrize("cell", ["1234.5", "1.234,5", "1,234.5", "1\u00a0234,5", "1'234.5", "1.2345e3"])
def test_an_inventory_spells_numbers_as_data_files_do(tmp_path, cell):
    (tmp_path / "meters.csv").write_text(f"sensor;max\nm1;{cell}\n", encoding="utf-8")
    (tmp_path / "s.toml").write_text(WITH_INVENTORY)
    assert load_spec(tmp_path / "s.toml").sensors["m1"].high == 1234.5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("b = {}", "b = {}\nc = {}", "no constraint reads c, so nothing is checked there."),
        ("b = {}", "b = {}\nc = { max = 1 }", "no constraint reads c, so only the declared range is checked"),
        ("b = {}", 'b = { unit = "K" }', "different units (K, °C) are added as they are in total"),
        ("b = {}", 'b = { site = "Port" }', "'port' and 'Port' are nearly one name"),
        ("b = {}", 'b = { column = "a" }', "'a' and 'b' read the same column"),
        ('" }\nb = {}', '", topic = "t" }\nb = { site = "port", topic = "t" }', "the same topic and path"),
        ("[sensors]", 'when_unknown = "range"\n[sensors]', "cannot keep a verdict ok while b is unknown"),
        ("a + b", "block_avg(a + b, '1d')", "counted from midnight UTC"),
        ("<=", "==", "equality across sites"),
    ],
)
def test_what_is_seldom_meant_gets_one_warning(tmp_path, old, new, words):
    (tmp_path / "s.toml").write_text(SPEC.replace(old, new), encoding="utf-8")
    (warning,) = spec_warnings(load_spec(tmp_path / "s.toml"))
    assert words in warning


def test_converted_units_get_no_warning(tmp_path):
    text = SPEC.replace("b = {}", 'b = { unit = "m°C" }').replace("a + b", "a + b / 1000")
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    assert not list(spec_warnings(load_spec(tmp_path / "s.toml")))


@pytest.mark.parametrize(
    ("first", "second", "warned"),
    [
        ("", "", True),
        ("", "where = { id = 1 },", True),
        ("where = { id = 1 },", "where = { id = 1, phase = 2 },", True),
        ("where = { id = 1 },", "where = { name = 2 },", True),
        ("where = { id = 1 },", "where = { id = 2 },", False),
        ("where = { id = 1 },", "where = { id = 2, phase = 2 },", False),
        ('path = "x",', 'path = "y",', False),
    ],
)
def test_two_sites_on_one_topic_get_a_warning_unless_told_apart(tmp_path, first, second, warned):
    sensors = f'a = {{ {first} topic = "t" }}\nb = {{ {second} topic = "t" }}'
    (tmp_path / "s.toml").write_text(f'name = "x"\n[sensors]\n{sensors}\n[constraints]\nc = "a + b <= 1"')
    assert (
        any("same topic and path" in text for text in spec_warnings(load_spec(tmp_path / "s.toml"))) == warned
    )


def test_a_windows_1252_inventory_is_read_with_a_warning(tmp_path, caplog):
    (tmp_path / "meters.csv").write_bytes("sensor;site;unit\r\nm1;Küche;€/m³\r\n".encode("cp1252"))
    (tmp_path / "s.toml").write_text(WITH_INVENTORY)
    sensor = load_spec(tmp_path / "s.toml").sensors["m1"]
    assert (sensor.site, sensor.settings.unit) == ("Küche", "€/m³")
    assert "line 2: this is not UTF-8" in caplog.text


def test_a_utf8_inventory_with_a_stray_byte_is_refused_and_not_garbled(tmp_path):
    (tmp_path / "meters.csv").write_bytes("sensor,site\nm1,Küche\n".encode() + b"m2,caf\xe9\n")
    (tmp_path / "s.toml").write_text(WITH_INVENTORY)
    with pytest.raises(InputError, match=r"line 3.*UTF-8"):
        load_spec(tmp_path / "s.toml")
