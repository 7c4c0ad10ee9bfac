"""The whole configuration, and the rules that span its tables."""

import logging
from collections.abc import Iterator
from datetime import date
from math import prod
from typing import Annotated, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from crosstide.config.daemon import Daemon
from crosstide.config.delivery import Mqtt, Webhooks
from crosstide.config.island import Island, island_faults
from crosstide.config.markets import Link, Market, Name
from crosstide.config.orders import OrderSettings
from crosstide.config.planning import Bidding, Economics, Planning
from crosstide.config.reserves import MOST_FCR_SHARE_OF_RATING, Reserve
from crosstide.config.series import Timezone
from crosstide.config.site import Site
from crosstide.config.sources import Sources
from crosstide.model.battery import Battery
from crosstide.model.blocking import Block
from crosstide.model.calendar import ONE_DAY, instant_s
from crosstide.model.notices import Notice
from crosstide.model.settings import Settings

# Not structlog, which prints to standard output in a command or a script that sets up no log.
log = logging.getLogger(__name__)


class Config(Settings):
    timezone: Timezone
    battery: Battery
    markets: Annotated[dict[Name, Market], Field(min_length=1, max_length=64)]
    links: Annotated[dict[Name, Link], Field(max_length=64, default_factory=dict)]
    site: Site = Site.model_construct()
    blocking: Annotated[tuple[Block, ...], Field(max_length=1000)] = ()
    reserves: Annotated[dict[Name, Reserve], Field(max_length=16, default_factory=dict)]
    planning: Planning = Planning.model_construct()
    bidding: Bidding = Bidding.model_construct()
    orders: Annotated[dict[Name, OrderSettings], Field(max_length=64, default_factory=dict)]
    economics: Economics = Economics.model_construct()
    island: Island | None = None
    sources: Sources = Sources.model_construct()
    daemon: Daemon = Daemon.model_construct()
    mqtt: Mqtt | None = None
    webhooks: Webhooks = ()

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        faults = [*self._route_faults(), *self._battery_faults(), *self._reserve_faults()]
        faults += island_faults(self.island, self.markets, self.links)
        if faults:
            raise ValueError("; ".join(faults))
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def home(self) -> str:
        return self.market_names[0]

    @property
    def market_names(self) -> list[str]:
        """The home market, then the others as configured."""
        return sorted(self.markets, key=lambda name: bool(self.markets[name].route))

    @property
    def link_names(self) -> list[str]:
        """The links that some route uses."""
        used = {link for market in self.markets.values() for link in market.route}
        return [name for name in self.links if name in used]

    def route_efficiency(self, market: str) -> float:
        """Return the share of energy that the links on this market's route keep: 1 at home."""
        return float(prod(self.links[link].efficiency for link in self.markets[market].route))

    def links_with(self, link_capacity: str) -> list[str]:
        """Return the links whose markets have this `link_capacity`."""
        markets = (each for each in self.markets.values() if each.link_capacity == link_capacity)
        used = {link for market in markets for link in market.route}
        return [name for name in self.link_names if name in used]

    def gate_closure_s(self, day: date) -> int:
        """Return when the first of the energy auctions for this delivery day closes."""
        earliest = min(market.gate_closure for market in self.markets.values())
        return instant_s(day - ONE_DAY, earliest, self.zone)

    def offer_gate_s(self, day: date) -> int:
        """Return when the first reserve binds. Without separate gates, no market binds earlier."""
        gates_s = [self.reserve_gate_s(name, day) for name in self.reserves]
        if gates_s and self.bidding.separate_gates:
            return min(gates_s)
        return min([self.gate_closure_s(day), *gates_s])

    def reserve_gate_s(self, name: str, day: date) -> int:
        return instant_s(day - ONE_DAY, self.reserves[name].gate_closure, self.zone)

    def warnings(self) -> Iterator[str]:
        """Yield a sentence for each setting that is allowed, but is probably a mistake."""
        for name in self.links:
            if name not in self.link_names:  # as when a market is taken out for a while
                advice = "add it to a market's route, or remove it"
                yield f"links.{name} lies on no route and is ignored; {advice}"
        yield from (notice["message"] for notice in self.prequalification_notices())

    def log_warnings(self) -> Self:
        for message in self.warnings():
            log.warning("%s", message)
        return self

    def prequalification_notices(self) -> Iterator[Notice]:
        """Yield a warning for each reserve of FCR that is more than Germany would prequalify.

        It is no error, since other countries may allow more.
        """
        for name, reserve in self.reserves.items():
            rated_mw = reserve.terms(name).rated_mw(self.battery)
            most_mw = round(MOST_FCR_SHARE_OF_RATING * rated_mw, 6)
            if reserve.is_fcr(name) and reserve.max_mw > most_mw:
                message = (
                    f"reserves.{name}.max_mw is {reserve.max_mw:g} MW, but Germany's "
                    f"prequalification for FCR allows at most {MOST_FCR_SHARE_OF_RATING:.0%} of "
                    f"the battery's rating of {rated_mw:g} MW; lower it to {most_mw:g} unless "
                    "your system operator allows more"
                )
                yield Notice(code="prequalification", message=message)

    def _route_faults(self) -> Iterator[str]:
        homes = [name for name, market in self.markets.items() if not market.route]
        if len(homes) != 1:
            found = " and ".join(homes) + " have none" if homes else "all have one"
            yield f"markets: exactly one, the home market, must have no route, but {found}"
        for name in ("power", "deviation") if self.bidding.enabled else ("power",):
            if name in self.markets:
                yield f"markets.{name}: that name would clash with the {name}_mw column"
        for name in self.markets if self.site.series or self.battery.auxiliary_mw else ():
            if name.partition("_")[0] == "site":
                yield f"markets.{name}: that name would clash with the site's columns"
        for name, market in self.markets.items():
            for link in market.route:
                if link not in self.links:
                    known = ", ".join(self.links) or "none"
                    yield f"markets.{name}.route: there is no link {link!r} (links: {known})"
        for link in self.link_names:
            users = {name: each for name, each in self.markets.items() if link in each.route}
            if len({each.link_capacity for each in users.values()}) > 1:
                yield f"markets: {' and '.join(users)} share {link}, so give them one link_capacity"

    def _reserve_faults(self) -> Iterator[str]:
        for name in self.reserves:
            if (clash := f"{name}_reserve") in self.markets:
                yield f"markets.{clash}: that name would clash with the {clash}_mw column"

    def _battery_faults(self) -> Iterator[str]:
        battery, target_mwh = self.battery, self.planning.least_end_soc_mwh
        if target_mwh is not None and not battery.min_soc_mwh <= target_mwh <= battery.capacity_mwh:
            key = "min_end_soc_mwh" if self.planning.end_soc_mwh is None else "end_soc_mwh"
            yield f"planning.{key}: must lie between min_soc_mwh and capacity_mwh"
        has = {
            "floor_mwh plus headroom_mwh": battery.capacity_mwh - battery.min_soc_mwh,
            "charge_mw": battery.charge_mw,
            "discharge_mw": battery.discharge_mw,
        }
        always = sum((block.amounts for block in self.blocking if block.is_always), np.zeros(4))
        for number, block in enumerate(self.blocking, start=1):
            floor, headroom, *power = always + (0 if block.is_always else block.amounts)
            for (what, limit), held in zip(has.items(), (floor + headroom, *power), strict=True):
                if held > limit * (1 + 1e-9):
                    yield f"blocking[{number}]: {what} adds up to {held:g}, of {limit:g} available"
                    return
