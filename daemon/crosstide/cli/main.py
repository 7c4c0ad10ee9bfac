"""The `crosstide` command."""

import argparse
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from crosstide import __version__
from crosstide.cli.options import command_first
from crosstide.errors import CrosstideError, InputError
from crosstide.secrets import redact

# Each module adds its commands in `register`, and imports nothing slow until one runs.
_COMMAND_MODULES = (
    *("init", "demo", "serve", "plan", "backfill", "study"),
    *("check", "operate", "bids", "backup"),
)
_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="crosstide",
        description="Schedule a grid battery for tomorrow across interconnected markets.",
        epilog=(
            "New here? Run `crosstide demo`, then `crosstide init` for your own battery. "
            "Exit status: 0 done, 2 bad input, 1 anything else."
        ),
    )
    parser.add_argument("--version", action="version", version=f"crosstide {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMAND_MODULES:
        import_module(f"crosstide.cli.{name}").register(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    args = build_parser().parse_args(command_first(words))
    _show_warnings(args.log_level)
    try:
        status: int | None = args.run(args)
        sys.stdout.flush()
    except CrosstideError as error:
        for line in redact(str(error)).splitlines():
            print(f"crosstide: {line if line.isprintable() else ascii(line)}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("crosstide: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Without this, Python complains again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if isinstance(error, OSError) and error.filename:  # even asking if a file exists can fail
            print(f"crosstide: {str(error.filename)!a}: {error.strerror}", file=sys.stderr)
            return InputError.exit_status
        print(f"crosstide: internal error\n{redact(traceback.format_exc())}", file=sys.stderr)
        return 1
    return status or 0


def _show_warnings(log_level: str) -> None:
    """Print warnings on standard error, until the command sets up a log of its own."""
    level = logging.ERROR if log_level == "error" else logging.WARNING
    logging.basicConfig(level=level, format="crosstide: warning: %(message)s")
