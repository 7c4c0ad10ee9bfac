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


# The C signature of `entry.roll`: the addresses of the arrays of a Job, a Ladder and a Pool; the
# numbers of horizons, steps, rungs and knots; the starting charge and its grain.
Entry = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 4, *[ctypes.c_double] * 2
)
