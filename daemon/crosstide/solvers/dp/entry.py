"""The recursion as a plain C function. Importing this compiles it, which takes seconds."""

from typing import Any

import numpy as np
from numba import carray, cfunc, types

from crosstide.solvers.dp import recursion
from crosstide.solvers.dp.curves import Pool
from crosstide.solvers.dp.job import Addresses, Job
from crosstide.solvers.dp.ladder import Ladder

_PLACE = Addresses(*range(len(Addresses._fields)))


def _roll(
    at: Any, horizons: int, steps: int, rungs: int, knots: int, soc_mwh: float, grain: float
) -> int:
    job = Job(
        offsets=carray(at[_PLACE.offsets], horizons + 1, np.int64),
        most_stored_mwh=carray(at[_PLACE.most_stored_mwh], steps, np.float64),
        most_drawn_mwh=carray(at[_PLACE.most_drawn_mwh], steps, np.float64),
        floor_mwh=carray(at[_PLACE.floor_mwh], steps, np.float64),
        ceiling_mwh=carray(at[_PLACE.ceiling_mwh], steps, np.float64),
        change_mwh=carray(at[_PLACE.change_mwh], steps, np.float64),
        soc_mwh=carray(at[_PLACE.soc_mwh], steps, np.float64),
        knots=carray(at[_PLACE.knots], (2, steps), np.int64),
    )
    ladder = Ladder(
        eur_per_mwh=carray(at[_PLACE.eur_per_mwh], (rungs, steps), np.float64),
        low_mwh=carray(at[_PLACE.low_mwh], (rungs, steps), np.float64),
        high_mwh=carray(at[_PLACE.high_mwh], (rungs, steps), np.float64),
    )
    pool = Pool(
        mwh=carray(at[_PLACE.mwh], knots, np.float64),
        eur=carray(at[_PLACE.eur], knots, np.float64),
        used=carray(at[_PLACE.used], 1, np.int64),
    )
    return recursion.roll(job, ladder, pool, soc_mwh, grain)


_signature = types.int64(types.CPointer(types.voidptr), *[types.int64] * 4, *[types.float64] * 2)
roll = cfunc(_signature, error_model="numpy")(_roll)
