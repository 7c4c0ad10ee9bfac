"""Where the sun stands on the local clock: it moves the midday trough and the evening peak.

One place serves for all of Europe, whose clocks change together and roughly follow the sun. The
regression learns how much each market heeds it.
"""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.forecasting.tables import HOURS
from crosstide.model.arrays import Floats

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
