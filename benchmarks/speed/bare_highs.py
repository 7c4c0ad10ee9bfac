"""The yardstick: a plain MILP on highspy, one model a day, with HiGHS's default settings.

It covers markets, envelopes, blocks that can be met, wear, products and a cycle cap.
"""

import time

import highspy

from crosstide.model.problem import Problem


def roll(problem: Problem, settings: dict | None = None) -> tuple[float, float]:
    """Revenue less wear, and the CPU seconds spent in `run` alone: building is not counted."""
    soc_mwh, total_eur, total_s = problem.battery.first_soc_mwh, 0.0, 0.0
    for day in range(len(problem.days)):
        highs, end_soc = _build(problem.slice_days(day, day + 1), soc_mwh)
        for name, value in (settings or {}).items():
            highs.setOptionValue(name, value)
        began_s = time.process_time()
        highs.run()
        total_s += time.process_time() - began_s
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS did not solve {problem.days[day]}")
        soc_mwh, total_eur = highs.val(end_soc), total_eur + highs.getObjectiveValue()
    return total_eur, total_s


def _build(day: Problem, start_soc_mwh: float) -> tuple[highspy.Highs, highspy.highs_var]:
    highs, battery, steps = highspy.Highs(), day.battery, day.steps
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.setMaximize()
    wear = battery.wear_cost_eur_per_mwh / battery.cells_to_meter
    soc, drawn, before_mw = start_soc_mwh, 0, []
    for step, hours in enumerate(day.hours):
        buying = zip(day.buy_limit_mw[:, step], day.buy_eur_per_mwh[:, step], strict=True)
        selling = zip(day.sell_limit_mw[:, step], day.sell_eur_per_mwh[:, step], strict=True)
        buys = [highs.addVariable(0, mw, -price * hours) for mw, price in buying]
        sales = [highs.addVariable(0, mw, (price - wear) * hours) for mw, price in selling]
        for market in day.holds_previous[:, step].nonzero()[0]:
            for now, before in zip((buys, sales), before_mw, strict=True):
                highs.addConstr(now[market] == before[market])
        bought, sold, before_mw = sum(buys), sum(sales), [buys, sales]
        drawn += sold * (hours / battery.cells_to_meter)
        charging = highs.addBinary()
        highs.addConstr(bought <= charging * steps.charge_limit_mw[step])
        highs.addConstr(sold <= (1 - charging) * steps.discharge_limit_mw[step])
        before, soc = soc, highs.addVariable(steps.soc_floor_mwh[step], steps.soc_ceiling_mwh[step])
        change = bought * (hours * battery.meter_to_cells) - sold * (hours / battery.cells_to_meter)
        highs.addConstr(soc == change + before)
    if battery.max_cycles_per_day is not None:
        highs.addConstr(drawn <= day.max_drawn_mwh[0])
    return highs, soc
