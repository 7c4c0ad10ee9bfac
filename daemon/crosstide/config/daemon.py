"""The `[daemon]` table."""

import contextlib
import ipaddress
import re
from datetime import time
from typing import Annotated

from pydantic import AfterValidator, Field

from crosstide.config.series import ConfigPath
from crosstide.model.settings import LISTED, ClockTime, NonNegative, Positive, Settings


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise ValueError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:9753")
    return host.strip("[]"), int(port)


def _address(address: str) -> str:
    split_address(address)
    return address


def host_name(host: str) -> str:
    """Return a host's name or address in one standard spelling."""
    return host.lower().removesuffix(".").strip("[]")


def _allowed_host(host: str) -> str:
    """Return an allowed host as a browser would send it."""
    name = host_name(host)
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(name))
    with contextlib.suppress(UnicodeError):
        if re.fullmatch(r"[\w-]+(\.[\w-]+)*", name := name.encode("idna").decode()):
            return name
    raise ValueError("give a name such as battery.example.com, with no scheme, port or wildcard")


class Daemon(Settings):
    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:9753"
    allowed_hosts: Annotated[tuple[Annotated[str, AfterValidator(_allowed_host)], ...], LISTED] = ()
    # How often plans are reviewed and missing inputs asked for.
    interval_s: Annotated[float, Field(strict=True, ge=0.1, le=3600)] = 60.0
    # How often inputs that have arrived are fetched again, in case they were corrected.
    refetch_s: Positive = 900.0
    # Both on the day before delivery.
    hold_at: ClockTime = time(20)
    freeze_at: ClockTime | None = None
    # A reported charge this near the plan's is recorded, and revises nothing.
    soc_tolerance_mwh: NonNegative = 0.0
    token_file: ConfigPath | None = None
    protect_reads: Annotated[bool, Field(strict=True)] = False
