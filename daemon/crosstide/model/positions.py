"""Power by market over time, apart from any one grid of steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from crosstide.documents.steps import Row
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import parse_utc_s
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule


class Solved(NamedTuple):
    """The solver's record of one day."""

    name: str
    solve_s: float
    gap: float

    @classmethod
    def of(cls, dispatch: Dispatch) -> "Solved":
        return cls(dispatch.solvers[0], float(dispatch.solve_s.sum()), float(dispatch.gap.max()))


@dataclass(frozen=True, eq=False)
class Positions:
    """At the meter, positive when selling. Each holds from its start until the next."""

    start_s: Ints
    by_market_mw: Mapping[str, Floats]

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        names = [market.name for market in schedule.problem.markets]
        by_market_mw = dict(zip(names, schedule.dispatch.market_mw, strict=True))
        return cls(schedule.problem.steps.start_s, by_market_mw)

    @classmethod
    def in_rows(cls, rows: Sequence[Row], markets: Sequence[str]) -> Self:
        by_market_mw = {m: np.array([row.get(f"{m}_mw", 0.0) for row in rows]) for m in markets}
        return cls(np.array([parse_utc_s(row["start"]) for row in rows]), by_market_mw)

    def at(self, at_s: Ints, markets: Sequence[str]) -> Floats:
        """(markets, instants)"""
        index, idle = index_at(self.start_s, at_s), np.zeros(self.start_s.size)
        return np.array([self.by_market_mw.get(name, idle)[index] for name in markets])

    def on(self, problem: Problem) -> Floats:
        """(m, n) For steps that are no longer than ours."""
        return self.at(problem.steps.start_s, [market.name for market in problem.markets])


def differ_between(steps: Sequence[Row], others: Sequence[Row], from_s: int, to_s: int) -> bool:
    """Whether two plans ever ask for different powers in this span. No step means no power."""
    spans = [
        [(parse_utc_s(row["start"]), parse_utc_s(row["end"]), row["power_mw"]) for row in rows]
        for rows in (steps, others)
    ]
    at_s = {from_s, *(start_s for each in spans for start_s, _, _ in each)}
    return any(
        not math.isclose(
            *(sum(mw for a, b, mw in each if a <= at < b) for each in spans), abs_tol=1e-6
        )
        for at in at_s
        if from_s <= at < to_s
    )


def index_at(start_s: Ints, at_s: Ints) -> Ints:
    """The step that each instant lies in."""
    return np.searchsorted(start_s, at_s, side="right") - 1


def split_at(problem: Problem, at_s: Ints) -> Problem:
    """With steps that also start at these instants. Each piece keeps its step's band and clock."""
    steps = problem.steps
    index = index_at(steps.start_s, at_s)
    start_s = np.union1d(steps.start_s, at_s[(index >= 0) & (at_s < steps.end_s[index])])
    finer = steps.take(index_at(steps.start_s, start_s))
    end_s = np.minimum(finer.end_s, np.append(start_s[1:], finer.end_s[-1]))
    offsets = np.append(np.searchsorted(start_s, steps.start_s[problem.offsets[:-1]]), start_s.size)
    return replace(problem, offsets=offsets, steps=replace(finer, start_s=start_s, end_s=end_s))


def volume_per_mw(problem: Problem, is_selling: Any) -> Floats:
    """(m, n) MW at the market for each MW at the meter: link losses lie between them."""
    efficiency = np.array([[market.efficiency] for market in problem.markets])
    return np.where(is_selling, efficiency, 1 / efficiency)


def link_use_mw(problem: Problem, market_mw: Floats) -> tuple[Floats, Floats]:
    """(k, n) What is imported and exported over each link, at the meter."""
    users = problem.link_users.astype(np.float64)
    return users @ np.maximum(-market_mw, 0), users @ np.maximum(market_mw, 0)


def revenue_eur(problem: Problem, market_mw: Floats) -> Floats:
    """(n,)"""
    price = np.where(market_mw > 0, problem.sell_eur_per_mwh, problem.buy_eur_per_mwh)
    earned_eur: Floats = (price * market_mw).sum(axis=0) * problem.hours
    return earned_eur


def soc_after_mwh(problem: Problem, start_soc_mwh: float, market_mw: Floats) -> Floats:
    """(n,) The charge at the end of each step."""
    battery, power_mw = problem.battery, market_mw.sum(axis=0)
    to_cells = np.where(power_mw < 0, battery.meter_to_cells, 1 / battery.cells_to_meter)
    soc_mwh: Floats = start_soc_mwh - np.cumsum(power_mw * to_cells * problem.hours)
    return soc_mwh


def dispatch_of(
    problem: Problem, start_soc_mwh: float, market_mw: Floats, solved: Solved
) -> Dispatch:
    """The charge and revenue that follow from one day's powers."""
    battery, soc_mwh = problem.battery, soc_after_mwh(problem, start_soc_mwh, market_mw)
    # Rounding dust must not pass for a charge outside the battery on the next day.
    for bound_mwh in (battery.min_soc_mwh, battery.capacity_mwh):
        soc_mwh[abs(soc_mwh - bound_mwh) < 1e-8 * battery.capacity_mwh] = bound_mwh
    earned_eur = revenue_eur(problem, market_mw)
    return Dispatch(
        market_mw,
        soc_mwh,
        earned_eur,
        (solved.name,),
        np.array([solved.solve_s]),
        np.array([solved.gap]),
    )
