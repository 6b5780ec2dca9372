"""The settings of a running node: flags override variables, and variables override the config file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from broker.client.access import FLAG_HELP, Access, with_flags
from broker.common.errors import InputError
from broker.common.files import MIB, read_text
from broker.common.text import suggest
from sitecheck.cli import options
from sitecheck.cli.options import OPTIONS, SENSOR_PREFIX, TABLES, Option, Reader
from sitecheck.core.documents import quote
from sitecheck.sources.polled import Poll

FORMAT = 1
CONFIG_VARIABLE = "SITEBOUNDS_CONFIG"
MAX_SOURCES = 256  # of each kind; every one has a thread
_POLL_KEYS: dict[str, Reader] = {
    "path": options.path,
    "every": options.duration(0.01),
    "scale": options.number,
    "offset": options.number,
    "timeout": options.duration(0.01),
    "max_age": options.duration(0.01, 365 * 86400),
}
_BEFORE_KEY = re.compile(r",\s*(?=[\w.-]+=)")


class Config:
    """Every setting, checked. `flags` has what was typed, by option name. Raises InputError."""

    def __init__(self, flags: Mapping[str, Any], environment: Mapping[str, str]) -> None:
        self.values = {name: option.default for name, option in OPTIONS.items()}
        self.sources: dict[str, dict[str, Any]] = {}
        self._polls: dict[str, Poll] = {}
        if path := flags.get("config") or environment.get(CONFIG_VARIABLE):
            self._take_file(Path(path))
        for prefix in ("", SENSOR_PREFIX):
            if environment.get(_password_variable(prefix)):
                self.values[f"{prefix}password_file"] = None
        for option in (*OPTIONS.values(), *TABLES):
            if typed := environment.get(option.variable):
                self._take_typed(option.variable, option, typed.split(";") if option in TABLES else typed)
            if flags.get(option.name) is not None:
                self._take_typed(option.flag, option, flags[option.name])
        self._check_whole()

    @property
    def polls(self) -> list[Poll]:
        """The files to poll."""
        return list(self._polls.values())

    def access(self, prefix: str = "") -> Access:
        """How to reach the fleet's broker, or with SENSOR_PREFIX the sensors'. They share no credentials."""
        settings = {name: self.values[prefix + name] for name in FLAG_HELP}
        flags = prefix.replace("_", "-")
        try:
            access = Access.of(
                settings.pop("broker"), **settings, password_variable=_password_variable(prefix)
            )
        except InputError as error:
            raise InputError(with_flags(str(error), flags)) from None
        return replace(access, flags=flags)

    def _take_file(self, path: Path) -> None:
        document = _parse(path)
        if type(found := document.pop("format", FORMAT)) is not int or found != FORMAT:
            raise InputError(
                f"{path}: format is {quote(found)}, but this release reads the number {FORMAT}. "
                "Correct the key, or upgrade sitecheck."
            )
        for key, value in document.items():
            if key in ("password", f"{SENSOR_PREFIX}password"):
                raise InputError(
                    f"{path}: a password is not kept here. Put it in a file, and give {key}_file."
                )
            _check_key(str(path), key, [*OPTIONS, *(table.name for table in TABLES), "format"])
            if key in OPTIONS:
                self.values[key] = read_value(f"{path}: {key}", OPTIONS[key].read, value, path.parent)
                continue
            if not isinstance(value, dict) or not all(isinstance(entry, dict) for entry in value.values()):
                raise InputError(
                    f"{path}: {key}: give each its own table, under a heading like [{key}.NAME]."
                )
            for name, entry in value.items():
                self._take_table(f"{path}: {key} {quote(name)}", key, name, entry, path.parent)

    def _take_typed(self, place: str, option: Option, typed: Any) -> None:
        if option not in TABLES:
            self.values[option.name] = read_value(place, option.read, typed)
            return
        named = set()
        for group in filter(str.strip, typed):
            first, *rest = _BEFORE_KEY.split(group.strip())
            name, mark, path = first.partition("=")
            if not name or bool(mark) != (option.name == "poll") or name in named:
                raise InputError(f"{place} {quote(group)}: write it as {option.metavar}, and each name once.")
            named.add(name)
            entry = ({"path": path} if mark else {}) | dict(piece.split("=", 1) for piece in rest)
            self._take_table(f"{place} {quote(name)}", option.name, name, entry, Path())

    def _take_table(self, place: str, kind: str, name: str, entry: dict[str, Any], folder: Path) -> None:
        if kind == "source":
            self.sources[name] = entry
            return
        for key in entry:
            _check_key(place, key, _POLL_KEYS)
        if "path" not in entry:
            raise InputError(f'{place}: it names no file. Add path = "...".')
        keys = {key: read_value(f"{place}: {key}", _POLL_KEYS[key], entry[key], folder) for key in entry}
        if keys.get("scale") == 0:
            raise InputError(f"{place}: scale: 0 would hide every reading. Give another.")
        self._polls[name] = Poll(name, **keys)

    def _check_whole(self) -> None:
        for name in ("fleet", "site", "state_dir"):
            if self.values[name] is None:
                option = OPTIONS[name]
                raise InputError(
                    f"{option.flag} is missing. Give it, or set {option.variable}, or {name} in a --config file."
                )
        for name in (*(SENSOR_PREFIX + name for name in FLAG_HELP), "allowed_topic"):
            if self.values[name] is not None and self.values[f"{SENSOR_PREFIX}broker"] is None:
                raise InputError(f"{OPTIONS[name].flag} needs its broker. Add --sensor-broker.")
        if max(len(self._polls), len(self.sources)) > MAX_SOURCES:
            raise InputError(f"a node takes {MAX_SOURCES} polled files, and as many sources. Split the site.")


def read_value(place: str, read: Reader, value: object, folder: Path = Path()) -> Any:
    """A setting's value, or InputError. A path counts from `folder`."""
    try:
        found = read(value)
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from None
    return folder / found if isinstance(found, Path) else found


def _password_variable(prefix: str) -> str:
    return f"SITEBOUNDS_{prefix.upper()}PASSWORD"


def _check_key(place: str, key: str, known: Collection[str]) -> None:
    if key in known:
        return
    hint = suggest(key, known) or f" The keys here are {', '.join(known)}."
    if key in OPTIONS:
        hint = " Move it above the first [heading]."
    raise InputError(f"{place}: unknown key {quote(key)}.{hint}")


def _parse(path: Path) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(read_text(path, MIB // 16))
    except (ValueError, RecursionError) as error:
        why = "nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        raise InputError(f"{path}: not TOML: {why}. Correct that line.") from None
