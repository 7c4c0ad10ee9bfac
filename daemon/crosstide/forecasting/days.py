"""What sets days apart for a forecast: their type, and their daylight."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from dateutil.easter import easter

from crosstide.forecasting.tables import HOURS
from crosstide.model.arrays import Floats, Ints

WORKING, SATURDAY, SUNDAY = range(3)
# Holidays that most of Europe keeps, and the quiet days around them.
_FIXED = {
    **dict.fromkeys([(1, 1), (5, 1), (12, 25), (12, 26)], SUNDAY),
    **dict.fromkeys([(12, 24), (12, 27), (12, 28), (12, 29), (12, 30), (12, 31)], SATURDAY),
}
_AFTER_EASTER = {-2: SATURDAY, 1: SUNDAY, 39: SUNDAY, 40: SATURDAY, 50: SUNDAY}
# How much a day of one type tells of a day of another.
_LIKENESS = np.array([[1.0, 0.03, 0.03], [0.03, 1.0, 0.4], [0.03, 0.4, 1.0]])


@lru_cache(maxsize=1024)
def day_type(day: date) -> int:
    return max(
        day.weekday() - 4,
        _FIXED.get((day.month, day.day), WORKING),
        _AFTER_EASTER.get((day - easter(day.year)).days, WORKING),
    )


def day_types(days: Sequence[date]) -> Ints:
    return np.array([day_type(day) for day in days])


def likeness(types: Ints) -> Floats:
    """(days, days)"""
    return _LIKENESS[types][:, types]


_ZONE, _LATITUDE, _WINTER_NOON_HOUR = "Europe/Brussels", np.radians(51), 12.7
_TILT, _YEAR_DAYS, _DAYS_SINCE_SOLSTICE = np.radians(23.44), 365.25, 10
_MID_HOUR = np.arange(HOURS) + 0.5


@lru_cache(maxsize=1024)
def daylight(day: date) -> Floats:
    """(6, 24) Sunshine, darkness, and nearness to dawn, late afternoon, dusk and nightfall."""
    height, is_evening = _sun_height(day), _MID_HOUR > 13

    def near(middle: float, width: float) -> Floats:
        return np.exp(-0.5 * ((height - middle) / width) ** 2)

    sunshine, darkness = 2 * np.maximum(height, 0), 1 / (1 + np.exp(height / 0.07))
    evening = (near(middle, 0.12) * is_evening for middle in (0.15, -0.1, -0.3))
    return np.array([sunshine, darkness, near(0, 0.15) * ~is_evening, *evening])


def _sun_height(day: date) -> Floats:
    """The sine of its elevation, in the middle of each hour."""
    summer_time = datetime.combine(day, time(12), ZoneInfo(_ZONE)).dst() or timedelta()
    hour_angle = (_MID_HOUR - _WINTER_NOON_HOUR - summer_time / timedelta(hours=1)) * np.pi / 12
    season = 2 * np.pi * (day.timetuple().tm_yday + _DAYS_SINCE_SOLSTICE) / _YEAR_DAYS
    declination = -_TILT * np.cos(season)
    swing = np.cos(_LATITUDE) * np.cos(declination) * np.cos(hour_angle)
    height: Floats = np.sin(_LATITUDE) * np.sin(declination) + swing
    return height
