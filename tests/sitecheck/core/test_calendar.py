import math
import random
from datetime import datetime
from itertools import pairwise

import pytest

from sitecheck.core.calendar import DAY, MONTH, Blocks, Schedule, Times
from sitecheck.core.documents import ShapeError
from sitecheck.core.rules import Rule, SitePlan, Window

BRUSSELS = "Europe/Brussels"
NIGHT = Schedule("cap", BRUSSELS, ((Times(days=(5,), start=22 * 60, end=6 * 60),), (Times(months=(11,)),)))


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("seconds", "zone", "wall", "start", "hours"),
    [
        (DAY, BRUSSELS, "2025-03-30T12:00Z", "2025-03-30T00:00+01", 23),
        (DAY, BRUSSELS, "2025-10-26T12:00Z", "2025-10-26T00:00+02", 25),
        (DAY, "America/Havana", "2025-03-09T12:00Z", "2025-03-09T01:00-04", 23),  # it has no midnight
        (DAY, "America/Havana", "2025-11-02T12:00Z", "2025-11-02T00:00-04", 25),  # it has two
        (DAY, "America/St_Johns", "2006-10-28T23:30-03:30", "2006-10-29T00:00-02:30", 25),
        (MONTH, BRUSSELS, "2025-10-31T22:59Z", "2025-10-01T00:00+02", 31 * 24 + 1),
        (MONTH, "UTC", "2024-02-01T00:00Z", "2024-02-01T00:00Z", 29 * 24),
        (3600, "", "2024-02-01T00:59Z", "2024-02-01T00:00Z", 1),
    ],
)
def test_blocks(seconds, zone, wall, start, hours):
    blocks, end = Blocks(seconds, zone), at(start) + hours * 3600
    assert blocks.at(at(wall)) == blocks.at(math.nextafter(end, 0)) == (at(start), end)
    assert blocks.at(end)[0] == end
    assert Blocks.from_json(blocks.to_json()) == blocks


def test_blocks_of_a_rounded_length_follow_one_another():
    end = 1.7e9
    for _ in range(100):
        wall, (start, end) = end, Blocks(1.1).at(end)
        assert start <= wall < end


def test_periods_are_described_as_a_spec_writes_them():
    assert [NIGHT.describe(period) for period in range(3)] == ["other times", "fri 22:00-06:00", "nov"]
    assert str(Times((1, 2, 3, 6), (1, 2, 3, 11, 12), 0, 90)) == "nov-mar mon-wed,sat 00:00-01:30"


def test_a_night_belongs_to_the_day_on_which_it_began():
    walls = ["10-31T05:00", "10-31T21:59", "10-31T22:00", "11-01T05:59", "11-01T06:00", "11-01T23:00"]
    assert [NIGHT.period_at(at(f"2025-{wall}+01")) for wall in walls] == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("zone", "day"),
    [(BRUSSELS, "03-29"), (BRUSSELS, "10-25"), ("Australia/Lord_Howe", "04-04"), ("America/Havana", "11-01")],
)
def test_switches_match_a_scan_of_each_quarter_hour_when_the_clocks_change(zone, day):
    chance = random.Random(2)
    walls = [at(f"2025-{day}T00:00Z") + 900 * count for count in range(250)]
    for _ in range(15):
        edges = [15 * chance.randrange(1, 16) for _ in range(4)]
        periods = ((Times(start=edges[0], end=edges[1]),), (Times((6, 7), start=edges[2], end=edges[3]),))
        schedule = Schedule("s", zone, periods)
        switches = [b for a, b in pairwise(walls) if schedule.period_at(a) != schedule.period_at(b)]
        for before, switch in pairwise([walls[0], *switches]):
            assert schedule.next_switch(before) == schedule.next_switch(switch - 0.001) == switch
            assert len(schedule.periods_between(before, switch - 0.001)) == 1
            assert len(schedule.periods_between(before, switch)) == 2


def test_a_site_stores_its_schedule_and_its_local_blocks():
    window = Window("block_increase", "a", MONTH, BRUSSELS)
    rule = Rule("c", {window.name: 1.0}, 0, 0).scheduled("cap", [(0, 9), (1, 5), (-math.inf, 7)])
    plain = SitePlan.from_json({"sensors": {"a": {}}, "rules": []})
    plan = SitePlan(plain.sensors, (rule,), {window.name: window}, {"cap": NIGHT})
    assert window.name == "block_increase(a, 1mo Europe/Brussels)"
    assert (rule.low, rule.high, plan.format, window.format) == (1, 5, 3, 3)
    assert rule.during([0, 2]) == Rule("c", rule.terms, 0, 7)
    assert SitePlan.from_json(plan.to_json()) == plan
    for zone in ("Mars/Olympus", "../../etc/passwd", "localtime", "Europe"):
        with pytest.raises(ShapeError, match="no time zone"):
            SitePlan.from_json(plan._replace(schedules={"cap": NIGHT._replace(zone=zone)}).to_json())
    for broken in (rule._replace(high=6), rule._replace(schedule="x"), rule._replace(periods=((1, 5),))):
        with pytest.raises(ShapeError, match="rule 1"):
            SitePlan.from_json(plan._replace(rules=(broken,)).to_json())
