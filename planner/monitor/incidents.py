"""Explains broken learned constraints as one incident, by the sensors that they have in common.

One faulty sensor breaks every learned constraint that reads it. So the suspects are a small set of sensors
that covers all the broken constraints, found by greedy set cover.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from broker.common.text import join_truncated, pluralize

MAX_SUSPECTS = 8  # a longer list is no place to start looking


@dataclass(frozen=True, slots=True)
class Incident:
    """The broken constraints, and each suspect sensor with how many of them read it, likeliest first.

    `at_risk` counts those of the constraints that are not known to be violated.
    """

    constraints: tuple[str, ...]
    suspects: tuple[tuple[str, int], ...]
    at_risk: int = 0

    @property
    def sensors(self) -> tuple[str, ...]:
        """The suspects' names."""
        return tuple(sensor for sensor, _ in self.suspects)

    @property
    def cause(self) -> str:
        """`all involve flow`, or `flow is in 5, level is in 2`."""
        total = len(self.constraints)
        if not self.suspects:
            return "the sensors involved are not known"
        if all(count == total for _, count in self.suspects):
            return f"{'it involves' if total == 1 else 'all involve'} {join_truncated(self.sensors)}"
        return join_truncated([f"{sensor} is in {count:,}" for sensor, count in self.suspects])

    def __str__(self) -> str:
        violated = len(self.constraints) - self.at_risk
        if not violated:
            return f"{pluralize(self.at_risk, 'learned constraint')} at risk; {self.cause}"
        more = f" and {self.at_risk:,} at risk" if self.at_risk else ""
        return f"{pluralize(violated, 'learned constraint')} violated{more}; {self.cause}"


def find_incident(broken: Mapping[str, Collection[str]], *, at_risk: int = 0) -> Incident | None:
    """The incident, if any. `broken` maps each broken learned constraint to its sensors.

    Sensors that appear in exactly the same broken constraints cannot be told apart, so all are named.
    At most `MAX_SUSPECTS` are.
    """
    if not broken:
        return None
    readers: dict[str, set[str]] = {}
    for constraint, sensors in broken.items():
        for sensor in sensors:
            readers.setdefault(sensor, set()).add(constraint)
    names = sorted(readers)
    unexplained = {constraint for constraint, sensors in broken.items() if sensors}
    suspects: list[str] = []
    while unexplained and len(suspects) < MAX_SUSPECTS:
        best = max(names, key=lambda name: (len(readers[name] & unexplained), len(readers[name])))
        suspects += [name for name in names if readers[name] == readers[best]]
        unexplained -= readers[best]
    counted = tuple((name, len(readers[name])) for name in suspects[:MAX_SUSPECTS])
    return Incident(tuple(sorted(broken)), counted, at_risk)
