"""How a day's prices may differ from their forecast, judged by how the days before it did."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.forecasting.features import day_types, likeness, recent
from crosstide.forecasting.forecaster import Forecast, Forecaster, Gate
from crosstide.forecasting.history import WINDOW_DAYS, auction_zone
from crosstide.forecasting.prices import forecast_hours
from crosstide.forecasting.tables import COLUMNS, HOURS, QUARTERS, by_hour, hourly
from crosstide.model.arrays import Floats
from crosstide.model.calendar import DAY_S, SLOT_S, wall_clock_s
from crosstide.model.problem import Problem
from crosstide.model.settings import LARGEST

SCENARIOS = 768
# The days whose hourly errors count, and those whose errors within the hour do.
_DAYS, _HALF_LIFE_DAYS = 120, 30.0
_FINE_DAYS, _FINE_HALF_LIFE_DAYS = 56, 21.0
# A day of another type still counts this much.
_UNLIKE = 0.4
# Spikes make the mean error lean one way, but a few of them prove little.
_BIAS_SHARE = 0.5
# The share of an hour's variance that is drawn afresh, since the past has not shown every shape.
_FRESH_SHARE, _FRESH_FINE_SHARE = 0.1, 0.3
# Some days are calm and others wild: the deviation of the logarithm of a scenario's size.
_WILDNESS = 0.45
# An error of more than this many times the usual one counts only by its logarithm.
_CALM = 2.0
_RIPPLE_HALF_LIFE_DAYS = 10
# With no history, errors are taken to be this share of the forecast's own swing.
_BLIND_SHARE = 0.6
_TICK_EUR_PER_MWH = 0.01

# (24, 96) The line through the hours' middles, less each hour's mean.
_LINES = np.array(
    [
        np.interp((np.arange(COLUMNS) + 0.5) / QUARTERS - 0.5, np.arange(HOURS), hour)
        for hour in np.eye(HOURS)
    ]
)
_RAMPS = _LINES - np.repeat(hourly(_LINES), QUARTERS, axis=-1)
# (24, 24) Rows of unit length that carry an error into the hours around it.
_SMOOTH = np.exp(-abs(np.arange(HOURS)[:, None] - np.arange(HOURS)) / 1.5)
_SMOOTH /= np.linalg.norm(_SMOOTH, axis=0)


@dataclass(frozen=True, eq=False)
class Errors:
    """One market's past forecast errors, in EUR/MWh on the auction's clock.

    Each row is a past day, already weighted.
    """

    # (96,) The part of the mean error that is expected to last.
    bias: Floats
    # (days, 24)
    hours: Floats
    # (days, 96) What was left within the hours, once each had followed its ramp.
    quarters: Floats
    steepness: float

    def to_json(self) -> dict[str, str | float]:
        arrays = {"bias": self.bias, "hours": self.hours, "quarters": self.quarters}
        packed = {key: each.astype("<f4").tobytes() for key, each in arrays.items()}
        texts = {key: base64.b64encode(each).decode() for key, each in packed.items()}
        return {**texts, "steepness": self.steepness}

    @classmethod
    def from_json(cls, stored: Mapping[str, str | float]) -> Self:
        def array(key: str, columns: int) -> Floats:
            values = np.frombuffer(base64.b64decode(str(stored[key])), "<f4")
            return values.astype(np.float64).reshape(-1, columns)

        rows = array("hours", HOURS), array("quarters", COLUMNS)
        return cls(array("bias", COLUMNS)[0], *rows, float(stored["steepness"]))

    @classmethod
    def blind(cls, forecast: Floats) -> Self:
        """Return assumed errors for a market that has a `price_forecast` but no history."""
        known = forecast[~np.isnan(forecast)]
        size = _BLIND_SHARE * float(known.std()) if known.size else 0.0
        return cls(np.zeros(COLUMNS), size * _SMOOTH, np.zeros((0, COLUMNS)), 0.0)

    def draw(self, market: int, to_steps: Floats) -> Floats:
        """Return (scenarios, n) errors. Markets draw the same past days, and so err together."""
        in_quarters = np.repeat(np.eye(HOURS), QUARTERS, axis=-1) + self.steepness * _RAMPS
        errors = _mixed(self.hours, _SMOOTH, _FRESH_SHARE, (0, 2 * market + 2)) @ (
            in_quarters @ to_steps
        )
        if self.quarters.size:
            errors += (
                _mixed(self.quarters, np.eye(COLUMNS), _FRESH_FINE_SHARE, (1, 2 * market + 3))
                @ to_steps
            )
        drawn: Floats = errors * _sizes()
        return np.stack([drawn, -drawn], axis=1).reshape(SCENARIOS, -1)


class ErrorForecaster(Forecaster):
    """A forecaster that also estimates how far its forecasts may be out."""

    def with_errors(self, day: date) -> tuple[Forecast, dict[str, Errors]]:
        """Return the forecast of `before_gate`, and the errors of each market with a model."""
        forecast = self.before_gate(day)
        if not any(market.exclusive_groups for market in self.config.markets.values()):
            return forecast, {}
        row = (day - self._first).days
        past = slice(row - WINDOW_DAYS, row)
        days_ahead = len(forecast.inputs.days) + (self._zone.key != self.config.timezone)
        fit = forecast_hours(day, days_ahead, self._hours[:, past], self._drivers)
        errors = {
            name: past_errors(day, fit.missed[market], fit.swing[market], self._mid[market, past])
            for market, name in enumerate(self.config.market_names)
            if fit.methods[market] == "model"
        }
        return forecast, errors

    def _forecast(self, days: Sequence[date], drivers: Sequence[Floats], gate: Gate) -> Forecast:
        self._drivers = drivers
        return super()._forecast(days, drivers, gate)


def scenarios(
    day: Problem, errors: Mapping[str, Errors], zone: ZoneInfo, own: Sequence[str]
) -> Floats:
    """Return what each scenario adds to the forecast, as (m, scenarios, n).

    The `own` markets have a user's forecast, whose mean is left as it is.
    """
    steps, slots = day.steps, int(day.steps.end_s[0] - day.steps.start_s[0]) // SLOT_S
    at_s = np.arange(steps.start_s[0], steps.end_s[-1], SLOT_S)
    columns = wall_clock_s(at_s, auction_zone(zone, day.days[0])) % DAY_S // SLOT_S
    to_steps = np.eye(COLUMNS)[columns].reshape(-1, slots, COLUMNS).mean(axis=1).T
    drawn = []
    for market, name in enumerate(day.market_names):
        forecast = steps.market_sell_eur_per_mwh[market]
        each = errors.get(name) or Errors.blind(forecast)
        drawn.append(each.draw(market, to_steps) + (name not in own) * each.bias @ to_steps)
    return np.array(drawn)


def past_errors(day: date, missed: Floats, swing: Floats, prices: Floats) -> Errors:
    """Return a market's `Errors` from (days, 24) errors and (days, 96) prices up to the eve."""
    missed, scale = missed[-_DAYS:], swing[-1] / swing[:-1]
    age = np.arange(len(missed), -1, -1)
    alike = likeness(day_types([day - timedelta(back) for back in age.tolist()]))[-1, :-1]
    is_fitted = ~np.isnan(missed[:, 0])
    weights = (np.maximum(alike, _UNLIKE) * 0.5 ** (age[:-1] / _HALF_LIFE_DAYS))[is_fitted]
    calm = _calmed((missed * scale[-_DAYS:])[is_fitted])
    mean = weights @ calm / weights.sum()
    # Days keep their places, so that every market draws on the same ones.
    hours = np.zeros(missed.shape)
    hours[is_fitted] = (calm - mean) * np.sqrt(weights / weights.sum())[:, None]
    quarters, steepness = _within_hours(prices[-_FINE_DAYS:], scale[-_FINE_DAYS:])
    bias = np.repeat(_BIAS_SHARE * mean, QUARTERS)
    return Errors(_storable(bias), _storable(hours), _storable(quarters), round(steepness, 4))


