"""The `[markets.<name>]` and `[links.<name>]` tables."""

from datetime import time
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from crosstide.config.series import NumberOrSpecs, Specs, has_negative_number, uses_source
from crosstide.model.settings import LISTED, ClockTime, Efficiency, NonNegative, Number, Settings


def _printable(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()):
        raise ValueError("a name is 1 to 64 printable characters")
    return name


Name = Annotated[str, AfterValidator(_printable)]


# What is paid to cross a market's route.
TOLLS = ("rent_eur_per_mwh", "import_rent_eur_per_mwh", "import_levy_eur_per_mwh")


class Market(Settings):
    price: Specs | None = None
    buy_price: Specs | None = None
    sell_price: Specs | None = None
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "EUR"
    per_eur: Specs | None = None
    route: Annotated[tuple[str, ...], LISTED] = ()
    rent_eur_per_mwh: NumberOrSpecs = 0.0
    import_rent_eur_per_mwh: Specs | None = None
    import_levy_eur_per_mwh: Specs | None = None
    product_minutes: Literal[15, 30, 60] | None = None
    # The bidding zone that providers are asked for; by default the market's name.
    zone: str | None = None
    # For bids and look-ahead only.
    gate_closure: ClockTime = time(12)
    lot_mw: NonNegative = 0.0
    exclusive_groups: Annotated[int, Field(strict=True, ge=0, le=24)] = 0
    blocks_per_group: Annotated[int, Field(strict=True, ge=1, le=100)] = 24
    price_forecast: Specs | None = None
    load_forecast: Specs | None = None
    wind_forecast: Specs | None = None

    @model_validator(mode="after")
    def _has_prices_in_a_known_currency(self) -> Self:
        given = tuple(map(bool, (self.price, self.buy_price, self.sell_price)))
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either price, or both buy_price and sell_price")
        if self.currency != "EUR" and not self.per_eur:
            raise ValueError(f"give per_eur, the number of {self.currency} that a euro buys")
        if self.currency == "EUR" and self.per_eur:
            raise ValueError("per_eur needs a currency other than EUR")
        if any(isinstance(spec, float) and spec <= 0 for spec in self.per_eur or ()):
            raise ValueError("per_eur must be above zero")
        prices = (*(self.price or ()), *(self.buy_price or ()), *(self.sell_price or ()))
        if uses_source(prices, "persistence"):
            raise ValueError("persistence cannot give prices: old prices would pass for new")
        return self

    @model_validator(mode="after")
    def _route_is_sound(self) -> Self:
        if len(set(self.route)) < len(self.route):
            raise ValueError("route names a link twice")
        for key in TOLLS:
            if (value := getattr(self, key)) and not self.route:
                raise ValueError(f"{key} needs a route")
            if isinstance(value, tuple) and has_negative_number(value):
                raise ValueError(f"{key} must not be negative")
        return self

    @property
    def flat_rent_eur_per_mwh(self) -> float | None:
        """The rent as one number, or None if it is a series or differs by direction."""
        rent = self.rent_eur_per_mwh
        return None if isinstance(rent, tuple) or self.import_rent_eur_per_mwh else rent

    @property
    def price_keys(self) -> tuple[str, str]:
        """The keys that hold its buying and its selling price."""
        return ("price", "price") if self.price else ("buy_price", "sell_price")


class Link(Settings):
    # Away from the battery; and towards it too, unless import_capacity_mw is given.
    capacity_mw: Specs
    import_capacity_mw: Specs | None = None
    efficiency: Efficiency = 1.0
    flow: Specs
    wind: Specs | None = None
    wind_share: Number = 0.0
    reserved_mw: NonNegative = 0.0
    # For settlement only.
    realised_flow: Specs | None = None
    # The zones that providers are asked for; by default those of the markets at its ends.
    from_zone: str | None = None
    to_zone: str | None = None

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if bool(self.wind) != ("wind_share" in self.model_fields_set):
            raise ValueError("wind and wind_share go together")
        if has_negative_number((*self.capacity_mw, *(self.import_capacity_mw or ()))):
            raise ValueError("capacity_mw must not be negative")
        return self
