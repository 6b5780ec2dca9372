"""From a TOML file to a Spec, with an error that names the place of the first fault."""

import re
from pathlib import Path
from typing import Any

import rtoml  # a large spec is mostly parsing, and tomllib is several times slower

from broker.common.errors import InputError
from broker.common.files import MIB, read_text
from broker.common.text import escape_control, suggest
from planner.spec.expression import ExpressionError, parse_constraint
from planner.spec.globs import Names
from planner.spec.hints import toml_hint, unknown_sensor
from planner.spec.inventory import read_inventory
from planner.spec.model import Constraint, ScheduledValue, Sensor, Spec
from planner.spec.schedules import read_schedule
from planner.spec.schema import KeyFault, KeyPath, SpecKeys, check_keys
from planner.spec.sensors import (
    check_choice,
    check_label,
    check_topic_level,
    default_settings,
    read_duration,
    read_sensor,
)
from planner.spec.windows import mixed_blocks_fault
from sitecheck.core.calendar import time_zone
from sitecheck.core.documents import ShapeError, quote
from sitecheck.core.formula import Formula, FormulaError, in_dependency_order
from sitecheck.core.rules import Window
from sitecheck.protocol.messages import HEARTBEAT, MAX_HEARTBEAT, MAX_KEEPALIVE, MIN_HEARTBEAT, MIN_KEEPALIVE

# Several times the largest fleet that is benchmarked, so that a runaway file is refused before it fills memory.
MAX_BYTES = 64 * MIB
MAX_SENSORS = 500_000
MAX_CONSTRAINTS = 200_000
MAX_TERMS = 3_000_000  # counted once for each period
MAX_TIMINGS = 500  # periods, over the schedules that differ in their times: each is one more plan to solve


def load_spec(path: str | Path) -> Spec:
    """Read and check the TOML spec at `path`. Raises InputError, which names the place of the first fault."""
    spec = load_draft_spec(path)
    if not (spec.constraints or spec.record):
        raise InputError(
            f'{path}: there are no constraints. Under [constraints], add one like total = "a + b <= 10", '
            "or run `sitebounds learn` on a history."
        )
    return spec


def load_draft_spec(path: str | Path) -> Spec:
    """Like `load_spec`, but the spec may have no constraints yet."""
    return parse_draft_spec(read_text(Path(path), MAX_BYTES), Path(path))


def parse_draft_spec(text: str, path: Path) -> Spec:
    """Like `load_draft_spec`, for the text that would be saved at `path`."""
    try:
        return _spec(check_keys(_parse_toml(path, text)), path)
    except KeyFault as fault:
        raise InputError(f"{path}{_line_of(text, fault.keys)}: {_format_place(fault.keys)}{fault}") from None


def _parse_toml(path: Path, text: str) -> dict[str, Any]:
    try:
        return rtoml.loads(text)
    except ValueError as error:
        problem = escape_control(str(error))[:300]
    found = re.search(r"at line (\d+)", problem)
    excerpt = text.split("\n", int(found[1]))[int(found[1]) - 1 :][:1] if found else []
    hint = toml_hint(problem, "".join(excerpt)[:1000])
    raise InputError(
        "\n    ".join(
            [f"{path}: not valid TOML: {problem}. {hint}", *(escape_control(e[:100]) for e in excerpt)]
        )
    )


