"""Net present value and internal rate of return, from one year's trading result."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from crosstide.config.economics import Economics
from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery

# For a battery with no calendar life that hardly cycles.
LONGEST_LIFE_YEARS = 100.0
_LOWEST_RATE = -0.9


def life_years(battery: Battery, yearly_cycles: float) -> float | None:
    """Until the calendar life or the cycle life runs out, whichever is first."""
    if battery.cycle_life is None:
        return battery.calendar_life_years
    by_cycles = battery.cycle_life / yearly_cycles if yearly_cycles else math.inf
    return min(by_cycles, battery.calendar_life_years or LONGEST_LIFE_YEARS)


@dataclass(frozen=True, eq=False)
class CashFlows:
    """The investment is paid at once, and each year's cash arrives at its end."""

    investment_eur: float
    years: Floats
    cash_eur: Floats

    @classmethod
    def over(
        cls, life: float, investment_eur: float, yearly_net_eur: float, economics: Economics
    ) -> Self:
        starts = np.arange(math.ceil(life), dtype=np.float64)
        ends = np.minimum(starts + 1, life)
        trading_eur = yearly_net_eur * (1 - economics.decline_per_year) ** starts
        # An owner retires a battery that no longer covers its fixed cost.
        cash_eur = np.maximum(trading_eur - economics.fixed_cost_eur_per_year, 0) * (ends - starts)
        return cls(investment_eur, ends, cash_eur)

    def present_eur(self, rate: float) -> Floats:
        present_eur: Floats = self.cash_eur / (1 + rate) ** self.years
        return present_eur

    def npv_eur(self, rate: float) -> float:
        return float(self.present_eur(rate).sum()) - self.investment_eur

    def irr(self) -> float | None:
        """None where nearly everything is lost. The value falls as the rate rises: one root."""
        low, high = _LOWEST_RATE, 1.0
        if self.npv_eur(low) <= 0:
            return None
        with np.errstate(over="ignore"):
            while self.npv_eur(high) > 0 and high < 1e12:
                high *= 2
            for _ in range(80):
                middle = (low + high) / 2
                low, high = (middle, high) if self.npv_eur(middle) > 0 else (low, middle)
        return (low + high) / 2
