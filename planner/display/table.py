"""The fleet as text for a person: a headline, and a row for each constraint and site."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, zip_longest

from rich.text import Text

from broker.common.text import escape_control, pluralize
from planner.monitor.events import Change, WatchEvent, format_assumed, format_interval
from planner.monitor.ledger import WORST_FIRST
from planner.monitor.view import FleetView, SiteView
from planner.terminal import table_lines
from sitecheck.core.durations import format_duration

COLOURS = {"ok": "green", "at_risk": "yellow", "violated": "bold red", "unknown": "magenta"}
_CONSTRAINT_HEADER = "constraint", "verdict", "since", "value", "limit", "expression"
_SITE_HEADER = "site", "state", "revision", "last report", ""
_AFTER_NAME = 55  # the terminal columns that the cells after a name usually need, up to the limit
_MAX_NAMED = 3  # sites, in a headline that should fit on one line
_MAX_MUTES = 3  # lines, on a screen that must also hold the tables


def headline(fleet: FleetView) -> str:
    """The fleet in one line."""
    counts = Counter(change.verdict for change in fleet.constraints)
    verdicts = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in WORST_FIRST if counts[verdict])
    facts = []
    if not fleet.online:
        facts.append("not connected to the broker")
    if fleet.revision:
        facts.append(
            f"revision {fleet.revision}, " + (f"constraints: {verdicts}" if verdicts else "no constraints")
        )
        if not fleet.complete:
            facts.append("only part of the plan is known")
    elif fleet.online:
        facts.append("no plan is published")
    if fleet.mutes:
        facts.insert(0, pluralize(len(fleet.mutes), "mute"))
    if fleet.assumed:
        few = len(fleet.assumed) <= _MAX_NAMED
        assumed = (
            format_assumed(fleet.assumed, fleet.offline)
            if few
            else f"{len(fleet.assumed):,} sites are assumed"
        )
        # A narrow terminal must keep what an `ok` rests on. After any other verdict it would read as the cause.
        facts.insert(0 if fleet.verdict == "ok" else len(facts), assumed)
    return f"{fleet.fleet}: {fleet.verdict} ({'; '.join(facts)})"


def is_recent_change(event: WatchEvent) -> bool:
    """Whether a list of recent changes should show an event. First verdicts are left out, as they change nothing."""
    return not isinstance(event, Change) or event.previous is not None


def tables(fleet: FleetView, size: tuple[int, int] | None = None) -> Iterator[Text]:
    """The lines of any incident and mutes, and of both tables: all, or the worst that fit a (width, height)."""
    top = [] if fleet.incident is None else [Text(f"incident: {fleet.incident}", "bold")]
    top += [Text(str(mute), "cyan") for mute in fleet.mutes[: None if size is None else _MAX_MUTES]]
    yield from top
    constraints, sites, widths = fleet.constraints, fleet.sites, {}
    if size is not None:
        width, height = size
        room = max(height - 4 - len(top), 3)  # each table has a blank line and a header
        heights = [2 if change.reasons else 1 for change in constraints[: room + 1]]
        upper = min(sum(heights), max(room - len(sites), room - room // 2))
        constraints = constraints[: _rows_shown(heights, upper)]
        sites = sites[: _rows_shown([1] * min(len(sites), room + 1), room - upper)]
        widths = {0: max(width - _AFTER_NAME, 2 * width // 5, 4)}
    if constraints:
        rows = [_constraint_row(change, fleet) for change in constraints]
        reasons = ["; ".join(change.reasons) for change in constraints]
        yield from _table(_CONSTRAINT_HEADER, rows, len(fleet.constraints), widths, reasons)
    yield from _table(_SITE_HEADER, [_site_row(site) for site in sites], len(fleet.sites), widths)


def local_time(wall: float, now: float) -> str:
    """A time on this machine's clock, with its date unless that is today's."""
    then = time.localtime(min(max(wall, 0), 2.5e11))  # as far as the year 9999
    return time.strftime("%H:%M:%S" if then[:3] == time.localtime(now)[:3] else "%Y-%m-%d %H:%M", then)


def _rows_shown(heights: Sequence[int], lines: int) -> int:
    """If not all fit, the last line says how many more there are. The worst row is shown in any case."""
    if sum(heights) <= lines:
        return len(heights)
    return max(sum(used < lines for used in accumulate(heights)), 1)


def _constraint_row(change: Change, fleet: FleetView) -> list[str | Text]:
    limit, now, since = fleet.limits.get(change.constraint), time.time(), "-"
    if change.since is not None:
        since = f"{local_time(change.since, now)} ({format_duration(max(now - change.since, 0))})"
    return [
        change.constraint,
        Text.assemble(
            (change.verdict, COLOURS[change.verdict]), (", muted" if change.muted_until else "", "cyan")
        ),
        since,
        change.value,
        format_interval(change.limits),
        "" if limit is None else limit.text,
    ]


def _site_row(site: SiteView) -> list[str | Text]:
    colour = "green"
    if site.needs_attention:
        colour = "magenta" if site.state == "unknown" else "yellow"
    return [
        site.site,
        Text(site.label, colour),
        "-" if site.revision is None else str(site.revision),
        "never" if site.contact_age is None else f"{format_duration(site.contact_age)} ago",
        Text(escape_control(site.detail), "" if site.needs_attention else "dim"),
    ]


def _table(
    header: Sequence[str],
    rows: Sequence[Sequence[str | Text]],
    total: int,
    widths: dict[int, int],
    remarks: Sequence[str] = (),
) -> Iterator[Text]:
    """Each row's remark has a line of its own, where a narrow terminal does not cut it off."""
    first, *lines = table_lines(header, rows, max_widths=widths)
    yield from (Text(), first)
    for line, remark in zip_longest(lines, remarks):
        yield line
        if remark:
            yield Text(f"  {escape_control(remark)}")
    if total > len(rows):
        yield Text(f"and {total - len(rows):,} more", "dim")