def _spec(keys: SpecKeys, path: Path) -> Spec:
    if "name" not in keys:
        raise KeyFault((), 'the fleet has no name. Start the file with a line like name = "harbour".')
    check_topic_level(("name",), keys["name"])
    heartbeat = read_duration(("heartbeat",), keys.get("heartbeat", HEARTBEAT))
    if not MIN_HEARTBEAT <= heartbeat <= MAX_HEARTBEAT:
        raise KeyFault(("heartbeat",), f"give between {MIN_HEARTBEAT:g} and {MAX_HEARTBEAT:g} seconds.")
    sensors = _sensors(keys, path)
    timezone = _timezone(keys["timezone"]) if "timezone" in keys else ""
    names = Names(sensors, _schedules(keys, sensors, timezone or "UTC"), timezone)
    constraints = _constraints(keys.get("constraints", {}), names)
    spec = Spec(
        name=keys["name"],
        sensors=sensors,
        constraints=constraints,
        heartbeat=heartbeat,
        source=str(path),
        compact=check_choice(("wire",), keys.get("wire", "json"), ("json", "compact")) == "compact",
        windows=_windows_in_use(constraints, names),
        keepalive=_keepalive(keys["keepalive"], heartbeat) if "keepalive" in keys else None,
        record=read_duration(("record",), keys["record"]) if "record" in keys else None,
        timezone=timezone,
        schedules=names.schedules,
    )
    if spec.windows:
        _check_blocks(spec)
    return spec


def _keepalive(stated: str | float, heartbeat: float) -> int:
    keepalive = read_duration(("keepalive",), stated)
    if not (keepalive.is_integer() and MIN_KEEPALIVE <= keepalive <= MAX_KEEPALIVE):
        raise KeyFault(("keepalive",), f"give whole seconds, from {MIN_KEEPALIVE} to {MAX_KEEPALIVE:,}.")
    if keepalive > heartbeat:
        raise KeyFault(("keepalive",), "it is longer than `heartbeat`. Lengthen that, or remove this key.")
    return int(keepalive)


def _timezone(name: str) -> str:
    try:
        time_zone(name)
    except ShapeError:
        from zoneinfo import available_timezones  # slow, so only for the hint

        zones = sorted(available_timezones() - {"localtime"})
        wanted = name.strip().lower().replace(" ", "_")
        alike = [zone for zone in zones if wanted in (zone.lower(), zone.lower().rpartition("/")[2])]
        hint = f" Did you mean {quote(alike[0])}?" if alike else suggest(name, zones)
        usual = ' Give a name like "Europe/Brussels".' if zones else " This machine has none: install tzdata."
        raise KeyFault(("timezone",), f"there is no time zone {quote(name)}.{hint or usual}") from None
    return name


def _schedules(keys: SpecKeys, sensors: dict[str, Sensor], zone: str) -> dict[str, ScheduledValue]:
    schedules, timings = {}, {}
    for name, entry in keys.get("schedules", {}).items():
        if name in sensors:
            raise KeyFault(("schedules", name), "a sensor has this name too. Rename one.")
        schedules[name] = read_schedule(name, entry, zone)
        timings[schedules[name].schedule.periods] = len(schedules[name].values)
        _check_count(sum(timings.values()), MAX_TIMINGS, "periods at different times")
    return schedules


def _sensors(keys: SpecKeys, path: Path) -> dict[str, Sensor]:
    defaults = default_settings(keys)
    _check_count(len(keys.get("sensors", {})), MAX_SENSORS, "sensors")
    sensors = {name: read_sensor(name, entry, defaults) for name, entry in keys.get("sensors", {}).items()}
    if "inventory" in keys:
        if not keys["inventory"]:
            raise KeyFault(("inventory",), "give the path of a CSV file, or remove the key.")
        if not keys["inventory"].isprintable():
            raise KeyFault(("inventory",), "this path has a control character. Write it in single quotes.")
        inventory = path.parent / keys["inventory"]
        for line, name, entry in read_inventory(inventory):
            try:
                if name in sensors:
                    raise KeyFault(("sensors", name), "it is declared twice. Remove one.")
                sensors[name] = read_sensor(name, entry, defaults)
            except KeyFault as fault:
                raise InputError(f"{inventory}, line {line}: {_format_place(fault.keys)}{fault}") from None
            _check_count(len(sensors), MAX_SENSORS, "sensors")
    if not sensors:
        raise KeyFault((), "there are no sensors. List them under [sensors], or name an inventory.")
    _link_formulas(sensors)
    return sensors


