"""Replaying history as a trader lives it: bid on forecasts, deliver, and settle."""

from collections import Counter
from collections.abc import Iterator

from crosstide.config.root import Config
from crosstide.forecasting.forecaster import Forecaster, method_notices
from crosstide.forecasting.history import Method, known_in
from crosstide.inputs.report import Notice
from crosstide.inputs.required import required_series
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import day_span_s
from crosstide.model.positions import Positions, Solved, index_at
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.plan import Progress
from crosstide.trading.bids import bidding_horizon, plan_bids
from crosstide.trading.commitment import Commitment
from crosstide.trading.settlement import (
    Settlement,
    curtailed_margin_eur,
    curtailed_mwh,
    deviation_mwh,
    forecast_errors,
)


def trade(
    config: Config, inputs: Inputs, perfect: Schedule, progress: Progress
) -> tuple[Schedule, Settlement, list[Notice]]:
    """The settled schedule of the days that `perfect` has, which knew the realised flows."""
    days = perfect.problem.days
    forecaster = Forecaster(config, known_in(inputs), days[0], days[-1])
    soc_mwh, options = config.battery.first_soc_mwh, config.planning.solver_options
    bids, delivered = [], []
    methods: Counter[tuple[str, Method]] = Counter()
    for day in days:
        forecast = forecaster.before_gate(day)
        methods.update(forecast.methods.items())
        bid = plan_bids(config, bidding_horizon(config, forecast.inputs), soc_mwh, options)
        commitment = Commitment(Positions.of(bid), forecast.inputs, Solved.of(bid.dispatch))
        cleared = inputs.within((day,), *day_span_s(day, config.zone))
        problem = commitment.problem(config, commitment.priced(config, cleared))
        bids.append(bid)
        delivered.append(commitment.deliver(problem, soc_mwh, options))
        soc_mwh = delivered[-1].end_soc_mwh
        progress(1)
    settled, expected = Schedule.join(delivered), Schedule.join(bids)
    realised, positions = perfect.problem, Positions.of(settled)
    settlement = Settlement(
        expected=expected,
        perfect=perfect,
        deviation_mwh=deviation_mwh(settled.problem, positions, Positions.of(expected)),
        curtailed_mwh=curtailed_mwh(realised, positions),
        curtailed_margin_eur=curtailed_margin_eur(realised, positions),
        forecast_mae_eur_per_mwh=forecast_errors(expected.problem, perfect.problem),
    )
    notices = [*method_notices(methods), *settlement.notices(), *_late_wind_notices(config)]
    return settled, settlement, [*notices, *_unpriced_notices(settled, perfect.problem)]


def _late_wind_notices(config: Config) -> Iterator[Notice]:
    for need in required_series(config):
        if need.name.endswith(".wind_forecast") and need.uses("entsoe"):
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
