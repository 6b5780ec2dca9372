"""The `watch` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from broker.client.access import Access
from planner.cli.flags import AsJson, Fleet, duration, with_access

app = typer.Typer()
_IN_FILE = "To keep a secret off the command line, write @FILE: a file with the URL, then any headers."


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
    state_dir: Annotated[
        Path | None,
        _alerting(
            "--state-dir",
            "Where to keep open alerts across restarts. Default: ~/.local/state/sitebounds.",
            "DIR",
        ),
    ] = None,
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
    """Show a fleet's verdicts live, and send alerts. Prints a table on a terminal, or else a line per change."""
    from broker.common.topics import check_name
    from planner.alerts.homeassistant import HomeAssistant
    from planner.display.screen import screen
    from planner.monitor.watch import Sink, watch

    seconds, fleet = duration("--for", hold), check_name("fleet", fleet)
    dispatcher = None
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
        dispatcher = Dispatcher(fleet, seconds, receivers)
    with ExitStack() as stack:
        sinks: list[Sink] = []
        if http is not None:
            from planner.display.web.board import Board
            from planner.display.web.server import serving

            board = Board()
            stack.enter_context(serving(http, board, list if dispatcher is None else dispatcher.health))
            sinks.append(board)
        if dispatcher is not None:
            sinks.append(stack.enter_context(dispatcher))
        sinks.append(stack.enter_context(screen(as_json)))
        watch(fleet, access, sinks, publisher=HomeAssistant(fleet) if home_assistant else None)
