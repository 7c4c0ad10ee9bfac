"""What is still to plan of a day, and the charge that it starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from crosstide.documents.plan import Document
from crosstide.documents.steps import DECIMALS, Row
from crosstide.live.charge import StartOrigin, carried_mwh, day_start, span_s, storable_mwh
from crosstide.live.state import DayState
from crosstide.model.calendar import iso_utc
from crosstide.model.problem import MarketTerms, Problem
from crosstide.trading.commitment import with_room_for


@dataclass(frozen=True)
class Elapsed:
    start_soc_mwh: float
    steps: Sequence[Row]
    envelopes: Sequence[Row]
    # Corrections by measurement that were waiting in the steps dropped.
    pending_mwh: float

    @classmethod
    def of(cls, plan: Document, until_s: int) -> Self:
        """The steps that begin before this instant."""
        until = iso_utc(until_s)
        count = sum(step["start"] < until for step in plan["steps"])
        pending_mwh = sum(step["soc_correction_mwh"] for step in plan["steps"][count:])
        return cls(
            plan["start_soc_mwh"], plan["steps"][:count], plan["envelopes"][:count], pending_mwh
        )

    @property
    def end_s(self) -> int:
        return span_s(self.steps[-1])[1]

    @property
    def end_soc_mwh(self) -> float:
        return max(float(self.steps[-1]["soc_mwh"] + self.pending_mwh), 0.0)

    def running_at(self, now_s: int) -> Sequence[Row]:
        """Those that have not ended."""
        now = iso_utc(now_s)
        return [step for step in self.steps if step["end"] > now]

    @property
    def moved_mwh(self) -> list[float]:
        """By each step. Read from the charge, since the efficiencies may have changed since."""
        before_mwh = [self.start_soc_mwh, *(step["soc_mwh"] for step in self.steps[:-1])]
        return [
            step["soc_mwh"] - step["soc_correction_mwh"] - soc_mwh
            for step, soc_mwh in zip(self.steps, before_mwh, strict=True)
        ]

    @property
    def drawn_mwh(self) -> float:
        return -sum(min(mwh, 0.0) for mwh in self.moved_mwh)

    def cut_at(self, at_s: int) -> Self:
        """Only what has happened by this instant: the running step ends there."""
        steps = [step for step in self.steps if span_s(step)[0] < at_s]
        last = steps[-1]
        start_s, end_s = span_s(last)
        share = (at_s - start_s) / (end_s - start_s)
        money = {key: value * share for key, value in last.items() if key.endswith("_eur")}
        soc_mwh = last["soc_mwh"] - self.moved_mwh[len(steps) - 1] * (1 - share)
        changed = {key: round(v, DECIMALS) for key, v in {**money, "soc_mwh": soc_mwh}.items()}
        waiting_mwh = sum(step["soc_correction_mwh"] for step in self.steps[len(steps) :])
        return replace(
            self,
            steps=[*steps[:-1], {**last, **changed, "end": iso_utc(at_s)}],
            envelopes=self.envelopes[: len(steps)],
            pending_mwh=self.pending_mwh + waiting_mwh,
        )


# What ends at this second: nothing, the running step, or that and every running product.
Cut = Literal["nothing", "step", "products"]


@dataclass(frozen=True, eq=False)
class RestOfDay:
    state: DayState
    cut: Cut = "nothing"

    @cached_property
    def elapsed(self) -> Elapsed | None:
        state, now_s = self.state, self.state.now_s
        if state.current is None or not state.has_begun:
            return None
        plan = state.current.document
        if self.cut != "nothing":
            begun = Elapsed.of(plan, now_s)
            return begun.cut_at(now_s) if now_s < begun.end_s else begun
        # While every market is within a product, there is nothing to decide.
        day = state.whole_day
        product_s = min(market.product_minutes or 0 for market in day.markets) * 60 or 1
        clock_s = now_s + int(day.steps.clock_s[0] - day.steps.start_s[0])
        return Elapsed.of(plan, now_s + -clock_s % product_s)

    @cached_property
    def problem(self) -> Problem | None:
        """None once the day's last step has begun, unless that is cut."""
        if self.elapsed and self.elapsed.end_s >= self.state.span_s[1]:
            return None
        return self.rest_of(self.state.whole_day)

    def rest_of(self, whole_day: Problem) -> Problem:
        if self.elapsed is None:
            return whole_day
        rest = whole_day.between(self.elapsed.end_s, self.state.span_s[1])
        rest = replace(
            rest, max_drawn_mwh=np.maximum(rest.max_drawn_mwh - self.elapsed.drawn_mwh, 0)
        )
        if self.cut == "products" or self.state.fallback_because:
            return rest
        kept = [self._with_running_product(rest, index) for index in range(len(rest.markets))]
        if not any(market.kept_until_s for market in kept):
            return rest
        rest = replace(rest, markets=tuple(kept))
        # A new forecast of the flow is market data, and cuts no product.
        return with_room_for(rest, np.nan_to_num(rest.kept_mw), self.state.open_events)

    @property
    def lacks_home_prices(self) -> bool:
        return self.problem is not None and not self.problem.is_open[0].all()

    @cached_property
    def day_start(self) -> tuple[float, StartOrigin]:
        state = self.state
        if self.elapsed and state.current:
            plan = state.current.document
            return plan["start_soc_mwh"], plan["start_soc_origin"]
        if state.given_soc_mwh is not None:
            return state.given_soc_mwh, "given"
        return day_start(state.config.battery, state.previous, state.measurement)

    @cached_property
    def carried_soc_mwh(self) -> float:
        """What earlier steps and measurements leave."""
        state, previous = self.state, self.state.previous
        if self.elapsed is None:
            return self.day_start[0]
        if state.new_measurement is None:
            return self.elapsed.end_soc_mwh
        steps = [*(previous.document["steps"] if previous else ()), *self.elapsed.steps]
        return carried_mwh(state.config.battery, state.new_measurement, steps)

    @property
    def start_soc_mwh(self) -> float:
        return storable_mwh(self.state.config.battery, self.carried_soc_mwh)

    @property
    def planned_soc_mwh(self) -> float | None:
        """Where the current revision would have the charge, when the rest of the day starts."""
        current = self.state.current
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
