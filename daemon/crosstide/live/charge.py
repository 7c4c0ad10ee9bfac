"""Carrying the charge on: from plan to plan, and from a measurement along a plan's steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from crosstide.documents.plan import Document, Revision
from crosstide.documents.steps import DECIMALS, Row
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S, parse_utc_s
from crosstide.model.check import RELATIVE_TOLERANCE

StartOrigin = Literal["initial", "previous_plan", "measured", "given"]


@dataclass(frozen=True)
class Measurement:
    id: int
    at_s: int
    soc_mwh: float
    origin: StartOrigin = "measured"


def is_new_to(plan: Revision | None, measurement: Measurement) -> bool:
    return plan is None or measurement.id > plan.basis["measurement_id"]


def same_charge(battery: Battery, one_mwh: float, other_mwh: float) -> bool:
    return abs(one_mwh - other_mwh) <= RELATIVE_TOLERANCE / 10 * battery.capacity_mwh


def storable_mwh(battery: Battery, soc_mwh: float) -> float:
    """A charge from before the capacity was lowered may be more than the battery now holds."""
    is_too_much = soc_mwh > battery.capacity_mwh * (1 + RELATIVE_TOLERANCE)
    return battery.capacity_mwh if is_too_much else soc_mwh


def day_start(
    battery: Battery, previous: Revision | None, measurement: Measurement | None
) -> tuple[float, StartOrigin]:
    """The previous plan's end, unless a newer measurement says otherwise."""
    if measurement is not None and is_new_to(previous, measurement):
        steps = previous.document["steps"] if previous else []
        soc_mwh = carried_mwh(battery, measurement, steps)
        was_carried = bool(steps) and measurement.at_s < span_s(steps[-1])[1]
        if not (was_carried and same_charge(battery, soc_mwh, steps[-1]["soc_mwh"])):
            return soc_mwh, measurement.origin
    if previous is None:
        return battery.first_soc_mwh, "initial"
    return previous.document["end_soc_mwh"], "previous_plan"


def carried_mwh(
    battery: Battery, measurement: Measurement, steps: Iterable[Row], may_overrun: bool = False
) -> float:
    """The measured charge, moved on by whatever part of these steps follows the measurement.

    A real battery stops when it is full or at its minimum; `may_overrun` shows if it had to.
    """
    soc_mwh = measurement.soc_mwh
    for step in steps:
        start_s, end_s = span_s(step)
        hours = max(end_s - max(start_s, measurement.at_s), 0) / HOUR_S
        moved_mwh = soc_mwh + stored_mw(battery, step["power_mw"]) * hours
        least_mwh, most_mwh = min(battery.min_soc_mwh, soc_mwh), max(battery.capacity_mwh, soc_mwh)
        soc_mwh = moved_mwh if may_overrun else min(max(moved_mwh, least_mwh), most_mwh)
    return round(soc_mwh, DECIMALS)


def charge_mwh(plan: Document, measurement: Measurement | None, at_s: float) -> float:
    """The charge at an instant of the plan's day, from the plan or a newer measurement.

    A correction that waits for the next step has been measured already, so it counts.
    """
    steps = plan["steps"]
    # Read from the charge, since the efficiencies may have changed since.
    path_mwh = np.array([plan["start_soc_mwh"], *(step["soc_mwh"] for step in steps)])
    corrected_mwh = np.cumsum([0, *(step["soc_correction_mwh"] for step in steps)])
    edges_s = [span_s(steps[0])[0], *(parse_utc_s(step["end"]) for step in steps)]
    moved_mwh = path_mwh - corrected_mwh
    offset_mwh = corrected_mwh[-1]
    if measurement:
        offset_mwh = measurement.soc_mwh - np.interp(measurement.at_s, edges_s, moved_mwh)
    soc_mwh = float(np.interp(at_s, edges_s, moved_mwh) + offset_mwh)
    return round(min(max(soc_mwh, 0.0), float(plan["battery"]["capacity_mwh"])), DECIMALS)


def stored_mw(battery: Battery, power_mw: float) -> float:
    """How fast the stored energy grows at this power at the meter."""
    return -power_mw * (battery.meter_to_cells if power_mw < 0 else 1 / battery.cells_to_meter)


def span_s(step: Row) -> tuple[int, int]:
    return parse_utc_s(step["start"]), parse_utc_s(step["end"])
