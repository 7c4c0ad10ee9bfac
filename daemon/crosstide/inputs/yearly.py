"""The `repeat` setting: one typical year, used for every year by its calendar date."""

from dataclasses import dataclass
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import DAY_S, SLOT_S, iso_utc, wall_clock_s
from crosstide.model.series import Series
from crosstide.sources.files.zones import standard_offset_s

_DAY_SLOTS = DAY_S // SLOT_S
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_LEAP_DAY = np.arange(59 * _DAY_SLOTS, 60 * _DAY_SLOTS)
# A year's export often includes both its first and its last date.
_MOST_REPEATED_SLOTS = 2 * _DAY_SLOTS


@dataclass(frozen=True, eq=False)
class TypicalYear:
    """A value for each quarter-hour of a leap year's calendar.

    A load follows the local clock. Sun and wind do not, so generation keeps to winter time.
    """

    values: Floats
    step_minutes: Ints
    zone: ZoneInfo
    follows_clock: bool

    @classmethod
    def of(cls, series: Series, zone: ZoneInfo, follows_clock: bool, name: str) -> Self:
        """Return the year. A lacking 29 February or skipped hour repeats the day before."""
        year = cls(
            np.full(366 * _DAY_SLOTS, np.nan),
            np.zeros(366 * _DAY_SLOTS, np.int64),
            zone,
            follows_clock,
        )
        every = year._positions(series.times_s)
        known = np.flatnonzero(series.known)
        positions, first = np.unique(every[known], return_index=True)
        if known.size - positions.size > _MOST_REPEATED_SLOTS:
            span = f"{iso_utc(series.start_s)[:10]} to {iso_utc(series.end_s - 1)[:10]}"
            raise InputError(
                f'{name}: repeat = "yearly" needs one year, but the values from {span} have '
                "some dates twice: keep one year of them"
            )
        year.values[positions] = series.values[known[first]]
        year.step_minutes[positions] = series.step_minutes[known[first]]
        jumps = np.flatnonzero((np.diff(every) > 1) & (np.diff(every) <= 9))
        skipped = [np.arange(every[at] + 1, every[at + 1]) for at in jumps]
        for lacking in (_LEAP_DAY, *skipped):
            lacking = lacking[year.step_minutes[lacking] == 0]
            year.values[lacking] = year.values[lacking - _DAY_SLOTS]
            year.step_minutes[lacking] = year.step_minutes[lacking - _DAY_SLOTS]
        return year

    def over(self, start_s: int, end_s: int) -> Series:
        positions = self._positions(np.arange(start_s, end_s, SLOT_S, dtype=np.int64))
        return Series(start_s, self.values[positions], self.step_minutes[positions])

    def _positions(self, at_s: Ints) -> Ints:
        if self.follows_clock:
            clock_s = wall_clock_s(at_s, self.zone)
        else:
            clock_s = at_s + int(standard_offset_s(self.zone))
        dates = (clock_s // DAY_S).astype("datetime64[D]")
        months = dates.astype("datetime64[M]")
        days = _DAYS_BEFORE_MONTH[months.astype(np.int64) % 12] + (dates - months).astype(np.int64)
        return np.asarray(days * _DAY_SLOTS + clock_s % DAY_S // SLOT_S)
