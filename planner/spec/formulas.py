"""The checks on a spec's formulas that need all of its sensors."""

from planner.spec import hints
from planner.spec.expression import ExpressionError
from planner.spec.model import Sensor
from planner.spec.schema import KeyFault
from sitecheck.core.documents import ShapeError, quote
from sitecheck.core.formula import Formula, FormulaError, in_dependency_order


def link_formulas(sensors: dict[str, Sensor]) -> None:
    """Check each formula against the other sensors, and let it go stale with its inputs. Raises KeyFault."""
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
            raise KeyFault(keys, hints.unknown_sensor(source, text, max(text.find(source), 0), sensors))
        if sensors[source].site != site:
            raise KeyFault(
                keys,
                f"{quote(source)} is at site {quote(sensors[source].site)}, but this sensor is at {quote(site)}. "
                "A formula reads only its own site: give them the same `site`.",
            )
    return formula
