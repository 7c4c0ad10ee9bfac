"""What the benchmarks share: their options, their tables and their verdicts."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from tabulate import tabulate

ROOT = Path(__file__).resolve().parents[1]


def run(main: Callable[..., int], parser: argparse.ArgumentParser) -> NoReturn:
    """Call `main(data, options)` with the market data that `--data` chooses, and exit."""
    from benchmarks.cases.market_data import MarketData, add_data_option
    from crosstide.errors import CrosstideError

    add_data_option(parser)
    options = parser.parse_args()
    try:
        sys.exit(main(MarketData(options.data), options))
    except CrosstideError as error:
        # Status 1 means that a target was missed.
        parser.exit(2, f"{parser.prog}: {error}\n")


def run_parts(parts: dict[str, Callable[..., dict[str, bool]]], about: str) -> NoReturn:
    """Run the parts that the command line names, or all of them, and judge their targets."""
    from crosstide.logs import configure_logging

    def part_name(text: str) -> str:
        if text not in parts:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(parts)}")
        return text

    def main(data: object, options: argparse.Namespace) -> int:
        configure_logging("error", "text")
        targets = {}
        for part in options.parts or parts:
            targets |= parts[part](data)
        return verdict(targets)

    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("parts", nargs="*", type=part_name, metavar="PART", help="default: all")
    run(main, parser)


def print_table(rows: list[tuple], headers: tuple[str, ...]) -> None:
    """In Markdown, as the docs hold it."""
    align = ("left", *["right"] * (len(headers) - 1))
    print(tabulate(rows, headers, "pipe", disable_numparse=True, colalign=align), end="\n\n")


def verdict(targets: dict[str, bool]) -> int:
    """Say which targets are met, and give the exit status."""
    for target, is_met in targets.items():
        print("met:   " if is_met else "MISSED:", target)
    return int(not all(targets.values()))
