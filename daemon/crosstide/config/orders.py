"""The `[orders.<market>]` tables: what an exchange needs to know of a market's orders."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from crosstide.config.markets import Name
from crosstide.config.series import ConfigPath
from crosstide.model.settings import Settings

# What an id may hold in braces.
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_OF_AUCTION = ("day", "auction_day")
_OF_CONTRACT = ("number", "number2", "number3")


def _template(*known: str) -> AfterValidator:
    def checked(text: str) -> str:
        rest = PLACEHOLDER.sub(lambda found: "" if found[1] in known else "{", text)
        if not text.isprintable() or {"{", "}"} & set(rest):
            names = ", ".join(f"{{{name}}}" for name in known)
            raise ValueError(f"give one line of text, in which only {names} are in braces")
        return text

    return AfterValidator(checked)


Id = Annotated[str, Field(min_length=1, max_length=200)]


class OrderSettings(Settings):
    portfolio: Name | None = None
    # By default the market's zone.
    area: Name | None = None
    auction_id: Annotated[Id, _template(*_OF_AUCTION)] | None = None
    contract_id: Annotated[Id, _template(*_OF_AUCTION, *_OF_CONTRACT)] | None = None
    # By default the sheet's product.
    contract_minutes: Literal[15, 30, 60] | None = None
    # A saved reply to the exchange's `GET /auctions`, in place of the ids above.
    listing: ConfigPath | None = None
    # The lowest and the highest price that the auction takes, in the market's currency.
    min_price: Annotated[float, Field(strict=True, ge=-1e7, le=0)] | None = None
    max_price: Annotated[float, Field(strict=True, gt=0, le=1e7)] | None = None

    @model_validator(mode="after")
    def _contracts_differ(self) -> Self:
        if self.contract_id and not set(PLACEHOLDER.findall(self.contract_id)) & {*_OF_CONTRACT}:
            raise ValueError("contract_id needs {number}, {number2} or {number3}")
        return self
