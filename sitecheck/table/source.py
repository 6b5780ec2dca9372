"""From a file or pipe, compressed or not and in any usual encoding, to lines that can be read again."""

import codecs
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from broker.common.errors import InputError
from broker.common.files import MIB, guess_encoding, marked_encoding
from sitecheck.table.diagnostics import Diagnostics

MAX_BYTES = 2048 * MIB  # reading this much takes minutes
MAX_EXPANSION = 500  # sensor data compresses 3 to 100 times; a gzip bomb 1,000 times
FREE_EXPANSION = 32 * MIB  # harmless at any ratio, as in a small file of zeros
MAX_LINE = 8 * MIB  # 40 characters for each of the most columns allowed
_CHUNK = MIB // 4
_WESTERN = "cp1252"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    b"PAR1": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x28\xb5\x2f\xfd": "a zstd file",
    b'"TOB': "a binary Campbell table",
    b"ARROW1": "an Arrow (Feather) file",
    b"Obj\x01": "an Avro file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"TDSm": "a TDMS file",
    b"MATLAB 5": "a MATLAB file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
}
_WORKBOOKS = {
    "xl/workbook.xml": "an Excel workbook",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "[Content_Types].xml": "an Office document",
}
_CONTROLS = dict.fromkeys([*range(1, 9), *range(14, 26), 28, 29, 30])
_PADDING = "\0\x1a\ufeff"  # left by a power cut, by DOS, and by joining files


