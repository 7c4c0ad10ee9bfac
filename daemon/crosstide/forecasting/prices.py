"""The price forecaster: fitted afresh on the last days, for each market and each day ahead."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import ThreadpoolController

from crosstide.forecasting.features import Features, driver_columns, level
from crosstide.forecasting.history import LEAST_MODEL_DAYS, STALE_DAYS, WINDOW_DAYS, Method
from crosstide.forecasting.tables import HOURS, completed
from crosstide.model.arrays import Bools, Floats

POOLED_PENALTY, LOCAL_PENALTY = 35.0, 100.0
# A battery earns nothing from the day's level, so errors in it count for less than the shape's.
LEVEL_WEIGHT = 0.6
# Residuals beyond this many swings count in proportion, not squared.
OUTLIER_SWINGS = 1.5

# (times of day, 24) Overlapping bells that add up to one in every hour.
_BELLS = np.exp(-0.5 * ((np.arange(HOURS) - np.arange(1.5, HOURS, 4)[:, None]) / 2.5) ** 2)
_BELLS /= _BELLS.sum(axis=0)


def ridge(gram: Floats, moments: Floats, penalty: float) -> Floats:
    """Return the coefficients of a ridge regression, from its normal equations."""
    factor = cho_factor(gram + penalty * np.eye(moments.size), check_finite=False)
    coefficients: Floats = cho_solve(factor, moments, check_finite=False)
    return coefficients


def predict_last_day(
    columns: Sequence[Floats], target: Floats, day_weights: Floats
) -> tuple[Floats, Floats]:
    """Fit on the earlier days, and return the last day's prediction and the others' fit.

    Columns broadcast to (days, 24). A day of no weight is not fitted, and gets zeros.
    """
    # One (24, columns + 1, days) array, changed in place: copies of it cost more than the fit.
    table = np.empty((HOURS, len(columns) + 1, len(target)))
    for index, column in enumerate((*columns, target)):
        table[:, index] = column.T
    last_day = table[:, :-1, -1].copy()
    table -= (1 - LEVEL_WEIGHT) * table.mean(axis=0)
    past, mostly_shape = table[..., :-1], table[:, :-1, -1]
    scales = np.sqrt(day_weights[:-1] / np.hypot(1, past[:, -1:] / OUTLIER_SWINGS))
    past *= scales
    products = past @ past.transpose(0, 2, 1)
    grams, moments = products[:, :-1, :-1], products[:, :-1, -1]
    pooled = ridge(grams.sum(axis=0), moments.sum(axis=0), POOLED_PENALTY)
    local = [
        ridge(gram, moment - gram @ pooled, LOCAL_PENALTY)
        for gram, moment in zip(np.tensordot(_BELLS, grams, 1), _BELLS @ moments, strict=True)
    ]
    predicted: Floats = last_day @ pooled + (_BELLS.T @ local * mostly_shape).sum(axis=1)
    fitted = (pooled @ past[:, :-1] / np.where(scales > 0, scales, 1.0)[:, 0]).T
    return predicted, fitted + (1 / LEVEL_WEIGHT - 1) * level(fitted)


_HALF_LIFE_DAYS = 120
# The first days have no days before them to be explained by.
_WARM_UP_DAYS = 3


@dataclass(frozen=True, eq=False)
class HourlyForecast:
    # (markets, days ahead, 24), NaN for a market whose method is "none".
    prices: Floats
    methods: tuple[Method, ...]
    # (markets, days, 24) The history less what the model makes of it; NaN where it was not fitted.
    missed: Floats
    # (markets, days + 1, 1) The usual swing within each of those days, and within the first ahead.
    swing: Floats


def forecast_hours(
    first: date, days_ahead: int, history: Floats, drivers: Sequence[Floats] = ()
) -> HourlyForecast:
    """Forecast from `first` on, given (markets, days, 24) prices that end on the day before.

    Drivers are (days + 1, 24) forecasts of load or wind, which end on `first` and inform that
    day alone. NaN is unknown. Each later day takes the forecasts before it for fact.
    """
    window = history[:, -WINDOW_DAYS:]
    return _forecast_hours(
        first, days_ahead, len(window), window.tobytes(), *(each.tobytes() for each in drivers)
    )


# Exclusive groups ask again for the forecast that was just made, to learn of its errors.
@lru_cache(maxsize=1)
def _forecast_hours(
    first: date, days_ahead: int, markets: int, packed: bytes, *packed_drivers: bytes
) -> HourlyForecast:
    history = np.frombuffer(packed).reshape(markets, -1, HOURS)
    drivers = [np.frombuffer(each).reshape(-1, HOURS) for each in packed_drivers]
    missed, swing = np.full(history.shape, np.nan), np.ones((markets, history.shape[1] + 1, 1))
    tables, seen = zip(*map(completed, history), strict=True)
    prices, is_seen = np.array(tables), np.array(seen)
    methods = tuple(map(_method, is_seen))
    result = np.full((len(methods), days_ahead, HOURS), np.nan)
    live = np.array(methods) != "none"
    if live.any():
        since = int(is_seen[live].any(axis=0).argmax())
        prices, is_seen = prices[live, since:], is_seen[live, since:]
        for ahead in range(days_ahead):
            # On matrices this small, threads only wait for each other.
            with one_thread():
                day, *fit = _next_day(
                    first + timedelta(ahead), prices, is_seen, () if ahead else drivers
                )
            if not ahead:
                missed[live, since:], swing[live, since:] = fit
            prices = np.concatenate([prices, day[:, None]], axis=1)
            is_seen = np.pad(is_seen, ((0, 0), (0, 1)))
        result[live] = prices[:, -days_ahead:]
    return HourlyForecast(result, methods, missed, swing)


def one_thread() -> Any:
    """Return a context in which linear algebra uses one thread."""
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _method(is_seen: Bools) -> Method:
    if not is_seen[-STALE_DAYS:].any():
        return "none"
    return "model" if is_seen.sum() >= LEAST_MODEL_DAYS else "profile"


def _next_day(
    day: date, prices: Floats, is_seen: Bools, drivers: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """Return the (markets, 24) forecast, and the errors and swing of `HourlyForecast`."""
    markets, count = is_seen.shape
    age = np.arange(count, -1, -1)
    days = [day - timedelta(back) for back in age.tolist()]
    features = Features(days, np.concatenate([prices, prices[:, -1:]], axis=1))
    from_drivers = [column for each in drivers for column in _driver_columns(each[-count - 1 :])]
    is_fitted = np.pad(is_seen & (is_seen.cumsum(axis=1) > _WARM_UP_DAYS), ((0, 0), (0, 1)))
    weights = is_fitted * 0.5 ** (age / _HALF_LIFE_DAYS)
    forecast, target = features.profile[:, -1].copy(), features.target
    missed = np.full(prices.shape, np.nan)
    for market in np.flatnonzero(is_seen.sum(axis=1) >= LEAST_MODEL_DAYS).tolist():
        others = [other for other in range(markets) if other != market]
        columns = [*features.columns(market, others), *from_drivers]
        residual, fitted = predict_last_day(columns, target[market], weights[market])
        forecast[market] += residual * features.swing[market, -1]
        errors = (
            prices[market] - features.profile[market, :-1] - fitted * features.swing[market, :-1]
        )
        missed[market] = np.where(is_fitted[market, :-1, None], errors, np.nan)
    return forecast, missed, features.swing


def _driver_columns(hours: Floats) -> list[Floats]:
    """Return a driver's features, or none if the day to forecast lacks the driver.

    Earlier days that lack it count as usual ones.
    """
    table, is_seen = completed(hours)
    if not is_seen[-1] or is_seen.sum() < LEAST_MODEL_DAYS:
        return []
    return [column * is_seen[:, None] for column in driver_columns(table)]
