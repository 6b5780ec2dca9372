"""Reading users' files within a size limit, and writing files so that a crash leaves the old or the new."""

import codecs
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from broker.common.errors import InputError

MIB = 2**20
_SAMPLE_BYTES = 2**16  # many lines of any table


def read_text(path: Path, max_bytes: int) -> str:
    """Read a spec, plan or settings file saved as UTF-8, UTF-16 or UTF-32, with any line ends."""
    return decode_text(path, read_bytes(path, max_bytes))


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file. Raises InputError if it cannot be read, or is larger than `max_bytes`."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. Check the path.") from None
    if too_large or len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / MIB:g} MiB. Is it the right file?")
    return data


def decode_text(path: Path, data: bytes) -> str:
    """The Unicode text in a file's bytes, with its line ends as `\\n`. Raises InputError, which names `path`."""
    encoding = guess_encoding(data) or "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not Unicode text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark says so."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return None


def guess_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 if the first bytes of a text show it, or else None.

    With no byte-order mark, UTF-16 is recognised by its ASCII characters, which have a zero in every other
    byte. Zeros on both sides are damage, such as a power cut leaves in a log, and not an encoding.
    """
    if marked := marked_encoding(head):
        return marked
    head = head[:_SAMPLE_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(1, len(head) / 8, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on the disk."""
    try:
        if path.exists() and not path.is_file():  # renaming over /dev/null would destroy it
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it: {error.strerror}. Check that the folder exists, "
            "is writable and has free space."
        ) from None


def write_atomic(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Write a whole file, text as UTF-8."""
    with replacing(path, mode) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes that lock this folder out of it. Raises BlockingIOError if one is there first."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(handle)


def sync_folder(folder: Path) -> None:
    """Make a file's new name survive a power cut, where the system can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
