"""Simulated meters that lie, glitch, repeat themselves and deliver late, and a site that reads them by topic."""

import json
import math
from collections import defaultdict
from typing import NamedTuple

from broker.common.error_counter import ErrorCounter
from broker.common.events import Disconnected, Received
from sitecheck.runtime.memory import Keeper, MachineClock, Memory
from sitecheck.sources.intake import Intake
from tests.fleet.world import Site

EPOCH = 1_800_000_000  # 08:00 UTC
OFFLINE = "offline"


class Sample(NamedTuple):
    """What a meter showed, when by the world's clock, and the timestamp that it wrote.

    A counter also has the `total` that has truly passed it. What it shows differs during a `glitch`.
    """

    value: object  # a number, None for a null, or OFFLINE
    made: float
    stamp: float
    total: float = 0.0
    glitch: str = ""


class Counter:
    """A meter that counts a steady flow, and shows it with an offset."""

    def __init__(self):
        self.flows = [(0.0, 0.0, 1.0)]  # from when, the total then, and the rate
        self.offset, self.script = 1000.0, []

    def total(self, time):
        since, total, rate = next((flow for flow in reversed(self.flows) if flow[0] <= time), self.flows[0])
        return total + rate * (time - since)

    def set_rate(self, now, rate):
        self.flows.append((now, self.total(now), rate))

    def show(self, now, last):
        """The next value, and the kind of glitch that it is part of."""
        glitch = self.script.pop(0) if self.script else ""
        if glitch == "reset":
            self.offset, glitch = -last.total, ""
        elif glitch == "falling":  # as a net meter does
            self.offset -= self.total(now) - last.total + 0.5
        value = self.total(now) + self.offset
        return {"spike": value + 5000, "zero": 0.0, "tenth": 0.125, "null": None}.get(glitch, value), glitch


class Meters:
    """One meter on each topic. `samples` are the truth; a site learns them only while it runs and subscribes."""

    def __init__(self, world):
        self.world, self._has_been_late = world, set()
        self.newest, self.samples, self.counters = {}, defaultdict(list), defaultdict(Counter)
        self.retained, self.saved = {}, {}  # on the meters' own broker
        world.meters = self

    def measure(self, topic, value, total=0.0, glitch=""):
        last = self.newest.get(topic)
        stamp = max(EPOCH + self.world.now, last.stamp + 0.001 if last else 0)
        self.newest[topic] = sample = Sample(value, self.world.now, stamp, total, glitch)
        self.samples[topic].append(sample)
        self._has_been_late.discard(topic)
        if not topic.startswith("quiet/"):
            messages = [_message(topic, sample)]
        else:  # such a device sends only changes, retained and with no timestamp, and has a will
            messages = [(topic + "/status", b"offline" if value is OFFLINE else b"online")]
            messages += [] if value is OFFLINE else [(topic, json.dumps({"value": value}).encode())]
            self.retained.update(messages)
        for site in self.world.sites.values():
            if topic in site.topics:
                site.measured(topic, sample, messages)
            else:
                site.has_known.discard(topic)

    def count(self, topic):
        counter, now = self.counters[topic], self.world.now
        value, glitch = counter.show(now, self.newest.get(topic))
        self.measure(topic, value, counter.total(now), glitch)

    def repeat(self, topic):
        if topic in self.newest and not topic.startswith("quiet/"):
            self._send_again(topic, self.newest[topic])

    def deliver_late(self, topic, value, seconds):
        """Only once between two good samples: a steady run of older ones is a clock that was set back."""
        if topic in self.newest and topic not in self._has_been_late and not topic.startswith("quiet/"):
            self._has_been_late.add(topic)
            newest = self.newest[topic]
            self._send_again(topic, Sample(value, newest.made - seconds, newest.stamp - seconds))

    def restore_broker(self):
        """The meters' broker crashes, and goes back to its last save.

        No site can doubt a value if it has never had a later one, so only what all have had is rolled back.
        """
        sites = list(self.world.sites.values())
        for topic, payload in self.saved.items():
            device = topic.removesuffix("/status")
            readers = [site for site in sites if device in site.topics]
            if readers and all(device in site.has_known for site in readers):
                self.retained[topic] = payload
                if topic != device and self.newest[device].value is not OFFLINE:  # a live one says so again
                    self.retained[topic] = b"online"
        for site in sites:
            site.resubscribe()

    def _send_again(self, topic, sample):
        """No site can tell that the first sample it gets is old, so it goes only to those that had a newer one."""
        for site in self.world.sites.values():
            if topic in site.has_had and not site.paused:
                site.receive(Received(*_message(topic, sample)))


