"""Days as rows of quarter-hours, and the simple profiles that are read from them."""

from collections.abc import Sequence
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, SLOT_S, day_edges_s, wall_clock_s
from crosstide.model.series import Series

HOURS, QUARTERS = 24, 4
COLUMNS = HOURS * QUARTERS
# A day with fewer hours than this says too little about its shape.
_LEAST_HOURS = 20


class Layout:
    """Where each quarter-hour of some days lies in a table with a row for each day.

    When the clocks change, a skipped hour is unknown and a repeated one is averaged.
    """

    def __init__(self, days: Sequence[date], zone: ZoneInfo) -> None:
        self.rows = len(days)
        edges_s = day_edges_s(days, zone)
        self.start_s, self.end_s = int(edges_s[0]), int(edges_s[-1])
        clock_s = wall_clock_s(np.arange(self.start_s, self.end_s, SLOT_S), zone)
        row = np.repeat(np.arange(self.rows), np.diff(edges_s) // SLOT_S)
        self._cells = row * COLUMNS + clock_s % DAY_S // SLOT_S

    def table(self, series: Series) -> Floats:
        """Return the series as a (days, 96) table, with NaN where it is unknown."""
        series = series.window(self.start_s, self.end_s)
        cells, size = self._cells[series.known], self.rows * COLUMNS
        totals = np.bincount(cells, series.values[series.known], size)
        return ratio(totals, np.bincount(cells, minlength=size)).reshape(-1, COLUMNS)

    def step_minutes(self, series: Series) -> Ints:
        """Return each day's finest resolution, at most an hour; 0 where nothing is known."""
        series = series.window(self.start_s, self.end_s)
        finest = np.full(self.rows, 61)
        minutes = np.clip(series.step_minutes[series.known], 15, 60)
        np.minimum.at(finest, self._cells[series.known] // COLUMNS, minutes)
        return finest % 61

    def series(self, table: Floats, step_minutes: int) -> Series:
        values = table.reshape(-1)[self._cells]
        return Series(self.start_s, values, np.where(np.isnan(values), 0, step_minutes))


def ratio(totals: Floats | Ints, counts: Floats | Ints) -> Floats:
    """Return totals over counts, with NaN where a count is zero."""
    shape = np.broadcast_shapes(totals.shape, counts.shape)
    quotients: Floats = np.divide(totals, counts, out=np.full(shape, np.nan), where=counts > 0)
    return quotients


def by_hour(table: Floats) -> Floats:
    """Return the table reshaped to (..., 24, 4)."""
    return table.reshape(*table.shape[:-1], HOURS, QUARTERS)


def hourly(table: Floats) -> Floats:
    """Return the (..., 24) hourly means, with NaN where any quarter-hour is unknown."""
    means: Floats = by_hour(table) @ np.full(QUARTERS, 1 / QUARTERS)
    return means


def completed(hours: Floats) -> tuple[Floats, Bools]:
    """Return the (days, 24) table with missing days copied from a neighbour, and which are real."""
    known = ~np.isnan(hours)
    is_seen = known.sum(axis=1) >= _LEAST_HOURS
    if not is_seen.any():
        return np.zeros_like(hours), is_seen
    filled = hours.copy()
    for row in np.flatnonzero(is_seen & ~known.all(axis=1)):
        filled[row] = np.interp(
            np.arange(HOURS), np.flatnonzero(known[row]), hours[row, known[row]]
        )
    latest = np.maximum.accumulate(np.where(is_seen, np.arange(is_seen.size), is_seen.argmax()))
    return filled[latest], is_seen


TYPICAL_DAYS = 7
_RIPPLE_DAYS, _RIPPLE_HALF_LIFE_DAYS = 42, 10


def typical_day(table: Floats) -> Floats:
    """Return each quarter-hour's median over the last week, so a full link stays full."""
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
    """Return the (days, 96) line through the hours' middles, less each hour's mean."""
    at_hours = (np.arange(COLUMNS) + 0.5) / QUARTERS - 0.5
    return _from_hour_mean(np.array([np.interp(at_hours, np.arange(HOURS), day) for day in hours]))
