"""Rounding a day's volumes to whole lots, without losing feasibility.

Rounding each volume on its own overfills or overdraws the battery. So the MILP becomes a linear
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
from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.problem import Problem
from crosstide.solvers.milp.highs import Programme
from crosstide.solvers.milp.scaling import HIGHEST_PRICE, ScaledProblem
from crosstide.solvers.quotes import drawn_mwh_per_mw, stored_mwh_per_mw

_OPTIONS = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-7,
}
_WHOLE_TOLERANCE = 1e-9
# As multiples of the dearest price: the cost of missing the band, of leaving blocked power without
# room at the connection, and of passing the connection's limit.
_SHORTFALL_WEIGHT, _LACKING_ROOM_WEIGHT, _EXCESS_WEIGHT = 1e3, 5e2, 1e5


def in_whole_lots(
    problem: Problem, start_soc_mwh: float, market_mw: Floats, lots_mw: Sequence[float]
) -> Floats:
    """Return (m, n) powers at the meter whose first day's volumes at the markets are whole lots."""
    # From below its minimum, whole lots may not lift the charge in time to sell. Then it only buys.
    for guide_mw in (market_mw, np.minimum(market_mw, 0)):
        rounded_mw = _Rounding(problem, start_soc_mwh, guide_mw, lots_mw).solve()
        if rounded_mw is not None:
            return rounded_mw
    raise PlanError(f"no bids in whole lots were found for {problem.days[0]}")


class _Rounding:
    def __init__(
        self, problem: Problem, start_soc_mwh: float, market_mw: Floats, lots_mw: Sequence[float]
    ) -> None:
        scaled, self.problem = ScaledProblem(problem, start_soc_mwh), problem
        self.sign = _directions(market_mw.sum(axis=0))
        programme, is_selling = _programme(scaled, self.sign), self.sign > 0
        store, draw = (programme.columns(name)[:, : scaled.steps] for name in ("store", "draw"))
        # (m, n) Each trade's variable. It counts in units, of so many MW at the meter.
        self.columns: Ints = np.where(is_selling, draw, store)
        mwh_per_mw = np.where(is_selling, drawn_mwh_per_mw(problem), stored_mwh_per_mw(problem))
        self.mw_per_unit = scaled.unit_mwh / mwh_per_mw
        lot_mw = np.outer(lots_mw, np.arange(scaled.steps) < problem.offsets[1])
        self.is_whole: Bools = lot_mw > 0
        self.mw_per_lot = np.where(self.is_whole, lot_mw, 1.0) / problem.volume_per_mw(is_selling)
        limit_mw = np.where(is_selling, problem.sell_limit_mw, problem.buy_limit_mw)
        most_mw = np.floor(limit_mw / self.mw_per_lot + 1e-9) * self.mw_per_lot
        most = (most_mw / self.mw_per_unit)[self.is_whole]
        self.solver = _as_small_lp(programme.solver, self.columns[self.is_whole], most)

    def solve(self) -> Floats | None:
        solver, lots_per_unit = self.solver, self.mw_per_unit / self.mw_per_lot
        (cost, units), upper = _run(solver), solver.getLp().col_upper_
        steps, markets = np.nonzero((self.is_whole & ~self.problem.holds_previous).T)
        for at in zip(markets.tolist(), steps.tolist(), strict=True):
            column, lot = int(self.columns[at]), 1 / lots_per_unit[at]
            lots = units[column] / lot
            chosen = round(lots)
            if cost < np.inf and abs(lots - chosen) > _WHOLE_TOLERANCE * max(lots_per_unit[at], 1):
                # Rows were taken out on the strength of the bounds, so a lot must keep to them.
                around = max(floor(lots), 0), min(ceil(lots), floor(upper[column] / lot + 1e-9))
                tried = {n: _run_with(solver, column, n * lot) for n in around}
                chosen, (cost, units) = min(tried.items(), key=lambda each: each[1][0])
            solver.changeColBounds(column, chosen * lot, chosen * lot)
        if cost == np.inf:
            return None
        lots_found = np.maximum(np.array(units)[self.columns], 0) * lots_per_unit
        lots_found = np.where(self.is_whole, lots_found.round(), lots_found)
        rounded_mw: Floats = lots_found * self.mw_per_lot * self.sign + 0.0
        return rounded_mw


