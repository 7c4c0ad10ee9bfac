"""From a problem to a checked schedule, for the daemon, backfills and studies alike."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple, Protocol

import numpy as np

from crosstide.config.root import Config
from crosstide.forecasting.history import History, Method
from crosstide.model.calendar import HOUR_S, ONE_DAY, midnight_s
from crosstide.model.events import Event
from crosstide.model.notices import Notice
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.reserves import Reserves
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem
from crosstide.solvers.interface import roll, solve
from crosstide.solvers.options import SolverOptions

# Called with the number of days that have just been finished.
Progress = Callable[[int], object]


class Planned(NamedTuple):
    schedule: Schedule
    notices: Sequence[Notice] = ()


class Deliverable(Protocol):
    def deliver(
        self, problem: Problem, start_soc_mwh: float, options: SolverOptions
    ) -> Schedule: ...


def plan_day(
    config: Config,
    problem: Problem,
    start_soc_mwh: float,
    options: SolverOptions,
    *,
    commitment: Deliverable | None = None,
    history: History | None = None,
    events: Sequence[Event] = (),
    progress: Progress = lambda days: None,
) -> Planned:
    """Return the schedule that delivers the problem's commitment, or else the best one.

    The best one looks ahead if the settings ask for that and there is history to forecast from.
    """
    if commitment:
        return Planned(commitment.deliver(problem, start_soc_mwh, options))
    if history is None or not config.planning.lookahead_hours:
        return Planned(plan_days(problem, start_soc_mwh, options))
    # Imported only where it is used: SciPy would slow every backfill.
    from crosstide.forecasting.forecaster import Forecaster, method_notices

    forecaster, parts = Forecaster(config, history, problem.days[0], problem.days[-1]), []
    methods: Counter[tuple[str, Method]] = Counter()
    for index, day in enumerate(problem.days):
        forecast = forecaster.beyond(day)
        methods.update(forecast.methods.items())
        ahead = within_horizon(config, day, build_problem(config, forecast.inputs, events))
        today = problem.slice_days(index, index + 1)
        horizon = Problem.join([today, _with_reserves_of(today, ahead)])
        parts.append(first_day(horizon, start_soc_mwh, solve(horizon, start_soc_mwh, options)))
        start_soc_mwh = parts[-1].end_soc_mwh
        progress(1)
    return Planned(Schedule.join(parts), list(method_notices(methods, "look-ahead")))


def _with_reserves_of(today: Problem, ahead: Problem) -> Problem:
    """Return the look-ahead with only today's reserves for sale. Awards stay in its limits."""
    nothing = np.zeros((len(today.reserves), ahead.hours.size))
    closed = Reserves(nothing + np.nan, nothing, nothing, nothing.astype(np.int64))
    return ahead.with_steps(reserves=closed if today.reserves else None)


def plan_days(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Schedule:
    """Plan each day by itself, starting from the charge that the day before ended with.

    Passing many days in one call is much faster than passing each alone.
    """
    return Schedule.checked(problem, start_soc_mwh, roll(problem, start_soc_mwh, options))


def within_horizon(config: Config, day: date, problem: Problem) -> Problem:
    """Return the problem cut off `lookahead_hours` after the day's end."""
    end_s = midnight_s(day + ONE_DAY, config.zone) + config.planning.lookahead_hours * HOUR_S
    return problem.between(0, end_s)


def first_day(horizon: Problem, start_soc_mwh: float, dispatch: Dispatch) -> Schedule:
    steps = slice(horizon.offsets[1])
    kept = replace(
        dispatch,
        market_mw=dispatch.market_mw[:, steps],
        soc_mwh=dispatch.soc_mwh[steps],
        revenue_eur=dispatch.revenue_eur[steps],
        solvers=dispatch.solvers[:1],
        solve_s=dispatch.solve_s.sum(keepdims=True),
        gap=dispatch.gap.max(keepdims=True),
        reserve_mw=None if dispatch.reserve_mw is None else dispatch.reserve_mw[:, steps],
    )
    return Schedule.checked(horizon.slice_days(0, 1), start_soc_mwh, kept)
