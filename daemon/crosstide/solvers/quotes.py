"""What the markets quote in each step. Both solvers optimise these same prices and limits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.problem import Problem
from crosstide.solvers.band import narrow_to_reach

# Charged on every MWh into or out of the cells, to choose between equally good plans: the least
# throughput wins, then the market listed first. It is never part of a reported figure.
TIE_BREAK_EUR_PER_MWH = 1e-5


@dataclass(frozen=True, eq=False)
class Quotes:
    """Prices and limits in terms of the energy that enters or leaves the cells, the paper's x."""

    # (m, n) Equations 8 and 9: what storing a MWh costs and drawing one earns, less wear.
    store_eur_per_mwh: Floats
    draw_eur_per_mwh: Floats
    # (m, n) Equation 27: each market's operating envelope.
    store_mwh: Floats
    draw_mwh: Floats
    # (n,) Equation 10: the most over all markets together.
    most_stored_mwh: Floats
    most_drawn_mwh: Floats

    @classmethod
    def of(cls, problem: Problem) -> Self:
        battery, steps = problem.battery, problem.steps
        tie_break = _tie_break_eur_per_mwh(len(problem.markets))
        wear = battery.wear_cost_eur_per_mwh
        stored, drawn = stored_mwh_per_mw(problem), drawn_mwh_per_mw(problem)
        store_mwh, draw_mwh = problem.buy_limit_mw * stored, problem.sell_limit_mw * drawn
        return cls(
            store_eur_per_mwh=problem.buy_eur_per_mwh / battery.meter_to_cells + tie_break,
            draw_eur_per_mwh=problem.sell_eur_per_mwh * battery.cells_to_meter - (wear + tie_break),
            store_mwh=store_mwh,
            draw_mwh=draw_mwh,
            most_stored_mwh=np.minimum(steps.charge_limit_mw * stored, store_mwh.sum(axis=0)),
            most_drawn_mwh=np.minimum(steps.discharge_limit_mw * drawn, draw_mwh.sum(axis=0)),
        )

    def reach_mwh(self, problem: Problem, start_soc_mwh: float) -> tuple[Floats, Floats]:
        """Return the floor and the ceiling of the band, narrowed to what can be reached."""
        band_mwh = problem.steps.soc_floor_mwh.copy(), problem.steps.soc_ceiling_mwh.copy()
        moves_mwh = self.most_stored_mwh, self.most_drawn_mwh
        narrow_to_reach(start_soc_mwh, problem.keeps, *moves_mwh, *band_mwh)
        return band_mwh

    @property
    def highest_eur_per_mwh(self) -> float:
        return float(max(abs(self.store_eur_per_mwh).max(), abs(self.draw_eur_per_mwh).max(), 1.0))


def stored_mwh_per_mw(problem: Problem) -> Floats:
    """Return what a MW at the meter puts into the cells in each step (equation 2)."""
    return problem.hours * problem.battery.meter_to_cells


def drawn_mwh_per_mw(problem: Problem) -> Floats:
    """Return what a MW at the meter takes from the cells in each step (equation 2)."""
    return problem.hours / problem.battery.cells_to_meter


def _tie_break_eur_per_mwh(markets: int) -> Floats:
    rank = np.arange(markets, dtype=np.float64)[:, np.newaxis]
    return TIE_BREAK_EUR_PER_MWH * (1 + rank / (5 * markets))
