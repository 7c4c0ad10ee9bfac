"""One HTTP exchange, bounded in time: for providers, webhooks and the commands alike.

It follows no redirect, takes no password from ~/.netrc, and reaches loopback through no proxy.
"""

import ipaddress
import logging
import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from functools import cache, lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter
from requests.utils import select_proxy
from urllib3.connection import HTTPSConnection

# The first try at each address of a host is short, so that a dead one leaves time for the next.
FIRST_TRY_S = 3.1
MAX_BUNDLE_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str] = field(repr=False)
    body: bytes = field(repr=False)

    @property
    def is_known_whole(self) -> bool:
        """Whether the reply marks its body's end, so that a cut-off body would be noticed."""
        chunked = "chunked" in self.headers.get("Transfer-Encoding", "").lower()
        return chunked or "Content-Length" in self.headers

    def retry_after_s(self, now_s: float, most_s: float) -> float | None:
        """Return the pause that the Retry-After header asks for, up to `most_s`; else None."""
        text = self.headers.get("Retry-After", "").strip()
        if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
            return min(float(text), most_s)
        if (until_s := _http_date_s(text)) is None:
            return None
        # A date is counted on the server's own clock, where the reply shows one.
        since_s = _http_date_s(self.headers.get("Date", "")) or now_s
        return min(max(until_s - since_s, 0.0), most_s)


class NoReplyError(Exception):
    """An exchange gave no reply. `cause` is the error that began it, and may quote the URL."""

    def __init__(self, error: BaseException, was_connected: bool) -> None:
        self.was_connected, self.cause = was_connected, _first_cause(error)
        self.had_begun = not isinstance(error, requests.ConnectionError)


