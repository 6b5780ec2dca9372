"""From a spec to a proven plan."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from broker.common.errors import InputError
from planner.history.paths import DataPaths
from planner.pipeline.replan import replan
from planner.pipeline.split import Method, Objective
from planner.plan.assemble import plan_of, reserves_of, site_plans
from planner.plan.model import Plan
from planner.plan.proof import certify
from planner.spec.model import Spec
from planner.spec.warnings import spec_warnings
from sitecheck.core.documents import quote
from sitecheck.table import TableOptions

if TYPE_CHECKING:
    from planner.history.load import History

FALSE_ALARMS = 0.02  # of the rows: half an hour a day. A lower target costs more messages


@dataclass(frozen=True)
class Planned:
    """The proven `plan`, and lines of text for the user.

    `notes` say what to expect of it, and `warnings` are about its inputs. `costs` gives the forecast of its
    bytes, and is empty unless it was fitted to enough history for one.
    """

    plan: Plan
    notes: list[str]
    warnings: list[str]
    costs: list[str] = field(default_factory=list)


def make_plan(
    spec: Spec,
    *,
    objective: Objective | None = None,
    history: "DataPaths | History | None" = None,
    table: TableOptions | None = None,
    hold_out: float = 0.0,
    reserve: float | None = None,
    false_alarms: float = FALSE_ALARMS,
    confirm: bool = False,
    tolerate: int = 0,
    old: Plan | None = None,
    hold: Iterable[str] = (),
    progress: Callable[[str], None] = lambda step: None,
) -> Planned:
    """Split a spec's constraints into rules for each site, and prove them.

    Args:
        spec: The sensors and constraints, from `load_spec`.
        objective: How to divide each limit. "fair" gives every site an equal share of its range, "flex"
            makes the total room largest, and "fitted" sends the fewest messages on the history.
            The default is "fitted" with a history, and "fair" without one.
        history: Past readings: a file or a folder, or a list of them.
        table: How to read the history, where detecting its layout is not enough.
        hold_out: The share of the history, its latest rows, to leave out so that `replay` can test on it.
        reserve: The share of each cross-site limit to give to no site, from 0 up to 1. It lets a site
            pass its bound without raising an alarm. By default the fit chooses it; other objectives keep none.
        false_alarms: The fit's target false-alarm rate, as a share of rows.
        confirm: Let the monitor ask sites for exact values, so that its verdicts are exact.
        tolerate: How many lost sites each constraint should absorb and still be `ok`. It applies to
            sensors with `when_unknown = "range"`.
        old: The plan that the fleet runs now. Sites that need no change keep their rules.
        hold: Sites that cannot be reached, and so must keep their rules from `old`.
        progress: Called with a short description as each step starts.

    Raises:
        InputError: An argument or the history is at fault, or no readings can meet the constraints.
    """
    held = (hold,) if isinstance(hold, str) else tuple(dict.fromkeys(hold))
    if objective not in (None, "flex", "fair", "fitted"):
        raise InputError(f"there is no objective {quote(objective)}. Choose flex, fair or fitted.")
    if not (0 <= (reserve or 0) < 1 and 0 <= false_alarms < 1):
        raise InputError("the reserve and the false-alarm target must be at least 0% and below 100%.")
    if tolerate < 0:
        raise InputError("--tolerate is a number of sites. Give 0 or more.")
    if not 0 <= hold_out < 1:
        raise InputError("--hold-out must be at least 0% and below 100%.")
    if history is None and hold_out:
        raise InputError("--hold-out leaves out part of a history. Add --history FILE.")
    if history is None and table not in (None, TableOptions()):
        raise InputError("the table flags say how to read a history. Add --history FILE.")
    if held and old is None:
        raise InputError("--hold needs the plan that the site is running. Add --from OLD.")
    warnings: list[str] = []
    fitted_on = None
    if history is not None and not spec.constraints:
        history, warnings = None, ["the spec has no constraints to fit, so the history was not read."]
    if history is not None:
        # Imported here, because a plan with no history should not wait for the file readers to load.
        from planner.pipeline.history import prepare_history

        history, fitted_on, warnings = prepare_history(
            spec, history, table=table or TableOptions(), hold_out=hold_out, progress=progress
        )
    method = Method(
        objective=objective or ("fair" if history is None else "fitted"),
        history=history,
        reserve=reserve,
        false_alarms=false_alarms,
        confirm=confirm,
        progress=progress,
        tolerate=tolerate,
    )
    if old is None:
        rules, split_notes = method.rules(spec)
        sites = site_plans(spec, rules)
    else:
        sites, split_notes = replan(spec, old, held, method)
    progress("proving the plan")
    plan = replace(
        plan_of(spec, sites),
        objective=method.objective,
        reserve_share=reserve,
        confirm=confirm,
        held=held,
        fitted_on=fitted_on,
    )
    plan = replace(plan, reserves=reserves_of(plan))
    certify(plan)
    warnings += [*spec_warnings(spec), *split_notes.warnings]
    return Planned(plan, split_notes.notes, warnings, costs=list(split_notes.costs))
