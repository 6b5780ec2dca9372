"""The queue, the retries and the HTTP client, against receivers that misbehave."""

import random
import socket
import ssl
import threading
from contextlib import suppress

import pytest

from broker.common.clock import monotonic
from broker.common.errors import InputError
from broker.server.embedded import free_port
from planner.alerts import NotifierError
from planner.alerts.delivery import MAX_WAITING, DeliveryWorker, NotificationQueue
from planner.alerts.endpoint import Endpoint, Webhook
from planner.alerts.notification import Notification
from tests.planner.alerts.rig import Inbox, example
from tests.support import wait_for


def note(word, subject=None):
    return Notification(subject, {"event": word, "text": word})


@pytest.fixture
def worker(stack):
    def worker(target):
        notifier = Webhook(Endpoint.of("--webhook", target)) if isinstance(target, str) else target
        stack.callback((made := DeliveryWorker("webhook", notifier, "trial")).close)
        return made

    return worker


def test_a_queue_is_bounded_and_ordered_and_keeps_each_subjects_newest():
    chance = random.Random(0)
    for _ in range(200):
        queue, taken = NotificationQueue(5), []
        added = [Notification(chance.choice([None, *"abcdefgh"]), {"n": n}) for n in range(60)]
        for notification in added:
            queue.add([notification])
            assert len(queue) <= 5 + 8
            taken += queue.take(3) if chance.random() < 0.1 else []
        taken += queue.take(100)
        assert taken == [notification for notification in added if notification in taken]
        assert len(taken) + queue.dropped == len(added)
        assert {s: body for s, body, _ in taken if s} == {s: body for s, body, _ in added if s}


def test_a_failing_receiver_gets_everything_in_order_and_is_logged_once(worker, receiver, caplog):
    hook = receiver()
    hook.answer = lambda message: 503 if len(hook.requests) < 5 else 200
    sender = worker(f"{hook.url}/s3cret?token=s3cret")
    for word in "abc":
        sender.post([note(word)])
    hook.expect(*"abc")
    wait_for(lambda: sender.health == ("webhook", 3, 4, 0, 0, ""), lambda: sender.health)
    assert caplog.text.count("HTTP 503") == 1 and "s3cret" not in caplog.text


def test_one_refused_notification_does_not_block_the_rest(worker, receiver):
    hook = receiver()
    hook.answer = lambda message: 400 if "bad" in message["text"] else 200
    worker(hook.url).post([note("a"), note("bad"), note("<!channel>")])
    hook.expect("a", "<!channel>")
    assert len(hook.requests) == 1 + 1 + 3 + 1
    assert hook.messages[-1]["dropped"] == 1 and hook.messages[-1]["text"] == "trial: &lt;!channel&gt;"


def test_a_stuck_notifier_overflows_aloud_and_then_catches_up(worker, caplog):
    inbox, stuck, release = Inbox(), threading.Event(), threading.Event()
    inbox.notify = lambda message: stuck.set() or (release.wait() and inbox.messages.append(message))
    sender = worker(inbox)
    sender.post([note("first")])
    stuck.wait()
    sender.post([note("violated", "c"), *[note("noise")] * (MAX_WAITING + 7)])
    sender.check(monotonic() + 61)
    assert "7 dropped" in caplog.text and "not answered" in sender.health.fault
    release.set()
    inbox.expect("first", "violated", *["noise"] * MAX_WAITING)
    assert inbox.messages[-1]["dropped"] == 7 and len(inbox.messages[1]["notifications"]) == 100


@pytest.mark.parametrize(
    "error", [ValueError("s3cret"), SystemExit("s3cret"), OSError(2, "s3cret", "s3cret")]
)
def test_a_plugins_exception_is_survived_and_its_text_is_not_logged(error, worker, caplog):
    class Broken:
        def notify(self, message):
            raise error

    sender = worker(Broken())
    sender.post([note("a")])
    wait_for(lambda: sender.health.failures > 1, "a retry")
    sender.close()
    sender.finish(monotonic() + 20)
    assert type(error).__name__ in caplog.text and "never delivered: 1" in caplog.text
    assert "s3cret" not in caplog.text


