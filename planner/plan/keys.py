"""Refuses a plan file that has a key which no reader uses, since an edit to it would silently do nothing."""

from collections.abc import Iterable, Set
from typing import Any

from sitecheck.core.band import Band
from sitecheck.core.calendar import Schedule
from sitecheck.core.documents import ShapeError, quote
from sitecheck.core.rules import SitePlan
from sitecheck.core.settings import SensorSettings

_OPTION_KEYS = (
    "objective",
    "reserve_share",
    "confirm",
    "heartbeat",
    "held",
    "wire",
    "fitted_on",
    "keepalive",
    "record",
    "timezone",
    "schedules",
)
_PLAN_KEYS = frozenset(("format", "name", "constraints", "sites", *_OPTION_KEYS))
_CONSTRAINT_KEYS = frozenset(("text", "min", "max", "reserve", "terms", "schedule", "periods"))
_RULE_KEYS = frozenset(("constraint", "terms", "min", "max", "band", "whole", "schedule", "periods"))
_SITE_KEYS = frozenset(SitePlan._fields)
_SENSOR_KEYS = frozenset(SensorSettings._fields)
_BAND_KEYS = frozenset(Band._fields)


def check_plan_keys(document: dict[str, Any]) -> None:
    """Raise ShapeError at an unknown key. The document's shape must have been checked already."""
    sites = document["sites"].values()
    rules = [rule for site in sites for rule in site["rules"]]
    _check("the plan", [document], _PLAN_KEYS)
    _check("a constraint", document["constraints"].values(), _CONSTRAINT_KEYS)
    _check("a site", sites, _SITE_KEYS)
    _check("a sensor", (keys for site in sites for keys in site.get("sensors", {}).values()), _SENSOR_KEYS)
    _check("a rule", rules, _RULE_KEYS)
    _check("a schedule", document.get("schedules", {}).values(), {*Schedule._fields, "values"})
    _check("a schedule", (each for site in sites for each in site.get("schedules", ())), {*Schedule._fields})
    _check("a band", (rule["band"] or {} for rule in rules if "band" in rule), _BAND_KEYS)


def _check(kind: str, entries: Iterable[dict[str, Any]], known: Set[str]) -> None:
    if unknown := set().union(*entries) - known:
        listed = ", ".join(sorted(known))
        raise ShapeError(f"{kind} has the unknown key {quote(min(unknown))}; its keys are {listed}")
