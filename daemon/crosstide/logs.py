"""Logs on standard error: JSON, or readable on a terminal, with secrets masked."""

import logging
import sys
from collections.abc import MutableMapping
from typing import Any

import structlog

from crosstide.secrets import redact

# Their debug lines hold whole requests, and their info lines repeat ours.
_QUIET_LIBRARIES = (
    "apscheduler",
    "asyncio",
    "distributed",
    "entsoe",
    "matplotlib",
    "numba",
    "PIL",
    "uvicorn",
)


def configure_logging(level: str = "info", style: str = "auto") -> None:
    """Send our log and every library's through one handler that masks secrets."""
    on_terminal = sys.stderr.isatty()
    readable = style == "text" or (style == "auto" and on_terminal)
    stamps: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    rendering: list[structlog.typing.Processor] = (
        [_escape_controls, structlog.dev.ConsoleRenderer(colors=on_terminal)]
        if readable
        else [structlog.processors.JSONRenderer()]
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=stamps,
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,  # plain text: no local variables
                _redact_values,
                *rendering,
            ],
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    for name in _QUIET_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("urllib3").setLevel(logging.ERROR)  # its warnings quote a webhook's URL
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *stamps,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )


def _redact_values(_logger: Any, _method: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
    return {key: _redacted(value) for key, value in event.items()}


def _redacted(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_redacted(item) for item in value]
    return redact(str(value))


def _escape_controls(_logger: Any, _method: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
    """Keep a user's text from forging log lines or steering the terminal."""
    return {
        key: repr(value)
        if isinstance(value, str) and key != "exception" and not value.isprintable()
        else value
        for key, value in event.items()
    }
