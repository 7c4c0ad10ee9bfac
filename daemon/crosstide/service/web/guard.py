"""What every request passes first: its host name, the token, and the limit on its body."""

import asyncio
import contextlib
import hashlib
import hmac
import ipaddress
import re
import socket

import structlog
from fastapi import Request, Response
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from crosstide.config.daemon import Daemon, host_name, split_address
from crosstide.service.core import API_TOKEN_VARIABLE, Service
from crosstide.service.web.replies import failure

# Nobody can register a name under these on the internet.
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".home.arpa", ".svc")
_HTTP_PORT = "80"
_MOST_NAME_CHARACTERS, _MOST_NAMES_LOGGED = 253, 16

log = structlog.get_logger()


class Hosts:
    """The host names that the daemon answers to, which keeps other websites from reading it."""

    def __init__(self, listen: str) -> None:
        self._own = {host_name(split_address(listen)[0]), host_name(socket.gethostname())}
        self._logged: set[str] = set()

    def refusal(self, request: Request, settings: Daemon) -> Response | None:
        """Return a 421 reply if the request is for a host name that is not allowed; else None.

        Addresses, private names and the machine's own are always allowed, and so is any name under
        another port than the daemon's. The first few names that are refused are logged, once each.
        """
        name, port = _split(request.headers.get("host", ""))
        # Under another port it came through a proxy or a port mapping, whose names we cannot know.
        is_direct = port == str(request.scope["server"][1])
        if not is_direct or _is_private(name) or name in (*self._own, *settings.allowed_hosts):
            return None
        name = name[:_MOST_NAME_CHARACTERS]
        advice = "if it is yours, add it to daemon.allowed_hosts and reload"
        # A scraper shows only the status, so the log has to say why.
        if name not in self._logged and len(self._logged) < _MOST_NAMES_LOGGED:
            self._logged.add(name)
            log.warning(f"refused a request for an unknown host name; {advice}", host=name)
        return failure(421, f"the daemon does not answer to the name {name!r}; {advice}")


def _split(header: str) -> tuple[str, str]:
    """Return the host's name and the port in a Host header."""
    name, colon, port = header.rpartition(":")
    if not colon or header.endswith("]"):
        name, port = header, ""
    return host_name(name), (port or _HTTP_PORT).lstrip("0")


