"""What routes are given: the daemon, a day, a page size and who is asking."""

import re
from contextlib import suppress
from datetime import date
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import Depends, Header, Path, Query, Request
from pydantic import BeforeValidator

from crosstide.errors import InputError
from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.service.core import Service

# Numbers in paths and queries stay far inside what SQLite can hold.
LARGEST_ID = 10**15
_DAY_HELP = "YYYY-MM-DD, `today` or `tomorrow`, in the configured time zone."


def today(service: Service) -> date:
    return day_of(service.clock(), service.config.zone)


def parse_day(service: Service, text: str) -> date:
    """Return the day that a text names: a date, `today` or `tomorrow`. Else raise InputError."""
    if text in ("today", "tomorrow"):
        return today(service) + ONE_DAY * (text == "tomorrow")
    try:
        return _calendar_day(text)
    except ValueError as error:
        raise InputError(f"day: {error}, or today or tomorrow") from None


def _calendar_day(text: Any) -> date:
    if isinstance(text, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise ValueError("give a day of the calendar as YYYY-MM-DD")


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Running = Annotated[Service, Depends(_service)]


async def _day(service: Running, day: Annotated[str, Path(description=_DAY_HELP)]) -> date:
    return parse_day(service, day)


async def _actor(
    request: Request,
    crosstide_actor: Annotated[
        str, Header(max_length=200, description="A name for the audit trail, percent-encoded.")
    ] = "",
) -> str:
    """Return who is asking, for the audit trail: any name that they gave, and their address."""
    address = request.client.host if request.client else "unknown"
    name = unquote(crosstide_actor)
    if not name.isprintable():
        raise InputError("Crosstide-Actor: give one line of printable text")
    return f"{name}@{address}" if name else address


Day = Annotated[date, Depends(_day)]
CalendarDay = Annotated[date, BeforeValidator(_calendar_day)]
Actor = Annotated[str, Depends(_actor)]
Id = Annotated[int, Path(ge=1, le=LARGEST_ID)]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most entries in one reply.")]
