"""The `[economics]` table: what turns a year's revenue into a net present value."""

from typing import Annotated

from pydantic import Field

from crosstide.model.settings import NonNegative, Settings

Share = Annotated[float, Field(strict=True, ge=0, lt=1)]


class Economics(Settings):
    # A year, as a fraction: 0.07 is 7%.
    discount_rate: Share = 0.07
    fixed_cost_eur_per_year: NonNegative = 0.0
    # The share of its trading result that the battery loses each year, to ageing or competition.
    decline_per_year: Share = 0.0
