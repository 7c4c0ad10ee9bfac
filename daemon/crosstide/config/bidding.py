"""The `[bidding]` table."""

from typing import Annotated

from pydantic import Field

from crosstide.model.settings import Settings


class Bidding(Settings):
    enabled: Annotated[bool, Field(strict=True)] = False
    # How long before the earliest gate closure the first bid sheet appears.
    lead_minutes: Annotated[int, Field(strict=True, ge=5, le=720)] = 180
