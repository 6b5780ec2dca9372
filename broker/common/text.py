"""Names, counts and shares as they appear in messages."""

from collections.abc import Collection
from difflib import get_close_matches

_MAX_CANDIDATES = 2000  # comparing more names than this would make an error slow to appear


def escape_control(text: str) -> str:
    """Someone else's text, without the control characters that a terminal would obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def suggest(word: str, known: Collection[str]) -> str:
    """A "did you mean" sentence with a leading space, or nothing."""
    word = word[:200]
    names = list(known)
    if len(names) > _MAX_CANDIDATES:  # near neighbours in spelling order, from either end of the word
        half = _MAX_CANDIDATES // 4
        forward = sorted([*names, word])
        backward = sorted(forward, key=lambda name: name[::-1])
        names = [
            name
            for order in (forward, backward)
            for name in order[max(0, order.index(word) - half) : order.index(word) + half]
            if name != word
        ]
    folded = {name.lower(): name for name in names}
    close = get_close_matches(word.lower(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def pluralize(count: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def join_truncated(names: Collection[str], most: int = 8) -> str:
    """A list of names for a sentence, cut short when long."""
    shown = ", ".join(escape_control(name) for name, _ in zip(names, range(most), strict=False))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def percent(count: float, whole: float) -> str:
    """A share that never rounds to none or all unless it is."""
    share = 100 * count / max(whole, 1)
    if 0 < share < 0.01:
        return "<0.01%"
    if 99.9 < share < 100:
        return ">99.9%"
    return f"{share:.{0 if share in (0, 100) else 2 if share < 1 else 1}f}%"