def _within_hours(prices: Floats, scale: Floats) -> tuple[Floats, float]:
    """Return the weighted errors within hours, after ramp and ripple, and the ramp's slope."""
    offsets = (by_hour(prices) - hourly(prices)[..., None]).reshape(prices.shape)
    is_fine = ~np.isnan(offsets).any(axis=1) & (abs(np.nan_to_num(offsets)).max(axis=1) > 1e-6)
    if not is_fine.any():
        return np.zeros((0, COLUMNS)), 0.0
    offsets, ramps = offsets[is_fine], hourly(prices[is_fine]) @ _RAMPS
    weights = 0.5 ** (np.arange(len(prices))[::-1][is_fine] / _FINE_HALF_LIFE_DAYS)
    steepness = float(weights @ (offsets * ramps).sum(1) / (weights @ (ramps**2).sum(1) + 1e-9))
    left = offsets - steepness * ramps
    usual = recent(np.vstack([left, left[-1:]]), _RIPPLE_HALF_LIFE_DAYS)
    missed = (left - usual[:-1] * (np.arange(len(left)) > 0)[:, None]) * np.sqrt(scale[is_fine])
    return _calmed(missed) * np.sqrt(weights / weights.sum())[:, None], steepness


def _calmed(missed: Floats) -> Floats:
    """Return the errors with spikes damped, so that a few do not pass for the usual spread."""
    level = missed.mean(axis=1, keepdims=True)
    limit = _CALM * abs(missed - level).mean() + _TICK_EUR_PER_MWH
    calmed: Floats = level + limit * np.arcsinh((missed - level) / limit)
    return calmed


def _storable(values: Floats) -> Floats:
    """Return the values rounded as they are stored, so that a copy gives the same scenarios."""
    ticks = np.round(values.clip(-LARGEST, LARGEST) / _TICK_EUR_PER_MWH) + 0.0
    return (ticks * _TICK_EUR_PER_MWH).astype(np.float32).astype(np.float64)


def _mixed(rows: Floats, spread: Floats, share: float, seeds: tuple[int, int]) -> Floats:
    """Return random blends of past days' errors and fresh ones. A short past counts less."""
    share = max(share, 5 / (5 + np.count_nonzero(rows.any(axis=1))))
    past = _normals(seeds[0])[:, : len(rows)] @ rows[::-1]
    fresh = _normals(seeds[1])[:, : len(spread)] @ spread * np.linalg.norm(rows, axis=0)
    mixed: Floats = np.sqrt(1 - share) * past + np.sqrt(share) * fresh
    return mixed


@lru_cache(maxsize=16)
def _normals(seed: int) -> Floats:
    """Return seeded normal draws, each with both signs so that their mean is exactly zero."""
    return np.random.RandomState(seed).standard_normal((SCENARIOS // 2, max(_DAYS, COLUMNS)))


def _sizes() -> Floats:
    """Return a random size for each scenario, scaled to a mean square of one."""
    return np.exp(_WILDNESS * _normals(999)[:, :1] - _WILDNESS**2)
