"""The series that a configuration wants, each named by its dotted key."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast

from crosstide.config.markets import TOLLS
from crosstide.config.root import Config
from crosstide.config.series import ProviderSpec, Source, Spec, SumSpec, sources_of, uses_source
from crosstide.inputs.series import Inputs
from crosstide.sources.provider import Query

Purpose = Literal["plan", "forecast", "settlement"]
Table = Literal["markets", "links", "site", "reserves", "island"]
PLAN_ONLY: tuple[Purpose, ...] = ("plan",)


class Role(NamedTuple):
    """What a series is: the kind of table that configures it, and its key there."""

    table: Table
    key: str

    @property
    def is_forecast(self) -> bool:
        return self.key in ("price_forecast", "load_forecast", "wind_forecast")

    @property
    def is_toll(self) -> bool:
        return self.table == "markets" and self.key in TOLLS

    @property
    def is_cost(self) -> bool:
        """Whether the series is a toll or one of the site's, which both bear on a trade's worth."""
        return self.is_toll or self.table == "site"

    @property
    def is_site_limit(self) -> bool:
        return self.table == "site" and self.key.endswith("limit_mw")

    @property
    def is_site_power(self) -> bool:
        return self.table == "site" and not self.key.endswith("_eur_per_mwh")

    @property
    def is_capacity(self) -> bool:
        return self.key in ("capacity_mw", "import_capacity_mw")


def role_of(name: str) -> Role:
    """Return the role of a dotted key. The market's or link's name in it may hold dots."""
    table = cast(Table, name.partition(".")[0])
    return Role(table, name.rpartition(".")[2])


@dataclass(frozen=True)
class RequiredSeries:
    name: str
    specs: tuple[Spec, ...]
    # What a provider is asked, unless its spec says otherwise.
    query: Query
    purpose: Purpose = "plan"

    @property
    def role(self) -> Role:
        return role_of(self.name)

    @property
    def owner(self) -> str:
        """Return the name of the series' market or link."""
        return self.name.partition(".")[2].rpartition(".")[0]

    def query_for(self, spec: ProviderSpec) -> Query:
        query = self.query
        if query.item in ("schedule", "physical"):
            query = replace(query, item=spec.kind or query.item)
        zone = spec.from_zone or spec.zone or query.zone
        return replace(query, zone=zone, to_zone=spec.to_zone or query.to_zone)

    def uses(self, source: str) -> bool:
        return uses_source(self.specs, source)

    @property
    def sources(self) -> list[Source]:
        """Return the list's entries, with each sum replaced by the entries of its terms."""
        return sources_of(self.specs)


def market_key(market: str, key: str) -> str:
    return f"markets.{market}.{key}"


def link_key(link: str, key: str) -> str:
    return f"links.{link}.{key}"


def reserve_key(reserve: str) -> str:
    return f"reserves.{reserve}.price"


def price_keys(config: Config, market: str) -> list[str]:
    """Return the keys of the buying and selling price, which are equal with one price."""
    return [market_key(market, key) for key in config.markets[market].price_keys]


def home_keys(config: Config) -> list[str]:
    """Return the keys without which there is no plan: home prices, and most site series."""
    site = (f"site.{key}" for key in config.site.series if key != "generation")
    return [*valuing_keys(config, config.home), *site]


def lacking_home_keys(config: Config, inputs: Inputs) -> list[str]:
    return [key for key in home_keys(config) if not inputs.series(key).known.all()]


def cost_keys(config: Config) -> list[str]:
    return [need.name for need in required_series(config) if need.role.is_cost]


def valuing_keys(config: Config, market: str) -> list[str]:
    """Return the keys of the series that give a market's prices in euros."""
    rate = [market_key(market, "per_eur")] if config.markets[market].per_eur else []
    return [*dict.fromkeys(price_keys(config, market)), *rate]


def required_series(config: Config) -> list[RequiredSeries]:
    markets = (need for name in config.market_names for need in _market_needs(config, name))
    links = (need for name in config.link_names for need in _link_needs(config, name))
    others = (*_site_needs(config), *_reserve_needs(config), *_island_needs(config))
    return [need for need in (*markets, *links, *others) if need.specs]


def is_synthetic(config: Config) -> bool:
    return any(need.uses("synthetic") for need in required_series(config))


def _market_needs(config: Config, name: str) -> Iterator[RequiredSeries]:
    market, zone = config.markets[name], _zone(config, name)
    price = Query("price", zone, currency=market.currency)
    wanted: dict[str, tuple[Query, Purpose]] = {
        "price": (price, "plan"),
        "buy_price": (price, "plan"),
        "sell_price": (price, "plan"),
        "per_eur": (Query("exchange_rate", currency=market.currency), "plan"),
        "price_forecast": (price, "forecast"),
        "load_forecast": (Query("load", zone), "forecast"),
        "wind_forecast": (Query("wind", zone), "forecast"),
    }
    for key, (query, purpose) in wanted.items():
        yield RequiredSeries(market_key(name, key), getattr(market, key) or (), query, purpose)
    yield from _toll_needs(config, name)


