"""The offline commands: `plan`, `verify` and `flex`."""

import gc
import json
import logging
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from planner.cli.flags import AsJson, Details, PlanPath, SpecPath, share
from planner.cli.output import progress, refuse_overwrite
from planner.cli.table_flags import with_table_flags
from sitecheck.table import TableOptions

if TYPE_CHECKING:
    from planner.pipeline.build import Planned

app = typer.Typer()
log = logging.getLogger(__name__)


class ObjectiveChoice(StrEnum):
    """The values of `--objective`."""

    flex = "flex"
    fair = "fair"
    fitted = "fitted"


@app.command()
@with_table_flags
def plan(
    spec: SpecPath,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PLAN",
            help="Write the plan to this file. Without it, the plan is only shown.",
        ),
    ] = None,
    history: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Past readings to fit the plan to: a file or a folder. Repeatable."
        ),
    ] = None,
    hold_out: Annotated[
        str,
        typer.Option(
            metavar="PERCENT",
            help="Leave this much of the history, the latest rows, out of the fit, so that replay can test on it.",
        ),
    ] = "0%",
    objective: Annotated[
        ObjectiveChoice | None,
        typer.Option(
            help="How to divide each limit: fitted sends the fewest messages on the history, fair gives each site "
            "the same part of its range, and flex makes the total room largest. The default is fitted with a "
            "history, and fair without."
        ),
    ] = None,
    reserve: Annotated[
        str | None,
        typer.Option(
            metavar="PERCENT",
            help="How much of each limit to give to no site, such as 20%. By default a fit chooses it, and "
            "other plans keep none. Use 0 for a fleet with no monitor.",
        ),
    ] = None,
    false_alarms: Annotated[
        str,
        typer.Option(
            metavar="PERCENT",
            help="A fit's target false-alarm rate, as a share of rows. With --confirm, those rows cost asks.",
        ),
    ] = "2%",
    confirm: Annotated[
        bool,
        typer.Option(
            "--confirm", help="Let the monitor ask sites for exact values, so that verdicts are exact."
        ),
    ] = False,
    tolerate: Annotated[
        int,
        typer.Option(
            metavar="N",
            help='Keep enough reserve to stay ok with N sites lost. Needs when_unknown = "range".',
        ),
    ] = 0,
    old: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="OLD",
            help="The plan that is running now. Sites that need no change keep their rules.",
        ),
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SITE", help="An unreachable site, which must keep its rules from OLD. Repeatable."
        ),
    ] = None,
    details: Details = False,
    every_site: Annotated[
        bool, typer.Option("--all", help="List every site, however large the plan.")
    ] = False,
    *,
    table: TableOptions,
) -> None:
    """Split a spec's constraints into local rules, and prove them."""
    gc.disable()  # a large plan is millions of small objects with no cycles; collecting doubles its time
    from planner.history.paths import list_files
    from planner.pipeline.build import make_plan
    from planner.plan.file import load_plan, save_plan
    from planner.spec.load import load_spec

    refuse_overwrite(output, spec, *(list_files(history) if history else ()))
    with progress() as step:
        step(f"reading {spec}")
        planned = make_plan(
            load_spec(spec),
            objective=None if objective is None else objective.value,
            history=history or None,
            table=table,
            hold_out=share("--hold-out", hold_out),
            reserve=None if reserve is None else share("--reserve", reserve),
            false_alarms=share("--false-alarms", false_alarms),
            confirm=confirm,
            tolerate=tolerate,
            old=None if old is None else load_plan(old),
            hold=hold or (),
            progress=step,
        )
        if output is not None:
            step(f"writing {output}")
            save_plan(planned.plan, output)
        text, warnings = _describe(planned, output, details=details, every_site=every_site)
    print(text, flush=True)
    for warning in warnings:
        log.warning("%s", warning)


def _describe(
    planned: "Planned", output: Path | None, *, details: bool, every_site: bool
) -> tuple[str, list[str]]:
    """What `plan` prints, the result first, and its warnings."""
    from planner.pipeline.losses import describe_losses
    from planner.plan.explain import describe_size, explain
    from planner.simulate.costs import Comparison
    from planner.terminal import Finding, format_findings
    from sitecheck.core.durations import format_duration

    plan, costs, findings = planned.plan, planned.costs, []
    if plan.record:
        findings.append(
            Finding("recording", format_duration(plan.record), " of readings on each node, for `collect`")
        )
    if not costs:
        quiet = Comparison.quiet(plan)
        findings += [quiet.sentence(), quiet.loss()]
        costs = quiet.lines() if details else []
    written = f"written to {output}" if output else "not written: add -o PLAN"
    done = "Proven, and" if plan.constraints else "It only records, and is"
    rules, warnings = explain(plan, every_site, details=details)
    sections = [
        [f"{plan.name}: {describe_size(plan)}. {done} {written}."],
        [*format_findings(*findings), *planned.notes],
        rules,
        describe_losses(plan, details=details),
        costs if details else ["Add --details for other heartbeats, and the rest of what to expect."],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines), [*planned.warnings, *warnings]


@app.command()
def verify(plan: PlanPath) -> None:
    """Prove, in exact arithmetic, that a plan's rules add up to its constraints."""
    gc.disable()
    from planner.plan.file import load_plan

    with progress() as step:
        step(f"proving {plan}")
        proven = load_plan(plan)
    print(
        f"{plan}: proven. While its {len(proven.sites):,} sites keep their rules, all of its constraints hold."
    )


@app.command()
def flex(
    spec: SpecPath,
    maximize: Annotated[
        str | None,
        typer.Option(
            metavar="EXPR",
            help="Also find the intervals of readings that keep this expression at its maximum.",
        ),
    ] = None,
    within: Annotated[
        str | None,
        typer.Option(
            metavar="PERCENT", help="How far below its maximum the expression may fall, such as 5%."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Measure the total width of readings that the constraints allow, before and after splitting them."""
    gc.disable()
    from planner.solve.flexibility import flexibility
    from planner.spec.load import load_spec
    from planner.spec.warnings import spec_warnings

    with progress() as step:
        step(f"measuring {spec}")
        loaded = load_spec(spec)
        measured = flexibility(loaded, maximize, None if within is None else share("--within", within))
    print(json.dumps(measured.to_json()) if as_json else measured, flush=True)
    for warning in spec_warnings(loaded):
        log.warning("%s", warning)
