"""The `collect` command."""

import math
from pathlib import Path
from typing import Annotated

import typer

from broker.client.access import Access
from broker.common.topics import check_name
from planner.cli.flags import Fleet, duration, with_access
from planner.cli.output import progress

app = typer.Typer()


@app.command()
@with_access
def collect(
    fleet: Fleet,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder of CSV files.")],
    since: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Fetch only readings this recent, such as 2h.")
    ] = None,
    sites: Annotated[
        list[str] | None, typer.Option("--site", metavar="NAME", help="Ask only this site. May be repeated.")
    ] = None,
    wait: Annotated[
        str, typer.Option(metavar="SECONDS", help="How long to wait for a site that is silent.")
    ] = "30",
    *,
    access: Access,
) -> None:
    """Fetch the readings that the nodes keep under `record`, as CSV files. It fetches only what DIR lacks.

    The exit code is 3 if some site has not given all of its readings.
    """
    from planner.collect.collect import check_complete, collect, summary

    with progress() as step:
        downloads = collect(
            check_name("fleet", fleet),
            access,
            output,
            sites=[check_name("site", site) for site in sites or []],
            since=math.inf if since is None else duration("--since", since),
            wait=duration("--wait", wait),
            progress=step,
        )
    print(summary(downloads, output), flush=True)
    check_complete(downloads)
