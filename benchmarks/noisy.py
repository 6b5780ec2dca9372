"""A steady, noisy load near the limit under `--confirm`, on a slow link: python -m benchmarks.noisy

The nodes and the monitor are the real state machines, on the fault simulation's network, in simulated time.
"""

import random
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.traffic import print_table
from planner.monitor.roster import Roster
from sitecheck.protocol.messages import Revision
from tests.fleet.world import World
from tests.support import meters, plan_of

STEP, STEPS_A_READING = 0.05, 20  # so each site reads once a second
NOISE = 0.03
SETTLING = 6  # seconds after the load has changed, which the shares leave out


class Outcome(NamedTuple):
    """Messages are counted in both directions, for each reading."""

    first_right: float  # seconds from the change of load to the right verdict
    right: float  # the share of the time with it
    steady_cost: float
    whole_cost: float  # with the change itself


def confirming_fleet(sensors: Mapping[str, object], total: str, round_trip: float, epoch: float = 0) -> World:
    """A connected fleet with one sensor at each site, under one constraint, `total`."""
    with tempfile.TemporaryDirectory() as folder:
        top = {"wire": "compact", "heartbeat": "4h"}
        plan = plan_of(Path(folder), sensors, {"total": total}, top, confirm=True)
    world, roster = World(list(sensors), epoch=epoch), Roster.of(plan, Revision(1, "p"))
    world.retained[world.watcher.machine.topics.roster] = roster.encode()
    for name, site in world.sites.items():
        site.preinstall(roster.rule_update(plan, name, commit=True))
    world.watcher.delay = round_trip / 2
    world.connect_all()
    return world


def let_pass(world: World) -> None:
    """Do whatever has become due."""
    for site in world.sites.values():
        if site.machine.deadline <= world.now:
            site.tick()
    world.drain()
    world.watcher.tick()
    world.drain()


def trial(sites: int, round_trip: float, load: float, seconds: int = 100, gaussian: bool = False) -> Outcome:
    """The load goes from 60% of the limit to `load` times it. Sites differ, and read at different moments."""
    names, chance = [f"m{number}" for number in range(sites)], random.Random(0)
    world = confirming_fleet(meters(names, 12), f"sum(m*) <= {5 * sites}", round_trip)
    readings, right, sent, first = {}, [], [], None
    for step in range(-5 * STEPS_A_READING, seconds * STEPS_A_READING):
        world.now += STEP
        for number in range(step % STEPS_A_READING, sites, STEPS_A_READING):
            level = 5 * (load if step >= 0 else 0.6) * (0.7 + 0.6 * (number + 0.5) / sites)
            readings[number] = level * (
                1 + (chance.gauss(0, NOISE) if gaussian else chance.uniform(-NOISE, NOISE))
            )
            world.sites[names[number]].tick({names[number]: readings[number]})
        let_pass(world)
        if step >= 0:
            truth = "violated" if sum(readings.values()) > 5 * sites else "ok"
            right.append(world.watcher.verdicts["total"] == truth)
            sent.append(len(world.log))
            if first is None and right[-1] and step >= STEPS_A_READING:
                first = step * STEP
    settled = SETTLING * STEPS_A_READING
    return Outcome(
        first_right=first or seconds,
        right=sum(right[settled:]) / len(right[settled:]),
        steady_cost=(sent[-1] - sent[settled]) / ((seconds - SETTLING) * sites),
        whole_cost=(sent[-1] - sent[0]) / (seconds * sites),
    )


def main() -> None:
    """Print the table."""
    rows = []
    for round_trip, load, gaussian in (
        *((0.3, 1.06, False), (2, 1.06, False), (0.3, 1.06, True)),
        *((0.3, 0.94, False), (0.3, 1.02, False), (0.3, 1.0, False)),
    ):
        first, right, steady, whole = trial(200, round_trip, load, gaussian=gaussian)
        case = [f"{load:.0%}", "normal" if gaussian else "uniform", f"{round_trip:g} s"]
        rows.append([*case, f"{first:.1f} s", f"{right:.1%}", f"{steady:.2f}", f"{whole:.2f}"])
    print_table("Load|Noise|Round trip|First right|Right|Messages a reading|With the change", rows)


if __name__ == "__main__":
    main()
