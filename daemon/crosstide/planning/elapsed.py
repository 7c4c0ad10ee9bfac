"""The part of a plan that a revision must keep, and the state that it leaves the battery in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from crosstide.model.calendar import iso_utc
from crosstide.planning.continuity import span_s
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
