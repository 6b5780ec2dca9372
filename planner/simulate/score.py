"""A plan tried on a table: its verdicts against the truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planner.history.load import History
from planner.plan.model import Plan
from planner.simulate.between_rows import with_breakpoints
from planner.simulate.run import AT_RISK, OK, UNKNOWN, VERDICTS, VIOLATED, Run, run_fleet
from planner.simulate.truth import Readings, Truth
from planner.solve.system import Flags


@dataclass(frozen=True)
class Trial:
    """What the monitor showed, and what was true, on each row of `history`.

    That has a blank row at each breakpoint too. `is_row` marks the table's own.
    """

    plan: Plan
    history: History
    is_row: Flags
    readings: Readings
    truth: Truth
    run: Run

    @staticmethod
    def of(plan: Plan, table: History, progress: Callable[[str], None] = lambda step: None) -> "Trial":
        """Try a plan on a table of `plan.columns`."""
        progress("working out what was true")
        history, is_row = with_breakpoints(plan, table)
        readings = Readings.of(plan, history)
        run = run_fleet(plan, history, progress, readings)
        return Trial(plan, history, is_row, readings, Truth.of(plan, readings), run)

    @property
    def rows(self) -> int:
        """How many rows the table has."""
        return int(self.is_row.sum())

    def count(self, flags: Flags) -> int:
        """How many of the table's own rows are flagged."""
        return int((flags & self.is_row).sum())


@dataclass(frozen=True)
class Score:
    """Counts of rows. Over several constraints, a row counts once if any of them qualifies.

    A violation or a wrong verdict that begins and ends between two rows counts as one row.
    """

    missed: int  # shown ok while broken, or while that could not be known
    wrongly_violated: int
    false_alarms: int
    unknown: int
    violations: int
    violations_shown: dict[str, int]  # by the mildest verdict of the row's broken constraints
    ok_by_assumption: int  # shown ok with a missing reading counted as anywhere in its range

    @classmethod
    def of(cls, trial: Trial, places: list[int] | slice = slice(None)) -> "Score":
        """Score every constraint, or only those at `places`."""

        def rows(cells: Flags) -> int:
            return trial.count(np.asarray(cells.any(axis=0)))

        def even_between(cells: Flags) -> Flags:
            """The flagged rows of the table, and the start of each flagged stretch that has none."""
            flags = cells.any(axis=0)
            starts, on_rows = np.diff(flags, prepend=False) & flags, flags & trial.is_row
            stretch = np.cumsum(starts)
            return np.asarray(on_rows | (starts & ~np.isin(stretch, stretch[on_rows])))

        truth, verdicts = trial.truth, trial.run.verdicts[places]
        holds, broken, settled = truth.holds[places], truth.broken[places], ~truth.borderline[places]
        mildest = np.where(broken, verdicts, VIOLATED).min(axis=0)[even_between(broken)]
        return cls(
            missed=int(even_between((verdicts == OK) & ~holds & settled).sum()),
            wrongly_violated=int(even_between((verdicts == VIOLATED) & ~broken & settled).sum()),
            false_alarms=rows((verdicts == AT_RISK) & holds),
            unknown=rows(verdicts == UNKNOWN),
            violations=len(mildest),
            violations_shown={verdict: int((mildest == code).sum()) for code, verdict in enumerate(VERDICTS)},
            ok_by_assumption=rows((verdicts == OK) & truth.assumed[places]),
        )
