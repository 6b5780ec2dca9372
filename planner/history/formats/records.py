"""JSON records: an object on each line, or one document with a list of objects."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from broker.common.files import MIB
from planner.history.formats.grid import COMMENTS, Grid, SpooledCells, named_grid, report_bad_lines
from planner.history.formats.nesting import (
    decode,
    find_time_key,
    flatten,
    list_names,
    rows_as_objects,
    too_deep,
)
from sitecheck.table.cells import Line
from sitecheck.table.diagnostics import Diagnostics, LineCounter
from sitecheck.table.options import TableOptions
from sitecheck.table.source import Source

MAX_KEYS = 10_000  # every row is as wide as all the keys, so times used as keys would fill the disk
MAX_DOCUMENT = 64 * MIB  # it is parsed whole, into ten times as much memory
_OPENING = re.compile(r'\{\s*("|$)|\[\s*([\[{]|$)')


def is_json(head: list[str]) -> bool:
    """Whether a file's first lines are JSON. The very first may have been cut when a log was rotated."""
    return bool(_OPENING.match(head[0])) or 2 * sum(_object(line) is not None for line in head) > len(head)


def read_json(
    source: Source, head: list[str], options: TableOptions, diagnostics: Diagnostics, stack: ExitStack
) -> Grid:
    """The file's grid. Nested keys become columns such as `ENERGY.Power[0]`. `head` is its first lines."""
    whole = len(head) == 1 or (head[0][0] == "[" and _OPENING.match(head[0]))
    by_line = not whole and 2 * sum(map(bool, map(_object, head))) >= len(head)
    records = _lines(source, diagnostics) if by_line else _document(source, diagnostics)
    places: dict[str, int] = {}

    def rows() -> Iterator[Line]:
        for line, record in records:
            if "bn" in record or {"n", "v"} <= record.keys():
                raise diagnostics.fault(
                    "this is SenML, which is not read as a history. Export it as CSV.", line
                )
            for row in flatten(record, diagnostics):
                for key in row:
                    places.setdefault(key, len(places))
                if len(places) > MAX_KEYS:
                    problem = f"more than the limit of {MAX_KEYS:,} keys. Write a record for each reading."
                    raise diagnostics.fault(problem, line)
                cells = [""] * len(places)
                for key, text in row.items():
                    cells[places[key]] = text
                yield line, cells

    cells = SpooledCells(rows(), diagnostics, stack)
    cells.format = {"format": "JSON lines" if by_line else "JSON"}
    return named_grid(cells, list(places), options, diagnostics)


def _object(line: str) -> dict[str, Any] | None:
    try:
        found = decode(line)
    except (ValueError, RecursionError):
        return None
    if isinstance(found, list):  # a row as a list
        return dict(zip(list_names(found), found, strict=False)) or None
    return found if isinstance(found, dict) else None


def _lines(source: Source, diagnostics: Diagnostics) -> Iterator[tuple[int, dict[str, Any]]]:
    bad, good = LineCounter(), 0
    for line, text in enumerate(source.lines(), 1):
        if (record := _object(text)) is not None:
            good += 1
            yield line, record
        elif text.strip() and not text.startswith(COMMENTS):
            bad.add(line, text)
    report_bad_lines(bad, good, "JSON objects", diagnostics)


def _document(source: Source, diagnostics: Diagnostics) -> Iterator[tuple[int, dict[str, Any]]]:
    """The records of a single document, numbered from 1."""
    lines, size = [], 0
    for line in source.lines():
        lines.append("" if line.startswith(COMMENTS) else line)
        if (size := size + len(line) + 1) > MAX_DOCUMENT:
            raise diagnostics.fault(
                f"a JSON document is limited to {MAX_DOCUMENT // MIB} MiB. Write one object on each line."
            )
    try:
        found = decode("\n".join(lines))
    except json.JSONDecodeError as error:
        problem = f"this is not valid JSON ({error.msg}). Write one object on each line."
        raise diagnostics.fault(problem, error.lineno) from None
    except RecursionError:
        raise too_deep(diagnostics) from None
    if isinstance(found, dict):
        lists = [v for v in found.values() if isinstance(v, list) and v and isinstance(v[0], dict | list)]
        if len(lists) == 1:  # {"data": [...]}
            found = lists[0]
        elif find_time_key(found) or len(flatten(found, diagnostics)) > 1:
            found = [found]
    if isinstance(found, list):  # Home Assistant has a list for each entity
        found = rows_as_objects(found)
        found = [record for item in found for record in (item if isinstance(item, list) else [item])]
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise diagnostics.fault(
            'this JSON is not a list of records. Write an object like {"time": ..., "pump": 1.5} for each time.'
        )
    return enumerate(found, 1)
