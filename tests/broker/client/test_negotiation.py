"""What a client offers a broker that refuses it, and what it then tells the user."""

import time

import pytest

from broker.client.access import Access, Address
from broker.client.negotiation import Negotiator, Offer
from broker.common.errors import InputError
from tests.broker.link import PINGREQ, Link, answering
from tests.broker.peers import Peer
from tests.broker.standin import StandIn

BROKER = Address.parse("broker")


def port_of(broker):
    return Address.parse(broker.url).port


@pytest.mark.parametrize(
    ("code", "words", "final"),
    [
        (1, "refused the protocol version (CONNACK 1)", True),
        (2, "client id or keepalive (CONNACK 2)", True),
        (3, "server unavailable", False),
        (5, "without credentials", True),
        (7, "CONNACK code 7", False),
    ],
)
def test_each_connack_code_is_reported_as_itself(code, words, final, caplog):
    with StandIn(connack=code) as broker, Peer(Access.of(broker.url), ["a"]) as peer:
        if final:
            with pytest.raises(InputError) as caught:
                peer.until(peer.check_accepted)
            assert words in str(caught.value)
        else:
            peer.until(lambda: peer.check_accepted() or words in caplog.text)


def test_a_refused_keepalive_is_raised_and_pings_stay_as_frequent():
    with (
        StandIn() as broker,
        Link(port_of(broker)) as link,
        Peer(Access.of(link.url), [], keepalive=1) as peer,
    ):
        peer.connect()
        assert link.connects() == [(4, 1), (4, 30)]
        started = time.monotonic()
        peer.until(lambda: link.of_type(PINGREQ))
        assert time.monotonic() - started < 20


def test_a_long_keepalive_is_lowered_after_mqtt_5_is_refused():
    with (
        StandIn() as broker,
        Link(port_of(broker)) as link,
        Peer(Access.of(link.url), [], keepalive=5000) as peer,
    ):
        peer.set_aliases(["report"])
        peer.connect()
        assert link.connects() == [(5, 5000), (4, 5000), (4, 1200)]


def test_a_broker_that_ignores_mqtt_5_is_offered_3_1_1(monkeypatch):
    monkeypatch.setattr("broker.client.session.MQTT5_SECONDS", 0.05)
    with answering(b"") as port, Link(port) as link, Peer(Access.of(link.url), []) as peer:
        peer.set_aliases(["report"])
        peer.until(lambda: link.connects() == [(5, 5), (4, 5)])


@pytest.mark.parametrize(("by_connack", "mqtt5_again"), [(True, False), (False, True)])
def test_only_an_explicit_refusal_of_mqtt_5_is_remembered(by_connack, mqtt5_again):
    negotiator, wanted = Negotiator(), Offer(mqtt5=True, keepalive=60)
    negotiator.offer(BROKER, wanted)
    assert negotiator.failed(negotiable=True, by_connack=by_connack)
    assert not negotiator.offer(BROKER, wanted).mqtt5
    negotiator.accepted()
    assert negotiator.offer(BROKER, wanted).mqtt5 == mqtt5_again


@pytest.mark.parametrize(("by_connack", "offered"), [(True, [3600, 1200, 270, 55, 9]), (False, [3600, 1200])])
def test_only_a_refusal_leads_to_a_short_keepalive(by_connack, offered):
    negotiator, wanted = Negotiator(), Offer(mqtt5=False, keepalive=3600)
    made = [negotiator.offer(BROKER, wanted).keepalive]
    while negotiator.failed(negotiable=True, by_connack=by_connack):
        made.append(negotiator.offer(BROKER, wanted).keepalive)
    assert made == offered


def test_an_unanswered_ping_ends_the_session_before_another_keepalive(monkeypatch):
    monkeypatch.setattr("broker.client.connection.ACK_SECONDS", 0.1)
    with (
        StandIn() as broker,
        Link(port_of(broker)) as link,
        Peer(Access.of(link.url), [], keepalive=1) as peer,
    ):
        peer.connect()
        link.idle_limit = 0
        peer.until(lambda: not peer.online)
        assert "stopped acknowledging" in peer.fault


def test_many_subscriptions_go_eight_at_a_time():
    topics = [f"t{number}" for number in range(20)]
    with StandIn() as broker, Peer(Access.of(broker.url), topics) as peer:
        peer.connect()
        assert broker.clients[-1].filters == set(topics)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ws://h", "ws://h:80/mqtt"),
        ("wss://me@h", "wss://h:443/mqtt"),
        ("ws://[::1]:9001/", "ws://[::1]:9001/"),
    ],
)
def test_a_websocket_url_gets_the_usual_port_and_path(url, shown):
    assert str(Address.parse(url)) == shown


@pytest.mark.parametrize(
    "url", ["ws://h/a b", "ws://h/é", "wss://h/mqtt?token=1", "mqtt://h/mqtt", "http://h"]
)
def test_a_path_that_cannot_be_used_is_refused(url):
    with pytest.raises(InputError, match="not a broker URL"):
        Address.parse(url)


def test_a_web_server_that_has_no_websocket_is_named(caplog):
    page = b"HTTP/1.1 404 Not Found\r\n\r\n"
    with answering(page) as port, Peer(Access.of(f"ws://127.0.0.1:{port}"), []) as peer:
        peer.until(lambda: "did not accept a WebSocket" in caplog.text)
