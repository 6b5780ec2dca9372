"""What version 0.2 stores. Never edit a sample: add a folder for a new format."""

import json
import math
import shutil
from pathlib import Path

import pytest

from broker.common.errors import InputError
from broker.common.events import Received
from broker.common.topics import Topics
from planner.alerts.journal import Journal
from planner.monitor.pages import PageAssembler
from planner.monitor.roster import Roster
from planner.plan.file import load_plan, save_plan
from planner.spec.load import load_spec
from sitecheck.core.settings import SensorSettings
from sitecheck.micro import store
from sitecheck.protocol.compact import Update
from sitecheck.protocol.messages import Report, RuleUpdate, decode, site_digest
from sitecheck.runtime.statedir import StateDir
from tests.formats.samples import assert_keeps


@pytest.fixture
def samples(tmp_path):
    return shutil.copytree(Path(__file__).parent / "2", tmp_path / "2")


def message(samples, name):
    return (samples / "messages" / f"{name}.json").read_bytes()


def binary(samples, name):
    return [bytes.fromhex(line) for line in (samples / "messages" / f"{name}.hex").read_text().split()]


def test_a_spec(samples):
    spec = load_spec(samples / "spec.toml")
    assert spec.compact and spec.sensors["a"].settings.assume_range
    assert spec.sensors["count"].settings.rollover == 1000
    assert spec.sensors["pump"].settings == SensorSettings(
        stale_after=math.inf,
        topic="tele/pump/STATE",
        path="POWER",
        timestamp="Time",
        availability="tele/pump/LWT",
        where=(("id", 7),),
        require=(("valid", True),),
        values=(("OFF", 0), ("ON", 150)),
    )
    assert spec.constraints == load_plan(samples / "plan.json").constraints


def test_a_plan(samples):
    save_plan(load_plan(samples / "plan.json"), samples / "again.json")
    assert_keeps(*(json.loads((samples / name).read_text()) for name in ("again.json", "plan.json")))


def test_a_plan_that_hides_its_format_is_refused(samples):
    path = samples / "plan.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 1}))
    with pytest.raises(InputError, match="format 2"):
        load_plan(path)


def test_a_nodes_state(samples):
    state = StateDir(samples / "state", "trial", "port")
    installed = state.load_rules()
    state.close()
    assert installed.compact and installed.plans == [load_plan(samples / "plan.json").sites["port"]]


def test_a_boards_state(samples):
    assert store.load(str(samples / "board.state")) == ([message(samples, "rules")], False)


def test_a_notifiers_journal(samples):
    journal = Journal(samples / "alerts", ["sample"])
    assert journal.problems["constraint/total"]["verdict"] == "violated"
    assert [notification.subject for notification in journal.waiting] == ["constraint/total"]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("roster", Roster.decode),
        ("entry", Roster.decode),
        ("rules", lambda payload: decode(payload, RuleUpdate.read)),
        ("report", lambda payload: decode(payload, Report.read)),
    ],
)
def test_a_retained_message(samples, name, read):
    payload = message(samples, name)
    assert_keeps(json.loads(read(payload).encode()), json.loads(payload))


def test_a_paged_roster(samples):
    topics = Topics("trial")
    assembler = PageAssembler(topics, timeout=2)
    assembler.handle(Received(topics.roster, message(samples, "roster_index")), 0)
    (whole,) = assembler.handle(Received(topics.page(0), *binary(samples, "roster_page")), 0)
    assert Roster.decode(whole.payload) == Roster.decode(message(samples, "roster"))


def test_binary_updates(samples):
    report = decode(message(samples, "report"), Report.read)
    for payload in binary(samples, "updates"):
        report = Update.decode(payload).apply(report)
    assert "a" in report.unknown and (0, 60) in report.assumed.values()


def test_hashes_mean_what_they_did(samples):
    plan, report = load_plan(samples / "plan.json"), decode(message(samples, "report"), Report.read)
    roster = Roster.of(plan, report.revision).to_json()
    for constraint in roster["constraints"].values():
        for addition in ("shares", "unit", "clock"):  # which format 2 readers ignore
            constraint.pop(addition, None)
    assert roster == Roster.decode(message(samples, "roster")).to_json()
    assert site_digest(plan.sites["port"]) == report.digest
