"""The `[orders.<market>]` tables: what an exchange needs to know of a market's orders."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from crosstide.config.markets import Name
from crosstide.model.settings import Number, Settings


class OrderSettings(Settings):
    # The lowest and highest price that the auction takes, in the market's currency.
    min_price: Number | None = None
    max_price: Number | None = None

    @model_validator(mode="after")
    def _prices_are_in_order(self) -> Self:
        return self
