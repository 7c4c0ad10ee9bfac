"""The `[daemon]` table."""

from datetime import time
from typing import Annotated

from pydantic import AfterValidator, Field

from crosstide.config.clock_time import ClockTime
from crosstide.config.series import ConfigPath
from crosstide.model.settings import Positive, Settings


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise ValueError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:9753")
    return host.strip("[]"), int(port)


def _address(address: str) -> str:
    split_address(address)
    return address


class Daemon(Settings):
    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:9753"
    # How often plans are reviewed and missing inputs asked for.
    interval_s: Annotated[float, Field(strict=True, ge=0.1, le=3600)] = 60.0
    # How often inputs that have arrived are fetched again, in case they were corrected.
    refetch_s: Positive = 900.0
    # Both on the day before delivery.
    hold_at: ClockTime = time(20)
    freeze_at: ClockTime | None = None
    token_file: ConfigPath | None = None
    protect_reads: Annotated[bool, Field(strict=True)] = False
