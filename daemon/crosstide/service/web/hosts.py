"""The names that the daemon answers to, against DNS rebinding.

A hostile page can point its own name at this machine, and the browser then lets it read our
replies. It cannot change the `Host` header, which gives away that name and our port.
"""

import ipaddress
import socket

import structlog
from fastapi import Request, Response

from crosstide.config.daemon import Daemon, host_name, split_address
from crosstide.service.web.replies import failure

# Nobody can register a name under these on the internet.
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".home.arpa", ".svc")
_HTTP_PORT = "80"
_MOST_NAME_CHARACTERS, _MOST_NAMES_LOGGED = 253, 16

log = structlog.get_logger()


class Hosts:
    def __init__(self, listen: str) -> None:
        self._own = {host_name(split_address(listen)[0]), host_name(socket.gethostname())}
        self._logged: set[str] = set()

    def refusal(self, request: Request, settings: Daemon) -> Response | None:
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
    name, colon, port = header.rpartition(":")
    if not colon or header.endswith("]"):
        name, port = header, ""
    return host_name(name), (port or _HTTP_PORT).lstrip("0")


def _is_private(name: str) -> bool:
    """Whether public DNS has no say in it: an address, a bare name, or a private domain."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." not in name or name.endswith(_PRIVATE_SUFFIXES)
    return True
