"""Delivering positions as nearly as the limits allow."""

from dataclasses import replace

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.positions import dispatch_of, solver_of
from crosstide.model.problem import Dispatch, MarketTerms, Problem
from crosstide.solvers.interface import SolverOptions, solve

# For each MWh: what delivering a position is worth, and what an uncommitted trade costs.
_DELIVERED, _UNCOMMITTED = 100.0, 1e4


def nearest(
    problem: Problem, start_soc_mwh: float, committed_mw: Floats, options: SolverOptions
) -> Dispatch:
    answer = solve(_nearest_problem(problem, committed_mw), start_soc_mwh, options)
    market_mw = answer.market_mw[1:].copy()
    market_mw[0] += answer.market_mw[0]
    return dispatch_of(problem, start_soc_mwh, market_mw, solver_of(answer))


def _nearest_problem(problem: Problem, committed_mw: Floats) -> Problem:
    """A problem whose optimum deviates the least, so that the ordinary solvers can find it.

    Each position becomes a market that pays for delivery, behind a link as wide as the position.
    Where something must go, the real prices decide which. One more market, first, is the home
    market for trades that nobody committed: only a block or a limit makes them worth their cost.
    """
    steps, links, names = problem.steps, len(problem.link_names), [m.name for m in problem.markets]
    dearest = max(abs(problem.buy_eur_per_mwh).max(), abs(problem.sell_eur_per_mwh).max()) or 1.0
    penalty = np.full((1, problem.hours.size), _UNCOMMITTED)
    closed = np.where(np.vstack([problem.is_open[0], problem.is_open]), 0.0, np.nan)
    positions = (MarketTerms(m.name, (*m.links, links + i)) for i, m in enumerate(problem.markets))
    buy = np.vstack([penalty, problem.buy_eur_per_mwh / dearest - _DELIVERED])
    sell = np.vstack([-penalty, problem.sell_eur_per_mwh / dearest + _DELIVERED])
    return replace(
        problem.at_prices(buy + closed, sell + closed),
        battery=problem.battery.model_copy(update={"wear_cost_eur_per_mwh": 0.0}),
        markets=(MarketTerms("uncommitted"), *positions),
        link_names=(*problem.link_names, *names),
    ).with_steps(
        import_room_mw=np.vstack([steps.import_room_mw, np.maximum(-committed_mw, 0)]),
        export_room_mw=np.vstack([steps.export_room_mw, np.maximum(committed_mw, 0)]),
    )