def _programme(scaled: ScaledProblem, sign: Floats) -> Programme:
    """Return the MILP with its directions fixed, and a price on each soft limit."""
    steps = scaled.problem.steps
    values = scaled.prices() | scaled.limits() | scaled.physics()
    values |= scaled.band(steps.soc_floor_mwh, steps.soc_ceiling_mwh)
    values |= {
        "shortfall_price": _SHORTFALL_WEIGHT * HIGHEST_PRICE,
        "excess_price": _EXCESS_WEIGHT * HIGHEST_PRICE,
        "lacking_room_price": _LACKING_ROOM_WEIGHT * HIGHEST_PRICE,
        "most_shortfall": scaled.steps * scaled.range,
    }
    programme = Programme(scaled.soft_shape, values)
    charging = np.pad(sign < 0, (0, scaled.padding), constant_values=True)
    programme.fix(programme.columns("charging"), charging.astype(np.float64))
    return programme


def _as_small_lp(solver: Any, columns: Ints, most: Floats) -> Any:
    """Return the LP with these upper bounds, less the rows that are bounds or cannot bind.

    HiGHS's own presolve would do that, but anew for each of some hundred solves.
    """
    lp = solver.getLp()
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    upper[columns] = most
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocoo()
    row, column, value = (each[matrix.data != 0] for each in (*matrix.coords, matrix.data))
    row_lower, row_upper = np.array(lp.row_lower_), np.array(lp.row_upper_)

    def by_row(terms: Any) -> Floats:
        return np.bincount(row, terms, lp.num_row_).astype(np.float64)

    # Every inequality has only an upper bound.
    is_inequality, is_free = row_lower == -np.inf, (lower < upper)[column]
    left = row_upper - by_row(np.where(is_free, 0, lower[column]) * value)
    is_bound = is_free & ((by_row(is_free) == 1) & is_inequality)[row]
    for side, bounds, tighten in ((value > 0, upper, np.minimum), (value < 0, lower, np.maximum)):
        tighten.at(bounds, column[is_bound & side], (left[row] / value)[is_bound & side])
    highest = by_row(np.where(value > 0, upper[column], lower[column]) * value)
    needless = np.flatnonzero(is_inequality & (highest <= row_upper + 1e-12))
    every = np.arange(lp.num_col_)
    solver.changeColsBounds(every.size, every, lower, upper)
    solver.changeColsIntegrality(every.size, every, np.zeros(every.size, np.uint8))
    solver.deleteRows(needless.size, needless)
    for option, setting in _OPTIONS.items():
        solver.setOptionValue(option, setting)
    # HiGHS refuses to run if other code on this thread has chosen another thread count.
    highspy.Highs.resetGlobalScheduler(True)
    return solver


def _run(solver: Any) -> tuple[float, list[float]]:
    """Solve, and return the least cost (infinite if nothing is feasible) and the variables."""
    solver.run()
    is_solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue() if is_solved else np.inf, solver.getSolution().col_value


def _run_with(solver: Any, column: int, units: float) -> tuple[float, list[float]]:
    solver.changeColBounds(column, units, units)
    return _run(solver)


def _directions(power_mw: Floats) -> Floats:
    """Return 1 to sell or -1 to buy for each step. An idle one follows the nearest trade."""
    active = np.flatnonzero(power_mw)
    if not active.size:
        return -np.ones(power_mw.size)
    nearest = abs(np.arange(power_mw.size)[:, None] - active).argmin(axis=1)
    signs: Floats = np.sign(power_mw[active[nearest]])
    return signs
