"""`sitecheck check`: one site's checker over a file or a stream, with no broker."""

import gzip
import io
import logging
import math
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from sitecheck.cli.recorded import Message, StreamCheck
from sitecheck.core.breakpoints import Breakpoints
from sitecheck.core.checker import Checker
from sitecheck.core.documents import quote
from sitecheck.core.rules import SitePlan
from sitecheck.sources.lines import line_batches
from sitecheck.sources.stream import format_of
from sitecheck.sources.units import unit_conflict
from sitecheck.table.options import DETECT, TableOptions

_HINT_SECONDS = 5.0  # a piped file has ended by then, so this is probably a live stream: say why we wait

log = logging.getLogger(__name__)


def check(
    site: SitePlan, path: Path | None, *, table: TableOptions, kind: str, compact: bool
) -> Iterator[Message]:
    """The messages that the site would send for the readings at `path`, or on stdin if that is None.

    `kind` is their format or "auto", and `compact` says whether the plan uses the compact wire form.
    """
    checker, name, silent = Checker([site], compact=compact), str(path or "stdin"), True
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(open(path or sys.stdin.fileno(), "rb", closefd=path is not None))
            stream: Any = (
                io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            )
            file = path if path and path.is_file() else None
            is_table = (kind == "csv" and file) or (kind == "auto" and _is_table(stream.peek(1)))
            if kind == "table" or (is_table and (table != DETECT or not _sensors_with_conditions(site))):
                messages = _check_table(checker, site, file or stream, name, table)
            else:
                lines = line_batches(stream.read1)
                stated = None if kind == "auto" else kind
                messages = StreamCheck(site, checker, name, stated, table.decimal).messages(lines)
            for message in messages:
                silent = False
                yield message
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{name}: cannot read it: {getattr(error, 'strerror', None) or error}. Check the file."
        ) from None
    if silent:
        yield checker.status(), None


def _sensors_with_conditions(site: SitePlan) -> list[str]:
    """The sensors with `where` or `require`, which the table reader does not apply. A topic's log needs neither."""
    return [n for n, s in site.sensors.items() if not s.topic and (s.where or s.require)]


def _is_table(head: bytes) -> bool:
    """A table's preamble may have a line that passes for Influx, but its rows do not."""
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode(errors="replace")
    lines = [bare for line in text.splitlines() if (bare := line.strip())]
    if not lines or any(line.startswith("{") for line in lines):
        return False
    kinds = [format_of(line) for line in lines if not line.startswith("#")]
    if kinds[:1] == ["influx"] and lines[0].count('"') % 2:  # its string field goes on over the next lines
        return False
    return "senml" not in kinds[:20] and (not kinds or kinds.count("influx") < len(kinds) / 2)


def _check_table(
    checker: Checker, site: SitePlan, source: Path | io.BufferedReader, name: str, options: TableOptions
) -> Iterator[Message]:
    from sitecheck.table import open_table

    hint = threading.Timer(
        _HINT_SECONDS, log.info, ["%s: waiting for the table to end; or give --input-format csv", name]
    )
    hint.daemon = True
    if not isinstance(source, Path) and not source.seekable():
        hint.start()
    try:
        opened = open_table(source, replace(options, default_zone=site.timezone or None), name)
    finally:
        hint.cancel()
    for sensor in _sensors_with_conditions(site)[:1]:
        log.warning("%s: a table is read without `where` and `require` (sensor %s)", name, quote(sensor))
    breakpoints = Breakpoints([site]) or None
    with opened as table:
        unknown = {}
        for sensor, unit in table.units_of(site.columns).items():
            if conflict := unit_conflict(sensor, site.sensors[sensor].unit, unit):
                log.warning("%s: %s", name, conflict)
                unknown[sensor] = math.nan
        words = {name: dict(settings.values) for name, settings in site.sensors.items() if settings.values}
        for row in table.rows(site.columns, words=words):
            for time in breakpoints.before(row.time, row.values) if breakpoints else ():
                if status := checker.update({}, time):
                    yield status, row.stamp
            if status := checker.update({**row.values, **unknown} if unknown else row.values, row.time):
                yield status, row.stamp
        for note in table.notes:
            log.info("%s", note)
