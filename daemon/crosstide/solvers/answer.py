"""From a solver's raw numbers to a dispatch fit to publish."""

import math

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery
from crosstide.model.problem import Dispatch, Problem

# Digits kept, counted from the battery's size. The check allows errors in the sixth.
POWER_DIGITS = 10
CHARGE_DIGITS = 12
# A power below this share of the battery's size is rounding error.
DUST = 1e-8


def size_mwh(battery: Battery) -> float:
    """Return the energy that the battery can move in an hour, which scales every tolerance."""
    return min(battery.capacity_mwh, max(battery.charge_mw, battery.discharge_mw) or math.inf)


def charge_grain(battery: Battery) -> float:
    """Return the grain: a charge is published as a whole number of 1 / grain MWh."""
    return _grain(battery.capacity_mwh, CHARGE_DIGITS)


def tidy_charge(soc_mwh: float, floor_mwh: float, ceiling_mwh: float, grain: float) -> float:
    """Round off the noise, and land exactly on a bound that the charge all but touches."""
    if soc_mwh <= floor_mwh + 1 / grain:
        return floor_mwh
    if soc_mwh >= ceiling_mwh - 1 / grain:
        return ceiling_mwh
    return float(np.rint(soc_mwh * grain) / grain)


def tidy_charges(soc_mwh: Floats, floor_mwh: Floats, ceiling_mwh: Floats, grain: float) -> Floats:
    bounded = zip(soc_mwh.tolist(), floor_mwh.tolist(), ceiling_mwh.tolist(), strict=True)
    return np.array([tidy_charge(*step, grain) for step in bounded])


def as_dispatch(
    problem: Problem, market_mw: Floats, soc_mwh: Floats, solver: str, solve_s: float, gap: float
) -> Dispatch:
    """Return a solver's numbers as a tidy dispatch, with its time shared between the days."""
    market_mw = _tidy_power(problem, market_mw)
    days = len(problem.days)
    return Dispatch(
        market_mw=market_mw,
        soc_mwh=soc_mwh,
        revenue_eur=problem.revenue_eur(market_mw) + 0.0,
        solvers=(solver,) * days,
        solve_s=np.full(days, solve_s / days),
        gap=np.full(days, gap),
        reserve_mw=problem.held_mw,
    )


def _tidy_power(problem: Problem, market_mw: Floats) -> Floats:
    size_mw = size_mwh(problem.battery)
    grain = _grain(size_mw, POWER_DIGITS)
    rounded_mw = np.rint(market_mw * grain) / grain * (abs(market_mw) > DUST * size_mw)
    # Adding zero turns -0.0 into 0.0.
    return np.minimum(np.maximum(rounded_mw, -problem.buy_limit_mw), problem.sell_limit_mw) + 0.0


def _grain(size: float, digits: int) -> float:
    return 10.0 ** min(digits - math.floor(math.log10(size)), 300)
