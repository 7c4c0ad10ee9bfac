"""What explains a day's hourly prices, from the days before it.

Arrays are (markets, days, 24). The last day is the one to forecast: its prices are a placeholder,
which nothing reads but that day's own target.
"""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import cached_property, lru_cache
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
    """Return a (days, days) matrix of how much each day tells of each other, by their types."""
    return _LIKENESS[types][:, types]


_ZONE, _LATITUDE, _WINTER_NOON_HOUR = "Europe/Brussels", np.radians(51), 12.7
_TILT, _YEAR_DAYS, _DAYS_SINCE_SOLSTICE = np.radians(23.44), 365.25, 10
_MID_HOUR = np.arange(HOURS) + 0.5


@lru_cache(maxsize=1024)
def daylight(day: date) -> Floats:
    """Return (6, 24) sunshine, darkness, and nearness to dawn, afternoon, dusk and nightfall."""
    height, is_evening = _sun_height(day), _MID_HOUR > 13

    def near(middle: float, width: float) -> Floats:
        return np.exp(-0.5 * ((height - middle) / width) ** 2)

    sunshine, darkness = 2 * np.maximum(height, 0), 1 / (1 + np.exp(height / 0.07))
    evening = (near(middle, 0.12) * is_evening for middle in (0.15, -0.1, -0.3))
    return np.array([sunshine, darkness, near(0, 0.15) * ~is_evening, *evening])


def _sun_height(day: date) -> Floats:
    """Return the sine of the sun's elevation in the middle of each hour."""
    summer_time = datetime.combine(day, time(12), ZoneInfo(_ZONE)).dst() or timedelta()
    hour_angle = (_MID_HOUR - _WINTER_NOON_HOUR - summer_time / timedelta(hours=1)) * np.pi / 12
    season = 2 * np.pi * (day.timetuple().tm_yday + _DAYS_SINCE_SOLSTICE) / _YEAR_DAYS
    declination = -_TILT * np.cos(season)
    swing = np.cos(_LATITUDE) * np.cos(declination) * np.cos(hour_angle)
    height: Floats = np.sin(_LATITUDE) * np.sin(declination) + swing
    return height


# A surprise of more than this many times the usual swing counts only by its logarithm.
SPIKE_SWINGS = 3.5
_LEAST_SWING_EUR_PER_MWH = 0.01
_SHAPE_HALF_LIFE_DAYS = 7
# Features that matter less are scaled down, so that the ridge penalty holds them back more.
_SECONDARY = 0.7
# Daylight changes little from week to week, so it is scaled up.
_DAYLIGHT = 7.0
_HOUR = np.arange(HOURS)
_EVENING = slice(20, None)