def test_a_file_gives_a_url_and_headers(receiver, tmp_path):
    hook, path = receiver(), tmp_path / "hook"
    text = example("text", "Bearer").replace("https://alerts.example.org", hook.url)
    path.write_bytes(text.replace("\n", " \r\n\r\n").encode("utf-16"))
    Endpoint.of("--webhook", f"@{path}").post({})
    path.write_text(hook.url.replace("//", "//me:p%40ss@") + "/é")
    Endpoint.of("--webhook", f"@{path}").post({})
    assert [(request.path, request.headers["Authorization"]) for request in hook.requests] == [
        ("/hook", "Bearer 0123456789"),
        ("/%C3%A9", "Basic bWU6cEBzcw=="),
    ]


@pytest.mark.parametrize(
    ("setting", "content", "words"),
    [
        ("s3cret", "", "not a URL"),
        ("file:///s3cret", "", "not a URL"),
        ("http://127.0.0.1:s3cret/", "", "not a URL"),
        ("http://127.0.0.1/s3cret\nX: y", "", "not a URL"),
        ("http://me:s3cret@127.0.0.1/", "", "@FILE"),
        ("@http://127.0.0.1/s3cret", "", "Leave the @ out"),
        ("@absent", "", "cannot read"),
        ("@hook", "# s3cret\n", "empty"),
        ("@hook", "Authorization: s3cret", "line 1"),
        ("@hook", "http://127.0.0.1/\n\nBearer s3cret", "line 3"),
        ("@hook", "http://127.0.0.1/\nhttp://127.0.0.1/s3cret", "line 2"),
        ("@hook", "http://127.0.0.1/\nKey: s3cret€", "line 2"),
        ("@hook", "http://me:s3cret@127.0.0.1/\nauthorization: s3cret", "already set"),
    ],
)
def test_a_bad_receiver_is_explained_without_its_secret(setting, content, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hook").write_text(content)
    with pytest.raises(InputError, match=words) as raised:
        Endpoint.of("--webhook", setting)
    assert "s3cret" not in str(raised.value)


def test_each_way_to_fail_is_named(receiver):
    hook = receiver()
    hook.answer = lambda message: 307
    for url, words in {
        hook.url: "redirect is not followed",
        hook.url.replace("http", "https"): "TLS failed|closed the connection",
        f"http://127.0.0.1:{free_port()}": "refused the connection",
    }.items():
        with pytest.raises(NotifierError, match=words):
            Endpoint.of("--webhook", url).post({})
    assert len(hook.requests) == 1


def test_a_certificate_must_be_trusted(receiver, certificates, monkeypatch):
    hook, context = receiver(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "broker.crt", certificates / "broker.key")
    accept = hook.server.get_request
    hook.server.get_request = lambda: (context.wrap_socket(accept()[0], server_side=True), ("", 0))
    endpoint = Endpoint.of("--webhook", hook.url.replace("http", "https"))
    with pytest.raises(NotifierError, match="not trusted"):
        endpoint.post({})
    monkeypatch.setenv("SSL_CERT_FILE", str(certificates / "ca.crt"))
    endpoint.post({})
    assert hook.messages == [{}]


def test_an_answer_that_trickles_is_cut_off(monkeypatch):
    monkeypatch.setattr("planner.alerts.endpoint.TIMEOUT", 0.2)
    done = threading.Event()

    def trickle():
        with server.accept()[0] as link, suppress(OSError):
            link.send(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            while not done.wait(0.02):
                link.send(b"H")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=trickle, daemon=True).start()
        with pytest.raises(NotifierError, match="did not answer"):
            Endpoint.of("--webhook", f"http://127.0.0.1:{server.getsockname()[1]}").post({})
        done.set()
