"""Ranges of values to try, and where a curve over them crosses zero."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

# Of the distance between the two values that a crossing lies between.
_PRECISION = 1e-3


def round_steps(top: float, most_steps: int) -> list[float]:
    """Return values from zero up to at most `top`, in the finest round step that fits."""
    power = 10.0 ** math.floor(math.log10(top / most_steps))
    step = next(power * n for n in (1, 2, 2.5, 5, 10) if top / (power * n) <= most_steps + 1e-9)
    return [tidy(step * n) for n in range(int(top / step + 1e-9) + 1)]


def tidy(value: float) -> float:
    """Return the value without the noise of binary fractions."""
    return float(f"{value:.12g}")


@dataclass(frozen=True)
class Crossing:
    """Where a margin first turns negative; or that it is so from the start, or never."""

    state: Literal["found", "below_range", "above_range"]
    at: float | None = None


def first_crossing(
    xs: Sequence[float], margins: Sequence[float], margin_at: Callable[[float], float]
) -> Crossing:
    """Return where the margin first turns negative, refined by Brent's method.

    A straight line between two points would be far off where the margin flattens out.
    """
    from scipy.optimize import brentq

    known = dict(zip(xs, margins, strict=True))
    if margins[0] < 0:
        return Crossing("below_range")
    for low, high in pairwise(xs):
        if known[high] < 0:
            tolerance = _PRECISION * (high - low)
            at = brentq(
                lambda x: known[x] if x in known else margin_at(x), low, high, xtol=tolerance
            )
            return Crossing("found", float(at))
    return Crossing("above_range")
