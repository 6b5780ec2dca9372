import math
import random

import pytest

from sitecheck.core.documents import ShapeError
from sitecheck.core.formula import Formula, FormulaError
from sitecheck.core.rules import SitePlan


def random_text(chance, depth):
    if not depth:
        return chance.choice(["a", "b", "c", "0.1", "3", "1e-3"])
    x, y, z = (random_text(chance, chance.randrange(depth)) for _ in range(3))
    forms = [f"{x} {sign} {y}" for sign in "+-*/"] * 2
    return chance.choice(
        [*forms, f"-{x}", f"({x})", f"sqrt(abs({x}))", f"min({x}, {y})", f"max({x},{y},{z})"]
    )


def test_it_rounds_as_python_does():
    chance = random.Random(1)
    for _ in range(500):
        text = f"a + {random_text(chance, 5)}"
        readings = {name: chance.uniform(-9, 9) for name in "abc"}
        try:
            expected = eval(text, {"sqrt": math.sqrt}, readings)
        except ZeroDivisionError:
            assert math.isnan(Formula.parse(text).value(readings))
        else:
            assert Formula.parse(text).value(readings) == expected, text


@pytest.mark.parametrize(
    "text", ["max(1, nan)", "min(inf, 1)", "1 / inf", "min(big * big, 1)", "1 / zero", "sqrt(-big)", "absent"]
)
def test_nothing_hides_a_step_that_is_not_finite(text):
    assert math.isnan(Formula.parse(text).value({"nan": math.nan, "inf": math.inf, "big": 1e200, "zero": 0}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "has no '__import__'"),
        ("a ** 2", "no powers"),
        ("a^2", "no powers"),
        ("a b", "column 3: unexpected 'b'"),
        ("a +", "ends too soon"),
        ("min(a)", "two arguments or more"),
        ("abs(a, b)", "one argument"),
        ("(a, b)", "a comma"),
        ("2 * 3", "must read a sensor"),
        ("a * 1e999", "too large"),
        ("(" * 33 + "a" + ")" * 33, "limit of 32"),
        ("a+" * 1000 + "a", "at most 2,000"),
    ],
)
def test_faults(text, message):
    with pytest.raises(FormulaError, match=message):
        Formula.parse(text)


def site(**formulas):
    sensors = {name: {"formula": text} for name, text in formulas.items()}
    rule = {"constraint": "c", "terms": {"top": 1}, "min": None, "max": 1}
    return SitePlan.from_json({"sensors": sensors | {"v": {"column": "V"}, "idle": {}}, "rules": [rule]})


def test_a_site_orders_its_formulas_and_reads_their_inputs():
    plan = site(top="mid + 1", mid="2 * `v`")
    assert (list(plan.formulas), plan.columns, plan.format) == (["mid", "top"], {"v": "V"}, 3)
    assert SitePlan.from_json(plan.to_json()) == plan


def test_a_site_refuses_circles_and_strangers():
    with pytest.raises(ShapeError, match="'top' reads 'mid' reads 'top'"):
        site(top="mid", mid="top + v")
    with pytest.raises(ShapeError, match="'w' is not a sensor of this site"):
        site(top="w")
