"""`learn --accept`: move the learned limits that readings broke, although they were normal."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from planner.history.load import History
from planner.learn.constraint import LearnedConstraint
from planner.learn.signals import MAX_READING, constraint_series, logged_decimals
from planner.solve.system import Floats
from planner.spec.model import Sensor

MARGIN = 0.1  # of the width, past the extreme: a limit at the extreme itself would break again the next day
LARGE_MOVE = 0.5  # of the width: a fault must then be twice as far from the old middle to be seen
_FLOAT_ERROR = 1e-9  # of the width: a node's exact sum may break a limit that a float sum only touches


class Move(NamedTuple):
    """One limit of the constraint `name` moves from `old` to `new`, since `rows` rows broke it."""

    name: str
    side: str  # "low" or "high"
    old: float
    new: str  # as it is written
    rows: int
    share: float  # the distance moved, as a share of the constraint's width


class Review(NamedTuple):
    """What some normal readings do to the learned constraints."""

    moves: list[Move]  # the largest first
    unjudged: list[str]  # constraints that were unknown on every row
    out_of_range: list[str]  # sensors with readings past their declared range, which no limit follows


def review(
    constraints: Sequence[LearnedConstraint], normal: History, sensors: Mapping[str, Sensor]
) -> Review:
    """Find the limits that `normal` breaks. It need not have every sensor."""
    sensors = {  # a reading too large for any limit is out of range too
        name: sensor._replace(low=max(sensor.low, -MAX_READING), high=min(sensor.high, MAX_READING))
        for name, sensor in sensors.items()
    }
    columns = dict(zip(normal.sensors, normal.values.T, strict=True))
    decimals = {
        name: logged_decimals(values[np.abs(values) <= MAX_READING]) for name, values in columns.items()
    }
    present = [constraint for constraint in constraints if constraint.terms.keys() <= columns.keys()]
    moves, judged = [], set()
    for index, values in constraint_series(present, normal, sensors):
        constraint = present[index]._replace(decimals=max(decimals[name] for name in present[index].terms))
        if len(known := values[np.isfinite(values)]):
            judged.add(constraint.name())
            moves += _moves(constraint, known, sensors)
    return Review(
        moves=sorted(moves, key=lambda move: -move.share),
        unjudged=[constraint.name() for constraint in constraints if constraint.name() not in judged],
        out_of_range=[
            name
            for name, values in columns.items()
            if ((values < sensors[name].low) | (values > sensors[name].high)).any()
        ],
    )


def _moves(constraint: LearnedConstraint, values: Floats, sensors: Mapping[str, Sensor]) -> list[Move]:
    low, high = constraint.low, constraint.high
    least, most = float(values.min()), float(values.max())
    width = high - low
    if not 0 < width < math.inf:  # the user has deleted a side, so the readings give the scale
        ends = [end for end in (low, high, least, most) if math.isfinite(end)]
        width = max(ends) - min(ends)
    if not width:
        return []
    moved = constraint._replace(low=least - MARGIN * width, high=most + MARGIN * width)
    new_low, new_high = moved.written_limits(sensors, width)
    moves = []
    for side, sign, old, new in ("low", -1, low, new_low), ("high", 1, high, new_high):
        # One reading against a limit that a float holds exactly, such as 0, leaves no doubt.
        exact = constraint.kind == "value" and constraint.level_of and Decimal(repr(old)) == Decimal(old)
        rows = int(np.count_nonzero(sign * (values - old) > (0 if exact else -_FLOAT_ERROR * width)))
        if rows and (distance := sign * (float(new) - old)) > 0:
            moves.append(Move(constraint.name(), side, old, new, rows, distance / width))
    return moves
