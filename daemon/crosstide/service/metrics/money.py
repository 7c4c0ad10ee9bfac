"""What has been earned and worn, and how bids have settled."""

from collections.abc import Iterator
from datetime import date, timedelta

from crosstide.config.root import Config
from crosstide.documents.plan import Document, plan_totals
from crosstide.model.calendar import ONE_DAY, iso_utc
from crosstide.service.metrics.catalogue import WINDOW_DAYS, Metric, Reading
from crosstide.store.lifetime import curtailed_mwh, totals_before
from crosstide.store.live import LiveStore

_OF_BATTERY = {
    Metric.WEAR_COST_EUR: "wear_cost_eur",
    Metric.CYCLES: "cycles",
    Metric.EQUIVALENT_FULL_CYCLES: "equivalent_full_cycles",
}
_OF_MARKET = {
    Metric.REVENUE_EUR: "revenue_eur",
    Metric.BOUGHT_MWH: "bought_mwh",
    Metric.SOLD_MWH: "sold_mwh",
}
_DECIMALS = 9


def earned(
    config: Config, store: LiveStore, today: date, plan: Document | None, now_s: float
) -> Iterator[Reading]:
    """Earlier days and today's steps that have ended. What is only planned is left out."""
    parts, now = [totals_before(store, today)], iso_utc(now_s)
    if plan and (ended := [step for step in plan["steps"] if step["end"] <= now]):
        parts.append(plan_totals(config.battery, plan["start_soc_mwh"], ended, plan["markets"]))
    for metric, key in _OF_BATTERY.items():
        yield metric, (), round(sum(part[key] for part in parts), _DECIMALS)
    # A market that is no longer configured keeps what it earned.
    traded = (name for part in parts for name in part["markets"])
    for name in dict.fromkeys([*config.market_names, *traded]):
        shares = [part["markets"][name] for part in parts if name in part["markets"]]
        for metric, key in _OF_MARKET.items():
            yield metric, (name,), round(sum(share[key] for share in shares), _DECIMALS)


def settled(store: LiveStore, today: date) -> Iterator[Reading]:
    for window, days in WINDOW_DAYS.items():
        first, last = today - timedelta(days) if days else date.min, today - ONE_DAY
        totals = store.settlements.totals(first, last)
        if not totals["days"]:
            continue
        for basis in ("expected", "settled", "perfect"):
            yield Metric.SETTLEMENT_REVENUE_EUR, (window, basis), totals[f"{basis}_revenue_eur"]
        for market, error in totals["forecast_mae_eur_per_mwh"].items():
            yield Metric.FORECAST_ERROR_EUR_PER_MWH, (window, market), error
        yield Metric.CAPTURE_RATE, (window,), totals["capture_rate"]
        yield Metric.DEVIATION_MWH, (window,), totals["deviation_mwh"]
        yield Metric.CURTAILED_MWH, (window,), curtailed_mwh(store, first, last)