class Source:
    """A file's text. The reader goes over it several times, which is what keeps its memory flat."""

    def __init__(
        self, origin: Path | BinaryIO, encoding: str | None, diagnostics: Diagnostics, stack: ExitStack
    ):
        self._diagnostics = diagnostics
        self._stack = stack
        self._damage: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
        self.packing = ""
        self.line_count = 0
        with self._reading():
            raw = stack.enter_context(origin.open("rb")) if isinstance(origin, Path) else origin
            if not raw.seekable() or raw.tell() or _is_pipe(raw):
                raw = self._spool(raw)
            size = raw.seek(0, os.SEEK_END)
            self._check_size(size, MAX_BYTES)
            self._file = self._unpack(raw)
            self._max_size = min(MAX_BYTES, max(FREE_EXPANSION, size * MAX_EXPANSION))
            self._size: int | None = None
            self.encoding = self._find_encoding(encoding)

    def lines(self) -> Iterator[str]:
        """Every line from the top, without its line end."""
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        rest, count = "", 0
        for chunk in self._chunks():
            text = rest + newlines.decode(chunk, final=not chunk)
            *whole, rest = text.split("\n")
            if len(whole[0] if whole else rest) > MAX_LINE:
                problem = f"longer than the limit of {MAX_LINE // MIB} MiB a line. Is it the right file?"
                raise self._diagnostics.fault(problem, count + 1)
            count += len(whole)
            padded = any(mark in text for mark in _PADDING)
            yield from [line.strip(_PADDING) for line in whole] if padded else whole
        if rest := rest.strip(_PADDING):
            yield rest

    def _chunks(self) -> Iterator[bytes]:
        """The bytes, then an empty chunk. A file that is still growing ends where it first did."""
        done = 0
        while True:
            with self._reading():
                self._file.seek(done)
                chunk = self._file.read(_CHUNK if self._size is None else min(_CHUNK, self._size - done))
            done += len(chunk)
            self._check_size(done, self._max_size)
            yield chunk
            if not chunk:
                self._size = done
                return

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except self._damage as error:
            if self.packing:
                problem = f"the {self.packing} data is damaged or cut short ({error}). Copy the file again."
            else:
                problem = f"cannot read it: {getattr(error, 'strerror', None) or error}. Check the path."
            raise self._diagnostics.fault(problem) from None

    def _check_size(self, size: int, limit: int) -> None:
        if size > MAX_BYTES:
            raise self._diagnostics.fault(f"larger than the limit of {MAX_BYTES // MIB:,} MiB. Split it.")
        if size > limit:
            raise self._diagnostics.fault(
                f"it unpacks to over {MAX_EXPANSION} times its size. If you trust it, unpack it first."
            )

    def _spool(self, pipe: BinaryIO) -> BinaryIO:
        import tempfile

        copy = self._stack.enter_context(tempfile.SpooledTemporaryFile(4 * MIB))  # noqa: SIM115
        while chunk := pipe.read(_CHUNK):
            copy.write(chunk)
            self._check_size(copy.tell(), MAX_BYTES)
        return cast(BinaryIO, copy)

    def _unpack(self, raw: BinaryIO) -> BinaryIO:
        raw.seek(0)
        head = raw.read(10)
        raw.seek(0)
        file: object = raw
        # Imported on demand: small systems build Python without some of these.
        try:
            if head.startswith(b"\x1f\x8b"):
                import gzip

                self.packing, file = "gzip", self._stack.enter_context(gzip.GzipFile(fileobj=raw, mode="rb"))
            elif head.startswith(b"BZh") and head.endswith(b"1AY&SY"):
                import bz2

                self.packing, file = "bzip2", self._stack.enter_context(bz2.BZ2File(raw))
            elif head.startswith(b"\xfd7zXZ"):
                import lzma

                self._damage += (lzma.LZMAError,)
                self.packing, file = "xz", self._stack.enter_context(lzma.LZMAFile(raw))  # noqa: SIM115
            elif head.startswith(b"PK\x03\x04"):
                self.packing = "zip"
                file = self._unzip(raw)
        except ImportError as error:
            raise self._diagnostics.fault(
                f"this Python has no {error.name} module. Unpack it first."
            ) from None
        return cast(BinaryIO, file)

    def _unzip(self, raw: BinaryIO) -> object:
        import lzma
        import zipfile

        self._damage += (zipfile.BadZipFile, lzma.LZMAError, RuntimeError, ValueError)
        with self._reading():
            archive = self._stack.enter_context(zipfile.ZipFile(raw))
            names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX/")]
            for member, kind in _WORKBOOKS.items():
                if member in names:
                    raise self._diagnostics.fault(f"this is {kind}. Save the sheet as CSV.")
            if len(names) != 1:
                raise self._diagnostics.fault(f"this archive has {len(names)} files. Unpack it first.")
            return self._stack.enter_context(archive.open(names[0]))

    def _find_encoding(self, given: str | None) -> str:
        head = next(self._chunks())
        for mark, kind in _OTHER_FORMATS.items():
            if head.startswith(mark):
                raise self._diagnostics.fault(f"this is {kind}, not a text table. Convert it to CSV.")
        if head[257:262] == b"ustar":
            raise self._diagnostics.fault("this is a tar archive. Unpack it first.")
        marked = marked_encoding(head) or head.startswith(codecs.BOM_UTF8)
        encoding = _text_codec(given) if given is not None else guess_encoding(head) or "utf-8"
        text = head.decode(encoding, "replace")
        # Random bytes are a tenth control characters. Text has a stray one at most.
        if len(text.translate(_CONTROLS)) < 0.97 * len(text) or (text and not text.strip("\0")):
            raise self._diagnostics.fault("this is not text. Export it as CSV, or name its --encoding.")
        line = self._first_undecodable(encoding)
        if line is None:
            return encoding
        if given is not None:
            raise self._diagnostics.fault(f"this is not {given} text. Give another --encoding.", line)
        # Other code pages seldom form valid UTF-8 by chance, so this is UTF-8 with some damage.
        sound = len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
        if marked or encoding != "utf-8" or sound >= max(1, text.count("\ufffd")):
            self._diagnostics.note(
                f"Bytes that are not {encoding} were read as \ufffd, first at line {line}."
            )
            return encoding
        self._diagnostics.doubt(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252 (Latin-1). "
            "If names look wrong, give --encoding."
        )
        return _WESTERN

    def _first_undecodable(self, encoding: str) -> int | None:
        """The first line that is not in this encoding. The same pass sets `line_count`."""
        decoder = codecs.getincrementaldecoder(encoding)()
        first = None
        for chunk in self._chunks():
            try:
                if first is None:
                    decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                first = self.line_count + 1 + error.object.count(b"\n", 0, error.start)
            except UnicodeError:  # UTF-16 was asked for, and there is no byte-order mark
                first = self.line_count + 1
            self.line_count += chunk.count(b"\n")
        return first


def _is_pipe(stream: BinaryIO) -> bool:
    """A GzipFile says that it can seek, whatever it reads from."""
    try:
        mode = os.fstat(stream.fileno()).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def _text_codec(name: str) -> str:
    try:
        b"a,b\n".decode(name, "replace")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InputError(f"--encoding {name[:40]!r} is not known. Try utf-8, cp1252 or utf-16-le.") from None
