"""The HTTP server: the routes behind their guard, and uvicorn on a thread of its own."""

import socket
import threading
import time
from typing import Any, Self

import uvicorn
from fastapi import FastAPI

from crosstide import __version__
from crosstide.config.daemon import split_address
from crosstide.errors import CrosstideError, InputError
from crosstide.service.core import Service
from crosstide.service.web import bids, documents, offers, operations, status
from crosstide.service.web.guard import MAX_BODY_BYTES, Guard, Hosts
from crosstide.service.web.page import routes as page
from crosstide.service.web.replies import answers, explain_failures, reply_schemas

_DESCRIPTION = f"""\
Plans for a grid battery, and operators' reports on the real one.

Times in replies are UTC; days are local. Power is in MW at the meter, positive when discharging.
Writes need the bearer token, and so do reads if `daemon.protect_reads` is set. Each write is
stored, audited and replanned before it is answered. A body holds at most {MAX_BODY_BYTES:,} bytes.
"""


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Return the OpenAPI document, with the replies and the token that FastAPI cannot see."""
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        document["components"]["schemas"] |= reply_schemas()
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
    for module in (documents, bids, offers, operations, status):
        app.include_router(module.router, prefix="/api/v1", responses=answers(None, 401, 421, 503))
    app.include_router(status.probes)
    app.include_router(page.router)
    app.add_middleware(Guard, service=service, hosts=Hosts(service.config.daemon.listen))
    explain_failures(app)
    return app


# At a stop: how long running requests get to finish, and how long the whole stop may take.
_GRACE_S, _STOP_S = 1, 2.0
_POLL_S = 0.005


class HttpServer:
    """Serves HTTP while its `with` block runs. Signals and logging are left to the caller."""

    def __init__(self, service: Service, listen: str) -> None:
        self._listen = listen
        settings = uvicorn.Config(
            create_app(service),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            # The audit trail names the real peer, not what a header claims.
            proxy_headers=False,
            timeout_graceful_shutdown=_GRACE_S,
        )
        self._server = uvicorn.Server(settings)

    def __enter__(self) -> Self:
        self._socket = _bind(self._listen)
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        self._thread = threading.Thread(
            target=self._server.run, args=([self._socket],), name="http", daemon=True
        )
        self._thread.start()
        while not self._server.started:
            if not self._thread.is_alive():
                self._socket.close()
                raise CrosstideError(f"the HTTP server on {self._listen} failed to start")
            time.sleep(_POLL_S)
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join(_STOP_S)
        self._socket.close()


def _bind(listen: str) -> socket.socket:
    """Return a socket that listens on this address, or raise an error that says why it cannot."""
    try:
        found = socket.getaddrinfo(*split_address(listen), type=socket.SOCK_STREAM)
    except (ValueError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {listen}: {reason}") from None
    # Of a name with both, the IPv4 address is the one that most clients try.
    family, kind, protocol, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    listener = None
    try:
        # Given the protocol, asyncio turns off Nagle's delay of 40 ms on each connection.
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
    except OSError as error:
        if listener:
            listener.close()
        advice = "choose another address with --listen or daemon.listen"
        raise CrosstideError(f"cannot listen on {listen}: {error.strerror}; {advice}") from None
    return listener
