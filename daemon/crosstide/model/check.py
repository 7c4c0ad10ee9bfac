"""The independent check: charge, limits and revenue, recomputed from the steps.

It reads only the problem's raw fields and the battery's datasheet values. The derived prices,
envelopes and efficiencies that the solvers use are deliberately worked out again here.
"""

from collections.abc import Iterator

import numpy as np

from crosstide.errors import PlanError
from crosstide.model.arrays import Bools, Floats
from crosstide.model.calendar import iso_utc
from crosstide.model.problem import RELATIVE_TOLERANCE, Dispatch, Problem
from crosstide.model.reserves import Reserves
from crosstide.model.site import Site

# What must not happen, and the steps at which it does.
Faults = Iterator[tuple[str, Bools]]


def check_dispatch(problem: Problem, start_soc_mwh: float, dispatch: Dispatch) -> None:
    """Raise PlanError, naming the rule and the step, unless the dispatch can be carried out."""
    shape = problem.steps.market_buy_eur_per_mwh.shape
    shapes = (dispatch.market_mw.shape, dispatch.soc_mwh.shape, dispatch.revenue_eur.shape)
    has_reserves = np.shape(dispatch.reserve_mw) == np.shape(problem.held_mw)  # type: ignore[arg-type]
    if shapes != (shape, shape[1:], shape[1:]) or not has_reserves:
        raise PlanError("the plan failed its check: it does not cover every market and step")
    for fault, at_steps in _Audit(problem, start_soc_mwh, dispatch).faults():
        if at_steps.any():
            when = iso_utc(problem.steps.start_s[at_steps.argmax()])
            raise PlanError(f"the plan failed its check: {fault} in the step from {when}")


