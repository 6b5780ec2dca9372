"""From the flags of `watch` to its receivers, which may be plugins from other packages."""

from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import cast

from broker.client.access import Access
from broker.common.errors import InputError
from broker.common.text import join_truncated, suggest
from planner.alerts.alertmanager import Alertmanager
from planner.alerts.dispatch import Receiver
from planner.alerts.endpoint import Endpoint, Webhook
from planner.alerts.journal import Journal, check_folder, default_folder
from planner.alerts.notifier import Notifier, format_failure

GROUP = "sitebounds.notifiers"


def make_receivers(
    fleet: str,
    access: Access,
    *,
    webhooks: Sequence[str],
    alertmanagers: Sequence[str],
    dead_man: bool,
    plugins: Sequence[str],
    state_dir: Path | None,
) -> list[Receiver]:
    """A receiver for each setting of each flag. Nothing is sent yet. Raises InputError."""
    if dead_man and not alertmanagers:
        raise InputError("--dead-man works only with Alertmanager. Add --alertmanager URL.")
    broker = access.addresses[0]
    user = broker.username or access.username or "anonymous"
    found: list[tuple[str, Notifier, str]] = []
    for setting in webhooks:
        found.append(("webhook", Webhook(Endpoint.of("--webhook", setting)), setting))
    for setting in alertmanagers:
        endpoint = Endpoint.of("--alertmanager", setting)
        found.append(("alertmanager", Alertmanager(endpoint, fleet, user, dead_man=dead_man), setting))
    for setting in plugins:
        found.append((*load_notifier(setting), setting))
    if state_dir is not None:
        check_folder(state_dir)
    watch = fleet, f"{broker.host}:{broker.port}", user
    return [
        Receiver(kind, notifier, Journal(state_dir or default_folder(), [*watch, kind, setting]))
        for kind, notifier, setting in found
    ]


def load_notifier(choice: str) -> tuple[str, Notifier]:
    """Make the notifier that `NAME[=SETTING]` names. No other plugin is imported. Raises InputError."""
    name, _, setting = choice.partition("=")
    installed = entry_points(group=GROUP)
    found = installed.select(name=name)
    if not found:  # the name is not repeated: with the `=` forgotten, it would hold the setting
        raise InputError(
            f"--notifier: no installed plugin has that name.{suggest(name, installed.names)} "
            f"Write NAME or NAME=SETTING. Installed: {join_truncated(sorted(installed.names)) or 'none'}."
        )
    if len(targets := sorted({entry.value for entry in found})) > 1:
        raise InputError(
            f"--notifier {name}: {join_truncated(targets)} all have that name. Uninstall all but one."
        )
    try:
        make = found[name].load()
    except Exception as error:
        why = str(error) if isinstance(error, ImportError) else format_failure(error)
        raise InputError(f"--notifier {name}: cannot load {targets[0]}: {why}. Install it again.") from None
    try:
        notifier = make(setting)
    except Exception as error:
        raise InputError(
            f"--notifier {name}: {format_failure(error).rstrip('.')}. Check its setting."
        ) from None
    if not callable(getattr(notifier, "notify", None)):
        raise InputError(
            f"--notifier {name}: what {targets[0]} returns has no `notify`. Report this to the plugin's author."
        )
    return name, cast(Notifier, notifier)
