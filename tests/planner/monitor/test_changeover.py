"""Two sites under a limit on one-minute blocks."""

from itertools import dropwhile

import pytest

from tests.fleet.world import Site
from tests.planner.monitor.fleets import started, verdicts
from tests.support import meters, plan_of


@pytest.fixture(params=["json", "compact"])
def fleet(request, tmp_path):
    constraints = {"demand": 'block_avg(a + b, "1m") <= 100'}
    plan = plan_of(tmp_path, meters("ab"), constraints, {"wire": request.param})

    def fleet(error_of_b):
        class Timed(Site):
            def boot(self):
                super().boot()
                self.clock_error = error_of_b if self.name == "b" else 0

        return started(plan, {"a": 10, "b": 10}, site=Timed)

    return fleet


def run_blocks(world, *blocks):
    """Each site changes its load exactly when its own clock starts a block."""
    for _ in range(60 * len(blocks) + 10):
        for place, site in enumerate(world.sites.values()):
            block = min(max(int(site.time.wall // 60), 0), len(blocks) - 1)
            site.tick({site.name: float(blocks[block][place])})
        world.run(1, step=1)


@pytest.mark.parametrize("error", [-2, 2])
def test_load_that_moves_between_sites_is_never_counted_twice(fleet, error):
    world = fleet(error)
    run_blocks(world, (10, 10), (10, 10), (80, 0), (0, 80), (80, 0))
    assert verdicts(world.watcher)[0] == "ok"
    assert "violated" not in verdicts(world.watcher)


@pytest.mark.parametrize("error", [-2, 2])
def test_an_overload_that_moves_between_sites_never_looks_ok(fleet, error):
    world = fleet(error)
    run_blocks(world, (10, 10), (99, 40), (40, 99), (99, 40))
    since_overload = list(dropwhile(lambda verdict: verdict == "ok", verdicts(world.watcher)))
    assert since_overload and "ok" not in since_overload


def test_a_site_whose_clock_is_off_is_not_believed(fleet):
    world = fleet(20)
    run_blocks(world, (10, 10), (10, 10), (10, 10))
    assert world.watcher.verdicts == {"demand": "unknown"}
    assert "clock that is 20 s off" in world.watcher.machine.why_untrusted("b", world.now)


def test_a_monitor_that_sleeps_from_one_changeover_to_the_next_drops_what_it_held(fleet):
    world = fleet(0)
    run_blocks(world, (10, 10), (10, 10))
    world.run((2 - world.now) % 60)
    assert world.watcher.verdicts == {"demand": "ok"}
    world.watcher.paused = True
    world.run(56, step=1)
    world.watcher.paused = False
    world.run(1)
    assert world.watcher.verdicts == {"demand": "unknown"}
