"""Writes learned constraints into the text of a spec, and leaves the rest of it as the user wrote it."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from uuid import uuid4

import rtoml
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from broker.common.errors import InputError
from broker.common.files import read_text
from broker.common.text import escape_control
from planner.learn.accept import Move
from planner.learn.constraint import COMMENT, LearnedConstraint
from planner.spec.load import MAX_BYTES, parse_draft_spec
from planner.spec.model import LEARNED_PREFIX

HEADINGS = {
    "ranges": "# Learned: the range of each sensor. `sitebounds learn` replaces every constraint named learned_*.",
    "site": "# Learned: relations, changes and means within one site. These cost no messages while they hold.",
    "fleet": "# Learned: relations across sites. Each site in one may report once in every block.",
}
_NUMBER = r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)"
# A limit that stands alone at either end of an expression. The quotes are those of the TOML string, if any.
_LIMITS = {
    side: re.compile(rf"""^["'\s]*{_NUMBER}\s*{opening}|{closing}\s*{_NUMBER}["'\s]*$""")
    for side, opening, closing in (("low", "<=", ">="), ("high", ">=", "<="))
}


class SpecDocument:
    """The spec at `path`, which need not have constraints. Raises InputError.

    `learned_before` names its learned constraints. `movable` has those whose limits can be rewritten in place.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._text = read_text(path, MAX_BYTES)
        self.spec = parse_draft_spec(self._text, path)
        keys = rtoml.loads(self._text)
        self.inventory: Path | None = path.parent / keys["inventory"] if "inventory" in keys else None
        texts = keys.get("constraints", {})
        self.learned_before = [name for name in texts if name.startswith(LEARNED_PREFIX)]
        self.movable: list[LearnedConstraint] = []
        for name in self.learned_before:
            found = LearnedConstraint.read(self.spec.constraints[name], self.spec.windows)
            if found and _stated_limits(texts[name]) == (found.low, found.high):
                self.movable.append(found._replace(key=name))

    def with_moves(self, moves: Iterable[Move], output: Path) -> str:
        """The text to save at `output`, with these limits moved."""
        document = self._editable(self._text, output)
        for move in moves:
            _set_limits(document, move.name, {move.side: move.new})
        return _checked(tomlkit.dumps(document), output)

    def with_new_limits(self, constraints: Iterable[LearnedConstraint], output: Path) -> str:
        """The text to save at `output`, with the limits of these constraints, which it has already."""
        document = self._editable(self._text, output)
        for constraint in constraints:
            low, high = constraint.written_limits(self.spec.sensors, constraint.high - constraint.low)
            _set_limits(document, constraint.key, {"low": low, "high": high})
            trivia = document["constraints"][constraint.key].trivia
            trivia.comment = COMMENT.sub(constraint.comment(), trivia.comment)
        return _checked(tomlkit.dumps(document), output)

    def with_constraints(self, constraints: list[LearnedConstraint], output: Path) -> str:
        """The text to save at `output`, with these in place of any constraints that were learned before."""
        text = self._text
        for heading in HEADINGS.values():
            text = text.replace(f"\n\n{heading}\n", "\n").replace(f"{heading}\n", "")
        document = self._editable(text, output)
        own = document.get("constraints", {})
        if not isinstance(own, Table) or own.is_super_table():  # absent, inline or dotted: make it a table
            document.pop("constraints", None)
            document["constraints"] = dict(own)
        for name in self.learned_before:
            del document["constraints"][name]
        # Adding thousands of lines through tomlkit is slow, so it only marks their place.
        marker = f"{LEARNED_PREFIX}{uuid4().hex}"
        document["constraints"][marker] = 0
        before, after = tomlkit.dumps(document).split(f"{marker} = 0\n")
        lines = before.splitlines(keepends=True)
        while after.strip() and lines[-1].lstrip()[:1] in ("#", ""):  # these introduce the next table
            after = lines.pop() + after
        sections = ["".join(lines).rstrip(), *self._sections(constraints)]
        return _checked("\n\n".join(sections) + "\n" + after, output)

    def _editable(self, text: str, output: Path) -> Any:
        """The text as a tomlkit document, whose inventory is found from the folder of `output`."""
        try:
            document = tomlkit.parse(text)
        except TOMLKitError as error:
            problem = escape_control(str(error))[:300]
            raise InputError(
                f"{self._path}: cannot edit it: {problem}. Write that line more plainly."
            ) from None
        if self.inventory is not None and not Path(str(document["inventory"])).is_absolute():
            folder = output.parent.resolve()
            if folder != self._path.parent.resolve():
                document["inventory"] = os.path.relpath(self.inventory.resolve(), folder)
        return document

    def _sections(self, constraints: list[LearnedConstraint]) -> list[str]:
        lines: dict[str, list[str]] = {group: [] for group in HEADINGS}
        taken: set[str] = set()
        for constraint in constraints:
            taken.add(name := constraint.name(taken))
            value = tomlkit.string(constraint.expression(self.spec.sensors)).as_string()
            group = "ranges" if constraint.is_range else "fleet" if constraint.kind == "block" else "site"
            lines[group].append(f"{tomlkit.key(name).as_string()} = {value}  {constraint.comment()}".rstrip())
        return ["\n".join([HEADINGS[group], *found]) for group, found in lines.items() if found]


def _stated_limits(expression: str) -> tuple[float, float]:
    low, high = (pattern.search(expression) for pattern in _LIMITS.values())
    return float(low[1] or low[2]) if low else -math.inf, float(high[1] or high[2]) if high else math.inf


def _set_limits(document: Any, name: str, limits: Mapping[str, str]) -> None:
    """Replace the numbers alone, so that spacing and quotes stay. A side that was deleted stays deleted."""
    text = document["constraints"][name].as_string()
    for side, limit in limits.items():
        if found := _LIMITS[side].search(text):
            start, end = found.span(1 if found[1] else 2)
            text = text[:start] + limit + text[end:]
    document["constraints"][name] = tomlkit.value(text)


def _checked(text: str, output: Path) -> str:
    parse_draft_spec(text, output)
    return text
