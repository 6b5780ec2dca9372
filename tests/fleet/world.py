"""A simulated broker and network around the real Node, Rollout and Monitor."""

import math
import random
from collections import Counter, deque
from typing import NamedTuple

from broker.common.errors import MessageError
from broker.common.events import Connected, Delivered, Disconnected, Publish, Received
from planner.monitor.monitor import Monitor
from planner.rollout.rollout import Rollout, SupersededError
from sitecheck.protocol.node import InstalledRules, Node, Store, Time
from sitecheck.protocol.outbox import Backlog

ACK_SECONDS = 5  # after which a client gives up on a link that does not acknowledge


def matches(pattern, topic):
    head, plus, tail = pattern.partition("+")
    return topic.startswith(head) and topic.endswith(tail) if plus else pattern == topic


class Packet(NamedTuple):
    """A message on a link. `note` is what the oracle knows of it, and no program sees that."""

    message: object
    due: float = 0.0
    note: object = None


class Client:
    """One program's link to the broker: a queue each way, which an `unruly` link reorders and repeats."""

    unruly = paused = False
    keepalive = 15

    def __init__(self, world):
        self.world, self.online = world, False
        self.up, self.down = deque(), deque()
        self.will = None
        self.delay = 0.0  # each way
        self.connections = 0
        self.cut = False  # the link carries nothing, and neither end has been told
        self._gives_up_at = math.inf
        self._wanted = {}  # by topic

    def connect(self):
        if not (self.online or self.paused):
            self.world.close_old_session(self)
            self.online = True
            self.connections += 1
            self.handle(Connected())
            for topic, payload in self.world.retained.items():
                self.offer(Received(topic, payload, retained=True), self.world.notes.get(payload))

    def disconnect(self):
        if self.online:
            if self.will and not self.cut:
                self.world.route(self.will, self.note(self.will))
            self.online = self.cut = False
            self._gives_up_at = math.inf
            self.up.clear()
            self.down.clear()
            self.handle(Disconnected())

    def cut_link(self):
        """A NAT forgets the connection. The broker sends the will only when its keepalive runs out."""
        if self.online and not self.cut:
            self.cut, self._gives_up_at = True, self.world.now + (ACK_SECONDS if self.up else self.keepalive)
            self.up.clear()
            self.down.clear()
            if self.will:
                due = self.world.now + 1.5 * self.keepalive
                self.world.dead_sessions.append((self, Packet(self.will, due, self.note(self.will))))

    def mind_link(self):
        if self.world.now >= self._gives_up_at and not self.paused:
            self.disconnect()
            self.connect()

    def note(self, message):
        return None

    def arrived(self, packet):
        pass

    def offer(self, message, note=None):
        if not self.online or self.cut:
            return
        wanted = self._wanted.get(message.topic)
        if wanted is None:
            wanted = any(matches(pattern, message.topic) for pattern in self.machine.subscriptions)
            self._wanted[message.topic] = wanted
        if wanted:
            self.down.append(Packet(message, self.world.now + self.delay, note))

    def send(self, messages):
        for message in messages if self.online else ():
            packet = Packet(message, self.world.now + self.delay, self.note(message))
            if self.cut:
                self._gives_up_at = min(self._gives_up_at, self.world.now + ACK_SECONDS)
            else:
                self.up.append(packet)

    def move(self, queue):
        """Let one message through."""
        world = self.world
        chance, chaos = world.chance, self.unruly and world.chaos
        at = chance.randrange(len(queue)) if chaos and chance.random() < 0.3 else 0
        packet = queue[at]
        message = packet.message
        if not (chaos and chance.random() < 0.1):
            del queue[at]
        droppable = chaos and world.lossy and getattr(message, "topic", "").endswith(("/report", "/ask"))
        if droppable and chance.random() < 0.08:
            world.counts["dropped"] += 1
        elif queue is self.up:
            world.route(message, packet.note)
            if message.receipt is not None:
                self.down.append(Packet(Delivered(message.receipt)))
        else:
            self.arrived(packet)
            try:
                self.handle(message)
            except MessageError:
                world.counts["refused"] += 1


class Site(Client):
    def __init__(self, world, name):
        super().__init__(world)
        self.name, self.unruly = name, world.unruly
        self.disk, self.backlog = InstalledRules(), Backlog()
        self.disk_full = False
        self.clock_error = world.epoch
        self.boot()

    def boot(self):
        if not self.world.epoch:  # only blocks and schedules may depend on the wall clock
            self.clock_error = self.world.chance.uniform(0, 2e9)
        self.machine = self.new_machine(f"{self.world.chance.getrandbits(40):x}")

    def new_machine(self, boot):
        return Node("trial", self.name, boot, self.disk, self.backlog)

    @property
    def plans(self):
        """The rules on the disk."""
        return self.disk.plans

    @property
    def oldest_revision(self):
        return self.disk.updates[0].revision.number if self.disk.updates else 0

    @property
    def keepalive(self):
        if (update := self.disk.newest) is None:
            return 15
        return update.keepalive or (max(15, 1.25 * update.heartbeat + 5) if update.compact else 15)

    def preinstall(self, update):
        self.disk = InstalledRules((update,))
        self.boot()

    def crash(self):
        self.disconnect()
        self.boot()

    def connect(self):
        if not (self.online or self.paused):
            self.will = self.new_will()
            super().connect()

    def new_will(self):
        return self.machine.will()

    @property
    def time(self):
        return Time(self.world.now, self.world.now + self.clock_error)

    def handle(self, event):
        self.perform(self.machine.handle(event, self.time))

    def tick(self, readings=None):
        self.perform(self.machine.read(readings or {}, self.time))

    def perform(self, effects):
        node = self.machine
        for effect in effects:
            if self.machine is not node or self.power_cut():
                return
            if isinstance(effect, Publish):
                self.send([effect])
            elif isinstance(effect, Store) and not self.disk_full:
                self.disk = effect.installed
                if not self.power_cut():
                    self.install(effect.installed)
        if self.machine is node and node.outbox.changed and not self.disk_full:
            self.backlog, node.outbox.changed = node.outbox.backlog, False

    def install(self, installed):
        self.perform(self.machine.stored(installed, self.time))

    def power_cut(self):
        """A crash may come between any two effects."""
        if self.world.power_cuts and self.world.chaos and self.world.chance.random() < self.world.power_cuts:
            self.crash()
            return True
        return False


