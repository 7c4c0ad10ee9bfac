"""What Python hands to the recursion, and how."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from crosstide.model.arrays import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])
COMPILED: list[Callable[..., Any]] = []


def compiled(function: Function) -> Function:
    """Mark a function for `entry.py` to compile. It still runs as plain Python, only slower."""
    COMPILED.append(function)
    return function


class Ladder(NamedTuple):
    """(rungs, n) A step's cost. The first half of the rungs store, and the second half draw.

    The change in charge from `low_mwh` to `high_mwh` is traded at the rung's price. Rungs that
    store climb from zero, cheapest first; rungs that draw descend from zero, dearest first.
    """

    eur_per_mwh: Floats
    low_mwh: Floats
    high_mwh: Floats


class Pool(NamedTuple):
    mwh: Floats
    eur: Floats
    # One element: how many knots are in use.
    used: Ints


class Job(NamedTuple):
    # Horizon `h` has steps `offsets[h]` to `offsets[h + 1]`, and may draw this much.
    offsets: Ints
    max_drawn_mwh: Floats
    # (n,) Inputs. A step is joined to the one before within a product. The band narrows in place.
    hours: Floats
    keeps: Floats
    is_joined: Ints
    most_stored_mwh: Floats
    most_drawn_mwh: Floats
    floor_mwh: Floats
    ceiling_mwh: Floats
    # (n,) Outputs: the change in charge, the long markets' part of it, and the charge after it.
    change_mwh: Floats
    long_mwh: Floats
    soc_mwh: Floats
    # One element: why the recursion stopped before its last horizon.
    fault: Ints
    # (n,) Working space: the first and last knot of the cost to go from each step's end.
    first_knot: Ints
    last_knot: Ints


class Ladders(NamedTuple):
    # Of the markets that are free in each step, and of those that are flat over a product.
    free: Ladder
    long: Ladder
    # Working space: one product as a single step, and the long MWh for each MWh of its rungs.
    product: Ladder
    long_share: Floats


TOO_MANY_KNOTS, LEAVES_BAND, CAP_BINDS = 1, 2, 3


def arrays_of(job: Job, ladders: Ladders, pool: Pool) -> list[Floats | Ints]:
    """Return all the arrays, in the order in which `entry.py` takes them."""
    return [*job, *ladders.free, *ladders.long, *ladders.product, ladders.long_share, *pool]


# The C signature of `entry.roll`: the arrays' addresses, and their first and last dimensions; the
# first horizon and the one after the last; the starting charge and its grain.
Entry = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, *[ctypes.c_double] * 2
)
