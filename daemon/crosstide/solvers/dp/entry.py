"""The recursion as a plain C function. Importing this compiles it, which takes seconds."""

from typing import Any

import numpy as np
from numba import carray, cfunc, types
from numba.extending import register_jitable

from crosstide.solvers.dp import recursion
from crosstide.solvers.dp.job import COMPILED, Job, Ladder, Ladders, Pool

_AT = Job(*range(len(Job._fields)))
_LADDERS = len(Job._fields)


def _floats(at: Any, shapes: Any, place: Any) -> Any:
    return carray(at[place], shapes[2 * place], np.float64)


def _ints(at: Any, shapes: Any, place: Any) -> Any:
    return carray(at[place], shapes[2 * place], np.int64)


def _ladder(at: Any, shapes: Any, place: int) -> Ladder:
    shape = shapes[2 * place], shapes[2 * place + 1]
    return Ladder(
        carray(at[place], shape, np.float64),
        carray(at[place + 1], shape, np.float64),
        carray(at[place + 2], shape, np.float64),
    )


def _roll(at: Any, shapes: Any, first: int, after: int, soc_mwh: float, grain: float) -> int:
    job = Job(
        offsets=_ints(at, shapes, _AT.offsets),
        max_drawn_mwh=_floats(at, shapes, _AT.max_drawn_mwh),
        hours=_floats(at, shapes, _AT.hours),
        keeps=_floats(at, shapes, _AT.keeps),
        is_joined=_ints(at, shapes, _AT.is_joined),
        most_stored_mwh=_floats(at, shapes, _AT.most_stored_mwh),
        most_drawn_mwh=_floats(at, shapes, _AT.most_drawn_mwh),
        floor_mwh=_floats(at, shapes, _AT.floor_mwh),
        ceiling_mwh=_floats(at, shapes, _AT.ceiling_mwh),
        change_mwh=_floats(at, shapes, _AT.change_mwh),
        long_mwh=_floats(at, shapes, _AT.long_mwh),
        soc_mwh=_floats(at, shapes, _AT.soc_mwh),
        fault=_ints(at, shapes, _AT.fault),
        first_knot=_ints(at, shapes, _AT.first_knot),
        last_knot=_ints(at, shapes, _AT.last_knot),
    )
    ladders = Ladders(
        free=_ladder(at, shapes, _LADDERS),
        long=_ladder(at, shapes, _LADDERS + 3),
        product=_ladder(at, shapes, _LADDERS + 6),
        long_share=_floats(at, shapes, _LADDERS + 9),
    )
    pool = Pool(
        mwh=_floats(at, shapes, _LADDERS + 10),
        eur=_floats(at, shapes, _LADDERS + 11),
        used=_ints(at, shapes, _LADDERS + 12),
    )
    return recursion.roll(job, ladders, pool, first, after, soc_mwh, grain)


# For calls from compiled code only, with no exceptions and no reference counts.
for _function in COMPILED:
    register_jitable(
        error_model="numpy",
        _nrt=False,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=True,
        forceinline=True,
    )(_function)
for _function in (_floats, _ints, _ladder):
    register_jitable(_function)
_tables = types.CPointer(types.voidptr), types.CPointer(types.int64)
_signature = types.int64(*_tables, *[types.int64] * 2, *[types.float64] * 2)
roll = cfunc(_signature, error_model="numpy")(_roll)
