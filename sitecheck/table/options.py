"""What a caller gives the reader, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class TableOptions:
    """What settles an ambiguous file. Whatever is left out is detected. `flags.FLAGS` describes each."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    time_column: tuple[str, ...] = ()
    date_order: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    layout: str | None = None
    name_column: tuple[str, ...] = ()
    value_column: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    default_zone: str | None = None  # has no flag: the spec's zone, for a file that names none


DETECT = TableOptions()


class Row(NamedTuple):
    """One moment of a table. A sensor that is absent has no update; NaN makes it unknown."""

    time: float
    stamp: str
    values: dict[str, float]


class PackedRow(NamedTuple):
    """A Row for bulk use. `places` says, ascending, which sensors `values` are for; None is all of them."""

    time: float
    stamp: str
    values: Sequence[float]
    places: Sequence[int] | None
