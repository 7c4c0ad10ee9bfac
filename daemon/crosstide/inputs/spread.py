"""An estimate of a route's rent, from the price spreads of the days before.

Link capacity is auctioned at about the spread that its bidders expect.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.required import RequiredSeries, market_key, price_keys, valuing_keys
from crosstide.inputs.series import Input
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import (
    DAY_S,
    HOUR_S,
    ONE_DAY,
    SLOT_S,
    day_edges_s,
    days_between,
    wall_clock_s,
)
from crosstide.model.series import Series

SPREAD_DAYS = 14
# Older days make up for those that are unknown, this far back.
SPREAD_MAX_AGE_DAYS = 28


def spread_keys(config: Config, market: str) -> list[str]:
    """Return the keys of the series that the estimate is made from."""
    return [*valuing_keys(config, config.home), *valuing_keys(config, market)]


def price_history(
    needs: Sequence[RequiredSeries],
    days: Sequence[date],
    resolve: Callable[[RequiredSeries, date, date], Input],
) -> dict[str, Input]:
    """Return these series for the days before `days`, from further back only if they have gaps.

    `resolve` gives one series from a first day to a last.
    """
    for days_back in (SPREAD_DAYS, SPREAD_MAX_AGE_DAYS):
        first, last = days[0] - timedelta(days_back), days[-1] - ONE_DAY
        history = {need.name: resolve(need, first, last) for need in needs}
        if all(each.real_values().known.all() for each in history.values()):
            break
    return history


def estimated_rent(
    config: Config, need: RequiredSeries, history: Mapping[str, Input], days: Sequence[date]
) -> tuple[Series, str]:
    """Return the rent estimated from real prices, and a sentence on any gaps in it."""
    # The last known exchange rate is a stand-in, and still the best there is.
    prices = {
        key: each.series if key.endswith(".per_eur") else each.real_values()
        for key, each in history.items()
    }
    rent = spread_rent(config, need, prices, days)
    causes = dict.fromkeys(why for each in history.values() for why in each.failures)
    why = f"spread needs an earlier day with prices for {config.home} and {need.owner}"
    return rent, "" if rent.known.all() else "; ".join([why, *causes])


def spread_rent(
    config: Config, need: RequiredSeries, prices: Mapping[str, Series], days: Sequence[date]
) -> Series:
    """Return the one of the two `spread_rents` that this series asks for."""
    outward, inward = spread_rents(config, need.owner, prices, days)
    return outward if need.role.key == "rent_eur_per_mwh" else inward


def spread_rents(
    config: Config, market: str, prices: Mapping[str, Series], days: Sequence[date]
) -> tuple[Series, Series]:
    """Return the rent away from the battery and towards it, in EUR/MWh, over these days.

    Each hour gets the mean positive spread after losses in that hour of the local clock, over the
    last 14 earlier days that have one. It is unknown where there is none. `prices` holds the series
    of `spread_keys`, over any span.
    """
    every_day = days_between(days[0] - timedelta(SPREAD_MAX_AGE_DAYS), days[-1])
    edges_s = day_edges_s(every_day, config.zone)
    span_s = int(edges_s[0]), int(edges_s[-1])
    hour = wall_clock_s(np.arange(*span_s, SLOT_S), config.zone) % DAY_S // HOUR_S
    cells = np.repeat(np.arange(len(every_day)), np.diff(edges_s) // SLOT_S) * 24 + hour
    start_s = int(edges_s[SPREAD_MAX_AGE_DAYS])

    def rent(spread: Floats) -> Series:
        by_hour = _recent_mean(_by_hour(np.maximum(spread, 0), cells, len(every_day)))
        values = by_hour.ravel()[cells[(start_s - span_s[0]) // SLOT_S :]]
        return Series(start_s, values, np.where(np.isnan(values), 0, 60), "EUR/MWh")

    home_buy, home_sell = _prices_eur(config, config.home, prices, span_s)
    far_buy, far_sell = _prices_eur(config, market, prices, span_s)
    efficiency = config.route_efficiency(market)
    # The rents at which a trade just breaks even: selling earns (price - rent) * efficiency, and
    # buying costs (price + rent) / efficiency.
    return rent(far_sell - home_buy / efficiency), rent(home_sell * efficiency - far_buy)


def _prices_eur(
    config: Config, market: str, prices: Mapping[str, Series], span_s: tuple[int, int]
) -> list[Floats]:
    """Return the market's buying and selling prices in euros."""
    has_rate = config.markets[market].per_eur
    per_eur = prices[market_key(market, "per_eur")].window(*span_s).values if has_rate else 1.0
    return [prices[key].window(*span_s).values / per_eur for key in price_keys(config, market)]


def _by_hour(per_slot: Floats, cells: Ints, day_count: int) -> Floats:
    """Return the means with a row for each day and a column for each hour of the clock."""
    known = ~np.isnan(per_slot)
    totals = np.bincount(cells[known], per_slot[known], day_count * 24).astype(np.float64)
    return _mean(totals, np.bincount(cells[known], minlength=day_count * 24)).reshape(-1, 24)


def _recent_mean(by_hour: Floats) -> Floats:
    """Return each day's mean over the days before it.

    The sum runs from the newest day back, so that it is the same whatever span is asked for.
    """
    totals, counts = np.zeros(by_hour.shape), np.zeros(by_hour.shape, np.int64)
    for age in range(1, SPREAD_MAX_AGE_DAYS + 1):
        earlier = by_hour[:-age]
        is_used = ~np.isnan(earlier) & (counts[age:] < SPREAD_DAYS)
        totals[age:] += np.where(is_used, earlier, 0)
        counts[age:] += is_used
    return _mean(totals, counts)


def _mean(totals: Floats, counts: Ints) -> Floats:
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)
