"""Replaying history as a trader lives it: offer and bid on forecasts, deliver, and settle."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from crosstide.auctions import AUCTIONS, ENERGY, RESERVES, Auction, Awarded, Basis, Bound, trade_day
from crosstide.config.root import Config
from crosstide.documents.bid_sheet import Sheet
from crosstide.documents.plan import Head, Kind, Reason, StartOrigin
from crosstide.forecasting.forecaster import method_notices
from crosstide.forecasting.history import Method, known_in
from crosstide.forecasting.scenarios import ErrorForecaster
from crosstide.inputs.report import credits_of
from crosstide.inputs.required import required_series
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Floats, index_at
from crosstide.model.calendar import day_span_s
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions, solver_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.plan import Progress, plan_day
from crosstide.trading.commitment import Commitment, Sold, commit
from crosstide.trading.groups.bidding import Bids, Outlook, idle_rent_notices
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.availability import paid_as_held
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices
from crosstide.trading.settlement import (
    Figures,
    Trades,
    curtailed_margin_eur,
    curtailment_notices,
    deviation_notices,
    groups_gain_eur,
    settle,
)

_MOST_DAYS_NAMED = 5


@dataclass(frozen=True, eq=False)
class BidReplay:
    # The bids at their forecast prices, their delivery, and the plan that knew what would come.
    expected: Schedule
    settled: Schedule
    perfect: Schedule
    figures: Figures
    notices: Sequence[Notice]
    # By day, what exclusive groups added and what the sheet expected; empty where none is allowed.
    groups_gains_eur: Sequence[float] = ()
    outlooks: Sequence[Outlook] = ()

    def profits_eur(self) -> Floats:
        """Return the (2, days) profits of the bids and of foresight, for the capture rate."""
        captured_eur, possible_eur = (
            each.problem.sum_by_day(each.dispatch.revenue_eur - each.wear_cost_eur)
            for each in (self.settled, self.perfect)
        )
        margin_eur = curtailed_margin_eur(self.perfect.problem, Positions.of(self.settled))
        return np.array([captured_eur - margin_eur, possible_eur])


@dataclass(eq=False)
class _TradedDay:
    """What one day was bid, awarded and delivered."""

    bids: Bids
    # By market, how its forecast was made.
    methods: Mapping[str, Method]
    commitment: Commitment
    reserve_awards: Sequence[ReserveAward]
    delivery: Schedule
    notices: Sequence[Notice]
    # None where no exclusive groups are allowed.
    groups_gain_eur: float | None = None


class _BackfillDesk:
    """Carries out `trade_day` for one past day after another, and keeps what each came to."""

    def __init__(
        self,
        config: Config,
        inputs: Inputs,
        days: Sequence[date],
        on_sheet: Callable[[Sheet], object] | None,
    ) -> None:
        self._config, self._inputs, self._on_sheet = config, inputs, on_sheet
        self._known, self._options = known_in(inputs), config.planning.solver_options
        self._forecaster = ErrorForecaster(config, self._known, days[0], days[-1])
        self._credits = credits_of(inputs) if on_sheet else []
        self._soc_mwh = config.battery.first_soc_mwh
        # The day that is being traded, and the gate that is about to close.
        self._day, self._gate_s = days[0], 0
        # For each auction: what it last knew and chose, and the document that says so.
        self._entries, self._sheets = dict[Kind, tuple[Basis, Any]](), dict[Kind, Sheet]()
        # What the latest bids and those that were bound before them would sell, before clearing.
        self._sold: Commitment | None = None
        self.traded: list[_TradedDay] = []

    def begin(self, day: date) -> None:
        """Turn to this day, which starts from the charge that the last one ended with."""
        self._day, self._entries, self._sheets, self._sold = day, {}, {}, None

    def rounds(self) -> Iterator[object]:
        """Yield just before each of the day's gates, in order of time."""
        config, day = self._config, self._day
        gates_s = (each.gates_s(config, day).values() for each in AUCTIONS.values())
        for self._gate_s in sorted({gate_s for each in gates_s for gate_s in each}):
            yield self._gate_s

    def take_part(self, auction: Auction[Any]) -> None:
        """Choose the day's offer or bids from what was known just before one of its gates.

        At a later gate they are chosen again only if a result has come since.
        """
        config, day, now_s = self._config, self._day, self._gate_s - 1
        gates_s, last = auction.gates_s(config, day), self._entries.get(auction.kind)
        # A backfill on forecasts always bids, even if the daemon is not set to.
        if auction is not ENERGY and not auction.is_enabled(config):
            return
        if self._gate_s not in gates_s.values() and (last or not auction.is_held_while_open):
            return
        # A reserve whose own gate is no earlier than this one has no result yet.
        awarded, bound = self._awarded(now_s), self._bound(auction, now_s)
        if last and not self._has_news(auction, last[0], awarded, bound):
            return
        forecast, errors = auction.forecast(self._forecaster, day)
        events = auction.limiting_events(awarded.held, bound.sold)
        basis = Basis(
            config=config,
            forecast=forecast,
            horizon=auction.horizon(config, forecast, events, is_bidding=True, bound=bound.sold),
            start_soc_mwh=self._soc_mwh,
            inputs=self._inputs,
            errors=errors,
            reserve_awards=awarded.awards,
            bound=bound,
        )
        choice = auction.choose(basis, self._options)
        self._entries[auction.kind] = basis, choice
        if auction is ENERGY:
            positions, solver = Positions.of(choice.expected), solver_of(choice.expected.dispatch)
            new = commit(config, positions, forecast.inputs, solver, groups=choice.groups)
            self._sold = new.with_markets_of(self._sold, bound.sold) if self._sold else new
        if self._on_sheet or config.bidding.separate_gates:
            origin: StartOrigin = "previous_plan" if self.traded else "initial"
            before, start = self._sheets.get(auction.kind), (self._soc_mwh, origin)
            reason: Reason = "event" if before else "first"
            made_s = min(self._gate_s, auction.gate_s(config, day))
            head = Head.following(before, config, day, made_s, "final", reason, start)
            warned = replace(basis, forecast=forecast.with_notices(self._inputs))
            self._sheets[auction.kind] = auction.document(warned, choice, head, self._credits)

    def _bound(self, auction: Auction[Any], now_s: int) -> Bound:
        """Return what has bound by this instant. The results of closed gates are taken as known."""
        config, day, sheet = self._config, self._day, self._sheets.get(auction.kind)

        def closed(of: Auction[Any]) -> dict[str, Sold]:
            last = self._sheets.get(of.kind)
            sold = Sold(revision=last.revision if last else None, origin="assumed")
            names = (name for name, at_s in of.gates_s(config, day).items() if at_s <= now_s)
            return {name: ((last and last.bound) or {}).get(name, sold) for name in names}

        markets, bids = closed(ENERGY), None
        if self._sold and markets:
            groups = [each for each in self._sold.groups if each.market in markets]
            bids = ENERGY.clear(replace(self._sold, groups=groups, sold=markets), self._cleared, {})
        own = closed(auction)
        return Bound(own, auction.entries(sheet, own), bids)

    def _has_news(self, auction: Auction[Any], last: Basis, awarded: Awarded, bound: Bound) -> bool:
        """Return whether anything has cleared since the auction's last choice that bears on it."""
        if auction is not ENERGY:
            return True
        has_groups = bound.bids is not None and bool(bound.bids.groups)
        return has_groups or [*last.reserve_awards] != [*awarded.awards]

    @property
    def _cleared(self) -> Inputs:
        """The day's series as they were published."""
        return self._inputs.within((self._day,), *day_span_s(self._day, self._config.zone))

    def deliver(self) -> None:
        """Clear the day's auctions at the published prices, and deliver what they sold."""
        assert self._sold is not None
        config, cleared, awarded = self._config, self._cleared, self._awarded(np.inf)
        basis, bids = self._entries[ENERGY.kind]
        if self._on_sheet:
            for sheet in self._sheets.values():
                # With no time of solving, the same backfill always writes the same file.
                self._on_sheet(replace(sheet, solver=sheet.solver | {"solve_s": 0.0}))
        # Days are joined later, so each one's problem must have the same arrays.
        day = bids.expected.problem.with_steps(bound_mw=None)
        expected = paid_as_held(replace(bids.expected, problem=day), awarded.held)
        bids = replace(bids, expected=expected)
        commitment = ENERGY.clear(self._sold, cleared, {})
        problem = commitment.problem(commitment.priced(cleared), awarded.held)
        planned = plan_day(config, problem, self._soc_mwh, self._options, commitment=commitment)
        delivery = paid_as_held(planned.schedule, awarded.held)
        notices = [notice for _, choice in self._entries.values() for notice in choice.notices]
        self.traded.append(
            _TradedDay(bids, basis.forecast.methods, commitment, awarded.awards, delivery, notices)
        )
        self._soc_mwh = delivery.end_soc_mwh

    def settle(self) -> None:
        """Measure what the day's exclusive groups added. The other figures span all the days."""
        day = self.traded[-1]
        if day.bids.without_groups:
            plain = Positions.of(day.bids.without_groups)
            day.groups_gain_eur = groups_gain_eur(day.commitment, Trades.of(day.delivery), plain)

    def _awarded(self, now_s: float) -> Awarded:
        """Return what the day's offer is known to have been awarded at this instant."""
        entry = self._entries.get(RESERVES.kind)
        ladders = entry[1].ladders if entry else ()
        return RESERVES.clear(self._config.battery, ladders, self._known, now_s)