class Features:
    """The regression's inputs.

    Prices are a `profile` plus a residual, which is explained in units of the usual `swing`.
    """

    def __init__(self, days: Sequence[date], prices: Floats) -> None:
        self._types = day_types(days)
        self._weekdays = np.array([day.weekday() for day in days])
        self._alike = likeness(self._types)
        self._daylight = np.stack([daylight(day) for day in days], axis=1)
        self.swing = recent(level(abs(shape(prices))), 7) + _LEAST_SWING_EUR_PER_MWH
        usual = self._profile(prices, level_half_life=2)
        limit = SPIKE_SWINGS * self.swing
        self._calm = usual + limit * np.arcsinh((prices - usual) / limit)
        self.profile = self._profile(self._calm, level_half_life=3)
        self._residual = self._calm - self.profile

    @property
    def target(self) -> Floats:
        return self._residual / self.swing

    def columns(self, market: int, others: Sequence[int]) -> list[Floats]:
        """Return one market's features, each of which broadcasts to (days, 24)."""
        in_euros = [each[market] for each in (*self._shared, *self._own)]
        if others:
            in_euros += [_SECONDARY * each[others].mean(axis=0) for each in self._shared]
            in_euros += [level(self.profile[others].mean(axis=0) - self.profile[market]) / 2]
        in_swings = [each / self.swing[market] for each in in_euros]
        return [*in_swings, *self._calendar(), *self._season]

    @cached_property
    def _shared(self) -> list[Floats]:
        """Return the features that neighbouring markets use too: recent surprises and shape."""
        calm, profile, surprise = self._calm, self.profile, earlier(self._residual, 1)
        yesterday, month = earlier(calm, 1) - profile, recent(calm, 20) - profile
        shapes = (surprise, recent(self._residual, 3), yesterday, recent(calm, 5) - profile, month)
        levels = (surprise, surprise[..., -1:], surprise[..., _EVENING], yesterday, month)
        # The night carries on from the evening before, and that fades by the morning.
        night = [surprise[..., -1:] * np.exp(-_HOUR / hours) for hours in (2, 6)]
        return [*map(shape, (*shapes, profile)), *map(level, levels), *night]

    @cached_property
    def _own(self) -> list[Floats]:
        return [*map(shape, self._shapes()), *map(level, self._levels()), *self._midnight_steps()]

    def _shapes(self) -> Iterator[Floats]:
        calm, profile, residual = self._calm, self.profile, self._residual
        same_weekday = np.where(self._weekdays[:, None] == self._weekdays, 1.0, 0.01)
        yield from (earlier(residual, days) for days in (2, 7))
        for half_life, weights in ((2, None), (2, self._alike), (20, self._alike)):
            yield recent(calm, half_life, weights) - profile
        yield recent(calm, 21, same_weekday) - profile
        for hours in (-1, 1):
            neighbour = np.clip(_HOUR + hours, 0, HOURS - 1)
            yield earlier(residual, 1)[..., neighbour]
            yield profile[..., neighbour] - profile

    def _levels(self) -> Iterator[Floats]:
        calm, surprise = level(self._calm), earlier(self._residual, 1)
        yield recent(calm, 10, self._alike) - recent(calm, 10)
        yield earlier(self._residual, 2)
        yield level(surprise[..., _EVENING]) - level(surprise[..., :8])
        evening = level(self._calm[..., _EVENING])
        yield earlier(evening, 1) - recent(evening, 7)

    def _midnight_steps(self) -> Iterator[Floats]:
        step = earlier(self._calm[..., -1:], 1) - self.profile[..., :1]
        return (step * np.exp(-_HOUR / hours) for hours in (2, 6))

    def _calendar(self) -> Iterator[Floats]:
        types = (self._types == each for each in (WORKING, SATURDAY, SUNDAY))
        monday, friday = self._weekdays == 0, self._weekdays == 4
        return (_SECONDARY * each[:, None] for each in (*types, monday, friday))

    @cached_property
    def _season(self) -> Floats:
        """Return how each day's light differs from that of the days in its profile."""
        in_profile = recent(self._daylight, _SHAPE_HALF_LIFE_DAYS, self._alike)
        return _DAYLIGHT * shape(self._daylight - in_profile)

    def _profile(self, prices: Floats, level_half_life: float) -> Floats:
        """Return the shape of recent days of the same type, at the last few days' level."""
        usual = recent(prices, _SHAPE_HALF_LIFE_DAYS, self._alike)
        return shape(usual) + recent(level(prices), level_half_life)


def driver_columns(hours: Floats) -> list[Floats]:
    """Return how each day's forecast of load or wind differs from the days before it."""
    unusual = hours - recent(hours, 7)
    unusual = unusual / (unusual.std() or 1.0)
    return [part(each) for each in (unusual, earlier(unusual, 1)) for part in (shape, level)]


def level(values: Floats) -> Floats:
    means: Floats = values.mean(axis=-1, keepdims=True)
    return means


def shape(values: Floats) -> Floats:
    return values - level(values)


def earlier(values: Floats, days: int) -> Floats:
    """Return the rows shifted by so many days. The first day stands in for those before it."""
    return values[..., np.maximum(np.arange(values.shape[-2]) - days, 0), :]


def recent(values: Floats, half_life_days: float, weights: Floats | None = None) -> Floats:
    """Return for each day a fading mean of the days before it. The first day gets its own."""
    fading = _fading(values.shape[-2], half_life_days)
    if weights is not None:
        fading = fading * weights
    means: Floats = fading @ values / fading.sum(axis=1, keepdims=True)
    return means


@lru_cache(maxsize=16)
def _fading(days: int, half_life_days: float) -> Floats:
    age = np.arange(days)[:, None] - np.arange(days)
    fading: Floats = np.where(age > 0, 0.5 ** (abs(age) / half_life_days), 0.0)
    fading[0, 0] = 1.0
    return fading
