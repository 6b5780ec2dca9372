"""The rules on flash: a header line with a format number and a checksum, then one message on each line.

A new file is written beside the old one and renamed over it. littlefs does that in one step. FAT removes the
old file first, so `load` finishes a rename that a power cut left half done.
"""

import errno
import os

from .document import digest

_ID_SIZE = 18  # a format number, a space and 16 hex digits


def _header(messages: list[bytes], damaged: bool) -> bytes:
    """Older rules may be missing from a file that replaced a damaged one, so it says `partial`."""
    extent = "partial" if damaged else "whole"
    return f"sitecheck_micro 1 {extent} {digest(*messages)}".encode()


def save(path: str, messages: list[bytes], damaged: bool) -> None:
    """Replace the file, or raise OSError and leave it as it was."""
    with open(path + ".new", "wb") as file:
        for line in [_header(messages, damaged)] + messages:
            if file.write(line) + file.write(b"\n") != len(line) + 1:  # FAT is silent when it is full
                raise OSError(28)  # ENOSPC, which MicroPython's errno does not name
        file.flush()
    os.rename(path + ".new", path)


def load(path: str) -> tuple[list[bytes], bool]:
    """The stored messages, and whether any may have been lost."""
    try:
        stored = _read(path)
        if not stored:
            stored = _read(path + ".new")
            if not (stored and stored[0]):
                return [], False  # the first save never finished, so nothing was acknowledged
            os.rename(path + ".new", path)
        return stored
    except (OSError, MemoryError):
        return [], True


def load_doubts(path: str) -> list[str] | None:
    """The sensors whose ranges the last run had in doubt, or None if that is lost."""
    try:
        names, damaged = _read(path + ".doubt") or ([], True)
    except OSError:
        return None
    return None if damaged else [name.decode()[1:-1] for name in names]


def save_doubts(path: str, names: list[str]) -> None:
    """If that fails, remove the older file, which a full flash still allows."""
    try:
        save(path + ".doubt", [f"<{name}>".encode() for name in names], False)
    except OSError:
        try:
            os.remove(path + ".doubt")
        except OSError:
            pass


def board_id(path: str) -> bytes:
    """Bytes that outlast a reboot and differ between boards.

    The chip's id tells apart boards whose files were copied. Random digits, kept beside the rules, tell apart
    those whose chips have no id, or the same one.
    """
    try:
        from machine import unique_id  # type: ignore[import-not-found]

        chip: bytes = unique_id()
    except ImportError:
        chip = b""
    try:
        with open(path + ".id", "rb") as file:
            kept = file.read(_ID_SIZE)
    except OSError:
        kept = b""
    if len(kept) < _ID_SIZE:  # none yet, or a power cut left it short
        kept = b"1 " + digest(os.urandom(8)).encode()
        try:
            with open(path + ".id", "wb") as new:
                new.write(kept)
        except OSError:
            return chip or kept  # the flash is full or read-only
    return chip + kept


def _read(path: str) -> tuple[list[bytes], bool] | None:
    try:
        with open(path, "rb") as file:
            header = file.readline().rstrip()
            messages = [line.rstrip() for line in file]
    except OSError as error:
        if error.errno == errno.ENOENT:
            return None
        raise
    for damaged in (False, True):
        if header == _header(messages, damaged):
            return messages, damaged
    return [], True
