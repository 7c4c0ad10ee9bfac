"""Routes by which operators tell the daemon of the real battery, and read what they told it."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Annotated, Any
from unicodedata import category

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Query, Response
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from crosstide.errors import InputError
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Event, Outage
from crosstide.model.settings import NonNegative
from crosstide.service import control
from crosstide.service.core import Service
from crosstide.service.web import schemas
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.status import open_events
from crosstide.service.web.wiring import LARGEST_ID, Actor, Id, Limit, Running

_YEARS = range(2000, 2200)
# Python calls these unprintable, as it does every space but one, yet ordinary writing has them.
_JOINERS = "\N{ZERO WIDTH NON-JOINER}\N{ZERO WIDTH JOINER}"


def _instant(value: Any) -> datetime:
    """Parse a time in ISO 8601, which must have an offset and a plausible year."""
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
    if not all(c.isprintable() or c in _JOINERS or category(c) == "Zs" for c in text):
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


router = APIRouter(tags=["operations"])


@router.post("/soc", responses=answers(schemas.ChargeReported, 403, 413, 422))
async def report_charge(service: Running, body: ChargeReport, actor: Actor) -> Response:
    """Replans the rest of today, and tomorrow, from a measured charge."""
    at_s = _seconds(body.measured_at)
    return json_reply(
        await written(lambda: control.report_charge(service, body.soc_mwh, at_s, actor))
    )


@router.get("/outages", responses=answers(schemas.OutageList))
def list_outages(service: Running) -> Response:
    """Lists the outages that are in force or still to come."""
    return json_reply({"outages": open_events(service, "outage")})


@router.post(
    "/outages", status_code=201, responses=answers(schemas.OutageChanged, 403, 413, 422, status=201)
)
async def declare_outage(service: Running, body: OutageDeclaration, actor: Actor) -> Response:
    """Declares an outage or a derating. Where they overlap, the lowest `available_mw` applies."""
    if body.link is None:
        _refuse_beyond_battery(service, {"available_mw": body.available_mw})
    outage = partial(Outage, link=body.link, available_mw=body.available_mw)
    return json_reply(await written(lambda: _declare(service, outage, body, actor)), 201)


@router.delete("/outages/{id}", responses=answers(schemas.OutageChanged, 403, 404, 422))
async def withdraw_outage(service: Running, id: Id, actor: Actor) -> Response:
    """Ends it now. Doing so twice changes nothing."""
    return json_reply(await written(lambda: control.withdraw(service, "outage", id, actor)))


@router.get("/blocks", responses=answers(schemas.BlockList))
def list_blocks(service: Running) -> Response:
    """The emergency blocks in force or still to come, without the configured ones."""
    return json_reply({"blocks": open_events(service, "block")})


@router.post(
    "/blocks", status_code=201, responses=answers(schemas.BlockChanged, 403, 413, 422, status=201)
)
async def call_block(service: Running, body: BlockCall, actor: Actor) -> Response:
    """Holds energy or power back for an emergency. Blocks add up."""
    amounts = body.model_dump(include=set(Blocked.model_fields))
    _refuse_beyond_battery(service, amounts)
    block = partial(EmergencyBlock, blocked=Blocked(**amounts))
    return json_reply(await written(lambda: _declare(service, block, body, actor)), 201)


@router.delete("/blocks/{id}", responses=answers(schemas.BlockChanged, 403, 404, 422))
async def release_block(service: Running, id: Id, actor: Actor) -> Response:
    """Ends it now. Doing so twice changes nothing."""
    return json_reply(await written(lambda: control.withdraw(service, "block", id, actor)))


@router.get("/audit", responses=answers(schemas.AuditTrail, 422))
def read_audit_trail(
    service: Running,
    limit: Limit = 100,
    before: Annotated[
        int | None, Query(ge=1, le=LARGEST_ID, description="Only entries with a lower id.")
    ] = None,
) -> Response:
    """Every accepted write, newest first."""
    entries, following = service.store.operations.audit_trail(limit + 1, before), None
    if len(entries) > limit:
        following = f"/api/v1/audit?before={entries[limit - 1]['id']}&limit={limit}"
    return json_reply({"entries": entries[:limit], "next": following})


def _seconds(at: datetime | None) -> int | None:
    return None if at is None else int(at.timestamp())


async def written(write: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Run an operator's request on a thread of its own, and return its reply.

    A request waits for its review, and must not use up the threads that reads and other requests
    share.
    """
    return await to_thread.run_sync(write, limiter=CapacityLimiter(1))


def _declare(
    service: Service, make: Callable[..., Event], body: Window, actor: str
) -> dict[str, Any]:
    """Declare the event that `make` builds for the body's window, which starts now by default."""
    event = make(start_s=_seconds(body.start) or service.read_clock(), end_s=_seconds(body.end))
    return control.declare(service, event, body.note, actor)


def _refuse_beyond_battery(service: Service, amounts: dict[str, float]) -> None:
    """Raise InputError for an amount larger than the whole battery, most likely given in kW."""
    battery = service.config.battery
    for name, amount in amounts.items():
        most, unit = max(battery.charge_mw, battery.discharge_mw), "MW"
        if name.endswith("_mwh"):
            most, unit = battery.capacity_mwh, "MWh"
        if amount > most:
            raise InputError(f"{name}: {amount:g} is more than the battery's {most:g} {unit}")
