"""Bad input from outside: each kind of fault is logged once, and every one is counted."""

import logging

from broker.common.text import escape_control

_MAX_KINDS = 100  # a peer that varies its faults can fill neither the log nor our memory

log = logging.getLogger(__name__)


class ErrorCounter:
    """Keeps a broken source or peer from flooding the log. `things` names what is counted, in the plural."""

    def __init__(self, things: str) -> None:
        self.count = 0
        self._things = things
        self._kinds: set[str] = set()

    def add(self, place: str, fault: str) -> None:
        """Count a fault, and log it if it is the first of its kind."""
        self.count += 1
        if fault not in self._kinds and len(self._kinds) < _MAX_KINDS:
            self._kinds.add(fault)
            log.warning(
                "%s: %s; more like it are only counted", escape_control(place)[:300], escape_control(fault)
            )

    def summarise(self) -> None:
        """Log the total, if there is one."""
        if self.count:
            log.warning("%s: %d in all", self._things, self.count)
