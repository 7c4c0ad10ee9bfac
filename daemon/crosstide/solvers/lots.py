"""Rounding a day's volumes to whole lots, without losing feasibility.

Rounding each volume on its own overfills or overdraws the battery. So the day becomes a linear
programme, with every step keeping the direction it had. In order of time, each volume is fixed at
the better of the whole numbers around it, and the later ones make up for that. Rounding down is
always feasible, since all that follows can still shrink to nothing.
"""

from collections.abc import Sequence
from math import ceil, floor
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from crosstide.errors import PlanError
from crosstide.model.arrays import Floats
from crosstide.model.problem import Problem

_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_WHOLE_TOLERANCE = 1e-9
# Missing the band costs this many times the dearest price.
_SHORTFALL_WEIGHT = 1e3


def in_whole_lots(
    problem: Problem, start_soc_mwh: float, market_mw: Floats, lots_mw: Sequence[float]
) -> Floats:
    """(m, n) Powers at the meter. The first day's volumes at the markets are whole lots."""
    # From below its minimum, whole lots may not lift the charge in time to sell. Then it only buys.
    for guide_mw in (market_mw, np.minimum(market_mw, 0)):
        rounded_mw = _Model(problem, start_soc_mwh, guide_mw, lots_mw).solve()
        if rounded_mw is not None:
            return rounded_mw
    raise PlanError(f"no bids in whole lots were found for {problem.days[0]}")


