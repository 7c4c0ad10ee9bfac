"""Measuring bids against what happened: one day in the daemon, or all the days of a backfill."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple, NotRequired, Self

import numpy as np
from pydantic import Field

from crosstide.config.root import Config
from crosstide.inputs.required import link_key
from crosstide.inputs.series import Inputs, Origin
from crosstide.model.arrays import Floats, Ints, index_at
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions
from crosstide.model.problem import RELATIVE_TOLERANCE, Problem
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record
from crosstide.trading.commitment import Commitment

# Energy below this share of the capacity is rounding.
_DUST = 1e-6
_MARGIN = "How much less the curtailed energy would have earned in the home market."
_RATE = "Settled revenue less wear and that margin, over perfect revenue less its wear."
_GAIN = "Only with exclusive groups: what they added to fixed volumes alone, after wear."
_PAY = "Only with paid reserves: their part of the settled revenue."
_DOWNTIME = "Only after downtime: for how long no setpoint was published."
_UNCONFIRMED = "Only after downtime: the part of the settled revenue that falls in that time."


class Figures(Record):
    expected_revenue_eur: float
    settled_revenue_eur: float
    perfect_revenue_eur: float
    deviation_mwh: float
    curtailed_mwh: float | None
    wear_cost_eur: float
    perfect_wear_cost_eur: float
    curtailed_margin_eur: Annotated[float, Field(description=_MARGIN)]
    forecast_mae_eur_per_mwh: dict[str, float | None]
    capture_rate: Annotated[float | None, Field(description=_RATE)]
    groups_gain_eur: NotRequired[Annotated[float, Field(description=_GAIN)]]
    reserve_revenue_eur: NotRequired[Annotated[float, Field(description=_PAY)]]
    no_setpoint_minutes: NotRequired[Annotated[float, Field(description=_DOWNTIME)]]
    unconfirmed_revenue_eur: NotRequired[Annotated[float, Field(description=_UNCONFIRMED)]]


class Trades(NamedTuple):
    """Positions, with the prices that value them, and their revenue and wear."""

    positions: Positions
    prices: Problem
    revenue_eur: float
    wear_cost_eur: float

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        sums = float(schedule.dispatch.revenue_eur.sum()), float(schedule.wear_cost_eur.sum())
        return cls(Positions.of(schedule), schedule.problem, *sums)


def settle(bids: Trades, delivered: Trades, perfect: Schedule) -> Figures:
    """Return the figures that compare the bids, their delivery and perfect foresight."""
    realised, foresight, positions = perfect.problem, Trades.of(perfect), delivered.positions
    # A step ends where the next begins, unless a day was skipped between them.
    steps = delivered.prices.steps
    end_s = steps.end_s[np.append(index_at(steps.start_s, positions.start_s[1:] - 1), -1)]
    figures = Figures(
        expected_revenue_eur=bids.revenue_eur,
        settled_revenue_eur=delivered.revenue_eur,
        perfect_revenue_eur=foresight.revenue_eur,
        deviation_mwh=deviation_mwh(realised.battery, positions, end_s, bids.positions)[0],
        curtailed_mwh=curtailed_mwh(realised, positions),
        wear_cost_eur=delivered.wear_cost_eur,
        perfect_wear_cost_eur=foresight.wear_cost_eur,
        curtailed_margin_eur=float(curtailed_margin_eur(realised, positions).sum()),
        forecast_mae_eur_per_mwh=forecast_errors(bids.prices, realised),
        capture_rate=None,
    )
    return figures | {"capture_rate": capture_rate_of(figures)}


def groups_gain_eur(commitment: Commitment, delivered: Trades, fixed: Positions) -> float:
    """Return what a day's exclusive groups earned beyond fixed volumes, after wear.

    Both are valued at the cleared prices and as if delivered in full, since an outage would have
    struck either. Energy that a rejected group leaves in the battery, or lacking from it, counts at
    the day's mean home price.
    """
    cleared = delivered.prices.split_at(fixed.start_s)
    ours_mw, fixed_mw = commitment.positions.on(cleared), fixed.on(cleared)
    gain_eur = cleared.profit_eur(ours_mw) - cleared.profit_eur(fixed_mw)
    if all(award["block"] for award in commitment.awards):
        return gain_eur
    ours_mwh, fixed_mwh = (cleared.soc_after_mwh(0.0, each)[-1] for each in (ours_mw, fixed_mw))
    mean_eur_per_mwh = np.average(cleared.sell_eur_per_mwh[0], weights=cleared.hours)
    return gain_eur + float((ours_mwh - fixed_mwh) * mean_eur_per_mwh)


def capture_rate_of(figures: Figures) -> float | None:
    captured_eur = (
        figures["settled_revenue_eur"] - figures["wear_cost_eur"] - figures["curtailed_margin_eur"]
    )
    return capture_rate(
        captured_eur, figures["perfect_revenue_eur"] - figures["perfect_wear_cost_eur"]
    )


def deviation_mwh(
    battery: Battery, delivered: Positions, end_s: Ints, committed: Positions
) -> tuple[float, Floats]:
    """Return the total deviation from the committed positions, and the net deviation of each step.

    The total adds up every market's deviation, whichever way it goes.
    """
    names = list(dict.fromkeys([*delivered.by_market_mw, *committed.by_market_mw]))
    # A fallback's steps may be longer than the bids' own.
    at_s = np.union1d(delivered.start_s, committed.start_s.clip(min=delivered.start_s[0]))
    until_s = np.minimum(np.append(at_s[1:], end_s[-1]), end_s[index_at(delivered.start_s, at_s)])
    off_mw = delivered.at(at_s, names) - committed.at(at_s, names)
    slack_mw = RELATIVE_TOLERANCE * max(battery.charge_mw, battery.discharge_mw, 1e-3)
    off_mwh = np.where(abs(off_mw) > slack_mw, off_mw, 0.0) * (until_s - at_s) / HOUR_S
    net_mwh = np.add.reduceat(off_mwh.sum(axis=0), np.searchsorted(at_s, delivered.start_s))
    return round(float(abs(off_mwh).sum()), 9), net_mwh


def curtailment_notices(energy_mwh: float | None) -> Iterator[Notice]:
    if energy_mwh:
        message = (
            f"the links' flows leave no room for {_amount(energy_mwh)} MWh of the positions; the "
            "revenue counts them as delivered, and the capture rate as traded at home instead"
        )
        yield Notice(code="curtailed", message=message)


def deviation_notices(energy_mwh: float) -> Iterator[Notice]:
    if energy_mwh:
        message = (
            f"deviation: {_amount(energy_mwh)} MWh differ from the positions that were bid. The "
            "revenue is that of what is delivered, and leaves out the cost of the imbalance"
        )
        yield Notice(code="deviation", message=message)


def capture_rate(captured_eur: float, possible_eur: float) -> float | None:
    """Return the share of the possible profit that was captured, or None if none was possible.

    Both are net of wear, and the captured one is without its curtailed margin. Only then is it the
    result of a plan that foresight could have chosen too.
    """
    return captured_eur / possible_eur if possible_eur > 0 else None


def forecast_errors(forecast: Problem, cleared: Problem) -> dict[str, float | None]:
    """Return each market's mean absolute error in EUR/MWh, over the time that has both prices."""
    cleared = cleared.split_at(forecast.steps.start_s)
    at_s = cleared.steps.start_s
    errors = abs(_mid_prices(forecast, at_s) - _mid_prices(cleared, at_s))
    weights = ~np.isnan(errors) * np.diff([at_s, cleared.steps.end_s], axis=0) / HOUR_S
    return {
        market.name: float(np.average(np.nan_to_num(error), weights=hours)) if hours.any() else None
        for market, error, hours in zip(cleared.markets, errors, weights, strict=True)
    }


