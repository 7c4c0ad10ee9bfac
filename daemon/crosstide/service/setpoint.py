"""What the battery should be doing at this moment."""

from typing import Any

from crosstide.config.root import Config
from crosstide.model.calendar import day_of
from crosstide.planning.continuity import span_s
from crosstide.planning.document import SCHEMA_VERSION
from crosstide.planning.needs import is_synthetic
from crosstide.planning.steps import Row
from crosstide.store.live import LiveStore

NO_PLAN = "no_plan"


def current_setpoint(store: LiveStore, config: Config, now_s: float) -> dict[str, Any]:
    """The running step of today's latest plan. With no plan the power is null, never zero."""
    day = day_of(now_s, config.zone)
    plan = store.documents.get(day) or {}
    step: Row = next((row for row in plan.get("steps", ()) if now_s < span_s(row)[1]), {})
    return {
        "schema_version": SCHEMA_VERSION,
        "day": day.isoformat(),
        "revision": plan.get("revision"),
        "status": plan.get("status", NO_PLAN),
        "synthetic": plan.get("synthetic", is_synthetic(config)),
        "valid_from": step.get("start"),
        "valid_until": step.get("end"),
        "power_mw": step.get("power_mw"),
        # A market added or removed during the day lacks its column in some steps.
        "markets_mw": {name: step.get(f"{name}_mw", 0.0) for name in plan.get("markets", ())},
        "end_soc_mwh": step.get("soc_mwh"),
    }
