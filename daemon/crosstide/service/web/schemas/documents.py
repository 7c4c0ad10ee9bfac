"""Plans, bid sheets and settlements."""

from typing import Literal

from pydantic import ConfigDict

from crosstide.inputs.report import InputState
from crosstide.live.charge import StartOrigin
from crosstide.service.web.schemas.base import Day, Page, PlanStatus, Reply, Time


class Notice(Reply):
    code: str
    """Stable, for programs."""
    message: str


class Input(Reply):
    source: str | None
    state: InputState
    minutes_by_source: dict[str, int]
    missing_minutes: int
    failures: list[str]


class Step(Reply):
    """Each market adds `<name>_mw`, `<name>_price_eur_per_mwh` and `<name>_revenue_eur`.

    The price is the market's own, in euros, before rent and link losses: the buying price where
    the step buys in that market, else the selling price, and null where none is known. The power
    is at the battery's meter, and the revenue is after rent and link losses.
    """

    model_config = ConfigDict(
        json_schema_extra={"additionalProperties": {"type": ["number", "null"]}}
    )

    start: Time
    end: Time
    power_mw: float
    """At the meter, positive when discharging."""
    soc_mwh: float
    """At the step's end."""
    revenue_eur: float
    wear_cost_eur: float
    shortfall_mwh: float
    """How far the charge is outside its minimum, a block or the end target."""


class MarketLimits(Reply):
    buy_limit_mw: float
    sell_limit_mw: float


class LinkRoom(Reply):
    import_room_mw: float
    export_room_mw: float
    flow_mw: float | None
    """Expected, positive away from the battery."""
    capacity_mw: float | None


class Envelope(Reply):
    """The limits of the step with the same start."""

    start: Time
    charge_limit_mw: float
    discharge_limit_mw: float
    soc_floor_mwh: float
    soc_ceiling_mwh: float
    blocked_floor_mwh: float
    blocked_headroom_mwh: float
    blocked_charge_mw: float
    blocked_discharge_mw: float
    blocked_unavailable_mw: float
    markets: dict[str, MarketLimits]
    links: dict[str, LinkRoom]


class MarketTotals(Reply):
    revenue_eur: float
    bought_mwh: float
    sold_mwh: float


class Ratings(Reply):
    capacity_mwh: float
    min_soc_mwh: float
    charge_mw: float
    discharge_mw: float


class Solver(Reply):
    name: str
    solve_s: float
    gap: float


class RevisionName(Reply):
    day: Day
    revision: int
    status: PlanStatus


class DayTotals(RevisionName):
    start_soc_mwh: float
    end_soc_mwh: float
    revenue_eur: float
    wear_cost_eur: float
    cycles: float
    """Weighted by depth."""
    equivalent_full_cycles: float
    charged_mwh: float
    discharged_mwh: float


class Published(DayTotals):
    schema_version: int
    timezone: str
    reason: str
    """Why this revision was made."""
    created_at: Time
    synthetic: bool
    """Whether it was made on made-up data."""
    start_soc_origin: StartOrigin
    shortfall_mwh: float
    solver: Solver
    warnings: list[Notice]
    inputs: dict[str, Input]
    """By the configuration's key, such as `markets.BE.price`."""
    credits: list[str]
    steps: list[Step]


class AgainstBids(Reply):
    revision: int | None
    """Of the committed bid sheet."""
    deviation_mwh: float | None


class Plan(Published):
    markets: dict[str, MarketTotals]
    battery: Ratings
    envelopes: list[Envelope]
    bids: AgainstBids | None = None
    """Only with bidding on."""


class Order(Reply):
    """Volumes are at the market, after link losses."""

    market: str
    start: Time
    end: Time
    side: Literal["buy", "sell"]
    volume_mw: float
    volume_mwh: float
    forecast_eur_per_mwh: float
    """The expected price at the market, before rent and link losses."""


class BidMarket(MarketTotals):
    lot_mw: float
    forecast: str
    """Where the expected prices came from."""


class LinkNeed(Reply):
    import_mw: float
    export_mw: float


class BidSheet(Published):
    kind: Literal["bids"]
    gate_closure: Time
    revenue_eur: float
    """Expected, at forecast prices."""
    markets: dict[str, BidMarket]
    links: dict[str, LinkNeed]
    orders: list[Order]


class PlanList(Page):
    plans: list[DayTotals]


class RevisionSummary(Reply):
    revision: int
    status: PlanStatus
    reason: str
    revenue_eur: float
    created_at: Time


class RevisionList(Reply):
    day: Day
    revisions: list[RevisionSummary]


class Settlement(Reply):
    day: Day
    status: Literal["provisional", "final"]
    expected_revenue_eur: float
    settled_revenue_eur: float
    perfect_revenue_eur: float
    wear_cost_eur: float
    perfect_wear_cost_eur: float
    curtailed_margin_eur: float
    """How much less the curtailed energy would have earned in the home market."""
    capture_rate: float | None
    """Settled revenue less wear and that margin, over perfect revenue less its wear."""
    deviation_mwh: float
    curtailed_mwh: float | None
    forecast_mae_eur_per_mwh: dict[str, float | None]


class SettlementList(Page):
    settlements: list[Settlement]
