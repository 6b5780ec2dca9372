"""Every release must open what an earlier one stored. Never edit a sample: add a folder for a new format."""

import json
import re
import shutil
from fractions import Fraction
from pathlib import Path

import pytest

from broker.common.errors import InputError, MessageError
from broker.common.events import Connected, Received
from planner.deploy.securing import secure
from planner.monitor.episodes import read_outbox
from planner.monitor.monitor import Monitor
from planner.monitor.roster import Roster
from planner.plan.file import load_plan, save_plan
from planner.spec.load import load_spec
from sitecheck.cli.config import Config
from sitecheck.core.checker import Checker
from sitecheck.core.settings import SensorSettings
from sitecheck.protocol.messages import Report, RuleUpdate, decode, encode, site_digest
from sitecheck.runtime.embed import Site
from sitecheck.runtime.statedir import StateDir
from tests.formats.samples import assert_keeps
from tests.support import need


@pytest.fixture
def samples(tmp_path):
    return shutil.copytree(Path(__file__).parent / "1", tmp_path / "1")


def read_outbox_message(payload):
    boot, backlog = decode(payload, read_outbox)
    return backlog.to_json() | {"boot": boot}


MESSAGES = {
    **dict.fromkeys(["roster", "entry_port", "entry_c"], lambda payload: Roster.decode(payload).to_json()),
    **dict.fromkeys(
        ["prepare", "commit", "retire"], lambda payload: decode(payload, RuleUpdate.read).to_json()
    ),
    "report": lambda payload: decode(payload, Report.read).to_json(),
    "outbox": read_outbox_message,
}


def load_state(folder):
    state = StateDir(folder, "trial", "port")
    try:
        installed, backlog = state.load_rules(), state.load_backlog()
        assert state.save_rules(installed) and state.save_backlog(backlog)
    finally:
        state.close()
    return installed, backlog


def message(samples, name):
    return (samples / "messages" / f"{name}.json").read_bytes()


def test_a_spec(samples):
    spec = load_spec(samples / "spec.toml")
    assert (spec.name, spec.heartbeat) == ("trial", 2)
    assert spec.sensors == {
        "a": ("port", 0, 60, SensorSettings(7200, "L/s", "A (L/s)")),
        "b": ("port", 0, float("inf"), SensorSettings(3600, topic="tele/port/SENSOR", path="FLOW.Rate")),
        "c": ("c", 0, 100, SensorSettings(3600)),
    }
    assert spec.constraints == load_plan(samples / "fair.json").constraints
    assert spec.constraints["gap"].high == Fraction(100, 3)


@pytest.mark.parametrize("name", ["fair", "fitted"])
def test_a_plan(samples, name):
    path, again = samples / f"{name}.json", samples / "again.json"
    plan = load_plan(path)
    save_plan(plan, again)
    assert_keeps(json.loads(again.read_text()), json.loads(path.read_text()))
    assert plan.objective == name
    assert name == "fair" or any(rule.band for rule in plan.sites["port"].rules)
    assert Site(path, "port").check({"a": 59, "b": 39}).state == "violation"


def test_a_nodes_state(samples):
    files = sorted((samples / "state").iterdir())
    before = [json.loads(path.read_text())["content"] for path in files]
    installed, backlog = load_state(samples / "state")
    assert installed.plans == [
        load_plan(samples / f"{name}.json").sites["port"] for name in ("fair", "fitted")
    ]
    assert [episode.ended is None for episode in backlog.episodes] == [False, True]
    assert_keeps([json.loads(path.read_text())["content"] for path in files], before)


def test_a_nodes_config(samples):
    config = Config({"config": samples / "node.toml"}, {})
    expected = {"fleet": "trial", "site": "port", "username": "port", "state_dir": samples / "state"}
    expected |= {"password_file": samples / "password", "ca_file": samples / "ca.crt"}
    assert_keeps(config.values, expected | {"on_violation": ["shed-load", "pump"]})
    assert "broker.example.org" in str(config.values["broker"])
    assert "127.0.0.1" in str(config.values["sensor_broker"])
    assert [(p.sensor, p.path, p.every, p.scale) for p in config.polls] == [
        ("a", samples / "flow", 10, 0.001)
    ]


def test_a_mosquitto_set_up(samples):
    need("mosquitto")  # root gives the files to its account
    folder = samples / "mosquitto"
    before = json.loads((folder / "settings.json").read_text())
    secure([samples / "fair.json"], folder)
    assert_keeps(json.loads((folder / "settings.json").read_text()), before)
    assert "listener 1884 127.0.0.1" in (folder / "mosquitto.conf").read_text()
    assert "user operator.watch.2" in (folder / "acl").read_text()


@pytest.mark.parametrize("name", MESSAGES)
def test_a_retained_message(samples, name):
    payload = message(samples, name)
    assert_keeps(json.loads(encode(MESSAGES[name](payload))), json.loads(payload))
    with pytest.raises(MessageError, match="format 99 is newer"):
        MESSAGES[name](payload.replace(b'"format":1', b'"format":99'))


def test_hashes_mean_what_they_did(samples):
    """Nodes and operators of different releases must agree on parts, digests and seals."""
    plan, report = load_plan(samples / "fair.json"), decode(message(samples, "report"), Report.read)
    roster = Roster.of(plan, report.revision).to_json()
    for constraint in roster["constraints"].values():
        for addition in ("settings", "shares", "unit"):  # which format 1 readers ignore
            constraint.pop(addition, None)
    assert roster == Roster.decode(message(samples, "roster")).to_json()
    assert site_digest(plan.sites["port"]) == report.digest
    assert Checker([plan.sites["port"]]).update({"a": 1, "b": 1}, 0).promises.keys() == report.promises.keys()
    monitor = Monitor("trial", secured=True)
    monitor.handle(Connected(), 0)
    for site in plan.sites:
        monitor.handle(Received(monitor.topics.site(site, "entry"), message(samples, f"entry_{site}")), 0)
    monitor.tick(1)
    assert monitor.ledger.roster.complete


READERS = {
    "spec.toml": load_spec,
    "fair.json": load_plan,
    "fitted.json": lambda path: Site(path, "port"),
    "node.toml": lambda path: Config({"config": path}, {}),
    "state/rules.json": lambda path: load_state(path.parent),
    "state/outbox.json": lambda path: load_state(path.parent),
    "mosquitto/settings.json": lambda path: secure([path.parent.parent / "fair.json"], path.parent),
}


@pytest.mark.parametrize("name", READERS)
def test_a_newer_file_is_refused_by_name_and_left_alone(samples, name):
    path = samples / name
    path.write_text(newer := re.sub(r"(format\W+)1", r"\g<1>99", path.read_text(), count=1))
    with pytest.raises(InputError, match=r"(?i)upgrade") as raised:
        READERS[name](path)
    assert str(path) in str(raised.value) and "Delete" not in str(raised.value)
    assert path.read_text() == newer
