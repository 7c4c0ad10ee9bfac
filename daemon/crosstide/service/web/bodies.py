"""The bodies of writes."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from crosstide.model.settings import NonNegative

_YEARS = range(2000, 2200)


def _instant(value: Any) -> datetime:
    try:
        at = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError("give a time in ISO 8601, such as 2027-01-15T17:00+01:00") from None
    if at.tzinfo is None:
        raise ValueError("give the time's offset from UTC too, such as +01:00 or Z")
    if at.year not in _YEARS:
        raise ValueError(f"give a year from {_YEARS[0]} to {_YEARS[-1]}")
    return at


def _one_line(text: str) -> str:
    if not text.replace("\N{NO-BREAK SPACE}", " ").isprintable():
        raise ValueError("give one line of printable text")
    return text


Instant = Annotated[datetime, BeforeValidator(_instant)]
Name = Annotated[str, Field(max_length=64), AfterValidator(_one_line)]
Note = Annotated[str, Field(max_length=500), AfterValidator(_one_line)]


class Body(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, frozen=True
    )


class ChargeReport(Body):
    soc_mwh: NonNegative
    """The energy in the cells, from zero to the capacity."""
    measured_at: Instant | None = None
    """Within the last 6 hours, with its offset from UTC. By default, now."""


class Window(Body):
    start: Instant | None = None
    """With its offset from UTC. By default, now."""
    end: Instant | None = None
    """With its offset from UTC. By default, until it is withdrawn."""
    note: Note = ""
    """Shown on the page and kept in the audit trail."""


class OutageDeclaration(Window):
    link: Name | None = None
    """A configured link. By default, the battery."""
    available_mw: NonNegative = 0.0
    """The power that remains. Zero is a full outage."""


class BlockCall(Window):
    """At least one amount must be above zero."""

    floor_mwh: NonNegative = 0.0
    """Energy kept above the minimum charge."""
    headroom_mwh: NonNegative = 0.0
    """Room kept below the capacity."""
    charge_mw: NonNegative = 0.0
    """Charging power held back."""
    discharge_mw: NonNegative = 0.0
    """Discharging power held back."""
