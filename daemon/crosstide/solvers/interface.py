"""The way in to the solvers, and the choice between them. Each is imported only when needed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Bools, Floats
from crosstide.model.problem import Dispatch, Problem


def shared_links(problem: Problem) -> list[int]:
    """The links that lie on the route of more than one market."""
    return [link for link, users in enumerate(problem.link_users) if users.sum() > 1]


def reasons_by_day(problem: Problem) -> dict[int, str]:
    """For each day that has such a rule, by its index, the first one."""
    reasons: dict[int, str] = {}
    for reason, at_steps in (*_products(problem), *_contested_links(problem)):
        for day in np.flatnonzero(problem.sum_by_day(at_steps)).tolist():
            reasons.setdefault(day, reason)
    return reasons


def _products(problem: Problem) -> Iterator[tuple[str, Bools]]:
    """Steps in which a market's position must equal that of the step before."""
    for index, market in enumerate(problem.markets):
        if market.product_minutes:
            is_open = problem.is_open[index]
            held = problem.holds_previous[index] & (is_open | np.roll(is_open, 1))
            held |= problem.steps.start_s < market.kept_until_s
            yield f"the products of {market.name} are longer than its steps", held


def _contested_links(problem: Problem) -> Iterator[tuple[str, Bools]]:
    """Steps in which the markets on a link could, together, ask for more than its room."""
    steps = problem.steps
    for link in shared_links(problem):
        users = problem.link_users[link]
        import_mw = np.minimum(problem.buy_limit_mw[users].sum(axis=0), steps.charge_limit_mw)
        export_mw = np.minimum(problem.sell_limit_mw[users].sum(axis=0), steps.discharge_limit_mw)
        over = (import_mw > steps.import_room_mw[link]) | (export_mw > steps.export_room_mw[link])
        yield f"several markets compete for the room on link {problem.link_names[link]}", over


SolverName = Literal["auto", "milp", "dp"]

# Days in one compiled call. This many keep its arrays small enough for the processor's cache.
MOST_DAYS_AT_ONCE = 400


@dataclass(frozen=True)
class SolverOptions:
    """The time limit and the relative gap apply to each horizon that the MILP solves."""

    name: SolverName = "auto"
    time_limit_s: float = 60.0
    # A wider gap would swallow the tie-break, and with it the least throughput.
    mip_gap: float = 1e-9
    # Asked during a MILP's search. Once it says yes, the solve ends in SupersededError.
    is_superseded: Callable[[], bool] | None = field(default=None, compare=False)

    def is_unproven(self, gap: Floats) -> Bools:
        """Whether the time limit left a wider gap than was asked for, or than rounding explains."""
        return gap > max(self.mip_gap, 1e-4)


def roll(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """Day by day: each day is optimal on its own, and starts where the last one ended."""
    _require_start(problem, start_soc_mwh)
    return Dispatch.join(list(_runs_of_days(problem, start_soc_mwh, options)))


def solve(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """All the problem's days as one horizon. Cycle caps still apply to each day."""
    _require_start(problem, start_soc_mwh)
    if not _days_for_milp(problem, options):
        from crosstide.solvers.dp import solver as dp

        try:
            return dp.solve(problem, start_soc_mwh)
        except dp.InexactError as error:
            _refuse_if_only_dp(problem, error.day, error.reason, options)
    return _milp(problem, start_soc_mwh, options)


def _runs_of_days(problem: Problem, soc_mwh: float, options: SolverOptions) -> Iterator[Dispatch]:
    """Whether a cycle cap binds shows only once a day is solved, and then the days after it are
    wasted. So after such a day the dynamic programme is given one day, then two, then four."""
    days = len(problem.days)
    for_milp = _days_for_milp(problem, options)
    day, stride = 0, MOST_DAYS_AT_ONCE
    while day < days:
        run: Dispatch | None
        if day in for_milp:
            run = _milp(problem.slice_days(day, day + 1), soc_mwh, options)
        else:
            after = min(day + stride, days)
            after = min(for_milp.intersection(range(day, after)), default=after)
            run = _exact_days(problem, day, after, soc_mwh, options)
            stride = min(2 * stride, MOST_DAYS_AT_ONCE)
            if (stop := day + (len(run.solvers) if run else 0)) < after:
                for_milp.add(stop)
                stride = 1
        if run:
            yield run
            day, soc_mwh = day + len(run.solvers), float(run.soc_mwh[-1])


def _exact_days(
    problem: Problem, first: int, after: int, soc_mwh: float, options: SolverOptions
) -> Dispatch | None:
    """These days by the dynamic programme, up to the first on which it is not exact."""
    from crosstide.solvers.dp import solver as dp

    # The whole problem keeps the prices and envelopes it has already worked out.
    days = problem if after - first == len(problem.days) else problem.slice_days(first, after)
    try:
        return dp.roll(days, soc_mwh)
    except dp.InexactError as error:
        _refuse_if_only_dp(days, error.day, error.reason, options)
        return error.days_before


def _milp(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    from crosstide.solvers.milp import solver as milp

    return milp.solve(problem, start_soc_mwh, options)


def _days_for_milp(problem: Problem, options: SolverOptions) -> set[int]:
    """Those that are known before any is solved."""
    if options.name == "milp":
        return set(range(len(problem.days)))
    reasons = reasons_by_day(problem)
    if reasons:
        _refuse_if_only_dp(problem, *min(reasons.items()), options)
    return set(reasons)


def _refuse_if_only_dp(problem: Problem, day: int, reason: str, options: SolverOptions) -> None:
    if options.name == "dp":
        raise InputError(
            f'solver "dp" is not exact for {problem.days[day]}: {reason}; use "auto" or "milp"'
        ) from None


def _require_start(problem: Problem, start_soc_mwh: float) -> None:
    if not problem.days or not np.diff(problem.offsets).all():
        raise InputError("there are no steps to plan")
    if not math.isfinite(start_soc_mwh):
        raise InputError(f"the starting charge for {problem.days[0]} cannot be {start_soc_mwh} MWh")
