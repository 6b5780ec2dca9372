"""The `mosquitto` command."""

from pathlib import Path
from typing import Annotated

import typer

from broker.server.users import MAX_OPERATORS

app = typer.Typer()


@app.command()
def mosquitto(
    plans: Annotated[
        list[Path],
        typer.Argument(
            metavar="PLAN...", help="Plan files. During a replan, give both the new plan and the old one."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="The IP address to listen on (default 127.0.0.1). Others need TLS."
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="The port to listen on (default 8883, or 1883 without TLS)."),
    ] = None,
    cert_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The broker's certificate.")] = None,
    key_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    client_ca_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also require client certificates that this CA signed."),
    ] = None,
    operators: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=MAX_OPERATORS,
            help="The number of logins for each of publish, watch, status, mute, collect and messages.",
        ),
    ] = None,
    run_as: Annotated[
        str | None,
        typer.Option(
            metavar="ACCOUNT",
            help="The account that Mosquitto runs as (default: yours, or mosquitto if you are root).",
        ),
    ] = None,
) -> None:
    """Write a Mosquitto config with TLS, passwords and an ACL for a fleet.

    Run it again after a replan. Passwords and flags are kept from the last run.
    """
    from planner.deploy.securing import secure

    lines = secure(
        plans,
        output,
        listen=listen,
        port=port,
        cert_file=cert_file,
        key_file=key_file,
        client_ca_file=client_ca_file,
        operators=operators,
        run_as=run_as,
    )
    print(*lines, sep="\n")
