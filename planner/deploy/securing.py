"""`sitebounds mosquitto`: from plans to a broker's folder, which remembers the flags that made it."""

import json
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.files import MIB, read_text, write_atomic
from broker.common.text import join_truncated
from broker.common.topics import topic_fault
from broker.server import mosquitto
from broker.server.credentials import DROPPED, SUFFIX
from broker.server.users import MAX_OPERATORS, SensorTopics, fleet_users, site_user
from planner.alerts.discovery import Discovery
from planner.monitor.roster import Roster
from planner.plan.file import load_plan
from planner.plan.model import Plan
from sitecheck.core.documents import NewerFormatError, ShapeError, field, parse, quote
from sitecheck.protocol.messages import MAX_BYTES

SETTINGS, FORMAT = "settings.json", 1
_KINDS = {"fleet": str, "listen": str, "port": int, "run_as": str, "operators": int}


def secure(paths: Sequence[Path], folder: Path, **flags: Any) -> list[str]:
    """Write a set-up that serves all of the plans, and return lines that say what it holds.

    `flags` are `operators` and the fields of a `mosquitto.Server`. One that is None stays as it was.
    """
    plans = {path: load_plan(path) for path in paths}
    try:
        settings = _previous_flags(folder) | {key: value for key, value in flags.items() if value is not None}
        fleet = settings.setdefault("fleet", plans[paths[0]].name)
        sites = _sensor_topics(plans, fleet)
        server = mosquitto.Server(
            **{f.name: settings[f.name] for f in fields(mosquitto.Server) if f.name in settings}
        )
        set_up = mosquitto.SetUp(folder, server)
        users = fleet_users(
            fleet,
            sites,
            operators=settings.get("operators", 1),
            more=Discovery(fleet).grants,
        )
        packet_bytes = max(map(_packet_bytes, plans.values()))
        if not folder.is_dir():
            folder.mkdir(parents=True)
            folder.chmod(0o755)  # whatever the umask, Mosquitto's account must get in
        kept = {key: settings[key] for key in _KINDS if key in settings}
        kept |= {"tls": bool(server.cert_file), "client_certificates": bool(server.client_ca_file)}
        write_atomic(folder / SETTINGS, json.dumps({"format": FORMAT, **kept}, indent=1) + "\n", 0o644)
        added, dropped = set_up.write(users, len(sites), packet_bytes)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: {error.strerror}. Give a folder that you may write to, with free space, "
            "on a file system that tells upper case from lower."
        ) from None
    credentials, (port, address) = folder / mosquitto.CREDENTIALS, server.listener
    guard = "TLS, client certificates" if server.client_ca_file else "TLS" if server.cert_file else "no TLS"
    renamed = [f"{quote(site)} as {site_user(site)}" for site in sites if site_user(site) != site]
    lines = [
        f"{fleet}: {len(sites):,} sites, {len(users):,} users, messages of up to {packet_bytes // MIB} MiB",
        f"listener: {address} port {port} ({guard}), as the account {set_up.account.pw_name}",
        f"config: {folder / mosquitto.CONFIG}",
        f"passwords: {credentials / f'USER{SUFFIX}'}",
    ]
    if added:
        lines.append(f"added: {join_truncated(added)}")
    if dropped:
        lines.append(
            f"dropped: {join_truncated(dropped)} (their passwords are now in {credentials / DROPPED})"
        )
    if renamed:
        lines.append(f"sites that log in under another name: {join_truncated(renamed)}")
    lines.append(
        "Start Mosquitto with this config. If it is running, reload it, or restart it if the listener has changed."
    )
    return lines


def _previous_flags(folder: Path) -> dict[str, Any]:
    """The last run's flags, so that leaving one out never turns TLS off."""
    path = folder / SETTINGS
    if not path.exists():
        if theirs := [name for name in mosquitto.FILES if (folder / name).exists()]:
            raise InputError(
                f"{folder / theirs[0]}: `sitebounds mosquitto` did not write this file, and would overwrite it. "
                "Give an empty folder."
            )
        return {}
    try:
        document = parse(read_text(path, MIB).encode(), FORMAT)
        settings: dict[str, Any] = {
            k: field(document, k, kind) for k, kind in _KINDS.items() if k in document
        }
        if not (0 <= settings.get("port", 0) < 2**16 and 1 <= settings.get("operators", 1) <= MAX_OPERATORS):
            raise ShapeError("port or operators is out of range")
        if field(document, "tls", bool):
            settings |= {"cert_file": folder / mosquitto.CERTIFICATE, "key_file": folder / mosquitto.KEY}
        if field(document, "client_certificates", bool):
            settings["client_ca_file"] = folder / mosquitto.CLIENT_CA
    except NewerFormatError as error:
        raise InputError(f"{path}: {error}.") from None
    except ShapeError as error:
        raise InputError(
            f"{path}: {error}. Delete all but {mosquitto.CREDENTIALS}/ from the folder, "
            "give the flags again, and publish again."
        ) from None
    return settings


def _sensor_topics(plans: dict[Path, Plan], fleet: str) -> dict[str, set[SensorTopics]]:
    sites: dict[str, set[SensorTopics]] = {}
    for path, plan in plans.items():
        if plan.name != fleet:
            raise InputError(
                f"{path}: it is for the fleet {quote(plan.name)}, and this set-up is for {quote(fleet)}. "
                "Give each fleet its own folder."
            )
        for name, site in plan.sites.items():
            topics = sites.setdefault(name, set())
            for sensor, settings in site.sensors.items():
                used = SensorTopics(settings.topic, settings.availability)
                for topic in used:
                    if topic and (fault := topic_fault(topic)):
                        raise InputError(
                            f"{path}: sensor {quote(sensor)} cannot have the topic {quote(topic)}: {fault}. "
                            "Change it in the spec, and plan again."
                        )
                topics.add(used)
    return sites


def _packet_bytes(plan: Plan) -> int:
    """Room for any site's message, and for the roster to double."""
    largest = max(MAX_BYTES, 2 * len(Roster.of(plan).encode()))
    return min((largest // MIB + 1) * MIB, mosquitto.MAX_PACKET_BYTES)
