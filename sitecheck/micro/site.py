"""One site's side of the protocol. No I/O or clock. `sitecheck.protocol.node` has the theory of operation.

Invariants:
1. The site enforces every update that it has installed, and drops one only for a later commit.
2. It acknowledges an update only after `save` has returned, so a power cut cannot undo an acknowledgement.
3. It takes no update below its newest revision, and none that it cannot honour or hold. It reports why not.
4. It publishes nothing while offline, and its whole state on every connect.
5. It calls `save` only for an update that changes what is installed.
6. It stores a disproved range before it reports one, and writes little to the flash besides.
"""

import gc
from collections.abc import Callable, Mapping

from .checker import Checker, Kept, distinct
from .document import digest, fields, items, quote, string
from .exact import BITS, ONE, Interval, to_json
from .reports import Reporter
from .rules import NO_HASH, RuleMessage, milliseconds, read_revision

NO_MEMORY = "it is too large for this board's memory. Give the site fewer sensors or constraints"
_NEVER = 1 << 62
# Milliseconds, as in `sitecheck.protocol.node`
_FIRST_HEARTBEAT = 100  # after a connect, since a monitor believes a site from its second report
_ROLL_CALL_JITTER = 100  # spreads a fleet's answers
_ROLL_CALL_PAUSE = 500  # between answers, however many monitors call
_BURST, _AFTER_BURST = 20, 1000  # reports this close are a burst, and a heartbeat follows it this soon
_STEP = 500  # of the wall clock, which a monitor must hear of at once if there are blocks
_REST = 600000  # between writes that end a doubt, to spare the flash
_SETTLE = 12000  # just over the longest backoff: a duplicate node would have evicted us by then
_ROLL_CALL, _ROLL_CALL_WITH_STATE, _ASK = 0x80, 0x81, 0x82


