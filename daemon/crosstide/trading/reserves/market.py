"""How a reserve's size suits its market, and what the model of that market leaves out."""

from collections.abc import Iterator, Sequence
from datetime import date

from crosstide.config.root import Config
from crosstide.config.series import FileSpec, ProviderSpec
from crosstide.inputs.required import RequiredSeries, required_series
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import day_span_s
from crosstide.model.notices import Notice
from crosstide.sources.fcr import usual_demand

RESERVES_NOTE = (
    "Reserves are paid the cleared price for being ready. Activation, pay-as-bid auctions and "
    "prequalification are not modelled."
)
# Of what a country buys. One seller with more than this is likely to move the price.
LARGE_SHARE = 0.1


def size_notices(config: Config, inputs: Inputs, days: Sequence[date]) -> Iterator[Notice]:
    """Yield a warning for each reserve that is too small for a lot, or too large to be sold.

    A size is compared with the least that the country buys on these days.
    """
    yield from _lot_notices(config)
    yield from config.prequalification_notices()
    for need in required_series(config):
        if need.role.table != "reserves" or not (found := _demand(config, inputs, need, days)):
            continue
        most_mw, (demand_mw, bought) = config.reserves[need.owner].max_mw, found
        if most_mw > LARGE_SHARE * demand_mw:
            message = (
                f"reserves.{need.owner}.max_mw is {most_mw / demand_mw:.0%} of the {demand_mw:g} "
                f"MW of FCR that {bought}. So large an offer would lower the price, "
                "which these figures take as given"
            )
            yield Notice(code="shallow_market", message=message)


def _demand(
    config: Config, inputs: Inputs, need: RequiredSeries, days: Sequence[date]
) -> tuple[float, str] | None:
    """Return the demand in MW and words for whose it is, or None if none is known."""
    sources = (spec for spec in need.specs if isinstance(spec, FileSpec | ProviderSpec))
    zones = (spec.from_zone or getattr(spec, "zone", None) for spec in sources)
    zone = next(filter(None, zones), need.query.zone)
    if stated := inputs.reserve_demand_mw.get(need.name):
        span_s = day_span_s(days[0], config.zone)[0], day_span_s(days[-1], config.zone)[1]
        stated_mw = stated.window(*span_s).values
        if (is_bought := stated_mw > 0).any():
            return float(stated_mw[is_bought].min()), f"{zone} buys"
    is_fcr = config.reserves[need.owner].is_fcr(need.owner)
    if is_fcr and (usual := usual_demand(zone, days[0].year)):
        return usual.demand_mw, f"{zone} bought in {usual.year}"
    return None


def _lot_notices(config: Config) -> Iterator[Notice]:
    battery = config.battery
    for name, reserve in config.reserves.items():
        terms = reserve.terms(name)
        needed_mwh = reserve.lot_mw * terms.blocked_per_mw(battery)[:2].sum()
        fits = needed_mwh <= battery.capacity_mwh - battery.min_soc_mwh
        most_mw = min(reserve.max_mw, terms.rated_mw(battery))
        if reserve.max_mw and not (fits and reserve.lot_mw <= most_mw):
            message = (
                f"reserves.{name}: nothing can be offered, since one lot of {reserve.lot_mw:g} MW "
                f"for {reserve.sustain_minutes:g} minutes is more than max_mw or the battery allows"
            )
            yield Notice(code="no_offer", message=message)
