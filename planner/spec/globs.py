"""Finding the sensors that a glob matches, without trying it on every name."""

import fnmatch
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from planner.spec.model import ScheduledValue
from sitecheck.core.rules import Window

_WILDCARD = re.compile(r"[*?]|\[[^\]]*\]")
_LAST = "\U0010ffff"
_SCAN_LIMIT = 500  # with more candidates than this, an index is quicker than trying each


class Names:
    """The names that expressions can use: a spec's sensors in order, its schedules, and the windows parsed so far."""

    def __init__(
        self, names: Iterable[str], schedules: Mapping[str, ScheduledValue] | None = None, timezone: str = ""
    ) -> None:
        self.schedules, self.timezone = schedules or {}, timezone
        self.order = {name: place for place, name in enumerate(names)}
        self.windows: dict[str, Window] = {}

    def matching(self, glob: str) -> list[str]:
        """The names that match, in the spec's order."""
        literals = _WILDCARD.split(glob)
        found = _starting(self._forward, literals[0])
        if glob != literals[0] + "*":
            if len(found) > _SCAN_LIMIT and literals[-1]:
                ending = _starting(self._backward, literals[-1][::-1])
                found = [name[::-1] for name in ending] if len(ending) < len(found) else found
            if len(found) > _SCAN_LIMIT and (inner := max(literals[1:-1], key=len, default="")):
                found = list(self._containing(inner))
            found = list(filter(re.compile(fnmatch.translate(glob)).match, found))
        return sorted(found, key=self.order.__getitem__)

    @cached_property
    def _forward(self) -> list[str]:
        return sorted(self.order)

    @cached_property
    def _backward(self) -> list[str]:
        return sorted(name[::-1] for name in self.order)

    @cached_property
    def _lines(self) -> str:
        return "\n".join(self.order) + "\n"

    def _containing(self, text: str) -> Iterator[str]:
        lines, end = self._lines, 0
        while (hit := lines.find(text, end)) >= 0:
            end = lines.index("\n", hit)
            yield lines[lines.rfind("\n", 0, hit) + 1 : end]


def _starting(ordered: list[str], prefix: str) -> list[str]:
    return ordered[bisect_left(ordered, prefix) : bisect_left(ordered, prefix + _LAST)]
