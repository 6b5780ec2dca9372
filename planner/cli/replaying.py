"""The `replay` command."""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from broker.common.errors import InputError, ProofError
from planner.cli.flags import AsJson, Details, PlanPath, duration
from planner.cli.output import progress, refuse_overwrite
from planner.cli.table_flags import with_table_flags
from sitecheck.table import TableOptions

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
@with_table_flags
def replay(
    plan: PlanPath,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Recorded readings: files or folders.", show_default=False),
    ],
    as_json: AsJson = False,
    details: Details = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each row's verdicts to this file.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a self-contained page of charts to this file.")
    ] = None,
    hold: Annotated[
        str,
        typer.Option(
            "--for", metavar="DURATION", help="Count only alerts that last this long, as watch does."
        ),
    ] = "0s",
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Replay the plan's rules as if it were made with --confirm.")
    ] = False,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Score the verdicts against this column: 0 is normal, 1 an anomaly."
        ),
    ] = None,
    all_rows: Annotated[
        bool, typer.Option("--all-rows", help="With a plan made with --hold-out, score the fitted rows too.")
    ] = False,
    *,
    table: TableOptions,
) -> None:
    """Try a plan on recorded readings: the violations that it finds, its false alerts, and its cost."""
    from planner.history.paths import describe_paths, list_files
    from planner.plan.file import load_plan
    from planner.replay.anomalies import load_labelled
    from planner.replay.findings import fault, warnings
    from planner.replay.outcome import replay as replay_plan
    from planner.replay.summary import summarise, write_trace

    seconds = duration("--for", hold)
    for output in (trace, report):
        refuse_overwrite(output, plan, *list_files(files))
    if trace and report and trace.resolve() == report.resolve():
        raise InputError(f"{report}: --trace and --report cannot share a file. Give each its own.")
    with progress() as step:
        step(f"reading {plan}")
        proven = load_plan(plan)
        if confirm:
            proven = replace(proven, confirm=True)
        step(f"reading {describe_paths(files)}")
        history = load_labelled(files, proven, labels, table)
        outcome = replay_plan(proven, history, step, hold=seconds, labels=labels, all_rows=all_rows)
        if trace:
            step(f"writing {trace}")
            write_trace(outcome, trace)
        if report:
            from planner.replay.report.page import write_report

            step(f"drawing {report}")
            write_report(outcome, describe_paths([file.absolute().name for file in files]), report)
    for note in outcome.history.notes:
        log.info("note: %s", note)
    print(json.dumps(outcome.to_json()) if as_json else summarise(outcome, details=details), flush=True)
    for warning in warnings(outcome):
        log.warning("%s", warning)
    if failure := fault(outcome):
        raise ProofError(failure)
