"""Warnings about a spec."""

import math
from collections.abc import Hashable, Iterable, Iterator
from itertools import combinations

from broker.common.text import join_truncated
from planner.spec.model import LEARNED_PREFIX, Spec
from planner.spec.schedules import periods_in_use
from sitecheck.core.calendar import DAY
from sitecheck.core.documents import quote
from sitecheck.core.settings import Conditions

_MAX_FILTER_SHAPES = 20  # different sets of `where` paths on one topic: each pair is compared


def spec_warnings(spec: Spec) -> Iterator[str]:
    """What is legal in a spec but seldom meant."""
    for name, constraint in spec.constraints.items():
        if (
            constraint.low == constraint.high
            and not constraint.schedule
            and len({spec.sensor_of(s).site for s in constraint.terms}) > 1
        ):
            yield (
                f"constraint {quote(name)} is an equality across sites, which leaves them no room. "
                "Write it as abs(..) <= tolerance."
            )
    yield from _mixed_units(spec)
    yield from _copies(spec)
    yield from _shared_sources(spec)
    yield from _unused_sensors(spec)
    yield from _missing_ranges(spec)
    yield from _window_lengths(spec)
    yield from _schedules(spec)


def _mixed_units(spec: Spec) -> Iterator[str]:
    units = {name: s.settings.unit for name, s in spec.sensors.items() if s.settings.unit}
    if len(set(units.values())) < 2:
        return
    units |= {name: units[w.sensor] for name, w in spec.windows.items() if w.sensor in units}
    mixed = {}
    for name, constraint in spec.constraints.items():
        found = {*map(units.get, constraint.terms)} - {None}
        if len(found) > 1 and len(set(map(abs, constraint.terms.values()))) == 1:
            mixed[name] = sorted(map(str, found))
    if mixed:
        yield (
            f"readings in different units ({join_truncated(next(iter(mixed.values())))}) are added as they are in "
            f"{join_truncated(mixed)}. Nothing is converted: write a factor, as in a + b / 1000."
        )


def _copies(spec: Spec) -> Iterator[str]:
    """Signs of a line that was copied and not fully edited."""
    sites = dict.fromkeys(sensor.site for sensor in spec.sensors.values())
    folded = [site.strip().casefold() for site in sites]
    if len(set(folded)) < len(folded) and (pair := _duplicates(zip(sites, folded, strict=True))):
        yield f"the sites {pair} are nearly one name, but each needs its own node."
    if len(set(spec.columns.values())) < len(spec.columns) and (pair := _duplicates(spec.columns.items())):
        yield f"the sensors {pair} read the same column of a data file."


def _shared_sources(spec: Spec) -> Iterator[str]:
    """Sensors, at any sites, that would take their readings from the same messages."""
    sources = [(s.settings.topic, s.settings.path) for s in spec.sensors.values() if s.settings.topic]
    if len(set(sources)) == len(sources):
        return
    readers: dict[tuple[str, str], dict[str, Conditions]] = {}
    for name, (_, _, _, settings) in spec.sensors.items():
        if settings.topic:
            readers.setdefault((settings.topic, settings.path), {})[name] = settings.where
    for filters in readers.values():
        if len(filters) > 1 and (pair := _overlapping_filters(filters)):
            yield (
                f"the sensors {pair} read the same topic and path. If they are different devices, correct "
                "the topic, or tell their messages apart with `where`."
            )
            return


def _overlapping_filters(filters: dict[str, Conditions]) -> str | None:
    """Two sensors whose `where` one message could satisfy: they agree on every path that both test."""
    by_paths: dict[frozenset[str], list[str]] = {}
    for name, where in filters.items():
        by_paths.setdefault(frozenset(dict(where)), []).append(name)

    def wanted(name: str, paths: frozenset[str]) -> Hashable:
        return tuple((path, value) for path, value in filters[name] if path in paths)

    for paths, names in by_paths.items():
        if pair := _duplicates((name, wanted(name, paths)) for name in names):
            return pair
    for first, second in combinations(list(by_paths)[:_MAX_FILTER_SHAPES], 2):
        seen = {wanted(name, first & second): name for name in by_paths[first]}
        for name in by_paths[second]:
            if other := seen.get(wanted(name, first & second)):
                return f"{quote(other)} and {quote(name)}"
    return None


