"""What is still to plan of a day, and the charge that it starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from crosstide.model.events import Outage
from crosstide.model.problem import Problem
from crosstide.planning.building import build_problem
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import StartOrigin, carried_mwh, day_start, storable_mwh
from crosstide.planning.elapsed import Elapsed
from crosstide.planning.holding import hold_config, hold_problem
from crosstide.planning.inputs import Inputs
from crosstide.planning.provenance import describe_inputs
from crosstide.planning.situation import Situation

_AWAITED_STATES = ("missing", "partial", "stand_in")


@dataclass(frozen=True, eq=False)
class Remainder:
    situation: Situation

    @property
    def commitment(self) -> Commitment | None:
        """A hold delivers nothing."""
        return None if self.situation.hold_because else self.situation.commitment

    @cached_property
    def inputs(self) -> Inputs:
        config, inputs = self.situation.config, self.situation.inputs
        return self.commitment.priced(config, inputs) if self.commitment else inputs

    @cached_property
    def provenance(self) -> dict[str, dict[str, Any]]:
        return describe_inputs(self.inputs)

    @property
    def status(self) -> str:
        if self.situation.hold_because:
            return "fallback"
        is_awaiting = any(each["state"] in _AWAITED_STATES for each in self.provenance.values())
        return "provisional" if is_awaiting else "final"

    @cached_property
    def whole_day(self) -> Problem:
        situation, config = self.situation, self.situation.config
        events = list(situation.events)
        if situation.idle_until_s:
            events.append(Outage(start_s=situation.span_s[0], end_s=situation.idle_until_s))
        if situation.hold_because:
            return hold_problem(build_problem(hold_config(config), self.inputs, events))
        if self.commitment:
            return self.commitment.problem(config, self.inputs, events)
        return build_problem(config, self.inputs, events)

    @cached_property
    def elapsed(self) -> Elapsed | None:
        """A running step is cut short only if an operator's word means that it cannot finish."""
        situation, now_s = self.situation, self.situation.now_s
        if situation.current is None or not situation.has_begun:
            return None
        elapsed = Elapsed.of(situation.current.document, self.whole_day, now_s)
        is_told = (
            situation.new_measurement or situation.has_new_events or situation.has_new_settings
        )
        if is_told and now_s < elapsed.end_s:
            so_far = elapsed.cut_at(now_s)
            if not elapsed.can_finish(self.whole_day, now_s, self._soc_after_mwh(so_far)):
                return so_far
        return elapsed

    @cached_property
    def problem(self) -> Problem | None:
        """None once the day's last step has begun."""
        if self.elapsed is None:
            return self.whole_day
        end_s = self.situation.span_s[1]
        if self.elapsed.end_s >= end_s:
            return None
        rest = self.whole_day.between(self.elapsed.end_s, end_s)
        left_mwh = np.maximum(rest.max_drawn_mwh - self.elapsed.drawn_mwh, 0)
        return replace(rest, max_drawn_mwh=left_mwh)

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
        return self._soc_after_mwh(self.elapsed) if self.elapsed else self.day_start[0]

    @property
    def start_soc_mwh(self) -> float:
        return storable_mwh(self.situation.config.battery, self.carried_soc_mwh)

    def _soc_after_mwh(self, elapsed: Elapsed) -> float:
        situation, previous = self.situation, self.situation.previous
        if situation.new_measurement is None:
            return elapsed.end_soc_mwh
        steps = [*(previous.document["steps"] if previous else ()), *elapsed.steps]
        return carried_mwh(situation.config.battery, situation.new_measurement, steps)