class _Model:
    """The variables are each product's volume in units, then each step's shortfall."""

    def __init__(
        self, problem: Problem, start_soc_mwh: float, market_mw: Floats, lots_mw: Sequence[float]
    ) -> None:
        self.problem, self.start_soc_mwh = problem, start_soc_mwh
        battery, steps = problem.battery, problem.hours.size
        self.rating_mw = max(battery.charge_mw, battery.discharge_mw) or 1.0
        self.sign = _directions(market_mw.sum(axis=0))
        self.product = (np.cumsum(~problem.holds_previous) - 1).reshape(market_mw.shape)
        lot_mw = np.outer(lots_mw, np.arange(steps) < problem.offsets[1])
        self.is_whole = np.bincount(self.product.ravel(), lot_mw.ravel()) > 0
        unit_mw = np.where(lot_mw > 0, lot_mw, self.rating_mw)
        self.mw_per_unit = unit_mw / problem.volume_per_mw(self.sign > 0)
        to_cells = np.where(self.sign < 0, battery.meter_to_cells, 1 / battery.cells_to_meter)
        self.moved_mwh = sparse.diags_array(to_cells * problem.hours) @ self._power_mw(True)

    def solve(self) -> Floats | None:
        programme = self._programme()
        _, first_steps = np.unique(self.product, return_index=True)
        in_time_order = np.argsort(first_steps % self.sign.size, kind="stable")
        cost, units = _run(programme)
        for product in in_time_order[self.is_whole[in_time_order]].tolist():
            volume = units[product]
            if cost == np.inf or abs(volume - round(volume)) < _WHOLE_TOLERANCE:
                chosen = round(volume)
            else:
                tried = {n: _run_with(programme, product, n) for n in (floor(volume), ceil(volume))}
                chosen, (cost, units) = min(tried.items(), key=lambda each: each[1][0])
            programme.changeColBounds(product, chosen, chosen)
        if cost == np.inf:
            return None
        units = np.maximum(units[: self.is_whole.size], 0)
        units = np.where(self.is_whole, units.round(), units)
        rounded_mw: Floats = units[self.product] * self.mw_per_unit * self.sign + 0.0
        return rounded_mw

    def _programme(self) -> Any:
        steps = self.sign.size
        cost = np.concatenate([self.cost(), np.full(steps, _SHORTFALL_WEIGHT)])
        most = np.concatenate([self.most_units(), np.full(steps, np.inf)])
        # HiGHS refuses to run if other code on this thread has chosen another thread count.
        highspy.Highs.resetGlobalScheduler(True)
        programme = highspy.Highs()
        for option, value in _OPTIONS.items():
            programme.setOptionValue(option, value)
        programme.addVars(cost.size, np.zeros(cost.size), most)
        programme.changeColsCost(cost.size, np.arange(cost.size), cost)
        for rows, least, most in (*self.power_limits(), *self.charge_limits()):
            starts = rows.indptr[:-1]
            programme.addRows(starts.size, least, most, rows.nnz, starts, rows.indices, rows.data)
        return programme

    def cost(self) -> Floats:
        """Scaled so that filling the battery at the dearest price costs about one."""
        problem, battery = self.problem, self.problem.battery
        wear = battery.wear_cost_eur_per_mwh / battery.cells_to_meter
        price = np.where(self.sign > 0, wear - problem.sell_eur_per_mwh, problem.buy_eur_per_mwh)
        share = price / (abs(price).max() or 1.0) / battery.capacity_mwh
        cost = np.bincount(self.product.ravel(), (share * self.mw_per_unit * problem.hours).ravel())
        return cost.astype(np.float64)

    def most_units(self) -> Floats:
        """Within the envelope; and none in a product whose steps go both ways."""
        problem = self.problem
        limit_mw = np.where(self.sign > 0, problem.sell_limit_mw, problem.buy_limit_mw)
        turns = problem.holds_previous & (np.diff(self.sign, prepend=0) != 0)
        most = np.full(self.is_whole.size, np.inf)
        np.minimum.at(most, self.product, np.where(turns, 0, limit_mw / self.mw_per_unit))
        return np.where(self.is_whole, np.floor(most + 1e-9), most)

    def power_limits(self) -> list[Any]:
        """The battery's own, and the room on each link."""
        steps, selling = self.problem.steps, self.sign > 0
        limits = [(True, np.where(selling, steps.discharge_limit_mw, steps.charge_limit_mw))]
        rooms_mw = np.where(selling, steps.export_room_mw, steps.import_room_mw)
        limits += zip(self.problem.link_users[..., None], rooms_mw, strict=True)
        return [
            _rows(self._power_mw(users) / self.rating_mw, 0, -np.inf, most_mw / self.rating_mw)
            for users, most_mw in limits
        ]

    def charge_limits(self) -> list[Any]:
        """Physics and the cycle cap are hard, and the band is soft. In shares of the capacity."""
        problem, battery = self.problem, self.problem.battery
        moved = self.moved_mwh.toarray() / battery.capacity_mwh
        gained = np.cumsum(-self.sign[:, None] * moved, axis=0)
        drawn = problem.sum_by_day((moved * (self.sign > 0)[:, None]).T).T

        def from_start(soc_mwh: Any) -> Any:
            return (soc_mwh - self.start_soc_mwh) / battery.capacity_mwh

        # A charge below the minimum may stay there, but no step may draw on it.
        empty = from_start(battery.min_soc_mwh)
        has_drawn = np.maximum.accumulate(self.sign > 0)
        return [
            _rows(
                gained,
                0,
                np.where(has_drawn, empty, min(empty, 0)),
                from_start(battery.capacity_mwh),
            ),
            _rows(gained, 1, from_start(problem.steps.soc_floor_mwh), np.inf),
            _rows(gained, -1, -np.inf, from_start(problem.steps.soc_ceiling_mwh)),
            _rows(drawn, 0, -np.inf, problem.max_drawn_mwh / battery.capacity_mwh, gained.shape[0]),
        ]

    def _power_mw(self, markets: Any) -> Any:
        """(n, products) The power of these markets in each step, whichever way it goes."""
        step = np.broadcast_to(np.arange(self.sign.size), self.product.shape)
        entries = (self.mw_per_unit * markets).ravel(), (step.ravel(), self.product.ravel())
        return sparse.csr_array(entries, shape=(self.sign.size, self.is_whole.size))


def _rows(matrix: Any, shortfall: int, least: Any, most: Any, steps: int | None = None) -> Any:
    """Constraints, each eased by `shortfall` times its step's shortfall."""
    slack = shortfall * sparse.eye_array(matrix.shape[0], steps)
    rows = sparse.hstack([sparse.csr_array(matrix), slack], format="csr")
    return rows, np.full(rows.shape[0], least), np.full(rows.shape[0], most)


def _run(programme: Any) -> tuple[float, Floats]:
    """The least cost, which is infinite where nothing is feasible, and the variables."""
    programme.run()
    is_solved = programme.getModelStatus() == highspy.HighsModelStatus.kOptimal
    cost = programme.getObjectiveValue() if is_solved else np.inf
    return cost, np.array(programme.getSolution().col_value)


def _run_with(programme: Any, product: int, units: int) -> tuple[float, Floats]:
    programme.changeColBounds(product, units, units)
    return _run(programme)


def _directions(power_mw: Floats) -> Floats:
    """1 to sell and -1 to buy. An idle step may help the nearest step that trades."""
    active = np.flatnonzero(power_mw)
    if not active.size:
        return -np.ones(power_mw.size)
    nearest = abs(np.arange(power_mw.size)[:, None] - active).argmin(axis=1)
    signs: Floats = np.sign(power_mw[active[nearest]])
    return signs
