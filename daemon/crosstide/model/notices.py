"""Warnings: a stable code for programs, and a sentence for people."""

from typing import Annotated, Literal

from pydantic import WithJsonSchema

from crosstide.model.settings import Record

Code = Literal[
    # Of inputs
    "input_missing",
    "stand_in",
    "interpolated",
    "realised_flow",
    "flow_kind_unknown",
    "simulated_price",
    "low_rent",
    # Of how a series was read
    "unit_assumed",
    "unit_replaced",
    "zone_assumed",
    "running_total",
    "unused_values",
    "negative_values",
    # Of a plan
    "shortfall",
    "power_shortfall",
    "site_limit",
    "fallback",
    "held",
    "not_running",
    "no_setpoint",
    "over_capacity",
    "time_limit",
    "stopgap",
    "restored",
    # Of forecasts and bids
    "forecast_fallback",
    "no_forecast",
    "late_forecast",
    "no_bids",
    "deviation",
    "curtailed",
    "unpriced",
    "group_rejected",
    "group_assumed",
    "no_groups",
    "idle_capacity",
    # Of paid reserves
    "no_offer",
    "award_assumed",
    "reserve_at_risk",
    "shallow_market",
    "prequalification",
]


class Notice(Record):
    code: Annotated[Code, WithJsonSchema({"type": "string"})]  # a later release may add codes
    """Stable, for programs."""
    message: str
