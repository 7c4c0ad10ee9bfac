"""The nearest feasible plan: from the band that is wanted to the band that can be kept."""

from crosstide.model.arrays import Floats


def narrow_to_reach(
    start_mwh: float,
    keeps: Floats,
    most_stored_mwh: Floats,
    most_drawn_mwh: Floats,
    floor_mwh: Floats,
    ceiling_mwh: Floats,
) -> None:
    """Replace each step's floor and ceiling by the part of the band that can be reached.

    Where none can, both become the nearest charge that can. Earlier steps come first, so a
    later target never excuses leaving the band before it. The MILP runs this as it stands, and
    the dynamic programme compiles it.
    """
    lowest_mwh = highest_mwh = start_mwh
    for step in range(len(floor_mwh)):
        reach_down_mwh = lowest_mwh * keeps[step] - most_drawn_mwh[step]
        reach_up_mwh = highest_mwh * keeps[step] + most_stored_mwh[step]
        lowest_mwh = min(max(floor_mwh[step], reach_down_mwh), reach_up_mwh)
        highest_mwh = min(max(ceiling_mwh[step], reach_down_mwh), reach_up_mwh)
        floor_mwh[step], ceiling_mwh[step] = lowest_mwh, highest_mwh
