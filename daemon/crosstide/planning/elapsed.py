"""The part of a plan that a revision must keep, and the state that it leaves the battery in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from crosstide.model.calendar import iso_utc
from crosstide.model.check import RELATIVE_TOLERANCE, energy_tolerance_mwh
from crosstide.model.problem import Problem
from crosstide.planning.continuity import Measurement, carried_mwh, span_s, storable_mwh
from crosstide.planning.document import Document
from crosstide.planning.steps import DECIMALS, Row


@dataclass(frozen=True)
class Elapsed:
    start_soc_mwh: float
    steps: Sequence[Row]
    envelopes: Sequence[Row]
    # Corrections by measurement that were waiting in the steps dropped.
    pending_mwh: float

    @classmethod
    def of(cls, plan: Document, problem: Problem, now_s: int) -> Self:
        """Steps that have begun, and the rest of any product that has."""
        product_s = max(market.product_minutes or 0 for market in problem.markets) * 60 or 1
        clock_offset_s = int(problem.steps.clock_s[0] - problem.steps.start_s[0])
        until_s = now_s + -(now_s + clock_offset_s) % product_s
        count = sum(span_s(step)[0] < until_s for step in plan["steps"])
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

    def can_finish(self, problem: Problem, now_s: int, soc_now_mwh: float) -> bool:
        """Whether the running steps still respect the limits, from the charge as it is now."""
        if storable_mwh(problem.battery, soc_now_mwh) < soc_now_mwh:
            return False
        now = Measurement(0, now_s, soc_now_mwh)
        running = [step for step in self.steps if span_s(step)[1] > now_s]
        for count, step in enumerate(running, start=1):
            soc_mwh = carried_mwh(problem.battery, now, running[:count], may_overrun=True)
            start_s, end_s = span_s(step)
            if not _fits(step, soc_mwh, problem.between(max(start_s, now_s), end_s)):
                return False
        return True


def _fits(step: Row, end_soc_mwh: float, problem: Problem) -> bool:
    battery, limits, power_mw = problem.battery, problem.steps, step["power_mw"]
    slack_mw = RELATIVE_TOLERANCE * max(battery.charge_mw, battery.discharge_mw)
    slack_mwh = energy_tolerance_mwh(problem)
    most_in_mw, most_out_mw = limits.charge_limit_mw.min(), limits.discharge_limit_mw.min()
    if not -most_in_mw - slack_mw <= power_mw <= most_out_mw + slack_mw:
        return False
    for link, users in enumerate(problem.link_users):
        names = [market.name for market, uses in zip(problem.markets, users, strict=True) if uses]
        link_mw = sum(step.get(f"{name}_mw", 0.0) for name in names)
        room_mw = limits.export_room_mw if link_mw > 0 else limits.import_room_mw
        if abs(link_mw) > room_mw[link].min() + slack_mw:
            return False
    # Outside the band is no reason to stop a step that is heading there as fast as it can.
    too_low = (
        end_soc_mwh < limits.soc_floor_mwh[-1] - slack_mwh and power_mw > slack_mw - most_in_mw
    )
    too_high = (
        end_soc_mwh > limits.soc_ceiling_mwh[-1] + slack_mwh and power_mw < most_out_mw - slack_mw
    )
    return not (too_low or too_high)
