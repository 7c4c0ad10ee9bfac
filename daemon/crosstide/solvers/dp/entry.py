"""The recursion as a plain C function. Importing this compiles it, which takes seconds."""

from typing import Any

import numpy as np
from numba import carray, cfunc, types

from crosstide.solvers.dp import recursion
from crosstide.solvers.dp.curves import Pool
from crosstide.solvers.dp.job import Job
from crosstide.solvers.dp.ladder import Ladder


def _roll(
    at: Any, horizons: int, steps: int, rungs: int, knots: int, soc_mwh: float, grain: float
) -> int:
    """`at` holds the address of each array, in the order of the tuples' fields."""
    job = Job(
        carray(at[0], horizons + 1, np.int64),
        carray(at[1], steps, np.float64),
        carray(at[2], steps, np.float64),
        carray(at[3], steps, np.float64),
        carray(at[4], steps, np.float64),
        carray(at[5], steps, np.float64),
        carray(at[6], steps, np.float64),
        carray(at[7], (2, steps), np.int64),
    )
    ladder = Ladder(
        carray(at[8], (rungs, steps), np.float64),
        carray(at[9], (rungs, steps), np.float64),
        carray(at[10], (rungs, steps), np.float64),
    )
    pool = Pool(
        carray(at[11], knots, np.float64),
        carray(at[12], knots, np.float64),
        carray(at[13], 1, np.int64),
    )
    return recursion.roll(job, ladder, pool, soc_mwh, grain)


_signature = types.int64(types.CPointer(types.voidptr), *[types.int64] * 4, *[types.float64] * 2)
roll = cfunc(_signature, error_model="numpy")(_roll)
