"""The commands for whoever is on call: `watch`, `log` and `mute`."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from broker.client.access import Access
from broker.common.clock import monotonic
from broker.common.errors import InputError
from broker.common.topics import check_name
from planner.cli.flags import AsJson, Fleet, duration, with_access

app = typer.Typer()
_IN_FILE = "To keep a secret off the command line, write @FILE: a file with the URL, then any headers."

StateDir = Annotated[
    Path | None,
    typer.Option(
        "--state-dir",
        metavar="DIR",
        help="Where watch keeps its log and its open alerts. Default: ~/.local/state/sitebounds.",
    ),
]


def _alerting(flag: str, text: str, metavar: str | None = None, envvar: str | None = None) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, envvar=envvar, rich_help_panel="Alerting")


@app.command()
@with_access
def watch(
    fleet: Fleet,
    as_json: AsJson = False,
    hold: Annotated[
        str,
        _alerting(
            "--for", "Notify only when a problem lasts this long. Screens are never delayed.", "DURATION"
        ),
    ] = "0s",
    webhooks: Annotated[
        list[str] | None,
        _alerting(
            "--webhook",
            f"POST each notification to this URL as JSON. May be repeated. {_IN_FILE}",
            "URL",
            "SITEBOUNDS_WEBHOOK",
        ),
    ] = None,
    alertmanagers: Annotated[
        list[str] | None,
        _alerting(
            "--alertmanager",
            f"Send alerts to this Alertmanager. May be repeated. {_IN_FILE}",
            "URL",
            "SITEBOUNDS_ALERTMANAGER",
        ),
    ] = None,
    dead_man: Annotated[
        bool,
        _alerting(
            "--dead-man",
            "Have Alertmanager alert if this process stops. It needs an inhibit rule; see docs/guides/alerting.md.",
        ),
    ] = False,
    plugins: Annotated[
        list[str] | None,
        _alerting("--notifier", "Notify through an installed plugin. May be repeated.", "NAME[=SETTING]"),
    ] = None,
    state_dir: StateDir = None,
    home_assistant: Annotated[
        bool, _alerting("--home-assistant", "Show the verdicts in Home Assistant, by MQTT discovery.")
    ] = False,
    http: Annotated[
        str | None,
        _alerting("--http", "Serve a live page and /metrics, on loopback by default.", "[HOST:]PORT"),
    ] = None,
    *,
    access: Access,
) -> None:
    """Show a fleet's verdicts live, log them, and send alerts.

    Prints a table on a terminal, or else a line for each change.
    """
    from planner.alerts.homeassistant import HomeAssistant
    from planner.alerts.journal import default_folder
    from planner.display.screen import screen
    from planner.log.keeper import LogKeeper
    from planner.log.store import log_path
    from planner.monitor.memory import WatchMemory
    from planner.monitor.monitor import collect_garbage_seldom
    from planner.monitor.watch import Sink, watch

    seconds, fleet = duration("--for", hold), check_name("fleet", fleet)
    memory, dispatcher = WatchMemory(fleet, monotonic(), time.time()), None
    if webhooks or alertmanagers or plugins or dead_man:
        from planner.alerts.dispatch import Dispatcher
        from planner.alerts.receivers import make_receivers

        receivers = make_receivers(
            fleet,
            access,
            webhooks=webhooks or [],
            alertmanagers=alertmanagers or [],
            dead_man=dead_man,
            plugins=plugins or [],
            state_dir=state_dir,
        )
        dispatcher = Dispatcher(fleet, seconds, receivers, memory)
    keeper = LogKeeper(log_path(state_dir or default_folder(), fleet), memory, str(access.addresses[0]))
    with ExitStack() as stack:
        sinks: list[Sink] = [stack.enter_context(keeper)]
        if http is not None:
            from planner.display.web.board import Board
            from planner.display.web.server import serving

            board = Board(memory, keeper, list if dispatcher is None else dispatcher.health)
            stack.enter_context(serving(http, board))
            sinks.append(board)
        if dispatcher is not None:
            sinks.append(stack.enter_context(dispatcher))
        sinks.append(stack.enter_context(screen(as_json, memory)))
        publisher = HomeAssistant(fleet, memory) if home_assistant else None
        collect_garbage_seldom()
        watch(fleet, access, sinks, publisher=publisher, memory=memory)


@app.command()
def log(
    fleet: Fleet,
    since: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Show only the last so long, such as 12h.")
    ] = None,
    as_json: AsJson = False,
    state_dir: StateDir = None,
) -> None:
    """Show what watch has seen on this machine: verdicts, lost sites, replans, mutes and its own downtime."""
    from planner.alerts.journal import default_folder
    from planner.display.past import print_log

    seconds = None if since is None else duration("--since", since)
    print_log(state_dir or default_folder(), check_name("fleet", fleet), seconds, as_json)


@app.command()
@with_access
def mute(
    fleet: Fleet,
    constraint: Annotated[
        str | None, typer.Option(metavar="NAME", help="Mute every alert on this constraint.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="Mute only the alerts that this site's absence causes.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Mute the whole fleet.")] = False,
    length: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="How long, such as 2h. At most 30d.")
    ] = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Why. Every screen shows it.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="End the mute now.")] = False,
    *,
    access: Access,
) -> None:
    """Hold back notifications in every watch, for a time. Verdicts do not change."""
    from planner.monitor.mutes import MAX_SECONDS, MAX_TEXT, WHOLE_FLEET, Target
    from planner.monitor.muting import set_mute

    targets = [WHOLE_FLEET] if everything else []
    targets += [Target("constraint", constraint)] if constraint else []
    targets += [Target("site", check_name("site", site))] if site else []
    if len(targets) != 1:
        raise InputError("give one of --constraint NAME, --site NAME and --all. `status` lists the mutes.")
    if clear and length is not None:
        raise InputError("--clear ends a mute now. Leave out either it or --for.")
    seconds, reason = duration("--for", length or "0"), (reason or "").strip()
    if not clear and not 1 <= seconds <= MAX_SECONDS:
        raise InputError("--for: say how long the mute lasts, from 1s to 30d, such as --for 2h.")
    if not (clear or reason):
        raise InputError('--reason: say why, for whoever else is on call, such as --reason "new fuse".')
    if max(len(reason), len(targets[0].name)) > MAX_TEXT:
        raise InputError(f"--reason and --constraint can have {MAX_TEXT} characters each. Shorten it.")
    print(set_mute(check_name("fleet", fleet), access, targets[0], seconds, reason))
