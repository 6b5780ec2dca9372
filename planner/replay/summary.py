"""A replay's outcome as text: the summary for the terminal, and the trace of its verdicts."""

import csv
import io
from collections.abc import Collection
from itertools import compress
from pathlib import Path

from broker.common.files import replacing
from planner.replay import tables
from planner.replay.findings import findings, notes, scope
from planner.replay.outcome import Outcome
from planner.simulate.run import VERDICTS
from planner.terminal import format_findings, format_table, wrap

_FEW, _MANY = 5, 40  # the rows of a table: within one screen, and with --details
_NAME_WIDTH = 60
_ESCAPED = ("=", "+", "-", "@", "'")  # a spreadsheet runs the first four; the last keeps names distinct


def summarise(outcome: Outcome, *, details: bool = False) -> str:
    """The result, and with `details` the tables behind it."""
    most = _MANY if details else _FEW
    blocks = [
        wrap(f"{outcome.plan.name}: {scope(outcome)}"),
        format_findings(*findings(outcome)),
        _table(tables.incidents(outcome, most), len(outcome.incidents), right=[1, 2]),
    ]
    if details:
        blocks += [
            _table(tables.constraints(outcome, most), len(outcome.scores)),
            _table(tables.sites(outcome, most), len(outcome.plan.sites)),
            outcome.comparison.lines(),
            _table(tables.messages(outcome)),
            [line for note in notes(outcome) for line in wrap(note)],
        ]
    else:
        blocks.append(["Add --details for each constraint and site, other heartbeats and the deadband."])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _table(table: tables.Table, total: int = 0, right: Collection[int] | None = None) -> list[str]:
    """Some of `total` rows, or nothing if there is none. By default all columns but the first align right."""
    heading, *rows = table
    right = range(1, len(heading)) if right is None else right
    lines = format_table(heading, rows, right=right, max_widths={0: _NAME_WIDTH}, indent=2) if rows else []
    return [*lines, f"  and {total - len(rows):,} more: see --json"] if total > len(rows) else lines


def write_trace(outcome: Outcome, path: Path) -> None:
    """Write each row's verdicts as CSV, atomically. The stamps are the reader's own, so only names need escaping."""
    names = [f"'{name}" if name.lstrip().startswith(_ESCAPED) else name for name in outcome.plan.constraints]
    time = "time"
    while time in names:
        time = f"_{time}"
    rows = compress(zip(outcome.history.stamps, outcome.run.verdicts.T, strict=True), outcome.is_row)
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([time, *names])
        writer.writerows([stamp, *map(VERDICTS.__getitem__, codes.tolist())] for stamp, codes in rows)
        text.detach()
