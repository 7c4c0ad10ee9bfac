"""The roll from day to day: solve, check, and carry the charge on."""

import hashlib
from collections.abc import Callable
from itertools import groupby
from typing import Protocol

from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.fingerprints import counted_arrays, counted_fields, spelling
from crosstide.solvers.interface import SolverOptions, roll

# Told how many more days are done.
Progress = Callable[[int], object]


class Checkpoints(Protocol):
    def load(self, key: str) -> Dispatch | None: ...

    def save(self, key: str, dispatch: Dispatch) -> None: ...


def plan_days(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Schedule:
    """The one path to a plan, for the daemon, backfills and studies alike."""
    return Schedule.checked(problem, start_soc_mwh, roll(problem, start_soc_mwh, options))


def plan_months(
    problem: Problem,
    start_soc_mwh: float,
    options: SolverOptions,
    checkpoints: Checkpoints,
    progress: Progress,
) -> tuple[Schedule, int]:
    """As `plan_days`, saving each month. Also gives how many days had been saved before.

    A month is found again by a digest of everything that decides it, so a change of input or
    setting can never resume from stale work. What is found is checked like anything else.
    """
    parts: list[Dispatch] = []
    first = resumed_days = 0
    for _, days in groupby(problem.days, key=lambda day: (day.year, day.month)):
        count = len(list(days))
        month = problem.slice_days(first, first + count)
        soc_mwh = float(parts[-1].soc_mwh[-1]) if parts else start_soc_mwh
        key = _digest(month, soc_mwh, options)
        dispatch = checkpoints.load(key)
        if dispatch is None:
            dispatch = plan_days(month, soc_mwh, options).dispatch
            checkpoints.save(key, dispatch)
        else:
            resumed_days += count
        parts.append(dispatch)
        first += count
        progress(count)
    return Schedule.checked(problem, start_soc_mwh, Dispatch.join(parts)), resumed_days


def _digest(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> str:
    settings = (counted_fields(problem.battery), problem.markets, start_soc_mwh, options)
    digest = hashlib.sha256(spelling(settings).encode())
    for array in counted_arrays(problem).values():
        digest.update(array.tobytes())
    return digest.hexdigest()
