"""What a running node prints and logs about its rules and its state."""

import logging
from collections.abc import Callable

from sitecheck.core.documents import quote
from sitecheck.core.status import Status
from sitecheck.protocol.node import Node

log = logging.getLogger(__name__)


class Display:
    """`on_status` is given each status, to print it."""

    def __init__(self, node: Node, on_status: Callable[[Status], None]) -> None:
        self._node, self._on_status = node, on_status
        self._broken: tuple[str, ...] = ()
        self._stdout_failing = False

    def status(self, status: Status) -> None:
        """Show a new status. A log file on a full disk must not stop the checking."""
        self._explain(status)
        try:
            self._on_status(status)
            self._stdout_failing = False
        except BrokenPipeError:
            raise
        except OSError as error:
            if not self._stdout_failing:
                log.error("cannot write to standard output: %s. Reports to the broker go on", error.strerror)
            self._stdout_failing = True

    def rules(self) -> None:
        """Log which rules are in force."""
        installed = self._node.installed
        if not installed.updates:
            fleet, site = self._node.fleet, self._node.site
            log.info("no plan yet: waiting for `sitebounds publish` to send site %r of fleet %r", site, fleet)
        elif installed.retired:
            log.warning("this site is no longer in the plan; it reports nothing until it is added again")
        else:
            step = "committed" if installed.updates[-1].commit else "prepared"
            log.info("revision %d %s", installed.revision.number, step)

    def _explain(self, status: Status) -> None:
        """Log what a newly broken rule means, since the JSON calls every kind a violation."""
        before, self._broken = self._broken, status.broken
        if new := set(self._broken) - set(before):
            rules = (rule for plan in self._node.installed.plans for rule in plan.rules)
            for name, rule in {rule.label: rule for rule in rules if rule.label in new}.items():
                if rule.constraint is None:
                    log.warning("%s is outside its declared range", quote(next(iter(rule.terms))))
                elif rule.whole:
                    log.warning("%s is violated", quote(name))
                else:
                    log.info("outside its share of %s, which may still hold", quote(name))
        elif before and status.state == "ok":
            log.info("back within its rules")
