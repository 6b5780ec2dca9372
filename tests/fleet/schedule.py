"""One seeded schedule of faults, and the calm that follows it.

`python -m tests.fleet.schedule 100000` runs that many on every core, and prints what they covered.
"""

import gc
import logging
import sys
from collections import Counter
from multiprocessing import Pool

from broker.common.events import Publish
from planner.monitor.roster import Roster
from planner.plan.file import plan_id
from planner.rollout.rollout import Rollout
from sitecheck.protocol.asks import RollCall
from sitecheck.protocol.messages import Revision
from tests.fleet.devices import EPOCH, OFFLINE, MeteredSite, Meters
from tests.fleet.oracle import ObservedWatcher, in_force
from tests.fleet.plans import FAMILIES, MAX_RATE, PACES, WIRES, plans_of
from tests.fleet.world import Operator, World
from tests.sitecheck.micro.simulated import BoardSite

STEPS = 200
TIMED = ("means", "counters", "tariffs")  # their sites' clocks are right, unless a fault makes one wrong
SOON = 60  # seconds: two blocks and their changeovers, or the hold on duplicate nodes. No heartbeat is in it
READINGS, MAX_COST, MAX_BURST = (
    30,
    1.2,
    16,
)  # a site's messages for each reading, and those it may send besides
GLITCHES = (["spike"], ["spike", "spike"], ["zero"], ["zero", "tenth"], ["null"], ["reset"], ["falling"] * 6)


def seeds(family, count, wire=None):
    """The first seeds of one kind of schedule."""
    found = (s for s in range(sys.maxsize) if kind_of(s)[0] == family and wire in (None, kind_of(s)[1]))
    return [next(found) for _ in range(count)]


