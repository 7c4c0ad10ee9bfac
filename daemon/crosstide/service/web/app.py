"""The routes, put together."""

from fastapi import FastAPI

from crosstide import __version__
from crosstide.service.core import Service
from crosstide.service.web import probes


def create_app(service: Service) -> FastAPI:
    app = FastAPI(title="crosstide", version=__version__, docs_url=None, redoc_url=None)
    app.state.service = service
    app.include_router(probes.router)
    return app
