"""Who may read and who may write."""

import hashlib
import hmac

from fastapi import Request, Response

from crosstide.service.core import API_TOKEN_VARIABLE, Service
from crosstide.service.web.hosts import Hosts
from crosstide.service.web.replies import failure

CHALLENGE = {"WWW-Authenticate": 'Bearer realm="crosstide"'}
_PROBES = ("/healthz", "/readyz")
# The page answers for itself, since it has to ask for the token.
_OPEN_PATHS = ("/", *_PROBES)
_OPEN_FOLDER = "/static/"


def refusal(service: Service, hosts: Hosts, request: Request) -> Response | None:
    """Decided on the request's head alone."""
    return _host_refusal(service, hosts, request) or _token_refusal(service, request)


def _host_refusal(service: Service, hosts: Hosts, request: Request) -> Response | None:
    """A hostile page has neither the token nor our cookie, so either is proof enough."""
    settings, token = service.config.daemon, service.api_token
    has_token = token is not None and _bears(request, token)
    if has_token or settings.protect_reads or request.scope["path"] in _PROBES:
        return None
    return hosts.refusal(request, settings)


def _token_refusal(service: Service, request: Request) -> Response | None:
    token, path = service.api_token, request.scope["path"]
    if request.method == "GET":
        if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDER) or may_read(service, request):
            return None
    elif token is None:
        advice = f"start the daemon with {API_TOKEN_VARIABLE} or daemon.token_file set"
        return failure(403, f"writes are off; to turn them on, {advice}")
    elif _bears(request, token):
        return None
    if "authorization" in request.headers:
        return failure(401, "the bearer token is wrong", CHALLENGE)
    return failure(401, "this needs the header 'Authorization: Bearer <token>'", CHALLENGE)


def may_read(service: Service, request: Request) -> bool:
    token = service.api_token
    if not service.config.daemon.protect_reads:
        return True
    if token is None:
        return False
    name, value = reading_cookie(token)
    return _bears(request, token) or _same(request.cookies.get(name, ""), value)


def reading_cookie(token: str) -> tuple[str, str]:
    """A name and a value that let a browser read, so that a wall display holds no right to write.

    The name differs by token, because daemons on one host share the browser's cookies.
    """
    digest = hmac.new(token.encode(), b"crosstide reads", hashlib.sha256).hexdigest()
    return f"crosstide_{digest[:8]}", digest[8:]


def _bears(request: Request, token: str) -> bool:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    given = given.strip(" \t")
    # Headers arrive as Latin-1, which is right for some clients; most send UTF-8.
    as_utf8 = given.encode("latin-1").decode("utf-8", "replace")
    return scheme.lower() == "bearer" and (_same(as_utf8, token) | _same(given, token))


def _same(given: str, expected: str) -> bool:
    """In constant time. Comparing digests hides the length too."""
    one, other = (hashlib.sha256(text.encode()).digest() for text in (given, expected))
    return hmac.compare_digest(one, other)
