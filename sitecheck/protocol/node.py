"""The node: one site's side of the protocol, around its checker. No I/O, threads or clock.

Theory of operation
-------------------
A node's main message is its report: its state, its promises and the revision of its rules. It sends the report
when the checker's status changes, when it connects, and on a timer as a heartbeat. A full report replaces all
earlier ones, so it repairs any loss. In the compact form most reports go as short updates, and a monitor that
has missed one asks for a full report (see `compact`).

It also publishes its entry of the roster, an outbox of violations that the broker has not confirmed, and a will.

Three kinds of message come in:
- A rule update, from `publish`. The node asks its caller to store it. Only once it is on the disk does the
  node enforce it and report the new revision, which is the acknowledgement.
- A roll call, from a monitor that lacks a current report. The node reports.
- An ask, under `--confirm`. The node narrows some promises to their exact values, and reports.

Invariants:
1. The node enforces every update that it has installed, and drops one only for a later commit.
2. It acknowledges an update only after the caller has stored it, so a crash cannot undo an acknowledgement.
3. It takes no update below its newest revision.
4. It publishes nothing while offline, and its whole state on every connect.
5. It reports every change of a promise, even one that a monitor asked for. So any number of monitors can
   rely on its last report, whatever the others have granted.
"""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

from broker.client.backoff import MAX_BACKOFF
from broker.common.errors import MessageError
from broker.common.events import Connected, Delivered, Disconnected, Event, Publish, Received
from broker.common.topics import RETAINED, Topics
from sitecheck.core.checker import Checker
from sitecheck.core.parts import Interval
from sitecheck.core.status import State, Status
from sitecheck.protocol.asks import Ask, RollCall, decode_request
from sitecheck.protocol.compact import Encoder, is_update
from sitecheck.protocol.installed import InstalledRules
from sitecheck.protocol.messages import (
    HEARTBEAT,
    NO_HASH,
    VERSION,
    PartTable,
    Refusal,
    Report,
    RuleUpdate,
    Will,
    boot_tag,
    decode,
    encode,
)
from sitecheck.protocol.outbox import Backlog, Episode, Outbox

__all__ = ["Effect", "InstalledRules", "Node", "Store", "Time"]

HEARTBEAT_JITTER = 0.1  # each interval is longer or shorter by up to this fraction
MIN_PHASE = 0.2  # to spread the sites out, the first heartbeat after a rollout comes in 0.2 to 1 intervals
FIRST_HEARTBEAT_SECONDS = 0.1  # a monitor ignores a node's first report, so the second comes soon
BURST_SECONDS = 0.02  # reports this close together are a burst, whose end a broker may drop
AFTER_BURST_SECONDS = 1.0  # so the next heartbeat comes this soon
ROLL_CALL_JITTER_SECONDS = 0.1  # so that a fleet's answers do not reach the broker all at once
ROLL_CALL_PAUSE_SECONDS = 0.5  # the least time between two answers to roll calls
CLOCK_STEP_SECONDS = 0.5  # a monitor allows a clock to be 3 s off
SETTLE_SECONDS = MAX_BACKOFF + 2  # a second node with our client id would disconnect us within this


def heartbeat_range(heartbeat: float, keepalive: int | None) -> tuple[float, float]:
    """The shortest and longest interval. With a keepalive it ends just before a ping is due, and so replaces it."""
    if keepalive:
        return heartbeat - HEARTBEAT_JITTER * keepalive, heartbeat
    return heartbeat * (1 - HEARTBEAT_JITTER), heartbeat * (1 + HEARTBEAT_JITTER)


class Time(NamedTuple):
    """Seconds on a monotonic clock, which drives every timer, and on the wall clock, which aligns blocks."""

    now: float
    wall: float


@dataclass(frozen=True)
class Store:
    """Asks the caller to put rules on the disk, and then to call `Node.stored` or `Node.refuse`."""

    installed: InstalledRules


Effect = Publish | Status | Store


def _doubts(status: Status) -> object:
    """What decides which of a site's ranges a monitor may assume once the site is lost."""
    return status.faulty.keys(), status.promises.keys() | status.assumed.keys()


