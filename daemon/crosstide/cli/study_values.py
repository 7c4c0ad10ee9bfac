"""The numbers that studies take on the command line."""

import argparse
import math
from collections.abc import Callable

MAX_VALUES = 1000
SYNTAX = "numbers such as 0,5,10, or FIRST:LAST:STEP"


def values(text: str) -> tuple[float, ...]:
    """In rising order. Whole numbers stay whole, since some settings take no others."""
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


def share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text[:60]!r} is not a number from 0 to 1")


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
