"""How long each value lasts, where only the spacing of the rows can tell."""

import numpy as np

from crosstide.model.arrays import Bools, Ints
from crosstide.model.calendar import HOUR_S, SLOT_S

# A wider spacing kept up for this long is a coarser step; for less, it is missing rows.
_STEADY_S = 6 * HOUR_S
_LEAST_LONG_STEPS = 6


def steps_s(at_s: Ints) -> Ints:
    """The step at each instant. The instants may repeat and be in any order."""
    times_s, index = np.unique(at_s, return_inverse=True)
    spaces_s = np.diff(times_s)
    finest_s = int(np.gcd.reduce(spaces_s, initial=0))
    is_long_step = finest_s > HOUR_S and (spaces_s == finest_s).sum() >= _LEAST_LONG_STEPS
    if not is_long_step:
        finest_s = int(np.gcd(finest_s or times_s[0], HOUR_S))
    if finest_s % SLOT_S and ((spaces_s == finest_s).sum() + 1) * finest_s < SLOT_S:
        # A stray time is no step of its own: left as it is, it is refused as off the grid.
        finest_s = SLOT_S
    steps = np.full(times_s.size, finest_s)
    for step_s in (SLOT_S, 2 * SLOT_S, HOUR_S):
        if step_s > finest_s:
            steps[_keeps_step(times_s, step_s)] = step_s
    return steps[index]


def widened_s(starts_s: Ints, lengths_s: Ints) -> Ints:
    """Lengths for rows with values, where these fill only each hour's or half-hour's first row."""
    times_s, index = np.unique(starts_s, return_inverse=True)
    for step_s in (2 * SLOT_S, HOUR_S):
        is_coarse = _keeps_step(times_s, step_s) & (times_s % step_s == 0)
        lengths_s = np.where(is_coarse[index], np.maximum(lengths_s, step_s), lengths_s)
    return lengths_s


def _keeps_step(times_s: Ints, step_s: int) -> Bools:
    """Which sorted instants lie in a steady run of this step, gaps allowed, with room for it."""
    spaces_s = np.diff(times_s)
    run = np.concatenate(([0], np.cumsum(spaces_s % step_s != 0)))
    exact = np.bincount(run[1:][spaces_s == step_s], minlength=run[-1] + 1)
    is_steady = exact * step_s >= (_STEADY_S if run[-1] else step_s)
    has_room = np.append(spaces_s >= step_s, True)
    return np.asarray(is_steady[run] & has_room)
