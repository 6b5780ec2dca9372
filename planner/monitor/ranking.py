"""Which sites are furthest outside their shares, at a cost that does not grow with the fleet."""

import heapq


class Ranking:
    """Sites by their excess, largest first. Outdated entries stay in the heap until they come to its top."""

    __slots__ = ("_excess", "_heap")

    def __init__(self) -> None:
        self._excess: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []

    def __len__(self) -> int:
        return len(self._excess)

    def set(self, site: str, excess: float | None) -> None:
        """Give a site a new excess, or take it out."""
        if excess is None:
            self._excess.pop(site, None)
            return
        self._excess[site] = excess
        heapq.heappush(self._heap, (-excess, site))
        if len(self._heap) > 2 * len(self._excess) + 16:  # so a rebuild is paid for by as many changes
            self._heap = [(-amount, name) for name, amount in self._excess.items()]
            heapq.heapify(self._heap)

    def first(self, count: int) -> list[str]:
        """The sites with the largest excess."""
        found: dict[str, float] = {}
        while self._heap and len(found) < count:
            key, site = heapq.heappop(self._heap)
            if self._excess.get(site) == -key:
                found[site] = key
        for site, key in found.items():
            heapq.heappush(self._heap, (key, site))
        return list(found)
