"""The room that a link leaves for the battery."""

import numpy as np

from crosstide.model.arrays import Floats


def link_room_mw(
    flow_mw: Floats, capacity_mw: Floats, reserved_mw: float, available_mw: Floats
) -> Floats:
    """The room in one direction, given the expected flow and the capacity in that direction.

    Where either is unknown only the reservation is left. An outage caps the capacity, the flow
    and the reservation alike.
    """
    flow_mw = np.clip(flow_mw, -available_mw, available_mw)
    room_mw: Floats = np.fmax(
        np.minimum(capacity_mw, available_mw) - flow_mw, np.minimum(reserved_mw, available_mw)
    )
    return room_mw
