"""What it costs to get every reading in batches, packed as a recording node packs them.

`plan_and_collect` is the plan, and a `collect` each day. `batched` has no rules: a site sends its readings at
each heartbeat, which is cheap, but finds a violation up to a heartbeat late.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from broker.common.topics import Topics
from planner.history.load import History
from planner.simulate.baselines import SendTimes, Streaming, bare_traffic
from planner.simulate.costs import Comparison
from planner.simulate.traffic import Timers, Traffic, publish_bytes
from sitecheck.record.codec import Block, encode
from sitecheck.record.transfer import ANSWER_READINGS, MAX_PIECE, MIN_PIECE, Answer, Piece, Request

_DAY = 86400.0
# Packing takes microseconds for each reading, so only a sample is packed: a tenth of a second for each period
_SAMPLED_SITES, _SAMPLED_BATCHES, _SAMPLED_READINGS = 20, 2, 1000
_JITTER_MS = 5  # a node dates readings as they arrive, and uneven times pack less well than a table's


def with_uploads(comparison: Comparison, table: History, streaming: Streaming) -> Comparison:
    """The comparison with the two schemes added, if the rows have times."""
    plan, times = comparison.plan, table.times
    if not comparison.seconds:
        return comparison
    places = {name: place for place, name in enumerate(table.sensors)}
    columns = {name: [places[s] for s in site.columns if s in places] for name, site in plan.sites.items()}
    readings = {name: int(table.given[:, own].sum()) for name, own in columns.items()}
    reading = [own for name, own in columns.items() if readings[name]]
    sampled = reading[:: len(reading) // (_SAMPLED_SITES + 1) + 1]
    packed = cache(lambda period: _bytes_a_reading(table, sampled, period))

    def batched(timers: Timers, aliases: bool) -> Traffic:
        batch = (times - times[0]) // timers.heartbeat
        together = SendTimes.of(times, np.diff(batch, prepend=-1) > 0)
        schedules, sizes = {}, {}
        for name, own in streaming.schedules.items():
            schedules[name] = min(together, own, key=lambda schedule: schedule.messages)
            as_text = own.messages * streaming.bare_sizes[name]  # shorter, if a batch has few readings
            sizes[name] = min(readings[name] * packed(timers.heartbeat), as_text) / schedules[name].messages
        return bare_traffic(plan, schedules, sizes, aliases)

    def plan_and_collect(timers: Timers, aliases: bool) -> Traffic:
        days, topics = comparison.seconds / _DAY, Topics(plan.name)
        extra = [
            days * _collect_bytes(topics, name, count / days, packed(_DAY), mqtt5=aliases)
            for name, count in readings.items()
        ]
        return comparison.schemes["plan"](timers, aliases).plus(extra)

    return replace(
        comparison, schemes={**comparison.schemes, "batched": batched, "plan_and_collect": plan_and_collect}
    )


def _bytes_a_reading(table: History, sites: list[list[int]], period: float) -> float:
    """The mean over some batches of `period` seconds. Each of `sites` lists its columns."""
    size, count, random = 0, 0, np.random.default_rng(0)
    for columns in sites:
        rows = np.flatnonzero(table.given[:, columns].any(axis=1))
        times = table.times[rows]
        for first in random.integers(np.searchsorted(times, times[-1] - period) + 1, size=_SAMPLED_BATCHES):
            stop = min(
                np.searchsorted(times, times[first] + period), first + _SAMPLED_READINGS // len(columns) + 1
            )
            block = Block()
            for row, late in zip(
                rows[first:stop], random.integers(_JITTER_MS, size=stop - first), strict=True
            ):
                cells = {
                    table.sensors[at]: table.values.item(row, at) for at in columns if table.given[row, at]
                }
                block.add(round(1000 * table.times[row] + late), cells)
            size, count = size + len(encode(block)), count + block.readings
    return size / max(count, 1)


def _collect_bytes(topics: Topics, site: str, readings: float, each: float, *, mqtt5: bool) -> float:
    """One `collect` of so many readings of `each` bytes: its requests, and each answer in growing pieces."""
    answers = max(math.ceil(readings / ANSWER_READINGS), 1)
    rest = readings * each / answers + len(Answer(0, 0, 0, 0, Block()).encode()) - len(encode(Block()))
    pieces, most, header = [], MIN_PIECE, len(Piece(0, 0, 0, b"").encode())
    while rest > 0:
        pieces.append(header + min(rest, most))
        rest, most = rest - most, min(2 * most, MAX_PIECE)
    request = publish_bytes(
        topics.site(site, "fetch"), len(Request(0).encode()), qos=0, mqtt5=mqtt5, aliased=False
    )
    answer = publish_bytes(topics.site(site, "readings"), pieces, qos=1, mqtt5=mqtt5, aliased=False)
    return answers * float(request + answer.sum())
