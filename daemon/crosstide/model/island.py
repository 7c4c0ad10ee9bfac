"""The energy island's market: a nodal dispatch LP whose duals are the prices.

Three nodes (home, the island, the foreign market) are joined by lossless lines. Each shore has a
source without limit at its historical price, and its load less one block on offer at a share of
that price. The wind bids the same share of the home price. Steps do not depend on each other.
"""

from dataclasses import dataclass

import numpy as np

from crosstide.errors import PlanError
from crosstide.model.arrays import Floats

HOME, ISLAND, FOREIGN = range(3)
# Flows are positive away from home.
HOME_TO_ISLAND, ISLAND_TO_FOREIGN, DIRECT = range(3)

# What each variable brings to each node. The columns are the wind, the cheaper and the unlimited
# source at home, the same two abroad, then the three lines outward, and the three inward.
_SOURCES = np.array([[0, 1, 1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 1, 1]])
_LINES = np.array([[-1, 0, -1], [1, -1, 0], [0, 1, 1]])
_BALANCE = np.hstack([_SOURCES, _LINES, -_LINES])
# Among equally cheap dispatches: the wind first, then the least flow. No two paths cost the same,
# so a step clears alike whichever steps it is solved with. In EUR/MWh.
_TIE_BREAK = 1e-6 * np.array([-100, 0, 0, 0, 0, *[10, 13, 17] * 2])
# Where a dual is not unique, this extra load picks the cost of one MW more.
_NUDGE_MW = 1e-4
_STEPS_PER_SOLVE = 500


@dataclass(frozen=True, eq=False)
class IslandMarket:
    """The market's inputs for each step, with NaN where unknown. Pairs are (home, foreign)."""

    price_eur_per_mwh: Floats  # (2, n)
    load_mw: Floats  # (2, n)
    wind_mw: Floats  # (n,)
    outward_mw: Floats  # (3, n) Each line's capacity away from home,
    inward_mw: Floats  # (3, n) and towards it.
    block_mw: float
    bid_share: float


@dataclass(frozen=True, eq=False)
class Clearing:
    """The market's result. It is NaN at every step for which an input is unknown."""

    price_eur_per_mwh: Floats  # (3, n) By node.
    flow_mw: Floats  # (3, n) By line.
    curtailed_mw: Floats  # (n,)


def clear(market: IslandMarket) -> Clearing:
    offers, limits_mw = _offers_eur_per_mwh(market), _limits_mw(market)
    home_mw, foreign_mw = np.maximum(market.load_mw, 0)
    steps = np.vstack([offers, limits_mw, home_mw, np.zeros_like(home_mw), foreign_mw]).T
    known = np.flatnonzero(~np.isnan(steps).any(axis=1))
    # Hourly inputs repeat over their quarter-hours, and one solve serves them all.
    is_new = np.ones(known.size, dtype=bool)
    is_new[1:] = (steps[known[1:]] != steps[known[:-1]]).any(axis=1)
    distinct = steps[known[is_new]]
    results = np.full((steps.shape[0], 7), np.nan)
    if known.size:
        starts = range(0, len(distinct), _STEPS_PER_SOLVE)
        solved = np.vstack([_solve(distinct[at : at + _STEPS_PER_SOLVE]) for at in starts])
        results[known] = solved[np.cumsum(is_new) - 1]
    return Clearing(results.T[:3], results.T[3:6], results.T[6])


def _offers_eur_per_mwh(market: IslandMarket) -> Floats:
    (home, foreign), share = market.price_eur_per_mwh, market.bid_share
    return np.array([share * home, share * home, home, share * foreign, foreign])


def _limits_mw(market: IslandMarket) -> Floats:
    home_mw, foreign_mw = market.load_mw - market.block_mw
    unlimited = np.full(home_mw.size, np.inf)
    sources_mw = [market.wind_mw, home_mw, unlimited, foreign_mw, unlimited]
    limits_mw: Floats = np.vstack([*sources_mw, market.outward_mw, market.inward_mw]).clip(min=0)
    return limits_mw


def _solve(steps: Floats) -> Floats:
    """Return a row for each step: three prices, three flows and the curtailed wind."""
    from scipy import sparse
    from scipy.optimize import linprog

    offers, limits_mw, load_mw = np.split(steps, [5, 16], axis=1)
    costs = np.pad(offers, ((0, 0), (0, 6))) + _TIE_BREAK
    # An island with no wind and no way in cannot serve even the nudge.
    nudge_mw = np.full(load_mw.shape, _NUDGE_MW)
    nudge_mw[:, ISLAND] *= limits_mw[:, _BALANCE[ISLAND] > 0].sum(axis=1) > _NUDGE_MW
    answer = linprog(
        costs.ravel(),
        A_eq=sparse.kron(sparse.eye(len(steps)), _BALANCE, format="csc"),
        b_eq=(load_mw + nudge_mw).ravel(),
        bounds=np.column_stack([np.zeros(limits_mw.size), limits_mw.ravel()]),
        method="highs-ds",
    )
    if not answer.success:
        raise PlanError(f"the island's market did not clear: {answer.message}")
    power_mw = answer.x.reshape(costs.shape)
    prices = _without_tie_break(answer.eqlin.marginals.reshape(-1, 3), offers)
    flows_mw = power_mw[:, 5:8] - power_mw[:, 8:]
    curtailed_mw = limits_mw[:, :1] - power_mw[:, :1]
    return np.hstack([prices, np.hstack([flows_mw, curtailed_mw]).round(2) + 0.0])


def _without_tie_break(duals: Floats, offers: Floats) -> Floats:
    """Return the duals as the nearest offers, which with lossless lines they are exactly."""
    nearest = abs(duals[:, :, None] - offers[:, None, :]).argmin(axis=2)
    return np.take_along_axis(offers, nearest, axis=1)
