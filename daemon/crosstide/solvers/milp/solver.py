"""The MILP solver: the best plan within the band, or else the best of those nearest to it."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from crosstide.errors import PlanError
from crosstide.model.arrays import Floats
from crosstide.model.limits import holding
from crosstide.model.problem import Dispatch, Problem
from crosstide.solvers.answer import as_dispatch, charge_grain, tidy_charges
from crosstide.solvers.dp import solver as dp
from crosstide.solvers.milp import highs
from crosstide.solvers.milp.reserves import chosen_mw, reserve_values
from crosstide.solvers.milp.scaling import HIGHEST_PRICE, ScaledProblem, Values
from crosstide.solvers.options import SolverOptions
from crosstide.solvers.quotes import drawn_mwh_per_mw, stored_mwh_per_mw

# Only a scale: it lifts the least shortfall that matters above HiGHS's absolute gap.
SHORTFALL_PRICE = 1e3
# A search is long once the times that HiGHS has asked whether to go on, times the markets and the
# steps, pass this. That is about half a second; but as a count it is the same on any machine.
EASY_EFFORT: float = 6000
_SAME_COST = 1e-8
# A plan that is known is worth a little more time than the limit leaves.
_LEAST_LP_S = 2.0
_EXCESS_SLACK = 1e-9


def solve(problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Dispatch:
    """Solve all the problem's days as one horizon."""
    search = _Search(ScaledProblem(problem, start_soc_mwh), options)
    try:
        try:
            return search.within_band()
        except highs.InfeasibleError:
            # A product, a link, the cap or the site forbids the full power that the band assumed.
            nearest = search.nearest_to_band()
            return search.with_reserves(nearest) if problem.has_open_reserves else nearest
    except highs.NoSolutionError as error:
        raise PlanError(f"no plan was found for {problem.days[0]}: {error}") from None


