"""A sensor's `path` into a JSON message: `ENERGY.Power[0]`, `params.em:0.act_power`, `metrics[name=kw].value`."""

import re
from typing import Any, NamedTuple

from sitecheck.sources.lines import as_reading

MAX_STEPS = 32  # `find` recurses once for each
_QUOTED = r"""'[^']*'|"[^"]*\""""
_WORD = rf"""{_QUOTED}|[^\[\]="'\s](?:[^\[\]="']*[^\[\]="'\s])?"""
_STEP = re.compile(
    rf"\.?\[(?:(?P<key>-?\d{{1,9}}|{_QUOTED})|(?P<field>{_WORD}) *= *(?P<equals>{_WORD}))\]"
    r"|(?:^|\.)(?P<bare>(?:[^.\[\\]|\\.)++)"
)
_INDEX = re.compile(r"-?[0-9]{1,9}")


class Step(NamedTuple):
    """A key or an index. A `bare` one may be a piece of a key that has dots.

    With `equals`, it is the member of a list whose field `text` has that value.
    """

    text: str
    bare: bool
    equals: str | None = None


class Found(NamedTuple):
    """A value, and the objects that hold it, innermost first."""

    value: object
    within: tuple[dict[str, Any], ...] = ()


def spellings(*keys: str) -> tuple[str, ...]:
    """Each snake_case key, followed by its forms in camelCase, PascalCase and other usual styles."""
    found: list[str] = []
    for key in keys:
        joined, pascal = key.replace("_", ""), key.title().replace("_", "")
        found += [key, key[0] + pascal[1:], pascal, joined, joined.title(), key.upper(), joined.upper()]
    return tuple(dict.fromkeys(found))


def parse_path(path: str) -> tuple[Step, ...]:
    """The steps, or ValueError."""
    text = path[1:] if path.startswith(("$.", "$[")) else path
    steps: list[Step] = []
    at = 0
    while at < len(text):
        if not (step := _STEP.match(text, at)) or len(steps) == MAX_STEPS:
            raise ValueError(
                f'write it like ENERGY.Power[0], metrics[name=kw].value or ["a.b"].c, in at most {MAX_STEPS} steps'
            )
        if step["bare"]:
            steps.append(Step(re.sub(r"\\(.)", r"\1", step["bare"]), True))
        elif step["key"]:
            steps.append(Step(_unquoted(step["key"]), False))
        else:
            steps.append(Step(_unquoted(step["field"]), False, _unquoted(step["equals"])))
        at = step.end()
    return tuple(steps)


def _unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "'\"" else word


def has_shape_for(document: object, steps: tuple[Step, ...]) -> bool:
    """Whether a document is the object or the list that a path begins in."""
    if isinstance(document, list):
        return not steps or steps[0].equals is not None or bool(_INDEX.fullmatch(steps[0].text))
    return isinstance(document, dict)


def find(document: object, steps: tuple[Step, ...]) -> Found | None:
    """What the path leads to, or None if it is absent. Anything else in place of an object is found as null."""
    if not steps:
        return Found(document)
    key, _, equals = steps[0]
    if equals is not None:
        if not isinstance(document, list):
            return Found(None)
        members = [m for m in document if isinstance(m, dict) and key in m and loosely_equal(m[key], equals)]
        if len(members) > 1:  # either could be the reading
            return Found(None)
        return find(members[0], steps[1:]) if members else None
    if isinstance(document, list) and _INDEX.fullmatch(key):
        present = -len(document) <= int(key) < len(document)
        return find(document[int(key)], steps[1:]) if present else None
    if not isinstance(document, dict):
        return Found(None)
    dead_end = None
    for taken in range(1, len(steps) + 1):
        if key in document and (found := find(document[key], steps[taken:])):
            found = Found(found.value, (*found.within, document))
            if found.value is not None:
                return found
            dead_end = dead_end or found
        if taken == len(steps) or not (steps[taken - 1].bare and steps[taken].bare):
            break
        key += f".{steps[taken].text}"
    return dead_end


def as_word(value: object) -> str:
    """A JSON scalar as the key that it would have in a TOML table."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip().casefold() if isinstance(value, str | int | float) else ""


def loosely_equal(value: object, wanted: object) -> bool:
    """Devices are loose about quotes, so 7 equals "7", and true equals "true". But true is not 1."""
    if isinstance(value, bool) or isinstance(wanted, bool):
        return as_word(value) == as_word(wanted)
    if isinstance(value, str) == isinstance(wanted, str):
        return value == wanted
    text, number = (value, wanted) if isinstance(value, str) else (wanted, value)
    if isinstance(text, str) and text.isdecimal() and len(text) < 100:  # int() is slow on longer ones
        return int(text) == number  # a long serial number does not fit a float
    return as_reading(text) == number