class Exchange:
    """One request, sent on its own thread and connection, so that it can be given up at any time.

    Socket timeouts start again with every byte and do not cover name look-ups, so only another
    thread can hold a deadline. That thread ends the exchange by shutting its socket.
    """

    def __init__(
        self,
        request: requests.Request,
        timeout_s: float,
        read: Callable[[requests.Response], bytes] = lambda response: b"",
        *,
        connect_s: float | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        """Start sending. `read` gives the reply's body; `tls` replaces the usual authorities."""
        self._request, self._read = request, read
        self._timeout_s, self._connect_s = timeout_s, connect_s or timeout_s
        self._began_s, self._line = time.monotonic(), _Line(timeout_s, tls)
        self._outcome: Future[Reply | Exception] = Future()
        threading.Thread(target=self._run, name="http client", daemon=True).start()

    @property
    def is_connected(self) -> bool:
        return self._line.open_socket is not None

    def ends_within(self, wait_s: float) -> bool:
        """Wait at most this long for the exchange to end, and return whether it has."""
        return not wait([self._outcome], max(wait_s, 0)).not_done

    def reply(self, wait_s: float | None = None) -> Reply:
        """Wait for the reply, by default until the timeout. Raise NoReplyError if there is none."""
        if self.ends_within(
            self._began_s + self._timeout_s - time.monotonic() if wait_s is None else wait_s
        ):
            # An error is kept in no name while it is raised, or its traceback would make a cycle.
            outcomes, self._outcome = [self._outcome.result()], Future()
            if isinstance(outcomes[0], Reply):
                return outcomes[0]
            raise outcomes.pop()  # type: ignore[misc]
        self._line.abandon()
        raise NoReplyError(TimeoutError(), self.is_connected)

    def _run(self) -> None:
        try:
            with closing(_Adapter(self._line)) as adapter, self._open(adapter) as response:
                reply = Reply(response.status_code, response.headers, self._read(response))
            self._outcome.set_result(reply)
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            self._outcome.set_result(NoReplyError(error, self.is_connected))
        except Exception as error:
            self._outcome.set_result(error)

    def _open(self, adapter: HTTPAdapter) -> requests.Response:
        """Send the request, and return the response with its body still to be read."""
        url, request = str(self._request.url), self._request.prepare()
        with requests.Session() as session:
            settings: Any = session.merge_environment_settings(url, {}, True, True, None)
        if is_loopback(urlsplit(url).hostname or ""):
            settings["proxies"] = {}
        if self._connect_s > FIRST_TRY_S and not select_proxy(url, settings["proxies"]):
            try:
                return adapter.send(request, timeout=(FIRST_TRY_S, self._timeout_s), **settings)
            except requests.RequestException as error:
                # Nothing has been sent unless it connected, so trying again repeats nothing.
                is_slow = isinstance(_first_cause(error), TimeoutError) and not self.is_connected
                if self._line.is_abandoned or not is_slow:
                    raise
        return adapter.send(request, timeout=(self._connect_s, self._timeout_s), **settings)


@dataclass
class _Line:
    """What an exchange shares with its connection: how to connect, and the socket once it has."""

    timeout_s: float
    tls: ssl.SSLContext | None
    open_socket: socket.socket | None = None
    is_abandoned: bool = False

    def abandon(self) -> None:
        """End whatever the connection is waiting for."""
        self.is_abandoned = True
        if self.open_socket:
            with suppress(OSError):
                self.open_socket.shutdown(socket.SHUT_RDWR)


class _Adapter(HTTPAdapter):
    """Makes connections that report to a `_Line`."""

    def __init__(self, line: _Line) -> None:
        super().__init__()
        self._line = line

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        pool.ConnectionCls = _reporting(type(pool).ConnectionCls)
        pool.conn_kw["line"] = self._line
        return pool


@cache
def _reporting(connection_class: Any) -> type:
    """Return urllib3's class for HTTP or HTTPS, extended to report its socket to a `_Line`."""

    class Reporting(connection_class):  # type: ignore[misc]
        def __init__(self, *args: Any, line: _Line, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self.line = line

        def connect(self) -> None:
            if isinstance(self, HTTPSConnection):
                _choose_authorities(self, self.line.tls)
            super().connect()
            self.line.open_socket, self.timeout = self.sock, self.line.timeout_s
            if self.line.is_abandoned:
                raise TimeoutError
            self.sock.settimeout(self.timeout)

    return Reporting


def _choose_authorities(connection: HTTPSConnection, tls: ssl.SSLContext | None) -> None:
    """Trust only `tls`, or else also what OpenSSL's variables name, which `requests` ignores."""
    if tls:
        connection.ssl_context, connection.ca_certs, connection.ca_cert_dir = tls, None, None
    else:
        connection.ca_cert_data = _extra_certificates(connection.ca_certs)
        connection.ca_cert_dir = connection.ca_cert_dir or os.environ.get("SSL_CERT_DIR") or None


def _first_cause(error: BaseException) -> BaseException:
    """Return the error that began this one's chain."""
    while (earlier := error.__cause__ or error.__context__) is not None:
        error = earlier
    return error


def _http_date_s(text: str) -> float | None:
    with suppress(ValueError, OverflowError, IndexError):
        if parts := parsedate_tz(text):
            return mktime_tz(parts)
    return None


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return address.is_loopback or address.is_unspecified


def _extra_certificates(trusted_path: str | None) -> str | None:
    """Return the PEM text of SSL_CERT_FILE, unless that is trusted already.

    A bad file adds nothing, so public servers stay in reach.
    """
    path = os.environ.get("SSL_CERT_FILE")
    if not path or path == trusted_path:
        return None
    try:
        with Path(path).open("rb") as stream:
            # The comments between certificates may be in any encoding.
            text = stream.read(MAX_BUNDLE_BYTES).decode("ascii", "ignore")
        _validate(text)
    except (ssl.SSLError, ValueError):
        _warn_once(f"SSL_CERT_FILE is ignored: {path} holds no PEM certificate")
    except OSError as error:
        _warn_once(f"SSL_CERT_FILE is ignored: cannot read {path}: {error.strerror}")
    else:
        return text
    return None


@lru_cache(maxsize=1)
def _validate(text: str) -> None:
    """Raise unless the text holds certificates. It is cached, since a whole bundle is slow."""
    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
