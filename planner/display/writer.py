"""Output that never waits, so that a pager, a full pipe or Ctrl-S cannot stall the monitor and its alerts."""

import io
import os
import threading
from collections import deque
from typing import TextIO

from broker.common.files import MIB

MAX_BYTES = 16 * MIB  # tens of thousands of lines: a reader that is further behind has stopped
_CLOSING_SECONDS = 2.0  # a reader that is reading needs far less


class NonBlockingWriter(io.TextIOBase):
    """Passes text to a stream from a thread. While it is `full`, what is written is dropped."""

    def __init__(self, stream: TextIO) -> None:
        stream.flush()
        self._stream = stream
        self._queue: deque[bytes] = deque()
        self._changed = threading.Condition()
        self.waiting = 0  # bytes
        self.error: OSError | None = None
        threading.Thread(target=self._write_queued, daemon=True).start()

    @property
    def full(self) -> bool:
        """Whether the reader has fallen too far behind."""
        return self.waiting >= MAX_BYTES

    @property
    def encoding(self) -> str:  # type: ignore[override]
        """The stream's."""
        return self._stream.encoding

    def isatty(self) -> bool:
        """Whether the stream is a terminal."""
        return self._stream.isatty()

    def write(self, text: str) -> int:
        """Queue text. Any thread may."""
        with self._changed:
            if not self.full:
                self._queue.append(data := text.encode(self.encoding, "backslashreplace"))
                self.waiting += len(data)
                self._changed.notify_all()
        return len(text)

    def close(self) -> None:
        """Give the reader a moment to take the rest."""
        with self._changed:
            self._changed.wait_for(lambda: self.closed or self.error or not self.waiting, _CLOSING_SECONDS)
            super().close()
            self._changed.notify_all()

    def _write_queued(self) -> None:
        while self.error is None:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self.closed)
                if self.closed:
                    return
                data = b"".join(self._queue)
                self._queue.clear()
            rest = memoryview(data)
            try:
                while rest:  # not through the stream: Python cannot exit while a thread holds its lock
                    rest = rest[os.write(self._stream.fileno(), rest) :]
            except OSError as error:
                self.error = error
            with self._changed:
                self.waiting -= len(data)
                self._changed.notify_all()
