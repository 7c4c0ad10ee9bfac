"""The performance indices of a schedule. Each is None where the settings cannot give it."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crosstide.config.planning import Economics
from crosstide.config.root import Config
from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery, paper_cycles, rainflow_cycles
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.replay.summary import DAYS_PER_YEAR, totals
from crosstide.solvers.options import SolverOptions

# For a battery with no calendar life that hardly cycles.
LONGEST_LIFE_YEARS = 100.0
_LOWEST_RATE = -0.9


def life_years(battery: Battery, yearly_cycles: float) -> float | None:
    """Return the years until the calendar life or the cycle life runs out."""
    if battery.cycle_life is None:
        return battery.calendar_life_years
    by_cycles = battery.cycle_life / yearly_cycles if yearly_cycles else math.inf
    return min(by_cycles, battery.calendar_life_years or LONGEST_LIFE_YEARS)


@dataclass(frozen=True, eq=False)
class CashFlows:
    """An investment that is paid at once, and each year's cash, which arrives at its end."""

    investment_eur: float
    years: Floats
    cash_eur: Floats

    @classmethod
    def over(
        cls, life: float, investment_eur: float, yearly_net_eur: float, economics: Economics
    ) -> Self:
        starts = np.arange(math.ceil(life), dtype=np.float64)
        ends = np.minimum(starts + 1, life)
        trading_eur = yearly_net_eur * (1 - economics.decline_per_year) ** starts
        # An owner retires a battery that no longer covers its fixed cost.
        cash_eur = np.maximum(trading_eur - economics.fixed_cost_eur_per_year, 0) * (ends - starts)
        return cls(investment_eur, ends, cash_eur)

    def present_eur(self, rate: float) -> Floats:
        present_eur: Floats = self.cash_eur / (1 + rate) ** self.years
        return present_eur

    def npv_eur(self, rate: float) -> float:
        return float(self.present_eur(rate).sum()) - self.investment_eur

    def irr(self) -> float | None:
        """Return the internal rate of return, or None where nearly everything is lost."""
        low, high = _LOWEST_RATE, 1.0
        if self.npv_eur(low) <= 0:
            return None
        with np.errstate(over="ignore"):
            while self.npv_eur(high) > 0 and high < 1e12:
                high *= 2
            for _ in range(80):
                middle = (low + high) / 2
                low, high = (middle, high) if self.npv_eur(middle) > 0 else (low, middle)
        return (low + high) / 2


Row = dict[str, Any]


def indices(config: Config, schedule: Schedule) -> Row:
    problem, row = schedule.problem, totals(schedule)
    capacity_mwh, per_year = config.battery.capacity_mwh, DAYS_PER_YEAR / row["days"]
    net_eur = row["revenue_eur"] - row["wear_cost_eur"]
    markets = _markets(schedule, row.pop("markets"))
    row |= {
        "net_revenue_eur": net_eur,
        "yearly_net_revenue_eur": net_eur * per_year,
        "rent_paid_eur": sum(market["rent_paid_eur"] for market in markets.values()),
        "yearly_cycles": row["cycles"] * per_year,
        "rainflow_cycles": rainflow_cycles(schedule.soc_path_mwh, capacity_mwh),
        "paper_cycles": paper_cycles(schedule.soc_path_mwh, capacity_mwh, problem.offsets),
    }
    return {
        **row,
        **_reserves(problem, row),
        **_payback(config, row),
        **_value(config, row),
        **plan_faults(schedule, config.planning.solver_options),
        "markets": markets,
        "links": {name: _link(problem, index) for index, name in enumerate(problem.link_names)},
    }


def plan_faults(schedule: Schedule, options: SolverOptions) -> Row:
    over = schedule.problem.sum_by_day(schedule.excess_mw) > 0
    return {
        "shortfall_days": int((schedule.problem.sum_by_day(schedule.shortfall_mwh) > 0).sum()),
        "unproven_days": int(options.is_unproven(schedule.dispatch.gap).sum()),
        **({"site_limit_days": int(over.sum())} if schedule.problem.site else {}),
    }


def cash_flows(config: Config, row: Row) -> CashFlows | None:
    investment_eur, life = config.battery.investment_eur, row["life_years"]
    if investment_eur is None or life is None:
        return None
    return CashFlows.over(life, investment_eur, row["yearly_net_revenue_eur"], config.economics)


def _markets(schedule: Schedule, totals_by_market: Row) -> Row:
    markets = {}
    for index, market in enumerate(schedule.problem.markets):
        markets[market.name] = totals_by_market[market.name] | {
            "sales_eur": float(schedule.income_eur[index].sum()),
            "purchases_eur": float(schedule.cost_eur[index].sum()),
            "rent_paid_eur": float(schedule.rent_eur[index].sum()),
        }
    return markets


def _reserves(problem: Problem, row: Row) -> Row:
    if "reserves" not in row:
        return {}
    hours = float(problem.hours.sum())
    return {
        "trading_revenue_eur": row["revenue_eur"] - row["reserve_revenue_eur"],
        "reserves": {
            name: {**each, "mean_held_mw": each["held_mw_h"] / hours}
            for name, each in row["reserves"].items()
        },
    }


def _payback(config: Config, row: Row) -> Row:
    battery, years = config.battery, row["payback_years"]
    # Cycles per euro do not depend on how long a year is taken to be.
    cycles = years and years * row["yearly_cycles"]

    def is_within(needed: float | None, life: float | None) -> bool | None:
        if battery.investment_eur is None or life is None:
            return None
        return needed is not None and needed <= life

    return {
        "cycles_until_payback": cycles,
        "pays_back_in_cycle_life": is_within(cycles, battery.cycle_life),
        "pays_back_in_calendar_life": is_within(years, battery.calendar_life_years),
    }


def _value(config: Config, row: Row) -> Row:
    life = {"life_years": life_years(config.battery, row["yearly_cycles"])}
    flows = cash_flows(config, row | life)
    if flows is None:
        return {**life, "npv_eur": None, "irr": None}
    return {**life, "npv_eur": flows.npv_eur(config.economics.discount_rate), "irr": flows.irr()}


def _link(problem: Problem, index: int) -> Row:
    """Return a link's indices. It is congested when it has less room than the battery can use."""
    steps = problem.steps
    flow_mw, capacity_mw = steps.link_flow_mw[index], steps.link_capacity_mw[index]
    is_known = ~np.isnan(flow_mw + capacity_mw)
    hours = problem.hours * is_known
    exports = steps.export_room_mw[index] < steps.discharge_limit_mw * (1 - 1e-9)
    imports = steps.import_room_mw[index] < steps.charge_limit_mw * (1 - 1e-9)

    def ratio(part: Any, whole: Any = 1.0) -> float | None:
        total = float(np.nansum(whole * hours))
        return float(np.nansum(part * hours)) / total if total else None

    return {
        "utilisation": ratio(abs(flow_mw), capacity_mw),
        "congested_share": ratio(exports | imports),
        "export_congested_share": ratio(exports),
        "import_congested_share": ratio(imports),
        "unknown_share": float(1 - hours.sum() / problem.hours.sum()),
    }
