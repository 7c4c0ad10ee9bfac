"""Delivering positions as nearly as the limits allow."""

from dataclasses import replace

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.positions import dispatch_of, solver_of
from crosstide.model.problem import Dispatch, MarketTerms, Problem
from crosstide.model.site import Site
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions

# For each MWh: what delivering a position is worth, and what an uncommitted trade costs.
_DELIVERED, _UNCOMMITTED = 100.0, 1e4


def nearest(
    problem: Problem, start_soc_mwh: float, committed_mw: Floats, options: SolverOptions
) -> Dispatch:
    """Return the dispatch that deviates least from these positions, and of those the cheapest."""
    answer = solve(_nearest_problem(problem, committed_mw), start_soc_mwh, options)
    _, uncommitted_mw, *delivered_mw = answer.market_mw
    market_mw = np.array(delivered_mw)
    market_mw[0] += uncommitted_mw
    return dispatch_of(problem, start_soc_mwh, market_mw, solver_of(answer))


def _nearest_problem(problem: Problem, committed_mw: Floats) -> Problem:
    """Return a problem whose optimum deviates least, so that the usual solvers can find it.

    Its first market only values the site's own energy, and takes no trades. The second is the home
    market for trades that nobody committed: only a block or a limit makes them worth their cost.
    Then each position becomes a market that pays for delivery, behind a link as wide as the
    position. All real prices and costs are added, scaled down so that they only break ties.
    """
    steps, links, battery = problem.steps, len(problem.link_names), problem.battery
    buy, sell, site = _with_one_home_price(problem)
    fees = (site.import_fee_eur_per_mwh, site.export_fee_eur_per_mwh) if site else ()
    dearest = max(abs(each).max() for each in (buy, sell, *fees)) + battery.wear_cost_eur_per_mwh
    scale = 1 / (dearest or 1.0)
    if site:
        import_fee, export_fee = (each * scale for each in fees)
        site = replace(site, import_fee_eur_per_mwh=import_fee, export_fee_eur_per_mwh=export_fee)
    rows = [0, 0, *range(len(problem.markets))]
    reward = np.array([[0.0], [-_UNCOMMITTED], *[[_DELIVERED]] * len(problem.markets)])
    closed = np.where(problem.is_open[rows], 0.0, np.nan)
    no_room_mw = np.zeros_like(problem.hours)
    positions = (
        MarketTerms(market.name, (*market.links, links + 1 + index))
        for index, market in enumerate(problem.markets)
    )
    wear = {"wear_cost_eur_per_mwh": battery.wear_cost_eur_per_mwh * scale}
    return replace(
        problem,
        battery=battery.model_copy(update=wear),
        markets=(MarketTerms("site", (links,)), MarketTerms("uncommitted"), *positions),
        link_names=(*problem.link_names, "site", *problem.market_names),
    ).with_steps(
        market_buy_eur_per_mwh=buy[rows] * scale - reward + closed,
        market_sell_eur_per_mwh=sell[rows] * scale + reward + closed,
        tolls=None,
        bought=None,
        site=site,
        import_room_mw=np.vstack([steps.import_room_mw, no_room_mw, (-committed_mw).clip(min=0)]),
        export_room_mw=np.vstack([steps.export_room_mw, no_room_mw, committed_mw.clip(min=0)]),
    )


def _with_one_home_price(problem: Problem) -> tuple[Floats, Floats, Site | None]:
    """Return the (m, n) buying and selling prices at the meter, and the site.

    They leave out the rent on bought capacity, since dropping a position does not save it.
    At a site, the gap between the two home prices is paid on the net flow, so it joins the fees.
    """
    inward, outward = problem.sunk_rent_eur_per_mwh
    buy, sell = problem.buy_eur_per_mwh - inward, problem.sell_eur_per_mwh + outward
    if (site := problem.steps.site) is None:
        return buy, sell, None
    half_gap = (buy[0] - sell[0]).clip(min=0) / 2
    buy[0] = sell[0] = (buy[0] + sell[0]) / 2
    site = replace(
        site,
        import_fee_eur_per_mwh=site.import_fee_eur_per_mwh + half_gap,
        export_fee_eur_per_mwh=site.export_fee_eur_per_mwh + half_gap,
    )
    return buy, sell, site
