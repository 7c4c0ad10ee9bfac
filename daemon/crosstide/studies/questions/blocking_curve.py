"""Results against blocked capacity, and the two rules for choosing how much to block."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crosstide.errors import InputError
from crosstide.model.blocking import Block
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import first_crossing, round_steps
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import Case
from crosstide.studies.reports.wording import is_nearly_a_year

# Payback has a pole where everything is blocked, so a knee sought on the whole curve only follows
# the end of the range. It is sought until the payback has grown by this factor.
KNEE_PAYBACK_FACTOR = 2.0
_MOST_STEPS = 20


def knee_mwh(blocked_mwh: Sequence[float], revenues_eur: Sequence[float]) -> float | None:
    """The knee of the payback curve. The investment only scales that curve, so is not needed."""
    from kneed import KneeLocator

    if len(blocked_mwh) < 4 or min(revenues_eur) <= 0 or revenues_eur[-1] > revenues_eur[0] * 0.999:
        return None
    payback = 1 / np.array(revenues_eur)
    knee = KneeLocator(blocked_mwh, payback, curve="convex", direction="increasing").knee
    return float(knee) if knee is not None and blocked_mwh[0] < knee < blocked_mwh[-1] else None


@dataclass
class BlockingCurve:
    """One scenario with more and more blocked, on top of what the configuration blocks."""

    bench: Bench
    scenario: str
    floor_share: float
    blocked_mwh: Sequence[float]
    results: Sequence[Row] = ()

    def case(self, blocked_mwh: float) -> Case:
        floor_mwh = blocked_mwh * self.floor_share
        block = Block(floor_mwh=floor_mwh, headroom_mwh=blocked_mwh - floor_mwh)
        config = self.bench.config
        blocked = config.model_copy(update={"blocking": (*config.blocking, block)})
        return self.bench.scenario(self.scenario, blocked)

    @cached_property
    def rows(self) -> list[Row]:
        return [self._row(*pair) for pair in zip(self.blocked_mwh, self.results, strict=True)]

    @cached_property
    def rules(self) -> Row:
        rules = {"knee": self._knee(), "calendar_life": self.calendar_life("yearly_revenue_eur")}
        # The paper takes its days for a year, which moves the calendar life's choice.
        if is_nearly_a_year(self.results[0]["days"]):
            rules["calendar_life_unscaled"] = self.calendar_life("revenue_eur")
        return rules

    def _row(self, blocked_mwh: float, result: Row) -> Row:
        fee_eur = self.results[0]["yearly_net_revenue_eur"] - result["yearly_net_revenue_eur"]
        return {
            "scenario": self.scenario,
            "blocked_mwh": blocked_mwh,
            "fee_eur_per_year": fee_eur,
            "fee_eur_per_mwh_year": fee_eur / blocked_mwh if blocked_mwh else None,
            **result,
        }

    def _knee(self) -> Row:
        revenues_eur = [row["revenue_eur"] for row in self.results]
        count = sum(each * KNEE_PAYBACK_FACTOR >= revenues_eur[0] for each in revenues_eur)
        knee = knee_mwh(self.blocked_mwh[:count], revenues_eur[:count])
        if knee is None:
            return {"state": "none", "blocked_mwh": None}
        return {"state": "found", **self.rows[list(self.blocked_mwh).index(knee)]}

    def calendar_life(self, revenue_key: str) -> Row:
        battery = self.bench.config.battery
        investment_eur, life_years = battery.investment_eur, battery.calendar_life_years
        if not (investment_eur and life_years):
            return {"state": "unknown", "blocked_mwh": None}

        def margin_eur(row: Row) -> float:
            return float(row[revenue_key] * life_years - investment_eur)

        crossing = first_crossing(
            self.blocked_mwh,
            [margin_eur(row) for row in self.results],
            lambda mwh: margin_eur(self.bench.evaluate_one(self.case(mwh))),
        )
        if crossing.at is None:
            return {"state": crossing.state, "blocked_mwh": None}
        result = self.bench.evaluate_one(self.case(crossing.at))
        return {"state": "found", **self._row(crossing.at, result)}


def blocking_curves(
    bench: Bench, blocked_mwh: Sequence[float] | None = None, floor_share: float = 0.5
) -> dict[str, BlockingCurve]:
    """The configuration as it stands comes first."""
    blocked_mwh = _amounts_mwh(bench, blocked_mwh)
    names = ("C3", "C2") if bench.foreign_markets else ("C1",)
    curves = {name: BlockingCurve(bench, name, floor_share, blocked_mwh) for name in names}
    results = bench.evaluate([c.case(mwh) for c in curves.values() for mwh in blocked_mwh])
    for n, curve in enumerate(curves.values()):
        curve.results = results[n * len(blocked_mwh) : (n + 1) * len(blocked_mwh)]
    return curves


def _amounts_mwh(bench: Bench, wanted_mwh: Sequence[float] | None) -> list[float]:
    battery, steps = bench.config.battery, bench.problem.steps
    held_mwh = float((steps.blocked_floor_mwh + steps.blocked_headroom_mwh).max())
    free_mwh = battery.capacity_mwh - battery.min_soc_mwh - held_mwh
    if free_mwh <= 1e-9 * battery.capacity_mwh:
        raise InputError("blocking: the configured blocks leave no capacity to block")
    if wanted_mwh and max(wanted_mwh) > free_mwh * (1 + 1e-9):
        raise InputError(f"--blocked: at most {free_mwh:g} MWh is left to block")
    return sorted({0.0, *(wanted_mwh or round_steps(0.95 * free_mwh, _MOST_STEPS))})