class Node:
    """A site's state machine. Each call returns what to publish, to print and to store, in order."""

    def __init__(
        self, fleet: str, site: str, boot: str, installed: InstalledRules, backlog: Backlog, host: str = ""
    ) -> None:
        self.fleet, self.site, self.boot, self.host = fleet, site, boot, host
        self.topics = Topics(fleet)
        self.outbox = Outbox(backlog)
        self.installed = installed
        self.bad_lines = 0
        self.checker = Checker(installed.plans, compact=installed.compact, confirm=installed.confirm)
        self._describe_rules()
        self._status = self.checker.status()  # as reported
        self.state: State = self._status.state  # as logged; see Status.local_only
        self._encoder = Encoder()
        self._random = random.Random(boot)
        self._refusal: Refusal | None = None
        self._online = False
        self._leaving = False  # it has been retired, and has yet to send its last report
        self._attempt = 0  # counts attempts to connect
        self._link = 0  # the attempt that made the present connection
        self._seq = 0  # counts reports
        self._episodes = 0  # counts violations
        self._asked_after = 0  # the `seq` that the last answered ask named
        self._quick_disconnects = 0  # in a row. Two suggest a duplicate node, and make reports `unsteady`
        self._settled_at = -math.inf  # when the present connection stops counting as short
        self._changed_at = -math.inf  # the time of the last report that the checker prompted
        self._called_at = -math.inf  # the time of the last answer to a roll call
        self._reported_offset = 0.0  # of the wall clock, in the last report
        self._heartbeat_at = math.inf
        self._repeat_soon = False  # the next heartbeat is the quick second report
        self._new_phase = False  # the next heartbeat comes at a random point of the interval

    @property
    def subscriptions(self) -> list[str]:
        """The only topics that the node listens to."""
        return [self.topics.site(self.site, "rules"), self.topics.site(self.site, "ask")]

    @property
    def heartbeat(self) -> float:
        """The mean seconds between a quiet site's messages."""
        newest = self.installed.newest
        return HEARTBEAT if newest is None else newest.heartbeat

    @property
    def compact(self) -> bool:
        """Whether the site reports in the compact form."""
        return self.installed.compact

    @property
    def deadline(self) -> float:
        """When `read` next has work, even with no readings."""
        return min(self._heartbeat_at, self.checker.deadline, self.outbox.deadline)

    def will(self) -> Publish:
        """The will of the session that is open, or else of a new attempt at one."""
        if not self._online:
            self._attempt += 1  # an attempt that fails may still set off its will
        will = Will(self.boot, self._attempt)
        return Publish(self.topics.site(self.site, "lost"), encode(will._asdict()))

    def read(self, readings: dict[str, float], time: Time, age: float = 0.0) -> list[Effect]:
        """Take readings made `age` seconds ago, or none to let time pass."""
        self._follow_clock(time)
        effects = self._announce(self.checker.update(readings, time.now, age), time)
        if time.now >= self._heartbeat_at:
            effects += self._report(time)
        if time.now >= self.outbox.deadline:
            self.outbox.tick(time.now)
        return effects + self._send_backlog()

    def allowed(self, sensor: str, time: Time) -> Interval | None:
        """Where a sensor may be as of the last call, or None if the rules do not say. See `Checker.allowed`."""
        # A site that has only just joined has no share until the others have made room, which the commit shows.
        in_force = any(update.commit and update.plan for update in self.installed.updates)
        if not in_force or not any(sensor in plan.sensors for plan in self.installed.plans):
            return None
        return self.checker.allowed(sensor, time.now)

    def resume(self, since: float, time: Time) -> None:
        """The node has not run since then, and the readings that come next may have queued up meanwhile."""
        self.checker.sensors.pause(since, time.now)

    def handle(self, event: Event, time: Time) -> list[Effect]:
        """Take an event from the connection. Raises MessageError for a message that it refuses."""
        self._follow_clock(time)
        match event:
            case Connected():
                self._online = self._repeat_soon = True
                self._link = self._attempt = max(self._attempt, self._link + 1)
                self._settled_at = time.now + SETTLE_SECONDS
                return self._send_backlog() + self._publish_entry() + self._full_report(time)
            case Disconnected():
                self._online = False
                if not event.planned:
                    self._quick_disconnects = (
                        self._quick_disconnects + 1 if time.now < self._settled_at else 0
                    )
                self._heartbeat_at = math.inf
                self.outbox.disconnected()
            case Delivered(int(episode)):
                self.outbox.confirm_report(episode)
            case Delivered(Backlog() as backlog):
                self.outbox.confirm_backlog(backlog, time.now)
            case Received(topic, payload) if payload and topic == self.subscriptions[0]:
                return self._on_rule_update(decode(payload, RuleUpdate.read), event.retained, time)
            case Received(topic, payload) if payload and topic == self.subscriptions[1]:
                request = decode_request(payload, self._encoder.sent)
                if isinstance(request, Ask):
                    return self._on_ask(request, time)
                if request is not None:
                    self._on_roll_call(request, time)
        return []

    def stored(self, installed: InstalledRules, time: Time) -> list[Effect]:
        """Enforce rules that are now on the disk, and acknowledge them."""
        before = self.installed
        self.installed, self._refusal = installed, None
        self._leaving = installed.retired  # a retired site sends one last report, with no promises
        self._new_phase = True
        self._follow_clock(time)
        effects = self._publish_entry() if installed.revision != before.revision else []
        status = None
        if not installed.checks_like(before):
            status = self.checker.enforce(
                installed.plans, time.now, compact=installed.compact, confirm=installed.confirm
            )
        self._describe_rules()
        return effects + (self._announce(status, time) or self._report(time))

    def refuse(self, installed: InstalledRules, reason: str, time: Time) -> list[Effect]:
        """Tell the operator why rules could not be stored. The rules in force stay."""
        self._refusal = Refusal(installed.revision, reason)
        return self._full_report(time)

    def _follow_clock(self, time: Time) -> None:
        """A monitor judges blocks by the clock in our last report, so it must hear of a step at once."""
        offset = time.wall - time.now
        if self._has_blocks and self._online and abs(offset - self._reported_offset) > CLOCK_STEP_SECONDS:
            self._heartbeat_at = min(self._heartbeat_at, time.now)
        self.checker.clock_offset = offset

    def _describe_rules(self) -> None:
        plans = self.installed.plans
        self._has_shared_constraint = any(plan.shares for plan in plans)
        self._has_blocks = any(plan.has_blocks for plan in plans)
        self._assumes = any(settings.assume_range for plan in plans for settings in plan.sensors.values())
        self._table = PartTable.of(self.boot, self.checker.parts, plans) if self.compact else None

    def _on_rule_update(self, update: RuleUpdate, retained: bool, time: Time) -> list[Effect]:
        if (update.fleet, update.site) != (self.fleet, self.site):
            raise MessageError("it is meant for another site")
        installed = self.installed.after(update)
        if installed != self.installed:
            return [Store(installed)]
        return [] if retained else self._full_report(time)  # a live repeat means that our answer was lost

    def _on_ask(self, ask: Ask, time: Time) -> list[Effect]:
        if not self.installed.confirm:
            raise MessageError("this site's plan was not made with --confirm")
        if ask.boot != self.boot or not self._asked_after < ask.seq <= self._seq:
            return []
        self._asked_after = ask.seq
        return self._announce(self.checker.ask(ask.parts, time.now), time, asked=True)

    def _on_roll_call(self, call: RollCall, time: Time) -> None:
        """Bring the heartbeat forward. It is a full report unless the caller has our state already."""
        if not self._online:
            return
        sent, tag = self._encoder.sent, boot_tag(self.boot)
        if sent is None or call.known != (tag, sent.base):
            self._encoder.restart()
        due = max(
            time.now + self._random.uniform(0, ROLL_CALL_JITTER_SECONDS),
            self._called_at + ROLL_CALL_PAUSE_SECONDS,
        )
        if due < self._heartbeat_at:
            self._heartbeat_at = self._called_at = due
            if call.known is None or call.known[0] != tag:
                self._repeat_soon = True

    def _publish_entry(self) -> list[Effect]:
        """Put our piece of the roster on the broker, or take everything of ours off if we are retired."""
        newest = self.installed.newest
        if newest is None or not self._online:
            return []
        if self.installed.retired:
            return [Publish(self.topics.site(self.site, k), b"", True) for k in RETAINED if k != "rules"]
        entry = encode({**newest.entry, "revision": newest.revision}, newest.format)
        return [Publish(self.topics.site(self.site, "entry"), entry, True)]

    def _announce(self, status: Status | None, time: Time, *, asked: bool = False) -> list[Effect]:
        """Report a new status, and have it logged."""
        if status is None:
            return []
        if self.installed.damaged and status.state == "ok":
            status = Status("unknown", status.promises)  # rules may be missing, but the promises are true
        self.state = status.state
        if status.local_only:
            return [status]
        was, self._status = self._status, status
        if self._assumes and _doubts(status) != _doubts(was):
            self._encoder.restart()  # a later monitor must find a disproved range in the retained report
        episode = self._note_episode(was.state, status, time)
        effects = [*self._report(time, episode), status]
        if not asked:  # a monitor repeats an ask whose answer was dropped
            if time.now < self._changed_at + BURST_SECONDS:
                self._heartbeat_at = min(self._heartbeat_at, time.now + AFTER_BURST_SECONDS)
            self._changed_at = time.now
        return effects

    def _note_episode(self, was: State, status: Status, time: Time) -> int | None:
        """Keep the outbox up to date. Returns the number of a violation that has just begun."""
        if status.state == "violation" and was != "violation":
            self._episodes += 1
            episode = Episode(self.boot, self._episodes, time.wall, None, status.broken)
            self.outbox.begin(episode, self._online, time.now)
            return self._episodes
        if was == "violation" and status.state != "violation":
            self.outbox.end(self.boot, self._episodes, time.wall)
        return None

    def _full_report(self, time: Time) -> list[Effect]:
        self._encoder.restart()
        return self._report(time)

    def _report(self, time: Time, receipt: int | None = None) -> list[Effect]:
        if not self._online or (self.installed.retired and not self._leaving):
            self._heartbeat_at, self._leaving = math.inf, False
            return []
        # A report that the checker did not prompt must not repeat a promise that has since gone stale.
        # If one has, `_announce` calls us again with the new status, and that report serves for this one.
        effects = self._announce(self.checker.update({}, time.now), time)
        if any(isinstance(effect, Publish) for effect in effects):
            return effects
        leaving, self._leaving = self._leaving, False
        unsteady = self._quick_disconnects >= 2 and time.now < self._settled_at
        self._heartbeat_at = time.now + self._next_interval()
        if unsteady:
            self._heartbeat_at = min(self._heartbeat_at, self._settled_at)
        self._seq, self._reported_offset = self._seq + 1, time.wall - time.now
        payload = self._encoder.encode(self._current_report(time, unsteady))
        retain = not (leaving or is_update(payload))
        return [Publish(self.topics.site(self.site, "report"), payload, retain, receipt), *effects]

    def _next_interval(self) -> float:
        if self._repeat_soon:
            self._repeat_soon, self._new_phase = False, True
            return FIRST_HEARTBEAT_SECONDS
        if self._new_phase:
            self._new_phase = False
            return self.heartbeat * self._random.uniform(MIN_PHASE, 1)
        newest = self.installed.newest
        return self._random.uniform(*heartbeat_range(self.heartbeat, newest.keepalive if newest else None))

    def _current_report(self, time: Time, unsteady: bool) -> Report:
        installed, status = self.installed, self._status
        return Report(
            site=self.site,
            boot=self.boot,
            link=self._link,
            seq=self._seq,
            state=status.state,
            promises=status.promises,
            revision=installed.revision,
            digest=NO_HASH if installed.newest is None else installed.newest.digest,
            committed=len(installed.updates) == 1 and not installed.damaged,
            shares=self._has_shared_constraint,
            heartbeat=self.heartbeat,
            episodes=self._episodes,
            at=round(time.wall, 3) if self._has_blocks else round(time.wall),
            host=self.host,
            broken=status.broken,
            unknown=self.checker.unknown_sensors,
            bad_lines=self.bad_lines,
            unsteady=unsteady,
            assumed=status.assumed,
            faulty=status.faulty,
            refused=self._refusal,
            table=self._table,
            version=VERSION,
        )

    def _send_backlog(self) -> list[Effect]:
        if not (self.outbox.unsent and self._online) or self.installed.retired:
            return []
        self.outbox.unsent = False
        backlog = self.outbox.backlog
        payload = encode(backlog.to_json() | {"boot": self.boot}) if backlog.episodes else b""
        return [Publish(self.topics.site(self.site, "outbox"), payload, True, backlog)]
