"""The routes, put together behind their guard, and their OpenAPI document."""

from typing import Any

from fastapi import FastAPI

from crosstide import __version__
from crosstide.service.core import Service
from crosstide.service.web import documents, operations, status
from crosstide.service.web.access import Hosts
from crosstide.service.web.guard import MAX_BODY_BYTES, Guard
from crosstide.service.web.page import routes as page
from crosstide.service.web.replies import answers, explain_failures

_DESCRIPTION = f"""\
Plans for a grid battery, and the operator's word on the real one.

Times in replies are UTC; days are local. Power is in MW at the meter, positive when discharging.
Writes need the bearer token, and so do reads if `daemon.protect_reads` is set. Each write is
stored, audited and replanned before it is answered. A body holds at most {MAX_BODY_BYTES:,} bytes.
"""


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """FastAPI cannot see the guard, so what it asks for is added here."""
        document = super().openapi()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in document["paths"].values():
            for method, operation in path.items():
                if "401" in operation["responses"]:
                    without: list[dict[str, Any]] = [{}] if method == "get" else []
                    operation["security"] = [*without, {"token": []}]
        return document


def create_app(service: Service) -> FastAPI:
    app = _App(
        title="crosstide",
        version=__version__,
        description=_DESCRIPTION,
        # Both of these pages load scripts from other hosts.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for module in (documents, operations, status):
        app.include_router(module.router, prefix="/api/v1", responses=answers(None, 401, 421, 503))
    app.include_router(status.probes)
    app.include_router(page.router)
    app.add_middleware(Guard, service=service, hosts=Hosts(service.config.daemon.listen))
    explain_failures(app)
    return app
