"""The plan file: JSON, with a line for each constraint and each site so that a diff shows what changed."""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from decimal import Context, Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

from pydantic_core import to_json  # four times as fast as json.dumps, and it round-trips floats too

from broker.common.errors import ProofError
from broker.common.files import replacing
from broker.common.topics import name_fault
from planner.plan.model import FittedSpan, Plan
from planner.plan.proof import verify
from planner.spec.model import Constraint, ScheduledValue
from sitecheck.core.band import Band
from sitecheck.core.calendar import Schedule
from sitecheck.core.documents import ShapeError, expect, field, number, quote
from sitecheck.core.planfile import damaged, read_plan_document, site_in
from sitecheck.core.rules import SitePlan, read_terms
from sitecheck.core.settings import SensorSettings
from sitecheck.protocol.messages import HEARTBEAT, read_heartbeat, read_keepalive, read_record, read_wire

_PLAN_KEYS = (
    *("format", "name", "constraints", "sites", "schedules", "timezone", "objective", "reserve_share"),
    *("confirm", "heartbeat", "held", "wire", "fitted_on", "keepalive", "record"),
)
_CONSTRAINT_KEYS = ("text", "min", "max", "reserve", "terms", "schedule", "periods")
_RULE_KEYS = ("constraint", "terms", "min", "max", "band", "whole", "schedule", "periods", "bands")
# It has room for any number that a spec can yield, and stays under Python's 4,300 digits for an integer.
_LIMIT = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,2000})?|-?[0-9]{1,1500}/[1-9][0-9]{0,1500}")


def save_plan(plan: Plan, path: str | Path) -> None:
    """Write `plan` to the file at `path`. A crash leaves the old file or the new one, never part of it."""
    with replacing(Path(path)) as file:
        file.writelines(_json_chunks(plan))


def load_plan(path: str | Path) -> Plan:
    """Read the plan file at `path` and verify it.

    Raises InputError if the file is not a plan, or ProofError if its rules do not prove its constraints.
    """
    path = Path(path)
    document = read_plan_document(path)
    try:
        plan = _plan(document, path)
        _check_keys(document)
        if document["format"] < plan.format:  # an older node would read it, and ignore the newer keys
            raise ShapeError(f"it says format {document['format']}, but has keys of format {plan.format}")
    except ShapeError as error:
        raise damaged(path, error) from None
    try:
        verify(plan)
    except ProofError as error:
        raise ProofError(f"{path}: {error}") from None
    return plan


def plan_id(plan: Plan) -> str:
    """A short hash of a plan's whole content."""
    content = hashlib.sha256()
    for chunk in _json_chunks(plan):
        content.update(chunk)
    return content.hexdigest()[:16]


def format_limit(limit: Fraction | None) -> str | None:
    """A limit as text, since a JSON number would round it: a decimal where one is exact, else `1/3`."""
    if limit is None:
        return None
    decimal = Context(prec=60).divide(Decimal(limit.numerator), Decimal(limit.denominator))
    return f"{decimal:f}" if Fraction(decimal) == limit else str(limit)


def read_limit(document: dict[str, Any], key: str) -> Fraction | None:
    """The reverse of `format_limit`. Raises ShapeError."""
    if document.get(key, "") is None:
        return None
    text = field(document, key, str)
    if not _LIMIT.fullmatch(text) or abs(Fraction(text)) > 10**30:
        raise ShapeError(f"{key} must be an exact number in quotes, not {quote(text)}")
    return Fraction(text)


def _json_chunks(plan: Plan) -> Iterator[bytes]:
    head: dict[str, Any] = {
        "format": plan.format,
        "name": plan.name,
        "objective": plan.objective,
        "reserve_share": plan.reserve_share,
        "confirm": plan.confirm,
        "heartbeat": plan.heartbeat,
        "held": plan.held,
    }
    optional = {
        "wire": plan.compact and "compact",
        "keepalive": plan.keepalive,
        "record": plan.record,
        "timezone": plan.timezone,
    }
    head |= {key: value for key, value in optional.items() if value}
    if plan.fitted_on is not None:
        head["fitted_on"] = plan.fitted_on._asdict()
    yield to_json(head)[:-1] + b',\n "constraints": {'
    yield from _lines((name, _constraint_json(plan, name)) for name in plan.constraints)
    if plan.schedules:
        yield b'},\n "schedules": {'
        yield from _lines(
            (name, schedule.to_json() | {"values": list(map(format_limit, values))})
            for name, (schedule, values) in plan.schedules.items()
        )
    yield b'},\n "sites": {'
    yield from _lines((name, site.to_json()) for name, site in plan.sites.items())
    yield b"}}\n"


def _constraint_json(plan: Plan, name: str) -> dict[str, Any]:
    constraint = plan.constraints[name]
    document = {
        "text": constraint.text,
        "min": format_limit(constraint.low),
        "max": format_limit(constraint.high),
        "reserve": plan.reserves.get(name, (0.0, 0.0)),
        "terms": constraint.terms,
    }
    if constraint.schedule is None:
        return document
    periods = [{"min": format_limit(low), "max": format_limit(high)} for low, high in constraint.periods]
    return document | {"schedule": constraint.schedule.to_json(), "periods": periods}


