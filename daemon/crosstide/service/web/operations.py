"""Routes by which operators tell the daemon of the real battery, and read what they told it."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query, Response

from crosstide.errors import InputError
from crosstide.model.blocking import Held
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service import control
from crosstide.service.core import Service
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.schemas import bodies
from crosstide.service.web.schemas import operations as schemas
from crosstide.service.web.status import open_events
from crosstide.service.web.wiring import LARGEST_ID, Actor, Id, Limit, Running

router = APIRouter(tags=["operations"])


@router.post("/soc", responses=answers(schemas.ChargeReported, 403, 413, 422))
def report_charge(service: Running, body: bodies.ChargeReport, actor: Actor) -> Response:
    """Replans the rest of today, and tomorrow, from a measured charge."""
    at_s = _seconds(body.measured_at)
    return json_reply(control.report_charge(service, body.soc_mwh, at_s, actor))


@router.get("/outages", responses=answers(schemas.OutageList))
def list_outages(service: Running) -> Response:
    """Those in force or still to come."""
    return json_reply({"outages": open_events(service, "outage")})


@router.post(
    "/outages", status_code=201, responses=answers(schemas.OutageChanged, 403, 413, 422, status=201)
)
def declare_outage(service: Running, body: bodies.OutageDeclaration, actor: Actor) -> Response:
    """An outage or a derating, of the battery or of a link. Where they overlap, the least holds."""
    if body.link is None:
        _refuse_beyond_battery(service, {"available_mw": body.available_mw})
    start_s, end_s = _window_s(service, body)
    outage = Outage(start_s=start_s, end_s=end_s, link=body.link, available_mw=body.available_mw)
    return json_reply(control.declare(service, outage, body.note, actor), 201)


@router.delete("/outages/{id}", responses=answers(schemas.OutageChanged, 403, 404, 422))
def withdraw_outage(service: Running, id: Id, actor: Actor) -> Response:
    """Ends it now. Doing so twice changes nothing."""
    return json_reply(control.withdraw(service, "outage", id, actor))


@router.get("/blocks", responses=answers(schemas.BlockList))
def list_blocks(service: Running) -> Response:
    """The emergency blocks in force or still to come, without the configured ones."""
    return json_reply({"blocks": open_events(service, "block")})


@router.post(
    "/blocks", status_code=201, responses=answers(schemas.BlockChanged, 403, 413, 422, status=201)
)
def call_block(service: Running, body: bodies.BlockCall, actor: Actor) -> Response:
    """Holds energy or power back for an emergency. Blocks add up."""
    amounts = body.model_dump(include=set(Held.model_fields))
    _refuse_beyond_battery(service, amounts)
    start_s, end_s = _window_s(service, body)
    block = EmergencyBlock(start_s=start_s, end_s=end_s, held=Held(**amounts))
    return json_reply(control.declare(service, block, body.note, actor), 201)


@router.delete("/blocks/{id}", responses=answers(schemas.BlockChanged, 403, 404, 422))
def release_block(service: Running, id: Id, actor: Actor) -> Response:
    """Ends it now. Doing so twice changes nothing."""
    return json_reply(control.withdraw(service, "block", id, actor))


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


def _window_s(service: Service, body: bodies.Window) -> tuple[int, int | None]:
    return _seconds(body.start) or int(service.clock()), _seconds(body.end)


def _refuse_beyond_battery(service: Service, amounts: dict[str, float]) -> None:
    """More than the whole battery is a slip, most likely of kW for MW."""
    battery = service.config.battery
    for name, amount in amounts.items():
        most, unit = max(battery.charge_mw, battery.discharge_mw), "MW"
        if name.endswith("_mwh"):
            most, unit = battery.capacity_mwh, "MWh"
        if amount > most:
            raise InputError(f"{name}: {amount:g} is more than the battery's {most:g} {unit}")
