"""Excel workbooks (.xlsx). Each sheet that holds readings is a table."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.text import join_truncated
from planner.history.formats.grid import Grid, SpooledCells
from sitecheck.table.cells import Line
from sitecheck.table.diagnostics import Diagnostics, NoReadingsError
from sitecheck.table.header import names_time
from sitecheck.table.names import COUNTER_NAME, STATE_WORD
from sitecheck.table.options import TableOptions
from sitecheck.table.shape import find_shape
from sitecheck.table.source import FREE_EXPANSION, MAX_BYTES, MAX_EXPANSION
from sitecheck.table.timecolumns import find_time_columns

MAX_SHEET_ROWS = 1_048_576  # Excel's own limit


def is_workbook(path: Path, diagnostics: Diagnostics) -> bool:
    """Whether a zip file is an .xlsx workbook. Refuses one that unpacks past the limits."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False  # the text reader says what is wrong with it
    if "xl/workbook.xml" not in sizes:
        return False
    if sum(sizes.values()) > min(MAX_BYTES, max(FREE_EXPANSION, MAX_EXPANSION * path.stat().st_size)):
        raise diagnostics.fault(
            f"it unpacks to over {MAX_EXPANSION} times its size, or over {MAX_BYTES >> 30} GiB. Save it as CSV."
        )
    return True


def read_workbook(
    path: Path, options: TableOptions, diagnostics: Diagnostics, stack: ExitStack
) -> list[Grid]:
    """A grid for each visible sheet with readings. Formulas give the values that were last saved."""
    import openpyxl

    grids, skipped = [], []
    with _reading(diagnostics):
        book = openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=True)
        stack.callback(book.close)
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            skipped.append(sheet.title)
            continue
        own = Diagnostics(f"{path}, sheet {sheet.title}") if book.worksheets[1:] else diagnostics
        with _reading(own):
            cells = SpooledCells(_rows(sheet, own), own, stack)
        cells.format = {"format": "Excel workbook"}
        try:
            shape = find_shape(cells, options.header_row, own)
        except NoReadingsError:
            skipped.append(sheet.title)
        else:
            grids.append(Grid(cells, shape, options, own, sheet=sheet.title))
    if not grids:
        raise diagnostics.fault("no visible sheet holds rows of readings. Check the workbook.")
    if len(grids) > 1:  # the others may be settings, events or totals
        longest = max(len(grid.shape.sample) for grid in grids)
        kept = [grid for grid in grids if _holds_readings(grid, longest)] or grids
        skipped += [grid.sheet for grid in grids if all(grid is not other for other in kept)]
        grids = kept
    if skipped:
        grids[0].diagnostics.note(
            f"Skipped sheets that are hidden or hold no timed readings: {join_truncated(skipped)}."
        )
    return grids


def _holds_readings(grid: Grid, longest: int) -> bool:
    """Whether a sheet is mainly readings over time. `longest` is the most rows that any sheet's sample has."""
    shape = grid.shape
    found = find_time_columns(shape, grid.options, Diagnostics(grid.diagnostics.name))
    if not found or len(shape.sample) == 1 < longest:
        return False
    readings = (
        shape.kinds[at] == "number" or any(map(STATE_WORD.fullmatch, shape.column(at)))
        for at, word in enumerate(shape.words)
        if at not in found.places and not (COUNTER_NAME.fullmatch(word) and shape.header.names[at].isascii())
    )
    titled = names_time(shape.header.names, found.places[0])
    return any(readings) and (titled or 2 * len(shape.sample) > min(grid.cells.line_count, longest))


@contextmanager
def _reading(diagnostics: Diagnostics) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not used
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its zip, XML and schema layers do
        problem = f"the workbook is damaged ({str(error)[:100]}). Save it again, as .xlsx or CSV."
        raise diagnostics.fault(problem) from None


def _rows(sheet: Any, diagnostics: Diagnostics) -> Iterator[Line]:
    day_one = datetime(1904, 1, 2) if sheet.parent.epoch.year == 1904 else datetime(1900, 1, 1)
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the sheet short
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > MAX_SHEET_ROWS:
            raise diagnostics.fault(f"more than the limit of {MAX_SHEET_ROWS:,} rows. Save it as CSV.")
        cells = [_text(value, day_one) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(value: object, day_one: datetime) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value)  # padded, so that 1.234 cannot be taken for a number with a thousands mark
        return f"{text}0" if text[-4:-3] == "." and text[-3:].isdecimal() else text
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if value == day_one:  # how Excel stores 24:00
        value = timedelta(days=1)
    # Times are stored as fractions of a day, so they drift by a few milliseconds.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 2), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}".removesuffix(".00")
    if isinstance(value, datetime):
        rounded = timedelta(microseconds=round(value.microsecond, -4))
        return (value.replace(microsecond=0) + rounded).isoformat()
    return str(value)
