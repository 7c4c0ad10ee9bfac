"""Measuring bids against what happened."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.report import Notice
from crosstide.inputs.required import link_key
from crosstide.inputs.series import Inputs, Origin
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import HOUR_S
from crosstide.model.positions import Positions, index_at, revenue_eur, split_at
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule

# Energy below this share of the capacity is rounding.
_DUST = 1e-6


@dataclass(frozen=True, eq=False)
class Settlement:
    """Of a replay, whose own schedule is the settled one."""

    # The bids at their forecast prices, and the plan that knew the cleared ones.
    expected: Schedule
    perfect: Schedule
    deviation_mwh: float
    curtailed_mwh: float | None
    # By day.
    curtailed_margin_eur: Floats
    forecast_mae_eur_per_mwh: dict[str, float | None]

    def figures(self, settled: Schedule) -> dict[str, Any]:
        figures = {
            "prices": "forecast",
            "expected_revenue_eur": float(self.expected.dispatch.revenue_eur.sum()),
            "perfect_revenue_eur": float(self.perfect.dispatch.revenue_eur.sum()),
            "perfect_wear_cost_eur": float(self.perfect.wear_cost_eur.sum()),
            "deviation_mwh": self.deviation_mwh,
            "curtailed_mwh": self.curtailed_mwh,
            "curtailed_margin_eur": float(self.curtailed_margin_eur.sum()),
            "forecast_mae_eur_per_mwh": self.forecast_mae_eur_per_mwh,
        }
        captured_eur, possible_eur = self.profits_eur(settled).sum(axis=1).tolist()
        return figures | {"capture_rate": capture_rate(captured_eur, possible_eur)}

    def profits_eur(self, settled: Schedule) -> Floats:
        """(2, days) What the capture rate compares: the bids' profit, and that of foresight."""
        captured_eur, possible_eur = (
            each.problem.sum_by_day(each.dispatch.revenue_eur - each.wear_cost_eur)
            for each in (settled, self.perfect)
        )
        return np.array([captured_eur - self.curtailed_margin_eur, possible_eur])

    def notices(self) -> Iterator[Notice]:
        yield from curtailment_notices(self.curtailed_mwh)
        yield from deviation_notices(self.deviation_mwh)


def curtailment_notices(energy_mwh: float | None) -> Iterator[Notice]:
    if energy_mwh:
        message = (
            f"the links' flows leave no room for {_amount(energy_mwh)} MWh of the positions; the "
            "revenue counts them as delivered, and the capture rate as traded at home instead"
        )
        yield Notice(code="curtailed", message=message)


def deviation_notices(energy_mwh: float) -> Iterator[Notice]:
    if energy_mwh:
        message = (
            f"deviation: {_amount(energy_mwh)} MWh differ from the positions that were bid. The "
            "revenue is that of what is delivered, and leaves out the cost of the imbalance"
        )
        yield Notice(code="deviation", message=message)


def capture_rate(captured_eur: float, possible_eur: float) -> float | None:
    """None where foresight itself earns nothing.

    Both are net of wear, and the bids' is without its curtailed margin. Only then is it the result
    of a plan that foresight could have chosen too.
    """
    return captured_eur / possible_eur if possible_eur > 0 else None


def deviation_mwh(problem: Problem, delivered: Positions, committed: Positions) -> float:
    """Summed over markets and steps, whichever way it goes."""
    problem = split_at(problem, np.concatenate([delivered.start_s, committed.start_s]))
    return _energy_mwh(problem, abs(delivered.on(problem) - committed.on(problem)))


def forecast_errors(forecast: Problem, cleared: Problem) -> dict[str, float | None]:
    """Each market's mean absolute error in EUR/MWh, over the time for which it has both prices."""
    cleared = split_at(cleared, forecast.steps.start_s)
    at_s = cleared.steps.start_s
    errors = abs(_mid_prices(forecast, at_s) - _mid_prices(cleared, at_s))
    weights = ~np.isnan(errors) * np.diff([at_s, cleared.steps.end_s], axis=0) / HOUR_S
    return {
        market.name: float(np.average(np.nan_to_num(error), weights=hours)) if hours.any() else None
        for market, error, hours in zip(cleared.markets, errors, weights, strict=True)
    }


def as_realised(config: Config, inputs: Inputs) -> Inputs:
    """With each link's realised flow in place of the expected one, as far as it is known."""
    flows = {}
    for link in config.link_names:
        key, realised = link_key(link, "flow"), inputs.by_name.get(link_key(link, "realised_flow"))
        if realised:
            flows[key] = realised.filled_from(inputs.series(key), Origin("expected flow"))
    return inputs.with_inputs(flows)


def curtailed_mwh(problem: Problem, positions: Positions) -> float | None:
    """What this problem's flows leave no room for; None if it has links and knows no flow."""
    if problem.link_names and np.isnan(problem.steps.link_flow_mw).all():
        return None
    problem = split_at(problem, positions.start_s)
    return _energy_mwh(problem, abs(_curtailed_mw(problem, positions.on(problem))))


def curtailed_margin_eur(problem: Problem, positions: Positions) -> Floats:
    """By day, how much less the curtailed energy would have earned in the home market."""
    problem = split_at(problem, positions.start_s)
    abroad_mw = _curtailed_mw(problem, positions.on(problem)) * problem.is_open
    at_home_mw = np.zeros_like(abroad_mw)
    at_home_mw[0] = abroad_mw.sum(axis=0)
    margin_eur = revenue_eur(problem, abroad_mw) - revenue_eur(problem, at_home_mw)
    return np.asarray(problem.sum_by_day(margin_eur))


def _curtailed_mw(problem: Problem, market_mw: Floats) -> Floats:
    """Markets that share a full link are cut in proportion, and no MW is cut twice."""
    steps, left_mw = problem.steps, market_mw.copy()
    rooms_mw = np.where(market_mw.sum(axis=0) > 0, steps.export_room_mw, steps.import_room_mw)
    rooms_mw[np.isnan(steps.link_flow_mw + steps.link_capacity_mw)] = np.inf
    for users, room_mw in zip(problem.link_users, rooms_mw, strict=True):
        used_mw = abs(left_mw[users].sum(axis=0))
        is_over = used_mw > room_mw
        left_mw[users] *= np.divide(room_mw, used_mw, np.ones_like(used_mw), where=is_over)
    return market_mw - left_mw


def _mid_prices(problem: Problem, at_s: Ints) -> Floats:
    steps = problem.steps
    return (steps.market_buy_eur_per_mwh + steps.market_sell_eur_per_mwh)[
        :, index_at(steps.start_s, at_s)
    ] / 2


def _energy_mwh(problem: Problem, power_mw: Floats) -> float:
    energy_mwh = power_mw * problem.hours
    return float(energy_mwh[energy_mwh > _DUST * problem.battery.capacity_mwh].sum())


def _amount(energy_mwh: float) -> str:
    return f"{energy_mwh:,.0f}" if energy_mwh >= 1000 else f"{energy_mwh:.4g}"
