"""The reader's notes on what it skipped or assumed in one file, and its errors."""

from broker.common.errors import InputError
from broker.common.text import escape_control
from sitecheck.core.documents import quote


class NoReadingsError(InputError):
    """The file has no rows of readings."""


class AmbiguousDateError(InputError):
    """Nothing in the file says whether its dates put the day or the month first."""


class SecondTableError(InputError):
    """The file goes on under another header."""


class Diagnostics:
    """The notes on a file, each said once and safe to print."""

    def __init__(self, name: str) -> None:
        self.name = escape_control(name)
        self.notes: list[str] = []
        self.doubts = ""

    def note(self, text: str) -> None:
        if (text := escape_control(text)) not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        """A note on a guess that shapes the column names. It is repeated if a column is not found."""
        self.note(text)
        self.doubts += f" {text}"

    def fault(self, problem: str, line: int | None = None, kind: type[InputError] = InputError) -> InputError:
        """An error of this `kind`, to raise, that names the file and the `line`."""
        place = self.name if line is None else f"{self.name}, line {line}"
        return kind(f"{place}: {escape_control(problem)}")

    def second_table(self, line: int) -> InputError:
        problem = "a second table starts here, with other columns. Split the file"
        return self.fault(
            f"{problem}, or give --header-row {line} to read from here.", line, SecondTableError
        )


class LineCounter:
    """How often something happened, and where first: a million bad lines make one note."""

    def __init__(self) -> None:
        self.count = 0
        self.line = 0
        self.text = ""

    def add(self, line: int, text: str) -> None:
        if not self.count:
            self.line, self.text = line, text
        self.count += 1

    @property
    def where(self) -> str:
        return f"({'first ' if self.count > 1 else ''}at line {self.line}: {quote(self.text)})"
