"""A request to a provider: its redirects, the size of its reply, and why there is none."""

import gzip
import io
import logging
import re
import time
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import urljoin, urlsplit

import requests

from crosstide.http_client import Exchange, NoReplyError, Reply
from crosstide.secrets import redact
from crosstide.sources.provider import (
    BadReplyError,
    FetchError,
    GarbledReplyError,
    OutageError,
    TooSlowError,
    UnreachableError,
    quoted,
)

log = logging.getLogger(__name__)

MAX_REPLY_BYTES = 16 * 2**20
MAX_REDIRECTS = 5
# For the name look-up, a proxy's tunnel and the TLS handshake together, unless the caller says.
CONNECT_DEADLINE_S = 7.0
_GZIP_MAGIC = b"\x1f\x8b"
_HEADERS = {"User-Agent": "crosstide", "Accept": "*/*", "Accept-Encoding": "gzip"}
_REDIRECTS = (301, 302, 303, 307, 308)


@dataclass(frozen=True)
class Request:
    """A GET, or a POST of `form`. Secrets go in `credentials` (headers) or `form`, not the URL."""

    url: str
    params: Mapping[str, str | int] = field(default_factory=dict)
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)
    form: Mapping[str, str] | None = field(default=None, repr=False)


def send(request: Request, timeout_s: float, connect_s: float | None = None) -> Reply:
    """Return the final reply, of any status, within `timeout_s`, or `connect_s` to connect."""
    deadline_s = time.monotonic() + timeout_s
    connect_s = min(connect_s or CONNECT_DEADLINE_S, timeout_s)
    for _ in range(MAX_REDIRECTS + 1):
        reply = _exchange(request, timeout_s, connect_s, deadline_s)
        if reply.status not in _REDIRECTS:
            return reply
        request = _redirected(request, reply.headers.get("Location", ""))
    raise BadReplyError(f"it redirects more than {MAX_REDIRECTS} times")


def _redirected(request: Request, location: str) -> Request:
    try:
        url = urljoin(request.url, location)
        old, new = urlsplit(request.url), urlsplit(url)
        is_same_origin = len({(each.scheme, each.hostname, each.port) for each in (old, new)}) == 1
    except ValueError:
        raise BadReplyError("it redirects to something that is not a URL") from None
    if not location or new.scheme not in (old.scheme, "https"):
        raise BadReplyError("it redirects to nowhere, or away from HTTPS")
    if redact(url) != url:
        raise BadReplyError("it redirects to a URL that holds a secret")
    if not is_same_origin and (request.credentials or request.form):
        raise BadReplyError(
            f"it redirects to another host, {quoted(_host(url))}, where credentials do not follow"
        )
    return replace(request, url=url, params={})


def _host(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2]


def _exchange(asked: Request, timeout_s: float, connect_s: float, deadline_s: float) -> Reply:
    method, headers = "GET" if asked.form is None else "POST", {**_HEADERS, **asked.credentials}
    request = requests.Request(
        method, asked.url, headers, params=dict(asked.params), data=asked.form
    )
    exchange = Exchange(request, timeout_s, _read_body, connect_s=connect_s)
    is_slow = not exchange.ends_within(min(deadline_s - time.monotonic(), CONNECT_DEADLINE_S))
    may_go_on = exchange.is_connected or connect_s > CONNECT_DEADLINE_S
    left_s = deadline_s - time.monotonic() if may_go_on else 0
    if is_slow and left_s > 0:
        log.warning("%s is slow; waiting up to %.0f s more", _host(asked.url), left_s)
    try:
        return exchange.reply(left_s)
    except NoReplyError as error:
        raise _explained(error, _host(asked.url), timeout_s, connect_s) from None


def _explained(error: NoReplyError, host: str, timeout_s: float, connect_s: float) -> FetchError:
    is_late = isinstance(error.cause, TimeoutError)
    if not error.was_connected:
        why = getattr(error.cause, "strerror", None) or str(error.cause)
        why = quoted(re.sub(r"\S*@", "", why))  # a proxy's URL may hold a password
        if is_late:
            why = f"connecting timed out after {connect_s:g} s; timeout_s can allow more"
        return UnreachableError(f"is unreachable at {host}: {why}")
    if is_late:
        return TooSlowError(f"gave no whole reply within {timeout_s:g} s")
    if error.had_begun:
        return GarbledReplyError("it was cut off")
    return OutageError("closed the connection without an HTTP reply")


def _read_body(response: requests.Response) -> bytes:
    declared = response.raw.length_remaining or 0
    _check_size(declared)
    body = bytearray()
    for chunk in response.raw.stream(2**16, decode_content=False):
        body += chunk
        _check_size(len(body))
    encoding = response.headers.get("Content-Encoding", "identity").strip().lower()
    if encoding in ("identity", "") or not body:
        return bytes(body)
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise BadReplyError(f"it has the encoding {quoted(encoding)}, which was not asked for")
    return _inflated(bytes(body))


def _inflated(packed: bytes) -> bytes:
    """Unpack gzip or deflate by its first bytes, since servers mix up the two names."""
    try:
        body = _gunzipped(packed) if packed.startswith(_GZIP_MAGIC) else _unzlibbed(packed)
    except EOFError:
        raise GarbledReplyError("its compressed body does not end where it should") from None
    except (zlib.error, gzip.BadGzipFile):
        raise GarbledReplyError("its compression is broken") from None
    _check_size(len(body))
    return body


def _gunzipped(packed: bytes) -> bytes:
    """Unpack every gzip member, up to one byte past the size limit."""
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
        return stream.read(MAX_REPLY_BYTES + 1)


def _unzlibbed(packed: bytes) -> bytes:
    inflater = zlib.decompressobj()
    body = inflater.decompress(packed, MAX_REPLY_BYTES + 1)
    if len(body) <= MAX_REPLY_BYTES and (not inflater.eof or inflater.unused_data):
        raise EOFError
    return body


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_REPLY_BYTES:
        raise BadReplyError(f"it is larger than the limit of {MAX_REPLY_BYTES // 2**20} MiB")
