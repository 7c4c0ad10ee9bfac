"""The charge: carried from one plan to the next, and from a measurement along its steps."""

from dataclasses import dataclass

import numpy as np

from crosstide.documents.plan import Plan, StartOrigin
from crosstide.documents.revision import PlanRevision
from crosstide.documents.steps import StepTable
from crosstide.documents.table import rounded
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S
from crosstide.model.problem import RELATIVE_TOLERANCE


@dataclass(frozen=True)
class Measurement:
    """A charge that plans must start from. A later one has a higher `id`."""

    id: int
    at_s: int
    soc_mwh: float
    origin: StartOrigin = "measured"


def is_new_to(plan: PlanRevision | None, measurement: Measurement) -> bool:
    """Return whether the plan was made before this measurement was stored, or there is no plan."""
    return plan is None or measurement.id > plan.made_from.measurement_id


def same_charge(battery: Battery, one_mwh: float, other_mwh: float) -> bool:
    """Return whether two charges differ only by rounding."""
    return abs(one_mwh - other_mwh) <= RELATIVE_TOLERANCE / 10 * battery.capacity_mwh


def storable_mwh(battery: Battery, soc_mwh: float) -> float:
    """Return the charge, cut to the capacity if a reload has since made the battery smaller."""
    is_too_much = soc_mwh > battery.capacity_mwh * (1 + RELATIVE_TOLERANCE)
    return battery.capacity_mwh if is_too_much else soc_mwh


def day_start(
    battery: Battery, previous: PlanRevision | None, measurement: Measurement | None
) -> tuple[float, StartOrigin]:
    """Return a day's starting charge and its origin.

    It is the previous plan's end, unless a newer measurement leads to another charge at midnight.
    With neither, it is the configured initial charge.
    """
    plan = previous.document if previous else None
    if measurement is not None and is_new_to(previous, measurement):
        soc_mwh = carried_mwh(battery, measurement, plan.steps if plan else None)
        was_carried = plan is not None and measurement.at_s < plan.steps.end_s[-1]
        if not (plan and was_carried and same_charge(battery, soc_mwh, plan.end_soc_mwh)):
            return soc_mwh, measurement.origin
    return (plan.end_soc_mwh, "previous_plan") if plan else (battery.first_soc_mwh, "initial")


def carried_mwh(battery: Battery, measurement: Measurement, *tables: StepTable | None) -> float:
    """Return the measured charge after those parts of these steps that come later than it.

    The tables must be in order of time, and any that is None is skipped. The charge stops at the
    battery's capacity and at its minimum.
    """
    return rounded(carried_path_mwh(battery, measurement, *tables)[-1])


def carried_path_mwh(
    battery: Battery, measurement: Measurement, *tables: StepTable | None
) -> list[float]:
    """Return the measured charge, and then that charge as it is after each of these steps.

    Steps before the measurement do not move it. A real battery stops when it is full or at its
    minimum.
    """
    path_mwh = [measurement.soc_mwh]
    for steps in filter(None, tables):
        hours = np.maximum(steps.end_s - np.maximum(steps.start_s, measurement.at_s), 0) / HOUR_S
        # Each step moves what it was planned to, since a reload may have changed the efficiencies.
        moves_mwh = steps.moved_mwh(np.nan) * hours / steps.hours
        moves_mwh[:1] = battery.stored_mwh(steps.power_mw, hours)[:1]
        for moved_mwh in moves_mwh.tolist():
            soc_mwh = path_mwh[-1]
            least_mwh = min(battery.min_soc_mwh, soc_mwh)
            most_mwh = max(battery.capacity_mwh, soc_mwh)
            path_mwh.append(min(max(soc_mwh + moved_mwh, least_mwh), most_mwh))
    return path_mwh


def charge_mwh(plan: Plan, measurement: Measurement | None, at_s: float) -> float:
    """Return the charge at an instant of the plan's day, between zero and the capacity.

    If a measurement is given, the plan's moves are counted from it, so pass only one that the plan
    has not used. Otherwise all of the plan's corrections count at any instant, even one that it
    shows only at its next step, since that has been measured already.
    """
    steps = plan.steps
    corrected_mwh = np.append(0, steps.corrections_mwh).cumsum()
    moved_mwh = np.append(plan.start_soc_mwh, steps.soc_mwh) - corrected_mwh
    edges_s, offset_mwh = np.append(steps.start_s[0], steps.end_s), corrected_mwh[-1]
    if measurement:
        offset_mwh = measurement.soc_mwh - np.interp(measurement.at_s, edges_s, moved_mwh)
    soc_mwh = np.interp(at_s, edges_s, moved_mwh) + offset_mwh
    return rounded(min(max(soc_mwh, 0.0), plan.battery["capacity_mwh"]))
