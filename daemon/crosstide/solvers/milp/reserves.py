"""The reserves that are still to be chosen, as the MILP's parameters and back."""

import numpy as np

from crosstide.model.arrays import Bools, Floats
from crosstide.solvers.milp.scaling import ScaledProblem, Values
from crosstide.solvers.quotes import TIE_BREAK_EUR_PER_MWH


def reserve_values(scaled: ScaledProblem, floor_mwh: Floats, ceiling_mwh: Floats) -> Values:
    """Return the reserves' parameters for a plan within this band.

    No reserve is sold in a step that falls short of its blocked capacity.
    """
    problem, steps, battery = scaled.problem, scaled.problem.steps, scaled.problem.battery
    if not scaled.shape.reserves or steps.reserves is None:
        return {}
    blocked_mwh, is_short = _blocked_band_mwh(scaled, floor_mwh, ceiling_mwh)
    hours = problem.hours / scaled.unit_mwh
    limits_mw = np.array([steps.charge_limit_mw, steps.discharge_limit_mw])
    per_step, most_held_mw = dict[str, Floats](), 0 * limits_mw
    values: Values = {}
    for index, terms in enumerate(problem.reserves):
        lot_mw, firsts, sides = _lot_mw(scaled, index), problem.reserve_blocks(index), terms.sides
        floor, headroom = np.outer(terms.blocked_per_mw(battery)[:2], hours / problem.hours)
        down, up = sides[:, None] * hours
        held = {"floor": floor, "headroom": headroom, "down": down, "up": up}
        held["both"] = np.minimum(down, up)
        per_step |= {f"{what}_per_lot_{index}": each * lot_mw for what, each in held.items()}
        usable_mw = np.where(is_short, 0, limits_mw)[sides > 0].min(axis=0)
        most_mw = np.minimum.reduceat(np.minimum(steps.reserves.open_mw[index], usable_mw), firsts)
        lots = np.floor(most_mw / lot_mw + 1e-9) if scaled.is_whole(terms) else most_mw / lot_mw
        most_held_mw += sides[:, None] * np.repeat(lots * lot_mw, np.diff([*firsts, hours.size]))
        price = np.nan_to_num(steps.reserves.price_eur_per_mw_h[index]) - TIE_BREAK_EUR_PER_MWH
        pay = np.add.reduceat(price * hours, firsts) * lot_mw * scaled.price_scale
        values |= {f"most_lots_{index}": lots, f"pay_{index}": pay}
    rooms = np.array([*limits_mw, *np.minimum(most_held_mw, limits_mw)]) * hours
    names = "charge_room", "discharge_room", "most_down", "most_up"
    per_step |= dict(zip(names, rooms, strict=True))
    band = scaled.band(*blocked_mwh)
    values |= {"blocked_floor": band["floor"], "blocked_ceiling": band["ceiling"]}
    return values | {name: scaled.pad(each) for name, each in per_step.items()}


def chosen_mw(scaled: ScaledProblem, lots: list[Floats]) -> Floats:
    """Return the (r, n) power of the reserves that these lots stand for."""
    rows = []
    for index, (shape, each) in enumerate(zip(scaled.shape.reserves, lots, strict=True)):
        by_block_mw = (each.round(0 if shape.has_lots else 10) * _lot_mw(scaled, index)).round(12)
        rows.append(np.repeat(np.maximum(by_block_mw, 0) + 0.0, np.diff(shape.edges)))
    return np.array(rows)


def _lot_mw(scaled: ScaledProblem, index: int) -> float:
    terms = scaled.problem.reserves[index]
    return terms.lot_mw if scaled.is_whole(terms) else scaled.unit_mwh


def _blocked_band_mwh(
    scaled: ScaledProblem, floor_mwh: Floats, ceiling_mwh: Floats
) -> tuple[Floats, Bools]:
    """Return the (2, n) floor and ceiling that reserves add to, at both ends of each step.

    Also return where the band leaves nothing for a reserve downwards, and for one upwards.
    """
    steps, battery, start_mwh = scaled.problem.steps, scaled.problem.battery, scaled.start_soc_mwh
    floor = battery.min_soc_mwh + steps.blocked_floor_mwh
    ceiling = battery.capacity_mwh - steps.blocked_headroom_mwh
    lowest = np.minimum.reduce([floor, floor_mwh, np.append(start_mwh, floor_mwh[:-1])])
    highest = np.maximum.reduce([ceiling, ceiling_mwh, np.append(start_mwh, ceiling_mwh[:-1])])
    is_short = np.array([highest - ceiling, floor - lowest]) > scaled.problem.tolerance_mwh / 10
    return np.array([lowest, highest]), is_short
