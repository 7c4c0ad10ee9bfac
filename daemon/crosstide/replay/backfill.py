"""A backfill: history, day by day, through the daemon's planning path."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby
from typing import TYPE_CHECKING, Protocol

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import CrosstideError, InputError
from crosstide.forecasting.history import Prices, gathering_for, known_in
from crosstide.inputs.gather import Gatherer
from crosstide.inputs.required import home_keys, lacking_home_keys, role_of
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import day_of, midnight_s
from crosstide.model.notices import Notice
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule
from crosstide.model.series import MAX_SPAN_YEARS
from crosstide.planning.build import bid_terms_by_day, build_problem, has_home_prices
from crosstide.planning.fingerprints import counted_arrays, counted_fields, spelling
from crosstide.planning.plan import Progress, plan_day, plan_days
from crosstide.solvers.options import SolverOptions
from crosstide.trading.settlement import as_realised

if TYPE_CHECKING:
    from crosstide.documents.bid_sheet import Sheet
    from crosstide.replay.bidding import BidReplay


class Checkpoints(Protocol):
    def load(self, key: str) -> Dispatch | None: ...

    def save(self, key: str, dispatch: Dispatch) -> None: ...


@dataclass(frozen=True, eq=False)
class Replay:
    config: Config
    inputs: Inputs
    schedule: Schedule
    resumed_days: int = 0
    # Where the days were bid on forecasts; the schedule is then the settled one.
    settlement: "BidReplay | None" = None
    notices: Sequence[Notice] = ()


def plannable_problem(config: Config, inputs: Inputs) -> Problem:
    """Return the problem of the days with all their home prices. The charge skips the rest."""
    problem = build_problem(config, inputs, chooses_reserves=True)
    complete = has_home_prices(problem)
    if not complete.any():
        first, last = inputs.days[0], inputs.days[-1]
        causes = [cause for key in home_keys(config) for cause in inputs.by_name[key].failures]
        fault = f"markets.{config.home}: no day from {first} to {last} has all its prices"
        lacking = lacking_home_keys(config, inputs)
        if site := [key for key in lacking if role_of(key).table == "site"]:
            fault = f"no day from {first} to {last} has all its prices and all of {', '.join(site)}"
        raise InputError("\n".join((fault, *causes)))
    return problem if complete.all() else problem.take_days(np.flatnonzero(complete))


def replay(
    config: Config,
    inputs: Inputs,
    checkpoints: Checkpoints | None = None,
    progress: Progress = lambda days: None,
    prices: Prices = "published",
    on_sheet: "Callable[[Sheet], object] | None" = None,
) -> Replay:
    problem = plannable_problem(config, inputs)
    progress(len(inputs.days) - len(problem.days))
    if prices == "published":
        soc_mwh = config.battery.first_soc_mwh
        return _with_foresight(config, inputs, problem, soc_mwh, checkpoints, progress)
    # Forecasting is imported only where it is used: SciPy would slow every backfill.
    from crosstide.replay.bidding import trade

    perfect = _perfect_bids(config, as_realised(config, inputs), checkpoints)
    traded = trade(config, inputs, perfect, progress, on_sheet)
    return Replay(config, inputs, traded.settled, settlement=traded, notices=traded.notices)


def _perfect_bids(config: Config, realised: Inputs, checkpoints: Checkpoints | None) -> Schedule:
    """Return the best plan with foresight that keeps to the products of each day's bids."""
    problem, terms = plannable_problem(config, realised), bid_terms_by_day(config, realised)
    parts: list[Schedule] = []
    first, soc_mwh = 0, config.battery.first_soc_mwh
    for markets, days in groupby(problem.days, key=terms.__getitem__):
        after = first + len(list(days))
        run = replace(problem.slice_days(first, after), markets=markets)
        best = _with_foresight(config, realised, run, soc_mwh, checkpoints, lambda days: None)
        parts.append(best.schedule)
        first, soc_mwh = after, best.schedule.end_soc_mwh
    return Schedule.join(parts)


def _with_foresight(
    config: Config,
    inputs: Inputs,
    problem: Problem,
    soc_mwh: float,
    checkpoints: Checkpoints | None,
    progress: Progress,
) -> Replay:
    options = config.planning.solver_options
    if checkpoints and not config.planning.lookahead_hours:
        return Replay(
            config, inputs, *_plan_months(problem, soc_mwh, options, checkpoints, progress)
        )
    history = known_in(inputs) if config.planning.lookahead_hours else None
    schedule, notices = plan_day(
        config, problem, soc_mwh, options, history=history, progress=progress
    )
    return Replay(config, inputs, schedule, notices=notices)


def _plan_months(
    problem: Problem,
    start_soc_mwh: float,
    options: SolverOptions,
    checkpoints: Checkpoints,
    progress: Progress,
) -> tuple[Schedule, int]:
    """Plan as `plan_days` does and save each month. Also return how many days were resumed.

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
    digest = hashlib.sha256(spelling((*settings, *problem.reserves)).encode())
    for array in counted_arrays(problem).values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def gather_history(
    gatherer: Gatherer, first: date | None, last: date | None, prices: Prices = "published"
) -> Inputs:
    """Return the inputs for these days. Raise if a failed source left home prices unfetched."""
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
