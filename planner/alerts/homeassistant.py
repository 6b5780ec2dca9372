"""Shows the verdicts in Home Assistant, through MQTT discovery. No I/O, threads or clock.

Invariants:
1. No verdict, and no `online`, is retained, so neither outlives this watch on the broker.
2. `offline` is retained from the start, so Home Assistant reads it whenever it subscribes again, even if the broker
   died before it could send the will. In case the broker forgets it too, each verdict expires unless repeated.
3. `online` follows a fresh verdict for every entity, so it never brings an old `ok` back.
4. An entity is removed only when the whole plan is known, and lacks its constraint.
"""

import heapq
import logging
import math
from collections.abc import Sequence
from typing import Any

from broker.common.events import Connected, Event, Publish, Received
from planner.alerts.discovery import WHOLE_FLEET, Discovery, object_id
from planner.monitor.events import Assumed, Change, WatchEvent
from planner.monitor.ledger import WORST_FIRST, Ledger
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.view import incident_of, worst
from planner.spec.model import LEARNED_PREFIX
from sitecheck.core.documents import dump

MAX_ENTITIES = 500  # at the rate below, an old verdict then expires within a minute
_MAX_LISTED = 100  # names in an attribute. Home Assistant does not record a state with over 16 kB of them
MIN_REPEAT_SECONDS = 4  # so that with few entities an old verdict expires in 12 s
_REPEATS_A_SECOND = 25  # many entities are repeated less often, to stay within a broker's rate limit
_REPEATS_TO_EXPIRY = 3  # so that one late repeat does not make a sensor unavailable
_FIRST_REPEAT = 1.0  # Home Assistant subscribes a little after an announcement, and misses what came before
_ECHO_SECONDS = 5.0  # the broker sends our own announcements back well within this, unless it drops them

log = logging.getLogger(__name__)


