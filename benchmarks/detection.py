"""How well `learn` detects anomalies, and how often it alarms without one.

    python -m benchmarks.detection FOLDER ... FILE ...

A FOLDER holds sites.toml, normal readings in train.csv.gz, and run_*.csv.gz with labels in a column `anomaly`.
A FOLDER of such folders is a set of short experiments, which are scored together.
A FILE holds unlabelled readings: its first half is learned from, and alarms on its second half are counted.
With --review, each FOLDER is one long run, whose normal rows are accepted after each day that has an alarm.
Every row is scored alone, with no point adjustment.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planner.history.load import History, load_history
from planner.history.starter import make_starter
from planner.history.windows import with_windows
from planner.learn.accept import review
from planner.learn.constraint import LearnedConstraint
from planner.learn.document import SpecDocument
from planner.learn.learner import learn_constraints, load_readings
from planner.learn.summary import summarize
from planner.pipeline.build import make_plan
from planner.plan.model import Plan
from planner.simulate.baselines import Streaming
from planner.simulate.run import AT_RISK, OK, run_fleet
from planner.solve.system import Flags, Floats
from planner.spec.load import parse_draft_spec
from planner.spec.model import LEARNED_PREFIX, Spec

WARM_UP_ROWS = 24  # windows are still filling, so these rows are not counted as false alarms
NEAR_A_FAULT = 32  # rows that a review leaves out: two of the longest windows
# The textbook share of the variance; two statistics at this quantile make the 1% that `learn` aims for.
PCA_VARIANCE, PCA_FOLDS, PCA_QUANTILE = 0.9, 5, 0.995


class Alarms(NamedTuple):
    """A detector's output on one run. `not_ok` includes unknown rows; `share` is of streaming's messages."""

    detected: Flags
    not_ok: Flags
    share: float


def as_spec(document: SpecDocument, constraints: list[LearnedConstraint]) -> Spec:
    """The learned constraints, read back from the text that `learn` would write."""
    path = Path(document.spec.source)
    spec = parse_draft_spec(document.with_constraints(constraints, path), path)
    return replace(
        spec, constraints={k: c for k, c in spec.constraints.items() if k.startswith(LEARNED_PREFIX)}
    )


def fleet(plan: Plan, history: History) -> Alarms:
    """The verdicts of the real checkers and monitor."""
    history = history.columns(list(plan.columns))
    run = run_fleet(plan, history, lambda step: None)
    share = sum(wire.messages for wire in run.wires.values()) / Streaming.of(plan, history).cost.messages
    return Alarms(run.verdicts.max(axis=0) >= AT_RISK, run.verdicts.max(axis=0) != OK, share)


def held(history: History) -> Floats:
    """Each sensor's latest reading at each row."""
    rows = np.arange(len(history.times))[:, None]
    return np.take_along_axis(history.values, np.maximum.accumulate(np.where(history.given, rows, 0)), axis=0)


def broken_rows(spec: Spec, history: History) -> Flags:
    """The rows on which some constraint is broken, worked out centrally."""
    history = with_windows(history, spec.windows, spec.sensors)
    columns = dict(zip(history.sensors, held(history).T, strict=True))
    broken = np.zeros(len(history.times), bool)
    for constraint in spec.constraints.values():
        total = sum(a * columns[name] for name, a in constraint.terms.items())
        broken |= (total < constraint.limits[0]) | (total > constraint.limits[1])
    return broken


