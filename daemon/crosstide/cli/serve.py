"""`crosstide serve`."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from crosstide.cli.options import Commands, add_command, configured
from crosstide.cli.terminal import print_json

if TYPE_CHECKING:
    from crosstide.config.root import Config


def register(commands: Commands) -> None:
    parser = add_command(commands, "serve", "run the daemon", run)
    add_daemon_options(parser)
    parser.add_argument(
        "--trust-clock",
        action="store_true",
        help="believe the clock, however far it is from the store",
    )


def add_daemon_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", metavar="HOST:PORT", help="overrides daemon.listen")
    parser.add_argument(
        "--log-format",
        choices=("auto", "json", "text"),
        default="auto",
        help="default: text on a terminal, JSON elsewhere",
    )


def run(args: argparse.Namespace) -> None:
    def announce(url: str) -> None:
        if args.json:
            print_json({"url": url})
            sys.stdout.flush()

    prepare_process(args)
    run_daemon(lambda: configured(args), args.data_dir, announce, trusts_clock=args.trust_clock)


def prepare_process(args: argparse.Namespace) -> None:
    """Prepare for the daemon's start: exit cleanly on a stop, and ignore a reload for now."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Idle BLAS threads would only cost memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from crosstide.logs import configure_logging

    configure_logging(args.log_level, args.log_format)


def run_daemon(
    load_config: Callable[[], "Config"],
    data_dir: Path,
    on_listening: Callable[[str], None],
    before_exit: Callable[[], None] = lambda: None,
    trusts_clock: bool = False,
) -> None:
    config = load_config()
    from crosstide.service.core import open_service
    from crosstide.service.daemon import Daemon

    with open_service(config, data_dir) as service:
        if trusts_clock:
            service.timekeeper.trust(service.clock())
        daemon = Daemon(service, load_config)
        daemon.run(on_listening)
    if daemon.is_busy:
        # All is closed. Tearing the interpreter down under a running solver could crash it.
        before_exit()
        os._exit(0)
