"""The fleet on standard output: a live table on a terminal, else a line for each event."""

import json
import logging
import math
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TextIO, cast

from rich.console import Console
from rich.live import Live
from rich.text import Text

from broker.common.errors import InputError
from broker.common.events import Publish
from broker.common.text import escape_control
from planner.display.live_view import LiveView
from planner.display.table import COLOURS, headline, is_recent_change, tables
from planner.display.writer import NonBlockingWriter
from planner.log.lines import IncidentNotes, Line
from planner.monitor.events import Assumed, Change, Note, Notice, PastViolation, WatchEvent, stamp
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.view import FleetView
from planner.monitor.watch import Sink

_MIN_HEIGHT_FOR_RECENT = 20  # on a shorter terminal, the tables need every line


def print_failure(fleet: str, error: Exception, as_json: bool) -> None:
    """Print `unknown` and the error on standard output, where a monitoring check reads the verdict."""
    unseen = FleetView(fleet, online=False, revision=0, complete=False, constraints=[], sites=[])
    print(
        json.dumps(unseen.to_json() | {"error": str(error)})
        if as_json
        else escape_control(f"{fleet}: unknown ({str(error).rstrip('.')})")
    )


def print_fleet(fleet: FleetView, as_json: bool, nagios: bool = False) -> None:
    """Print the headline and the tables once, or one line of JSON."""
    if as_json:
        print(json.dumps(fleet.to_json()))
        return
    first = headline(fleet)
    if nagios and fleet.constraints and fleet.constraints[0].verdict != "ok":  # it shows only this line
        first += f". {Line(math.inf, fleet.constraints[0]).text}".replace("|", "/")  # `|` would end it
    print(first, flush=True)
    if fleet.sites and sys.stdout.isatty():
        Console().print(Text("\n").join(tables(fleet)), soft_wrap=True)
    elif fleet.sites:
        print(*tables(fleet), sep="\n")


class Lines:
    """Prints a line for each event. A reader that falls too far behind gets the latest line on each subject.

    Learned constraints are summed up as an incident. JSON also has a line for each of them, and text does not.
    """

    def __init__(self, output: NonBlockingWriter, as_json: bool, memory: WatchMemory) -> None:
        self._output, self._as_json, self._memory = output, as_json, memory
        self._incidents = IncidentNotes()
        self._held: dict[tuple[str, str], str] = {}
        self._skipped = 0

    def emit(self, event: WatchEvent, now: float) -> None:
        """Print an event."""
        self._incidents.on_event(event, now)
        if isinstance(event, Change) and event.learned and not self._as_json:
            return
        if isinstance(event, Note) and event.event == "broker":  # the connection says so on standard error
            return
        line, subject = self._line(event), _subject(event)
        if not (self._output.full or self._held or self._skipped):
            self._output.write(line)
            return
        if subject is None or self._held.pop(subject, None) is not None:
            self._skipped += 1
        if subject is not None:
            self._held[subject] = line

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Catch up, once the reader has. Raises InputError or BrokenPipeError if it never will."""
        if isinstance(error := self._output.error, BrokenPipeError):
            raise error
        if error is not None:
            raise InputError(f"cannot write to standard output: {error.strerror}. Send it elsewhere.")
        if (self._held or self._skipped) and not self._output.full:
            lines = list(self._held.values())
            if self._skipped:
                text = f"skipped {self._skipped:,} lines, since the output was not being read"
                lines.insert(0, self._line(Note("skipped", text, {"count": self._skipped})))
            self._output.write("".join(lines))
            self._held, self._skipped = {}, 0
        for note in self._incidents.tick(monitor, now):
            self.emit(note, now)
        return ()

    def _line(self, event: WatchEvent) -> str:
        line = Line(self._memory.wall, event)
        return f"{json.dumps(line.to_json())}\n" if self._as_json else f"{stamp(line.time)} {line.text}\n"


def _subject(event: WatchEvent) -> tuple[str, str] | None:
    """What an event gives the state of, if a later one can stand in for it."""
    if isinstance(event, Change):
        return "constraint", event.constraint
    if isinstance(event, Note) and event.event.startswith(("incident", "learned")):
        return event.event.partition("_")[0], ""
    return ("assumed", "") if isinstance(event, Assumed) else None


class LiveTable:
    """Redraws the fleet after an event and once a second, using at most a tenth of the monitor's time."""

    def __init__(self, output: NonBlockingWriter, live: Live, memory: WatchMemory) -> None:
        self._output, self._live = output, live
        self._fleet = LiveView(memory)
        self._recent: deque[str] = deque(maxlen=4)
        self._due = self._not_before = 0.0

    def emit(self, event: WatchEvent, now: float) -> None:
        """Redraw soon. What a table cannot hold scrolls by above it."""
        self._fleet.on_event(event)
        line = f"{time.strftime('%H:%M:%S')} {event}"
        if isinstance(event, PastViolation | Notice):
            self._live.console.print(Text(line))
        elif is_recent_change(event):
            self._recent.append(line)
        self._due = now

    def tick(self, monitor: Monitor, now: float) -> Sequence[Publish]:
        """Redraw if it is time, and the terminal has taken the last frame."""
        self._fleet.tick(monitor, now)
        if now >= max(self._due, self._not_before) and not self._output.waiting:
            began = time.thread_time()
            fleet, (width, height) = self._fleet.view(monitor, now), self._live.console.size
            recent = ["", *self._recent] if self._recent and height >= _MIN_HEIGHT_FOR_RECENT else []
            lines = [
                # A clock that has stopped shows that the watch is frozen or was killed.
                Text.assemble(time.strftime("%H:%M:%S "), (headline(fleet), COLOURS[fleet.verdict])),
                *tables(fleet, (width, height - 2 - len(recent))),
                *(Text(line, "dim") for line in recent),
            ]
            self._live.update(Text("\n", no_wrap=True, overflow="ellipsis").join(lines), refresh=True)
            self._due, self._not_before = now + 1, now + 10 * (time.thread_time() - began)
        return ()


@contextmanager
def screen(as_json: bool, memory: WatchMemory) -> Iterator[Sink]:
    """The sink that suits standard output. Meanwhile neither it nor the log can block."""
    with ExitStack() as stack:
        output = stack.enter_context(NonBlockingWriter(sys.stdout))
        sink: Sink = Lines(output, as_json, memory)
        logs = cast(TextIO, stack.enter_context(NonBlockingWriter(sys.stderr)))
        shares_terminal = sys.stderr.isatty()
        if not as_json and output.isatty():
            # Transient: a table left on the screen after we stop would go on showing `ok`.
            live = Live(console=Console(file=cast(TextIO, output)), auto_refresh=False, transient=True)
            sink = LiveTable(output, stack.enter_context(live), memory)
            if shares_terminal and live.console.is_terminal:
                # Rich's proxy. Without it a redraw would erase the log line, and leave an old verdict behind.
                logs = sys.stderr
        for handler in logging.root.handlers:
            if isinstance(handler, logging.StreamHandler):
                stack.callback(handler.setStream, handler.setStream(logs))
        yield sink
