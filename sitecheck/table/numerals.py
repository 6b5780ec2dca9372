"""Numbers as people and spreadsheets spell them. Tables and live CSV streams both read theirs here."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache

MARKS = {"point": ".", "comma": ","}
UNKNOWN_WORD = re.compile(
    r"[-+]?(nan|inf|infinity)|n[/.]?a\.?|null|none|nil|undefined|unknown|unavailable|missing|error|err|bad|"
    r"\?|-{1,3}|#(n/a|value!|div/0!|ref!|num!)|\\n",
    re.IGNORECASE,
)
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": " ", "'": " "})
_EXPONENT = r"(?:[eE][-+]?\d{1,4})?"
_SPELLED = {
    mark: re.compile(  # digits are grouped in threes, or in twos and a last three as in India
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d\d)*[{group}]\d{{3}}|(?:[{group} ]\d{{3}})+))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
_EITHER_WAY = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_QUANTITY = re.compile(rf"([-+\u2212]?[.,]?\d[\d.,]*+{_EXPONENT}+)\s*([^\d\s.,+-].*)")
_UNIT_LIKE = re.compile(r"(?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/]|[23](?=/)){0,7}[23]?")
_MAX_LENGTH = 400  # the largest float has 309 digits


def parse_number(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is `mark`, or None."""
    if len(cell) > _MAX_LENGTH:
        return None
    text = (cell if cell.isascii() else _narrow(cell)).translate(_TIDY).strip()
    if text.startswith('="') and text.endswith('"') and len(text) < 15:  # longer ones are serial numbers
        text = text[2:-1]
    if text.startswith(("+ ", "- ")):  # fixed-width loggers pad between the sign and the digits
        text = text[0] + text[1:].lstrip()
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _SPELLED[mark].fullmatch(text):
        return None
    return float(text.replace("," if mark == "." else ".", "").replace(" ", "").replace(",", "."))


def _narrow(cell: str) -> str:
    """Full-width digits and no-break spaces as ASCII. Superscripts stay, or 10² would be 102."""
    return "".join(
        unicodedata.normalize("NFKC", c) if c.isspace() or "\uff00" < c < "\uff5f" else c for c in cell
    )


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if cell.replace(".", "", 1).isdecimal():
        return True
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def split_quantity(text: str) -> tuple[str, str]:
    """`21.5 °C` as its digits and whatever follows them; any other text whole, with nothing after it."""
    found = _QUANTITY.fullmatch(text.strip()) if len(text) <= _MAX_LENGTH else None
    return (found[1], found[2]) if found else (text, "")


def split_unit(cell: str) -> tuple[str, str]:
    """As `split_quantity`, where no spec says which unit to expect: `12 Main Street` is left whole."""
    number, unit = split_quantity(cell)
    return (number, unit) if _UNIT_LIKE.fullmatch(unit) else (cell, "")


class DecimalMarks:
    """Decides whether 1.250 is about one or about a thousand, from the other numbers that it is shown.

    A number that reads only one way, such as 950,5, proves its column's mark. A column with no such number
    takes the mark of most others. A `given` mark overrides all.
    """

    def __init__(self, given: str | None = None) -> None:
        self._given = given
        self._votes: dict[str, Counter[str]] = {}
        self._whole: set[str] = set()  # columns that have a number with no mark
        self._lead = 0  # the columns with a point, less those with a comma
        self.proven: dict[str, str] = {}
        self.usual = given  # None until a number proves it, or while the columns are evenly split
        self.doubts: dict[str, str] = {}  # for each column, a number that reads both ways

    def observe(self, column: str, cell: str) -> None:
        """Take a trimmed cell as evidence."""
        if "." not in cell and "," not in cell:
            if (
                column not in self._whole
                and cell.lstrip("-0")[:1].isdecimal()
                and is_number(split_unit(cell)[0])
            ):
                self._whole.add(column)
            return
        marks = (
            ".,"
            if _EITHER_WAY.fullmatch(cell)
            else _possible_marks(cell) or _possible_marks(split_unit(cell)[0])
        )
        if len(marks) == 2 and (column not in self.doubts or "," in cell):
            self.doubts[column] = cell
        elif len(marks) == 1 and not self._given:
            votes = self._votes.setdefault(column, Counter())
            votes[marks] += 1
            if votes[marks] > votes[before := self.proven.get(column, "")]:
                self.proven[column] = marks
                self._lead += (1 if marks == "." else -1) * (2 if before else 1)
                self.usual = "." if self._lead > 0 else "," if self._lead < 0 else None

    def mark(self, column: str, separator: str) -> str | None:
        """The column's decimal mark, or None if it has a number that could be read either way."""
        if mark := self.proven.get(column) or self.usual:
            return mark
        # Loggers often write three decimals throughout. But 987 beside 1.234 hints at thousands.
        doubt = self.doubts.get(column)
        return None if doubt and ("," in doubt or (column in self._whole and separator != ",")) else "."


@lru_cache(maxsize=64)  # a column of dates repeats each one
def _possible_marks(number: str) -> str:
    return "".join(mark for mark in ".," if parse_number(number, mark) is not None)
