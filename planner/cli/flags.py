"""Flags that several commands share, and parsers for their values."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from broker.client.access import FLAG_HELP, Access
from broker.client.negotiation import MAX_KEEPALIVE
from broker.client.outgoing import SAFE_RATE
from broker.common.errors import InputError
from sitecheck.core.documents import quote
from sitecheck.core.durations import seconds

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, a TOML file.", show_default=False)]
PlanPath = Annotated[Path, typer.Argument(metavar="PLAN", help="A plan file.", show_default=False)]
Fleet = Annotated[
    str, typer.Argument(metavar="FLEET", help="The fleet's name, as in the spec.", show_default=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Details = Annotated[bool, typer.Option("--details", help="Also print the tables behind the result.")]

_AWS_HOST = re.compile(r"\.iot\.[\w.-]+\.amazonaws\.com(\.cn)?$")


def with_access(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the broker's flags, gathered into its `access` argument."""

    @functools.wraps(command)
    def run(*, keepalive: str | None, max_rate: int | None, **arguments: Any) -> None:
        access = Access.of(*(arguments.pop(name) for name in FLAG_HELP))
        if max_rate is None and all(_AWS_HOST.search(address.host) for address in access.addresses):
            max_rate = SAFE_RATE
        command(**arguments, access=replace(access, keepalive=_keepalive(keepalive), max_rate=max_rate))

    flags = [
        *(
            _broker_flag(
                name,
                list[str] if name == "broker" else str,
                help=f"{text[0].upper()}{text[1:]}.",
                envvar=f"SITEBOUNDS_{name.upper()}",
                metavar={"broker": "URL", "username": "NAME"}.get(name, "FILE"),
            )
            for name, text in FLAG_HELP.items()
        ),
        # No variable: SITEBOUNDS_KEEPALIVE is the node's, and a long one would keep a monitor on a dead link.
        _broker_flag(
            "keepalive", str, help="MQTT keepalive (default 5s, or 30s for publish).", metavar="DURATION"
        ),
        _broker_flag(
            "max_rate",
            int,
            help=f"Publish at most this many messages a second (default: no limit, or {SAFE_RATE} on AWS IoT).",
            envvar="SITEBOUNDS_MAX_RATE",
            metavar="N",
            min=1,
            max=1_000_000,
        ),
    ]
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "access"]
    signature = inspect.Signature([*own, *flags])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    return run


def _broker_flag(name: str, kind: Any, **settings: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, typer.Option(rich_help_panel="Broker", **settings)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _keepalive(text: str | None) -> int | None:
    if text is None:
        return None
    if not 1 <= (value := duration("--keepalive", text)) <= MAX_KEEPALIVE:
        raise InputError(f"--keepalive {quote(text)}: give from 1 to {MAX_KEEPALIVE:,} seconds.")
    return math.ceil(value)


def share(flag: str, text: str) -> float:
    """`20%` or `0.2`, as a share from 0 to below 1."""
    try:
        value = float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        value = -1
    if not 0 <= value < 1:
        raise InputError(f"{flag} {quote(text)}: give a share below 100%, such as 5% or 0.05.")
    return value


def duration(flag: str, text: str) -> float:
    """`30` or `2m`, in seconds."""
    try:
        return seconds(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
