"""Counting cycles on a path of charge. A cycle of depth `d` counts as `d ** 1.1`."""

import numpy as np
import rainflow

from crosstide.model.arrays import Floats, Ints
from crosstide.model.battery import Battery

DEPTH_EXPONENT = 1.1
# Smaller moves, as a share of capacity, are a solver's rounding and count as idle.
_IDLE_DEPTH = 1e-7


def count_cycles(battery: Battery, soc_path_mwh: Floats, day_offsets: Ints) -> float:
    """Cycles by the battery's configured method. The path holds the starting charge first."""
    if battery.cycle_count == "paper":
        return paper_cycles(soc_path_mwh, battery.capacity_mwh, day_offsets)
    return rainflow_cycles(soc_path_mwh, battery.capacity_mwh)


def rainflow_cycles(soc_path_mwh: Floats, capacity_mwh: float) -> float:
    """Rainflow counting (ASTM E1049) over the whole path."""
    depth = soc_path_mwh / capacity_mwh
    moving = depth[np.concatenate(([True], abs(np.diff(depth)) > _IDLE_DEPTH))]
    if moving.size < 2:
        return 0.0
    turns = np.flatnonzero(np.diff(np.diff(moving) > 0)) + 1
    # The library needs three points, and ignores a repeated one.
    reversals = [*moving[[0, *turns.tolist(), -1]].tolist(), float(moving[-1])]
    cycles = rainflow.extract_cycles(reversals)
    return float(sum(count * size**DEPTH_EXPONENT for size, _, count, _, _ in cycles))


def paper_cycles(soc_path_mwh: Floats, capacity_mwh: float, day_offsets: Ints) -> float:
    """The paper's count: half a cycle per run of one sign, leaving out each day's last run."""
    moves = np.diff(soc_path_mwh) / capacity_mwh
    charging = moves > -_IDLE_DEPTH  # idle counts as charging
    starts = np.union1d(np.flatnonzero(np.diff(charging)) + 1, day_offsets[:-1])
    depths = abs(np.add.reduceat(moves, starts))
    ends_its_day = np.isin(np.append(starts[1:], moves.size), day_offsets)
    return float(0.5 * (depths[~ends_its_day] ** DEPTH_EXPONENT).sum())