def _toll_needs(config: Config, name: str) -> Iterator[RequiredSeries]:
    """Yield a market's rent in each direction, and its import levy."""
    market, home, zone = config.markets[name], _zone(config, config.home), _zone(config, name)
    outward = market.rent_eur_per_mwh if isinstance(market.rent_eur_per_mwh, tuple) else ()
    wanted = (
        (outward, Query("rent", home, zone, "EUR")),
        (market.import_rent_eur_per_mwh or _asked_back(outward), Query("rent", zone, home, "EUR")),
        (market.import_levy_eur_per_mwh or (), Query("price", zone, currency="EUR")),
    )
    for key, (specs, query) in zip(TOLLS, wanted, strict=True):
        yield RequiredSeries(market_key(name, key), specs, query)


def _site_needs(config: Config) -> Iterator[RequiredSeries]:
    zone = _zone(config, config.home)
    for key, specs in config.site.series.items():
        query = Query("solar" if key == "generation" else "load", zone)
        is_fee = key.endswith("_eur_per_mwh")
        query = Query("price", zone, currency="EUR") if is_fee else query
        yield RequiredSeries(f"site.{key}", specs, query)


def _reserve_needs(config: Config) -> Iterator[RequiredSeries]:
    query = Query("reserve_price", _zone(config, config.home), currency="EUR")
    for name, reserve in config.reserves.items():
        yield RequiredSeries(reserve_key(name), reserve.price, query)


def _link_needs(config: Config, name: str) -> Iterator[RequiredSeries]:
    link = config.links[name]
    near, far = _link_zones(config, name)
    # Capacity differs by direction, so a provider is asked again the other way round.
    import_specs = link.import_capacity_mw or _asked_back(link.capacity_mw)
    wanted: dict[str, tuple[tuple[Spec, ...] | None, Query, Purpose]] = {
        "capacity_mw": (link.capacity_mw, Query("capacity", near, far), "plan"),
        "import_capacity_mw": (import_specs, Query("capacity", far, near), "plan"),
        "flow": (link.flow, Query("schedule", near, far), "plan"),
        "wind": (link.wind, Query("wind", _zone(config, config.home)), "plan"),
        "realised_flow": (link.realised_flow, Query("physical", near, far), "settlement"),
    }
    for key, (specs, query, purpose) in wanted.items():
        yield RequiredSeries(link_key(name, key), specs or (), query, purpose)


def _island_needs(config: Config) -> Iterator[RequiredSeries]:
    island = config.island
    if island is None:
        return
    yield RequiredSeries("island.wind", island.wind, Query("wind", _zone(config, config.home)))
    for side, name in (("home", config.home), ("foreign", island.market)):
        zone, currency = _zone(config, name), config.markets[name].currency
        price, load = getattr(island, f"{side}_price"), getattr(island, f"{side}_load")
        yield RequiredSeries(
            f"island.{side}_price", price or (), Query("price", zone, currency=currency)
        )
        yield RequiredSeries(f"island.{side}_load", load, Query("load", zone))


def _asked_back(specs: tuple[Spec, ...]) -> tuple[Spec, ...]:
    """Return the same sources for the opposite direction, if one of them is a provider."""
    has_provider = any(isinstance(spec, ProviderSpec) for spec in sources_of(specs))
    return tuple(map(_reversed, specs)) if has_provider else ()


def _reversed(spec: Spec) -> Spec:
    if isinstance(spec, SumSpec):
        return spec.model_copy(update={"sum": tuple(tuple(map(_reversed, t)) for t in spec.sum)})
    if not isinstance(spec, ProviderSpec):
        return spec
    zones = {"zone": None, "from_zone": spec.to_zone, "to_zone": spec.from_zone or spec.zone}
    return spec.model_copy(update=zones)


def _zone(config: Config, market: str) -> str:
    return config.markets[market].zone or market


def _link_zones(config: Config, name: str) -> tuple[str, str]:
    """Return the zones at a link's ends, from the markets whose routes use it."""
    zone_at = {market.route: _zone(config, key) for key, market in config.markets.items()}
    route = min((route for route in zone_at if name in route), key=len)
    position, link = route.index(name), config.links[name]
    near = zone_at.get(route[:position], zone_at[()])
    far = zone_at.get(route[: position + 1], zone_at[route])
    return link.from_zone or near, link.to_zone or far
