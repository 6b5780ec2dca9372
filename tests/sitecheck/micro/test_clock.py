"""The whole node under MicroPython, on a clock that the test drives: wrapping, time-outs and writes to flash."""

import socket

import pytest

from broker.server.embedded import free_port
from tests.broker.link import PINGREQ, Link
from tests.sitecheck.micro.boards import ClockedNode


@pytest.fixture
def clocked(start, board, tmp_path):
    return lambda port, **options: ClockedNode(start, board, tmp_path / "state", port, **options)


def test_a_reading_goes_stale_on_time_while_the_ticks_wrap(clocked):
    node = clocked(free_port(), first_tick=2**30 - 10_000)
    node.update(x=1)
    assert [node.update(passed)["state"] for passed in (9_999, 2, 19_999, 1)] == ["ok", "ok", "ok", "unknown"]


def test_a_pause_of_over_half_the_ticks_period_is_not_taken_for_none(clocked):
    node = clocked(free_port())
    node.update(x=1)
    assert node.update(2**30 - 1000)["state"] == "unknown"


def test_it_checks_while_a_server_never_answers_and_then_gives_up_on_it(clocked):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        node = clocked(silent.getsockname()[1])
        assert node.update(1000, times=15, x=50)["state"] == "violation"
        assert "does not answer" in node.update(1000, times=3)["problem"]


def test_it_checks_while_a_tcp_connection_is_never_completed(clocked):
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        node = clocked(full.getsockname()[1])
        assert node.update(1000, times=18, x=50)["problem"].endswith("does not answer")


def test_a_report_that_is_not_acknowledged_forces_a_reconnect(clocked, mosquitto_fleet):
    with Link(mosquitto_fleet.port) as link:
        node = clocked(link.listener.getsockname()[1])
        node.connect()
        link.idle_limit = 0
        node.update(x=50)
        assert not node.update(600, times=10)["connected"]
        link.idle_limit = float("inf")
        node.connect()


def test_running_out_of_memory_drops_the_link_and_the_readings_but_not_the_rules(clocked, mosquitto_fleet):
    node = clocked(mosquitto_fleet.port)
    node.connect()
    node.update(x=1)
    failed = node.update(no_memory=1)
    assert (failed["state"], failed["connected"], failed["problem"]) == ("unknown", False, "out of memory")
    node.connect()
    assert [node.update()["state"], node.update(x=50)["state"]] == ["unknown", "violation"]


def test_a_main_loop_slower_than_the_time_outs_still_connects(clocked, mosquitto_fleet):
    clocked(mosquitto_fleet.port).connect(passed=20_000)


def test_a_quiet_node_neither_writes_to_flash_nor_pings(clocked, mosquitto_fleet):
    with Link(mosquitto_fleet.port) as link:
        node = clocked(link.listener.getsockname()[1])
        node.connect()
        last = [node.update(10_000, x=number % 10) for number in range(60)][-1]
        assert (last["connected"], last["writes"], link.of_type(PINGREQ)) == (True, 0, [])
        assert link.connects() == [(4, 80)]
