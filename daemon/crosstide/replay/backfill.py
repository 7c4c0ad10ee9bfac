"""A backfill: history, day by day, through the daemon's planning path."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import CrosstideError, InputError
from crosstide.forecasting.history import Prices, gathering_for, known_in
from crosstide.inputs.gather import Gatherer
from crosstide.inputs.report import Notice
from crosstide.inputs.required import home_keys
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import day_of, midnight_s
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.model.series import MAX_SPAN_YEARS
from crosstide.planning.build import build_problem, has_home_prices
from crosstide.planning.plan import Checkpoints, Progress, plan_days, plan_months
from crosstide.trading.settlement import Settlement, as_realised


@dataclass(frozen=True, eq=False)
class Replay:
    config: Config
    inputs: Inputs
    schedule: Schedule
    resumed_days: int = 0
    # Where the days were bid on forecasts; the schedule is then the settled one.
    settlement: Settlement | None = None
    notices: Sequence[Notice] = ()

    @property
    def skipped_days(self) -> list[date]:
        return sorted(set(self.inputs.days) - set(self.schedule.problem.days))


def plannable_problem(config: Config, inputs: Inputs) -> Problem:
    """The days whose home prices are complete. The charge carries over the others."""
    problem = build_problem(config, inputs)
    complete = has_home_prices(problem)
    if not complete.any():
        first, last = inputs.days[0], inputs.days[-1]
        causes = [cause for key in home_keys(config) for cause in inputs.by_name[key].failures]
        fault = f"markets.{config.home}: no day from {first} to {last} has all its prices"
        raise InputError("\n".join((fault, *causes)))
    return problem if complete.all() else problem.take_days(np.flatnonzero(complete))


def replay(
    config: Config,
    inputs: Inputs,
    checkpoints: Checkpoints | None = None,
    progress: Progress = lambda days: None,
    prices: Prices = "published",
) -> Replay:
    problem = plannable_problem(config, inputs)
    progress(len(inputs.days) - len(problem.days))
    if prices == "published":
        return _with_foresight(config, inputs, problem, checkpoints, progress)
    # Forecasting is imported only where it is used: SciPy would slow every backfill.
    from crosstide.replay.bidding import trade

    realised = as_realised(config, inputs)
    problem = plannable_problem(config, realised)
    perfect = _with_foresight(config, realised, problem, checkpoints, lambda days: None).schedule
    settled, settlement, notices = trade(config, inputs, perfect, progress)
    return Replay(config, inputs, settled, settlement=settlement, notices=notices)


def _with_foresight(
    config: Config,
    inputs: Inputs,
    problem: Problem,
    checkpoints: Checkpoints | None,
    progress: Progress,
) -> Replay:
    soc_mwh, options = config.battery.first_soc_mwh, config.planning.solver_options
    if config.planning.lookahead_hours:
        from crosstide.planning.lookahead import plan_looking_ahead

        schedule, notices = plan_looking_ahead(
            config, known_in(inputs), problem, soc_mwh, options, progress=progress
        )
        return Replay(config, inputs, schedule, notices=notices)
    if checkpoints is None:
        return Replay(config, inputs, plan_days(problem, soc_mwh, options))
    return Replay(config, inputs, *plan_months(problem, soc_mwh, options, checkpoints, progress))


def gather_history(
    gatherer: Gatherer,
    first: date | None,
    last: date | None,
    prices: Prices = "published",
) -> Inputs:
    """Stops if a failed source cost home prices: those days were not fetched, and are no gap."""
    first, last = _period(gatherer, first, last)
    inputs = gatherer.gather(first, last, **gathering_for(gatherer.config, prices))
    start_s = midnight_s(first, gatherer.config.zone)
    for key in home_keys(gatherer.config):
        series = inputs.series(key)
        causes = [str(f) for f in gatherer.failures[key] if f.kind != "no_credentials"]
        if causes and not series.window(start_s, series.end_s).known.all():
            causes.append("What was fetched is kept: run it again to carry on.")
            raise CrosstideError(f"{key}: " + "\n".join(causes))
    return inputs


def _period(gatherer: Gatherer, first: date | None, last: date | None) -> tuple[date, date]:
    if first is None or last is None:
        span = gatherer.file_span()
        if span is None and first is None:
            raise InputError("give --from: the home prices do not come from files with a span")
        span = span or (day_of(gatherer.fetcher.clock(), gatherer.config.zone),) * 2
        first, last = first or span[0], last or span[1]
    if first > last:
        raise InputError(
            f"the first day, {first}, is after the last, {last}; check --from and --to"
        )
    if (last - first).days > MAX_SPAN_YEARS * 366:
        raise InputError(f"--from and --to may be at most {MAX_SPAN_YEARS} years apart")
    return first, last