def pca(train: History) -> Callable[[History], Alarms]:
    """Central PCA, which needs every reading: Hotelling's T² and the squared residual, with held-out limits."""

    def statistics(normal: Floats, rows: Floats) -> Floats:
        mean, deviation = normal.mean(axis=0), np.where(np.ptp(normal, axis=0) > 0, normal.std(axis=0), 1)
        _, singular, axes = np.linalg.svd((normal - mean) / deviation, full_matrices=False)
        variances = singular**2 / len(normal)
        count = np.searchsorted(np.cumsum(variances), PCA_VARIANCE * variances.sum()) + 1
        squares = (np.nan_to_num((rows - mean) / deviation) @ axes.T) ** 2
        return np.array(
            [(squares[:, :count] / variances[:count]).sum(axis=1), squares[:, count:].sum(axis=1)]
        )

    normal = held(train)
    normal = np.where(np.isnan(normal), np.nanmean(normal, axis=0), normal)
    folds = np.array_split(np.arange(len(normal)), PCA_FOLDS)
    held_out = np.hstack([statistics(np.delete(normal, fold, axis=0), normal[fold]) for fold in folds])
    limits = np.quantile(held_out, PCA_QUANTILE, axis=1, keepdims=True)

    def detect(history: History) -> Alarms:
        detected = (statistics(normal, held(history)) - limits).max(axis=0) > 0
        return Alarms(detected, detected, 1.0)

    return detect


def scores(runs: list[tuple[Flags, Alarms]]) -> str:
    """The mean detection rate over runs, BATADAL's S, false alarms, and the first run's messages."""
    false = np.concatenate([a.not_ok[WARM_UP_ROWS:][~labels[WARM_UP_ROWS:]] for labels, a in runs]).mean()
    detected = np.mean([alarms.detected[labels].mean() for labels, alarms in runs if labels.any()])
    delays = [
        alarms.detected[start:end].argmax() / (end - start) if alarms.detected[start:end].any() else 1
        for labels, alarms in runs
        for start, end in np.flatnonzero(np.diff(np.r_[0, labels, 0])).reshape(-1, 2)
    ]
    score = (1 - np.mean(delays) + (detected + 1 - false) / 2) / 2
    return f"{detected:9.1%}{score:7.3f}{false:8.2%}{runs[0][1].share:10.1%}"


def f1_scores(labels: Flags, alarms: Flags) -> str:
    """F1, the share of normal rows that alarm, and how many faults have an alarm."""
    faults = np.flatnonzero(np.diff(np.r_[0, labels, 0])).reshape(-1, 2)
    found = sum(alarms[start:end].any() for start, end in faults)
    f1 = 2 * (alarms & labels).sum() / (alarms.sum() + labels.sum())
    return f"F1 {f1:.3f}, {alarms[~labels].mean():.1%} false, {found} of {len(faults)} faults found"


def read_folder(folder: Path) -> tuple[SpecDocument, History, list[tuple[History, Flags]]]:
    """The spec, the normal readings, and each run with its labels."""
    document = SpecDocument(folder / "sites.toml")
    runs = [
        (load_readings(document.spec, path), load_history(path, {"anomaly": "anomaly"}).values[:, 0] == 1)
        for path in sorted(folder.glob("run_*.csv.gz"))
    ]
    return document, load_readings(document.spec, folder / "train.csv.gz"), runs


def experiments(folder: Path) -> None:
    """Print the pooled scores of short experiments, each learned from its own first rows."""
    labels, learned, baseline = [], [], []
    for experiment in sorted(folder.glob("*/")):
        document, train, runs = read_folder(experiment)
        spec, detect = as_spec(document, learn_constraints(document.spec, train).constraints), pca(train)
        for run, faulty in runs:
            labels.append(faulty)
            learned.append(broken_rows(spec, run))
            baseline.append(detect(run).detected)
    print(folder.name)
    for label, alarms in ("learned", learned), ("PCA", baseline):
        print(f"  {label:22}{f1_scores(np.concatenate(labels), np.concatenate(alarms))}", flush=True)


