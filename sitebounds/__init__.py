"""Limits that span sensors, split into rules that each site checks alone.

The names here are the public API; docs/reference/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from broker.common.errors import InputError, ProofError
from sitecheck import Site, Status, Violation
from sitecheck.table import TableOptions

__all__ = [
    "InputError",
    "Notifier",
    "NotifierError",
    "Plan",
    "Planned",
    "ProofError",
    "RefusedError",
    "Site",
    "Spec",
    "Status",
    "TableOptions",
    "Violation",
    "load_plan",
    "load_spec",
    "make_plan",
    "save_plan",
]

if TYPE_CHECKING:
    from planner import Plan, Planned, Spec, load_plan, load_spec, make_plan, save_plan
    from planner.alerts import Notifier, NotifierError, RefusedError
else:  # a type checker that saw `__getattr__` would accept any misspelt name

    def __getattr__(name: str) -> object:
        """Import the planner on first use, so that a program that only checks readings never loads NumPy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        planner = import_module("planner")
        return getattr(planner if name in planner.__all__ else import_module("planner.alerts"), name)

    def __dir__() -> list[str]:
        return __all__
