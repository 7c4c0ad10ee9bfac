"""What an operator can tell the daemon. Each is stored with its audit entry, then replans."""

from typing import Any

import structlog

from crosstide.errors import CrosstideError, InputError
from crosstide.model.calendar import HOUR_S, iso_utc
from crosstide.model.events import Event, Outage
from crosstide.service.core import Service
from crosstide.store.operations import EventKind

MOST_MEASUREMENT_AGE_S = 6 * HOUR_S
# Another machine's clock may run a little ahead of ours.
MOST_CLOCK_LEAD_S = 60

log = structlog.get_logger()


class UnknownEventError(InputError):
    """There is no such outage or block."""


def report_charge(service: Service, soc_mwh: float, at_s: int | None, actor: str) -> dict[str, Any]:
    """A charge outside the allowed band is taken as it is; one outside the battery is refused."""
    now_s, capacity_mwh = int(service.clock()), service.config.battery.capacity_mwh
    at_s = now_s if at_s is None else at_s
    if not 0 <= soc_mwh <= capacity_mwh:
        raise InputError(f"soc_mwh: {soc_mwh:g} is outside the battery's 0 to {capacity_mwh:g} MWh")
    if not now_s - MOST_MEASUREMENT_AGE_S <= at_s <= now_s + MOST_CLOCK_LEAD_S:
        raise InputError("measured_at: give a time within the last 6 hours")
    at_s, operations = min(at_s, now_s), service.store.operations
    detail = {"soc_mwh": soc_mwh, "measured_at": iso_utc(at_s)}
    with service.store.transaction():
        latest = operations.measurement_before(now_s + 1)
        if latest and latest.at_s > at_s:
            raise InputError(f"measured_at: a newer charge, of {iso_utc(latest.at_s)}, is known")
        operations.add_measurement(at_s, soc_mwh)
        operations.record(now_s, actor, "report_charge", detail)
    return _replanned(service, actor, "report_charge", detail)


def declare(service: Service, event: Event, note: str, actor: str) -> dict[str, Any]:
    """Declare an outage or a derating, or call an emergency block."""
    if event.end_s is not None and event.end_s <= max(event.start_s, service.clock()):
        raise InputError("end: must be after the start, and in the future")
    links = service.config.link_names
    if isinstance(event, Outage) and event.link not in (None, *links):
        raise InputError(f"link: there is no link {event.link!r} (links: {', '.join(links)})")
    if not isinstance(event, Outage) and not event.held.amounts.any():
        raise InputError("give floor_mwh, headroom_mwh, charge_mw or discharge_mw above zero")
    operations = service.store.operations
    action = "declare_outage" if isinstance(event, Outage) else "call_block"
    with service.store.transaction():
        detail = operations.describe_event(operations.add_event(event, note)) or {}
        operations.record(service.clock(), actor, action, detail)
    return _replanned(service, actor, action, detail)


def withdraw(service: Service, kind: EventKind, event_id: int, actor: str) -> dict[str, Any]:
    """Withdraw an outage or release a block. Doing so twice changes nothing."""
    operations = service.store.operations
    action = "withdraw_outage" if kind == "outage" else "release_block"
    with service.store.transaction():
        detail = operations.describe_event(event_id)
        if detail is None or detail["kind"] != kind:
            raise UnknownEventError(f"there is no {kind} {event_id}")
        if detail["withdrawn_at"] is None:
            now_s = int(service.clock())
            operations.withdraw_event(event_id, now_s)
            detail["withdrawn_at"] = iso_utc(now_s)
            operations.record(now_s, actor, action, detail)
    return _replanned(service, actor, action, detail)


def _replanned(service: Service, actor: str, action: str, detail: dict[str, Any]) -> dict[str, Any]:
    """What was stored stands even if replanning fails: the next tick tries again."""
    log.info("operator", action=action, actor=actor, detail=detail)
    try:
        plans = service.review()
    except CrosstideError as error:
        log.error("review failed", error=str(error))
        return {**detail, "revisions": [], "replan_error": str(error)}
    revisions = [{key: plan[key] for key in ("day", "revision", "status")} for plan in plans]
    return {**detail, "revisions": revisions, "replan_error": None}
