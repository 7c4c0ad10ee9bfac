"""A site in the dynamic programme: it changes what each further MWh of the battery is worth.

With the generation put to its best use, the site's cash is a concave function of the battery's
power. So it only adds a few rungs to each step's ladder.
"""

from collections.abc import Iterator

import numpy as np

from crosstide.model.arrays import Bools, Floats
from crosstide.model.problem import Problem
from crosstide.model.site import Site
from crosstide.solvers.dp.job import Ladder
from crosstide.solvers.quotes import drawn_mwh_per_mw, stored_mwh_per_mw

# The most that a site adds to either side of a ladder.
KINKS = 4


def site_obstacles(problem: Problem, is_joined: Bools) -> Iterator[tuple[str, Bools]]:
    if problem.battery.self_discharge_per_day:
        yield "it has both self-discharge and products that are longer than its steps", is_joined
    if (site := problem.site) is None:
        return
    buy, sell = problem.buy_eur_per_mwh[0], problem.sell_eur_per_mwh[0]
    yield "the connection's limit needs the battery", problem.is_forced
    has_own_energy = (site.generation_mw != 0) | (site.demand_mw != 0)
    fees = site.import_fee_eur_per_mwh + site.export_fee_eur_per_mwh
    yield "its site sells dearer than it buys", has_own_energy & (sell > buy + fees)
    is_netted = has_own_energy & (buy != sell)
    yield "its site has two prices, and other markets", is_netted & problem.is_open[1:].any(axis=0)
    is_valued = is_netted | (fees != 0) | (site.generation_mw > site.must_run_mw)
    in_product = is_joined | np.roll(is_joined, -1)
    yield "it has both a site and products that are longer than its steps", is_valued & in_product


def with_site(ladder: Ladder, problem: Problem) -> Ladder:
    """Return the ladder with the site's worth added. Its rungs no longer stand for markets."""
    if (site := problem.site) is None:
        return ladder
    worth, rungs = _Worth(problem, site), np.split(np.arange(len(ladder.low_mwh)), 2)
    sides = []
    for sign, rows, mwh_per_mw, home in (
        (1, rungs[0], stored_mwh_per_mw(problem), problem.buy_eur_per_mwh[0]),
        (-1, rungs[1], drawn_mwh_per_mw(problem), problem.sell_eur_per_mwh[0]),
    ):
        near_mwh, far_mwh = (sign * ladder.low_mwh[rows], sign * ladder.high_mwh[rows])[::sign]
        kinks_mwh = (-sign * worth.kinks_mw * mwh_per_mw).clip(0, far_mwh.max(axis=0))
        edges_mwh = np.sort(np.vstack([0 * home, far_mwh, kinks_mwh]), axis=0)
        middle_mwh = (edges_mwh[:-1] + edges_mwh[1:]) / 2
        price = (worth.at(-sign * middle_mwh / mwh_per_mw) - home) * problem.hours / mwh_per_mw
        for market, near, far in zip(ladder.eur_per_mwh[rows], near_mwh, far_mwh, strict=True):
            price += market * ((near <= middle_mwh) & (middle_mwh < far))
        ends_mwh = (edges_mwh[:-1], edges_mwh[1:])[::sign]
        sides.append((price, sign * ends_mwh[0] + 0.0, sign * ends_mwh[1] + 0.0))
    return Ladder(*(np.concatenate(pair) for pair in zip(*sides, strict=True)))


class _Worth:
    """What one more MWh from the battery is worth at home, in EUR."""

    def __init__(self, problem: Problem, site: Site) -> None:
        self._exported = problem.sell_eur_per_mwh[0] - site.export_fee_eur_per_mwh
        self._imported = problem.buy_eur_per_mwh[0] + site.import_fee_eur_per_mwh
        # The flow at which the site would be, if its generation could be anything.
        wanted_mw = np.where(self._exported >= 0, np.inf, np.where(self._imported < 0, -np.inf, 0))
        self._wanted_mw = wanted_mw.clip(-site.free_limits_mw[0], site.free_limits_mw[1])
        self._own_mw = np.array([site.must_run_mw, site.generation_mw]) - site.demand_mw

    @property
    def kinks_mw(self) -> Floats:
        return np.vstack([-self._own_mw, self._wanted_mw - self._own_mw])

    def at(self, power_mw: Floats) -> Floats:
        """Return the worth at this battery power: nothing where it would displace generation."""
        flow_mw = self._wanted_mw.clip(power_mw + self._own_mw[0], power_mw + self._own_mw[1])
        price = np.where(flow_mw > 0, self._exported, self._imported)
        return np.where(flow_mw == self._wanted_mw, 0.0, price)
