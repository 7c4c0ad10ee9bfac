"""Outages, emergency blocks, what a write led to, and the audit trail."""

from typing import Any, Literal

from crosstide.service.web.schemas.base import Page, Reply, Time
from crosstide.service.web.schemas.documents import RevisionName


class Event(Reply):
    id: int
    start: Time
    end: Time | None
    """Null: until it is withdrawn."""
    withdrawn_at: Time | None
    note: str


class Outage(Event):
    kind: Literal["outage"]
    link: str | None
    """Null for the battery."""
    available_mw: float


class Block(Event):
    kind: Literal["block"]
    floor_mwh: float
    headroom_mwh: float
    charge_mw: float
    discharge_mw: float


class Replanned(Reply):
    revisions: list[RevisionName]
    """Those that the write led to. A plan that it leaves unchanged gets none."""
    replan_error: str | None
    """Why a plan or a sheet could not be revised. The write stands, and reviews keep trying."""
    bid_revisions: list[RevisionName]
    """The bid sheets that it led to."""
    warnings: list[str]
    """What it bears on and cannot change, such as bids that are binding."""


class ChargeReported(Replanned):
    soc_mwh: float
    measured_at: Time


class OutageChanged(Replanned, Outage):
    pass


class BlockChanged(Replanned, Block):
    pass


class OutageList(Reply):
    outages: list[Outage]


class BlockList(Reply):
    blocks: list[Block]


class AuditEntry(Reply):
    id: int
    at: Time
    actor: str
    """The caller's address, after the name that it gave, if any."""
    action: str
    detail: dict[str, Any]


class AuditTrail(Page):
    entries: list[AuditEntry]
