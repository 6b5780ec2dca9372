"""Ways to run the node: as a program under real MicroPython, or its state machine in this process."""

import json
import os
from pathlib import Path

from conformance.check import Listener, drive
from sitecheck.micro import store
from sitecheck.micro.site import SiteMachine
from tests.conformance.script import plan_with, rule_update
from tests.support import ROOT, run, wait_for

PROGRAMS = Path(__file__).with_name("programs")


def environment(board):
    return os.environ | {"MICROPYPATH": f".frozen:{board}"}


def run_program(board, name, *arguments, stdin=""):
    """The JSON lines that one of `programs` prints. MicroPython adds a line for a file that fails to close."""
    done = run("micropython", PROGRAMS / name, *arguments, stdin=stdin, env=environment(board))
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith(("{", "["))]


def answers(board, events):
    """The state machine's answers to conformance events, under MicroPython and with 32-bit readings."""
    return drive(["micropython", ROOT / "conformance" / "micropython_driver.py", board], events)


class Connected:
    """A state machine in this process. `report` is what a monitor knows of it, and `saves` what it has stored."""

    def __init__(self, stored=([], False)):
        self.saves, self._listener = [], Listener()
        self.machine = SiteMachine(
            ("trial", "a"), "boot", stored, lambda *saved: self.saves.append(saved), self._hear
        )
        self.machine.connected(0)

    @property
    def report(self):
        return self._listener.report

    def offer(self, message):
        self.machine.receive("rules", message, False, 0)

    def _hear(self, topic, payload, retain):
        self._listener.hear(
            {"state": "", "messages": [{"topic": topic, "retain": retain, "hex": payload.hex()}]}
        )


class ClockedNode:
    """A node that has a stored plan: x <= 10, stale after 30 s, with a heartbeat of a minute."""

    def __init__(self, start, board, path, port, first_tick=0, own_keepalive=0, **top):
        top = {"stale_after": "30s", "heartbeat": "1m"} | top
        plan = plan_with({"x": {"min": 0, "max": 100}}, {"own": "x <= 10"}, **top)
        store.save(str(path), [rule_update(plan, 1)], False)
        store.board_id(str(path))
        store.save_doubts(str(path), [])
        words = "micropython", PROGRAMS / "clocked.py", port, path, first_tick, own_keepalive
        self.program, self.lines = start(*words, env=environment(board)), 0

    def update(self, passed=0, times=1, **readings):
        self.lines += times
        print(
            "\n".join([json.dumps([passed, readings])] * times), file=self.program.process.stdin, flush=True
        )
        wait_for(
            lambda: len(self.program.lines) >= self.lines, lambda: self.program.lines[-9:] + self.program.log
        )
        return json.loads(self.program.lines[-1])

    def connect(self, passed=100):
        wait_for(lambda: self.update(passed)["connected"], "no connection")

    def settle(self):
        """Let the second report after a connect go out. The next message is then a heartbeat or a ping."""
        self.update(200)
