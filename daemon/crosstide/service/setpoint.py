"""What the battery should be doing at this moment, and how full it is: one answer for all."""

import math
from typing import Literal, NotRequired

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.plan import SCHEMA_VERSION, Plan, Status
from crosstide.inputs.required import is_synthetic
from crosstide.live.charge import Measurement, charge_mwh, is_new_to
from crosstide.model.calendar import day_of, iso_utc
from crosstide.model.settings import Day, Record, Time
from crosstide.service.timekeeper import why_behind
from crosstide.store.live import LiveStore


class Setpoint(Record):
    schema_version: int
    day: Day
    revision: int | None
    status: Status | Literal["no_plan"]
    synthetic: bool
    valid_from: Time | None
    valid_until: Time | None
    power_mw: float | None
    """Positive when discharging. With no plan it is null, never zero."""
    markets_mw: dict[str, float]
    end_soc_mwh: float | None
    """The charge at `valid_until`."""
    site_mw: NotRequired[float]
    """Only at a site: the planned flow at the connection, positive when exporting."""
    site_generation_mw: NotRequired[float]
    """Only at a site: the generation to use. What is beyond it is to be curtailed."""
    reserves_mw: NotRequired[dict[str, float]]
    """Only with paid reserves: what to hold ready of each, on top of `power_mw`.

    It is less than the award while the battery cannot hold all of that.
    """


def current_setpoint(store: LiveStore, config: Config, now_s: float) -> Setpoint:
    """Return what the battery should be doing at this instant: the running step of today's plan.

    With no plan, or with a clock that is plainly behind, its status is `no_plan` and its power is
    None.
    """
    plan, measurement = running_plan(store, config, now_s)
    step = plan.steps.take(slice(plan.steps.ended_by(now_s), None)) if plan else None
    markets_mw = step.positions.by_market_mw if step else {}
    setpoint = Setpoint(
        schema_version=SCHEMA_VERSION,
        day=day_of(now_s, config.zone).isoformat(),
        revision=plan.revision if plan else None,
        status=plan.status if plan else "no_plan",
        synthetic=plan.synthetic if plan else is_synthetic(config),
        valid_from=iso_utc(step.start_s[0]) if step else None,
        valid_until=iso_utc(step.end_s[0]) if step else None,
        power_mw=float(step.power_mw[0]) if step else None,
        markets_mw={name: float(mw[0]) for name, mw in markets_mw.items()},
        end_soc_mwh=charge_mwh(plan, measurement, step.end_s[0]) if plan and step else None,
    )
    if step and not math.isnan(step.site_generation_mw[0]):
        setpoint["site_mw"] = float(step.site_mw[0])
        setpoint["site_generation_mw"] = float(step.site_generation_mw[0])
    if step and step.reserves:
        held_mw = np.nan_to_num(step.reserve_held_mw[:, 0]).tolist()
        setpoint["reserves_mw"] = dict(zip(step.reserves, held_mw, strict=True))
    return setpoint


def current_charge_mwh(store: LiveStore, config: Config, now_s: float) -> float | None:
    """Return the charge at this instant, by that day's plan and the last measurement.

    Returns None if the day has no plan, or if the clock is plainly behind.
    """
    plan, measurement = running_plan(store, config, now_s)
    return charge_mwh(plan, measurement, now_s) if plan else None


def valid_until_s(store: LiveStore, config: Config, at_s: float) -> int | None:
    """Return the end of the step that was running at this instant, if there was a plan."""
    plan = store.documents.document(day_of(at_s, config.zone))
    return int(plan.steps.end_s[plan.steps.ended_by(at_s)]) if plan else None


def running_plan(
    store: LiveStore, config: Config, now_s: float
) -> tuple[Plan | None, Measurement | None]:
    """Return today's latest plan, and any measurement of today that it has not taken in yet.

    Both are None if there is no plan, or if the clock is plainly behind.
    """
    with store.snapshot():
        latest = store.documents.plan(day_of(now_s, config.zone))
        if latest is None or why_behind(store, now_s):
            return None, None
        steps = latest.document.steps
        taken = store.operations.measurement_before(int(steps.end_s[-1]))
    is_news = taken and taken.at_s >= steps.start_s[0] and is_new_to(latest, taken)
    return latest.document, taken if is_news else None
