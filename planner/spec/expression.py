"""The expression language, parsed by recursive descent.

constraint = sum (("<=" | ">=" | "==") sum){1,2}
sum        = product (("+" | "-") product)*
product    = factor (("*" | "/") factor)*
factor     = ("+" | "-")* (number | sensor | schedule | "(" sum ")" | call | window)
call       = ("sum" | "mean" | "abs") "(" arguments ")"
window     = window_function "(" sum "," duration ")"

A schedule is a number that varies, so a constraint that has one is parsed once for each of its values.
"""

import re
from collections.abc import Mapping
from fractions import Fraction

from broker.common.text import escape_control, suggest
from broker.common.topics import MAX_NAME_BYTES
from planner.spec import hints
from planner.spec.globs import Names
from planner.spec.linear import MAX_LIMIT, Exact, Linear, SizeError
from planner.spec.model import Constraint
from planner.spec.schedules import MAX_MERGED, merge
from planner.spec.windows import apply_window, mixed_periods_fault, window_length
from sitecheck.core.calendar import MAX_PERIODS
from sitecheck.core.documents import quote
from sitecheck.core.rules import WindowFunction

MAX_NESTING = 50  # each level takes several of Python's 1,000 stack frames
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE]([-+]?[0-9]+))?")
_NAME = re.compile(r"[^\W\d][\w.]*|`[^`]+`|'[^']+'")
_GLOB = re.compile(r"((?:[\w.*?]|\[[^\]\[]{1,80}\])+|`[^`]+`|'[^']+')\s*(?=[,)])")
_FACTOR_FIRST = re.compile(rf"({_NUMBER.pattern})\s*\*\s*(?=[^\W\d])")
_DURATION = re.compile(r"""["'\u201c\u2018]([^"'()]{0,60})["'\u201d\u2019]|([0-9][\w. ]{0,60})""")
_NAME_PIECE = re.compile(r"[-/+][\w.]+")
_COMPARISON = re.compile(r"<=|>=|==|=<|=>|!=|[<>=\u2264\u2265]")
_COMPARISONS = {"<=": "<=", "\u2264": "<=", ">=": ">=", "\u2265": ">=", "==": "==", "=": "=="}


class ExpressionError(ValueError):
    """A fault at one place in an expression."""

    def __init__(self, problem: str, text: str, place: int) -> None:
        start = max(0, place - 50)
        excerpt = escape_control(re.sub(r"\s", " ", text[start : place + 40]))
        super().__init__(f"column {place + 1}: {problem}\n    {excerpt}\n    {' ' * (place - start)}^")


class _ScheduleFound(Exception):
    """The parser met a schedule for which it was given no value."""

    def __init__(self, name: str, place: int) -> None:
        self.name, self.place = name, place


def parse_constraint(text: str, names: Names) -> Constraint:
    """Read a constraint, with every reading moved to the left."""
    return _parse(text, names)[0]


def exact_terms(text: str, names: Names) -> dict[str, Exact]:
    """A valid constraint's exact coefficients. A plan stores floats, which cannot hold 1/3."""
    return _parse(text, names)[1]


def _parse(text: str, names: Names) -> tuple[Constraint, dict[str, Exact]]:
    places: dict[str, int] = {}  # of the schedules found so far
    while True:
        try:
            return _parse_periods(text, names, places) if places else _parse_with(text, names, {})
        except _ScheduleFound as found:
            places[found.name] = found.place


def _parse_with(
    text: str, names: Names, values: Mapping[str, Fraction]
) -> tuple[Constraint, dict[str, Exact]]:
    parser = _Parser(text, names, values)
    try:
        return parser.constraint(), parser.terms
    except SizeError as error:
        raise parser.fault(f"{error}.", 0) from None


