"""Formulas: a sensor that is computed from others at its site.

    sum     = product (("+" | "-") product)*
    product = factor (("*" | "/") factor)*
    factor  = ("+" | "-")* (number | sensor | "(" sum ")" | function "(" sum ("," sum)* ")")

A formula is parsed into steps for a stack, and never run as code: whoever publishes a plan must not be
able to run code on a node.

Rounding: each number and each step is rounded to the nearest 64-bit float, in the order written. That
result *is* the sensor's reading, and everything after it is exact. IEEE 754 fixes every one of these
steps, so a node, the fit and `replay` get the same bits.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from sitecheck.core.documents import ShapeError, quote

MAX_LENGTH = 2000  # characters: room to add up a hundred circuits, and under a millisecond to evaluate
MAX_DEPTH = 32  # of brackets: far below Python's recursion limit
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NAME = re.compile(r"[^\W\d][\w.]*|`[^`]+`|'[^']+'")
_UNARY: dict[str, Callable[[float], float]] = {"negate": operator.neg, "abs": abs, "sqrt": math.sqrt}
_BINARY: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "min": min,
    "max": max,
}
_FUNCTIONS = ("abs", "min", "max", "sqrt")


class FormulaError(ShapeError):
    """A fault at one place in a formula's text."""

    def __init__(self, problem: str, place: int) -> None:
        super().__init__(f"column {place + 1}: {problem}")
        self.problem, self.place = problem, place


class _Step(NamedTuple):
    """Push a `number` or a `sensor`'s reading, or apply an operation to the top of the stack."""

    operation: str
    sensor: str = ""
    number: float = 0.0


class Formula(NamedTuple):
    """A parsed formula. `inputs` are the sensors that it reads, in the order of their first use."""

    steps: tuple[_Step, ...]
    inputs: tuple[str, ...]

    @staticmethod
    @lru_cache(maxsize=1024)
    def parse(text: str) -> "Formula":
        """Read a formula, or raise FormulaError."""
        steps = _Parser(text).formula()
        inputs = tuple(dict.fromkeys(step.sensor for step in steps if step.operation == "sensor"))
        if not inputs:
            raise FormulaError("a formula must read a sensor. Put a constant in the constraint instead", 0)
        return Formula(steps, inputs)

    def value(self, readings: Mapping[str, float]) -> float:
        """The result, or NaN if an input is missing or any input or step is not finite."""
        stack: list[float] = []
        for operation, sensor, number in self.steps:
            try:
                if operation == "sensor":
                    number = float(readings.get(sensor, math.nan))
                elif operation in _BINARY:
                    right = stack.pop()
                    number = _BINARY[operation](stack.pop(), right)
                elif operation in _UNARY:
                    number = _UNARY[operation](stack.pop())
            except (ArithmeticError, ValueError):  # a division by zero, or the root of a negative number
                return math.nan
            if not math.isfinite(number):  # checked at each step, since min() or 1/x could hide it
                return math.nan
            stack.append(number)
        return stack[0] + 0.0  # never -0.0


def in_dependency_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """The formulas, each after those that it reads. Raises ShapeError if some form a circle."""
    try:
        order = list(TopologicalSorter({name: f.inputs for name, f in formulas.items()}).static_order())
    except CycleError as error:
        circle = [quote(name) for name in reversed(error.args[1])]
        shown = circle if len(circle) <= 6 else [*circle[:4], "...", circle[-1]]
        raise ShapeError(f"formulas go round in a circle: {' reads '.join(shown)}") from None
    return {name: formulas[name] for name in order if name in formulas}


def with_inputs(sensors: Iterable[str], formulas: Mapping[str, Formula]) -> list[str]:
    """The sensors, and every sensor that they are computed from, directly or not."""
    found = list(dict.fromkeys(sensors))
    seen = set(found)
    for name in found:  # which grows
        for source in formulas[name].inputs if name in formulas else ():
            if source not in seen:
                seen.add(source)
                found.append(source)
    return found


class _Parser:
    def __init__(self, text: str) -> None:
        self._source = text  # names are read from here, since a quoted one may have a dash of any kind
        self._text = text.replace("\u2212", "-").replace("\u2013", "-").replace("\u00d7", "*")
        self._place = self._depth = 0
        self._steps: list[_Step] = []

    def formula(self) -> tuple[_Step, ...]:
        if len(self._text) > MAX_LENGTH:
            problem = f"a formula has at most {MAX_LENGTH:,} characters. Split it into several sensors"
            raise FormulaError(problem, MAX_LENGTH)
        self._sum()
        if self._peek():
            raise self._unexpected("an operator: + - * or /")
        return tuple(self._steps)

    def _peek(self) -> str:
        while (mark := self._text[self._place : self._place + 1]).isspace():
            self._place += 1
        return mark

    def _take(self, *marks: str) -> str:
        if (mark := self._peek()) not in marks:
            return ""
        self._place += 1
        return mark

    def _unexpected(self, wanted: str) -> FormulaError:
        mark = self._peek()
        if mark == "^" or self._text.startswith("**", max(self._place - 1, 0)):
            return FormulaError("there are no powers. Write a square as x * x", self._place)
        found = f"unexpected {quote(mark)}" if mark else "the formula ends too soon"
        return FormulaError(f"{found}. Expected {wanted}", self._place)

    def _sum(self) -> None:
        self._product()
        while sign := self._take("+", "-"):
            self._product()
            self._steps.append(_Step(sign))

    def _product(self) -> None:
        self._factor()
        while sign := self._take("*", "/"):
            self._factor()
            self._steps.append(_Step(sign))

    def _factor(self) -> None:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        start = self._place
        if found := _NUMBER.match(self._text, start):
            self._place = found.end()
            if math.isinf(number := float(found[0])):
                raise FormulaError("this number is too large. Choose other units", start)
            self._steps.append(_Step("number", number=number))
        elif found := _NAME.match(self._text, start):
            self._place = found.end()
            name = self._source[start : found.end()]
            if self._peek() == "(":
                self._call(name, start)
            else:
                self._steps.append(_Step("sensor", name[1:-1] if name[0] in "`'" else name))
        elif self._peek() != "(":
            raise self._unexpected("a number or a sensor")
        elif self._arguments() > 1:
            raise FormulaError("a comma belongs in min() or max(). Write decimals with a point", start)
        if negative:
            self._steps.append(_Step("negate"))

    def _call(self, function: str, start: int) -> None:
        if function not in _FUNCTIONS:
            raise FormulaError(f"a formula has no {quote(function)}. It has {', '.join(_FUNCTIONS)}", start)
        count = self._arguments()
        if (count == 1) != (function in _UNARY):
            wanted = "one argument" if function in _UNARY else "two arguments or more"
            raise FormulaError(f"{function}() takes {wanted}", start)
        self._steps += [_Step(function)] * max(count - 1, 1)

    def _arguments(self) -> int:
        """Read from an opening bracket to its closing one, and count the sums in between."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(f"brackets nest deeper than the limit of {MAX_DEPTH}", self._place)
        count = 0
        while self._take("," if count else "("):
            self._sum()
            count += 1
        if not self._take(")"):
            raise self._unexpected("an operator or ')'")
        self._depth -= 1
        return count
