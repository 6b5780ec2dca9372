"""Bytes and messages against streaming and the best deadband: python -m benchmarks.traffic FILE ...

Prints Markdown tables. Under the limits `tight` and `roomy`, each column is a site and their sum is limited;
the plan is fitted on the first half of the complete rows, and the second half is replayed. Under `init`, the
spec is the one that `sitebounds init` writes, and the last quarter of all the rows is held out.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from statistics import geometric_mean, mean

import numpy as np

from benchmarks.measure import SITEBOUNDS
from planner.history.load import History, load_history
from planner.pipeline.build import make_plan
from planner.replay.findings import rate
from planner.replay.outcome import Outcome, replay
from planner.simulate.costs import TITLES
from planner.spec.load import load_spec
from planner.spec.model import Constraint, Sensor, Spec
from sitecheck.core.durations import format_duration
from sitecheck.core.settings import USUAL_SETTINGS
from sitecheck.table import TableOptions, open_table

FLOOR = 0.001  # added to both shares, so that a gain stays finite when one side is silent
LIMITS = {"tight": lambda sums: np.quantile(sums, 0.99), "roomy": lambda sums: 1.1 * sums.max()}
BYTES = "Trace|Limit|Keepalive|Plan|Streaming|Deadband|Batched|Plan and collect|Of streaming|Of deadband"
MESSAGES = "Trace|Limit|Messages|False alarms|Deadband|Gain|False alerts a week|Broken rows|Shown as violated"


def starter_spec(path: Path) -> Spec:
    """The spec that `init` writes."""
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "spec.toml")
        subprocess.run([*SITEBOUNDS, "init", path, "-o", spec], check=True, capture_output=True)
        return load_spec(spec)


def complete_rows(path: Path, without: list[str]) -> History:
    """The rows in which every column has a reading."""
    with open_table(path, TableOptions()) as table:
        names = [name for name in table.columns if name not in without]
    whole = load_history(path, {name: name for name in names})
    kept = np.flatnonzero(np.isfinite(whole.values).all(axis=1))
    stamps = [whole.stamps[row] for row in kept]
    return replace(
        whole, times=whole.times[kept], stamps=stamps, values=whole.values[kept], given=whole.given[kept]
    )


def summed_spec(starter: Spec, history: History, limit: str, *, matrix: bool) -> Spec:
    """Limits on the total, and for a `matrix` of columns `A_to_B`, on the sum into each B, with a site for each A."""
    sums = {"total": list(history.sensors)}
    if matrix:
        for name in history.sensors:
            sums.setdefault(f"to_{name.partition('_to_')[2]}", []).append(name)
    constraints = {}
    for label, names in sums.items():
        value = float(LIMITS[limit](history.columns(names).values.sum(axis=1)))
        text = f"{round(value, 6) + 5e-7:.7f}"  # between the data's decimals, so that no row ties with it
        terms = dict.fromkeys(names, 1.0)
        constraints[label] = Constraint(f"sum({', '.join(names)}) <= {text}", terms, None, Fraction(text))
    sensors = {
        name: Sensor(name.partition("_to_")[0] if matrix else name, 0.0, np.inf, USUAL_SETTINGS)
        for name in history.sensors
    }
    return replace(starter, sensors=sensors, constraints=constraints, windows={})


def trials(path: Path, options: argparse.Namespace) -> Iterator[tuple[str, Outcome]]:
    """Each limit's name, and the replay of its held-out rows."""
    starter = starter_spec(path)
    complete = complete_rows(path, options.without) if set(options.limits) - {"init"} else None
    for limit in options.limits:
        if limit == "init":
            spec, history = starter, load_history(path, starter.columns)
            fitted = round(0.75 * len(history.times))
        else:
            spec, history = summed_spec(starter, complete, limit, matrix=options.matrix), complete
            fitted = len(history.times) // 2
        past = None if options.no_history else history.rows(slice(fitted))
        plan = make_plan(spec, history=past, confirm=options.confirm).plan
        outcome = replay(plan, history.rows(slice(fitted, None)))
        if outcome.score.missed:
            raise SystemExit(f"{path}: a violation was missed")
        yield limit, outcome


def byte_cells(outcome: Outcome) -> list[str]:
    """Bytes per site per month, and the plan's as shares of the baselines'."""
    comparison = outcome.comparison
    totals = {scheme: comparison.total(scheme) for scheme in TITLES}
    return [
        format_duration(comparison.timers.period, exact=True),
        *map(comparison.amount, totals.values()),
        *(f"{totals['plan'] / totals[scheme]:.0%}" for scheme in ("streaming", "deadband")),
    ]


def print_table(heading: str, rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    titles = heading.split("|")
    for cells in (titles, ["---"] * len(titles), *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def main() -> None:
    """Print the bytes and the messages of each trace under each limit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--limits", nargs="+", choices=["init", *LIMITS], default=list(LIMITS))
    parser.add_argument("--without", action="append", default=[], metavar="COLUMN", help="leave out a column")
    parser.add_argument("--confirm", action="store_true", help="plan with --confirm")
    parser.add_argument("--no-history", action="store_true", help="plan fair shares, and score the same rows")
    parser.add_argument(
        "--matrix", action="store_true", help="columns A_to_B: a site for each A, a limit for each B"
    )
    options = parser.parse_args()
    if options.no_history and "init" in options.limits:
        parser.error("init's spec has no ranges, so it needs a history")
    byte_rows, message_rows, gains, falses = [], [], [], []
    for path in options.files:
        for limit, outcome in trials(path, options):
            label, streamed = [path.name.split(".")[0], limit], outcome.streaming.cost.messages
            ours, deadband = outcome.cost.messages / streamed, outcome.deadband.messages / streamed
            gains.append((deadband + FLOOR) / (ours + FLOOR))
            falses.append(outcome.score.false_alarms / outcome.rows)
            shares = (f"{share:.2%}" for share in (ours, falses[-1], deadband))
            broken = f"{outcome.score.violations:,}", f"{outcome.score.violations_shown['violated']:,}"
            alerts = rate(outcome, outcome.alerts.counts["false"])
            byte_rows.append([*label, *byte_cells(outcome)])
            message_rows.append([*label, *shares, f"{gains[-1]:.2f}x", alerts, *broken])
    print_table(BYTES, byte_rows)
    print_table(MESSAGES, message_rows)
    print(f"gain {geometric_mean(gains):.2f}x (geometric mean), false alarms on {mean(falses):.2%} of rows")


if __name__ == "__main__":
    main()
