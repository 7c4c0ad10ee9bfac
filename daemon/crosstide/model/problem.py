"""What a solver is given: one or more days of prices and limits, as arrays.

With `n` steps, `m` markets, `k` links and `r` reserves, an array has shape (n,), (m, n), (k, n) or
(r, n). The home market comes first. Power is in MW at the meter unless a field says otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any, Self

import numpy as np

from crosstide.model.arrays import Bools, Columns, Floats, Ints, index_at, offsets_of, ranges
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S
from crosstide.model.reserves import Reserves, ReserveTerms
from crosstide.model.site import Flows, Site

# Of the battery's size: what the check, and all that compares plans, takes for rounding.
RELATIVE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class MarketTerms:
    """How a market is reached. `links` index `Problem.link_names`; the home market has none."""

    name: str
    links: tuple[int, ...] = ()
    efficiency: float = 1.0
    rent_eur_per_mwh: float = 0.0
    product_minutes: int | None = None
    # The position of a product that is under way, and when that product ends.
    kept_mw: float = 0.0
    kept_until_s: int = 0
    # Instants within a product at which the position may change all the same, to meet a block.
    free_at_s: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Tolls(Columns):
    """The (m, n) costs on top of a market's flat rent. NaN is unknown, and closes the market."""

    export_rent_eur_per_mwh: Floats
    import_rent_eur_per_mwh: Floats
    import_levy_eur_per_mwh: Floats


@dataclass(frozen=True, eq=False)
class BoughtCapacity(Columns):
    """The (m, n) capacity on each market's route whose rent is due, used or idle."""

    import_mw: Floats
    export_mw: Floats


