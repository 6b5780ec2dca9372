"""Which of a schedule's rules are in force, by a site's own clock."""

import math
from collections.abc import Sequence

from sitecheck.core.rules import Rule, SitePlan

# Seconds by which a site's clock may be off. NTP keeps within a tenth of this on a cellular link. This close to a
# switch a site obeys both periods, so sites whose clocks differ still keep the constraint between them.
MAX_CLOCK_ERROR = 3.0


def rules_at(plans: Sequence[SitePlan], wall: float, *, ahead: bool = False) -> tuple[list[Rule], float]:
    """The plans' rules, each with the bounds in force, and the Unix time at which those may next change.

    With `ahead`, a `block_avg` has the bounds of the block in progress, which is what a new reading goes into.
    """
    rules, until = [], math.inf
    for plan in plans:
        in_force: dict[object, tuple[frozenset[int], float]] = {}
        for rule in plan.rules:
            if not rule.schedule:
                rules.append(rule)
                continue
            schedule, window = plan.schedules[rule.schedule], plan.windows.get(next(iter(rule.terms)))
            if window is not None and window.is_block:  # a block is judged by the period in which it began
                start, change = window.block(wall)
                periods = frozenset([schedule.period_at(start if ahead else window.began(wall))])
            elif rule.schedule in in_force:
                periods, change = in_force[rule.schedule]
            else:
                early, late = wall - MAX_CLOCK_ERROR, wall + MAX_CLOCK_ERROR
                periods = schedule.periods_between(early, late)
                change = min(
                    schedule.next_switch(early) + MAX_CLOCK_ERROR,
                    schedule.next_switch(late) - MAX_CLOCK_ERROR,
                )
                in_force[rule.schedule] = periods, change
            rules.append(rule.during(periods))
            until = min(until, change)
    return rules, until
