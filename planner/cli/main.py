"""The `sitebounds` command: gathers the subcommands, and lists them in the order of use."""

import atexit
import gc
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from planner.cli import bundling, collecting, fleet, learning, planning, replaying, securing, tables, watching
from sitecheck.cli.program import run_program

SECTIONS = {
    "Try it": ("demo",),
    "From a data file to a plan": ("inspect", "init", "learn", "plan", "replay"),
    "Set up a fleet": ("broker", "mosquitto", "bundle"),
    "Run a fleet": ("publish", "watch", "status", "log", "mute", "collect", "messages"),
    "Examine a spec or a plan": ("flex", "verify"),
}


def _hide_python_types(parameter: Any) -> None:
    """Typer shows `<bool>` beside a flag, and an argument as `{FILE...}...` and `<list[Path]>`."""
    if getattr(parameter, "is_flag", False):
        parameter.metavar = ""
    elif parameter.param_type_name == "argument" and parameter.required and parameter.metavar:
        parameter.get_usage_pieces = lambda ctx: [parameter.metavar]
        parameter.display_type_rich = lambda ctx: None


class _Commands(TyperGroup):
    """The group of all commands, with plainer help."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                _hide_python_types(parameter)
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add_commands() -> None:
    """Register every module's commands. One that SECTIONS does not name comes last."""
    commands = {
        command.name or command.callback.__name__: command
        for module in (bundling, collecting, fleet, learning, planning, replaying, securing, tables, watching)
        for command in module.app.registered_commands
        if command.callback is not None
    }
    for heading, names in SECTIONS.items():
        for name in names:
            if command := commands.pop(name, None):
                command.rich_help_panel = heading
                app.registered_commands.append(command)
    app.registered_commands += commands.values()


_add_commands()


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sitebounds {version('sitebounds')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Watch limits that span sensors without streaming every reading. Start with `sitebounds demo`."""


def main() -> None:
    """The entry point."""
    # Otherwise Python spends a tenth of a second on collecting NumPy and SciPy as it exits.
    atexit.register(gc.freeze)
    run_program(lambda: app(prog_name="sitebounds"))
