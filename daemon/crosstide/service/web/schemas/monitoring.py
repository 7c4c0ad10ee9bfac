"""The probes' answer, the daemon's status and the setpoint."""

from typing import Literal

from crosstide.service.web.schemas.base import Day, PlanStatus, Reply, Time
from crosstide.service.web.schemas.documents import DayTotals
from crosstide.service.web.schemas.operations import Block, Outage


class Probe(Reply):
    status: Literal["ok"]


class Setpoint(Reply):
    schema_version: int
    day: Day
    revision: int | None
    status: PlanStatus | Literal["no_plan"]
    synthetic: bool
    valid_from: Time | None
    valid_until: Time | None
    power_mw: float | None
    """Positive when discharging. With no plan it is null, never zero."""
    markets_mw: dict[str, float]
    end_soc_mwh: float | None
    """The charge at `valid_until`."""


class Source(Reply):
    source: str
    series: str
    last_success_at: Time | None
    last_failure_at: Time | None
    failure_kind: str | None
    failure: str | None
    """Null unless it is failing now."""


class Delivery(Reply):
    channel: str
    pending: int
    oldest_created_at: Time | None
    last_error: str | None
    stopped: bool
    """The receiver answered 410 Gone. The queue is kept, and is tried again after a reload."""


class ParkedDelivery(Reply):
    """A channel that is no longer configured. Put back in time, it has lost nothing."""

    channel: str
    pending: int
    kept_until: Time


class Status(Reply):
    version: str
    now: Time
    timezone: str
    synthetic: bool
    ready: bool
    """As /readyz."""
    stalled: bool
    writes_enabled: bool
    started_at: Time
    last_review_at: Time | None
    """When a review last finished without an error."""
    review_error: str | None
    """Why the last review failed, if it did."""
    reload_error: str | None
    """Why the last new configuration was refused, if it was."""
    today: DayTotals | None
    tomorrow: DayTotals | None
    sources: list[Source]
    outages: list[Outage]
    blocks: list[Block]
    deliveries: list[Delivery]
    parked_deliveries: list[ParkedDelivery]
