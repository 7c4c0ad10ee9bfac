"""The recursion's arrays for one problem, and calls to it: compiled, or as plain Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.solvers.answer import charge_grain
from crosstide.solvers.dp import recursion
from crosstide.solvers.dp.job import TOO_MANY_KNOTS, Job, Ladder, Ladders, Pool, arrays_of
from crosstide.solvers.dp.ladder import Markets, traded_mwh
from crosstide.solvers.dp.site import with_site

# A real day needs a few thousand knots. The larger pool, 128 MB if all is used, is a last resort.
POOL_KNOTS = (2**15, 2**23)

# Given the first horizon, the one after the last, the starting charge and its grain.
Roll = Callable[[int, int, float, float], int]


class Run:
    def __init__(
        self,
        markets: Markets,
        offsets: Ints,
        is_compiled: bool,
        should_stop: Callable[[], bool] = bool,
    ) -> None:
        # The second is asked between passes, where there are several.
        self.is_compiled, self.should_stop = is_compiled, should_stop
        problem, quotes = markets.problem, markets.quotes
        steps, is_by_day = problem.hours.size, offsets.size > len(problem.days)
        self._by_market, self.grain = markets.ladders(), charge_grain(problem.battery)
        self.ladders = self._by_market._replace(free=with_site(self._by_market.free, problem))
        self.job = Job(
            offsets=np.array(offsets, np.int64),
            max_drawn_mwh=np.array(problem.max_drawn_mwh if is_by_day else [np.inf], np.float64),
            hours=problem.hours,
            keeps=problem.keeps,
            is_joined=markets.is_joined.astype(np.int64),
            most_stored_mwh=quotes.most_stored_mwh,
            most_drawn_mwh=quotes.most_drawn_mwh,
            floor_mwh=np.array(problem.steps.soc_floor_mwh, np.float64),
            ceiling_mwh=np.array(problem.steps.soc_ceiling_mwh, np.float64),
            change_mwh=np.zeros(steps),
            long_mwh=np.zeros(steps),
            soc_mwh=np.zeros(steps),
            fault=np.zeros(1, np.int64),
            first_knot=np.zeros(steps, np.int64),
            last_knot=np.zeros(steps, np.int64),
        )
        self._bind = _compiled if is_compiled else _interpreted
        self._rolls: dict[int, Roll] = {}

    def roll(self, first: int, after: int, soc_mwh: float) -> tuple[int, int]:
        """Solve these horizons. Return the first with a fault and its fault, or (`after`, 0)."""
        for knots in POOL_KNOTS:
            if knots not in self._rolls:
                pool = Pool(np.empty(knots), np.empty(knots), np.zeros(1, np.int64))
                self._rolls[knots] = self._bind(self.job, self.ladders, pool)
            reached = self._rolls[knots](first, after, soc_mwh, self.grain)
            if reached == after or self.job.fault[0] != TOO_MANY_KNOTS:
                break
            if reached > first:
                first, soc_mwh = reached, self.start_mwh(reached)
        return reached, 0 if reached == after else int(self.job.fault[0])

    def start_mwh(self, horizon: int) -> float:
        """Return a horizon's starting charge, which is where the one before it ended."""
        return float(self.job.soc_mwh[self.job.offsets[horizon] - 1])

    def cost_eur(self, steps: slice) -> float:
        job, (free, long, *_) = self.job, self.ladders
        parts = (free, job.change_mwh[steps] - job.long_mwh[steps]), (long, job.long_mwh[steps])
        costs = (each.eur_per_mwh[:, steps] * traded_mwh(each, mwh, steps) for each, mwh in parts)
        return sum(float(each.sum()) for each in costs)

    def traded_mwh(self, steps: slice) -> Floats:
        """Return what each market stores and then what each draws (negative), by step."""
        job, (free, long, *_) = self.job, self._by_market
        if not long.low_mwh.size:
            return traded_mwh(free, job.change_mwh[steps], steps)
        in_free_mwh = traded_mwh(free, job.change_mwh[steps] - job.long_mwh[steps], steps)
        return in_free_mwh + traded_mwh(long, job.long_mwh[steps], steps)


def _compiled(job: Job, ladders: Ladders, pool: Pool) -> Roll:
    from crosstide.solvers.dp.native import compiled_roll

    roll, arrays = compiled_roll(), arrays_of(job, ladders, pool)
    at = np.array([each.ctypes.data for each in arrays], np.uintp)
    shapes = np.array([(each.shape[0], each.shape[-1]) for each in arrays], np.int64)
    # The arrays live as long as the function does.
    return lambda *arguments, _=arrays: roll(at.ctypes.data, shapes.ctypes.data, *arguments)


def _interpreted(job: Job, ladders: Ladders, pool: Pool) -> Roll:
    """Return the recursion as plain Python, on memoryviews, which it reads faster than arrays."""

    def viewed(arrays: Any) -> Any:
        if isinstance(arrays, Job | Ladders | Ladder | Pool):
            return type(arrays)(*map(viewed, arrays))
        return memoryview(arrays)

    views = viewed(job), viewed(ladders), viewed(pool)
    return lambda *arguments: recursion.roll(*views, *arguments)
