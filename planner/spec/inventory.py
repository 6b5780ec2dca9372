"""The CSV inventory: a row for each sensor, with the keys of `[sensors]` as its columns."""

import csv
import io
import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import rtoml

from broker.common.errors import InputError
from broker.common.files import MIB, decode_text, guess_encoding, read_bytes
from broker.common.text import join_truncated, suggest
from planner.spec.schema import TABLE_EXAMPLES, SensorKeys
from sitecheck.core.documents import quote
from sitecheck.table.numerals import parse_number

MAX_BYTES = 128 * MIB
_NAME_COLUMNS = ("sensor", "name", "id")
_MAX_TITLE_LINES = 20  # above the header; past a screen of them, the file is something else
_MAX_JSON_OBJECTS = 64  # in one cell: as many as a table may have entries, which bounds its nesting
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d|\d{8}")
# A column that resembles one of these is refused as a misspelling. The other keys resemble ordinary
# headings ("value", "required"), so a column that resembles them only gets a warning.
_CORE_KEYS = ("site", "min", "max", "unit", "column", "stale_after", "topic", "path")
_FOOTERS = ("total", "totals", "subtotal", "grand total", "sum")

log = logging.getLogger(__name__)


def read_inventory(path: Path) -> Iterator[tuple[int, str, SensorKeys]]:
    """Yield each sensor's line number, name and keys."""
    text = _read(path)
    skipped, separator, header = _find_header(path, text)
    name_at = next(header.index(word) for word in _NAME_COLUMNS if word in header)
    wanted = _key_columns(path, skipped + 1, header, name_at)
    lines = io.StringIO(text)
    for _ in range(skipped + 1):
        lines.readline()
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in rows:
            line = skipped + 1 + rows.line_num
            cells = [cell.strip() for cell in row] + [""] * (len(header) - len(row))
            if not any(cells):
                continue
            if any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than columns. Quote a cell with {separator!r}."
                )
            if len(row) == 1 < len(header) or cells[name_at].lower().rstrip(":") in _FOOTERS:
                raise InputError(
                    f"{path}, line {line}: {quote(row[0])} looks like a footer, not a sensor. "
                    "Remove the line, or declare that sensor under [sensors]."
                )
            keys: dict[str, Any] = {key: cells[at] for key, at in wanted.items() if cells[at]}
            for key in ("min", "max", "rollover", "max_hourly_rise", "when_offline"):
                if key in keys:
                    keys[key] = _number(cells[wanted[key]], separator, f"{path}, line {line}, {key}")
            for key in TABLE_EXAMPLES:
                if key in keys:
                    keys[key] = _table(keys[key], key, f"{path}, line {line}")
            if "timestamp" in keys and _DATE.match(keys["timestamp"]):
                raise InputError(
                    f"{path}, line {line}, timestamp: this is a date, but the column gives the path of a "
                    "device's timestamp in its messages. Rename the column."
                )
            yield line, cells[name_at], cast(SensorKeys, keys)
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + 1 + rows.line_num}: {error}. Check its quotes.") from None


def _read(path: Path) -> str:
    """The file's text. Excel's plain "CSV" is in the system's code page, most often Windows-1252."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: this is a workbook, not a CSV file. Save the sheet as CSV UTF-8.")
    # A file with some UTF-8 in it is damaged UTF-8, and `decode_text` says where.
    if not guess_encoding(data) and data.decode(errors="ignore").isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            with suppress(UnicodeDecodeError):  # five bytes have no meaning in Windows-1252 either
                data = data.decode("cp1252").encode()
                log.warning(
                    "%s, line %d: this is not UTF-8, so the file was read as Windows-1252. "
                    "If names or units look wrong, save it as UTF-8.",
                    path,
                    error.object.count(b"\n", 0, error.start) + 1,
                )
    return decode_text(path, data)


def _find_header(path: Path, text: str) -> tuple[int, str, list[str]]:
    """The lines above the header, the separator, and the column names."""
    for skipped, line in enumerate(text.split("\n", _MAX_TITLE_LINES)[:_MAX_TITLE_LINES]):
        separator = max(",;\t|", key=line.count)
        cells = next(
            csv.reader([line[:10_000].replace("\0", "")], delimiter=separator, skipinitialspace=True), []
        )
        header = [cell.strip().lower().replace(" ", "_") for cell in cells]
        if any(word in header for word in _NAME_COLUMNS):
            return skipped, separator, header
    raise InputError(
        f"{path}: no header row with a `sensor` column. Start with a line like sensor,site,min,max."
    )


def _key_columns(path: Path, line: int, header: list[str], name_at: int) -> dict[str, int]:
    known = list(SensorKeys.__annotations__)
    others = [word for at, word in enumerate(header) if word and word not in known and at != name_at]
    absent = [key for key in _CORE_KEYS if key not in header]
    for word in others:
        if hint := suggest(word, absent) or next(
            (f" Call it {k!r}." for k in absent if word.startswith(k)), ""
        ):
            raise InputError(f"{path}, line {line}: unknown column {quote(word)}.{hint}")
    if twice := [key for key in (*known, header[name_at]) if header.count(key) > 1]:
        raise InputError(f"{path}, line {line}: two columns are called {twice[0]!r}. Remove one.")
    if others:
        unused = [key for key in known if key not in header]
        hint = next(filter(None, (suggest(word, unused) for word in others)), "")
        log.warning("%s: these columns are not used: %s.%s", path, join_truncated(others), hint)
    return {key: header.index(key) for key in known if key in header}


def _table(cell: str, key: str, place: str) -> dict[str, Any]:
    """A cell that holds a TOML inline table, with or without its braces, or a JSON object."""
    braced = cell if cell.startswith("{") else f"{{{cell}}}"
    straight = braced.replace("\u201c", '"').replace("\u201d", '"')  # spreadsheets curl quotes
    try:
        return dict(rtoml.loads(f"table = {straight}")["table"])
    except ValueError:
        pass
    try:
        if straight.count("{") <= _MAX_JSON_OBJECTS:
            table = dict(json.loads(straight))
            json.dumps(table, ensure_ascii=False).encode()  # refuses half of a surrogate pair
            return table
    except (ValueError, RecursionError):
        pass
    raise InputError(
        f"{place}, {key}: {quote(cell)} is not a table. Write it like {TABLE_EXAMPLES[key]}, with any text "
        "in quotes. If the column means something else, rename it."
    )


def _number(cell: str, separator: str, place: str) -> float:
    if separator != ";" and cell.removeprefix("-").replace(".", "", 1).isdecimal():
        return float(cell)
    point = parse_number(cell, ".")
    comma = parse_number(cell, ",") if "," in cell or (separator == ";" and "." in cell) else None
    if point is not None and comma is not None:
        small, large = sorted((point, comma), key=abs)
        raise InputError(f"{place}: {quote(cell)} can be read two ways. Write {large:.0f} or {small:.4f}.")
    if (number := comma if point is None else point) is None:
        raise InputError(
            f"{place}: {quote(cell)} is not a number. Write it like 1234.5, with no unit, or leave it blank."
        )
    return number
