"""The node's state directory: its rules, outbox, identity and memory, each in one file with a checksum."""

import logging
import os
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

from broker.common.errors import InputError
from broker.common.files import MIB, locked, write_atomic
from sitecheck.core.documents import NewerFormatError, ShapeError, dump, expect, field, parse, quote
from sitecheck.core.parts import digest
from sitecheck.protocol.messages import RuleUpdate
from sitecheck.protocol.node import InstalledRules
from sitecheck.protocol.outbox import Backlog
from sitecheck.runtime.memory import Memory

NEWEST_STATE_FORMAT = 3
_MAX_BYTES = 256 * MIB  # 32 layers of the largest rule update
_FORGOTTEN = "After a restart, windows fill again and no range is assumed until its sensor has been read."
T = TypeVar("T")

log = logging.getLogger(__name__)


class StateDir:
    """One site's directory, locked against a second node. Raises InputError if it cannot be used."""

    def __init__(self, path: Path, fleet: str, site: str) -> None:
        self._path, self._owner = path, [fleet, site]
        self._rules, self._outbox = path / "rules.json", path / "outbox.json"
        self._memory = path / "memory.json"
        self._failing: set[Path] = set()
        self._lock = ExitStack()
        self.failure = ""  # why the last write that failed did so
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock.enter_context(locked(path))
            for draft in path.glob(".*.json.*.tmp"):  # left by a power cut
                with suppress(OSError):
                    draft.unlink()
        except BlockingIOError:
            raise InputError(
                f"{path}: another node is using it. Stop that one, or give another --state-dir."
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot use it: {error.strerror}. Give another --state-dir.") from None

    def close(self) -> None:
        """Release the lock."""
        self._lock.close()

    def identity(self) -> str:
        """12 hex digits that are the same for every run from this directory, and differ for a copy of it.

        A clone of the whole machine has the same ones. The two nodes then evict each other, which shows too.
        """
        path = self._path / "identity.json"
        outcome = "After a power cut, the broker may take longer to close the old connection."
        token = self._load(
            path, lambda content: field(content, "token", str), absent="", damaged="", outcome=outcome
        )
        # The random token keeps another user of the broker from guessing the id, and so evicting us.
        if not token and self._save(path, {"token": (fresh := os.urandom(16).hex())}, 1, outcome):
            token = fresh
        return digest([self._owner, token, socket.gethostname(), str(self._path.resolve())], 12)

    def load_rules(self) -> InstalledRules:
        """The rules in force. If they are damaged, the site is unknown until it gets a committed plan."""
        outcome = "The site is unknown until the broker or `sitebounds publish` gives it a committed plan."
        return self._load(
            self._rules,
            _read_rules,
            absent=InstalledRules(),
            damaged=InstalledRules(damaged=True),
            outcome=outcome,
        )

    def load_backlog(self) -> Backlog:
        """The violations that may not have been delivered."""
        return self._load(
            self._outbox,
            Backlog.read,
            absent=Backlog(),
            damaged=Backlog(),
            outcome="The past violations in it are lost.",
        )

    def load_memory(self) -> Memory | None:
        """What the last run knew of its sensors, unless that is lost."""
        return self._load(self._memory, Memory.read, absent=None, damaged=None, outcome=_FORGOTTEN)

    def save_memory(self, memory: Memory) -> None:
        """Store it. If that fails, remove the older one, which a full disk still allows."""
        if not self._save(self._memory, memory.to_json(), 1, _FORGOTTEN):
            with suppress(OSError):
                self._memory.unlink()

    def save_rules(self, installed: InstalledRules) -> bool:
        """Store the rules. Returns whether they are on the disk."""
        content = {"layers": [update.to_json() for update in installed.updates], "damaged": installed.damaged}
        # An older release would ignore the new keys in a later plan, so it must refuse the whole file.
        version = max((update.format for update in installed.updates), default=1)
        return self._save(
            self._rules, content, version, "The new plan is not taken; the rules in force stay."
        )

    def save_backlog(self, backlog: Backlog) -> bool:
        """Store the outbox. Returns whether it is on the disk."""
        return self._save(self._outbox, backlog.to_json(), 1, "Past violations are kept in memory only.")

    def _load(
        self, path: Path, read: Callable[[dict[str, Any]], T], *, absent: T, damaged: T, outcome: str
    ) -> T:
        try:
            with path.open("rb") as file:
                document = parse(
                    file.read(min(os.fstat(file.fileno()).st_size, _MAX_BYTES)), NEWEST_STATE_FORMAT
                )
            owner, content = field(document, "owner", list), field(document, "content", dict)
            if document.get("checksum") != digest([owner, content]):
                raise ShapeError("its checksum does not match")
            if owner != self._owner:
                whose = " / ".join(map(quote, owner))
                raise InputError(
                    f"{path}: it belongs to fleet / site {whose}. Give each site its own --state-dir."
                )
            return read(content)
        except FileNotFoundError:
            return absent
        except NewerFormatError as error:
            raise InputError(f"{path}: {error}.") from None
        except PermissionError:
            raise InputError(
                f"{path}: cannot read it. Run as the user who owns the state directory."
            ) from None
        except (ValueError, OSError, RecursionError) as error:
            log.error("%s is damaged: %s. %s", path, error, outcome)
            # It is copied and not moved, or the next start would take this for a new node.
            with suppress(OSError, InputError):
                write_atomic(path.with_suffix(".damaged"), path.read_bytes())
            return damaged

    def _save(self, path: Path, content: dict[str, Any], version: int, outcome: str) -> bool:
        checksum = digest([self._owner, content])
        document = {"format": version, "owner": self._owner, "checksum": checksum, "content": content}
        try:
            write_atomic(path, dump(document))
        except InputError as error:
            if path not in self._failing:
                log.error("%s %s", error, outcome)
            self._failing.add(path)
            self.failure = str(error)
            return False
        self._failing.discard(path)
        return True


def _read_rules(content: dict[str, Any]) -> InstalledRules:
    updates = tuple(
        RuleUpdate.read(expect(update, dict, "an update")) for update in field(content, "layers", list)
    )
    return InstalledRules(updates, field(content, "damaged", bool))
