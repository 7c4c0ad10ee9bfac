"""A day's bids: the best plan on forecasts, in whole lots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Floats
from crosstide.model.events import Event
from crosstide.model.notices import Notice
from crosstide.model.positions import dispatch_of, solver_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem
from crosstide.planning.plan import first_day, within_horizon
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions
from crosstide.trading.commitment import Commitment


def bidding_horizon(config: Config, forecast: Inputs, events: Sequence[Event] = ()) -> Problem:
    """Return the problem in which bids are chosen: the day and look-ahead, at forecast prices."""
    problem = build_problem(config, forecast, events, is_for_bids=True)
    return within_horizon(config, forecast.days[0], problem)


def around(
    horizon: Problem, bound: Commitment, forecast: Inputs, events: Sequence[Event]
) -> Problem:
    """Return the horizon with the positions of the markets whose gate has closed, on its first day.

    Room is left for every block order of a bound group whose result is not known yet.
    """
    is_bound = np.array([[name in bound.sold] for name in horizon.market_names])
    is_first = np.arange(horizon.hours.size) < horizon.offsets[1]
    market_mw = bound.positions.mean_on(horizon) * is_first
    horizon = horizon.with_capacity_for(*(each.mean_on(horizon) * is_first for each in bound.needs))
    horizon = bound.with_room(horizon, market_mw, forecast, events)
    for group, award in zip(bound.groups, bound.awards, strict=True):
        if award["origin"] == "assumed":
            chosen = group.block_names.index(award["block"] or group.block_names[0])
            horizon = _with_room_for_any(horizon, group.powers_at(horizon.steps.start_s), chosen)
    return horizon.with_steps(bound_mw=np.where(is_bound & is_first, market_mw, np.nan))


def undelivered_notices(expected: Schedule) -> Iterator[Notice]:
    """Yield a warning if a sheet cannot deliver all of the bound markets' positions."""
    day = expected.problem
    if (bound_mw := day.steps.bound_mw) is not None:
        off_mw = np.nan_to_num(abs(bound_mw - expected.dispatch.market_mw))
        if energy_mwh := float(((off_mw > day.tolerance_mw) * off_mw @ day.hours).sum()):
            message = f"deviation: {energy_mwh:.4g} MWh of the bound positions cannot be delivered"
            yield Notice(code="deviation", message=message)


def _with_room_for_any(horizon: Problem, powers_mw: Floats, assumed: int) -> Problem:
    """Return the horizon narrowed so that any row of powers could replace the assumed one."""
    steps = horizon.steps
    paths_mwh = np.array([horizon.soc_after_mwh(0.0, row[None]) for row in powers_mw])
    lower_mwh, higher_mwh = (paths_mwh[assumed] - paths_mwh).max(0), paths_mwh.max(0)
    floor_mwh = np.minimum(steps.soc_floor_mwh + lower_mwh, steps.soc_ceiling_mwh)
    ceiling_mwh = steps.soc_ceiling_mwh - (higher_mwh - paths_mwh[assumed])
    sells_mw, buys_mw = powers_mw.clip(min=0), (-powers_mw).clip(min=0)
    more_out_mw, more_in_mw = (each.max(0) - each[assumed] for each in (sells_mw, buys_mw))
    # A step goes only one way, so none may go against a block order that could clear in it.
    return horizon.with_steps(
        soc_floor_mwh=floor_mwh,
        soc_ceiling_mwh=np.maximum(ceiling_mwh, floor_mwh),
        charge_limit_mw=(steps.charge_limit_mw - more_in_mw).clip(min=0) * ~sells_mw.any(0),
        discharge_limit_mw=(steps.discharge_limit_mw - more_out_mw).clip(min=0) * ~buys_mw.any(0),
    )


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