def trade(
    config: Config,
    inputs: Inputs,
    perfect: Schedule,
    progress: Progress,
    on_sheet: Callable[[Sheet], object] | None = None,
) -> BidReplay:
    """Trade each of the days of `perfect` on forecasts, and measure the result against it.

    `perfect` is the plan that knew the prices and the realised flows. `on_sheet` is given each
    offer and each bid sheet as a document.
    """
    desk = _BackfillDesk(config, inputs, perfect.problem.days, on_sheet)
    for day in perfect.problem.days:
        desk.begin(day)
        trade_day(desk)
        progress(1)
    return _summed(config, desk.traded, perfect)


def _summed(config: Config, days: Sequence[_TradedDay], perfect: Schedule) -> BidReplay:
    """Join the traded days, settle them as one period, and gather their warnings."""
    expected = Schedule.join([day.bids.expected for day in days])
    settled = Schedule.join([day.delivery for day in days])
    accepted_mw = np.hstack(
        [day.commitment.positions.on(day.bids.expected.problem) for day in days]
    )
    by_market_mw = dict(zip(config.market_names, accepted_mw, strict=True))
    bound = Trades.of(expected)._replace(
        positions=Positions(expected.problem.steps.start_s, by_market_mw)
    )
    figures = settle(bound, Trades.of(settled), perfect)
    gains_eur = [day.groups_gain_eur for day in days if day.groups_gain_eur is not None]
    if gains_eur:
        figures["groups_gain_eur"] = sum(gains_eur)
    outlooks = [day.bids.outlook for day in days if day.bids.outlook]
    notices = [
        *method_notices(Counter(each for day in days for each in day.methods.items())),
        *curtailment_notices(figures["curtailed_mwh"]),
        *deviation_notices(figures["deviation_mwh"]),
        *_late_forecast_notices(config),
        *_unpriced_notices(settled, perfect.problem),
        *[notice for day in days for notice in day.notices][:_MOST_DAYS_NAMED],
        *_award_notices([award for day in days for award in day.commitment.awards]),
        *assumption_notices(award for day in days for award in day.reserve_awards),
        *idle_rent_notices(outlooks),
    ]
    return BidReplay(expected, settled, perfect, figures, notices, gains_eur, outlooks)


