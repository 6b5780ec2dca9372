"""The `learn` command."""

import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from broker.common.errors import InputError
from broker.common.files import write_atomic
from broker.common.text import escape_control, join_truncated, pluralize
from planner.cli.flags import Details, SpecPath, duration, share
from planner.cli.output import progress, refuse_overwrite
from planner.cli.table_flags import with_table_flags
from planner.learn import FALSE_ALARMS, MESSAGES
from sitecheck.core.rules import MAX_WINDOW, MIN_WINDOW
from sitecheck.table import TableOptions
from sitecheck.table.flags import format_options

if TYPE_CHECKING:
    from planner.history.load import History
    from planner.learn.document import SpecDocument

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
@with_table_flags
def learn(
    spec: SpecPath,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="OUT", help="Write SPEC plus the learned constraints here."),
    ],
    history: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Readings from normal operation: a file or a folder. Repeat it for several."
        ),
    ] = None,
    accept: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="In place of --history: readings that alarmed but were normal. Moves the learned limits they break.",
        ),
    ] = None,
    keep_pruning: Annotated[
        bool,
        typer.Option(
            "--keep-pruning", help="Keep SPEC's learned constraints, and learn only their limits again."
        ),
    ] = False,
    hold_out: Annotated[
        str,
        typer.Option(
            metavar="PERCENT",
            help="Leave out this much of the history, the latest rows, so that replay can test on it.",
        ),
    ] = "0%",
    false_alarms: Annotated[
        str,
        typer.Option(
            metavar="PERCENT",
            help="Target false-alarm rate. Limits are widened to meet it in cross-validation on the history.",
        ),
    ] = f"{FALSE_ALARMS:.0%}",
    window: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="The length of the averages, such as 15m. By default an hour, adjusted to span 6 to 16 readings.",
        ),
    ] = None,
    messages: Annotated[
        str,
        typer.Option(
            metavar="PERCENT",
            help="Message budget for constraints that span sites, as a percentage of streaming. "
            "With 0, only single-site constraints are learned.",
        ),
    ] = f"{MESSAGES:.0%}",
    details: Details = False,
    *,
    table: TableOptions,
) -> None:
    """Learn constraints from normal readings, to detect anomalies that nobody wrote a limit for."""
    from planner.history.paths import list_files

    left_out = share("--hold-out", hold_out)
    target = share("--false-alarms", false_alarms)
    budget = share("--messages", messages)
    seconds = None if window is None else duration("--window", window)
    if seconds is not None and not MIN_WINDOW <= seconds <= MAX_WINDOW:
        raise InputError("--window: give a length of time from 1s to 366d.")
    if not (files := history or accept) or (history and accept):
        raise InputError("give either --history FILE, to learn constraints, or --accept FILE, to widen them.")
    if accept and (keep_pruning or left_out or window or (target, budget) != (FALSE_ALARMS, MESSAGES)):
        raise InputError(
            "--accept only moves limits. Leave out --keep-pruning, --hold-out, --false-alarms, --window and --messages."
        )
    if keep_pruning and (window or budget != MESSAGES):
        raise InputError("--keep-pruning keeps each constraint's window. Leave out --window and --messages.")
    refuse_overwrite(output, spec, *list_files(files))
    if accept:
        lines, warnings = _accept(spec, files, table, output)
    else:
        options = {"false_alarms": target, "window": seconds, "messages": budget}
        lines, warnings = _learn(
            spec, files, table, output, options, left_out=left_out, keep=keep_pruning, details=details
        )
        commands = _next_commands(output, files, table, hold_out=hold_out if left_out else None)
        lines += [f"  sitebounds {shlex.join(command)}" for command in commands]
    print(*map(escape_control, lines), sep="\n", flush=True)
    for warning in warnings:
        log.warning("%s", warning)


