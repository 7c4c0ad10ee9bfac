"""The island's market as a source: from gathered series to series of prices and flows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from crosstide.config.island import Island
from crosstide.config.root import Config
from crosstide.config.series import ProviderSpec
from crosstide.errors import InputError
from crosstide.inputs.fill import adjusted
from crosstide.inputs.required import link_key, market_key, required_series
from crosstide.inputs.series import ISLAND_ORIGIN, Input
from crosstide.model.arrays import Floats, Ints
from crosstide.model.island import Clearing, IslandMarket, clear
from crosstide.model.series import Series


def island_of(config: Config) -> Island:
    if config.island is None:
        raise InputError(
            "island: this needs an [island] table with market, wind, home_load and foreign_load; "
            "see docs/explanation/island.md and config/offshore-hub.toml"
        )
    return config.island


def island_input_names(config: Config) -> list[str]:
    """Return the keys of the series that the island's market is cleared from."""
    island = island_of(config)
    names = {
        *_price_names(config),
        *(f"island.{key}" for key in ("wind", "home_load", "foreign_load")),
        *(market_key(name, "per_eur") for name in _markets_by_node(config)),
        *(
            link_key(link, key)
            for link in config.markets[island.market].route
            for key in ("capacity_mw", "import_capacity_mw")
        ),
    }
    return [need.name for need in required_series(config) if need.name in names]


def _price_names(config: Config) -> tuple[str, str]:
    island = island_of(config)
    return (
        "island.home_price" if island.home_price else market_key(config.home, "price"),
        "island.foreign_price" if island.foreign_price else market_key(island.market, "price"),
    )


def _markets_by_node(config: Config) -> dict[str, int]:
    """Return each market's node, which is its place along the island's route."""
    route = config.markets[island_of(config).market].route
    markets = config.markets.items()
    return {name: len(m.route) for name, m in markets if m.route == route[: len(m.route)]}


@dataclass(frozen=True, eq=False)
class IslandRun:
    """The island's market over one span, cleared once however many series are taken from it."""

    config: Config
    inputs: Mapping[str, Input]

    @classmethod
    def of(cls, config: Config, by_name: Mapping[str, Input]) -> Self:
        return cls(config, {name: by_name[name] for name in island_input_names(config)})

    @property
    def route(self) -> tuple[str, ...]:
        return self.config.markets[island_of(self.config).market].route

    @property
    def start_s(self) -> int:
        return self.inputs["island.wind"].series.start_s

    @cached_property
    def market(self) -> IslandMarket:
        island = island_of(self.config)
        shores = zip((self.config.home, island.market), _price_names(self.config), strict=True)
        wind_mw = self._values("island.wind")
        direct_mw = np.full(wind_mw.size, island.direct_capacity_mw)
        outward_mw = [self._values(link_key(link, "capacity_mw")) for link in self.route]
        inward_mw = [
            self._values(key)
            if (key := link_key(link, "import_capacity_mw")) in self.inputs
            else mw
            for link, mw in zip(self.route, outward_mw, strict=True)
        ]
        return IslandMarket(
            price_eur_per_mwh=np.array([self._values(key) / self._rate(m) for m, key in shores]),
            load_mw=np.array([self._values(f"island.{side}_load") for side in ("home", "foreign")]),
            wind_mw=wind_mw,
            outward_mw=np.array([*outward_mw, direct_mw]),
            inward_mw=np.array([*inward_mw, direct_mw]),
            block_mw=island.block_mw,
            bid_share=island.bid_share,
        )

    @cached_property
    def clearing(self) -> Clearing:
        return clear(self.market)

    @cached_property
    def step_minutes(self) -> Ints:
        """Return each step's length: that of the finest input, and at most an hour."""
        minutes = [each.series.step_minutes for each in self.inputs.values()]
        finest: Ints = np.minimum(np.min(minutes, axis=0), 60)
        return finest

    def fill(self, result: Input, name: str, spec: ProviderSpec) -> Input:
        """Add the price or the flow of that dotted name, with what kept it from being whole."""
        lacking = [key for key, each in self.inputs.items() if not each.series.known.all()]
        if lacking:
            result = result.failed(f"the island's market lacks {', '.join(lacking)}")
        values = self._results[name]
        series = Series(self.start_s, values, self.step_minutes * ~np.isnan(values))
        return result.filled_from(adjusted(series, spec), ISLAND_ORIGIN)

    @cached_property
    def _results(self) -> dict[str, Floats]:
        prices, flows_mw = self.clearing.price_eur_per_mwh, self.clearing.flow_mw
        nodes = _markets_by_node(self.config).items()
        return {
            **{market_key(name, "price"): prices[node] * self._rate(name) for name, node in nodes},
            **{link_key(link, "flow"): flows_mw[line] for line, link in enumerate(self.route)},
        }

    def _values(self, name: str) -> Floats:
        return self.inputs[name].series.values

    def _rate(self, market: str) -> Floats | float:
        key = market_key(market, "per_eur")
        return self._values(key) if key in self.inputs else 1.0
