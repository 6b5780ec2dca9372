"""The live node: joins the Node state machine to the broker, the disk and the clock."""

import math
import os
import queue
import socket
import time
from collections.abc import Callable, Collection
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import MessageError
from broker.common.events import Event, Publish, Received
from broker.common.files import MIB
from broker.common.topics import check_name
from sitecheck.core.status import Status
from sitecheck.protocol.node import Effect, InstalledRules, Node, Store, Time
from sitecheck.runtime.display import Display
from sitecheck.runtime.local import LocalLink
from sitecheck.runtime.memory import Keeper, MachineClock
from sitecheck.runtime.ratelimit import RateLimit
from sitecheck.runtime.statedir import StateDir
from sitecheck.sources.arrivals import Arrival, Batch
from sitecheck.sources.intake import Intake

if TYPE_CHECKING:
    from sitecheck.record.recorder import Recorder
    from sitecheck.runtime.allowed import AllowedTopic

KEEPALIVE = 15  # seconds. A dead link that carries readings must be noticed soon
_MAX_QUEUED = 200  # sets of readings; a faster source waits
_MAX_IN_A_TURN = 100  # so that a fast source cannot keep us from the socket and the timers
_MAX_UNCONFIRMED = 5000  # reports. Past this, a new session with only the latest state is quicker
OUTBOX_BURST, OUTBOX_INTERVAL = 10, 60.0  # writes of the outbox at once, and seconds between further ones
PAUSE_SECONDS = 1.5  # the loop turns twice a second, so a longer wait means that the process was not running
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_TIMESYNC = Path("/run/systemd/timesync")


def _time() -> Time:
    return Time(monotonic(), time.time())


def _clock_is_set() -> bool:
    """Whether the wall clock is synchronised. A board with no RTC boots with the time at which it stopped."""
    return os.path.exists(_TIMESYNC / "synchronized") or not os.path.exists(_TIMESYNC)


def _clock() -> MachineClock:
    try:
        return MachineClock(_BOOT_ID.read_text().strip(), _clock_is_set())
    except OSError:
        return MachineClock("", _clock_is_set())


