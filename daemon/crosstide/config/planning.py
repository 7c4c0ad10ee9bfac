"""The `[planning]`, `[bidding]` and `[economics]` tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from crosstide.model.settings import NonNegative, Number, Positive, Settings
from crosstide.solvers.options import SolverName, SolverOptions


class Planning(Settings):
    price_floor_eur_per_mwh: Number | None = None
    end_soc_mwh: NonNegative | None = None
    min_end_soc_mwh: NonNegative | None = None
    lookahead_hours: Annotated[int, Field(strict=True, ge=0, le=48)] = 0
    solver: SolverName = "auto"
    time_limit_s: Positive = SolverOptions.time_limit_s
    mip_gap: Annotated[float, Field(strict=True, ge=0, le=0.1)] = SolverOptions.mip_gap

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.end_soc_mwh is not None and self.min_end_soc_mwh is not None:
            raise ValueError("give end_soc_mwh or min_end_soc_mwh, not both")
        return self

    @property
    def least_end_soc_mwh(self) -> float | None:
        return self.min_end_soc_mwh if self.end_soc_mwh is None else self.end_soc_mwh

    @property
    def lookahead_days(self) -> int:
        """How many further days the horizon touches."""
        return -(-self.lookahead_hours // 24)

    @property
    def solver_options(self) -> SolverOptions:
        return SolverOptions(self.solver, self.time_limit_s, self.mip_gap)


class Bidding(Settings):
    enabled: Annotated[bool, Field(strict=True)] = False


Share = Annotated[float, Field(strict=True, ge=0, lt=1)]


class Economics(Settings):
    # A year, as a fraction: 0.07 is 7%.
    discount_rate: Share = 0.07
    fixed_cost_eur_per_year: NonNegative = 0.0
    # The share of its trading result that the battery loses each year, to ageing or competition.
    decline_per_year: Share = 0.0
