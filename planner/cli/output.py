"""Progress on stderr, and a check on the file that a command will write."""

import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from broker.common.errors import InputError
from broker.common.text import escape_control

QUIET_SECONDS = 1.0  # nobody wonders about a shorter wait
_REPEAT_SECONDS = 10.0  # in a log, so that a long step does not look like a hang
_REDRAW_SECONDS = 0.2  # looks alive, and takes little from the work
_COUNT = re.compile(r"(\d[\d,]*) of (\d[\d,]*)")


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current step. Work that ends within a second shows nothing.

    A terminal gets one bar, which fills if the step's text has "N of M" in it. A log gets a line a second at most.
    """
    current = ""
    done = threading.Event()
    started = time.monotonic()

    def step(text: str) -> None:
        nonlocal current
        current = text

    def show() -> None:
        if not done.wait(QUIET_SECONDS):
            display = _draw_bar if sys.stderr.isatty() else _print_lines
            display(lambda: escape_control(current), started, done)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield step
    finally:
        done.set()
        thread.join()


def _print_lines(current: Callable[[], str], started: float, done: threading.Event) -> None:
    shown, shown_at = "", 0.0
    while not done.is_set():
        text, elapsed = current(), time.monotonic() - started
        if text != shown or elapsed >= shown_at + _REPEAT_SECONDS:
            shown, shown_at = text, elapsed
            print(f"[{elapsed:3.0f} s] {text}", file=sys.stderr, flush=True)
        done.wait(QUIET_SECONDS)


def _draw_bar(current: Callable[[], str], started: float, done: threading.Event) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    console = Console(file=sys.stderr)
    if not console.is_interactive:
        _print_lines(current, started, done)
        return
    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty())
    with live, _logging_to(console.file, sys.stderr):
        while not done.is_set():
            text = current()
            bar = ProgressBar(total=None, width=20)
            if count := _COUNT.search(text):
                bar.update(*(int(number.replace(",", "")) for number in count.groups()))
            line = Table.grid(padding=(0, 1))
            line.add_column(no_wrap=True, min_width=20)
            line.add_row(bar, Text(f"{time.monotonic() - started:3.0f} s  {text}", no_wrap=True))
            live.update(line, refresh=True)
            done.wait(_REDRAW_SECONDS)


@contextmanager
def _logging_to(old: IO[str], new: IO[str]) -> Iterator[None]:
    """Log through rich's proxy for stderr, so that a warning appears above the bar and is not erased."""
    with ExitStack() as stack:
        for handler in logging.root.handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is old:
                stack.callback(handler.setStream, handler.setStream(new))
        yield


def refuse_overwrite(output: Path | None, *inputs: Path | None) -> None:
    """Raise InputError, before any long work, if `output` is an input or has no folder to go in."""
    if output is None:
        return
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"{output}: cannot write there. Give a file name in a folder that exists.")
    if output.exists() and any(
        path is not None and path.exists() and output.samefile(path) for path in inputs
    ):
        raise InputError(f"{output}: that is also an input, and would be lost. Write to another file.")
