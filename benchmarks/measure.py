"""Timing whole processes, and printing a ratio against its target."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

SITEBOUNDS = (sys.executable, "-m", "planner")
SITECHECK = (sys.executable, "-m", "sitecheck")

# A child's peak memory starts at its parent's, so the parent must be small.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet), 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    """Wall time, and peak resident memory."""

    seconds: float
    mib: float


def cost(*words: object, stdin: Path | str = os.devnull, repeats: int = 3) -> Cost:
    """The median of a few runs of a command."""
    runs = []
    for _ in range(repeats):
        with open(stdin) as source:
            launch = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)]
            done = subprocess.run(launch, stdin=source, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{words} failed: {done.stderr}")
        runs.append(Cost(*map(float, done.stdout.split())))
    return sorted(runs)[len(runs) // 2]


def report(
    work: str, ours: float, baseline: float, target: float | None, unit: str = "s", remark: str = ""
) -> None:
    """Print one row."""
    ratio = ours / baseline
    outcome = "" if target is None else f" (target {target:g}x, {'met' if ratio <= target else 'MISSED'})"
    print(f"{work}: {ours:.3g} / {baseline:.3g} {unit} = {ratio:.2f}x{outcome} {remark}", flush=True)
