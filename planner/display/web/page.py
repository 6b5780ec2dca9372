"""The live page, in one piece, and the state and the history that it polls for."""

import hashlib
import math
from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from planner.alerts.delivery import Health
from planner.display.web.board import Snapshot
from planner.log.reading import MAX_MARKS, reading
from planner.monitor.events import Change, Contributor, WatchEvent, format_assumed, format_interval
from planner.monitor.ledger import WORST_FIRST
from planner.monitor.view import why_blind

FORMAT = 2  # a page that was loaded from another release sees this, and reloads itself
MAX_ROWS = 50  # a few screens. The rest are found by name


def page() -> tuple[bytes, str]:
    """The HTML, and a content security policy that allows its own style and script and nothing else."""
    html, style, script = (
        (files("planner.display.web") / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    style_hash, script_hash = (
        b64encode(hashlib.sha256(t.encode()).digest()).decode() for t in (style, script)
    )
    policy = (
        f"default-src 'none'; style-src 'sha256-{style_hash}'; script-src 'sha256-{script_hash}'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    html = html.replace("<style>", f"<style>{style}").replace("<script>", f"<script>{script}")
    return html.encode(), policy


def state(
    snapshot: Snapshot, receivers: Sequence[Health], log_fault: str, find: str, chosen: str
) -> dict[str, Any]:
    """The counts, the worst rows whose names contain `find`, and the sites of the `chosen` constraint."""
    fleet, find = snapshot.fleet, find.strip().casefold()
    verdicts = Counter(change.verdict for change in fleet.constraints)
    constraints, found = _shown(snapshot, find, chosen)
    sites = [site for site in fleet.sites if find in site.site.casefold()]
    return {
        "format": FORMAT,
        "now": snapshot.wall,
        "fleet": fleet.fleet,
        "verdict": fleet.verdict,
        "revision": fleet.revision,
        "find": find,
        "blind": why_blind(fleet.online, snapshot.roster),
        "assumed": format_assumed(fleet.assumed, fleet.offline),
        "incident": "" if fleet.incident is None else str(fleet.incident),
        "verdicts": {verdict: verdicts[verdict] for verdict in WORST_FIRST},
        "mutes": [
            {"what": str(mute.target), "until": mute.until, "reason": mute.reason}
            for mute in fleet.mutes[:MAX_ROWS]
        ],
        "mutes_total": len(fleet.mutes),
        "constraints": [_row(change, snapshot, change.constraint == chosen) for change in constraints],
        "constraints_found": found,
        "sites": [site._asdict() for site in sites[:MAX_ROWS]],
        "sites_found": len(sites),
        "sites_needy": sum(site.needs_attention for site in fleet.sites),
        "sites_total": len(fleet.sites),
        "recent": [{"at": wall} | _recent(event) for wall, event in snapshot.recent],
        "failing": [f"{r.receiver}: {r.fault}" for r in receivers if r.fault],
        "log_fault": log_fault,
    }


def history(snapshot: Snapshot, log: Path, seconds: float, find: str, chosen: str) -> dict[str, Any]:
    """A timeline for each row that `state` gives, and the chosen one's incidents. Raises InputError."""
    since, limits = snapshot.wall - seconds, snapshot.roster.constraints
    with reading(log, snapshot.wall) as reader:
        gaps, mutes = reader.downtimes(-math.inf), reader.mutes(since)[-MAX_MARKS:]
        rows = [
            {
                "constraint": name,
                "verdicts": reader.timeline(name, since, gaps),
                "mutes": [
                    span
                    for scope, muted, span in mutes
                    if (muted in limits[name].members if scope == "site" else muted in ("", name))
                ],
                "incidents": [each._asdict() for each in reader.incidents(name, since)]
                if name == chosen
                else None,
            }
            for name in (change.constraint for change in _shown(snapshot, find.strip().casefold(), chosen)[0])
        ]
    downtimes = [gap for gap in gaps if gap.ended > since][-MAX_MARKS:]
    return {"from": since, "to": snapshot.wall, "downtimes": downtimes, "rows": rows}


def _shown(snapshot: Snapshot, find: str, chosen: str) -> tuple[list[Change], int]:
    """The constraints to show, and how many were found. The chosen one stays in sight when others get worse."""
    found = [change for change in snapshot.fleet.constraints if find in change.constraint.casefold()]
    return found[:MAX_ROWS] + [change for change in found[MAX_ROWS:] if change.constraint == chosen], len(
        found
    )


def _recent(event: WatchEvent) -> dict[str, Any]:
    if isinstance(event, Change) and not event.removed:
        return {"constraint": event.constraint, "verdict": event.verdict}
    return {"text": str(event)}


def _row(change: Change, snapshot: Snapshot, chosen: bool) -> dict[str, Any]:
    row = change.to_json() | {
        "since": change.since,
        "known_text": change.value,
        "limits_text": format_interval(change.limits, change.unit),
        "text": snapshot.roster.constraints[change.constraint].text,
        "size": change.size,
        "reasons": change.reasons,
    }
    if chosen and (contributors := snapshot.contributors.get(change.constraint)) is not None:
        row["shares"] = [_share(each, change, each.site in snapshot.fleet.assumed) for each in contributors]
    return row


def _share(contributor: Contributor, change: Change, assumed: bool) -> dict[str, Any]:
    value, share = contributor.figures(change.limits, change.unit)
    side = contributor.side(change.limits) if contributor.share or contributor in change.contributors else ""
    return contributor.to_json() | {"value": value, "share_text": share, "side": side, "assumed": assumed}
