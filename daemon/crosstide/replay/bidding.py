"""Replaying history as a trader lives it: offer and bid on forecasts, deliver, and settle."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import Sheet, bid_sheet
from crosstide.documents.offer import reserve_offer
from crosstide.documents.plan import Head, StartOrigin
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
from crosstide.trading.bids import bidding_horizon
from crosstide.trading.commitment import commit
from crosstide.trading.groups.bidding import Outlook, idle_rent_notices, make_bids
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.availability import paid_as_held
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices, clear, held
from crosstide.trading.reserves.ladders import Ladder, make_offer, offering_horizon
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
        """(2, days) What the capture rate compares: the bids' profit, and that of foresight."""
        captured_eur, possible_eur = (
            each.problem.sum_by_day(each.dispatch.revenue_eur - each.wear_cost_eur)
            for each in (self.settled, self.perfect)
        )
        margin_eur = curtailed_margin_eur(self.perfect.problem, Positions.of(self.settled))
        return np.array([captured_eur - margin_eur, possible_eur])


def trade(
    config: Config,
    inputs: Inputs,
    perfect: Schedule,
    progress: Progress,
    on_sheet: Callable[[Sheet], object] | None = None,
) -> BidReplay:
    """Over the days that `perfect` has, which knew the realised flows."""
    days = perfect.problem.days
    known = known_in(inputs)
    forecaster = ErrorForecaster(config, known, days[0], days[-1])
    soc_mwh, options = config.battery.first_soc_mwh, config.planning.solver_options
    planned, accepted, delivered = list[Schedule](), list[Floats](), list[Schedule]()
    gains_eur, notices, awards = list[float](), list[Notice](), list[Award]()
    outlooks, reserve_awards = list[Outlook](), list[ReserveAward]()
    methods: Counter[tuple[str, Method]] = Counter()
    credits = credits_of(inputs) if on_sheet else []
    for day in days:
        cleared = inputs.within((day,), *day_span_s(day, config.zone))
        ladders: Sequence[Ladder] = ()
        if config.reserves:
            early = forecaster.before_reserve_gate(day)
            horizon = offering_horizon(config, early.inputs)
            offered = make_offer(config, horizon, soc_mwh, options, is_bidding=True)
            ladders = offered.ladders
            notices += offered.notices
            if on_sheet:
                head = _head(config, day, config.offer_gate_s(day), soc_mwh, not planned)
                on_sheet(_timeless(reserve_offer(config, head, early, offered, credits, inputs)))
        # A reserve whose gate is no earlier than the bids' has no result when they are made.
        so_far = clear(ladders, known, config.gate_closure_s(day) - 1)
        won = clear(ladders, known, np.inf)
        forecast, errors = forecaster.with_errors(day)
        methods.update(forecast.methods.items())
        horizon = bidding_horizon(config, forecast.inputs, held(config.battery, ladders, so_far))
        bids = make_bids(config, horizon, forecast, errors, soc_mwh, options)
        if on_sheet:
            head = _head(config, day, config.gate_closure_s(day), soc_mwh, not planned)
            doubts = [*assumption_notices(so_far)]
            on_sheet(_timeless(bid_sheet(config, head, forecast, bids, (), credits, doubts)))
        positions, solver = Positions.of(bids.expected), solver_of(bids.expected.dispatch)
        commitment = commit(config, positions, forecast.inputs, solver, groups=bids.groups)
        commitment = commitment.cleared(cleared, {})
        awarded = held(config.battery, ladders, won)
        problem = commitment.problem(commitment.priced(cleared), awarded)
        delivery = plan_day(config, problem, soc_mwh, options, commitment=commitment).schedule
        delivery = paid_as_held(delivery, awarded)
        if bids.without_groups:
            plain = Positions.of(bids.without_groups)
            gains_eur.append(groups_gain_eur(commitment, Trades.of(delivery), plain))
        planned.append(bids.expected)
        delivered.append(delivery)
        accepted.append(commitment.positions.on(bids.expected.problem))
        notices += bids.notices
        awards += commitment.awards
        reserve_awards += won
        outlooks += [bids.outlook] if bids.outlook else []
        soc_mwh = delivery.end_soc_mwh
        progress(1)
    expected, settled = Schedule.join(planned), Schedule.join(delivered)
    by_market_mw = dict(zip(config.market_names, np.hstack(accepted), strict=True))
    bound = Trades.of(expected)._replace(
        positions=Positions(expected.problem.steps.start_s, by_market_mw)
    )
    figures = settle(bound, Trades.of(settled), perfect)
    if gains_eur:
        figures["groups_gain_eur"] = sum(gains_eur)
    notices = [
        *method_notices(methods),
        *curtailment_notices(figures["curtailed_mwh"]),
        *deviation_notices(figures["deviation_mwh"]),
        *_late_forecast_notices(config),
        *_unpriced_notices(settled, perfect.problem),
        *notices[:_MOST_DAYS_NAMED],
        *_award_notices(awards),
        *assumption_notices(reserve_awards),
        *idle_rent_notices(outlooks),
    ]
    return BidReplay(expected, settled, perfect, figures, notices, gains_eur, outlooks)


def _head(config: Config, day: date, gate_s: int, soc_mwh: float, is_first: bool) -> Head:
    """As if it had been made as the gate closed."""
    origin: StartOrigin = "initial" if is_first else "previous_plan"
    return Head.following(None, config, day, gate_s, "final", "first", (soc_mwh, origin))


def _timeless(sheet: Sheet) -> Sheet:
    """With no time of solving, so that it never varies."""
    return replace(sheet, solver=sheet.solver | {"solve_s": 0.0})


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