def kind_of(seed):
    """The family, the wire form, the heartbeat and keepalive, and whether site `a` is a MicroPython node."""
    rest, family = divmod(seed, len(FAMILIES))
    return list(FAMILIES)[family], WIRES[rest % 2], PACES[rest // 2 % 4], rest % 3 == 2


class Schedule:
    """Held sites rest on MQTT's own ordering and on retained reports, so those schedules keep both."""

    def __init__(self, seed, rollout=Rollout):
        self.family, wire, pace, has_board = kind_of(seed)
        self.truths, self.rollout = plans_of(self.family, wire, pace), rollout
        plans = (truth.plan for truth in self.truths.values())
        self.plans = [plan for plan in plans if not (has_board and "together" in plan.constraints)]
        self.timed, self.heartbeat = self.family in TIMED, pace[0]
        self.world = world = World(
            sorted({site for plan in self.plans for site in plan.sites}),
            seed,
            unruly=self.family != "holding",
            site=lambda world, name: (BoardSite if has_board and name == "a" else MeteredSite)(world, name),
            watcher=ObservedWatcher,
            epoch=EPOCH if self.timed else 0,
        )
        self.chance, self.meters = world.chance, Meters(world)
        world.lossy = self.heartbeat == 1  # a report that the broker drops waits for the next heartbeat
        world.closes_old_sessions = self.chance.random() < 0.5
        self.sites, self.watchers = list(world.sites.values()), [world.watcher]
        if self.family == "lending":
            self.watchers.append(ObservedWatcher(world))
            world.clients.append(self.watchers[1])
        topics = {s.topic for truth in self.truths.values() for _, s, _, _ in truth.sensors.values()}
        self.topics, self.silent = sorted(topics - {""}), set()
        self.levels = {topic: self.chance.randrange(12 * 64) / 64 for topic in self.topics}
        self.published = [self.whole_plan()]
        self.replans = not self.timed or self.chance.random() < 0.5
        self.disks = None

    def whole_plan(self):
        return self.chance.choice([plan for plan in self.plans if not plan.held])

    def run(self):
        """Returns counts of what happened."""
        world = self.world
        self.start_on(self.published[0])
        world.after_step = self.check
        world.chaos, world.power_cuts = True, self.chance.choice([0, 0, 0, 0.005, 0.03])
        for _ in range(STEPS):
            self.step()
            self.check()
        world.counts["commits"] = max(site.oldest_revision for site in self.sites) - 1
        world.counts["asks"] = sum(message.topic.endswith("/ask") for message in world.log)
        if self.chance.random() < 0.2:
            self.recover()
        return world.counts

    def start_on(self, plan):
        """A healthy fleet, as a rollout leaves it. That is quicker to set up than to play."""
        world, roster = self.world, Roster.of(plan, Revision(1, plan_id(plan)))
        world.now = self.chance.randrange(4000, 5800) / 100  # a schedule switches at 60
        world.retained[world.watcher.machine.topics.roster] = roster.encode()
        for name in plan.sites:
            update = roster.rule_update(plan, name, commit=True)
            world.retained[world.watcher.machine.topics.site(name, "rules")] = update.encode()
            world.sites[name].preinstall(update)
        self.measure_all()
        for _ in range(3 if self.timed else 0):  # to fill the windows
            world.advance(2)
            self.measure_all()
        world.connect_all()
        world.run(0.25)

    def truth_of(self, watcher):
        return self.truths.get(watcher.machine.ledger.roster.revision.plan)

    def check(self):
        disks = [site.disk for site in self.sites]
        if self.disks is None or any(new is not old for new, old in zip(disks, self.disks, strict=True)):
            self.disks = disks
            assert any(in_force(self.world, plan) for plan in reversed(self.published)), "unsafe mix"
        for watcher in self.watchers:
            if truth := self.truth_of(watcher):
                truth.check(watcher)

    def deliver(self):
        """Without this, messages would always be in flight, and no verdict could be checked."""
        after_step, self.world.after_step = self.world.after_step, lambda: None
        self.world.drain()
        self.world.after_step = after_step
        self.check()
        for watcher in self.watchers:
            if truth := self.truth_of(watcher):
                truth.check_promises(watcher)

    def step(self):
        world, chance = self.world, self.chance
        roll = chance.random()
        if roll < 0.7 and (busy := world.busy()):
            client, queue = chance.choice(busy)
            client.move(queue)
        elif chance.random() < 0.2:
            self.time_step()
        elif roll < 0.87:
            self.meter_step()
            if chance.random() < 0.3:
                self.deliver()
        elif roll < 0.94:
            for client in list(world.clients):
                if chance.random() < 0.7:
                    getattr(client, "resume", lambda: None)()
                    client.connect()
        elif roll < 0.96:
            self.operator_step()
        else:
            self.fault_step()

    def time_step(self):
        chance = self.chance
        self.world.advance(chance.choice([0.06, 0.3, 0.7, 1.5] if self.timed else [0.01, 0.06, 0.3, 0.6]))
        self.meters.repeat(self.topics[0])
        if self.family in ("means", "counters"):
            for topic in self.topics:
                if topic not in self.silent and chance.random() < 0.6:
                    self.measure(topic)
        if self.timed and chance.random() < 0.6:
            self.deliver()

    def fault_step(self):
        world, chance, meters = self.world, self.chance, self.meters
        client, site = chance.choice(world.clients), chance.choice(self.sites)
        match chance.randrange(14):
            case 0:
                client.disconnect()
            case 1:
                (site if chance.random() < 0.8 else client).cut_link()
            case 2:
                client.delay = chance.choice([0, 0.05, 0.15, 2])
            case 3:
                site.resume()
                site.crash()
            case 4:
                site.stop()
            case 5 | 6:
                site.lose_power(clock_change=chance.choice([0, 0, -30]))
            case 7:
                site.pause()
            case 8 if self.timed:
                site.step_clock(chance.choice([0, 0.1, -3604, 3600, -7]))
            case 9:
                chance.choice(self.watchers).restart()
            case 10:
                site.disk_full = not site.disk_full and chance.random() < 0.6
            case 11:
                world.saved, meters.saved = dict(world.retained), dict(meters.retained)
            case 12:
                meters.restore_broker()
            case 13 if chance.random() < 0.5:
                world.restart_broker(forget=self.family != "holding")

    def measure(self, topic):
        if topic.startswith("counters/"):
            self.meters.count(topic)
        else:
            self.meters.measure(topic, self.levels[topic])

    def measure_all(self):
        for topic in self.topics:
            self.measure(topic)

    def meter_step(self):
        chance, meters, topic = self.chance, self.meters, self.chance.choice(self.topics)
        roll = chance.random()
        if self.family in ("means", "counters"):  # one fault blinds a whole window, so they come less often
            roll *= 2
        if roll < 0.04 and topic.startswith("counters/"):
            counter = meters.counters[topic]
            if (
                not counter.script
                and counter.offset > 500
                and not any(s.glitch for s in meters.samples[topic][-6:])
            ):
                counter.script = list(chance.choice(GLITCHES))
        elif roll < 0.04:
            meters.measure(topic, chance.choice([-999.0, -0.5, 200.0]))
        elif roll < 0.06 and not topic.startswith("counters/"):
            meters.measure(topic, None)
        elif roll < 0.08:
            meters.deliver_late(topic, 0.0, seconds=chance.choice([1, 7200]))
        elif roll < 0.15 and topic.startswith("quiet/"):
            meters.measure(topic, OFFLINE)
        elif roll < 0.15:
            meters.repeat(topic)
        elif roll < 0.2 and self.timed:
            self.silent ^= {topic}
        elif topic.startswith("counters/"):
            meters.counters[topic].set_rate(self.world.now, chance.choice([0, 1, 1, 2, 4, MAX_RATE - 1]))
        else:
            top = 29 if chance.random() < (0.5 if self.family in ("settings", "means") else 0.1) else 12
            self.levels[topic] = chance.randrange(top * 64) / 64
            if self.family != "means":
                self.measure(topic)

    def operator_step(self):
        world, chance = self.world, self.chance
        operators = [client for client in world.clients if isinstance(client, Operator)]
        if len(operators) == 3 or (operators and chance.random() < 0.3):
            chance.choice(operators).quit()
        elif self.replans and (not operators or chance.random() < 0.4):
            self.published.append(chance.choice(self.plans))
            world.join(Operator(world, self.published[-1], self.rollout))

    def recover(self):
        """End the faults. Every monitor must soon be right, whatever the heartbeat, and a new one must agree."""
        world, chance = self.world, self.chance
        self.end_faults()
        if (
            len(self.published) > 1
        ):  # a rollout makes every site report, so it would hide a monitor that is stuck
            self.published.append(self.whole_plan())
            assert world.publish(self.published[-1], seconds=20).done
            assert in_force(world, self.published[-1])
        truth = self.truths[plan_id(self.published[-1])]
        if self.family == "lending" and chance.random() < 0.5:  # the sum lands exactly on its limit
            self.levels = dict.fromkeys(self.topics, truth.limits("total", 0)[1] / len(self.topics))
        self.await_right_verdicts(truth)
        world.counts["recoveries"] += 1
        match chance.randrange(5 if self.timed else 4):
            case 4:
                self.delay_one_report()
                self.await_right_verdicts(truth)
            case 0:
                world.restart_broker()
                world.watcher.restart()
                world.connect_all()
                self.await_right_verdicts(truth)
            case 1:
                self.count_cost(truth)
            case _:
                self.leave_a_fault(truth)
                self.await_agreement()

    def end_faults(self):
        world = self.world
        world.chaos, self.silent = False, set()
        self.levels = {topic: min(level, 12.0) for topic, level in self.levels.items()}  # within every range
        for client in list(world.clients):
            client.delay = (
                0 if self.timed else min(client.delay, 0.15)
            )  # or these long steps would pass for skew
            if isinstance(client, Operator):
                client.quit()
            elif client.cut:
                client.disconnect()
        for site in self.sites:
            site.disk_full = False
            site.resume()
            if self.timed and site.clock_skew:
                site.step_clock(0)
        for counter in self.meters.counters.values():
            counter.script = []
        world.connect_all()

    def await_(self, done, failure):
        """Let the meters read steadily until `done` holds."""
        world, began = self.world, self.world.now
        while world.now < began + SOON:
            for topic in self.topics:
                if topic not in self.silent:
                    self.measure(topic)
            for _ in range(2):
                world.advance(0.55)
                self.deliver()
                if done():
                    return
        raise AssertionError(f"{failure}: {[watcher.verdicts for watcher in self.watchers]}")

    def await_right_verdicts(self, truth):
        pending = {(watcher, name) for watcher in self.watchers for name in truth.plan.constraints}

        def done():
            for watcher, name in list(pending):
                if watcher.verdicts.get(name) in truth.right_verdicts(name, self.world):
                    pending.remove((watcher, name))
            return not pending

        self.await_(done, "no right verdict soon after the faults ended")

    def delay_one_report(self):
        """A late report looks like a wrong clock, and a quiet site sends no other."""
        site = self.chance.choice(self.sites)
        self.world.route(Publish(f"sitebounds/trial/sites/{site.name}/ask", RollCall(None).encode()))
        self.world.drain()
        site.delay = 2
        self.world.run(1, step=0.5)
        site.delay = 0
        self.world.run(2, step=1)

    def leave_a_fault(self, truth):
        """A sensor leaves its range or is unreadable, and may stay down. Its node may restart or stop."""
        name, settings, _, _ = self.chance.choice([s for s in truth.sensors.values() if s[1].topic])
        site = self.world.sites[name]
        for value in self.chance.choice([[-999.0], [None], [-999.0, None], [None, -999.0, 1.0]]):
            if not settings.topic.startswith("counters/"):
                self.meters.measure(settings.topic, value)
            self.world.run(0.5)
        self.silent.add(settings.topic)
        self.chance.choice([site.crash, site.stop, lambda: None])()
        site.connect()

    def await_agreement(self):
        self.watchers.append(new := self.world.join(ObservedWatcher(self.world)))
        new.delay = self.watchers[0].delay  # or they would see a sensor that keeps going stale out of step
        self.await_(
            lambda: new.machine.settled and new.verdicts == self.watchers[0].verdicts, "monitors disagree"
        )
        self.world.counts["agreements"] += 1

    def count_cost(self, truth):
        """Noisy readings near the limits, on slow links, must cost little more than streaming them."""
        world, chance = self.world, self.chance
        for watcher in self.watchers[1:]:  # each monitor has its own asks
            watcher.disconnect()
        world.watcher.delay, first = chance.choice([0, 0.15]), len(world.log)
        for _ in range(READINGS):
            for topic in self.topics:
                if topic.startswith("counters/"):
                    self.meters.counters[topic].set_rate(world.now, chance.uniform(3, 7))
                self.levels[topic] = round(chance.uniform(7, 9) * 64) / 64
                self.measure(topic)
            for _ in range(3):
                world.advance(0.2)
                self.deliver()
        sent = Counter(message.topic.split("/")[3] for message in world.log[first:])
        for site, share in truth.plan.sites.items():
            streamed = READINGS * sum(bool(settings.topic) for settings in share.sensors.values())
            heartbeats = 0.6 * READINGS / self.heartbeat
            assert sent[site] <= MAX_COST * streamed + heartbeats + MAX_BURST * (2 if share.windows else 1), (
                f"site {site} cost {sent[site]} messages for {streamed} readings"
            )
        world.counts["costs"] += 1


def run(seed):
    try:
        return Schedule(seed).run()
    except Exception as error:
        error.add_note(f"in schedule {seed}, of kind {kind_of(seed)}")
        raise


if __name__ == "__main__":
    logging.disable()
    gc.freeze()  # the collector need not walk the imported libraries
    total = Counter()
    with Pool() as pool:
        for done, counts in enumerate(pool.imap_unordered(run, range(*map(int, sys.argv[1:])), 100), 1):
            total += counts
            if not done % 5000:
                print(f"{done:,} schedules passed", flush=True)
    print(f"all {done:,} schedules passed:", dict(total))
