"""The node under real MicroPython in a 128 KB heap, with real brokers and the real commands."""

import json
import ssl

import pytest

from broker.server.embedded import free_port
from sitecheck.micro import store
from tests.broker.link import PINGREQ, Link
from tests.conformance.script import plan_with, rule_update
from tests.sitecheck.micro.boards import PROGRAMS, environment
from tests.support import ROOT, plan_file, run, wait_for


@pytest.fixture
def boot(start, board, tmp_path):
    def boot(port, **options):
        options = {"port": port, "state": str(tmp_path / "board.state")} | options
        (tmp_path / "options.json").write_text(json.dumps(options))
        words = "micropython", "-X", "heapsize=128K", PROGRAMS / "main.py", tmp_path / "options.json"
        return start(*words, env=environment(board))

    return boot


def plan(folder, limit=30, sensors=1, b=False, confirm=False, **top):
    """The board is site `a`, with sensors x0, x1 and so on."""
    meters = {f"x{n}": {"site": "a", "min": 0, "max": 100 + n} for n in range(sensors)}
    if b:
        meters["b"] = {"min": 0, "max": 100}
    top = {"wire": "compact", "heartbeat": "1h"} | top
    return plan_file(folder, meters, {"total": f"sum(*) <= {limit}"}, top, confirm=confirm)


def test_sixteen_sensors_give_verdicts_through_a_replan_and_a_restart(fleet, boot):
    node, readings = boot(fleet.port), {f"x{n}": 2.5 for n in range(16)}
    node.feed(**readings)
    fleet.publish(plan(fleet.folder, sensors=16))
    watch = fleet.watch()  # with an hour's heartbeat, only the roll call can give it a verdict
    watch.expect("verdict", "violated")
    fleet.publish(plan(fleet.folder, limit=90, sensors=16))
    watch.expect("verdict", "ok")
    node.kill()
    watch.expect("verdict", "unknown")
    boot(fleet.port).feed(**readings)
    watch.expect("verdict", "ok")


def test_confirm_settles_a_verdict_with_a_cpython_node_on_json(mosquitto_fleet, boot):
    fleet, node = mosquitto_fleet, boot(mosquitto_fleet.port)
    fleet.site("b", b=20)
    node.feed(x0=1)
    fleet.publish(plan(fleet.folder, b=True, confirm=True, wire="json", heartbeat="1s"))
    watch = fleet.watch()
    watch.expect("verdict", "ok")
    node.feed(x0=10.5)
    watch.expect("verdict", "violated")


def test_a_main_loop_that_hangs_stops_the_heartbeat(mosquitto_fleet, boot):
    fleet, node = mosquitto_fleet, boot(mosquitto_fleet.port)
    node.feed(x0=1)
    fleet.publish(plan(fleet.folder, heartbeat="0.2s"))
    watch = fleet.watch()
    watch.expect("verdict", "ok")
    node.feed(hang=1)
    watch.expect("verdict", "unknown")


@pytest.mark.parametrize("sensors", [100, 400])
def test_publish_says_that_a_plan_is_too_large_and_a_smaller_one_is_still_taken(
    mosquitto_fleet, boot, sensors
):
    fleet, node = mosquitto_fleet, boot(mosquitto_fleet.port)
    node.expect("connected", True)
    done = fleet.publish(plan(fleet.folder, sensors=sensors), "--wait", 1, code=3)
    assert "too large for this board's memory" in done.stderr
    fleet.publish(plan(fleet.folder))


def test_a_longer_heartbeat_brings_one_reconnect_with_a_longer_keepalive(mosquitto_fleet, boot):
    with Link(mosquitto_fleet.port) as link:
        node = boot(link.listener.getsockname()[1])
        mosquitto_fleet.publish(plan(mosquitto_fleet.folder))
        wait_for(lambda: link.connects() == [(4, 17), (4, 4505)], link.connects)
        node.expect("connected", True)


def test_a_plans_keepalive_gives_away_a_dead_board_long_before_its_heartbeat(mosquitto_fleet, boot):
    fleet = mosquitto_fleet
    with Link(fleet.port) as link:
        node = boot(link.listener.getsockname()[1])
        node.feed(x0=1)
        node.expect("connected", True)
        fleet.publish(plan(fleet.folder, keepalive="1s"))
        watch = fleet.watch()
        wait_for(lambda: len(link.of_type(PINGREQ)) >= 2, link.connects)
        assert link.connects() == [(4, 17), (4, 1)]
        watch.expect("verdict", "ok")
        node.feed(hang=1)
        watch.expect("verdict", "unknown")


def test_after_a_power_cut_the_broker_ends_the_old_run_and_the_new_one_is_believed(fleet, boot):
    with Link(fleet.port) as link:
        node = boot(link.listener.getsockname()[1])
        node.feed(x0=1)
        fleet.publish(plan(fleet.folder))
        watch = fleet.watch()
        watch.expect("verdict", "ok")
        link.idle_limit = 0  # so that the broker does not see the connection close
        node.kill()
        boot(fleet.port).feed(x0=90)
        watch.expect("verdict", "violated")


def test_publish_says_what_a_board_cannot_honour(mosquitto_fleet, boot):
    fleet = mosquitto_fleet
    boot(fleet.port).expect("connected", True)
    done = fleet.publish(plan(fleet.folder, record="1d"), "--wait", 1, code=3)
    assert "a board cannot honour `record`" in done.stderr


@pytest.mark.parametrize(("name", "longest_watchdog"), [("esp32", 2**31), ("pico", 8388)])
def test_an_example_runs_on_stand_ins_for_its_hardware(board, tmp_path, name, longest_watchdog):
    rules = rule_update(plan_with({"dma_09": {"min": 0, "max": 100}}, {"own": "dma_09 <= 90"}), 1)
    store.save(str(tmp_path / "sitecheck.state"), [rules], False)
    words = PROGRAMS / "example.py", ROOT / "configs" / name / "main.py", free_port(), longest_watchdog
    done = run("micropython", *words, cwd=tmp_path, env=environment(board))
    assert json.loads(done.stdout.splitlines()[-1]) == {"alarm": True, "joins": 1}


class TestSecuredMosquitto:
    @pytest.fixture
    def broker(self, secured, tmp_path):
        return secured(plan(tmp_path))

    @pytest.fixture
    def login(self, broker, certificates, tmp_path):
        def login(ca="ca"):
            (tmp_path / "ca.der").write_bytes(
                ssl.PEM_cert_to_DER_cert((certificates / f"{ca}.crt").read_text())
            )
            password = (broker.folder / "credentials" / "a.password").read_text().strip()
            return {"username": "a", "password": password, "ca": str(tmp_path / "ca.der")}

        return login

    def test_a_password_and_tls_carry_a_rollout_and_a_verdict(self, broker, boot, login, tmp_path):
        boot(broker.port, **login()).feed(x0=50)
        run("sitebounds", "publish", tmp_path / "plan.json", *broker.flags("operator.publish"))
        watch = broker.start("sitebounds", "watch", "trial", "--json", *broker.flags("operator.watch"))
        watch.expect("verdict", "violated")

    def test_a_wrong_password_is_named(self, broker, boot, login):
        node = boot(broker.port, **login() | {"password": "wrong"})
        wait_for(lambda: "Check the username and password" in "".join(node.lines), lambda: node.lines)

    def test_a_certificate_from_another_ca_is_refused(self, broker, boot, login):
        node = boot(broker.port, **login(ca="other"))
        wait_for(
            lambda: "certificate" in "".join(node.lines).lower(),
            lambda: node.lines,
        )
        assert not any(event["connected"] for event in node.events("connected"))
