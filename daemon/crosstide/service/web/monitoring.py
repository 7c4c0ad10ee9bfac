"""Routes that say how the daemon stands: probes, metrics, its status and the setpoint."""

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import PlainTextResponse

from crosstide.service.metrics.exposition import CONTENT_TYPE, render
from crosstide.service.setpoint import Setpoint, current_setpoint
from crosstide.service.web import schemas, status
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import Running

probes = APIRouter(tags=["monitoring"], responses=answers(None, 503))
router = APIRouter(tags=["monitoring"])


# On the event loop, so that it answers even while every worker thread waits for the store.
@probes.get("/healthz", responses=answers(schemas.Probe))
async def check_health(service: Running) -> Response:
    """The daemon is alive and its planner has not stalled. Never needs the token."""
    if service.is_stalled:
        raise HTTPException(503, status.STALLED)
    return json_reply({"status": "ok"})


@probes.get("/readyz", responses=answers(schemas.Probe))
def check_readiness(service: Running) -> Response:
    """The store can be read, a review has finished and today has a plan. Never needs the token."""
    if reason := status.why_unready(service):
        raise HTTPException(503, reason)
    return json_reply({"status": "ok"})


@probes.get("/metrics", response_class=PlainTextResponse, responses=answers(None, 401, 421))
def read_metrics(service: Running) -> Response:
    """In the Prometheus text format, version 0.0.4."""
    return Response(render(service), media_type=CONTENT_TYPE)


@router.get("/status", responses=answers(schemas.Status))
def read_status(service: Running) -> Response:
    """Today's and tomorrow's plan in brief, sources, open events and deliveries."""
    return json_reply(status.describe(service))


@router.get("/setpoint", responses=answers(Setpoint))
def read_setpoint(service: Running) -> Response:
    """What the battery should be doing now."""
    return json_reply(current_setpoint(service.store, service.config, service.clock()))