@dataclass(frozen=True, eq=False)
class Steps(Columns):
    """Everything that varies from step to step."""

    start_s: Ints
    end_s: Ints
    # Start on the local clock, in seconds; only its place within the hour is meaningful.
    clock_s: Ints
    # (m, n) At the market, in euros and after the floor. NaN where unknown: the market is closed.
    market_buy_eur_per_mwh: Floats
    market_sell_eur_per_mwh: Floats
    # The battery's limits: less what is blocked or out of service, and within the connection's.
    charge_limit_mw: Floats
    discharge_limit_mw: Floats
    # (k, n) The room on each link.
    import_room_mw: Floats
    export_room_mw: Floats
    # (k, n) For reports only: the expected flow (NaN where unknown) and the export capacity.
    link_flow_mw: Floats
    link_capacity_mw: Floats
    # The band wanted at the end of the step, from the minimum, blocks and targets. It is soft.
    soc_floor_mwh: Floats
    soc_ceiling_mwh: Floats
    # What blocks and awarded reserves hold back during the step.
    blocked_floor_mwh: Floats
    blocked_headroom_mwh: Floats
    blocked_charge_mw: Floats
    blocked_discharge_mw: Floats
    # None where every rent is a number, and for a battery that has its connection to itself.
    tolls: Tolls | None = None
    site: Site | None = None
    # For reports only: the site of a fallback, whose `site` is no more than a limit.
    unpriced_site: Site | None = None
    reserves: Reserves | None = None
    # Only once bids are made, and only if some market's link capacity is bought.
    bought: BoughtCapacity | None = None
    # (m, n) The positions of markets whose gate has closed, and NaN for the others. Such a market
    # trades no more than its position, and as much of it as the battery can.
    bound_mw: Floats | None = None
    # (2, n) Only at a site: the part of a day's last floor and headroom that later blocks and
    # limits need. It outranks room for blocked power, which an end target does not.
    needed_later_mwh: Floats | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Some days to plan, in order. Day `d` has the steps `offsets[d]` to `offsets[d + 1]`."""

    battery: Battery
    markets: tuple[MarketTerms, ...]
    link_names: tuple[str, ...]
    days: tuple[date, ...]
    offsets: Ints
    steps: Steps
    # Per day, the most that may be drawn from the cells; infinite with no cycle cap.
    max_drawn_mwh: Floats
    reserves: tuple[ReserveTerms, ...] = ()
    # Whether any day's steps are shorter than its prices', for the sake of the site's series.
    is_cut_for_site: bool = False
    # The links whose capacity is bought, so that their flows take no room from the battery.
    bought_links: tuple[int, ...] = ()

    @property
    def market_names(self) -> tuple[str, ...]:
        return tuple(market.name for market in self.markets)

    @property
    def tolerance_mwh(self) -> float:
        return RELATIVE_TOLERANCE * self.battery.capacity_mwh

    @property
    def tolerance_mw(self) -> float:
        return RELATIVE_TOLERANCE * max(self.battery.charge_mw, self.battery.discharge_mw)

    @cached_property
    def hours(self) -> Floats:
        return (self.steps.end_s - self.steps.start_s) / HOUR_S

    @cached_property
    def keeps(self) -> Floats:
        """(n,) The share of its starting charge that each step keeps."""
        return self.battery.kept_share(self.hours)

    @cached_property
    def site(self) -> Site | None:
        """The site, with room kept at its connection for the blocked power."""
        steps, battery = self.steps, self.battery
        if steps.site is None:
            return None
        blocked_mw = np.array([steps.blocked_charge_mw, steps.blocked_discharge_mw])
        blocked_mw *= battery.limit_scales
        return replace(steps.site, blocked_mw=blocked_mw) if blocked_mw.any() else steps.site

    @property
    def held_mw(self) -> Floats | None:
        """(r, n) The reserves that are awarded."""
        return self.steps.reserves.held_mw if self.steps.reserves else None

    @property
    def has_open_reserves(self) -> bool:
        """Whether any reserve is left for a solver to choose."""
        return bool(self.steps.reserves and self.steps.reserves.open_mw.any())

    @cached_property
    def reserve_revenue_eur(self) -> Floats:
        """(r, n) The pay for what is awarded, less any part that cannot be held."""
        if (reserves := self.steps.reserves) is None:
            return np.zeros((0, self.hours.size))
        paid_mw = reserves.held_mw
        if reserves.unavailable_mw is not None:
            paid_mw = paid_mw - reserves.unavailable_mw
        return np.nan_to_num(reserves.price_eur_per_mw_h) * paid_mw * self.hours

    def reserve_blocks(self, reserve: int) -> Ints:
        """Return the first step of each of a reserve's delivery periods."""
        assert self.steps.reserves is not None
        changes = np.flatnonzero(np.diff(self.steps.reserves.block[reserve])) + 1
        return np.union1d(changes, self.offsets[:-1])

    def with_reserves(self, **changes: Any) -> Self:
        reserves = self.steps.reserves
        return self.with_steps(reserves=replace(reserves, **changes)) if reserves else self

    @cached_property
    def is_open(self) -> Bools:
        """(m, n) Whether the market has both its prices, and all else that values a trade."""
        steps = self.steps
        known = steps.market_buy_eur_per_mwh + steps.market_sell_eur_per_mwh + sum(self.tolls)
        return ~np.isnan(known) & (steps.site.is_known if steps.site else True)

    @cached_property
    def tolls(self) -> tuple[Floats, Floats, Floats]:
        """The rents away from the battery and to it, and the levy. Each broadcasts to (m, n)."""
        rent, tolls = np.array([[each.rent_eur_per_mwh] for each in self.markets]), self.steps.tolls
        if tolls is None:
            return rent, rent, 0 * rent
        outward, inward = rent + tolls.export_rent_eur_per_mwh, rent + tolls.import_rent_eur_per_mwh
        return outward, inward, tolls.import_levy_eur_per_mwh

    @cached_property
    def buy_eur_per_mwh(self) -> Floats:
        """(m, n) The cost of a MWh at the meter, after rent, losses and levy; 0 where closed."""
        _, rent, levy = self.tolls
        cost = (self.steps.market_buy_eur_per_mwh + rent) / self._efficiency + levy
        return np.where(self.is_open, cost, 0.0)

    @cached_property
    def sell_eur_per_mwh(self) -> Floats:
        """(m, n) What a MWh at the meter earns, after rent and link losses; 0 where closed."""
        earned = (self.steps.market_sell_eur_per_mwh - self.tolls[0]) * self._efficiency
        return np.where(self.is_open, earned, 0.0)

    @cached_property
    def buy_limit_mw(self) -> Floats:
        """(m, n) The charging side of each market's operating envelope."""
        return self._envelope(self.steps.charge_limit_mw, self.steps.import_room_mw, sign=-1)

    @cached_property
    def sell_limit_mw(self) -> Floats:
        """(m, n) The discharging side of each market's operating envelope."""
        return self._envelope(self.steps.discharge_limit_mw, self.steps.export_room_mw, sign=1)

    @cached_property
    def link_users(self) -> Bools:
        """(k, m) Which markets are reached over each link."""
        users = np.zeros((len(self.link_names), len(self.markets)), dtype=bool)
        for index, market in enumerate(self.markets):
            users[list(market.links), index] = True
        return users

    @property
    def shared_links(self) -> list[int]:
        """The links that lie on the route of more than one market."""
        return [link for link, users in enumerate(self.link_users) if users.sum() > 1]

    @property
    def has_running_products(self) -> bool:
        return any(market.kept_until_s for market in self.markets)

    @cached_property
    def holds_previous(self) -> Bools:
        """(m, n) Whether the step is in the same product as the step before, so must equal it."""
        holds = np.zeros(self.steps.market_buy_eur_per_mwh.shape, dtype=bool)
        for index, market in enumerate(self.markets):
            if market.product_minutes:
                holds[index] = self.steps.clock_s % (market.product_minutes * 60) != 0
            if market.free_at_s:
                holds[index] &= ~np.isin(self.steps.start_s, market.free_at_s)
        holds[:, self.offsets[:-1]] = False
        return holds

    @cached_property
    def kept_mw(self) -> Floats:
        """(m, n) The positions of products that are under way; NaN elsewhere."""
        start_s = self.steps.start_s
        return np.array(
            [np.where(start_s < m.kept_until_s, m.kept_mw, np.nan) for m in self.markets]
        )

    def revenue_eur(self, market_mw: Floats) -> Floats:
        """Return what the battery adds to the site's cash in each step, with reserves' pay."""
        earned_eur: Floats = self.traded_eur_per_h(market_mw).sum(axis=0) * self.hours
        return earned_eur + self.reserve_revenue_eur.sum(axis=0) if self.reserves else earned_eur

    def profit_eur(self, market_mw: Floats) -> float:
        """Return the revenue of these (m, n) powers over all steps, less their wear."""
        drawn_mwh = market_mw.clip(min=0).sum(axis=0) @ self.hours / self.battery.cells_to_meter
        wear_eur = drawn_mwh * self.battery.wear_cost_eur_per_mwh
        return float(self.revenue_eur(market_mw).sum() - wear_eur)

    def traded_eur_per_h(self, market_mw: Floats) -> Floats:
        """Return the (m, n) revenue an hour. What changes at the site counts to the home market."""
        earned = np.where(market_mw > 0, self.sell_eur_per_mwh, self.buy_eur_per_mwh) * market_mw
        if (flows := self.site_flows(market_mw)) and self.flows_without_battery:
            earned[0] = flows.cash_eur_per_h - self.flows_without_battery.cash_eur_per_h
        return earned if self.steps.bought is None else earned - self.idle_rent_eur_per_h(market_mw)

    def idle_rent_eur_per_h(self, market_mw: Floats) -> Floats:
        """Return the (m, n) rent on bought capacity that these powers leave unused."""
        if (bought := self.steps.bought) is None:
            return 0 * market_mw
        outward, inward, _ = map(np.nan_to_num, self.tolls)
        out_mw = (bought.export_mw - market_mw.clip(min=0)).clip(min=0) * self._efficiency
        in_mw = (bought.import_mw + market_mw.clip(max=0)).clip(min=0) / self._efficiency
        rent_eur_per_h: Floats = outward * out_mw + inward * in_mw
        return rent_eur_per_h

    @property
    def sunk_rent_eur_per_mwh(self) -> tuple[Floats, Floats]:
        """The (m, n) rent within the buying and the selling prices that is due even if unused."""
        outward, inward, _ = map(np.nan_to_num, self.tolls)
        is_sunk = self.is_open & self.buys_capacity[:, None] & (self.steps.bought is not None)
        return is_sunk * inward / self._efficiency, is_sunk * outward * self._efficiency

    def with_capacity_for(self, *needs_mw: Floats) -> Self:
        """Return the problem with link capacity bought for any of these (m, n) positions.

        That is only for the markets whose capacity is bought.
        """
        if not self.bought_links:
            return self
        had = self.steps.bought
        had_mw = [-had.import_mw, had.export_mw] if had else [0 * self.buy_limit_mw]
        needed_mw = np.array([*had_mw, *needs_mw]) * self.buys_capacity[:, None]
        return self.with_steps(bought=BoughtCapacity(0 - needed_mw.min(0), needed_mw.max(0)))

    @property
    def buys_capacity(self) -> Bools:
        """(m,) Whether the capacity on each market's route is bought."""
        return np.asarray(self.link_users[list(self.bought_links)].any(axis=0))

    def site_flows(self, market_mw: Floats) -> Flows | None:
        prices = self.buy_eur_per_mwh[0], self.sell_eur_per_mwh[0]
        site = self.site
        return site.flows(market_mw.sum(axis=0), market_mw[0], *prices) if site else None

    @cached_property
    def flows_without_battery(self) -> Flows | None:
        prices = self.buy_eur_per_mwh[0], self.sell_eur_per_mwh[0]
        return self.site.without_battery(*prices) if self.site else None

    @cached_property
    def is_forced(self) -> Bools:
        """(n,) Whether the connection needs the battery: to keep a limit, or to make room."""
        is_over = (self.site.room_mw.min(axis=0) if self.site else self.hours) < 0
        return is_over | (self.lacking_room_mw(0 * self.hours) > 0)

    def lacking_room_mw(self, power_mw: Floats) -> Floats:
        """Return the (n,) blocked power without room at the connection, at this battery power."""
        return self.site.lacking_room_mw(power_mw).sum(axis=0) if self.site else 0 * self.hours

    @property
    def blocked_band_mwh(self) -> tuple[Floats, Floats]:
        """Return the band without end targets, which asks only for what blocks and limits need."""
        steps, battery, last = self.steps, self.battery, self.offsets[1:] - 1
        floor_mwh, ceiling_mwh = steps.soc_floor_mwh.copy(), steps.soc_ceiling_mwh.copy()
        held_mwh = np.array([steps.blocked_floor_mwh[last], steps.blocked_headroom_mwh[last]])
        if steps.needed_later_mwh is not None:
            held_mwh = np.maximum(held_mwh, steps.needed_later_mwh[:, last])
        lowest_mwh, highest_mwh = (
            battery.min_soc_mwh + held_mwh[0],
            battery.capacity_mwh - held_mwh[1],
        )
        floor_mwh[last] = np.minimum(floor_mwh[last], lowest_mwh)
        ceiling_mwh[last] = np.maximum(ceiling_mwh[last], highest_mwh)
        return floor_mwh, ceiling_mwh

    def soc_after_mwh(self, start_soc_mwh: float, market_mw: Floats) -> Floats:
        """Return the (n,) charge at the end of each step."""
        moved_mwh = self.battery.stored_mwh(market_mw.sum(axis=0), self.hours)
        left = self.keeps.cumprod()
        return left * (start_soc_mwh + np.cumsum(moved_mwh / left))

    def outside_band_mwh(self, soc_mwh: Floats) -> Floats:
        """Return how far each of these charges is outside the wanted band, beyond rounding."""
        steps = self.steps
        outside_mwh = np.maximum(steps.soc_floor_mwh - soc_mwh, soc_mwh - steps.soc_ceiling_mwh)
        return np.where(outside_mwh > self.tolerance_mwh, outside_mwh, 0.0)

    def volume_per_mw(self, is_selling: Bools | bool) -> Floats:
        """Return the (m, n) MW at the market for each MW at the meter, after link losses."""
        return np.where(is_selling, self._efficiency, 1 / self._efficiency)

    def link_use_mw(self, market_mw: Floats) -> tuple[Floats, Floats]:
        """Return the (k, n) imports and exports over each link, at the meter."""
        users = self.link_users.astype(np.float64)
        return users @ np.maximum(-market_mw, 0), users @ np.maximum(market_mw, 0)

    def within_links_mw(self, market_mw: Floats, is_unknown: Bools | bool = False) -> Floats:
        """Return the (m, n) powers, with markets that share a full link cut in proportion."""
        steps, left_mw = self.steps, market_mw.copy()
        rooms_mw = np.where(market_mw.sum(axis=0) > 0, steps.export_room_mw, steps.import_room_mw)
        for users, room_mw in zip(
            self.link_users, np.where(is_unknown, np.inf, rooms_mw), strict=True
        ):
            used_mw = abs(left_mw[users].sum(axis=0))
            is_over = used_mw > room_mw
            left_mw[users] *= np.divide(room_mw, used_mw, np.ones_like(used_mw), where=is_over)
        return left_mw

    def within_limits_mw(self, market_mw: Floats) -> Floats:
        """Return the (m, n) powers cut to the links' room, and then to the battery's limits."""
        left_mw, steps = self.within_links_mw(market_mw), self.steps
        used_mw = left_mw.sum(axis=0)
        allowed_mw = used_mw.clip(-steps.charge_limit_mw, steps.discharge_limit_mw)
        share: Floats = np.divide(
            allowed_mw, used_mw, np.ones_like(used_mw), where=allowed_mw != used_mw
        )
        return left_mw * share

    def split_at(self, at_s: Ints) -> Self:
        """Return the problem with steps split at these instants. Parts keep band and clock."""
        steps = self.steps
        index = index_at(steps.start_s, at_s)
        start_s = np.union1d(steps.start_s, at_s[(index >= 0) & (at_s < steps.end_s[index])])
        finer = steps.take(index_at(steps.start_s, start_s))
        end_s = np.minimum(finer.end_s, np.append(start_s[1:], finer.end_s[-1]))
        offsets = np.append(
            np.searchsorted(start_s, steps.start_s[self.offsets[:-1]]), start_s.size
        )
        return replace(self, offsets=offsets, steps=replace(finer, start_s=start_s, end_s=end_s))

    def slice_days(self, first: int, after: int) -> Self:
        return replace(
            self,
            days=self.days[first:after],
            offsets=self.offsets[first : after + 1] - self.offsets[first],
            steps=self.steps.take(slice(self.offsets[first], self.offsets[after])),
            max_drawn_mwh=self.max_drawn_mwh[first:after],
        )

    def take_days(self, index: Ints) -> Self:
        """Return the problem of these days, in this order. A day may be repeated."""
        counts = np.diff(self.offsets)[index]
        return replace(
            self,
            days=tuple(self.days[day] for day in index.tolist()),
            offsets=offsets_of(counts),
            steps=self.steps.take(ranges(self.offsets[index], counts)),
            max_drawn_mwh=self.max_drawn_mwh[index],
        )

    def between(self, start_s: int, end_s: int) -> Self:
        """Return the part within this span. A step that straddles `start_s` is cut there."""
        steps = self.steps
        inside = (steps.end_s > start_s) & (steps.start_s < end_s)
        counts = self.sum_by_day(inside.astype(np.int64))
        steps = steps.take(np.flatnonzero(inside))
        cut_s = np.maximum(start_s - steps.start_s, 0)
        return replace(
            self,
            days=tuple(day for day, count in zip(self.days, counts, strict=True) if count),
            offsets=offsets_of(counts[counts > 0]),
            steps=replace(steps, start_s=steps.start_s + cut_s, clock_s=steps.clock_s + cut_s),
            max_drawn_mwh=self.max_drawn_mwh[counts > 0],
        )

    def without_products(self) -> Self:
        free = (
            MarketTerms(m.name, m.links, m.efficiency, m.rent_eur_per_mwh) for m in self.markets
        )
        return replace(self, markets=tuple(free))

    def at_prices(self, buy_eur_per_mwh: Floats, sell_eur_per_mwh: Floats) -> Self:
        """Return the problem with other prices and no tolls. A site then only limits the power."""
        return self.with_steps(
            market_buy_eur_per_mwh=buy_eur_per_mwh,
            market_sell_eur_per_mwh=sell_eur_per_mwh,
            tolls=None,
            site=self.site and self.site.limits_only(),
        )

    def with_steps(self, **changes: Any) -> Self:
        return replace(self, steps=replace(self.steps, **changes))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the days of several problems, for one battery and one set of markets, as one."""
        return replace(
            parts[0],
            days=tuple(day for part in parts for day in part.days),
            offsets=offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            steps=Steps.join([part.steps for part in parts]),
            max_drawn_mwh=np.concatenate([part.max_drawn_mwh for part in parts]),
        )

    def sum_by_day(self, per_step: Any) -> Any:
        return np.add.reduceat(per_step, self.offsets[:-1], axis=-1)

    @property
    def _efficiency(self) -> Floats:
        return np.array([[market.efficiency] for market in self.markets])

    def _envelope(self, battery_mw: Floats, room_mw: Floats, sign: int) -> Floats:
        """Return each market's limit: the battery's, or the least room of its route's links."""
        limits = [np.vstack([battery_mw, room_mw[list(m.links)]]).min(0) for m in self.markets]
        limits_mw = np.where(self.is_open, limits, 0.0)
        if (bound_mw := self.steps.bound_mw) is None:
            return limits_mw
        return np.asarray(np.fmin(limits_mw, (sign * bound_mw).clip(min=0)))


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A solver's own account of its answer, which the check then recomputes."""

    # (m, n) Power per market at the meter, positive when discharging.
    market_mw: Floats
    # (n,) The charge at the end of each step.
    soc_mwh: Floats
    # (n,) Before wear.
    revenue_eur: Floats
    # Per day: the solver's name, the time it took, and the relative gap that it proved.
    solvers: tuple[str, ...]
    solve_s: Floats
    gap: Floats
    # (r, n) All that is held: what was awarded before, and what the solver has chosen.
    reserve_mw: Floats | None = None

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        held = [part.reserve_mw for part in parts if part.reserve_mw is not None]
        return cls(
            market_mw=np.concatenate([part.market_mw for part in parts], axis=1),
            soc_mwh=np.concatenate([part.soc_mwh for part in parts]),
            revenue_eur=np.concatenate([part.revenue_eur for part in parts]),
            solvers=tuple(name for part in parts for name in part.solvers),
            solve_s=np.concatenate([part.solve_s for part in parts]),
            gap=np.concatenate([part.gap for part in parts]),
            reserve_mw=np.concatenate(held, axis=1) if held else None,
        )
