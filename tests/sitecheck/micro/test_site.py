"""What the state machine refuses. The conformance vectors cover what it shares with the CPython node."""

import json
import random
from itertools import pairwise

import pytest

from conformance.check import Listener
from sitecheck.core.parts import part_id
from sitecheck.micro.site import NO_MEMORY
from tests.conformance.script import Script, plan_with, rule_update
from tests.sitecheck.micro.boards import Connected, answers

METER = {"min": 0, "max": 100}


@pytest.fixture(scope="module")
def plan():
    return plan_with({"x": METER}, {"own": "x <= 10"}, confirm=True)


@pytest.fixture
def site(plan):
    """A site that is in violation of its first plan."""
    site = Connected()
    site.offer(rule_update(plan, 1))
    site.machine.read({"x": 50}, 0)
    return site


def assert_refused(site, words):
    report = site.report
    assert report.refused.revision.number == 2 and words in report.refused.reason
    assert (report.revision.number, report.state, len(site.saves)) == (1, "violation", 1)


@pytest.mark.parametrize(
    ("sensor", "constraint", "words"),
    [
        (METER | {"topic": "meters/x"}, "x <= 99", "Remove `topic` from sensor x"),
        (METER, 'avg_over(x, "1m") <= 99', "Replace avg_over(x, 60s)"),
        (METER, 'block_avg(x, "1.5s") <= 99', "whole seconds"),
        ({"min": 1e-40, "max": 100}, "x <= 99", "at least 1e-32"),
    ],
)
def test_a_plan_that_a_board_cannot_honour_is_refused_and_the_old_rules_stay(site, sensor, constraint, words):
    site.offer(rule_update(plan_with({"x": sensor}, {"own": constraint}), 2))
    assert_refused(site, words)


def test_a_newer_format_is_refused(site, plan):
    site.offer(rule_update(plan, 2).replace(b'"format":2', b'"format":4'))
    assert_refused(site, "newer than this board reads")


def with_key(message, path, value, format=3):
    """The message with one more key, at a path such as `plan.rules.0.whole`."""
    place = document = json.loads(message) | {"format": format}
    *steps, key = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in steps:
        place = place[step]
    place[key] = value
    return json.dumps(document).encode()


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("record", 86400, "`record`"),
        ("later", 1, "`later`"),
        ("keepalive", 0, "keepalive is out of range"),
        ("plan.schedules", [], "`schedules`"),
        ("plan.sensors.x.formula", "2 * y", "`formula`. Remove it from sensor x"),
        ("plan.sensors.x.when_offline", 0, "`when_offline`"),
        ("plan.sensors.x.topic", "t", "Remove `topic` from sensor x"),
        ("plan.rules.0.periods", [], "`periods`"),
        ("plan.rules.0.band", {"ahead": 1, "behind": 1, "later": 1}, "`later`"),
        ("plan.windows.block_avg(x, 60s).0", "block_forecast", "only block_avg and increase"),
        ("plan.windows.block_avg(x, 60s).0", "block_increase", "only block_avg and increase"),
        ("plan.windows.block_avg(x, 60s).2", ["1d", "Europe/Brussels"], "no time zones"),
    ],
)
def test_format_3_is_refused_if_it_has_anything_that_a_board_cannot_honour(site, path, value, words):
    message = rule_update(plan_with({"x": METER}, {"own": 'block_avg(x, "1m") <= 9'}), 2)
    site.offer(with_key(message, path, value))
    assert_refused(site, words)


def test_a_keepalive_is_taken_and_outlasts_a_restart(site):
    sensors = {"x": METER | {"unit": "kW", "column": "X"}, "n": {"min": 0, "rollover": 99}}
    limits = {"own": "x <= 9", "use": 'increase(n, "1m") <= 9'}
    top = {"heartbeat": "1h", "keepalive": "1m", "stale_after": "1m", "when_unknown": "range"}
    site.offer(rule_update(plan_with(sensors, limits, **top), 2))
    assert site.machine.keepalive == Connected(site.saves[-1]).machine.keepalive == 60


