"""`crosstide study`: its questions and their options."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from crosstide.cli.options import Commands, add_command, add_period, number

MAX_VALUES = 1000
SYNTAX = "numbers such as 0,5,10, or FIRST:LAST:STEP"


def values(text: str) -> tuple[float, ...]:
    """Parse a list of numbers into rising order. Whole ones stay whole, as settings may need."""
    try:
        numbers = (
            _span(*map(float, text.split(":"))) if ":" in text else map(float, text.split(","))
        )
        distinct = sorted(set(numbers))
    except (TypeError, ValueError):
        distinct = []
    if not distinct or not all(abs(number) <= 1e13 for number in distinct):
        raise argparse.ArgumentTypeError(f"{text[:60]!r} is not {SYNTAX}")
    _refuse_too_many(len(distinct))
    return tuple(int(number) if number.is_integer() else number for number in distinct)


def amounts(text: str) -> tuple[float, ...]:
    numbers = values(text)
    if not 0 <= numbers[0] <= numbers[-1] <= 1e9:
        raise argparse.ArgumentTypeError("give numbers from 0 to 1e9")
    return tuple(map(float, numbers))


def axis(text: str) -> tuple[tuple[str, ...], tuple[float, ...]]:
    keys, _, numbers = text.rpartition("=")
    names = tuple(key.strip() for key in keys.split(","))
    if not all(names):
        raise argparse.ArgumentTypeError("give KEY=VALUES, as in battery.charge_mw=10:50:10")
    return names, values(numbers)


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isdecimal() and len(text) < 30 and least <= int(text) <= most:
            return int(text)
        fault = f"{text[:60]!r} is not a whole number from {least:,} to {most:,}"
        raise argparse.ArgumentTypeError(fault)

    return parse


def _span(first: float, last: float, step: float) -> list[float]:
    if not (step > 0 and math.isfinite(first + last + step)):
        return []
    steps = (last - first) / step + 1e-9
    _refuse_too_many(steps)
    return [
        float(f"{round(first + n * step, 12):.12g}") for n in range(math.floor(max(steps, -1)) + 1)
    ]


def _refuse_too_many(count: float) -> None:
    if count > MAX_VALUES:
        raise argparse.ArgumentTypeError(f"give at most {MAX_VALUES:,} values")


MAX_RUNS = 100_000
_STUDIES = {
    "indices": "revenue, cycles, payback, NPV and link use of the configuration as it stands",
    "scenarios": "what the foreign markets add: the paper's C1, C2, C3 and K1",
    "rent": "how much rent the battery can bear",
    "blocking": "how much capacity to promise for emergencies, and at what fee",
    "reservation": "what reserved link capacity is worth",
    "reserves": "how much of a paid reserve to offer, and at what price it pays",
    "sweep": "a grid over any numeric settings",
    "montecarlo": "how much a year's revenue and payback could differ",
    "island": "flows and prices around an offshore wind hub, and the room they leave",
    "paper": "the paper's figures beside ours",
}


def register(commands: Commands) -> None:
    summary = "answer an owner's questions from history"
    parser = commands.add_parser("study", help=summary, description=summary.capitalize())
    studies = parser.add_subparsers(title="studies", metavar="STUDY", dest="study", required=True)
    parsers = {name: add_command(studies, name, text, run) for name, text in _STUDIES.items()}
    _add_ranges(parsers)
    _add_montecarlo(parsers["montecarlo"])
    _add_paper(parsers["paper"])
    for each in parsers.values():
        _add_shared(each)


def run(args: argparse.Namespace) -> None:
    from crosstide.cli import study_run

    study_run.run(args)


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", type=Path, metavar="FILE", help="write one HTML page")


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add_period(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write every result")
    add_report(parser)
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=whole(1, 256), metavar="N", help="most processes (default: all cores)"
    )
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask cluster, as in tcp://HOST:8786"
    )


def _add_ranges(parsers: dict[str, argparse.ArgumentParser]) -> None:
    for study, flag, what in (
        ("rent", "--rents", "in EUR/MWh (default: from zero, to suit the price spreads)"),
        ("blocking", "--blocked", "in MWh (default: up to nearly all that is free)"),
        ("reservation", "--reserved", "in MW (default: up to the battery's power)"),
        ("reserves", "--max-mw", "the most to offer (default: up to all that can be held)"),
    ):
        parsers[study].add_argument(flag, type=amounts, metavar="VALUES", help=f"{SYNTAX}, {what}")
    parsers["rent"].add_argument("--market", metavar="NAME", help="default: every foreign market")
    parsers["reservation"].add_argument("--link", metavar="NAME", help="default: every link")
    parsers["reserves"].add_argument("--reserve", metavar="NAME", help="if there are several")
    parsers["blocking"].add_argument(
        "--floor-share",
        type=number(1, "from 0 to 1"),
        default=0.5,
        metavar="SHARE",
        help="the part of the block kept as charge; the rest is headroom (default: 0.5)",
    )
    parsers["sweep"].add_argument(
        "--set",
        type=axis,
        action="append",
        dest="axes",
        metavar="KEY=VALUES",
        help=f"a dotted setting and {SYNTAX}; repeat it for a grid, and join keys with a comma to "
        "move them together (default: the battery's power)",
    )


def _add_montecarlo(parser: argparse.ArgumentParser) -> None:
    for flag, least, most, default, what in (
        ("--runs", 1, MAX_RUNS, 1000, "years to draw"),
        ("--seed", 0, 2**32 - 1, 0, "the same seed gives the same years"),
        ("--block-days", 1, 92, 7, "consecutive days drawn together"),
    ):
        text = f"{what} (default: {default})"
        parser.add_argument(flag, type=whole(least, most), default=default, metavar="N", help=text)


def _add_paper(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "authors_file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="the authors' BE_UK_interconFlow_2019.mat; with it, the paper's own settings are "
        "used, and no configuration is read",
    )
    for year in (2019, 2020):
        parser.add_argument(
            f"--data-{year}",
            type=Path,
            metavar="FILE",
            help=f"prices, flow, loads and wind (default: be_gb_{year}.csv beside the prices)",
        )
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="write the docs page")
