"""What every request passes first: its host name, the token, then the limit on its body."""

import asyncio
import contextlib

from fastapi import Request, Response
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from crosstide.service.core import Service
from crosstide.service.web.access import Hosts, refusal
from crosstide.service.web.replies import failure

MAX_BODY_BYTES = 16_384
BODY_TIMEOUT_S = 10.0
_LINGER_S = 0.8
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, service: Service, hosts: Hosts) -> None:
        self._app, self._service, self._hosts = app, service, hosts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":  # the server leaves the body out
            scope = {**scope, "method": "GET"}
        sender = _Sender(send)
        try:
            await self._serve(scope, receive, sender)
        except ClientDisconnect:
            pass
        except asyncio.CancelledError:
            # The daemon is stopping. The server would answer 500, and log a traceback.
            if not sender.has_started:
                doubt = "" if scope["method"] == "GET" else "; see the audit trail before retrying"
                await failure(503, f"the daemon is stopping{doubt}")(scope, receive, sender)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        outcome = refusal(self._service, self._hosts, request) or await _read_body(request)
        if isinstance(outcome, Response):
            await _refuse(outcome, receive, send)
            return

        async def replay() -> Message:
            return {"type": "http.request", "body": outcome}

        # Every body is JSON, though `curl -d` calls it a form.
        MutableHeaders(scope=scope)["Content-Type"] = "application/json"
        await self._app(scope, replay, send)


class _Sender:
    """Gives every reply the same protective headers."""

    def __init__(self, send: Send) -> None:
        self._send, self.has_started = send, False

    async def __call__(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.has_started = True
            MutableHeaders(scope=message).update(_HEADERS)
        await self._send(message)


async def _read_body(request: Request) -> bytes | Response:
    too_large = f"a body may hold at most {MAX_BODY_BYTES:,} bytes"
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        return failure(413, too_large)
    body = b""
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    return failure(413, too_large)
    except TimeoutError:
        return failure(408, f"the body did not arrive within {BODY_TIMEOUT_S:g} s")
    return body


async def _refuse(reply: Response, receive: Receive, send: Send) -> None:
    """Answer at once, but hang up a little later: a reset would keep a sender from hearing why."""
    headers = [*reply.raw_headers, (b"connection", b"close")]
    await send({"type": "http.response.start", "status": reply.status_code, "headers": headers})
    await send({"type": "http.response.body", "body": reply.body, "more_body": True})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})
