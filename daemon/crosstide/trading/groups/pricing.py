"""Putting a group's blocks in order, and giving each its limit price."""

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.problem import Problem
from crosstide.trading.groups.blocks import Part
from crosstide.trading.groups.group import Group

# Volumes are rounded as on the sheet, so that what is proved is what is bid.
_DECIMALS = 9


def group_of(
    name: str, part: Part, blocks: Floats, price_range: tuple[float, float], per_eur: float
) -> Group:
    """Return a part's block orders as a group, best first and each with its limit price.

    The auction sees only its own prices, so the limits tell it of rents and fees that vary. The
    order that bears the least of those gets the auction's extreme price, and is sure to be in the
    money. Each other one asks for as much more as it bears.
    """
    day, used = part.prospects.day, np.flatnonzero(blocks.any(axis=0))
    steps, products = day.steps, slice(used[0], used[-1] + 1)
    spread, volume_mw = part.spread[products], (blocks[:, products] * part.unit_mw).round(_DECIMALS)
    others_mw = part.market_mw.copy()
    others_mw[part.market] *= ~part.owns
    worth_eur = added_eur(day, others_mw, part.market, volume_mw @ spread * part.meter_per_mw)
    prices = steps.market_sell_eur_per_mwh if part.sign > 0 else steps.market_buy_eur_per_mwh
    volume_mwh = volume_mw @ spread * day.hours
    borne_eur = part.sign * volume_mwh @ np.nan_to_num(prices[part.market]) - worth_eur
    more = (borne_eur - borne_eur.min()) / volume_mwh[0].sum() * per_eur
    lowest, highest = price_range
    limits = (lowest + more if part.sign > 0 else highest - more).clip(lowest, highest)
    order = np.argsort(-worth_eur.round(_DECIMALS), kind="stable")
    return Group(
        name=name,
        market=day.market_names[part.market],
        side="sell" if part.sign > 0 else "buy",
        edges_s=np.append(steps.start_s[spread.argmax(axis=1)], steps.end_s[spread[-1] > 0][-1]),
        volume_mw=volume_mw[order] + 0.0,
        limit_prices=limits[order].round(2) + 0.0,
        meter_per_mw=part.meter_per_mw,
    )


def added_eur(day: Problem, others_mw: Floats, market: int, powers_mw: Floats) -> Floats:
    """Return what each row of powers in one market adds to the revenue of the other positions."""
    if day.site is None:  # nothing then depends on the others, and all blocks are valued at once
        prices = np.where(powers_mw > 0, day.sell_eur_per_mwh[market], day.buy_eur_per_mwh[market])
        return np.asarray((prices * powers_mw) @ day.hours)
    rows = (np.arange(len(others_mw)) == market)[:, None]
    with_eur = [day.revenue_eur(others_mw + rows * power_mw).sum() for power_mw in powers_mw]
    gains_eur: Floats = np.array(with_eur) - day.revenue_eur(others_mw).sum()
    return gains_eur
