"""From inputs to the problem that the solvers are given."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property

import numpy as np

from crosstide.config.markets import TOLLS
from crosstide.config.root import Config
from crosstide.inputs.required import (
    link_key,
    market_key,
    price_keys,
    required_series,
    reserve_key,
    role_of,
)
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import HOUR_S, day_edges_s, wall_clock_s
from crosstide.model.events import Event
from crosstide.model.limits import Limits, link_room_mw
from crosstide.model.notices import Notice
from crosstide.model.problem import MarketTerms, Problem, Steps, Tolls
from crosstide.model.reserves import HeldReserve, Reserves, ReserveTerms
from crosstide.model.series import Grid, Series
from crosstide.model.site import Site
from crosstide.planning.site_ahead import room_ahead_mw


def build_problem(
    config: Config,
    inputs: Inputs,
    events: Sequence[Event] = (),
    step_minutes: int = 60,
    chooses_reserves: bool = False,
    is_for_bids: bool = False,
) -> Problem:
    """Return the problem for all of `inputs.days`, even those that lack some home prices.

    Steps are as long as the prices and the site's series allow, and at most `step_minutes`. Unless
    it `chooses_reserves`, the problem holds only those that are awarded, which are among the
    events. If it `is_for_bids`, steps that are short for the site's sake do not shorten products.
    """
    builder, battery = _Builder(config, inputs, events, step_minutes), config.battery
    cycles = np.inf if battery.max_cycles_per_day is None else battery.max_cycles_per_day
    markets = tuple(_terms(config, name) for name in config.market_names)
    return Problem(
        battery=battery,
        markets=builder.bid_terms(markets)[0] if is_for_bids else markets,
        link_names=tuple(config.link_names),
        days=inputs.days,
        offsets=builder.grid.offsets,
        steps=replace(builder.steps(), reserves=builder.reserves(chooses_reserves)),
        max_drawn_mwh=np.full(len(inputs.days), cycles * battery.capacity_mwh),
        reserves=builder.reserve_terms,
        is_cut_for_site=bool(builder.is_cut.any()),
        bought_links=tuple(map(config.link_names.index, config.links_with("bought"))),
    )


def bid_terms_by_day(config: Config, inputs: Inputs) -> dict[date, tuple[MarketTerms, ...]]:
    """Return for each day the markets, with the products that its bids keep to."""
    markets = tuple(_terms(config, name) for name in config.market_names)
    return dict(zip(inputs.days, _Builder(config, inputs, (), 60).bid_terms(markets), strict=True))


def has_home_prices(problem: Problem) -> Bools:
    """Return for each day whether its home prices are complete, so that it can be planned."""
    return np.logical_and.reduceat(problem.is_open[0], problem.offsets[:-1])


def _terms(config: Config, name: str) -> MarketTerms:
    market = config.markets[name]
    return MarketTerms(
        name=name,
        links=tuple(config.link_names.index(link) for link in market.route),
        efficiency=config.route_efficiency(name),
        rent_eur_per_mwh=market.flat_rent_eur_per_mwh or 0.0,
        product_minutes=market.product_minutes,
    )


class _Builder:
    def __init__(
        self, config: Config, inputs: Inputs, events: Sequence[Event], step_minutes: int
    ) -> None:
        self.config, self.inputs = config, inputs
        edges_s = day_edges_s(inputs.days, config.zone)
        self.span_s = int(edges_s[0]), int(edges_s[-1])
        self.price_grid = self.grid = self._grid_of(config.market_names, edges_s, step_minutes)
        for key in config.site.series:
            self.grid = self.grid.following(self._site_values(f"site.{key}"))
        self.site = self._site()
        room_mw = self.site.room_mw if self.site else None
        ahead_mw = room_ahead_mw(config, inputs, edges_s) if self.site else None
        self.limits = Limits(
            config.battery, config.blocking, events, self.grid, config.zone, room_mw, ahead_mw
        )
        self.awards = [
            each
            for each in events
            if isinstance(each, HeldReserve) and self.span_s[0] <= each.start_s < self.span_s[1]
        ]
        # An award outlasts the settings of its reserve.
        terms = {name: each.terms(name) for name, each in config.reserves.items()}
        terms |= {a.reserve: ReserveTerms(a.reserve) for a in self.awards if a.reserve not in terms}
        self.reserve_terms = tuple(terms.values())

    @property
    def is_cut(self) -> Bools:
        """Per day: whether the site's series need shorter steps than the prices do."""
        return self.grid.slots_per_step < self.price_grid.slots_per_step

    def bid_terms(self, markets: tuple[MarketTerms, ...]) -> list[tuple[MarketTerms, ...]]:
        """Return each day's markets. On a day that is cut, a product lasts a step of its prices."""
        if not self.is_cut.any():
            return [markets] * len(self.inputs.days)
        grids = [self._grid_of([each.name], self.grid.day_edges_s, 60) for each in markets]
        own = np.array([grid.slots_per_step for grid in grids])
        return [
            tuple(
                replace(market, product_minutes=market.product_minutes or 15 * slots)
                for market, slots in zip(markets, day, strict=True)
            )
            for day in np.where(self.is_cut, own, self.grid.slots_per_step).T.tolist()
        ]

    def _grid_of(self, markets: Sequence[str], edges_s: Ints, most_minutes: int) -> Grid:
        keys = {key for name in markets for key in price_keys(self.config, name)}
        return Grid.for_prices(edges_s, [self._series(key) for key in keys], most_minutes)

    def _site_values(self, key: str) -> Floats:
        """Return a value for each quarter-hour. Missing or negative generation counts as none."""
        values = self._series(key).values
        return np.nan_to_num(values).clip(min=0) if key == "site.generation" else values

    def steps(self) -> Steps:
        config, edges_s = self.config, self.grid.edges_s
        prices = np.array([self._prices_eur_per_mwh(name) for name in config.market_names])
        links = np.array([self._link_mw(name) for name in config.link_names])
        links = links.reshape(len(config.link_names), 4, edges_s.size - 1)
        power_mw, blocked = self.limits.power_mw(), self.limits.blocked
        band = self._band_mwh()
        return Steps(
            start_s=edges_s[:-1],
            end_s=edges_s[1:],
            clock_s=wall_clock_s(edges_s[:-1], config.zone),
            market_buy_eur_per_mwh=prices[:, 0].copy(),
            market_sell_eur_per_mwh=prices[:, 1].copy(),
            charge_limit_mw=power_mw[0],
            discharge_limit_mw=power_mw[1],
            import_room_mw=links[:, 0] * config.battery.charge_limit_scale,
            export_room_mw=links[:, 1] * config.battery.discharge_limit_scale,
            link_flow_mw=links[:, 2].copy(),
            link_capacity_mw=links[:, 3].copy(),
            soc_floor_mwh=band[0],
            soc_ceiling_mwh=band[1],
            blocked_floor_mwh=blocked[0],
            blocked_headroom_mwh=blocked[1],
            blocked_charge_mw=blocked[2],
            blocked_discharge_mw=blocked[3],
            tolls=self._tolls(),
            site=self.site,
            needed_later_mwh=self.limits.needed_later_mwh() if self.site else None,
        )

    def reserves(self, is_choosing: bool) -> Reserves | None:
        if not self.reserve_terms:
            return None
        start_s, names = self.grid.edges_s[:-1], [each.name for each in self.reserve_terms]
        held_mw, open_mw = np.zeros((2, len(names), start_s.size))
        price, block = held_mw + np.nan, np.zeros(held_mw.shape, np.int64)
        for index, (name, reserve) in enumerate(self.config.reserves.items()):
            block[index] = wall_clock_s(start_s, self.config.zone) // (reserve.block_hours * HOUR_S)
            if is_choosing:
                price[index] = self._per_step(reserve_key(name))
                # A reserve's period is not for sale unless all of it has a price.
                in_block = block[index] - block[index].min()
                pays = np.bincount(in_block, price[index])[in_block] > 0
                open_mw[index] = reserve.max_mw * pays
        for award in self.awards:
            at = names.index(award.reserve), award.covers(start_s)
            held_mw[at], price[at] = award.power_mw, award.price_eur_per_mw_h
        return Reserves(price, held_mw, open_mw, block)

    def _band_mwh(self) -> Floats:
        """Return the range of charge in which the most of each reserve could be offered.

        A day with no end target ends within it.
        """
        config, planning = self.config, self.config.planning
        if planning.least_end_soc_mwh is not None or not config.reserves:
            return self.limits.band_mwh(planning.least_end_soc_mwh, planning.end_soc_mwh)
        wanted = [(each.terms(name), each.max_mw) for name, each in config.reserves.items()]
        hours = max(each.block_hours for each in config.reserves.values())
        return self.limits.band_mwh(*self.limits.ready_mwh(wanted, hours))

    def _tolls(self) -> Tolls | None:
        config, nothing = self.config, np.zeros(self.grid.edges_s.size - 1)
        if not any(role_of(key).is_toll for key in self.wanted):
            return None
        rows = []
        for name in config.market_names:
            market, keys = config.markets[name], [market_key(name, key) for key in TOLLS]
            number = market.rent_eur_per_mwh if isinstance(market.rent_eur_per_mwh, float) else 0.0
            outward = self._given(keys[0], nothing + number - (market.flat_rent_eur_per_mwh or 0))
            rows.append([outward, self._given(keys[1], outward), self._given(keys[2], nothing)])
        return Tolls(*np.array(rows).swapaxes(0, 1))

    def _site(self) -> Site | None:
        """Return the site in the grid's steps, within which none of its series changes."""
        config, nothing = self.config, np.zeros(self.grid.edges_s.size - 1)
        if not (config.site.series or config.battery.auxiliary_mw):
            return None
        has_generation = "site.generation" in self.wanted
        generation_mw = (
            self.grid.mean(self._site_values("site.generation")) if has_generation else nothing
        )
        load_mw = self._given("site.load", nothing)
        fees = [self._given(f"site.{way}_fee_eur_per_mwh", nothing) for way in ("import", "export")]
        limits_mw = [
            self.grid.least(self._series(key).values) if key in self.wanted else nothing + np.inf
            for key in ("site.import_limit_mw", "site.export_limit_mw")
        ]
        return Site(
            is_known=~np.isnan(sum((load_mw, *fees, *limits_mw), nothing)),
            generation_mw=generation_mw,
            must_run_mw=nothing if config.site.curtailable else generation_mw,
            load_mw=np.nan_to_num(load_mw),
            auxiliary_mw=nothing + config.battery.auxiliary_mw,
            import_limit_mw=np.nan_to_num(limits_mw[0], nan=np.inf, posinf=np.inf),
            export_limit_mw=np.nan_to_num(limits_mw[1], nan=np.inf, posinf=np.inf),
            import_fee_eur_per_mwh=np.nan_to_num(fees[0]),
            export_fee_eur_per_mwh=np.nan_to_num(fees[1]),
        )

    @cached_property
    def wanted(self) -> set[str]:
        return {need.name for need in required_series(self.config)}

    def _given(self, key: str, default: Floats) -> Floats:
        return self._per_step(key) if key in self.wanted else default

    def _prices_eur_per_mwh(self, name: str) -> Floats:
        """Return the (2, n) buying and selling prices, converted to euros and then floored."""
        prices = np.array([self._per_step(key) for key in price_keys(self.config, name)])
        if self.config.markets[name].per_eur:
            prices /= self._per_step(market_key(name, "per_eur"))
        floor = self.config.planning.price_floor_eur_per_mwh
        return prices if floor is None else np.maximum(prices, floor)

    def _link_mw(self, name: str) -> list[Floats]:
        """Return a link's room to import, room to export, expected flow and export capacity."""
        link = self.config.links[name]
        flow_mw = self._per_step(link_key(name, "flow"))
        if link.wind_share:
            flow_mw = flow_mw + link.wind_share * self._per_step(link_key(name, "wind"))
        export_mw = import_mw = self._per_step(link_key(name, "capacity_mw"))
        if link_key(name, "import_capacity_mw") in self.inputs.by_name:
            import_mw = self._per_step(link_key(name, "import_capacity_mw"))
        available_mw = self.limits.available_mw(name)
        # Whoever buys capacity takes it from the others, so their flow leaves all of it.
        others_mw = np.zeros_like(flow_mw) if name in self.config.links_with("bought") else flow_mw
        return [
            link_room_mw(-others_mw, import_mw, link.reserved_mw, available_mw),
            link_room_mw(others_mw, export_mw, link.reserved_mw, available_mw),
            flow_mw,
            np.minimum(export_mw, available_mw),
        ]

    def _series(self, key: str) -> Series:
        return self.inputs.series(key).window(*self.span_s)

    def _per_step(self, key: str) -> Floats:
        return self.grid.mean(self._series(key).values)


def without_end_target(config: Config) -> Config:
    """Return the configuration with no end target, which is not worth trading blind for."""
    # Being ready for reserves stands in for a target, unless there is one that asks for nothing.
    targets = {"end_soc_mwh": None, "min_end_soc_mwh": 0.0 if config.reserves else None}
    planning = config.planning.model_copy(update=targets)
    return config.model_copy(update={"planning": planning})


def fallback_problem(problem: Problem) -> Problem:
    """Return the problem of a day without prices, whose optimum trades as little as it can.

    Only the home market is open, and every trade in it loses money.
    """
    price = np.full_like(problem.steps.market_buy_eur_per_mwh, np.nan)
    price[0] = 1.0
    return problem.at_prices(price, -price).with_steps(unpriced_site=problem.site)


def fallback_notice(because: str) -> Notice:
    message = (
        f"fallback: {because}. This plan holds the charge and moves it only to honour blocking, "
        "at a cost that is not known"
    )
    return Notice(code="fallback", message=message)
