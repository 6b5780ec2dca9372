import fnmatch
import random
from fractions import Fraction

import pytest

from planner.spec.expression import ExpressionError, parse_constraint
from planner.spec.globs import Names
from planner.spec.model import Constraint, as_coefficient
from sitecheck.core.exact import doubt

NAMES = Names(["a", "b", "dma_1", "dma_2", "x_to_y", "z_to_y", "pump-1", "sensor.power", "sum"])


@pytest.mark.parametrize(
    ("text", "terms", "low", "high"),
    [
        ("a + b <= 10", {"a": 1, "b": 1}, None, 10),
        ("a <= b", {"a": 1, "b": -1}, None, 0),
        ("10 >= a + 1", {"a": 1}, None, 9),
        ("5 <= a - b <= 70", {"a": 1, "b": -1}, 5, 70),
        ("7 >= a >= -2", {"a": 1}, -2, 7),
        ("a == 2*b + 1", {"a": 1, "b": -2}, 1, 1),
        ("- 3*a - -b <= 0.1", {"a": -3, "b": 1}, None, Fraction(1, 10)),
        ("(a + b*2) / 4 <= 1/3", {"a": 0.25, "b": 0.5}, None, Fraction(1, 3)),
        ("a + a - b + b >= 1e3", {"a": 2}, 1000, None),
        ("sum(dma_*) <= 1_000", {"dma_1": 1, "dma_2": 1}, None, 1000),
        ("sum(*_to_y, a*2, 3*b) <= 1", {"x_to_y": 1, "z_to_y": 1, "a": 2, "b": 3}, None, 1),
        ("sum(2*dma_?) <= 1", {"dma_1": 2, "dma_2": 2}, None, 1),
        ("mean(dma_[12], a, b) <= 1", dict.fromkeys(["dma_1", "dma_2", "a", "b"], 0.25), None, 1),
        ("abs(a - b + 1) <= 3", {"a": 1, "b": -1}, -4, 2),
        ("7 >= 2*abs(a) + 1", {"a": 1}, -3, 3),
        ("-abs(a) >= -2", {"a": 1}, -2, 2),
        (
            "`pump-1` + sensor.power + sum \u2264 \u22121",
            {"pump-1": 1, "sensor.power": 1, "sum": 1},
            None,
            -1,
        ),
        ("sum('pump-*')\n <= 1", {"pump-1": 1}, None, 1),
    ],
)
def test_meaning(text, terms, low, high):
    assert parse_constraint(text, NAMES) == Constraint(text, terms, low, high)


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("a + dma1 <= 1", 5, "Did you mean 'dma_1'"),
        ("pump-1 <= 1", 1, "`pump-1` in backticks"),
        ("sum(q*) <= 1", 5, "matches no sensor"),
        ("dma_* <= 1", 1, "inside sum()"),
        ("sum(dma_*, *_1) <= 1", 1, "both match 'dma_1'"),
        ("sum(dma_*, dma_1) <= 1", 1, "both match 'dma_1'"),
        ("sum(pump-*) <= 1", 5, "write `pump-*` in backticks"),
        ("sum(dma_* / 2) <= 1", 5, "stands alone"),
        ("2a <= 1", 2, "operator is missing"),
        ("2(a + b) <= 1", 2, "operator is missing"),
        ("a <= 1 and b <= 1", 8, "one constraint for each"),
        ("a == b +- 2", 8, "abs(a - b) <= 2"),
        ("a == b \u00b1 2", 8, "abs(a - b) <= 2"),
        ("a <= 80%", 8, "factor"),
        ("a) <= 1", 2, "No bracket is open"),
        ("avg(a, b) <= 1", 1, "Did you mean 'mean'"),
        ("abs(a - b) <= 0.05*a", 1, "x <= y and -x <= y"),
        ("a * b <= 1", 3, "not linear"),
        ("sum(a*b) <= 1", 6, "not linear"),
        ("1 / a <= 1", 3, "not linear"),
        ("a ** 2 <= 1", 3, "power"),
        ("max(a, b) <= 1", 1, "not a linear function"),
        ("abs(a) >= 1", 1, "abs(...) <= number"),
        ("1 <= abs(a) <= 2", 6, "abs(...) <= number"),
        ("abs(a) <= b", 1, "abs(...) <= number"),
        ("abs(a) + abs(b) <= 1", 8, "two abs()"),
        ("a / 0 <= 1", 3, "zero"),
        ("a < 1", 3, "<="),
        ("a + b", 6, "no limit"),
        ("a <= 400 kW", 10, "unit"),
        ("a <= 1,5", 7, "point"),
        ("(a <= 1", 4, "')'"),
        ("a - a <= 1", 1, "no sensor"),
        ("5 <= a <= 3", 1, "lower limit is above"),
        ("a <= b <= 3", 1, "chain"),
        ("a <= 1e999999999", 6, "too large"),
        ("1e-30*a <= 1", 1, "coefficient"),
        ("a" + "*1e200" * 9 + " <= 1", 1, "grown"),
        ("(" * 5000 + "a", 51, "nest"),
        ("__import__('os') <= 1", 1, "not a linear function"),
    ],
)
def test_a_fault_is_placed_and_explained(text, column, words):
    with pytest.raises(ExpressionError) as caught:
        parse_constraint(text, NAMES)
    assert str(caught.value).startswith(f"column {column}:")
    assert words in str(caught.value)


def test_a_name_is_never_read_as_arithmetic():
    names = Names(["feeder", "feeder-1", "feeder/a-2", "a", "1st", "east\u2013west"])
    for name in ("feeder-1", "feeder/a-2", "1st", "east\u2013west"):
        with pytest.raises(ExpressionError, match=f"`{name}` in backticks"):
            parse_constraint(f"a + {name} <= 9", names)
        assert parse_constraint(f"`{name}` <= 9", names).terms == {name: 1}
    assert [*parse_constraint("feeder - 1 \u2013 a <= 9", names)][1:] == [{"feeder": 1, "a": -1}, None, 10]
    assert "a" not in parse_constraint("sum(*, -a) <= 9", names).terms


def test_random_text_parses_or_is_refused():
    chance = random.Random(0)
    pieces = [*"ab+-*/(),.?[]`' 10", "<=", ">=", "==", "sum(", "abs(", "mean(", "dma_", "1e9", "a", "<= 3"]
    parsed = 0
    for _ in range(20_000):
        try:
            parsed += bool(
                parse_constraint("".join(chance.choices(pieces, k=chance.randint(1, 7))), NAMES).terms
            )
        except ExpressionError:
            continue
    assert parsed > 10


def test_the_glob_index_agrees_with_fnmatch():
    chance = random.Random(0)
    names = list(dict.fromkeys("".join(chance.choices("abc_", k=chance.randint(1, 8))) for _ in range(6000)))
    index = Names(names)
    for _ in range(200):
        glob = "".join(chance.choices(["a", "b", "_", "*", "*", "?", "[ab]", "[!a]"], k=chance.randint(1, 5)))
        assert index.matching(glob) == [name for name in names if fnmatch.fnmatchcase(name, glob)], glob


@pytest.mark.parametrize(
    "exact", [Fraction(1, 3), Fraction("0.1"), Fraction("0.50000000000000000001"), Fraction(3)]
)
def test_a_node_allows_for_what_a_float_coefficient_loses(exact):
    stored = as_coefficient(exact)
    assert abs(Fraction(stored) - exact) <= doubt(stored)
    assert (doubt(stored) == 0) == (exact == 3)