def _message(topic, sample):
    return topic, f'{{"value": {json.dumps(sample.value)}, "ts": {sample.stamp!r}}}'.encode()


class Said(NamedTuple):
    """The oracle's note on a site's report or will."""

    site: str
    serial: int  # counts the site's reports through all of its runs; 0 for a will
    connection: int
    sent: float
    heartbeat: float
    disproved: frozenset


class MeteredSite(Site):
    """The real Intake and Keeper around the node, joined to it as the agent joins them.

    It also notes, for the oracle, what the site has been shown.
    """

    def __init__(self, world, name):
        self.memory = None
        self.machine_id, self.clock_is_set, self.off = "first", True, False
        self.serial = 0
        self.has_known = set()  # topics whose newest sample some run of this site has had
        self.disproved = {}  # sensors whose last number was out of range, with their topic and range then
        self.disproved_at = {}  # when each last was
        self.steps = []  # of the wall clock: when, and by how much
        self._sensors = {}
        super().__init__(world, name)

    def boot(self):
        super().boot()
        self.paused, self.backlog_of_pause = False, []
        # A node remembers a fault only for its present windows, and not for those that a replan may add.
        reach = max((window.seconds for plan in self.plans for window in plan.windows.values()), default=0)
        for sensor, (_, last) in list(self.disproved_at.items()):
            if sensor not in self.disproved and last <= self.world.now - min(reach, 3):
                del self.disproved_at[sensor]
        self.intake = Intake("retained", (), lambda: True, ErrorCounter("bad lines"))
        self.intake.follow(self.disk.plans)
        self.note_plans()
        self.topics, self.has_had = set(self.intake.topics), set()
        self.start_keeping()
        self.resubscribe()

    def start_keeping(self):
        clock = MachineClock(self.machine_id, self.clock_is_set)
        self.keeper = Keeper(self.machine, self.intake, self.memory, self.time, clock)
        self.keep()

    def keep(self, stopping=False):
        """A file that cannot be written is deleted, which a full disk still allows."""
        if (memory := self.keeper.due(self.time, stopping=stopping)) is not None:
            self.memory = None if self.disk_full else Memory.read(json.loads(json.dumps(memory.to_json())))

    def preinstall(self, update):
        self.memory = Memory()
        super().preinstall(update)

    def note_plans(self):
        """A range stays disproved only while all plans in force read the sensor from one topic with that range."""
        ways = defaultdict(set)
        for plan in self.disk.plans:
            for rule in plan.rules:
                for sensor in rule.terms if rule.constraint is None else ():
                    ways[sensor].add((plan.sensors[sensor].topic, rule.low, rule.high))
        self._sensors = {sensor: found.pop() for sensor, found in ways.items() if len(found) == 1}
        for noted in (self.disproved, self.disproved_at):
            for sensor in [s for s, (way, _) in noted.items() if self._sensors.get(s) != way]:
                del noted[sensor]
        self.disturbed_at = self.world.now

    def note(self, message):
        kind = message.topic.rpartition("/")[2]
        if kind not in ("report", "lost") or not message.payload:
            return None
        self.serial += kind == "report"
        heartbeat = self.disk.newest.heartbeat if self.disk.updates else 10
        disproved = frozenset((sensor, way) for sensor, (way, _) in self.disproved.items())
        serial = self.serial if kind == "report" else 0
        return Said(self.name, serial, self.connections, self.world.now, heartbeat, disproved)

    def perform(self, effects):
        if effects:
            self.keep()
        super().perform(effects)

    def tick(self, readings=None):
        super().tick(readings)
        self.keep()

    def install(self, installed):
        node = self.machine
        if installed.plans != node.installed.plans:
            self.has_had.clear()
        self.note_plans()
        self._check(self.intake.follow(installed.plans))
        if self.machine is node:
            super().install(installed)
        if self.machine is node:
            self.follow_topics()

    def follow_topics(self):
        added, self.topics = set(self.intake.topics) - self.topics, set(self.intake.topics)
        self._send_retained(added)

    def resubscribe(self):
        if not self.off and any(topic.startswith("quiet/") for topic in self.topics):
            self.resume()
            self.receive(Disconnected())
            self._send_retained(self.topics)

    def _send_retained(self, topics):
        for topic, payload in list(self.world.meters.retained.items()) if topics else ():
            if topic in topics:
                self.receive(Received(topic, payload, retained=True))

    def measured(self, topic, sample, messages):
        self.has_known.discard(topic)
        if self.paused:
            self.backlog_of_pause.append((topic, sample, messages))
            return
        node = self.machine
        for message in messages[:-1]:  # a device's "online" comes first, and the node may crash on it
            self.receive(Received(*message))
            if self.machine is not node:
                return
        for sensor, way in self._sensors.items():
            if way[0] == topic and isinstance(sample.value, float):
                if not way[1] <= sample.value <= way[2]:
                    self.disproved[sensor] = self.disproved_at[sensor] = way, self.world.now
                elif self.disproved.pop(sensor, None):
                    self.disproved_at[sensor] = way, sample.made
        self.has_had.add(topic)
        self.receive(Received(*messages[-1]))
        if self.machine is node:
            self.has_known.add(topic)

    def receive(self, event):
        node = self.machine
        self._check(self.intake.take(event, self.time))
        if self.machine is node:
            self.keep()

    def _check(self, batches):
        node = self.machine
        for readings, made in batches:
            if self.machine is node:
                self.perform(node.read(readings, self.time, max(self.world.now - made, 0)))

    def stop(self):
        """As on SIGTERM. It stays down until `resume`."""
        self.resume()
        self.keep(stopping=True)
        self.disconnect()
        self._stay_down()

    def lose_power(self, clock_change=0.0):
        """No will is sent. A clock that the cut has upset is known not to be set."""
        self.cut_link()
        self.paused = True  # so that it neither reconnects nor checks its backlog
        self.disconnect()
        self._stay_down()
        self.machine_id = f"{self.world.chance.getrandbits(40):x}"
        self.clock_error += clock_change
        self.clock_is_set = not clock_change

    def _stay_down(self):
        self.paused = self.off = True
        self.has_had, self.backlog_of_pause = set(), []

    def handle(self, event):
        if not self.paused:
            super().handle(event)
        elif not self.off:  # a paused program learns that its link is gone when it resumes
            self.backlog_of_pause.append(event)

    def pause(self):
        if not self.paused:
            self.paused, self.paused_at = True, self.world.now

    def resume(self):
        """End a pause, or start again after a stop. All that has queued up then seems to have just come."""
        if self.off:
            self.off = False
            self.boot()
        elif self.paused:
            node, backlog, self.backlog_of_pause, self.paused = self.machine, self.backlog_of_pause, [], False
            self.disturbed_at = self.world.now
            node.resume(self.paused_at, self.time)
            for queued in backlog:
                if self.machine is node:
                    self.measured(*queued) if isinstance(queued, tuple) else self.handle(queued)
            self.tick()

    def step_clock(self, error):
        self.resume()
        self.steps.append((self.world.now, abs(self.world.epoch + error - self.clock_error)))
        self.clock_error, self.clock_is_set = self.world.epoch + error, True
        self.tick()

    @property
    def clock_skew(self):
        return abs(self.clock_error - self.world.epoch) if self.world.epoch else math.inf
