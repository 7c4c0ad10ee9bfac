"""The best that a battery could do, from docs/explanation/model.md and straight on HiGHS.

It shares no code with the planner. Every answer is a feasible plan, so a plan that does worse
than one is at fault, however roughly the search was done.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from tests.life.world import HOME, HOUR_S, WEAR_EUR_PER_MWH, local

# Published powers are rounded, so a plan that is pinned to them needs this much room.
SLACK_MWH = 1e-5
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    # These problems are small, and all the rest costs more than it saves.
    "presolve": "off",
    "mip_max_nodes": 200,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True)
class Start:
    soc_mwh: float
    # Since midnight, for the cycle cap.
    drawn_mwh: float = 0.0


class Flaws(NamedTuple):
    """What a plan fails to do in one cell, in MWh and with the gravest first."""

    # Energy that passes the connection's limit.
    excess: float = 0.0
    # How far the charge ends outside its band.
    shortfall: float = 0.0
    # Room that blocked power lacks at the connection, times the hours.
    lacking_room: float = 0.0


ANY_FLAWS = Flaws(math.inf, math.inf, math.inf)
# Weights under which a graver flaw is never traded for a lesser one.
IN_ORDER = Flaws(1e6, 1e3, 1.0)


def least_flaws(settings, cells, start, weights, at_most=None, is_hourly=False):
    """Each cell's flaws, with the least weighted sum and nowhere above `at_most`.

    Returns None if there is no such plan. With `is_hourly`, the power is flat within each hour.
    The home market takes any volume, so no other market matters here.
    """
    programme, efficiency = _Programme(), settings.efficiency
    buys = [programme.variable(0, cell.limits.charge_mw) for cell in cells]
    sells = [programme.variable(0, cell.limits.discharge_mw) for cell in cells]
    stored = [{buy: cell.hours * efficiency} for buy, cell in zip(buys, cells, strict=True)]
    drawn = [{sell: cell.hours / efficiency} for sell, cell in zip(sells, cells, strict=True)]
    charges, flaws = _charges(programme, settings, cells, start, stored, drawn), []
    for index, (cell, charge) in enumerate(zip(cells, charges, strict=True)):
        most = zip(at_most[index] if at_most else ANY_FLAWS, weights, strict=True)
        flaw = Flaws(*(programme.variable(0, mwh + SLACK_MWH, weight) for mwh, weight in most))
        flaws.append(flaw)
        programme.require(cell.floor_mwh, {charge: 1, flaw.shortfall: 1}, math.inf)
        programme.require(-math.inf, {charge: 1, flaw.shortfall: -1}, cell.ceiling_mwh)
        needs = (flaw.excess, cell.limits.forced_mw), (flaw.lacking_room, cell.limits.for_room_mw)
        for lacking, needed_mw in needs:
            if needed_mw:
                trade = sells[index] if needed_mw > 0 else buys[index]
                terms = {trade: cell.hours, lacking: 1}
                programme.require(abs(needed_mw) * cell.hours, terms, math.inf)
        for trades in (buys, sells) if is_hourly and index and cell.start_s % HOUR_S else ():
            programme.require(0, {trades[index]: 1, trades[index - 1]: -1}, 0)
    answer = programme.solve()
    return answer and [Flaws(*(answer.values[index] for index in flaw)) for flaw in flaws]


class Quote(NamedTuple):
    """One market in one cell, at the meter."""

    buy_eur_per_mwh: float = 0.0
    sell_eur_per_mwh: float = 0.0
    buy_limit_mw: float = 0.0
    sell_limit_mw: float = 0.0

    def earned_eur(self, power_mw, hours):
        return power_mw * hours * (self.sell_eur_per_mwh if power_mw > 0 else self.buy_eur_per_mwh)


class Trading:
    """Every plan that keeps to all the bands and limits. Its methods find the best of them.

    `quotes` has a list by market. `kept_mw` pins a market's power by (market, cell's index), and
    `flows_mw` has the least and the most flow of each cell at a site.
    """

    def __init__(self, settings, cells, start, quotes, products, kept_mw, flows_mw):
        self._programme = programme = _Programme()
        self._settings, self._cells, efficiency = settings, cells, settings.efficiency
        # By variable, what a unit of it earns; and by market and cell, the purchase and the sale.
        self._earned_eur, self._trades, self._site_eur = {}, {}, 0.0
        stored, drawn = [], []
        for index, cell in enumerate(cells):
            trades = [
                self._add_trade(market, index, by_cell[index], market in products, kept_mw)
                for market, by_cell in quotes.items()
            ]
            buys, sells = zip(*trades, strict=True)
            is_charging = programme.variable(0, 1, is_whole=True)
            most_in_mw, most_out_mw = cell.limits.charge_mw, cell.limits.discharge_mw
            programme.require(-math.inf, {**dict.fromkeys(buys, 1), is_charging: -most_in_mw}, 0)
            programme.require(0, {**dict.fromkeys(sells, 1), is_charging: most_out_mw}, most_out_mw)
            stored.append(dict.fromkeys(buys, cell.hours * efficiency))
            drawn.append(dict.fromkeys(sells, cell.hours / efficiency))
            if cell.limits.connection:
                power = dict.fromkeys(sells, 1) | dict.fromkeys(buys, -1)
                self._add_site(cell, power, quotes[HOME][index].sell_eur_per_mwh, flows_mw[index])
        charges = _charges(programme, settings, cells, start, stored, drawn)
        for cell, charge in zip(cells, charges, strict=True):
            programme.require(cell.floor_mwh - SLACK_MWH, {charge: 1}, cell.ceiling_mwh + SLACK_MWH)

    def most_earned_eur(self):
        """The highest profit after wear, with the site's own cash. None if there is no plan."""
        costs = {variable: -eur for variable, eur in self._earned_eur.items()}
        answer = self._programme.solve(self._settings.mip_gap, costs)
        return answer and self._site_eur - answer.cost

    def deliver(self, bids_mw, most_unbid_mwh=math.inf, most_dropped_mwh=math.inf):
        """Measure each plan against these positions, by (market, cell's index), and limit both.

        Only the home market takes a trade that was not bid.
        """
        programme, self._unbid, self._dropped = self._programme, {}, {}
        for (market, index), (buy, sell) in self._trades.items():
            hours, bid_mw = self._cells[index].hours, bids_mw[market, index]
            for trade, wanted_mw in ((buy, max(-bid_mw, 0)), (sell, max(bid_mw, 0))):
                unbid = programme.variable(0, math.inf if market == HOME else 0)
                dropped = programme.variable(0, wanted_mw)
                programme.require(wanted_mw, {trade: 1, unbid: -1, dropped: 1}, wanted_mw)
                self._unbid[unbid] = self._dropped[dropped] = hours
        programme.require(0, self._unbid, most_unbid_mwh + SLACK_MWH)
        programme.require(0, self._dropped, most_dropped_mwh + SLACK_MWH)
        return self

    def least_unbid_mwh(self):
        answer = self._programme.solve(costs=self._unbid)
        return answer and answer.cost

    def least_deviation_mwh(self):
        answer = self._programme.solve(costs=self._unbid | self._dropped)
        return answer and answer.cost

    def _add_trade(self, market, index, quote, has_products, kept_mw):
        programme, cell = self._programme, self._cells[index]
        buy, sell = (programme.variable(0, mw) for mw in (quote.buy_limit_mw, quote.sell_limit_mw))
        wear_eur_per_mwh = WEAR_EUR_PER_MWH / self._settings.efficiency
        self._earned_eur[buy] = -quote.buy_eur_per_mwh * cell.hours
        self._earned_eur[sell] = (quote.sell_eur_per_mwh - wear_eur_per_mwh) * cell.hours
        if (pinned_mw := kept_mw.get((market, index))) is not None:
            programme.require(pinned_mw - 1e-6, {sell: 1, buy: -1}, pinned_mw + 1e-6)
        elif has_products and index and cell.start_s % HOUR_S:
            for one, other in zip((buy, sell), self._trades[market, index - 1], strict=True):
                programme.require(0, {one: 1, other: -1}, 0)
        self._trades[market, index] = buy, sell
        return buy, sell

    def _add_site(self, cell, power, price_eur_per_mwh, range_mw):
        programme, site = self._programme, cell.limits.connection
        used = programme.variable(site.must_run_mw, site.generation_mw)
        imported, exported = programme.variable(0, math.inf), programme.variable(0, math.inf)
        programme.require(site.load_mw, {**power, used: 1, imported: 1, exported: -1}, site.load_mw)
        flow = {exported: 1, imported: -1}
        programme.require(range_mw[0] - SLACK_MWH, flow, range_mw[1] + SLACK_MWH)
        self._earned_eur[used] = price_eur_per_mwh * cell.hours
        self._earned_eur[imported] = -site.import_fee_eur_per_mwh * cell.hours
        self._earned_eur[exported] = -site.export_fee_eur_per_mwh * cell.hours
        self._site_eur -= price_eur_per_mwh * site.load_mw * cell.hours


