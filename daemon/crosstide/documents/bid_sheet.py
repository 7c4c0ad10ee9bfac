"""A bid sheet as it is published: the plan that it expects, and the orders that make it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import WithJsonSchema

from crosstide.config.root import Config
from crosstide.documents.groups import ExclusiveGroup, listed
from crosstide.documents.plan import Head, Published, after, shortfall_notices
from crosstide.documents.steps import EnvelopeTable, MarketTotals, StepTable
from crosstide.documents.table import rounded
from crosstide.forecasting.forecaster import Forecast, method_notices
from crosstide.forecasting.history import Method
from crosstide.inputs.report import describe_inputs, input_notices, reading_notices
from crosstide.model.calendar import HOUR_S, day_span_s, iso_utc
from crosstide.model.events import Event
from crosstide.model.notices import Notice
from crosstide.model.positions import solver_of
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record, Time
from crosstide.trading.commitment import Sold
from crosstide.trading.groups.bidding import Bids, Outlook, idle_rent_notices
from crosstide.trading.reserves.availability import paid_as_held


class Order(Record):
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
    forecast: Annotated[Method, WithJsonSchema({"type": "string"})]
    """Where the expected prices came from."""


class LinkNeed(Record):
    import_mw: float
    export_mw: float


class Submitted(Record):
    revision: int | None
    """Null: nothing was submitted."""
    differs: bool
    """Whether this revision's orders differ from the submitted ones."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet(Published):
    """What is sent to an auction: it is made on a forecast, and binds once its gate has closed."""

    revenue_eur: float
    """Expected, at forecast prices."""
    markets: Mapping[str, BidMarket]
    gate_closure: Time = after("created_at")
    gates: Mapping[str, Time] | None = after("gate_closure", default=None)
    """Only with separate gates: that of each market or reserve. `gate_closure` is the last."""
    bound: Mapping[str, Sold] | None = after("gates", default=None)
    """Those whose gate had closed. Their orders are repeated here, and cannot be submitted."""
    submitted: Mapping[str, Submitted] | None = after("bound", default=None)
    """Only after a submission."""
    requires_submission: bool | None = after("submitted", default=None)
    """Only if true: orders that nobody confirms are not delivered."""


@dataclass(frozen=True, eq=False, kw_only=True)
class BidSheet(Sheet):
    KIND = "bids"

    kind: Literal["bids"] = after("schema_version")
    links: Mapping[str, LinkNeed] = after("markets")
    orders: Sequence[Order] = after("credits")
    """The fixed volumes."""
    groups: Sequence[ExclusiveGroup] | None = after("orders", default=None)
    """Only where a market allows exclusive groups. The steps hold each one's first block."""
    outlook: Outlook | None = after("links", default=None)
    """Only where a market allows exclusive groups."""


def bid_sheet(
    config: Config,
    head: Head,
    forecast: Forecast,
    bids: Bids,
    events: Sequence[Event],
    credits: Sequence[str],
    doubts: Sequence[Notice] = (),
) -> BidSheet:
    bids = replace(bids, expected=paid_as_held(bids.expected, events))
    schedule, steps = bids.expected, _with_volumes(bids)
    peaks = zip(
        steps.links, steps.import_mw.max(1).tolist(), steps.export_mw.max(1).tolist(), strict=True
    )
    notices = [
        *bids.notices,
        *idle_rent_notices([bids.outlook] if bids.outlook else []),
        *shortfall_notices(steps, EnvelopeTable.under(schedule, events)),
    ]
    gate_s = config.gate_closure_s(head.day)
    sheet = sheet_of(config, head, gate_s, forecast, schedule, steps, credits, doubts, notices)
    return BidSheet(
        **vars(sheet),
        kind="bids",
        links={name: LinkNeed(import_mw=inwards, export_mw=out) for name, inwards, out in peaks},
        orders=list(_orders(bids, steps)),
        groups=[listed(config, group) for group in bids.groups] if bids.outlook else None,
        outlook=bids.outlook,
    )


def sheet_of(
    config: Config,
    head: Head,
    gate_s: int,
    forecast: Forecast,
    expected: Schedule,
    steps: StepTable,
    credits: Sequence[str],
    doubts: Sequence[Notice],
    notices: Sequence[Notice],
) -> Sheet:
    """Return the bid sheet. `doubts` make it provisional, and `notices` are only listed."""
    inputs = forecast.inputs.within((head.day,), *day_span_s(head.day, config.zone))
    totals = steps.totals(config.battery, expected.start_soc_mwh)
    markets = {
        name: BidMarket(**each, lot_mw=config.markets[name].lot_mw, forecast=forecast.methods[name])
        for name, each in totals.markets.items()
    }
    doubts = [*method_notices(Counter(forecast.methods.items())), *input_notices(inputs), *doubts]
    return Sheet(
        **vars(replace(head, status="provisional" if doubts else "final")),
        **vars(replace(totals, markets=markets)),
        gate_closure=iso_utc(gate_s),
        solver=solver_of(expected.dispatch),
        warnings=[*doubts, *notices, *reading_notices(inputs)],
        inputs=describe_inputs(inputs),
        credits=credits,
        steps=steps,
    )


def _with_volumes(bids: Bids) -> StepTable:
    """Return the steps with each market's volume, and the link capacity for any clearing."""
    schedule = bids.expected
    problem, market_mw = schedule.problem, schedule.dispatch.market_mw
    exact_mw = market_mw * problem.volume_per_mw(market_mw > 0), *problem.link_use_mw(bids.most_mw)
    volume_mw, import_mw, export_mw = map(np.vectorize(rounded, otypes=[float]), exact_mw)
    return replace(
        StepTable.of(schedule), volume_mw=volume_mw, import_mw=import_mw, export_mw=export_mw
    )


def _orders(bids: Bids, steps: StepTable) -> Iterator[Order]:
    """Yield an order for each product that has a fixed volume."""
    problem, fixed_mw = bids.expected.problem, bids.fixed_mw
    volumes_mw = fixed_mw * problem.volume_per_mw(fixed_mw > 0)
    for market, name in enumerate(steps.markets):
        firsts = np.flatnonzero(~problem.holds_previous[market]).tolist()
        for first, end in zip(firsts, (*firsts[1:], len(steps)), strict=True):
            if volume_mw := rounded(volumes_mw[market, first]):
                start_s, end_s = int(steps.start_s[first]), int(steps.end_s[end - 1])
                yield Order(
                    market=name,
                    start=iso_utc(start_s),
                    end=iso_utc(end_s),
                    side="sell" if volume_mw > 0 else "buy",
                    volume_mw=abs(volume_mw),
                    volume_mwh=rounded(abs(volume_mw) * ((end_s - start_s) / HOUR_S)),
                    forecast_eur_per_mwh=rounded(steps.price_eur_per_mwh[market, first:end].mean()),
                )