def as_realised(config: Config, inputs: Inputs) -> Inputs:
    """Return the inputs with each link's realised flow for the expected one, where known."""
    flows = {}
    for link in config.link_names:
        key, realised = link_key(link, "flow"), inputs.by_name.get(link_key(link, "realised_flow"))
        if realised:
            flows[key] = realised.filled_from(inputs.series(key), Origin("expected flow"))
    return inputs.with_inputs(flows)


def curtailed_mwh(problem: Problem, positions: Positions) -> float | None:
    """Return the energy of these positions that the links have no room for; None if unknown."""
    if problem.link_names and np.isnan(problem.steps.link_flow_mw).all():
        return None
    problem = problem.split_at(positions.start_s)
    energy_mwh = abs(_curtailed_mw(problem, positions.on(problem))) * problem.hours
    return float(energy_mwh[energy_mwh > _DUST * problem.battery.capacity_mwh].sum())


def curtailed_margin_eur(problem: Problem, positions: Positions) -> Floats:
    """Return, by day, how much less the curtailed energy would have earned in the home market."""
    problem = problem.split_at(positions.start_s)
    abroad_mw = _curtailed_mw(problem, positions.on(problem)) * problem.is_open
    at_home_mw = np.zeros_like(abroad_mw)
    at_home_mw[0] = abroad_mw.sum(axis=0)
    margin_eur = problem.revenue_eur(abroad_mw) - problem.revenue_eur(at_home_mw)
    return np.asarray(problem.sum_by_day(margin_eur))


def _curtailed_mw(problem: Problem, market_mw: Floats) -> Floats:
    is_unknown = np.isnan(problem.steps.link_flow_mw + problem.steps.link_capacity_mw)
    return market_mw - problem.within_links_mw(market_mw, is_unknown)


def _mid_prices(problem: Problem, at_s: Ints) -> Floats:
    steps = problem.steps.take(index_at(problem.steps.start_s, at_s))
    return (steps.market_buy_eur_per_mwh + steps.market_sell_eur_per_mwh) / 2


def _amount(energy_mwh: float) -> str:
    return f"{energy_mwh:,.0f}" if energy_mwh >= 1000 else f"{energy_mwh:.4g}"
