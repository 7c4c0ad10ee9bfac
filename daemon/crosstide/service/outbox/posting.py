"""One POST, bounded in time. It follows no redirect and reads nothing past the reply's headers."""

import contextlib
import http.client
import socket
import ssl
import threading
from collections.abc import Iterator, Mapping
from typing import Any
from urllib import request
from urllib.error import URLError
from urllib.parse import urlsplit

from crosstide.service.outbox.publisher import DeliveryError, network_fault

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def post(
    url: str, body: bytes, headers: Mapping[str, str], tls: ssl.SSLContext | None, timeout_s: float
) -> tuple[int, http.client.HTTPMessage]:
    """The reply's status and headers."""
    handler, opener = _WatchedHandler(tls), request.OpenerDirector()
    opener.add_handler(handler)
    if urlsplit(url).hostname not in _LOOPBACK:
        opener.add_handler(request.ProxyHandler())
    try:
        with (
            handler.deadline(timeout_s),
            opener.open(request.Request(url, body, dict(headers)), timeout=timeout_s) as reply,
        ):
            if handler.is_late:  # the cut may look like the end of the headers
                raise TimeoutError
            return reply.status, reply.headers
    except (OSError, http.client.HTTPException) as error:
        raise DeliveryError(_explained(TimeoutError() if handler.is_late else error)) from None


def _explained(error: Exception) -> str:
    cause = error.reason if isinstance(error, URLError) else error
    if isinstance(cause, OSError):
        return f"no reply from the receiver: {network_fault(cause)}"
    return "the receiver's reply is not HTTP"


class _Plain(http.client.HTTPConnection):
    def putheader(self, header: str | bytes, *values: Any) -> None:
        # urllib capitalises names, and some receivers look only for the standard's lower case.
        super().putheader(header.lower(), *values)


class _Secure(_Plain, http.client.HTTPSConnection):
    pass


class _WatchedHandler(request.HTTPHandler):
    """Socket timeouts start again with every byte, so another thread holds the deadline."""

    https_request = request.HTTPHandler.do_request_

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        super().__init__()
        self.is_late = False
        self._tls = tls
        self._connection: http.client.HTTPConnection | None = None

    def http_open(self, req: request.Request) -> http.client.HTTPResponse:
        return self.do_open(self._connect, req)

    https_open = http_open

    def _connect(self, host: str, **options: Any) -> http.client.HTTPConnection:
        self._connection = (
            _Secure(host, context=self._tls, **options) if self._tls else _Plain(host, **options)
        )
        return self._connection

    @contextlib.contextmanager
    def deadline(self, timeout_s: float) -> Iterator[None]:
        is_done = threading.Event()
        threading.Thread(target=self._cut_off, args=(is_done, timeout_s), daemon=True).start()
        try:
            yield
        finally:
            is_done.set()

    def _cut_off(self, is_done: threading.Event, timeout_s: float) -> None:
        # Again and again, since there may be no socket yet.
        while not is_done.wait(0.1 if self.is_late else timeout_s):
            self.is_late = True
            if self._connection and (open_socket := self._connection.sock):
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(open_socket, socket.SHUT_RDWR)
