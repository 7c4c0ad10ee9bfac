"""A dispatch that has passed the check, with what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.check import check_dispatch
from crosstide.model.limits import holding
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.site import Flows


@dataclass(frozen=True, eq=False)
class Schedule:
    """One or more days, each starting where the one before ended. Made by `checked`."""

    problem: Problem
    start_soc_mwh: float
    dispatch: Dispatch

    @classmethod
    def checked(cls, problem: Problem, start_soc_mwh: float, dispatch: Dispatch) -> Self:
        """Check a dispatch and return its schedule, with the chosen reserves as awards."""
        check_dispatch(problem, start_soc_mwh, dispatch)
        if problem.has_open_reserves and dispatch.reserve_mw is not None:
            problem = holding(problem, dispatch.reserve_mw)
        return cls(problem, start_soc_mwh, dispatch)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return one schedule from parts that each start where the one before ended."""
        return cls(
            Problem.join([part.problem for part in parts]),
            parts[0].start_soc_mwh,
            Dispatch.join([part.dispatch for part in parts]),
        )

    @property
    def end_soc_mwh(self) -> float:
        return float(self.dispatch.soc_mwh[-1])

    @cached_property
    def power_mw(self) -> Floats:
        power_mw: Floats = self.dispatch.market_mw.sum(axis=0)
        return power_mw

    @property
    def price_eur_per_mwh(self) -> Floats:
        """(m, n) The market's buying price where the step buys, and else its selling price."""
        steps, is_buying = self.problem.steps, self.dispatch.market_mw < 0
        return np.where(is_buying, steps.market_buy_eur_per_mwh, steps.market_sell_eur_per_mwh)

    @cached_property
    def soc_path_mwh(self) -> Floats:
        """The starting charge, then the charge after each step."""
        return np.concatenate(([self.start_soc_mwh], self.dispatch.soc_mwh))

    @cached_property
    def bought_mwh(self) -> Floats:
        """(m, n) The energy bought, at the meter."""
        return np.maximum(-self.dispatch.market_mw, 0) * self.problem.hours

    @cached_property
    def sold_mwh(self) -> Floats:
        """(m, n) The energy sold, at the meter."""
        return np.maximum(self.dispatch.market_mw, 0) * self.problem.hours

    @cached_property
    def cost_eur(self) -> Floats:
        """(m, n) The cost of purchases, rent and link losses included."""
        return self.bought_mwh * self.problem.buy_eur_per_mwh

    @cached_property
    def income_eur(self) -> Floats:
        """(m, n) The income from sales, net of rent and link losses."""
        return self.sold_mwh * self.problem.sell_eur_per_mwh

    @property
    def market_revenue_eur(self) -> Floats:
        """(m, n) Each market's revenue. The home one includes all changes at the site."""
        revenue_eur = self.income_eur - self.cost_eur
        if self.problem.site:
            others_eur = revenue_eur[1:].sum(axis=0) + self.problem.reserve_revenue_eur.sum(axis=0)
            revenue_eur[0] = self.dispatch.revenue_eur - others_eur
        return revenue_eur

    @cached_property
    def rent_eur(self) -> Floats:
        """(m, n) The rent, which is due on the energy as it stands at the far market."""
        problem, (outward, inward, _) = self.problem, self.problem.tolls
        is_selling = self.dispatch.market_mw > 0
        far_mwh = (self.bought_mwh + self.sold_mwh) * problem.volume_per_mw(is_selling)
        return np.nan_to_num(np.where(is_selling, outward, inward)) * far_mwh

    @property
    def levy_eur(self) -> Floats:
        """(m, n) The levy on what is bought."""
        return np.nan_to_num(self.problem.tolls[2]) * self.bought_mwh

    @cached_property
    def flows(self) -> Flows | None:
        return self.problem.site_flows(self.dispatch.market_mw)

    @cached_property
    def excess_mw(self) -> Floats:
        """(n,) How far the connection is beyond a limit, which the battery could not prevent."""
        problem = self.problem
        if problem.site is None:
            return np.zeros_like(self.power_mw)
        excess_mw = problem.site.excess_mw(self.power_mw)
        return np.where(excess_mw > problem.tolerance_mw, excess_mw, 0.0)

    @cached_property
    def lacking_room_mw(self) -> Floats:
        """(n,) The blocked power for which the plan leaves no room at the connection."""
        lacking_mw = self.problem.lacking_room_mw(self.power_mw)
        return np.where(lacking_mw > self.problem.tolerance_mw, lacking_mw, 0.0)

    @cached_property
    def drawn_mwh(self) -> Floats:
        """(n,) The energy drawn from the cells."""
        drawn_mwh: Floats = self.sold_mwh.sum(axis=0) / self.problem.battery.cells_to_meter
        return drawn_mwh

    @property
    def wear_cost_eur(self) -> Floats:
        return self.drawn_mwh * self.problem.battery.wear_cost_eur_per_mwh

    @cached_property
    def outside_band_mwh(self) -> Floats:
        """(n,) How far the charge ends outside the wanted band."""
        return self.problem.outside_band_mwh(self.dispatch.soc_mwh)

    @cached_property
    def lacking_energy_mwh(self) -> Floats:
        """(2, n) How far the charge is under its blocked floor, and over its blocked headroom.

        Each is the worse of the step's two ends.
        """
        battery, steps, path_mwh = self.problem.battery, self.problem.steps, self.soc_path_mwh
        lowest_mwh = np.minimum(path_mwh[:-1], path_mwh[1:])
        highest_mwh = np.maximum(path_mwh[:-1], path_mwh[1:])
        under_mwh = battery.min_soc_mwh + steps.blocked_floor_mwh - lowest_mwh
        over_mwh = highest_mwh + steps.blocked_headroom_mwh - battery.capacity_mwh
        lacking_mwh = np.array([under_mwh, over_mwh])
        return np.where(lacking_mwh > self.problem.tolerance_mwh, lacking_mwh, 0.0)

    @cached_property
    def shortfall_mwh(self) -> Floats:
        """(n,) The shortfall that a plan states: of the band, or of a block within the step.

        The band cannot show a start outside it, nor blocks that contradict each other.
        """
        shortfall_mwh: Floats = np.maximum(self.outside_band_mwh, self.lacking_energy_mwh.max(0))
        return shortfall_mwh
