"""The demo's fleet: the embedded broker, a real `sitecheck` process for each site, and the real monitor."""

import json
import logging
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.errors import InputError, NoAnswerError
from broker.server.embedded import embedded_broker
from planner.monitor.ledger import ConstraintSum
from planner.monitor.monitor import Monitor
from planner.monitor.watch import watch
from planner.plan.model import Plan
from planner.rollout.publish import publish
from sitecheck.core.checker import Checker

MAX_SITES = 150  # a process each, so about 4 GB
_TIMEOUT = 60.0  # seconds: time for that many processes to start on a small machine
Script = Iterator[None]  # yields whenever it must wait for the monitor to hear something


class DemoFleet:
    """Everything that it starts ends with the `stack`."""

    def __init__(self, stack: ExitStack, folder: Path, plan: Plan) -> None:
        if len(plan.sites) > MAX_SITES:
            raise InputError(
                f"the demo runs a process for each site, {MAX_SITES} at most. Use `sitebounds replay`."
            )
        self.plan, self.readings = plan, 0
        self.url = stack.enter_context(embedded_broker())
        self._access = Access.of(self.url)
        self._monitor = Monitor(plan.name)
        self._outputs = [folder / f"site{number}.out" for number in range(len(plan.sites))]
        self._nodes = {
            site: self._start(stack, site, out) for site, out in zip(plan.sites, self._outputs, strict=True)
        }
        # A copy of each node's checker tells the demo which reports to wait for.
        self._copies = {site: Checker() for site in plan.sites}

    @property
    def messages(self) -> int:
        """How many messages the nodes have printed, one for each change that they reported."""
        return sum(output.read_bytes().count(b"\n") for output in self._outputs)

    @property
    def tallies(self) -> list[ConstraintSum]:
        """The monitor's sums, one for each constraint."""
        return list(self._monitor.ledger.tallies.values())

    def run(self, script: Script) -> None:
        """Play a script, with the monitor listening whenever the script waits."""

        def finished(monitor: Monitor, connection: Connection) -> bool:
            self._monitor = monitor
            return next(script, True) is True

        # The monitor starts before the plan is published, and need not warn of that.
        logging.getLogger(watch.__module__).setLevel(logging.ERROR)
        watch(self.plan.name, self._access, [], finished)

    def publish(self, plan: Plan) -> Script:
        """Roll a plan out, and wait until the monitor has seen all of it."""
        self.plan, before = plan, self._monitor.ledger.roster.revision
        publish(plan, self._access, _TIMEOUT, lambda step: None)
        for site, share in plan.sites.items():
            self._copies[site].enforce([share], monotonic(), compact=plan.compact, confirm=plan.confirm)

        def seen() -> bool:
            reports = [self._monitor.trusted(site, monotonic()) for site in plan.sites]
            return all(report and report.revision > before and report.committed for report in reports)

        yield from self._wait(seen)

    def play(self, row: Mapping[str, float]) -> Script:
        """Give each node its readings, and wait for the reports that they cause."""
        expected = {}
        for site, share in self.plan.sites.items():
            if own := {name: row[name] for name in share.sensors if name in row}:
                self._feed(site, own)
                self.readings += sum(map(math.isfinite, own.values()))
                if status := self._copies[site].update(own, monotonic()):
                    expected[site] = status.promises

        def heard() -> bool:
            reports = (
                (self._monitor.trusted(site, monotonic()), promises) for site, promises in expected.items()
            )
            return all(report and report.promises == promises for report, promises in reports)

        yield from self._wait(heard)

    def _wait(self, condition: Callable[[], bool]) -> Script:
        deadline = monotonic() + _TIMEOUT
        while not condition():
            if monotonic() > deadline:
                raise NoAnswerError("the demo's nodes stopped answering. Is this machine overloaded?")
            yield

    def _feed(self, site: str, readings: Mapping[str, float]) -> None:
        line = json.dumps({name: value if math.isfinite(value) else None for name, value in readings.items()})
        try:
            if (pipe := self._nodes[site].stdin) is not None:
                pipe.write(line.encode() + b"\n")
        except BrokenPipeError:
            raise NoAnswerError(f"the demo's node for {site} has stopped.") from None

    def _start(self, stack: ExitStack, site: str, output: Path) -> "subprocess.Popen[bytes]":
        settings = {
            "fleet": self.plan.name,
            "site": site,
            "broker": self.url,
            "state-dir": output.with_suffix(""),
        }
        words = [sys.executable, "-P", "-m", "sitecheck", "run", *(f"--{k}={v}" for k, v in settings.items())]
        own = {name: value for name, value in os.environ.items() if not name.startswith("SITEBOUNDS_")}
        with output.open("wb") as file:
            node = subprocess.Popen(
                words, 0, stdin=subprocess.PIPE, stdout=file, stderr=subprocess.DEVNULL, env=own
            )
        stack.enter_context(node)
        stack.callback(node.kill)
        return node
