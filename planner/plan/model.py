"""A plan: every site's rules, with the constraints that they prove."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from planner.spec.globs import Names
from planner.spec.model import Constraint, ScheduledValue
from sitecheck.core.formula import Formula
from sitecheck.core.rules import SitePlan, Window, formulas_of
from sitecheck.core.settings import SensorSettings
from sitecheck.protocol.messages import HEARTBEAT


class FittedSpan(NamedTuple):
    """The rows of history that a plan was made from, so that `replay` can recognise them."""

    start: float  # Unix seconds
    end: float
    rows: int
    digest: str
    held_out: bool  # the history had later rows, which were left out


@dataclass(frozen=True, repr=False)
class Plan:
    """Every site's rules, and the constraints that they prove.

    `reserves` holds what each constraint keeps back from its (min, max). `held` names the sites that kept
    their old rules under `--hold`. `objective` and `reserve_share` record the options that made the plan.
    `heartbeat` is in seconds.
    """

    name: str
    constraints: Mapping[str, Constraint]
    sites: Mapping[str, SitePlan]
    reserves: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    objective: str = "fair"
    reserve_share: float | None = None
    confirm: bool = False
    heartbeat: float = HEARTBEAT
    held: tuple[str, ...] = ()
    compact: bool = False  # `wire = "compact"`
    fitted_on: FittedSpan | None = None
    keepalive: int | None = None  # seconds between a quiet site's pings
    record: float | None = None  # seconds of readings that each node keeps
    timezone: str = ""  # only if a schedule or a block depends on it
    schedules: Mapping[str, ScheduledValue] = field(default_factory=dict)  # those that the constraints use

    def __repr__(self) -> str:
        return f"<Plan {self.name!r}: {len(self.sites):,} sites, {len(self.constraints):,} constraints>"

    @cached_property
    def format(self) -> int:
        """The oldest format that can express it, so that a plan with no new feature runs on any node."""
        if (
            self.keepalive
            or self.record
            or self.timezone
            or self.schedules
            or any(site.schedules for site in self.sites.values())
        ):
            return 3
        # Most sensors of a large fleet share one settings object.
        distinct = {id(each): each for site in self.sites.values() for each in site.sensors.values()}
        formats = [each.format for each in distinct.values()] + [
            each.format for each in self.windows.values()
        ]
        return max([2 if self.compact else 1, *formats])

    @cached_property
    def windows(self) -> dict[str, Window]:
        """Every site's windows, by their names as terms."""
        windowed = (site for site in self.sites.values() if site.windows)
        return {name: window for site in windowed for name, window in site.windows.items()}

    @cached_property
    def sensors(self) -> dict[str, SensorSettings]:
        """Every site's sensors."""
        return {name: settings for site in self.sites.values() for name, settings in site.sensors.items()}

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """The sensors that are computed, each after those that it reads."""
        return formulas_of(self.sensors)

    @property
    def columns(self) -> dict[str, str]:
        """The table column of each measured sensor that a rule reads, directly or not."""
        return {name: column for site in self.sites.values() for name, column in site.columns.items()}

    def names(self) -> Names:
        """What its constraints' texts can name, to parse them again."""
        return Names(self.sensors, self.schedules, self.timezone)

    def sensor_of(self, term: str) -> str:
        """The name of the sensor behind a term."""
        return self.windows[term].sensor if term in self.windows else term
