"""A simulated fleet with sinks on its monitor, a receiver on loopback, and the manual's examples."""

import http.client
import itertools
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from broker.common.events import Received
from broker.common.topics import Topics
from planner.alerts.policy import AlertPolicy
from planner.monitor.memory import WatchMemory
from planner.monitor.mutes import Mute, Target
from tests.fleet.world import World
from tests.support import ROOT, meters, plan_file, plan_of, wait_for


def example(language, word):
    """The one block in the manual's pages on alerts that has the word."""
    text = "".join(
        (ROOT / "docs" / page).read_text() for page in ("guides/alerting.md", "reference/alerts.md")
    )
    (block,) = (block for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL) if word in block)
    return block


def fetch(url, method="GET", **headers):
    parts = urlsplit(url)
    link = http.client.HTTPConnection(parts.netloc, timeout=20)
    try:
        link.request(method, f"{parts.path}?{parts.query}", headers=headers)
        answer = link.getresponse()
        return answer.status, answer.read().decode()
    finally:
        link.close()


def live_plan(folder, **more):
    return plan_file(folder, meters("a"), {"total": "a <= 30"} | more, {"heartbeat": 0.5})


class Rig(World):
    """Sites a and b share a limit of 30. Time passes only in `run`."""

    serials = itertools.count()

    def __init__(self, folder):
        super().__init__("ab", epoch=1_772_384_400)  # 2026-03-01 17:00 UTC
        self.sensors = meters("ab")
        self.folder, self.sinks = folder, []
        self.memory = self.new_memory()
        self.connect_all()
        self.feed("a", a=1)
        self.feed("b", b=1)

    def replan(self, **constraints):
        assert self.publish(plan_of(self.folder, self.sensors, constraints or {"total": "a + b <= 30"})).done
        return self

    def assume_b(self, **top):
        """Publish a plan whose reserve covers the whole range of b."""
        sensors = meters("a") | {"b": {"min": 0, "max": 2, "when_unknown": "range"}}
        assert self.publish(plan_of(self.folder, sensors, {"total": "a + b <= 30"}, top, reserve=0.2)).done
        return self

    def publish_with(self, constraints, top=None, **options):
        assert self.publish(plan_of(self.folder, self.sensors, constraints, top, **options)).done
        return self

    def learn(self, count=30):
        """Publish learned constraints that all read a, and hold while it is under 10."""
        self.feed("b", **{f"b{n}": 1 for n in range(count)})
        self.sensors |= {f"b{n}": {"min": 0, "max": 2, "site": "b"} for n in range(count)}
        self.replan(total="a + b <= 300", **{f"learned_{n}": f"a + b{n} <= 22" for n in range(count)})
        self.feed("b", **{f"b{n}": 0 for n in range(count)})
        return self

    @property
    def wall(self):
        return self.epoch + self.now

    def new_memory(self):
        """For the sinks of the next watch."""
        self.memory = WatchMemory("trial", self.now, self.wall)
        return self.memory

    def new_watch(self, *sinks):
        """Replace the watch, as a restart does."""
        self.clients.remove(self.watcher)
        self.watcher, self.sinks = self.join(type(self.watcher)(self)), sinks

    def mute(self, scope, name="", seconds=3600):
        """Hand the watch a mute, or with no seconds, end one."""
        mute = Mute(Target(scope, name), "works", next(self.serials), self.wall + seconds, seconds)
        self.memory.mutes.handle(
            Received(mute.target.topic(Topics("trial")), mute.encode()), self.now, self.wall
        )
        self.drain()

    def drain(self):
        super().drain()
        news, self.watcher.news = self.watcher.news, []
        events = self.memory.follow(self.watcher.machine, news, self.now, self.wall)
        for sink in self.sinks:
            for event in events:
                sink.emit(event, self.now)
            sink.tick(self.watcher.machine, self.now)


class Told:
    """A sink that runs the policy in a new watch."""

    def __init__(self, rig, hold=0):
        self.policy, self.bodies = AlertPolicy(hold, {}, rig.new_memory()), []
        self.emit = self.policy.on_event
        rig.new_watch(self)
        rig.run(20 + hold)

    def tick(self, monitor, now):
        self.bodies += [notification.body for notification in self.policy.tick(monitor, now)]

    @property
    def words(self):
        return [body.get("verdict", body["event"]) for body in self.bodies]


class Inbox:
    """A notifier that keeps what it gets."""

    def __init__(self):
        self.messages = []

    def notify(self, message):
        self.messages.append(message)

    @property
    def notifications(self):
        return [entry for message in list(self.messages) for entry in message["notifications"]]

    @property
    def words(self):
        return [entry.get("verdict", entry["event"]) for entry in self.notifications]

    def expect(self, *words):
        wait_for(lambda: self.words == list(words), lambda: f"{self.words} is not {words}")


class Receiver(Inbox):
    """An HTTP server. `answer` gives the status for a body, and may block."""

    def __init__(self):
        super().__init__()
        self.requests, self.answer, self.closed = [], lambda message: 200, threading.Event()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                receiver.requests.append(self)
                if (status := receiver.answer(message)) == 200:
                    receiver.notify(message)
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

            def log_message(self, *arguments):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.handle_error = lambda *arguments: None
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.closed.set()
        self.server.shutdown()
        self.server.server_close()
