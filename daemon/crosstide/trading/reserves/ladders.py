"""A day's offer of reserves: a ladder for each period, priced at the trading that it gives up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import WithJsonSchema

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Floats
from crosstide.model.calendar import iso_utc
from crosstide.model.events import Event
from crosstide.model.limits import holding
from crosstide.model.notices import Notice
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.reserves import Direction, ReserveTerms, without_awards
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record, Time
from crosstide.planning.build import build_problem
from crosstide.planning.plan import first_day, within_horizon
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions

MOST_RUNGS = 5
# The least price of a rung, so that a cleared price of zero awards nothing.
TICK_EUR_PER_MW_H = 0.01
# A price for reserves so high that it outweighs the token energy prices that go with it.
_OVERRIDING_EUR_PER_MW_H = 1e3
# The most to offer need not be proved to the last euro, and the likely awards are a guess.
_MOST_GAP, _GUESS_GAP, _GUESS_NODES = 1e-4, 1e-3, 20
# An offer takes some tens of solves, and each gets this share of the time limit.
_TIME_SHARE, _LEAST_TIME_S = 0.1, 2.0


class Rung(Record):
    volume_mw: float
    """On top of the rungs before it."""
    price_eur_per_mw_h: float
    """It is awarded if its period clears at this price or above."""


class Ladder(Record):
    reserve: str
    direction: Annotated[Direction, WithJsonSchema({"type": "string"})]
    sustain_minutes: float
    gate_closure: Time
    """Of this reserve's own auction."""
    start: Time
    end: Time
    forecast_eur_per_mw_h: float | None
    rungs: list[Rung]
    """Cheapest first. There are none where nothing can be offered."""


@dataclass(frozen=True, eq=False)
class Offered:
    ladders: Sequence[Ladder]
    # With what would be awarded at the forecast prices, and the best trading around that.
    expected: Schedule
    notices: Sequence[Notice] = ()


def awarded_mw(ladder: Ladder, price_eur_per_mw_h: float | None) -> float:
    """Return what a ladder is awarded at this price, or all of it if the price is unknown."""
    cleared = np.inf if price_eur_per_mw_h is None else price_eur_per_mw_h + 1e-9
    rungs = (each for each in ladder["rungs"] if each["price_eur_per_mw_h"] <= cleared)
    return round(sum((each["volume_mw"] for each in rungs), 0.0), 9)


def offering_horizon(
    config: Config, forecast: Inputs, events: Sequence[Event] = (), is_bidding: bool = True
) -> Problem:
    """Return the problem in which an offer is chosen, with all of the first day for sale.

    If the battery `is_bidding`, the trading beside the reserves keeps to the bids' products.
    """
    unpaid = without_awards(events)
    problem = build_problem(config, forecast, unpaid, chooses_reserves=True, is_for_bids=is_bidding)
    horizon = within_horizon(config, forecast.days[0], problem)
    is_first = np.arange(horizon.hours.size) < horizon.offsets[1]
    # With no forecast at home, what a reserve would cost is not known.
    is_open = is_first & horizon.is_open[0, is_first].all()
    most_mw = [each.max_mw for each in config.reserves.values()]
    return horizon.with_reserves(open_mw=np.outer(most_mw, is_open))


def make_offer(
    config: Config, horizon: Problem, start_soc_mwh: float, options: SolverOptions, is_bidding: bool
) -> Offered:
    """Return a ladder for each delivery period of each reserve, and the day that is then expected.

    Each ladder is priced with the other periods at their likely awards.

    If the bids close before a reserve's result is known, they give up the trading for its whole
    offer, awarded or not. So of such a reserve only the likely award is offered, at any price.
    """
    trading, day = _Trading(horizon, start_soc_mwh, options), horizon.days[0]
    if (reserves := horizon.steps.reserves) is None:
        return Offered([], trading.schedule(None))
    most_mw = trading.most_deliverable_mw(reserves.price_eur_per_mw_h)
    likely_mw = trading.likely_mw(reserves.price_eur_per_mw_h, most_mw)
    ladders, expected_mw, steps = list[Ladder](), 0 * most_mw, horizon.steps
    for index, terms in enumerate(horizon.reserves):
        gate_s = config.reserve_gate_s(terms.name, day)
        is_late = is_bidding and gate_s >= config.gate_closure_s(day)
        firsts = horizon.slice_days(0, 1).reserve_blocks(index).tolist()
        for first, after in zip(firsts, (*firsts[1:], int(horizon.offsets[1])), strict=True):
            at = index, slice(first, after)
            price = float(np.average(reserves.price_eur_per_mw_h[at], weights=horizon.hours[at[1]]))
            ladder = Ladder(
                reserve=terms.name,
                direction=terms.direction,
                sustain_minutes=terms.sustain_minutes,
                gate_closure=iso_utc(gate_s),
                start=iso_utc(steps.start_s[first]),
                end=iso_utc(steps.end_s[after - 1]),
                forecast_eur_per_mw_h=None if np.isnan(price) else round(price, 2),
                rungs=_at_any_price(likely_mw[index, first])
                if is_late
                else trading.rungs(likely_mw, at, _levels_mw(terms, most_mw[index, first])),
            )
            expected_mw[at] = awarded_mw(ladder, ladder["forecast_eur_per_mw_h"])
            ladders.append(ladder)
    expected = trading.schedule(expected_mw)
    message = f"the solver met its time limit, so the offer for {day} may not be the best"
    notices = [Notice(code="time_limit", message=message)] if trading.is_cut else []
    return Offered(ladders, expected, notices)


def _at_any_price(volume_mw: float) -> list[Rung]:
    if not volume_mw:
        return []
    return [Rung(volume_mw=float(volume_mw), price_eur_per_mw_h=TICK_EUR_PER_MW_H)]