def _award_notices(awards: Sequence[Award]) -> Iterator[Notice]:
    if rejected := sum(each["block"] is None for each in awards):
        message = (
            f"{rejected} exclusive group(s) had no block in the money, since prices passed their "
            "limits; see orders.<market>.min_price and max_price"
        )
        yield Notice(code="group_rejected", message=message)
    if assumed := sum(each["origin"] == "assumed" for each in awards):
        message = (
            f"the prices that decide {assumed} exclusive group(s) are missing or incomplete, so "
            "the accepted block is assumed"
        )
        yield Notice(code="group_assumed", message=message)


def _late_forecast_notices(config: Config) -> Iterator[Notice]:
    for need in required_series(config):
        if need.role.key == "wind_forecast" and need.uses("entsoe"):
            message = (
                f"{need.name}: ENTSO-E may publish this as late as 18:00, after the gate, so the "
                "replay may know more than a bidder would have"
            )
            yield Notice(code="late_forecast", message=message)
        if need.role.key == "price_forecast" and config.reserves:
            message = (
                f"{need.name} is taken as known at the reserves' gate: unless it was made by then, "
                "the replay's offers know more than a bidder would have"
            )
            yield Notice(code="late_forecast", message=message)


def _unpriced_notices(settled: Schedule, cleared: Problem) -> list[Notice]:
    is_open = cleared.is_open[:, index_at(cleared.steps.start_s, settled.problem.steps.start_s)]
    unpriced_mwh = float((settled.bought_mwh + settled.sold_mwh)[~is_open].sum())
    message = (
        f"{unpriced_mwh:,.4g} MWh were bid in steps whose cleared price is missing; they are "
        "valued at the forecast"
    )
    return [Notice(code="unpriced", message=message)] if unpriced_mwh else []
