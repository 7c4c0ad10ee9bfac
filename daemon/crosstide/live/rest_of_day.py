"""What is still to plan of a day, and the charge that it starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from crosstide.documents.plan import Plan, StartOrigin
from crosstide.documents.steps import StepTable
from crosstide.live.charge import carried_mwh, day_start, storable_mwh
from crosstide.live.state import DayState
from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery
from crosstide.model.problem import MarketTerms, Problem
from crosstide.trading.commitment import with_room_for


@dataclass(frozen=True, eq=False)
class Elapsed:
    """The part of a plan that a revision keeps, because it has passed or is under way."""

    plan: Plan
    steps: StepTable

    @classmethod
    def of(cls, plan: Plan, until_s: int, cuts: bool = False) -> Self:
        """Return the plan's steps that begin before `until_s`, of which there must be one.

        With `cuts`, a step that runs past `until_s` is cut to end there.
        """
        steps = plan.steps.take(slice(np.searchsorted(plan.steps.start_s, until_s)))
        is_cut = cuts and until_s < steps.end_s[-1]
        return cls(plan, steps.cut_at(until_s, plan.start_soc_mwh) if is_cut else steps)

    @property
    def end_s(self) -> int:
        return int(self.steps.end_s[-1])

    @property
    def is_cut(self) -> bool:
        """Whether the last kept step ends earlier than it did in the plan."""
        return bool(self.end_s != self.plan.steps.end_s[len(self.steps) - 1])

    @property
    def end_soc_mwh(self) -> float:
        """The charge after the kept steps, with any measured correction that later steps held."""
        waiting_mwh = sum(self.plan.steps.corrections_mwh[len(self.steps) :].tolist())
        return max(float(self.steps.soc_mwh[-1] + waiting_mwh), 0.0)

    def moved_mwh(self, battery: Battery) -> Floats:
        """Return what the battery's power added to the charge in each kept step.

        It is negative when discharging, and leaves out self-discharge and measured corrections.
        """
        steps, start_mwh = self.steps, self.plan.start_soc_mwh
        lost_mwh = steps.starts_mwh(start_mwh) * (1 - battery.kept_share(steps.hours))
        return steps.moved_mwh(start_mwh) + lost_mwh

    def drawn_mwh(self, battery: Battery) -> float:
        """Return the energy that the kept steps drew from the cells, for the daily cycle cap."""
        return -float(sum(self.moved_mwh(battery).clip(max=0).tolist()))


# What a revision ends at this second: nothing, the running step, or that and each running product.
Cut = Literal["nothing", "step", "products"]


@dataclass(frozen=True, eq=False)
class RestOfDay:
    """The part of a day that a new revision plans, given how much of the running step it cuts."""

    state: DayState
    cut: Cut = "nothing"

    @cached_property
    def elapsed(self) -> Elapsed | None:
        """The steps that the revision keeps; None if the day has not begun or has no plan.

        With a cut, they end at this second. Otherwise they include the running step, and any later
        one that begins before the first of the markets' running products ends.
        """
        state, now_s = self.state, self.state.now_s
        if state.current is None or not state.has_begun:
            return None
        plan = state.current.document
        if self.cut != "nothing":
            return Elapsed.of(plan, now_s, cuts=True)
        # While every market is within a product, there is nothing to decide.
        day = state.whole_day
        product_s = min(market.product_minutes or 0 for market in day.markets) * 60 or 1
        clock_s = now_s + int(day.steps.clock_s[0] - day.steps.start_s[0])
        return Elapsed.of(plan, now_s + -clock_s % product_s)

    @cached_property
    def problem(self) -> Problem | None:
        """The problem for the steps still to plan; None if the kept steps reach midnight."""
        if self.elapsed and self.elapsed.end_s >= self.state.span_s[1]:
            return None
        return self.rest_of(self.state.whole_day)

    def rest_of(self, whole_day: Problem) -> Problem:
        """Return this problem from the end of the kept steps, with what is left of the cycle cap.

        Each running product keeps its position and the room on links that this needs, unless the
        products are cut or the plan is a fallback. If no steps are kept, the problem is returned as
        it is.
        """
        if self.elapsed is None:
            return whole_day
        rest = whole_day.between(self.elapsed.end_s, self.state.span_s[1])
        left_mwh = rest.max_drawn_mwh - self.elapsed.drawn_mwh(rest.battery)
        rest = replace(rest, max_drawn_mwh=np.maximum(left_mwh, 0))
        if self.cut == "products" or self.state.fallback_because:
            return rest
        kept = [self._with_running_product(rest, index) for index in range(len(rest.markets))]
        if not any(market.kept_until_s for market in kept):
            return rest
        rest = replace(rest, markets=tuple(kept))
        # A new forecast of a link's flow is market data, so it must not cut a running product.
        return with_room_for(rest, np.nan_to_num(rest.kept_mw), self.state.open_events)

    @property
    def lacks_home_prices(self) -> bool:
        """Whether a step still to plan has no home price, or lacks a series that its site needs."""
        return self.problem is not None and not self.problem.is_open[0].all()

    @cached_property
    def day_start(self) -> tuple[float, StartOrigin]:
        """The charge at the start of the day, and where that figure came from."""
        state = self.state
        if self.elapsed:
            return self.elapsed.plan.start_soc_mwh, self.elapsed.plan.start_soc_origin
        if state.preview.start_soc_mwh is not None:
            return state.preview.start_soc_mwh, "given"
        return day_start(state.config.battery, state.previous, state.measurement)

    @cached_property
    def carried_soc_mwh(self) -> float:
        """The charge when the steps to plan begin, from the kept steps and any new report."""
        state, previous = self.state, self.state.previous
        if self.elapsed is None:
            return self.day_start[0]
        if state.new_measurement is None:
            return self.elapsed.end_soc_mwh
        before = previous.document.steps if previous else None
        return carried_mwh(state.config.battery, state.new_measurement, before, self.elapsed.steps)

    @property
    def start_soc_mwh(self) -> float:
        """The charge that the solver starts from: `carried_soc_mwh`, but at most the capacity."""
        return storable_mwh(self.state.config.battery, self.carried_soc_mwh)

    @property
    def planned_soc_mwh(self) -> float | None:
        """The charge that the current plan expects where the steps to plan begin, or None.

        It is None if the day has no plan.
        """
        current = self.state.current
        if current is None:
            return None
        return self.elapsed.end_soc_mwh if self.elapsed else current.document.start_soc_mwh

    def _with_running_product(self, rest: Problem, index: int) -> MarketTerms:
        """Return a market's terms, with its position fixed until its running product ends.

        The position is fixed at zero if the market has lost its price in that time. The terms are
        unchanged if the steps to plan do not begin within a product.
        """
        market, steps = rest.markets[index], rest.steps
        left_s = -int(steps.clock_s[0]) % (60 * (market.product_minutes or 1))
        until_s = int(steps.start_s[0]) + left_s
        if not (self.elapsed and market.product_minutes and left_s):
            return market
        # A market that has lost its price cannot be traded, even to keep a position.
        is_open = rest.is_open[index, steps.start_s < until_s].all()
        running_mw = self.elapsed.steps.positions.at(steps.start_s[:1], [market.name]).item()
        kept_mw = running_mw if is_open else 0.0
        return replace(market, kept_mw=kept_mw, kept_until_s=until_s)
