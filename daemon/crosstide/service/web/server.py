"""The HTTP server: a socket bound at once, and uvicorn on a thread of its own."""

import socket
import threading
import time
from typing import Self

import uvicorn

from crosstide.config.daemon import split_address
from crosstide.errors import CrosstideError, InputError
from crosstide.service.core import Service
from crosstide.service.web.app import create_app

# Requests get the first to finish; the second bounds the whole stop.
_GRACE_S, _STOP_S = 1, 2.0
_POLL_S = 0.005


class HttpServer:
    """Serves while its `with` block runs. Signals and logging are left to the caller."""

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
