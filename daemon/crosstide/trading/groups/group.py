"""An exclusive group, and the positions that a choice of its blocks makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from crosstide.config.root import Config
from crosstide.model.arrays import Floats, Ints, index_at
from crosstide.model.positions import Positions

Side = Literal["buy", "sell"]
# Less than this is what rounding leaves of a block that was taken out.
_DUST_MW = 1e-8
# The coupled European auction's range of prices.
_LOWEST_EUR_PER_MWH, _HIGHEST_EUR_PER_MWH = -500.0, 4000.0
# It has since lowered its floor. Britain's auctions are no part of it.
_LOWERED_FROM, _LOWERED_EUR_PER_MWH = date(2026, 5, 29), -600.0


@dataclass(frozen=True, eq=False)
class Group:
    """Block orders of equal energy over one window. The first is the best at forecast prices."""

    name: str
    market: str
    side: Side
    # (products + 1,) Where each of the window's products starts, and where the last ends.
    edges_s: Ints
    # (blocks, products) At the market, and never negative.
    volume_mw: Floats
    # (blocks,) In the market's currency.
    limit_prices: Floats
    # MW at the meter, positive when selling, for each MW of volume.
    meter_per_mw: float

    @property
    def sign(self) -> int:
        return 1 if self.side == "sell" else -1

    @property
    def own_name(self) -> str:
        """Its name in its own sheet, which a group of another market's revision may share."""
        return self.name.removeprefix(f"{self.market}:")

    @property
    def full_name(self) -> str:
        """Its name with its market's before it, which no other group that counts can have."""
        return f"{self.market}:{self.own_name}"

    @property
    def block_names(self) -> list[str]:
        return [f"{self.own_name}-{number:02}" for number in range(1, len(self.volume_mw) + 1)]

    def volumes_at(self, at_s: Ints) -> Floats:
        """Return the (blocks, instants) volume of each block order at the market."""
        # The index is -1 before the window, and one too many after it: both find the padding.
        padded_mw = np.hstack([self.volume_mw, np.zeros((len(self.volume_mw), 1))])
        return padded_mw[:, index_at(self.edges_s, at_s)]

    def powers_at(self, at_s: Ints) -> Floats:
        """Return the (block orders, instants) powers at the meter, positive when selling."""
        return self.volumes_at(at_s) * self.meter_per_mw


def uses_groups(config: Config) -> bool:
    return any(market.exclusive_groups for market in config.markets.values())


def with_blocks(
    expected: Positions, groups: Sequence[Group], blocks: Sequence[int | None]
) -> Positions:
    """Return the positions with these block orders, or none, in place of each group's first."""
    by_market_mw = dict(expected.by_market_mw)
    for group, block in zip(groups, blocks, strict=True):
        if block != 0:
            powers_mw = group.powers_at(expected.start_s)
            rest_mw = by_market_mw[group.market] - powers_mw[0]
            rest_mw[abs(rest_mw) < _DUST_MW] = 0.0
            by_market_mw[group.market] = rest_mw if block is None else rest_mw + powers_mw[block]
    return Positions(expected.start_s, by_market_mw)


def with_widest(expected: Positions, groups: Sequence[Group]) -> Positions:
    """Return the largest positions that any choice of block orders gives each market."""
    by_market_mw = dict(with_blocks(expected, groups, [None] * len(groups)).by_market_mw)
    for group in groups:
        largest_mw = group.volumes_at(expected.start_s).max(axis=0) * group.meter_per_mw
        by_market_mw[group.market] = by_market_mw[group.market] + largest_mw
    return Positions(expected.start_s, by_market_mw)


def price_range(
    config: Config, market: str, day: date, per_eur: float = 1.0
) -> tuple[float, float]:
    """Return the lowest and the highest price that the auction takes, in the market's currency.

    A currency that is worth more than the euro keeps the euro's figures, as the pound does.
    """
    given, scale = config.orders.get(market), max(int(per_eur), 1)
    lowest, highest = (given.min_price, given.max_price) if given else (None, None)
    is_lowered = day >= _LOWERED_FROM and config.markets[market].currency != "GBP"
    return (
        (_LOWERED_EUR_PER_MWH if is_lowered else _LOWEST_EUR_PER_MWH) * scale
        if lowest is None
        else lowest,
        _HIGHEST_EUR_PER_MWH * scale if highest is None else highest,
    )
