"""Planning over a longer horizon, and keeping only its first day."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from crosstide.config.root import Config
from crosstide.forecasting.forecaster import Forecaster, method_notices
from crosstide.forecasting.history import History, Method
from crosstide.inputs.report import Notice
from crosstide.model.calendar import HOUR_S, ONE_DAY, midnight_s
from crosstide.model.events import Event
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem
from crosstide.planning.plan import Progress
from crosstide.solvers.interface import SolverOptions, solve


def plan_looking_ahead(
    config: Config,
    known: History,
    problem: Problem,
    start_soc_mwh: float,
    options: SolverOptions,
    events: Sequence[Event] = (),
    progress: Progress = lambda days: None,
) -> tuple[Schedule, list[Notice]]:
    """Day by day on known prices, each day with forecasts of what follows it."""
    forecaster = Forecaster(config, known, problem.days[0], problem.days[-1])
    parts = []
    methods: Counter[tuple[str, Method]] = Counter()
    for index, day in enumerate(problem.days):
        forecast = forecaster.beyond(day)
        methods.update(forecast.methods.items())
        ahead = within_horizon(config, day, build_problem(config, forecast.inputs, events))
        horizon = Problem.join([problem.slice_days(index, index + 1), ahead])
        parts.append(first_day(horizon, start_soc_mwh, solve(horizon, start_soc_mwh, options)))
        start_soc_mwh = parts[-1].end_soc_mwh
        progress(1)
    return Schedule.join(parts), list(method_notices(methods, "look-ahead"))


def within_horizon(config: Config, day: date, problem: Problem) -> Problem:
    """Up to `lookahead_hours` after the day."""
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
    )
    return Schedule.checked(horizon.slice_days(0, 1), start_soc_mwh, kept)
