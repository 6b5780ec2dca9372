"""The one reader of tables: logger exports, histories and spreadsheets saved as text.

A file goes through `source` (bytes to lines), `cells` (lines to cells), `shape` and `header` (where the
data starts, what the columns are called), `timecolumns` and `clock` (time), `body` (which rows count),
`order`, `layout` and `keys` (wide or long) and `values` (numbers). `reader` joins them. `names`, `dates` and
`numerals` each read a single cell.
"""

from typing import TYPE_CHECKING

from sitecheck.table.options import Row, TableOptions

if TYPE_CHECKING:
    from sitecheck.table.reader import Table, open_table

__all__ = ["Row", "Table", "TableOptions", "open_table"]


def __getattr__(name: str) -> object:
    """Load the reader on first use: a running node declares the flags but reads no table."""
    if name not in ("Table", "open_table"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sitecheck.table import reader

    return getattr(reader, name)
