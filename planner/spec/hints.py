"""Hints for common mistakes in TOML and in expressions."""

import re
from collections.abc import Collection
from typing import get_args

from broker.common.text import suggest
from sitecheck.core.documents import quote
from sitecheck.core.rules import WindowFunction

WINDOW_FUNCTIONS: tuple[WindowFunction, ...] = get_args(WindowFunction)
FUNCTIONS = ("sum", "mean", "abs", *WINDOW_FUNCTIONS)
GLOB = "A glob stands alone inside sum() or mean(), as in sum(pump_*) / 2."
POWER = "a power is not linear. Use + - and * or / by constants."
FORMULA = "Within one site, a sensor's `formula` can compute it."
TOLERANCE = "Write a tolerance as abs(a - b) <= 2."
_TOML = {
    "recursion": "Tables or lists nest too deeply; a spec needs three levels.",
    "duplicate": "Each name may stand only once.",
    "unquoted key": "Put a name with accents or other marks in quotes.",
    "expected `=`": "Write each entry as name = value, with quotes around a name that has spaces.",
    "escape": "Put text with a backslash in single quotes.",
    "unicode": "Put text with a backslash in single quotes.",
    "mantissa": "Write a digit on each side of a decimal point.",
}
_UNEXPECTED = {
    ",": "Write decimals with a point, and no mark between thousands.",
    "%": "Write a share as a factor, as in 0.8 * 400.",
    "|": "Write abs(...) for the size of a value.",
    "#": "A comment goes after the closing quote.",
    "\u00b1": TOLERANCE,
}
_OTHER_NAMES = {
    "avg": "mean",
    "average": "mean",
    "total": "sum",
    "avg_over_time": "avg_over",
    "moving_average": "avg_over",
    "rolling_mean": "avg_over",
    "delta": "increase",
    "rate": "increase",
    "forecast": "block_forecast",
}
_NESTED_QUOTES = re.compile(r'=\s*"[^"]*,\s*"[0-9]')
_JOINED = re.compile(r"(and|or)\b|&", re.IGNORECASE)
_WORD = re.compile(r"[\w.]+")
_ODD_GLOB = re.compile(r"[\w.]+(?:[-:/][\w.]*)+[*?][\w.*?:-]*")


def toml_hint(problem: str, line: str) -> str:
    """A hint for one of the TOML parser's errors, given the line that it is on."""
    if line.lstrip().startswith("{"):
        return "This looks like JSON, perhaps a plan. Give the spec."
    if _NESTED_QUOTES.search(line):
        return "Inside double quotes, write a window's length in single quotes: \"avg_over(a, '15m') <= 9\"."
    if any(mark.isspace() and not mark.isascii() for mark in line):
        return "The line has a no-break space, as pasted text often does. Retype its spaces."
    usual = "Text goes in straight quotes, and numbers take a decimal point."
    return next((hint for words, hint in _TOML.items() if words in problem), usual)


def unexpected(text: str, place: int, known: Collection[str], wanted: str) -> str:
    """The problem and a hint for the text at `place`. `wanted` is the hint if no common mistake is recognised."""
    if place >= len(text):
        return f"the text ends too soon. {wanted}"
    mark, word = text[place], _WORD.match(text, place)
    if mark == "^":
        return POWER
    whole = re.split(r"[^\w.]", text[max(0, place - 128) : place])[-1] + (word[0] if word else "")
    if word and whole != word[0] and whole in known:
        wanted = f"Write `{whole}` in backticks."
    elif mark == ")" and text.count("(", 0, place) == text.count(")", 0, place):
        wanted = "No bracket is open here."
    elif _JOINED.match(text, place):
        wanted = "Write one constraint for each condition; all of them must hold."
    elif mark == "(" or (word and (word[0] in known or word[0] in FUNCTIONS)):
        wanted = "An operator is missing before it, such as * or +."
    return f"unexpected {quote(word[0] if word else mark)}. {_UNEXPECTED.get(mark, wanted)}"


def unknown_sensor(name: str, text: str, start: int, known: Collection[str]) -> str:
    """The problem and a hint for a name, at `start` in the text, that is not a sensor's."""
    if longer := next((n for n in known if text.startswith(n, start) and n.startswith(name)), None):
        hint = f" Write `{longer}` in backticks."
    elif glob := _ODD_GLOB.match(text, start, start + 128):
        hint = f" If this is a glob, write `{glob[0]}` in backticks."
    elif text.startswith(("*", "?", "["), start + len(name)):
        hint = f"{suggest(name, known)} {GLOB}"
    else:
        hint = suggest(name, known) or " Declare it under [sensors]."
    return f"unknown sensor {quote(name)}.{hint}"


def unknown_function(name: str) -> str:
    """The problem and a hint for a function that the language lacks."""
    if name.lower() in ("max", "min"):
        apart = "For max(..) <= n or min(..) >= n, limit each argument apart."
        return f"{quote(name)} is not a linear function. {apart} {FORMULA}"
    if name.lower() == "sqrt":
        return f"{quote(name)} is not a linear function. {FORMULA}"
    hint = suggest(_OTHER_NAMES.get(name.lower(), name), FUNCTIONS)
    return (
        f"{quote(name)} is not a linear function known here.{hint} The functions are {', '.join(FUNCTIONS)}."
    )
