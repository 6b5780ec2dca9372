"""Turns a spec into a proven plan. The names here are public, and `sitebounds` has them too."""

from importlib import import_module
from typing import TYPE_CHECKING

from broker.common.errors import InputError, ProofError

if TYPE_CHECKING:
    from planner.pipeline.build import Planned, make_plan
    from planner.plan.file import load_plan, save_plan
    from planner.plan.model import Plan
    from planner.spec.load import load_spec
    from planner.spec.model import Spec

__all__ = [
    "InputError",
    "Plan",
    "Planned",
    "ProofError",
    "Spec",
    "load_plan",
    "load_spec",
    "make_plan",
    "save_plan",
]

_MODULES = {
    "Plan": "plan.model",
    "Planned": "pipeline.build",
    "Spec": "spec.model",
    "load_plan": "plan.file",
    "load_spec": "spec.load",
    "make_plan": "pipeline.build",
    "save_plan": "plan.file",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `sitebounds --help` does not wait for the solver."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
