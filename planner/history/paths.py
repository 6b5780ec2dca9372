"""From the files and folders that a user names to the list of data files."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from broker.common.errors import InputError
from broker.common.text import escape_control, join_truncated, pluralize

MAX_FILES = 20_000  # a year of daily files from 50 meters
MAX_DEPTH = 8  # it also ends a loop of links
_NOT_DATA = re.compile(
    r".*\.(toml|md|rst|html?|pdf|png|jpe?g|svg|docx?|py|sh|ini|ya?ml|crc|sha256|md5)|(.*[._-])?plan\.json|"
    r"(readme|licen[cs]e)(\.\w+)?|thumbs\.db|_success|_(committed|started)_\w+|_(common_)?metadata",
    re.IGNORECASE,
)
COLLECTED_INDEX = ".collected.json"
_HIDDEN = (".", "~$", "__MACOSX")  # ~$ is Excel's lock file

DataPaths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class FileList(NamedTuple):
    """The data files, and a note on any other files that their folders hold."""

    files: list[Path]
    notes: list[str]


def as_paths(paths: DataPaths) -> list[Path]:
    """One path or several, as a list."""
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]


def describe_paths(paths: DataPaths) -> str:
    """What a message or a report calls the data: `a.csv`, or `a.csv and 2 more`."""
    first, *rest = as_paths(paths)
    return escape_control(f"{first} and {len(rest)} more" if rest else str(first))


def list_files(paths: DataPaths) -> list[Path]:
    """The files named, and those in the folders named, each once. Raises InputError."""
    return find_files(paths).files


def find_files(paths: DataPaths) -> FileList:
    """As `list_files`, with a note on what the folders hold besides."""
    files: dict[str, Path] = {}
    skipped = []
    for path in as_paths(paths):
        if not os.path.isdir(path):
            files.setdefault(os.path.realpath(path), path)
            continue
        found = False
        for file in _walk(path, MAX_DEPTH):
            if _NOT_DATA.fullmatch(file.name):
                skipped.append(file.name)
            else:
                files.setdefault(os.path.realpath(file), file)
                found = True
            if len(files) + len(skipped) > MAX_FILES:
                raise _fault(path, f"more than the limit of {MAX_FILES:,} files. Name a smaller folder.")
        if not found:
            raise _fault(path, "this folder holds no data files. Check the path.")
    if not files:
        raise InputError("No data file was given. Name a file, or a folder that holds some.")
    note = f"Skipped {pluralize(len(skipped), 'file')} of a kind that holds no readings: {join_truncated(skipped)}."
    return FileList(list(files.values()), [note] if skipped else [])


def is_collected(file: Path) -> bool:
    """Whether `collect` wrote a file. Nothing is then guessed, whatever its sensors are called."""
    return bool(re.fullmatch(r"\d{4}-\d\d\.csv", file.name)) and os.path.exists(
        file.with_name(COLLECTED_INDEX)
    )


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    if depth < 0:
        raise _fault(folder, f"more than the limit of {MAX_DEPTH} folders deep. Name a folder further down.")
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith(_HIDDEN))
    except OSError as error:
        raise _fault(folder, f"cannot read it: {error.strerror}. Check its permissions.") from None
    for entry in entries:
        if os.path.isdir(entry):
            yield from _walk(entry, depth - 1)
        elif os.path.isfile(entry) or not os.path.exists(entry):  # a broken link is reported when opened
            yield entry


def _fault(path: Path, problem: str) -> InputError:
    return InputError(f"{escape_control(str(path))}: {problem}")
