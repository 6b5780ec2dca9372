"""The node for MicroPython. `sitebounds bundle --micropython` writes this package as `sitecheck_micro`.

    node.py       the public class: the clock, and the three below joined together
    link.py       an MQTT client that does not block
    store.py      the rules on flash
    site.py       the protocol's state machine, with no I/O or clock. It uses the rest:
    reports.py    reports, in full and as compact updates
    rules.py      rule updates, and the sensors and parts that they describe
    keys.py       the keys of format 3 that a board can honour
    checker.py    readings in, promises out; with part.py, loan.py and windows.py
    exact.py      integer arithmetic that stands in for 64-bit floats
    document.py   JSON, with numbers kept as text

It imports nothing else of the project, and keeps to what both CPython and MicroPython 1.22 have. The bundler
removes annotations, imports from `typing` and `collections.abc`, and `TypeAlias` lines, and replaces f-strings.
"""

import gc

# By default MicroPython collects garbage only once the heap is full. What survives is then scattered all over
# it, and leaves no gap that can hold a rule update. Collecting after each 1/32 of the heap keeps what survives
# near its start. A threshold that the program has set stays.
if hasattr(gc, "threshold") and gc.threshold() < 0:
    gc.threshold((gc.mem_free() + gc.mem_alloc()) // 32)  # type: ignore[attr-defined]

from .node import Node

__all__ = ["Node"]
