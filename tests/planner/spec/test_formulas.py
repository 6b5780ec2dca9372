import json

import pytest

from planner import InputError, load_plan, load_spec, make_plan, save_plan

DEPOT = """[sensors]
volts = { site = "depot", stale_after = "1h" }
amps = { site = "depot", stale_after = "2h" }
other = { min = 0, max = 100 }
"""


def spec_of(tmp_path, line="", constraint="other <= 1", top=""):
    (tmp_path / "s.toml").write_text(f'name = "x"\n{top}\n{DEPOT}{line}\n[constraints]\nc = "{constraint}"\n')
    return load_spec(tmp_path / "s.toml")


def test_a_formula_is_planned_as_a_sensor_and_read_through_its_inputs(tmp_path):
    line = 'kw = { site = "depot", min = 0, max = 100, formula = "volts * amps / 1000" }'
    spec = spec_of(tmp_path, line, "kw + other <= 80")
    planned = make_plan(spec)
    assert list(spec.columns) == ["volts", "amps", "other"]
    assert planned.plan.columns == spec.columns
    assert spec.sensors["kw"].settings.stale_after == 3600
    assert (planned.plan.sites["depot"].rules[0].high, planned.warnings) == (40, [])


def test_an_inventory_can_have_formulas_and_offline_values(tmp_path):
    (tmp_path / "i.csv").write_text(
        'sensor,site,formula,topic,availability,when_offline\nkw,depot,"max(volts, 0)",,,\npv,,,pv/kw,pv/status,0\n'
    )
    spec = spec_of(tmp_path, top='inventory = "i.csv"')
    assert (spec.formulas["kw"].inputs, spec.sensors["pv"].settings.when_offline) == (("volts",), 0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            'site = "depot", formula = "volts * amp"',
            "line 7: sensor 'kw', formula: unknown sensor 'amp'. Did you",
        ),
        ('formula = "volts"', "'volts' is at site 'depot', but this sensor is at 'kw'"),
        ('formula = "kw + 1"', "circle: 'kw' reads 'kw'"),
        ('formula = "volts ** 2"', r"no powers.*\n.*volts \*\* 2\n +\^"),
        ('formula = " "', "remove the key"),
        ('formula = "volts", topic = "a"', "computed, not read"),
        ("when_offline = 0", "nothing says when it is offline"),
        ('min = 1, topic = "a", availability = "b", when_offline = 0', "from the sensor's `min`"),
        ('topic = "a", availability = "b", when_offline = nan', "from the sensor's `min`"),
    ],
)
def test_faults(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        spec_of(tmp_path, f"kw = {{ {keys} }}")


@pytest.mark.parametrize("objective", ["fair", "flex"])
@pytest.mark.parametrize(
    ("constraint", "fits"),
    [
        ("other - pv <= 60", True),
        ("-20 <= other - pv <= 60", True),
        ("avg_over(other - pv, '1m') <= 60", True),
        ("other - pv <= -5", False),
    ],
)
def test_an_inverter_that_is_off_is_within_its_share_if_the_limit_allows(
    tmp_path, objective, constraint, fits
):
    line = 'pv = { min = 0, max = 30, topic = "a", availability = "b", when_offline = 0 }'
    plan = make_plan(spec_of(tmp_path, line, constraint), objective=objective).plan
    rule = plan.sites["pv"].rules[0]
    assert (rule.low <= 0 <= rule.high) == fits
    assert not fits or plan.sites["other"].rules[0].high > 59


ZONE = 'timezone = "Europe/Brussels"'


@pytest.mark.parametrize(
    ("format", "keys"),
    [
        (1, {"top": ZONE, "line": '[schedules.idle]\nvalue = 1\nperiods = [{ days = "mon", value = 2 }]'}),
        (1, {"line": """x = { site = "other", topic = "t", path = '["a[b=c]"]' }"""}),
        (1, {"line": r"""x = { site = "other", topic = "t", path = 'a\[b=c]' }"""}),
        (2, {"constraint": "block_avg(other, '1d') <= 1"}),
        (2, {"constraint": "block_avg(other, '1d') <= 1", "top": 'timezone = "UTC"'}),
        (2, {"constraint": "avg_over(other, '1d') + block_avg(other, '1h') <= 1", "top": ZONE}),
        (3, {"constraint": "block_avg(other, '1d') <= 1", "top": ZONE}),
        (3, {"constraint": "block_avg(other, '1mo') <= 1"}),
        (3, {"constraint": "block_forecast(other, '15m') <= 1"}),
        (3, {"constraint": "block_increase(other, '1h') <= 1"}),
        (
            3,
            {
                "constraint": "other <= s",
                "line": '[schedules.s]\nvalue = 1\nperiods = [{ days = "mon", value = 1 }]',
            },
        ),
        (3, {"line": 'x = { site = "other", formula = "other" }'}),
        (3, {"line": 'x = { site = "other", topic = "t", availability = "u", when_offline = 0 }'}),
        (3, {"line": 'x = { site = "other", max_hourly_rise = 1 }'}),
        (3, {"line": 'x = { site = "other", topic = "t", path = "m[name=kw].v" }'}),
        (3, {"line": 'x = { site = "other", timestamp = "a[0][x=1].t" }'}),
        (3, {"line": 'x = { site = "other", where = { "m[n=id].v" = 7 } }'}),
    ],
)
def test_format_3_is_stamped_exactly_when_a_new_key_is_used(tmp_path, format, keys):
    plan = make_plan(spec_of(tmp_path, **keys)).plan
    save_plan(plan, path := tmp_path / "p.json")
    document = json.loads(path.read_text())
    assert (document["format"], plan.sites["other"].format, load_plan(path)) == (format, format, plan)
    if format == 3:
        path.write_text(json.dumps(document | {"format": 2}))
        with pytest.raises(InputError, match="has keys of format 3"):
            load_plan(path)


@pytest.mark.parametrize("history", [None, "absent.csv"])
def test_a_fleet_that_only_records_has_a_plan(tmp_path, history):
    (tmp_path / "s.toml").write_text(f'name = "x"\nrecord = "30d"\n{DEPOT}')
    plan = make_plan(load_spec(tmp_path / "s.toml"), history=history).plan
    save_plan(plan, tmp_path / "p.json")
    assert (load_plan(tmp_path / "p.json"), plan.format, list(plan.sites)) == (plan, 3, ["depot", "other"])
    assert make_plan(load_spec(tmp_path / "s.toml"), old=plan).plan == plan
