"""What one receiver still needs to hear, kept in a file so that a restart of `watch` loses nothing.

That is the problems that have not recovered, and the notifications not yet delivered. The file exists only while
there are some. No failure here stops an alert.
"""

import hashlib
import logging
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.files import MIB, read_text, write_atomic
from planner.alerts.notification import Body, Notification, Subject
from sitecheck.core.documents import ShapeError, dump, expect, field, parse

FORMAT = 1
MAX_BYTES = 256 * MIB  # an open problem and a waiting notification for each of 100,000 subjects
_FALLBACK = "Each constraint's first ok will be notified, in case it is a recovery"

log = logging.getLogger(__name__)


def default_folder() -> Path:
    """The folder that systemd gives a service, or else the user's, as in the XDG specification."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "sitebounds"


def check_folder(folder: Path) -> None:
    """Create the folder if need be. Raises InputError if it cannot be written to."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot keep the alert state there: {error.strerror}. Give --state-dir a writable folder."
        ) from None


class Journal:
    """`identity` tells this watch and receiver from others. Only its hash is stored, since a URL may be a secret.

    `problems` and `waiting` are what the last run left. If that cannot be known, `reliable` is False.
    """

    def __init__(self, folder: Path, identity: Sequence[str]) -> None:
        self.path = folder / f"alerts-{hashlib.sha256(ascii(list(identity)).encode()).hexdigest()[:20]}.json"
        self.problems: dict[Subject, Body] = {}
        self.waiting: list[Notification] = []
        self.reliable = True
        self._failing = False
        try:
            check_folder(folder)
            if self.path.exists():
                self._load()
        except InputError as error:
            self.reliable, self._failing = False, True
            log.warning("%s %s", error, _FALLBACK)

    def save(self, problems: Mapping[Subject, Body], waiting: Sequence[Notification]) -> bool:
        """Replace the file, and return whether that worked. A failure is logged when it begins."""
        entries = [{"subject": subject, "body": body} for subject, body, _ in waiting]
        try:
            if problems or waiting:
                write_atomic(
                    self.path, dump({"format": FORMAT, "problems": problems, "waiting": entries}), 0o600
                )
            else:
                self.path.unlink(missing_ok=True)
        except (InputError, OSError) as error:
            if not self._failing:
                log.warning("a restart of this watch may lose a notification: %s", error)
            self._failing = True
        else:
            self._failing = False
        return not self._failing

    def _load(self) -> None:
        try:
            document = parse(read_text(self.path, MAX_BYTES).encode(), FORMAT)
            problems = {Subject(key): _body(body) for key, body in field(document, "problems", dict).items()}
            waiting = [_notification(entry) for entry in field(document, "waiting", list)]
        except (ShapeError, InputError) as error:
            kept = self.path.with_suffix(".unreadable")
            try:
                self.path.replace(kept)
            except OSError:
                kept = self.path
            raise InputError(f"{kept}: cannot read this alert state ({str(error).rstrip('.')}).") from None
        self.problems, self.waiting = problems, waiting


def _notification(value: object) -> Notification:
    entry = expect(value, dict, "a notification")
    subject = None if entry.get("subject") is None else Subject(field(entry, "subject", str))
    return Notification(subject, _body(entry.get("body")))


def _body(value: object) -> Body:
    body: dict[str, Any] = expect(value, dict, "a notification")
    for key in "event", "text":
        field(body, key, str)
    try:
        dump(body)
    except ValueError:
        raise ShapeError("a number is not finite") from None
    return body
