from fastapi import APIRouter, Response

from crosstide.service.web.wiring import Daemon

router = APIRouter()


@router.get("/healthz")
async def health(service: Daemon) -> dict[str, str]:
    return {"status": "ok"}


@router.get("/metrics")
def metrics(service: Daemon) -> Response:
    from crosstide.service.metrics.exposition import render

    return Response(render(service), media_type="text/plain; version=0.0.4; charset=utf-8")