class SiteMachine:
    """A site's state machine. Times are whole milliseconds from 0. Set `clock_offset` to Unix time minus those.

    Args:
        owner: the fleet's name and the site's.
        boot: a random id for this run.
        stored: the arguments of the last `save`.
        save: stores the messages in force, and whether older ones may have been lost. Raises OSError.
        publish: sends a payload on one of the site's topics, such as `report`, retained or not.
        memory: the sensors whose ranges were in doubt, or None if that is lost, and a function that stores them.
    """

    def __init__(
        self,
        owner: tuple[str, str],
        boot: str,
        stored: tuple[list[bytes], bool],
        save: Callable[[list[bytes], bool], None],
        publish: Callable[[str, bytes, bool], None],
        memory: tuple[list[str] | None, Callable[[list[str]], None]] = ([], lambda names: None),
    ) -> None:
        self.owner, self.boot, self._save, self._publish = owner, boot, save, publish
        self.clock_offset = self._link = self._attempt = self._seq = self._episodes = self._asked_after = 0
        self._draws = self._short_links = self._settled_at = 0
        self._changed_at = self._called_at = -_AFTER_BURST
        self._heartbeat_at = _NEVER
        self.online = self._repeat_soon = self._new_phase = self._unsteady = self._violating = False
        self.problem = ""  # why the last rule update was refused
        self._refused = (0, NO_HASH)
        (self._doubted, self._store_doubts), self._stored_at, self._offset = memory, -_NEVER, 0
        self._checker = Checker([], {})
        self.reset()
        try:
            self.updates, self.damaged = [RuleMessage(message) for message in stored[0]], stored[1]
            if any(update.owner != owner for update in self.updates):
                raise ValueError
            self._restart()
        except (ValueError, KeyError, MemoryError):
            self.updates, self.damaged = [], True

    @property
    def state(self) -> str:
        """`ok`, `violation` or `unknown`. Rules may be missing after damage, so that is never `ok`."""
        state = self._checker.state if self._enforcing else "unknown"
        return "unknown" if self.damaged and state == "ok" else state

    @property
    def heartbeat(self) -> int:
        """The mean milliseconds between a quiet site's messages."""
        return self._heartbeat() * 1000 >> BITS

    @property
    def keepalive(self) -> int:
        """The seconds between a quiet site's pings, or 0 if the plan does not say."""
        return self.updates[-1].keepalive if self.updates else 0

    def reset(self) -> None:
        """Forget all readings, after an exception that may have left them half taken."""
        self._enforcing = False
        self._checker.release()
        self._checker = Checker([], {})
        self._reporter = Reporter(self._checker, 0)

    def read(self, readings: Mapping[str, object], now: int) -> None:
        """Take readings, or none to let time pass."""
        if not self._enforcing:
            self._restart()
        if self._checker.update(readings, now, self.clock_offset):
            self._report(now)
            if now < self._changed_at + _BURST:  # a broker may drop the end of a burst
                self._heartbeat_at = min(self._heartbeat_at, now + _AFTER_BURST)
            self._changed_at = now
        elif now >= self._heartbeat_at or (
            self._reporter.timed and abs(self.clock_offset - self._offset) > _STEP
        ):
            self._report(now)
        elif self._doubted or self._checker.windows:
            self._remember(now)

    def allowed(self, sensor: str, now: int) -> Interval:
        """Where a sensor may be, for the site to keep within its rules. Raises ValueError."""
        from .envelope import allowed

        self.read({}, now)
        if not any(update.commit and not update.retires for update in self.updates):
            raise ValueError("the site has no rules")
        return allowed(self._checker, sensor)

    def will(self) -> bytes:
        """The will for a new attempt to connect. An attempt that fails may still set it off."""
        self._attempt += 1
        return f'{{"format":1,"boot":"{self.boot}","link":{self._attempt}}}'.encode()

    def connected(self, now: int) -> None:
        """The broker has taken the site's subscriptions."""
        self.online = self._repeat_soon = True
        self._link = self._attempt = max(self._attempt, self._link + 1)
        self._settled_at = now + _SETTLE
        self._publish_entry()
        self._report(now, full=True)

    def disconnected(self, now: int, planned: bool = False) -> None:
        """The connection has ended."""
        if not planned:
            self._short_links = self._short_links + 1 if now < self._settled_at else 0
        self.online, self._heartbeat_at = False, _NEVER

    def receive(self, kind: str, payload: bytes, retained: bool, now: int) -> None:
        """Take a message from the `rules` or the `ask` topic."""
        if payload and kind == "rules":
            self._on_rules(payload, retained, now)
        elif payload:
            try:
                self._on_request(payload, now)
            except (ValueError, KeyError, IndexError):
                pass  # a monitor repeats a request that is not answered

    def refuse(self, message: bytes, reason: str, now: int) -> None:
        """Tell the operator why an update is not taken, given at least its start. The rules in force stay."""
        self._note_refusal(message, reason)
        self._report(now, full=True)

    def jitter(self, most: int) -> int:
        """A number from 0 to `most` that differs between sites."""
        self._draws += 1
        return int(digest(f"{self.boot} {self._draws}".encode()), 16) % (most + 1)

    def _restart(self) -> None:
        self._enforce(self.updates, {})
        self._checker.doubt(self._doubted)

    def _remember(self, now: int) -> None:
        doubted, stored = self._checker.doubted(now), self._doubted
        if self.updates and self._enforcing and doubted != stored:
            if now >= self._stored_at + _REST and stored and all(name in stored for name in doubted):
                self._stored_at = now
            else:
                doubted = distinct((stored or []) + doubted)
            if doubted != stored:
                self._doubted = doubted
                self._store_doubts(doubted)

    def _heartbeat(self) -> int:
        return self.updates[-1].heartbeat if self.updates else 10 * ONE

    def _revision(self) -> tuple[int, str]:
        return self.updates[-1].revision if self.updates else (0, NO_HASH)

    def _enforce(self, updates: list[RuleMessage], kept: Kept, headroom: int = 0) -> None:
        """Raises MemoryError unless there is room left for the windows to fill, and for three large messages."""
        self.reset()  # first, because the heap may not hold two checkers
        if hasattr(gc, "mem_free"):  # under CPython it would only slow the simulation
            gc.collect()
        # Held during the build, so that the checker's small objects cannot break these gaps up.
        reserved = [bytearray(headroom) for _ in range(3)]
        try:
            checker = Checker(updates, kept)
            self._reporter = Reporter(checker, int(digest(quote(self.boot).encode())[:6], 16))
            for source in checker.windows if headroom else ():
                reserved += [bytearray(256) for _ in range(source.window.reserve // 256)]
        finally:
            reserved.clear()
        self._checker, self._enforcing = checker, True

    def _note_refusal(self, message: bytes, reason: str) -> None:
        try:
            self._refused, self.problem = read_revision(message), reason
        except ValueError:
            pass  # with no revision, nobody is waiting for an answer

    def _after(self, update: RuleMessage) -> list[RuleMessage] | None:
        """A prepare adds its rules to those in force, and a commit replaces them. None is an update to ignore."""
        old, revision = self.updates, self._revision()
        is_repeat = bool(old) and update.revision == revision
        if update.owner != self.owner or update.revision < revision:
            return None
        if is_repeat and update.digest != old[-1].digest:
            return None
        if update.commit:
            return [update]
        return (
            old if is_repeat else [u for u in old if not u.retires and u.digest != update.digest] + [update]
        )

    def _on_rules(self, message: bytes, retained: bool, now: int) -> None:
        """Parse, build, store and acknowledge. If a step fails, go back to the old rules and say why."""
        old, revision, kept = self.updates, self._revision(), None
        try:
            update = RuleMessage(message.replace(b"\n", b" ").strip())  # the store has one on each line
            new, damaged = self._after(update), self.damaged and not update.commit
            if not new or (retained and (update.revision, NO_MEMORY) == (self._refused, self.problem)):
                return
            messages = [u.message for u in new]
            if damaged == self.damaged and messages == [u.message for u in old]:
                if not retained:  # a live repeat means that our answer was lost
                    self._report(now, full=True)
                return
            same_mode = (update.compact, update.confirm) == (self._checker.compact, self._checker.confirm)
            if not same_mode or [u.digest for u in new] != [u.digest for u in old]:
                kept = self._checker.keep()
                self._enforce(new, kept, len(message) + 512)  # the next one may be a little longer
            self._save(messages, damaged)
        except MemoryError:
            reason = NO_MEMORY
        except OSError as error:
            reason = f"the board cannot store it ({error}). Free some of its flash"
        except KeyError as error:
            reason = f"it is malformed, at {error}"
        except ValueError as error:
            reason = str(error) or "it is malformed"
        else:
            self.updates, self.damaged, self.problem, self._new_phase = new, damaged, "", True
            if update.revision != revision:
                self._publish_entry()
            self._report(now, full=True, leaving=update.retires)
            return
        self._note_refusal(message, reason)  # first, because going back may run out of memory too
        if kept is not None:
            self._enforce(old, kept)
        self._report(now, full=True)

    def _on_request(self, payload: bytes, now: int) -> None:
        kind, reporter = payload[0], self._reporter
        if kind == _ROLL_CALL:
            self._on_roll_call(False, 0, now)
        elif kind in (_ROLL_CALL_WITH_STATE, _ASK):
            ours = int.from_bytes(payload[1:4], "big") == reporter.tag
            seq, at = _read_varint(payload, 4)
            if kind == _ROLL_CALL_WITH_STATE:
                self._on_roll_call(ours, seq, now)
                return
            (count, at), grants = _read_varint(payload, at), {}
            for _ in range(count):
                index, at = _read_varint(payload, at)
                if index < len(self._checker.parts):
                    grants[self._checker.parts[index].id] = payload[at] - 100
                at += 1
            if ours and self._checker.compact and at == len(payload):
                self._on_ask(seq, grants, now)
        else:
            ask = fields(payload)
            grants = {string(part): 0 for part in items(ask["parts"])}
            for part, share in zip(items(ask["parts"]), items(ask.get("grants", b"[]"))):
                grants[string(part)] = milliseconds(share) // 10
            if string(ask["boot"]) == self.boot:
                self._on_ask(int(ask["seq"].decode()), grants, now)

    def _on_ask(self, seq: int, grants: dict[str, int], now: int) -> None:
        is_new = self._asked_after < seq <= self._seq
        if self._checker.confirm and is_new and all(abs(g) <= 100 for g in grants.values()):
            self._asked_after = seq
            self._checker.update({}, now, self.clock_offset)
            self._checker.ask(grants)
            self._report(now)

    def _on_roll_call(self, knows_boot: bool, base: int, now: int) -> None:
        """Bring the heartbeat forward. It is a full report unless the caller has our state already."""
        if not self.online:
            return
        if not knows_boot or base != self._reporter.base:
            self._reporter.base = 0
        due = max(now + self.jitter(_ROLL_CALL_JITTER), self._called_at + _ROLL_CALL_PAUSE)
        if due < self._heartbeat_at:
            self._heartbeat_at = self._called_at = due
            self._repeat_soon = self._repeat_soon or not knows_boot

    def _publish_entry(self) -> None:
        """Put our piece of the roster on the broker, or take everything of ours off if we are retired."""
        if not (self.updates and self.online):
            return
        if self.updates[-1].retires:
            for kind in ("report", "entry", "outbox"):
                self._publish(kind, b"", True)
        else:
            self._publish("entry", self.updates[-1].entry(), True)

    def _report(self, now: int, full: bool = False, leaving: bool = False) -> None:
        self._checker.update({}, now, self.clock_offset)  # a promise that has gone stale must not be repeated
        self._checker.reported(now)
        self._remember(now)
        self._offset = self.clock_offset
        state = self.state
        if state == "violation" and not self._violating:
            self._episodes += 1
        self._violating, self._heartbeat_at = state == "violation", _NEVER
        if not self.online or (self.updates and self.updates[-1].retires and not leaving):
            return
        unsteady = self._short_links >= 2 and now < self._settled_at  # a duplicate node may be evicting us
        self._heartbeat_at = min(now + self._next_interval(), self._settled_at if unsteady else _NEVER)
        self._seq += 1
        wall = max(now + self.clock_offset, 0)
        update = None if full or unsteady != self._unsteady else self._reporter.update(self._seq, state, wall)
        self._unsteady = unsteady
        payload = update or self._reporter.full(self._seq, state, wall, self._describe())
        self._publish("report", payload, not (update or leaving))

    def _next_interval(self) -> int:
        heartbeat = self.heartbeat
        if self._repeat_soon:  # a monitor believes a site from its second report
            self._repeat_soon, self._new_phase = False, True
            return _FIRST_HEARTBEAT
        if self._new_phase:  # a rollout reaches all sites at once
            self._new_phase = False
            return heartbeat - self.jitter(heartbeat * 4 // 5)
        if self.keepalive:  # just before a ping is due, so that it replaces the ping
            return heartbeat - self.jitter(min(1000 * self.keepalive, heartbeat) // 10)
        return heartbeat * 11 // 10 - self.jitter(heartbeat // 5)

    def _describe(self) -> str:
        """The keys of a full report that are not the checker's."""
        rules = self.updates[-1].digest if self.updates else NO_HASH
        text = (
            f'"site":{quote(self.owner[1])},"boot":"{self.boot}","link":{self._link},"host":"micropython",'
            f'"revision":{_revision_json(self._revision())},"digest":"{rules}",'
            f'"heartbeat":{to_json(self._heartbeat())},"episodes":{self._episodes}'
        )
        if len(self.updates) == 1 and not self.damaged:
            text += ',"committed":true'
        if self._unsteady:
            text += ',"unsteady":true'
        if self.problem:
            text += f',"refused":[{_revision_json(self._refused)},{quote(self.problem[:200])}]'
        return text


def _revision_json(revision: tuple[int, str]) -> str:
    return f"[{revision[0]},{quote(revision[1])}]"


def _read_varint(payload: bytes, at: int) -> tuple[int, int]:
    """The number at a place, and the place after it."""
    number = 0
    for size in range(7):
        number |= (payload[at + size] & 0x7F) << 7 * size
        if payload[at + size] < 0x80:
            return number, at + size + 1
    raise ValueError
