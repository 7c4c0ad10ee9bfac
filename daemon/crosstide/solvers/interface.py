"""The way in to the solvers. Each is imported only when a day needs it."""

from dataclasses import dataclass
from typing import Literal

from crosstide.model.dispatch import Dispatch
from crosstide.model.problem import Problem

SolverName = Literal["auto", "milp", "dp"]


@dataclass(frozen=True)
class SolverOptions:
    """The time limit and the relative gap apply to each horizon that the MILP solves."""

    name: SolverName = "auto"
    time_limit_s: float = 60.0
    mip_gap: float = 1e-7


def roll(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """Day by day: each day is optimal on its own, and starts where the last one ended."""
    parts = []
    for day in range(len(problem.days)):
        parts.append(solve(problem.slice_days(day, day + 1), start_soc_mwh, options))
        start_soc_mwh = float(parts[-1].soc_mwh[-1])
    return Dispatch.join(parts)


def solve(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """All the problem's days as one horizon. Cycle caps still apply to each day."""
    from crosstide.solvers import milp

    return milp.solve(problem, start_soc_mwh, options.time_limit_s, options.mip_gap)
