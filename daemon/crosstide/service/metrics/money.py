"""What has been earned and worn, and how bids have settled."""

from collections.abc import Iterator
from datetime import date, timedelta

from crosstide.config.root import Config
from crosstide.documents.plan import (
    Plan,
)
from crosstide.documents.table import rounded
from crosstide.model.calendar import ONE_DAY
from crosstide.service.metrics.catalogue import WINDOW_DAYS, Metric, Reading
from crosstide.store.live import LiveStore


def earned(
    config: Config, store: LiveStore, today: date, plan: Plan | None, now_s: float
) -> Iterator[Reading]:
    """Earlier days and today's steps that have ended. What is only planned is left out."""
    past = store.documents.totals_before(today)
    ended = plan.steps.take(slice(plan.steps.ended_by(now_s))) if plan else None
    so_far = [ended.totals(config.battery, plan.start_soc_mwh)] if plan and ended else []
    yield (
        Metric.WEAR_COST_EUR,
        (),
        _sum(past["wear_cost_eur"], *(each.wear_cost_eur for each in so_far)),
    )
    yield Metric.CYCLES, (), _sum(past["cycles"], *(each.cycles for each in so_far))
    full_cycles = past["equivalent_full_cycles"], *(each.equivalent_full_cycles for each in so_far)
    yield Metric.EQUIVALENT_FULL_CYCLES, (), _sum(*full_cycles)
    # A market that is no longer configured keeps what it earned.
    parts = [past["markets"], *(each.markets for each in so_far)]
    for name in dict.fromkeys([*config.market_names, *(name for part in parts for name in part)]):
        shares = [part[name] for part in parts if name in part]
        yield Metric.REVENUE_EUR, (name,), _sum(*(share["revenue_eur"] for share in shares))
        yield Metric.BOUGHT_MWH, (name,), _sum(*(share["bought_mwh"] for share in shares))
        yield Metric.SOLD_MWH, (name,), _sum(*(share["sold_mwh"] for share in shares))


def _sum(*amounts: float) -> float:
    return rounded(sum(amounts))


def settled(store: LiveStore, today: date) -> Iterator[Reading]:
    for window, days in WINDOW_DAYS.items():
        first, last = today - timedelta(days) if days else date.min, today - ONE_DAY
        totals = store.settlements.totals(first, last)
        if not totals["days"]:
            continue
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "expected"), totals["expected_revenue_eur"]
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "settled"), totals["settled_revenue_eur"]
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "perfect"), totals["perfect_revenue_eur"]
        for market, error in totals["forecast_mae_eur_per_mwh"].items():
            yield Metric.FORECAST_ERROR_EUR_PER_MWH, (window, market), error
        yield Metric.CAPTURE_RATE, (window,), totals["capture_rate"]
        yield Metric.DEVIATION_MWH, (window,), totals["deviation_mwh"]
        yield Metric.CURTAILED_MWH, (window,), totals["curtailed_mwh"]
