"""From a problem to the compiled recursion's arrays, and back to a dispatch."""

import time

import numpy as np

from crosstide.model.arrays import Ints
from crosstide.model.problem import Dispatch, Problem
from crosstide.solvers.answer import as_dispatch, charge_grain
from crosstide.solvers.dp.job import Addresses, Job
from crosstide.solvers.dp.ladder import Ladder
from crosstide.solvers.dp.native import compiled_roll
from crosstide.solvers.offers import Offers, drawn_mwh_per_mw, stored_mwh_per_mw

# A real day needs a few hundred knots. The larger pool, 128 MB if it is all used, is a last resort.
POOL_KNOTS = (2**15, 2**23)
# A cycle cap that is exceeded by less than this share of the capacity is met.
CAP_TOLERANCE = 1e-9

CAP_BINDS = "its cycle cap binds"
TOO_MANY_KNOTS = "its value functions have too many knots"


class InexactError(Exception):
    """The dynamic programme cannot give the best plan for the problem's day of this index."""

    def __init__(self, day: int, reason: str, days_before: Dispatch | None = None) -> None:
        super().__init__(day, reason)
        self.day, self.reason, self.days_before = day, reason, days_before


def roll(problem: Problem, start_soc_mwh: float) -> Dispatch:
    """Day by day. No step may be coupled to another by a product, or contest a link."""
    run = _Run(problem, start_soc_mwh, problem.offsets)
    day, reason = run.first_inexact_day()
    if reason:
        before = run.dispatch(problem.slice_days(0, day)) if day else None
        raise InexactError(day, reason, before)
    return run.dispatch(problem)


def solve(problem: Problem, start_soc_mwh: float) -> Dispatch:
    """All days as one horizon, on the same conditions."""
    run = _Run(problem, start_soc_mwh, problem.offsets[[0, -1]])
    day, reason = run.first_inexact_day()
    if reason:
        raise InexactError(day, reason)
    return run.dispatch(problem)


class _Run:
    """The recursion ignores the cycle cap: a plan that keeps to it anyway is best under it too."""

    def __init__(self, problem: Problem, start_soc_mwh: float, offsets: Ints) -> None:
        roll = compiled_roll()
        self.problem, self.began_s = problem, time.perf_counter()
        offers = Offers.of(problem)
        self.ladder, self.job = Ladder.of(offers), _job(problem, offers, offsets)
        horizons, (rungs, steps) = offsets.size - 1, self.ladder.low_mwh.shape
        grain = charge_grain(problem.battery)
        for knots in POOL_KNOTS:
            pool = {"mwh": np.empty(knots), "eur": np.empty(knots), "used": np.zeros(1, np.int64)}
            arrays = self.job._asdict() | self.ladder._asdict() | pool
            at = np.array(
                Addresses(**{name: each.ctypes.data for name, each in arrays.items()}), np.uintp
            )
            solved = roll(at.ctypes.data, horizons, steps, rungs, knots, start_soc_mwh, grain)
            if solved == horizons:
                break
        self.solved_days = int(np.searchsorted(problem.offsets, offsets[solved]))

    def first_inexact_day(self) -> tuple[int, str]:
        """With the reason, which is empty if there is no such day."""
        problem, solved = self.problem, self.solved_days
        drawn_mwh = problem.sum_by_day(np.maximum(-self.job.change_mwh, 0))[:solved]
        allowed_mwh = problem.max_drawn_mwh[:solved] + CAP_TOLERANCE * problem.battery.capacity_mwh
        if (over := drawn_mwh > allowed_mwh).any():
            return int(over.argmax()), CAP_BINDS
        return solved, TOO_MANY_KNOTS if solved < len(problem.days) else ""

    def dispatch(self, days: Problem) -> Dispatch:
        """For `days`, which are the problem's first."""
        steps = slice(days.hours.size)
        stored_mwh, drawn_mwh = self.ladder.split(self.job.change_mwh)
        sell_mw = drawn_mwh[:, steps] / drawn_mwh_per_mw(days)
        buy_mw = stored_mwh[:, steps] / stored_mwh_per_mw(days)
        solve_s = time.perf_counter() - self.began_s
        return as_dispatch(days, sell_mw - buy_mw, self.job.soc_mwh[steps], "dp", solve_s, 0.0)


def _job(problem: Problem, offers: Offers, offsets: Ints) -> Job:
    steps = problem.hours.size
    return Job(
        offsets=np.array(offsets, dtype=np.int64),
        most_stored_mwh=offers.most_stored_mwh,
        most_drawn_mwh=offers.most_drawn_mwh,
        floor_mwh=np.array(problem.steps.soc_floor_mwh, dtype=np.float64),
        ceiling_mwh=np.array(problem.steps.soc_ceiling_mwh, dtype=np.float64),
        change_mwh=np.zeros(steps),
        soc_mwh=np.zeros(steps),
        knots=np.zeros((2, steps), dtype=np.int64),
    )