def _duplicates(keyed: Iterable[tuple[str, Hashable]]) -> str | None:
    """The first two names that share a key."""
    seen: dict[Hashable, str] = {}
    for name, key in keyed:
        if (first := seen.setdefault(key, name)) != name:
            return f"{quote(first)} and {quote(name)}"
    return None


def _unused_sensors(spec: Spec) -> Iterator[str]:
    if spec.record and not spec.constraints:  # a new fleet, which only records so far
        return
    if len(spec.used) == len(spec.sensors):
        return
    used = set(spec.used)
    unused = {
        name: (s.low, s.high) != (-math.inf, math.inf) for name, s in spec.sensors.items() if name not in used
    }
    for ranged, outcome in ((True, "only the declared range is"), (False, "nothing is")):
        if names := [name for name in unused if unused[name] == ranged]:
            yield f"no constraint reads {join_truncated(names)}, so {outcome} checked there."


def _missing_ranges(spec: Spec) -> Iterator[str]:
    """Terms for which `when_unknown = "range"` can never keep a constraint `ok`."""
    if not any(sensor.settings.assume_range for sensor in spec.sensors.values()):
        return
    sensors = spec.flattened().sensors
    unbounded: dict[str, None] = {}
    for constraint in spec.constraints.values():
        for term, coefficient in constraint.terms.items():
            _, low, high, settings = sensors[term]
            if term in spec.windows and spec.sensor_of(term).settings.max_hourly_rise is not None:
                continue
            towards_min, towards_max = (low, high) if coefficient > 0 else (high, low)
            if settings.assume_range and (
                (constraint.low is not None and math.isinf(towards_min))
                or (constraint.high is not None and math.isinf(towards_max))
            ):
                unbounded[term] = None
    if unbounded:
        yield (
            f'when_unknown = "range" cannot keep a verdict ok while {join_truncated(unbounded, 3)} is unknown: '
            "it has no bound on the side of the limit. Give a sensor `min` and `max`, and a counter `max_hourly_rise`."
        )


def _window_lengths(spec: Spec) -> Iterator[str]:
    if not spec.windows:
        return
    # A learned constraint holds wherever its blocks start.
    written = (each for name, each in spec.constraints.items() if not name.startswith(LEARNED_PREFIX))
    written_terms = {term for constraint in written for term in constraint.terms}
    unaligned, offline = [], []
    for name, window in spec.windows.items():
        is_local = window.zone == spec.timezone != "" or (spec.timezone == "UTC" and window.seconds == DAY)
        if window.is_block and 3600 % window.seconds and not is_local and name in written_terms:
            unaligned.append(name)
        if window.is_counter and spec.sensors[window.sensor].settings.when_offline is not None:
            offline.append(window.sensor)
    if unaligned:
        yield (
            f"the blocks of {join_truncated(unaligned, 3)} do not divide an hour. They are counted from "
            "midnight UTC on 1 January 1970, so they may not start when your local ones do. "
            "Blocks of '1d' and '1mo' follow `timezone`."
        )
    if offline:
        yield (
            f"`when_offline` does not apply to the rise of {join_truncated(dict.fromkeys(offline), 3)}: an offline "
            "counter has a gap. To bound that, give `max_hourly_rise`."
        )


def _schedules(spec: Spec) -> Iterator[str]:
    if not spec.schedules:
        return
    if not spec.timezone:
        yield 'the schedules are in UTC. For local time, add a key like timezone = "Europe/Brussels".'
    used = spec.schedules_in_use
    if unused := [name for name in spec.schedules if name not in used]:
        yield f"no constraint uses the schedule {join_truncated(unused)}."
    for name, (schedule, values) in spec.schedules.items():
        if hidden := set(range(1, len(values))).difference(periods_in_use(schedule)):
            yield (
                f"period {min(hidden)} of schedule {quote(name)} never applies, because the first period that "
                "matches wins. Move it up."
            )