def _parse_periods(text: str, names: Names, places: dict[str, int]) -> tuple[Constraint, dict[str, Exact]]:
    used, place = [names.schedules[name] for name in places], max(places.values())
    schedule, combinations = merge([each.schedule for each in used])
    if len(used) > MAX_MERGED or len(schedule.periods) > MAX_PERIODS:
        problem = f"a constraint has at most {MAX_MERGED} schedules, with {MAX_PERIODS} periods between them."
        raise ExpressionError(f"{problem} Combine them into one.", text, place)
    by_period = [
        tuple(each.values[p] for each, p in zip(used, periods, strict=True)) for periods in combinations
    ]
    parsed = {
        values: _parse_with(text, names, dict(zip(places, values, strict=True)))
        for values in dict.fromkeys(by_period)
    }
    first, terms = parsed[by_period[0]]
    if any(other != terms for _, other in parsed.values()):
        raise ExpressionError(
            "a schedule can be a limit, but cannot multiply or divide a sensor.", text, place
        )
    if fault := mixed_periods_fault(first.terms, names.windows):
        raise ExpressionError(f"{fault}.", text, place)
    limits = [(parsed[values][0].low, parsed[values][0].high) for values in by_period]
    return first.scheduled(schedule, limits), terms


def parse_sum(text: str, names: Names) -> tuple[dict[str, float], float]:
    """Read an expression with no comparison: its coefficients and its constant."""
    parser = _Parser(text, names)
    try:
        value = parser.sum()
        parser.end()
        windowed = not names.windows.keys().isdisjoint(value.terms)
        if windowed or value.inside is not None or abs(Fraction(value.constant)) > MAX_LIMIT:
            raise parser.fault("this must be linear, with no abs(), no window and no constant past 1e18.", 0)
        return value.coefficients(), float(value.constant)
    except SizeError as error:
        raise parser.fault(f"{error}.", 0) from None


