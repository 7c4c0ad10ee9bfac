"""Where a course of action leads, so that carrying on can be weighed against a cut."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crosstide.live.rest_of_day import RestOfDay
from crosstide.model.arrays import Bools, Floats
from crosstide.model.check import energy_tolerance_mwh
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.solvers.band import narrow_to_reach
from crosstide.solvers.offers import Offers


@dataclass(frozen=True, eq=False)
class Outcome:
    """From this second to midnight, by the quarter-hour, whatever steps it was planned in."""

    rest_of_day: RestOfDay
    # None where nothing is left but the running step.
    schedule: Schedule | None
    notices: tuple[Notice, ...] = ()

    @cached_property
    def problem(self) -> Problem:
        state, elapsed = self.rest_of_day.state, self.rest_of_day.elapsed
        day = state.blocks_in_quarters
        rest = day.between(state.now_s, state.span_s[1]) if elapsed else day
        return rest.split_at(np.array([elapsed.end_s])) if elapsed else rest

    @cached_property
    def market_mw(self) -> Floats:
        elapsed, problem = self.rest_of_day.elapsed, self.problem
        parts = [elapsed.steps.positions] if elapsed else []
        parts += [Positions.of(self.schedule)] if self.schedule else []
        is_running = problem.steps.start_s < (elapsed.end_s if elapsed else 0)
        return np.where(is_running, parts[0].on(problem), parts[-1].on(problem))

    @cached_property
    def soc_now_mwh(self) -> float:
        return replace(self.rest_of_day, cut="products").start_soc_mwh

    @cached_property
    def soc_mwh(self) -> Floats:
        return self.problem.soc_after_mwh(self.soc_now_mwh, self.market_mw)

    @property
    def block_shortfall_mwh(self) -> float:
        """Summed over the quarter-hours. The minimum charge counts as a block."""
        return float(_outside_mwh(self.problem, self.soc_mwh).sum())

    @property
    def target_shortfall_mwh(self) -> float:
        steps, end_mwh = self.rest_of_day.state.whole_day.steps, self.soc_mwh[-1]
        return float(max(steps.soc_floor_mwh[-1] - end_mwh, end_mwh - steps.soc_ceiling_mwh[-1], 0))

    @property
    def deviation_mwh(self) -> float:
        commitment, problem = self.rest_of_day.state.delivers, self.problem
        if commitment is None:
            return 0.0
        return float((abs(self.market_mw - commitment.positions.on(problem)) * problem.hours).sum())

    @property
    def profit_eur(self) -> float:
        problem, battery = self.problem, self.problem.battery
        drawn_mwh = (self.market_mw.clip(min=0) * problem.hours).sum() / battery.cells_to_meter
        wear_eur = drawn_mwh * battery.wear_cost_eur_per_mwh
        return float(problem.revenue_eur(self.market_mw).sum() - wear_eur)

    @cached_property
    def misses_block(self) -> Bools:
        """(n,) Where the charge is outside a block, and further than it need be at full power."""
        problem, battery, steps = self.problem, self.problem.battery, self.problem.steps
        is_low = (self.soc_mwh < steps.soc_floor_mwh) & (steps.soc_floor_mwh > battery.min_soc_mwh)
        is_high = (self.soc_mwh > steps.soc_ceiling_mwh) & (
            steps.soc_ceiling_mwh < battery.capacity_mwh
        )
        outside_mwh = _outside_mwh(problem, self.soc_mwh) * (is_low | is_high)
        if not outside_mwh.any():
            return outside_mwh > 0
        return outside_mwh > self.unavoidable_mwh + energy_tolerance_mwh(problem)

    @cached_property
    def unavoidable_mwh(self) -> Floats:
        """(n,) The shortfall left by heading for the band at full power from this second."""
        steps, offers = self.problem.steps, Offers.of(self.problem)
        lowest_mwh, highest_mwh = steps.soc_floor_mwh.copy(), steps.soc_ceiling_mwh.copy()
        moves_mwh = offers.most_stored_mwh, offers.most_drawn_mwh
        narrow_to_reach(self.soc_now_mwh, *moves_mwh, lowest_mwh, highest_mwh)
        return _outside_mwh(self.problem, lowest_mwh)


def _outside_mwh(problem: Problem, soc_mwh: Floats) -> Floats:
    steps = problem.steps
    outside_mwh = np.maximum(steps.soc_floor_mwh - soc_mwh, soc_mwh - steps.soc_ceiling_mwh)
    return np.where(outside_mwh > energy_tolerance_mwh(problem), outside_mwh, 0.0)