class _Search:
    """The solves for one horizon, which share one time limit."""

    def __init__(self, scaled: ScaledProblem, options: SolverOptions) -> None:
        self.scaled, self.problem = scaled, scaled.problem
        self.options = options
        self.began_s = time.perf_counter()

    def within_band(self) -> Dispatch:
        return self._within(*self.scaled.quotes.reach_mwh(self.problem, self.scaled.start_soc_mwh))

    def with_reserves(self, nearest: Dispatch) -> Dispatch:
        """Return the best plan with reserves that misses the band by no more than `nearest`."""
        steps, path_mwh = self.problem.steps, nearest.soc_mwh
        band = (
            np.minimum(steps.soc_floor_mwh, path_mwh),
            np.maximum(steps.soc_ceiling_mwh, path_mwh),
        )
        try:
            best = self._within(*band)
        except highs.NoSolutionError:
            return replace(nearest, gap=np.ones_like(nearest.gap))
        return replace(best, gap=np.maximum(best.gap, nearest.gap))

    def _within(self, *band_mwh: Floats) -> Dispatch:
        scaled = self.scaled
        values = scaled.prices() | self._limits | scaled.band(*band_mwh)
        best = self._search(values | reserve_values(scaled, *band_mwh))
        return self._dispatch(best, band_mwh[0], band_mwh[1], gap=_gap(best))

    def _search(self, values: Values) -> highs.Solution:
        """Run the MILP. If that takes long, use the dynamic programme's plan where it is exact."""
        shape, is_superseded = self.scaled.shape, self.options.is_superseded or bool
        efforts = count(step=shape.markets * shape.steps)

        def is_over() -> bool:
            return is_superseded() or (next(efforts) > EASY_EFFORT and self._known_mw is not None)

        try:
            return highs.run(shape, values, replace(self._left(), is_superseded=is_over))
        except highs.StoppedError as stop:
            if is_superseded() or self._known_mw is None:
                raise
            found = [stop.found] if stop.found else []
        # Its directions leave a linear programme, and its cost is the bound.
        charging = np.pad(self._known_mw.sum(axis=0) <= 0, (0, self.scaled.padding)) + 0.0
        bound = self.scaled.cost_of(self._known_mw)
        slack = _SAME_COST * max(abs(bound), HIGHEST_PRICE)
        with suppress(highs.NoSolutionError):
            left = replace(self.options, time_limit_s=max(self._left().time_limit_s, _LEAST_LP_S))
            best = highs.run(shape, values, left, charging)
            is_beaten = any(each.cost < bound - slack for each in found)
            if abs(best.cost - bound) <= slack and not is_beaten:
                return replace(best, cost_bound=bound)
        try:
            found.append(highs.run(shape, values, self._left()))
        except highs.NoSolutionError:
            if not found:
                raise
        # The time limit may end the second search sooner than the first was ended.
        best = min(reversed(found), key=lambda each: each.cost)
        return replace(best, cost_bound=max(each.cost_bound for each in found))

    @cached_property
    def _known_mw(self) -> Floats | None:
        """Return the dynamic programme's powers, or None if it is not exact here.

        It runs as plain Python, so that the daemon needs no executable memory.
        """
        is_superseded = self.options.is_superseded or bool

        def should_stop() -> bool:
            return is_superseded() or not self._left().time_limit_s

        known = dp.solve(self.problem, self.scaled.start_soc_mwh, False, should_stop)
        return None if isinstance(known, dp.Inexact) else known.market_mw

    def nearest_to_band(self) -> Dispatch:
        """Find the least shortfall, summed over the steps, and return the best plan that has it."""
        scaled, rules = self.scaled, self._soft(self._limits)
        nearest = self._least(rules, "shortfall_price")
        budget = {"shortfall_price": 0.0, "most_shortfall": nearest.cost / SHORTFALL_PRICE}
        try:
            values = rules | scaled.prices() | budget
            best = self._with_blocks_first(values, nearest.cost / SHORTFALL_PRICE)
            best = best or highs.run(scaled.soft_shape, values, self._left())
            gap = max(_gap(best), _gap(nearest))
        except highs.NoSolutionError:
            # The first answer is a plan all the same, though nothing is proved about its profit.
            best, gap = nearest, 1.0
        floor_mwh = np.full(scaled.steps, scaled.lowest_mwh)
        return self._dispatch(best, floor_mwh, np.full(scaled.steps, scaled.highest_mwh), gap)

    def _with_blocks_first(self, values: Values, least: float) -> highs.Solution | None:
        """Of the plans with this least shortfall, return the best that misses blocks by the least.

        The sum alone would let a block give way to the end target wherever that earns more. Returns
        None if only blocks narrow the band at the end, or if no such plan is found.
        """
        scaled, steps = self.scaled, self.problem.steps
        floor_mwh, ceiling_mwh = steps.soc_floor_mwh.copy(), steps.soc_ceiling_mwh.copy()
        lowest_mwh, highest_mwh = self.problem.blocked_band_mwh
        if (floor_mwh[-1], ceiling_mwh[-1]) == (lowest_mwh[-1], highest_mwh[-1]):
            return None

        def band(eased_mwh: float) -> Values:
            floor_mwh[-1] = max(steps.soc_floor_mwh[-1] - eased_mwh, lowest_mwh[-1])
            ceiling_mwh[-1] = min(steps.soc_ceiling_mwh[-1] + eased_mwh, highest_mwh[-1])
            return scaled.band(floor_mwh, ceiling_mwh)

        with suppress(highs.NoSolutionError):
            rules = self._soft(self._limits) | band(math.inf)
            of_blocks = self._least(rules, "shortfall_price").cost / SHORTFALL_PRICE
            eased = band(max(least - of_blocks, 0.0) * scaled.unit_mwh)
            budget = {"most_shortfall": of_blocks + _EXCESS_SLACK}
            return highs.run(scaled.soft_shape, values | eased | budget, self._left(share=0.5))
        return None

    @cached_property
    def _limits(self) -> Values:
        """Return the hard limits, eased by the least excess that the connection must have.

        The connection's limit comes before all else. Room for blocked power comes after blocked
        energy, so that a floor is not emptied for it, but before an end target.
        """
        limits = self.scaled.limits()
        if np.any(limits.get("idle_excess", 0)):
            least = self._least(self._soft(limits), "excess_price").cost / SHORTFALL_PRICE
            limits |= {"most_excess": least + _EXCESS_SLACK}
        if self.scaled.shape.makes_room:
            rules = self._soft(limits) | self.scaled.band(*self.problem.blocked_band_mwh)
            least = self._least(rules, "shortfall_price").cost / SHORTFALL_PRICE
            rules |= {"most_shortfall": least + _EXCESS_SLACK}
            least = self._least(rules, "lacking_room_price").cost / SHORTFALL_PRICE
            limits |= {"most_lacking_room": least + _EXCESS_SLACK}
        return limits

    def _soft(self, limits: Values) -> Values:
        scaled, steps = self.scaled, self.problem.steps
        return limits | scaled.physics() | scaled.band(steps.soc_floor_mwh, steps.soc_ceiling_mwh)

    def _least(self, rules: Values, price: str) -> highs.Solution:
        """Solve for the least of one quantity, with no price on anything else."""
        scaled = self.scaled
        values: Values = {"shortfall_price": 0.0, "most_shortfall": scaled.steps * scaled.range}
        values |= rules | {name: 0 * each for name, each in scaled.prices().items()}
        values[price] = SHORTFALL_PRICE
        return highs.run(scaled.soft_shape, values, replace(self._left(share=0.5), mip_gap=0.0))

    def _left(self, share: float = 1.0) -> SolverOptions:
        """Return the options with this share of the time that is left."""
        left_s = self.options.time_limit_s - (time.perf_counter() - self.began_s)
        return replace(self.options, time_limit_s=max(left_s, 0.0) * share)

    def _dispatch(
        self, solution: highs.Solution, floor_mwh: Floats, ceiling_mwh: Floats, gap: float
    ) -> Dispatch:
        problem, scaled = self.problem, self.scaled
        real = slice(scaled.steps)
        buy_mw = solution.store[:, real] * scaled.unit_mwh / stored_mwh_per_mw(problem)
        sell_mw = solution.draw[:, real] * scaled.unit_mwh / drawn_mwh_per_mw(problem)
        market_mw = np.where(solution.charging[real] > 0.5, -buy_mw, sell_mw)
        raw_mwh = scaled.start_soc_mwh + solution.charge[real] * scaled.unit_mwh
        soc_mwh = tidy_charges(raw_mwh, floor_mwh, ceiling_mwh, charge_grain(problem.battery))
        if solution.lots and problem.held_mw is not None:
            problem = holding(problem, problem.held_mw + chosen_mw(scaled, solution.lots))
        solve_s = time.perf_counter() - self.began_s
        return as_dispatch(problem, market_mw, soc_mwh, "milp", solve_s, gap)


def _gap(solution: highs.Solution) -> float:
    """Return the share of the best conceivable result that may have been missed, from 0 to 1."""
    cost, bound = solution.cost, solution.cost_bound
    if not math.isfinite(bound):
        return 1.0
    return min(max(cost - bound, 0.0) / max(abs(cost), abs(bound), 1.0), 1.0)
