"""Parquet files, read with the optional pyarrow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from broker.common.text import join_truncated
from planner.history.formats.grid import MAX_CELLS, MAX_RECORDS, Grid, SpooledCells, named_grid
from sitecheck.table.cells import MAX_COLUMNS, Line
from sitecheck.table.diagnostics import Diagnostics
from sitecheck.table.options import TableOptions

_BATCH_CELLS = 200_000  # held as text at once


def count_parquet_rows(path: Path, diagnostics: Diagnostics) -> int:
    """The number of rows, from the file's footer."""
    with _opened(path, diagnostics) as file:
        return int(file.metadata.num_rows)


def read_parquet(path: Path, options: TableOptions, diagnostics: Diagnostics, stack: ExitStack) -> Grid:
    """The file's grid. A null is a blank cell, and the fields of a struct are columns."""
    with _opened(path, diagnostics) as file:
        fields = _flat(file.schema_arrow.empty_table()).schema
        used = [at for at, field in enumerate(fields) if _is_plain(field.type)]
        cells = SpooledCells(_rows(file, used), diagnostics, stack, expected=file.metadata.num_rows)
    if unused := [field.name for field in fields if not _is_plain(field.type)]:
        diagnostics.note(f"Columns of lists or bytes not used: {join_truncated(unused)}.")
    cells.format = {"format": "Parquet"}
    # pandas stores an index with no name under this one.
    names = ["index" if fields[at].name == "__index_level_0__" else fields[at].name for at in used]
    return named_grid(cells, names, options, diagnostics)


@contextmanager
def _opened(path: Path, diagnostics: Diagnostics) -> Iterator[Any]:
    """The open file, if the sizes in its footer are within the limits."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise diagnostics.fault(
            "reading Parquet needs pyarrow. Run: pip install 'sitebounds[parquet]'"
        ) from None
    try:
        with path.open("rb") as raw, pyarrow.parquet.ParquetFile(raw) as file:
            rows, columns = file.metadata.num_rows, file.metadata.num_columns
            if rows > MAX_RECORDS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
                raise diagnostics.fault(
                    f"it has {rows:,} rows of {columns:,} columns, and the limit is {MAX_RECORDS:,} rows, "
                    f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Export fewer columns, or a shorter period."
                )
            yield file
    except (pyarrow.ArrowException, OSError, OverflowError, UnicodeError) as error:
        problem = f"the Parquet data is damaged or cut short ({str(error)[:100]}). Copy the file again."
        raise diagnostics.fault(problem) from None


def _flat(table: Any) -> Any:
    from pyarrow import types

    while any(types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _is_plain(kind: Any) -> bool:
    from pyarrow import types

    return not types.is_nested(kind) and "binary" not in str(kind) and "extension" not in str(kind)


def _rows(file: Any, used: list[int]) -> Iterator[Line]:
    import pyarrow

    done = 0
    for batch in file.iter_batches(_BATCH_CELLS // (len(used) + 1) + 1):
        table = _flat(pyarrow.Table.from_batches([batch]))
        yield from enumerate(
            map(list, zip(*(_texts(table.column(at)) for at in used), strict=True)), done + 1
        )
        done += len(batch)


def _texts(column: Any) -> list[str]:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):
        # Zoned times are stored in UTC. Leaving them so needs no time zone database.
        zone = "Z" if column.type.tz else ""
        times = column.cast(pyarrow.timestamp(column.type.unit)).cast(pyarrow.string())
        return [f"{text}{zone}" if text else "" for text in times.to_pylist()]
    if pyarrow.types.is_duration(column.type):
        column = column.cast(pyarrow.duration("us"), safe=False)
        return ["" if span is None else str(span.total_seconds()) for span in column.to_pylist()]
    return list(column.cast(pyarrow.string()).fill_null("").to_pylist())
