"""Each option of `sitecheck run`, declared once for its flag, its variable and its key in the config file."""

import math
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from broker.client.access import FLAG_HELP
from broker.common.files import MIB
from broker.common.topics import topic_fault
from sitecheck.core.documents import quote
from sitecheck.core.durations import seconds
from sitecheck.sources.stream import FORMATS

Reader = Callable[[Any], Any]  # from a flag's text or a TOML value; raises ValueError with the fix


class Option(NamedTuple):
    """One option. One that `repeats` gathers its flags into a list."""

    name: str
    metavar: str
    read: Reader
    help: str
    default: Any = None
    repeats: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def variable(self) -> str:
        return f"SITEBOUNDS_{self.name.upper()}"


def text(value: object) -> str:
    """Text that is not empty."""
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError(f"expected text, in quotes in a config file; found {quote(value)}")
    return value


def path(value: object) -> Path:
    """A file or folder."""
    return Path(text(value))


def number(value: object) -> float:
    """A finite number."""
    try:
        if type(value) in (str, int, float) and math.isfinite(found := float(value)):  # type: ignore[arg-type]
            return found
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"expected a number; found {quote(value)}")


def duration(minimum: float, maximum: float = 86400) -> Reader:
    """Reads a length of time, as seconds."""

    def read(value: object) -> float:
        if not minimum <= (length := seconds(value if isinstance(value, str) else number(value))) <= maximum:
            raise ValueError(f"give a time from {minimum:g} to {maximum:,.0f} seconds")
        return length

    return read


def _mebibytes(value: object) -> int:
    if not 1 <= (size := number(value)) <= 16384:  # the node keeps a list of files of a quarter of a MiB
        raise ValueError("give a number of MiB from 1 to 16384")
    return int(size * MIB)


def _names(value: object) -> list[str]:
    return [text(name) for name in (value if isinstance(value, list) else [value])]


def _topic(value: object) -> str:
    if fault := topic_fault(topic := text(value)):
        raise ValueError(f"{fault}. Give a topic such as site/allowed")
    return topic


def _choice(*words: str) -> Reader:
    def read(value: object) -> object:
        if value not in words:
            raise ValueError(f"give {', '.join(words[:-1])} or {words[-1]}, not {quote(value)}")
        return value

    return read


def _urls(value: object) -> list[str]:
    """No error here repeats the value, which could hold a password."""
    urls: list[Any] = value if isinstance(value, list) else [value]
    if not urls or not all(isinstance(url, str) for url in urls):
        raise ValueError("give a URL in quotes, or a list of them")
    return urls


def _command(value: object) -> list[str]:
    words = value if isinstance(value, list) else shlex.split(text(value))
    if not words or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise ValueError('give a program and its arguments, such as ["/usr/local/bin/shed", "pump"]')
    return words


def _access(prefix: str, helps: dict[str, str]) -> list[Option]:
    kinds: dict[str, tuple[str, Reader]] = {"broker": ("URL", _urls), "username": ("NAME", text)}
    return [
        Option(prefix + name, *kinds.get(name, ("FILE", path)), words, repeats=name == "broker")
        for name, words in helps.items()
    ]


SENSOR_PREFIX = "sensor_"
_SENSOR_HELP = {name: f"like --{name.replace('_', '-')}, for the sensors' broker" for name in FLAG_HELP} | {
    "broker": "the broker that has the sensors' topics (default: the fleet's broker)"
}
ACTION_OPTIONS = (
    Option("on_violation", "COMMAND", _command, "a command to run, without a shell, when a rule is broken"),
    Option("on_recovery", "COMMAND", _command, "a command to run when every rule holds again"),
    Option(
        "on_violation_gap",
        "TIME",
        duration(0.1),
        "the least time from the first to the next run of either (default 5s)",
        5.0,
    ),
    Option("on_violation_timeout", "TIME", duration(0.1), "kill either after this long (default 30s)", 30.0),
)
ACTION_HEADING = "Local commands"
GROUPS = {
    "The node": (
        Option("fleet", "NAME", text, "the fleet's name, which is `name` in the spec"),
        Option("site", "NAME", text, "this site's name in the spec"),
        Option("state_dir", "DIR", path, "the folder where the node keeps its rules"),
        Option(
            name="record_limit",
            metavar="MIB",
            read=_mebibytes,
            help="the most that readings may take there, if the plan has `record` (default 256)",
            default=256 * MIB,
        ),
    ),
    "The fleet's broker": (
        *_access("", FLAG_HELP),
        Option(
            "keepalive",
            "TIME",
            duration(1, 65535),
            "MQTT keepalive, also for --sensor-broker (default: from the plan, whose `keepalive` it can only shorten)",
        ),
    ),
    "Readings": (
        Option(
            name="input_format",
            metavar="FORMAT",
            read=_choice("auto", *FORMATS, "none"),
            help=f"the format of stdin: auto (the default), {', '.join(FORMATS)}, or none to not read it",
            default="auto",
        ),
        Option(
            name="decimal",
            metavar="MARK",
            read=_choice("point", "comma"),
            help="the decimal mark of CSV on stdin: point or comma (default: as its numbers show)",
        ),
        Option(
            name="timestamps",
            metavar="WHICH",
            read=_choice("retained", "all", "none"),
            help="which readings are judged stale by comparing their own timestamp with this machine's clock: "
            "retained (retained MQTT messages; the default), all or none",
            default="retained",
        ),
        *_access(SENSOR_PREFIX, _SENSOR_HELP),
    ),
    ACTION_HEADING: ACTION_OPTIONS,
    "Following the site's share": (
        Option(
            "allowed_topic", "TOPIC", _topic, "publish what each sensor is allowed here, on --sensor-broker"
        ),
        Option("allowed_sensor", "NAME", _names, "publish only this sensor's (repeatable)", repeats=True),
    ),
}
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}
# These give a table for each sensor or source, so they merge by name.
TABLES = (
    Option(
        "poll",
        "SENSOR=FILE[,KEY=VALUE...]",
        dict,
        "read a sensor from a file at intervals. Keys: every, scale, offset, timeout, max_age",
    ),
    Option("source", "NAME[,KEY=VALUE...]", dict, "read from an installed plugin, with these settings"),
)
