"""What the shapes of replies share."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
Day = Annotated[str, Field(json_schema_extra={"format": "date"})]
PlanStatus = Literal["final", "provisional", "fallback"]


class Reply(BaseModel):
    # A later version may add fields.
    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)


class Page(Reply):
    next: str | None
    """The path of the following page, or null on the last."""
