"""Failover and recovery, against real brokers that die, freeze and come back."""

import signal

import pytest

from broker.client.access import Access
from broker.client.backoff import FIRST_BACKOFF, MAX_BACKOFF, backoff
from broker.common.errors import InputError
from broker.common.events import Connected, Disconnected, Publish
from broker.server.embedded import embedded_broker, free_port
from tests.broker.link import answering
from tests.broker.peers import Peer
from tests.support import Fleet


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_it_passes_a_dead_url_and_leaves_a_broker_that_dies_or_freezes(blow, tmp_path, start):
    first, second = (Fleet("mosquitto", tmp_path, start) for _ in range(2))
    urls = [f"mqtt://127.0.0.1:{free_port()}", first.url, second.url]
    with Peer(Access.of(second.url), [], keepalive=60) as other:
        other.connect().say("later", b"second", retain=True)
    with Peer(Access.of(urls), ["early"], keepalive=1) as peer:
        peer.connect().listen_to(["early", "later"])
        peer.until(lambda: True).say("later", b"first")
        peer.until(lambda: peer.heard == {"later": b"first"})
        first.broker.process.send_signal(blow)
        peer.until(lambda: peer.heard == {"later": b"second"}).say("early")
        peer.until(lambda: "early" in peer.heard)
    changes = [event for event in peer.events if isinstance(event, Connected | Disconnected)]
    assert changes == [Connected(), Disconnected(), Connected()]


def test_nothing_old_is_sent_after_a_reconnect(mosquitto_fleet):
    with Peer(Access.of(mosquitto_fleet.url), ["#"]) as peer:
        peer.send(Publish("before", b"x", True))
        peer.connect()
        mosquitto_fleet.broker.process.send_signal(signal.SIGSTOP)
        peer.send(Publish("unconfirmed", b"x", True))
        mosquitto_fleet.broker.kill()
        peer.until(lambda: not peer.online).send(Publish("offline", b"x", True))
        mosquitto_fleet.start_broker()
        peer.connect().say("fresh")
        peer.until(lambda: "fresh" in peer.heard)
    assert set(peer.heard) - {"unconfirmed"} == {"fresh"}
    assert Disconnected() in peer.events
    assert not [e for e in peer.events[peer.events.index(Disconnected()) :] if "unconfirmed" in repr(e)]


def test_a_bad_later_topic_is_logged_and_a_dropped_one_falls_silent(mosquitto_fleet, caplog):
    with Peer(Access.of(mosquitto_fleet.url), ["old"]) as peer:
        peer.connect().listen_to(["new", "bad/#/filter"])
        peer.until(lambda: "refused a subscription" in caplog.text).say("old")
        peer.say("new")
        peer.until(lambda: peer.heard)
    assert list(peer.heard) == ["new"] and Disconnected() not in peer.events


def test_backoff_doubles_each_round_up_to_its_cap():
    assert [backoff(failures, 2, 1) / FIRST_BACKOFF for failures in range(6)] == [1, 1, 2, 2, 4, 4]
    assert (backoff(10**6, 1, 0), backoff(10**6, 1, 1)) == (MAX_BACKOFF / 2, MAX_BACKOFF)


def test_retries_are_jittered_and_logged_once(monkeypatch, caplog):
    asked = []
    monkeypatch.setattr("broker.client.connection.backoff", lambda *arguments: asked.append(arguments) or 0)
    with Peer(Access.of(f"mqtt://127.0.0.1:{free_port()}"), ["#"]) as peer:
        peer.until(lambda: len(asked) == 5)
    assert [failures for failures, _, _ in asked] == [1, 2, 3, 4, 5]
    assert len({chance for _, _, chance in asked}) == 5
    assert caplog.text.count("Connection refused") == 1


@pytest.mark.parametrize(("scheme", "words"), [("mqtt", "not in MQTT"), ("mqtts", "not in TLS")])
@pytest.mark.parametrize("greeting", [b"SSH-2.0-OpenSSH\r\n", b"HTTP/1.1 400 Bad Request\r\n\r\n"])
def test_a_port_that_speaks_something_else_is_refused(scheme, words, greeting):
    with (
        answering(greeting) as port,
        Peer(Access.of(f"{scheme}://127.0.0.1:{port}"), ["#"]) as peer,
        pytest.raises(InputError, match=words),
    ):
        peer.until(peer.check_accepted)


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
@pytest.mark.parametrize(("greeting", "words"), [(None, "hung up"), (b"", "did not answer")])
def test_a_port_that_says_nothing_is_tried_again(scheme, greeting, words, caplog, monkeypatch):
    for module in ("connection", "session"):
        monkeypatch.setattr(f"broker.client.{module}.CONNECT_SECONDS", 0.1 if greeting == b"" else 5)
    with answering(greeting) as port, Peer(Access.of(f"{scheme}://127.0.0.1:{port}"), ["#"]) as peer:
        peer.until(lambda: peer.check_accepted() or words in caplog.text)
    assert not peer.events


def test_a_new_client_of_the_embedded_broker_gets_only_what_it_subscribed_to():
    with embedded_broker() as url, Peer(Access.of(url), ["theirs"]) as other:
        other.connect().say("theirs", retain=True)
        other.say("ours", retain=True)
        with Peer(Access.of(url), ["ours"]) as peer:
            assert list(peer.until(lambda: "ours" in peer.heard).heard) == ["ours"]