def _is_private(name: str) -> bool:
    """Return whether no public DNS can point this name here: it is an address, bare or private."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." not in name or name.endswith(_PRIVATE_SUFFIXES)
    return True


CHALLENGE = {"WWW-Authenticate": 'Bearer realm="crosstide"'}
_PROBES = ("/healthz", "/readyz")
# The page answers for itself, since it has to ask for the token.
_OPEN_PATHS = ("/", *_PROBES)
_OPEN_FOLDER = "/static/"
# One shift.
OPERATOR_KEY_S = 12 * 3600


def refusal(service: Service, hosts: Hosts, request: Request) -> Response | None:
    """Return the reply that refuses this request, judged by its head alone; or else None."""
    return _host_refusal(service, hosts, request) or _token_refusal(service, request)


def _host_refusal(service: Service, hosts: Hosts, request: Request) -> Response | None:
    """Return a 421 reply for an unknown host name, or else None.

    The name is not checked for the health probes, for a request with the token, or while reads are
    protected. Another website has neither the token nor our cookie, so either proves enough.
    """
    settings, token = service.config.daemon, service.api_token
    has_token = token is not None and bears(request, token)
    if has_token or settings.protect_reads or request.scope["path"] in _PROBES:
        return None
    return hosts.refusal(request, settings)


def _token_refusal(service: Service, request: Request) -> Response | None:
    """Return a 401 reply if the request needs the token and lacks it; else None.

    The reading cookie will do for a read, and an operator's key for a write. If the daemon has no
    token, every write gets a 403.
    """
    token, path = service.api_token, request.scope["path"]
    if request.method == "GET":
        if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDER) or may_read(service, request):
            return None
    elif token is None:
        advice = f"start the daemon with {API_TOKEN_VARIABLE} or daemon.token_file set"
        return failure(403, f"writes are off; to turn them on, {advice}")
    elif bears(request, token) or _bears_operator_key(request, token, service.clock()):
        return None
    if "authorization" in request.headers:
        return failure(401, "the bearer token is wrong", CHALLENGE)
    return failure(401, "this needs the header 'Authorization: Bearer <token>'", CHALLENGE)


def may_read(service: Service, request: Request) -> bool:
    """Return whether reads are open to all, or the request has the token or the reading cookie."""
    token = service.api_token
    if not service.config.daemon.protect_reads:
        return True
    if token is None:
        return False
    name, value = reading_cookie(token)
    return bears(request, token) or _same(request.cookies.get(name, ""), value)


def reading_cookie(token: str) -> tuple[str, str]:
    """Return the name and value of a cookie that lets a browser read but not write.

    The name differs by token, because daemons on one host share the browser's cookies.
    """
    digest = hmac.new(token.encode(), b"crosstide reads", hashlib.sha256).hexdigest()
    return f"crosstide_{digest[:8]}", digest[8:]


def operator_key(token: str, issued_s: int) -> str:
    """Return a key that stands for the token in writes, for `OPERATOR_KEY_S` from its issue."""
    digest = hmac.new(token.encode(), b"crosstide writes %d" % issued_s, hashlib.sha256)
    return f"{issued_s}.{digest.hexdigest()}"


def _bears_operator_key(request: Request, token: str, now_s: float) -> bool:
    """Return whether the request's bearer token is an operator's key that has not expired."""
    found = re.search(r" (\d{1,12})\.", request.headers.get("authorization", ""), re.ASCII)
    if found is None or not 0 <= now_s - int(found[1]) < OPERATOR_KEY_S:
        return False
    return bears(request, operator_key(token, int(found[1])))


def bears(request: Request, token: str) -> bool:
    """Return whether the request has this bearer token."""
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    given = given.strip(" \t")
    # Headers arrive as Latin-1, which is right for some clients; most send UTF-8.
    as_utf8 = given.encode("latin-1").decode("utf-8", "replace")
    return scheme.lower() == "bearer" and (_same(as_utf8, token) | _same(given, token))


def _same(given: str, expected: str) -> bool:
    """Return whether two texts are equal, in a time that gives away nothing about them."""
    one, other = (hashlib.sha256(text.encode()).digest() for text in (given, expected))
    return hmac.compare_digest(one, other)


MAX_BODY_BYTES = 16_384
# A result may list a whole day's volumes in several markets.
MAX_RESULT_BYTES = 1_048_576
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
    """Middleware that checks each request's host name, token and size before any route sees it."""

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
        """Refuse the request, or read its body within the limits and pass it on to the app."""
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
    """Sends a reply, adding the same protective headers to every one."""

    def __init__(self, send: Send) -> None:
        self._send, self.has_started = send, False

    async def __call__(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.has_started = True
            MutableHeaders(scope=message).update(_HEADERS)
        await self._send(message)


async def _read_body(request: Request) -> bytes | Response:
    """Return the request's body, or a refusal if it is too large or too slow."""
    is_result = request.method == "POST" and request.scope["path"].endswith("/result")
    most_bytes = MAX_RESULT_BYTES if is_result else MAX_BODY_BYTES
    too_large = f"a body may hold at most {most_bytes:,} bytes"
    if int(request.headers.get("content-length", 0)) > most_bytes:
        return failure(413, too_large)
    body = b""
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most_bytes:
                    return failure(413, too_large)
    except TimeoutError:
        return failure(408, f"the body did not arrive within {BODY_TIMEOUT_S:g} s")
    return body


async def _refuse(reply: Response, receive: Receive, send: Send) -> None:
    """Send this refusal at once, and close the connection a little later.

    Closing at once would reset it, and a client that is still sending would never read why.
    """
    headers = [*reply.raw_headers, (b"connection", b"close")]
    await send({"type": "http.response.start", "status": reply.status_code, "headers": headers})
    await send({"type": "http.response.body", "body": reply.body, "more_body": True})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})