def _charges(programme, settings, cells, start, stored, drawn):
    """The charge at each cell's end, within the battery and each day's cycle cap."""
    lowest_mwh = min(settings.min_soc_mwh, start.soc_mwh) - SLACK_MWH
    charges, by_day = [programme.variable(start.soc_mwh, start.soc_mwh)], {}
    for cell, into, out_of in zip(cells, stored, drawn, strict=True):
        charges.append(programme.variable(lowest_mwh, settings.capacity_mwh + SLACK_MWH))
        moved = {**out_of, **{index: -share for index, share in into.items()}}
        programme.require(0, {charges[-1]: 1, charges[-2]: -1, **moved}, 0)
        if settings.max_cycles is not None:
            by_day.setdefault(local(cell.start_s).date(), {}).update(out_of)
    for count, of_day in enumerate(by_day.values()):
        left_mwh = max(settings.most_drawn_mwh - (0 if count else start.drawn_mwh), 0)
        programme.require(0, of_day, left_mwh + SLACK_MWH)
    return charges[1:]


class _Answer(NamedTuple):
    cost: float
    values: list[float]


class _Programme:
    def __init__(self):
        self._columns, self._rows = [], []

    def variable(self, low, high, cost=0.0, is_whole=False):
        self._columns.append((low, high, cost, is_whole))
        return len(self._columns) - 1

    def require(self, low, terms, high):
        self._rows.append((low, terms, high))

    def solve(self, gap=0.0, costs=None):
        """The cheapest answer, or None. `costs`, by variable, replace those that were given."""
        highs = highspy.Highs()
        for name, value in {**_OPTIONS, "mip_rel_gap": max(gap, 1e-5)}.items():
            highs.setOptionValue(name, value)
        low, high, cost, is_whole = np.array(self._columns, dtype=float).T.copy()
        if costs:
            cost = np.array([costs.get(index, 0.0) for index in range(low.size)])
        every = np.arange(low.size, dtype=np.int32)
        highs.addVars(low.size, low, high)
        highs.changeColsCost(low.size, every, cost)
        highs.changeColsIntegrality(low.size, every, is_whole.astype(np.uint8))
        least, terms, most = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, terms[:-1])], dtype=np.int32)
        indices = np.array([index for row in terms for index in row], dtype=np.int32)
        shares = np.array([share for row in terms for share in row.values()], dtype=float)
        bounds = np.array(least, dtype=float), np.array(most, dtype=float)
        highs.addRows(len(terms), *bounds, indices.size, starts, indices, shares)
        # HiGHS refuses to run if other code on this thread has chosen another thread count.
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            return _Answer(info.objective_function_value, list(highs.getSolution().col_value))
        statuses = highspy.HighsModelStatus
        if highs.getModelStatus() not in (statuses.kInfeasible, statuses.kSolutionLimit):
            raise RuntimeError(f"the oracle stopped with {highs.getModelStatus()}")
        return None