def _learn(
    spec: Path,
    files: list[Path],
    table: TableOptions,
    output: Path,
    options: dict[str, Any],
    *,
    left_out: float,
    keep: bool,
    details: bool,
) -> tuple[list[str], list[str]]:
    """Learn and write the constraints. Returns the lines to print, and the warnings."""
    from planner.history.paths import describe_paths
    from planner.learn import summary
    from planner.learn.learner import learn_constraints
    from planner.simulate.holdout import split_history

    with progress() as step:
        step(f"reading {describe_paths(files)}")
        document, readings, warnings = _read(spec, files, table, output, "--keep-pruning" if keep else None)
        learned = learn_constraints(
            document.spec,
            split_history(readings, left_out),
            source=describe_paths(files),
            keep=document.movable if keep else None,
            progress=step,
            **options,
        )
        step(f"writing {output}")
        write = document.with_new_limits if keep else document.with_constraints
        write_atomic(output, write(learned.constraints, output))
    lines = [*summary.summarize(learned), ""]
    if details:
        lines += [*summary.details(learned), ""]
    else:
        lines.append("Add --details for each constraint that drifts or alarmed.")
    if document.learned_before and not keep:
        before = pluralize(len(document.learned_before), "constraint")
        lines.append(
            f"These replace {before} learned before. To renew only their limits, add --keep-pruning."
        )
    if details and not document.spec.compact:
        lines.append('Heartbeats will be most of the bytes: set wire = "compact" and a long heartbeat.')
    lines.append(f"Written to {output}. Delete the constraints that make no sense to you, then:")
    return lines, [*warnings, *summary.warnings(learned)]


def _accept(spec: Path, files: list[Path], table: TableOptions, output: Path) -> tuple[list[str], list[str]]:
    """Move the limits that normal readings break. Returns the lines to print, and the warnings."""
    from planner.learn.accept import review
    from planner.learn.summary import review_warnings, summarize_review

    with progress() as step:
        step("reading what was normal")
        document, readings, warnings = _read(spec, files, table, output, "--accept")
        step("checking the learned limits")
        found = review(document.movable, readings, document.spec.sensors)
        write_atomic(output, document.with_moves(found.moves, output))
    lines = [*summarize_review(found, len(readings.times)), "", f"Written to {output}."]
    if found.moves:
        lines[-1] += " Plan and publish it to put the new limits in force."
        lines.append(
            f"To undo this, go back to {spec}, which is unchanged, or put back a limit from the table."
        )
    return lines, [*review_warnings(found), *warnings]


def _read(
    spec: Path, files: list[Path], table: TableOptions, output: Path, moving_flag: str | None
) -> tuple["SpecDocument", "History", list[str]]:
    """The spec, the readings and their warnings. `moving_flag` is the flag, if any, that only moves limits."""
    from planner.learn.document import SpecDocument
    from planner.learn.learner import load_readings

    document = SpecDocument(spec)
    refuse_overwrite(output, document.inventory)
    wanted, warnings = None, []
    if moving_flag:
        form = "in the form that `learn` writes, with a plain number as each limit"
        if not document.movable:
            raise InputError(
                f"{spec}: {moving_flag} needs constraints named learned_*, {form}. Give the file that "
                "`sitebounds learn SPEC --history FILE` wrote."
            )
        wanted = {name for constraint in document.movable for name in constraint.terms}
        movable = {constraint.key for constraint in document.movable}
        if others := [name for name in document.learned_before if name not in movable]:
            warnings.append(f"left unchanged, since not {form}: {join_truncated(others, 3)}.")
    readings = load_readings(document.spec, files, table, wanted, missing_ok=moving_flag == "--accept")
    units = {name: sensor.settings.unit for name, sensor in document.spec.sensors.items()}
    return document, readings, [*readings.notes, *readings.unit_warnings(units), *warnings]


def _next_commands(
    spec: Path, history: list[Path], table: TableOptions, *, hold_out: str | None
) -> list[list[str]]:
    """The arguments of `plan`, and of `replay` if there are rows left to test on."""
    files, plan = [str(path) for path in history], str(spec.with_suffix(".plan.json"))
    fit = [
        "plan",
        str(spec),
        *(word for file in files for word in ("--history", file)),
        *format_options(table),
    ]
    if hold_out is None:
        return [[*fit, "--confirm", "-o", plan]]
    return [
        [*fit, "--hold-out", hold_out, "--confirm", "-o", plan],
        ["replay", plan, *files, *format_options(table)],
    ]
