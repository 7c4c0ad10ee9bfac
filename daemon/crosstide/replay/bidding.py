"""Replaying history as a trader lives it: bid on forecasts, deliver, and settle."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from crosstide.config.root import Config
from crosstide.forecasting.forecaster import Forecaster, method_notices
from crosstide.forecasting.history import Method, known_in
from crosstide.inputs.required import required_series
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Floats, index_at
from crosstide.model.calendar import day_span_s
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions, solver_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.plan import Progress, plan_day
from crosstide.trading.bids import bidding_horizon, plan_bids
from crosstide.trading.commitment import commit
from crosstide.trading.settlement import (
    Figures,
    Trades,
    curtailed_margin_eur,
    curtailment_notices,
    deviation_notices,
    settle,
)


@dataclass(frozen=True, eq=False)
class BidReplay:
    # The bids at their forecast prices, their delivery, and the plan that knew what would come.
    expected: Schedule
    settled: Schedule
    perfect: Schedule
    figures: Figures
    notices: Sequence[Notice]

    def profits_eur(self) -> Floats:
        """(2, days) What the capture rate compares: the bids' profit, and that of foresight."""
        captured_eur, possible_eur = (
            each.problem.sum_by_day(each.dispatch.revenue_eur - each.wear_cost_eur)
            for each in (self.settled, self.perfect)
        )
        margin_eur = curtailed_margin_eur(self.perfect.problem, Positions.of(self.settled))
        return np.array([captured_eur - margin_eur, possible_eur])


def trade(config: Config, inputs: Inputs, perfect: Schedule, progress: Progress) -> BidReplay:
    """Over the days that `perfect` has, which knew the realised flows."""
    days = perfect.problem.days
    forecaster = Forecaster(config, known_in(inputs), days[0], days[-1])
    soc_mwh, options = config.battery.first_soc_mwh, config.planning.solver_options
    bids, delivered = [], []
    methods: Counter[tuple[str, Method]] = Counter()
    for day in days:
        forecast = forecaster.before_gate(day)
        methods.update(forecast.methods.items())
        bids.append(plan_bids(config, bidding_horizon(config, forecast.inputs), soc_mwh, options))
        commitment = commit(
            config, Positions.of(bids[-1]), forecast.inputs, solver_of(bids[-1].dispatch)
        )
        problem = commitment.problem(
            commitment.priced(inputs.within((day,), *day_span_s(day, config.zone)))
        )
        delivered.append(
            plan_day(config, problem, soc_mwh, options, commitment=commitment).schedule
        )
        soc_mwh = delivered[-1].end_soc_mwh
        progress(1)
    expected, settled = Schedule.join(bids), Schedule.join(delivered)
    figures = settle(Trades.of(expected), Trades.of(settled), perfect)
    notices = [
        *method_notices(methods),
        *curtailment_notices(figures["curtailed_mwh"]),
        *deviation_notices(figures["deviation_mwh"]),
        *_late_wind_notices(config),
        *_unpriced_notices(settled, perfect.problem),
    ]
    return BidReplay(expected, settled, perfect, figures, notices)


def _late_wind_notices(config: Config) -> Iterator[Notice]:
    for need in required_series(config):
        if need.role.key == "wind_forecast" and need.uses("entsoe"):
            message = (
                f"{need.name}: ENTSO-E may publish this as late as 18:00, after the gate, so the "
                "replay may know more than a bidder would have"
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
