"""Every topic of a fleet, and the names that may appear in one."""

from typing import Literal
from urllib.parse import unquote

from broker.common.errors import InputError

ROOT = "sitebounds"
MAX_NAME_BYTES = 128  # room for any real name, while a topic stays short
DISCOVERY_PREFIX = "homeassistant"
_MAX_LEVELS = 200  # past this, Mosquitto refuses its whole ACL
_ESCAPES = {ord(mark): f"%{ord(mark):02X}" for mark in "% .*>:"}

SiteTopic = Literal["rules", "ask", "report", "entry", "outbox", "lost", "fetch", "readings"]
TO_SITE: tuple[SiteTopic, ...] = ("rules", "ask")
FROM_SITE: tuple[SiteTopic, ...] = ("report", "entry", "outbox", "lost")
RETAINED: tuple[SiteTopic, ...] = ("rules", "report", "entry", "outbox")


def name_fault(name: str) -> str | None:
    """Say why a name cannot be a topic level, or return None if it can."""
    if not name:
        return "it is empty"
    if not name.isprintable():
        return "it has a control character"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"it is longer than {MAX_NAME_BYTES} bytes"
    if name[0] == "$":
        return "it starts with '$'"
    for mark in "/+#":
        if mark in name:
            return f"it has {mark!r} in it"
    return None


def level(name: str) -> str:
    """A name as it stands in a topic. NATS and Mosquitto's ACL and password files cannot hold these characters."""
    return name.translate(_ESCAPES)


class Topics:
    """The topics of one fleet."""

    def __init__(self, fleet: str) -> None:
        self.everything = f"{ROOT}/{level(fleet)}/#"
        self.roster = f"{ROOT}/{level(fleet)}/roster"
        self.echo = f"{ROOT}/{level(fleet)}/echo"
        self.watch = f"{ROOT}/{level(fleet)}/watch"
        self.verdicts = f"{ROOT}/{level(fleet)}/verdicts/"
        self.mutes = f"{ROOT}/{level(fleet)}/mutes/"
        self._sites = f"{ROOT}/{level(fleet)}/sites/"

    def site(self, site: str, kind: SiteTopic) -> str:
        """One site's topic, or with `+` for the site, the filter for all of them."""
        return f"{self._sites}{level(site)}/{kind}"

    def page(self, number: int | str) -> str:
        """One page of a roster that is too large for one message, or with `+`, the filter for all of them."""
        return f"{self.roster}/{number}"

    def split(self, topic: str) -> tuple[str, str]:
        """The site and kind that a topic names, or two empty strings for any other topic."""
        if not topic.startswith(self._sites):
            return "", ""
        site, _, kind = topic[len(self._sites) :].partition("/")
        return unquote(site), kind


def check_name(what: str, name: str) -> str:
    """The name, or an InputError if it cannot be a topic level."""
    if fault := name_fault(name):
        raise InputError(
            f"{what} {name[:MAX_NAME_BYTES]!r} cannot be an MQTT topic level: {fault}. Rename it."
        )
    return name


def topic_fault(topic: str) -> str | None:
    """Say why a sensor's topic cannot be granted, or return None if it can."""
    levels = topic.split("/")
    if levels[0] == ROOT:
        return f"{ROOT}/ holds the fleet's own topics"
    if levels[0] == DISCOVERY_PREFIX and (levels[-1] == "config" or levels[1:] == ["status"]):
        return "it is one of Home Assistant's discovery topics"
    if topic.startswith("$"):
        return "topics that start with $ are the broker's own"
    if "+" in topic or "#" in topic:
        return "it has a wildcard"
    if not topic.isprintable() or topic != topic.strip():
        return "an ACL cannot hold a control character, or a space at either end"
    if len(levels) > _MAX_LEVELS or len(topic) > 1000:
        return f"it has over {_MAX_LEVELS} levels or 1,000 characters"
    return None