class _Audit:
    def __init__(self, problem: Problem, start_soc_mwh: float, dispatch: Dispatch) -> None:
        battery, steps = problem.battery, problem.steps
        self.problem, self.steps, self.dispatch = problem, steps, dispatch
        self.start_soc_mwh = start_soc_mwh
        self.hours = (steps.end_s - steps.start_s) / 3600
        self.prices = np.array([steps.market_buy_eur_per_mwh, steps.market_sell_eur_per_mwh])
        self.tolls = np.zeros((3, len(problem.markets), 1))
        if steps.tolls:
            self.tolls = np.array([each for _, each in steps.tolls.arrays()])
        self.closed = np.isnan(self.prices.sum(axis=0) + self.tolls.sum(axis=0))
        if steps.site:
            self.closed |= ~steps.site.is_known
        self.buy_mw = np.maximum(-dispatch.market_mw, 0)
        self.sell_mw = np.maximum(dispatch.market_mw, 0)
        self.in_mw, self.out_mw = self.buy_mw.sum(axis=0), self.sell_mw.sum(axis=0)
        inverter = battery.inverter_efficiency
        self.stored_mwh = self.in_mw * self.hours * battery.charge_efficiency * inverter
        self.drawn_mwh = self.out_mw * self.hours / (battery.discharge_efficiency * inverter)
        self.slack_mwh = problem.tolerance_mwh
        self.slack_mw = RELATIVE_TOLERANCE * max(battery.charge_mw, battery.discharge_mw)
        # (r, n) The reserves that the solver has chosen, and (2, r) whether each is down and up.
        self.chosen_mw = np.zeros((0, self.hours.size))
        if steps.reserves and dispatch.reserve_mw is not None:
            self.chosen_mw = dispatch.reserve_mw - steps.reserves.held_mw
        ways = [each.direction for each in problem.reserves]
        self.serves = np.array([[way != other for way in ways] for other in ("up", "down")], float)

    def faults(self) -> Faults:
        answer = self.dispatch
        total = answer.market_mw.sum(axis=0) + answer.soc_mwh + answer.revenue_eur
        total += self.chosen_mw.sum(axis=0)
        yield "a value is not a number", ~np.isfinite(total)
        yield from self._power_faults()
        yield from self._link_faults()
        yield from self._connection_faults(self.steps.site) if self.steps.site else ()
        yield from self._reserve_faults(self.steps.reserves) if self.steps.reserves else ()
        yield from self._market_faults()
        yield from self._charge_faults()
        yield from self._band_faults()

    def _power_faults(self) -> Faults:
        both_mw = np.minimum(self.in_mw, self.out_mw)
        yield "it both charges and discharges", both_mw > self.slack_mw
        yield "it charges too fast", self.in_mw > self.steps.charge_limit_mw + self.slack_mw
        yield "it discharges too fast", self.out_mw > self.steps.discharge_limit_mw + self.slack_mw

    def _link_faults(self) -> Faults:
        for link, name in enumerate(self.problem.link_names):
            users = [i for i, market in enumerate(self.problem.markets) if link in market.links]
            in_mw = self.buy_mw[users].sum(axis=0) - self.steps.import_room_mw[link]
            out_mw = self.sell_mw[users].sum(axis=0) - self.steps.export_room_mw[link]
            yield f"link {name} lacks the room", np.maximum(in_mw, out_mw) > self.slack_mw

    def _reserve_faults(self, reserves: Reserves) -> Faults:
        """Yield the rules for chosen reserves, which must be deliverable in full.

        An earlier award that cannot be held is a shortfall, and no fault.
        """
        steps, slack_mw = self.steps, self.slack_mw
        for index, terms in enumerate(self.problem.reserves):
            chosen_mw, name = self.chosen_mw[index], f"reserve {terms.name}"
            is_beyond = (chosen_mw < -slack_mw) | (chosen_mw > reserves.open_mw[index] + slack_mw)
            yield f"it holds more or less of {name} than it may", is_beyond
            in_block = np.diff(reserves.block[index], prepend=-1) == 0
            in_block[self.problem.offsets[:-1]] = False
            moves = abs(np.diff(chosen_mw, prepend=0)) > slack_mw
            yield f"{name} changes within a block", in_block & moves
            if lot_mw := terms.lot_mw:
                odd_mw = abs(chosen_mw - (chosen_mw / lot_mw).round() * lot_mw)
                yield f"{name} is not in whole lots", odd_mw > slack_mw
        down_mw, up_mw = self.serves @ self.chosen_mw
        lacking_mw = np.maximum(
            self.in_mw + down_mw - steps.charge_limit_mw,
            self.out_mw + up_mw - steps.discharge_limit_mw,
        )
        if steps.site:
            added_mw = self._kept_free_mw(self.chosen_mw) - self._kept_free_mw(0 * self.chosen_mw)
            lacking_mw = np.maximum(lacking_mw, ([down_mw, up_mw] - added_mw).max(axis=0))
        yield "it lacks the power for its reserves", lacking_mw > slack_mw
        yield from self._reserve_energy_faults()

    def _reserve_energy_faults(self) -> Faults:
        battery, steps = self.problem.battery, self.steps
        hours = np.array([each.sustain_minutes / 60 for each in self.problem.reserves])
        down_mwh, up_mwh = self.serves * hours @ self.chosen_mw
        ends_mwh = np.array([self.dispatch.soc_mwh, self._before_mwh()])
        inverter = battery.inverter_efficiency
        above_mwh = ends_mwh.min(axis=0) - battery.min_soc_mwh - steps.blocked_floor_mwh
        below_mwh = battery.capacity_mwh - steps.blocked_headroom_mwh - ends_mwh.max(axis=0)
        for what, needed_mwh, free_mwh in (
            ("charge", up_mwh / (battery.discharge_efficiency * inverter), above_mwh),
            ("headroom", down_mwh * battery.charge_efficiency * inverter, below_mwh),
        ):
            is_lacking = needed_mwh > np.maximum(free_mwh, 0) + self.slack_mwh
            yield f"it lacks the {what} for its reserves", is_lacking

    def _blocked_mw(self, chosen_mw: Floats) -> Floats:
        """Return the (2, n) blocked power at the meter, to charge and to discharge."""
        battery, steps = self.problem.battery, self.steps
        down_mw, up_mw = steps.blocked_charge_mw, steps.blocked_discharge_mw
        if battery.power_limits_at == "cells":
            down_mw = down_mw / (battery.charge_efficiency * battery.inverter_efficiency)
            up_mw = up_mw * battery.discharge_efficiency * battery.inverter_efficiency
        return np.array([down_mw, up_mw]) + self.serves @ chosen_mw

    def _kept_free_mw(self, chosen_mw: Floats) -> Floats:
        """Return the (2, n) part of the blocked power that fits within the connection's limits."""
        site = self.steps.site
        assert site is not None
        down_mw, up_mw = self._blocked_mw(chosen_mw)
        width_mw = np.maximum(site.import_limit_mw + site.export_limit_mw, 0)
        up_mw = up_mw.clip(0, width_mw)
        return np.array([down_mw.clip(0, width_mw - up_mw), up_mw])

    def _before_mwh(self) -> Floats:
        return np.concatenate(([self.start_soc_mwh], self.dispatch.soc_mwh[:-1]))

    def _market_faults(self) -> Faults:
        revenue_eur = np.zeros(self.hours.size)
        if reserves := self.steps.reserves:
            paid = np.nan_to_num(reserves.price_eur_per_mw_h) * (reserves.held_mw + self.chosen_mw)
            revenue_eur += paid.sum(axis=0) * self.hours
        turnover_eur = abs(revenue_eur)
        for index, market in enumerate(self.problem.markets):
            buy, sell = self.prices[:, index]
            power_mw, closed = self.dispatch.market_mw[index], self.closed[index]
            yield f"it trades in {market.name} with no price", closed & (power_mw != 0)
            if market.product_minutes:
                inside = self.steps.clock_s % (market.product_minutes * 60) != 0
                inside &= ~np.isin(self.steps.start_s, market.free_at_s)
                moves = abs(np.diff(power_mw, prepend=power_mw[0])) > self.slack_mw
                yield f"its {market.name} position changes within a product", inside & moves
            if market.kept_until_s:
                is_running = self.steps.start_s < market.kept_until_s
                leaves = abs(power_mw - market.kept_mw) > self.slack_mw
                yield f"it leaves its running {market.name} product", is_running & leaves
            rent, efficiency = market.rent_eur_per_mwh, market.efficiency
            outward, inward, levy = self.tolls[:, index]
            sell, buy = (
                (sell - rent - outward) * efficiency,
                (buy + rent + inward) / efficiency + levy,
            )
            earned_eur = (
                np.where(closed, 0, np.where(power_mw > 0, sell, buy)) * power_mw * self.hours
            )
            if index == 0 and self.steps.site:
                prices = np.where(closed, 0, buy), np.where(closed, 0, sell)
                earned_eur = self._added_to_site_eur(self.steps.site, *prices)
            if bought := self.steps.bought:
                out_mw = np.maximum(bought.export_mw[index] - np.maximum(power_mw, 0), 0)
                in_mw = np.maximum(bought.import_mw[index] - np.maximum(-power_mw, 0), 0)
                idle_eur = np.nan_to_num(rent + outward) * out_mw * efficiency * self.hours
                idle_eur += np.nan_to_num(rent + inward) * in_mw / efficiency * self.hours
                revenue_eur -= idle_eur
                turnover_eur += idle_eur
            revenue_eur += earned_eur
            turnover_eur += abs(earned_eur)
        error_eur = abs(revenue_eur - self.dispatch.revenue_eur)
        yield "its revenue is misstated", error_eur > RELATIVE_TOLERANCE * (1 + turnover_eur)

    def _connection_faults(self, site: Site) -> Faults:
        """Yield the connection's rules. The site may pass a limit, but the battery may not add."""
        idle_mw = -site.load_mw - site.auxiliary_mw
        net_mw = idle_mw + self.out_mw - self.in_mw
        over_import = -(net_mw + site.generation_mw) > site.import_limit_mw + self.slack_mw
        over_export = net_mw + site.must_run_mw > site.export_limit_mw + self.slack_mw
        yield "it breaks the import limit", over_import & (self.in_mw > self.slack_mw)
        yield "it breaks the export limit", over_export & (self.out_mw > self.slack_mw)

    def _added_to_site_eur(self, site: Site, buy: Floats, sell: Floats) -> Floats:
        def best_cash_eur(net_mw: Floats, home_mw: Floats, free_mw: Floats) -> Floats:
            """Return the site's cash with its generation best used, given the flows without it."""
            edges_mw = [
                free_mw[0] - site.import_limit_mw,
                site.export_limit_mw - free_mw[1],
            ] - net_mw
            allowed_mw = np.clip(edges_mw, site.must_run_mw, site.generation_mw)
            generation_mw = np.clip([*allowed_mw, -net_mw, -home_mw], *allowed_mw)
            flow_mw, sold_mw = net_mw + generation_mw, home_mw + generation_mw
            cash_eur = np.maximum(sold_mw, 0) * sell - np.maximum(-sold_mw, 0) * buy
            cash_eur -= np.maximum(flow_mw, 0) * site.export_fee_eur_per_mwh
            cash_eur -= np.maximum(-flow_mw, 0) * site.import_fee_eur_per_mwh
            return np.asarray(cash_eur.max(axis=0) * self.hours)

        used_mw = site.load_mw + site.auxiliary_mw
        home_mw = self.dispatch.market_mw[0] - used_mw
        free_mw = self._kept_free_mw(self.chosen_mw)
        with_eur = best_cash_eur(self.out_mw - self.in_mw - used_mw, home_mw, free_mw)
        return with_eur - best_cash_eur(-site.load_mw, -site.load_mw, np.zeros(2))

    def _charge_faults(self) -> Faults:
        battery, soc_mwh = self.problem.battery, self.dispatch.soc_mwh
        before_mwh = self._before_mwh()
        if battery.self_discharge_per_day:
            before_mwh *= (1 - battery.self_discharge_per_day) ** (self.hours / 24)
        # Summed over each day, so that small errors cannot add up unseen.
        drift_mwh = self._day_so_far(soc_mwh - before_mwh - self.stored_mwh + self.drawn_mwh)
        yield "its charge does not balance", abs(drift_mwh) > self.slack_mwh
        yield "it overfills the battery", soc_mwh > battery.capacity_mwh + self.slack_mwh
        lowest_mwh = np.minimum(battery.min_soc_mwh, before_mwh)
        yield "it draws below the minimum charge", soc_mwh < lowest_mwh - self.slack_mwh
        cap_mwh = np.repeat(self.problem.max_drawn_mwh, np.diff(self.problem.offsets))
        over_cap = self._day_so_far(self.drawn_mwh) > cap_mwh + self.slack_mwh
        yield "it exceeds the daily cycle cap", over_cap

    def _band_faults(self) -> Faults:
        """Yield the rules for the band of charge.

        A step may end outside the band only if it has headed there at full power ever since its day
        began, or since the far side of the band last held it back.

        Products, shared links, a cycle cap and a connection that needs the battery can each forbid
        full power. Then only the solver can tell how near is nearest; the plan says how near.
        """
        steps, soc_mwh = self.steps, self.dispatch.soc_mwh
        low = soc_mwh < steps.soc_floor_mwh - self.slack_mwh
        high = soc_mwh > steps.soc_ceiling_mwh + self.slack_mwh
        if not (low | high).any() or self._steps_are_coupled():
            return
        most_in_mw = self._most_mw(steps.charge_limit_mw, steps.import_room_mw, -1)
        most_out_mw = self._most_mw(steps.discharge_limit_mw, steps.export_room_mw, 1)
        unused_in_mw = most_in_mw - self.in_mw + self.out_mw
        unused_out_mw = most_out_mw - self.out_mw + self.in_mw
        slack_mw = self.slack_mw + self.slack_mwh / self.hours
        at_ceiling = soc_mwh >= steps.soc_ceiling_mwh - self.slack_mwh
        at_floor = soc_mwh <= steps.soc_floor_mwh + self.slack_mwh
        could_be_higher = self._since(unused_in_mw > slack_mw, cleared_by=at_ceiling)
        could_be_lower = self._since(unused_out_mw > slack_mw, cleared_by=at_floor)
        yield "its charge is needlessly under the floor", low & could_be_higher
        yield "its charge is needlessly over the ceiling", high & could_be_lower

    def _since(self, happens: Bools, cleared_by: Bools) -> Bools:
        """Return for each step whether this has happened that day, and not been cleared since."""
        step, offsets = np.arange(happens.size), self.problem.offsets
        before_day = np.repeat(offsets[:-1] - 1, np.diff(offsets))
        last_happened = np.maximum.accumulate(np.where(happens, step, -1))
        return last_happened > np.maximum.accumulate(np.where(cleared_by, step, before_day))

    def _steps_are_coupled(self) -> bool:
        markets = self.problem.markets
        links = [link for market in markets for link in market.links]
        return (
            len(set(links)) < len(links)
            or bool(np.isfinite(self.problem.max_drawn_mwh).any())
            or bool(self.problem.is_forced.any())
            or any(market.kept_until_s for market in markets)
            or any((market.product_minutes or 0) / 60 > self.hours.min() for market in markets)
        )

    def _most_mw(self, battery_mw: Floats, room_mw: Floats, sign: int) -> Floats:
        """Return the most power one way. A bound market takes no more than its position."""
        total_mw, bound_mw = np.zeros_like(battery_mw), self.steps.bound_mw
        for index, market in enumerate(self.problem.markets):
            route_mw = room_mw[list(market.links)].min(0, initial=np.inf)
            if bound_mw is not None:
                route_mw = np.fmin(route_mw, (sign * bound_mw[index]).clip(min=0))
            total_mw += np.where(self.closed[index], 0, route_mw)
        most_mw: Floats = np.minimum(battery_mw, total_mw)
        return most_mw

    def _day_so_far(self, per_step: Floats) -> Floats:
        offsets = self.problem.offsets
        running = np.concatenate(([0], np.cumsum(per_step)))
        so_far: Floats = running[1:] - np.repeat(running[offsets[:-1]], np.diff(offsets))
        return so_far
