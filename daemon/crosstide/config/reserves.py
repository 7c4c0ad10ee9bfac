"""The `[reserves.<name>]` tables."""

from datetime import time
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from crosstide.config.series import Specs, has_negative_number, uses_source
from crosstide.model.reserves import Direction, ReserveTerms
from crosstide.model.settings import ClockTime, NonNegative, Settings

# Germany's prequalification asks a battery for 1.25 times its FCR in power.
MOST_FCR_SHARE_OF_RATING = 0.8


class Reserve(Settings):
    # In EUR per MW and hour.
    price: Specs
    max_mw: NonNegative
    direction: Direction = "both"
    block_hours: Literal[1, 2, 3, 4, 6, 8, 12, 24] = 4
    sustain_minutes: Annotated[float, Field(strict=True, ge=0, le=1440)] = 25.0
    lot_mw: NonNegative = 1.0
    gate_closure: ClockTime = time(8)

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if has_negative_number(self.price):
            raise ValueError("price must not be negative")
        if uses_source(self.price, "persistence"):
            raise ValueError("persistence cannot give prices: old prices would pass for new")
        return self

    def is_fcr(self, name: str) -> bool:
        """Return whether this reserve is FCR, by its name or by its provider."""
        return "fcr" in name.lower() or uses_source(self.price, "regelleistung")

    def terms(self, name: str) -> ReserveTerms:
        return ReserveTerms(name, self.direction, self.sustain_minutes, self.lot_mw)
