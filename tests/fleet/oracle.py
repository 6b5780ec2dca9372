"""What must hold at every step of a simulated fleet.

It shares no code with the product. It reads the plans as data, what the meters measured, and which messages have
reached each monitor. From a monitor it takes only what a user sees: the plan's id, verdicts and intervals.
"""

import math
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from tests.fleet.devices import OFFLINE
from tests.fleet.world import Watcher

_HUGE = 10**30
_ROUNDING = 1e-3  # of this module's floats, and of the order that a node gives to readings of one moment
_FORMULAS = {
    "drawn": (("x0", "x1"), lambda a, b: max(a * b / 8 - 1, 0)),
    "net": (("x3",), lambda a: max(12 - a, 0)),
}
CURRENT, LOST, IN_FLIGHT = "current", "lost", "in flight"


def in_force(world, plan):
    """Whether the rules on the sites' disks prove every constraint of the plan, in every period."""
    for constraint in plan.constraints.values():
        for period, limits in enumerate(constraint.periods or [(constraint.low, constraint.high)]):
            least = most = Fraction(0)
            left = dict(constraint.terms)
            for name, share in plan.sites.items():
                part = {term: left.pop(term) for term in (*share.sensors, *share.windows) if term in left}
                if not part:
                    continue
                rules = [
                    rule for held in world.sites[name].plans for rule in held.rules if rule.terms == part
                ]
                bounds = [rule.periods[period] if rule.periods else (rule.low, rule.high) for rule in rules]
                low = max((low for low, _ in bounds), default=-math.inf)
                high = min((high for _, high in bounds), default=math.inf)
                least += Fraction(low) if math.isfinite(low) else -_HUGE
                most += Fraction(high) if math.isfinite(high) else _HUGE
            assert not left
            if (limits[0] is not None and least < limits[0]) or most > limits[1]:
                return False
    return True


class ObservedWatcher(Watcher):
    """A monitor, and a record of the reports and wills that have reached it."""

    def __init__(self, world):
        super().__init__(world)
        self._live, self._full, self._ended, self._mixed = {}, {}, set(), set()
        self._newest = {}  # by site: the monitor that had the report, and the report. It outlasts a reconnect.

    def connect(self):
        if not self.online:
            self._live, self._full, self._ended, self._mixed = {}, {}, set(), set()
        super().connect()

    def arrived(self, packet):
        if (said := packet.note) is None:
            return
        if not said.serial:
            self._ended.add((said.site, said.connection))
            return
        message, newest = packet.message, self._live.get(said.site)
        if message.payload[:1] == b"{" and said.serial > getattr(self._full.get(said.site), "serial", 0):
            self._full[said.site] = said
        monitor, had = self._newest.get(said.site, (None, None))
        if monitor is not self.machine or said.serial > had.serial:
            self._newest[said.site] = self.machine, said
        if message.retained:
            return
        if newest is None or said.serial > newest[0].serial:
            self._live[said.site] = said, self.world.now
            self._mixed.discard(said.site)
        elif said.connection != newest[0].connection:  # an older run has been heard from afterwards
            self._mixed.add(said.site)

    def standing(self, site):
        """Whether the monitor has all that a site has had to say, or has had notice that it is lost."""
        if site.name not in self._live or not self.online:
            return LOST
        said, arrived = self._live[site.name]
        if site.name in self._mixed:
            return IN_FLIGHT
        if (
            site.name,
            said.connection,
        ) in self._ended or self.world.now >= arrived + 1.5 * said.heartbeat + 2:
            return LOST
        running = site.online and not site.paused and said.connection == site.connections
        return CURRENT if running and said.serial == site.serial else IN_FLIGHT

    def last_sent(self, site):
        return self._live[site.name][0].sent

    def was_told_of(self, site):
        """The ranges that were disproved at the site's last full report that came, and at the later ones."""
        full, (live, _) = self._full.get(site.name), self._live.get(site.name, (None, 0))
        if full is None or site.name in self._mixed or (live and live.connection > full.connection):
            return frozenset()
        return full.disproved & self._newest[site.name][1].disproved & (live or full).disproved


class Known(NamedTuple):
    """What can be known of a sum. `ok` may rest on it only if it is `usable`. `slack` is the sampling error."""

    least: float
    most: float
    usable: bool = True
    slack: float = 0.0


ANYTHING = Known(0.0, 0.0, True, math.inf)


