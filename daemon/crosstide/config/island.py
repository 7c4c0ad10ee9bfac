"""The `[island]` table: an offshore wind hub on the way to a foreign market."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from crosstide.config.markets import Link, Market
from crosstide.config.series import Specs, uses_source
from crosstide.model.settings import NonNegative, Settings


class Island(Settings):
    # The foreign market whose route is two links, with the island between them.
    market: str
    wind: Specs
    home_load: Specs
    foreign_load: Specs
    # Each market's price without the island, in its own currency; by default its `price`.
    home_price: Specs | None = None
    foreign_price: Specs | None = None
    # A line from shore to shore that passes the island by.
    direct_capacity_mw: NonNegative = 0.0
    block_mw: NonNegative = 1000.0
    bid_share: Annotated[float, Field(strict=True, gt=0, le=1)] = 0.95


def island_faults(
    island: Island | None, markets: Mapping[str, Market], links: Mapping[str, Link]
) -> Iterator[str]:
    """Yield what is wrong with the table, or with the series that ask for its results."""
    users = [
        *(f"markets.{name}.{key}" for name, table in markets.items() for key in _users(table)),
        *(f"links.{name}.{key}" for name, table in links.items() for key in _users(table)),
    ]
    if island is None:
        yield from (f'{key}: source = "island" needs an [island] table' for key in users)
        return
    route = markets[island.market].route if island.market in markets else ()
    if len(route) != 2:
        yield "island.market: name a market whose route is two links, with the island between them"
        return
    reached = [name for name, market in markets.items() if market.route in ((), route[:1], route)]
    results = [*(f"markets.{name}.price" for name in reached), *(f"links.{x}.flow" for x in route)]
    for key in (*users, *(f"island.{key}" for key in _users(island))):
        if key not in results:
            yield f"{key}: the island gives only {', '.join(results)}"
    yield from _input_faults(island, markets, links)


def _uses(specs: object, source: str = "island") -> bool:
    return isinstance(specs, tuple) and uses_source(specs, source)


def _users(table: Settings) -> list[str]:
    return [key for key, value in table if _uses(value)]


def _input_faults(
    island: Island, markets: Mapping[str, Market], links: Mapping[str, Link]
) -> Iterator[str]:
    route = markets[island.market].route
    for key in ("home_price", "foreign_price"):
        if _uses(getattr(island, key), "persistence"):
            yield f"island.{key}: persistence cannot give prices: old prices would pass for new"
    for name, market in markets.items():
        key = "foreign_price" if name == island.market else "" if market.route else "home_price"
        if key and not getattr(island, key) and (not market.price or _uses(market.price)):
            yield f"island.{key}: give the price of {name} without the island"
    for name in route:
        if name in links and links[name].wind and _uses(links[name].flow):
            yield f"links.{name}.wind: the island's flow already carries its wind"
