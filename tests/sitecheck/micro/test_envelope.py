"""The board's `allowed`, held to the Python node's."""

import random

import pytest

from sitecheck.core.checker import Checker
from sitecheck.micro import store
from sitecheck.micro.envelope import inward
from tests.conformance.script import plan_with, rule_update, single
from tests.sitecheck.micro.boards import Connected
from tests.support import ROOT

SENSORS = {name: {"min": -50, "max": 100} for name in "xy"}


@pytest.mark.parametrize(
    "constraint", ["x + y + b <= 120", "-20 <= y/3 - 0.1*x + b <= 90", "block_avg(2*x + y + b, '1m') <= 150"]
)
def test_it_is_the_python_nodes_interval_rounded_inward(constraint):
    plan, site, chance = plan_with(SENSORS, {"total": constraint}), Connected(), random.Random(0)
    site.offer(rule_update(plan, 1))
    checker = Checker([plan.sites["a"]])
    for readings in [{}, *({"y": single(chance.uniform(-50, 100))} for _ in range(30))]:
        checker.update(readings, 0)
        site.machine.read(readings, 0)
        (low, high), (least, most) = inward(*site.machine.allowed("x", 0)), checker.allowed("x", 0)
        assert least <= low == single(low) and most >= high == single(high)
        assert (low, high) == pytest.approx((least, most), rel=1e-6)


def test_there_is_none_before_a_commit_or_for_a_counter():
    site, plan = Connected(), plan_with(SENSORS, {"use": "increase(x, '1m') <= 5", "own": "y <= 7"})
    site.offer(rule_update(plan, 1, commit=False))
    with pytest.raises(ValueError, match="no rules"):
        site.machine.allowed("y", 0)
    site.offer(rule_update(plan, 1))
    assert inward(*site.machine.allowed("y", 0)) == (-50, 7)
    with pytest.raises(ValueError, match="counter"):
        site.machine.allowed("x", 0)


def test_disproved_ranges_come_back_from_the_flash(tmp_path):
    assert store.load_doubts(str(tmp_path / "state")) is None
    assert store.load_doubts(str(ROOT / "tests/formats/3/micro/board.state")) == ["x", "Süd 1"]
