"""Window terms in constraints: how a window function distributes over a sum, and which mixes are allowed."""

import re
from collections.abc import Collection, Hashable, Mapping

from planner.spec.globs import Names
from planner.spec.linear import Linear
from sitecheck.core.calendar import DAY, MAX_WINDOW, MIN_WINDOW, MONTH, Blocks
from sitecheck.core.documents import quote
from sitecheck.core.durations import seconds
from sitecheck.core.rules import Window, WindowFunction

_MONTHS = re.compile(r"\s*([0-9.]+)\s*(mo|months?)\s*", re.IGNORECASE)


def window_length(function: WindowFunction, text: str, timezone: str) -> Blocks:
    """A window's length, and its zone if it is a local day or a month. Raises ValueError."""
    is_block = function.startswith("block_")
    if months := _MONTHS.fullmatch(text):
        if not is_block or months[1] != "1":
            raise ValueError("months vary in length, so only a block function takes '1mo'. Give this in days")
        return Blocks(MONTH, timezone or "UTC")
    length = round(seconds(text), 3)  # so that "1.1m" and "66s" are one window
    if not MIN_WINDOW <= length <= MAX_WINDOW:
        raise ValueError(f"a window is from {MIN_WINDOW:g} second to {MAX_WINDOW / DAY:g} days long")
    return Blocks(length, timezone if is_block and length == DAY and timezone != "UTC" else "")


def apply_window(function: WindowFunction, argument: Linear, length: Blocks, names: Names) -> Linear:
    """The function of a linear form, as one term for each sensor. Adds the terms to `names.windows`.

    Raises ValueError.
    """
    if argument.inside is not None:
        raise ValueError(f"abs() inside {function}() is not linear. Write abs({function}(..)) <= number")
    terms = {}
    for sensor, coefficient in argument.terms.items():
        if sensor in names.windows:
            raise ValueError(
                f"windows cannot be nested: {function}() has {names.windows[sensor].function}() inside it. "
                "Use one window, with the longer length"
            )
        window = Window(function, sensor, *length)
        if (name := window.name) in names.order:
            raise ValueError(f"a sensor is named {quote(name)}, which is this window's name. Rename it")
        names.windows[name] = window
        terms[name] = coefficient
    return Linear(terms, 0 if function.endswith("increase") else argument.constant)  # a constant never rises


def judged_by(window: Window | None) -> Hashable:
    """The same for terms that are always judged by the same period. None stands for a sensor."""
    return (window.blocks, window.function == "block_avg") if window and window.is_block else None


def mixed_periods_fault(terms: Collection[str], windows: Mapping[str, Window]) -> str | None:
    """Say why a constraint with these terms may not have a schedule, or return None if it may.

    A block is judged by the period in which it began, so the terms must agree on when that was.
    """
    began = {judged_by(windows.get(term)): term for term in terms}
    if len(began) < 2:
        return None
    first, second, *_ = map(quote, began.values())
    return (
        f"it has a schedule and mixes {first} with {second}, which can fall in different periods. "
        "Put every term in the same block function, of the same length"
    )


def mixed_blocks_fault(terms: Collection[str], windows: Mapping[str, Window]) -> str | None:
    """Say why a constraint with these terms may not span sites, or return None if it may.

    The monitor moves all of a constraint's parts to the next block at once, so they must share one block.
    """
    if not windows:
        return None
    calendars = {
        term: window.blocks for term in terms if (window := windows.get(term)) is not None and window.is_block
    }
    if not calendars:
        return None
    block, calendar = next(iter(calendars.items()))
    other = next((term for term in terms if calendars.get(term) != calendar), None)
    if other is None:
        return None
    return (
        f"it spans sites and mixes {quote(block)} with {quote(other)}, which cover different times. "
        "Put every term in a block function of the same length, or use avg_over()"
    )