class _Parser:
    def __init__(self, text: str, names: Names, values: Mapping[str, Fraction] | None = None) -> None:
        self.values = values or {}  # of schedules
        self.in_window = False
        self.source = text
        self.text = text.replace("\u2212", "-").replace("\u2013", "-").replace("\u00d7", "*")
        self.names = names
        self.place = 0
        self.depth = 0
        self.terms: dict[str, Exact] = {}

    def fault(self, problem: str, place: int | None = None) -> ExpressionError:
        return ExpressionError(problem, self.source, self.place if place is None else place)

    def peek(self) -> str:
        while (mark := self.text[self.place : self.place + 1]).isspace():
            self.place += 1
        return mark

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        self.peek()
        if found := pattern.match(self.text, self.place):
            self.place = found.end()
        return found

    def end(self) -> None:
        if self.peek():
            raise self.unexpected("Expected an operator; units go in the sensor's `unit`.")

    def unexpected(self, wanted: str) -> ExpressionError:
        return self.fault(hints.unexpected(self.text, self.place, self.names.order, wanted))

    def constraint(self) -> Constraint:
        sides, signs = [self.sum()], []
        while found := self.take(_COMPARISON):
            if found[0] not in _COMPARISONS:
                raise self.fault(f"write <=, >= or == here, not {found[0]}.", found.start())
            signs.append(_COMPARISONS[found[0]])
            sides.append(self.sum())
        self.end()
        if not signs:
            raise self.fault("there is no limit. Add one, as in `... <= 100`.")
        if len(signs) == 1:
            return self.compare(sides[0], signs[0], sides[1])
        outer_constants = sides[0].is_constant and sides[-1].is_constant
        if signs not in (["<="] * 2, [">="] * 2) or not outer_constants:
            raise self.fault("a chain must read `number <= ... <= number`. Split it into two constraints.", 0)
        low, high = sides[0].constant, sides[2].constant
        if signs[0] == ">=":
            low, high = high, low
        return self.bound(sides[1], low, high)

    def compare(self, left: Linear, sign: str, right: Linear) -> Constraint:
        if left.is_constant:
            left, right, sign = right, left, {"<=": ">=", ">=": "<="}.get(sign, sign)
        moved = self.plus(left, right.times(-1), 0)
        return self.bound(moved, None if sign == "<=" else 0, None if sign == ">=" else 0)

    def bound(self, form: Linear, low: Exact | None, high: Exact | None) -> Constraint:
        least, most = (None if limit is None else Fraction(limit - form.constant) for limit in (low, high))
        if form.inside is not None:
            near, far = (least, most) if form.weight > 0 else (most, least)
            if any(form.terms.values()) or not form.weight or far is None or (near or 0) / form.weight > 0:
                hint = " For abs(x) <= y, write x <= y and -x <= y apart." if form.terms else ""
                problem = f"abs() is allowed only as `abs(...) <= number`.{hint}"
                raise self.fault(problem, max(self.text.find("abs"), 0))
            return self.bound(form.inside, -far / form.weight, far / form.weight)
        self.terms = form.terms
        if any(limit is not None and abs(limit) > MAX_LIMIT for limit in (least, most)):
            raise SizeError("a limit is past 1e18. Choose other units")
        if least is not None and most is not None and least > most:
            when = " and ".join(f"{name} is {float(value):g}" for name, value in self.values.items())
            problem = (
                f"no readings can meet this{when and ' while '}{when}: its lower limit is above its upper."
            )
            raise self.fault(f"{problem} {'Change the schedule.' if when else 'Swap them.'}", 0)
        if not (terms := form.coefficients()):
            hint = "Name one; a name that starts with a digit goes in backticks."
            raise self.fault(f"no sensor is left in this constraint. {hint}", 0)
        return Constraint(self.source, terms, least, most)

    def plus(self, total: Linear, other: Linear, place: int) -> Linear:
        if total.inside is not None and other.inside is not None:
            raise self.fault("two abs() in one constraint are not linear. Write one for each.", place)
        return total.add(other)

    def sum(self) -> Linear:
        total = self.product()
        while self.peek() in ("+", "-"):
            place = self.place
            if self.text.startswith(("+/-", "+- "), place):  # it would read as a plain minus
                raise self.fault(f"there is no plus-or-minus. {hints.TOLERANCE}")
            total = self.plus(total, self.product(), place)
        return total

    def product(self) -> Linear:
        value = self.factor()
        while (operator := self.peek()) in ("*", "/"):
            place = self.place
            self.place += 1
            if self.text.startswith("**", place):
                raise self.fault(hints.POWER, place)
            other = self.factor()
            if operator == "*" and value.is_constant:
                value, other = other, value
            if not other.is_constant:
                problem = "this term is not linear. Multiply and divide by constants only."
                raise self.fault(f"{problem} {hints.FORMULA}", place)
            if operator == "/" and not other.constant:
                raise self.fault("this divides by zero.", place)
            value = value.times(other.constant if operator == "*" else 1 / Fraction(other.constant))
        return value

    def factor(self) -> Linear:
        negative = False
        while (mark := self.peek()) in ("+", "-"):
            negative ^= mark == "-"
            self.place += 1
        value = self.atom()
        return value.times(-1) if negative else value

    def atom(self) -> Linear:
        if found := self.take(_NUMBER):
            return Linear(constant=self.number(found[0], found.start()))
        if found := self.take(_NAME):
            return self.call(found[0], found.start()) if self.peek() == "(" else self.sensor(found)
        if self.peek() == "(":
            self.open()
            return self.close(self.sum())
        if self.peek() == "*" or self.text[: self.place].rstrip().endswith("*"):
            raise self.fault(f"expected a number or a sensor. {hints.GLOB}")
        raise self.unexpected("Expected a number or a sensor.")

    def number(self, text: str, place: int) -> Exact:
        if len(text) > 400 or abs(int(text.lower().partition("e")[2] or 0)) > 200:
            raise self.fault("this number is too long or too large. Choose other units.", place)
        if text.isdigit():  # several times quicker than a Fraction
            return int(text)
        value = Fraction(text)
        return value.numerator if value.denominator == 1 else value

    def sensor(self, found: re.Match[str]) -> Linear:
        name, known = _unquoted(self.source[found.start() : found.end()]), self.names.order
        if name not in known and name not in self.names.schedules:
            usable = [*known, *self.names.schedules]
            raise self.fault(hints.unknown_sensor(name, self.source, found.start(), usable), found.start())
        end = found.end()
        while (piece := _NAME_PIECE.match(self.text, end)) and end - found.start() < MAX_NAME_BYTES:
            end = piece.end()
            longer = self.source[found.start() : end]
            if longer in known or longer in self.names.schedules:  # pump-1, beside a sensor called pump
                hint = f"Write `{longer}` in backticks, or put spaces around the operator."
                raise self.fault(f"this can be read two ways. {hint}", found.start())
        if name in known:
            return Linear({name: 1})
        if self.in_window:
            raise self.fault("a schedule cannot stand inside a window. Move it to the limit.", found.start())
        if name not in self.values:
            raise _ScheduleFound(name, found.start())
        return Linear(constant=self.values[name])

    def open(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fault(f"brackets nest deeper than the limit of {MAX_NESTING}. Flatten them.")
        self.place += 1

    def close(self, value: Linear) -> Linear:
        if self.peek() != ")":
            raise self.unexpected("Expected an operator or ')'.")
        self.place += 1
        self.depth -= 1
        return value

    def call(self, function: str, place: int) -> Linear:
        if function not in hints.FUNCTIONS:
            raise self.fault(hints.unknown_function(function), place)
        self.open()
        if function in hints.WINDOW_FUNCTIONS:
            return self.window(function, place)
        if function == "abs":
            inside = self.close(self.sum())
            if inside.inside is not None:
                raise self.fault("abs() inside abs() is not linear.", place)
            return (
                Linear(constant=abs(Fraction(inside.constant)))
                if inside.is_constant
                else Linear({}, 0, inside, 1)
            )
        total, count, listed = Linear(), 0, set[str]()
        while True:
            matched = self.glob()
            part = matched or self.sum()
            if matched or list(part.terms.values()) == [1]:  # `-a` or `2*a` beside a glob is on purpose
                if not listed.isdisjoint(part.terms):
                    twice = quote(min(listed.intersection(part.terms)))
                    raise self.fault(f"two arguments here both match {twice}. Count it only once.", place)
                listed.update(part.terms)
            total = self.plus(total, part, place)
            count += len(matched.terms) if matched else 1
            if self.peek() != ",":
                return self.close(total.times(Fraction(1, count)) if function == "mean" else total)
            self.place += 1

    def window(self, function: WindowFunction, place: int) -> Linear:
        self.in_window = True
        argument = self.sum()
        self.in_window = False
        usage = f"{function}() takes one expression and a length of time, as in {function}(a + b, '15m')."
        if self.peek() != ",":
            raise self.fault(usage)
        self.place += 1
        if not (found := self.take(_DURATION)):
            raise self.fault(usage)
        try:
            length = window_length(function, found[1] or found[2] or "", self.names.timezone)
        except ValueError as error:
            raise self.fault(f"{error}.", found.start()) from None
        try:
            terms = apply_window(function, argument, length, self.names)
        except ValueError as error:
            raise self.fault(f"{error}.", place) from None
        return self.close(terms)

    def glob(self) -> Linear | None:
        """The next argument if it is a glob, perhaps after a factor as in `2*dma_*`."""
        self.peek()
        start = self.place
        factor = self.take(_FACTOR_FIRST)
        found = self.take(_GLOB)
        pattern = _unquoted(self.source[found.start(1) : found.end(1)]) if found else ""
        arithmetic = all(p in self.names.order or _NUMBER.fullmatch(p) for p in pattern.split("*"))
        if not found or arithmetic or not any(mark in pattern for mark in "*?["):
            self.place = start
            return None
        if not (names := self.names.matching(pattern)):
            hint = suggest(pattern, self.names.order) or " Check it against the names under [sensors]."
            raise self.fault(f"the glob {quote(pattern)} matches no sensor.{hint}", found.start())
        return Linear(dict.fromkeys(names, self.number(factor[1], start) if factor else 1))


def _unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "`'" else word
