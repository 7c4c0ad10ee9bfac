"""What the battery should be doing at this moment, and how full it is: one answer for all."""

from typing import Any

from crosstide.config.root import Config
from crosstide.documents.plan import SCHEMA_VERSION, Document
from crosstide.documents.steps import Row
from crosstide.inputs.required import is_synthetic
from crosstide.live.charge import Measurement, charge_mwh, is_new_to, span_s
from crosstide.model.calendar import day_of
from crosstide.service.timekeeper import why_behind
from crosstide.store.live import LiveStore

NO_PLAN = "no_plan"


def current_setpoint(store: LiveStore, config: Config, now_s: float) -> dict[str, Any]:
    """The running step of today's latest plan. With no plan the power is null, never zero."""
    plan, measurement = running_plan(store, config, now_s)
    step: Row = next((row for row in plan.get("steps", ()) if now_s < span_s(row)[1]), {})
    return {
        "schema_version": SCHEMA_VERSION,
        "day": day_of(now_s, config.zone).isoformat(),
        "revision": plan.get("revision"),
        "status": plan.get("status", NO_PLAN),
        "synthetic": plan.get("synthetic", is_synthetic(config)),
        "valid_from": step.get("start"),
        "valid_until": step.get("end"),
        "power_mw": step.get("power_mw"),
        # A market added or removed during the day lacks its column in some steps.
        "markets_mw": {name: step.get(f"{name}_mw", 0.0) for name in plan.get("markets", ())},
        "end_soc_mwh": charge_mwh(plan, measurement, span_s(step)[1]) if step else None,
    }


def current_charge_mwh(store: LiveStore, config: Config, now_s: float) -> float | None:
    plan, measurement = running_plan(store, config, now_s)
    return charge_mwh(plan, measurement, now_s) if plan else None


def running_plan(
    store: LiveStore, config: Config, now_s: float
) -> tuple[Document, Measurement | None]:
    """Today's plan, or an empty one; and a measurement of today that it has not taken in."""
    with store.snapshot():
        latest = store.documents.latest(day_of(now_s, config.zone))
        if latest is None or why_behind(store, now_s):
            return {}, None
        start_s, end_s = (
            span_s(latest.document["steps"][0])[0],
            span_s(latest.document["steps"][-1])[1],
        )
        taken = store.operations.measurement_before(end_s)
    is_news = taken and taken.at_s >= start_s and is_new_to(latest, taken)
    return latest.document, taken if is_news else None
