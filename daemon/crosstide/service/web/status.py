"""How the daemon stands, for the page, and the routes that say so."""

from typing import Any

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import PlainTextResponse

from crosstide import __version__
from crosstide.inputs.required import is_synthetic
from crosstide.model.calendar import DAY_S, ONE_DAY, iso_utc
from crosstide.model.events import EventKind
from crosstide.secrets import redact
from crosstide.service.core import Service
from crosstide.service.metrics.exposition import CONTENT_TYPE, render
from crosstide.service.setpoint import Setpoint, current_setpoint
from crosstide.service.web import schemas
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import Running, today

RESTORED = "check the outages and blocks, and declare again any that no published document listed"
STALLED = "the planner is stalled: no review has ended for far too long"


def why_unready(service: Service) -> str | None:
    """Return why the daemon is not ready, or None. Raise StoreError for an unreadable store."""
    if why := service.timekeeper.why_wrong(service.clock()):
        return why
    day = today(service)
    has_plan = bool(service.store.documents.days(day, day))
    if service.last_tick_s is None:
        cause = f": {service.last_error}" if service.last_error else " yet"
        return f"no review has finished{cause}"
    return None if has_plan else f"there is no plan for today, {day}"


def open_events(service: Service, kind: EventKind) -> list[dict[str, Any]]:
    """Return the outages or the blocks that are in force or still to come."""
    events = service.store.operations.describe_events_after(service.timekeeper.now_s())
    return [event for event in events if event["kind"] == kind]


def describe(service: Service) -> dict[str, Any]:
    """Return the daemon's status, as `/api/v1/status` and the page show it."""
    config, day, documents = service.config, today(service), service.store.documents
    plans = {row["day"]: row for row in documents.days(day, day + ONE_DAY)}
    restored_s = service.store.health.noted("restored") or 0.0
    return {
        "version": __version__,
        "now": iso_utc(service.clock()),
        "timezone": config.timezone,
        "synthetic": is_synthetic(config),
        "ready": why_unready(service) is None,
        "stalled": service.is_stalled,
        "writes_enabled": service.api_token is not None,
        "started_at": iso_utc(service.started_s),
        "last_review_at": _time(service.last_tick_s),
        "review_error": service.last_error,
        "reload_error": service.reload_error and redact(service.reload_error),
        "restored_at": _time(restored_s if service.clock() < restored_s + DAY_S else None),
        "today": plans.get(day.isoformat()),
        "tomorrow": plans.get((day + ONE_DAY).isoformat()),
        "sources": service.store.health.sources(),
        "outages": open_events(service, "outage"),
        "blocks": open_events(service, "block"),
        "deliveries": service.courier.backlog(),
        "parked_deliveries": service.courier.parked(),
    }


def _time(at_s: float | None) -> str | None:
    return None if at_s is None else iso_utc(at_s)


probes = APIRouter(tags=["monitoring"], responses=answers(None, 503))
router = APIRouter(tags=["monitoring"])


# On the event loop, so that it answers even while every worker thread waits for the store.
@probes.get("/healthz", responses=answers(schemas.Probe))
async def check_health(service: Running) -> Response:
    """The daemon is alive and its planner has not stalled. Never needs the token."""
    if service.is_stalled:
        raise HTTPException(503, STALLED)
    return json_reply({"status": "ok"})


@probes.get("/readyz", responses=answers(schemas.Probe))
def check_readiness(service: Running) -> Response:
    """The store can be read, a review has finished and today has a plan. Never needs the token."""
    if reason := why_unready(service):
        raise HTTPException(503, reason)
    return json_reply({"status": "ok"})


@probes.get("/metrics", response_class=PlainTextResponse, responses=answers(None, 401, 421))
def read_metrics(service: Running) -> Response:
    """In the Prometheus text format, version 0.0.4."""
    return Response(render(service), media_type=CONTENT_TYPE)


@router.get("/status", responses=answers(schemas.Status))
def read_status(service: Running) -> Response:
    """Today's and tomorrow's plan in brief, sources, open events and deliveries."""
    with service.store.snapshot():
        return json_reply(describe(service))


@router.get("/setpoint", responses=answers(Setpoint))
def read_setpoint(service: Running) -> Response:
    """What the battery should be doing now."""
    return json_reply(current_setpoint(service.store, service.config, service.clock()))
