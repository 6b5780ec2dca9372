"""What an alert and a look at the page cost when every site is over its share: python -m benchmarks.paging

The monitor is real, and takes real messages. There is no broker or browser. Times are processor time.
"""

import json
import random
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.fleets import flat_plan
from benchmarks.measure import report
from broker.common.events import Connected, Received
from planner.display.live_view import ROWS_PER_TICK, LiveView
from planner.display.web.board import MAX_CONTRIBUTORS, Snapshot
from planner.display.web.page import state
from planner.monitor.memory import WatchMemory
from planner.monitor.monitor import Monitor
from planner.monitor.roster import Roster
from sitecheck.protocol.messages import Report, Revision

REVISION = Revision(1, "p")
ALERTS, LOOKS = 2000, 10


def measure(sites: int) -> tuple[float, float]:
    """The microseconds for a report and its alert, and the milliseconds for a look at the page."""
    with tempfile.TemporaryDirectory() as folder:
        roster = Roster.of(flat_plan(Path(folder), sites, heartbeat=3600), REVISION)
    monitor, memory, chance = Monitor("bench"), WatchMemory("bench"), random.Random(0)
    live, members = LiveView(memory), roster.constraints["total"].members
    seqs = dict.fromkeys(members, 0)

    def message(site: str, value: float) -> Received:
        seqs[site] += 1
        promises = {members[site].part: (value, value + 1)}
        said = Report(site, "boot", 1, seqs[site], "violation", promises, REVISION, heartbeat=3600)
        return Received(monitor.topics.site(site, "report"), said.encode())

    start = [Connected(), Received(monitor.topics.roster, roster.encode(), retained=True)]
    for event in [*start, *(message(site, chance.uniform(21, 30)) for site in [*members, *members])]:
        for change in monitor.handle(event, 0):
            live.on_event(change)
    tally = monitor.ledger.tallies["total"]
    worst = [chance.choice(roster.sites) for _ in range(ALERTS)]
    messages = [message(site, 40 + number / ALERTS) for number, site in enumerate(worst)]
    began = time.process_time()
    for site, event in zip(worst, messages, strict=True):
        monitor.handle(event, 0)
        change = memory.annotate(monitor, monitor.describe(tally))
        assert site in str(change) and json.dumps(change.to_json()) and change.over_count == sites
    alert = (time.process_time() - began) / ALERTS
    for _ in range(sites // ROWS_PER_TICK + 2):
        live.tick(monitor, 0)
    began = time.process_time()
    for _ in range(LOOKS):
        shares = {"total": monitor.contributors(tally, MAX_CONTRIBUTORS)}
        shown = state(Snapshot(0, 0, roster, (), shares, live.view(monitor, 0)), [], "", "", "total")
        assert shown["sites"][0]["site"] == worst[-1]
    return alert * 1e6, (time.process_time() - began) / LOOKS * 1e3


def main() -> None:
    """Print the rows."""
    sites = int(sys.argv[1]) if sys.argv[1:] else 100_000
    large, small = measure(sites), measure(100)
    report(f"a report and its alert, with {sites:,} / 100 sites", large[0], small[0], 2, "us")
    report(f"a look at the page, with {sites:,} / 100 sites", large[1], small[1], None, "ms")


if __name__ == "__main__":
    main()
