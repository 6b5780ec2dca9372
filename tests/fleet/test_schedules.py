"""Schedules through real nodes and a real monitor, on a simulated network and clock."""

import random
from dataclasses import replace
from datetime import datetime
from fractions import Fraction

import pytest

from sitebounds import load_spec, make_plan
from tests.fleet.world import World
from tests.support import ROOT, meters, spec_text

PEAK = "2026-01-05T17:00+01"


@pytest.fixture
def plan_for(tmp_path):
    def plan_for(hours="17:00-20:00", value=60, wire="compact", **options):
        text = spec_text(
            meters("ab"),
            {"total": "a + b <= cap"},
            timezone="Europe/Brussels",
            wire=wire,
            stale_after="1d",
            heartbeat="1h",
        )
        text += f'[schedules.cap]\nvalue = 100\nperiods = [{{ hours = "{hours}", value = {value} }}]\n'
        (tmp_path / "s.toml").write_text(text)
        return make_plan(load_spec(tmp_path / "s.toml"), **options).plan

    return plan_for


def fleet(plan, when, lead=30, errors=(), load=45):
    """A fleet that has started, and whose clock reads `when` at `now` = `lead`."""
    world = World(plan.sites, epoch=datetime.fromisoformat(when).timestamp() - lead)
    for site, error in zip(world.sites.values(), errors, strict=False):
        site.clock_error += error
    world.connect_all()
    assert world.publish(plan).done
    for name in plan.sites if load else ():
        world.feed(name, **{name: load})
    return world


def at(world, now, step=0.25):
    """The verdict and the sites' states."""
    world.run(now - world.now, step)
    return world.watcher.verdicts["total"], *(site.machine.state for site in world.sites.values())


OK, BROKEN = ("ok", "ok", "ok"), ("violated", "violation", "violation")


@pytest.mark.parametrize("wire", ["json", "compact"])
def test_sites_obey_both_periods_around_a_switch(plan_for, wire):
    world = fleet(plan_for("17:00-17:01", wire=wire), PEAK)
    assert at(world, 26.5) == OK
    assert at(world, 27.5) == ("ok", "violation", "violation")
    assert at(world, 30) == at(world, 89.5) == BROKEN
    assert at(world, 92.5) == ("ok", "violation", "violation")
    assert at(world, 93.5) == OK


@pytest.mark.parametrize(
    ("hours", "start", "tight"),
    [
        ("02:30-04:00", "2026-03-29T01:00+01", "..xx...."),  # at 02:00 the clocks go to 03:00
        ("02:15-02:45", "2026-03-29T01:00+01", "........"),
        ("02:00-02:30", "2025-10-26T01:30+02", ".x.x...."),  # at 03:00 they go back to 02:00
        ("23:30-00:30", "2025-12-31T23:00+01", ".xx....."),
    ],
)
def test_summer_time_and_midnight(plan_for, hours, start, tight):
    """`tight` has a mark for each half hour."""
    world = fleet(plan_for(hours), start, lead=0)
    seen = [at(world, 1800 * half + 900, step=60) for half in range(8)]
    assert seen == [BROKEN if mark == "x" else OK for mark in tight]


@pytest.mark.parametrize("error", [-3600, -60, 60, -1.7e9])
def test_a_site_with_a_wrong_clock_never_hides_the_tighter_limit(plan_for, error):
    world = fleet(plan_for(), PEAK, errors=[error], load=0)
    world.feed("a", a=45), world.feed("b", b=25)
    assert at(world, 25)[0] == "ok"
    assert all(at(world, now)[0] != "ok" for now in range(30, 45))
    world.sites["a"].clock_error = world.epoch  # its clock is set
    assert at(world, 46)[1] == "violation"


@pytest.mark.parametrize("restart_at", [26, 29, 31])
def test_a_restart_at_a_switch_needs_no_broker(plan_for, restart_at):
    world = fleet(plan_for(), PEAK)
    at(world, restart_at)
    world.sites["a"].crash()
    world.feed("a", a=45)
    assert at(world, 32)[1] == "violation"
    world.watcher.restart()
    world.connect_all()
    assert at(world, 36) == BROKEN


@pytest.mark.parametrize("replan_at", [26, 28, 29.5, 31])
@pytest.mark.parametrize(("new", "after"), [({"value": 70}, BROKEN), ({"hours": "18:00-20:00"}, OK)])
def test_a_replan_at_a_switch(plan_for, replan_at, new, after):
    old = plan_for()
    world = fleet(old, PEAK)
    at(world, replan_at)
    for site in world.sites.values():
        site.delay = 0.5

    def never_ok_while_both_plans_are_broken():
        assert not (after == BROKEN and world.now > 30 and world.watcher.verdicts["total"] == "ok")

    world.after_step = never_ok_while_both_plans_are_broken
    assert world.publish(plan_for(**new, old=old), seconds=10).done
    assert at(world, 45) == after


def test_chargers_that_follow_their_shares_keep_the_limits_with_no_broker():
    """The guide's street, over the start of its evening peak. Clocks differ, and the nodes restart."""
    plan = replace(make_plan(load_spec(ROOT / "examples/envelopes.toml")).plan, name="trial")
    world, chance = fleet(plan, PEAK, lead=120, errors=[-2, 2, 0, 1], load=0), random.Random(1)
    world.restart_broker()  # and nobody connects again
    world.log.clear()
    totals = {}
    for now in range(10, 240):
        world.advance(now - world.now)
        drawn = []
        for place, site in enumerate(world.sites.values(), 1):
            if chance.random() < 0.02:
                site.crash()
            site.tick({f"rest_{place}": (rest := chance.uniform(-5, 6))})
            site.tick({f"charger_{place}": (power := site.machine.allowed(f"charger_{place}", site.time)[1])})
            drawn.append(Fraction(rest) + Fraction(power))
        totals[now] = sum(drawn)
        assert totals[now] <= (60 if now < 120 else 36) and sum(drawn[2:]) <= 26
    assert (totals[100], totals[130], world.log) == (pytest.approx(60), pytest.approx(36), [])
