"""Talking to the running daemon over HTTP."""

import argparse
import contextlib
import getpass
import json
import os
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import requests

from crosstide.config.daemon import Daemon, split_address
from crosstide.config.loader import load_config
from crosstide.errors import CrosstideError, InputError
from crosstide.http_client import Exchange, NoReplyError
from crosstide.secrets import read_secret

TOKEN_VARIABLE = "CROSSTIDE_API_TOKEN"
# A write is answered once today and tomorrow are replanned.
READ_TIMEOUT_S, WRITE_TIMEOUT_S = 30, 300
_MOST_REPLY_BYTES = 16 << 20
# For a write that may have been stored all the same.
_DOUBT = "; see `crosstide audit` before trying again"
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Client:
    def __init__(self, args: argparse.Namespace) -> None:
        settings = _daemon_settings(args)
        self.url = _checked(args.url) if args.url else _url_of(settings.listen)
        self._token_file = settings.token_file

    def read(self, path: str) -> dict[str, Any]:
        """Return the JSON at this path. The token is read only if the daemon asks for one."""
        status, reply = self._send("GET", path, None, {})
        if status in (401, 421):  # the token also vouches for a name that the daemon does not know
            status, reply = self._send("GET", path, None, self._authorization())
        return self._accepted(status, reply)

    def write(self, method: str, path: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        headers = {"Crosstide-Actor": quote(_user_name())[:200], **self._authorization()}
        data = None
        if body is not None:
            data = json.dumps(body).encode()
            headers["Content-Type"] = "application/json"
        return self._accepted(*self._send(method, path, data, headers), doubt=_DOUBT)

    def stranger(self, sign: str, doubt: str = "") -> CrosstideError:
        return CrosstideError(f"{self.url} does not answer as crosstide does ({sign}){doubt}")

    def _authorization(self) -> dict[str, str]:
        token = read_secret(TOKEN_VARIABLE, self._token_file)
        # Headers go out as Latin-1, so this sends the token's UTF-8 bytes.
        return {"Authorization": f"Bearer {token.encode().decode('latin-1')}"} if token else {}

    def _send(
        self, method: str, path: str, data: bytes | None, headers: dict[str, str]
    ) -> tuple[int, Any]:
        request = requests.Request(method, f"{self.url}/api/v1{path}", headers, data=data)
        timeout_s = READ_TIMEOUT_S if method == "GET" else WRITE_TIMEOUT_S
        tls = ssl.create_default_context() if self.url.startswith("https") else None
        try:
            reply = Exchange(request, timeout_s, _read_body, tls=tls).reply()
        except NoReplyError as error:
            reason = getattr(error.cause, "strerror", None) or repr(error.cause)
            if error.was_connected:
                doubt = "" if method == "GET" else _DOUBT
                raise CrosstideError(
                    f"no proper answer from {self.url} ({reason}){doubt}"
                ) from None
            advice = "is it running? Its address comes from --url or daemon.listen"
            raise CrosstideError(f"no daemon at {self.url} ({reason}); {advice}") from None
        try:
            return reply.status, json.loads(reply.body)
        except ValueError:
            return reply.status, None

    def _accepted(self, status: int, reply: Any, doubt: str = "") -> dict[str, Any]:
        if status == 401:
            where = f"set {TOKEN_VARIABLE}, {TOKEN_VARIABLE}_FILE or daemon.token_file"
            fault = "refused the token" if self._authorization() else "needs a token"
            raise InputError(f"the daemon at {self.url} {fault}; {where}")
        if not isinstance(reply, dict) or (status >= 300 and "detail" not in reply):
            raise self.stranger(f"HTTP {status}", doubt)
        if status >= 300:
            raise (InputError if 400 <= status < 500 else CrosstideError)(str(reply["detail"]))
        return reply


def _daemon_settings(args: argparse.Namespace) -> Daemon:
    """Return the `[daemon]` settings, or the defaults if there is no file to read them from.

    The demo has no file, and with --url a broken one must not stand in an operator's way.
    """
    is_named = args.config != Path("crosstide.toml") or os.environ.get("CROSSTIDE_CONFIG")
    if not (is_named or os.path.exists(args.config)):  # noqa: PTH110 (never raises)
        return Daemon()
    try:
        return load_config(args.config).daemon
    except InputError as error:
        if args.url:
            return Daemon()
        raise InputError(f"{error}\nto reach the daemon without this file, give --url") from None


def _url_of(listen: str) -> str:
    host, port = split_address(listen)
    if port == 0:
        raise InputError("daemon.listen leaves the port to chance; give the daemon's --url")
    host = _LOOPBACK_OF.get(host, host)
    return _checked(f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}")


def _checked(url: str) -> str:
    """Return the daemon's address if it is valid. Errors omit it, as it may hold a password."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        is_plain = url.isascii() and url.isprintable() and not set(url) & set("@?# ")
        if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")
            return url.rstrip("/")
    raise InputError("--url: give an address such as http://127.0.0.1:9753, with no user or query")


def _read_body(response: requests.Response) -> bytes:
    return bytes(response.raw.read(_MOST_REPLY_BYTES))


def _user_name() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return ""
