"""The options that commands share."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from crosstide.config.root import Config

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Run = Callable[[argparse.Namespace], int | None]

FIRST_YEAR, LAST_YEAR = 1971, 2199
_COMMON_OPTIONS = ("--config", "--data-dir", "--json", "--log-level")
# Flags that override a setting, by their destination.
_OVERRIDES = {
    "solver": "planning.solver",
    "lookahead_hours": "planning.lookahead_hours",
    "listen": "daemon.listen",
}


def add_command(commands: Commands, name: str, summary: str, run: Run) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:])
    parser.set_defaults(run=run)
    common = parser.add_argument_group("common options")
    common.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        default=os.environ.get("CROSSTIDE_CONFIG") or "crosstide.toml",
        help="the configuration (default: $CROSSTIDE_CONFIG, or crosstide.toml; not in demo)",
    )
    common.add_argument(
        "--data-dir",
        type=_folder,
        metavar="DIR",
        default=os.environ.get("CROSSTIDE_DATA_DIR") or "crosstide-data",
        help="for all data (default: $CROSSTIDE_DATA_DIR, or crosstide-data; not in demo)",
    )
    common.add_argument("--json", action="store_true", help="print one JSON document")
    common.add_argument(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="for the log on standard error (default: info)",
    )
    return parser


def command_first(words: Sequence[str]) -> list[str]:
    """Move common options from before the command to the end, where its parser looks for them."""
    at = 0
    while at < len(words) and (name := words[at].partition("=")[0]) in _COMMON_OPTIONS:
        at += 1 if name == "--json" or "=" in words[at] else 2
    return [*words[at:], *words[:at]] if at < len(words) else []


def add_period(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from", dest="first", type=day, metavar="DAY", help="default: where the files start"
    )
    parser.add_argument(
        "--to",
        dest="last",
        type=day,
        metavar="DAY",
        help="inclusive; default: where the files end, or today",
    )
    parser.add_argument(
        "--refetch", action="store_true", help="ask providers again for days already stored"
    )
    add_solver(parser)


def add_solver(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver", choices=("auto", "milp", "dp"), help="overrides planning.solver"
    )


def _folder(text: str) -> Path:
    if os.path.isfile(text):  # noqa: PTH113  (unlike Path.is_file, it never raises)
        raise argparse.ArgumentTypeError(f"{text!r} is a file, not a folder")
    return Path(text)


def day(text: str) -> date:
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and FIRST_YEAR <= int(text[:4]) <= LAST_YEAR:
            return date.fromisoformat(text)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a day as YYYY-MM-DD, from {FIRST_YEAR} to {LAST_YEAR}"
    )


def number(most: float, span: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if 0 <= float(text) <= most:
                return float(text)
        raise argparse.ArgumentTypeError(f"{text[:60]!r} is not a number {span}")

    return parse


amount = number(sys.float_info.max, "of zero or more")


def configured(args: argparse.Namespace) -> "Config":
    """Return the configuration from its file, with what the flags override."""
    from crosstide.config.loader import load_config, with_settings

    given = {key: getattr(args, flag, None) for flag, key in _OVERRIDES.items()}
    changes = {key: value for key, value in given.items() if value is not None}
    config = load_config(args.config)
    return with_settings(config, changes) if changes else config
