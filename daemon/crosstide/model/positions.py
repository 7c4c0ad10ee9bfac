"""Power by market over time, apart from any one grid of steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats, Ints, index_at
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record


class Solver(Record):
    name: str
    solve_s: float
    gap: float


def solver_of(dispatch: Dispatch) -> Solver:
    solve_s, gap = float(dispatch.solve_s.sum()), float(dispatch.gap.max())
    return Solver(name=dispatch.solvers[0], solve_s=solve_s, gap=gap)


@dataclass(frozen=True, eq=False)
class Positions:
    """Each market's power at the meter, positive when selling, from each start to the next."""

    start_s: Ints
    by_market_mw: Mapping[str, Floats]

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        by_market_mw = zip(schedule.problem.market_names, schedule.dispatch.market_mw, strict=True)
        return cls(schedule.problem.steps.start_s, dict(by_market_mw))

    def at(self, at_s: Ints, markets: Sequence[str]) -> Floats:
        """Return the positions at these instants, as (markets, instants)."""
        index, idle = index_at(self.start_s, at_s), np.zeros(self.start_s.size)
        return np.array([self.by_market_mw.get(name, idle)[index] for name in markets])

    def on(self, problem: Problem) -> Floats:
        """Return the (m, n) positions in a problem's steps, which must be no longer than ours."""
        return self.at(problem.steps.start_s, problem.market_names)


def dispatch_of(
    problem: Problem, start_soc_mwh: float, market_mw: Floats, solver: Solver
) -> Dispatch:
    """Return the dispatch, with its charge and revenue, that one day's powers lead to."""
    battery, soc_mwh = problem.battery, problem.soc_after_mwh(start_soc_mwh, market_mw)
    # Rounding dust must not pass for a charge outside the battery on the next day.
    for bound_mwh in (battery.min_soc_mwh, battery.capacity_mwh):
        soc_mwh[abs(soc_mwh - bound_mwh) < 1e-8 * battery.capacity_mwh] = bound_mwh
    record = (solver["name"],), np.array([solver["solve_s"]]), np.array([solver["gap"]])
    return Dispatch(market_mw, soc_mwh, problem.revenue_eur(market_mw), *record, problem.held_mw)
