"""What the demo shows: its own simulated feeder, or the user's spec and readings."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from broker.common.clock import monotonic
from broker.common.errors import InputError
from planner.demo.fleet import DemoFleet, Script
from planner.history.load import History, load_history
from planner.monitor.ledger import WORST_FIRST
from planner.pipeline.build import make_plan
from planner.plan.explain import explain
from planner.plan.model import Plan
from planner.replay.findings import findings
from planner.replay.outcome import replay
from planner.spec.load import load_spec
from planner.spec.model import Spec
from planner.terminal import format_findings
from sitecheck.table import TableOptions

LIMIT, UPGRADED_LIMIT = 380, 800
PLAY_SECONDS = 60.0  # of the user's own rows: a demo should end while it is still being watched
_MAX_SHOWN = 4  # changes of verdict, and constraints, so that the output fits on a screen

ROWS_A_DAY = 288
# Each meter's base load and peak in kW, and the hour of its peak.
METERS = {
    "bakery": (14, 30, 6),
    "chargers": (8, 45, 19),
    "flats_east": (22, 38, 19),
    "flats_west": (20, 34, 20),
    "school": (10, 42, 11),
    "workshop": (12, 48, 14),
}


def run_demo(spec: Path | None, readings: Path | None, table: TableOptions, *, details: bool = False) -> None:
    """Run the demo. `details` adds the plan's rules. It leaves nothing behind, however it ends."""
    if (spec is None) != (readings is None):
        raise InputError("to play your own data, give both --spec and --readings.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="sitebounds-demo-")))
        if spec is None or readings is None:
            print(
                f"Six simulated meters under a {LIMIT} kW transformer, in a week that the fit has not seen:",
                flush=True,
            )
            plan, future = _feeder_plan(folder, LIMIT), _simulate(days=7, seed=2)
            fleet = DemoFleet(stack, folder, plan)
            script = _feeder_script(fleet, folder, future)
        else:
            loaded = load_spec(spec)
            if loaded.windows or any(c.schedule for c in loaded.constraints.values()):
                raise InputError(
                    f"{spec}: the demo plays too fast for windows and schedules. Use `sitebounds replay`."
                )
            if not loaded.constraints:
                raise InputError(f"{spec}: there are no constraints for the demo to watch. Add one.")
            past, future = _halves(load_history(readings, loaded.columns, table), readings)
            print(f"The second half of {readings}, with a plan that is fitted to the first:", flush=True)
            fleet = DemoFleet(stack, folder, make_plan(loaded, history=past).plan)
            script = _own_script(fleet, loaded, future)
        # The rows are played too fast for heartbeats, so their cost comes from a replay in their own time.
        print("", *format_findings(*findings(replay(fleet.plan, future))), sep="\n", flush=True)
        if details:
            print("", *explain(fleet.plan, details=True)[0], sep="\n", flush=True)
        fleet.run(script)
    print("Everything is now stopped.")


def _feeder_plan(folder: Path, limit: int) -> Plan:
    top = 'name = "feeder"\nwire = "compact"\nheartbeat = "1h"\nstale_after = "15m"\n'
    sensors = "".join(f'{name} = {{ min = 0, max = 200, unit = "kW" }}\n' for name in METERS)
    (folder / "feeder.toml").write_text(
        f'{top}[sensors]\n{sensors}[constraints]\ntransformer = "sum(*) <= {limit}"\n'
    )
    return make_plan(load_spec(folder / "feeder.toml"), history=_simulate(days=28, seed=1)).plan


def _start(fleet: DemoFleet) -> Script:
    print(
        f"\n1. Publish: the same live, with {len(fleet.plan.sites)} sitecheck processes and a broker on {fleet.url}.",
        flush=True,
    )
    yield from fleet.publish(fleet.plan)


def _feeder_script(fleet: DemoFleet, folder: Path, history: History) -> Script:
    week = [dict(zip(history.sensors, row, strict=True)) for row in history.values.tolist()]
    evening = 19 * ROWS_A_DAY // 24

    def show(row: Mapping[str, float]) -> Script:
        yield from fleet.play(row)
        (tally,) = fleet.tallies
        least, most = tally.known
        print(
            f"     load {sum(row.values()):3.0f} kW   monitor knows {least:3.0f} to {most:3.0f} kW   {tally.verdict}",
            flush=True,
        )

    yield from fleet.play(week[0])
    yield from _start(fleet)
    for row in week[1:]:
        yield from fleet.play(row)
    print(f"2. Silence: the week's {fleet.readings:,} readings caused {fleet.messages:,} reports.")
    print(
        "3. Overload: a cold evening, and every meter climbs. With --confirm, at_risk would be settled too.",
        flush=True,
    )
    for surge in (0, 5, 32, 70):
        yield from show(row := {name: load + surge for name, load in week[evening].items()})
    print(f"4. Replan: the transformer is upgraded to {UPGRADED_LIMIT} kW. No node restarts.", flush=True)
    yield from fleet.publish(_feeder_plan(folder, UPGRADED_LIMIT))
    yield from show(row)
    yield from show(week[evening + 12])


def _halves(history: History, path: Path) -> tuple[History, History]:
    half = len(history.times) // 2
    if not half:
        raise InputError(f"{path}: the demo plans on half of the rows and plays the rest. Give more rows.")
    return history.rows(slice(half)), history.rows(slice(half, None))


def _rows(spec: Spec, history: History) -> Iterator[dict[str, float]]:
    """The file is played fast, so a reading that would have gone stale in its own time is sent as unreadable."""
    expiry: dict[str, float] = {}
    for time, values, given in zip(
        history.times.tolist(), history.values.tolist(), history.given.tolist(), strict=True
    ):
        row = {
            name: value
            for name, value, present in zip(history.sensors, values, given, strict=True)
            if present
        }
        expiry |= {name: time + spec.sensors[name].settings.stale_after for name in row}
        yield row | {name: math.nan for name, end in expiry.items() if time > end}


def _own_script(fleet: DemoFleet, spec: Spec, future: History) -> Script:
    yield from _start(fleet)
    print(f"2. Play: {len(future.times):,} rows, as fast as they go.", flush=True)
    last: dict[str, str] = {}
    counts: dict[str, Counter[str]] = {name: Counter() for name in spec.constraints}
    changes, deadline = 0, monotonic() + PLAY_SECONDS
    for played, (stamp, row) in enumerate(zip(future.stamps, _rows(spec, future), strict=True), 1):
        yield from fleet.play(row)
        for tally in fleet.tallies:
            counts[tally.name][verdict := tally.verdict] += 1
            if last.get(tally.name) != verdict:
                last[tally.name], changes = verdict, changes + 1
                if changes <= _MAX_SHOWN:
                    print(f"  {stamp}  {tally.name}: {verdict}", flush=True)
        if monotonic() > deadline:
            print(
                f"  stopped after {played:,} rows and {PLAY_SECONDS:g} s; `sitebounds replay` does the whole file"
            )
            break
    if changes > _MAX_SHOWN:
        print(f"  ... and {changes - _MAX_SHOWN:,} more changes")
    print(f"3. Rows by verdict: {fleet.readings:,} readings caused {fleet.messages:,} reports.")
    for name, count in list(counts.items())[:_MAX_SHOWN]:
        print(f"  {name}: " + ", ".join(f"{count[verdict]:,} {verdict}" for verdict in reversed(WORST_FIRST)))


def _simulate(days: int, seed: int) -> History:
    """Load every five minutes: a daily peak, weather that all share, and noise."""
    chance = np.random.default_rng(seed)
    base, peak, hour = np.array(list(METERS.values()), dtype=float).T
    clock = np.arange(days * ROWS_A_DAY)[:, None] * 24 / ROWS_A_DAY
    daily = base + peak * np.exp(3 * (np.cos((clock - hour) * np.pi / 12) - 1))
    weather = np.repeat(chance.normal(1, 0.04, (days, 1)), ROWS_A_DAY, axis=0)
    loads = np.round(daily * weather * chance.normal(1, 0.04, daily.shape), 2)
    return History(list(METERS), 3600 * clock[:, 0], [""] * len(loads), loads, np.ones(loads.shape, bool), [])