def reviewed(folder: Path) -> None:
    """Print the scores of one long run, unattended and with a daily review. PCA is refitted on the same rows."""
    document, train, [(run, labels)] = read_folder(folder)
    learned = learn_constraints(document.spec, train)
    unattended = broken_rows(as_spec(document, learned.constraints), run), pca(train)(run).detected
    ours, theirs = np.zeros((2, len(labels)), bool)
    normal = np.convolve(labels, np.ones(2 * NEAR_A_FAULT + 1), "same") == 0
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spec.toml")
        path.write_text(document.with_constraints(learned.constraints, path), encoding="utf-8")
        for day in np.unique(run.times // 86400):
            today = run.times // 86400 == day
            document, rows = SpecDocument(path), today & normal
            accepted = replace(run, times=run.times[rows], values=run.values[rows], given=run.given[rows])
            ours[today] = broken_rows(document.spec, run)[today]
            if ours[today].any() and rows.any():
                moves = review(document.movable, accepted, document.spec.sensors).moves
                path.write_text(document.with_moves(moves, path), encoding="utf-8")
            theirs[today] = pca(train)(run).detected[today]
            parts = ("times", "values", "given")
            train = replace(
                train, **{k: np.concatenate([getattr(train, k), getattr(accepted, k)]) for k in parts}
            )
    print(folder.name, *summarize(learned)[1:4], sep="\n  ")
    names = "learned", "PCA", "learned, reviewed", "PCA, refitted"
    for name, alarms in zip(names, (*unattended, ours, theirs), strict=True):
        print(f"  {name:22}{f1_scores(labels, alarms)}", flush=True)


def labelled(folder: Path) -> None:
    """Print a row for each detector."""
    document, train, runs = read_folder(folder)
    everything = learn_constraints(document.spec, train).constraints
    within = learn_constraints(document.spec, train, messages=0).constraints

    def planned(constraints: list[LearnedConstraint], confirm: bool) -> Callable[[History], Alarms]:
        spec = as_spec(document, constraints)
        return partial(
            fleet, make_plan(spec, history=train.columns(list(spec.columns)), confirm=confirm).plan
        )

    print(
        f"{folder.name + f', {len(everything)} constraints':32}{'detected':>9}{'S':>7}{'false':>8}{'messages':>10}"
    )
    for label, detect in {
        "PCA, central": pca(train),
        "ranges alone": planned([c for c in within if c.is_range], confirm=False),
        "--messages 0": planned(within, confirm=False),
        "one-way": planned(everything, confirm=False),
        "--confirm": planned(everything, confirm=True),
    }.items():
        results = [(labels, detect(run)) for run, labels in runs]
        print(f"  {label:30}{scores(results)}", flush=True)


def unlabelled(path: Path) -> None:
    """Print the share of later rows that alarm, with the spec that `init` writes: a site for each sensor."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spec.toml").write_text(make_starter(path).text, encoding="utf-8")
        document = SpecDocument(Path(folder, "spec.toml"))
    history = load_readings(document.spec, path)
    half = len(history.times) // 2
    past, future = history.rows(slice(half)), history.rows(slice(half, None))
    learned = learn_constraints(document.spec, past)
    ranges = [constraint for constraint in learned.constraints if constraint.is_range]
    print(path.name.split(".")[0], *summarize(learned)[:5], sep="\n  ")
    weeks = (future.times[-1] - future.times[0]) / (7 * 86400)
    for label, alarms in {
        "learned": broken_rows(as_spec(document, learned.constraints), future),
        "ranges alone": broken_rows(as_spec(document, ranges), future),
        "PCA": pca(past)(future).detected,
    }.items():
        runs = np.count_nonzero(np.diff(np.r_[0, alarms]) == 1)
        print(f"  {label:14}{alarms.mean():6.1%} of later rows, {runs / weeks:.1f} alarms a week")


def main() -> None:
    """Print the results for each folder and file."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="+", type=Path, metavar="FOLDER|FILE")
    parser.add_argument("--review", action="store_true", help="accept each day's normal rows")
    arguments = parser.parse_args()
    for path in arguments.paths:
        if not path.is_dir():
            unlabelled(path)
        elif not (path / "sites.toml").exists():
            experiments(path)
        elif arguments.review:
            reviewed(path)
        else:
            labelled(path)


if __name__ == "__main__":
    main()
