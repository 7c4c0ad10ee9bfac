"""The `[bidding]` table."""

from typing import Annotated

from pydantic import Field

from crosstide.model.settings import Settings


class Bidding(Settings):
    enabled: Annotated[bool, Field(strict=True)] = False
