"""Values that are worked out: numbers and windows, exchange rates as then known, persistence."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import reduce
from itertools import takewhile
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.config.series import ProviderSpec, Spec, SumSpec, WindowSpec, is_fixed
from crosstide.model.arrays import Bools
from crosstide.model.calendar import DAY_S, SLOT_S, day_edges_s, days_between, wall_clock_s
from crosstide.model.series import DAILY_MINUTES, Series

PERSISTENCE_DAYS = 7
# Rates appear at about 16:00, so a plan made at midday for tomorrow sees yesterday's at best.
RATE_DELAY_DAYS = 2
RATE_MAX_AGE_DAYS = 12


def fixed_series(specs: Iterable[Spec], start_s: int, end_s: int, zone: ZoneInfo) -> Series:
    """Return the series that a list's windows and numbers give. The first match wins."""
    series = Series.missing(start_s, end_s)
    for spec in specs:
        if isinstance(spec, WindowSpec):
            applies = spec.applies(wall_clock_s(series.times_s, zone))
            values = np.where(applies, spec.value, np.nan)
            series = series.filled_from(Series(start_s, values, applies * spec.step_minutes))
        elif isinstance(spec, float):
            series = series.filled_from(Series.constant(spec, start_s, end_s))
        elif isinstance(spec, SumSpec):
            terms = [fixed_series(term, start_s, end_s, zone) for term in spec.sum]
            series = series.filled_from(total(terms, spec))
    return series


def leading_rules(specs: Iterable[Spec]) -> list[Spec]:
    """Return the windows and numbers before the first source, which are not stand-ins."""
    return list(takewhile(is_fixed, specs))


def total(terms: Sequence[Series], spec: SumSpec) -> Series:
    """Return the sum over the first term's span, which is missing where any term is."""
    return adjusted(reduce(Series.plus, terms), spec)


def adjusted(series: Series, spec: ProviderSpec | SumSpec) -> Series:
    """Return the series times its scale and its factor, plus its offset."""
    scaled = series.scaled(spec.factor * (spec.scale if isinstance(spec, ProviderSpec) else 1))
    # Adding zero would turn -0.0 into 0.0, which a stored fingerprint tells apart.
    return replace(scaled, values=scaled.values + spec.offset) if spec.offset else scaled


def without(series: Series, is_dropped: Bools) -> Series:
    values = np.where(is_dropped, np.nan, series.values)
    return replace(series, values=values, step_minutes=series.step_minutes * ~is_dropped)


def persistence(series: Series) -> Series:
    """Fill each gap from the same time on the latest earlier day, up to a week back."""
    filled = series
    for days_back in range(1, PERSISTENCE_DAYS + 1):
        filled = filled.filled_from(replace(series, start_s=series.start_s + days_back * DAY_S))
    return filled


def rate_publication_days(days: Sequence[date]) -> list[date]:
    """Return the days whose published exchange rates can serve these delivery days."""
    return days_between(
        days[0] - timedelta(RATE_MAX_AGE_DAYS), days[-1] - timedelta(RATE_DELAY_DAYS)
    )


def is_daily(series: Series) -> bool:
    return bool((series.step_minutes[series.known] == DAILY_MINUTES).all())


def skips_weekends(daily: Series, zone: ZoneInfo) -> bool:
    """Return whether a daily series has no weekends, as rates by date of publication do."""
    daily, noons = daily.trimmed(), slice(DAY_S // 2 // SLOT_S, None, DAY_S // SLOT_S)
    dates = wall_clock_s(daily.times_s[noons], zone).astype("datetime64[s]").astype("datetime64[D]")
    is_known_at_weekends = daily.known[noons][~np.is_busday(dates)]
    return is_known_at_weekends.size > 0 and not is_known_at_weekends.any()


def rates_as_known(published: Series, days: Sequence[date], zone: ZoneInfo) -> Series:
    """Return for each delivery day the last rate published before midday on its eve."""
    edges_s = day_edges_s(rate_publication_days(days), zone)
    noon_slots = (edges_s[:-1] - edges_s[0] + DAY_S // 2) // SLOT_S
    rates = published.window(int(edges_s[0]), int(edges_s[-1])).values[noon_slots]
    known = np.full(len(days), np.nan)
    for newer in range(RATE_MAX_AGE_DAYS - RATE_DELAY_DAYS + 1):
        candidates = rates[newer : newer + len(days)]
        known = np.where(np.isnan(candidates), known, candidates)
    delivery_s = day_edges_s(days, zone)
    return Series.from_intervals(delivery_s[:-1], delivery_s[1:], known)
