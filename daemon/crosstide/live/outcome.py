"""What a way of planning the rest of a day comes to, so that several ways can be compared."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crosstide.live.rest_of_day import RestOfDay
from crosstide.model.arrays import Bools, Floats, index_at
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.solvers.quotes import Quotes


@dataclass(frozen=True, eq=False)
class Outcome:
    """One way to plan the rest of a day, measured from this second to midnight by the quarter-hour.

    Ways that cut the running step differently, or use other steps, can then be compared.
    """

    rest_of_day: RestOfDay
    # None where nothing is left but the running step.
    schedule: Schedule | None
    notices: tuple[Notice, ...] = ()

    @cached_property
    def problem(self) -> Problem:
        """The day from this second on, in quarter-hours and with no end target.

        It is the whole day if no steps are kept, because the day has not begun or has no plan.
        """
        state, elapsed = self.rest_of_day.state, self.rest_of_day.elapsed
        day = state.blocks_in_quarters
        rest = day.between(state.now_s, state.span_s[1]) if elapsed else day
        return rest.split_at(np.array([elapsed.end_s])) if elapsed else rest

    @cached_property
    def market_mw(self) -> Floats:
        """The (markets, quarter-hours) power from now on: the kept step's, then the schedule's."""
        elapsed, problem = self.rest_of_day.elapsed, self.problem
        parts = [elapsed.steps.positions] if elapsed else []
        parts += [Positions.of(self.schedule)] if self.schedule else []
        is_running = problem.steps.start_s < (elapsed.end_s if elapsed else 0)
        return np.where(is_running, parts[0].on(problem), parts[-1].on(problem))

    @cached_property
    def soc_now_mwh(self) -> float:
        """The charge at this second, or at the start of the day if no steps are kept."""
        return replace(self.rest_of_day, cut="products").start_soc_mwh

    @cached_property
    def soc_mwh(self) -> Floats:
        """The charge at the end of each quarter-hour."""
        return self.problem.soc_after_mwh(self.soc_now_mwh, self.market_mw)

    @property
    def block_shortfall_mwh(self) -> float:
        """How far the charge is outside its blocks or under its minimum, summed by quarter-hour."""
        return float(self.problem.outside_band_mwh(self.soc_mwh).sum())

    @property
    def target_shortfall_mwh(self) -> float:
        """How far the charge at midnight misses the end target, or what tomorrow's blocks need."""
        steps, end_mwh = self.rest_of_day.state.whole_day.steps, self.soc_mwh[-1]
        return float(max(steps.soc_floor_mwh[-1] - end_mwh, end_mwh - steps.soc_ceiling_mwh[-1], 0))

    @property
    def excess_mwh(self) -> float:
        """The energy that passes the site's connection beyond its limits."""
        site, power_mw = self.problem.site, self.market_mw.sum(axis=0)
        return float((site.excess_mw(power_mw) * self.problem.hours).sum()) if site else 0.0

    @property
    def lacking_room_mwh(self) -> float:
        """The blocked power that is left without room at the connection, times its hours."""
        return float(self.problem.lacking_room_mw(self.market_mw.sum(axis=0)) @ self.problem.hours)

    @cached_property
    def needlessly_unheld_mwh(self) -> float:
        """The awarded power that steps go without only because they are longer than an outage."""
        if self.schedule is None or (held_mw := self.problem.held_mw) is None:
            return 0.0
        problem, steps = self.problem, self.schedule.problem.steps
        events, at = (
            self.rest_of_day.state.limiting_events,
            index_at(steps.start_s, problem.steps.start_s),
        )
        stated_mw = blocked_unavailable_mw(self.schedule.problem, events, self.schedule.power_mw)
        lacking_mw = blocked_unavailable_mw(problem, events, self.market_mw.sum(axis=0))
        is_held = held_mw.any(axis=0) & (at >= 0)
        return float((stated_mw[at] - lacking_mw).clip(min=0) * is_held @ problem.hours)

    @cached_property
    def misses_room(self) -> Bools:
        """For each quarter-hour, whether blocked power lacks room that the battery could make.

        The room is at the site's connection.
        """
        problem, steps = self.problem, self.problem.steps
        utmost_mw = -steps.charge_limit_mw, steps.discharge_limit_mw
        least_mw = np.minimum(*map(problem.lacking_room_mw, utmost_mw))
        return problem.lacking_room_mw(self.market_mw.sum(axis=0)) > least_mw + problem.tolerance_mw

    @property
    def unsold_mwh(self) -> float:
        """The part of the deviation that is traded beyond the positions, or against them."""
        commitment, problem = self.rest_of_day.state.bids_to_deliver, self.problem
        if commitment is None:
            return 0.0
        sold_mw = commitment.positions.on(problem)
        within_mw = self.market_mw.clip(sold_mw.clip(max=0), sold_mw.clip(min=0))
        return float((abs(self.market_mw - within_mw) * problem.hours).sum())

    @property
    def deviation_mwh(self) -> float:
        """The energy by which the powers differ from the binding bids, summed over the markets.

        Differences add up whichever way they go. It is zero for a fallback, and for a day with no
        binding bids.
        """
        commitment, problem = self.rest_of_day.state.bids_to_deliver, self.problem
        if commitment is None:
            return 0.0
        return float((abs(self.market_mw - commitment.positions.on(problem)) * problem.hours).sum())

    @property
    def profit_eur(self) -> float:
        """The revenue from now until midnight, less wear."""
        return self.problem.profit_eur(self.market_mw)

    @cached_property
    def misses_block(self) -> Bools:
        """For each quarter-hour, whether a block is missed by more than full power would."""
        problem, battery, steps = self.problem, self.problem.battery, self.problem.steps
        is_low = (self.soc_mwh < steps.soc_floor_mwh) & (steps.soc_floor_mwh > battery.min_soc_mwh)
        is_high = (self.soc_mwh > steps.soc_ceiling_mwh) & (
            steps.soc_ceiling_mwh < battery.capacity_mwh
        )
        outside_mwh = problem.outside_band_mwh(self.soc_mwh) * (is_low | is_high)
        if not outside_mwh.any():
            return outside_mwh > 0
        return outside_mwh > self.unavoidable_mwh + problem.tolerance_mwh

    @cached_property
    def unavoidable_mwh(self) -> Floats:
        """The shortfall in each quarter-hour that even full power from now on would leave."""
        lowest_mwh, _ = Quotes.of(self.problem).reach_mwh(self.problem, self.soc_now_mwh)
        return self.problem.outside_band_mwh(lowest_mwh)
