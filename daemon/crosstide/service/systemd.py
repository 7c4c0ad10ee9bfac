"""Messages to systemd. They do nothing if systemd did not start the daemon."""

import os
import socket

import structlog

log = structlog.get_logger()


def notify(*fields: str) -> None:
    """Send these fields to systemd, as in `READY=1`. A failure is only logged."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    # One field a line, so a line break inside a status would forge another field.
    message = "\n".join(field.replace("\n", " ") for field in fields)
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(1)
            channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify systemd", error=str(error))


def watchdog_interval_s() -> float | None:
    """Return how often to ping systemd's watchdog, which is half its timeout; None if it is off."""
    allowed_us, own_pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not allowed_us.isdigit() or os.environ.get("WATCHDOG_PID", own_pid) != own_pid:
        return None
    return int(allowed_us) / 2e6 or None
