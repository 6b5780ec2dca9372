"""`--allowed-topic`: what to publish of the site's share, and when. No I/O or clock.

A follower must never go on using a share that the node no longer stands behind. So one message has all of the
sensors, and the will has none. Nothing is retained, and messages repeat, so that silence ends a share too.
"""

import math
from collections.abc import Mapping, Sequence

from broker.common.error_counter import ErrorCounter
from broker.common.events import Publish
from sitecheck.core.documents import dump, nullable, quote
from sitecheck.core.parts import Interval
from sitecheck.protocol.node import Node, Time

CHANGE_SECONDS = 0.2  # the least between two messages. No charger or inverter follows faster
REPEAT_SECONDS = 5.0  # so a follower that has just started waits this long at most
VALID_SECONDS = 15  # three repeats
# Each sensor's share is worked out from all of the others, so more than this would slow the node.
MAX_UNNAMED = 50


class AllowedTopic:
    """`sensors` are those to publish. With none, it takes the site's own."""

    def __init__(self, topic: str, site: str, sensors: Sequence[str] = ()) -> None:
        self._topic, self._site, self._sensors = topic, site, sensors
        self._hints = ErrorCounter("hints")
        self.will = self._message({})
        self.deadline = -math.inf  # when `tick` next has work
        self._sent, self._repeat_at = self.will, -math.inf

    def tick(self, node: Node, time: Time) -> Publish | None:
        """The message to send now, if there is one. A share also changes with the clock, so it is polled."""
        if time.now < self.deadline:
            return None
        self.deadline = time.now + CHANGE_SECONDS
        found = {name: node.allowed(name, time) for name in self._chosen(node)}
        message = self._message({name: ends for name, ends in found.items() if ends and ends[0] <= ends[1]})
        if message == self._sent and time.now < self._repeat_at:
            return None
        self._sent, self._repeat_at = message, time.now + REPEAT_SECONDS
        return message

    def _chosen(self, node: Node) -> Sequence[str]:
        planned = {name: None for plan in node.installed.plans for name in plan.sensors}
        for name in self._sensors:
            if planned and name not in planned:
                self._hints.add("--allowed-sensor", f"the plan gives this site no sensor {quote(name)}")
        if not self._sensors and len(planned) > MAX_UNNAMED:
            self._hints.add(
                self._topic, f"it has only the first {MAX_UNNAMED} sensors. Give --allowed-sensor"
            )
        return self._sensors or list(planned)[:MAX_UNNAMED]

    def _message(self, allowed: Mapping[str, Interval]) -> Publish:
        bounds = {
            name: {"min": nullable(low), "max": nullable(high)} for name, (low, high) in allowed.items()
        }
        document = {"format": 1, "site": self._site, "valid_for": VALID_SECONDS, "allowed": bounds}
        # Dropping the connection over a refused message would only put gaps in the readings.
        return Publish(self._topic, dump(document).encode(), expendable=True)
