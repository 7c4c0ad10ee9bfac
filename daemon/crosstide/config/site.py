"""The `[site]` table: what shares the battery's grid connection."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from crosstide.config.series import ProviderSpec, Specs, has_negative_number, sources_of
from crosstide.model.settings import Settings


class Site(Settings):
    generation: Specs | None = None
    curtailable: Annotated[bool, Field(strict=True)] = True
    load: Specs | None = None
    import_limit_mw: Specs | None = None
    export_limit_mw: Specs | None = None
    import_fee_eur_per_mwh: Specs | None = None
    export_fee_eur_per_mwh: Specs | None = None

    @model_validator(mode="after")
    def _has_sound_series(self) -> Self:
        for key, specs in self.series.items():
            if has_negative_number(specs):
                raise ValueError(f"{key} must not be negative")
            sources = {s.source for s in sources_of(specs) if isinstance(s, ProviderSpec)}
            if key.endswith("limit_mw") and sources - {"persistence"}:
                raise ValueError(
                    f"{key} must come from numbers, windows or files: no source has it"
                )
        return self

    @property
    def series(self) -> dict[str, Specs]:
        """The site's series that are given, by key."""
        return {key: value for key, value in self if isinstance(value, tuple)}
