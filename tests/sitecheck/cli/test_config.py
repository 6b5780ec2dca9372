"""Flags, variables and the config file."""

import re
from pathlib import Path

import pytest

from broker.common.errors import InputError
from sitecheck.cli.config import Config
from sitecheck.cli.options import OPTIONS, SENSOR_PREFIX, TABLES
from sitecheck.sources.polled import Poll
from tests.support import ROOT, run

NEEDED = 'fleet = "f"\nsite = "s"\nstate_dir = "state"\n'


@pytest.fixture
def config(tmp_path):
    def config(text="", environment=None, **flags):
        (tmp_path / "node.toml").write_text(NEEDED + text)
        return Config({"config": str(tmp_path / "node.toml"), **flags}, environment or {})

    return config


def test_a_flag_wins_over_a_variable_and_that_over_the_file(config, tmp_path):
    environment = {"SITEBOUNDS_SITE": "env", "SITEBOUNDS_KEEPALIVE": "2m", "SITEBOUNDS_FLEET": ""}
    values = config('keepalive = 30\nbroker = ["x", "y"]', environment, site="flag").values
    assert [values[key] for key in ("site", "keepalive", "fleet", "broker")] == ["flag", 120, "f", ["x", "y"]]
    assert values["state_dir"] == tmp_path / "state"


def test_polls_and_sources_merge_by_name(config, tmp_path):
    text = '[poll.a]\npath = "a"\nscale = 0.5\n[poll.b]\npath = "b"\n[source.x]\nport = 1'
    found = config(
        text, {"SITEBOUNDS_POLL": "b=/env;c=/c,1"}, poll=["b=/flag,every=1m,offset=-2"], source=["y,k=1,2"]
    )
    assert found.polls == [
        Poll("a", tmp_path / "a", scale=0.5),
        Poll("b", Path("/flag"), every=60, offset=-2),
        Poll("c", Path("/c,1")),
    ]
    assert found.sources == {"x": {"port": 1}, "y": {"k": "1,2"}}


def test_each_broker_has_its_own_password_in_the_same_order(config, tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("from-file")
    text = 'username = "u"\npassword_file = "secret"\nsensor_broker = "localhost"'
    assert config(text).access().password == "from-file"
    environment = {"SITEBOUNDS_PASSWORD": "from-variable"}
    monkeypatch.setenv(*environment, *environment.values())
    assert config(text, environment).access().password == "from-variable"
    assert config(text, environment, password_file=str(tmp_path / "secret")).access().password == "from-file"
    local = config(text, environment).access(SENSOR_PREFIX)
    assert (local.username, local.password) == (None, None)
    with pytest.raises(InputError, match="Add --sensor-username"):
        config(text + '\nsensor_password_file = "secret"').access(SENSOR_PREFIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('brokr = "x"', "unknown key 'brokr'. Did you mean 'broker'"),
        ("format = 2", "reads the number 1"),
        ("keepalive = true", "keepalive: expected a number"),
        ("keepalive = 0", "from 1 to"),
        ('timestamps = "some"', "retained, all or none"),
        ("username = 5", "expected text"),
        ('password = "hunter2"', "give password_file"),
        ("on_violation = []", "give a program"),
        ('on_violation = "a \'b"', "quotation"),
        ('poll = "x"', "[poll.NAME]"),
        ("[poll.a]\nscale = 1", "names no file"),
        ('[poll.a]\npath = "x"\nscael = 1', "Did you mean 'scale'"),
        ('[poll.a]\npath = "x"\nscale = 0', "0 would hide"),
        ('[poll.a]\npath = "x"\noffset = nan', "expected a number"),
        ('[poll.a]\npath = "x"\nbroker = "x"', "Move it above"),
        ("broker = \n", "line 4"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("#" * 70_000, "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_with_its_place_and_mend(config, text, message):
    with pytest.raises(InputError, match=rf"node\.toml: .*{re.escape(message)}") as caught:
        config(text)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--poll", "x"], "write it as SENSOR=FILE"),
        (["--sensor-username", "u"], "Add --sensor-broker"),
        (["--on-violation", "/no/such/program"], "not an executable program"),
        (["--source", "absent"], "no source 'absent' is installed"),
    ],
)
def test_bad_flags_end_the_command_before_it_touches_anything(flags, message, tmp_path):
    words = "--fleet", "f", "--site", "s", "--state-dir", tmp_path / "state", "--broker", "127.0.0.1:1"
    assert message in run("sitecheck", "run", *words, *flags, code=2).stderr
    assert not (tmp_path / "state").exists()


def test_a_missing_setting_names_all_three_places():
    with pytest.raises(InputError, match=r"--site is missing.* SITEBOUNDS_SITE, or site in"):
        Config({"fleet": "f"}, {})


def test_the_example_loads_with_all_of_its_lines_in_use(tmp_path):
    text = re.sub(r"(?m)^# (?=\w+ = |\[)", "", (ROOT / "configs/node.toml").read_text())
    (tmp_path / "node.toml").write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    found = Config({}, {"SITEBOUNDS_CONFIG": str(tmp_path / "node.toml")})
    assert found.values["on_violation"] and found.polls[0].scale == 0.001


def test_the_manual_has_every_flag():
    manual = (ROOT / "docs/reference/node.md").read_text()
    assert [option.flag for option in (*OPTIONS.values(), *TABLES) if option.flag not in manual] == []
