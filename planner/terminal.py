"""Findings and aligned tables for the terminal. A cell is always text, and never markup or a control code."""

import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from io import StringIO
from typing import NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from broker.common.text import escape_control

_ANY_WIDTH = 1_000_000
_TEXT_WIDTH = 100
_LABEL_WIDTH = 17  # fixed, so that findings from several sources line up


class Finding(NamedTuple):
    """One line of a result. `rest` follows the `figure` directly, so it starts with a space or punctuation."""

    label: str
    figure: str
    rest: str = ""


def format_findings(*findings: Finding) -> list[str]:
    """The findings in two columns."""
    return [
        line
        for label, figure, rest in findings
        for line in wrap(figure + rest, start=f"  {label:<{_LABEL_WIDTH}} ")
    ]


def wrap(text: str, *, start: str = "") -> list[str]:
    """The lines of a paragraph, which hangs from `start`."""
    return textwrap.wrap(
        escape_control(text),
        _TEXT_WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_on_hyphens=False,
        break_long_words=False,
    )


def make_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str | Text]],
    *,
    right: Collection[int] = (),
    max_widths: Mapping[int, int] | None = None,
) -> Table:
    """A borderless rich table with one line for each row.

    `header` may be empty. `right` lists the columns to align right, by index. `max_widths` cuts the cells of
    some columns short, with an ellipsis. A cell that needs a style is a `Text`.
    """
    lines = [[cell if isinstance(cell, Text) else Text(escape_control(cell)) for cell in row] for row in rows]
    if header:
        lines.insert(0, [Text(escape_control(title), "bold") for title in header])
    table = Table.grid(padding=(0, 2))
    columns = list(zip(*lines, strict=True))
    for index in range(len(columns)):
        width = (max_widths or {}).get(index)
        table.add_column(justify="right" if index in right else "left", no_wrap=True, max_width=width)
    # One tall cell for each column: rich lays that out several times faster than a cell for each value.
    table.add_row(*(Text("\n").join(column) for column in columns))
    return table


def table_lines(
    header: Sequence[str],
    rows: Iterable[Sequence[str | Text]],
    *,
    right: Collection[int] = (),
    max_widths: Mapping[int, int] | None = None,
) -> list[Text]:
    """The styled lines of `make_table`, whatever the terminal's width."""
    console = Console(file=StringIO(), width=_ANY_WIDTH, height=1)
    table = make_table(header, rows, right=right, max_widths=max_widths)
    rendered = console.render_lines(table, pad=False) if table.columns else []
    lines = [Text.assemble(*((piece.text, piece.style or "") for piece in line)) for line in rendered]
    for line in lines:
        line.rstrip()
    return lines


def format_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str | Text]],
    *,
    right: Collection[int] = (),
    max_widths: Mapping[int, int] | None = None,
    indent: int = 0,
) -> list[str]:
    """The same lines as plain text, after `indent` spaces."""
    lines = table_lines(header, rows, right=right, max_widths=max_widths)
    return [(" " * indent + line.plain).rstrip() for line in lines]
