"""Which days resemble each other in their demand."""

from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np
from dateutil.easter import easter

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
