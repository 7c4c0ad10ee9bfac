"""Plain profiles: for flows, and for the shape of prices within the hour."""

import numpy as np

from crosstide.forecasting.tables import COLUMNS, HOURS, QUARTERS, by_hour, hourly, ratio
from crosstide.model.arrays import Floats

TYPICAL_DAYS = 7
_RIPPLE_DAYS, _RIPPLE_HALF_LIFE_DAYS = 42, 10


def typical_day(table: Floats) -> Floats:
    """Each quarter-hour's median over the last week, which a full link stays full in."""
    week = table[-TYPICAL_DAYS:]
    known = ~np.isnan(week).all(axis=0)
    typical = np.full(COLUMNS, np.nan)
    typical[known] = np.nanmedian(week[:, known], axis=0)
    return typical


def last_known(table: Floats) -> float:
    known = table[~np.isnan(table)]
    return float(known[-1]) if known.size else np.nan


def within_hours(hours: Floats, history: Floats, step_minutes: int) -> Floats:
    """Spread (days, 24) prices over quarter-hours, as in the (days, 96) history of finer days.

    Within an hour, prices follow the ramp from one hour to the next, with a ripple on top that
    repeats from day to day. Each hour keeps its mean.
    """
    quarters = np.repeat(hours, QUARTERS, axis=-1)
    if step_minutes >= 60:
        return quarters
    history = history[-_RIPPLE_DAYS:]
    offsets = _from_hour_mean(history)
    ramps = _ramps(hourly(history))
    known = ~np.isnan(offsets + ramps)
    offsets, ramps = np.where(known, offsets, 0.0), np.where(known, ramps, 0.0)
    weights = known * 0.5 ** (np.arange(len(history))[::-1, None] / _RIPPLE_HALF_LIFE_DAYS)
    steepness = np.nan_to_num(ratio((weights * offsets * ramps).sum(), (weights * ramps**2).sum()))
    # One more day, without a ripple, keeps a short history from being taken at its word.
    ripple = (weights * (offsets - steepness * ramps)).sum(axis=0) / (weights.sum(axis=0) + 1)
    quarters = quarters + steepness * _ramps(hours) + ripple
    width = step_minutes // 15
    return np.repeat(quarters.reshape(len(hours), -1, width).mean(axis=-1), width, axis=-1)


def _from_hour_mean(table: Floats) -> Floats:
    return (by_hour(table) - hourly(table)[..., None]).reshape(table.shape)


def _ramps(hours: Floats) -> Floats:
    """(days, 96) The line through the hours' middles, less each hour's mean."""
    at_hours = (np.arange(COLUMNS) + 0.5) / QUARTERS - 0.5
    return _from_hour_mean(np.array([np.interp(at_hours, np.arange(HOURS), day) for day in hours]))
