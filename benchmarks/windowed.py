"""What `--confirm` costs on windows that are near their limit: python -m benchmarks.windowed

Two real node state machines and a monitor run on the fault simulation's network, in simulated time.
"""

import random
from collections import Counter
from typing import NamedTuple

from benchmarks.noisy import confirming_fleet, let_pass
from benchmarks.traffic import print_table

STEP, STEPS_A_READING = 0.25, 40  # so each site reads every 10 s
SHARE = 5  # of each reading, when the load is at the limit


class Case(NamedTuple):
    """`load` is each site's, as a multiple of its share. With `silent`, the second site's meter says nothing."""

    function: str
    readings: int  # in one window
    load: float
    noise: float = 0.3
    late_steps: int = 0  # a reading comes up to this many steps early or late
    silent: bool = False


class Outcome(NamedTuple):
    """The busier site's messages for each reading, in both directions, and how often the verdict was exact."""

    cost: float
    exact: float


def trial(case: Case, readings: int = 600) -> Outcome:
    """Measure that many readings, after the windows have filled and the sites have spent their first credit."""
    is_counter, chance = "increase" in case.function, random.Random(1)
    keys: dict[str, object] = {"min": 0, "stale_after": "30s"}
    keys |= {"max_hourly_rise": 3600} if case.silent else {} if is_counter else {"max": 2 * SHARE}
    limit = 2 * SHARE * (case.readings if is_counter else 1)
    total = f"{case.function}(a + b, '{case.readings * STEP * STEPS_A_READING:g}s') <= {limit}"
    world = confirming_fleet(dict.fromkeys("ab", keys), total, round_trip=0.3, epoch=1_800_000_000)
    start, values = (2 * case.readings + 20) * STEPS_A_READING, dict.fromkeys("ab", 1000.0)
    due = {
        first + number * STEPS_A_READING + chance.randint(-case.late_steps, case.late_steps): site
        for site, first in (("a", 7), ("b", 27))
        for number in range(case.readings if case.silent and site == "b" else start + readings)
    }
    verdicts: Counter[str] = Counter()
    for step in range(start + readings * STEPS_A_READING):
        world.now += STEP
        if step == start:
            world.log.clear()
            verdicts.clear()
        if site := due.get(step):
            level = SHARE * case.load * (1 + chance.uniform(-case.noise, case.noise))
            values[site] = values[site] + level if is_counter else level
            world.sites[site].tick({site: values[site]})
        let_pass(world)
        verdicts[world.watcher.verdicts.get("total")] += 1
    sent = max(Counter(message.topic.split("/")[3] for message in world.log).values(), default=0)
    return Outcome(sent / readings, (verdicts["ok"] + verdicts["violated"]) / verdicts.total())


CASES = {
    "`avg_over`, 106%, with 3% of noise": Case("avg_over", 0, 1.06, noise=0.03),
    "`avg_over`, 106%": Case("avg_over", 0, 1.06),
    "`avg_over`, 100%": Case("avg_over", 0, 1.0),
    "`increase`, 100%": Case("increase", 0, 1.0),
    "`increase`, 100%, read up to 2.5% early or late": Case("increase", 0, 1.0, late_steps=1),
    "`increase`, 95% from one meter, the other silent": Case("increase", 0, 1.9, silent=True),
    "`block_avg`, 100%": Case("block_avg", 0, 1.0),
    "`block_forecast`, 106%": Case("block_forecast", 0, 1.06),
    "`block_increase`, 130%": Case("block_increase", 0, 1.3),
    "`block_increase`, 90% from one meter, the other silent": Case("block_increase", 0, 1.8, silent=True),
}


def main() -> None:
    """Print the table."""
    rows = []
    for name, case in CASES.items():
        outcomes = [trial(case._replace(readings=readings)) for readings in (30, 6)]
        rows.append([name, *(cell for cost, exact in outcomes for cell in (f"{cost:.2f}", f"{exact:.0%}"))])
    print_table("Window and load|Messages, 30 in a window|Exact|Messages, 6 in a window|Exact", rows)


if __name__ == "__main__":
    main()
