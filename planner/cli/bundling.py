"""The `bundle` command."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def bundle(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="The file to write, or with --micropython the folder.",
            show_default="sitecheck.pyz, or board",
        ),
    ] = None,
    micropython: Annotated[
        bool,
        typer.Option("--micropython", help="Write the node for a microcontroller, as a folder of modules."),
    ] = False,
) -> None:
    """Write the node as one file, which needs only Python 3.11 or later."""
    from planner.deploy.bundle import write_bundle
    from planner.deploy.micro import OLDEST_MICROPYTHON, PACKAGE, write_micro_bundle

    if micropython:
        folder = output or Path("board")
        size, package = write_micro_bundle(folder), folder / PACKAGE
        print(f"{package}: {size / 1000:.0f} KB, for MicroPython {OLDEST_MICROPYTHON} or later.")
        print(f"Copy it to a board with: mpremote cp -r {shlex.quote(str(package))} :")
    else:
        file = output or Path("sitecheck.pyz")
        print(f"{file}: {write_bundle(file) / 1000:.0f} KB. Copy it to each node, and run it with python3.")
