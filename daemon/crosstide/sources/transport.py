"""One HTTP exchange, bounded in time and in size."""

import gzip
import io
import logging
import re
import socket
import threading
import time
import zlib
from collections.abc import Mapping
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from crosstide.secrets import redact
from crosstide.sources.authorities import extra_certificates, extra_folders
from crosstide.sources.faults import (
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
# The first try at each address of a host is short, so that a dead one leaves time for the next.
FIRST_TRY_S = 3.1
_GZIP_MAGIC = b"\x1f\x8b"
_HEADERS = {"User-Agent": "crosstide", "Accept": "*/*", "Accept-Encoding": "gzip"}
_REDIRECTS = (301, 302, 303, 307, 308)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Request:
    """A GET, or a POST of `form`. Secrets go in `credentials` (headers) or `form`, not the URL."""

    url: str
    params: Mapping[str, str | int] = field(default_factory=dict)
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)
    form: Mapping[str, str] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str] = field(repr=False)
    body: bytes = field(repr=False)

    @property
    def is_known_whole(self) -> bool:
        """Whether a cut would have been noticed. Other bodies just end with the connection."""
        chunked = "chunked" in self.headers.get("Transfer-Encoding", "").lower()
        return chunked or "Content-Length" in self.headers


def send(request: Request, timeout_s: float, connect_s: float | None = None) -> Reply:
    """Give the final reply, of any status, within `timeout_s`; connecting may take `connect_s`."""
    deadline_s = time.monotonic() + timeout_s
    connect_s = min(connect_s or CONNECT_DEADLINE_S, timeout_s)
    for _ in range(MAX_REDIRECTS + 1):
        reply = _Exchange(request, timeout_s, connect_s).finish_by(deadline_s)
        if reply.status not in _REDIRECTS:
            return reply
        request = _redirected(request, reply.headers.get("Location", ""))
    raise BadReplyError(f"it redirects more than {MAX_REDIRECTS} times")


def _redirected(request: Request, location: str) -> Request:
    try:
        url = urljoin(request.url, location)
        old, new = urlsplit(request.url), urlsplit(url)
        is_same_origin = (old.scheme, old.hostname, old.port) == (
            new.scheme,
            new.hostname,
            new.port,
        )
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


class _Exchange(HTTPAdapter):
    """A request on its own thread and connection.

    Socket timeouts start again with every byte and do not cover name look-ups, so only another
    thread can hold a deadline. It ends the exchange by shutting the socket.
    """

    def __init__(self, request: Request, timeout_s: float, connect_s: float) -> None:
        super().__init__()
        self._request, self._timeout_s, self._connect_s = request, timeout_s, connect_s
        self._socket: socket.socket | None = None
        self._is_abandoned = False

    def finish_by(self, deadline_s: float) -> Reply:
        outcome: Future[Reply] = Future()
        threading.Thread(target=self._run, args=(outcome,), name="fetch", daemon=True).start()
        wait([outcome], min(deadline_s - time.monotonic(), CONNECT_DEADLINE_S))
        may_go_on = self._socket or self._connect_s > CONNECT_DEADLINE_S
        if may_go_on and not outcome.done() and (left_s := deadline_s - time.monotonic()) > 0:
            log.warning("%s is slow; waiting up to %.0f s more", _host(self._request.url), left_s)
            wait([outcome], left_s)
        if outcome.done():
            return outcome.result()
        self._is_abandoned = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        raise self._explained(TimeoutError())

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        exchange = self

        class Watched(pool.ConnectionCls):  # type: ignore[misc]
            def _new_conn(self) -> Any:
                opened, self.timeout = None, min(FIRST_TRY_S, exchange._connect_s)
                try:
                    opened = super()._new_conn()
                except urllib3.exceptions.ConnectTimeoutError as error:
                    if exchange._is_abandoned or not isinstance(error.__cause__, TimeoutError):
                        raise
                self.timeout = exchange._connect_s
                opened = opened or super()._new_conn()
                opened.settimeout(self.timeout)
                return opened

            def connect(self) -> None:
                if pool.scheme == "https":
                    self.ca_cert_data = extra_certificates(pool.ca_certs)
                    self.ca_cert_dir = pool.ca_cert_dir or extra_folders()
                super().connect()
                exchange._socket = self.sock
                if exchange._is_abandoned:
                    raise TimeoutError
                self.sock.settimeout(exchange._timeout_s)

        pool.ConnectionCls = Watched
        return pool

    def _run(self, outcome: Future[Reply]) -> None:
        try:
            with closing(self), self._open() as response:
                reply = Reply(response.status_code, response.headers, _read_body(response))
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            outcome.set_exception(self._explained(error))
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(reply)

    def _open(self) -> requests.Response:
        # A session would read a redirect's body with no limit, and add passwords from ~/.netrc.
        asked = self._request
        method = "GET" if asked.form is None else "POST"
        headers = {**_HEADERS, **asked.credentials}
        prepared = requests.Request(
            method, asked.url, headers, params=dict(asked.params), data=asked.form
        ).prepare()
        with requests.Session() as session:
            settings: Any = session.merge_environment_settings(asked.url, {}, True, True, None)
        if urlsplit(asked.url).hostname in _LOOPBACK:
            settings["proxies"] = {}
        return self.send(prepared, timeout=(self._connect_s, self._timeout_s), **settings)

    def _explained(self, error: BaseException) -> FetchError:
        cause = _first_cause(error)
        if self._socket is None:
            why = getattr(cause, "strerror", None) or str(cause)
            why = quoted(re.sub(r"\S*@", "", why))  # a proxy's URL may hold a password
            if isinstance(cause, TimeoutError):
                why = f"connecting timed out after {self._connect_s:g} s; timeout_s can allow more"
            return UnreachableError(f"is unreachable at {_host(self._request.url)}: {why}")
        if isinstance(cause, TimeoutError):
            return TooSlowError(f"gave no whole reply within {self._timeout_s:g} s")
        if isinstance(error, requests.ConnectionError):
            return OutageError("closed the connection without an HTTP reply")
        return GarbledReplyError("it was cut off")


def _first_cause(error: BaseException) -> BaseException:
    while (earlier := error.__cause__ or error.__context__) is not None:
        error = earlier
    return error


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
    """Servers mix up the names gzip and deflate, so the first bytes decide."""
    try:
        body = _gunzipped(packed) if packed.startswith(_GZIP_MAGIC) else _unzlibbed(packed)
    except EOFError:
        raise GarbledReplyError("its compressed body does not end where it should") from None
    except (zlib.error, gzip.BadGzipFile):
        raise GarbledReplyError("its compression is broken") from None
    _check_size(len(body))
    return body


def _gunzipped(packed: bytes) -> bytes:
    """Every member, up to one byte past the limit."""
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
