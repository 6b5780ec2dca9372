"""Lengths of time as people write them: `90s`, `15m`, `1h30m`, or plain seconds."""

import re

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_SPELLINGS = {
    "sec": "s",
    "second": "s",
    "min": "m",
    "minute": "m",
    "hr": "h",
    "hour": "h",
    "day": "d",
    "week": "w",
}
_PIECE = r"(\d{1,12}(?:\.\d{1,9})?)(?![\d.]) *([a-z]*) *"
LONGEST = 3650 * 86400  # ten years; anything longer is a slip


def seconds(duration: str | float) -> float:
    """The duration in seconds, or ValueError. Zero is allowed."""
    total = duration if not isinstance(duration, str) else _add_up(duration.strip().lower())
    if not 0 <= total <= LONGEST:
        raise ValueError(
            f'{duration!r:.40} is not a length of time. Write it like "30s", "15m", "2h" or "1d"'
        )
    return float(total)


def _add_up(text: str) -> float:
    if len(text) > 60 or not re.fullmatch(f"(?:{_PIECE})+", text):
        return -1
    pieces = re.findall(_PIECE, text)
    total = 0.0
    for amount, word in pieces:
        unit = _SPELLINGS.get(word.removesuffix("s"), word or ("s" if len(pieces) == 1 else ""))
        if unit not in _UNITS:
            return -1
        total += float(amount) * _UNITS[unit]
    return total


def format_duration(length: float, *, exact: bool = False) -> str:
    """Seconds as text that `seconds` reads back, such as `90m` or `4.5h`.

    It is rounded, for a sentence. With `exact` it is not, for a spec or a flag.
    """
    if exact:
        unit = next((unit for unit in "dhm" if length and not length % _UNITS[unit]), "s")
        return f"{length / _UNITS[unit]:.6f}".rstrip("0").rstrip(".") + unit
    unit = next((unit for unit in "dhm" if length >= 2 * _UNITS[unit]), "s")  # 90m reads better than 1.5h
    count = length / _UNITS[unit]
    return f"{round(count, 1 if count < 10 and unit != 's' else 0):g}{unit}"
