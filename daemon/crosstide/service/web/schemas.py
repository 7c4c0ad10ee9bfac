"""The shapes of replies, apart from the documents, which describe themselves."""

from typing import Any, Literal

from pydantic import BaseModel

from crosstide.documents.plan import DayTotals, RevisionName
from crosstide.documents.standing import Volume
from crosstide.live.reports import Gate
from crosstide.model.settings import PUBLISHED, Day, Time
from crosstide.service.outbox.courier import Delivery, ParkedDelivery
from crosstide.store.documents import RevisionSummary
from crosstide.store.health import Source
from crosstide.store.settlements import Settlement
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.awards import ReserveAward


class Reply(BaseModel):
    model_config = PUBLISHED


class Page(Reply):
    next: str | None
    """The path of the following page, or null on the last."""


class PlanList(Page):
    plans: list[DayTotals]


class RevisionList(Reply):
    day: Day
    revisions: list[RevisionSummary]


class SettlementList(Page):
    settlements: list[Settlement]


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
    """The plans published between the write and its reply, stopgaps included."""
    replan_error: str | None
    """Why a plan or a sheet could not be revised. The write stands, and reviews keep trying."""
    bid_revisions: list[RevisionName]
    """The bid sheets published in that time."""
    offer_revisions: list[RevisionName] = []
    """The offers of reserves published in that time, if any."""
    warnings: list[str]
    """What it bears on and cannot change, such as bids that are binding."""


class ChargeReported(Replanned):
    soc_mwh: float
    measured_at: Time


class OutageChanged(Replanned, Outage):
    pass


class BlockChanged(Replanned, Block):
    pass


class AuctionResult(Reply):
    day: Day
    revision: int | None
    """Of the binding sheet. Null: no sheet's orders count."""
    groups: list[Award]
    volumes: dict[str, list[Volume]] = {}
    """By market, those that were reported, if any were."""


class Submissions(Reply):
    day: Day
    revision: int
    """The latest."""
    gates: list[Gate]


class SubmissionReported(Replanned):
    day: Day
    revision: int | None
    markets: list[str] = []
    """Of bids: those that it is for."""
    reserves: list[str] = []
    """Of an offer: those that it is for."""


class ResultWithdrawn(Replanned):
    day: Day
    withdrawn: list[str]


class ResultReported(Replanned):
    day: Day
    revision: int | None
    accepted: dict[str, str | None]
    volumes: dict[str, list[Volume]] = {}


class ReserveAwards(Reply):
    day: Day
    timezone: str
    revision: int
    """Of the offer."""
    synthetic: bool
    gate_closure: Time
    is_binding: bool
    """False while the offer can still change."""
    at_risk_mw: float
    """The most that is awarded for a step yet to end, and cannot be delivered in full."""
    awards: list[ReserveAward]


class AwardsReported(Replanned):
    day: Day
    revision: int
    awards: list[ReserveAward]
    """Of the delivery periods that were reported."""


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


class Probe(Reply):
    status: Literal["ok"]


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
    """When a scheduled review last finished without an error."""
    review_error: str | None
    """Why the last scheduled review failed, if it did."""
    reload_error: str | None
    """Why the last new configuration was refused, if it was."""
    restored_at: Time | None
    """When the store was found to be a restored backup, for a day from then."""
    today: DayTotals | None
    tomorrow: DayTotals | None
    sources: list[Source]
    outages: list[Outage]
    blocks: list[Block]
    deliveries: list[Delivery]
    parked_deliveries: list[ParkedDelivery]