def _levels_mw(terms: ReserveTerms, most_mw: float) -> Floats:
    """Return the sizes at which a reserve is tried: evenly from zero to the most, in lots."""
    return np.unique(terms.in_whole_lots(np.linspace(0, most_mw, MOST_RUNGS + 1)).round(9))


class _Trading:
    """Plans the day's trading on the forecast, around one set of awards after another."""

    def __init__(self, horizon: Problem, start_soc_mwh: float, options: SolverOptions) -> None:
        self.horizon, self.start_soc_mwh, self.options = horizon, start_soc_mwh, options
        self._profits_eur: dict[bytes, float] = {}
        # Whether the time limit has ended any solve.
        self.is_cut = False

    def most_deliverable_mw(self, price_eur_per_mw_h: Floats) -> Floats:
        """Return the (r, n) reserves that can all be held at once, by trading at home alone.

        Any part of them can then be held too. Where reserves or periods compete for the battery,
        those that are expected to pay more come first.
        """
        weight = np.nan_to_num(price_eur_per_mw_h).clip(min=0) + 1
        buy = np.full_like(self.horizon.steps.market_buy_eur_per_mwh, np.nan)
        buy[0] = 1.0
        at_home = self.horizon.with_steps(market_buy_eur_per_mwh=buy, market_sell_eur_per_mwh=-buy)
        price = weight / weight.mean() * _OVERRIDING_EUR_PER_MW_H
        problem = at_home.with_reserves(price_eur_per_mw_h=price, open_mw=self._sure_mw())
        return self._chosen_mw(problem, replace(self.options, mip_gap=_MOST_GAP))

    def _sure_mw(self) -> Floats:
        """Return the (r, n) most to offer, without counting on forecast generation for room."""
        horizon, site = self.horizon, self.horizon.site
        assert horizon.steps.reserves is not None
        open_mw = horizon.steps.reserves.open_mw
        if site is None:
            return open_mw
        room_mw = (site.free_limits_mw[0] - site.demand_mw).clip(min=0)
        is_down = np.array([[each.direction != "up"] for each in horizon.reserves])
        return np.where(is_down, np.minimum(open_mw, room_mw), open_mw)

    def likely_mw(self, price_eur_per_mw_h: Floats, most_mw: Floats) -> Floats:
        """Return the (r, n) best reserves at forecast prices. With no price, it takes all."""
        price = np.nan_to_num(price_eur_per_mw_h, nan=_OVERRIDING_EUR_PER_MW_H)
        problem = self.horizon.with_reserves(price_eur_per_mw_h=price, open_mw=most_mw)
        return self._chosen_mw(
            problem, replace(self.options, mip_gap=_GUESS_GAP, most_nodes=_GUESS_NODES)
        )

    def rungs(self, likely_mw: Floats, at: tuple[int, slice], levels_mw: Floats) -> list[Rung]:
        """Return one period's rungs, each priced at the trading lost by holding that much more."""
        from scipy.optimize import isotonic_regression  # SciPy would slow every backfill

        if levels_mw.size < 2:
            return []
        profits_eur, held_mw = [], likely_mw.copy()
        for level_mw in levels_mw:
            held_mw[at] = level_mw
            profits_eur.append(self._profit_eur(held_mw))
        volumes_mw = np.diff(levels_mw)
        costs = -np.diff(profits_eur) / volumes_mw / self.horizon.hours[at[1]].sum()
        # A rung that is cheaper than the one below it cannot be had alone, so both get their mean.
        rising = isotonic_regression(costs, weights=volumes_mw).x
        ticks = np.maximum(np.ceil(rising / TICK_EUR_PER_MW_H - 1e-3), 1)
        return [
            Rung(
                volume_mw=round(float(volumes_mw[ticks == each].sum()), 9),
                price_eur_per_mw_h=round(each * TICK_EUR_PER_MW_H, 2),
            )
            for each in np.unique(ticks).tolist()
        ]

    def schedule(self, reserve_mw: Floats | None) -> Schedule:
        problem = self.horizon if reserve_mw is None else holding(self.horizon, reserve_mw)
        return first_day(problem, self.start_soc_mwh, self._solve(problem, self.options))

    def _profit_eur(self, reserve_mw: Floats) -> float:
        """Return the best trading profit beside these reserves, after wear, without their pay."""
        if (key := reserve_mw.tobytes()) not in self._profits_eur:
            problem = holding(self.horizon, reserve_mw)
            best = Schedule(problem, self.start_soc_mwh, self._solve(problem, self.options))
            earned_eur = best.dispatch.revenue_eur.sum() - problem.reserve_revenue_eur.sum()
            self._profits_eur[key] = float(earned_eur - best.wear_cost_eur.sum())
        return self._profits_eur[key]

    def _chosen_mw(self, problem: Problem, options: SolverOptions) -> Floats:
        """Solve for the reserves to hold with the MILP, check the result, and return them."""
        chosen = self._solve(problem, replace(options, name="milp"))
        held_mw = Schedule.checked(problem, self.start_soc_mwh, chosen).problem.held_mw
        assert held_mw is not None
        return held_mw

    def _solve(self, problem: Problem, options: SolverOptions) -> Dispatch:
        """Solve within a share of the time limit, or within all of it if that share finds none."""
        limit_s = max(options.time_limit_s * _TIME_SHARE, min(options.time_limit_s, _LEAST_TIME_S))
        try:
            best = solve(problem, self.start_soc_mwh, replace(options, time_limit_s=limit_s))
        except PlanError:
            best = solve(problem, self.start_soc_mwh, replace(options, most_nodes=None))
        self.is_cut |= not options.most_nodes and bool(options.is_unproven(best.gap).any())
        return best
