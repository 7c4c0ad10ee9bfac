"""The best plan for a tiny problem, by trying every one. It shares no code with the solvers."""

from itertools import product

import numpy as np


def best_objective_eur(problem, start_soc_mwh, grain_mwh):
    """Try every whole number of grains, into or out of the cells, in every market and step.

    That is exact where the start and all limits are whole grains and there are no products: the
    constraints of a fixed choice of directions are then those of a network flow. With products
    it gives a lower bound. Returns None if no plan keeps to the band.
    """
    steps = problem.steps
    plans = [(start_soc_mwh, 0.0, 0.0, None)]
    for step in range(steps.start_s.size):
        moves = list(_moves(problem, step, grain_mwh))
        plans = [
            (soc_mwh + change_mwh, eur + earned_eur, drawn_mwh + max(-change_mwh, 0), power_mw)
            for soc_mwh, eur, drawn_mwh, before_mw in plans
            for change_mwh, earned_eur, power_mw in moves
            if steps.soc_floor_mwh[step] - 1e-9 <= soc_mwh + change_mwh
            and soc_mwh + change_mwh <= steps.soc_ceiling_mwh[step] + 1e-9
            and drawn_mwh + max(-change_mwh, 0) <= problem.max_drawn_mwh[0] + 1e-9
            and _keeps_products(problem, step, before_mw, power_mw)
        ]
    return max((plan[1] for plan in plans), default=None)


def _moves(problem, step, grain_mwh):
    """Each allowed trade: its change in charge, what it earns, and its power in each market."""
    battery, steps = problem.battery, problem.steps
    hours = (steps.end_s[step] - steps.start_s[step]) / 3600
    into = battery.charge_efficiency * battery.inverter_efficiency
    out_of = battery.discharge_efficiency * battery.inverter_efficiency
    rent = np.array([market.rent_eur_per_mwh for market in problem.markets])
    line = np.array([market.efficiency for market in problem.markets])
    buy = (steps.market_buy_eur_per_mwh[:, step] + rent) / line
    sell = (steps.market_sell_eur_per_mwh[:, step] - rent) * line
    amounts = np.arange(round(battery.capacity_mwh / grain_mwh) + 1) * grain_mwh
    for cells_mwh in map(np.array, product(amounts, repeat=len(problem.markets))):
        if cells_mwh[np.isnan(buy + sell)].any():
            continue
        in_mw, out_mw = cells_mwh / into / hours, cells_mwh * out_of / hours
        if _fits(problem, in_mw, steps.charge_limit_mw[step], steps.import_room_mw[:, step]):
            yield cells_mwh.sum(), -np.nansum(buy * in_mw) * hours, -in_mw
        if cells_mwh.any() and _fits(
            problem, out_mw, steps.discharge_limit_mw[step], steps.export_room_mw[:, step]
        ):
            wear_eur = cells_mwh.sum() * battery.wear_cost_eur_per_mwh
            yield -cells_mwh.sum(), np.nansum(sell * out_mw) * hours - wear_eur, out_mw


def _fits(problem, power_mw, limit_mw, room_mw):
    on_link_mw = np.zeros_like(room_mw)
    for market, mw in zip(problem.markets, power_mw, strict=True):
        on_link_mw[list(market.links)] += mw
    return power_mw.sum() <= limit_mw + 1e-9 and (on_link_mw <= room_mw + 1e-9).all()


def _keeps_products(problem, step, before_mw, power_mw):
    return all(
        before_mw[index] == power_mw[index]
        for index, market in enumerate(problem.markets)
        if market.product_minutes and problem.steps.clock_s[step] % (market.product_minutes * 60)
    )
