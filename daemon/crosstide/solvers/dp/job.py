"""What Python hands to the compiled recursion, and how."""

import ctypes
from typing import NamedTuple

from crosstide.model.arrays import Floats, Ints


class Job(NamedTuple):
    # Horizon `h` has steps `offsets[h]` to `offsets[h + 1]`.
    offsets: Ints
    # (n,) Inputs. The band is narrowed in place.
    most_stored_mwh: Floats
    most_drawn_mwh: Floats
    floor_mwh: Floats
    ceiling_mwh: Floats
    # (n,) Outputs.
    change_mwh: Floats
    soc_mwh: Floats
    # (2, n) Working space: the first and last knot of the cost to go from each step's end.
    knots: Ints


class Addresses(NamedTuple):
    """Where each array of a Job, a Ladder and a Pool lies. The compiled code is given this."""

    offsets: int
    most_stored_mwh: int
    most_drawn_mwh: int
    floor_mwh: int
    ceiling_mwh: int
    change_mwh: int
    soc_mwh: int
    knots: int
    eur_per_mwh: int
    low_mwh: int
    high_mwh: int
    mwh: int
    eur: int
    used: int


# The C signature of `entry.roll`: the Addresses; the numbers of horizons, steps, rungs and knots;
# the starting charge and its grain.
Entry = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 4, *[ctypes.c_double] * 2
)