class Operator(Client):
    def __init__(self, world, plan, rollout=Rollout):
        super().__init__(world)
        self.machine = rollout(plan, f"{world.chance.getrandbits(40):x}")
        self.superseded = False

    def handle(self, event):
        try:
            self.send(self.machine.handle(event, self.world.now))
        except SupersededError:
            self.superseded = True
            self.quit()

    def tick(self):
        self.send(self.machine.tick(self.world.now))

    def quit(self):
        self.online = False
        self.world.clients.remove(self)


class Watcher(Client):
    def __init__(self, world, secured=False):
        super().__init__(world)
        self.unruly, self.news = world.unruly, []
        self._start(secured)

    def _start(self, secured):
        self.machine = Monitor("trial", secured)
        self.machine.clock_offset = self.world.epoch

    def restart(self):
        self.disconnect()
        self._start(self.machine.secured)

    def handle(self, event):
        self.news += self.machine.handle(event, self.world.now)

    def tick(self):
        self.news += self.machine.tick(self.world.now)
        self.send(self.machine.asks(self.world.now))

    @property
    def verdicts(self):
        return self.machine.verdicts


class World:
    """With `chaos` off, messages move in order and nothing crashes by itself.

    `epoch` is the true Unix time at `now` = 0. With none, every site's wall clock is wildly wrong.
    """

    def __init__(self, sites, seed=0, unruly=False, site=Site, watcher=Watcher, epoch=0.0):
        self.chance, self.unruly, self.epoch = random.Random(seed), unruly, epoch
        self.lossy = self.closes_old_sessions = True
        self.dead_sessions = []  # each one's client, and the will that the broker has yet to send
        self.saved, self.notes = {}, {}  # the broker's last save, and the note on each retained payload
        self.now, self.chaos, self.power_cuts = 0.0, False, 0.0
        self.counts = Counter()
        self.retained, self.log = {}, []
        self.after_step = lambda: None
        self.meters = None
        self.sites = {name: site(self, name) for name in sites}
        self.watcher = watcher(self)
        self.clients = [*self.sites.values(), self.watcher]

    def route(self, message, note=None):
        self.log.append(message)
        if message.retain and message.payload:
            self.retained[message.topic], self.notes[message.payload] = message.payload, note
        elif message.retain:
            self.retained.pop(message.topic, None)
        received = Received(message.topic, message.payload)
        for client in self.clients:
            client.offer(received, note)

    def close_old_session(self, client):
        """A broker does that for a client id that it knows. A released node's id is new at each start."""
        if self.closes_old_sessions:
            self._send_wills(lambda owner, will: owner is client)

    def _send_wills(self, chosen):
        for session in [session for session in self.dead_sessions if chosen(*session)]:
            self.dead_sessions.remove(session)
            self.route(session[1].message, session[1].note)

    def restart_broker(self, forget=True):
        """If it forgets, it goes back to its last save."""
        self.dead_sessions.clear()
        for client in list(self.clients):
            client.will = None
            client.disconnect()
        if forget:
            self.retained = dict(self.saved)

    def join(self, client):
        self.clients.append(client)
        client.connect()
        return client

    def connect_all(self):
        for client in list(self.clients):
            client.connect()

    def busy(self):
        now = self.now
        return [
            (client, queue)
            for client in self.clients
            for queue in (client.up, client.down)
            if queue and queue[0].due <= now and not (client.paused and queue is client.down)
        ]

    def drain(self):
        while busy := self.busy():
            client, queue = self.chance.choice(busy)
            client.move(queue)
            self.after_step()

    def run(self, seconds, step=0.25):
        """Let time pass, with every message delivered."""
        end = self.now + seconds
        while True:
            self.drain()
            if self.now >= end:
                return
            self.advance(step)

    def advance(self, seconds):
        self.now = round(self.now + seconds, 3)  # a board counts milliseconds
        if self.dead_sessions:
            self._send_wills(lambda owner, will: will.due <= self.now)
        for client in list(self.clients):
            if client.cut:
                client.mind_link()
            if not client.paused:
                client.tick()

    def publish(self, plan, seconds=6):
        """Run a rollout for a while, as `publish --wait` does."""
        operator = self.join(Operator(self, plan))
        end = self.now + seconds
        while not operator.machine.done and self.now < end:
            self.run(0.25)
        if operator in self.clients:
            operator.quit()
        return operator.machine

    def feed(self, site, **readings):
        self.sites[site].tick({name: float(value) for name, value in readings.items()})
        self.drain()
