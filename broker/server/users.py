"""Who may log in to a secured broker, and the least that each must read and write."""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from broker.common.topics import FROM_SITE, RETAINED, TO_SITE, Topics

MAX_OPERATORS = 100  # far more than a team needs, so that a typo cannot write a million passwords
_MAX_NAME = 100  # a user's name is also a file's


class Grant(NamedTuple):
    """One line of an ACL."""

    access: Literal["read", "write", "readwrite"]
    topic: str


class SensorTopics(NamedTuple):
    """Where a sensor's readings come, and where its device says that it is online. Either may be empty."""

    readings: str
    availability: str


def site_user(site: str) -> str:
    """A site's user. Every other user has a dot in its name, and this never has."""
    return _shortened(_escaped(site))


def fleet_users(
    fleet: str,
    sites: Mapping[str, Collection[SensorTopics]],
    *,
    operators: int,
    more: Mapping[str, Sequence[Grant]],
) -> dict[str, Sequence[Grant]]:
    """Each user's grants.

    Args:
        fleet: The fleet's name.
        sites: For each site, the topics of each of its sensors. None may have a `topic_fault`.
        operators: How many users each operator role gets.
        more: Further grants for operator roles, old or new.
    """
    topics = Topics(fleet)
    users: dict[str, Sequence[Grant]] = {}
    roles = _roles(topics)
    for role, added in more.items():
        roles.setdefault(role, []).extend(added)
    for role, grants in roles.items():
        for number in range(1, operators + 1):
            users[f"operator.{role}" if number == 1 else f"operator.{role}.{number}"] = grants
    for site, sensors in sites.items():
        users[site_user(site)] = [
            *(Grant("read", topics.site(site, kind)) for kind in (*TO_SITE, "fetch")),
            *(Grant("write", topics.site(site, kind)) for kind in (*FROM_SITE, "readings")),
            *(Grant("read", topic) for topic in sorted(_all_topics(sensors))),
        ]
    return users | dict(_devices(sites))


def _roles(topics: Topics) -> dict[str, list[Grant]]:
    roster = topics.roster, topics.page("+")
    mutes = topics.mutes + "+"
    from_sites = [topics.site("+", kind) for kind in FROM_SITE]
    reading_roster = [Grant("read", topic) for topic in roster]
    listening = [*reading_roster, *(Grant("read", topic) for topic in (*from_sites, mutes))]
    asking = Grant("write", topics.site("+", "ask"))
    return {
        "publish": [
            *(Grant("readwrite", topic) for topic in (*roster, topics.echo, mutes)),
            *(Grant("read", topics.site("+", kind)) for kind in ("rules", "report")),
            *(Grant("write", topics.site("+", kind)) for kind in RETAINED),  # it clears a retired site's
        ],
        "watch": [*listening, asking, Grant("write", mutes)],
        "status": [*listening, asking],
        "messages": [*listening, *(Grant("read", topics.site("+", kind)) for kind in TO_SITE)],
        "mute": [*reading_roster, Grant("readwrite", mutes)],
        "collect": [
            *reading_roster,
            Grant("write", topics.site("+", "fetch")),
            *(Grant("read", topics.site("+", kind)) for kind in ("readings", "entry")),
        ],
    }


def _all_topics(sensors: Collection[SensorTopics]) -> set[str]:
    return {topic for sensor in sensors for topic in sensor if topic}


def _devices(sites: Mapping[str, Collection[SensorTopics]]) -> Iterator[tuple[str, list[Grant]]]:
    """A user for each topic, and a gateway user for those of a site's topics that no other site reads.

    A device has one connection, so the user of a readings topic may also write its availability topics.
    """
    writes: dict[str, set[str]] = {}
    for sensors in sites.values():
        for sensor in sensors:
            for topic in _all_topics([sensor]):
                writes.setdefault(topic, {topic})
            if sensor.readings and sensor.availability:
                writes[sensor.readings].add(sensor.availability)
    for topic in sorted(writes):
        user = _shortened(".".join(["device", *map(_escaped, topic.split("/"))]))
        yield user, [Grant("write", granted) for granted in sorted(writes[topic])]
    readers = Counter(topic for sensors in sites.values() for topic in _all_topics(sensors))
    for site, sensors in sites.items():
        if len(own := sorted(topic for topic in _all_topics(sensors) if readers[topic] == 1)) > 1:
            yield f"gateway.{site_user(site)}", [Grant("write", topic) for topic in own]


def _escaped(name: str) -> str:
    return re.sub(r"^-|[^A-Za-z0-9_-]", lambda mark: "".join(f"%{b:02X}" for b in mark[0].encode()), name)


def _shortened(name: str) -> str:
    if len(name) <= _MAX_NAME:
        return name
    return f"{name[: _MAX_NAME - 33]}~{hashlib.sha256(name.encode()).hexdigest()[:32]}"
