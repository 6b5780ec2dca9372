"""`--on-violation` and `--on-recovery`: local commands, so that a node can react without the broker.

A command comes only from the node's own settings. What a plan says, such as a rule's name, reaches it
only as JSON on its stdin.
"""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import InputError
from sitecheck.core.documents import quote
from sitecheck.core.status import Status

_SHELL_WORDS = frozenset({"|", "||", "&", "&&", ";", ">", ">>", "<", "2>&1"})
_VIOLATION, _RECOVERY = "--on-violation", "--on-recovery"

log = logging.getLogger(__name__)


class Action:
    """Runs one command at a time, in the order of events, so that the last to run matches the site's state.

    Each starts at least `gap` seconds after the last `on_violation` did, which keeps equipment from cycling.
    Violations meanwhile cause one more run. Either command may be empty.
    """

    def __init__(
        self,
        on_violation: Sequence[str],
        site: str,
        gap: float,
        timeout: float,
        on_recovery: Sequence[str] = (),
    ) -> None:
        self._commands = {_VIOLATION: on_violation, _RECOVERY: on_recovery}
        for flag, words in self._commands.items():
            if words and shutil.which(words[0]) is None:
                raise InputError(f"{flag}: {quote(words[0])} is not an executable program. Check its path.")
            if _SHELL_WORDS.intersection(words):
                log.warning("%s runs with no shell, so characters such as | and > are plain arguments", flag)
        self._site, self._gap, self._timeout = site, gap, timeout
        self._failures = ErrorCounter("failed commands")
        self._broken: set[str] = set()
        self._unrecovered = False  # there has been a violation since the site was last `ok`
        self._waiting: dict[str, Status] = {}  # by flag, in order
        self._closing = False
        self._child: subprocess.Popen[bytes] | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def notice(self, status: Status) -> None:
        """Ask for a run if a rule has just been broken, or all hold again. It returns at once."""
        before, self._broken = self._broken, set(status.broken)
        with self._changed:
            if self._broken - before:
                self._waiting, self._unrecovered = {_VIOLATION: status}, True
            elif status.state == "ok" and self._unrecovered:
                self._waiting[_RECOVERY], self._unrecovered = status, False
            elif status.state != "ok" and _RECOVERY in self._waiting:
                del self._waiting[_RECOVERY]
                self._unrecovered = True  # nothing is switched back on while a sensor is unknown
            self._changed.notify()

    def close(self, timeout: float | None = None) -> None:
        """Let the last runs finish, and kill them after `timeout` seconds or on an interrupt."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        try:
            self._thread.join(timeout)
        finally:
            with self._changed:
                self._waiting = {}
            self._kill()
        self._failures.summarise()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                if not self._waiting:
                    return
                status = self._waiting.pop(flag := next(iter(self._waiting)))
            due = monotonic() + (self._gap if flag == _VIOLATION else 0)
            if (words := self._commands[flag]) and (fault := self._run(words, status)):
                self._failures.add(flag, fault)
            with self._changed:
                self._changed.wait_for(lambda: self._closing, due - monotonic())

    def _run(self, words: Sequence[str], status: Status) -> str | None:
        """Run the command, and say what went wrong."""
        environment = {name: text for name, text in os.environ.items() if not name.startswith("SITEBOUNDS_")}
        try:
            child = self._child = subprocess.Popen(
                words,
                stdin=subprocess.PIPE,
                stdout=sys.stderr,  # our stdout is only for messages
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            return f"cannot run it ({error.strerror})"
        with child:
            try:
                child.communicate(json.dumps(status.line(self._site)).encode() + b"\n", self._timeout)
            except subprocess.TimeoutExpired:
                self._kill()
                return f"killed after {self._timeout:g} s"
        return f"it ended with code {child.returncode}" if child.returncode else None

    def _kill(self) -> None:
        if (child := self._child) is not None and child.returncode is None:
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
