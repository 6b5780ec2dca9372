"""The paper's measures of a spec, and its closing application: intervals that keep an optimum."""

from collections.abc import Container
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from broker.common.errors import InputError
from planner.solve.boxes import paper_program
from planner.solve.conflict import naming_conflicts
from planner.solve.objectives import fairest_optimum
from planner.solve.reach import reach
from planner.solve.rows import Rows
from planner.solve.system import Flags, Floats, System, extremes
from planner.spec.expression import ExpressionError, parse_sum
from planner.spec.globs import Names
from planner.spec.model import Constraint, Spec
from sitecheck.core.rules import format_bounds, format_number

_TOLERANCE = 1e-9  # the solver's


@dataclass(frozen=True)
class KeptOptimum:
    """An expression's maximum, and intervals within which any readings keep it at `floor` or above."""

    maximum: float
    floor: float
    intervals: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Flexibility:
    """The optima of LPs (1), (3) and (7), and each site's weak flexibility once the system is decomposed.

    With mixed signs the sites' figures can add up to more than `partitioned`.
    """

    weak: float
    partitioned: float
    strong: float
    sites: dict[str, float]
    optimum: KeptOptimum | None = None

    def __str__(self) -> str:
        ratio = f"{self.ratio:.3g}" if self.ratio else "infinite" if self.weak > _TOLERANCE else "none"
        width = min(max(map(len, self.sites)), 40)
        lost = self.loss / self.weak if self.weak else 0
        lines = [
            f"weak         {format_number(self.weak):10}  LP (1): one sensor moves at a time",
            f"partitioned  {format_number(self.partitioned):10}  LP (3): sites move independently",
            f"strong       {format_number(self.strong):10}  LP (7): every sensor moves independently",
            f"weak/strong  {ratio}",
            f"loss         {format_number(self.loss):10}  {lost:.0%} of the weak flexibility goes to decomposing",
            "",
            "each site's flexibility:",
            *_cut([f"  {site:{width}}  {format_number(value)}" for site, value in self.sites.items()]),
        ]
        if (kept := self.optimum) is not None:
            lines += [
                "",
                f"the maximum is {format_number(kept.maximum)}; it stays at {format_number(kept.floor)} or above for:",
            ]
            lines += _cut([f"  {format_bounds(name, *pair)}" for name, pair in kept.intervals.items()])
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        """What `flex --json` prints."""
        return asdict(self) | {"ratio": self.ratio, "loss": self.loss}

    @property
    def ratio(self) -> float | None:
        """Weak over strong: near 1 when the sensors hardly depend on each other. None if strong is 0."""
        return self.weak / self.strong if self.strong > _TOLERANCE * self.weak else None

    @property
    def loss(self) -> float:
        """The flexibility that decomposing costs."""
        loss = self.weak - self.partitioned
        return loss if loss > _TOLERANCE * self.weak else 0.0


def _cut(lines: list[str], most: int = 60) -> list[str]:
    if len(lines) <= most:
        return lines
    return [*lines[:most], f"  ... and {len(lines) - most:,} more (see --json)"]


def flexibility(spec: Spec, maximize: str | None = None, within: float | None = None) -> Flexibility:
    """Measure a spec as the paper does. Raises InputError if it is inconsistent or unbounded.

    With an expression to `maximize`, also find the largest box of readings that keeps it at its maximum, or
    `within` that fraction of it.
    """
    if within is not None and maximize is None:
        raise InputError("--within needs an expression. Add --maximize EXPR.")
    spec = spec.flattened()
    optimum = None if maximize is None else _keep_optimum(spec, maximize, within or 0.0)
    system = System.of(_without_idle(spec, ()), every_sensor=True)
    with naming_conflicts(system):
        rows, ends = _scaled(system)
        nowhere = np.zeros(len(rows.limits), dtype=bool)
        weak, strong = (_widths(rows, at_corner).sum() for at_corner in (nowhere, ~nowhere))
        lo, hi = fairest_optimum(rows, rows.shared, *ends)
        budgets = np.where(
            rows.shared[rows.part_row], extremes(rows.parts, lo, hi)[1], rows.limits[rows.part_row]
        )
        local = _widths(replace(rows, matrix=rows.parts, limits=budgets), np.zeros(len(budgets), dtype=bool))
    sites = dict(zip(system.sites, np.bincount(system.site_of, local).tolist(), strict=True))
    return Flexibility(
        weak=float(weak),
        partitioned=float((hi - lo) @ rows.unit),
        strong=float(strong),
        sites=sites,
        optimum=optimum,
    )


def _keep_optimum(spec: Spec, expression: str, within: float) -> KeptOptimum:
    try:
        terms, constant = parse_sum(expression, Names(spec.sensors))
    except ExpressionError as error:
        raise InputError(f"--maximize, {error}") from None
    if not terms:
        raise InputError("--maximize has no sensor in it. Give an expression such as `2*a + b`.")
    spec = _without_idle(spec, terms)
    system = System.of(spec, every_sensor=True)
    with naming_conflicts(system):
        rows, ends = _scaled(system)
        gain = np.array([terms.get(name, 0.0) for name in system.sensors]) * rows.unit
        size = np.abs(gain).max()
        maximum = rows.program().maximize(gain / size).value * size + constant
        floor = maximum - within * abs(maximum)
        kept = {**spec.constraints, "": Constraint(expression, terms, Fraction(floor - constant), None)}
        rows, ends = _scaled(System.of(replace(spec, constraints=kept), every_sensor=True))
        lo, hi = (
            end * rows.unit + 0.0 for end in fairest_optimum(rows, np.ones(len(rows.limits), bool), *ends)
        )
    return KeptOptimum(
        float(maximum),
        float(floor),
        dict(zip(system.sensors, zip(lo.tolist(), hi.tolist(), strict=True), strict=True)),
    )


def _without_idle(spec: Spec, kept: Container[str]) -> Spec:
    """The spec without the sensors that have no range and that nothing reads: they make every measure infinite."""
    used = set(spec.used)
    sensors = {
        name: s
        for name, s in spec.sensors.items()
        if name in used or name in kept or np.isfinite(s.high - s.low)
    }
    return replace(spec, sensors=sensors or spec.sensors)


def _scaled(system: System) -> tuple[Rows, tuple[Floats, Floats]]:
    least, most = reach(system)
    return Rows.of(system, least, most), (least, most)


def _widths(rows: Rows, at_corner: Flags) -> Floats:
    """Each sensor's width at an optimum, in the spec's units."""
    program = paper_program(rows, at_corner)
    return np.asarray(np.maximum(program.widths @ program.widest(rows.unit).x, 0) * rows.unit)