class Truth:
    """What can be known of each constraint from the meters' samples, under one plan's settings."""

    def __init__(self, plan):
        self.plan = plan
        self.sensors = {
            sensor: (name, site.sensors[sensor], rule.low, rule.high)
            for name, site in plan.sites.items()
            for rule in site.rules
            if rule.constraint is None
            for sensor in rule.terms
        }
        self.windows = {
            name: tuple(w)[:3] for site in plan.sites.values() for name, w in site.windows.items()
        }
        self.parts, self.blocks = {}, {}
        for name, constraint in plan.constraints.items():
            self.parts[name] = {}
            for term, weight in constraint.terms.items():
                function, sensor, length = self.windows.get(term, ("", term, 0))
                self.parts[name].setdefault(self.sensors[sensor][0], []).append(
                    (function, sensor, length, weight)
                )
                if function.startswith("block"):
                    self.blocks[name] = length

    def limits(self, name, now):
        constraint = self.plan.constraints[name]
        low, high = (
            constraint.periods[60 <= now < 120] if constraint.periods else (constraint.low, constraint.high)
        )
        return -math.inf if low is None else float(low), float(high)

    def changing_over(self, name, now):
        """Around a block's end, a verdict may be that of the block before."""
        length = self.blocks.get(name)
        return length is not None and not 0.501 * length < now % length < 0.849 * length

    def value(self, name, world, lost=None):
        """`lost` gives the sites that are, each with the ranges that it is known to have disproved."""
        return _total(
            (self.part(name, world.sites[site], (lost or {}).get(site)), 1) for site in self.parts[name]
        )

    def part(self, name, site, told=None):
        terms = []
        for function, sensor, length, weight in self.parts[name][site.name]:
            if told is not None:
                known = self._lost(function, sensor, told)
            elif not function:
                known = self._level(site, sensor)
            else:
                known = self._window(site, function, sensor, length)
            terms.append((known, weight))
        return _total(terms)

    def _lost(self, function, sensor, told):
        _, settings, low, high = self.sensors[sensor]
        usable = settings.assume_range and (sensor, (settings.topic, low, high)) not in told
        return Known(0, _HUGE, usable) if "increase" in function else Known(low, high, usable)

    def _level(self, site, sensor):
        _, settings, low, high = self.sensors[sensor]
        if settings.formula:
            sources, formula = _FORMULAS[sensor]
            inputs = [self._level(site, source) for source in sources]
            if any(each.least < each.most for each in inputs):
                return Known(low, high, settings.assume_range and all(each.usable for each in inputs))
            value = formula(*(each.least for each in inputs))
            return Known(value, value) if value <= high else Known(low, high, settings.assume_range)
        sample = site.world.meters.newest.get(settings.topic)
        if sample is not None and site.world.now <= sample.made + settings.stale_after + 0.001:
            value = 0.0 if sample.value is OFFLINE else sample.value
            if value is not None and low <= value <= high:
                return Known(value, value)
        disproved = site.disproved.get(sensor, [None])[0] == (settings.topic, low, high)
        return Known(low, high, settings.assume_range and not disproved)

    def _window(self, site, function, sensor, length):
        now = site.world.now
        skew = site.clock_skew if function.startswith("block") else 0
        has_window = any((function, sensor, length) == w[:3] for p in site.plans for w in p.windows.values())
        if skew > length / 4 or not has_window:  # it is as good as lost
            return self._lost(function, sensor, frozenset())
        if function.startswith("block"):  # a step too small to discard a block leaves its start where it was
            skew += sum(step for at, step in site.steps if at > now - 2 * length and step <= length / 20)
        block = now - now % length
        now = max(now, block + 1e-9)
        if "increase" in function:
            known = self._rise(site, sensor, length, block if function == "block_increase" else None)
            return known._replace(slack=known.slack + 8 * skew)
        if function == "block_forecast":
            past, level = self._mean(site, sensor, block, now, skew), self._level(site, sensor)
            known = _total([(past, (now - block) / length), (level, (block + length - now) / length)])
        else:
            end = now if function == "avg_over" else block
            known = self._mean(site, sensor, end - length, end, skew)
        lag = length / 100 if function == "avg_over" else skew  # a moving average is judged this often
        return known._replace(slack=_ROUNDING + 30 * lag / length)

    def _mean(self, site, sensor, start, end, skew):
        """A gap that is shorter than the site's clock error may lie in another block by that clock."""
        _, settings, low, high = self.sensors[sensor]
        samples = site.world.meters.samples[settings.topic]
        total, covered, until = 0.0, 0.0, end
        for sample in reversed(samples):
            value = 0.0 if sample.value is OFFLINE else sample.value
            if value is not None and low <= value <= high:
                held = max(min(until, sample.made + settings.stale_after) - max(sample.made, start), 0)
                total, covered = total + value * held, covered + held
            if (until := min(until, sample.made)) <= start:
                break
        gap = end - start - covered
        way, last = site.disproved_at.get(sensor, (None, 0))
        disproved = way == (settings.topic, low, high) and (
            last > start + _ROUNDING or sensor in site.disproved
        )
        usable = gap < _ROUNDING + skew or (settings.assume_range and not disproved)
        return Known((total + gap * low) / (end - start), (total + gap * high) / (end - start), usable)

    def _rise(self, site, sensor, length, block):
        """What has truly passed a counter. A site may be out by the step that holds the window's start."""
        _, settings, _, _ = self.sensors[sensor]
        meters, now = site.world.meters, site.world.now
        samples, total = meters.samples[settings.topic], meters.counters[settings.topic].total
        last = samples[-1]
        recent = [sample for sample in samples[-40:] if sample.made > now - 2 * length - settings.stale_after]
        glitches = [sample.glitch for sample in recent if sample.glitch not in ("", "null")]
        undisturbed = site.disturbed_at < now - 2 * length - settings.stale_after
        seen = [sample for sample in samples if sample.made > site.disturbed_at]
        if undisturbed and [sample.glitch for sample in seen[-5:]] == ["falling"] * 5:
            return Known(0.0, 0.0, usable=False, slack=math.inf)
        # Nobody can tell a glitch until the counter is back, or if they did not see it begin.
        shown = next((sample for sample in reversed(samples) if sample.value is not None), last)
        since = (sample for sample in seen if sample.value is not None)
        saw_it_begin = undisturbed and not next(since, last).glitch
        if shown.glitch or (glitches and (not saw_it_begin or "falling" in glitches)):
            return ANYTHING
        fresh = last.value is not None and now <= last.made + settings.stale_after + 0.001
        has_last = fresh and settings.topic in site.has_had and site.disturbed_at < last.made - 2
        has_last = has_last and now < last.made + settings.stale_after - 0.001
        ends = [last.made] if has_last else [last.made, now]
        rises = []
        for end in ends:
            start = end - length if block is None else min(block, end)
            step = next((pair for pair in pairwise(recent) if pair[0].made <= start < pair[1].made), None)
            earliest = start if step is None or block is not None else step[0].made
            rises += [total(end) - total(earliest), total(end) - total(min(start + length / 100, end))]
        usable = fresh or settings.assume_range or settings.max_hourly_rise is not None
        middle = (min(rises) + max(rises)) / 2
        return Known(middle, middle, usable, max(rises) - middle + _ROUNDING)

    def check(self, watcher):
        """Hold each verdict to the truth, unless a report that could change it is on its way."""
        world = watcher.world
        for name, verdict in watcher.verdicts.items():
            if verdict in ("unknown", "at_risk"):
                continue
            assert name in self.plan.constraints, f"a verdict on {name}, which is not in the plan"
            if self.changing_over(name, world.now):
                continue
            lost = {}
            for site in map(world.sites.get, self.parts[name]):
                standing = watcher.standing(site)
                if standing is LOST:
                    lost[site.name] = watcher.was_told_of(site)
                elif (
                    standing is IN_FLIGHT
                    and verdict == "violated"
                    and self._is_of_old_block(name, watcher, site)
                ):
                    lost[site.name] = frozenset()
                elif standing is IN_FLIGHT:
                    break
            else:
                self._check_verdict(name, verdict, self.value(name, world, lost), world)

    def _is_of_old_block(self, name, watcher, site):
        if name not in self.blocks or len(self.parts[name]) == 1:
            return False
        now, length = watcher.world.now, self.blocks[name]
        return watcher.last_sent(site) < now - now % length - 0.15 * length

    def _check_verdict(self, name, verdict, known, world):
        least, most, usable, slack = known
        low, high = self.limits(name, world.now)
        world.counts[f"{verdict} checked"] += slack < math.inf
        if verdict == "ok":
            assert usable and low <= least + slack and most - slack <= high, f"wrong ok on {name}: {known}"
        else:
            assert least + slack > high or most - slack < low, f"wrongly violated on {name}: {known}"

    def check_promises(self, watcher):
        """Hold each site's interval to the truth too. One that is broken is a wrong `ok` in waiting."""
        world = watcher.world
        for name, tally in watcher.machine.ledger.tallies.items():
            for site, promise in tally.promises.items():
                current = site not in tally.absent and watcher.standing(world.sites[site]) is CURRENT
                if current and name in self.parts and not self.changing_over(name, world.now):
                    world.counts["promises checked"] += 1
                    least, most, usable, slack = known = self.part(name, world.sites[site])
                    low, high = promise.interval
                    assert usable and low <= least + slack and min(most, _HUGE) - slack <= high, (
                        f"broken promise by {site} on {name}: {low} to {high}, and it is {known}"
                    )

    def right_verdicts(self, name, world):
        """The verdicts that a healthy fleet may show."""
        least, most, _, slack = self.value(name, world)
        low, high = self.limits(name, world.now)
        exact = self.plan.confirm or len(self.parts[name]) == 1
        if low <= least - 2 * slack and most + 2 * slack <= high:
            return {"ok"} if exact else {"ok", "at_risk"}
        if least - 2 * slack > high or most + 2 * slack < low:
            return {"violated"} if exact else {"violated", "at_risk"}
        return {"ok", "at_risk", "violated"}


def _total(terms):
    least = most = slack = 0.0
    usable = True
    for known, weight in terms:
        ends = weight * known.least, weight * known.most
        least, most, slack = least + min(ends), most + max(ends), slack + abs(weight) * known.slack
        usable = usable and known.usable
    return Known(least, most, usable, slack)
