"""Splits a file that holds several tables: side by side with a time column each, or one below another."""

from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import replace

from planner.history.formats.grid import COMMENTS, Grid, SpooledCells
from sitecheck.table.cells import TIME_KINDS, Cells, Line, kind_of
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.header import could_be_header, pick_names, used_width
from sitecheck.table.names import (
    STATUS_NAME,
    UNIT_NAME,
    find_column,
    folded,
    is_serial,
    names_an_id,
    unnumbered,
)
from sitecheck.table.options import TableOptions
from sitecheck.table.shape import find_shape
from sitecheck.table.timegroups import TimeGroup

_MAX_HEADERS = 20  # each takes a pass over the file


def split_by_clock(grid: Grid, groups: list[TimeGroup], stack: ExitStack) -> list[Grid]:
    """A grid for each group of columns."""
    grid.diagnostics.note(
        f"The columns form {len(groups)} groups, each read with its own times. "
        "To use one column's times for all, give --time-column."
    )
    labels = _row_labels(grid)
    return [_group_grid(grid, group, labels, stack, is_last=group is groups[-1]) for group in groups]


def _row_labels(grid: Grid) -> list[int]:
    """The columns that may say which device a whole row is from. Every group needs them."""
    shape, names = grid.shape, grid.shape.header.names
    if given := grid.options.name_column:
        return [find_column("--name-column", typed, names, grid.diagnostics) for typed in given]
    labels = []
    for at, name in enumerate(names):
        word, cells = shape.words[at], shape.column(at)
        if name != unnumbered(name) or STATUS_NAME.fullmatch(word) or shape.kinds[at] in TIME_KINDS:
            continue
        repeats = 1 < len(set(cells)) <= len(cells) / 2
        if names_an_id(word) or (repeats and (shape.kinds[at] == "text" or all(map(is_serial, cells)))):
            labels.append(at)
    return labels


def _group_grid(grid: Grid, group: TimeGroup, labels: list[int], stack: ExitStack, *, is_last: bool) -> Grid:
    shape, own = grid.shape, [*group.times, *group.readings]
    places = own + [at for at in labels if at not in own]
    width = len(shape.header.names)
    padded = ((line, row + [""] * (width - len(row))) for line, row in grid.cells.split(shape.start - 1))
    # The last group keeps any extra cells, so that the reader still sees a line that has too many.
    rows = (
        (line, [*(row[at] for at in places), *(row[width:] if is_last else ())])
        for line, row in padded
        if row[group.times[-1]] or any(row[at] for at in group.readings if at not in labels)
    )
    names = {at: shape.header.names[at] for at in places}
    tags = _tag_columns(grid, group)
    if tags:
        names = {at: unnumbered(name) for at, name in names.items()}
    counted = shape.kinds[group.times[0]] == "number" and not group.times[1:]
    options = replace(
        grid.options,
        time_column=("1",) if counted else (),
        name_column=tuple(names[at] for at in (labels if grid.options.name_column else tags)),
        value_column=(),
    )
    result = grid.rearranged(rows, [(names[at], shape.header.units[at]) for at in places], options, stack)
    return replace(result, format={"header": "", "layout": "a time column for each sensor"})


def _tag_columns(grid: Grid, group: TimeGroup) -> list[int]:
    """The column that names a group's sensor, where every group has the same headings."""
    shape = grid.shape
    for at in group.readings:
        name = unnumbered(shape.header.names[at])
        describes = STATUS_NAME.fullmatch(folded(name)) or UNIT_NAME.fullmatch(folded(name))
        repeated = name != shape.header.names[at]
        if repeated and not describes and shape.kinds[at] == "text" and len(set(shape.column(at))) == 1:
            return [at]
    return []


def split_sections(
    cells: Cells, options: TableOptions, diagnostics: Diagnostics, stack: ExitStack
) -> list[Grid]:
    """A grid for each different header, with the rows of all the sections that it heads. Empty if unclear."""
    headers: dict[tuple[str, ...], list[int]] = {}  # the line that starts each section, then the one after it
    above: list[Line] = []  # the lines since the last row of readings
    edges: list[int] = []
    for line, row in cells.split():
        kinds = [*map(kind_of, row)]
        time = next((at for at, kind in enumerate(kinds) if kind in TIME_KINDS), None)
        if row[0].startswith(COMMENTS) or "number" not in kinds or (time is None and "text" in kinds):
            above.append((line, row))
            continue
        names = [each for each in above if could_be_header(each[1], used_width(row), time or 0)]
        if (at := pick_names(names, len(row), used_width(row), time or 0)) is not None:
            edges = headers.setdefault(tuple(filter(None, names[at][1])), [])
            edges += names[at][0], line + 1
        elif not edges:
            return []
        edges[-1], above = line + 1, []
    if not 1 < len(headers) <= _MAX_HEADERS:
        return []
    diagnostics.note(f"The file has sections under {len(headers)} different headers, each read as a table.")
    shared = set.intersection(*(set(" ".join(header).split()) for header in headers))
    grids = []
    for header, edges in headers.items():
        rows = (row for row in cells.split(edges[0] - 1) if bisect_right(edges, row[0]) % 2)
        section = SpooledCells(rows, diagnostics, stack, cells.separator)
        section.format = cells.format
        name = next((word for word in " ".join(header).split() if word not in shared), f"line {edges[0]}")
        grids.append(Grid(section, find_shape(section, edges[0], diagnostics), options, diagnostics, name))
    return grids
