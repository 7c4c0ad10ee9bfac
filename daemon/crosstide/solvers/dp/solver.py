"""From a problem to the recursion, and back to a dispatch, for as long as that is exact."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crosstide.model.problem import Dispatch, Problem
from crosstide.solvers.answer import DUST, as_dispatch, size_mwh
from crosstide.solvers.dp.cycle_cap import meet_cap
from crosstide.solvers.dp.job import CAP_BINDS, LEAVES_BAND, TOO_MANY_KNOTS
from crosstide.solvers.dp.ladder import Markets
from crosstide.solvers.dp.recursion import SLACK_GRAINS
from crosstide.solvers.dp.run import Run
from crosstide.solvers.quotes import drawn_mwh_per_mw, stored_mwh_per_mw

_REASONS = {
    TOO_MANY_KNOTS: "its value functions have too many knots",
    LEAVES_BAND: "a product or a shared link stands in the way of a block or a target",
    CAP_BINDS: "its cycle cap binds, and no plan was proved the best",
}


class Inexact(NamedTuple):
    """The dynamic programme cannot give the best plan for the problem's day of this index."""

    day: int
    reason: str


Answer = Dispatch | Inexact


def solve(
    problem: Problem,
    start_soc_mwh: float,
    is_compiled: bool = True,
    should_stop: Callable[[], bool] = bool,
) -> Answer:
    """Solve all the problem's days as one horizon."""
    began_s, markets = time.perf_counter(), Markets(problem)
    if obstacles := _obstacles(markets):
        return obstacles[0]
    run = Run(markets, problem.offsets[[0, -1]], is_compiled, should_stop)
    if (fault := run.roll(0, 1, start_soc_mwh)[1]) not in (0, CAP_BINDS):
        return Inexact(0, _REASONS[fault])
    over = _days_over_cap(problem, run)
    if len(over) == 1 and not _meet_cap(problem, run, 0, start_soc_mwh, over[0]):
        return Inexact(over[0], _REASONS[CAP_BINDS])
    if over and _days_over_cap(problem, run):
        # One price cannot stand in for the caps of two days.
        return Inexact(over[0], "the cycle caps of two days of its look-ahead both bind")
    return _dispatch(problem, run, 0, len(problem.days), began_s)


class Days:
    """Solves a problem's days in turn, and lets another solver take those that it cannot."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._began_s, self._markets = problem, time.perf_counter(), Markets(problem)
        self._obstacles = _obstacles(self._markets)

    def roll_from(self, first: int, soc_mwh: float) -> Iterator[Answer]:
        """Yield the answer for the days before the first inexact one, if any, and then that day."""
        problem, day = self._problem, first
        began_s = time.perf_counter() if first else self._began_s
        stop = next((each for each in self._obstacles if each.day >= first), None)
        until = stop.day if stop else len(problem.days)

        def start_mwh() -> float:
            return self._run.start_mwh(day) if day > first else soc_mwh

        while day < until:
            day, fault = self._run.roll(day, until, start_mwh())
            if fault == CAP_BINDS and _meet_cap(problem, self._run, day, start_mwh(), day):
                day += 1
            elif fault:
                stop, until = Inexact(day, _REASONS[fault]), day
        if day > first:
            yield (run := _dispatch(problem, self._run, first, day, began_s))
            stop = None if isinstance(run, Inexact) else stop
        if stop:
            yield stop

    @cached_property
    def _run(self) -> Run:
        return Run(self._markets, self._problem.offsets, is_compiled=True)


def _obstacles(markets: Markets) -> list[Inexact]:
    """Return the days known to be inexact before any is solved, in order."""
    by_day = ((why, markets.problem.sum_by_day(at_steps)) for why, at_steps in markets.obstacles())
    return sorted(Inexact(int(day), why) for why, days in by_day for day in days.nonzero()[0])


def _days_over_cap(problem: Problem, run: Run) -> list[int]:
    excess_mwh = -problem.sum_by_day(run.job.change_mwh.clip(max=0)) - problem.max_drawn_mwh
    days: list[int] = np.flatnonzero(excess_mwh > 2 * SLACK_GRAINS / run.grain).tolist()
    return days


def _meet_cap(problem: Problem, run: Run, horizon: int, soc_mwh: float, day: int) -> bool:
    steps = slice(*problem.offsets[day : day + 2].tolist())
    return meet_cap(run, horizon, soc_mwh, steps, float(problem.max_drawn_mwh[day]))


def _dispatch(whole: Problem, run: Run, first: int, after: int, began_s: float) -> Answer:
    steps = slice(*whole.offsets[[first, after]].tolist())
    # The whole problem keeps the prices and envelopes that it has already worked out.
    days = whole if after - first == len(whole.days) else whole.slice_days(first, after)
    stored_mwh, drawn_mwh = np.split(run.traded_mwh(steps), 2)
    market_mw = -drawn_mwh / drawn_mwh_per_mw(days) - stored_mwh / stored_mwh_per_mw(days)
    dust_mw = DUST * size_mwh(days.battery)
    if days.has_running_products and (abs(market_mw - days.kept_mw) > dust_mw).any():
        return Inexact(first, "a running product cannot be kept")
    solve_s = time.perf_counter() - began_s
    return as_dispatch(days, market_mw, run.job.soc_mwh[steps], "dp", solve_s, 0.0)
