"""The commands for a running fleet: `publish`, `status`, `messages`, `broker` and `demo`."""

import json
import logging
import threading
import time
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from broker.client.access import Access
from broker.common.errors import NoAnswerError, SiteboundsError
from broker.common.topics import check_name
from planner.cli.flags import AsJson, Details, Fleet, PlanPath, duration, with_access
from planner.cli.output import progress
from planner.cli.table_flags import with_table_flags
from planner.cli.watching import StateDir
from sitecheck.table import TableOptions

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
@with_access
def publish(
    plan: PlanPath,
    wait: Annotated[
        str, typer.Option(metavar="SECONDS", help="How long to wait for the broker and the sites.")
    ] = "30",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show what would change at each site.")
    ] = False,
    trust_hold: Annotated[
        bool,
        typer.Option(
            "--trust-hold",
            help="Trust that a held site with no report has its old rules, even on a broker that may be "
            "withholding the report, such as AWS IoT. Other brokers do not need this.",
        ),
    ] = False,
    *,
    access: Access,
) -> None:
    """Send a plan to the fleet's nodes. If it is interrupted, run it again to resume."""
    from planner.plan.file import load_plan
    from planner.rollout.preview import preview
    from planner.rollout.publish import publish

    seconds, proven = duration("--wait", wait), load_plan(plan)
    if dry_run:
        lines = preview(proven, access, seconds)
    else:
        with progress() as step:
            lines = publish(proven, access, seconds, step, trust_holds=trust_hold)
    print(*lines, sep="\n")


@app.command()
@with_access
def status(
    fleet: Fleet,
    wait: Annotated[
        str, typer.Option(metavar="SECONDS", help="The longest to wait for the sites to report.")
    ] = "30",
    nagios: Annotated[
        bool, typer.Option("--nagios", help="Use Nagios exit codes: 2 (critical) only when violated.")
    ] = False,
    as_json: AsJson = False,
    state_dir: StateDir = None,
    *,
    access: Access,
) -> None:
    """Show the fleet's verdicts and sites once.

    The exit code is 0 if ok, 1 if at risk or violated, and 3 if unknown.
    """
    from planner.alerts.journal import default_folder
    from planner.display.screen import print_failure, print_fleet
    from planner.log.reading import known_onsets
    from planner.monitor.monitor import collect_garbage_seldom
    from planner.monitor.status import EXIT_CODES, NAGIOS_EXIT_CODES, fleet_status

    onsets = partial(known_onsets, state_dir or default_folder(), fleet)
    try:
        collect_garbage_seldom()
        seen = fleet_status(fleet, access, duration("--wait", wait), onsets)
    except NoAnswerError as error:  # `unknown` is the answer, so it is not repeated as an error
        print_failure(fleet, error, as_json)
        raise typer.Exit(error.exit_code) from None
    except SiteboundsError as error:
        if not nagios:
            raise
        print_failure(fleet, error, as_json)
        raise NoAnswerError(str(error)) from None
    print_fleet(seen, as_json, nagios)
    raise typer.Exit((NAGIOS_EXIT_CODES if nagios else EXIT_CODES)[seen.verdict])


@app.command()
@with_access
def messages(
    fleet: Fleet,
    sites: Annotated[
        list[str] | None, typer.Option("--site", metavar="NAME", help="Show only this site. May be repeated.")
    ] = None,
    as_json: AsJson = False,
    *,
    access: Access,
) -> None:
    """Print a fleet's MQTT messages as they arrive, with the binary ones decoded."""
    from planner.display.messages import follow_messages

    wanted = [check_name("site", site) for site in sites or []]
    for message in follow_messages(check_name("fleet", fleet), access, wanted):
        now = time.time()
        print(json.dumps({"time": now, **message._asdict()}) if as_json else message.line(now), flush=True)


@app.command()
def broker(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port to listen on. 0 picks a free one.")
    ] = 1883,
) -> None:
    """Run a small MQTT broker for trying things out, on loopback only."""
    from broker.server.embedded import embedded_broker

    with embedded_broker(port) as url:
        print(url, flush=True)
        log.info("the broker is running; Ctrl-C stops it")
        threading.Event().wait()


@app.command()
@with_table_flags
def demo(
    spec: Annotated[
        Path | None, typer.Option("--spec", metavar="SPEC", help="Use your own spec. Give --readings too.")
    ] = None,
    readings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A data file to play through that spec.")
    ] = None,
    details: Details = False,
    *,
    table: TableOptions,
) -> None:
    """Run a whole fleet on this machine for a few seconds: plan, silence, an overload, a replan."""
    from planner.demo.script import run_demo

    run_demo(spec, readings, table, details=details)