def test_with_a_keepalive_a_heartbeat_comes_just_before_a_ping_would(site):
    site.offer(
        rule_update(
            plan_with({"x": METER}, {"own": "x <= 99"}, heartbeat="10s", keepalive="2s", stale_after="1h"), 2
        )
    )
    sent = {}
    for now in range(0, 100_000, 50):
        site.machine.read({}, now)
        sent.setdefault(site.report.seq, now)
    gaps = [later - earlier for earlier, later in pairwise(sent.values())][2:]
    assert len(gaps) > 5 and 9800 <= min(gaps) < max(gaps) <= 10_000


@pytest.mark.parametrize(("format", "damaged"), [(2, False), (3, True)])
def test_stored_rules_with_an_unknown_key_open_only_if_it_is_optional(plan, format, damaged):
    stored = with_key(rule_update(plan, 1), "plan.later", 1, format)
    assert Connected(([stored], False)).machine.damaged == damaged


def test_a_plan_that_leaves_no_room_in_the_heap_is_refused(site, monkeypatch):
    def allocate(size):
        if size:
            raise MemoryError

    monkeypatch.setattr("sitecheck.micro.site.bytearray", allocate, raising=False)
    site.offer(rule_update(plan_with({"x": METER}, {"own": "x <= 99"}), 2))
    assert_refused(site, NO_MEMORY)


def test_under_confirm_a_drifting_part_gets_ever_wider_bands(site):
    before = site.report.seq
    for step in range(400):
        site.machine.read({"x": 50 + step / 10}, 0)
    assert 1 < site.report.seq - before < 8


def test_an_update_for_another_site_is_ignored(site, plan):
    site.offer(rule_update(plan, 2).replace(b'"site":"a"', b'"site":"b"'))
    assert (site.report.revision.number, site.report.refused) == (1, None)


def test_another_sites_stored_rules_count_as_damage(plan):
    site = Connected(([rule_update(plan, 1).replace(b'"site":"a"', b'"site":"b"')], False))
    assert site.machine.damaged and not site.machine.updates


def test_an_update_that_is_laid_out_over_lines_is_stored_on_one(site, plan):
    site.offer(json.dumps(json.loads(rule_update(plan, 2)), indent=1).encode() + b"\n")
    assert site.report.revision.number == 2 and b"\n" not in site.saves[-1][0][0]


def test_readings_of_unplanned_sensors_take_bounded_memory(site):
    site.machine.read({f"s{number}": 1 for number in range(1000)}, 0)
    assert len(site.machine._checker.keep()) < 50


def test_under_micropython_a_name_outside_the_basic_plane_gives_the_right_part_id(board, plan):
    script, name = Script(), 'x "\\🌊'
    script.connect()
    text = rule_update(plan, 1).decode().replace('"x"', json.dumps(name))
    script.add("", "receive", topic="rules", retained=False, text=text)
    report = json.loads(bytes.fromhex(answers(board, script.events)[-1]["messages"][-1]["hex"]))
    assert (report["table"]["parts"][0][0], report["unknown"]) == (part_id({name: 1.0}), [name])


def mangled(chance, message):
    at = chance.randrange(len(message))
    noise = chance.choice([b"", b'"', b"{", b"]", b",", b"\xff", b"\\", b"null", b"-", b"e999", b"[" * 500])
    return message[:at] + noise + message[at + chance.choice([0, 1, 1, 5, len(message)]) :]


def test_under_micropython_no_mangled_message_stops_the_node_or_spoils_its_reports(board):
    chance, script = random.Random(0), Script()
    plan = plan_with({"x": METER}, {"own": "x <= 10", "use": 'increase(x, "1m") <= 9'}, confirm=True)
    script.start(plan, x=1)
    update = rule_update(plan, 777)
    asks = b"\x82abc\x02\x01\x00\x64", b'{"format":1,"boot":"boot1","seq":2,"parts":["a"],"grants":[0.7]}'
    for number in range(2, 400):
        message = mangled(chance, update.replace(b"[777,", b"[%d," % number))
        script.add("", "receive", topic="rules", retained=False, hex=message.hex())
        script.add("", "receive", topic="ask", retained=False, hex=mangled(chance, chance.choice(asks)).hex())
        script.read("", x=number % 20)
    listener, refusals = Listener(), set()
    for answer in answers(board, script.events)[3:]:
        reports = [message for message in answer["messages"] if message["topic"] == "report"]
        listener.hear(answer | {"messages": reports})
        refusals.add(listener.report.refused)
    assert len(refusals) > 100
