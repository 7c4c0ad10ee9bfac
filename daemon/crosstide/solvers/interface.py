"""The way in to the solvers, and the choice between them. Each one's library loads when needed."""

import logging
import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from crosstide.errors import InputError
from crosstide.model.problem import Dispatch, Problem
from crosstide.solvers.dp import solver as dp
from crosstide.solvers.options import SolverOptions

log = logging.getLogger(__name__)


# Days in one compiled call. This many keep its arrays small enough for the processor's cache.
MOST_DAYS_AT_ONCE = 400


def roll(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """Solve day by day: each is optimal on its own, and starts where the last one ended."""
    _require_start(problem, start_soc_mwh)
    parts: list[Dispatch] = []
    for first in range(0, count := len(problem.days), MOST_DAYS_AT_ONCE):
        after = min(first + MOST_DAYS_AT_ONCE, count)
        days = problem if after - first == count else problem.slice_days(first, after)
        parts += _runs_of_days(days, start_soc_mwh, options)
        start_soc_mwh = float(parts[-1].soc_mwh[-1])
    return Dispatch.join(parts)


def solve(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """Solve all the problem's days as one horizon. Cycle caps still apply to each day."""
    _require_start(problem, start_soc_mwh)
    if _tries_dp(options):
        answer = dp.solve(problem, start_soc_mwh)
        if isinstance(answer, Dispatch):
            return answer
        _refuse_if_only_dp(problem, answer, options)
    return _milp(problem, start_soc_mwh, options)


def preload(options: SolverOptions) -> None:
    """Load the dynamic programme now if these options use it, so that forked workers have it."""
    if _tries_dp(options):
        from crosstide.solvers.dp.native import compiled_roll

        compiled_roll()


def _tries_dp(options: SolverOptions) -> bool:
    """Return whether to try the dynamic programme. Refuses "dp" where it cannot run."""
    if options.name == "milp":
        return False
    from crosstide.solvers.dp.native import MEMORY_DENIED, has_executable_memory

    if has_executable_memory():
        return True
    if options.name == "dp":
        raise InputError(f'solver "dp" cannot run: {MEMORY_DENIED}; use "auto" or "milp"')
    _warn_once(f"{MEMORY_DENIED}, so the slower MILP plans every day")
    return False


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _runs_of_days(problem: Problem, soc_mwh: float, options: SolverOptions) -> Iterator[Dispatch]:
    day, days = 0, dp.Days(problem) if _tries_dp(options) else None
    while day < len(problem.days):
        for run in days.roll_from(day, soc_mwh) if days else [dp.Inexact(day, "")]:
            if isinstance(run, dp.Inexact):
                _refuse_if_only_dp(problem, run, options)
                run = _milp(problem.slice_days(day, day + 1), soc_mwh, options)
            yield run
            day, soc_mwh = day + len(run.solvers), float(run.soc_mwh[-1])


def _milp(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    from crosstide.solvers.milp import solver as milp

    return milp.solve(problem, start_soc_mwh, options)


def _refuse_if_only_dp(problem: Problem, why: dp.Inexact, options: SolverOptions) -> None:
    if options.name == "dp" and problem.is_cut_for_site:
        _warn_once(
            "the site's series change within the prices' steps, so days are planned in shorter "
            f'steps; solver "dp" is not exact for some, and the MILP plans those: {why.reason}'
        )
    elif options.name == "dp":
        day = problem.days[why.day]
        raise InputError(f'solver "dp" is not exact for {day}: {why.reason}; use "auto" or "milp"')


def _require_start(problem: Problem, start_soc_mwh: float) -> None:
    if not problem.days or not np.diff(problem.offsets).all():
        raise InputError("there are no steps to plan")
    if not math.isfinite(start_soc_mwh):
        raise InputError(f"the starting charge for {problem.days[0]} cannot be {start_soc_mwh} MWh")