def _link_formulas(sensors: dict[str, Sensor]) -> None:
    """Check each formula against the other sensors, and let it go stale with its inputs."""
    formulas = {name: _formula(name, sensors) for name, s in sensors.items() if s.settings.formula}
    try:
        ordered = in_dependency_order(formulas)
    except ShapeError as error:
        raise KeyFault((), f"{error}. Compute one of them from measured sensors.") from None
    for name, formula in ordered.items():
        stale_after = min(sensors[each].settings.stale_after for each in (name, *formula.inputs))
        sensors[name] = sensors[name]._replace(
            settings=sensors[name].settings._replace(stale_after=stale_after)
        )


def _formula(name: str, sensors: dict[str, Sensor]) -> Formula:
    keys, site, text = ("sensors", name, "formula"), sensors[name].site, sensors[name].settings.formula
    try:
        formula = Formula.parse(text)
    except FormulaError as error:
        raise KeyFault(keys, str(ExpressionError(f"{error.problem}.", text, error.place))) from None
    for source in formula.inputs:
        if source not in sensors:
            raise KeyFault(keys, unknown_sensor(source, text, max(text.find(source), 0), sensors))
        if sensors[source].site != site:
            raise KeyFault(
                keys,
                f"{quote(source)} is at site {quote(sensors[source].site)}, but this sensor is at {quote(site)}. "
                "A formula reads only its own site: give them the same `site`.",
            )
    return formula


def _constraints(texts: dict[str, str], names: Names) -> dict[str, Constraint]:
    _check_count(len(texts), MAX_CONSTRAINTS, "constraints")
    constraints, terms = {}, 0
    for name, text in texts.items():
        check_label(("constraints", name), name)
        try:
            constraints[name] = parse_constraint(text, names)
        except ExpressionError as error:
            raise KeyFault(("constraints", name), str(error)) from None
        terms += len(constraints[name].terms) * max(len(constraints[name].periods), 1)
        _check_count(terms, MAX_TERMS, "terms in its constraints")
    return constraints


def _windows_in_use(constraints: dict[str, Constraint], names: Names) -> dict[str, Window]:
    """The parsed windows, without those that cancelled out."""
    if not names.windows:
        return {}
    used = {term for constraint in constraints.values() for term in constraint.terms}
    return {name: window for name, window in names.windows.items() if name in used}


def _check_blocks(spec: Spec) -> None:
    for name, constraint in spec.constraints.items():
        fault = mixed_blocks_fault(constraint.terms, spec.windows)
        if fault and len({spec.sensor_of(term).site for term in constraint.terms}) > 1:
            raise KeyFault(("constraints", name), f"{fault}.")


def _check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise KeyFault(
            (), f"the spec has more than the limit of {limit:,} {things}. Split it into several fleets."
        )


def _format_place(keys: KeyPath) -> str:
    if len(keys) < 2:
        return "".join(f"{escape_control(key)[:80]}: " for key in keys)
    if keys[0] == "schedules" and len(keys) > 3:
        keys = (*keys[:2], f"period {keys[3]}", *keys[4:])
    return (
        f"{keys[0].removesuffix('s')} {quote(keys[1])}"
        + "".join(f", {escape_control(k)[:80]}" for k in keys[2:])
        + ": "
    )


def _line_of(text: str, keys: KeyPath) -> str:
    """Where a key stands, if a plain search finds it: the TOML parser keeps no positions."""
    place = -1
    for key in keys[:3]:  # a period is named by its number, and its keys would be found in the first
        pattern = rf"(?<![\w-])[\"']?{re.escape(key)}[\"']?[ \t]*[=.\]]"
        if found := re.compile(pattern).search(text, max(place, 0)):
            place = found.start()
    return f", line {text.count(chr(10), 0, place) + 1}" if place >= 0 else ""
