"""The keepalive and the client id, under real MicroPython on a clock that the test drives."""

import socket

import pytest

from broker.server.embedded import free_port
from tests.broker.link import CONNECT, PINGREQ, Link
from tests.sitecheck.micro.boards import ClockedNode
from tests.support import listening, need, wait_for

REFUSAL = b"\x20\x02\x00\x02"


class Fussy(Link):
    """A link that refuses a keepalive outside `allowed`. It answers with `refusal`, and hangs up."""

    def __init__(self, port, allowed, refusal=REFUSAL):
        super().__init__(port)
        self.allowed, self.refusal = allowed, refusal

    def _forward(self, data, sink):
        if data[0] >> 4 == CONNECT and self.connects()[-1][1] not in self.allowed:
            client = self.sockets[self.sockets.index(sink) - 1]
            client.sendall(self.refusal)
            client.shutdown(socket.SHUT_WR)
        else:
            super()._forward(data, sink)


@pytest.fixture
def through(start, board, tmp_path):
    def through(link, state="state", **keys):
        return ClockedNode(start, board, tmp_path / state, link.listener.getsockname()[1], **keys)

    return through


def offered(link):
    return [keepalive for _, keepalive in link.connects()]


def assert_pings_after(node, link, seconds):
    """Only for a node whose heartbeat is far longer."""
    node.settle()
    before = len(link.of_type(PINGREQ))
    node.update(1000 * seconds)
    wait_for(lambda: len(link.of_type(PINGREQ)) == before + 1, lambda: link.packets)


@pytest.mark.parametrize(
    ("allowed", "keys", "offers", "ping"),
    [
        (range(1, 101), {}, [18005, 1100, 270, 55], 55),
        (range(1, 11), {}, [18005, 1100, 270, 55, 27, 9], 9),
        (range(30, 1201), {"keepalive": 5}, [5, 30], 5),
    ],
)
def test_a_refused_keepalive_gives_way_to_another(through, mosquitto_fleet, allowed, keys, offers, ping):
    with Fussy(mosquitto_fleet.port, allowed) as link:
        node = through(link, heartbeat="4h", **keys)
        node.connect()
        assert offered(link) == offers
        assert_pings_after(node, link, ping)


def test_a_broker_that_refuses_by_hanging_up_is_asked_twice(through, mosquitto_fleet):
    with Fussy(mosquitto_fleet.port, range(1, 301), b"") as link:
        through(link, heartbeat="4h").connect()
        assert offered(link) == [18005, 1100, 270] * 2


def test_hang_ups_in_an_outage_do_not_leave_a_short_keepalive(through, mosquitto_fleet):
    with Fussy(mosquitto_fleet.port, (), b"") as link:
        node = through(link, heartbeat="4h")
        wait_for(lambda: node.update(100) and len(offered(link)) >= 3, link.connects)
        link.allowed = range(2**16)
        node.connect()
        assert offered(link)[-2] < offered(link)[-1] == 18005


def test_mosquitto_with_max_keepalive_does_not_lock_it_out(through, start, tmp_path):
    """Mosquitto applies the limit to MQTT 3.1.1 from 2.0.12 on. Before that, the first offer must stand."""
    port, config = free_port(), tmp_path / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_keepalive 60\n")
    broker = start(need("mosquitto"), "-c", config)
    wait_for(lambda: listening(port) and "running" in "".join(broker.log), lambda: broker.log)
    version = "".join(broker.log).partition("mosquitto version ")[2].split()[0]
    with Link(port) as link:
        through(link, heartbeat="4h").connect()
        assert offered(link)[-1] == (55 if [*map(int, version.split("."))] >= [2, 0, 12] else 18005)


def test_the_programs_keepalive_cannot_lengthen_the_plans(through, mosquitto_fleet):
    with Link(mosquitto_fleet.port) as link:
        for own in (20, 90):
            node = through(link, heartbeat="1h", keepalive="1m", own_keepalive=own)
            node.connect()
            node.program.kill()
        assert offered(link) == [20, 60]


def test_the_client_id_outlasts_a_reboot_and_differs_between_boards(through, mosquitto_fleet):
    with Link(mosquitto_fleet.port) as link:
        for state in ("one", "one", "two"):
            node = through(link, state)
            node.connect()
            node.program.kill()
        first, again, other = (packet.partition(b"\0\x16")[2][:22] for packet in link.of_type(CONNECT))
        assert first.startswith(b"sitebounds") and first == again != other