class HomeAssistant:
    """A sensor for each constraint, and one for the worst verdict."""

    def __init__(self, fleet: str, memory: WatchMemory) -> None:
        self._fleet, self._topics, self._memory = fleet, Discovery(fleet), memory
        self.subscriptions = [self._topics.birth, self._topics.config("+")]
        self.will = Publish(self._topics.availability, b"offline", retain=True)
        self._ledger: Ledger | None = None
        self._entities: dict[str, str] = {}  # by constraint
        self._announced: set[str] = set()
        self._on_broker: set[str] = set()
        self._changed: dict[str, None] = {}
        self._assumed_changed = False
        self._shown: dict[str, Any] = {}  # for the whole fleet
        self._repeat_at = self._echo_by = math.inf
        self._gap, self._interval = _FIRST_REPEAT, MIN_REPEAT_SECONDS
        self._restarted, self._announce_at = False, -math.inf  # Home Assistant has said that it is online
        self._new_session = False

    def on_event(self, event: Event, now: float) -> None:
        """Take an event from the connection."""
        match event:
            case Connected():
                self._new_session = True
                self._announced.clear()
                self._repeat_at, self._echo_by = now + _FIRST_REPEAT, now + _ECHO_SECONDS
            case Received(topic, b"online", False) if topic == self._topics.birth:
                self._restarted = True
            case Received(topic, payload) if payload and (entity := self._topics.entity(topic)):
                self._on_broker.add(entity)
                self._echo_by = math.inf

    def emit(self, event: WatchEvent, now: float) -> None:
        """Show a change at the next tick."""
        if isinstance(event, Change):
            self._changed[event.constraint] = None
        elif isinstance(event, Assumed):
            self._assumed_changed = True

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """What to publish now."""
        changed, self._changed = self._changed, {}
        if not monitor.online:
            return ()
        if now >= self._echo_by:
            self._echo_by = math.inf
            log.warning("Home Assistant: the broker drops our discovery messages. Check this user's ACL")
        if self._restarted and now >= self._announce_at:
            self._announced.clear()
            self._restarted, self._announce_at = False, now + _FIRST_REPEAT
        replanned = monitor.ledger is not self._ledger
        if replanned:
            self._choose(monitor.ledger)
        messages, strays = self._announce(monitor.ledger.roster.complete, now)
        repeat = now >= self._repeat_at
        for name, entity in self._entities.items():
            if repeat or name in changed:
                change = monitor.describe(monitor.ledger.tallies[name])
                line = self._memory.annotate(monitor, change).to_json()
                messages.append(self._state(entity, {k: line[k] for k in line if k != "previous"}))
        if repeat or changed or replanned or self._assumed_changed:
            whole = _summary(monitor, self._memory)
            if repeat or whole != self._shown:
                messages.append(self._state(WHOLE_FLEET, whole))
            self._shown, self._assumed_changed = whole, False
        if repeat or replanned:
            messages += [self._state(entity, {"verdict": "unknown"}) for entity in strays]
        if repeat:
            messages.append(Publish(self._topics.availability, b"online"))
            self._gap = min(2 * self._gap, self._interval)
            self._repeat_at = now + self._gap
        return messages

    def _announce(self, complete: bool, now: float) -> tuple[list[Publish], list[str]]:
        """The announcements to make or clear, and the entities that may belong to a part of the plan that we lack."""
        named = {WHOLE_FLEET: "Worst verdict"} | {entity: name for name, entity in self._entities.items()}
        messages = [self._config(entity, named[entity]) for entity in named if entity not in self._announced]
        if messages:
            self._gap, self._repeat_at = _FIRST_REPEAT, min(self._repeat_at, now + _FIRST_REPEAT)
        if self._new_session:
            self._new_session = False
            messages.insert(0, self.will)
        strays = sorted((self._on_broker | self._announced) - named.keys())
        self._announced, self._on_broker = set(named), set(strays)
        if complete:
            messages += [Publish(self._topics.config(entity), b"", retain=True) for entity in strays]
            self._on_broker, strays = set(), []
        return messages, strays

    def _choose(self, ledger: Ledger) -> None:
        """The constraints that span the most sites get the entities."""
        tallies = ledger.tallies
        if len(tallies) > MAX_ENTITIES and (
            self._ledger is None or len(self._ledger.tallies) <= MAX_ENTITIES
        ):
            log.warning(
                "Home Assistant: only %d of the constraints get a sensor; the worst verdict covers all",
                MAX_ENTITIES,
            )
        names = heapq.nsmallest(MAX_ENTITIES, tallies, key=lambda name: (-tallies[name].limit.size, name))
        self._ledger, self._entities = ledger, {name: object_id(name) for name in names}
        interval = max(MIN_REPEAT_SECONDS, len(names) // _REPEATS_A_SECOND)
        if interval != self._interval:  # each announcement gives the expiry
            self._interval = interval
            self._on_broker |= self._announced
            self._announced.clear()

    def _config(self, entity: str, name: str) -> Publish:
        config = {
            "name": name[:200],
            "unique_id": f"{self._topics.node}_{entity}",
            "device_class": "enum",
            "options": WORST_FIRST,
            "icon": "mdi:gauge",
            "state_topic": self._topics.state(entity),
            "value_template": "{{ value_json.verdict }}",
            "json_attributes_topic": self._topics.state(entity),
            "availability_topic": self._topics.availability,
            "expire_after": _REPEATS_TO_EXPIRY * self._interval,
            "device": {"identifiers": [self._topics.node], "name": self._fleet, "model": "sitebounds fleet"},
            "origin": {"name": "sitebounds"},
        }
        return Publish(self._topics.config(entity), dump(config).encode(), retain=True)

    def _state(self, entity: str, state: dict[str, Any]) -> Publish:
        return Publish(self._topics.state(entity), dump({"format": 1} | state).encode())


def _summary(monitor: Monitor, memory: WatchMemory) -> dict[str, Any]:
    """The worst verdict, with the sites that are assumed, the mutes and an incident's suspects, if there are any."""
    broken = (
        monitor.describe(monitor.ledger.tallies[name])
        for name, verdict in monitor.verdicts.items()
        if verdict in ("violated", "at_risk") and name.startswith(LEARNED_PREFIX)
    )
    incident = incident_of(broken)
    lists = {
        "assumed": sorted(monitor.assumed),
        "lost": sorted(site for site, lost in monitor.assumed.items() if lost),
        "mutes": sorted(str(target) for target in memory.mutes.running),
        "suspects": list(incident.sensors) if incident else [],
    }
    verdict = worst(monitor.verdicts.values(), monitor.ledger.roster.complete)
    return {"verdict": verdict} | {key: names[:_MAX_LISTED] for key, names in lists.items() if names}
