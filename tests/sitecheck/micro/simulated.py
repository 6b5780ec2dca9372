"""The MicroPython node's state machine as a site of the simulated fleet."""

from contextlib import contextmanager
from unittest.mock import patch

from broker.common.events import Connected, Disconnected, Publish, Received
from broker.common.topics import TO_SITE, Topics
from sitecheck.micro.site import SiteMachine
from sitecheck.protocol.messages import RuleUpdate, decode
from sitecheck.protocol.node import InstalledRules
from tests.fleet.devices import MeteredSite

TOPICS = Topics("trial")


class PowerCut(BaseException):
    """Stops the board in the middle of a call."""


@contextmanager
def accepting_topics():
    """A board refuses a sensor that has a topic. Here its program reads the topic, and hands the readings on."""
    with patch("sitecheck.micro.rules._MESSAGE_KEYS", ()):
        yield


class BoardSite(MeteredSite):
    """A drop-in for `MeteredSite`. The power may fail before and after each save, and before each message."""

    flash = None  # the sensors that are in doubt, or None if that file is missing

    def preinstall(self, update):
        self.flash = []
        super().preinstall(update)

    def new_machine(self, boot):
        stored = [update.encode() for update in self.disk.updates], self.disk.damaged
        with accepting_topics():
            machine = SiteMachine(
                ("trial", self.name), boot, stored, self._save, self._publish, (self.flash, self._remember)
            )
        machine.subscriptions = [TOPICS.site(self.name, kind) for kind in TO_SITE]
        return machine

    def start_keeping(self):
        pass

    def keep(self, stopping=False):
        pass

    def pause(self):
        """A board has no queue of readings. One that hangs is reset by its watchdog."""
        self.lose_power()

    @property
    def now(self):
        return round(self.world.now * 1000)

    def new_will(self):
        return Publish(TOPICS.site(self.name, "lost"), self.machine.will())

    def handle(self, event):
        match None if self.off else event:
            case Connected():
                self._call(self.machine.connected)
            case Disconnected():
                self._call(self.machine.disconnected)
            case Received(topic, payload):
                with accepting_topics():
                    self._call(self.machine.receive, TOPICS.split(topic)[1], payload, event.retained)

    def tick(self, readings=None):
        self._call(self.machine.read, readings or {})

    def _check(self, batches):
        machine = self.machine
        for readings, made in batches:
            if self.machine is machine and made >= self.world.now:  # a board takes each reading as new
                self.tick(readings)

    def _call(self, method, *arguments):
        self.machine.clock_offset = round(self.clock_error * 1000)
        try:
            method(*arguments, self.now)
        except PowerCut:
            self.crash()

    def _risk_power_cut(self):
        if self.world.chaos and self.world.chance.random() < self.world.power_cuts:
            raise PowerCut

    def _publish(self, kind, payload, retain):
        self._risk_power_cut()
        self.send([Publish(TOPICS.site(self.name, kind), payload, retain)])

    def _remember(self, names):
        self.flash = None if self.disk_full else names

    def _save(self, messages, damaged):
        self._risk_power_cut()
        if self.disk_full:
            raise OSError(28)
        before = self.disk.plans
        self.disk = InstalledRules(tuple(decode(message, RuleUpdate.read) for message in messages), damaged)
        self.note_plans()
        self._risk_power_cut()
        if self.disk.plans != before:
            self.has_had.clear()
        # A sensor whose topic has moved must be forgotten before the report that follows this save.
        for readings, _ in self.intake.follow(self.disk.plans):
            self.machine._checker.update(readings, self.now, self.machine.clock_offset)
        self.topics = set(self.intake.topics)
