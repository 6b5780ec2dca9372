"""One monitor with 100,000 simulated sites in the compact form: python -m benchmarks.monitoring

The monitor is real, and takes real messages. The sites are only their encoders, and there is no broker.
"""

import pickle
import random
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from benchmarks.fleets import flat_plan
from benchmarks.measure import report
from broker.common.events import Connected, Received
from broker.common.topics import Topics
from planner.monitor.monitor import Monitor, collect_garbage_seldom
from planner.monitor.roster import Roster
from sitecheck.protocol.compact import Encoder
from sitecheck.protocol.messages import PartTable, Report, Revision

REPORTS = 100_000
REVISION = Revision(1, "p")
ROUND_TRIP = 0.1  # simulated seconds from a roll call to its answer
TOPICS = Topics("bench")


class Result(NamedTuple):
    """What one fleet cost the monitor. Times are processor time."""

    start_seconds: float
    roll_call_seconds: float
    simulated_seconds: float
    report_microseconds: float
    mib: float


def record(folder: Path, sites: int) -> None:
    """Write what the broker retains, the answers to a roll call, and reports that each move a promise."""
    roster = Roster.of(flat_plan(folder, sites, heartbeat=3600, wire="compact"), REVISION)
    chance, members = random.Random(0), roster.constraints["total"].members
    encoders, reports = {site: Encoder() for site in members}, {}
    for tag, (site, member) in enumerate(members.items()):
        table = PartTable(tag, ((member.part, (0.0, 10.0)),), ("total", site), timed=False)
        reports[site] = Report(
            site, "boot", 1, 0, "ok", dict(table.parts), revision=REVISION, heartbeat=3600, table=table
        )

    def message(site: str, **changes: object) -> tuple[str, bytes]:
        reports[site] = reports[site]._replace(seq=reports[site].seq + 1, **changes)
        return TOPICS.site(site, "report"), encoders[site].encode(reports[site])

    def moved(site: str) -> tuple[str, bytes]:
        return message(site, promises={members[site].part: (0.0, chance.uniform(1, 19))})

    with (folder / "messages").open("wb") as file:
        pickle.dump((TOPICS.roster, roster.encode()), file)
        for site in members:
            pickle.dump(message(site), file)
        pickle.dump({TOPICS.site(site, "ask"): message(site) for site in members}, file)
        pickle.dump([moved(chance.choice(roster.sites)) for _ in range(REPORTS)], file)
        pickle.dump(sum(Fraction(high) for r in reports.values() for _, high in r.promises.values()), file)


def peak_mib() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def play(folder: Path, sites: int) -> Result:
    """A new monitor starts, calls the roll, and takes the reports. Its sum must then be exact."""
    collect_garbage_seldom()  # as `watch` and `status` do
    monitor, now = Monitor("bench"), 0.0
    with (folder / "messages").open("rb") as file:
        began = time.process_time()
        monitor.handle(Connected(), now)
        for _ in range(sites + 1):
            monitor.handle(Received(*pickle.load(file), retained=True), now)
        started = time.process_time()
        answers = pickle.load(file)
        while monitor.verdicts["total"] != "ok":
            calls, now = monitor.asks(now), now + ROUND_TRIP
            for call in calls:
                monitor.handle(Received(*answers.pop(call.topic)), now)
            monitor.tick(now)
        called, mib = time.process_time(), peak_mib()
        messages, exact = [Received(*message) for message in pickle.load(file)], pickle.load(file)
    start = time.process_time()
    for count, event in enumerate(messages):
        monitor.handle(event, now + count * 10 / REPORTS)
    spent = time.process_time() - start
    known = monitor.ledger.tallies["total"].known[1]
    assert monitor.verdicts["total"] != "unknown"
    assert 0 <= Fraction(known) - exact < exact * 2**-52, "the sum drifted"
    return Result(started - began, called - started, now, spent / REPORTS * 1e6, mib)


def measure(sites: int) -> Result:
    """Each step has a new process, so that the memory measured is the monitor's."""
    context = get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        pool.submit(record, Path(folder), sites).result()
        runs = [pool.submit(play, Path(folder), sites).result() for _ in range(2)]
    return Result(*map(min, zip(*runs, strict=True)))


def main() -> None:
    """Print the rows."""
    sites = int(sys.argv[1]) if sys.argv[1:] else 100_000
    large, small = measure(sites), measure(100)
    sizes = f"{sites:,} / 100 sites"
    report(
        f"a report with {sizes}", large.report_microseconds, small.report_microseconds, 1.5, "us", "no drift"
    )
    each = f"{1024 * (large.mib - small.mib) / sites:.1f} KiB a site"
    report(f"peak memory with {sizes}", large.mib, small.mib, None, "MiB", each)
    remark = (
        f"after {large.start_seconds:.1f} s for the roster and the retained reports; "
        f"{large.simulated_seconds:.0f} s on the clock if a round trip takes {ROUND_TRIP} s"
    )
    baseline = large.report_microseconds * sites / 1e6
    report(
        f"a roll call of {sites:,} sites / one report from each",
        large.roll_call_seconds,
        baseline,
        None,
        "s",
        remark,
    )


if __name__ == "__main__":
    main()
