"""Turns one nested JSON record into flat rows.

A nested key becomes a column such as `ENERGY.Power[0]`. Two kinds of list are not read by position:
- A list whose items have their own times gives a row for each item.
- A list whose items have names gives columns such as `probes.inlet.value`, since its order may change.

Rows that are written as lists become objects first, under the names that the JSON gives its columns.
"""

import json
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

from broker.common.errors import InputError
from sitecheck.table.cells import TIME_KINDS, kind_of
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.names import MAX_NAME, ONLY_TIME_NAME, folded, names_an_id, unique

MAX_DEPTH = 32  # as in a sensor's `path`
_METADATA = re.compile(r"meta|rxinfo|gateway", re.IGNORECASE)  # these times are when the message was received
_NAME_LISTS = frozenset(("columns", "column_names", "fields", "header", "headers", "labels", "names", "keys"))

_Row = dict[str, str]


def _with_named_rows(found: dict[str, Any]) -> dict[str, Any]:
    """`{"columns": ["time", "a"], "data": [[1, 2]]}` as `{"data": [{"time": 1, "a": 2}]}`."""
    for label in sorted(_NAME_LISTS.intersection(found)):
        columns = found[label] if isinstance(found[label], list) else []
        names = unique(
            [str(c.get("name", c.get("text")) if isinstance(c, dict) else c)[:MAX_NAME] for c in columns]
        )
        for key, rows in found.items():
            if key != label and _is_rows(rows) and len(rows[0]) == len(names):
                index = found.get("index")  # pandas keeps the times apart
                if isinstance(index, list) and len(index) == len(rows) and _is_time(index[0]):
                    names, rows = (
                        ["time", *names],
                        [[time, *row] for time, row in zip(index, rows, strict=True)],
                    )
                rest = {k: v for k, v in found.items() if k not in (label, "index")}
                return rest | {key: [dict(zip(names, row, strict=False)) for row in rows]}
    return found


# Numbers stay as they were written, since cells are text.
decode = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, object_hook=_with_named_rows
).decode


def rows_as_objects(rows: list[Any]) -> list[Any]:
    """Lists such as `[time, 5]` as objects, named by a first list of words if there is one. Others are kept."""
    if not _is_rows(rows):
        return rows
    if rows[1:] and all(isinstance(cell, str) and kind_of(cell) == "text" for cell in rows[0]):
        names, rows = unique(rows[0]), rows[1:]
    elif not (names := list_names(rows[0]) or list_names(rows[-1])):  # one time may be damaged
        return rows
    return [dict(zip(names, row, strict=False)) for row in rows]


def list_names(row: list[Any]) -> list[str]:
    """Names for the cells of a row that is written as a list, or none if it has no time."""
    time = next((at for at, cell in enumerate(row) if _is_time(cell)), None) if row[1:] else None
    if time is None:
        return []
    return ["time" if at == time else f"column_{at + 1}" if row[2:] else "value" for at in range(len(row))]


def _is_rows(value: object) -> bool:
    """Whether this is a list of lists, of which the first holds single values."""
    if not (isinstance(value, list) and value and all(isinstance(row, list) and row for row in value)):
        return False
    return not any(isinstance(cell, dict | list) for cell in value[0])


def _is_time(cell: object) -> bool:
    """Whether a value with no key is a time. As a number, it has at least the digits of 20240313."""
    whole = cell.partition(".")[0] if isinstance(cell, str) else ""
    return (whole.isdecimal() and len(whole) >= 8) or (isinstance(cell, str) and kind_of(cell) in TIME_KINDS)


def flatten(record: dict[str, Any], diagnostics: Diagnostics) -> list[_Row]:
    """A record's rows. What stands outside a list of timed items is repeated in each of their rows."""
    shared: _Row = {}

    def visit(value: object, key: str, row: _Row, depth: int) -> list[_Row]:
        """Put `value` in `row`, and return the rows of any timed items within it."""
        if depth > MAX_DEPTH:
            raise too_deep(diagnostics)
        if isinstance(value, str) and value.startswith('{"'):  # an MQTT payload, logged as text
            with suppress(ValueError, RecursionError):
                value = decode(value)
        if not isinstance(value, dict | list):
            row[key] = value if isinstance(value, str) else json.dumps(value)
            return []
        rows = []
        if not _METADATA.search(key) and (items := _timed_items(value)):
            for item in items:
                own: _Row = {}
                # Items keep the list's key, so that two lists are never taken for one series.
                inner = visit(item, key, own, depth + 1)
                time = find_time_key(item)
                own["time"] = own.pop(f"{key}.{time}" if key else time) if time else ""
                rows += [own | found for found in inner or [{}]]
            return rows
        if isinstance(value, list) and any(_holds_times(item) for item in value[:1]):
            # Each item is a series, and its other fields say which.
            for series in value:
                own = {}
                inner = visit(series, key, own, depth + 1)
                rows += [own | found for found in inner]
            return rows
        for name, child in _children(value, key):
            if not (_METADATA.search(key) and _is_time_key(name.rpartition(".")[2])):
                rows += visit(child, name, row, depth + 1)
        return rows

    timed = visit(record, "", shared, 0)
    if timed and (stamp := find_time_key(record)):  # when the batch was sent
        shared.pop(stamp, None)
    return [shared | row for row in timed] or [shared]


def _holds_times(item: object) -> bool:
    """Whether an object has a list of timed items directly in it."""
    return isinstance(item, dict) and any(isinstance(v, list) and _timed_items(v) for v in item.values())


def find_time_key(record: dict[str, Any]) -> str | None:
    """The key of an object's own time, if it has one."""
    for key, value in record.items():
        if _is_time_key(key) and isinstance(value, str) and sum(map(str.isdigit, value)) >= len("YYYYMMDD"):
            return key
    return None


def too_deep(diagnostics: Diagnostics) -> InputError:
    """The error for JSON that is nested too deeply."""
    return diagnostics.fault(f"the JSON is nested past the limit of {MAX_DEPTH} levels. Flatten it.")


@lru_cache(maxsize=1024)
def _is_time_key(key: str) -> bool:
    return bool(ONLY_TIME_NAME.fullmatch(folded(key)))


def _timed_items(value: dict[str, Any] | list[Any]) -> list[dict[str, Any]]:
    """A series as objects: from a list of them, from rows as lists, or from lists side by side."""
    items: list[Any] = []
    if isinstance(value, list):
        items = rows_as_objects(value)
    elif times := next((v for key, v in value.items() if isinstance(v, list) and _is_time_key(key)), None):
        lists = {key: v for key, v in value.items() if isinstance(v, list) and len(v) == len(times)}
        rest = {key: v for key, v in value.items() if not isinstance(v, list | dict)}
        items = [rest | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    timed = sum(isinstance(item, dict) and bool(find_time_key(item)) for item in items)
    return items if 2 * timed > len(items) and all(isinstance(item, dict) for item in items) else []


def _children(value: dict[str, Any] | list[Any], key: str) -> list[tuple[str, object]]:
    if isinstance(value, dict):
        return [(f"{key}.{name}" if key else name, item) for name, item in value.items()]
    if value and all(isinstance(item, dict) for item in value):
        for label in filter(lambda name: names_an_id(folded(name)), value[0]):
            names = {item[label] for item in value if isinstance(item.get(label), str)}
            if len(names) == len(value):
                return [
                    (f"{key}.{item[label]}", {name: v for name, v in item.items() if name != label})
                    for item in value
                ]
    return [(f"{key}[{index}]", item) for index, item in enumerate(value)]
