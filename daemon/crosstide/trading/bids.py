"""A day's bids: the best plan on forecasts, in whole lots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.series import Inputs
from crosstide.model.events import Event
from crosstide.model.positions import dispatch_of, solver_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem
from crosstide.planning.plan import first_day, within_horizon
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions


def bidding_horizon(config: Config, forecast: Inputs, events: Sequence[Event] = ()) -> Problem:
    """Return the problem in which bids are chosen: the day and look-ahead, at forecast prices."""
    problem = build_problem(config, forecast, events, is_for_bids=True)
    return within_horizon(config, forecast.days[0], problem)


def plan_bids(
    config: Config, horizon: Problem, start_soc_mwh: float, options: SolverOptions
) -> Schedule:
    """Return the best fixed volumes for the horizon's first day, in whole lots."""
    dispatch = solve(horizon, start_soc_mwh, options)
    best = first_day(horizon, start_soc_mwh, dispatch)
    lots_mw = [config.markets[name].lot_mw for name in config.market_names]
    if not any(lots_mw):
        return best
    from crosstide.solvers.lots import in_whole_lots

    day = best.problem
    market_mw = in_whole_lots(horizon, start_soc_mwh, dispatch.market_mw, lots_mw)
    rounded = dispatch_of(
        day, start_soc_mwh, market_mw[:, : day.hours.size], solver_of(best.dispatch)
    )
    # Whole lots may not reach the band exactly. The check must allow that, and the bids state it.
    reachable = day.with_steps(
        soc_floor_mwh=np.minimum(day.steps.soc_floor_mwh, rounded.soc_mwh),
        soc_ceiling_mwh=np.maximum(day.steps.soc_ceiling_mwh, rounded.soc_mwh),
    )
    return replace(Schedule.checked(reachable, start_soc_mwh, rounded), problem=day)