def _lines(entries: Iterable[tuple[str, object]]) -> Iterator[bytes]:
    separator = b"\n  "
    for name, value in entries:
        yield separator + to_json({name: value})[1:-1]
        separator = b",\n  "


def _plan(document: dict[str, Any], path: Path) -> Plan:
    name = field(document, "name", str)
    for level in (name, *document["sites"]):
        if fault := name_fault(level):
            raise ShapeError(f"{quote(level)} cannot be an MQTT topic level: {fault}")
    constraints, reserves = {}, {}
    for label, value in field(document, "constraints", dict).items():
        try:
            constraints[label], reserves[label] = _constraint(label, expect(value, dict, "it"))
        except ShapeError as error:
            raise ShapeError(f"constraint {quote(label)}: {error}") from None
    held = tuple(expect(site, str, "held") for site in field(document, "held", list, []))
    if not set(held) <= set(document["sites"]):
        raise ShapeError("held names a site that is not in the plan")
    if not (constraints or "record" in document):
        raise ShapeError("there are no constraints")
    reserve_share = document.get("reserve_share")
    return Plan(
        name=name,
        constraints=constraints,
        sites={site: site_in(document, site, path) for site in document["sites"]},
        reserves=reserves,
        objective=field(document, "objective", str, "fair"),
        reserve_share=None if reserve_share is None else number(reserve_share, "reserve_share"),
        confirm=field(document, "confirm", bool, False),
        heartbeat=read_heartbeat({"heartbeat": HEARTBEAT} | document),
        held=held,
        compact=read_wire(document),
        keepalive=read_keepalive(document),
        record=read_record(document),
        timezone=field(document, "timezone", str, ""),
        schedules={
            name: _scheduled_value(each) for name, each in field(document, "schedules", dict, {}).items()
        },
        fitted_on=_fitted_span(field(document, "fitted_on", dict)) if "fitted_on" in document else None,
    )


def _scheduled_value(value: object) -> ScheduledValue:
    schedule = Schedule.from_json(value)
    texts = field(expect(value, dict, "a schedule"), "values", list)
    values = [read_limit({"a value": text}, "a value") for text in texts]
    if len(values) != len(schedule.periods) + 1 or None in values:
        raise ShapeError(f"schedule {quote(schedule.name)} needs a value for each period")
    return ScheduledValue(schedule, tuple(each or Fraction(0) for each in values))


def _fitted_span(document: dict[str, Any]) -> FittedSpan:
    return FittedSpan(
        start=number(document.get("start"), "fitted_on start"),
        end=number(document.get("end"), "fitted_on end"),
        rows=field(document, "rows", int),
        digest=field(document, "digest", str),
        held_out=field(document, "held_out", bool),
    )


def _constraint(label: str, document: dict[str, Any]) -> tuple[Constraint, tuple[float, float]]:
    if not label.isprintable():
        raise ShapeError("its name has a control character")
    reserve = [number(side, "reserve") for side in field(document, "reserve", list, [0, 0])]
    if len(reserve) != 2 or min(reserve) < 0:
        raise ShapeError("reserve must be two numbers, neither below 0")
    limits = read_limit(document, "min"), read_limit(document, "max")
    constraint = Constraint(field(document, "text", str), read_terms(document), *limits)
    if "schedule" in document or "periods" in document:
        schedule = Schedule.from_json(document.get("schedule"))
        entries = [expect(each, dict, "a period") for each in field(document, "periods", list)]
        if len(entries) != len(schedule.periods) + 1:
            raise ShapeError("it needs limits for each period of its schedule")
        periods = tuple((read_limit(each, "min"), read_limit(each, "max")) for each in entries)
        constraint = replace(constraint, schedule=schedule, periods=periods)
    return constraint, (reserve[0], reserve[1])


def _check_keys(document: dict[str, Any]) -> None:
    """Refuse a key that no reader uses, since an edit to it would silently do nothing."""
    sites = document["sites"].values()
    rules = [rule for site in sites for rule in site["rules"]]
    _refuse_unknown("the plan", [document], _PLAN_KEYS)
    _refuse_unknown("a constraint", document["constraints"].values(), _CONSTRAINT_KEYS)
    _refuse_unknown("a site", sites, SitePlan._fields)
    _refuse_unknown(
        "a sensor",
        (keys for site in sites for keys in site.get("sensors", {}).values()),
        SensorSettings._fields,
    )
    _refuse_unknown("a rule", rules, _RULE_KEYS)
    _refuse_unknown("a schedule", document.get("schedules", {}).values(), (*Schedule._fields, "values"))
    _refuse_unknown(
        "a schedule", (each for site in sites for each in site.get("schedules", ())), Schedule._fields
    )
    _refuse_unknown("a band", (rule["band"] or {} for rule in rules if "band" in rule), Band._fields)


def _refuse_unknown(kind: str, entries: Iterable[dict[str, Any]], known: Collection[str]) -> None:
    if unknown := set().union(*entries).difference(known):
        listed = ", ".join(sorted(known))
        raise ShapeError(f"{kind} has the unknown key {quote(min(unknown))}; its keys are {listed}")
