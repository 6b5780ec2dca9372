"""The `sitecheck` command."""

import argparse
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from sitecheck.cli.config import CONFIG_VARIABLE, Config, read_value
from sitecheck.cli.options import ACTION_HEADING, ACTION_OPTIONS, GROUPS, TABLES, Option
from sitecheck.cli.program import run_program
from sitecheck.core.status import Status
from sitecheck.runtime.slim import import_paho
from sitecheck.sources.stream import FORMATS
from sitecheck.table.flags import add_table_flags, table_options

if TYPE_CHECKING:
    from sitecheck.runtime.action import Action

GRACE_SECONDS = 2.0  # for a local command to finish, once we are told to stop


def main() -> None:
    """The entry point."""
    run_program(lambda: int((args := _parser().parse_args()).command(args)))


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version

        print(f"sitecheck {version('sitebounds')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "sitecheck",
        description="Check one site's readings against its rules.",
        epilog="`sitecheck COMMAND -h` lists a command's options.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")
    check = commands.add_parser(
        "check",
        help="check recorded readings offline, and print the messages that a site would send",
        description="Check recorded readings against one site's rules, and print each change of "
        "its status. Exits with 1 if a rule was broken.",
        usage="%(prog)s --plan PLAN --site NAME [OPTIONS] [FILE]",
        allow_abbrev=False,
    )
    check.add_argument("--plan", type=Path, required=True, help="a file that `sitebounds plan` wrote")
    check.add_argument("--site", metavar="NAME", required=True, help="the site whose rules to check")
    check.add_argument("file", metavar="FILE", type=Path, nargs="?", help="the readings (default: stdin)")
    check.add_argument(
        "--input-format",
        choices=("auto", *FORMATS, "table"),
        default="auto",
        help="the format of the readings (default: auto). On a pipe, csv is read line by line, and table "
        "waits for the end but detects more layouts",
    )
    _add_group(check, ACTION_HEADING, ACTION_OPTIONS)
    add_table_flags(check)
    check.set_defaults(command=_check)
    run = commands.add_parser(
        "run",
        help="check live readings, and report over MQTT",
        description="Check live readings from MQTT topics, stdin, files or plugins against the rules that "
        "`sitebounds publish` sends, and report to the broker.",
        usage="%(prog)s (--config FILE | --fleet NAME --site NAME --state-dir DIR) [OPTIONS]",
        epilog="Each flag can also be set by an environment variable, such as SITEBOUNDS_STATE_DIR, or by a "
        "key in the config file, such as state_dir. Flags override variables, and variables override the file.",
        allow_abbrev=False,
    )
    run.add_argument("--config", metavar="FILE", help=f"a TOML file of settings (or set {CONFIG_VARIABLE})")
    for heading, group in (GROUPS | {"More sources (repeatable)": TABLES}).items():
        _add_group(run, heading, group)
    run.set_defaults(command=_run)
    return parser


def _add_group(parser: argparse.ArgumentParser, heading: str, options: tuple[Option, ...]) -> None:
    group = parser.add_argument_group(heading)
    for option in options:
        action = "append" if option.repeats or option in TABLES else "store"
        group.add_argument(option.flag, metavar=option.metavar, help=option.help, action=action)


class _Output:
    """Where a site's messages go: to stdout, and to the local commands."""

    def __init__(self, site: str, values: Mapping[str, Any]) -> None:
        self._site = site
        self._action: Action | None = None
        on_violation, on_recovery, gap, timeout = (values[option.name] for option in ACTION_OPTIONS)
        if on_violation or on_recovery:
            from sitecheck.runtime import action

            self._action = action.Action(on_violation or (), site, gap, timeout, on_recovery or ())

    def emit(self, status: Status, time: str | None = None) -> None:
        if self._action is not None:
            self._action.notice(status)
        print(json.dumps(status.line(self._site, time)), flush=True)

    def close(self, interrupted: bool) -> None:
        if self._action is not None:
            self._action.close(GRACE_SECONDS if interrupted else None)


def _check(args: argparse.Namespace) -> int:
    from sitecheck.cli.offline import check
    from sitecheck.core.planfile import read_plan_document, site_in

    document = read_plan_document(args.plan)
    site, compact = site_in(document, args.site, args.plan), document.get("wire") == "compact"
    # Only flags count here, or a node's environment could make old readings switch equipment.
    typed = {option: vars(args)[option.name] for option in ACTION_OPTIONS}
    values = {
        o.name: o.default if text is None else read_value(o.flag, o.read, text) for o, text in typed.items()
    }
    output, violated, interrupted = _Output(args.site, values), False, True
    try:
        path = None if str(args.file) == "-" else args.file
        for status, time in check(
            site, path, table=table_options(args), kind=args.input_format, compact=compact
        ):
            output.emit(status, time)
            violated |= status.state == "violation"
        interrupted = False
    finally:
        output.close(interrupted)
    return violated


def _run(args: argparse.Namespace) -> int:
    config = Config(vars(args), os.environ)
    import_paho()
    from sitecheck.cli.live import run

    output, interrupted = _Output(config.values["site"], config.values), True
    try:
        interrupted = run(config, output.emit)
    finally:
        output.close(interrupted)
    return 0
