"""Linear forms with exact coefficients: the values of the expression language."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeVar

from planner.spec.model import as_coefficient

Exact = int | Fraction
# HiGHS drops a coefficient below 1e-12, refuses one above 1e15, and takes a bound of 1e20 for infinity.
MIN_COEFFICIENT, MAX_COEFFICIENT = Fraction(1, 10**12), 10**12
MAX_LIMIT = 10**18
_MAX_BITS = 2000  # exact fractions grow with each operation, and would take ever longer
T = TypeVar("T")


class SizeError(ValueError):
    """A number is past what the planner works with."""


@dataclass
class Linear:
    """`sum(terms) + constant`, plus `weight * abs(inside)` if `inside` is set."""

    terms: dict[str, Exact] = field(default_factory=dict)
    constant: Exact = 0
    inside: "Linear | None" = None
    weight: Exact = 0

    @property
    def is_constant(self) -> bool:
        """Whether no reading appears in it."""
        return not self.terms and self.inside is None

    def add(self, other: "Linear") -> "Linear":
        """Add in place, so that a long sum costs its length. At most one of the two has an `abs`."""
        if self.terms.keys().isdisjoint(other.terms):
            self.terms.update(other.terms)
        else:
            for name, a in other.terms.items():
                self.terms[name] = _bounded(self.terms.get(name, 0) + a)
        if other.constant:
            self.constant = _bounded(self.constant + other.constant)
        if other.inside is not None:
            self.inside, self.weight = other.inside, other.weight
        return self

    def times(self, factor: Exact) -> "Linear":
        """A scaled copy."""
        terms = _each(self.terms, lambda a: _bounded(a * factor))
        return Linear(terms, _bounded(self.constant * factor), self.inside, _bounded(self.weight * factor))

    def coefficients(self) -> dict[str, float]:
        """The terms that did not cancel, as floats."""
        return {name: value for name, value in _each(self.terms, _coefficient).items() if value}


def _each(terms: dict[str, Exact], convert: Callable[[Exact], T]) -> dict[str, T]:
    """Convert every coefficient. A glob's terms share one number, which is converted once."""
    values = list(terms.values())
    if values and values.count(values[0]) == len(values):
        return dict.fromkeys(terms, convert(values[0]))
    converted = {key: convert(a) for key, a in dict(zip(map(id, values), values, strict=True)).items()}
    return {name: converted[id(a)] for name, a in terms.items()}


def _coefficient(a: Exact) -> float:
    if isinstance(a, int) and abs(a) <= MAX_COEFFICIENT:  # the usual case, which needs no fractions
        return float(a)
    if a and not MIN_COEFFICIENT <= max(a, -a) <= MAX_COEFFICIENT:
        raise SizeError("a coefficient is outside 1e-12 to 1e12. Choose other units")
    return as_coefficient(Fraction(a))


def _bounded(value: Exact) -> Exact:
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > _MAX_BITS:
        raise SizeError("a number has grown past 600 digits. Work out the constants first")
    return value
