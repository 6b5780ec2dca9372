"""A node on a clock that the input drives, and that wraps at 2**30 as a board's does.

Each line is [milliseconds to pass, readings]. The arguments are the port, the state file, the first tick
and the keepalive, or 0.
"""

import builtins
import json
import sys
import time

import sitecheck_micro.node
import sitecheck_micro.store


class Clock:
    ticks = int(sys.argv[3])
    gmtime, time_ns = staticmethod(time.gmtime), staticmethod(time.time_ns)

    def ticks_ms(self):
        return self.ticks_add(self.ticks, 0)

    def ticks_add(self, ticks, delta):
        return (ticks + delta) % 2**30


class NoMemory:
    def items(self):
        raise MemoryError


def counting_open(path, mode):
    if "w" in mode:
        writes.append(path)
    return builtins.open(path, mode)


clock, writes = Clock(), []
sitecheck_micro.node.time, sitecheck_micro.store.open = clock, counting_open
node = sitecheck_micro.Node(
    "trial", "a", "127.0.0.1", int(sys.argv[1]), state=sys.argv[2], keepalive=int(sys.argv[4]) or None
)
for line in sys.stdin:
    passed, readings = json.loads(line)
    clock.ticks += passed
    node.update(NoMemory() if "no_memory" in readings else readings)
    answer = {"state": node.state, "connected": node.connected, "problem": node.problem}
    print(json.dumps(dict(answer, writes=len(writes))))
