"""A step's cost as a function of its change in charge: the best market is filled first."""

from typing import NamedTuple, Self

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.solvers.offers import Offers


class Ladder(NamedTuple):
    """(2m, n) A rung is one market in one direction: the m that store, then the m that draw.

    The change in charge from `low_mwh` to `high_mwh` is traded at the rung's price. Rungs that
    store climb from zero, cheapest first; rungs that draw descend from zero, dearest first.
    """

    eur_per_mwh: Floats
    low_mwh: Floats
    high_mwh: Floats

    @classmethod
    def of(cls, offers: Offers) -> Self:
        store = _stack(offers.store_eur_per_mwh, offers.store_mwh, offers.most_stored_mwh)
        draw = _stack(-offers.draw_eur_per_mwh, offers.draw_mwh, offers.most_drawn_mwh)
        return cls(
            eur_per_mwh=_rows(offers.store_eur_per_mwh, offers.draw_eur_per_mwh),
            low_mwh=_rows(store[0], -draw[1]),
            high_mwh=_rows(store[1], -draw[0]),
        )

    def split(self, change_mwh: Floats) -> tuple[Floats, Floats]:
        """(m, n) each: what every market stores, and what it draws, to make these changes."""
        markets = len(self.low_mwh) // 2
        reached_mwh = np.minimum(np.maximum(change_mwh, self.low_mwh), self.high_mwh)
        stored_mwh = reached_mwh[:markets] - self.low_mwh[:markets]
        return stored_mwh, self.high_mwh[markets:] - reached_mwh[markets:]


def _stack(cost: Floats, limit_mwh: Floats, most_mwh: Floats) -> tuple[Floats, Floats]:
    """Where each market's turn begins and ends, in order of cost and then as listed."""
    ahead_mwh = np.zeros_like(limit_mwh)
    for market in range(len(cost)):
        ahead_mwh[:market] += limit_mwh[market] * (cost[market] < cost[:market])
        ahead_mwh[market + 1 :] += limit_mwh[market] * (cost[market] <= cost[market + 1 :])
    return np.minimum(ahead_mwh, most_mwh), np.minimum(ahead_mwh + limit_mwh, most_mwh)


def _rows(storing: Floats, drawing: Floats) -> Floats:
    """In the one memory layout that the compiled code reads."""
    return np.ascontiguousarray(np.concatenate((storing, drawing)), dtype=np.float64)
