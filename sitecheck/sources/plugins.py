"""Third-party sources. An entry point is called with its settings, and returns an iterable of readings."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated, suggest
from sitecheck.core.documents import quote
from sitecheck.sources.arrivals import Deliver
from sitecheck.sources.lines import as_reading

GROUP = "sitecheck.sources"
FIRST_BACKOFF, MAX_BACKOFF = 1.0, 60.0  # seconds: quick after a glitch, and quiet while a device is away
_MAX_SENSORS = 500_000  # as in a spec
Readings = Iterable[Mapping[str, object]]

log = logging.getLogger(__name__)


def _format_error(error: BaseException) -> str:
    return escape_control(f"{type(error).__name__}: {error}"[:200])


def _as_scalar(value: object) -> object:
    """A plugin's own types are converted on its own thread, where an error counts as its failure."""
    return value if type(value) in (str, bool) else as_reading(value)


def _load(name: str) -> Callable[[dict[str, Any]], Readings]:
    installed = entry_points(group=GROUP)
    if name not in installed.names:
        known = sorted(installed.names)
        hint = suggest(name, known) or (f" Installed: {join_truncated(known)}." if known else "")
        raise InputError(f"no source {quote(name)} is installed for this Python.{hint} Install its package.")
    try:
        opener: Callable[[dict[str, Any]], Readings] = installed[name].load()
    except Exception as error:
        raise InputError(
            f"source {quote(name)} does not load ({_format_error(error)}). Reinstall it."
        ) from None
    return opener


class Plugin:
    """One source, loaded and opened. Raises InputError if it is absent, or refuses its settings."""

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self._name, self._settings, self._open = f"source {quote(name)}", settings, _load(name)
        self._sensors: set[str] = set()
        self._readings: Readings | None = None
        try:
            self._readings = self._open(dict(settings))
        except (ValueError, KeyError, InputError) as error:
            raise InputError(
                f"{self._name} refuses its settings ({_format_error(error)}). Correct them."
            ) from None
        except Exception:  # such as a device that is not plugged in yet; the next try will log it
            pass

    def start(self, deliver: Deliver, errors: ErrorCounter) -> None:
        """Follow it on its own thread. While it fails its sensors are unknown, and it is opened again."""
        threading.Thread(target=self._run_forever, args=(deliver, errors), daemon=True).start()

    def _run_forever(self, deliver: Deliver, errors: ErrorCounter) -> None:
        backoff = FIRST_BACKOFF
        while True:
            began = monotonic()
            try:
                self._follow(deliver)
            except BaseException as error:  # a plugin may even call exit()
                fault = (
                    f"{self._name} failed ({type(error).__name__}); its sensors are unknown until it is back"
                )
                errors.add(_format_error(error), fault)
            else:
                log.info("%s has ended", self._name)
                return
            deliver(dict.fromkeys(self._sensors))
            backoff = FIRST_BACKOFF if monotonic() - began > MAX_BACKOFF else backoff
            time.sleep(backoff)
            backoff = min(2 * backoff, MAX_BACKOFF)

    def _follow(self, deliver: Deliver) -> None:
        readings, self._readings = self._readings, None
        for given in self._open(dict(self._settings)) if readings is None else readings:
            values = {str(name): _as_scalar(value) for name, value in given.items()}
            if len(self._sensors) < _MAX_SENSORS:
                self._sensors.update(values)
            deliver(values)
