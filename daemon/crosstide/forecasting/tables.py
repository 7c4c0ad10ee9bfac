"""Series laid out as one row a day and one column for each quarter-hour on the local clock."""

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
    """When the clocks change, a skipped hour is unknown and a repeated one is averaged."""

    def __init__(self, days: Sequence[date], zone: ZoneInfo) -> None:
        self.rows = len(days)
        edges_s = day_edges_s(days, zone)
        self.start_s, self.end_s = int(edges_s[0]), int(edges_s[-1])
        clock_s = wall_clock_s(np.arange(self.start_s, self.end_s, SLOT_S), zone)
        row = np.repeat(np.arange(self.rows), np.diff(edges_s) // SLOT_S)
        self._cells = row * COLUMNS + clock_s % DAY_S // SLOT_S

    def table(self, series: Series) -> Floats:
        """(days, 96), NaN where unknown."""
        series = series.window(self.start_s, self.end_s)
        cells, size = self._cells[series.known], self.rows * COLUMNS
        totals = np.bincount(cells, series.values[series.known], size)
        return ratio(totals, np.bincount(cells, minlength=size)).reshape(-1, COLUMNS)

    def step_minutes(self, series: Series) -> Ints:
        """Each day's finest resolution, at most an hour; 0 where nothing is known."""
        series = series.window(self.start_s, self.end_s)
        finest = np.full(self.rows, 61)
        minutes = np.clip(series.step_minutes[series.known], 15, 60)
        np.minimum.at(finest, self._cells[series.known] // COLUMNS, minutes)
        return finest % 61

    def series(self, table: Floats, step_minutes: int) -> Series:
        values = table.reshape(-1)[self._cells]
        return Series(self.start_s, values, np.where(np.isnan(values), 0, step_minutes))


def ratio(totals: Floats | Ints, counts: Floats | Ints) -> Floats:
    """NaN where there is nothing to divide by."""
    shape = np.broadcast_shapes(totals.shape, counts.shape)
    quotients: Floats = np.divide(totals, counts, out=np.full(shape, np.nan), where=counts > 0)
    return quotients


def by_hour(table: Floats) -> Floats:
    """(..., 24, 4)"""
    return table.reshape(*table.shape[:-1], HOURS, QUARTERS)


def hourly(table: Floats) -> Floats:
    """(..., 24), NaN where any quarter is unknown."""
    means: Floats = by_hour(table) @ np.full(QUARTERS, 1 / QUARTERS)
    return means


def completed(hours: Floats) -> tuple[Floats, Bools]:
    """(days, 24) without gaps, and which days were really seen. The others repeat a neighbour."""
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