class Agent:
    """Runs one site until `stop`. Sources call `deliver` from their own threads.

    Args:
        fleet, site: their names in the spec.
        access: the fleet's broker.
        state_dir: where the rules and the outbox are kept.
        on_status: called with each message that the site sends, apart from heartbeats.
        keepalive: MQTT's keepalive in seconds, or None to choose it from the plan. It cannot lengthen
            the plan's own.
        sensor_access: the broker that has the sensors' topics, if that is not the fleet's.
        timestamps: which timestamps are compared with the wall clock: `retained`, `all` or `none`.
        polled: the sensors that are read from a file.
        record_bytes: the most that recorded readings may take on the disk.
        allowed: what to publish of the site's share, on the sensors' broker.
    """

    def __init__(
        self,
        *,
        fleet: str,
        site: str,
        access: Access,
        state_dir: Path,
        on_status: Callable[[Status], None],
        keepalive: int | None = None,
        sensor_access: Access | None = None,
        timestamps: str = "retained",
        polled: Collection[str] = (),
        record_bytes: int = 256 * MIB,
        allowed: "AllowedTopic | None" = None,
    ) -> None:
        self._disk = StateDir(state_dir, check_name("fleet", fleet), check_name("site", site))
        try:
            installed, backlog = self._disk.load_rules(), self._disk.load_backlog()
            identity, memory = self._disk.identity(), self._disk.load_memory()
        except BaseException:
            self._disk.close()
            raise
        self.node = Node(fleet, site, os.urandom(6).hex(), installed, backlog, socket.gethostname())
        self.bad_lines = ErrorCounter("bad lines")
        self._refused = ErrorCounter("refused messages")
        self._display, self._keepalive = Display(self.node, on_status), keepalive
        self._outbox_writes = RateLimit(burst=OUTBOX_BURST, interval=OUTBOX_INTERVAL)
        self._arrivals: queue.Queue[tuple[Arrival, Time]] = queue.Queue(_MAX_QUEUED)
        self._stopping = self._woken = False
        self._connection = Connection(
            access,
            self.node.subscriptions,
            will=self.node.will,
            keepalive=keepalive or KEEPALIVE,
            max_unconfirmed=_MAX_UNCONFIRMED,
            identity=identity,
        )
        self._intake = Intake(timestamps, polled, _clock_is_set, self.bad_lines)
        self._record_folder, self._record_bytes = state_dir / "readings", record_bytes
        self._recorder: Recorder | None = None  # once some plan has had `record`
        self._allowed = allowed
        self._local: LocalLink | None = None
        if sensor_access is not None:
            will = None if self._allowed is None else self._allowed.will
            self._local = LocalLink(sensor_access, keepalive or KEEPALIVE, self.deliver, will)
        self._polled, self._awake_at = polled, math.inf
        self._follow(installed)
        self._keeper = Keeper(self.node, self._intake, memory, _time(), _clock())
        self._tune_connection(brought_readings=False)

    @property
    def has_topics(self) -> bool:
        """Whether the plans in force name a topic to read."""
        return bool(self._intake.topics)

    @property
    def _brings_readings(self) -> bool:
        """Whether the fleet's connection carries sensors' topics."""
        return self._local is None and self.has_topics

    def deliver(self, arrival: Arrival) -> None:
        """Hand over what has just come from a source."""
        self._arrivals.put((arrival, _time()))
        if not self._woken:
            self._woken = True
            self._connection.wake()

    def stop(self) -> None:
        """Make `run` return once the readings in hand are checked. Safe in a signal handler."""
        self._stopping = True
        self._connection.wake()

    def run(self) -> None:
        """Check and report until stopped."""
        with closing(self._disk), self._connection:
            self._display.rules()
            try:
                while not self._stopping:
                    self._turn()
                for _ in range(_MAX_QUEUED // _MAX_IN_A_TURN):
                    self._check_queued()
            finally:
                # A clean disconnect sends no will, so our `ok` would stand.
                self._connection.send(self.node.will())
                self._flush()
                self._remember(stopping=True)
                if self._recorder is not None:
                    self._recorder.close()
        self.bad_lines.summarise()
        self._refused.summarise()

    def _turn(self) -> None:
        self._woken = False
        deadline = min(
            self.node.deadline,
            self._outbox_writes.next_at if self.node.outbox.changed else math.inf,
            math.inf if self._allowed is None else self._allowed.deadline,
        )
        wait = deadline - monotonic() if self._arrivals.empty() else 0
        events, arrived = self._connection.poll(wait), _time()
        for event in events:
            if self._recorder is not None and self._recorder.handle(event):
                continue
            self._handle(event)
            if self._local is None:
                self._check(self._intake.take(event, arrived))
        self._check_queued()
        self._check(self._intake.tick(_time()))
        self.node.bad_lines = self.bad_lines.count
        self._perform(self.node.read({}, self._time()))
        if self._local and self._allowed and (message := self._allowed.tick(self.node, _time())):
            self._local.send(message)
        self._remember()
        self._save_outbox()
        if self._recorder is not None:
            self._recorder.tick(monotonic())
            if piece := self._recorder.outgoing():
                self._connection.send(piece)

    def _time(self) -> Time:
        """The time, for the node. It is first told of any pause, since what has queued up only seems new."""
        time = _time()
        since, self._awake_at = self._awake_at, time.now
        if time.now - since > PAUSE_SECONDS:
            self.node.resume(since, time)
            if self._polled:  # nobody has looked at those files meanwhile
                self._perform(self.node.read(dict.fromkeys(self._polled, math.nan), time))
        return time

    def _remember(self, *, stopping: bool = False) -> None:
        if (memory := self._keeper.due(_time(), stopping=stopping)) is not None:
            self._disk.save_memory(memory)

    def _check_queued(self) -> None:
        for _ in range(min(self._arrivals.qsize(), _MAX_IN_A_TURN)):
            self._check(self._intake.take(*self._arrivals.get()))

    def _check(self, batches: list[Batch]) -> None:
        for readings, made in batches:
            time = self._time()
            if self._recorder is not None:
                self._recorder.add(readings, made)
            self._perform(self.node.read(readings, time, max(time.now - made, 0)))

    def _follow(self, installed: InstalledRules) -> None:
        """Point the sources at what these plans read, before the first report under them."""
        topics = [
            *self.node.subscriptions,
            *self._record(installed.newest.record if installed.newest else None),
        ]
        if self._recorder is not None:
            self._recorder.follow(installed.plans)
        self._check(self._intake.follow(installed.plans))
        if self._local is None:
            topics += self._intake.topics
        else:
            self._local.listen_to(self._intake.topics)
        self._connection.listen_to(topics)

    def _record(self, seconds: float | None) -> list[str]:
        """Keep readings for this long, or stop keeping them. Returns the topics that this needs."""
        if self._recorder is not None:
            self._recorder.keep_for(seconds)
        elif seconds:
            from sitecheck.record.recorder import Recorder  # a node that keeps none does not pay for the code

            self._recorder = Recorder(
                self._record_folder,
                self.node.topics,
                self.node.site,
                keep=seconds,
                max_bytes=self._record_bytes,
                wake=self._connection.wake,
            )
        return [self.node.topics.site(self.node.site, "fetch")] if seconds else []

    def _tune_connection(self, *, brought_readings: bool) -> None:
        """Suit the connection to the plan in force. A change makes it reconnect once.

        If it `brought_readings` before this plan, that would put a gap in them, which an alias is not worth.
        """
        node = self.node
        planned = node.installed.newest and node.installed.newest.keepalive
        if self._brings_readings:
            keepalive = KEEPALIVE
        elif planned:
            keepalive = planned
        elif node.compact:
            # Longer than any gap between heartbeats, so no ping is ever due. An unacknowledged heartbeat
            # shows a dead link instead.
            keepalive = max(KEEPALIVE, math.ceil(1.25 * node.heartbeat) + 5)
        else:
            keepalive = KEEPALIVE
        keepalive = self._keepalive or keepalive
        # The plan has told its user how soon a dead node is noticed, so nothing may lengthen that.
        self._connection.set_keepalive(min(keepalive, planned or keepalive))
        aliased = [node.topics.site(node.site, "report")] if node.compact else []
        self._connection.set_aliases(aliased, can_wait=brought_readings)

    def _handle(self, event: Event) -> None:
        try:
            self._perform(self.node.handle(event, self._time()))
        except MessageError as error:
            self._refused.add(event.topic if isinstance(event, Received) else "", f"refused: {error}")

    def _perform(self, effects: list[Effect]) -> None:
        for effect in effects:
            if isinstance(effect, Publish):
                self._remember()
                self._connection.send(effect)
            elif not isinstance(effect, Store):
                self._save_outbox()  # first, so that what is printed survives a power cut
                self._display.status(effect)
            elif self._disk.save_rules(effect.installed):
                brought_readings = self._brings_readings
                self._follow(effect.installed)
                self._perform(self.node.stored(effect.installed, self._time()))
                self._tune_connection(brought_readings=brought_readings)
                self._display.rules()
            else:
                self._perform(self.node.refuse(effect.installed, self._disk.failure, _time()))

    def _save_outbox(self, *, force: bool = False) -> None:
        if self.node.outbox.changed and (force or self._outbox_writes.allow(monotonic())):
            self.node.outbox.changed = False
            self._disk.save_backlog(self.node.outbox.backlog)

    def _flush(self) -> None:
        """Give the broker a moment to confirm, and put whatever it has not confirmed on the disk."""
        for event in self._connection.flush():
            if not isinstance(event, Received):
                self._handle(event)
        self.node.outbox.disconnected()
        self._save_outbox(force=True)
