"""What is still to plan of a day, and the charge that it starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from crosstide.model.problem import MarketTerms, Problem
from crosstide.planning.commitment import with_room_for
from crosstide.planning.continuity import StartOrigin, carried_mwh, day_start, storable_mwh
from crosstide.planning.elapsed import Elapsed
from crosstide.planning.situation import Situation

# What ends at this second: nothing, the running step, or that and every running product.
Cut = Literal["nothing", "step", "products"]


@dataclass(frozen=True, eq=False)
class Remainder:
    situation: Situation
    cut: Cut = "nothing"

    @cached_property
    def elapsed(self) -> Elapsed | None:
        situation, now_s = self.situation, self.situation.now_s
        if situation.current is None or not situation.has_begun:
            return None
        plan = situation.current.document
        if self.cut != "nothing":
            begun = Elapsed.of(plan, now_s)
            return begun.cut_at(now_s) if now_s < begun.end_s else begun
        # While every market is within a product, there is nothing to decide.
        day = situation.whole_day
        product_s = min(market.product_minutes or 0 for market in day.markets) * 60 or 1
        clock_s = now_s + int(day.steps.clock_s[0] - day.steps.start_s[0])
        return Elapsed.of(plan, now_s + -clock_s % product_s)

    @cached_property
    def problem(self) -> Problem | None:
        """None once the day's last step has begun, unless that is cut."""
        if self.elapsed and self.elapsed.end_s >= self.situation.span_s[1]:
            return None
        return self.rest_of(self.situation.whole_day)

    def rest_of(self, whole_day: Problem) -> Problem:
        if self.elapsed is None:
            return whole_day
        rest = whole_day.between(self.elapsed.end_s, self.situation.span_s[1])
        rest = replace(
            rest, max_drawn_mwh=np.maximum(rest.max_drawn_mwh - self.elapsed.drawn_mwh, 0)
        )
        if self.cut == "products" or self.situation.hold_because:
            return rest
        kept = [self._with_running_product(rest, index) for index in range(len(rest.markets))]
        if not any(market.kept_until_s for market in kept):
            return rest
        rest = replace(rest, markets=tuple(kept))
        # A new forecast of the flow is market data, and cuts no product.
        return with_room_for(rest, np.nan_to_num(rest.kept_mw), self.situation.open_events)

    @property
    def lacks_home_prices(self) -> bool:
        return self.problem is not None and not self.problem.is_open[0].all()

    @cached_property
    def day_start(self) -> tuple[float, StartOrigin]:
        situation = self.situation
        if self.elapsed and situation.current:
            plan = situation.current.document
            return plan["start_soc_mwh"], plan["start_soc_origin"]
        if situation.given_soc_mwh is not None:
            return situation.given_soc_mwh, "given"
        return day_start(situation.config.battery, situation.previous, situation.measurement)

    @cached_property
    def carried_soc_mwh(self) -> float:
        """What earlier steps and measurements leave."""
        situation, previous = self.situation, self.situation.previous
        if self.elapsed is None:
            return self.day_start[0]
        if situation.new_measurement is None:
            return self.elapsed.end_soc_mwh
        steps = [*(previous.document["steps"] if previous else ()), *self.elapsed.steps]
        return carried_mwh(situation.config.battery, situation.new_measurement, steps)

    @property
    def start_soc_mwh(self) -> float:
        return storable_mwh(self.situation.config.battery, self.carried_soc_mwh)

    @property
    def planned_soc_mwh(self) -> float | None:
        """Where the current revision would have the charge, when the rest of the day starts."""
        current = self.situation.current
        if current is None:
            return None
        return self.elapsed.end_soc_mwh if self.elapsed else current.document["start_soc_mwh"]

    def _with_running_product(self, rest: Problem, index: int) -> MarketTerms:
        market, steps = rest.markets[index], rest.steps
        left_s = -int(steps.clock_s[0]) % (60 * (market.product_minutes or 1))
        until_s = int(steps.start_s[0]) + left_s
        if not (self.elapsed and market.product_minutes and left_s):
            return market
        # A market that has lost its price cannot be traded, even to keep a position.
        is_open = rest.is_open[index, steps.start_s < until_s].all()
        kept_mw = self.elapsed.steps[-1].get(f"{market.name}_mw", 0.0) if is_open else 0.0
        return replace(market, kept_mw=kept_mw, kept_until_s=until_s)
